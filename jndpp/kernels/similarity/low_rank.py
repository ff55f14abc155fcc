"""Features for a `SimilarityKernel`, through which every question about its whole distribution is answered.

They come from a pivoted Cholesky factorisation of S at a unit diagonal, which stops at the numerical rank and gives
copies of an item equal rows. `factorize` forms the M×M matrix and takes any rank. `factorize_by_rows` computes only the
r rows of its pivots, in O(Mr²), for a rank up to a given capacity.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.minors import row_basis, with_unit_padding
from jndpp.kernels.parts import Parts
from jndpp.kernels.similarity.kernel import Pairwise, UnitScale
from jndpp.kernels.similarity.sources import MAX_ASYMMETRY, Source
from jndpp.kernels.subsets import PADDING, rows_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled, full_precision
from jndpp.numerics.indexing import entry, with_entry
from jndpp.numerics.loops import only_if, scan, while_loop

# The pivots that share one update of the M×M matrix, and the first buffer of `factorize_by_rows`. It is a round choice:
# a wider panel makes fewer updates, and more idle steps past the rank.
_PANEL = 64
# If Cholesky leaves a larger entry than this, S is indefinite, and its negative eigenvalues are clipped instead. It is
# a round choice between the error left in S and how often an eigendecomposition is paid for.
_MAX_REMAINDER = 1e-4
# The error in the entries of S that would explain its lowest eigenvalue: above these, it gets a warning and is refused.
# They are round choices between accepting a coarsely rounded matrix and catching one that is no kernel.
SUSPECT_ERROR, INDEFINITE_ERROR = 1e-3, 1e-2


class Factored(NamedTuple):
    """S = D · features · featuresᵀ · D, where 2 log D = `log_scale`.

    Attributes:
        features: `[M, capacity]`, with zeros after the rank; NaN unless the factorisation is sound and complete.
        log_scale: `[M]`.
        pivots: `[capacity]`, the largest square in each column, which is the residual of that column's pivot.
        entry_error: the error in the entries of S that would explain its negative eigenvalues; NaN if S is not finite.
        symmetric: whether the entries that were read are.
        complete: whether the features leave only rounding error of S.
    """

    features: jax.Array
    log_scale: jax.Array
    pivots: jax.Array
    entry_error: jax.Array
    symmetric: jax.Array
    complete: jax.Array


@compiled
def as_parts(pairwise: Pairwise, factored: Factored | None = None) -> Parts:
    """Return the same L with features: the source's own, or else those of `factored`, computed here if it is None."""
    source, diagonal, log_quality = pairwise.source, pairwise.diagonal, pairwise.log_quality
    if source.has_features:
        return Parts(features=source.features(), inner=None, diagonal=diagonal, log_quality=log_quality, symmetric=True)
    features, log_scale, *_ = factored or factorize(source)
    if diagonal is not None:  # The scale of S then goes into the features, since δ does not share it.
        return Parts(
            features=features * jnp.exp(log_scale / 2)[:, None],
            inner=None,
            diagonal=diagonal,
            log_quality=log_quality,
            symmetric=True,
        )
    return Parts(
        features=features, inner=None, diagonal=None, log_quality=pairwise.qualities() + log_scale, symmetric=True
    )


@compiled
def factorize(source: Source) -> Factored:
    """Return features `[M, M]` for S, from its whole matrix, in O(M³).

    It scales S to a unit diagonal and runs pivoted Cholesky. If that leaves too much, it clips the negative eigenvalues
    instead. Any jitter on the diagonal of S is left out of both, and put back at the end.
    """
    scale = Pairwise(source=source, diagonal=None, log_quality=None).unit_scale(None)
    unit = source.between(jnp.arange(len(scale.own)), None) * scale.shrink * scale.shrink[:, None]
    symmetric = jnp.abs(unit - unit.T).max() <= 2 * MAX_ASYMMETRY
    finite, unit = jnp.isfinite(unit).all() & ~jnp.isnan(scale.log_scale).any(), linalg.symmetric_part(unit)
    constant = jnp.where(finite, lax.stop_gradient(unit) - jnp.diag(scale.added), 0)
    features, remainder = _pivoted_cholesky(constant)
    start = features, jnp.zeros_like(remainder)
    features, entry_error = only_if(remainder > _MAX_REMAINDER, lambda _: _clipped(constant), start)
    if source.jitter(None) is not None:
        features = only_if(scale.added.any(), lambda without: _with_jitter(without, scale.added), features)
    sound = finite & symmetric & (entry_error <= INDEFINITE_ERROR)
    return Factored(
        features=jnp.where(sound, _with_matrix_derivatives(unit, features), jnp.nan),
        log_scale=scale.log_scale,
        pivots=(features**2).max(axis=0),
        entry_error=jnp.where(finite, entry_error, jnp.nan),
        symmetric=symmetric,
        complete=jnp.array(True),
    )


class _Rows(NamedTuple):
    """Loop state, after `rank` pivots: their `factors` `[capacity, M]` and `items`, and the `residuals` `[M]`."""

    factors: jax.Array
    items: jax.Array
    residuals: jax.Array
    rank: jax.Array

    def has_pivot(self) -> jax.Array:
        return _is_above_rounding(self.residuals.max(), self.residuals)


@functools.partial(compiled, optimization=None)
def factorize_by_rows(source: Source, *, capacity: int) -> Factored:
    """Return features `[M, capacity]` for S, with no M×M array.

    The result is not `complete` if the rank is above `capacity`, or if S shows itself indefinite.
    """
    scale, fixed = Pairwise(source=source, diagonal=None, log_quality=None).unit_scale(None), lax.stop_gradient(source)
    end = _cholesky_by_rows(fixed, scale, capacity)

    used = jnp.arange(capacity) < end.rank
    shrink = scale.shrink[end.items] * used
    minor = fixed.between(end.items, end.items) * jnp.outer(shrink, shrink)
    symmetric = jnp.abs(minor - minor.T).max() <= 2 * MAX_ASYMMETRY
    finite = ~jnp.isnan(end.residuals).any() & ~jnp.isnan(scale.log_scale).any()
    complete = ~end.has_pivot() & (end.residuals.min() > -_MAX_REMAINDER)
    features = _with_pivot_derivatives(source, scale.shrink, end.factors.T, jnp.where(used, end.items, PADDING))
    return Factored(
        features=jnp.where(finite & symmetric & complete, features, jnp.nan),
        log_scale=scale.log_scale,
        pivots=(end.factors**2).max(axis=1),
        entry_error=jnp.where(finite, 0, jnp.nan).astype(scale.own.dtype),
        symmetric=symmetric,
        complete=complete,
    )


def _cholesky_by_rows(source: Source, scale: UnitScale, capacity: int) -> _Rows:
    """Return the last state of pivoted Cholesky on a constant `source` at a unit diagonal, a row of S a step."""

    def step(state: _Rows) -> _Rows:
        best = jnp.argmax(state.residuals).astype(jnp.int32)
        row = source.between(best[None], None)[0] * scale.shrink * entry(scale.shrink, best)
        row -= entry(state.factors, best, 1) @ state.factors
        factor = row * lax.rsqrt(entry(state.residuals, best))
        factors, items = with_entry(state.factors, state.rank, factor), with_entry(state.items, state.rank, best)
        return _Rows(
            factors=factors,
            items=items,
            residuals=with_entry(state.residuals - factor**2, best, 0 * factor[0]),
            rank=state.rank + 1,
        )

    own = lax.stop_gradient(scale.own)
    end = _Rows(
        factors=jnp.zeros((0, len(own)), own.dtype),
        items=jnp.zeros(capacity, jnp.int32),
        residuals=own,
        rank=jnp.int32(0),
    )
    while (room := len(end.factors)) < capacity:  # A step reads the whole buffer, so that grows in stages.
        room = min(capacity, max(2 * room, _PANEL))
        end = end._replace(factors=jnp.pad(end.factors, ((0, room - len(end.factors)), (0, 0))))
        end = while_loop(lambda state: state.has_pivot() & (state.rank < len(state.factors)), step, end)
    return end


def _with_pivot_derivatives(source: Source, shrink: jax.Array, features: jax.Array, pivots: jax.Array) -> jax.Array:
    """Return the constant `features` `[M, r]` with the derivatives of S_{·P} C⁻ᵀ, where S_PP = C Cᵀ.

    P is the `pivots` `[r]`, padded with −1, and S is scaled to a unit diagonal by `shrink` `[M]`.
    """
    numbers, used = jnp.maximum(pivots, 0), pivots >= 0
    triangle = with_unit_padding(jnp.tril(rows_of(features, pivots)), used)
    columns = (source.between(numbers, None) * shrink * (shrink[numbers] * used)[:, None]).T
    dual = linalg.inverse(triangle).T
    change = (columns - lax.stop_gradient(columns)) @ dual
    moved = (features + change) @ linalg.inverse_cholesky(
        linalg.identity_like(dual) + dual.T @ rows_of(change, pivots)
    ).T
    return linalg.with_tangent(features, moved)


def _is_above_rounding(pivot: jax.Array, residuals: jax.Array) -> jax.Array:
    """Return whether `pivot` is more than rounding error, whose size shows in any negative `residuals` `[M]`."""
    return pivot > jnp.maximum(linalg.noise_level(residuals), -2 * residuals.min())


class _Panels(NamedTuple):
    """Loop state. `rest` is what the first `done` rows of `factors` leave of the matrix."""

    rest: jax.Array
    factors: jax.Array
    done: jax.Array
    within_rank: jax.Array


def _pivoted_cholesky(unit: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return F `[M, M]`, with zeros after the rank, and the largest magnitude in unit − F Fᵀ.

    `unit` is S at a unit diagonal. The work is done in panels, as in LAPACK's pstrf.
    """
    size = len(unit)
    width = min(_PANEL, size)

    def add_panel(state: _Panels) -> _Panels:
        def step(inner: tuple[jax.Array, jax.Array], slot: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
            panel, residuals = inner
            pivot = entry(residuals, best := jnp.argmax(residuals))
            kept = _is_above_rounding(pivot, residuals)
            factor = (entry(state.rest, best) - entry(panel, best, 1) @ panel) * jnp.where(kept, lax.rsqrt(pivot), 0)
            return (panel.at[slot].set(factor), residuals - factor**2), kept

        start = jnp.zeros((width, size), unit.dtype), linalg.diagonal_of(state.rest)
        (panel, _), kept = scan(step, start, jnp.arange(width))
        factors = lax.dynamic_update_slice_in_dim(state.factors, panel, state.done, 0)
        return _Panels(
            rest=state.rest - panel.T @ panel, factors=factors, done=state.done + width, within_rank=kept[-1]
        )

    start = _Panels(
        rest=unit,
        factors=jnp.zeros((size + -size % width, size), unit.dtype),
        done=jnp.int32(0),
        within_rank=jnp.array(True),
    )
    end = while_loop(lambda state: state.within_rank & (state.done < size), add_panel, start)
    return end.factors[:size].T, jnp.abs(end.rest).max()


def _clipped(unit: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return features `[M, M]` of the semidefinite matrix nearest to `unit`, and the `entry_error` that it implies.

    Independent errors of size σ in the entries give eigenvalues down to about −2σ√M, the edge of Wigner's semicircle.
    """
    values, vectors = linalg.eigh(unit)
    roots = jnp.sqrt(jnp.where(values > linalg.noise_level(unit) * values[0], values, 0))
    return vectors * roots, jnp.maximum(-values[-1], 0) / (2 * len(unit) ** 0.5)


def _with_jitter(features: jax.Array, jitter: jax.Array) -> jax.Array:
    """Return features `[M, M]` for F Fᵀ + diag(jitter), by a QR factorisation, in which the jitter keeps its digits."""
    return linalg.qr(jnp.concatenate([features.T, jnp.diag(jnp.sqrt(jitter))]))[1].T


@jax.custom_jvp
def _with_matrix_derivatives(unit: jax.Array, features: jax.Array) -> jax.Array:
    """Return the constant `features` F, with derivatives of any order that keep F Fᵀ equal to `unit` at that rank."""
    return features


@_with_matrix_derivatives.defjvp
@full_precision
def _with_matrix_derivatives_jvp(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    unit, features = primals[0], lax.stop_gradient(primals[1])
    mixing = row_basis(features.T, features.any(axis=0)).mixing
    dual, origin = (mixing @ features.T).T @ mixing, lax.stop_gradient(unit)

    def nystrom(moved: jax.Array) -> jax.Array:
        """With Cᵀ F = I and a change Δ, the features (F + Δ C) (I + Cᵀ Δ C)^−½."""
        change = (moved - origin) @ dual
        return (features + change) @ linalg.inverse_cholesky(linalg.identity_like(unit) + dual.T @ change).T

    return _with_matrix_derivatives(*primals), jax.jvp(nystrom, (unit,), tangents[:1])[1]


@compiled
def weights_in_doubt(pairwise: Pairwise, factored: Factored, clear_pivot: float) -> tuple[jax.Array, jax.Array]:
    """The second largest and the sum of the weights of the items whose residuals rounding may have lost.

    Those are all but the pivots above `clear_pivot` and their copies. One heavy item alone is simply certain. A
    diagonal outweighs what was lost, so with one an item counts for no more than 1 / δ.
    """
    features, scale = factored.features, pairwise.unit_scale(None)
    pivots = features[jnp.argmax(jnp.abs(features), axis=0)] * (
        factored.pivots[: features.shape[1], None] > clear_pivot
    )
    is_clear = jnp.abs(features @ pivots.T).max(axis=1) >= 1 - linalg.noise_level(features)
    weights = jnp.where(is_clear, 0, 1 / (jnp.exp(-pairwise.qualities() - scale.log_scale) + scale.added))
    return lax.top_k(jnp.pad(weights, (0, 1)), 2)[0].min(), weights.sum()
