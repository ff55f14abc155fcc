"""The distribution of a sample's size."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jndpp.kernels.canonical import Frame, compress, find_frame, rebase
from jndpp.kernels.kernel import Kernel
from jndpp.numerics import linalg
from jndpp.numerics.checks import as_real, is_traced
from jndpp.numerics.devices import compiled, full_precision, scan
from jndpp.numerics.eigen import eig
from jndpp.numerics.search import bisect

# `rescale` searches this far, in log c, on either side of 1/‖A‖, and halves the interval this often.
_SEARCH_RADIUS = 60.0
_SEARCH_STEPS = 26


def size_probs(kernel: Kernel) -> jax.Array:
    """P(|Y| = k) for k = 0..d, as `[d + 1]`. Costs O(Md² + d³). An impossible size has a gradient of zero.

    >>> jndpp.size_probs(jndpp.from_features(jnp.eye(2))).round(3).tolist()
    [0.25, 0.5, 0.25]
    """
    return _size_probs(kernel, find_frame(kernel))


def expected_size(kernel: Kernel) -> jax.Array:
    """The mean size of a sample, a scalar. Costs O(Md² + d³).

    >>> round(float(jndpp.expected_size(jndpp.from_features(jnp.eye(4)))), 3)
    2.0
    """
    return _expected_size(kernel, find_frame(kernel))


def rescale(kernel: Kernel, expected_size: ArrayLike) -> Kernel:
    """The kernel c·L whose samples have the mean size `expected_size`. Costs O(Md² + d³).

    The target must lie strictly between 0 and the rank of L; a traced one that does not gives a kernel of NaN.

    >>> kernel = jndpp.rescale(jndpp.from_features(jnp.eye(4)), 3)
    >>> round(float(jndpp.expected_size(kernel)), 3)
    3.0
    """
    frame, target = find_frame(kernel), as_real("expected_size", expected_size, 0)
    if not is_traced(frame, target) and not 0 < float(target) < int(frame.rank):
        raise ValueError(
            f"expected_size must lie strictly between 0 and the kernel's rank, {int(frame.rank)}; got {float(target):g}"
        )
    return Kernel._unchecked(kernel.features, _rescaled_inner(kernel, frame, target))


@compiled
def log_size_weights(kernel: Kernel, frame: Frame) -> jax.Array:
    """log Σ det(L_Y) over the subsets of each size 0..d: the coefficients of det(I + zL)."""
    return _log_coefficients(compress(kernel, frame)[1], frame.rank)


@compiled
def _size_probs(kernel: Kernel, frame: Frame) -> jax.Array:
    core = compress(kernel, frame)[1]
    weights = _log_coefficients(core, frame.rank)
    # The determinant's derivative includes the sizes of weight zero, whose logarithms have none.
    total = linalg.with_tangent(jax.nn.logsumexp(weights), linalg.log_det(linalg.identity_like(core) + core))
    return jnp.exp(weights - total)


def _mean_size(matrix: jax.Array) -> jax.Array:
    return (linalg.inverse(linalg.identity_like(matrix) + matrix) * matrix.T).sum()


@compiled
def _expected_size(kernel: Kernel, frame: Frame) -> jax.Array:
    _, inner, gram = rebase(kernel, frame)
    return _mean_size(inner @ gram)


@compiled
def _rescaled_inner(kernel: Kernel, frame: Frame, target: jax.Array) -> jax.Array:
    _, core = compress(kernel, frame)
    norm, target = jnp.abs(frame.core()).max(), target.astype(core.dtype)
    constant, goal = lax.stop_gradient((core / norm, target))

    def mean_at(log_scale: jax.Array) -> jax.Array:
        return _mean_size(jnp.exp(log_scale) * constant)

    radius = jnp.asarray(_SEARCH_RADIUS, core.dtype)
    log_scale, _ = bisect(lambda log_scale: mean_at(log_scale) < goal, -radius, radius, _SEARCH_STEPS)
    reach = 8 * _SEARCH_RADIUS / 2**_SEARCH_STEPS
    # One Newton step polishes the root, and gives it the derivative of the implicit function.
    slope = jax.jvp(mean_at, (log_scale,), (jnp.ones_like(log_scale),))[1]
    correction = (target - _mean_size(jnp.exp(log_scale) * (core / norm))) / linalg.positive_or_one(slope)
    scale = jnp.exp(log_scale + linalg.with_tangent(jnp.clip(correction, -reach, reach), correction))
    return jnp.where((target > 0) & (target < frame.rank), kernel.inner / norm * scale, jnp.nan)


@jax.custom_jvp
def _log_coefficients(core: jax.Array, rank: jax.Array) -> jax.Array:
    norm = linalg.positive_or_one(jnp.abs(core).max())
    values = eig(core / norm)[0]
    # Only a symmetric part makes odd sizes possible, so without one the real parts are rounding error.
    real = jnp.where(linalg.symmetric_part(core).any(), jnp.maximum(values.real, 0), 0)
    sizes = jnp.arange(len(core) + 1, dtype=core.dtype)
    weights = _expand(*_real_factors(real, values.imag)) + sizes * jnp.log(norm)
    return jnp.where(jnp.isnan(values).any(), jnp.nan, jnp.where(sizes <= rank, weights, -jnp.inf))


@_log_coefficients.defjvp
@full_precision
def _log_coefficients_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """The coefficients are smooth even where eigenvalues repeat or eigenvectors are missing.

    So the derivative is taken at a matrix a rounding error away, whose eigenvalues are distinct.
    """
    core, rank = primals
    weights = _log_coefficients(core, rank)
    norm, eps = linalg.positive_or_one(jnp.abs(core).max()), float(jnp.finfo(core.dtype).eps)
    # The nudge follows the strength of each direction, which the trailing blocks of a sorted core show.
    magnitudes = jnp.abs(core / norm)
    strengths = lax.cummax(jnp.triu(jnp.maximum(magnitudes, magnitudes.T)).max(axis=1), reverse=True)
    scales = jnp.sqrt(jnp.where(strengths > 0, strengths, jnp.where(strengths > 0, strengths, 1).min()))
    jumble = np.random.default_rng(0).standard_normal(core.shape).astype(core.dtype) / len(core) ** 0.5
    values, vectors, dual = eig(core / norm + eps**0.75 * scales[:, None] * jumble * scales)
    moved = ((dual @ (tangents[0] / norm)) * vectors.T).sum(axis=1)
    real = jnp.maximum(values.real, eps * scales.min() ** 2)
    _, slopes = jax.jvp(lambda *parts: _expand(*_real_factors(*parts)), (real, values.imag), (moved.real, moved.imag))
    return weights, jnp.where(jnp.isfinite(weights), slopes, 0)


def _real_factors(real: jax.Array, imag: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log b and log c of the factors 1 + bz + cz² of det(I + zA): one a real eigenvalue, one a conjugate pair."""
    moduli = jnp.hypot(real, imag)
    # Pairs are counted rather than matched, since an iterative solver gives conjugates only up to rounding.
    tilt = lax.stop_gradient(imag / linalg.positive_or_one(moduli))
    threshold = jnp.sqrt(jnp.finfo(real.dtype).eps)
    num_pairs = jnp.minimum((tilt > threshold).sum(), (tilt < -threshold).sum())
    place = jnp.argsort(jnp.argsort(tilt))
    leads, follows = place >= len(real) - num_pairs, place < num_pairs
    linear = jnp.where(follows, 0, jnp.where(leads, 2 * real, real))
    return _safe_log(linear), 2 * _safe_log(jnp.where(leads, moduli, 0))


def _safe_log(values: jax.Array) -> jax.Array:
    return jnp.where(values > 0, jnp.log(linalg.positive_or_one(values)), -jnp.inf)


def _expand(log_linear: jax.Array, log_quadratic: jax.Array) -> jax.Array:
    """Multiply out the factors, in logs. No coefficient is negative, so nothing cancels."""

    def multiply(product: jax.Array, factor: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        shifted = jnp.pad(product, (2, 0), constant_values=-jnp.inf)
        terms = jnp.stack([product, shifted[1:-1] + factor[0], shifted[:-2] + factor[1]])
        top = lax.stop_gradient(terms.max(axis=0))
        top = jnp.where(jnp.isfinite(top), top, 0)
        return top + _safe_log(jnp.exp(terms - top).sum(axis=0)), None

    one = jnp.full(len(log_linear) + 1, -jnp.inf, log_linear.dtype).at[0].set(0)
    return scan(multiply, one, (log_linear, log_quadratic))[0]
