"""Searching a monotone function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jndpp.numerics.devices import scan


def bisect(
    is_low: Callable[[jax.Array], jax.Array], low: jax.Array, high: jax.Array | float, steps: int
) -> tuple[jax.Array, jax.Array]:
    """Halve `steps` times the interval in which `is_low` turns from True to False, and return its two ends."""

    def halve(ends: tuple[jax.Array, jax.Array], _: jax.Array) -> tuple[tuple[jax.Array, jax.Array], None]:
        middle = (ends[0] + ends[1]) / 2
        below = is_low(middle)
        return (jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)), None

    return scan(halve, (low, jnp.zeros_like(low) + high), jnp.arange(steps))[0]
