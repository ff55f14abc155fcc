"""The canonical form that every sampler is prepared from."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.kernels.minors import bilinear
from jndpp.kernels.orthonormal import Orthonormal
from jndpp.kernels.parts import Parts
from jndpp.kernels.spectral import log_expected_proposals, proposal_core
from jndpp.numerics import linalg
from jndpp.numerics.checks import is_traced
from jndpp.numerics.devices import compiled

# The default `max_size` is exceeded with a probability below this.
_OVERFLOW = 5e-10


class Diagonalization(NamedTuple):
    """A = vectors · Λ · dualᵀ, with Λ as in `Blocks`. Both matrices are None if A is Λ already."""

    real: jax.Array
    imag: jax.Array
    vectors: jax.Array | None
    dual: jax.Array | None


class ProposalSpectrum(NamedTuple):
    """The eigenvalues `[r]` of L̂, and the log of the expected number of proposals."""

    eigenvalues: jax.Array
    log_expected: jax.Array


class Workload(NamedTuple):
    """What a draw's time depends on. `size` and `proposal_size` are means, and `width` is the capacity for a sample."""

    num_items: int
    rank: int
    size: float
    width: int
    proposal_size: float
    log_proposals: float
    symmetric: bool
    diagonalized: bool
    traced: bool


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
        symmetric: whether L is known to be symmetric.
        parts: the kernel as it was given.
    """

    basis: jax.Array
    core: jax.Array
    marginal: jax.Array
    rank: jax.Array
    log_size_normalizers: jax.Array | None
    proposal: ProposalSpectrum | None
    diagonalization: Diagonalization | None
    symmetric: bool
    parts: Parts

    def in_proposal_basis(self) -> "CanonicalForm":
        """With the eigenvectors of L̂ as U. A concrete form has them already, and a traced one only on demand."""
        if self.proposal is not None:
            return self
        eigenvalues, turn = linalg.eigh(proposal_core(self.core))
        eigenvalues = jnp.where(jnp.arange(len(turn)) < self.rank, jnp.maximum(eigenvalues, 0), 0)
        proposal = ProposalSpectrum(eigenvalues, log_expected_proposals(self.core))
        core, marginal = bilinear(turn.T, self.core), turn.T @ self.marginal @ turn
        return self._replace(basis=self.basis @ turn, core=core, marginal=marginal, proposal=proposal)

    def widths(self) -> tuple[int, int]:
        """Capacity for a sample and for a proposal. Multiples of 4 let similar kernels share a compiled program."""
        if is_traced(self):
            return len(self.core), len(self.core)

        def width(probs: np.ndarray, overflow: float) -> int:
            needed = int(np.count_nonzero(np.cumsum(probs[::-1]) > overflow)) - 1
            return min(len(self.core), max(4, -(-needed // 4) * 4))

        assert self.proposal is not None
        sample_probs, proposal_probs = self._size_probs()
        # Every proposal on the way to a sample must fit.
        rarely = _OVERFLOW * np.exp(-float(self.proposal.log_expected))
        return width(sample_probs, _OVERFLOW), width(proposal_probs, rarely)

    def workload(self) -> Workload:
        (num_items, rank), width = self.basis.shape, self.widths()[0]
        if is_traced(self):  # The size is unknown, so take a typical one, and rejection may be hopeless.
            return Workload(num_items, rank, min(rank / 2, 20), width, rank, np.inf, False, False, True)
        assert self.proposal is not None
        size, proposal_size = (float(probs @ np.arange(rank + 1)) for probs in self._size_probs())
        log_proposals, diagonalized = float(self.proposal.log_expected), self.diagonalization is not None
        return Workload(num_items, rank, size, width, proposal_size, log_proposals, self.symmetric, diagonalized, False)

    def _size_probs(self) -> tuple[np.ndarray, np.ndarray]:
        """The size distributions of a sample and of a proposal."""
        assert self.proposal is not None
        log_e, values = (np.asarray(each, float) for each in (self.log_size_normalizers, self.proposal.eigenvalues))
        bernoulli = ([1 / (1 + value), value / (1 + value)] for value in values)
        return np.exp(log_e - np.logaddexp.reduce(log_e)), functools.reduce(np.convolve, bernoulli, np.ones(1))


def traced_form(parts: Parts, orthonormal: Orthonormal) -> CanonicalForm:
    width = min(orthonormal.columns.shape)
    core = orthonormal.core()[:width, :width]
    basis = rotated_basis(orthonormal, identity := linalg.identity_like(core), clean_rows=True)
    marginal = linalg.inverse(identity + core) @ core
    return CanonicalForm(basis, core, marginal, orthonormal.rank, None, None, None, False, parts)


@compiled
def rotated_basis(orthonormal: Orthonormal, turn: jax.Array, *, clean_rows: bool) -> jax.Array:
    """The first columns of U, times `turn`. With `clean_rows`, items outside the range of L get rows of exact zeros."""
    used = jnp.arange(len(turn)) < orthonormal.rank
    basis = orthonormal.columns @ ((orthonormal.rotation[:, : len(turn)] * used) @ turn)
    if not clean_rows:
        return basis
    floor = linalg.noise_level(basis) * jnp.linalg.norm(orthonormal.columns, axis=1)
    return jnp.where((jnp.linalg.norm(basis, axis=1) > floor)[:, None], basis, 0)
