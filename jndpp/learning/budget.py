"""Keeping a model within its budget, `max_proposals`: a limit on the proposals that rejection sampling expects to need.

For L = V Vᵀ + B (D − Dᵀ) Bᵀ, where D holds the weights σ, Theorem 2 of Han et al. (2022) gives

    log(expected proposals) = Σⱼ log(1 + 2σⱼ / (σⱼ² + 1))

B always has orthonormal columns. The formula is exact where also VᵀB = 0, as in the orthogonal NDPP (ONDPP), and
otherwise only an estimate. The paper adds it to the loss with a fixed weight γ. Here training also holds the model at
the limit, by shrinking every σ by one factor. γ is then raised to the constraint's Lagrange multiplier: the value at
which the objective no longer gains from undoing that shrinkage.

Each term peaks at σ = 1, so shrinking a larger σ adds proposals at first. But all terms vanish as the σ go to zero, so
some factor always meets the limit, and any that does will serve.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jndpp.inference.youla import log_expected_proposals
from jndpp.learning.params import Params
from jndpp.numerics import linalg
from jndpp.numerics.door import compiled
from jndpp.numerics.loops import bisect

# log σ is lowered by at most this much at once, a factor of about 10¹⁴. The search for the amount halves that range
# this often, which finds it to within 32 / 2²¹ ≈ 1.5e-5.
_MAX_SHIFT = 32.0
_SEARCH_STEPS = 21
# The log of the proposals is held this far below the budget, so that it is still within it when `expected_proposals`
# computes it with other rounding. It is a round choice, which gives up 0.1% of the budget.
_MARGIN = 1e-3
# The budget tightens over this many steps, or half of the run if that is less. It is a round choice: more gives B
# longer to learn which items occur together, and leaves fewer steps at the real limit.
_TIGHTENING_STEPS = 100
# The limit counts as reached from this share of its log. It is a round choice: a smaller one penalises models that are
# well within the limit, and a larger one drops the penalty whenever a step lands just inside.
_BINDING_SHARE = 0.9


def ondpp_log_proposals(sigma: jax.Array) -> jax.Array:
    """Return the log of the expected number of proposals by Theorem 2, a scalar, for the weights `sigma` `[pairs]`."""
    return jnp.log1p(2 * sigma / (sigma**2 + 1)).sum()


def log_budget_at_step(log_budget: float, params: Params, step: int, max_steps: int) -> float:
    """Return the log of the limit that this step is held to, which falls quadratically to `log_budget`.

    Each σ adds at most log 2 to Theorem 2, so the limit at step 0 is no limit at all. Without that, σ would collapse
    before B has learned which items occur together.
    """
    progress = min(1, step / min(_TIGHTENING_STEPS, max_steps / 2))
    return log_budget + (1 - progress) ** 2 * len(params.log_sigma) * math.log(2)


def extra_penalty(params: Params, gradient: Params, log_budget: jax.Array) -> tuple[jax.Array, Params]:
    """Return how much γ must rise to hold the limit, a scalar, and the loss's `gradient` with that penalty added.

    The `gradient` that is passed in already has the penalty at the caller's own γ.

    Scaling every σ by one factor moves every log σ alike, so a derivative in that direction is the sum of a gradient
    over `log_sigma`. The rise is the one that makes this sum zero. It is 0 where it would be negative, where the limit
    is not reached, and where shrinking σ would not lower the proposals.
    """
    value, slope = jax.value_and_grad(lambda log_sigma: ondpp_log_proposals(jnp.exp(log_sigma)))(params.log_sigma)
    binding = (value > _BINDING_SHARE * (log_budget - _MARGIN)) & (slope.sum() > 0)
    extra = jnp.where(binding, jnp.maximum(-gradient.log_sigma.sum() / slope.sum(), 0), 0)
    return extra, dataclasses.replace(gradient, log_sigma=gradient.log_sigma + extra * slope)


@compiled
def within_ondpp_budget(params: Params, log_budget: jax.Array | float) -> Params:
    """Return `params` with σ shrunk until Theorem 2, which for an ONDPP is exact, meets the limit."""
    # The floor keeps the limit positive for `max_proposals=1`, which only σ = 0 would meet exactly. Any value far below
    # the rounding error of the count would do.
    limit = jnp.maximum(log_budget - _MARGIN, 1e-9)
    return _shrunk(params, lambda shift: ondpp_log_proposals(jnp.exp(params.log_sigma - shift)) > limit)


def within_exact_budget(params: Params, core: jax.Array, log_budget: jax.Array | float) -> Params:
    """Return `params` with σ shrunk until the exact expected proposals meet the limit, whether or not VᵀB = 0.

    `core` is the square matrix A of their kernel L = U A Uᵀ, for an orthonormal U. Its skew part scales with σ.
    """
    symmetric, skew = linalg.symmetric_part(core), linalg.skew_part(core)
    # Training has applied `within_ondpp_budget` already. This limit and its floor are a little looser than those, so
    # that where the two counts agree up to rounding, σ is not shrunk again.
    limit = jnp.maximum(log_budget - _MARGIN / 2, 1e-6)
    return _shrunk(params, lambda shift: log_expected_proposals(symmetric + jnp.exp(-shift) * skew) > limit)


def _shrunk(params: Params, too_many: Callable[[jax.Array], jax.Array]) -> Params:
    """Return `params` with every log σ lowered by the shift at which bisection finds `too_many` to turn False.

    If there are not too many proposals to begin with, the shift is 0.
    """
    no_shift = jnp.zeros((), params.log_sigma.dtype)
    _, shift = bisect(too_many, no_shift, _MAX_SHIFT, _SEARCH_STEPS)
    return dataclasses.replace(params, log_sigma=params.log_sigma - jnp.where(too_many(no_shift), shift, 0))


exact_log_proposals = compiled(log_expected_proposals)
