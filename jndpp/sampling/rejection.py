"""Rejection sampling of a nonsymmetric DPP from a symmetric one: Algorithm 2 of Han et al.

By their Theorem 1, det L_Y ≤ det L̂_Y for L̂ = sym L + |skew L|. So a proposal from L̂ that is kept with probability
det L_Y / det L̂_Y is a draw from L. A proposal chooses a set E of eigenvectors, and then |E| items from the projection
on them (Kulesza and Taskar, Algorithm 1). The tree and leverage samplers supply that last step.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.youla import proposal_core
from jndpp.kernels.subsets import PADDING, compact, entries_of, with_unit_padding
from jndpp.numerics import linalg
from jndpp.numerics.pytrees import Frozen, pytree, static
from jndpp.numerics.wide import wide_eps, widen
from jndpp.sampling.orthonormal import Orthonormal
from jndpp.sampling.randomness import uniform
from jndpp.sampling.result import Sample, drawn

MAX_EXPECTED = 1e5
# A draw gives up after this many times the expected number of proposals, which has a probability of e⁻⁴⁰.
_PATIENCE = 40
# The log of the probability of keeping a proposal is at most 0, so a draw fails if rounding takes it above this.
_SLACK = 0.05


@pytree
class Rejection(Frozen):
    """L̂ = F Fᵀ and L = F R Fᵀ, for F = `basis` · diag(`eigenvalues`)^½.

    Attributes:
        basis: `[M, r]`, the eigenvectors of L̂.
        eigenvalues: `[r]`, in ascending order.
        relative: R, `[r, r]`, or None if L is symmetric, so that every proposal is kept.
        log_expected: the log of the mean number of proposals for a sample.
        capacity: the most items that a proposal may hold, where that is more than a sample may.
    """

    basis: jax.Array
    eigenvalues: jax.Array
    relative: jax.Array | None
    log_expected: jax.Array
    capacity: int = static()

    @classmethod
    def prepare(cls, form: Orthonormal) -> Self:
        """PREPROCESS. The paper builds L̂ from a Youla decomposition; here it is diagonalised as an r×r matrix."""
        identity, relative, log_expected = linalg.identity_like(form.inner), None, jnp.zeros((), form.dtype)
        if form.symmetric:
            probs, vectors = linalg.eigh(form.inner)
            values = jnp.maximum(probs, 0) / jnp.maximum(1 - probs, wide_eps())
        else:
            core = _finite_core(form.inner)
            values, vectors = linalg.eigh(proposal_core(core))
            values = jnp.maximum(values, 16 * wide_eps() * values[-1] + wide_eps() ** 2)
            relative = (vectors.T @ core @ vectors / jnp.sqrt(jnp.outer(values, values))).astype(form.dtype)
            log_expected = (jnp.log1p(values).sum() - linalg.log_det(identity + core)).astype(form.dtype)
        basis = form.basis(vectors)
        return cls(basis, values.astype(form.dtype), relative, log_expected, min(basis.shape), **cls.index(basis))

    @staticmethod
    def index(basis: jax.Array) -> dict[str, Any]:
        """Return the fields with which a subclass finds items."""
        raise NotImplementedError

    def draw_projection(self, key: jax.Array, E: jax.Array) -> jax.Array:
        """Return a draw from the projection on the eigenvectors E, a subset with its padding last, in its shape."""
        raise NotImplementedError

    def sample_dpp(self, key: jax.Array, capacity: int) -> Sample:
        """SAMPLEDPP: put eigenvector i in E with probability λ_i / (λ_i + 1), and then draw |E| items."""
        choice_key, items_key = jax.random.split(key)
        values = widen(self.eigenvalues)
        is_kept = uniform(choice_key, values.shape) * (1 + values) <= values
        E = compact(jnp.where(is_kept, jnp.arange(len(values)), PADDING), capacity)
        draw = drawn(self.draw_projection(items_key, E), True)
        return draw._replace(ok=draw.size == is_kept.sum())

    def draw(self, key: jax.Array, width: int) -> Sample:
        """SAMPLEREJECT: draw Y from L̂ and a uniform u, until u ≤ det L_Y / det L̂_Y."""
        if self.relative is None:
            return self.sample_dpp(key, min(width, *self.basis.shape))
        expected = jnp.exp(self.log_expected)

        def propose(state: tuple[Sample, jax.Array]) -> tuple[Sample, jax.Array]:
            proposal_key, accept_key = jax.random.split(jax.random.fold_in(key, state[0].num_proposals))
            Y = self.sample_dpp(proposal_key, self.capacity)
            log_p = self._log_acceptance(Y.items)
            # Skipping a proposal that went wrong would bias the samples, so it fails the whole draw.
            draw = Y._replace(num_proposals=state[0].num_proposals + 1, ok=Y.ok & (log_p <= _SLACK))
            return draw, jnp.log(uniform(accept_key, ())) <= log_p

        def goes_on(state: tuple[Sample, jax.Array]) -> jax.Array:
            return state[0].ok & ~state[1] & (state[0].num_proposals < _PATIENCE * expected)

        nothing = drawn(jnp.full(self.capacity, PADDING), expected <= MAX_EXPECTED, num_proposals=0)
        draw, is_accepted = lax.while_loop(goes_on, propose, (nothing, jnp.array(False)))
        return draw._replace(ok=draw.ok & is_accepted)

    def _log_acceptance(self, items: jax.Array) -> jax.Array:
        rows = widen(entries_of(self.basis, items)) * jnp.sqrt(widen(self.eigenvalues))
        target, bound = (with_unit_padding(each @ rows.T, items) for each in (rows @ widen(self.relative), rows))
        return linalg.log_det(target) - linalg.log_det(bound)


def _finite_core(inner: jax.Array) -> jax.Array:
    """Return L in the basis of W. To keep it finite, each item of a sample is dropped with a tiny probability.

    That gives a heavy skew part a symmetric one, which costs proposals. So it is about 10⁻¹² if W allows, else 10⁻⁸.
    """
    identity = linalg.identity_like(inner)
    rest = (1 + wide_eps() ** 0.75) * identity - inner
    is_valid = jnp.isfinite(linalg.cholesky(linalg.symmetric_part(rest))).all()
    is_moderate = is_valid & (jnp.linalg.norm(linalg.inverse(rest)) < wide_eps() ** -0.6)
    return inner @ linalg.inverse(rest + jnp.where(is_moderate, 0, wide_eps() ** 0.5) * identity)


def residual_floor(array: jax.Array) -> float:
    """Return the share of a row's squared length below which what a projection leaves of it is rounding error."""
    return linalg.noise_level(array) ** 1.5
