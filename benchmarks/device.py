"""Exactness and speed on the default device, whichever that is. It fails if a sampler or a probability is off."""

import argparse
import itertools
import sys
from collections import Counter

import jax
import numpy as np
from scipy.stats import chisquare

import jndpp
from benchmarks import in_a_model, kernels
from benchmarks.timing import KEY, METHODS, Job, drawing, duration, hardware, print_table, race

NUM_LIVE, SIGNIFICANCE = 6, 1e-5


def p_value(kernel: jndpp.Kernel, method: str | None, size: int | None, num_draws: int) -> float:
    """Of a chi-square test against enumeration. Only the first few items have features."""
    features = np.asarray(kernel.features, float)[:NUM_LIVE]
    matrix = features @ np.asarray(kernel.inner, float) @ features.T
    sizes = range(features.shape[1] + 1) if size is None else [size]
    subsets = [subset for length in sizes for subset in itertools.combinations(range(NUM_LIVE), length)]
    weights = np.array([np.linalg.det(matrix[np.ix_(subset, subset)]) if subset else 1 for subset in subsets])
    draws = jndpp.sample(KEY, kernel if method is None else jndpp.prepare(kernel, method), num_draws, size=size)
    counts = Counter(map(tuple, jndpp.unpad(draws.items)))
    if not draws.ok.all() or set(counts) - set(subsets):
        return 0.0
    return chisquare([counts[subset] for subset in subsets], num_draws * weights / weights.sum()).pvalue


def check_exactness(num_draws: int) -> bool:
    # 300 items are enough for a bare kernel to take an accelerator's sampler.
    features = np.pad(np.random.default_rng(0).normal(size=(NUM_LIVE, 3)), ((0, 300 - NUM_LIVE), (0, 0)))
    symmetric = jndpp.from_features(features)
    attracting = jndpp.from_features(features, np.eye(3) + np.tri(3, k=-1) - np.tri(3, k=-1).T)
    cases = [("nonsymmetric", attracting, method, None) for method in (*METHODS, None)]
    cases += [
        ("nonsymmetric", attracting, None, 2),
        ("symmetric", symmetric, None, 2),
        ("symmetric", symmetric, "walk", 2),
    ]
    rows = [
        (name, method or "bare", size or "any", p_value(kernel, method, size, num_draws))
        for name, kernel, method, size in cases
    ]
    print_table(["kernel", "method", "size", "p-value"], [(*row[:3], f"{row[3]:.2g}") for row in rows])
    return all(row[3] > SIGNIFICANCE for row in rows)


def check_digits() -> bool:
    """Of a float32 kernel with a steep spectrum and steep qualities, against NumPy in float64."""
    rng, is_tpu = np.random.default_rng(0), jax.default_backend() == "tpu"
    rotation, mixing = np.linalg.qr(rng.normal(size=(12, 12)))[0], rng.normal(size=(12, 12))
    Z = np.float32(rng.normal(size=(200, 12)) * np.geomspace(1, 0.1 if is_tpu else 1e-3, 12) @ rotation)
    X, logs = np.float32(np.eye(12) + mixing - mixing.T), np.float32(rng.normal(0, 2, 200))
    rows, subsets = Z.astype(float) * np.exp(logs.astype(float) / 2)[:, None], rng.random((50, 200)).argsort()[:, :10]
    minors = np.linalg.slogdet(rows[subsets] @ X @ rows[subsets].mT).logabsdet
    truths = {"log_det": minors, "log_prob": minors - np.linalg.slogdet(np.eye(12) + X @ (rows.T @ rows)).logabsdet}
    kernel = jndpp.reweight(jndpp.from_features(Z, X), logs)
    errors = {
        name: np.abs(np.asarray(getattr(jndpp, name)(kernel, subsets)) - truth).max() for name, truth in truths.items()
    }
    print_table(["function", "largest error"], [(f"`{name}`", f"{error:.1e}") for name, error in errors.items()])
    return max(errors.values()) < (1e-2 if is_tpu else 1e-4)


def print_times(num_items: int, rounds: int) -> None:
    features = kernels.orthonormal_features(num_items)
    symmetric, hard = kernels.symmetric(features), kernels.hard(features)
    bare = jax.jit(lambda kernel: jndpp.sample(KEY, kernel, size=10))
    jobs = {
        "a prepared draw, symmetric": drawing(jndpp.prepare(symmetric), 256, under_jit=True),
        "a prepared draw, nonsymmetric": drawing(jndpp.prepare(hard), 256, under_jit=True),
        "a walk to 10 items": drawing(jndpp.prepare(symmetric, "walk", max_size=10), 64, under_jit=True, size=10),
        "10 items from a bare nonsymmetric kernel": Job(lambda: bare(hard)),
        "`greedy_map` of 20": Job(lambda: jndpp.greedy_map(symmetric, 20)),
    }
    rows = [(name, duration(timing.warm), duration(timing.compile)) for name, timing in race(jobs, rounds).items()]
    print_table([f"{num_items:,} items", "time", "to compile"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    quick = parser.parse_args().quick
    print(hardware())
    is_exact, has_digits = check_exactness(2000 if quick else 20_000), check_digits()
    print_times(400 if quick else 65_536, 1 if quick else 5)
    steps = dict(list(in_a_model.PROGRAMS.items())[:2])
    in_a_model.print_times(steps, in_a_model.inputs(4 if quick else 64), 1 if quick else 9)
    sys.exit(0 if is_exact and has_digits else "A sampler or a probability does not match enumeration.")
