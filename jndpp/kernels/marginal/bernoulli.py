"""Splitting a DPP whose kernel is diagonal plus low rank into independent coin flips and a DPP of low rank.

The kernel is L = diag(w)^½ (diag(δ) + S) diag(w)^½, where w `[M]` holds a weight for each of the M items, δ ≥ 0 is the
diagonal, and S has low rank. Write o = w · δ, item by item. Taking the diagonal matrix I + diag(o) out of I + L gives

    I + L = diag(1 + o)^½ (I + L′) diag(1 + o)^½,   with L′ = diag(w′)^½ S diag(w′)^½ and w′ = w / (1 + o).

So det(I + L) = Π (1 + oᵢ) · det(I + L′). Inverting both sides relates the marginal kernels K of L and K′ of L′:

    I − K = diag(1 − p)^½ (I − K′) diag(1 − p)^½,   with p = o / (1 + o).

A sample misses all of a set A with probability det (I − K)_A, which is therefore Π_{i ∈ A} (1 − pᵢ) · det (I − K′)_A.
That is the law of the union of two independent sets. The first, the "Bernoulli part", holds each item i independently
with probability pᵢ, that is with the odds oᵢ. The second is a sample from L′, which has low rank and no diagonal.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.marginal.factored import Bernoulli
from jndpp.kernels.marginal.scaled import log_float_limit


def split_off_bernoulli(diagonal: jax.Array, log_weights: jax.Array) -> tuple[Bernoulli, jax.Array, jax.Array]:
    """Return the Bernoulli part of a kernel, that part's log-normaliser, and the log-weights of the low-rank part.

    The odds o may overflow, so they are never formed. The two terms of 1 + o are first divided by m = max(o, 1), which
    leaves both between 0 and 1. Then p = (o/m) / (o/m + 1/m), and log(1 + o) = log m + log(o/m + 1/m). These hold for
    any m, so m needs no derivative.

    Args:
        diagonal: δ, `[M]`.
        log_weights: log w, `[M]`, which is −inf for an item that is never drawn.

    Returns:
        The pair of p and 1 − p, both `[M]`; the scalar Σ log(1 + oᵢ); and log w′, `[M]`.
    """
    # log w is split into its value, which has no derivative, and a zero that has the derivative of log w. The
    # maxima and minima below then act on constants, as they must for m to be constant, and the zero is added after
    # them.
    fixed_log_weights, log_diagonal = lax.stop_gradient((log_weights, jnp.log(diagonal)))
    zero_with_derivative = jnp.where(
        fixed_log_weights > -jnp.inf, log_weights - jnp.where(fixed_log_weights > -jnp.inf, fixed_log_weights, 0), 0
    )

    log_m = jnp.maximum(fixed_log_weights + log_diagonal, 0)
    # w / m is min(w, 1/δ). Subtracting log m from a huge log w would lose the digits of the result.
    log_weights_over_m = jnp.minimum(fixed_log_weights, -log_diagonal)
    # δ is a plain factor, and not a term of the exponent, so that it has a derivative at δ = 0. There w / m is w, which
    # is capped so that the product cannot be 0 · inf.
    odds_over_m = diagonal * jnp.exp(jnp.minimum(log_weights_over_m, log_float_limit(diagonal)) + zero_with_derivative)
    one_over_m = jnp.exp(-log_m)
    # This is log(o/m + 1/m), written so that tiny odds keep their digits.
    log_sum = jnp.log1p(odds_over_m + jnp.expm1(-log_m))

    bernoulli = Bernoulli(p=odds_over_m / (odds_over_m + one_over_m), not_p=one_over_m / (odds_over_m + one_over_m))
    log_normalizer = (log_m + log_sum).sum()
    return bernoulli, log_normalizer, log_weights_over_m + zero_with_derivative - log_sum
