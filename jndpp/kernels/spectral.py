"""The Youla decomposition, and the symmetric proposal kernel that the paper builds from it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jndpp.kernels.build import from_factors
from jndpp.kernels.kernel import Kernel, is_plain, omits_inner, require_kernel
from jndpp.kernels.marginal import form_of
from jndpp.kernels.mixture import table_of
from jndpp.kernels.orthonormal import (
    Orthonormal,
    compress,
    has_uneven_rows,
    is_in_doubt,
    orthonormalize,
    precision_remedy,
    with_warning,
)
from jndpp.kernels.parts import Parts, parts_of
from jndpp.kernels.similarity.kernel import SimilarityKernel
from jndpp.numerics import linalg
from jndpp.numerics.checks import is_traced
from jndpp.numerics.derivatives import differentiable_once
from jndpp.numerics.devices import compiled, constant, full_precision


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
    return _youla(differentiable_once("youla", from_factors(None, B, D)))


def proposal_kernel(kernel: Kernel | SimilarityKernel) -> Any:
    """The symmetric L̂ = sym L + |skew L| of Theorem 1, with det(L_Y) ≤ det(L̂_Y) for all Y. Costs O(Md² + d³).

    >>> skew = jndpp.from_dense([[0, 2], [-2, 0]])
    >>> bool(jnp.allclose(jndpp.to_dense(jndpp.proposal_kernel(skew)), 2 * jnp.eye(2), atol=1e-5))
    True
    """
    if isinstance(kernel, SimilarityKernel):
        return kernel
    require_kernel(kernel)
    if is_plain(kernel) and not omits_inner(kernel):
        return _proposal_kernel(differentiable_once("proposal_kernel", kernel), with_warning(orthonormalize(kernel)))
    if parts_of(kernel).symmetric:
        return kernel
    proposal, sound = _weighted_proposal(differentiable_once("proposal_kernel", kernel))
    if not is_traced(sound) and not sound:
        dtype = kernel.features.dtype
        raise ValueError(f"kernel's qualities are too far apart to find |skew L| in {dtype}. {precision_remedy(dtype)}")
    return proposal


def expected_proposals(kernel: Kernel | SimilarityKernel) -> jax.Array:
    """det(I + L̂) / det(I + L), the mean number of proposals that rejection needs a sample. Costs O(Md² + d³).

    >>> round(float(jndpp.expected_proposals(jndpp.from_dense([[0, 1], [-1, 0]]))), 3)
    2.0
    """
    if isinstance(kernel, SimilarityKernel):
        return constant(1, table_of(kernel)[1])
    require_kernel(kernel)
    if is_plain(kernel) and not omits_inner(kernel):
        return _expected_proposals(
            differentiable_once("expected_proposals", kernel), with_warning(orthonormalize(kernel))
        )
    return _normalizer_ratio(parts_of(proposal_kernel(kernel)), parts_of(kernel))


def proposal_core(core: jax.Array) -> jax.Array:
    """Â = sym A + |skew A|, so that L̂ = U Â Uᵀ."""
    return linalg.symmetric_part(core) + _absolute(linalg.skew_part(core))


def log_expected_proposals(core: jax.Array) -> jax.Array:
    """log det(I + Â) − log det(I + A), for L = U A Uᵀ with an orthonormal U (Han et al. 2022, section 4.3)."""
    identity = linalg.identity_like(core)
    return linalg.log_det(identity + proposal_core(core)) - linalg.log_det(identity + core)


@compiled
def _youla(skew: Kernel) -> tuple[jax.Array, jax.Array]:
    basis, triangle = linalg.qr(lax.stop_gradient(skew.features))
    num_pairs = len(triangle) // 2
    _, planes = linalg.eigh(1j * linalg.skew_part(triangle @ lax.stop_gradient(skew.inner) @ triangle.T))
    pairs = jnp.stack([planes.imag, planes.real], axis=2).reshape(len(triangle), -1)[:, : 2 * num_pairs]
    # Where σ vanishes the two parts of an eigenvector need not be orthogonal. QR completes the basis there.
    vectors = basis @ linalg.qr(pairs)[0]
    coordinates = vectors.T @ skew.features
    sigma = ((coordinates[::2] @ skew.inner) * coordinates[1::2]).sum(axis=1)
    return linalg.with_tangent(lax.cummin(jnp.maximum(lax.stop_gradient(sigma), 0)), sigma), vectors


@compiled
def _proposal_kernel(kernel: Kernel, orthonormal: Orthonormal) -> Kernel:
    basis, core = compress(kernel, orthonormal)
    return Kernel._unchecked(basis, proposal_core(core))


@compiled
def _weighted_proposal(kernel: Kernel) -> tuple[Kernel, jax.Array]:
    """|skew L| mixes the items, so here the qualities must be multiplied in. Also whether that lost nothing."""
    log_quality = parts_of(kernel).qualities()
    top = jnp.nan_to_num(lax.stop_gradient(log_quality.max()), nan=jnp.nan, neginf=0)
    roots = jnp.exp((log_quality - top) / 2)
    folded = Kernel._unchecked(kernel.features * roots[:, None], kernel.inner)
    orthonormal, vanished = orthonormalize(folded), ((roots**2 == 0) & (log_quality > -jnp.inf)).any()
    sound = ~vanished & ~(is_in_doubt(orthonormal) & has_uneven_rows(folded.features))
    proposal = _proposal_kernel(folded, orthonormal)
    diagonal = None if kernel.diagonal is None else kernel.diagonal * roots**2
    return proposal._replace(diagonal=diagonal, log_quality=jnp.full_like(roots, jnp.where(sound, top, jnp.nan))), sound


@compiled
def _normalizer_ratio(first: Parts, second: Parts) -> jax.Array:
    return jnp.exp(form_of(first).at(0.0).log_normalizer - form_of(second).at(0.0).log_normalizer)


@compiled
def _expected_proposals(kernel: Kernel, orthonormal: Orthonormal) -> jax.Array:
    return jnp.exp(log_expected_proposals(compress(kernel, orthonormal)[1]))


@jax.custom_jvp
@full_precision
def _absolute(skew: jax.Array) -> jax.Array:
    """(S Sᵀ)^½ from an SVD, since the square roots of the eigenvalues of S Sᵀ lose half the digits."""
    values, vectors = linalg.left_svd(skew)
    return linalg.symmetric_part((vectors * values) @ vectors.T)


@_absolute.defjvp
@full_precision
def _absolute_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    (skew,), (change,) = primals, tangents
    values, vectors = linalg.left_svd(skew)
    sums = values[:, None] + values
    weights = jnp.where(sums > linalg.noise_level(skew) * values[0], 1 / linalg.positive_or_one(sums), 0)
    square_change = vectors.T @ (change @ skew.T + skew @ change.T) @ vectors
    return _absolute(skew), vectors @ (weights * square_change) @ vectors.T
