"""From any kernel to a Bernoulli part and L = U A Uᵀ, which is what the prepared algorithms draw from."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.kernels.kernel import Kernel, is_plain
from jndpp.kernels.marginal import form_of
from jndpp.kernels.marginal.dual import split_off_bernoulli
from jndpp.kernels.minors import bilinear
from jndpp.kernels.orthonormal import Orthonormal, is_wide, orthonormalize, sound_orthonormal
from jndpp.kernels.parts import Parts
from jndpp.numerics import linalg
from jndpp.numerics.checks import is_traced
from jndpp.numerics.devices import compiled, constant

# Qualities are multiplied into the features while their logs stay within this.
_MAX_FOLDED = 30.0
# Beyond that, heavy directions are held down to this log-weight, at which one is missed in 10⁸ draws.
_CERTAIN = 18.0
# An item of this log-quality is 1e13 times lighter than any moderate one, and its row does not underflow.
_LIGHTEST = -60.0


class Reduced(NamedTuple):
    """A plain draw is the union of one from `orthonormal` and of independent items with `bernoulli_probs`, if any.

    `is_whole` says whether `orthonormal` is the whole low-rank part, and not just enough of it for plain draws.
    """

    orthonormal: Orthonormal
    bernoulli_probs: jax.Array | None
    is_whole: bool


def reduce(kernel: Kernel, parts: Parts) -> Reduced:
    if is_plain(kernel):
        orthonormal = sound_orthonormal(_narrowed(parts) if is_wide(kernel) else kernel)
        if orthonormal is not None:
            return Reduced(orthonormal, None, True)
    elif not is_traced(kernel) and (reduced := _with_weights_folded(parts)) is not None:
        return reduced
    capped, bernoulli_probs = _capped(parts)
    return Reduced(orthonormalize(capped), bernoulli_probs, False)


def _with_weights_folded(parts: Parts) -> Reduced | None:
    """None unless the qualities are moderate, or the light items add no direction to those of the others.

    A light item then matters only when it is given, and then its weight does not. So that can be raised to `_LIGHTEST`.
    """
    log_quality = np.zeros(parts.num_items) if parts.log_quality is None else jax.device_get(parts.log_quality)
    light = (log_quality < -_MAX_FOLDED) & (log_quality > -np.inf)

    def folded_with(log_light: Any) -> tuple[Kernel, jax.Array | None, jax.Array]:
        return _folded(parts.with_quality(constant(np.where(light, log_light, log_quality), parts.dtype)))

    heavy, bernoulli_probs, moderate = folded_with(-np.inf)
    if not moderate or (orthonormal := sound_orthonormal(heavy, warn_if_inexact=False)) is None:
        return None
    if not light.any():
        return Reduced(orthonormal, bernoulli_probs, True)
    if int(orthonormal.span) < parts.features.shape[1]:
        typical = log_quality[log_quality >= -_MAX_FOLDED]
        if not typical.size or int(orthonormalize(folded_with(np.median(typical))[0]).span) > int(orthonormal.span):
            return None
    whole, bernoulli_probs, _ = folded_with(np.maximum(log_quality, _LIGHTEST))
    return Reduced(orthonormalize(whole), bernoulli_probs, True)


@compiled
def _narrowed(parts: Parts) -> Kernel:
    """The same kernel with at most M features."""
    parts = parts.equilibrated()
    basis, triangle = linalg.qr(parts.features.T)
    inner = linalg.identity_like(triangle) if parts.inner is None else bilinear(basis.T, parts.inner)
    return Kernel._unchecked(triangle.T, inner)


@compiled
def _folded(parts: Parts) -> tuple[Kernel, jax.Array | None, jax.Array]:
    """The kernel with its weights multiplied in, its Bernoulli part, and whether the weights allowed that."""
    bernoulli_probs, log_weights = None, parts.qualities()
    if parts.diagonal is not None:
        (bernoulli_probs, _), _, log_weights = split_off_bernoulli(parts.diagonal, log_weights)
    moderate = ((jnp.abs(log_weights) <= _MAX_FOLDED) | (log_weights == -jnp.inf)).all()
    features = parts.features * jnp.exp(log_weights / 2)[:, None]
    if features.shape[1] > len(features):
        return _narrowed(dataclasses.replace(parts, features=features)), bernoulli_probs, moderate
    inner = jnp.eye(features.shape[1], dtype=parts.dtype) if parts.inner is None else parts.inner
    return Kernel._unchecked(features, inner), bernoulli_probs, moderate


@compiled
def _capped(parts: Parts) -> tuple[Kernel, jax.Array | None]:
    if parts.inner is None and parts.num_items > parts.features.shape[1]:  # Only an X gets a core there.
        parts = dataclasses.replace(parts, inner=jnp.eye(parts.features.shape[1], dtype=parts.dtype))
    marginal = form_of(parts).at(0.0)
    assert marginal.core is not None
    features, inner = marginal.core.capped(_CERTAIN)
    inner = linalg.symmetric_part(inner) if parts.symmetric else inner
    inner = jnp.where(jnp.isnan(marginal.log_normalizer), jnp.nan, inner)
    return Kernel._unchecked(marginal.basis() @ features, inner), marginal.bernoulli_probs
