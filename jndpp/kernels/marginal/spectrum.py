"""The eigenvalues of a symmetric kernel L from one plain eigendecomposition, as a shortcut for k-DPPs.

The kernel has M items and d features. Times a scale c it is cL = B Bᵀ, where row i of B `[M, d]` is the unit feature
vector of item i times the square root of its "weight" cL_ii. c is chosen to make the largest weight 1. If M ≤ d, cL
itself is decomposed, and it may also have a diagonal added, which then takes its share of each weight from B. Otherwise
its dual BᵀB is. That has the same nonzero eigenvalues λ, and its eigenvector v gives cL the eigenvector B v / √λ
(Kulesza and Taskar 2012, section 3.3).

The eigenvalues λ₁ ≥ λ₂ ≥ … are all that the normaliser of a k-DPP needs. But each has a rounding error in proportion to
λ₁, so small ones are lost. A sample of k items must use an eigenvector from the k-th on. So the result counts as
accurate for the size k if the "tail" λ_k + λ_{k+1} + … is large enough, by the two tests beside the constants below.
Where it is not, callers use `primal.py` or `dual.py`, with a search for a scale at which k is a likely size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.parts import Parts
from jndpp.numerics import linalg
from jndpp.numerics.loops import cond, zeros_like_result

# First test: the tail must exceed k · λ₁ divided by this. It is a round choice: a higher one takes the shortcut more
# often, and loses more digits.
_MAX_SPREAD = 50
# Second test: k times the sum of the eigenvalues that are taken for rounding error must be below this share of the
# tail. That roughly bounds the probability that a sample would have used one. It is a round choice with the same trade.
_MAX_LOST = 1e-3
# An eigenvalue below this share of its rounding error is set to zero. It counts for nothing, and the derivatives of
# ratios of such eigenvalues would overflow. The value is a round choice. It is far below the limit of
# `_is_above_rounding`, which only decides whether an eigenvector is sound enough to draw items from.
_NEGLIGIBLE = 1e-3


class Spectrum(NamedTuple):
    """The eigendecomposition of cL or of its dual, whichever is smaller. Here n is min(M, d).

    Attributes:
        log_c: the log of the scale, without a derivative.
        gram: `[n, n]`, the matrix that was decomposed, cL or BᵀB. Callers take derivatives through it.
        values: `[n]`, the eigenvalues of `gram`, descending and not negative, without a derivative.
        vectors: `[n, n]`, the eigenvectors of `gram` as columns, without a derivative.
        rows: B `[M, d]` if `gram` is the dual, and otherwise None.
        accurate: whether the eigenvalues are accurate enough for a k-DPP of the size that `spectrum_of` was given.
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
        inverse_roots = kept * lax.rsqrt(linalg.positive_or_one(self.values))  # 1 / √λ
        return self.rows @ (self.vectors * inverse_roots), self.values * kept


def _is_above_rounding(values: jax.Array) -> jax.Array:
    """Return the mask `[n]` of the descending eigenvalues `values` that are more than rounding error.

    The limit is λ₁ times a quarter of `noise_level`, which makes 4 times the dtype's precision. It is a round choice
    between dropping true eigenvalues and keeping eigenvectors that are noise.
    """
    return values > linalg.noise_level(values) / 4 * values[0]


def has_spectrum(parts: Parts) -> bool:
    """Return whether `spectrum_of` takes this kernel.

    The inner matrix between the features must be the identity, and a kernel with a diagonal must have M ≤ d.
    """
    return parts.inner is None and (parts.diagonal is None or parts.num_items <= parts.features.shape[1])


def spectrum_of(parts: Parts, size: jax.Array, max_spread: float = _MAX_SPREAD) -> Spectrum:
    """Return the `Spectrum` of the kernel `parts`, with `accurate` judged for k = `size`, and so for all smaller k too.

    `max_spread` is the limit of the first test. If the kernel is invalid, or its weights alone show that this test
    would fail, nothing is decomposed. All the arrays of the result are then zero, and `accurate` is False.
    """
    kernel, primal = parts.balanced(), parts.num_items <= parts.features.shape[1]
    log_c = -jnp.nan_to_num(lax.stop_gradient(kernel.log_weights().max()), neginf=0)
    roots = jnp.exp(kernel.log_weights(log_c) / 2)  # The square roots of the weights.

    def decompose() -> Spectrum:
        rows = kernel.rows * roots[:, None]  # B
        gram = linalg.gram(rows if primal else rows.T)
        gram = gram if kernel.diagonal is None else gram + jnp.diag(kernel.diagonal * roots**2)
        values, vectors = linalg.eigh(lax.stop_gradient(gram))
        tail = jnp.where(jnp.arange(len(values)) >= size - 1, values, 0).sum()
        lost = jnp.where(_is_above_rounding(values), 0, jnp.abs(values)).sum()
        # Both tests in one comparison.
        accurate = jnp.maximum(values[0] / max_spread, lost / _MAX_LOST) * jnp.maximum(size, 1) < tail
        values = jnp.where(values > _NEGLIGIBLE * linalg.noise_level(values) * values[0], values, 0)
        return Spectrum(
            log_c=log_c, gram=gram, values=values, vectors=vectors, rows=None if primal else rows, accurate=accurate
        )

    # The eigenvalues majorise the weights, so λ₁ ≥ 1 and the tail is at most the sum of the weights from the k-th
    # largest on. The first test therefore needs that sum to exceed k / max_spread. If it does, then
    # Σ min(weight · max_spread, 1) ≥ k, which can be checked without sorting.
    may_be_accurate = jnp.minimum(lax.stop_gradient(roots) ** 2 * max_spread, 1).sum() >= size
    return cond(kernel.valid & may_be_accurate, decompose, lambda: zeros_like_result(decompose))
