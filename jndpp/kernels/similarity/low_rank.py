"""Features for a `SimilarityKernel`, through which every question about its whole distribution is answered.

They come from a pivoted Cholesky factorisation of S at a unit diagonal, which stops at the numerical rank and gives
copies of an item equal rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.minors import row_basis
from jndpp.kernels.parts import Parts
from jndpp.kernels.similarity.kernel import Pairwise
from jndpp.kernels.similarity.sources import MAX_ASYMMETRY, Source
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled, full_precision
from jndpp.numerics.indexing import entry
from jndpp.numerics.loops import only_if, scan, while_loop

_PANEL = 64
# If Cholesky leaves a larger entry than this, S is indefinite, and its negative eigenvalues are clipped instead.
_MAX_REMAINDER = 1e-4
# The error in the entries of S that would explain its lowest eigenvalue: above these, it gets a warning and is refused.
SUSPECT_ERROR, INDEFINITE_ERROR = 1e-3, 1e-2


class Factored(NamedTuple):
    """S = D · features · featuresᵀ · D, where 2 log D = `log_scale`. `entry_error` is NaN if S is not finite."""

    features: jax.Array
    log_scale: jax.Array
    rank: jax.Array
    entry_error: jax.Array
    symmetric: jax.Array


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
    rank, features = features.any(axis=0).sum(), jnp.where(sound, _following(unit, features), jnp.nan)
    return Factored(features, scale.log_scale, rank, jnp.where(finite, entry_error, jnp.nan), symmetric)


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
            # A negative residual shows how large the rounding error is.
            real = pivot > jnp.maximum(linalg.noise_level(unit), -2 * residuals.min())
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
