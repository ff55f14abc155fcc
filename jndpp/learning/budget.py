"""Holding the paper's models to `max_proposals`, the budget of the rejection sampler.

By Theorem 2 of Han et al., an ONDPP expects Π (1 + 2σ_j / (σ_j² + 1)) proposals. The paper adds the log of that to the
loss with a fixed weight γ. Here each step also shrinks every σ by one factor until the limit is met, and γ rises to the
constraint's Lagrange multiplier. Each term vanishes with its σ, so some factor always meets the limit.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jndpp.inference.youla import log_expected_proposals
from jndpp.numerics import linalg
from jndpp.numerics.door import compiled
from jndpp.numerics.loops import bisect

# This keeps the count within the budget when `expected_proposals` computes it with other rounding.
_MARGIN = 1e-3


def ondpp_log_proposals(sigma: jax.Array) -> jax.Array:
    return jnp.log1p(2 * sigma / (sigma**2 + 1)).sum()


def log_budget_at(log_budget: Any, params: Any, step: Any, max_steps: Any) -> jax.Array:
    """Return a limit that starts as none at all, or σ would collapse before B has learned which items go together."""
    progress = jnp.minimum(1, step.astype(params.log_sigma.dtype) / jnp.minimum(100, max_steps / 2))
    return log_budget + (1 - progress) ** 2 * len(params.log_sigma) * math.log(2)


def extra_penalty(params: Any, gradient: Any, log_budget: jax.Array) -> tuple[jax.Array, Any]:
    """Return the rise in γ at which the loss gains nothing from scaling all σ up, and the gradient with that rise."""
    value, slope = jax.value_and_grad(lambda log_sigma: ondpp_log_proposals(jnp.exp(log_sigma)))(params.log_sigma)
    is_binding = (value > 0.9 * (log_budget - _MARGIN)) & (slope.sum() > 0)
    extra = jnp.where(is_binding, jnp.maximum(-gradient.log_sigma.sum() / slope.sum(), 0), 0)
    return extra, dataclasses.replace(gradient, log_sigma=gradient.log_sigma + extra * slope)


@compiled
def within_ondpp_budget(params: Any, log_budget: Any) -> Any:
    limit = jnp.maximum(log_budget - _MARGIN, 1e-9)  # Only σ = 0 would meet a budget of 1 exactly.
    return _shrunk(params, lambda shift: ondpp_log_proposals(jnp.exp(params.log_sigma - shift)) > limit)


@compiled
def within_exact_budget(params: Any, core: jax.Array, log_budget: Any) -> Any:
    """Do the same where VᵀB ≠ 0, given the A of L = U A Uᵀ for an orthonormal U."""
    symmetric, skew = linalg.symmetric_part(core), linalg.skew_part(core)
    limit = jnp.maximum(log_budget - _MARGIN / 2, 1e-6)  # It is looser, so that rounding alone shrinks nothing again.
    return _shrunk(params, lambda shift: log_expected_proposals(symmetric + jnp.exp(-shift) * skew) > limit)


def _shrunk(params: Any, too_many: Callable[[jax.Array], jax.Array]) -> Any:
    no_shift = jnp.zeros((), params.log_sigma.dtype)
    _, shift = bisect(too_many, no_shift, 32.0, 21)
    return dataclasses.replace(params, log_sigma=params.log_sigma - jnp.where(too_many(no_shift), shift, 0))
