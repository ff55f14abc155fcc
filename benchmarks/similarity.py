"""k diverse items from a similarity matrix or from points, beside a NumPy loop, submodlib and DPPy.

python -m benchmarks.similarity

submodlib is timed if it is installed. It has no qualities, so they are multiplied into its matrix.
"""

import argparse
import contextlib
import importlib.util
import io
from collections.abc import Callable

import jax
import numpy as np
from dppy.finite_dpps import FiniteDPP

import jndpp
from benchmarks.rerank import beside, repeated
from benchmarks.timing import KEY, Job, duration, hardware, print_table, race, times

PARTS = ("matrix", "points", "million", "rules", "sample")


def clustered(num_items: int, spread: float = 0.3) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors in 64 dimensions around 200 centres, for a length scale of 1, and log-qualities of this spread."""
    rng = np.random.default_rng(0)
    points = rng.standard_normal((200, 64))[rng.integers(200, size=num_items)]
    points += 0.7 * rng.standard_normal(points.shape)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return np.float32(points), np.float32(spread * rng.standard_normal(num_items))


def rbf(points: jax.Array) -> jndpp.SimilarityKernel:
    return jndpp.from_points(points, length_scale=1.0)


def rbf_rows(points: np.ndarray) -> Callable[..., np.ndarray]:
    offsets = np.einsum("ij,ij->i", points, points) / 2
    return lambda items: np.exp(points[items] @ points.T - offsets[items, None] - offsets)


def numpy_greedy(row_of: Callable[[int], np.ndarray], log_quality: np.ndarray, k: int) -> list[int]:
    """The loop of Chen, Zhang and Zhou (2018), for a unit diagonal and with no checks."""
    quality, left, chosen = np.exp(log_quality), np.ones_like(log_quality), []
    cholesky = np.zeros((k, len(left)), np.float32)
    for step in range(k):
        chosen.append(best := int(np.argmax(quality * left)))
        cholesky[step] = (row_of(best) - cholesky[:step, best] @ cholesky[:step]) / left[best] ** 0.5
        left -= cholesky[step] ** 2
        quality[best] = 0
    return chosen


def with_qualities(S: np.ndarray, log_quality: np.ndarray) -> np.ndarray:
    return (S + S.T) / 2 * np.exp(np.add.outer(log_quality, log_quality, dtype=float) / 2)


def greedy_row(num_items: int, k: int, from_matrix: bool, rounds: int, spread: float = 0.3) -> list[str]:
    points, log_quality = clustered(num_items, spread)
    array = rbf_rows(points)(slice(None)) if from_matrix else points
    build, row_of = (jndpp.from_similarity, array.__getitem__) if from_matrix else (rbf, rbf_rows(points))
    placed, count = jax.device_put((array, log_quality)), max(1, 2_000_000 // (num_items * k))
    ours = jax.jit(lambda array, logs: jndpp.greedy_map(jndpp.reweight(build(array), logs), k)).lower(*placed).compile()
    found = {}
    jobs = {
        "ours": repeated(lambda: ours(*placed), count),
        "NumPy": repeated(lambda: found.update(items=numpy_greedy(row_of, log_quality, k)), count),
    }
    if from_matrix and importlib.util.find_spec("submodlib"):
        from submodlib import LogDeterminantFunction

        peer = LogDeterminantFunction(num_items, "dense", 0, sijs=with_qualities(array, log_quality))
        jobs["submodlib"] = Job(lambda: peer.maximize(k, "LazyGreedy", show_progress=False))
    timings = race(jobs, rounds)
    agreement = np.mean(np.asarray(ours(*placed)) == found["items"])
    return [
        f"{k:,} of {num_items:,}, from {'a matrix' if from_matrix else 'points'}{'' if spread else ', no qualities'}",
        beside(timings, *jobs).split(" (")[0],
        duration(timings["NumPy"].warm),
        f"{ours.memory_analysis().temp_size_in_bytes / 1e6:,.1f} MB",
        f"{agreement:.0%}",
    ]


def print_large(num_items: int, k: int) -> None:
    """The NumPy loop is left out, since it needs k × M numbers."""
    placed = jax.device_put(clustered(num_items))
    ours = jax.jit(lambda x, logs: jndpp.greedy_map(jndpp.reweight(rbf(x), logs), k))
    ours = ours.lower(*placed).compile()
    time, memory = race({"ours": Job(lambda: ours(*placed))}, 1)["ours"].warm, ours.memory_analysis().temp_size_in_bytes
    print(f"{k:,} of {num_items:,} points: {duration(time)}, with {memory / 1e6:,.0f} MB of temporaries")


def print_rules(num_items: int, k: int, rounds: int) -> None:
    """The quota closes groups as the search goes on, and the budget is about what k items cost."""
    rng, placed = np.random.default_rng(1), jax.device_put(clustered(num_items))
    groups, costs = rng.integers(k, size=num_items), rng.uniform(0.5, 1.5, num_items)
    rules = jax.device_put({"groups": groups, "max_per_group": 2, "costs": costs, "budget": 1.05 * k})
    ours = jax.jit(lambda x, logs, rules: jndpp.greedy_map(jndpp.reweight(rbf(x), logs), k, **rules))
    count = max(1, 2_000_000 // (num_items * k))
    jobs = {
        "with": repeated(lambda: ours(*placed, rules), count),
        "without": repeated(lambda: ours(*placed, {}), count),
    }
    timings, found = race(jobs, rounds), len(jndpp.unpad(ours(*placed, rules)))
    ratio = times(timings["with"].warm / timings["without"].warm)
    print(f"{found:,} of {num_items:,} points with a quota and a budget: {ratio} the time of {k:,} without")


def print_sample(num_items: int, k: int, rounds: int) -> None:
    points, log_quality = clustered(num_items)
    S, rng = rbf_rows(points)(slice(None)), np.random.RandomState(0)

    def dppy() -> list[int]:
        with contextlib.redirect_stdout(io.StringIO()):
            return FiniteDPP("likelihood", L=with_qualities(S, log_quality)).sample_exact_k_dpp(k, random_state=rng)

    ours = Job(lambda: jndpp.sample(KEY, jndpp.reweight(jndpp.from_similarity(S), log_quality), size=k))
    timings = race({"ours": ours, "DPPy": Job(dppy)}, rounds)
    print(f"a direct sample(size={k}) from a new {num_items:,}×{num_items:,} matrix: {beside(timings, 'ours', 'DPPy')}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to check that everything runs")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    quick, rows = arguments.quick, []
    print(hardware())
    if "matrix" in arguments.parts:
        shapes = [(400, 50)] if quick else [(1000, 50), (2000, 500), (5000, 100)]
        rows += [greedy_row(*shape, True, 1 if quick else 7) for shape in shapes]
    if "points" in arguments.parts:
        rows += [greedy_row(*((400, 50) if quick else (100_000, 1000)), False, 1, spread) for spread in (0.3, 0)]
    print_table(["`greedy_map`", "ours", "the NumPy loop", "temporaries", "the same items"], rows)
    if "million" in arguments.parts:
        print_large(*((400, 50) if quick else (1_000_000, 1000)))
    if "rules" in arguments.parts:
        for shape in [(400, 10, 1)] if quick else [(1000, 50, 7), (100_000, 1000, 3)]:
            print_rules(*shape)
    if "sample" in arguments.parts:
        print_sample(*((60, 5) if quick else (2000, 100)), 3)


if __name__ == "__main__":
    main()
