"""The Youla decomposition, and the symmetric proposal kernel that the paper builds from it."""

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
    """Â = sym A + |skew A|, so that L̂ = U Â Uᵀ."""
    return linalg.symmetric_part(core) + _absolute(linalg.skew_part(core))


def log_expected_proposals(core: jax.Array) -> jax.Array:
    """log det(I + Â) − log det(I + A), for L = U A Uᵀ with an orthonormal U (Han et al. 2022, section 4.3)."""
    identity = linalg.identity_like(core)
    return linalg.log_det(identity + proposal_core(core)) - linalg.log_det(identity + core)


@compiled
def youla_decomposition(skew: Kernel) -> tuple[jax.Array, jax.Array]:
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
def proposal_of(kernel: Parts, orthonormal: Orthonormal) -> Kernel:
    basis, core = compress(kernel, orthonormal)
    return Kernel._unchecked(basis, proposal_core(core))


@compiled
def weighted_proposal_of(kernel: Parts) -> tuple[Kernel, jax.Array]:
    """|skew L| mixes the items, so here the qualities must be multiplied in. Also whether that lost nothing."""
    log_quality = kernel.qualities()
    top = jnp.nan_to_num(lax.stop_gradient(log_quality.max()), nan=jnp.nan, neginf=0)
    roots = jnp.exp((log_quality - top) / 2)
    folded = Parts(kernel.features * roots[:, None], kernel.inner, None, None, kernel.symmetric)
    orthonormal, vanished = orthonormalize(folded), ((roots**2 == 0) & (log_quality > -jnp.inf)).any()
    sound = ~vanished & ~orthonormal.may_miss_rows
    diagonal = None if kernel.diagonal is None else kernel.diagonal * roots**2
    shared_quality = jnp.full_like(roots, jnp.where(sound, top, jnp.nan))
    proposal = proposal_of(folded, orthonormal)._replace(diagonal=diagonal, log_quality=shared_quality)
    # A symmetric kernel is its own proposal, whatever its qualities.
    itself, symmetric = (
        Kernel._unchecked(kernel.features, kernel.inner, kernel.diagonal, log_quality),
        kernel.is_symmetric(),
    )
    return jax.tree.map(functools.partial(jnp.where, symmetric), itself, proposal), sound | symmetric


@compiled
def normalizer_ratio(first: Parts, second: Parts) -> jax.Array:
    return jnp.exp(form_of(first).at(0.0).log_normalizer - form_of(second).at(0.0).log_normalizer)


@compiled
def proposals_in_basis(kernel: Parts, orthonormal: Orthonormal) -> jax.Array:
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
