"""The eigenvalues of a kernel with X = I and nearly even weights, from one eigendecomposition on the smaller side.

For L = B Bᵀ, the dual BᵀB has the same nonzero eigenvalues λ, and its eigenvector v gives L the eigenvector B v / √λ
(Kulesza and Taskar 2012, section 3.3). They give a k-DPP with no search for a scale, but small ones drown in the
rounding error of the largest. `Spectrum.accurate` says whether that matters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.parts import Parts
from jndpp.numerics import linalg
from jndpp.numerics.loops import cond, zeros_like_result

# For a size k, the eigenvalues from the k-th on must sum to more than k / this times the top one, whose rounding error
# all share. It is a round choice: a higher one takes the shortcut more often, and loses more digits.
_MAX_SPREAD = 50
# Eigenvalues that are taken for rounding error would together be chosen about this often at most. It is a round choice,
# with the same trade.
_MAX_LOST = 1e-3


class Spectrum(NamedTuple):
    """The eigendecomposition of cL, for the c that gives the heaviest item the weight 1. Here n is min(M, d).

    Attributes:
        log_c: the log of that scale, constant.
        gram: `[n, n]`, cL itself or its dual.
        values: `[n]`, the eigenvalues of `gram`: constant, descending and not negative.
        vectors: `[n, n]`, its eigenvectors, constant.
        rows: `[M, d]`, the weighted features, if `vectors` are in the dual form; otherwise None.
        accurate: whether all this serves the sizes asked for.
    """

    log_c: jax.Array
    gram: jax.Array
    values: jax.Array
    vectors: jax.Array
    rows: jax.Array | None
    accurate: jax.Array

    def basis(self) -> tuple[jax.Array, jax.Array]:
        """Return the eigenvectors `[M, n]` and eigenvalues `[n]` of cL, both zero where they are rounding error."""
        kept = _is_above_rounding(self.values)
        if self.rows is None:
            return self.vectors * kept, self.values * kept
        return self.rows @ (self.vectors * (kept * lax.rsqrt(linalg.positive_or_one(self.values)))), self.values * kept


def _is_above_rounding(values: jax.Array) -> jax.Array:
    """Return which of the descending `values` `[n]` exceed 4 eps times the largest.

    That is a round choice between dropping true eigenvalues and keeping eigenvectors that are noise.
    """
    return values > linalg.noise_level(values) / 4 * values[0]


def has_spectrum(parts: Parts) -> bool:
    """Return whether `spectrum_of` takes this kernel: X must be I, and a diagonal needs the primal form."""
    return parts.inner is None and (parts.diagonal is None or parts.num_items <= parts.features.shape[1])


def spectrum_of(parts: Parts, size: jax.Array, max_spread: float = _MAX_SPREAD) -> Spectrum:
    """Return the `Spectrum` of a kernel, with `accurate` judged for sizes up to `size`.

    Where the kernel is invalid, or its weights alone show that it would not be accurate, the result is all zeros.
    """
    kernel, primal = parts.balanced(), parts.num_items <= parts.features.shape[1]
    log_c = -jnp.nan_to_num(lax.stop_gradient(kernel.log_weights().max()), neginf=0)
    roots = jnp.exp(kernel.log_weights(log_c) / 2)

    def decompose() -> Spectrum:
        rows = kernel.rows * roots[:, None]
        gram = linalg.gram(rows if primal else rows.T)
        gram = gram if kernel.diagonal is None else gram + jnp.diag(kernel.diagonal * roots**2)
        values, vectors = linalg.eigh(lax.stop_gradient(gram))
        tail = jnp.where(jnp.arange(len(values)) >= size - 1, values, 0).sum()
        lost = jnp.where(_is_above_rounding(values), 0, jnp.abs(values)).sum()
        accurate = jnp.maximum(values[0] / max_spread, lost / _MAX_LOST) * jnp.maximum(size, 1) < tail
        # Far below rounding error they count for nothing, and the derivatives of their ratios would overflow.
        values = jnp.where(values > 1e-3 * linalg.noise_level(values) * values[0], values, 0)
        return Spectrum(
            log_c=log_c, gram=gram, values=values, vectors=vectors, rows=None if primal else rows, accurate=accurate
        )

    # Each weight capped at 1 / spread of the top: the sum shows whether enough lies beyond the first few.
    may_be_accurate = jnp.minimum(lax.stop_gradient(roots) ** 2 * max_spread, 1).sum() >= size
    return cond(kernel.valid & may_be_accurate, decompose, lambda: zeros_like_result(decompose))
