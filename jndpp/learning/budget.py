"""Keeping a model within `max_proposals`.

Training holds the model at the limit by shrinking every σ by one factor. The penalty γ is then the constraint's
Lagrange multiplier: the value at which the objective no longer gains from undoing that shrinkage.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp

from jndpp.kernels.canonical import frame_of
from jndpp.kernels.spectral import log_expected_proposals
from jndpp.learning.loss import log_proposals
from jndpp.learning.params import Params, to_kernel
from jndpp.numerics.devices import compiled, scan

# log σ is lowered by at most this much at once, and the search for the amount halves it this often.
_MAX_SHIFT = 32.0
_SEARCH_STEPS = 22
# Room for rounding between this estimate of the log of the proposals and anyone else's.
_MARGIN = 1e-3
_TIGHTENING_STEPS = 100


def loosened(log_budget: float, params: Params, step: int, max_steps: int) -> float:
    """The limit that a step is held to. It starts wide open, or σ would collapse before B has found any attraction."""
    progress = min(1, step / min(_TIGHTENING_STEPS, max_steps / 2))
    return log_budget + (1 - progress) ** 2 * len(params.log_sigma) * math.log(2)


def extra_penalty(params: Params, gradient: Params, log_budget: jax.Array) -> tuple[jax.Array, Params]:
    """How much γ must rise to hold the limit, and the gradient with that penalty added."""
    value, slope = jax.value_and_grad(lambda log_sigma: log_proposals(jnp.exp(log_sigma)))(params.log_sigma)
    binding = (value > 0.9 * (log_budget - _MARGIN)) & (slope.sum() > 0)
    extra = jnp.where(binding, jnp.maximum(-gradient.log_sigma.sum() / slope.sum(), 0), 0)
    return extra, dataclasses.replace(gradient, log_sigma=gradient.log_sigma + extra * slope)


@compiled
def within_budget(params: Params, log_budget: jax.Array | float) -> Params:
    """Shrink σ until Theorem 2 meets the limit, which for an ONDPP is exact."""

    def too_many(shift: jax.Array) -> jax.Array:
        return log_proposals(jnp.exp(params.log_sigma - shift)) > jnp.maximum(log_budget - _MARGIN, 1e-9)

    def halve(shift: jax.Array, step: jax.Array) -> tuple[jax.Array, None]:
        return jnp.where(too_many(shift - step), shift, shift - step), None

    dtype = params.log_sigma.dtype
    shift, _ = scan(halve, jnp.asarray(_MAX_SHIFT, dtype), _MAX_SHIFT / 2 ** jnp.arange(1, _SEARCH_STEPS, dtype=dtype))
    return _shrunk(params, jnp.where(too_many(jnp.zeros(())), shift, 0))


def within_true_budget(params: Params, log_budget: float) -> Params:
    """Shrink σ until the limit holds, also where V is not orthogonal to B and Theorem 2 is only an estimate."""
    if params.model != "ndpp":
        return within_budget(params, log_budget)

    def too_many(params: Params) -> bool:
        return float(true_log_proposals(frame_of(to_kernel(params)).core())) > max(log_budget - _MARGIN / 2, 1e-6)

    if not too_many(params):
        return params
    shift = _MAX_SHIFT
    for halving in range(1, _SEARCH_STEPS // 2):
        step = _MAX_SHIFT / 2**halving
        shift -= 0 if too_many(_shrunk(params, shift - step)) else step
    return _shrunk(params, shift)


def _shrunk(params: Params, shift: jax.Array | float) -> Params:
    return dataclasses.replace(params, log_sigma=params.log_sigma - shift)


true_log_proposals = compiled(log_expected_proposals)
