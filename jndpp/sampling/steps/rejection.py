"""Rejection from the symmetric proposal L̂ = sym L + |skew L| (Han et al. 2022, Algorithm 2).

A proposal Y is drawn in two steps: choose a set E of eigenvectors of L̂, then draw |E| items from the projection DPP on
them. It is accepted with probability det L_Y / det L̂_Y. The tree and leverage samplers differ only in the second step.
"""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jndpp.kernels.minors import row_basis, with_unit_padding
from jndpp.kernels.subsets import PADDING, rows_of, size_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import while_loop
from jndpp.sampling.steps.algorithm import Algorithm, Kind, Request
from jndpp.sampling.steps.form import CanonicalForm
from jndpp.sampling.steps.projection import choose
from jndpp.sampling.steps.randomness import uniform
from jndpp.sampling.steps.result import Sample, finish

# Kernels that need more proposals than this for one sample are refused.
MAX_EXPECTED = 1e5
# A draw gives up after this many times the expected number, which happens with probability e⁻⁴⁰.
_PATIENCE = 40
# Theorem 1 bounds the log of the acceptance ratio by 0. Beyond this, rounding has spoilt the proposal.
_SLACK = 0.05


class _Attempt(NamedTuple):
    items: jax.Array
    number: jax.Array
    accepted: jax.Array
    ok: jax.Array


@dataclasses.dataclass(frozen=True, eq=False)
class Rejection(Algorithm):
    """L̂ = basis · diag(eigenvalues) · basisᵀ, and how L differs from it.

    Attributes:
        basis: `[M, r]`, orthonormal.
        eigenvalues: `[r]`.
        relative: `[r, r]`, with L = F · relative · Fᵀ where L̂ = F Fᵀ. None if L is symmetric, so that L̂ = L.
        log_expected: the log of the expected number of proposals.
        capacity: how many items a proposal may hold.
    """

    basis: jax.Array
    eigenvalues: jax.Array
    relative: jax.Array | None
    log_expected: jax.Array
    capacity: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def prepare(cls, form: CanonicalForm) -> Self:
        form = form.in_proposal_basis()
        assert form.proposal is not None
        eigenvalues, log_expected = form.proposal
        relative = None if form.work.symmetric else _relative(form.core, eigenvalues)
        return cls(form.basis, eigenvalues, relative, log_expected, form.work.proposal_width, *cls.own_fields(form))

    @staticmethod
    @abc.abstractmethod
    def own_fields(form: CanonicalForm) -> tuple[Any, ...]:
        """Those that the subclass adds."""

    @abc.abstractmethod
    def draw_projection(self, key: jax.Array, eigenvectors: jax.Array) -> tuple[jax.Array, jax.Array]:
        """As many items as there are `eigenvectors` `[capacity]`, which end in padding, and whether all were found."""

    def draw(self, key: jax.Array, request: Request, width: int, keep_probs: jax.Array | None = None) -> Sample:
        """Propose until one is accepted. With a size, each proposal has that many items, by `keep_probs`."""
        expected = jnp.exp(self.log_expected)

        def attempt(state: _Attempt) -> _Attempt:
            choice_key, items_key, accept_key = jax.random.split(jax.random.fold_in(key, state.number), 3)
            u = uniform(choice_key, self.eigenvalues.shape, expected.dtype)
            chosen, count = choose(u, self.eigenvalues, keep_probs, request.size, self.capacity)
            items, ok = self.draw_projection(items_key, chosen)
            log_ratio = self._log_acceptance(items)
            accepted = jnp.log(uniform(accept_key, (), expected.dtype)) <= log_ratio
            return _Attempt(items, state.number + 1, accepted, ok & (count == size_of(chosen)) & (log_ratio <= _SLACK))

        feasible = expected <= MAX_EXPECTED
        end = _Attempt(jnp.full(self.capacity, PADDING, jnp.int32), jnp.int32(0), jnp.array(False), feasible)
        end = while_loop(lambda state: state.ok & ~state.accepted & (state.number < _PATIENCE * expected), attempt, end)
        return finish(end.items, size_of(end.items), end.number, end.ok & end.accepted, width)

    def working_elements(self, width: int) -> int:
        return 2 * len(self.eigenvalues) * (len(self.eigenvalues) + max(width, self.capacity))

    def gains_from_threads(self, kind: Kind, width: int) -> bool:
        return self.relative is None

    def _log_acceptance(self, items: jax.Array) -> jax.Array:
        """log det(L_Y) − log det(L̂_Y). In an orthonormal basis of the rows of F, the second determinant is 1."""
        if self.relative is None:
            return jnp.zeros((), self.eigenvalues.dtype)
        rows = rows_of(self.basis, items) * jnp.sqrt(self.eigenvalues)
        basis = row_basis(rows, items >= 0).mixing @ rows
        target, bound = (with_unit_padding(left @ basis.T, items >= 0) for left in (basis @ self.relative, basis))
        return linalg.log_det(target) - linalg.log_det(bound)


@compiled
def _relative(core: jax.Array, eigenvalues: jax.Array) -> jax.Array:
    roots = jnp.sqrt(linalg.positive_or_one(eigenvalues))
    return core / roots[:, None] / roots
