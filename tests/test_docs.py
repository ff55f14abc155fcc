"""The examples in the README, the docs and the docstrings run, and the docs cover the public names."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jndpp

ROOT = Path(__file__).parents[1]
FOLDERS = ("jndpp", "tests", "examples", "benchmarks")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if code_blocks(page)], ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch, request):
    if any("optimizer.update" in block for block in code_blocks(page)):
        request.getfixturevalue("lenient_dtypes")
    if any("import torch" in block for block in code_blocks(page)):
        pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in code_blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    assert namespace["jndpp"] is jndpp


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", re.sub(r"\]\(.*?\)", "", title)).lower().replace(" ", "-") for title in titles}


def test_links_and_pictures_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            assert (path := page.parent / target if target else page).exists(), f"{page.name} links to {target}"
            assert not anchor or anchor in anchors(path), f"{page.name} links to {target}#{anchor}"


def test_the_source_files_that_the_docs_name_exist():
    for page in PAGES:
        for name in re.findall(r"`([\w/]+\.py)`", page.read_text("utf-8")):
            assert any(next((ROOT / folder).rglob(Path(name).name), None) for folder in FOLDERS), (
                f"{page.name} names {name}"
            )


@pytest.mark.parametrize("name", jndpp.__all__)
def test_each_public_name_is_in_the_reference(name):
    assert re.search(rf"^\|[^|]*`{name}\b", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("name", jndpp.__all__)
def test_each_public_name_has_an_example_that_runs(name, tmp_path):
    namespace, runner = {"jax": jax, "jnp": jnp, "jndpp": jndpp, "folder": tmp_path}, doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(getattr(jndpp, name), module=False, globs=namespace):
        runner.run(example)
    assert runner.tries and not runner.failures


def test_the_source_of_every_public_name_can_be_read():
    for name in jndpp.__all__:
        assert f" {name}" in inspect.getsource(getattr(jndpp, name))


def test_the_version_is_that_of_the_citation_and_the_changelog():
    assert f"version: {jndpp.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"## {jndpp.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
