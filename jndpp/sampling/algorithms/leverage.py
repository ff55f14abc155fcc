"""The rejection sampler of Han et al. (2022, Algorithm 2), with proposals that need no tree.

The base class `Rejection` draws a "proposal" Y from a symmetric kernel L̂ that dominates L, and accepts it with
probability det L_Y / det L̂_Y. L̂ has the orthonormal eigenvectors U `[M, r]`. A proposal first chooses a set E of
them, and then draws |E| items from the projection DPP on U_E. This file supplies that second phase.

Item j has the leverage score ‖U_{j,E}‖². Each column of U has squares that sum to one. So to draw a "candidate" item in
proportion to its score, take one of E uniformly, and then an item by that eigenvector's squared entries. The tables for
that are built once, for every E. `steps/projection.py` accepts or rejects the candidates one by one, and those that it
accepts are a draw from the projection DPP (Barthelmé, Tremblay and Amblard 2023).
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

# The table picks a "run" of this many consecutive items, and their entries in U then pick one of them. The table is
# smaller than U by this factor. It is a round choice: a longer run saves more memory, and reads more of U in each draw.
_RUN = 4
# A proposal of k items needs about k ln k candidates. It gives up after this many times twice the width of its buffer,
# which only an invalid kernel is likely to reach.
_PATIENCE = 50


@frozen_pytree
class Leverage(Rejection):
    """A rejection sampler whose candidates for the projection DPP come from the squared entries of its eigenvectors.

    Attributes:
        table: for each eigenvector, the distribution of its squared entries over runs of items.
        keep_probs: `[r, r]`, the probability of keeping each eigenvector, given how many are still wanted. These choose
            exactly k of them, as in Algorithm 8 of Kulesza and Taskar (2012).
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
        """Return, by name, the attributes that this class adds to those of `Rejection`."""
        assert form.proposal is not None
        table, keep_probs, by_size = _tables(
            form.basis, form.core, form.proposal.eigenvalues, form.log_size_normalizers
        )
        batch = 16 * math.ceil(form.work.proposal_width / 8)  # Twice a proposal's width, as a multiple of 16.
        return {"table": table, "keep_probs": keep_probs, "log_expected_by_size": by_size, "batch": batch}

    @staticmethod
    def cost(work: Workload, kind: Kind) -> float:
        """Return the estimated microseconds of a draw on a CPU. `benchmarks/cost_model.py` checks the coefficients.

        It is the time to draw one proposal and to test it, times the expected number of proposals.
        """
        if kind.size and not work.symmetric:
            return math.inf  # At a fixed size it may need far more proposals than the workload says.
        # `size` is the mean size of a proposal. `width` estimates its buffer, by scaling up that of a sample.
        size, width = work.proposal_size, work.width * max(1, work.proposal_size / max(work.size, 1))
        proposal = 10 + 1.5 * width + size * (1.5 + 2e-3 * width**2)
        acceptance = 0 if work.symmetric else 10 + 0.05 * width**2 + 7e-4 * width**2 * work.rank
        # The cap on the exponent only prevents overflow.
        return (proposal + acceptance) * math.exp(min(work.log_proposals, 100))

    def draw(self, key: jax.Array, request: Request, width: int, keep_probs: jax.Array | None = None) -> Sample:
        """Return one sample with `items` `[width]`.

        With a size k, the proposals come from the k-DPP of L̂. They need room for only `width` items, and their
        expected number depends on k. The argument `keep_probs` only matches the base class's signature, and is not
        read: this method passes its own table to the base class.
        """
        if request.size is None:
            return super().draw(key, request, width)
        of_size = self.log_expected_by_size.at[request.size]
        log_expected = of_size.get(mode="fill", fill_value=jnp.inf, wrap_negative_indices=False)
        sized = dataclasses.replace(self, log_expected=log_expected, capacity=width)
        return Rejection.draw(sized, key, request, width, self.keep_probs)

    def draw_projection(self, key: jax.Array, eigenvectors: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return a draw from the projection DPP on the padded set E, `eigenvectors`, and whether it is complete."""
        wanted, batch = size_of(eigenvectors), self.batch

        def propose(key: jax.Array) -> projection.Candidates:
            """Return a batch of independent candidates, each drawn in proportion to its leverage score."""
            # Row 0 of `u` picks the eigenvector, the rows from 3 on pick the run, and row 2 picks the item in the run.
            # Row 1 is passed on, to decide whether the candidate is accepted.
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

    At the size k, a sample needs e_k(L̂) / e_k(L) proposals on average, where e_k sums the minors of size k.

    Args:
        basis: U, `[M, r]`.
        core: A `[r, r]`, with L = U A Uᵀ.
        eigenvalues: `[r]`, the eigenvalues of L̂.
        log_e: `[r + 1]`, log e_k(L) for each k, or None to have it computed from A, which has the same e_k.
    """
    if log_e is None:
        small = Parts(features=linalg.identity_like(core), inner=core, diagonal=None, log_quality=None, symmetric=None)
        all_sizes = jnp.ones(len(core) + 1, bool)
        log_e = size_normalizers(small, all_sizes, len(all_sizes)).logs()
    squares = jnp.pad(basis**2, ((0, -len(basis) % _RUN), (0, 0)))
    run_totals = sum((squares[offset::_RUN] for offset in range(1, _RUN)), start=squares[::_RUN])
    table = build_table(run_totals.T)
    log_e_of_proposal = polynomials.log_elementary(eigenvalues, len(eigenvalues))
    by_size = jnp.where(log_e > -jnp.inf, jnp.maximum(log_e_of_proposal - log_e, 0), jnp.inf)
    return table, projection.keep_probabilities(eigenvalues, len(eigenvalues)), by_size
