"""The scale c at which samples from cL have a wanted mean size.

The mean is tr K for the marginal kernel K of cL, and its derivative in log c is the variance, tr K − tr K².
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.marginal import Marginal, PrimalOrDual, marginal_at
from jndpp.numerics.loops import while_loop, zeros_like_result
from jndpp.numerics.shapes import round_items

# A round limit, which bounds the time spent on a search that does not converge.
_MAX_STEPS = 80


class Scale(NamedTuple):
    """A constant log c, the marginal kernel there, and whether its mean size is the one wanted."""

    value: jax.Array
    marginal: Marginal
    found: jax.Array


class _Search(NamedTuple):
    """Loop state. log c lies between `low` and `high`, and a step is at most `reach` long."""

    last: Scale
    next_value: jax.Array
    low: jax.Array
    high: jax.Array
    reach: jax.Array
    steps: jax.Array


def scale_near(form: PrimalOrDual, size: jax.Array, most: int, deviations: float = 0.5) -> Scale:
    """Return a scale at which `size` is likely: the mean is within 0.3 + `deviations` standard deviations of it.

    `most` is a static bound on `size`. The scale need not be precise, since P(Y given |Y|) does not depend on it.
    """
    return find_scale(form, size, most, lambda variance: 0.3 + deviations * jnp.sqrt(variance))


def find_scale(form: PrimalOrDual, size: jax.Array, most: int, tolerance: Callable[[jax.Array], jax.Array]) -> Scale:
    """Return a scale at which the mean size is within `tolerance(variance)` of `size`, or else the last one tried.

    The search is Newton's method in log c, kept within a bracket. `most` is a static bound on `size`.
    """
    form = lax.stop_gradient(form)
    weights = form.kernel.log_weights()
    size, eps = lax.stop_gradient(size).astype(weights.dtype), float(jnp.finfo(weights.dtype).eps)
    # Here even the rounding error of the lightest item is heavy, so a size not yet reached is above the rank.
    ceiling = -jnp.where(weights > -jnp.inf, weights, jnp.inf).min() - 4 * math.log(eps)

    def step(search: _Search) -> _Search:
        value = search.next_value
        marginal = marginal_at(form, value)
        mean, variance = marginal.size_moments()
        variance = jnp.maximum(variance, eps)
        low, high = jnp.where(mean < size, value, search.low), jnp.where(mean < size, search.high, value)
        # The log of the mean is nearly linear in log c while items are light.
        slope = jnp.maximum(mean, eps) / variance
        shortfall = jnp.log(jnp.maximum(size, 0.1 * eps) / jnp.maximum(mean, eps))
        newton = value + jnp.clip(slope * shortfall, -search.reach, search.reach)
        found = (jnp.abs(mean - size) <= tolerance(variance)) & jnp.isfinite(marginal.log_normalizer)
        # A scale so far too high that rounding has spoilt the mean leaves no slope to follow.
        halfway = jnp.maximum((low + high) / 2, value - search.reach)
        following = jnp.where((low < newton) & (newton < high), newton, halfway)
        return _Search(
            last=Scale(value=value, marginal=marginal, found=found),
            next_value=following,
            low=low,
            high=high,
            reach=2 * search.reach,
            steps=search.steps + 1,
        )

    def running(search: _Search) -> jax.Array:
        may_be_reachable = form.kernel.valid & (search.low < ceiling) & jnp.isfinite(search.next_value)
        return (search.steps == 0) | (may_be_reachable & ~search.last.found & (search.steps < _MAX_STEPS))

    guess, infinity = _as_if_independent(weights + form.log_shares(), size, most), jnp.array(jnp.inf, weights.dtype)
    untried = Scale(value=guess, marginal=zeros_like_result(marginal_at, form, guess), found=jnp.array(False))
    start = _Search(
        last=untried, next_value=guess, low=-infinity, high=infinity, reach=jnp.full_like(guess, 2), steps=jnp.int32(0)
    )
    return while_loop(running, step, start).last


def _as_if_independent(log_weights: jax.Array, size: jax.Array, most: int) -> jax.Array:
    """log c for items that neither attract nor repel, from a grid around the weight of the last one needed."""
    heaviest = lax.top_k(log_weights, max(1, min(most, len(log_weights))))[0]
    needed = (jnp.arange(len(heaviest)) < jnp.maximum(size, 1)) & (heaviest > -jnp.inf)
    anchor = jnp.nan_to_num(jnp.where(needed, heaviest, jnp.inf).min(), posinf=0)
    offsets = jnp.linspace(-math.log(round_items(len(log_weights))) - 3, 4, 24, dtype=log_weights.dtype)
    means = jax.nn.sigmoid(log_weights - anchor + offsets[:, None]).sum(axis=1)
    above = jnp.clip((means < size).sum(), 1, len(offsets) - 1)
    share = jnp.clip((size - means[above - 1]) / jnp.maximum(means[above] - means[above - 1], 1e-6), 0, 1)
    return offsets[above - 1] + share * (offsets[1] - offsets[0]) - anchor
