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
from jndpp.kernels.similarity.kernel import Pairwise
from jndpp.kernels.similarity.sources import MAX_ASYMMETRY, Source
from jndpp.kernels.subsets import PADDING, rows_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled, full_precision
from jndpp.numerics.indexing import entry, with_entry
from jndpp.numerics.loops import only_if, scan, while_loop

_PANEL = 64
# If Cholesky leaves a larger entry than this, S is indefinite, and its negative eigenvalues are clipped instead.
_MAX_REMAINDER = 1e-4
# The error in the entries of S that would explain its lowest eigenvalue: above these, it gets a warning and is refused.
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
    """The same L with features. They are the source's own, or else from `factored`, which is computed if it is None."""
    source, diagonal, log_quality = pairwise.source, pairwise.diagonal, pairwise.log_quality
    if source.has_features:
        return Parts(source.features(), None, diagonal, log_quality, symmetric=True)
    features, log_scale, *_ = factored or factorize(source)
    if diagonal is not None:  # The scale of S then goes into the features, since δ does not share it.
        return Parts(features * jnp.exp(log_scale / 2)[:, None], None, diagonal, log_quality, symmetric=True)
    return Parts(features, None, None, pairwise.qualities() + log_scale, symmetric=True)


@compiled
def factorize(source: Source) -> Factored:
    scale = Pairwise(source, None, None).unit_scale(None)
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
        features=jnp.where(sound, _following(unit, features), jnp.nan),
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


@functools.partial(compiled, optimization=None)
def factorize_by_rows(source: Source, *, capacity: int) -> Factored:
    """With no M×M array. It is not `complete` if the rank is above `capacity`, or S shows itself indefinite."""
    scale, fixed = Pairwise(source, None, None).unit_scale(None), lax.stop_gradient(source)

    def has_pivot(state: _Rows) -> jax.Array:
        return _is_above_rounding(state.residuals.max(), state.residuals)

    def step(state: _Rows) -> _Rows:
        best = jnp.argmax(state.residuals).astype(jnp.int32)
        row = fixed.between(best[None], None)[0] * scale.shrink * entry(scale.shrink, best)
        row -= entry(state.factors, best, 1) @ state.factors
        factor = row * lax.rsqrt(entry(state.residuals, best))
        factors, items = with_entry(state.factors, state.rank, factor), with_entry(state.items, state.rank, best)
        return _Rows(factors, items, with_entry(state.residuals - factor**2, best, 0 * factor[0]), state.rank + 1)

    own = lax.stop_gradient(scale.own)
    end = _Rows(jnp.zeros((0, len(own)), own.dtype), jnp.zeros(capacity, jnp.int32), own, jnp.int32(0))
    while (room := len(end.factors)) < capacity:  # A step reads the whole buffer, so that grows in stages.
        room = min(capacity, max(2 * room, _PANEL))
        end = end._replace(factors=jnp.pad(end.factors, ((0, room - len(end.factors)), (0, 0))))
        end = while_loop(lambda state: has_pivot(state) & (state.rank < len(state.factors)), step, end)

    used = jnp.arange(capacity) < end.rank
    shrink = scale.shrink[end.items] * used
    minor = fixed.between(end.items, end.items) * jnp.outer(shrink, shrink)
    symmetric = jnp.abs(minor - minor.T).max() <= 2 * MAX_ASYMMETRY
    finite = ~jnp.isnan(end.residuals).any() & ~jnp.isnan(scale.log_scale).any()
    complete = ~has_pivot(end) & (end.residuals.min() > -_MAX_REMAINDER)
    features = _following_the_pivots(source, scale.shrink, end.factors.T, jnp.where(used, end.items, PADDING))
    return Factored(
        features=jnp.where(finite & symmetric & complete, features, jnp.nan),
        log_scale=scale.log_scale,
        pivots=(end.factors**2).max(axis=1),
        entry_error=jnp.where(finite, 0, jnp.nan).astype(own.dtype),
        symmetric=symmetric,
        complete=complete,
    )


def _following_the_pivots(source: Source, shrink: jax.Array, features: jax.Array, pivots: jax.Array) -> jax.Array:
    """Constant features, with the derivatives that they have as S_{·P} C⁻ᵀ, where S_PP = C Cᵀ for the `pivots` P."""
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
    """A negative residual shows how large the rounding error is."""
    return pivot > jnp.maximum(linalg.noise_level(residuals), -2 * residuals.min())


class _Panels(NamedTuple):
    """Loop state. `rest` is what the first `done` rows of `factors` leave of the matrix."""

    rest: jax.Array
    factors: jax.Array
    done: jax.Array
    within_rank: jax.Array


def _pivoted_cholesky(unit: jax.Array) -> tuple[jax.Array, jax.Array]:
    """F `[M, M]` with zeros after the rank, and the largest entry of unit − F Fᵀ. In panels, as in LAPACK's pstrf."""
    size = len(unit)
    width = min(_PANEL, size)

    def add_panel(state: _Panels) -> _Panels:
        def step(inner: tuple[jax.Array, jax.Array], slot: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
            panel, residuals = inner
            pivot = entry(residuals, best := jnp.argmax(residuals))
            real = _is_above_rounding(pivot, residuals)
            factor = (entry(state.rest, best) - entry(panel, best, 1) @ panel) * jnp.where(real, lax.rsqrt(pivot), 0)
            return (panel.at[slot].set(factor), residuals - factor**2), real

        start = jnp.zeros((width, size), unit.dtype), linalg.diagonal_of(state.rest)
        (panel, _), real = scan(step, start, jnp.arange(width))
        factors = lax.dynamic_update_slice_in_dim(state.factors, panel, state.done, 0)
        return _Panels(state.rest - panel.T @ panel, factors, state.done + width, real[-1])

    start = _Panels(unit, jnp.zeros((size + -size % width, size), unit.dtype), jnp.int32(0), jnp.array(True))
    end = while_loop(lambda state: state.within_rank & (state.done < size), add_panel, start)
    return end.factors[:size].T, jnp.abs(end.rest).max()


def _clipped(unit: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Features of the nearest semidefinite matrix. Errors of size σ in the entries give eigenvalues down to −2σ√M."""
    values, vectors = linalg.eigh(unit)
    roots = jnp.sqrt(jnp.where(values > linalg.noise_level(unit) * values[0], values, 0))
    return vectors * roots, jnp.maximum(-values[-1], 0) / (2 * len(unit) ** 0.5)


def _with_jitter(features: jax.Array, jitter: jax.Array) -> jax.Array:
    """M features for F Fᵀ + diag(jitter), by a QR factorisation, in which the jitter keeps its digits."""
    return linalg.qr(jnp.concatenate([features.T, jnp.diag(jnp.sqrt(jitter))]))[1].T


@jax.custom_jvp
def _following(unit: jax.Array, features: jax.Array) -> jax.Array:
    """Constant features F of `unit`, with the derivatives of any order that keep F Fᵀ equal to it at that rank."""
    return features


@_following.defjvp
@full_precision
def _following_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    unit, features = primals[0], lax.stop_gradient(primals[1])
    mixing = row_basis(features.T, features.any(axis=0)).mixing
    dual, origin = (mixing @ features.T).T @ mixing, lax.stop_gradient(unit)

    def nystrom(moved: jax.Array) -> jax.Array:
        """With Cᵀ F = I and a change Δ, the features (F + Δ C) (I + Cᵀ Δ C)^−½."""
        change = (moved - origin) @ dual
        return (features + change) @ linalg.inverse_cholesky(linalg.identity_like(unit) + dual.T @ change).T

    return _following(*primals), jax.jvp(nystrom, (unit,), tangents[:1])[1]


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
