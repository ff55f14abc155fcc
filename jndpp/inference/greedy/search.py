"""The greedy search, as a state, a step and a stopping rule.

A step takes the allowed item i with the largest gain det L_{Y+i} / det L_Y = q_i · r_i. Here q_i is the item's quality,
and its residual r_i is what is left of its similarity to itself once the items Y are accounted for. Each step updates
all residuals, as in Chen, Zhang and Zhou (NeurIPS 2018). Qualities enter only the comparisons, as logs, so their range
does not matter.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.components import ComponentFactors
from jndpp.inference.greedy.pairs import good_pair
from jndpp.inference.greedy.rules import Rules
from jndpp.kernels.subsets import PADDING, membership
from jndpp.numerics.indexing import entry
from jndpp.numerics.loops import only_if, while_any_lane

# Up to this many items are compared one by one, in a single operation, which compiles far sooner. On a CPU that takes
# about as long here as the three vectorised passes that serve more items.
_MOST_COMPARED = 512


class Goal(NamedTuple):
    """Take up to `size` items, while the log of their gain is above `threshold`. The arrays hold `capacity` items."""

    capacity: int
    size: Any
    threshold: float


class Candidate(NamedTuple):
    """An item and the log of its gain, in two terms, since a large `log_quality` would round the other away."""

    item: jax.Array
    log_quality: jax.Array
    log_residual: jax.Array

    @classmethod
    def best(cls, log_quality: jax.Array, log_residuals: jax.Array) -> "Candidate":
        """The item with the largest gain, and of several the first. If any gain is NaN, so is the result's."""
        if len(log_residuals) > _MOST_COMPARED:
            item, top = first_largest(relative_gains(log_quality, log_residuals))
            return cls(item, entry(log_quality, item), jnp.where(top > -jnp.inf, entry(log_residuals, item), top))

        def better(first: Candidate, second: Candidate) -> Candidate:
            wins = first.beats(second) | jnp.isnan(first.log_residual)
            return jax.tree.map(functools.partial(lax.select, wins), first, second)

        items, zero = lax.iota(jnp.int32, len(log_residuals)), jnp.zeros((), log_residuals.dtype)
        each = cls(items, log_quality, jnp.where(log_quality == -jnp.inf, -jnp.inf, log_residuals))
        return lax.reduce(each, cls(jnp.int32(0), zero, zero - jnp.inf), better, (0,))

    def beats(self, other: "Candidate") -> jax.Array:
        margin = (self.log_quality - other.log_quality) + (self.log_residual - other.log_residual)
        return (margin > 0) | ((margin == 0) & (self.item < other.item)) | (other.log_residual == -jnp.inf)


def relative_gains(log_quality: jax.Array, log_residuals: jax.Array) -> jax.Array:
    """The logs of the gains, less the largest log-quality of any item that has a residual."""
    log_quality = jnp.where(log_residuals == -jnp.inf, -jnp.inf, log_quality)
    return (log_quality - log_quality.max(initial=jnp.finfo(log_quality.dtype).min)) + log_residuals


def first_largest(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`argmax` and `max` along the first axis. On a CPU, these two plain reductions are seven times as fast as it."""
    top, positions = values.max(axis=0), lax.broadcasted_iota(jnp.int32, values.shape, 0)
    return jnp.where(values == top, positions, len(values) - 1).min(axis=0), top


class State(NamedTuple):
    """A search over n items.

    Attributes:
        residuals: what is left of each item's similarity.
        rules: which items are allowed. The given items are counted in them from the start.
        pending: `[n]`, the given items that are still to be taken; None if there are none.
        items: `[capacity]`, those taken so far, in order, and then padding.
        gains: `[capacity]`, the logs of their gains.
        size: how many have been taken.
        best_gain: the log of the gain of the best item at the last step. It is NaN if the kernel is not valid.
        advancing: whether that item was worth taking.
        stale: whether it was held back, because its residual has too few digits left.
        out_of_pairs: whether the search has looked for a pair and found none.
    """

    residuals: Any
    rules: Rules
    pending: jax.Array | None
    items: jax.Array
    gains: jax.Array
    size: jax.Array
    best_gain: jax.Array
    advancing: jax.Array
    stale: jax.Array
    out_of_pairs: jax.Array

    @classmethod
    def start(cls, residuals: Any, rules: Rules, pending: jax.Array | None, capacity: int, dtype: Any) -> "State":
        return cls(
            residuals=residuals,
            rules=rules,
            pending=pending,
            items=jnp.full(capacity, PADDING, jnp.int32),
            gains=jnp.full(capacity, -jnp.inf, dtype),
            size=jnp.int32(0),
            best_gain=jnp.zeros((), dtype),
            advancing=jnp.array(True),
            stale=jnp.array(False),
            out_of_pairs=jnp.array(False),
        )


@dataclasses.dataclass(frozen=True)
class Search:
    """What stays fixed during a search.

    The residuals in its state are `EntryResiduals`, `FeatureResiduals` or `WindowResiduals`. Each has `scores()`, the
    residuals at a unit scale, and `taking`. Those that `can_go_stale` also have `is_stale` and `refreshed`.

    Attributes:
        kernel: what the residuals read. It has a `log_quality` and a `log_scale`, both `[n]`.
        goal: when to stop.
        factors: what a mixture adds to its shared kernel, or None.
        pairs: whether two items may have a gain where no single item has, which only a nonsymmetric kernel allows.
        first_slot: how many items the residuals already account for.
    """

    kernel: Any
    goal: Goal
    factors: ComponentFactors | None = None
    pairs: bool = False
    first_slot: Any = 0

    def run(self, state: State) -> State:
        if not state.residuals.can_go_stale:
            return while_any_lane(self.can_step, self.step, state)
        return while_any_lane(self.can_advance, self.advance, state)

    def advance(self, state: State) -> State:
        """Refresh, take single items, and try a pair. After a refresh nothing is stale, so this takes one or ends."""
        residuals = only_if(state.stale, lambda each: each.refreshed(self.kernel), state.residuals)
        state = state._replace(residuals=residuals, stale=jnp.array(False))
        state = while_any_lane(lambda state: self.can_step(state) & ~state.stale, self.step, state)
        return only_if(self.needs_pair(state), self.pair_step, state) if self.pairs else state

    # The stopping rule.

    def can_step(self, state: State) -> jax.Array:
        return state.advancing & (state.size < self.goal.size)

    def can_advance(self, state: State) -> jax.Array:
        return self.can_step(state) | self.needs_pair(state) if self.pairs else self.can_step(state)

    def is_worth_taking(self, state: State, best: Candidate, gain: jax.Array) -> jax.Array:
        """Whether the log of the `best` item's `gain` is above the threshold. A given item need only be possible."""
        if state.pending is None:
            return gain > self.goal.threshold
        return gain > jnp.where(state.pending.any(), -jnp.inf, self.goal.threshold)

    def needs_pair(self, state: State) -> jax.Array:
        return (state.size + 2 <= self.goal.size) & (state.best_gain == -jnp.inf) & ~state.out_of_pairs

    # The step.

    def step(self, state: State) -> State:
        """Take the best item if that is worth it. A finished state stays as it is, as `vmap` requires."""
        log_residuals = jnp.where(
            self.eligible(state), self.log_factors(state) + jnp.log(state.residuals.scores()), -jnp.inf
        )
        best = Candidate.best(self.kernel.log_quality, log_residuals)
        gain = best.log_quality + best.log_residual
        if self.factors is not None:
            gain = self.factors.with_hurdle(gain, self.in_view(state))
        state = state._replace(best_gain=gain, advancing=self.is_worth_taking(state, best, gain))
        taken = self.can_step(state)
        if state.residuals.can_go_stale:
            state = state._replace(stale=state.residuals.is_stale(best.item))
            taken &= ~state.stale
        return self.taking(state, [best.item], gain, taken)

    def pair_step(self, state: State) -> State:
        pending = jnp.zeros_like(state.rules.allowed) if state.pending is None else state.pending
        log_weights = self.kernel.log_quality + self.log_factors(state)
        pair, gain = good_pair(self.kernel, state.residuals, log_weights, state.rules, pending)
        if self.factors is not None:  # The mean quality of a pair is not the product of those of its items.
            joined = jnp.concatenate([state.items, pair])
            log_mean = self.factors.log_total(joined) - self.factors.log_total(state.items)
            gain += (self.kernel.log_scale - self.log_factors(state))[pair].sum() + log_mean
            gain = self.factors.with_hurdle(gain, state.items)
        fits = state.size + (pending | membership(pair, len(pending))).sum() <= self.goal.size
        taken = fits & (gain > jnp.where(pending.any(), -jnp.inf, self.goal.threshold))
        state = state._replace(out_of_pairs=~taken, advancing=taken, best_gain=jnp.where(taken, gain, state.best_gain))
        return self.taking(state, list(pair), gain / 2, taken)

    def eligible(self, state: State) -> jax.Array:
        """The items that this step chooses from, `[n]`. Given items go first."""
        if state.pending is None:
            return state.rules.allowed
        return jnp.where(state.pending.any(), state.pending, state.rules.allowed)

    def in_view(self, state: State) -> jax.Array:
        """The items that the gains are conditioned on."""
        return state.items

    def log_factors(self, state: State) -> jax.Array:
        """The log of each item's scale, and for a mixture also of its mean quality under the posterior, `[n]`."""
        if self.factors is None:
            return self.kernel.log_scale
        log_posterior = self.factors.log_posterior(self.in_view(state))[0]
        return self.kernel.log_scale + self.factors.log_mean_quality(None)(log_posterior)

    def taking(self, state: State, chosen: Sequence[jax.Array], gain: jax.Array, taken: jax.Array) -> State:
        """The state with the `chosen` items added, each with this gain. If `taken` is False, nothing changes."""
        state = state._replace(
            residuals=state.residuals.taking(self.kernel, chosen, self.first_slot + state.size, taken)
        )
        for item in chosen:
            here, counts, pending = taken & (jnp.arange(len(state.items)) == state.size), taken, state.pending
            if pending is not None:
                counts, pending = taken & ~entry(pending, item), pending & ~(taken & (jnp.arange(len(pending)) == item))
            state = state._replace(
                rules=state.rules.after(item, counts),
                pending=pending,
                items=jnp.where(here, item, state.items),
                gains=jnp.where(here, gain, state.gains),
                size=state.size + taken,
            )
        return state
