"""Greedy selection for a feed, in which only nearby items need to differ (Chen, Zhang and Zhou 2018, section 4).

The gain of item i is det L_{W+i} / det L_W, where W holds the last `window` − 1 items. It is the search of `search.py`,
with residuals that are computed afresh at each step.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jndpp.inference.greedy.search import Search, State
from jndpp.inference.scores import Scorer
from jndpp.kernels.parts import Parts
from jndpp.kernels.similarity.kernel import Pairwise
from jndpp.numerics.indexing import entry
from jndpp.numerics.loops import only_if, scan


class WindowKernel(NamedTuple):
    """A kernel as a feed reads it.

    Attributes:
        scores_after: a function from the items in view to the residuals of all items, `[M]`, at a unit scale.
        log_quality: `[M]`.
        log_scale: `[M]`.
    """

    scores_after: Callable[[jax.Array], jax.Array]
    log_quality: jax.Array
    log_scale: jax.Array

    @classmethod
    def of(cls, parts: Parts | Pairwise, kernel: Any, empty: Any) -> "WindowKernel":
        """`kernel` is `parts` as a search without a window reads it, and `empty` its residuals before any step."""
        from_minor = Scorer(dataclasses.replace(parts, log_quality=None), None).among(None)

        def one_by_one(recent: jax.Array) -> jax.Array:
            def take(residuals: Any, each: tuple[jax.Array, jax.Array]) -> tuple[Any, None]:
                slot, item = each[0], jnp.maximum(each[1], 0)
                return residuals.taking(kernel, [item], slot, (each[1] >= 0) & (residuals.scores()[item] > 0)), None

            return scan(take, empty, (jnp.arange(len(recent)), recent))[0].scores()

        def scores_after(recent: jax.Array) -> jax.Array:
            scores, exists = from_minor(recent)
            unit = jnp.where(kernel.log_scale > -jnp.inf, scores.unit * jnp.exp(scores.log_scale - kernel.log_scale), 0)
            # A window whose minor is singular to within rounding ends the feed. With a diagonal it cannot truly be
            # singular, and the steps of the search, which never let a residual fall below δ, get past it.
            unit = jnp.where(exists, unit, 0)
            return unit if parts.diagonal is None else only_if(~exists, lambda _: one_by_one(recent), unit)

        return cls(scores_after=scores_after, log_quality=kernel.log_quality, log_scale=kernel.log_scale)


class WindowResiduals(NamedTuple):
    """The `recent` items `[window − 1]`, oldest first, and the `residuals` `[M]` that they leave."""

    recent: jax.Array
    residuals: jax.Array

    @property
    def can_go_stale(self) -> bool:
        return False

    def scores(self) -> jax.Array:
        return self.residuals

    def taking(self, kernel: WindowKernel, chosen: Sequence[jax.Array], slot: jax.Array, taken: jax.Array) -> Self:
        if not len(self.recent):
            return self
        recent = jnp.where(taken, jnp.append(self.recent[1:], chosen[0]), self.recent)
        return self._replace(recent=recent, residuals=jnp.where(taken, kernel.scores_after(recent), self.residuals))


@dataclasses.dataclass(frozen=True, kw_only=True)
class WindowSearch(Search):
    """The `given` items `[capacity]`, with their padding last, start the feed in their own order."""

    given: jax.Array | None

    def eligible(self, state: State) -> jax.Array:
        if self.given is None:
            return state.rules.allowed
        next_given = entry(self.given, state.size)
        return jnp.where(next_given >= 0, jnp.arange(len(state.rules.allowed)) == next_given, state.rules.allowed)

    def in_view(self, state: State) -> jax.Array:
        return state.residuals.recent
