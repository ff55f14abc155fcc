"""The marginal kernel of a small dense matrix A = D Y D, where Y is of order one and D is known only in logs.

It gives log det(I + A) and A (I + A)⁻¹ without forming A, which may overflow. Gaussian elimination takes out the
heaviest entries, and I + A is then scaled to order one; `ScaledMatrix.solve` has the formula. The primal form ends
here, and so does the dual form unless X is the identity.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.marginal import pivoting
from jndpp.numerics import linalg


class Solved(NamedTuple):
    """The normaliser and the marginal kernel of a matrix A.

    Attributes:
        log_normalizer: log det(I + A).
        marginal: `[n, n]`, A (I + A)⁻¹, accurate also in its tiny entries.
        rough: `[n, n]`, the same as I − (I + A)⁻¹, which is cheaper but loses the tiny entries.
    """

    log_normalizer: jax.Array
    marginal: jax.Array
    rough: jax.Array


class ScaledMatrix(NamedTuple):
    """A = D · left⁻¹ · matrix · right⁻ᵀ · D with D = exp(log_scales), where `left` and `right` eliminate the pivots.

    Attributes:
        matrix: `[n, n]`.
        log_scales: `[n]`, finite.
        left: `[n, n]`, constant, of determinant 1, and the identity outside the columns of the pivots.
        right: the same for the columns of `matrix`; None if A is symmetric.
        row_sizes: `[n]`, constant logs. No entry of D · matrix · D exceeds its row's size times its column's.
        column_sizes: `[n]`.
    """

    matrix: jax.Array
    log_scales: jax.Array
    left: jax.Array
    right: jax.Array | None
    row_sizes: jax.Array
    column_sizes: jax.Array

    def solve(self, log_c: jax.Array | float = 0.0) -> Solved:
        """Return the normaliser and marginal kernel of cA, for c ≤ 1, from one matrix B with entries of order one.

        With E = D · left · D⁻¹ and F = D · right · D⁻¹, both of determinant 1, E (I + cA) Fᵀ = E Fᵀ + c D · matrix · D.
        B is that with its heavy rows divided by R and its heavy columns by C, both diagonal. So
        det(I + cA) = det B · det R · det C, and (I + cA)⁻¹ = Fᵀ C⁻¹ B⁻¹ R⁻¹ E.
        """
        rows, columns, left, right, scaled = self._scaled(log_c)
        outer_left, outer_right = jnp.exp(-rows)[:, None] * left, jnp.exp(-columns)[:, None] * right
        if self.right is None:
            factor = linalg.inverse_cholesky(outer_left @ outer_left.T + scaled)
            log_det, inverse = -2 * jnp.log(linalg.diagonal_of(factor)).sum(), factor.T @ factor
        else:
            log_det, inverse = linalg.log_det_and_inverse(outer_left @ outer_right.T + scaled)
        solved, identity = inverse @ outer_left, linalg.identity_like(inverse)
        rough = identity - outer_right.T @ solved
        # In a light row that subtraction would leave only rounding error.
        marginal = jnp.where(rows[:, None] > 0, rough, scaled @ solved - (left - identity) @ rough)
        return Solved(log_normalizer=log_det + (rows + columns).sum(), marginal=marginal, rough=rough)

    def is_well_conditioned(self) -> jax.Array:
        """Whether the B of `solve` is well conditioned, so that no further pivot is needed."""
        rows, columns, left, right, scaled = self._scaled(0.0)
        inverse = linalg.inverse(jnp.exp(-rows)[:, None] * (left @ right.T) * jnp.exp(-columns) + scaled)
        return jnp.abs(inverse).max(axis=1).sum() <= pivoting.allowance(len(inverse))

    def capped(self, log_limit: float) -> tuple[jax.Array, jax.Array]:
        """Return features and an inner matrix of order one for A, both `[n, n]`, with no pivot above exp(`log_limit`).

        That changes a probability by about the limit's reciprocal.
        """
        _, _, left, right, _ = self._scaled(0.0)
        rows, columns = (jnp.maximum(sizes - log_limit / 2, 0) for sizes in (self.row_sizes, self.column_sizes))
        middle = linalg.times_exp(self.matrix, (self.log_scales - rows)[:, None] + (self.log_scales - columns))
        own = jnp.where(self.row_sizes > 0, self.row_sizes - rows, jnp.clip(self.log_scales, -log_limit, 0))
        lengths = jnp.exp(own)
        return linalg.inverse(left) * lengths, middle @ (left @ linalg.inverse(right)).T / jnp.outer(lengths, lengths)

    def _scaled(self, log_c: jax.Array | float) -> tuple[jax.Array, ...]:
        """Return, in the symbols of `solve`: log R, log C, E, F and R⁻¹ · c D · matrix · D · C⁻¹."""
        rows, columns = (jnp.maximum(sizes + log_c / 2, 0) for sizes in (self.row_sizes, self.column_sizes))
        gaps, scales = self.log_scales[:, None] - self.log_scales, self.log_scales + log_c / 2
        scaled = linalg.times_exp(self.matrix, (scales - rows)[:, None] + (scales - columns))
        left = linalg.times_exp(self.left, gaps)
        return rows, columns, left, left if self.right is None else linalg.times_exp(self.right, gaps), scaled


class _Side(NamedTuple):
    """The state of the rows, or of the columns, in an elimination.

    Attributes:
        elimination: `[n, n]`, the product of the steps so far.
        noise: `[n]`, the factor by which each one's rounding error has grown.
        open: `[n]`, whether each has yet to hold a pivot.
        sizes: `[n]`, half the log of the magnitude of its pivot in D Y D, for each that has one.
    """

    elimination: jax.Array
    noise: jax.Array
    open: jax.Array
    sizes: jax.Array

    def after(self, pivot: jax.Array, factors: jax.Array, size: jax.Array) -> "_Side":
        """Return the state after subtracting `factors` `[n]` times number `pivot`, which gets the log `size`."""
        return _Side(
            elimination=self.elimination - jnp.outer(factors, self.elimination[pivot]),
            noise=jnp.maximum(self.noise, jnp.abs(factors) * self.noise[pivot]),
            open=self.open.at[pivot].set(False),
            sizes=self.sizes.at[pivot].set(size),
        )


class _Elimination(NamedTuple):
    """Loop state of LU after `taken` pivots. `largest` `[n]` has the log of each open row's heaviest entry."""

    matrix: jax.Array
    rows: _Side
    columns: _Side
    largest: jax.Array
    taken: jax.Array


def without_pivots(matrix: jax.Array, log_scales: jax.Array, elimination: jax.Array) -> ScaledMatrix:
    """Return the `ScaledMatrix` of a symmetric `matrix` to which `elimination` has been applied already.

    Its heavy rows must be independent or zero, and its diagonal 1 or 0.
    """
    sizes = lax.stop_gradient(jnp.where(linalg.diagonal_of(matrix) > 0, log_scales, -jnp.inf))
    return ScaledMatrix(
        matrix=matrix, log_scales=log_scales, left=elimination, right=None, row_sizes=sizes, column_sizes=sizes
    )


def with_pivots(
    matrix: jax.Array, log_scales: jax.Array, elimination: jax.Array | None, noise: jax.Array
) -> ScaledMatrix:
    """Return the `ScaledMatrix` of any `matrix` `[n, n]` with `log_scales` `[n]`, by LU with complete pivoting.

    `elimination` `[n, n]` has been applied to both its sides already, or is None. With `noise` `[n]`, an entry's
    rounding error is noiseᵢ · noiseⱼ · eps.
    """
    constant, scales, size = lax.stop_gradient(matrix), lax.stop_gradient(log_scales), len(matrix)
    identity = linalg.identity_like(constant)

    def log_entries(matrix: jax.Array, columns: _Side) -> jax.Array:
        """Return the logs of the magnitudes in matrix · D, and −inf in the columns that have a pivot."""
        return jnp.where(columns.open, jnp.log(jnp.abs(matrix)) + scales, -jnp.inf)

    def cleaned(matrix: jax.Array, rows: _Side, columns: _Side, taken: jax.Array) -> _Elimination:
        """Return the state in which the open entries that are only rounding error are exact zeros."""
        floor = linalg.noise_level(matrix) * jnp.outer(rows.noise * rows.open, columns.noise * columns.open)
        matrix = jnp.where(jnp.abs(matrix) <= floor, 0, matrix)
        largest = jnp.where(rows.open, log_entries(matrix, columns).max(axis=1) + scales, -jnp.inf)
        return _Elimination(matrix=matrix, rows=rows, columns=columns, largest=largest, taken=taken)

    def step(state: _Elimination) -> _Elimination:
        """Pivot on the heaviest open entry (i, j), and clear the rest of its row and its column."""
        i = jnp.argmax(state.largest)
        j = jnp.argmax(log_entries(state.matrix[i], state.columns))
        in_row, in_column, pivot = jnp.arange(size) == i, jnp.arange(size) == j, state.matrix[i, j]
        below = jnp.where(in_row, 0, state.matrix[:, j] / pivot)
        beside = jnp.where(in_column, 0, state.matrix[i] / pivot)
        rest = state.matrix - jnp.outer(below, state.matrix[i])
        rest = jnp.where(in_row[:, None] | in_column, pivot * jnp.outer(in_row, in_column), rest)
        half = state.largest[i] / 2
        return cleaned(rest, state.rows.after(i, below, half), state.columns.after(j, beside, half), state.taken + 1)

    def is_heavy(state: _Elimination) -> jax.Array:
        return (state.taken < size) & pivoting.is_heavy(state.largest, size)

    def factored(state: _Elimination, matrix: jax.Array, log_scales: jax.Array) -> ScaledMatrix:
        def sizes(side: _Side, axis: int) -> jax.Array:
            own = scales + jnp.log(jnp.abs(state.matrix).max(axis=axis)) / 2
            return jnp.where(side.open, jnp.where(is_heavy(state), own, -jnp.inf), side.sizes)

        left, right = (
            side.elimination if elimination is None else side.elimination @ elimination
            for side in (state.rows, state.columns)
        )
        return ScaledMatrix(
            matrix=matrix,
            log_scales=log_scales,
            left=left,
            right=right,
            row_sizes=sizes(state.rows, 1),
            column_sizes=sizes(state.columns, 0),
        )

    def is_well_conditioned(state: _Elimination) -> jax.Array:
        return factored(state, state.matrix, scales).is_well_conditioned()

    side = _Side(elimination=identity, noise=noise, open=jnp.ones(size, bool), sizes=jnp.zeros_like(scales))
    end = pivoting.pivot(cleaned(constant, side, side, jnp.int32(0)), is_heavy, is_well_conditioned, step)
    eliminated = end.rows.elimination @ matrix @ end.columns.elimination.T
    return factored(end, linalg.with_tangent(end.matrix, eliminated), log_scales)
