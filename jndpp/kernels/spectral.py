"""The Youla decomposition, and the symmetric proposal kernel that the rejection sampler builds from it.

A skew matrix is S = Σ_j σ_j (y_{2j−1} y_{2j}ᵀ − y_{2j} y_{2j−1}ᵀ) for orthonormal vectors y and σ_j ≥ 0. Its absolute
value |S| = (S Sᵀ)^½ is Σ_j σ_j (y_{2j−1} y_{2j−1}ᵀ + y_{2j} y_{2j}ᵀ). The proposal kernel is L̂ = sym L + |skew L|, for
which det L_Y ≤ det L̂_Y on every subset Y. See Han et al. (2022), "Scalable Sampling for Nonsymmetric Determinantal
Point Processes", section 4 and Algorithm 4.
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

    `core` is the A `[d, d]` of L = U A Uᵀ with an orthonormal U. See Han et al. (2022), section 4.3.
    """
    identity = linalg.identity_like(core)
    return linalg.log_det(identity + proposal_core(core)) - linalg.log_det(identity + core)


@compiled
def youla_decomposition(skew: Kernel) -> tuple[jax.Array, jax.Array]:
    """Return σ `[p]`, descending, and the vectors y `[M, 2p]` of S = B C Bᵀ, by Algorithm 4 of Han et al. (2022).

    `skew` has the features B `[M, d]` and the skew inner matrix C, the paper's D − Dᵀ; p is ⌊min(M, d) / 2⌋. Only σ has
    a derivative. The paper takes Re z ∓ Im z of an eigenvector z, and this takes Im z and Re z, which span the same
    plane.
    """
    # Line 2: the eigenvectors of the small matrix.
    basis, eigenvectors = _skew_eigenvectors(skew)
    # Lines 5 to 7: their real and imaginary parts, normalised and taken back to the items.
    vectors = basis @ _orthonormal_pairs(eigenvectors)
    # Line 4, as σ_j = y_{2j−1}ᵀ S y_{2j}, which has a derivative where the eigendecomposition has none.
    coordinates = vectors.T @ skew.features
    sigma = ((coordinates[::2] @ skew.inner) * coordinates[1::2]).sum(axis=1)
    return _descending_and_non_negative(sigma), vectors


def _skew_eigenvectors(skew: Kernel) -> tuple[jax.Array, jax.Array]:
    """Return Q `[M, n]` of B = Q R, and the eigenvectors `[n, n]` of i R C Rᵀ by descending eigenvalue, as constants.

    R C Rᵀ has the nonzero eigenvalues of the paper's C BᵀB. It is skew, so a Hermitian solver takes i times it.
    """
    basis, triangle = linalg.qr(lax.stop_gradient(skew.features))
    _, eigenvectors = linalg.eigh(1j * linalg.skew_part(triangle @ lax.stop_gradient(skew.inner) @ triangle.T))
    return basis, eigenvectors


def _orthonormal_pairs(eigenvectors: jax.Array) -> jax.Array:
    """Return the imaginary and the real part of each of the first ⌊n/2⌋ `eigenvectors`, as orthonormal columns."""
    size = len(eigenvectors)
    pairs = jnp.stack([eigenvectors.imag, eigenvectors.real], axis=2).reshape(size, -1)[:, : 2 * (size // 2)]
    # Where σ vanishes the two parts of an eigenvector need not be orthogonal. QR completes the basis there.
    return linalg.qr(pairs)[0]


def _descending_and_non_negative(sigma: jax.Array) -> jax.Array:
    """Return `sigma` with any order or sign that rounding has spoilt put right, and with its own derivative."""
    return linalg.with_tangent(lax.cummin(jnp.maximum(lax.stop_gradient(sigma), 0)), sigma)


@compiled
def proposal_of(kernel: Parts, orthonormal: Orthonormal) -> Kernel:
    """Return the proposal kernel L̂ = U Â Uᵀ of Z X Zᵀ, given its `orthonormal` basis U."""
    basis, core = compress(kernel, orthonormal)
    return Kernel._unchecked(basis, proposal_core(core))


@compiled
def weighted_proposal_of(kernel: Parts) -> tuple[Kernel, jax.Array]:
    """Return the proposal kernel of a kernel with qualities or a diagonal, and whether it is accurate.

    |skew L| mixes the items, so the qualities must be multiplied into the features first. If that may have lost a light
    item, the flag is False and the proposal's qualities are NaN.
    """
    log_quality = kernel.qualities()
    top = jnp.nan_to_num(lax.stop_gradient(log_quality.max()), nan=jnp.nan, neginf=0)
    roots = jnp.exp((log_quality - top) / 2)
    folded = Parts(
        features=kernel.features * roots[:, None],
        inner=kernel.inner,
        diagonal=None,
        log_quality=None,
        symmetric=kernel.symmetric,
    )
    orthonormal, underflowed = orthonormalize(folded), ((roots**2 == 0) & (log_quality > -jnp.inf)).any()
    accurate = ~underflowed & ~orthonormal.may_miss_rows
    diagonal = None if kernel.diagonal is None else kernel.diagonal * roots**2
    shared_quality = jnp.full_like(roots, jnp.where(accurate, top, jnp.nan))
    proposal = proposal_of(folded, orthonormal)._replace(diagonal=diagonal, log_quality=shared_quality)
    # A symmetric kernel is its own proposal, whatever its qualities.
    itself, symmetric = (
        Kernel._unchecked(kernel.features, kernel.inner, kernel.diagonal, log_quality),
        kernel.is_symmetric(),
    )
    return jax.tree.map(functools.partial(jnp.where, symmetric), itself, proposal), accurate | symmetric


@compiled
def normalizer_ratio(first: Parts, second: Parts) -> jax.Array:
    """Return det(I + L) of the `first` kernel, divided by that of the `second`."""
    return jnp.exp(form_of(first).at(0.0).log_normalizer - form_of(second).at(0.0).log_normalizer)


@compiled
def proposals_in_basis(kernel: Parts, orthonormal: Orthonormal) -> jax.Array:
    """Return the mean number of proposals for one sample of Z X Zᵀ, given its `orthonormal` basis."""
    return jnp.exp(log_expected_proposals(compress(kernel, orthonormal)[1]))


@jax.custom_jvp
@full_precision
def _absolute(skew: jax.Array) -> jax.Array:
    """Return |S| = (S Sᵀ)^½ from an SVD, since the square roots of the eigenvalues of S Sᵀ lose half the digits."""
    values, vectors = linalg.left_svd(skew)
    return linalg.symmetric_part((vectors * values) @ vectors.T)


@_absolute.defjvp
@full_precision
def _absolute_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """Solve |S| d|S| + d|S| |S| = d(S Sᵀ) in the eigenbasis of |S|, with no change within its null space."""
    (skew,), (change,) = primals, tangents
    values, vectors = linalg.left_svd(skew)
    sums = values[:, None] + values
    weights = jnp.where(sums > linalg.noise_level(skew) * values[0], 1 / linalg.positive_or_one(sums), 0)
    square_change = vectors.T @ (change @ skew.T + skew @ change.T) @ vectors
    return _absolute(skew), vectors @ (weights * square_change) @ vectors.T
