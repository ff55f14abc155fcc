"""The greedy search of Chen, Zhang and Zhou (2018): a state, and a step that takes the item with the largest gain.

The gain of item i is P(Y + i) / P(Y), its quality times its residual.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.schur import Block, Schur, factorized
from jndpp.inference.scores import Components
from jndpp.kernels.subsets import PADDING, entries_of, size_of
from jndpp.numerics.linalg import entry
from jndpp.numerics.loops import in_any_lane, while_in_blocks
from jndpp.selection.rules import Rules


class Candidate(NamedTuple):
    """An item and the two terms of the log of its gain, kept apart so that a huge quality rounds nothing away."""

    item: jax.Array
    log_quality: jax.Array
    log_residual: jax.Array

    @classmethod
    def best(cls, log_quality: jax.Array, log_residuals: jax.Array) -> "Candidate":
        """Return the best of n items. Its `log_residual` is −inf if none has a gain, and NaN if any is."""

        def better(first: Candidate, second: Candidate) -> Candidate:
            wins = first.beats(second) | jnp.isnan(first.log_residual)
            return jax.tree.map(functools.partial(lax.select, wins), first, second)

        items = jnp.arange(len(log_quality), dtype=jnp.int32)
        each = cls(items, log_quality, jnp.where(log_quality == -jnp.inf, -jnp.inf, log_residuals))
        return lax.reduce(each, cls(jnp.int32(0), jnp.zeros(()), jnp.zeros(()) - jnp.inf), better, (0,))

    def beats(self, other: "Candidate") -> jax.Array:
        """Return whether this item has the larger gain, or the same gain and the lower number."""
        margin = (self.log_quality - other.log_quality) + (self.log_residual - other.log_residual)
        return (margin > 0) | ((margin == 0) & (self.item < other.item)) | (other.log_residual == -jnp.inf)


class State(NamedTuple):
    """What changes during a search.

    Attributes:
        schur: the search's items given Y, or None if it has a window.
        rules: what may be taken next.
        items: `[capacity]`, Y in the order taken, and then padding.
        gains: `[capacity]`, the logs of their gains.
        size: the number of items in Y.
        best_gain: the log of the best gain that the last step saw. It is NaN if the kernel is not valid.
        is_stuck: whether the last step took nothing.
    """

    schur: Any
    rules: Rules
    items: jax.Array
    gains: jax.Array
    size: jax.Array
    best_gain: jax.Array
    is_stuck: jax.Array

    @classmethod
    def start(cls, schur: Schur | None, rules: Rules, capacity: int) -> Self:
        items, gains = jnp.full(capacity, PADDING, jnp.int32), jnp.zeros(capacity) - jnp.inf
        return cls(schur, rules, items, gains, jnp.int32(0), jnp.zeros(()), jnp.array(False))

    def taking(self, item: jax.Array, gain: jax.Array, counts: jax.Array) -> Self:
        is_next = counts & (jnp.arange(len(self.items)) == self.size)
        items, gains = jnp.where(is_next, item, self.items), jnp.where(is_next, gain, self.gains)
        return self._replace(rules=self.rules.after(item, counts), items=items, gains=gains, size=self.size + counts)


@dataclasses.dataclass(frozen=True)
class Search:
    """What stays fixed during a search.

    Attributes:
        block: the items to choose from.
        components: those of a mixture, or None.
        goal: the most items to take.
        threshold: what the log of a gain must pass, unless the item is given.
        is_certain: whether the best item of `block` is the best of all, for a block that is not the whole catalogue.
    """

    block: Block
    components: Components | None
    goal: jax.Array
    threshold: float
    is_certain: Callable[[State, Candidate], Any] = lambda state, best: True

    def run(self, state: State) -> State:
        # Under `vmap`, a lane that has finished goes on with steps that take nothing, which spares copying its state.
        return while_in_blocks(lambda state: in_any_lane(self.can_step(state)), self.step, state, may_overrun=True)

    def can_step(self, state: State) -> jax.Array:
        return ~state.is_stuck & (state.size < self.goal)

    def is_enough(self, state: State, gain: jax.Array) -> jax.Array:
        return gain > jnp.where(state.rules.num_pending > 0, -jnp.inf, self.threshold)

    def step(self, state: State) -> State:
        allowed = state.rules.allows(self.block.members)
        after, position = self.choose(state, self.block.residuals(state.schur), allowed, state.items)
        return after._replace(schur=self.block.eliminated(state.schur, position, position, after.size > state.size))

    def choose(self, state: State, residuals: jax.Array, allowed: jax.Array, in_view: jax.Array) -> tuple[State, Any]:
        """Return the state with the best item if that is worth taking, and its position in the block."""
        logs, log_before = jnp.log(residuals), jnp.zeros(())
        if self.components is not None:
            logs += self.components.log_totals_with(in_view, self.block.members)
            log_before = self.components.log_total(in_view)
        best = Candidate.best(self.block.log_quality, jnp.where(allowed, logs, -jnp.inf))
        position, best = best.item, best._replace(item=self.block.item_at(best.item))
        gain = jnp.where(best.log_residual == -jnp.inf, -jnp.inf, best.log_quality + best.log_residual - log_before)
        counts = self.can_step(state) & self.is_enough(state, gain) & self.is_certain(state, best)
        best_gain = jnp.where(self.can_step(state), gain, state.best_gain)
        return state.taking(best.item, gain, counts)._replace(best_gain=best_gain, is_stuck=~counts), position


@dataclasses.dataclass(frozen=True, kw_only=True)
class WindowSearch(Search):
    """A search whose gains are given only the last `window` − 1 items, so that the `given` ones keep their order."""

    window: int
    given: jax.Array | None

    def step(self, state: State) -> State:
        back = jnp.arange(max(self.window - 1, 1), 0, -1)
        recent = jnp.where(
            back <= jnp.minimum(state.size, self.window - 1), entries_of(state.items, state.size - back), -1
        )
        factor, singular = factorized(self.block.kernel, recent)
        allowed = state.rules.allows(None)
        if not self.block.kernel.is_symmetric:  # The item that has left may have been another's partner.
            allowed &= singular < 0
        if self.given is not None:
            allowed &= (state.size >= size_of(self.given)) | (jnp.arange(len(allowed)) == entry(self.given, state.size))
        return self.choose(state, self.block.residuals(self.block.given(factor)), allowed, recent)[0]
