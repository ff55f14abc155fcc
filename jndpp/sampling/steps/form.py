"""The canonical form L = U A Uᵀ that the exact algorithms are prepared from, where U `[M, r]` is orthonormal.

It is the L = Z X Zᵀ of Han et al. (2022) with orthonormal features, so that the marginal kernel is U A (I + A)⁻¹ Uᵀ and
their symmetric proposal is L̂ = U (sym A + |skew A|) Uᵀ. `plans/canonical.py` computes it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jndpp.kernels.minors import bilinear
from jndpp.kernels.orthonormal import Orthonormal
from jndpp.kernels.spectral import log_expected_proposals, proposal_core
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled


class Diagonalization(NamedTuple):
    """A = vectors · Λ · dualᵀ, where Λ = diag(real) + diag(imag) · J and J reverses the order of the columns.

    Attributes:
        real: `[r]`, the real parts of A's eigenvalues.
        imag: `[r]`, their imaginary parts. A conjugate pair sits at the positions j and r − 1 − j.
        vectors: `[r, r]`, real, or None if A is Λ already.
        dual: `[r, r]`, the inverse transpose of `vectors`, or None likewise.
    """

    real: jax.Array
    imag: jax.Array
    vectors: jax.Array | None
    dual: jax.Array | None


class ProposalSpectrum(NamedTuple):
    """The eigenvalues `[r]` of L̂, and the log of the expected number of proposals."""

    eigenvalues: jax.Array
    log_expected: jax.Array


class Workload(NamedTuple):
    """What a draw's time and buffers depend on.

    Attributes:
        num_items: M.
        rank: r.
        size: the mean size of a sample.
        width: the capacity for a sample.
        proposal_size: the mean size of a proposal from L̂.
        proposal_width: the capacity for one.
        log_proposals: the log of the expected number of proposals.
        symmetric: whether L is known to be symmetric.
        diagonalized: whether the form has a `diagonalization`.
    """

    num_items: int
    rank: int
    size: float
    width: int
    proposal_size: float
    proposal_width: int
    log_proposals: float = math.inf
    symmetric: bool = False
    diagonalized: bool = False

    @classmethod
    def of_shape(cls, num_items: int, rank: int) -> "Workload":
        """Return the workload of a kernel with unknown values: a typical size, room for any, and endless rejection."""
        return cls(num_items, rank, size=min(rank / 2, 20), width=rank, proposal_size=rank, proposal_width=rank)


class CanonicalForm(NamedTuple):
    """L = U A Uᵀ. For a concrete kernel r is the rank; for a traced one it is min(M, d), with zeros beyond the rank.

    Attributes:
        basis: U, `[M, r]`. Where there is a `proposal`, these are the eigenvectors of L̂.
        core: A, `[r, r]`.
        marginal: A (I + A)⁻¹.
        rank: the rank of L.
        log_size_normalizers: `[r + 1]`, the log of det(L_Y) summed over each size. None if the kernel is traced.
        proposal: None until `in_proposal_basis`, if the kernel is traced.
        diagonalization: None if the kernel is traced, or cannot be diagonalised accurately.
        work: what the time of a draw depends on.
        bernoulli_probs: `[M]`, those of the independent items that a diagonal adds to each draw; or None.
        is_capped: whether the heaviest directions have been held down, so that only plain draws are right.
    """

    basis: jax.Array
    core: jax.Array
    marginal: jax.Array
    rank: jax.Array
    log_size_normalizers: jax.Array | None
    proposal: ProposalSpectrum | None
    diagonalization: Diagonalization | None
    work: Workload
    bernoulli_probs: jax.Array | None = None
    is_capped: bool = False

    def in_proposal_basis(self) -> "CanonicalForm":
        """Return the form with the eigenvectors of L̂ as U. A concrete form has them already."""
        if self.proposal is not None:
            return self
        eigenvalues, rotation = linalg.eigh(proposal_core(self.core))
        eigenvalues = jnp.where(jnp.arange(len(rotation)) < self.rank, jnp.maximum(eigenvalues, 0), 0)
        proposal = ProposalSpectrum(eigenvalues=eigenvalues, log_expected=log_expected_proposals(self.core))
        core, marginal = bilinear(rotation.T, self.core), rotation.T @ self.marginal @ rotation
        return self._replace(basis=self.basis @ rotation, core=core, marginal=marginal, proposal=proposal)


@compiled
def rotated_basis(orthonormal: Orthonormal, rotation: jax.Array, *, clean_rows: bool) -> jax.Array:
    """Return the first r columns of the orthonormal basis times `rotation` `[r, r]`, as `[M, r]`.

    Columns beyond the rank count as zero. With `clean_rows`, items outside the range of L get rows of exact zeros.
    """
    used = jnp.arange(len(rotation)) < orthonormal.rank
    if not clean_rows:
        return orthonormal.columns @ ((orthonormal.rotation[:, : len(rotation)] * used) @ rotation)
    unrotated = orthonormal.basis()
    basis = (unrotated[:, : len(rotation)] * used) @ rotation
    floor = linalg.noise_level(basis) * jnp.linalg.norm(unrotated, axis=1)
    return jnp.where((jnp.linalg.norm(basis, axis=1) > floor)[:, None], basis, 0)
