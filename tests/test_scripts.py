"""Each example, and the prediction benchmark, at a small size. test_devices.py runs many_devices.py."""

import re
import runpy
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest

from benchmarks import prediction
from tests.cases import planted_baskets

EXAMPLES = Path(__file__).parents[1] / "examples"

pytestmark = pytest.mark.filterwarnings("ignore:dropped")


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


@pytest.mark.slow
def test_quickstart(run):
    output = run("quickstart.py --baskets 3000 --components 4 --steps 40")
    assert "independent items" in output and "1,000 baskets drawn" in output and "nan" not in output
    assert output.count("HAMBURGER BUNS") >= 4


@pytest.mark.slow
def test_basket_completion(run):
    output = run("basket_completion.py --rows 50000 --min-count 100 --components 6 --steps 60")
    assert output.count(" -> ") == 3 and output.count("% of baskets") == 6


@pytest.mark.slow
def test_flax_context(run, lenient_dtypes):
    own, other = map(float, re.findall(r": ([\d.]+)\n", run("flax_context.py --steps 60")))
    assert own < other


def test_diverse_top_k(capsys):
    def letter_triples(texts):
        """Stands in for the language model, which would need a network."""
        embeddings = np.zeros((len(texts), 384), np.float32)
        for row, text in zip(embeddings, texts, strict=True):
            np.add.at(row, [zlib.crc32(f" {text} "[at : at + 3].encode()) % 384 for at in range(len(text))], 1)
        return embeddings

    runpy.run_path(str(EXAMPLES / "diverse_top_k.py"))["main"](["cheese", "--budget", "20"], letter_triples)
    output = capsys.readouterr().out
    (plain_most, plain_total), _, (most, total) = np.array(
        re.findall(r"most (\d+) from a category, .([\d.]+)", output), float
    )
    assert most <= 2 < plain_most and total <= 20 < plain_total and output.count("cheese") > 10
    similarity = dict(re.findall(r"\| (.+? \| [\d.]+) \| [\d.]+ \| ([\d.]+) \|", output))
    assert max(float(similarity["rerank | 0.9"]), float(similarity["MMR | 0.7"])) < 0.8 * float(similarity["top k | 0"])


@pytest.mark.slow
def test_serve_orders_and_basket_sizes(run, tmp_path):
    write_baskets(tmp_path / "old.txt", 300, 0)
    (tmp_path / "new.txt").write_text((tmp_path / "old.txt").read_text() + "\n99 1\n")
    output = run("serve_orders.py old.txt new.txt --steps 40")
    assert output.count("sold out") == 2 and "added 1 items" in output
    real, drawn = map(float, re.findall(r": ([\d.]+) ±", run("basket_sizes.py old.txt build/shop.npz --draws 300")))
    assert abs(drawn / real - 1) < 0.2


@pytest.mark.slow
def test_infer_preferences(run, lenient_dtypes):
    found = re.findall(r"true ([\d.]+), inferred ([\d.]+) ± ([\d.]+)", run("infer_preferences.py --samples 60"))
    assert len(found) == 2
    for true, mean, deviation in np.array(found, float):
        assert abs(mean - true) < 4 * deviation and deviation < true / 2


@pytest.mark.slow
def test_training_subset(run, tmp_path):
    accuracies = np.array(re.findall(r"([\d.]+) ±", run("training_subset.py --sizes 40 --repeats 3")), float)
    assert len(accuracies) == 3 and (accuracies > 0.6).all()
    assert (tmp_path / "build" / "subset.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_diverse_batches(run):
    uniform, diverse = map(float, re.findall(r"cover ([\d.]+)", run("diverse_batches.py --points 60000 --batches 10")))
    assert diverse > 1.3 * uniform


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "name"), [("picture.py --side 12", "samples.png"), ("concepts.py", "concepts.png")]
)
def test_pictures(run, tmp_path, command, name):
    run(command)
    assert (tmp_path / "build" / name).read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_training_plots(run, tmp_path):
    write_baskets(tmp_path / "baskets.txt", 300, 0)
    run("training_plots.py --baskets baskets.txt --gammas 0 1 --rank 6 --steps 40")
    assert (tmp_path / "build" / "training.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_prediction_table(tmp_path, capsys):
    for seed, name in enumerate(["train", "validation", "test"]):
        write_baskets(tmp_path / f"{name}.txt", 300, seed)
    prediction.main([str(tmp_path), "--rank", "6", "--steps", "60", "--models", "mixture"])
    output = capsys.readouterr().out
    independent, fitted = map(float, re.findall(r"\| (-[\d.]+) ±", output))
    assert "EASE" in output and "item cosine" in output
    assert fitted > independent


@pytest.mark.slow
def test_goes_with(run):
    lifts = np.array(re.findall(r"lift +([\d.]+)", run("goes_with.py --products 20 --steps 100")), float)
    assert len(lifts) == 16 and lifts[:8].min() > 1 > lifts[8:].max()


@pytest.mark.slow
def test_policy_gradient(run, lenient_dtypes):
    first, last, best = map(float, re.findall(r": (-?[\d.]+)", run("policy_gradient.py --steps 200")))
    assert first + 0.8 < last < best + 0.3
