"""The Youla decomposition, and the symmetric proposal kernel of the rejection sampler for a nonsymmetric DPP.

The source is Han et al. (2022), "Scalable Sampling for Nonsymmetric Determinantal Point Processes", section 4 and
Algorithm 4. A kernel L is the sum of its symmetric part sym L = (L + Lᵀ) / 2 and its skew part skew L = (L − Lᵀ) / 2.
The Youla decomposition writes a skew matrix S with orthonormal vectors y and values σ_j ≥ 0 as

    S = Σ_j σ_j (y_{2j−1} y_{2j}ᵀ − y_{2j} y_{2j−1}ᵀ).

Its absolute value |S| = (S Sᵀ)^½ is then Σ_j σ_j (y_{2j−1} y_{2j−1}ᵀ + y_{2j} y_{2j}ᵀ). The "proposal kernel" is

    L̂ = sym L + |skew L|,

for which det L_Y ≤ det L̂_Y on every subset Y (Theorem 1). The sampler proposes a Y from the symmetric DPP L̂, and
accepts it with probability det L_Y / det L̂_Y. So one sample takes det(I + L̂) / det(I + L) proposals on average.

Kernels over M items come here as `Parts`: L = Q^½ (diag(δ) + Z X Zᵀ) Q^½, with features Z `[M, d]`, an inner matrix X
`[d, d]`, and optionally a diagonal δ and a diagonal matrix Q of qualities. An `Orthonormal` is the result of
`orthonormalize`, from which `compress` gives Z X Zᵀ = U A Uᵀ, with an orthonormal U `[M, d]` and a "core" A `[d, d]`.
If Z has a rank below d, the last columns of U are zero. `with_tangent(a, b)` has the value of a and the derivative of
b.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.kernel import Kernel
from jndpp.kernels.marginal import form_of
from jndpp.kernels.orthonormal import Orthonormal, compress, orthonormalize
from jndpp.kernels.parts import Parts
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled, full_precision


def proposal_core(core: jax.Array) -> jax.Array:
    """Return Â = sym A + |skew A| for the `core` A `[d, d]`. If L = U A Uᵀ for an orthonormal U, then L̂ = U Â Uᵀ."""
    return linalg.symmetric_part(core) + _absolute(linalg.skew_part(core))


def log_expected_proposals(core: jax.Array) -> jax.Array:
    """Return log det(I + Â) − log det(I + A), the log of the mean number of proposals for one sample.

    `core` is A `[d, d]`, and Â is its `proposal_core`. Since U is orthonormal, these are the determinants of I + L̂ and
    I + L. See Han et al. (2022), section 4.3.
    """
    identity = linalg.identity_like(core)
    return linalg.log_det(identity + proposal_core(core)) - linalg.log_det(identity + core)


@compiled
def youla_decomposition(skew: Kernel) -> tuple[jax.Array, jax.Array]:
    """Return σ `[p]`, descending, and the vectors y `[M, 2p]` of S = B C Bᵀ, by Algorithm 4 of Han et al. (2022).

    `skew` holds B `[M, d]` as its features, and as its inner matrix the skew C `[d, d]`, which is the paper's D − Dᵀ.
    p is ⌊min(M, d) / 2⌋. Only σ has a derivative. The comments give the line numbers of the algorithm.

    An eigenvector z of S with the eigenvalue −iσ has S Re z = σ Im z and S Im z = −σ Re z. So Im z and Re z, once
    normalised, are a pair y_{2j−1} and y_{2j}. The paper takes Re z ∓ Im z, which span the same plane.
    """
    # Line 2: the eigenvectors of S, as coordinates in an orthonormal basis of the columns of B.
    basis, eigenvectors = _skew_eigenvectors(skew)
    # Lines 5 to 7: their real and imaginary parts, normalised, and expanded from those coordinates to length M.
    vectors = basis @ _orthonormal_pairs(eigenvectors)
    # Line 4, as σ_j = y_{2j−1}ᵀ S y_{2j}, which has a derivative where the eigendecomposition has none.
    coordinates = vectors.T @ skew.features
    sigma = ((coordinates[::2] @ skew.inner) * coordinates[1::2]).sum(axis=1)
    return _descending_and_non_negative(sigma), vectors


def _skew_eigenvectors(skew: Kernel) -> tuple[jax.Array, jax.Array]:
    """Return an orthonormal basis V `[M, n]` of the columns of B, and the eigenvectors `[n, n]` of S in that basis.

    Here n is min(M, d). With the QR factorisation B = V R, S is V (R C Rᵀ) Vᵀ. The small matrix R C Rᵀ has the nonzero
    eigenvalues of the paper's C BᵀB, and unlike that it is skew. So i R C Rᵀ is Hermitian, with the real eigenvalues
    ±σ_j, and a Hermitian solver serves. The eigenvectors are columns, by descending eigenvalue, so that those for +σ_j
    come first. Neither result has a derivative.
    """
    basis, triangle = linalg.qr(lax.stop_gradient(skew.features))
    _, eigenvectors = linalg.eigh(1j * linalg.skew_part(triangle @ lax.stop_gradient(skew.inner) @ triangle.T))
    return basis, eigenvectors


def _orthonormal_pairs(eigenvectors: jax.Array) -> jax.Array:
    """Return Im z₁, Re z₁, Im z₂, … as orthonormal columns `[n, 2⌊n/2⌋]`, for the first ⌊n/2⌋ `eigenvectors` z."""
    size = len(eigenvectors)
    pairs = jnp.stack([eigenvectors.imag, eigenvectors.real], axis=2).reshape(size, -1)[:, : 2 * (size // 2)]
    # Where σ > 0 the columns are orthogonal already, and QR only normalises them. Where σ = 0 they need not be, and QR
    # replaces them by vectors that are. `linalg.qr` flips no column's sign, which would flip that of σ.
    return linalg.qr(pairs)[0]


def _descending_and_non_negative(sigma: jax.Array) -> jax.Array:
    """Return `sigma` `[p]` made non-negative and descending, which it is already but for rounding error.

    The correction changes only the value. The derivative stays that of `sigma`.
    """
    corrected = lax.cummin(jnp.maximum(lax.stop_gradient(sigma), 0))
    return linalg.with_tangent(corrected, sigma)


@compiled
def proposal_of(kernel: Parts, orthonormal: Orthonormal) -> Kernel:
    """Return the proposal kernel L̂ = U Â Uᵀ of L = Z X Zᵀ, given `orthonormal`, which is `orthonormalize(kernel)`."""
    basis, core = compress(kernel, orthonormal)
    proposal = proposal_core(core)
    # The dead columns of U are zero, so the second term has only a derivative.
    carrier = basis + basis @ _dead_to_live(orthonormal, lax.stop_gradient(core), lax.stop_gradient(proposal))
    return Kernel._unchecked(linalg.with_tangent(basis, carrier), proposal)


def _dead_to_live(orthonormal: Orthonormal, core: jax.Array, proposal: jax.Array) -> jax.Array:
    """Return the G `[d, d]` for which the features U + U G give L̂ its whole derivative, also where Z lacks full rank.

    If Z has dependent columns, U has live columns U₁, as many as `orthonormal.span`, and then "dead" ones U₀ that are
    zero. `orthonormal.inner` is X in this basis. `core` is A, the same with zeros in the dead rows and columns, and
    `proposal` is Â. ⁺ marks a pseudo-inverse. When a change of Z moves U₀ off zero:

    1. sym L gains U₀ (sym X)₀₁ U₁ᵀ and its transpose, and skew L gains U₀ (skew X)₀₁ U₁ᵀ less its transpose.
    2. With S = skew A, the latter moves the range of skew L as if U₁ had gained U₀ (skew X)₀₁ S⁺. Then |skew L| gains
       U₀ (skew X)₀₁ S⁺ |S| U₁ᵀ and its transpose, and S⁺ |S| is Sᵀ |S|⁺.
    3. So L̂ gains U₀ C U₁ᵀ and its transpose, with C = (sym X)₀₁ + (skew X)₀₁ Sᵀ |S|⁺. Â has zeros in those rows, so
       the change is made by adding U₀ C Â⁺ to U₁.

    Where the change also raises the rank of skew L, |skew L| has no derivative, and this leaves that part out.
    """

    def pseudo_inverse(matrix: jax.Array) -> jax.Array:
        values, vectors = linalg.eigh(matrix)
        is_kept = values > linalg.noise_level(values) * values[0]
        return (vectors * (is_kept / linalg.positive_or_one(values))) @ vectors.T

    inner, skew = orthonormal.inner, linalg.skew_part(core)
    coupling = linalg.symmetric_part(inner) + linalg.skew_part(inner) @ skew.T @ pseudo_inverse(_absolute(skew))
    is_dead = jnp.arange(len(core)) >= orthonormal.span
    return is_dead[:, None] * (coupling @ pseudo_inverse(proposal))


@compiled
def weighted_proposal_of(kernel: Parts) -> tuple[Kernel, jax.Array]:
    """Return the proposal kernel of a kernel with qualities or a diagonal, and whether it is accurate.

    The absolute value does not commute with the qualities: |Q^½ S Q^½| is not Q^½ |S| Q^½. So the qualities must be
    multiplied into the features first. An item whose quality is far below the largest can be lost there, to underflow
    or by being taken for rounding error. If that may have happened, the flag is False and the result's qualities are
    NaN.
    """
    # Multiply in the qualities relative to the largest, so that none overflows.
    log_quality = kernel.log_qualities()
    log_top = jnp.nan_to_num(lax.stop_gradient(log_quality.max()), nan=jnp.nan, neginf=0)
    roots = jnp.exp((log_quality - log_top) / 2)
    folded = Parts(
        features=kernel.features * roots[:, None],
        inner=kernel.inner,
        diagonal=None,
        log_quality=None,
        symmetric=kernel.symmetric,
    )
    orthonormal = orthonormalize(folded)
    underflowed = ((roots**2 == 0) & (log_quality > -jnp.inf)).any()
    accurate = ~underflowed & ~orthonormal.may_miss_rows

    # The diagonal belongs to sym L, so it passes into L̂ as it is. The largest quality returns as that of every item.
    diagonal = None if kernel.diagonal is None else kernel.diagonal * roots**2
    shared_log_quality = jnp.full_like(roots, jnp.where(accurate, log_top, jnp.nan))
    proposal = proposal_of(folded, orthonormal)._replace(diagonal=diagonal, log_quality=shared_log_quality)

    # A symmetric kernel is its own proposal, whatever its qualities. Under `jit` only the values may tell which it is.
    unchanged = Kernel._unchecked(kernel.features, kernel.inner, kernel.diagonal, log_quality)
    symmetric = kernel.is_symmetric()
    return jax.tree.map(functools.partial(jnp.where, symmetric), unchanged, proposal), accurate | symmetric


@compiled
def normalizer_ratio(first: Parts, second: Parts) -> jax.Array:
    """Return det(I + L) of the `first` kernel, divided by that of the `second`. Both may have any qualities.

    For a proposal kernel and the kernel that it came from, this is the mean number of proposals for one sample.
    """
    log_first, log_second = (form_of(each).at(log_c=0.0).log_normalizer for each in (first, second))
    return jnp.exp(log_first - log_second)


@compiled
def proposals_in_basis(kernel: Parts, orthonormal: Orthonormal) -> jax.Array:
    """Return the mean number of proposals for one sample of L = Z X Zᵀ, given `orthonormalize(kernel)`."""
    _, core = compress(kernel, orthonormal)
    return jnp.exp(log_expected_proposals(core))


@jax.custom_jvp
@full_precision
def _absolute(skew: jax.Array) -> jax.Array:
    """Return |S| = (S Sᵀ)^½ `[d, d]` for the matrix S = `skew`.

    Its eigenvalues and eigenvectors are the singular values and left singular vectors of S. They come from an SVD,
    since the square roots of the eigenvalues of S Sᵀ would lose half the digits.
    """
    values, vectors = linalg.left_svd(skew)
    return linalg.symmetric_part((vectors * values) @ vectors.T)


@_absolute.defjvp
@full_precision
def _absolute_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """Return |S| and its derivative d|S| along dS. The SVD itself has none, since each σ_j occurs twice.

    Differentiating |S|² = S Sᵀ gives |S| d|S| + d|S| |S| = d(S Sᵀ). In the eigenbasis of |S|, with the eigenvalues s,
    entry (i, j) of d|S| is therefore that of d(S Sᵀ) divided by sᵢ + sⱼ. Where both are zero, |S| has no derivative,
    just as |x| has none at 0, and the entry is set to zero.
    """
    (skew,), (change,) = primals, tangents
    values, vectors = linalg.left_svd(skew)
    sums = values[:, None] + values
    inverse_sums = jnp.where(sums > linalg.noise_level(skew) * values[0], 1 / linalg.positive_or_one(sums), 0)
    square_change = vectors.T @ (change @ skew.T + skew @ change.T) @ vectors
    return _absolute(skew), vectors @ (inverse_sums * square_change) @ vectors.T
