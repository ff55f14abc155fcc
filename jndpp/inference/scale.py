"""The scale c at which samples from the L-ensemble cL have a wanted mean size.

Let K = cL (I + cL)⁻¹ be the marginal kernel of cL. The size of a sample has the mean tr K and the variance
tr K − tr K². Since P(Y) is proportional to c^|Y| det(L_Y), the derivative of the mean in log c is that variance. So the
mean rises with c, from 0 towards the rank of L, and Newton's method can find c. The scale does not change the
distribution among the subsets of one size, so a k-DPP can be computed or sampled at a scale where the size k is likely.

The kernel arrives as a `PrimalOrDual`, an arrangement of L from which `marginal_at` computes K, as a `Marginal`, at any
scale. An item's "weight" is its quality times the squared length of its row of features, which is L_ii for a kernel
that is a Gram matrix. eps is the machine epsilon, and M the number of items. Nothing here carries a derivative.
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
# The first step changes log c by at most this, and the limit doubles with every step. Newton's step is huge where the
# variance is near zero, and doubling still crosses any gap between the weights in a few steps. It is a round choice.
_FIRST_REACH = 2
# `scale_near` lets the mean miss the size by this much even where the variance is zero. Some slack is needed, since the
# mean never quite reaches 0 or the rank. It is a round choice below ½, so that the size is the nearest whole number.
_SLACK = 0.3
# The search gives up at the scale where the lightest item has the weight (1 / eps) to this power. Features are known
# to a relative eps, so an eigenvalue below eps² times an item's weight is rounding error. At any power well above 2,
# all other eigenvalues are far above 1, and so the mean size has reached the rank.
_CEILING_POWER = 4
# The first guess comes from a grid of this many scales, a round choice. Along it, the weight of the last item needed
# for the size runs from exp(−3) / M, where that item and all lighter ones add under 0.05 to the mean, to exp(4), where
# that item has a probability of 0.98.
_GRID_POINTS, _GRID_BELOW, _GRID_ABOVE = 24, 3, 4
# A floor on the rise of the mean between two points of that grid, which only keeps a flat stretch from giving 0 / 0.
_MIN_GRID_RISE = 1e-6


class Scale(NamedTuple):
    """The result of a search.

    Attributes:
        value: log c, a scalar.
        marginal: the marginal kernel of cL.
        found: whether the mean size there is within the search's tolerance of the one wanted. It is false for a size
            more than that above the rank, for an invalid kernel, and for a search that ran out of steps.
    """

    value: jax.Array
    marginal: Marginal
    found: jax.Array


class _Search(NamedTuple):
    """Loop state of `find_scale`.

    Attributes:
        last: the scale that was tried last.
        next_value: the log c to try next.
        low: the last log c tried whose mean was too small, or −inf.
        high: the last log c tried whose mean was not too small, or inf. The answer lies between `low` and `high`.
        reach: the limit on the length of the next Newton step.
        steps: how many scales have been tried.
    """

    last: Scale
    next_value: jax.Array
    low: jax.Array
    high: jax.Array
    reach: jax.Array
    steps: jax.Array


def scale_near(form: PrimalOrDual, size: jax.Array, most: int, deviations: float = 0.5) -> Scale:
    """Return a scale at which `size` is likely: the mean is within 0.3 plus `deviations` standard deviations of it.

    `most` is a bound on `size` that is known at compile time. Fewer `deviations` make the size likelier, and the search
    longer.
    """
    return find_scale(form, size, most, lambda variance: _SLACK + deviations * jnp.sqrt(variance))


def find_scale(form: PrimalOrDual, size: jax.Array, most: int, tolerance: Callable[[jax.Array], jax.Array]) -> Scale:
    """Return a scale at which the mean size is within `tolerance(variance)` of `size`, or else the last one tried.

    `size` is a scalar that need not be whole, and `most` is a bound on it that is known at compile time.

    The search is Newton's method for log(mean) = log(size) as a function of log c, with bisection where a step would
    leave the bracket. It takes the log of the mean because the mean is nearly proportional to c while all weights are
    small, and one step is then nearly exact.
    """
    form = lax.stop_gradient(form)
    log_weights = form.kernel.log_weights()
    size, eps = lax.stop_gradient(size).astype(log_weights.dtype), float(jnp.finfo(log_weights.dtype).eps)
    # A size that the mean has not reached at this log c is above the rank. Items of weight zero do not count.
    lightest = jnp.where(log_weights > -jnp.inf, log_weights, jnp.inf).min()
    ceiling = -lightest - _CEILING_POWER * math.log(eps)

    def step(search: _Search) -> _Search:
        value = search.next_value
        marginal = marginal_at(form, value)
        mean, variance = marginal.size_moments()
        variance = jnp.maximum(variance, eps)
        low, high = jnp.where(mean < size, value, search.low), jnp.where(mean < size, search.high, value)

        # The derivative of log(mean) in log c is variance / mean. The floors keep the logarithm finite. The size has a
        # lower floor than the mean, so that the step towards a size of 0 always goes down.
        inverse_slope = jnp.maximum(mean, eps) / variance
        log_shortfall = jnp.log(jnp.maximum(size, 0.1 * eps) / jnp.maximum(mean, eps))
        newton = value + jnp.clip(inverse_slope * log_shortfall, -search.reach, search.reach)
        found = (jnp.abs(mean - size) <= tolerance(variance)) & jnp.isfinite(marginal.log_normalizer)

        # Newton's step can leave the bracket, or be NaN at a scale so high that rounding has spoilt the mean. The
        # search then bisects, but goes down by no more than `reach`, since `low` may still be −inf.
        halfway = jnp.maximum((low + high) / 2, value - search.reach)
        next_value = jnp.where((low < newton) & (newton < high), newton, halfway)
        return _Search(
            last=Scale(value=value, marginal=marginal, found=found),
            next_value=next_value,
            low=low,
            high=high,
            reach=2 * search.reach,
            steps=search.steps + 1,
        )

    def running(search: _Search) -> jax.Array:
        """The first step is always taken, so that the result holds a computed marginal kernel."""
        may_be_reachable = form.kernel.valid & (search.low < ceiling) & jnp.isfinite(search.next_value)
        return (search.steps == 0) | (may_be_reachable & ~search.last.found & (search.steps < _MAX_STEPS))

    # `log_shares` is a rough log of L_ii over the item's weight, so adding it to the log-weights estimates log L_ii.
    guess = _as_if_independent(log_weights + form.log_shares(), size, most)
    infinity = jnp.array(jnp.inf, log_weights.dtype)
    untried = Scale(value=guess, marginal=zeros_like_result(marginal_at, form, guess), found=jnp.array(False))
    start = _Search(
        last=untried,
        next_value=guess,
        low=-infinity,
        high=infinity,
        reach=jnp.full_like(guess, _FIRST_REACH),
        steps=jnp.int32(0),
    )
    return while_loop(running, step, start).last


def _as_if_independent(log_weights: jax.Array, size: jax.Array, most: int) -> jax.Array:
    """Return a first guess of log c: about the one that would give the mean `size` if L were diagonal.

    `log_weights` `[M]` are the logs of that diagonal w. The items would be independent, and the mean size would be
    Σ c w_i / (1 + c w_i). This computes that sum on a grid of scales, and interpolates.
    """
    # The grid is anchored at the last item needed: the ⌈size⌉-th heaviest, or the lightest if too few have any weight.
    heaviest = lax.top_k(log_weights, max(1, min(most, len(log_weights))))[0]
    needed = (jnp.arange(len(heaviest)) < jnp.maximum(size, 1)) & (heaviest > -jnp.inf)
    anchor = jnp.nan_to_num(jnp.where(needed, heaviest, jnp.inf).min(), posinf=0)

    # Each point of the grid is log c + anchor. M is rounded up as it is when a kernel is padded with items of weight
    # zero, so that padding does not change the guess.
    lowest = -math.log(round_items(len(log_weights))) - _GRID_BELOW
    grid = jnp.linspace(lowest, _GRID_ABOVE, _GRID_POINTS, dtype=log_weights.dtype)
    means = jax.nn.sigmoid(log_weights - anchor + grid[:, None]).sum(axis=1)

    # Interpolate between the two points whose means lie on either side of the size, or stop at an end of the grid.
    above = jnp.clip((means < size).sum(), 1, len(grid) - 1)
    shortfall = size - means[above - 1]
    fraction = jnp.clip(shortfall / jnp.maximum(means[above] - means[above - 1], _MIN_GRID_RISE), 0, 1)
    return grid[above - 1] + fraction * (grid[1] - grid[0]) - anchor
