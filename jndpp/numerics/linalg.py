"""Factorisations that are safe under any `vmap`, and arithmetic that is safe at zero and −inf.

Two batched LAPACK calls that run at once can deadlock XLA's CPU thread pool, so every factorisation in the package
goes through `in_turn_on_cpu` here. JAX cannot transpose that, so those that need a derivative have it written out.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.scipy.linalg import lu_solve, solve_triangular

from jndpp.numerics.placement import with_inferred_sharding
from jndpp.numerics.wide import full_precision, on_cpu

Function = TypeVar("Function", bound=Callable[..., Any])


def _by_platform(for_cpu: Callable[..., Any], otherwise: Callable[..., Any]) -> Callable[..., Any]:
    if on_cpu() is None:
        return functools.partial(lax.platform_dependent, cpu=for_cpu, default=otherwise)
    return for_cpu if on_cpu() else otherwise


def in_turn_on_cpu(function: Function) -> Function:
    """Make `vmap` run `function` on one element of a batch after another on a CPU, and as usual elsewhere."""
    function = full_precision()(function)
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def batch(_: int, is_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        axes = tuple(jax.tree.map(lambda flag: 0 if flag else None, is_batched))
        in_turn, side_by_side = jax.vmap(sequential_vmap(function), axes), jax.vmap(function, axes)
        results = with_inferred_sharding(_by_platform(in_turn, side_by_side), arguments)
        return results, jax.tree.map(lambda _: True, results)

    return cast(Function, wrapped)


def noise_level(array: jax.Array | np.ndarray) -> float:
    """Return the relative size below which a quantity in the dtype of `array` is taken for rounding error."""
    return 16 * float(jnp.finfo(array.dtype).eps)


def symmetric_part(matrix: jax.Array) -> jax.Array:
    return (matrix + matrix.T) / 2


def skew_part(matrix: jax.Array) -> jax.Array:
    return (matrix - matrix.T) / 2


def identity_like(matrix: jax.Array) -> jax.Array:
    return jnp.eye(len(matrix), dtype=matrix.dtype)


def diagonal_of(matrix: jax.Array) -> jax.Array:
    """Return the diagonal as a strided slice, which XLA fuses into its use, if an int32 can index the matrix."""
    if matrix.size >= 2**30:
        return jnp.diagonal(matrix)
    return lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


def entry(array: jax.Array, index: Any, axis: int = 0) -> jax.Array:
    """Return `array[index]` along an axis, without the operations that let an index be negative."""
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def by_halves(combine: Callable[..., jax.Array], rows: jax.Array) -> jax.Array:
    """Reduce the first axis. XLA fuses and vectorises this, and on a CPU is ten times slower at its own reduction."""
    while len(rows) > 1:
        half = len(rows) // 2
        rows = jnp.concatenate([combine(rows[:half], rows[half : 2 * half]), rows[2 * half :]])
    return rows[0]


def row_sums(rows: jax.Array) -> jax.Array:
    """Sum the last axis as a product, for a loop of small steps. On a CPU, a sum would wait for other threads."""
    return rows @ jnp.ones(rows.shape[-1], rows.dtype)


def laid_out(transposed: jax.Array) -> jax.Array:
    """Return the left factor of a product as an array of its own, which a CPU multiplies twice as fast as a view."""
    return lax.optimization_barrier(transposed)


def positive_or_one(values: jax.Array) -> jax.Array:
    return jnp.where(values > 0, values, 1)


def safe_log(values: jax.Array) -> jax.Array:
    """Return the logarithm, but −inf with a derivative of zero where a value is not positive."""
    return jnp.where(values <= 0, -jnp.inf, jnp.log(jnp.where(values <= 0, 1, values)))


def finite_or_zero(logs: jax.Array) -> jax.Array:
    return jnp.where(logs == -jnp.inf, 0, logs)


def log_sum_exp(logs: jax.Array, axis: int = -1) -> jax.Array:
    """Return log Σ exp(logs), with a derivative of zero where all are −inf."""
    top = finite_or_zero(lax.stop_gradient(logs).max(axis=axis, keepdims=True))
    return safe_log(jnp.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


def times_exp(values: jax.Array, logs: jax.Array) -> jax.Array:
    """Return values · exp(logs), in which a zero stays zero even if the factor overflows."""
    skipped = (values == 0) & (logs > np.log(jnp.finfo(values.dtype).max) / 2)
    return jnp.where(skipped, 0, values * jnp.exp(jnp.where(skipped, 0, logs)))


def batched_like(value: jax.Array, other: jax.Array) -> jax.Array:
    """Return `value`, but batched by `vmap` if `other` is. A `custom_jvp` must be batched wherever its rule is."""
    return jnp.where(
        True, value, (other if other.shape == value.shape else other.ravel()[:1].sum()).astype(value.dtype)
    )


@jax.custom_jvp
def with_tangent(value: jax.Array, carrier: jax.Array) -> jax.Array:
    """Return a `value` that was computed with care, with the derivatives of the plain formula `carrier` for it."""
    return batched_like(value, carrier)


with_tangent.defjvp(lambda primals, tangents: (with_tangent(*primals), tangents[1]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def up_to_order(order: int, what: str, value: jax.Array) -> jax.Array:
    """Return `value`, and raise for a derivative through it that is above `order`, and would be wrong."""
    return value


@up_to_order.defjvp
def _up_to_order_jvp(order: int, what: str, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    if not order:
        raise NotImplementedError(f"{what}; take finite differences of the last one")
    value = up_to_order(order - 1, what, *primals)
    return up_to_order(order, what, *primals), tangents[0] * jnp.where(False, value, 1)


def first_derivative_only(name: str, tree: Any) -> Any:
    """Return the arguments of the function `name`, through which only a first derivative is right."""
    guard = functools.partial(up_to_order, 1, f"{name} has only a first derivative")
    return jax.tree.map(lambda leaf: guard(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree)


@jax.custom_jvp
@full_precision()
def gram(rows: jax.Array) -> jax.Array:
    """Return R Rᵀ `[..., n, n]`. Its derivative takes one product, where JAX's own rule takes two."""
    return laid_out(rows) @ rows.mT


@gram.defjvp
@full_precision()
def _gram_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    half = tangents[0] @ primals[0].mT
    return gram(*primals), half + half.mT


@jax.custom_jvp
@full_precision()
def weighted_gram(rows: jax.Array, weights: jax.Array) -> jax.Array:
    """Return Rᵀ diag(weights) R. Its derivative takes one product too, and keeps no weighted copy of R."""
    return laid_out(rows.T * weights) @ rows


@weighted_gram.defjvp
@full_precision()
def _weighted_gram_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (rows, weights), (rows_change, weights_change) = primals, tangents
    scaled = functools.partial(jnp.einsum, "md,m->md")  # Its transpose under `vmap` is a product, and not a slow sum.
    half = rows.T @ (scaled(rows_change, weights) + scaled(rows, weights_change / 2))
    return weighted_gram(rows, weights), half + half.T


def _log_det_of(lu: jax.Array, pivots: jax.Array, matrix: jax.Array) -> jax.Array:
    diagonal, swaps = diagonal_of(lu.T), pivots != jnp.arange(len(lu), dtype=pivots.dtype)
    if jnp.iscomplexobj(lu):
        return jnp.log(jnp.where(swaps, -diagonal, diagonal)).sum()
    log_magnitude, is_negative = jnp.log(jnp.abs(diagonal)).sum(), (swaps ^ (diagonal < 0)).sum() % 2 == 1
    is_singular = ~(log_magnitude > -jnp.inf) & jnp.isfinite(matrix).all()
    return jnp.where(is_negative | is_singular, -jnp.inf, log_magnitude)


@jax.custom_jvp
@in_turn_on_cpu
def log_det(matrix: jax.Array) -> jax.Array:
    """Return log det A, by LU. A real determinant that is not positive gives −inf."""
    return _log_det_of(*lax.linalg.lu(matrix.T)[:2], matrix)  # LAPACK stores by column, so the transpose spares a copy.


@jax.custom_jvp
@in_turn_on_cpu
def log_det_and_inverse(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    def apart(matrix: jax.Array) -> tuple[jax.Array, ...]:
        lu, pivots, _ = lax.linalg.lu(matrix.T)
        return lu, pivots, lu_solve((lu, pivots), identity_like(matrix))

    def together(matrix: jax.Array) -> tuple[jax.Array, ...]:
        """A CPU applies pivots in a loop that is slow to compile. Factorising [A, I] leaves that to LAPACK."""
        both, pivots, _ = lax.linalg.lu(jnp.concatenate([matrix, identity_like(matrix)]).T)
        lu, forward = both[:, : len(matrix)], both[:, len(matrix) :]
        return lu, pivots, lax.linalg.triangular_solve(lu, forward, left_side=True, lower=False)

    lu, pivots, inverse = _by_platform(together, apart)(matrix)
    return _log_det_of(lu, pivots, matrix), inverse.T


@jax.custom_jvp
def solved(matrix: jax.Array, log_det: jax.Array, inverse: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return a constant log det A and A⁻¹ that are known already, with their derivatives in `matrix`."""
    return batched_like(log_det, inverse), inverse


@full_precision()
def _with_slopes(value: jax.Array, inverse: jax.Array, change: jax.Array) -> tuple[Any, Any]:
    # One subset of probability zero must not make the gradient of a whole batch NaN.
    finite = jnp.where(jnp.isfinite(inverse) & (value != -jnp.inf), inverse, 0)
    return (value, inverse), ((finite.T * change).sum(), -finite @ change @ finite)


log_det_and_inverse.defjvp(lambda primals, tangents: _with_slopes(*log_det_and_inverse(*primals), tangents[0]))
log_det.defjvp(lambda primals, tangents: tuple(each[0] for each in jax.jvp(log_det_and_inverse, primals, tangents)))
solved.defjvp(lambda primals, tangents: _with_slopes(*solved(*primals), tangents[0]))


def inverse(matrix: jax.Array) -> jax.Array:
    return log_det_and_inverse(matrix)[1]


@in_turn_on_cpu
def cholesky(matrix: jax.Array) -> jax.Array:
    """Return the lower C with A = C Cᵀ, or NaN unless A is positive definite. It has no derivative."""
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


@jax.custom_jvp
@in_turn_on_cpu
def inverse_cholesky(matrix: jax.Array) -> jax.Array:
    """Return C⁻¹ for the lower C with A = C Cᵀ, or NaN unless A is positive definite."""
    return solve_triangular(lax.linalg.cholesky(matrix.T, symmetrize_input=False), identity_like(matrix), lower=True)


@inverse_cholesky.defjvp
@full_precision()
def _inverse_cholesky_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """For F = C⁻¹, F dA Fᵀ = F dC + (F dC)ᵀ, whose lower half is therefore F dC; and dF = −F dC F."""
    factor = inverse_cholesky(*primals)
    lower_half = jnp.tri(len(factor), dtype=factor.dtype) - identity_like(factor) / 2
    return factor, -(lower_half * (factor @ symmetric_part(tangents[0]) @ factor.T)) @ factor


def solve_lower(triangle: jax.Array, values: jax.Array) -> jax.Array:
    """Return C⁻¹ B for a lower triangular C. A CPU does without OpenBLAS, whose threads would spin beside XLA's."""
    if not on_cpu():
        return solve_triangular(triangle, values, lower=True)
    return lax.custom_linear_solve(
        lambda solution: triangle @ solution,
        values,
        lambda _, values: _substituted(triangle, values, 16),
        lambda _, values: _substituted(triangle.T[::-1, ::-1], values[::-1], 16)[::-1],
    )


def _substituted(triangle: jax.Array, values: jax.Array, height: int) -> jax.Array:
    """Forward substitution by bands of `height` rows, and within a band row by row."""
    size = len(triangle)
    if size == 1:
        return values / triangle
    height = height if size > height else 1
    extra = -size % height
    triangle = jnp.pad(triangle, (0, extra)) + jnp.diag(jnp.arange(size + extra) >= size)
    values = jnp.pad(values, ((0, extra), (0, 0)))

    def next_band(band: jax.Array, solution: jax.Array) -> jax.Array:
        at = functools.partial(lax.dynamic_slice_in_dim, start_index=band * height, slice_size=height)
        own = _substituted(at(at(triangle), axis=1), at(values) - at(triangle) @ solution, height)
        return lax.dynamic_update_slice_in_dim(solution, own, band * height, 0)

    return lax.fori_loop(0, len(values) // height, next_band, jnp.zeros_like(values))[:size]


def equilibrium(matrix: jax.Array) -> jax.Array:
    """Return constants s for which no |A_ab| is above √(s_a s_b), and each row comes near that (Ruiz's iteration)."""
    magnitudes = jnp.maximum(jnp.abs(lax.stop_gradient(matrix)), jnp.abs(lax.stop_gradient(matrix.T)))

    def improve(_: jax.Array, scales: jax.Array) -> jax.Array:
        return jnp.sqrt(scales) * (magnitudes * lax.rsqrt(positive_or_one(scales))).max(axis=1)

    return lax.fori_loop(0, 6, improve, jnp.ones_like(magnitudes[0]))


def is_semidefinite(matrix: jax.Array, tolerance: float) -> jax.Array:
    """Return whether the symmetric part has no eigenvalue below −`tolerance` times the Frobenius norm."""
    unit = lax.stop_gradient(matrix / positive_or_one(jnp.abs(matrix).max()))
    shift = tolerance * positive_or_one(jnp.linalg.norm(unit))
    return jnp.isfinite(cholesky(symmetric_part(unit) + shift * identity_like(unit))).all()


# The functions below have no derivative.


@in_turn_on_cpu
def eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the eigenvalues of a Hermitian matrix in ascending order, and its eigenvectors as columns."""
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


@in_turn_on_cpu
def left_svd(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the singular values in descending order, and the left singular vectors."""
    finite = jnp.isfinite(matrix).all()  # LAPACK's SVD may never return from an infinity.
    vectors, values, _ = jnp.linalg.svd(jnp.where(finite, matrix, 0))
    return jnp.where(finite, values, jnp.nan), vectors


@in_turn_on_cpu
def qr(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the thin QR factorisation with no negative entry on the diagonal of R."""
    q, r = jnp.linalg.qr(matrix)
    signs = jnp.where(jnp.diagonal(r) < 0, -1, 1)
    return q * signs, r * signs[:, None]


@in_turn_on_cpu
def row_orthonormalizer(rows: jax.Array) -> jax.Array:
    """Return the lower T for which T · `rows` has orthonormal rows. It is huge or not finite if they are dependent."""
    r = jnp.linalg.qr(rows.T, mode="r")
    return solve_triangular(r, identity_like(r)).T
