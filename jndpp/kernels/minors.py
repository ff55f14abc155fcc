"""Principal minors det(Z_Y X Z_Yᵀ), computed on orthonormalised rows so that no condition number is squared."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.numerics import linalg


class RowBasis(NamedTuple):
    """An orthonormal basis of the span of a subset's rows.

    Attributes:
        mixing: `[width, width]`, constant; `mixing @ rows` is the basis, zero at padding.
        log_volume: the log of the volume that the rows span.
        condition: about the condition number of the rows once they have unit length; infinite if they are dependent.
    """

    mixing: jax.Array
    log_volume: jax.Array
    condition: jax.Array


def row_basis(rows: jax.Array, present: jax.Array) -> RowBasis:
    """The basis of `rows` `[width, d]`, which are zero where they are not `present`."""
    rows = lax.stop_gradient(rows)
    lengths = linalg.positive_or_one(jnp.linalg.norm(rows, axis=1))
    # Each padding row gets an axis of its own, which adds nothing to the volume.
    padded = jnp.concatenate([rows / lengths[:, None], jnp.diag(~present).astype(rows.dtype)], axis=1)
    mixing = linalg.row_orthonormalizer(padded)
    usable = jnp.abs(mixing).max() * jnp.finfo(rows.dtype).eps < 0.5
    condition = jnp.where(usable, jnp.abs(mixing).max(), jnp.inf)
    mixing = jnp.where(usable, mixing, linalg.identity_like(mixing)) / lengths
    return RowBasis(mixing * present[:, None], -jnp.log(jnp.abs(jnp.diagonal(mixing))).sum(), condition)


def with_unit_padding(matrix: jax.Array, present: jax.Array) -> jax.Array:
    """Put ones on the diagonal of the zero rows that padding left, which keeps the determinant of the rest."""
    return matrix + jnp.diag(~present).astype(matrix.dtype)


def bilinear(rows: jax.Array, inner: jax.Array) -> jax.Array:
    """rows · inner · rowsᵀ, in two parts, so that the rounding error of a skew part cannot pose as a symmetric one."""
    symmetric = rows @ linalg.symmetric_part(inner) @ rows.T
    return symmetric + linalg.skew_part(rows @ linalg.skew_part(inner) @ rows.T)


def log_minor(rows: jax.Array, present: jax.Array, inner: jax.Array) -> jax.Array:
    """log det(rows · inner · rowsᵀ) over the rows that are present; −inf unless it is positive."""
    scales, unit = linalg.equilibrate(inner)
    rows = rows * scales
    basis = row_basis(rows, present)
    value = 2 * basis.log_volume + linalg.log_det(with_unit_padding(bilinear(basis.mixing @ rows, unit), present))
    return jnp.where(jnp.isfinite(basis.condition), value, -jnp.inf)
