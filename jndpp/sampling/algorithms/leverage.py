"""Rejection from L̂ with a tree-free proposal."""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.kernels.subsets import size_of
from jndpp.numerics import polynomials
from jndpp.numerics.devices import compiled
from jndpp.numerics.pytrees import frozen_pytree
from jndpp.sampling.steps import projection, rejection
from jndpp.sampling.steps.algorithm import PLAIN, Algorithm, Kind, Request, odd_size_error
from jndpp.sampling.steps.form import CanonicalForm, Workload
from jndpp.sampling.steps.randomness import Table, build_table, pick, uniform
from jndpp.sampling.steps.rejection import Proposal
from jndpp.sampling.steps.result import Sample

# The table picks a run of this many items and the basis itself picks within it, which keeps the table small.
_RUN = 4
# A proposal of k items needs about k ln k candidates. It gives up after this many batches of at least 2k.
_PATIENCE = 50


@frozen_pytree
class Leverage(Algorithm):
    """The proposal kernel and the tables to draw from it.

    Attributes:
        proposal: L̂, whose basis is `[M, r]`.
        table: for each eigenvector, the distribution of its squared entries over runs of items.
        keep_probs: `[r, r]`, for choosing a fixed number of eigenvectors.
        log_expected_by_size: `[r + 1]`, the log of the expected number of proposals at each fixed size.
    """

    name = "leverage"
    serves = (PLAIN, Kind(given=False, size=True))
    needs_proposal = True

    proposal: Proposal
    table: Table
    keep_probs: jax.Array
    log_expected_by_size: jax.Array

    @classmethod
    def prepare(cls, form: CanonicalForm) -> Self:
        proposal = rejection.prepare(form)
        assert form.log_size_normalizers is not None
        return cls(proposal, *_tables(proposal.basis, proposal.eigenvalues, form.log_size_normalizers))

    @staticmethod
    def cost(work: Workload, kind: Kind) -> float:
        if kind.size and not work.symmetric:
            return math.inf  # At a fixed size it may need far more proposals than the workload says.
        size, width = work.proposal_size, work.width * max(1, work.proposal_size / max(work.size, 1))
        proposal = 10 + 1.5 * width + size * (1.5 + 2e-3 * width**2)
        acceptance = 0 if work.symmetric else 10 + 0.05 * width**2 + 7e-4 * width**2 * work.rank
        return (proposal + acceptance) * math.exp(min(work.log_proposals, 100))

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        size, log_expected = request.size, self.proposal.log_expected
        if size is not None:
            by_size = self.log_expected_by_size
            log_expected = by_size.at[size].get(mode="fill", fill_value=jnp.inf, wrap_negative_indices=False)
        return rejection.draw(
            key,
            self.proposal,
            self.keep_probs,
            size,
            lambda key, eigenvectors: _draw_projection(key, self, eigenvectors),
            log_expected,
            self.proposal.width if size is None else width,
            width,
        )

    def require_possible(self, request: Request) -> None:
        if request.size is None:
            return
        log_expected = np.asarray(self.log_expected_by_size)[request.size]
        if np.isinf(log_expected).any():
            raise odd_size_error(request.size[np.isinf(log_expected)].flat[0])
        if log_expected.max(initial=0) > math.log(rejection.MAX_EXPECTED_PROPOSALS):
            raise rejection.too_many_proposals(float(log_expected.max()))

    def working_elements(self, width: int) -> int:
        return self.proposal.working_elements(width)

    def gains_from_threads(self, kind: Kind, width: int) -> bool:
        return self.proposal.is_exact


@compiled
def _tables(
    basis: jax.Array, eigenvalues: jax.Array, log_size_normalizers: jax.Array
) -> tuple[Table, jax.Array, jax.Array]:
    squares = jnp.pad(basis**2, ((0, -len(basis) % _RUN), (0, 0)))
    table = build_table(sum((squares[offset::_RUN] for offset in range(1, _RUN)), start=squares[::_RUN]).T)
    log_bounds = polynomials.log_elementary(eigenvalues, len(eigenvalues))
    by_size = jnp.where(log_size_normalizers > -jnp.inf, jnp.maximum(log_bounds - log_size_normalizers, 0), jnp.inf)
    return table, projection.keep_probabilities(eigenvalues, len(eigenvalues)), by_size


def _candidates(sampler: Leverage, columns: jax.Array, u: jax.Array) -> jax.Array:
    """One item for each of `columns`, in proportion to the squares in that column of the basis."""
    runs = sampler.table.draw(columns, u[1:])
    members = _RUN * runs[:, None] + jnp.arange(_RUN, dtype=jnp.int32)
    squares = sampler.proposal.basis.at[members, columns[:, None]].get(mode="fill", fill_value=0) ** 2
    return _RUN * runs + pick(squares, u[0])


def _draw_projection(key: jax.Array, sampler: Leverage, eigenvectors: jax.Array) -> tuple[jax.Array, jax.Array]:
    basis, wanted, width = sampler.proposal.basis, size_of(eigenvectors), len(eigenvectors)
    batch = 16 * math.ceil(width / 8)

    def propose(key: jax.Array) -> projection.Candidates:
        u = uniform(key, (sampler.table.depth + 3, batch), basis.dtype)
        columns = eigenvectors[jnp.minimum((u[0] * wanted).astype(jnp.int32), wanted - 1)]
        items = _candidates(sampler, columns, u[2:])
        rows = basis.at[items].get(mode="clip")[:, jnp.maximum(eigenvectors, 0)] * (eigenvectors >= 0)
        return projection.Candidates(items, rows, (rows**2).sum(axis=1), u[1])

    return projection.draw(key, eigenvectors, propose, _PATIENCE, basis.dtype)
