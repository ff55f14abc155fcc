"""The scale c at which the samples of cL have about a given size. Sets of one size have the same odds at every c."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.factors import Factors
from jndpp.inference.marginal import Marginal, Moments, constant_marginal, differentiable
from jndpp.kernels.subsets import in_range, membership, repeated_item, size_of
from jndpp.numerics import linalg
from jndpp.numerics.loops import zeros_like_result
from jndpp.numerics.status import Fault, Status, fault, first_of
from jndpp.numerics.wide import wide_eps

_MAX_STEPS = 200


class Scaled(NamedTuple):
    """cL for log c = `log_scale` − `offset`. The two are apart, since a huge offset would round the rest away."""

    offset: jax.Array
    log_scale: jax.Array
    marginal: Marginal
    moments: Moments
    is_reached: jax.Array

    def differentiable(self, factors: Factors) -> Marginal:
        """Return the factorisation of cL with its derivatives in L."""
        return differentiable(self.marginal, at_scale(factors, self.offset, self.log_scale))


def at_scale(factors: Factors, offset: jax.Array, log_scale: jax.Array) -> Factors:
    return factors.tilted(-offset).tilted(log_scale)


def given_fault(own: Marginal, given: jax.Array | None) -> Fault:
    """Return why a factorisation from `Factors.given` does not hold all its given items, if it does not."""
    if given is None:
        return fault()
    probs, repeated = jnp.where(given >= 0, own.inclusion_probs(given), 1), repeated_item(given)
    is_short, last = (1 - probs).sum() > 0.25, jnp.where(probs < 0.999, jnp.arange(len(given)), 0).max()
    return first_of(
        fault(~in_range(given, own.factors.num_items), Status.INVALID),
        fault(repeated >= 0, Status.GIVEN_TWICE, repeated),
        fault(is_short & (probs.min() < 1e-6), Status.GIVEN_ALONE, given[jnp.argmin(probs)]),
        fault(is_short, Status.GIVEN_TOGETHER, given[last]),
    )


def scale_for(
    factors: Factors,
    size: jax.Array,
    given: jax.Array | None = None,
    statistic: Callable[[Marginal], Moments] = Marginal.moments,
    tolerance: jax.Array | None = None,
) -> Scaled:
    """Search for c by Newton's method, within a bracket, at one factorisation a step. It has no derivative.

    Args:
        factors: the kernel.
        size: the mean size that is wanted, with the `given` items.
        given: a subset that the samples must hold.
        statistic: what is to equal `size`, with its derivative in log c.
        tolerance: how near it must come; by default half a standard deviation, where that size is about likeliest.
    """
    factors, size = lax.stop_gradient((factors, size))
    num_given = 0 if given is None else size_of(given)
    wanted = jnp.maximum(size - num_given, 0.1 if tolerance is None else 0)
    offset, start, lowest, highest = search_range(factors, wanted, given)

    def evaluate(log_scale: jax.Array) -> tuple[Marginal, Moments]:
        own = constant_marginal(at_scale(factors, offset, log_scale).given(given))
        found = first_of(given_fault(own, given), own.fault)
        return own._replace(factors=None, fault=found), statistic(own)  # type: ignore[arg-type]

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, log_scale, low, high, *_ = state
        own, (mean, slope) = found = evaluate(log_scale)
        is_near = jnp.abs(mean - size) <= (0.5 * jnp.sqrt(slope) + 0.05 if tolerance is None else tolerance)
        is_low, others = mean < size, jnp.maximum(mean - num_given, wide_eps())
        is_stuck = jnp.where(is_low, log_scale >= highest, log_scale <= lowest)
        is_stuck |= ~(own.fault.ok | own.fault.is_(Status.LOST_DIGITS))
        low, high = jnp.where(is_low, log_scale, low), jnp.where(is_low, high, log_scale)
        # The log of the mean is nearly linear in log c, except on the plateaus between qualities that are far apart.
        stride = 2.0 ** (count + 2)
        guess = log_scale + jnp.clip(jnp.log(wanted / others) * others / (slope + wide_eps() ** 2), -stride, stride)
        is_inside = (guess > low) & (guess < high) & ((count % 3 != 2) | (high - low < 1))
        guess = jnp.where(is_inside | ~jnp.isfinite(high - low), guess, (low + high) / 2)
        is_done = is_near | is_stuck | (count + 1 == _MAX_STEPS)
        return count + 1, jnp.where(is_done, log_scale, guess.clip(lowest, highest)), low, high, found, is_near, is_done

    no, infinity = jnp.array(False), jnp.full((), jnp.inf)
    state = 0, start, -infinity, infinity, zeros_like_result(evaluate, start), no, no
    _, log_scale, _, _, (own, moments), is_near, _ = lax.while_loop(lambda state: ~state[-1], step, state)
    own = own._replace(factors=at_scale(factors, offset, log_scale).given(given))
    return Scaled(offset, log_scale, own, moments, is_near)


def search_range(factors: Factors, wanted: jax.Array, given: jax.Array | None = None) -> tuple[jax.Array, ...]:
    """Return the offset; a first log c, which is right for unlike items; and those beyond which nothing changes."""
    log_quality, log_lengths = lax.stop_gradient(factors.log_quality), factors.log_lengths()
    if given is not None:
        log_quality = jnp.where(membership(given, factors.num_items), -jnp.inf, log_quality)
    _, log_quality, log_lengths = lax.sort((-(log_quality + log_lengths), log_quality, log_lengths))
    positions, num_allowed = jnp.arange(factors.num_items), (log_quality + log_lengths > -jnp.inf).sum()
    last = jnp.clip(jnp.ceil(wanted).astype(int), 1, jnp.maximum(num_allowed, 1)) - 1
    offset = linalg.finite_or_zero(log_quality[last])
    logs = log_quality - offset + log_lengths
    start = jnp.log(wanted) - linalg.finite_or_zero(linalg.log_sum_exp(jnp.where(positions >= last, logs, -jnp.inf)))
    margin, logs = -2.5 * jnp.log(wide_eps()), linalg.finite_or_zero(logs).clip(-1e12, 1e12)
    return offset, start, jnp.minimum(-logs.max(), start) - margin, jnp.maximum(-logs.min(), start) + margin
