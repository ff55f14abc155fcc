"""Sampling and preparation time as the catalogue grows, for all four samplers."""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

import jndpp
from benchmarks import kernels
from benchmarks.timing import METHODS, Job, drawing, duration, print_table, race

# Seconds to prepare and seconds a sample, for each method and size.
Curves = dict[str, list[tuple[float, float]]]


def measure(kernel: jndpp.Kernel, method: str, draws: int, rounds: int) -> tuple[float, float]:
    count = math.ceil(2**14 / kernel.num_items) if method == "cholesky" else draws
    jobs = {
        "prepare": Job(lambda: jndpp.prepare(kernel, method)),
        "sample": drawing(jndpp.prepare(kernel, method), count),
    }
    preparing, sampling = race(jobs, rounds).values()
    return preparing.warm, sampling.warm


def plot(sizes: Sequence[int], curves: Curves, title: str, path: Path) -> None:
    figure = Figure(figsize=(8.5, 3.3), layout="constrained")
    for axes, part, label in zip(
        figure.subplots(1, 2), (1, 0), ("seconds a sample", "seconds to prepare"), strict=True
    ):
        for method, points in curves.items():
            axes.loglog(sizes, [point[part] for point in points], marker="o", label=method)
        axes.set_xscale("log", base=2)
        axes.set(xlabel="items in the catalogue, M", ylabel=label)
        axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.suptitle(title)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def run(sizes: Sequence[int], rounds: int, folder: Path) -> None:
    paper: Curves = defaultdict(list)
    baskets: Curves = defaultdict(list)
    for num_items in sizes:
        kernel, features = kernels.clustered(num_items), kernels.orthonormal_features(num_items)
        size, proposals = float(jndpp.expected_size(kernel)), float(jndpp.expected_proposals(kernel))
        print(f"The paper's kernel at M = {num_items:,} has {size:.0f} items and {proposals:.2f} proposals a sample.")
        for method in METHODS:
            paper[method].append(measure(kernel, method, 2 * rounds, rounds))
            small = kernels.symmetric(features) if method in ("tree", "leverage") else kernels.hard(features)
            baskets[method].append(measure(small, method, 100 * rounds, rounds))

    for name, curves, title in (
        ("sweep-paper", paper, "The paper's synthetic kernel: about 200 items a sample"),
        (
            "sweep-baskets",
            baskets,
            "About 20 items a sample: tree and leverage on the symmetric kernel, others on the hard",
        ),
    ):
        plot(sizes, curves, title, folder / f"{name}.png")
        rows = [[method, *(duration(sampling) for _, sampling in points)] for method, points in curves.items()]
        print_table([name, *(f"M = {num_items:,}" for num_items in sizes)], rows)
