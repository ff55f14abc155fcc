"""The canonical form L = U A Uᵀ that the exact algorithms are prepared from, where U `[M, r]` is orthonormal.

It is the L = Z X Zᵀ of Han et al. (2022) over M items, with orthonormal features. The `[r, r]` matrix A is the "core".
The marginal kernel is then U A (I + A)⁻¹ Uᵀ. Their rejection sampler draws "proposals" from the symmetric kernel

    L̂ = U (sym A + |skew A|) Uᵀ,    where sym A = (A + Aᵀ) / 2, skew A = (A − Aᵀ) / 2 and |S| = (S Sᵀ)^½.

This file holds the types, and `plans/canonical.py` computes them. A kernel is "concrete" if its values are known when
it is prepared, and "traced" if it is prepared inside `jit`, where only its shapes are.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jndpp.kernels.minors import bilinear
from jndpp.kernels.orthonormal import Orthonormal
from jndpp.kernels.spectral import log_expected_proposals, proposal_core
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled


class Diagonalization(NamedTuple):
    """The eigendecomposition of the core in real arithmetic, A = vectors · Λ · dualᵀ, for the thinning sampler.

    Λ = diag(real) + diag(imag) · J, where J is the identity with its columns reversed. So a pair of eigenvalues a ± bi
    is the 2×2 block [[a, b], [−b, a]] on the positions j and r − 1 − j. The arrays are computed in NumPy, and then
    moved to the device.

    Attributes:
        real: `[r]`, the real parts of A's eigenvalues.
        imag: `[r]`, their imaginary parts. A conjugate pair sits at the positions j and r − 1 − j.
        vectors: `[r, r]`, the real and imaginary parts of the eigenvectors, or None if A is Λ already.
        dual: `[r, r]`, the inverse transpose of `vectors`, or None likewise.
    """

    real: Any
    imag: Any
    vectors: Any
    dual: Any


class ProposalSpectrum(NamedTuple):
    """The `eigenvalues` `[r]` of L̂, and the log of det(I + L̂) / det(I + L), the proposals that a sample needs."""

    eigenvalues: jax.Array
    log_expected: jax.Array


class Workload(NamedTuple):
    """The plain Python numbers from which each algorithm estimates the time of a draw, and sizes its buffers.

    Attributes:
        num_items: M.
        rank: r.
        size: the mean size of a sample.
        width: the length of a buffer that a sample all but never overflows.
        proposal_size: the mean size of a proposal from L̂.
        proposal_width: the length of such a buffer for a proposal.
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
        """Return the workload of a kernel of which only the shape is known.

        The buffers have room for any draw from U A Uᵀ, and the expected proposals are infinite, so that rejection is
        not chosen. The mean size is a guess at a typical one. It affects the choice of algorithm, and never the
        distribution.
        """
        return cls(num_items, rank, size=min(rank / 2, 20), width=rank, proposal_size=rank, proposal_width=rank)


class CanonicalForm(NamedTuple):
    """L = U A Uᵀ. For a concrete kernel r is the rank; for a traced one it is min(M, d), with zeros beyond the rank.

    Attributes:
        basis: U, `[M, r]`. Where there is a `proposal`, these are the eigenvectors of L̂.
        core: A, `[r, r]`.
        marginal: A (I + A)⁻¹, `[r, r]`.
        rank: the rank of L.
        log_size_normalizers: `[r + 1]`, the log of det(L_Y) summed over each size. None if the kernel is traced.
        proposal: the spectrum of L̂. For a traced kernel it is None until `in_proposal_basis` has computed it.
        diagonalization: the eigendecomposition of A. None if the kernel is traced, or if it would be inaccurate.
        work: what the time of a draw depends on.
        bernoulli_probs: `[M]`, or None. A kernel with a diagonal term is sampled as the union of a draw from U A Uᵀ
            and of items that are taken independently, with these probabilities.
        is_capped: whether eigenvalues too large for the dtype were lowered, to a size at which their eigenvectors are
            still all but certain to be chosen. The form is then right only for draws with no size and no given items.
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
        eigenvalues, rotation = linalg.eigh(proposal_core(self.core))  # The eigenvalues descend.
        eigenvalues = jnp.where(jnp.arange(len(rotation)) < self.rank, jnp.maximum(eigenvalues, 0), 0)
        proposal = ProposalSpectrum(eigenvalues=eigenvalues, log_expected=log_expected_proposals(self.core))
        # Both are Rᵀ · matrix · R for the rotation R.
        core, marginal = bilinear(rotation.T, self.core), rotation.T @ self.marginal @ rotation
        return self._replace(basis=self.basis @ rotation, core=core, marginal=marginal, proposal=proposal)


@compiled
def rotated_basis(orthonormal: Orthonormal, rotation: jax.Array, *, clean_rows: bool) -> jax.Array:
    """Return the first r columns of the orthonormal basis times `rotation` `[r, r]`, as `[M, r]`.

    Columns beyond the rank of L count as zero. An item can lie wholly in those columns, if the inner matrix cancels its
    features. It then has probability zero, but rounding leaves it a tiny row. With `clean_rows`, such a row is set to
    exactly zero, at the cost of a second product with M rows.
    """
    used = jnp.arange(len(rotation)) < orthonormal.rank
    if not clean_rows:
        return orthonormal.columns @ ((orthonormal.rotation[:, : len(rotation)] * used) @ rotation)
    unrotated = orthonormal.basis()
    basis = (unrotated[:, : len(rotation)] * used) @ rotation
    floor = linalg.noise_level(basis) * jnp.linalg.norm(unrotated, axis=1)
    return jnp.where((jnp.linalg.norm(basis, axis=1) > floor)[:, None], basis, 0)
