"""Factorisations of small matrices that are safe under any `vmap`, and arithmetic that is safe at zero and −inf.

On a CPU, JAX factorises matrices with LAPACK, and two batched LAPACK calls that run at once can deadlock. So all
factorisations in the package's JAX code go through this module, where the decorator `in_turn_on_cpu` makes `vmap` take
the matrices of a batch one after another. JAX cannot differentiate such a function in reverse mode, so those that need
a derivative have it written out as a `custom_jvp`. The decorator `full_precision` keeps GPUs and TPUs from rounding the
inputs of a matrix product to fewer digits.

A is the argument `matrix`, which is square, `[n, n]`, unless a docstring says otherwise, and dA is its tangent. eps is
the machine epsilon of the dtype. A "constant" is an array that carries no derivative.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_solve, solve_triangular

from jndpp.numerics.batching import batched_like
from jndpp.numerics.devices import full_precision, in_turn_on_cpu

# The largest power of two whose square fits in an int32. Up to this n, an int32 can index a flattened n×n matrix.
_MAX_FLATTENED = 2**15


def noise_level(array: jax.Array | np.ndarray) -> float:
    """Return 16 eps for the dtype of `array`: the relative size below which a quantity is taken for rounding error.

    The values of `array` play no part. The factor 16 is a round choice: a larger one drops more true small values, and
    a smaller one keeps more noise.
    """
    return 16 * float(jnp.finfo(array.dtype).eps)


def symmetric_part(matrix: jax.Array) -> jax.Array:
    return (matrix + matrix.T) / 2


def skew_part(matrix: jax.Array) -> jax.Array:
    return (matrix - matrix.T) / 2


def identity_like(matrix: jax.Array) -> jax.Array:
    return jnp.eye(len(matrix), dtype=matrix.dtype)


def diagonal_of(matrix: jax.Array) -> jax.Array:
    """Return the diagonal `[n]` of a square matrix.

    It is read as every (n + 1)th entry of the flattened matrix. XLA fuses such a slice into the operation that uses it,
    whereas it compiles `jnp.diagonal` as a step of its own.
    """
    if len(matrix) > _MAX_FLATTENED:
        return jnp.diagonal(matrix)
    return lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


def after_identity(block: jax.Array, size: int) -> jax.Array:
    """Return the block-diagonal matrix `[size, size]` that has an identity first and the square `block` last."""
    if not (width := size - len(block)):
        return block
    return jnp.diag(jnp.arange(size) < width).astype(block.dtype) + jnp.pad(block, (width, 0))


def positive_or_one(values: jax.Array) -> jax.Array:
    """Return `values` with ones in place of all that are not positive, so that they can be divided by."""
    return jnp.where(values > 0, values, 1)


def safe_log(values: jax.Array) -> jax.Array:
    """Return log(values), but −inf with a derivative of zero where a value is not positive. A NaN stays NaN.

    The inner `where` keeps such values out of the logarithm, whose infinite slope would make the gradient NaN.
    """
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
    """Return values · exp(logs) elementwise, where a value of exactly zero gives zero even if exp(logs) overflows.

    The plain product would be 0 · inf = NaN there. So where a value is zero and exp(logs) is above 1 / √eps, the result
    is a constant zero. A zero with a smaller factor keeps its usual derivative, exp(logs). The limit is far below
    overflow because such a factor would also magnify the rounding error in the derivative of the zero.
    """
    skipped = (values == 0) & (logs > -jnp.log(jnp.finfo(values.dtype).eps) / 2)
    return jnp.where(skipped, 0, values * jnp.exp(jnp.where(skipped, 0, logs)))


def equilibrate(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return constant `scales` `[n]` and a matrix U with no entry above 1, where A = diag(scales) U diag(scales).

    Scale i is the square root of the largest magnitude in row i and column i. |A_ij| is at most the square of scale i
    and at most that of scale j, and hence at most their product. Where the row and the column are all zero, the largest
    of the other scales is used, or 1 if A is zero.
    """
    magnitudes = jnp.abs(lax.stop_gradient(matrix))
    largest = jnp.maximum(magnitudes.max(axis=0), magnitudes.max(axis=1))
    scales = jnp.sqrt(jnp.where(largest > 0, largest, positive_or_one(largest.max())))
    return scales, matrix / jnp.outer(scales, scales)  # One symmetric divisor keeps a skew matrix exactly skew.


@jax.custom_jvp
def with_tangent(value: jax.Array, carrier: jax.Array) -> jax.Array:
    """Return `value`, but with the derivatives of `carrier`, an array of the same shape and dtype.

    This lets a value come from a careful computation that cannot be differentiated, and its derivatives from the plain
    formula for the same quantity. The value of `carrier` is ignored, and so is any derivative of `value`.
    """
    return batched_like(value, carrier)  # Under `vmap`, the result must be batched wherever its derivative is.


@with_tangent.defjvp
def _with_tangent_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    return with_tangent(*primals), tangents[1]


@jax.custom_jvp
@full_precision
def gram(rows: jax.Array) -> jax.Array:
    """Return the Gram matrix R Rᵀ `[..., n, n]` of the `rows` R `[..., n, d]`.

    Its derivative is dR Rᵀ plus the transpose of that, which takes one matrix product where JAX's own rule takes two.
    """
    return rows @ rows.mT


@gram.defjvp
@full_precision
def _gram_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    half = tangents[0] @ primals[0].mT
    return gram(*primals), half + half.mT


@jax.custom_jvp
@in_turn_on_cpu
def log_det_and_inverse(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return log det A and the inverse of A, from one LU factorisation.

    For a real A the logarithm is −inf if the determinant is zero or negative, since callers' determinants are
    probabilities up to a factor, and negative only by rounding. For a complex A it is a complex logarithm, whose
    imaginary part is right up to a multiple of 2π.
    """
    # LAPACK stores matrices by column, so factorising Aᵀ and transposing its inverse saves two copies.
    lu, pivots, _ = lax.linalg.lu(matrix.T)
    # The determinant is the product of this diagonal, with a change of sign for each swap of two rows.
    diagonal, num_swaps = diagonal_of(lu), (pivots != jnp.arange(len(matrix))).sum()
    inverse = lu_solve((lu, pivots), identity_like(matrix)).T
    if jnp.iscomplexobj(matrix):
        return jnp.log(diagonal).sum() + 1j * jnp.pi * (num_swaps % 2), inverse
    log_magnitude = jnp.log(jnp.abs(diagonal)).sum()
    negative = (num_swaps + (diagonal < 0).sum()) % 2 == 1
    # A NaN from a finite matrix is taken to mean that it is singular. A NaN in the matrix itself is passed on.
    not_positive = (negative | (diagonal == 0).any() | jnp.isnan(log_magnitude)) & jnp.isfinite(matrix).all()
    return jnp.where(not_positive, -jnp.inf, log_magnitude), inverse


@log_det_and_inverse.defjvp
@full_precision
def _log_det_and_inverse_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
    """Apply d log det A = tr(A⁻¹ dA) and d(A⁻¹) = −A⁻¹ dA A⁻¹."""
    value, inverse = log_det_and_inverse(*primals)
    # A logarithm of −inf gets a derivative of zero, and entries of the inverse that are not finite count as zero. One
    # subset of probability zero then cannot make the gradient of a whole batch NaN.
    finite = jnp.where(jnp.isfinite(inverse), inverse, 0)
    slope = jnp.where(value == -jnp.inf, 0, finite.T)
    return (value, inverse), ((slope * tangents[0]).sum(), -finite @ tangents[0] @ finite)


def log_det(matrix: jax.Array) -> jax.Array:
    """Return log det A, which for a real A is −inf unless the determinant is positive."""
    return log_det_and_inverse(matrix)[0]


def inverse(matrix: jax.Array) -> jax.Array:
    return log_det_and_inverse(matrix)[1]


def _cholesky(matrix: jax.Array) -> jax.Array:
    """Return the lower Cholesky factor of a symmetric A, of which only the upper triangle is read."""
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)  # LAPACK reads by column, so this saves a copy.


@jax.custom_jvp
@in_turn_on_cpu
def inverse_cholesky(matrix: jax.Array) -> jax.Array:
    """Return C⁻¹ for the lower triangular C with A = C Cᵀ. It holds NaN unless the symmetric A is positive definite."""
    return solve_triangular(_cholesky(matrix), identity_like(matrix), lower=True)


@inverse_cholesky.defjvp
@full_precision
def _inverse_cholesky_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """Apply dF = −Φ(F dA Fᵀ) F for F = C⁻¹, where Φ keeps the lower triangle of a matrix and halves its diagonal.

    Differentiating A = C Cᵀ gives F dA Fᵀ = F dC + (F dC)ᵀ. As F dC is lower triangular, it equals Φ(F dA Fᵀ), and the
    derivative of the inverse is dF = −F dC F.
    """
    factor = inverse_cholesky(*primals)
    whitened = factor @ symmetric_part(tangents[0]) @ factor.T
    lower_half = jnp.tri(len(factor), dtype=factor.dtype) - identity_like(factor) / 2
    return factor, -(lower_half * whitened) @ factor


# The functions below have no rule for a derivative, so callers must pass them constants. The derivatives of
# eigenvectors and singular vectors would not even exist where their values repeat.


@in_turn_on_cpu
def is_positive_definite(matrix: jax.Array) -> jax.Array:
    """Return whether the symmetric A is positive definite, which is when its Cholesky factorisation succeeds."""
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
    """Return Q and R of the thin QR factorisation of a matrix of any shape, with no negative entry on R's diagonal."""
    q, r = jnp.linalg.qr(matrix)
    signs = jnp.where(jnp.diagonal(r) < 0, -1, 1)
    return q * signs, r * signs[:, None]


@in_turn_on_cpu
def row_orthonormalizer(rows: jax.Array) -> jax.Array:
    """Return the lower triangular T `[n, n]` for which T · rows has orthonormal rows, for `rows` `[n, d]`, n ≤ d.

    With the QR factorisation rowsᵀ = Q R, T is R⁻ᵀ and T · rows is Qᵀ. If the rows are dependent, T has entries that
    are huge or not finite.
    """
    r = jnp.linalg.qr(rows.T, mode="r")
    return solve_triangular(r, identity_like(r)).T
