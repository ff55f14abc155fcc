"""Factorisations of small matrices that are safe under any `vmap`, and arithmetic that is safe at zero and −inf.

All traced LAPACK calls go through here, since batched ones can deadlock on a CPU (see `in_turn_on_cpu`). The
derivatives are written out, from d log det A = tr(A⁻¹ dA) and d(A⁻¹) = −A⁻¹ dA A⁻¹.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_solve, solve_triangular

from jndpp.numerics.devices import full_precision, in_turn_on_cpu


def noise_level(array: jax.Array | np.ndarray) -> float:
    """Return the relative size below which a quantity in the dtype of `array` is taken for rounding error.

    The factor 16 is a round choice: a larger one drops more true small values, and a smaller one keeps more noise.
    """
    return 16 * float(jnp.finfo(array.dtype).eps)


def symmetric_part(matrix: jax.Array) -> jax.Array:
    return (matrix + matrix.T) / 2


def skew_part(matrix: jax.Array) -> jax.Array:
    return (matrix - matrix.T) / 2


def identity_like(matrix: jax.Array) -> jax.Array:
    return jnp.eye(len(matrix), dtype=matrix.dtype)


def diagonal_of(matrix: jax.Array) -> jax.Array:
    """Return the diagonal as a strided slice, which XLA fuses into its user. `jnp.diagonal` is compiled apart."""
    if len(matrix) > 2**15:  # The largest power of two whose square fits in an int32.
        return jnp.diagonal(matrix)
    return lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


def after_identity(block: jax.Array, size: int) -> jax.Array:
    """The block-diagonal matrix `[size, size]` of an identity and `block`."""
    if not (width := size - len(block)):
        return block
    return jnp.diag(jnp.arange(size) < width).astype(block.dtype) + jnp.pad(block, (width, 0))


def positive_or_one(values: jax.Array) -> jax.Array:
    """Return `values` with ones in place of all that are not positive, so that they can be divided by."""
    return jnp.where(values > 0, values, 1)


def safe_log(values: jax.Array) -> jax.Array:
    """Return log(values), or −inf with a derivative of zero where they are not positive. NaN stays."""
    return jnp.where(values <= 0, -jnp.inf, jnp.log(jnp.where(values <= 0, 1, values)))


def log_sum_exp(logs: jax.Array, axis: int = -1) -> jax.Array:
    """Return log Σ exp(logs) along `axis`, with a derivative of zero, not NaN, where all are −inf."""
    top = jnp.nan_to_num(lax.stop_gradient(logs).max(axis=axis, keepdims=True), neginf=0)
    return safe_log(jnp.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


def row_norms(rows: jax.Array) -> jax.Array:
    """Return the lengths `[...]` of `rows` `[..., d]`, even where their squares would underflow or overflow."""
    shrink = 1 / jnp.maximum(jnp.abs(rows).max(axis=-1), jnp.finfo(rows.dtype).tiny)
    return jnp.sqrt(((rows * shrink[..., None]) ** 2).sum(axis=-1)) / shrink


def times_exp(values: jax.Array, logs: jax.Array) -> jax.Array:
    """Return values · exp(logs), in which an exact zero stays zero even if its factor overflows.

    A zero whose factor is above 1 / √eps gets no derivative.
    """
    idle = (values == 0) & (logs > -jnp.log(jnp.finfo(values.dtype).eps) / 2)
    return jnp.where(idle, 0, values * jnp.exp(jnp.where(idle, 0, logs)))


def equilibrate(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Split `matrix` into diag(scales) · unit · diag(scales), with constant scales and no entry of `unit` above 1."""
    magnitudes = jnp.abs(lax.stop_gradient(matrix))
    largest = jnp.maximum(magnitudes.max(axis=0), magnitudes.max(axis=1))
    scales = jnp.sqrt(jnp.where(largest > 0, largest, positive_or_one(largest.max())))
    return scales, matrix / jnp.outer(scales, scales)  # One symmetric divisor keeps a skew matrix exactly skew.


@jax.custom_jvp
def with_tangent(value: jax.Array, carrier: jax.Array) -> jax.Array:
    """Return `value`, differentiated as if it were `carrier`. The two must be equal up to rounding.

    This lets a value come from a careful computation that has no derivative, and its derivative from the plain formula.
    """
    # `vmap` fixes whether the result is batched before any derivative is taken, so it must see both arguments.
    return jnp.where(True, value, jnp.asarray(carrier, value.dtype))


@with_tangent.defjvp
def _with_tangent_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    return with_tangent(*primals), tangents[1]


@jax.custom_jvp
@full_precision
def gram(rows: jax.Array) -> jax.Array:
    """rows · rowsᵀ, with a derivative that takes one product instead of two."""
    return rows @ rows.mT


@gram.defjvp
@full_precision
def _gram_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    half = tangents[0] @ primals[0].mT
    return gram(*primals), half + half.mT


@jax.custom_jvp
@in_turn_on_cpu
def log_det_and_inverse(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return log det and the inverse of `matrix` `[n, n]`, from one LU factorisation.

    For a real matrix, the logarithm is −inf if the determinant is ≤ 0.
    """
    lu, pivots, _ = lax.linalg.lu(matrix.T)  # LAPACK reads by column, so the transposes save two copies.
    diagonal, num_swaps = diagonal_of(lu), (pivots != jnp.arange(len(matrix))).sum()
    inverse = lu_solve((lu, pivots), identity_like(matrix)).T
    if jnp.iscomplexobj(matrix):
        return jnp.log(diagonal).sum() + 1j * jnp.pi * (num_swaps % 2), inverse
    value, negative = jnp.log(jnp.abs(diagonal)).sum(), (num_swaps + (diagonal < 0).sum()) % 2 == 1
    impossible = (negative | (diagonal == 0).any() | jnp.isnan(value)) & jnp.isfinite(matrix).all()
    return jnp.where(impossible, -jnp.inf, value), inverse


@log_det_and_inverse.defjvp
@full_precision
def _log_det_and_inverse_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
    value, inverse = log_det_and_inverse(*primals)
    # A singular matrix gets a zero derivative, so that one impossible subset cannot spoil the gradient of a batch.
    finite = jnp.where(jnp.isfinite(inverse), inverse, 0)
    slope = jnp.where(value == -jnp.inf, 0, finite.T)
    return (value, inverse), ((slope * tangents[0]).sum(), -finite @ tangents[0] @ finite)


def log_det(matrix: jax.Array) -> jax.Array:
    return log_det_and_inverse(matrix)[0]


def inverse(matrix: jax.Array) -> jax.Array:
    return log_det_and_inverse(matrix)[1]


def _cholesky(matrix: jax.Array) -> jax.Array:
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)  # LAPACK reads by column, so this saves a copy.


@jax.custom_jvp
@in_turn_on_cpu
def inverse_cholesky(matrix: jax.Array) -> jax.Array:
    """The inverse of the lower Cholesky factor; NaN unless `matrix` is positive definite."""
    return solve_triangular(_cholesky(matrix), identity_like(matrix), lower=True)


@inverse_cholesky.defjvp
@full_precision
def _inverse_cholesky_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """For F = C⁻¹ and A = C Cᵀ, dF = −Φ(F dA Fᵀ) F, where Φ keeps the lower triangle and halves the diagonal."""
    factor = inverse_cholesky(*primals)
    whitened = factor @ symmetric_part(tangents[0]) @ factor.T
    lower_half = jnp.tri(len(factor), dtype=factor.dtype) - identity_like(factor) / 2
    return factor, -(lower_half * whitened) @ factor


# The rest have no derivative, which would not exist at repeated eigenvalues. Callers pass constants.


@in_turn_on_cpu
def is_positive_definite(matrix: jax.Array) -> jax.Array:
    return jnp.isfinite(diagonal_of(_cholesky(matrix))).all()


@in_turn_on_cpu
def eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the eigenvalues `[n]` of a Hermitian matrix in descending order, and its eigenvectors as columns."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1]


@in_turn_on_cpu
def left_svd(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the singular values in descending order, NaN unless `matrix` is finite, and the left singular vectors."""
    finite = jnp.isfinite(matrix).all()  # LAPACK's SVD may never return from an infinity.
    vectors, values, _ = jnp.linalg.svd(jnp.where(finite, matrix, 0))
    return jnp.where(finite, values, jnp.nan), vectors


@in_turn_on_cpu
def qr(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The thin QR factorisation, with no negative entry on the diagonal of R."""
    q, r = jnp.linalg.qr(matrix)
    signs = jnp.where(jnp.diagonal(r) < 0, -1, 1)
    return q * signs, r * signs[:, None]


@in_turn_on_cpu
def row_orthonormalizer(rows: jax.Array) -> jax.Array:
    """Return the lower triangular T `[n, n]` for which T · rows has orthonormal rows, for `rows` `[n, d]`, n ≤ d."""
    r = jnp.linalg.qr(rows.T, mode="r")
    return solve_triangular(r, identity_like(r)).T
