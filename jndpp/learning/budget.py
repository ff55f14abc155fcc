"""Keeping a model within `max_proposals`.

Training holds the model at the limit by shrinking every σ by one factor. The penalty γ is then the constraint's
Lagrange multiplier: the value at which the objective no longer gains from undoing that shrinkage.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jndpp.kernels.spectral import log_expected_proposals
from jndpp.learning.params import Params
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import bisect

# log σ is lowered by at most this much at once, and the search for the amount halves it this often.
_MAX_SHIFT = 32.0
_SEARCH_STEPS = 21
# Room for rounding between this estimate of the log of the proposals and anyone else's.
_MARGIN = 1e-3
_TIGHTENING_STEPS = 100


def log_proposals(sigma: jax.Array) -> jax.Array:
    """The log of an ONDPP's expected number of proposals (Theorem 2)."""
    return jnp.log1p(2 * sigma / (sigma**2 + 1)).sum()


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
    limit = jnp.maximum(log_budget - _MARGIN, 1e-9)
    return _shrunk(params, lambda shift: log_proposals(jnp.exp(params.log_sigma - shift)) > limit)


def within_true_budget(params: Params, core: jax.Array, log_budget: jax.Array | float) -> Params:
    """Shrink σ until the limit holds for `core`, the canonical form of their kernel, whose skew part scales with σ."""
    symmetric, skew = linalg.symmetric_part(core), linalg.skew_part(core)
    limit = jnp.maximum(log_budget - _MARGIN / 2, 1e-6)
    return _shrunk(params, lambda shift: log_expected_proposals(symmetric + jnp.exp(-shift) * skew) > limit)


def _shrunk(params: Params, too_many: Callable[[jax.Array], jax.Array]) -> Params:
    """Lower log σ by the least amount at which there are no longer too many proposals."""
    none = jnp.zeros((), params.log_sigma.dtype)
    _, shift = bisect(too_many, none, _MAX_SHIFT, _SEARCH_STEPS)
    return dataclasses.replace(params, log_sigma=params.log_sigma - jnp.where(too_many(none), shift, 0))


true_log_proposals = compiled(log_expected_proposals)
