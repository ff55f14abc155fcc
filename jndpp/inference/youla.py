"""The Youla decomposition and the proposal kernel L̂ = sym L + |skew L| of Han et al., section 4."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jndpp.inference.factors import factors_of
from jndpp.inference.marginal import marginal
from jndpp.kernels.kernel import Kernel, from_factors
from jndpp.kernels.mixture import single_kernel
from jndpp.kernels.similarity import SimilarityKernel
from jndpp.numerics import linalg
from jndpp.numerics.door import door
from jndpp.numerics.status import Fault, Status, fault, first_of, raise_for
from jndpp.numerics.wide import wide_eps, widen


def youla(B: ArrayLike, D: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """Write B (D − Dᵀ) Bᵀ as Σⱼ σⱼ (yⱼ y′ⱼᵀ − y′ⱼ yⱼᵀ): the paper's Algorithm 4. Costs O(MK² + K³).

    Args:
        B: `[M, K]`.
        D: `[K, K]`.

    Returns:
        `sigma` `[n]` in descending order, where n = min(M, K) // 2, and `vectors` `[M, 2n]`, whose columns 2j and
        2j + 1 are yⱼ and y′ⱼ. They are orthonormal even where σ repeats or vanishes. They are not unique, so only
        `sigma` carries a gradient.

    >>> sigma, vectors = jndpp.youla(jnp.eye(2), [[0, 3], [0, 0]])
    >>> round(float(sigma[0]), 3), vectors.shape
    (3.0, (2, 2))
    """
    skew = from_factors(None, B, D)
    return _youla(*linalg.first_derivative_only("youla", (skew.features, skew.inner)))


@door
def _youla(features: jax.Array, skew: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For B = V R, i R (D − Dᵀ) Rᵀ is Hermitian, and an eigenvector for σ > 0 has a pair y, y′ as its two parts."""
    features, skew = widen(features), widen(skew)
    basis, triangle = linalg.qr(lax.stop_gradient(features))
    vectors = linalg.eigh(1j * triangle @ lax.stop_gradient(skew) @ triangle.T)[1][:, ::-1]
    pairs = jnp.stack([vectors.imag, vectors.real], axis=2).reshape(len(vectors), -1)[:, : len(vectors) // 2 * 2]
    vectors = basis @ linalg.qr(pairs)[0]  # Where σ = 0 the parts need not be orthogonal.
    coordinates = vectors.T @ features
    sigma = ((coordinates[::2] @ skew) * coordinates[1::2]).sum(axis=1)
    return linalg.with_tangent(lax.cummin(jnp.maximum(lax.stop_gradient(sigma), 0)), sigma), vectors


def proposal_kernel(kernel: Kernel | SimilarityKernel) -> Any:
    """The symmetric L̂ = sym L + |skew L| of Theorem 1, with det(L_Y) ≤ det(L̂_Y) for all Y. Costs O(Md² + d³).

    >>> skew = jndpp.from_dense([[0, 2], [-2, 0]])
    >>> bool(jnp.allclose(jndpp.to_dense(jndpp.proposal_kernel(skew)), 2 * jnp.eye(2), atol=1e-5))
    True
    """
    if not _stores_inner(single_kernel(kernel)):
        return kernel
    proposal, found = _proposal_kernel(linalg.first_derivative_only("proposal_kernel", kernel))
    raise_for(found)
    return proposal


def expected_proposals(kernel: Kernel | SimilarityKernel) -> jax.Array:
    """det(I + L̂) / det(I + L), the mean number of proposals that rejection needs a sample. Costs O(Md² + d³).

    >>> round(float(jndpp.expected_proposals(jndpp.from_dense([[0, 1], [-1, 0]]))), 3)
    2.0
    """
    ratio, found = _expected_proposals(linalg.first_derivative_only("expected_proposals", single_kernel(kernel)))
    raise_for(found)
    return ratio


@door
def _expected_proposals(kernel: Any) -> tuple[jax.Array, Fault]:
    if not _stores_inner(kernel):
        is_finite = jnp.isfinite(kernel.own(None)).all() & (kernel.log_qualities() < jnp.inf).all()
        return jnp.where(is_finite, 1.0, jnp.nan), fault(~is_finite, Status.INVALID)
    proposal, found = _proposal(kernel)
    own, bound = marginal(factors_of(kernel)), marginal(factors_of(proposal, symmetric=True))
    found = first_of(own.fault, found, bound.fault)
    return found.nan_in(jnp.exp(bound.log_normalizer - own.log_normalizer)), found


def _stores_inner(kernel: Any) -> bool:
    return isinstance(kernel, Kernel) and kernel.stored_inner is not None


def _proposal(kernel: Kernel) -> tuple[Kernel, Fault]:
    """For S = skew L and a constant orthonormal basis U of its range, |S| = S U |Uᵀ S U|⁺ Uᵀ Sᵀ, also to first order.

    The absolute value does not commute with the qualities, so those must fit one Gram matrix.
    """
    features, inner, logs = widen(kernel.features), widen(kernel.inner), kernel.log_qualities()
    rows = features * jnp.exp((logs - linalg.finite_or_zero(lax.stop_gradient(logs.max()))) / 2)[:, None]
    constant = lax.stop_gradient(rows)
    lengths = linalg.positive_or_one(jnp.linalg.norm(constant, axis=0))
    values, vectors = linalg.eigh(linalg.gram((constant / lengths).T))
    is_live = values > 1024 * wide_eps() * values[-1]
    roots = jnp.sqrt(jnp.where(is_live, values, 1))
    change, back = vectors / lengths[:, None] / roots, roots[:, None] * vectors.T * lengths

    inner, features = back @ inner @ back.T, features @ change
    projection = (constant @ change * is_live).T @ (rows @ change)
    across = linalg.skew_part(inner) @ projection.T
    core = projection @ across
    sigma, vectors = linalg.left_svd(lax.stop_gradient(core))
    is_kept = sigma > 1024 * wide_eps() * sigma[0]
    sigma = jnp.where(is_kept, sigma, 1)
    slopes = -jnp.outer(is_kept / sigma, is_kept / sigma) / (sigma[:, None] + sigma)  # Those of x^−½ between σ².
    inverse = linalg.with_tangent(jnp.diag(is_kept / sigma), slopes * linalg.gram(vectors.T @ core))
    absolute = across @ vectors @ inverse @ (across @ vectors).T

    squares = lax.stop_gradient(features * roots) ** 2
    is_lost = ((squares @ ~is_live > wide_eps() ** 0.5 * squares.sum(axis=1)) & (logs > -jnp.inf)).any()
    found = fault(is_lost & (kernel.inner != kernel.inner.T).any(), Status.TOO_STEEP)
    return kernel._replace(features=features, inner=found.nan_in(linalg.symmetric_part(inner + absolute))), found


_proposal_kernel = door(_proposal)


def proposal_core(core: jax.Array) -> jax.Array:
    """Return sym A + |skew A|, which is L̂ for L = A, or for L = U A Uᵀ in the same orthonormal basis."""
    sigma, vectors = linalg.left_svd(linalg.skew_part(core))
    return linalg.symmetric_part(core + (vectors * sigma) @ vectors.T)


def log_expected_proposals(core: jax.Array) -> jax.Array:
    identity = linalg.identity_like(core)
    return linalg.log_det(identity + proposal_core(core)) - linalg.log_det(identity + core)


@door
def core_of(kernel: Kernel) -> jax.Array:
    """Return A for which Z X Zᵀ = U A Uᵀ with an orthonormal U."""
    values, vectors = linalg.eigh(linalg.gram(widen(kernel.features).T))
    root = vectors * jnp.sqrt(jnp.maximum(values, 0))
    return root.T @ widen(kernel.inner) @ root
