"""Principal minors det S_Y of the similarity S = diag(δ) + Z X Zᵀ, computed without forming S_Y.

The kernel is the L-ensemble L = Q^½ S Q^½ over M items, and arrives as `Parts`: the features Z `[M, d]`, the inner
matrix X `[d, d]` (None for the identity, and not always symmetric), the extra diagonal δ (None for zero) and the log of
the diagonal qualities Q. A subset Y is a vector `[width]` of item numbers in which −1 is padding.

Forming Z_Y X Z_Yᵀ would square the condition number of the rows Z_Y, and lose twice as many digits as necessary. So the
rows are orthonormalised first. Let T be a lower triangular matrix for which B = T Z_Y has orthonormal rows. Then

    det S_Y = det(T S_Y Tᵀ) / det(T)², where T S_Y Tᵀ = B X Bᵀ + T diag(δ_Y) Tᵀ.

1 / |det T| is the volume that the rows span, and for X = I and no δ the minor is just its square (Kulesza and Taskar
2012, section 2.2.1). With a δ, T orthonormalises the longer rows [Z_Y, diag(√δ_Y)] instead.

The functions first "equilibrate" the kernel, which moves the scale of X into Z so that no entry of X is above 1, and
leaves S as it is. A "constant" is an array that carries no derivative. The formula holds for any invertible T, so T can
be a constant and the derivatives are still exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.parts import Parts
from jndpp.kernels.subsets import compact, has_repeat, in_range, is_subset, size_of
from jndpp.numerics import linalg

# An allowance for how many arrays of the size of a subset's rows `block_of` holds at once. It decides only how many
# subsets of a batch are worked on together.
_ARRAYS_PER_BLOCK = 8


class RowBasis(NamedTuple):
    """The matrix T that orthonormalises a subset's rows, and what it shows about them.

    Attributes:
        mixing: T, `[width, width]`, constant. `mixing @ rows` has orthonormal rows, and zeros in the rows of padding.
        log_volume: −log |det T| over the items present, which is the log of the volume that their rows span.
        condition: an estimate of the condition number of the rows once each has unit length. It is infinite if they are
            dependent to within rounding, and the other two fields are then only finite placeholders.
    """

    mixing: jax.Array
    log_volume: jax.Array
    condition: jax.Array


def row_basis(rows: jax.Array, present: jax.Array) -> RowBasis:
    """Return the `RowBasis` of `rows` `[width, d]`, which must be zero where the mask `present` `[width]` is false."""
    rows = lax.stop_gradient(rows)
    lengths = linalg.positive_or_one(linalg.row_norms(rows))
    # Each row of padding becomes a unit vector along a new axis of its own, which leaves the volume as it is.
    padded = jnp.concatenate([rows / lengths[:, None], jnp.diag(~present).astype(rows.dtype)], axis=1)
    mixing = linalg.row_orthonormalizer(padded)
    # For unit rows, the largest entry of T estimates the condition number. Near 1 / eps, no digit of T is right.
    usable = (jnp.abs(mixing) * jnp.finfo(rows.dtype).eps < 0.5).all()
    condition = jnp.where(usable, jnp.abs(mixing).max(), jnp.inf)
    mixing = jnp.where(usable, mixing, linalg.identity_like(mixing)) / lengths  # This is T for the rows as given.
    return RowBasis(
        mixing=mixing * present[:, None],
        log_volume=-jnp.log(jnp.abs(linalg.diagonal_of(mixing))).sum(),
        condition=condition,
    )


def with_unit_padding(matrix: jax.Array, present: jax.Array) -> jax.Array:
    """Return `matrix` `[width, width]` with 1 added to its diagonal where the mask `present` `[width]` is false.

    The rows and columns of padding must be zero. The result then has the determinant of the block of the items present.
    """
    return matrix + jnp.diag(~present).astype(matrix.dtype)


def bilinear(rows: jax.Array, inner: jax.Array) -> jax.Array:
    """Return rows · X · rowsᵀ `[n, n]` for `rows` `[n, d]` and X = `inner`.

    The symmetric and the skew-symmetric part of X are multiplied separately, and the second product is made exactly
    skew again. Otherwise the rounding error of a large skew part would show up as a symmetric part that X does not
    have.
    """
    symmetric = rows @ linalg.symmetric_part(inner) @ rows.T
    return symmetric + linalg.skew_part(rows @ linalg.skew_part(inner) @ rows.T)


class Block(NamedTuple):
    """S_Y for one subset Y, factorised in the orthonormal basis of its rows. The qualities play no part.

    Here `width` is at most `Parts.size_bound`, the bound on the size of a sample.

    Attributes:
        items: Y with its padding last, `[width]`. The rows of the other fields are in this order.
        basis: B = T Z_Y for the equilibrated features, `[width, d]`.
        added: T diag(δ_Y) Tᵀ, `[width, width]`, or None if there is no δ.
        inverse: the inverse of T S_Y Tᵀ, `[width, width]`, with ones on the diagonal for padding.
        log_det: log det S_Y. It is −inf if Y repeats an item, has more items than a sample can, or has a determinant
            that is not positive.
        condition: an estimate of the factor by which rounding errors in Z and X grow in the determinant.
        sensitivity: an estimate of the norm of S_Y⁻¹ once the rows have unit length. An error in the entries of S
            itself, as in a kernel made from a rounded matrix, grows by this factor.
    """

    items: jax.Array
    basis: jax.Array
    added: jax.Array | None
    inverse: jax.Array
    log_det: jax.Array
    condition: jax.Array
    sensitivity: jax.Array

    def is_regular(self) -> jax.Array:
        """Return whether det S_Y is positive and larger than its own rounding error."""
        return jnp.isfinite(self.log_det) & (self.condition * linalg.noise_level(self.basis) < 1)


def block_of(parts: Parts, subset: jax.Array) -> Block:
    """Return the `Block` of S over `subset` `[width]`. Its `log_det` is NaN if an item is out of range."""
    items = compact(subset, min(len(subset), parts.size_bound))
    minor, present = parts.take(items).equilibrated(), items >= 0  # `minor` is the kernel of the items of Y alone.

    # Find T, the log-volume −log |det T|, and B.
    rows = minor.features if minor.diagonal is None else _with_own_axes(minor.features, minor.diagonal)
    mixing, log_volume, row_condition = row_basis(rows, present)
    basis = mixing @ minor.features

    # Form T S_Y Tᵀ and factorise it.
    matrix = linalg.gram(basis) if minor.inner is None else bilinear(basis, minor.inner)
    added = None if minor.diagonal is None else (mixing * minor.diagonal) @ mixing.T
    matrix = matrix if added is None else matrix + added
    log_det, inverse = linalg.log_det_and_inverse(with_unit_padding(matrix, present))
    inverse_size = jnp.abs(lax.stop_gradient(inverse)).max()
    if minor.inner is None:
        # For X = I the matrix is the identity but for rounding, so its log det is taken as exactly 0. The factorisation
        # supplies only the derivative, which the constant log-volume lacks. The product with 0 keeps a NaN.
        log_det = linalg.with_tangent(0 * lax.stop_gradient(log_volume), log_det)
        inverse_size = jnp.ones_like(inverse_size)

    # Add twice the log-volume to get log det S_Y, unless the subset is impossible or invalid.
    possible = (row_condition != jnp.inf) & ~has_repeat(subset) & (size_of(subset) <= parts.size_bound)
    log_det = jnp.where(possible | jnp.isnan(log_det), 2 * log_volume + log_det, -jnp.inf)
    log_det = jnp.where(in_range(subset, parts.num_items), log_det, jnp.nan)
    return Block(
        items=items,
        basis=basis,
        added=added,
        inverse=inverse,
        log_det=log_det,
        condition=jnp.maximum(row_condition, inverse_size),
        sensitivity=row_condition**2 * inverse_size,
    )


def can_contain(parts: Parts, subset: jax.Array, partners: jax.Array | None = None) -> jax.Array:
    """Return whether a sample can hold all of `subset` `[width]`, which is when its rows of L are independent.

    This is weaker than det L_Y > 0 for the subset Y. With a skew-symmetric X, for example, every L_ii is zero, but an
    item can still be drawn together with another one, its partner. Without δ and the qualities, the rows of L are Z_Y X
    Zᵀ.

    If the mask `partners` `[M]` is given, only the columns of those items, and of the subset's own δ, are tested, which
    takes a pass over all items. Otherwise the rows Z_Y X are tested, as if the catalogue had a partner in every
    direction of the feature space. Where X is the identity, no item needs a partner and the mask is not read.

    The result is False for a subset with a repeat, an item out of range, or an item whose quality is zero.
    """
    items = compact(subset, min(len(subset), parts.size_bound))
    minor = parts.take(items).equilibrated()
    rows = minor.features
    if minor.inner is not None:
        rows = rows @ minor.inner
        if partners is not None:
            # `balanced` scales each row of Z to a length of at most 1, so that the threshold below applies.
            rows = rows @ (parts.balanced().rows * partners[:, None]).T
        # A row that these products have reduced to rounding error becomes zero, or it would pass for independent.
        rows *= (linalg.row_norms(rows) > linalg.noise_level(rows) * linalg.row_norms(minor.features))[:, None]
    if minor.diagonal is not None:
        rows = _with_own_axes(rows, minor.diagonal)
    condition = row_basis(rows, items >= 0).condition
    valid = is_subset(subset, parts.num_items) & (size_of(subset) <= parts.size_bound)
    return valid & (condition * linalg.noise_level(rows) < 1) & (minor.log_qualities() > -jnp.inf).all()


def block_elements(parts: Parts, width: int) -> int:
    """Return about how many array elements `block_of` needs for a subset of this `width`."""
    width = min(width, parts.size_bound)
    return _ARRAYS_PER_BLOCK * width * (parts.features.shape[1] + (0 if parts.diagonal is None else width))


def _with_own_axes(rows: jax.Array, diagonal: jax.Array) -> jax.Array:
    """Return `rows` `[n, d]` with n more columns diag(√δ), which add the `diagonal` δ to their Gram matrix."""
    return jnp.concatenate([rows, jnp.diag(jnp.sqrt(lax.stop_gradient(diagonal)))], axis=1)
