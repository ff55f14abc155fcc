"""First calls, each in a fresh process with no compilation cache, beside the plainest JAX programs for the same jobs.

python -m benchmarks.first_call
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

K = 10


def _eliminate(matrix: jax.Array, item: jax.Array, pivot: jax.Array) -> jax.Array:
    return matrix - jnp.outer(matrix[:, item], matrix[item] / pivot)


def _kernel_matrix(embeddings: jax.Array, scores: jax.Array) -> jax.Array:
    weighted = jnp.exp(scores / 2)[:, None] * embeddings
    return weighted @ weighted.T


def _take_pivots(matrix: jax.Array, handicaps: jax.Array) -> jax.Array:
    """At each step, the item whose residual times its handicap is largest."""

    def step(state: tuple[jax.Array, jax.Array], entry: Any) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        (rows, residuals), (number, handicap) = state, entry
        item = jnp.argmax(residuals * handicap)
        row = (matrix[item] - rows[:, item] @ rows) / jnp.sqrt(residuals[item])
        return (rows.at[number].set(row), residuals - row * row), item

    return lax.scan(step, (jnp.zeros((K, len(matrix))), jnp.diagonal(matrix)), (jnp.arange(K), handicaps))[1]


def plain_greedy(key: jax.Array, embeddings: jax.Array, scores: jax.Array) -> jax.Array:
    return _take_pivots(_kernel_matrix(embeddings, scores), jnp.ones(K))


def plain_log_prob(key: jax.Array, embeddings: jax.Array, scores: jax.Array) -> jax.Array:
    matrix = _kernel_matrix(embeddings, scores)
    return jnp.linalg.slogdet(matrix[:K, :K]).logabsdet - jnp.linalg.slogdet(matrix + jnp.eye(len(matrix))).logabsdet


def plain_k_dpp(key: jax.Array, embeddings: jax.Array, scores: jax.Array) -> jax.Array:
    """Algorithms 7, 8 and 1 of Kulesza and Taskar (2012)."""
    values, vectors = jnp.linalg.eigh(_kernel_matrix(embeddings, scores))
    u = jax.random.uniform(key, (K + 1, len(values)))

    def include(e: jax.Array, value: jax.Array) -> tuple[jax.Array, jax.Array]:
        more = e.at[1:].add(value * e[:-1])
        return more, e / more  # The probability of leaving this eigenvector out, for each number still wanted.

    def decide(wanted: jax.Array, entry: Any) -> tuple[jax.Array, jax.Array]:
        keep = entry[1] > entry[0][wanted]
        return wanted - keep, keep

    skips = lax.scan(include, jnp.zeros(K + 1).at[0].set(1), values)[1]
    chosen = vectors * lax.scan(decide, K, (skips, u[0]), reverse=True)[1]
    return _take_pivots(chosen @ chosen.T, -1 / jnp.log(u[1:]))


def plain_dpp(key: jax.Array, embeddings: jax.Array, scores: jax.Array) -> jax.Array:
    """Algorithm 1 of Poulson (2019)."""
    matrix = _kernel_matrix(embeddings, scores)

    def decide(marginal: jax.Array, entry: Any) -> tuple[jax.Array, jax.Array]:
        prob = marginal[entry[0], entry[0]]
        return _eliminate(marginal, entry[0], jnp.where(entry[1] < prob, prob, prob - 1)), entry[1] < prob

    entries = jnp.arange(len(matrix)), jax.random.uniform(key, scores.shape)
    return lax.scan(decide, jnp.linalg.solve(matrix + jnp.eye(len(matrix)), matrix), entries)[1]


PLAIN = {"greedy_map": plain_greedy, "log_prob": plain_log_prob, "sample(size=10)": plain_k_dpp, "sample": plain_dpp}
OTHERS = ("greedy_map from a matrix", "greedy_map from points")


def ours(job: str) -> Callable[..., Any]:
    import jndpp  # The plain programs run without it.

    def baskets(key: jax.Array, *_: Any) -> Any:
        fit = jndpp.fit(key, [["tea", "jam"], ["egg", "ham"], ["egg"], ["jam", "tea"]], progress=False)
        return jndpp.recommend(fit, ["tea"], 1), jndpp.sample(key, fit, (3,))

    def call(key: jax.Array, embeddings: jax.Array, scores: jax.Array) -> Any:
        if "matrix" in job:
            kernel: Any = jndpp.from_similarity(embeddings @ embeddings.T)
        else:
            kernel = (jndpp.from_points if "points" in job else jndpp.from_features)(embeddings)
        kernel = jndpp.reweight(kernel, scores)
        if job.startswith("sample"):
            return jndpp.sample(key, kernel, size=K if "size" in job else None)
        return jndpp.log_prob(kernel, np.arange(K)) if job == "log_prob" else jndpp.greedy_map(kernel, K)

    return baskets if job == "baskets" else call


def seconds_here(job: str, how: str) -> float:
    rng = np.random.default_rng(0)
    arguments = jax.random.key(0), rng.standard_normal((100, 384), np.float32) / 384**0.5, rng.random(100, np.float32)
    call = jax.jit(PLAIN[job]) if how == "plain" else jax.jit(ours(job)) if how == "jit" else ours(job)
    start = time.perf_counter()
    jax.block_until_ready(call(*arguments))
    return time.perf_counter() - start


def seconds_afresh(job: str, how: str) -> float:
    clean = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}
    command = [sys.executable, "-m", "benchmarks.first_call", "--here", job, how]
    return float(subprocess.run(command, env=clean, stdout=subprocess.PIPE, check=True, timeout=300).stdout)


def count_compilations() -> int:
    """Of direct calls of `greedy_map` with 20 numbers of candidates between 50 and 250."""
    events, call, key = [], ours("greedy_map"), jax.random.key(0)
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    for count in np.linspace(50, 250, 20).astype(int):
        call(key, np.random.default_rng(0).standard_normal((count, 384), np.float32), np.zeros(count))
    return sum("backend_compile" in event for event in events)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--here", nargs=2, help="time one job in this process")
    arguments = parser.parse_args()
    if arguments.here:
        print(seconds_here(*arguments.here))
        return
    from benchmarks.timing import duration, hardware, print_table, times

    runs = [(job, how) for job in PLAIN for how in ("plain", "direct", "jit")]
    runs += [*((job, how) for job in OTHERS for how in ("direct", "jit")), ("baskets", "direct")]
    rounds = [[seconds_afresh(*run) for run in runs] for _ in range(arguments.rounds)]
    taken = dict(zip(runs, np.median(rounds, axis=0), strict=True))

    def cell(job: str, how: str, plain: float) -> str:
        return f"{duration(taken[job, how])}, {times(taken[job, how] / plain)}" if (job, how) in taken else ""

    plains = {job: taken[job.split(" ")[0], "plain"] for job in (*PLAIN, *OTHERS)}
    plains["baskets"] = sum(plains[job] for job in PLAIN)
    rows = [
        [job, duration(plain), cell(job, "direct", plain), cell(job, "jit", plain)] for job, plain in plains.items()
    ]
    print(hardware())
    print_table(["first call", "the plain program", "direct", "inside `jit`"], rows)
    print(f"20 numbers of candidates take {count_compilations()} compilations")


if __name__ == "__main__":
    main()
