"""The marginal kernel A (I + A)⁻¹ and the normaliser det(I + A) of a small dense matrix A with entries of any range.

A `[n, n]` is given as D Y D. The entries of Y are of order one, and the diagonal D is known only in logs, so A itself
may overflow. A need not be symmetric. `primal.py` and `dual.py` reduce a DPP's kernel to such a matrix.

Dividing the large rows and columns of I + A by their magnitudes would prevent overflow. But where large rows depend on
each other, the result is singular to working precision: the I that kept them apart has been rounded away. So the work
has two stages.

1. Gaussian elimination with complete pivoting (`with_pivots`) takes the largest entry of A as a "pivot", clears the
   rest of its row and its column, and repeats. Entries that are left with only rounding error are set to exactly zero.
   It stops when the rest is "light", meaning too small for its rounding error to matter beside I, or when stage 2 would
   be well conditioned (see `pivoting.py`). A row or column is "open" until it holds a pivot. The result is
   N = left · Y · rightᵀ, where `left` records the row operations and `right` the column operations.

2. `ScaledMatrix.solve` applies the same operations to I + cA, for a scale c. On A they are E = D · left · D⁻¹ and
   F = D · right · D⁻¹, which have determinant 1, and E (I + cA) Fᵀ = E Fᵀ + c D N D. The large rows of this are divided
   by a diagonal R ≥ 1, and the large columns by a diagonal C ≥ 1. That leaves a matrix with moderate entries,

       B = R⁻¹ (E Fᵀ + c D N D) C⁻¹,

   from which det(I + cA) = det B · det R · det C and (I + cA)⁻¹ = Fᵀ C⁻¹ B⁻¹ R⁻¹ E.

`linalg.times_exp(x, logs)` is x · exp(logs), in which an exact zero stays zero even if its factor overflows.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.marginal import pivoting
from jndpp.numerics import linalg


def log_float_limit(array: jax.Array) -> float:
    """Return a cap for logs in the dtype of `array`, whose exponential is a factor of e short of overflow."""
    return math.log(jnp.finfo(array.dtype).max) - 1


class Solved(NamedTuple):
    """The normaliser and the marginal kernel of cA.

    Attributes:
        log_normalizer: log det(I + cA).
        marginal: `[n, n]`, cA (I + cA)⁻¹, computed so that a row keeps its digits even where that row of A is tiny.
        by_subtraction: `[n, n]`, the same matrix computed as I − (I + cA)⁻¹. That takes fewer products, but entries
            below the dtype's precision are lost.
    """

    log_normalizer: jax.Array
    marginal: jax.Array
    by_subtraction: jax.Array


class _Terms(NamedTuple):
    """The matrices that make up B at one scale c.

    Attributes:
        log_row_divisors: `[n]`, the log of the diagonal of R.
        log_column_divisors: `[n]`, the log of the diagonal of C.
        e: E, `[n, n]`.
        f: F, `[n, n]`.
        scaled: R⁻¹ · c D N D · C⁻¹, `[n, n]`.
    """

    log_row_divisors: jax.Array
    log_column_divisors: jax.Array
    e: jax.Array
    f: jax.Array
    scaled: jax.Array


class ScaledMatrix(NamedTuple):
    """The matrix A = D · left⁻¹ · N · right⁻ᵀ · D, as stage 1 leaves it.

    Attributes:
        matrix: N, `[n, n]`.
        log_scales: log D, `[n]`, finite.
        left: `[n, n]`, the row operations. It has determinant 1, differs from the identity only in the columns that
            belong to the pivots' rows, and has no derivative.
        right: `[n, n]`, the column operations in the same form. It is None if A is known to be symmetric and positive
            semidefinite, and the operations then equal `left`.
        row_sizes: `[n]`, the log of each row's "size", with no derivative. An entry of D N D is at most its row's size
            times its column's size, and R is max(√c · size, 1). A row that needs no dividing may have −inf instead.
        column_sizes: `[n]`, the same for the columns and C.
    """

    matrix: jax.Array
    log_scales: jax.Array
    left: jax.Array
    right: jax.Array | None
    row_sizes: jax.Array
    column_sizes: jax.Array

    def solve(self, log_c: jax.Array | float = 0.0) -> Solved:
        """Return the normaliser and the marginal kernel K of cA, by stage 2.

        c must be at most 1, since the pivots were chosen for A itself, and what is light in A need not be in cA.
        """
        log_row_divisors, log_column_divisors, e, f, scaled = self._terms(log_c)
        divided_e = jnp.exp(-log_row_divisors)[:, None] * e  # R⁻¹ E
        divided_f = jnp.exp(-log_column_divisors)[:, None] * f  # C⁻¹ F
        if self.right is None:  # B is symmetric and positive definite.
            inverse_factor = linalg.inverse_cholesky(divided_e @ divided_e.T + scaled)
            log_det_b = -2 * jnp.log(linalg.diagonal_of(inverse_factor)).sum()
            inverse_b = inverse_factor.T @ inverse_factor
        else:
            log_det_b, inverse_b = linalg.log_det_and_inverse(divided_e @ divided_f.T + scaled)
        solution = inverse_b @ divided_e  # B⁻¹ R⁻¹ E
        identity = linalg.identity_like(inverse_b)
        by_subtraction = identity - divided_f.T @ solution

        # Where a row of A is tiny, that subtraction leaves only rounding error. The rows with R = 1 therefore come from
        # K = E K − (E − I) K. There E K = c D N D · F⁻ᵀ (I + cA)⁻¹ = R · scaled · solution needs no subtraction, and
        # (E − I) K reads only the pivots' rows of K.
        is_divided = log_row_divisors[:, None] > 0
        marginal = jnp.where(is_divided, by_subtraction, scaled @ solution - (e - identity) @ by_subtraction)
        log_normalizer = log_det_b + (log_row_divisors + log_column_divisors).sum()
        return Solved(log_normalizer=log_normalizer, marginal=marginal, by_subtraction=by_subtraction)

    def is_well_conditioned(self) -> jax.Array:
        """Return whether B at c = 1 is well conditioned, so that no further pivot is needed.

        The measure is the sum of the largest magnitude in each row of B⁻¹. It stands in for the trace of the inverse,
        which `pivoting.is_well_conditioned` uses for a positive definite matrix.
        """
        log_row_divisors, log_column_divisors, e, f, scaled = self._terms(0.0)
        inverse_b = linalg.inverse(
            jnp.exp(-log_row_divisors)[:, None] * (e @ f.T) * jnp.exp(-log_column_divisors) + scaled
        )
        return jnp.abs(inverse_b).max(axis=1).sum() <= pivoting.allowance(len(inverse_b))

    def capped(self, log_limit: float) -> tuple[jax.Array, jax.Array]:
        """Return `features` and `inner`, both `[n, n]`, such that features · inner · featuresᵀ can stand in for A.

        This is for the prepared samplers, which need a kernel in plain floats. A = E⁻¹ (D N D) F⁻ᵀ, and the stand-in is
        E⁻¹ Ñ F⁻ᵀ, where Ñ is D N D with its rows and columns shrunk until no pivot exceeds exp(`log_limit`). A sample
        almost surely uses a direction that large either way, so a probability changes by about exp(−`log_limit`).
        The square of exp(`log_limit`) must be well within the dtype's range.

        The factors are features = E⁻¹ Λ and inner = Λ⁻¹ Ñ (E F⁻¹)ᵀ Λ⁻¹. Their product is the same for any diagonal Λ.
        The one chosen moves the magnitudes into the features, so that `inner` is moderate. Only rounding depends on
        that.
        """
        terms = self._terms(0.0)
        row_excess = jnp.maximum(self.row_sizes - log_limit / 2, 0)
        column_excess = jnp.maximum(self.column_sizes - log_limit / 2, 0)
        log_factors = (self.log_scales - row_excess)[:, None] + (self.log_scales - column_excess)
        shrunk = linalg.times_exp(self.matrix, log_factors)  # Ñ

        # Λ is the capped size of a row whose size is above 1. For any other row it is D, but at most 1, and
        # large enough that Λ Λᵀ cannot underflow.
        log_lengths = jnp.where(
            self.row_sizes > 0, self.row_sizes - row_excess, jnp.clip(self.log_scales, -log_limit, 0)
        )
        lengths = jnp.exp(log_lengths)
        features = linalg.inverse(terms.e) * lengths
        inner = shrunk @ (terms.e @ linalg.inverse(terms.f)).T / jnp.outer(lengths, lengths)
        return features, inner

    def _terms(self, log_c: jax.Array | float) -> _Terms:
        """Return the matrices that make up B. Each is scaled by a sum of logs, so that D is never formed."""
        log_row_divisors = jnp.maximum(self.row_sizes + log_c / 2, 0)
        log_column_divisors = jnp.maximum(self.column_sizes + log_c / 2, 0)
        log_ratios = self.log_scales[:, None] - self.log_scales  # log(Dᵢ / Dⱼ)
        log_scales = self.log_scales + log_c / 2  # log(√c D)
        scaled = linalg.times_exp(
            self.matrix, (log_scales - log_row_divisors)[:, None] + (log_scales - log_column_divisors)
        )
        e = linalg.times_exp(self.left, log_ratios)
        f = e if self.right is None else linalg.times_exp(self.right, log_ratios)
        return _Terms(
            log_row_divisors=log_row_divisors, log_column_divisors=log_column_divisors, e=e, f=f, scaled=scaled
        )


def without_pivots(matrix: jax.Array, log_scales: jax.Array, elimination: jax.Array) -> ScaledMatrix:
    """Return the `ScaledMatrix` of a positive semidefinite A for which the caller has done stage 1 already.

    Args:
        matrix: N = elimination · Y · eliminationᵀ, `[n, n]`. Each diagonal entry must be 1 or 0, so that the size of a
            row is its D or zero. The rows with a large D must be well conditioned or exactly zero.
        log_scales: log D, `[n]`.
        elimination: `[n, n]`, the caller's row operations, which are also its column operations. They must have
            determinant 1 and no derivative.
    """
    sizes = lax.stop_gradient(jnp.where(linalg.diagonal_of(matrix) > 0, log_scales, -jnp.inf))
    return ScaledMatrix(
        matrix=matrix, log_scales=log_scales, left=elimination, right=None, row_sizes=sizes, column_sizes=sizes
    )


def with_pivots(
    matrix: jax.Array, log_scales: jax.Array, elimination: jax.Array | None, noise: jax.Array
) -> ScaledMatrix:
    """Return the `ScaledMatrix` of any A, by stage 1.

    Args:
        matrix: `[n, n]`. It is Y, or elimination · Y · eliminationᵀ if there is an `elimination`.
        log_scales: log D, `[n]`.
        elimination: `[n, n]`, operations that the caller has applied to both the rows and the columns, or None.
        noise: `[n]`, such that the rounding error of entry (i, j) of `matrix` is about noiseᵢ · noiseⱼ times the
            dtype's precision.
    """
    # The loop runs on values without derivatives.
    fixed_matrix, fixed_log_scales = lax.stop_gradient(matrix), lax.stop_gradient(log_scales)
    untouched = _Side(
        operations=linalg.identity_like(fixed_matrix),
        noise=noise,
        open=jnp.ones(len(matrix), bool),
        sizes=jnp.zeros_like(fixed_log_scales),
    )
    start = _denoised(fixed_matrix, fixed_log_scales, rows=untouched, columns=untouched, taken=jnp.int32(0))

    def is_well_conditioned(state: _Elimination) -> jax.Array:
        return _as_scaled_matrix(state, fixed_log_scales, elimination).is_well_conditioned()

    step = functools.partial(_take_pivot, log_scales=fixed_log_scales)
    end = pivoting.pivot(start, _is_rest_heavy, is_well_conditioned, step)

    # N keeps the loop's value, with its exact zeros, and takes its derivative from the same operations on `matrix`.
    eliminated = linalg.with_tangent(end.matrix, end.rows.operations @ matrix @ end.columns.operations.T)
    return _as_scaled_matrix(end, fixed_log_scales, elimination)._replace(matrix=eliminated, log_scales=log_scales)


class _Side(NamedTuple):
    """What stage 1 records about the rows. A second instance records the same about the columns.

    Attributes:
        operations: `[n, n]`, the product of the row operations so far.
        noise: `[n]`, each row's factor in the rounding error of its entries, as in `with_pivots`.
        open: `[n]`, whether each row has yet to hold a pivot.
        sizes: `[n]`, the log of the size of each row that holds a pivot: the square root of that entry of |D N D|.
    """

    operations: jax.Array
    noise: jax.Array
    open: jax.Array
    sizes: jax.Array

    def after(self, pivot: jax.Array, multipliers: jax.Array, log_size: jax.Array) -> "_Side":
        """Return the record after `multipliers[i]` times row number `pivot` has been subtracted from each row i."""
        return _Side(
            operations=self.operations - jnp.outer(multipliers, self.operations[pivot]),
            noise=jnp.maximum(self.noise, jnp.abs(multipliers) * self.noise[pivot]),
            open=self.open.at[pivot].set(False),
            sizes=self.sizes.at[pivot].set(log_size),
        )


class _Elimination(NamedTuple):
    """The loop state of stage 1.

    Attributes:
        matrix: N so far, `[n, n]`.
        rows: the record of the rows.
        columns: the record of the columns.
        log_row_maxima: `[n]`, the log of the largest entry of |D N D| in each open row, and −inf for the other rows.
        taken: the number of pivots.
    """

    matrix: jax.Array
    rows: _Side
    columns: _Side
    log_row_maxima: jax.Array
    taken: jax.Array


def _take_pivot(state: _Elimination, log_scales: jax.Array) -> _Elimination:
    """Return the state after pivoting on the largest open entry (i, j) of |D N D|, and clearing its row and column."""
    size = len(state.matrix)
    i = jnp.argmax(state.log_row_maxima)
    j = jnp.argmax(_log_open_entries(state.matrix[i], log_scales, state.columns))
    is_row_i, is_column_j, pivot = jnp.arange(size) == i, jnp.arange(size) == j, state.matrix[i, j]
    row_multipliers = jnp.where(is_row_i, 0, state.matrix[:, j] / pivot)
    column_multipliers = jnp.where(is_column_j, 0, state.matrix[i] / pivot)

    # The other rows and columns become the Schur complement. Row i and column j keep only the pivot.
    complement = state.matrix - jnp.outer(row_multipliers, state.matrix[i])
    matrix = jnp.where(is_row_i[:, None] | is_column_j, pivot * jnp.outer(is_row_i, is_column_j), complement)

    log_size = state.log_row_maxima[i] / 2
    rows, columns = state.rows.after(i, row_multipliers, log_size), state.columns.after(j, column_multipliers, log_size)
    return _denoised(matrix, log_scales, rows=rows, columns=columns, taken=state.taken + 1)


def _denoised(matrix: jax.Array, log_scales: jax.Array, rows: _Side, columns: _Side, taken: jax.Array) -> _Elimination:
    """Return the loop state for N = `matrix`, with exact zeros for the open entries that are only rounding error."""
    rounding_error = linalg.noise_level(matrix) * jnp.outer(rows.noise * rows.open, columns.noise * columns.open)
    matrix = jnp.where(jnp.abs(matrix) <= rounding_error, 0, matrix)
    log_row_maxima = jnp.where(
        rows.open, _log_open_entries(matrix, log_scales, columns).max(axis=1) + log_scales, -jnp.inf
    )
    return _Elimination(matrix=matrix, rows=rows, columns=columns, log_row_maxima=log_row_maxima, taken=taken)


def _log_open_entries(entries: jax.Array, log_scales: jax.Array, columns: _Side) -> jax.Array:
    """Return log |entries · D| for N or one row of it, `[..., n]`, with −inf in the columns that hold a pivot."""
    return jnp.where(columns.open, jnp.log(jnp.abs(entries)) + log_scales, -jnp.inf)


def _is_rest_heavy(state: _Elimination) -> jax.Array:
    """Return whether there are open rows, and their largest entries in D N D together are too large to be light."""
    size = len(state.matrix)
    return (state.taken < size) & pivoting.is_heavy(state.log_row_maxima, size)


def _as_scaled_matrix(state: _Elimination, log_scales: jax.Array, elimination: jax.Array | None) -> ScaledMatrix:
    """Return the `ScaledMatrix` that results if stage 1 stops at `state`. `elimination` is that of `with_pivots`."""

    def all_operations(side: _Side) -> jax.Array:
        return side.operations if elimination is None else side.operations @ elimination

    def log_sizes(side: _Side, axis: int) -> jax.Array:
        """Return the log-sizes `[n]` of the rows (`axis` 1) or the columns (`axis` 0).

        An open row i has the size Dᵢ · √(its largest entry of |N|), since an entry is at most the geometric mean of the
        largest in its row and the largest in its column. If the rest is light, the open rows need no dividing.
        """
        open_sizes = log_scales + jnp.log(jnp.abs(state.matrix).max(axis=axis)) / 2
        return jnp.where(side.open, jnp.where(_is_rest_heavy(state), open_sizes, -jnp.inf), side.sizes)

    return ScaledMatrix(
        matrix=state.matrix,
        log_scales=log_scales,
        left=all_operations(state.rows),
        right=all_operations(state.columns),
        row_sizes=log_sizes(state.rows, axis=1),
        column_sizes=log_sizes(state.columns, axis=0),
    )
