"""From any kernel to a Bernoulli part and L = U A Uᵀ, which is what the prepared algorithms draw from.

A diagonal term becomes the Bernoulli part: independent items that join each draw. The rest is made orthonormal in one
of three ways. A plain kernel, with no qualities or diagonal, is taken as it is. Moderate qualities are first folded,
that is multiplied, into the features. If neither is accurate, the kernel is capped: its heaviest directions are held
down to a weight at which they are still all but certain, which is right for plain draws only.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.kernels.marginal import form_of
from jndpp.kernels.marginal.dual import split_off_bernoulli
from jndpp.kernels.minors import bilinear
from jndpp.kernels.orthonormal import Orthonormal, is_wide, orthonormalize
from jndpp.kernels.parts import Parts
from jndpp.kernels.validity import warn_if_ill_conditioned
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled
from jndpp.numerics.placement import constant, is_traced
from jndpp.sampling.plans.decompose import concrete_form
from jndpp.sampling.steps.form import CanonicalForm, Workload, rotated_basis

# Qualities are multiplied into the features while their logs stay within this. It is a round choice, well inside
# float32's range of about e^±88: a larger one would cap fewer kernels, and leave less room for the features.
_MAX_FOLDED = 30.0
# Beyond that, heavy directions are held down to this log-weight, at which one is missed with probability 1.5e-8.
_CERTAIN = 18.0
# An item of this log-quality is 1e13 times lighter than any moderate one, and its row does not underflow.
_LIGHTEST = -60.0


def canonical_form(parts: Parts) -> CanonicalForm:
    """Return the form of any kernel, in O(Md² + d³). Concrete values also give its rank, eigenvectors and workload."""
    orthonormal, bernoulli_probs = None, None
    if parts.is_plain:
        orthonormal = orthonormalize(_narrowed(parts) if is_wide(parts) else parts)
        orthonormal = orthonormal if is_traced(parts) or not orthonormal.may_miss_rows else None
    elif not is_traced(parts):
        orthonormal, bernoulli_probs = _with_weights_folded(parts) or (None, None)
    is_capped = orthonormal is None
    if orthonormal is None:
        capped, bernoulli_probs = _capped(parts)
        orthonormal = orthonormalize(capped)
    form = _traced_form(orthonormal) if is_traced(parts) else concrete_form(orthonormal)
    if parts.is_plain and not is_capped:
        warn_if_ill_conditioned(orthonormal)
    return form._replace(bernoulli_probs=bernoulli_probs, is_capped=is_capped)


def _traced_form(orthonormal: Orthonormal) -> CanonicalForm:
    """Return the form that needs no values: it is min(M, d) wide, and has no eigenvectors."""
    width = min(orthonormal.columns.shape)
    core = orthonormal.core()[:width, :width]
    identity = linalg.identity_like(core)
    return CanonicalForm(
        basis=rotated_basis(orthonormal, identity, clean_rows=True),
        core=core,
        marginal=linalg.inverse(identity + core) @ core,
        rank=orthonormal.rank,
        log_size_normalizers=None,
        proposal=None,
        diagonalization=None,
        work=Workload.of_shape(len(orthonormal.columns), width),
    )


def _with_weights_folded(parts: Parts) -> tuple[Orthonormal, jax.Array | None] | None:
    """Return the basis of a concrete kernel with its qualities multiplied in, and its Bernoulli probabilities `[M]`.

    It is None unless the qualities are moderate, or the light items add no direction to those of the others. A light
    item then matters only when it is given, and then its weight does not. So that can be raised to `_LIGHTEST`.
    """
    log_quality = np.zeros(parts.num_items) if parts.log_quality is None else jax.device_get(parts.log_quality)
    light = (log_quality < -_MAX_FOLDED) & (log_quality > -np.inf)

    def folded_with(log_light: Any) -> tuple[Parts, jax.Array | None, jax.Array]:
        """Return `_folded` of the kernel in which the light items have the log-quality `log_light`."""
        return _folded(parts.with_quality(constant(np.where(light, log_light, log_quality), parts.dtype)))

    heavy, bernoulli_probs, moderate = folded_with(-np.inf)
    if not moderate or (orthonormal := orthonormalize(heavy)).may_miss_rows:
        return None
    if not light.any():
        return orthonormal, bernoulli_probs
    if int(orthonormal.span) < parts.features.shape[1]:
        typical = log_quality[log_quality >= -_MAX_FOLDED]
        if not typical.size or int(orthonormalize(folded_with(np.median(typical))[0]).span) > int(orthonormal.span):
            return None
    whole, bernoulli_probs, _ = folded_with(np.maximum(log_quality, _LIGHTEST))
    return orthonormalize(whole), bernoulli_probs


@compiled
def _narrowed(parts: Parts) -> Parts:
    """Return the same kernel with at most M features, from a QR factorisation. Qualities and diagonal are left out."""
    parts = parts.equilibrated()
    basis, triangle = linalg.qr(parts.features.T)
    return _plain(triangle.T, None if parts.inner is None else bilinear(basis.T, parts.inner))


@compiled
def _folded(parts: Parts) -> tuple[Parts, jax.Array | None, jax.Array]:
    """Return the kernel with its weights multiplied in, its Bernoulli probabilities, and whether that is safe.

    The probabilities are `[M]`, or None with no diagonal. It is safe if every nonzero weight is within
    `_MAX_FOLDED` in its log.
    """
    bernoulli_probs, log_weights = None, parts.qualities()
    if parts.diagonal is not None:
        (bernoulli_probs, _), _, log_weights = split_off_bernoulli(parts.diagonal, log_weights)
    moderate = ((jnp.abs(log_weights) <= _MAX_FOLDED) | (log_weights == -jnp.inf)).all()
    features = parts.features * jnp.exp(log_weights / 2)[:, None]
    if features.shape[1] > len(features):
        return _narrowed(dataclasses.replace(parts, features=features)), bernoulli_probs, moderate
    return _plain(features, parts.inner), bernoulli_probs, moderate


@compiled
def _capped(parts: Parts) -> tuple[Parts, jax.Array | None]:
    """Return a plain kernel with its heavy directions held down to `_CERTAIN`, and any Bernoulli probabilities."""
    if parts.inner is None and parts.num_items > parts.features.shape[1]:  # Only an X gets a core there.
        parts = dataclasses.replace(parts, inner=parts.inner_or_identity())
    marginal = form_of(parts).at(0.0)
    assert marginal.core is not None
    features, inner = marginal.core.capped(_CERTAIN)
    inner = linalg.symmetric_part(inner) if parts.symmetric else inner
    inner = jnp.where(jnp.isnan(marginal.log_normalizer), jnp.nan, inner)
    return _plain(marginal.basis() @ features, inner), marginal.bernoulli_probs


def _plain(features: jax.Array, inner: jax.Array | None) -> Parts:
    return Parts(features, inner, diagonal=None, log_quality=None, symmetric=None)
