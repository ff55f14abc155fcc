"""A batch of 64 kernels that share their factors, as a network with a context gives them: training and sampling.

python -m benchmarks.in_a_model

The yardstick is the likelihood that one would write by hand, which has no checks and only float32's digits.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jndpp
from benchmarks.timing import KEY, Job, duration, hardware, print_table, race, times

SIZE = 8


def inputs(batch: int = 64, num_items: int = 300, rank: int = 16) -> tuple[jax.Array, ...]:
    """V, B and D, and for each example its log-qualities and the set that was chosen."""
    rng = np.random.default_rng(0)
    (V, B), D = rng.normal(0, 0.1, (2, num_items, rank)), rng.normal(0, 0.3, (rank, rank))
    floats = [np.float32(each) for each in (V, B, D, rng.normal(-4, 1, (batch, num_items)))]
    return jax.device_put((*floats, np.int32(rng.random((batch, num_items)).argsort()[:, :SIZE])))


def kernel_of(V: jax.Array, B: jax.Array, D: jax.Array, log_quality: jax.Array) -> jndpp.Kernel:
    return jndpp.reweight(jndpp.from_factors(V, B, D, diagonal=1.0), log_quality)


def by_hand(V: jax.Array, B: jax.Array, D: jax.Array, log_quality: jax.Array, chosen: jax.Array) -> jax.Array:
    left, right = jnp.hstack([V, B @ (D - D.T)]), jnp.hstack([V, B])
    minor = jnp.eye(SIZE) + left[chosen] @ right[chosen].T
    dual = jnp.eye(left.shape[1]) + (right.T * jax.nn.sigmoid(log_quality)) @ left
    qualities = log_quality[chosen].sum() - jax.nn.softplus(log_quality).sum()
    return qualities + jnp.linalg.slogdet(minor).logabsdet - jnp.linalg.slogdet(dual).logabsdet


def ours(*arrays: jax.Array, fixed_size: bool = False) -> jax.Array:
    return jndpp.log_prob(kernel_of(*arrays[:4]), arrays[4], fixed_size=fixed_size)


def training_step(log_prob: Callable[..., jax.Array]) -> Callable[..., Any]:
    return jax.value_and_grad(lambda *arrays: -jax.vmap(log_prob, (None, None, None, 0, 0))(*arrays).mean(), range(4))


def draws(*arrays: jax.Array, size: int | None = None) -> jndpp.Sample:
    def draw(key: jax.Array, log_quality: jax.Array) -> jndpp.Sample:
        return jndpp.sample(key, kernel_of(*arrays[:3], log_quality), size=size, max_size=size or 48)

    return jax.vmap(draw)(jax.random.split(KEY, len(arrays[3])), arrays[3])


def policy_gradient(*arrays: jax.Array) -> Any:
    return training_step(ours)(*arrays[:4], draws(*arrays).items)


PROGRAMS = {
    "a training step by hand": training_step(by_hand),
    "with `log_prob`": training_step(ours),
    "with `fixed_size=True`": training_step(functools.partial(ours, fixed_size=True)),
    "a draw from each kernel": draws,
    f"with `size={SIZE}`": functools.partial(draws, size=SIZE),
    "a policy-gradient step": policy_gradient,
}


def print_times(programs: dict[str, Callable[..., Any]], arrays: tuple[jax.Array, ...], rounds: int) -> None:
    jax.jit(jnp.linalg.slogdet)(jnp.eye(2))  # JAX's own start is no part of any figure.
    jobs, compiling = {}, {}
    for name, function in programs.items():
        start = time.perf_counter()
        program = jax.jit(function).lower(*arrays).compile()
        compiling[name], jobs[name] = time.perf_counter() - start, Job(functools.partial(program, *arrays))
        if isinstance(result := program(*arrays), jndpp.Sample) and not result.ok.all():
            raise RuntimeError("a draw failed")
    warm, first = {name: each.warm for name, each in race(jobs, rounds).items()}, next(iter(jobs))
    rows = [
        [name, *(f"{duration(of[name])}, {times(of[name] / of[first])}" for of in (warm, compiling))] for name in jobs
    ]
    print_table([f"{len(arrays[3])} kernels", "time", "to compile"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    quick = parser.parse_args().quick
    print(hardware())
    print_times(PROGRAMS, inputs(2, 40, 2) if quick else inputs(), 1 if quick else 9)
