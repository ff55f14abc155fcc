"""Print the speed tables and draw the plots, on whichever device JAX finds.

python -m benchmarks.speed --fits build/fits
"""

import argparse
import math
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jndpp
from benchmarks import kernels, learned, sweep
from benchmarks.peers import dppy_draws, numpy_cholesky_draw
from benchmarks.timing import KEY, Job, drawing, duration, hardware, print_table, race, times

PARTS = ("peers", "operations", "memory", "learned", "sweep")


def against_peers(num_items: int, draws: int, rounds: int) -> dict[str, str]:
    basis = kernels.orthonormal_features(num_items)
    symmetric, hard = kernels.symmetric(basis), kernels.hard(basis)
    samplers = {
        '`"auto"`, symmetric': jndpp.prepare(symmetric),
        '`"tree"`, symmetric': jndpp.prepare(symmetric, "tree"),
        '`"auto"`, hard': jndpp.prepare(hard),
        '`"cholesky"`, hard': jndpp.prepare(hard, "cholesky"),
    }
    gram, linear_draws = jax.jit(lambda features: features.T @ features), math.ceil(200 * draws / num_items)
    jobs = {
        "DPPy": dppy_draws(np.diagonal(kernels.SYMMETRIC_INNER), basis, linear_draws),
        "prepare": Job(lambda: jndpp.prepare(hard)),
        "gram": Job(lambda: gram(hard.features)),
    }
    if num_items < 100_000:
        jobs["NumPy"] = numpy_cholesky_draw(hard)
    for name, sampler in samplers.items():
        count = {"cholesky": linear_draws, "leverage": 4 * draws}.get(sampler.method, draws)
        jobs |= {name: drawing(sampler, count), f"{name}, under `jit`": drawing(sampler, count, under_jit=True)}
    time = {name: timing.warm for name, timing in race(jobs, rounds).items()}

    def beside_its_peer(name: str) -> str:
        if "cholesky" not in name:
            return f"{duration(time[name])}, {times(time['DPPy'] / time[name])} DPPy"
        ratio = f", {times(time['NumPy'] / time[name])} NumPy" if "NumPy" in time else ""
        return f"{duration(time[name])}, {1e6 * time[name] / num_items:.1f} µs an item{ratio}"

    print(f"At M = {num_items:,} the methods are", ", ".join(sampler.method for sampler in samplers.values()))
    return {
        "DPPy, symmetric": duration(time["DPPy"]),
        **{name: beside_its_peer(name) for name in time if name.startswith("`")},
        "`prepare`, hard": f"{duration(time['prepare'])}, or {time['prepare'] / time['gram']:.1f} ZᵀZ products",
    }


def operations(num_items: int, draws: int, rounds: int) -> dict[str, str]:
    basis = kernels.orthonormal_features(num_items)
    symmetric, hard = jndpp.prepare(kernels.symmetric(basis)), kernels.hard(basis)
    jax.clear_caches()
    preparing = race({"`prepare`": Job(lambda: jndpp.prepare(hard))}, rounds)
    sampler, single = jndpp.prepare(hard), jax.jit(jndpp.sample)
    baskets = jndpp.sample(KEY, jndpp.prepare(hard, "thinning"), 8, size=10).items[:, :10]
    keys = list(jax.random.split(KEY, draws // 4))
    jobs = {
        "a draw in a batch": drawing(sampler, draws),
        "a single draw under `jit`": Job(lambda: [single(key, sampler).ok.item() for key in keys], len(keys)),
        "a single draw without `jit`": Job(lambda: [jndpp.sample(key, sampler).ok.item() for key in keys], len(keys)),
        "`given=` 10 items": drawing(sampler, draws, given=baskets[0]),
        "`size=20`": drawing(sampler, draws // 4, size=20),
        "`size=20`, symmetric": drawing(symmetric, draws, size=20),
        "`recommend` 10 for a basket of 10, in a batch of 8": Job(lambda: jndpp.recommend(hard, baskets, 10), 8),
        "`greedy_map` of 20": Job(lambda: jndpp.greedy_map(hard, 20)),
    }
    timings = preparing | race(jobs, rounds)
    return {name: f"{duration(timing.warm)} ({timing.compile:.1f} s)" for name, timing in timings.items()}


def print_by_size(title: str, columns: dict[int, dict[str, str]]) -> None:
    names = dict.fromkeys(name for column in columns.values() for name in column)
    rows = [[name, *(column.get(name, "") for column in columns.values())] for name in names]
    print_table([title, *(f"M = {num_items:,}" for num_items in columns)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to check that everything runs")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--fits", type=Path, help="the folder that benchmarks.prediction saved its fits in")
    parser.add_argument("--plots", type=Path, default=Path("build"), help="where the plots go")
    arguments = parser.parse_args()
    sizes, draws, rounds = ([1024], 8, 1) if arguments.quick else ([3941, 2**20], 200, 3)

    print(hardware())
    if "peers" in arguments.parts:
        print_by_size("time a sample", {size: against_peers(size, draws, rounds) for size in sizes})
    if "operations" in arguments.parts:
        print_by_size("hard kernel: time (compile time)", {size: operations(size, draws, rounds) for size in sizes})
    if "memory" in arguments.parts:  # A process of its own, which holds nothing else.
        subprocess.run([sys.executable, "-m", "benchmarks.memory", str(sizes[-1])], check=True)
    if "learned" in arguments.parts and arguments.fits:
        learned.print_samplers(arguments.fits, draws, rounds)
    if "sweep" in arguments.parts:
        sweep.run(
            sizes if arguments.quick else [2**power for power in range(12, 21, 2)], min(rounds, 3), arguments.plots
        )


if __name__ == "__main__":
    main()
