"""Rejection from the symmetric proposal L̂ = sym L + |skew L| (Han et al. 2022, Algorithm 2).

A proposal Y is drawn in two steps: choose a set E of eigenvectors of L̂, then draw |E| items from the projection DPP on
them. It is accepted with probability det L_Y / det L̂_Y. The tree and leverage samplers differ only in the second step.

`Rejection.prepare` is the paper's PREPROCESS, `sample_reject` its SAMPLEREJECT, and `sample_dpp` the SAMPLEDPP of its
Algorithm 3. `Rejection.draw` puts the guards around them.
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
from jndpp.sampling.steps.projection import choose_eigenvectors
from jndpp.sampling.steps.randomness import uniform
from jndpp.sampling.steps.result import Sample, finish

# Kernels that need more proposals than this for one sample are refused. It is a round limit on the wait for a draw.
MAX_EXPECTED = 1e5
# A draw gives up after this many times the expected number, which happens with probability e⁻⁴⁰.
_PATIENCE = 40
# Theorem 1 bounds the log of the acceptance ratio by 0. Beyond this, rounding has spoilt the proposal. It is a round
# choice: a smaller one lets less error through, and fails more draws.
_SLACK = 0.05


class _Proposal(NamedTuple):
    """One draw from L̂.

    Attributes:
        items: Y, `[capacity]`, with the padding last.
        eigenvectors: E, `[capacity]`, with the padding last.
        size: |E| as it was drawn, which may be more than fits in.
        complete: whether an item was found for each of `eigenvectors`.
    """

    items: jax.Array
    eigenvectors: jax.Array
    size: jax.Array
    complete: jax.Array

    def is_valid_selection(self, log_p: jax.Array) -> jax.Array:
        """Return whether the proposal is whole, and its log acceptance ratio `log_p` obeys Theorem 1."""
        return self.complete & (self.size == size_of(self.eigenvectors)) & (log_p <= _SLACK)


class _Attempt(NamedTuple):
    """The state of the rejection loop: the `items` `[capacity]` of the last proposal. `ok` is False after a failure."""

    items: jax.Array
    num_proposals: jax.Array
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
        return cls(
            basis=form.basis,
            eigenvalues=eigenvalues,
            relative=relative,
            log_expected=log_expected,
            capacity=form.work.proposal_width,
            **cls.subclass_fields(form),
        )

    @staticmethod
    @abc.abstractmethod
    def subclass_fields(form: CanonicalForm) -> dict[str, Any]:
        """Return the fields that the subclass adds, by name. The basis of `form` is the eigenvectors of L̂."""

    @abc.abstractmethod
    def draw_projection(self, key: jax.Array, eigenvectors: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Draw from the projection DPP on the columns `eigenvectors` `[capacity]` of `basis`, which end in padding.

        Returns the items `[capacity]`, one for each eigenvector, and whether all of them were found.
        """

    def sample_reject(
        self, key: jax.Array, start: _Attempt, expected: jax.Array, size: jax.Array | None, keep_probs: jax.Array | None
    ) -> _Attempt:
        """Algorithm 2: draw Y from L̂ and a uniform u, until u ≤ p = det L_Y / det L̂_Y. Return the last attempt.

        The loop also ends at a failure, or after many times the `expected` number of proposals. `size` and
        `keep_probs` are for `sample_dpp`.
        """

        def attempt(last: _Attempt) -> _Attempt:
            choice_key, items_key, accept_key = jax.random.split(jax.random.fold_in(key, last.num_proposals), 3)
            Y = self.sample_dpp(choice_key, items_key, size, keep_probs)
            log_p = self._log_acceptance(Y.items)
            u = uniform(accept_key, (), expected.dtype)
            accepted = jnp.log(u) <= log_p
            return _Attempt(
                items=Y.items, num_proposals=last.num_proposals + 1, accepted=accepted, ok=Y.is_valid_selection(log_p)
            )

        def running(last: _Attempt) -> jax.Array:
            return last.ok & ~last.accepted & (last.num_proposals < _PATIENCE * expected)

        return while_loop(running, attempt, start)

    def sample_dpp(
        self, choice_key: jax.Array, items_key: jax.Array, size: jax.Array | None, keep_probs: jax.Array | None
    ) -> _Proposal:
        """Draw from L̂: put eigenvector i in E with probability λᵢ / (λᵢ + 1), and then draw |E| items.

        With a `size`, and the `keep_probs` of `projection.keep_probabilities`, E has exactly that many eigenvectors.
        """
        u = uniform(choice_key, self.eigenvalues.shape, self.log_expected.dtype)
        E, size_of_E = choose_eigenvectors(u, self.eigenvalues, keep_probs, size, self.capacity)
        Y, complete = self.draw_projection(items_key, E)
        return _Proposal(items=Y, eigenvectors=E, size=size_of_E, complete=complete)

    def draw(self, key: jax.Array, request: Request, width: int, keep_probs: jax.Array | None = None) -> Sample:
        """Return one draw by `sample_reject`. It fails at once if it would need too many proposals."""
        expected = jnp.exp(self.log_expected)
        feasible = expected <= MAX_EXPECTED
        no_items = jnp.full(self.capacity, PADDING, jnp.int32)
        start = _Attempt(items=no_items, num_proposals=jnp.int32(0), accepted=jnp.array(False), ok=feasible)
        end = self.sample_reject(key, start, expected, request.size, keep_probs)
        return finish(end.items, size_of(end.items), end.num_proposals, end.ok & end.accepted, width)

    def working_elements(self, width: int) -> int:
        return 2 * len(self.eigenvalues) * (len(self.eigenvalues) + max(width, self.capacity))

    def gains_from_threads(self, kind: Kind, width: int) -> bool:
        return self.relative is None

    def _log_acceptance(self, items: jax.Array) -> jax.Array:
        """Return log det L_Y − log det L̂_Y for the padded subset `items`.

        The ratio depends only on the span of the rows F_Y, so it is computed in an orthonormal basis of that span. The
        second determinant is then 1 up to rounding.
        """
        if self.relative is None:
            return jnp.zeros((), self.eigenvalues.dtype)
        rows = rows_of(self.basis, items) * jnp.sqrt(self.eigenvalues)
        basis = row_basis(rows, items >= 0).mixing @ rows
        target, bound = (with_unit_padding(left @ basis.T, items >= 0) for left in (basis @ self.relative, basis))
        return linalg.log_det(target) - linalg.log_det(bound)


@compiled
def _relative(core: jax.Array, eigenvalues: jax.Array) -> jax.Array:
    """Return Λ^−½ A Λ^−½ `[r, r]`, for the core A and the eigenvalues Λ of L̂. An eigenvalue of 0 counts as 1."""
    roots = jnp.sqrt(linalg.positive_or_one(eigenvalues))
    return core / roots[:, None] / roots
