"""The walk beside DPPy, for clustered points with an RBF similarity and for embeddings."""

import argparse
import contextlib
import io

import jax
import numpy as np
from dppy.finite_dpps import FiniteDPP

import jndpp
from benchmarks.rerank import dppy_draw, request
from benchmarks.similarity import clustered
from benchmarks.timing import KEY, Job, duration, hardware, print_table, race, seconds, times


def kernel_of(points: np.ndarray, log_quality: np.ndarray) -> jndpp.SimilarityKernel:
    return jndpp.reweight(jndpp.from_points(points, length_scale=1.0), log_quality)


def entries(rows: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
    """Of L, for DPPy. A row is a unit point followed by its log-quality."""
    rows = np.atleast_2d(rows)
    columns = rows if columns is None else np.atleast_2d(columns)
    return np.exp(rows[:, :-1] @ columns[:, :-1].T - 1 + (rows[:, -1:] + columns[:, -1]) / 2)


def dppy(points: np.ndarray, log_quality: np.ndarray, size: int, mode: str) -> list[int]:
    rows, rng = np.column_stack([points, log_quality]).astype(float), np.random.RandomState(0)
    with contextlib.redirect_stdout(io.StringIO()):
        form = {"L": entries(rows)} if mode == "GS" else {"L_eval_X_data": (entries, rows)}
        options = {} if mode == "GS" else {"verbose": False}
        return FiniteDPP("likelihood", **form).sample_exact_k_dpp(size, mode=mode, random_state=rng, **options)


def drawing(draw, *arguments, count: int = 5) -> Job:
    def run() -> None:
        if not all(draw(key, *arguments).ok for key in keys):
            raise RuntimeError("a draw failed")

    keys = list(jax.random.split(KEY, count))
    return Job(run, count)


def main(quick: bool) -> None:
    (few, many, size), rounds = (1200, 5000, 10) if quick else (2000, 10**6, 100), 1 if quick else 3
    small, large, embeddings = clustered(few), clustered(many), request(1000, 384)
    bare = jax.jit(lambda key, *arrays: jndpp.sample(key, kernel_of(*arrays), size=size))
    prepared = jax.jit(lambda key, walker: jndpp.sample(key, walker, size=size))

    @jax.jit
    def from_embeddings(key: jax.Array, features: jax.Array, scores: jax.Array) -> jndpp.Sample:
        return jndpp.sample(key, jndpp.prepare(jndpp.reweight(jndpp.from_features(features), scores), "walk"), size=10)

    walkers = [jndpp.prepare(kernel_of(*arrays), "walk") for arrays in (small, large)]
    jobs = {
        "bare": drawing(bare, *jax.device_put(small)),
        "DPPy": Job(lambda: dppy(*small, size, "GS")),
        "few": drawing(prepared, walkers[0]),
        "many": drawing(prepared, walkers[1]),
        "embeddings": drawing(from_embeddings, *jax.device_put(embeddings), count=20),
        "DPPy on embeddings": Job(lambda: dppy_draw(*embeddings, np.random.RandomState(0))),
    }
    timings = race(jobs, rounds)

    def row(label: str, name: str, comparison: str) -> tuple[str, ...]:
        return label, duration(timings[name].warm), comparison, duration(timings[name].compile)

    def ratio(first: str, second: str) -> str:
        return times(timings[first].warm / timings[second].warm)

    print_table(
        ["in `jit`", "time", "against", "to compile"],
        [
            row(f"{size} of {few:,} points, a bare kernel", "bare", f"{ratio('DPPy', 'bare')} DPPy"),
            row("the same, prepared", "few", ""),
            row(f"{size} of {many:,}, prepared", "many", f"{ratio('many', 'few')} the time of the row above"),
            row("10 of 1,000×384, with `prepare`", "embeddings", f"{ratio('DPPy on embeddings', 'embeddings')} DPPy"),
        ],
    )
    print(f"Preparing {many:,} points takes {duration(seconds(lambda: jndpp.prepare(kernel_of(*large), 'walk')))}.")
    if not quick:
        points = clustered(10_000)
        ours = race(
            {"ours": drawing(jax.jit(lambda key, *arrays: jndpp.sample(key, kernel_of(*arrays), size=10)), *points)}, 3
        )
        theirs = seconds(lambda: dppy(*points, 10, "alpha"))
        print(
            f"10 of 10,000 points take {duration(ours['ours'].warm)}, and {duration(theirs)} by DPPy's alpha sampler."
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    print(hardware())
    main(parser.parse_args().quick)
