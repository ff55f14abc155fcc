"""Bringing any kernel into the form that the prepared algorithms draw from: U A Uᵀ, with an orthonormal U `[M, r]`.

The kernel is a `Parts`: L = Q^½ (diag(δ) + Z X Zᵀ) Q^½ over M items, with the qualities on the diagonal of Q, the
features Z `[M, d]` and the inner matrix X. A draw from it is the union of a draw from a low-rank kernel and a
"Bernoulli part", in which item i is taken independently with the odds qᵢ δᵢ. The low-rank kernel has the features Z and
the "weights" qᵢ / (1 + qᵢ δᵢ) in place of the qualities. Without a diagonal, weights and qualities are the same. The
two parts are independent only while the size is free, so a draw of a fixed size from a kernel with a diagonal does not
use this form.

The low-rank kernel is made orthonormal in the first of these ways that works:

1. A "plain" kernel, which has no qualities and no diagonal, goes straight to `orthonormalize`, after its features are
   cut to M if they are far more.
2. Moderate weights are "folded" into the features: each row of Z is multiplied by the root of its weight.
3. Otherwise the kernel is "capped". Its largest eigenvalues are lowered to a size that the dtype can hold beside the
   others, and at which their eigenvectors are still all but certain to be chosen. That leaves the marginal kernel as it
   was to within 1.5e-8, but not the k-DPPs or the conditionals. So only draws with no size and no given items use a
   capped form.

The first two fail if `orthonormalize` reports `may_miss_rows`: a row so much shorter than the others that its direction
may have been taken for rounding error. That needs values. A kernel is "concrete" if they are known, and "traced" inside
`jit`, where a plain kernel always takes the first way and any other the third. No way follows the third, so its
result is used whatever that flag says.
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

# Weights are multiplied into the features while their logs stay within this. It is a round choice, well inside
# float32's range of about e^±88: a larger one would cap fewer kernels, and leave less room for the features.
_MAX_FOLDED = 30.0
# The log of the size to which capping lowers an eigenvalue. Its eigenvector is then missed with probability 1.5e-8.
_CERTAIN = 18.0
# Lower log-qualities are raised to this. It is 1e13 times lighter than any moderate one, and does not underflow.
_LIGHTEST = -60.0


def canonical_form(parts: Parts) -> CanonicalForm:
    """Return the form U A Uᵀ of any kernel, with its Bernoulli part, in O(Md² + d³).

    The form of a concrete kernel is cut to its rank, and also has the spectra by which an algorithm is chosen.
    """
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
    if parts.is_plain and not is_capped:  # Weights would make well conditioned features look ill conditioned.
        warn_if_ill_conditioned(orthonormal)
    return form._replace(bernoulli_probs=bernoulli_probs, is_capped=is_capped)


def _traced_form(orthonormal: Orthonormal) -> CanonicalForm:
    """Return the form of a traced kernel. Its rank cannot set a shape, so r is min(M, d), and it has no spectra.

    `orthonormal` has the directions that L uses first, so the others can be cut off. For U that is done by
    `rotated_basis`, which keeps as many columns as its rotation, here an identity, has rows.
    """
    width = min(orthonormal.columns.shape)
    core = orthonormal.core()[:width, :width]
    identity = linalg.identity_like(core)
    return CanonicalForm(
        # `clean_rows` sets to zero the row of an item that has probability zero but for rounding error.
        basis=rotated_basis(orthonormal, identity, clean_rows=True),
        core=core,
        marginal=linalg.inverse(identity + core) @ core,
        rank=orthonormal.rank,
        log_size_normalizers=None,
        proposal=None,
        diagonalization=None,
        # The figures from which `"auto"` estimates each algorithm's cost, here from the shape alone.
        work=Workload.of_shape(len(orthonormal.columns), width),
    )


def _with_weights_folded(parts: Parts) -> tuple[Orthonormal, jax.Array | None] | None:
    """Return the orthonormal form of a concrete kernel with its weights folded in, and its Bernoulli probabilities.

    The probabilities are `[M]`, or None with no diagonal. The whole result is None if folding would be inaccurate.

    An item is "light" if its log-quality is finite but below −`_MAX_FOLDED`. Light items do not prevent folding if
    their features lie in the span of the others'. No size can then force one into a sample, so it matters only as a
    given item, and conditioning cancels its weight. That weight may therefore be raised to `_LIGHTEST`. This does not
    hold for an item whose features or δ are so large that it would then be drawn.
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
    is_raised = light & (log_quality < _LIGHTEST)
    if is_raised.any() and jax.device_get(_log_squared_lengths(parts))[is_raised].max() + _LIGHTEST > -_MAX_FOLDED:
        return None
    # `span` is the rank of the features. If the light items might raise it, test that by giving them a typical weight.
    if int(orthonormal.span) < parts.features.shape[1]:
        typical = log_quality[log_quality >= -_MAX_FOLDED]
        if not typical.size or int(orthonormalize(folded_with(np.median(typical))[0]).span) > int(orthonormal.span):
            return None
    # The light items add no direction, so it does not matter if `orthonormalize` takes them for rounding error.
    whole, bernoulli_probs, _ = folded_with(np.maximum(log_quality, _LIGHTEST))
    return orthonormalize(whole), bernoulli_probs


@compiled
def _log_squared_lengths(parts: Parts) -> jax.Array:
    """Return the log of each item's ‖zᵢ‖² + δᵢ, `[M]`, with the scale of X moved into Z."""
    return parts.balanced().log_scale


@compiled
def _narrowed(parts: Parts) -> Parts:
    """Return Z X Zᵀ as a plain kernel with at most M features: with Zᵀ = B R, it is Rᵀ (Bᵀ X B) R.

    Any qualities and diagonal are left out. The columns of Z are first scaled alike, so that none is rounded away.
    """
    parts = parts.equilibrated()
    basis, triangle = linalg.qr(parts.features.T)
    return _plain(triangle.T, None if parts.inner is None else bilinear(basis.T, parts.inner))


@compiled
def _folded(parts: Parts) -> tuple[Parts, jax.Array | None, jax.Array]:
    """Return the kernel with its weights multiplied in, its Bernoulli probabilities, and whether that is safe.

    The probabilities are `[M]`, or None with no diagonal. Folding is safe if the log of every nonzero weight is at most
    `_MAX_FOLDED` in magnitude.
    """
    bernoulli_probs, log_weights = None, parts.log_qualities()
    if parts.diagonal is not None:
        bernoulli, _log_normalizer, log_weights = split_off_bernoulli(parts.diagonal, log_weights)
        bernoulli_probs = bernoulli.p
    moderate = ((jnp.abs(log_weights) <= _MAX_FOLDED) | (log_weights == -jnp.inf)).all()
    features = parts.features * jnp.exp(log_weights / 2)[:, None]
    if features.shape[1] > len(features):
        return _narrowed(dataclasses.replace(parts, features=features)), bernoulli_probs, moderate
    return _plain(features, parts.inner), bernoulli_probs, moderate


@compiled
def _capped(parts: Parts) -> tuple[Parts, jax.Array | None]:
    """Return the capped low-rank kernel as a plain one, and the Bernoulli probabilities `[M]` or None.

    `kernels/marginal/` does the work, since it keeps weights of any size in logs. An invalid kernel gives NaN.
    """
    # With M > d and no X, that package takes a shortcut that never forms the matrix `core`, which is needed here.
    if parts.inner is None and parts.num_items > parts.features.shape[1]:
        parts = dataclasses.replace(parts, inner=parts.inner_or_identity())
    marginal = form_of(parts).at(log_c=0.0)
    assert marginal.core is not None
    # The kernel is V A Vᵀ, where V is `marginal.basis()`. `core` holds A with its magnitudes in logs, and `capped`
    # gives the capped A as features · inner · featuresᵀ.
    features, inner = marginal.core.capped(_CERTAIN)
    inner = linalg.symmetric_part(inner) if parts.symmetric else inner
    inner = jnp.where(jnp.isnan(marginal.log_normalizer), jnp.nan, inner)
    return _plain(marginal.basis() @ features, inner), marginal.bernoulli_probs


def _plain(features: jax.Array, inner: jax.Array | None) -> Parts:
    """Return the kernel features · inner · featuresᵀ, where an `inner` of None is the identity.

    A `symmetric` of None leaves it to the values to show whether the kernel is symmetric.
    """
    return Parts(features=features, inner=inner, diagonal=None, log_quality=None, symmetric=None)
