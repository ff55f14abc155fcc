"""The shortcut for X = I and weights that are nearly even: one eigendecomposition, on the smaller side."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.parts import Parts
from jndpp.numerics import linalg
from jndpp.numerics.loops import cond, zeros_like_result

# The top eigenvalue, whose rounding error all share, may be this many times those that decide a size.
_MAX_SPREAD = 50
# Eigenvalues that are taken for rounding error would together be chosen at most this often.
_MAX_LOST = 1e-3


class Spectrum(NamedTuple):
    """Of cL, for a c that gives the heaviest item the weight 1.

    Attributes:
        log_c: constant.
        gram: `[n, n]`, cL itself or its dual.
        values: `[n]`, constant, descending and not negative.
        vectors: `[n, n]`, constant.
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
        """Constant eigenvectors `[M, n]` of L, and their eigenvalues. Both are zero where they are rounding error."""
        real = _is_real(self.values)
        if self.rows is None:
            return self.vectors * real, self.values * real
        return self.rows @ (self.vectors * (real * lax.rsqrt(linalg.positive_or_one(self.values)))), self.values * real


def _is_real(values: jax.Array) -> jax.Array:
    return values > linalg.noise_level(values) / 4 * values[0]


def has_spectrum(parts: Parts) -> bool:
    return parts.inner is None and (parts.diagonal is None or parts.num_items <= parts.features.shape[1])


def spectrum_of(parts: Parts, size: jax.Array, max_spread: float = _MAX_SPREAD) -> Spectrum:
    """For sizes up to `size`. Where the weights alone show that it would not be accurate, nothing is computed."""
    kernel, primal = parts.balanced(), parts.num_items <= parts.features.shape[1]
    log_c = -jnp.nan_to_num(lax.stop_gradient(kernel.log_weights().max()), neginf=0)
    roots = jnp.exp(kernel.log_weights(log_c) / 2)

    def decompose() -> Spectrum:
        rows = kernel.rows * roots[:, None]
        gram = linalg.gram(rows if primal else rows.T)
        gram = gram if kernel.diagonal is None else gram + jnp.diag(kernel.diagonal * roots**2)
        values, vectors = linalg.eigh(lax.stop_gradient(gram))
        tail = jnp.where(jnp.arange(len(values)) >= size - 1, values, 0).sum()
        lost = jnp.where(_is_real(values), 0, jnp.abs(values)).sum()
        accurate = jnp.maximum(values[0] / max_spread, lost / _MAX_LOST) * jnp.maximum(size, 1) < tail
        # Far below rounding error they count for nothing, and the derivatives of their ratios would overflow.
        values = jnp.where(values > 1e-3 * linalg.noise_level(values) * values[0], values, 0)
        return Spectrum(log_c, gram, values, vectors, None if primal else rows, accurate)

    # Each weight capped at 1 / spread of the top: the sum shows whether enough lies beyond the first few.
    promising = jnp.minimum(lax.stop_gradient(roots) ** 2 * max_spread, 1).sum() >= size
    return cond(kernel.valid & promising, decompose, lambda: zeros_like_result(decompose))
