"""Each example, and the prediction benchmark, at a small size. test_devices.py runs many_devices.py."""

import re
import runpy
import sys
from pathlib import Path

import pytest

from benchmarks import prediction
from tests.cases import planted_baskets

EXAMPLES = Path(__file__).parents[1] / "examples"

# At a small rank, some real baskets do not fit.
pytestmark = pytest.mark.filterwarnings("ignore:left out", "ignore:dropped")


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    def run(command):
        name, *arguments = command.split()
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def write_baskets(path, count, seed):
    path.write_text("\n".join(" ".join(map(str, basket)) for basket in planted_baskets(count, seed) if basket))


def test_quickstart(run):
    output = run("quickstart.py --baskets 3000 --rank 4 --steps 40")
    assert "independent items" in output and "1,000 baskets drawn" in output and "nan" not in output
    assert output.count("HAMBURGER BUNS") >= 4


def test_basket_completion(run):
    output = run("basket_completion.py --rows 50000 --min-count 100 --rank 4 --steps 60")
    assert output.count(" -> ") == 3 and float(output.split()[-1]) > 1


def test_flax_context(run):
    own, other = map(float, re.findall(r": ([\d.]+)\n", run("flax_context.py --steps 60")))
    assert own < other


def test_diverse_top_k(run):
    topics = [set(found.split(", ")) for found in re.findall(r"topics \[(.*)\]", run("diverse_top_k.py"))]
    assert len(topics[0]) <= 2 and len(topics[2]) == 8


def test_picture(run, tmp_path):
    run("picture.py --side 12")
    assert (tmp_path / "build" / "samples.png").read_bytes().startswith(b"\x89PNG")


def test_training_plots(run, tmp_path):
    write_baskets(tmp_path / "baskets.txt", 300, 0)
    run("training_plots.py --baskets baskets.txt --gammas 0 1 --rank 6 --steps 40")
    assert (tmp_path / "build" / "training.png").read_bytes().startswith(b"\x89PNG")


def test_prediction_table(tmp_path, capsys):
    for seed, name in enumerate(["train", "validation", "test"]):
        write_baskets(tmp_path / f"{name}.txt", 300, seed)
    prediction.main([str(tmp_path), "--rank", "6", "--steps", "60", "--models", "default"])
    output = capsys.readouterr().out
    independent, learned = map(float, re.findall(r"\| (-[\d.]+) ±", output))
    assert "EASE" in output and "item cosine" in output
    assert learned > independent
