"""A diverse top k from a kernel built for one request, beside pyversity, DPPy and a NumPy loop.

python -m benchmarks.rerank

Ours is one jitted function from embeddings and scores to items, but for `rerank`, which takes NumPy arrays directly.
"""

import argparse
import contextlib
import io
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyversity
from dppy.finite_dpps import FiniteDPP

import jndpp
from benchmarks.timing import KEY, Job, Timing, duration, hardware, print_table, race, seconds, times

K, BATCH = 10, 32
PARTS = ("greedy", "sample", "catalogue", "direct")


def request(num_items: int, width: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    embeddings = rng.standard_normal((num_items, width), np.float32)
    embeddings /= np.linalg.norm(embeddings, axis=1, keepdims=True)
    return embeddings, rng.standard_normal(num_items, np.float32)


def numpy_greedy(embeddings: np.ndarray, scores: np.ndarray, k: int) -> list[int]:
    """Incremental Cholesky (Chen, Zhang and Zhou, 2018), with no checks."""
    gains, squares = np.exp(scores), np.einsum("ij,ij->i", embeddings, embeddings)
    factors, chosen = np.zeros((k, len(scores)), np.float32), []
    for step in range(k):
        chosen.append(best := int(np.argmax(gains * squares)))
        factors[step] = (embeddings @ embeddings[best] - factors[:step, best] @ factors[:step]) / squares[best] ** 0.5
        squares -= factors[step] ** 2
        gains[best] = 0
    return chosen


def dppy_draw(embeddings: np.ndarray, scores: np.ndarray, rng: np.random.RandomState) -> list[int]:
    """With its decomposition, on the smaller side."""
    rows = embeddings.astype(float) * np.exp(scores / 2)[:, None]
    with contextlib.redirect_stdout(io.StringIO()):
        process = FiniteDPP(
            "likelihood", **({"L": rows @ rows.T} if len(rows) <= rows.shape[1] else {"L_gram_factor": rows.T})
        )
        return process.sample_exact_k_dpp(K, random_state=rng)


def symmetric(embeddings: jax.Array, scores: jax.Array) -> jndpp.Kernel:
    return jndpp.reweight(jndpp.from_features(embeddings), scores)


def nonsymmetric(embeddings: jax.Array, scores: jax.Array, links: jax.Array) -> jndpp.Kernel:
    """Half the features repel and half attract."""
    return jndpp.reweight(jndpp.from_factors(*jnp.split(embeddings, 2, axis=1), links), scores)


def repeated(call: Callable[[], Any], count: int, units: int = 1) -> Job:
    """Each call is waited for, as a server would."""
    return Job(lambda: [jax.block_until_ready(call()) for _ in range(count)], count * units)


def beside(timings: dict[str, Timing], name: str, *peers: str) -> str:
    ratios = "".join(f", {times(timings[peer].warm / timings[name].warm)} {peer}" for peer in peers)
    return f"{duration(timings[name].warm)}{ratios} ({timings[name].compile:.1f} s)"


def greedy_column(num_items: int, width: int, rounds: int) -> dict[str, str]:
    arrays, batch = request(num_items, width), [request(num_items, width, seed) for seed in range(BATCH)]
    placed, stacked = jax.device_put(arrays), jax.device_put([np.stack(part) for part in zip(*batch, strict=True)])

    def greedy(embeddings: jax.Array, scores: jax.Array) -> jax.Array:
        return jndpp.greedy_map(symmetric(embeddings, scores), K)

    one, many = jax.jit(greedy), jax.jit(jax.vmap(greedy))
    jobs = {
        "one": repeated(lambda: one(*placed), 50),
        "pyversity": repeated(lambda: pyversity.diversify(*arrays, K, strategy="dpp"), 50),
        "NumPy": repeated(lambda: numpy_greedy(*arrays, K), 50),
        "many": repeated(lambda: many(*stacked), 3, BATCH),
        "the NumPy loop": repeated(lambda: [numpy_greedy(*each, K) for each in batch], 3, BATCH),
    }
    timings = race(jobs, rounds)
    assert one(*placed).tolist() == numpy_greedy(*arrays, K)
    return {
        "`greedy_map`": beside(timings, "one", "pyversity", "NumPy"),
        f"the same, {BATCH} requests under `vmap`": beside(timings, "many", "the NumPy loop"),
    }


def sample_column(num_items: int, width: int, rounds: int) -> dict[str, str]:
    arrays, rng, keys = request(num_items, width), np.random.RandomState(0), list(jax.random.split(KEY, 30))
    placed, links = jax.device_put(arrays), jnp.asarray(np.kron(np.eye(width // 4), [[0, 1], [0, 0]]), jnp.float32)
    draw = jax.jit(lambda key, *arrays: jndpp.sample(key, symmetric(*arrays), size=K))
    attract = jax.jit(lambda key, *arrays: jndpp.sample(key, nonsymmetric(*arrays), size=K))
    score = jax.jit(
        jax.value_and_grad(lambda *arrays: jndpp.log_prob(symmetric(*arrays[:2]), arrays[2], fixed_size=True), (0, 1))
    )

    def drawing(function: Callable[..., jndpp.Sample], *arrays: jax.Array) -> Job:
        def run() -> None:
            if not all(function(key, *arrays).ok for key in keys):
                raise RuntimeError("a draw failed")

        return Job(run, len(keys))

    items = jnp.arange(K)
    jobs = {
        "DPPy": repeated(lambda: dppy_draw(*arrays, rng), 5),
        "symmetric": drawing(draw, *placed),
        "nonsymmetric": drawing(attract, *placed, links),
        "gradient": repeated(lambda: score(*placed, items), 5),
    }
    timings = race(jobs, rounds)
    return {
        f"`sample(size={K})`, symmetric": beside(timings, "symmetric", "DPPy"),
        "the same, nonsymmetric": beside(timings, "nonsymmetric", "DPPy"),
        "value and gradient of `log_prob(fixed_size=True)`": beside(timings, "gradient", "DPPy"),
    }


def print_catalogue(num_items: int, rounds: int) -> None:
    arrays = request(num_items, 200)
    placed, greedy = jax.device_put(arrays), jax.jit(lambda *arrays: jndpp.greedy_map(symmetric(*arrays), 20))
    timings = race({"ours": Job(lambda: greedy(*placed)), "NumPy": Job(lambda: numpy_greedy(*arrays, 20))}, rounds)
    assert greedy(*placed).tolist() == numpy_greedy(*arrays, 20)
    print(f"greedy_map of 20 from {num_items:,}×200: {beside(timings, 'ours', 'NumPy')}")


def print_direct(num_items: int, width: int, num_requests: int, rounds: int) -> None:
    """`rerank` on a stream of requests of varied sizes, from a cold start; and then on one request, warm."""
    events, rng = [], np.random.default_rng(0)
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    stream = [(request(rng.integers(200, 1001), width), rng.integers(3, 41)) for _ in range(num_requests)]
    time = seconds(lambda: [jndpp.rerank(*arrays, k) for arrays, k in stream])
    count = sum("backend_compile" in event for event in events)
    print(
        f"{num_requests} first calls of rerank, M from 200 to 1,000, k from 3 to 40: {time:.1f} s, {count} compilations"
    )

    embeddings, scores = request(num_items, width)
    scores /= scores.std()
    jobs = {
        "ours": repeated(lambda: jndpp.rerank(embeddings, scores, 20), 50),
        "NumPy": repeated(lambda: numpy_greedy(embeddings, scores, 20), 50),
        "pyversity": repeated(lambda: pyversity.diversify(embeddings, scores, 20, strategy="dpp"), 50),
    }
    timings = race(jobs, rounds)
    assert jndpp.rerank(embeddings, scores, 20).tolist() == numpy_greedy(embeddings, scores, 20)
    print(f"a warm rerank of 20 from {num_items:,}×{width}: {beside(timings, *jobs)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to check that everything runs")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    shapes, rounds = ([(20, 32)], 1) if arguments.quick else ([(100, 384), (1000, 384), (200, 1536)], 5)

    print(hardware())
    for part, column_of in (("greedy", greedy_column), ("sample", sample_column)):
        if part in arguments.parts:
            columns = [column_of(*shape, rounds) for shape in shapes]
            rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
            print_table(["a request (first call)", *(f"{m}×{d}" for m, d in shapes)], rows)
    if "catalogue" in arguments.parts:
        print_catalogue(20_000 if arguments.quick else 2**20, rounds)
    if "direct" in arguments.parts:
        print_direct(*((200, 32, 2) if arguments.quick else (600, 384, 150)), rounds)


if __name__ == "__main__":
    main()
