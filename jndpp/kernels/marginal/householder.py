"""A pivoted QR factorisation that separates the magnitudes of weighted features from their directions.

The input is a matrix Z `[M, d]`, with one row of length at most 1 for each item, and a weight wᵢ for each item. The
weights are given in logs, and may differ by more than a float can hold. `dual.py` needs the weighted features as

    diag(w)^½ Z R = U D,

where R `[d, d]` is orthogonal, no entry of U `[M, d]` exceeds 1 in magnitude, and the diagonal D `[d]` descends and is
kept in logs. `pivoted_qr` finds R, and `split_scales` then gives U and D.

R is built from Householder reflections, one column or "direction" at a time. The rows of Z R are the items'
"coordinates". A direction is "open" until it has been fixed, and the "residual" of a row is its part in the open
directions. Each step picks as its "pivot" the item with the largest weight · |residual|², and reflects the open
directions so that the pivot's residual lies along the first of them. That direction j is then fixed, with
D_j = √weight · |residual| of the pivot. No other item had a larger weighted residual, so column j of U is at most 1.

The rounding error of an item with a large weight could outweigh whole items with small ones. So a residual that is no
larger than its rounding error is set to exactly zero. The steps stop as soon as the remaining residuals are harmless,
by the rules of `pivoting.py`, and for most kernels no step is taken. The directions left open share one value of D.

The loop has no derivative. `with_pivot_derivatives` attaches one to its result.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.marginal import pivoting
from jndpp.kernels.marginal.scaled import log_float_limit
from jndpp.numerics import linalg
from jndpp.numerics.loops import cond

# With no pivots, `split_scales` multiplies each row by at most 1 / its length. A zero row has no such bound, so the log
# of the factor is capped at this share of the log of the largest float. A row whose squared length does not underflow
# needs at most half. The value is a round choice between that and overflow.
_MAX_FACTOR_SHARE = 0.6


class PivotedQR(NamedTuple):
    """The state of the factorisation after `taken` pivots. None of its arrays has a derivative.

    Attributes:
        coordinates: Z R, `[M, d]`, with exact zeros for the residuals that were only rounding error. Each step also
            zeroes those of the items of weight 0.
        rotation: R, `[d, d]`.
        squares: `[M]`, the squared length of each row's residual. It is zero for a pivot and for an item of weight 0.
        noise: `[M]`, an estimate of each row's rounding error, in units of the dtype's precision.
        pivots: `[d]`, the pivot item of each fixed direction. The entries for open directions mean nothing.
        log_scales: `[d]`, log D for the fixed directions, and zero for the open ones.
        taken: the number of pivots. The first `taken` directions are the fixed ones.
    """

    coordinates: jax.Array
    rotation: jax.Array
    squares: jax.Array
    noise: jax.Array
    pivots: jax.Array
    log_scales: jax.Array
    taken: jax.Array

    def is_open(self) -> jax.Array:
        """Return the mask `[d]` of the directions that have no pivot yet."""
        return jnp.arange(len(self.pivots)) >= self.taken

    def is_unspanned(self) -> jax.Array:
        """Return the mask `[d]` of the directions that are known to lie outside the span of the rows.

        These are all the open directions if every residual is zero. Otherwise the mask is all False.
        """
        return self.is_open() & ~self.squares.any()


def pivoted_qr(rows: jax.Array, log_weights: jax.Array, needs_basis: bool) -> PivotedQR:
    """Factorise the `rows` Z `[M, d]` with the `log_weights` `[M]`, and return the last state.

    Args:
        rows: Z, without a derivative.
        log_weights: log w, without a derivative.
        needs_basis: whether the caller will orthonormalise U. If so, the steps go on until UᵀU is well conditioned or
            no residual is left. If not, the caller will only invert I + D UᵀU D. The steps then stop once that matrix
            is well conditioned, or the weighted residuals are too small for their rounding error to matter beside I.
    """
    width = rows.shape[1]
    directions = jnp.arange(width, dtype=jnp.int32)

    def log_residuals(state: PivotedQR) -> jax.Array:
        """Return log(weight · |residual|²) for each item, `[M]`."""
        return log_weights + jnp.log(state.squares)

    def needs_more(state: PivotedQR) -> jax.Array:
        if needs_basis:
            residuals_matter = log_residuals(state).max() > -jnp.inf
        else:
            # Residuals whose total weight is small need no pivots, since one ordinary factorisation handles them.
            residuals_matter = pivoting.is_heavy(log_residuals(state), width)
        return (state.taken < width) & residuals_matter

    def is_well_conditioned(state: PivotedQR) -> jax.Array:
        columns, log_scales = split_scales(state.coordinates, log_weights, state)
        gram = linalg.gram(columns.T)
        return pivoting.is_well_conditioned(gram if needs_basis else scaled_system(gram, log_scales, None)[0])

    def step(state: PivotedQR) -> PivotedQR:
        """Take one pivot, and fix the first open direction along its residual."""
        pivot = jnp.argmax(log_residuals(state))
        is_current, is_later = directions == state.taken, directions > state.taken
        # The row is read by a product, since indexing would gather all the coordinates where they are sharded by row.
        one_hot = (jnp.arange(len(rows)) == pivot).astype(rows.dtype)
        residual = one_hot @ state.coordinates * state.is_open()
        length = jnp.sqrt(state.squares[pivot])

        # The reflection is I − normal · normalᵀ, with |normal|² = 2. The sign is the one that avoids cancellation.
        normal = residual + is_current * jnp.copysign(length, residual[state.taken])
        normal *= lax.rsqrt(normal @ normal / 2)
        coordinates = state.coordinates - jnp.outer(state.coordinates @ normal, normal)
        rotation = state.rotation - jnp.outer(state.rotation @ normal, normal)

        # The new direction is off by the pivot's error over its length. Each row inherits that error in proportion to
        # its own coordinate in that direction.
        squares = (coordinates * coordinates) @ is_later.astype(rows.dtype)
        noise = jnp.maximum(state.noise, jnp.abs(coordinates[:, state.taken]) / length * state.noise[pivot])
        may_have_residual = (jnp.arange(len(rows)) != pivot) & (state.squares > 0)
        has_residual = may_have_residual & (squares > (linalg.noise_level(rows) * noise) ** 2)
        return PivotedQR(
            coordinates=jnp.where(is_later & ~has_residual[:, None], 0, coordinates),
            rotation=rotation,
            squares=squares * has_residual,
            noise=noise,
            pivots=jnp.where(is_current, pivot, state.pivots).astype(jnp.int32),
            log_scales=jnp.where(is_current, log_residuals(state)[pivot] / 2, state.log_scales),
            taken=state.taken + 1,
        )

    squares = jnp.einsum("ij,ij->i", rows, rows)
    identity, zeros = jnp.eye(width, dtype=rows.dtype), jnp.zeros(width, rows.dtype)
    start = PivotedQR(
        coordinates=rows,
        rotation=identity,
        squares=squares * (log_weights > -jnp.inf),
        noise=jnp.sqrt(squares),
        pivots=directions,
        log_scales=zeros,
        taken=jnp.int32(0),
    )
    return pivoting.pivot(start, needs_more, is_well_conditioned, step)


def split_scales(coordinates: jax.Array, log_weights: jax.Array, qr: PivotedQR) -> tuple[jax.Array, jax.Array]:
    """Return U `[M, d]` and log D `[d]`, such that U D = diag(w)^½ · `coordinates`.

    `coordinates` `[M, d]` are those of `qr`, with or without a derivative. D has none, so U takes that of the weights.
    For all open directions, D is the largest √weight · |residual|, or the last pivot's D if every residual is zero.
    """
    open_log_scale = (lax.stop_gradient(log_weights) + jnp.log(qr.squares)).max() / 2
    open_log_scale = jnp.where(open_log_scale > -jnp.inf, open_log_scale, qr.log_scales[jnp.maximum(qr.taken - 1, 0)])
    log_scales = jnp.where(qr.is_open(), open_log_scale, qr.log_scales)

    def with_several_scales() -> jax.Array:
        """Return U. The factor of a coordinate that is exactly zero may overflow, and `times_exp` then keeps the 0."""
        return linalg.times_exp(coordinates, log_weights[:, None] / 2 - log_scales)

    def with_one_scale() -> jax.Array:
        """Return U where all directions are open, which takes M exponentials and not M · d."""
        log_factors = jnp.minimum(log_weights / 2 - open_log_scale, log_float_limit(open_log_scale) * _MAX_FACTOR_SHARE)
        return coordinates * jnp.exp(log_factors)[:, None]

    return cond(qr.taken > 0, with_several_scales, with_one_scale), log_scales


def scaled_system(gram: jax.Array, log_scales: jax.Array, addend: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """Return H⁻¹ (I + D UᵀU D) H⁻¹ `[d, d]` for the diagonal H = max(D, 1), and the diagonal `[d]` of H⁻¹ D.

    I + D UᵀU D is the dual counterpart of I + L, and may overflow. H⁻¹ and H⁻¹ D are at most 1, so the result does not.

    Args:
        gram: UᵀU, `[d, d]`.
        log_scales: log D, `[d]`.
        addend: `[d, d]`, the matrix to use in place of I, or None for I itself.
    """
    d_over_h, one_over_h = jnp.exp(jnp.minimum(log_scales, 0)), jnp.exp(-jnp.maximum(log_scales, 0))
    addend = linalg.identity_like(gram) if addend is None else addend
    return one_over_h[:, None] * addend * one_over_h + d_over_h[:, None] * gram * d_over_h, d_over_h


def with_pivot_derivatives(rows: jax.Array, qr: PivotedQR) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the coordinates of `qr` with a derivative in Z, in a basis in which the pivots' coordinates do not move.

    The plain derivative of the coordinates would be dZ · R. But a pivot's coordinates in all later directions j are
    zeros, and U multiplies them by √weight / D_j, which may overflow. A zero survives that, and its derivative does
    not. So the basis is made to follow the pivots as Z changes, which keeps those zeros at zero.

    Let T `[d, d]` have as its row j the coordinates of pivot j, divided by the present value of the j-th of them, or
    row j of the identity if direction j is open. T is a function of Z. Its present value T₀ is lower triangular with a
    unit diagonal. Put P = T₀⁻¹ T. Then T P⁻¹ = T₀ for every Z, so the pivots' rows of Z R P⁻¹ are constant.

    P equals the identity, and matters only through its derivative. The caller must make up for it in whatever stands
    between the coordinates: Z X Zᵀ = (Z R P⁻¹) (P Rᵀ X R Pᵀ) (Z R P⁻¹)ᵀ for any X `[d, d]`.

    Args:
        rows: Z, `[M, d]`, with its derivative.
        qr: the result of `pivoted_qr` for these rows.

    Returns:
        Z R P⁻¹ `[M, d]`, P `[d, d]` and P⁻¹ `[d, d]`.
    """
    # `with_tangent(a, b)` has the value of a and the derivative of b.
    identity = linalg.identity_like(qr.rotation)
    rotated = linalg.with_tangent(qr.coordinates, rows @ qr.rotation)  # Z R

    divisors = jnp.where(qr.is_open(), 1, linalg.diagonal_of(qr.coordinates[qr.pivots]))
    triangle = jnp.where(qr.is_open()[:, None], identity, rotated[qr.pivots] / divisors[:, None])  # T
    inverse_triangle = linalg.inverse(triangle)
    basis_change = linalg.with_tangent(identity, lax.stop_gradient(inverse_triangle) @ triangle)  # P = T₀⁻¹ T
    inverse_change = linalg.with_tangent(identity, inverse_triangle @ lax.stop_gradient(triangle))  # P⁻¹ = T⁻¹ T₀

    # The product would leave the pivots' derivatives zero only up to rounding, so their rows are set to constants.
    is_pivot = jnp.zeros(len(rows), bool).at[qr.pivots].max(~qr.is_open())
    in_moving_basis = jnp.where(is_pivot[:, None], qr.coordinates, rotated @ inverse_change)
    return linalg.with_tangent(qr.coordinates, in_moving_basis), basis_change, inverse_change
