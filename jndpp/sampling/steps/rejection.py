"""Rejection from the symmetric proposal L̂ (the paper's Algorithm 2), shared by the tree and leverage samplers.

A proposal is drawn in two steps: choose a set E of eigenvectors of L̂, then draw |E| items from the projection on them.
The two samplers differ only in that second step.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jndpp.kernels.minors import row_basis, with_unit_padding
from jndpp.kernels.subsets import PADDING, rows_of, size_of
from jndpp.numerics import linalg
from jndpp.numerics.checks import is_traced
from jndpp.numerics.devices import compiled, while_loop
from jndpp.numerics.pytrees import frozen_pytree
from jndpp.sampling.steps.form import CanonicalForm
from jndpp.sampling.steps.projection import choose
from jndpp.sampling.steps.randomness import uniform
from jndpp.sampling.steps.result import Sample, finish

# Kernels that need more proposals than this for one sample are refused.
MAX_EXPECTED_PROPOSALS = 1e5
# A draw gives up after this many times the expected number, which happens with probability e⁻⁴⁰.
_PATIENCE = 40
# Theorem 1 bounds the log of the acceptance ratio by 0. Beyond this, rounding has spoilt the proposal.
_SLACK = 0.05

# From a key and the chosen eigenvectors `[width]`, padded with -1, to as many items and whether all went well.
DrawProjection = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]


@frozen_pytree
class Proposal:
    """L̂ = basis · diag(eigenvalues) · basisᵀ, and how L differs from it.

    Attributes:
        basis: `[M, r]`, orthonormal.
        eigenvalues: `[r]`.
        relative: `[r, r]`, with L = F · relative · Fᵀ where L̂ = F Fᵀ. None if L is symmetric, so that L̂ = L.
        log_expected: the log of the expected number of proposals.
        width: the capacity that a proposal needs.
    """

    basis: jax.Array
    eigenvalues: jax.Array
    relative: jax.Array | None
    log_expected: jax.Array
    width: int = dataclasses.field(metadata={"static": True})

    @property
    def is_exact(self) -> bool:
        """Whether every proposal is accepted, with no determinant to compute."""
        return self.relative is None

    def working_elements(self, width: int) -> int:
        rank = len(self.eigenvalues)
        return 2 * rank * (rank + max(width, self.width))


class _Attempt(NamedTuple):
    items: jax.Array
    number: jax.Array
    accepted: jax.Array
    ok: jax.Array


def prepare(form: CanonicalForm) -> Proposal:
    assert form.proposal is not None
    eigenvalues, log_expected = form.proposal
    if not is_traced(form) and float(log_expected) > math.log(MAX_EXPECTED_PROPOSALS):
        raise too_many_proposals(float(log_expected))
    relative = None if form.symmetric else _relative(form.core, eigenvalues)
    return Proposal(form.basis, eigenvalues, relative, log_expected, form.widths()[1])


def too_many_proposals(log_expected: float) -> ValueError:
    exponent, fraction = divmod(log_expected / math.log(10), 1)
    return ValueError(
        f"rejection would need about {10**fraction:.1f}e{int(exponent):+03d} proposals a sample on this kernel, and "
        f'the limit is {MAX_EXPECTED_PROPOSALS:.0e}; use method="thinning", which needs none, or "auto"'
    )


def draw(
    key: jax.Array,
    proposal: Proposal,
    keep_probs: jax.Array | None,
    size: jax.Array | None,
    draw_projection: DrawProjection,
    log_expected: jax.Array,
    proposal_width: int,
    width: int,
) -> Sample:
    """Propose until one is accepted. With a `size`, each proposal has that many items, by `keep_probs`."""
    expected = jnp.exp(log_expected)

    def attempt(state: _Attempt) -> _Attempt:
        choice_key, items_key, accept_key = jax.random.split(jax.random.fold_in(key, state.number), 3)
        u = uniform(choice_key, proposal.eigenvalues.shape, expected.dtype)
        chosen, count = choose(u, proposal.eigenvalues, keep_probs, size, proposal_width)
        items, ok = draw_projection(items_key, chosen)
        log_ratio = _log_acceptance(proposal, items)
        accepted = jnp.log(uniform(accept_key, (), expected.dtype)) <= log_ratio
        return _Attempt(items, state.number + 1, accepted, ok & (count == size_of(chosen)) & (log_ratio <= _SLACK))

    feasible = expected <= MAX_EXPECTED_PROPOSALS
    end = _Attempt(jnp.full(proposal_width, PADDING, jnp.int32), jnp.int32(0), jnp.array(False), feasible)
    end = while_loop(lambda state: state.ok & ~state.accepted & (state.number < _PATIENCE * expected), attempt, end)
    return finish(end.items, size_of(end.items), end.number, end.ok & end.accepted, width)


@compiled
def _relative(core: jax.Array, eigenvalues: jax.Array) -> jax.Array:
    roots = jnp.sqrt(linalg.positive_or_one(eigenvalues))
    return core / roots[:, None] / roots


def _log_acceptance(proposal: Proposal, items: jax.Array) -> jax.Array:
    """log det(L_Y) − log det(L̂_Y). In an orthonormal basis of the rows of F, the second determinant is 1."""
    if proposal.relative is None:
        return jnp.zeros((), proposal.eigenvalues.dtype)
    rows = rows_of(proposal.basis, items) * jnp.sqrt(proposal.eigenvalues)
    basis = row_basis(rows, items >= 0).mixing @ rows
    both = jnp.stack([basis @ proposal.relative @ basis.T, basis @ basis.T])
    target, bound = (linalg.log_det(with_unit_padding(matrix, items >= 0)) for matrix in both)
    return target - bound
