"""Features for a `SimilarityKernel`, through which every question about its whole distribution is answered.

They come from a pivoted Cholesky factorisation of S at a unit diagonal, which stops at the numerical rank and gives
copies of an item equal rows.
"""

import math
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.build import with_identity
from jndpp.kernels.minors import row_basis
from jndpp.kernels.mixture import shared_kernel
from jndpp.kernels.rounding import round_up, with_width
from jndpp.kernels.similarity.kernel import Pairwise, SimilarityKernel, pairwise_of
from jndpp.kernels.similarity.sources import MAX_ASYMMETRY, Source
from jndpp.kernels.validity import summed_logs
from jndpp.numerics import linalg
from jndpp.numerics.checks import is_traced, warn
from jndpp.numerics.devices import compiled, full_precision
from jndpp.numerics.indexing import entry
from jndpp.numerics.loops import only_if, scan, while_loop
from jndpp.numerics.memory import require_memory

_PANEL = 64
# A factorisation, and a question asked of it, hold about this many M×M arrays at once.
_COPIES = 12
# If Cholesky leaves a larger entry than this, S is indefinite, and its negative eigenvalues are clipped instead.
_MAX_REMAINDER = 1e-4
# The error in the entries of S that would explain its lowest eigenvalue: above these, it gets a warning and is refused.
_SUSPECT, _INDEFINITE = 1e-3, 1e-2

WITHOUT_THE_MATRIX = (
    "greedy_map, log_det, recommend and condition work at this size. To sample, take a few thousand candidates first, "
    "or pass features to from_features"
)


class _Factored(NamedTuple):
    """S = D · features · featuresᵀ · D, where 2 log D = `log_scale`. `entry_error` is NaN if S is not finite."""

    features: jax.Array
    log_scale: jax.Array
    rank: jax.Array
    entry_error: jax.Array
    symmetric: jax.Array


# A source is shared by all the kernels that `reweight` makes from it, so they share one factorisation too.
_FACTORED: weakref.WeakKeyDictionary[Source, _Factored] = weakref.WeakKeyDictionary()


def as_low_rank(kernel: Any) -> Any:
    """A `SimilarityKernel` as a `Kernel` with the same L, in O(M³). Anything else stays as it is."""
    if not isinstance(kernel, SimilarityKernel):
        return kernel
    source, diagonal, log_quality = vars(pairwise_of(shared_kernel(kernel))).values()
    if type(source).features is not Source.features:
        features = _known_features(source)
    elif diagonal is not None:  # The scale of S then goes into the features, since δ does not share it.
        features = _with_scale(_factored_once(source))
    else:
        features, log_scale, *_ = _factored_once(source)
        log_quality = summed_logs(log_quality, log_scale)
    return with_identity("S", features, None)._replace(diagonal=diagonal, log_quality=log_quality)


def _factored_once(source: Source) -> _Factored:
    if source in _FACTORED:
        return _FACTORED[source]
    num_items = len(source.table)
    what = f"factorising the {num_items:,}×{num_items:,} matrix of this kernel"
    require_memory(what, _COPIES * num_items**2 * source.dtype.itemsize, advice=WITHOUT_THE_MATRIX)
    factored = _factored(source)
    if is_traced(factored):
        return factored
    rank, error, symmetric = jax.device_get(factored[2:])
    _report(float(error), bool(symmetric))
    width = min(num_items, round_up(max(int(rank), 8), 2))
    _FACTORED[source] = factored._replace(features=with_width(factored.features, width))
    return _FACTORED[source]


def _report(entry_error: float, symmetric: bool) -> None:
    if math.isnan(entry_error):
        raise ValueError("the kernel's similarity gives NaN or infinity, or is negative for an item and itself")
    if not symmetric:
        raise ValueError("the kernel's similarity is not symmetric; for a nonsymmetric kernel, use from_dense")
    problem = (
        "the kernel's similarity is not positive semidefinite: its negative eigenvalues are as if each entry were off "
        f"by {entry_error:.1g} of the diagonal"
    )
    remedy = "Keep more digits, or use a similarity that is, such as RBF or cosine."
    if entry_error > _INDEFINITE:
        raise ValueError(f"{problem}, so it defines no probabilities. {remedy} greedy_map works on it as it is.")
    if entry_error > _SUSPECT:
        warn(f"{problem}. They are taken as zero. {remedy}")


@compiled
def _known_features(source: Source) -> Any:
    return source.features()


@compiled
def _with_scale(factored: _Factored) -> jax.Array:
    return factored.features * jnp.exp(factored.log_scale / 2)[:, None]


@compiled
def _factored(source: Source) -> _Factored:
    scale = Pairwise(source, None, None).unit_scale(None)
    unit = source.between(jnp.arange(len(scale.own)), None) * scale.shrink * scale.shrink[:, None]
    symmetric = jnp.abs(unit - unit.T).max() <= 2 * MAX_ASYMMETRY
    finite, unit = jnp.isfinite(unit).all() & ~jnp.isnan(scale.log_scale).any(), linalg.symmetric_part(unit)
    constant = jnp.where(finite, lax.stop_gradient(unit), 0)
    features, remainder = _pivoted_cholesky(constant)
    start = features, jnp.zeros_like(remainder)
    features, entry_error = only_if(remainder > _MAX_REMAINDER, lambda _: _clipped(constant), start)
    sound = finite & symmetric & (entry_error <= _INDEFINITE)
    rank, features = features.any(axis=0).sum(), jnp.where(sound, _following(unit, features), jnp.nan)
    return _Factored(features, scale.log_scale, rank, jnp.where(finite, entry_error, jnp.nan), symmetric)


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
