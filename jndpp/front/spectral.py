"""`youla`, `proposal_kernel` and `expected_proposals`: the parts of the paper's rejection sampler.

"The paper" is Han et al., "Scalable Sampling for Nonsymmetric Determinantal Point Processes" (ICLR 2022). It draws from
a nonsymmetric L by proposing from the symmetric L̂ = sym L + |skew L|, where sym L = (L + Lᵀ) / 2, skew L = (L − Lᵀ) /
2 and |S| = (S Sᵀ)^½. A symmetric kernel, as every `SimilarityKernel` is, is its own L̂.

`kernels/spectral.py` does the computing. A "plain" kernel is just Z X Zᵀ, with features Z `[M, d]` and an inner matrix
X, and with no qualities or extra diagonal. Its L̂ comes straight from an orthonormal basis of Z.
"""

from typing import Any

import jax
from jax.typing import ArrayLike

from jndpp.front.factors import from_factors
from jndpp.front.padding import with_items, with_round_catalogue
from jndpp.front.structure import checked_orthonormal, known_parts
from jndpp.kernels.kernel import Kernel, omits_inner, require_kernel
from jndpp.kernels.mixture import table_of
from jndpp.kernels.similarity.kernel import SimilarityKernel
from jndpp.kernels.spectral import (
    normalizer_ratio,
    proposal_of,
    proposals_in_basis,
    weighted_proposal_of,
    youla_decomposition,
)
from jndpp.kernels.validity import precision_remedy
from jndpp.numerics.derivatives import differentiable_once
from jndpp.numerics.placement import constant, is_traced, on_input_device, resized


@on_input_device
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
    # With fewer items than features, the number of pairs follows the number of items.
    padded = with_round_catalogue(skew) if skew.num_items > skew.features.shape[1] else skew
    sigma, vectors = youla_decomposition(differentiable_once("youla", padded))
    return sigma, resized(vectors, {0: skew.num_items})


@on_input_device
def proposal_kernel(kernel: Kernel | SimilarityKernel) -> Any:
    """The symmetric L̂ = sym L + |skew L| of Theorem 1, with det(L_Y) ≤ det(L̂_Y) for all Y. Costs O(Md² + d³).

    >>> skew = jndpp.from_dense([[0, 2], [-2, 0]])
    >>> bool(jnp.allclose(jndpp.to_dense(jndpp.proposal_kernel(skew)), 2 * jnp.eye(2), atol=1e-5))
    True
    """
    if isinstance(kernel, SimilarityKernel):
        return kernel
    require_kernel(kernel)
    parts = differentiable_once("proposal_kernel", known_parts(with_round_catalogue(kernel)))
    if parts.is_plain and not omits_inner(kernel):
        return with_items(proposal_of(parts, checked_orthonormal(parts)), kernel.num_items)
    if parts.symmetric:
        return kernel
    proposal, sound = weighted_proposal_of(parts)
    if not is_traced(sound) and not sound:
        remedy = precision_remedy(parts.dtype)
        raise ValueError(f"kernel's qualities are too far apart to find |skew L| in {parts.dtype}. {remedy}")
    return with_items(proposal, kernel.num_items)


@on_input_device
def expected_proposals(kernel: Kernel | SimilarityKernel) -> jax.Array:
    """det(I + L̂) / det(I + L), the mean number of proposals that rejection needs a sample. Costs O(Md² + d³).

    >>> round(float(jndpp.expected_proposals(jndpp.from_dense([[0, 1], [-1, 0]]))), 3)
    2.0
    """
    if isinstance(kernel, SimilarityKernel):
        return constant(1, table_of(kernel)[1])
    require_kernel(kernel)
    parts = known_parts(padded := with_round_catalogue(kernel))
    if parts.is_plain and not omits_inner(kernel):
        return proposals_in_basis(differentiable_once("expected_proposals", parts), checked_orthonormal(parts))
    return normalizer_ratio(known_parts(proposal_kernel(padded)), parts)
