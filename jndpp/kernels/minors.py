"""Principal minors det S_Y of the similarity S = diag(δ) + Z X Zᵀ.

With Z_Y = T B for orthonormal rows B, det S_Y = det(T)² det(B X Bᵀ), in which no condition number is squared.
For X = I this is the squared volume that the rows span (Kulesza and Taskar 2012, section 2.2.1).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.parts import Parts
from jndpp.kernels.subsets import compact, has_repeat, in_range, is_subset, size_of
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
    """Return an orthonormal basis of `rows` `[width, d]`, which must be zero outside the mask `present` `[width]`."""
    rows = lax.stop_gradient(rows)
    lengths = linalg.positive_or_one(linalg.row_norms(rows))
    # Each padding row gets an axis of its own, which adds nothing to the volume.
    padded = jnp.concatenate([rows / lengths[:, None], jnp.diag(~present).astype(rows.dtype)], axis=1)
    mixing = linalg.row_orthonormalizer(padded)
    usable = (jnp.abs(mixing) * jnp.finfo(rows.dtype).eps < 0.5).all()
    condition = jnp.where(usable, jnp.abs(mixing).max(), jnp.inf)
    mixing = jnp.where(usable, mixing, linalg.identity_like(mixing)) / lengths
    return RowBasis(
        mixing=mixing * present[:, None],
        log_volume=-jnp.log(jnp.abs(linalg.diagonal_of(mixing))).sum(),
        condition=condition,
    )


def with_unit_padding(matrix: jax.Array, present: jax.Array) -> jax.Array:
    """Put ones on the diagonal of the zero rows that padding left, which keeps the determinant of the rest."""
    return matrix + jnp.diag(~present).astype(matrix.dtype)


def bilinear(rows: jax.Array, inner: jax.Array) -> jax.Array:
    """Return rows · inner · rowsᵀ, in two parts, so that a skew part's rounding error cannot pose as symmetric."""
    symmetric = rows @ linalg.symmetric_part(inner) @ rows.T
    return symmetric + linalg.skew_part(rows @ linalg.skew_part(inner) @ rows.T)


class Block(NamedTuple):
    """S over one subset, in an orthonormal basis of its rows. Qualities play no part.

    Attributes:
        items: `[width]`, the subset with its padding last.
        basis: `[width, d]`, in the coordinates of the equilibrated X.
        added: `[width, width]`, δ in that basis, or None.
        inverse: `[width, width]`, the inverse of S in that basis.
        log_det: log det S over the subset; −inf for a repeated item, too many items, or a determinant ≤ 0.
        condition: the factor by which rounding error grows in the determinant.
        sensitivity: about the norm of the inverse of S once it has a unit diagonal.
    """

    items: jax.Array
    basis: jax.Array
    added: jax.Array | None
    inverse: jax.Array
    log_det: jax.Array
    condition: jax.Array
    sensitivity: jax.Array

    def is_regular(self) -> jax.Array:
        """Whether the determinant is more than rounding error."""
        return jnp.isfinite(self.log_det) & (self.condition * linalg.noise_level(self.basis) < 1)


def block_of(parts: Parts, subset: jax.Array) -> Block:
    """Return the `Block` of S over `subset` `[width]`. Its `log_det` is NaN if an item is out of range."""
    items = compact(subset, min(len(subset), parts.largest))
    minor, present = parts.take(items).equilibrated(), items >= 0

    # Find B and log |det T|.
    rows = minor.features if minor.diagonal is None else _with_own_axes(minor.features, minor.diagonal)
    mixing, log_volume, row_condition = row_basis(rows, present)
    basis = mixing @ minor.features

    # Factorise S in that basis.
    matrix = linalg.gram(basis) if minor.inner is None else bilinear(basis, minor.inner)
    added = None if minor.diagonal is None else (mixing * minor.diagonal) @ mixing.T
    matrix = matrix if added is None else matrix + added
    log_det, inverse = linalg.log_det_and_inverse(with_unit_padding(matrix, present))

    growth = jnp.abs(lax.stop_gradient(inverse)).max()
    if minor.inner is None:  # The matrix is then the identity, and is factorised only for a derivative.
        log_det, growth = linalg.with_tangent(0 * lax.stop_gradient(log_volume), log_det), jnp.ones_like(growth)

    # Put the two together, unless the subset is impossible or invalid.
    possible = (row_condition != jnp.inf) & ~has_repeat(subset) & (size_of(subset) <= parts.largest)
    log_det = jnp.where(possible | jnp.isnan(log_det), 2 * log_volume + log_det, -jnp.inf)
    log_det = jnp.where(in_range(subset, parts.num_items), log_det, jnp.nan)
    return Block(
        items=items,
        basis=basis,
        added=added,
        inverse=inverse,
        log_det=log_det,
        condition=jnp.maximum(row_condition, growth),
        sensitivity=row_condition**2 * growth,
    )


def can_contain(parts: Parts, subset: jax.Array, partners: jax.Array | None = None) -> jax.Array:
    """Whether P(subset ⊆ Y) > 0, which is so when its rows of L are independent.

    An item of a nonsymmetric kernel may need a partner. With the mask `partners` `[M]`, only those items count as such,
    which takes a pass over all items. Otherwise any that the features could describe does.
    """
    items = compact(subset, min(len(subset), parts.largest))
    minor = parts.take(items).equilibrated()
    rows = minor.features
    if minor.inner is not None:
        rows = rows @ minor.inner
        if partners is not None:
            rows = rows @ (parts.balanced().rows * partners[:, None]).T
        rows *= (linalg.row_norms(rows) > linalg.noise_level(rows) * linalg.row_norms(minor.features))[:, None]
    condition = row_basis(
        rows if minor.diagonal is None else _with_own_axes(rows, minor.diagonal), items >= 0
    ).condition
    valid = is_subset(subset, parts.num_items) & (size_of(subset) <= parts.largest)
    return valid & (condition * linalg.noise_level(rows) < 1) & (minor.qualities() > -jnp.inf).all()


def block_elements(parts: Parts, width: int) -> int:
    """Return about how many array elements `block_of` needs for a subset of this `width`."""
    width = min(width, parts.largest)
    return 8 * width * (parts.features.shape[1] + (0 if parts.diagonal is None else width))


def _with_own_axes(rows: jax.Array, diagonal: jax.Array) -> jax.Array:
    """Return `rows` `[n, d]` with n more columns diag(√δ), which add the `diagonal` δ to their Gram matrix."""
    return jnp.concatenate([rows, jnp.diag(jnp.sqrt(lax.stop_gradient(diagonal)))], axis=1)
