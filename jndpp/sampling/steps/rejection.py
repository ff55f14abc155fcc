"""Rejection sampling of a nonsymmetric DPP from a symmetric one.

This is Algorithm 2 of Han et al., "Scalable Sampling for Nonsymmetric Determinantal Point Processes" (ICLR 2022), which
is "the paper" below. The kernel over M items is L = U A Uᵀ, where U `[M, r]` has orthonormal columns and A is the
`[r, r]` core. The proposal kernel is L̂ = sym L + |skew L|, where sym L = (L + Lᵀ) / 2, skew L = (L − Lᵀ) / 2 and
|S| = (S Sᵀ)^½. It is symmetric, and by the paper's Theorem 1, det L_Y ≤ det L̂_Y for every subset Y. So a "proposal"
Y ~ DPP(L̂) that is accepted with probability det L_Y / det L̂_Y is an exact draw from L. One sample takes
det(I + L̂) / det(I + L) proposals on average.

A proposal is drawn in two phases: choose a set E of eigenvectors of L̂, and then draw |E| items from the projection DPP
on them. The two subclasses, the tree and leverage samplers, supply the second phase as `draw_projection`.

    In the paper                  Here
    PREPROCESS (Algorithm 2)      `Rejection.prepare`
    SAMPLEREJECT (Algorithm 2)    `Rejection.sample_reject`
    SAMPLEDPP (Algorithm 3)       `Rejection.sample_dpp`

The paper has no fixed sizes and no guards. The guards against rounding error and endless loops are in `_Attempt` and
`Rejection.draw`. Y and E are arrays of a fixed length, `capacity`, which the padding −1 fills up.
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
# A draw gives up after this many times the expected number of proposals, which has a probability of at most e⁻⁴⁰.
_PATIENCE = 40
# By Theorem 1 the log of the acceptance probability is at most 0, so a draw fails if rounding takes it above this. It
# is a round choice: a smaller one lets less error through, and fails more draws.
_SLACK = 0.05


class _Proposal(NamedTuple):
    """One draw from L̂.

    Attributes:
        items: Y, `[capacity]`, with the padding last.
        eigenvectors: E, `[capacity]`, with the padding last.
        size: |E| as it was drawn, which is more than `eigenvectors` holds if E did not fit.
        complete: whether an item was found for each of `eigenvectors`.
    """

    items: jax.Array
    eigenvectors: jax.Array
    size: jax.Array
    complete: jax.Array

    def is_sound(self, log_p: jax.Array) -> jax.Array:
        """Return whether all of E and Y are present, and the log acceptance probability `log_p` obeys Theorem 1."""
        return self.complete & (self.size == size_of(self.eigenvectors)) & (log_p <= _SLACK)


class _Attempt(NamedTuple):
    """The state of the rejection loop, with the guards that can end it early.

    Attributes:
        items: `[capacity]`, the last proposal.
        num_proposals: how many proposals have been drawn.
        accepted: whether the last proposal was accepted.
        ok: False once the draw has failed.
    """

    items: jax.Array
    num_proposals: jax.Array
    accepted: jax.Array
    ok: jax.Array

    def followed_by(self, proposal: _Proposal, log_p: jax.Array, accepted: jax.Array) -> "_Attempt":
        """Return the state after one more `proposal`, whose log acceptance probability was `log_p`.

        An unsound proposal fails the whole draw, since skipping it would bias the samples unnoticed.
        """
        return _Attempt(
            items=proposal.items, num_proposals=self.num_proposals + 1, accepted=accepted, ok=proposal.is_sound(log_p)
        )

    def needs_another(self, expected: jax.Array) -> jax.Array:
        """Return whether to propose again: not after an acceptance, a failure, or many times the `expected` number."""
        return self.ok & ~self.accepted & (self.num_proposals < _PATIENCE * expected)


@dataclasses.dataclass(frozen=True, eq=False)
class Rejection(Algorithm):
    """A kernel that has been prepared for rejection: the eigendecomposition of L̂, and how L differs from L̂.

    Write Λ = diag(eigenvalues) and F = basis · Λ^½, so that L̂ = F Fᵀ.

    Attributes:
        basis: `[M, r]`, the orthonormal eigenvectors of L̂.
        eigenvalues: `[r]`, the eigenvalues of L̂.
        relative: `[r, r]`, the matrix R with L = F R Fᵀ. It is None if L is symmetric, since then L̂ = L.
        log_expected: the log of the expected number of proposals for one sample.
        capacity: the most items that a proposal may hold.
    """

    basis: jax.Array
    eigenvalues: jax.Array
    relative: jax.Array | None
    log_expected: jax.Array
    capacity: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def prepare(cls, form: CanonicalForm) -> Self:
        """PREPROCESS: build L̂, find its eigenvectors, and build the subclass's tree or tables over them.

        `form` holds U and A. The paper builds L̂ from a Youla decomposition of the skew part. Here the r×r matrix
        sym A + |skew A| is decomposed, which `form.in_proposal_basis` does unless it has been done already.
        """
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
        """SAMPLEREJECT: draw Y from L̂ and a uniform u, until u ≤ p = det L_Y / det L̂_Y. Return the last attempt.

        `start` is the state before any proposal, and `expected` is the expected number of proposals, which limits the
        loop. `size` and `keep_probs` are passed on to `sample_dpp`.
        """

        def attempt(last: _Attempt) -> _Attempt:
            choice_key, items_key, accept_key = jax.random.split(jax.random.fold_in(key, last.num_proposals), 3)
            Y = self.sample_dpp(choice_key, items_key, size, keep_probs)
            log_p = self._log_acceptance(Y.items)
            u = uniform(accept_key, (), expected.dtype)
            return last.followed_by(Y, log_p, accepted=jnp.log(u) <= log_p)

        return while_loop(lambda last: last.needs_another(expected), attempt, start)

    def sample_dpp(
        self, choice_key: jax.Array, items_key: jax.Array, size: jax.Array | None, keep_probs: jax.Array | None
    ) -> _Proposal:
        """SAMPLEDPP: put each eigenvector i of L̂ in E with probability λᵢ / (λᵢ + 1), and then draw |E| items.

        `choice_key` draws E, and `items_key` the items. If `size` is not None, the proposal comes from the k-DPP of L̂
        with k = `size`, and `keep_probs` must be the table of `projection.keep_probabilities`. Rejection is still exact
        then, since Theorem 1 holds for each subset.
        """
        u = uniform(choice_key, self.eigenvalues.shape, self.log_expected.dtype)
        E, size_of_E = choose_eigenvectors(u, self.eigenvalues, keep_probs, size, self.capacity)
        Y, complete = self.draw_projection(items_key, E)
        return _Proposal(items=Y, eigenvectors=E, size=size_of_E, complete=complete)

    def draw(self, key: jax.Array, request: Request, width: int, keep_probs: jax.Array | None = None) -> Sample:
        """Return one sample with `items` `[width]`, by `sample_reject`.

        The draw fails at once if it is expected to need more than `MAX_EXPECTED` proposals. A subclass that serves
        requests with a size passes the `keep_probs` that `sample_dpp` then needs, and first replaces `log_expected` by
        its value at that size.
        """
        expected = jnp.exp(self.log_expected)
        feasible = expected <= MAX_EXPECTED
        no_items = jnp.full(self.capacity, PADDING, jnp.int32)
        start = _Attempt(items=no_items, num_proposals=jnp.int32(0), accepted=jnp.array(False), ok=feasible)
        end = self.sample_reject(key, start, expected, request.size, keep_probs)
        return finish(
            end.items, size_of(end.items), num_proposals=end.num_proposals, ok=end.ok & end.accepted, width=width
        )

    def working_elements(self, width: int) -> int:
        """Return about how many array elements a draw needs: two matrices `[r, r]`, and two of a proposal's rows."""
        return 2 * len(self.eigenvalues) * (len(self.eigenvalues) + max(width, self.capacity))

    def gains_from_threads(self, kind: Kind, width: int) -> bool:
        """Return whether host threads help. They do for a symmetric L, whose draws take no determinant.

        On a CPU a determinant calls LAPACK, whose own threads compete with ours.
        """
        return self.relative is None

    def _log_acceptance(self, items: jax.Array) -> jax.Array:
        """Return log p = log det L_Y − log det L̂_Y, for the padded subset Y = `items`.

        Write the rows of F at Y as T B, where B has orthonormal rows. Then det L_Y = det(T)² det(B R Bᵀ) and
        det L̂_Y = det(T)² det(B Bᵀ). The factor det(T)², which may be tiny and inaccurate, cancels and is never
        computed. det(B Bᵀ) is 1 but for the rounding error in B, and dividing by it offsets that error.
        """
        if self.relative is None:
            return jnp.zeros((), self.eigenvalues.dtype)
        F_Y = rows_of(self.basis, items) * jnp.sqrt(self.eigenvalues)
        B = row_basis(F_Y, items >= 0).mixing @ F_Y
        # Padding leaves rows of zeros, which get a one on the diagonal so that they do not affect the determinants.
        target = with_unit_padding(B @ self.relative @ B.T, items >= 0)
        bound = with_unit_padding(B @ B.T, items >= 0)
        return linalg.log_det(target) - linalg.log_det(bound)


@compiled
def _relative(core: jax.Array, eigenvalues: jax.Array) -> jax.Array:
    """Return R = Λ^−½ A Λ^−½ `[r, r]`, for the `core` A in the eigenbasis of L̂, and the `eigenvalues` Λ of L̂.

    An eigenvalue of 0 is replaced by 1. Its column of F is zero, so its row and column of R do not matter.
    """
    roots = jnp.sqrt(linalg.positive_or_one(eigenvalues))
    return core / roots[:, None] / roots
