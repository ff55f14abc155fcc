"""Rejection from L̂ (Han et al. 2022, Algorithm 2), with proposals that need no tree.

For the chosen eigenvectors E, item j has the leverage score ‖U_{j,E}‖². To draw a candidate in proportion to it, take
one of E uniformly, and then an item by that eigenvector's squared entries. `steps/projection.py` turns such candidates
into a draw from the projection DPP (Barthelmé, Tremblay and Amblard 2023).
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from jndpp.inference.k_dpp import size_normalizers
from jndpp.kernels.parts import Parts
from jndpp.kernels.subsets import size_of
from jndpp.numerics import linalg, polynomials
from jndpp.numerics.devices import compiled
from jndpp.numerics.pytrees import frozen_pytree
from jndpp.sampling.steps import projection
from jndpp.sampling.steps.algorithm import PLAIN, Kind, Request
from jndpp.sampling.steps.form import CanonicalForm, Workload
from jndpp.sampling.steps.randomness import Table, build_table, pick, uniform
from jndpp.sampling.steps.rejection import Rejection
from jndpp.sampling.steps.result import Sample

# The table picks a run of this many items and the basis itself picks within it, which keeps the table small.
_RUN = 4
# A proposal of k items needs about k ln k candidates. It gives up after this many times 2k.
_PATIENCE = 50


@frozen_pytree
class Leverage(Rejection):
    """Each candidate for the projection DPP comes from the squared entries of one of its eigenvectors.

    Attributes:
        table: for each eigenvector, the distribution of its squared entries over runs of items.
        keep_probs: `[r, r]`, for choosing a fixed number of eigenvectors.
        log_expected_by_size: `[r + 1]`, the log of the expected number of proposals at each fixed size.
        batch: how many candidates are drawn at once.
    """

    name = "leverage"
    serves = (PLAIN, Kind(given=False, size=True))

    table: Table
    keep_probs: jax.Array
    log_expected_by_size: jax.Array
    batch: int = dataclasses.field(metadata={"static": True})

    @staticmethod
    def subclass_fields(form: CanonicalForm) -> dict[str, Any]:
        assert form.proposal is not None
        table, keep_probs, by_size = _tables(
            form.basis, form.core, form.proposal.eigenvalues, form.log_size_normalizers
        )
        batch = 16 * math.ceil(form.work.proposal_width / 8)  # Twice the capacity, rounded up to a multiple of 16.
        return {"table": table, "keep_probs": keep_probs, "log_expected_by_size": by_size, "batch": batch}

    @staticmethod
    def cost(work: Workload, kind: Kind) -> float:
        if kind.size and not work.symmetric:
            return math.inf  # At a fixed size it may need far more proposals than the workload says.
        size, width = work.proposal_size, work.width * max(1, work.proposal_size / max(work.size, 1))
        proposal = 10 + 1.5 * width + size * (1.5 + 2e-3 * width**2)
        acceptance = 0 if work.symmetric else 10 + 0.05 * width**2 + 7e-4 * width**2 * work.rank
        return (proposal + acceptance) * math.exp(min(work.log_proposals, 100))

    def draw(self, key: jax.Array, request: Request, width: int, keep_probs: jax.Array | None = None) -> Sample:
        if request.size is None:
            return super().draw(key, request, width)
        of_size = self.log_expected_by_size.at[request.size]
        log_expected = of_size.get(mode="fill", fill_value=jnp.inf, wrap_negative_indices=False)
        sized = dataclasses.replace(self, log_expected=log_expected, capacity=width)
        return Rejection.draw(sized, key, request, width, self.keep_probs)

    def draw_projection(self, key: jax.Array, eigenvectors: jax.Array) -> tuple[jax.Array, jax.Array]:
        wanted, batch = size_of(eigenvectors), self.batch

        def propose(key: jax.Array) -> projection.Candidates:
            """Return a batch of candidates. The rows of `u` pick the eigenvector, acceptance, item and run."""
            u = uniform(key, (self.table.depth + 3, batch), self.basis.dtype)
            columns = eigenvectors[jnp.minimum((u[0] * wanted).astype(jnp.int32), wanted - 1)]
            runs = self.table.draw(columns, u[3:])
            members = _RUN * runs[:, None] + jnp.arange(_RUN, dtype=jnp.int32)
            squares = self.basis.at[members, columns[:, None]].get(mode="fill", fill_value=0) ** 2
            items = _RUN * runs + pick(squares, u[2])
            rows = self.basis.at[items].get(mode="clip")[:, jnp.maximum(eigenvectors, 0)] * (eigenvectors >= 0)
            return projection.Candidates(items=items, rows=rows, bounds=(rows**2).sum(axis=1), uniforms=u[1])

        max_batches = _PATIENCE * math.ceil(2 * len(eigenvectors) / batch)
        return projection.draw_from_candidates(key, eigenvectors, propose, max_batches, self.basis.dtype)


@compiled
def _tables(basis: jax.Array, core: jax.Array, eigenvalues: jax.Array, log_e: jax.Array | None) -> tuple[Any, ...]:
    """Return the `table`, `keep_probs` and `log_expected_by_size` of `Leverage`.

    `log_e` `[r + 1]` holds log e_k(L), the log of det L_Y summed over the sets of size k, or is None to have it
    computed from `core`. At the size k, a sample needs e_k(L̂) / e_k(L) proposals on average.
    """
    if log_e is None:
        small = Parts(features=linalg.identity_like(core), inner=core, diagonal=None, log_quality=None, symmetric=None)
        log_e = size_normalizers(small, jnp.ones(len(core) + 1, bool), len(core) + 1).logs()
    squares = jnp.pad(basis**2, ((0, -len(basis) % _RUN), (0, 0)))
    table = build_table(sum((squares[offset::_RUN] for offset in range(1, _RUN)), start=squares[::_RUN]).T)
    log_bounds = polynomials.log_elementary(eigenvalues, len(eigenvalues))
    by_size = jnp.where(log_e > -jnp.inf, jnp.maximum(log_bounds - log_e, 0), jnp.inf)
    return table, projection.keep_probabilities(eigenvalues, len(eigenvalues)), by_size
