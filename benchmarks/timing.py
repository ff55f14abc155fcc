"""Timing, and printing tables that can be pasted into the docs."""

import os
import platform
import re
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jndpp

KEY = jax.random.key(0)
METHODS = ("cholesky", "tree", "leverage", "thinning")


class Timing(NamedTuple):
    """Seconds: the median of the warm calls, and how much longer the first call took."""

    warm: float
    compile: float


class Job(NamedTuple):
    """One call that does `count` units of work."""

    run: Callable[[], Any]
    count: int = 1


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(jobs: Mapping[str, Job], rounds: int) -> dict[str, Timing]:
    """Time a unit of each job. The jobs take turns, so that a slow spell of the machine hits them all alike."""
    first = {name: seconds(job.run) for name, job in jobs.items()}
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            time.sleep(0.15)  # OpenBLAS's threads spin for a while after a call, and would slow the next job.
            times[name].append(seconds(job.run))
    warm = {name: float(np.median(values)) for name, values in times.items()}
    return {name: Timing(warm[name] / job.count, max(0.0, first[name] - warm[name])) for name, job in jobs.items()}


def drawing(sampler: jndpp.Sampler, count: int, under_jit: bool = False, **request: Any) -> Job:
    """A batched call of `count` draws. Failed draws are quick, so they must not be timed."""
    sample = jax.jit(jndpp.sample, static_argnums=2) if under_jit else jndpp.sample

    def run() -> None:
        if not np.asarray(sample(KEY, sampler, count, **request).ok).all():
            raise RuntimeError(f"a draw by {sampler.method} failed")

    return Job(run, count)


def num_bytes(tree: Any) -> int:
    """The memory of a pytree, counting an array that it holds twice only once."""
    return sum({leaf.unsafe_buffer_pointer(): leaf.nbytes for leaf in jax.tree.leaves(tree)}.values())


def duration(time_in_seconds: float) -> str:
    value, unit = (time_in_seconds, "s") if time_in_seconds >= 0.9995 else (1e3 * time_in_seconds, "ms")
    return f"{value:.3g} {unit}"


def times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 10 else f"{ratio:.2f}×"


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    processor = model[1] if model else platform.processor()
    return f"JAX {jax.__version__} on {jax.devices()[0].device_kind}; {processor}, {os.cpu_count()} cores"


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    print("\n".join(["", lines[0], "|---" * len(header) + "|", *lines[1:], ""]), flush=True)
