"""Timings on real baskets: a training step, and the paper's timing table for learned kernels."""

import functools
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jndpp.learning.step import Problem, train_step

import jndpp
from benchmarks.data import read_splits
from benchmarks.timing import KEY, METHODS, Job, drawing, duration, num_bytes, print_table, race, times
from jndpp.learning.batching import Batches
from jndpp.learning.data import read_data
from jndpp.learning.model import Penalties
from jndpp.learning.optimizers import Optimizer, default_optimizer

STEPS = 5


def print_training_step(folder: Path, rounds: int) -> None:
    """All that `fit` does at a step: assembling a batch of 800, the gradient, and Adam's update."""
    data = read_splits(folder)
    baskets = read_data(data.train, None, data.num_items, None, 1, "raise").training
    counts, batches = np.bincount(baskets.items, minlength=data.num_items).astype(float), Batches(baskets, 800, seed=0)
    params = jndpp.init_params(KEY, data.num_items, 100, item_counts=counts)
    problem = Problem(counts, float(len(baskets)), Penalties(alpha=0.01, beta=0.01, gamma=0.15, jitter=1e-6), None, {})
    optimizer, square = Optimizer(default_optimizer(0.1, 200)), jnp.ones((2048, 2048), jnp.float32)
    state, product = optimizer.init(params), jax.jit(jnp.matmul)

    def steps() -> None:
        for step in range(STEPS):
            jax.block_until_ready(train_step(params, state, batches.at(step), problem, optimizer=optimizer, mesh=None))

    def products() -> None:
        for _ in range(STEPS):
            product(square, square).block_until_ready()

    step, yardstick = race({"step": Job(steps, STEPS), "product": Job(products, STEPS)}, 2 * rounds).values()
    row = [duration(step.warm), duration(yardstick.warm), f"{step.warm / yardstick.warm:.2f}", f"{step.compile:.0f} s"]
    print_table(["training step, K = 100", "2048² product", "ratio", "compile time"], [row])


def print_samplers(fits: Path, draws: int, rounds: int) -> None:
    rows = []
    for name in ("limited", "default"):
        kernel = jndpp.load(fits / f"{name}.npz").kernel
        proposals = float(jndpp.expected_proposals(kernel))
        print(f"{name}: {float(jndpp.expected_size(kernel)):.1f} items and {proposals:.3g} proposals a sample")
        for method in METHODS:
            hopeless = method in ("tree", "leverage") and proposals > 1e4
            prepare = functools.partial(jndpp.prepare, jndpp.proposal_kernel(kernel) if hopeless else kernel, method)
            count = draws if hopeless or method == "thinning" else math.ceil(draws / 10)
            preparing, sampling = race({"prepare": Job(prepare), "sample": drawing(prepare(), count)}, rounds).values()
            time = f"too many proposals, {duration(sampling.warm)} each" if hopeless else duration(sampling.warm)
            rows.append([name, f'`"{method}"`', duration(preparing.warm), time, f"{num_bytes(prepare()) / 1e6:.1f} MB"])
    print_table(["kernel", "method", "`prepare`", "a sample", "memory"], rows)


def print_mixture(fits: Path, folder: Path, draws: int, rounds: int) -> None:
    """The mixture beside the default ONDPP, in a batch of draws and of 1,000 carts."""
    carts, jobs = jndpp.pad(read_splits(folder).test[:1000]), {}
    for name in ("default", "mixture"):
        kernel = jndpp.load(fits / f"{name}.npz").kernel
        jobs[f"{name} draw"] = drawing(jndpp.prepare(kernel), draws, under_jit=True)
        jobs[f"{name} cart"] = Job(functools.partial(jndpp.recommend, kernel, carts, 10), len(carts))
    time = {name: timing.warm for name, timing in race(jobs, rounds).items()}
    rows = [
        [
            title,
            duration(time[f"default {unit}"]),
            duration(time[f"mixture {unit}"]),
            times(time[f"mixture {unit}"] / time[f"default {unit}"]),
        ]
        for title, unit in (("a draw under `jit`", "draw"), ("`recommend`, a cart", "cart"))
    ]
    print_table(["in a batch", "ONDPP", "mixture", "ratio"], rows)
