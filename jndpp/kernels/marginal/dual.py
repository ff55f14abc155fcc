"""The marginal kernel in the dual form, d×d, for kernels with more items than features.

For L = B Bᵀ, det(I + L) = det(I + BᵀB) and K = B (I + BᵀB)⁻¹ Bᵀ (Kulesza and Taskar 2012, section 3.3). Here the rows
of B may differ in length by more than a float can hold. So a pivoted QR factorisation first writes B, rotated, as U D,
with U `[M, d]` of order one and a diagonal D that is known in logs. `marginal/__init__.py` defines weights and pivots.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.marginal import pivoting, scaled
from jndpp.kernels.marginal.factored import Bernoulli, Marginal
from jndpp.kernels.parts import Balanced, Parts
from jndpp.kernels.validity import is_semidefinite
from jndpp.numerics import linalg
from jndpp.numerics.loops import cond

# While no entry of the weighted Gram matrix reaches this, the determinant needs no pivots. It is a round choice: a
# higher one takes the quick formula more often, and lets it lose more digits.
_MAX_LIGHT = 100
# `light_dual` declines log-weights from this round value on, and caps them there so that exp cannot overflow.
_MAX_LIGHT_LOG_WEIGHT = 20


class Dual(NamedTuple):
    """Rotates the features so that each pivot has a direction of its own, in which no row is heavier than it is.

    The weighted features are then U D, with U of order one and D known in logs. A diagonal becomes the Bernoulli part.
    """

    kernel: Balanced

    def at(self, log_c: jax.Array | float) -> Marginal:
        """Return the marginal kernel of cL.

        It splits off the diagonal, writes the rest of cL as U D (Gᵀ X G) D Uᵀ for a rotation G, and solves on the d×d
        side.
        """
        rows, inner, diagonal = self.kernel.rows, self.kernel.inner, self.kernel.diagonal
        log_weights, bernoulli, log_bernoulli = self.kernel.log_weights(log_c), None, jnp.zeros((), rows.dtype)
        if diagonal is not None:
            bernoulli, log_bernoulli, log_weights = split_off_bernoulli(diagonal, log_weights)
        end = _pivoted_qr(*lax.stop_gradient((rows, log_weights)), needs_basis=inner is not None)
        coordinates, basis_change, inverse_change = _with_pivot_derivatives(rows, end)
        columns, log_scales = _split_scales(coordinates, log_weights, end)
        if inner is None:
            marginal = _marginal_for_identity(columns, log_scales, inverse_change)
        else:
            inner = basis_change @ (end.rotation.T @ inner @ end.rotation) @ basis_change.T
            marginal = _marginal_for_inner(columns, log_scales, inner, end.is_unspanned())
        log_normalizer = jnp.where(self.kernel.valid, marginal.log_normalizer + log_bernoulli, jnp.nan)
        return marginal._replace(log_normalizer=log_normalizer, bernoulli=bernoulli)

    def log_shares(self) -> jax.Array:
        """Return a rough log of L_ii over item i's weight, as one scalar for all items.

        The round floor of 0.2 keeps it finite for a skew X, whose diagonal is zero.
        """
        if (inner := self.kernel.inner) is None:
            return jnp.zeros((), self.kernel.rows.dtype)
        return jnp.log(jnp.maximum(linalg.diagonal_of(inner).mean(), 0.2))

    def is_negligible(self, part: Callable[[jax.Array], jax.Array]) -> jax.Array:
        """Return whether `part` of X, which is `symmetric_part` or `skew_part`, is only rounding error."""
        assert self.kernel.inner is not None
        return (jnp.abs(part(self.kernel.inner)) <= linalg.noise_level(self.kernel.inner)).all()

    def is_semidefinite(self) -> jax.Array:
        """Return whether the symmetric part of X is positive semidefinite, up to rounding."""
        assert self.kernel.inner is not None
        return is_semidefinite(self.kernel.inner)


def split_off_bernoulli(diagonal: jax.Array, log_weights: jax.Array) -> tuple[Bernoulli, jax.Array, jax.Array]:
    """Split the `diagonal` δ `[M]` off a kernel whose items have the `log_weights` `[M]`.

    With the odds o = weight · δ, this returns the Bernoulli part, its log-normaliser Σ log(1 + o), and the log-weights
    log(weight / (1 + o)) `[M]` that remain for the low-rank part.

    This is det(I + QΔ + Q Z X Zᵀ) = det(I + QΔ) · det(I + (I + QΔ)⁻¹ Q Z X Zᵀ), where Δ = diag(δ).
    """
    fixed, log_diagonal = lax.stop_gradient((log_weights, jnp.log(diagonal)))
    log_change = jnp.where(fixed > -jnp.inf, log_weights - jnp.where(fixed > -jnp.inf, fixed, 0), 0)
    # Both sides of the odds are divided by the larger. δ stays a factor, so that it has a derivative at zero.
    excess, kept = jnp.maximum(fixed + log_diagonal, 0), jnp.minimum(fixed, -log_diagonal)
    p, not_p = diagonal * jnp.exp(jnp.minimum(kept, _log_largest(diagonal)) + log_change), jnp.exp(-excess)
    log_total = jnp.log1p(p + jnp.expm1(-excess))
    return (
        Bernoulli(p=p / (p + not_p), not_p=not_p / (p + not_p)),
        (excess + log_total).sum(),
        kept + log_change - log_total,
    )


def light_dual(parts: Parts) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return log det(I + L), W = (I + X G)⁻¹ X `[d, d]`, and whether the weights are light enough for these to hold.

    G = Zᵀ diag(w) Z for the weights w of the low-rank part, and X must have no entry above 1. With no pivots, this is
    several times as quick as `Dual`, which counts where a mixture has hundreds of components.
    """
    log_weights, log_bernoulli = parts.qualities(), jnp.zeros((), parts.dtype)
    if parts.diagonal is not None:
        _, log_bernoulli, log_weights = split_off_bernoulli(parts.diagonal, log_weights)
    gram = (parts.features.T * jnp.exp(jnp.minimum(log_weights, _MAX_LIGHT_LOG_WEIGHT))) @ parts.features
    light = (linalg.diagonal_of(gram) < _MAX_LIGHT).all() & (log_weights < _MAX_LIGHT_LOG_WEIGHT).all()
    matrix = jnp.where(light, gram if parts.inner is None else parts.inner @ gram, 0)
    log_det, inverse = linalg.log_det_and_inverse(linalg.identity_like(gram) + matrix)
    return log_bernoulli + log_det, inverse if parts.inner is None else inverse @ parts.inner, light


class _Rotation(NamedTuple):
    """Loop state of Householder's QR, after `taken` pivots.

    Attributes:
        coordinates: `[M, d]`, the rows times `rotation`.
        rotation: `[d, d]`, orthogonal.
        squares: `[M]`, the squared length of each row beyond the first `taken` coordinates.
        noise: `[M]`, the factor by which each row's rounding error has grown.
        pivots: `[d]`, the item that each direction was given to.
        log_scales: `[d]`, the log of each pivot's weighted length.
        taken: the number of pivots.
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
        """Return the mask `[d]` of the open directions if no row has a residual left, and else all False."""
        return self.is_open() & ~self.squares.any()


def _pivoted_qr(rows: jax.Array, log_weights: jax.Array, needs_basis: bool) -> _Rotation:
    """Rotate `rows` `[M, d]` by Householder's QR, pivoting on the heaviest residual, and return the last state.

    It stops once the rest is light or well conditioned. With `needs_basis`, even a light rest must be well conditioned,
    so that U can be made orthonormal.
    """
    width = rows.shape[1]

    def log_residuals(state: _Rotation) -> jax.Array:
        """Return the log of each row's weight times its squared residual, `[M]`."""
        return log_weights + jnp.log(state.squares)

    def needs_more(state: _Rotation) -> jax.Array:
        heavy = log_residuals(state).max() > -jnp.inf if needs_basis else pivoting.is_heavy(log_residuals(state), width)
        return (state.taken < width) & heavy

    def is_well_conditioned(state: _Rotation) -> jax.Array:
        columns, log_scales = _split_scales(state.coordinates, log_weights, state)
        gram = linalg.gram(columns.T)
        return pivoting.is_well_conditioned(gram if needs_basis else _scaled_system(gram, log_scales, None)[0])

    def step(state: _Rotation) -> _Rotation:
        pivot, here, later = jnp.argmax(log_residuals(state)), index == state.taken, index > state.taken
        # Indexing would gather all of the coordinates where they are sharded by row.
        row = (jnp.arange(len(rows)) == pivot).astype(rows.dtype) @ state.coordinates * state.is_open()
        length = jnp.sqrt(state.squares[pivot])
        # Reflect the open directions so that the pivot's residual lies along the first of them.
        normal = row + here * jnp.copysign(length, row[state.taken])
        normal *= lax.rsqrt(normal @ normal / 2)
        coordinates, rotation = (
            each - jnp.outer(each @ normal, normal) for each in (state.coordinates, state.rotation)
        )
        # Update the residuals, and set to zero those that are within their rounding error.
        squares = (coordinates * coordinates) @ later.astype(rows.dtype)
        noise = jnp.maximum(state.noise, jnp.abs(coordinates[:, state.taken]) / length * state.noise[pivot])
        others = (jnp.arange(len(rows)) != pivot) & (state.squares > 0)
        nonzero = others & (squares > (linalg.noise_level(rows) * noise) ** 2)
        return _Rotation(
            coordinates=jnp.where(later & ~nonzero[:, None], 0, coordinates),
            rotation=rotation,
            squares=squares * nonzero,
            noise=noise,
            pivots=jnp.where(here, pivot, state.pivots).astype(jnp.int32),
            log_scales=jnp.where(here, log_residuals(state)[pivot] / 2, state.log_scales),
            taken=state.taken + 1,
        )

    index, squares = jnp.arange(width, dtype=jnp.int32), jnp.einsum("ij,ij->i", rows, rows)
    identity, zeros = jnp.eye(width, dtype=rows.dtype), jnp.zeros(width, rows.dtype)
    start = _Rotation(
        coordinates=rows,
        rotation=identity,
        squares=squares * (log_weights > -jnp.inf),
        noise=jnp.sqrt(squares),
        pivots=index,
        log_scales=zeros,
        taken=jnp.int32(0),
    )
    return pivoting.pivot(start, needs_more, is_well_conditioned, step)


def _with_pivot_derivatives(rows: jax.Array, end: _Rotation) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the coordinates `[M, d]` in a basis that moves with the pivots' rows, the change to it, and its inverse.

    The last two are `[d, d]` and equal the identity. They carry the pivots' derivatives, which in a fixed basis would
    be multiplied by weights that overflow. `rows` are the differentiable rows whose QR ended in `end`.
    """
    identity, moving = linalg.identity_like(end.rotation), linalg.with_tangent(end.coordinates, rows @ end.rotation)
    lengths = jnp.where(end.is_open(), 1, linalg.diagonal_of(end.coordinates[end.pivots]))
    triangle = jnp.where(end.is_open()[:, None], identity, moving[end.pivots] / lengths[:, None])
    inverse = linalg.inverse(triangle)
    basis_change = linalg.with_tangent(identity, lax.stop_gradient(inverse) @ triangle)
    inverse_change = linalg.with_tangent(identity, inverse @ lax.stop_gradient(triangle))
    is_pivot = jnp.zeros(len(rows), bool).at[end.pivots].max(~end.is_open())
    carrier = jnp.where(is_pivot[:, None], end.coordinates, moving @ inverse_change)
    return linalg.with_tangent(end.coordinates, carrier), basis_change, inverse_change


def _split_scales(coordinates: jax.Array, log_weights: jax.Array, state: _Rotation) -> tuple[jax.Array, jax.Array]:
    """Return U `[M, d]` and log D `[d]`, such that U D is the `coordinates` times the roots of the weights.

    The directions with no pivot share the scale of the heaviest row left, or else of the last pivot.
    """
    rest = (lax.stop_gradient(log_weights) + jnp.log(state.squares)).max() / 2
    rest = jnp.where(rest > -jnp.inf, rest, state.log_scales[jnp.maximum(state.taken - 1, 0)])
    log_scales = jnp.where(state.is_open(), rest, state.log_scales)
    columns = cond(
        state.taken > 0,
        lambda: linalg.times_exp(coordinates, log_weights[:, None] / 2 - log_scales),
        # One scale for all takes M exponentials and not Md. Only a zero row can reach the limit, a round
        # choice that keeps its factor well short of overflow.
        lambda: coordinates * jnp.exp(jnp.minimum(log_weights / 2 - rest, _log_largest(rest) * 0.6))[:, None],
    )
    return columns, log_scales


def _log_largest(array: jax.Array) -> float:
    """Return a log whose exponential is a factor of e short of overflow in the dtype of `array`."""
    return math.log(jnp.finfo(array.dtype).max) - 1


def _scaled_system(gram: jax.Array, log_scales: jax.Array, metric: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """Return H⁻¹ (metric + D · gram · D) H⁻¹ `[d, d]` and the diagonal `[d]` of H⁻¹ D, where H = max(D, 1).

    That scales the heavy directions down to order one. D is exp(`log_scales`), and a `metric` of None is the identity.
    """
    inside, outside = jnp.exp(jnp.minimum(log_scales, 0)), jnp.exp(-jnp.maximum(log_scales, 0))
    metric = linalg.identity_like(gram) if metric is None else metric
    return outside[:, None] * metric * outside + inside[:, None] * gram * inside, inside


def _marginal_for_identity(columns: jax.Array, log_scales: jax.Array, inverse_change: jax.Array) -> Marginal:
    """Return the marginal kernel of L = U D² Uᵀ, where U is `columns` and D is exp(`log_scales`).

    With B = I + D Uᵀ U D, det(I + L) = det B and K = U D B⁻¹ D Uᵀ. `inverse_change` only carries derivatives.
    """
    gram, identity = linalg.gram(columns.T), linalg.identity_like(inverse_change)
    log_scales = jnp.where(linalg.diagonal_of(gram) > 0, log_scales, jnp.minimum(log_scales, 0))
    system, inside = _scaled_system(gram, log_scales, linalg.with_tangent(identity, inverse_change.T @ inverse_change))
    factor = linalg.inverse_cholesky(system)
    log_det_change = linalg.with_tangent(jnp.zeros((), gram.dtype), -linalg.log_det(inverse_change))
    log_normalizer = 2 * (jnp.maximum(log_scales, 0).sum() - jnp.log(linalg.diagonal_of(factor)).sum() + log_det_change)
    transform = inside[:, None] * factor.T
    return Marginal(
        log_normalizer=log_normalizer,
        columns=columns,
        transform=transform,
        inner=None,
        dual_marginal=transform.T @ gram @ transform,
        bernoulli=None,
        core=None,
    )


def _marginal_for_inner(columns: jax.Array, log_scales: jax.Array, inner: jax.Array, unspanned: jax.Array) -> Marginal:
    """Return the marginal kernel of L = U D X D Uᵀ, for U = `columns`, D = exp(`log_scales`) and X = `inner`.

    With U = V T for an orthonormal V and an upper triangular T, L is V · D (T̃ X T̃ᵀ) D · Vᵀ, and T̃ = D⁻¹ T D is of
    order one. `scaled.py` solves the matrix in the middle. `unspanned` `[d]` marks the directions that no item has.
    """
    # A direction that no item has gets a phantom item, too light to count even as the partner of the heaviest.
    # The margin is the precision of the dtype, and a round factor of e⁴ to spare.
    margin = -math.log(jnp.finfo(columns.dtype).eps) + 4
    phantom = jnp.minimum(log_scales.min(), -jnp.maximum(log_scales.max(), 0)) - margin
    columns *= jnp.exp(jnp.where(unspanned, jnp.minimum(log_scales - phantom, 2 * margin), 0))
    log_scales = jnp.where(unspanned, phantom, log_scales)

    gram = linalg.gram(columns.T) + jnp.diag(unspanned).astype(columns.dtype)
    factor = linalg.inverse_cholesky(gram)
    triangle = linalg.times_exp(jnp.triu(factor @ gram), log_scales - log_scales[:, None])
    lengths = lax.stop_gradient(jnp.linalg.norm(triangle, axis=1))
    triangle /= lengths[:, None]
    core = triangle @ inner @ triangle.T
    factored = scaled.with_pivots(core, log_scales + jnp.log(lengths), None, jnp.ones_like(lengths))
    log_normalizer, marginal, rough = factored.solve()
    return Marginal(
        log_normalizer=log_normalizer,
        columns=columns,
        transform=factor.T,
        inner=marginal,
        dual_marginal=rough,
        bernoulli=None,
        core=factored,
    )
