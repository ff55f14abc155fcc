"""The greedy search for a likely set of an L-ensemble, written as a state, a step and a stopping rule.

The kernel over n items is L = Q^½ S Q^½, for a similarity S and a diagonal matrix Q of qualities q_i (the squares of
those in Kulesza and Taskar 2012, section 3.1). Let Y be the items taken so far. The "gain" of item i is

    det L_{Y+i} / det L_Y = q_i · r_i,    where r_i = S_ii − S_iY S_Y⁻¹ S_Yi.

The "residual" r_i is a diagonal entry of the Schur complement of S_Y. Gains are always held as logs, so the range of
the qualities does not matter.

- The state, `State`, holds Y, the residuals of all items, and which items may still be taken.
- The step, `Search.step`, takes the allowed item with the largest gain and updates all residuals, as in Chen, Zhang and
  Zhou (NeurIPS 2018).
- The stopping rule, `Search.can_step`, ends the search when Y has the size asked for, or no gain is above a threshold.

Three cases add to that:

- The caller may name "given" items, which the result must hold. They are taken first, by the same step.
- For a nonsymmetric kernel every single gain may be zero while two items together have a positive one.
  `Search.pair_step` then takes a pair.
- A mixture has components that share L and each multiply the qualities by their own. The gain of an item is then
  multiplied by its "mean quality": the mean of the components' own qualities under their posterior given Y. A mixture
  may also have a "hurdle", which sets P(∅) apart and multiplies all other sets by one factor. That changes only the
  gain of the first item or pair, such as P({i}) / P(∅), which `factors.with_hurdle` corrects.

The search does not know how the residuals are computed. `EntryResiduals`, `FeatureResiduals` and `WindowResiduals` each
do that in their own way, and the search needs these members of them:

- `scores()` returns the residuals `[n]` of S with its items scaled to order one, so that r_i = scores()[i] ·
  exp(kernel.log_scale[i]). They are never negative.
- `taking(kernel, chosen, slot, taken)` returns the residuals with the one or two items `chosen` added to Y. `slot` is
  the number of items that the residuals account for already. If the flag `taken` is False, the scores must not change.
- `can_go_stale` is a Python boolean. A residual is "stale" when repeated subtraction has left it too few correct
  digits, and computing it anew would restore them. The next two are needed only if this is True.
- `is_stale(item)` returns whether the residual of that item is stale. Its score is then an upper bound, so a search
  never stops for a gain that a refresh would have raised.
- `refreshed(kernel)` returns the residuals computed anew, with none stale.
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

# Up to this many items, `Candidate.best` compares the items two at a time in a single reduction, which compiles far
# sooner than the three vectorised passes that it makes over more items. On a CPU the two ways take about as long to run
# at this number.
_MOST_COMPARED = 512


class Goal(NamedTuple):
    """When a search is to stop.

    Attributes:
        capacity: the length of the arrays that hold the result. It is a Python integer.
        size: the most items to take, the given ones included. It is at most `capacity`, and may be traced.
        threshold: an item is taken only if the log of its gain is above this. A given item needs only a positive gain.
    """

    capacity: int
    size: Any
    threshold: float


class Candidate(NamedTuple):
    """An item and the log of its gain, which is `log_quality` + `log_residual`.

    `log_residual` holds every factor of the gain but the item's own quality: r_i, and in a mixture the mean quality.
    The two terms are kept apart, since adding a large `log_quality` would round `log_residual` away.
    """

    item: jax.Array
    log_quality: jax.Array
    log_residual: jax.Array

    @classmethod
    def best(cls, log_quality: jax.Array, log_residuals: jax.Array) -> "Candidate":
        """Return the item with the largest gain, and the lowest-numbered one if there is a tie.

        Both arguments are `[n]`, and a log-residual of −inf rules an item out. The result's `log_residual` is −inf if
        no item has a positive gain, and NaN if that of an item of positive quality is NaN. A NaN at an item of quality
        zero may or may not show.
        """
        if len(log_residuals) > _MOST_COMPARED:
            item, top = first_largest(relative_gains(log_quality, log_residuals))
            return cls(item, entry(log_quality, item), jnp.where(top > -jnp.inf, entry(log_residuals, item), top))

        def better(first: Candidate, second: Candidate) -> Candidate:
            wins = first.beats(second) | jnp.isnan(first.log_residual)
            return jax.tree.map(functools.partial(lax.select, wins), first, second)

        items, zero = lax.iota(jnp.int32, len(log_residuals)), jnp.zeros((), log_residuals.dtype)
        candidates = cls(items, log_quality, jnp.where(log_quality == -jnp.inf, -jnp.inf, log_residuals))
        no_gain = cls(item=jnp.int32(0), log_quality=zero, log_residual=zero - jnp.inf)
        return lax.reduce(candidates, no_gain, better, (0,))

    def beats(self, other: "Candidate") -> jax.Array:
        """Return whether this item has the larger gain, or the same gain and the lower number.

        Any item beats one whose residual is zero.
        """
        margin = (self.log_quality - other.log_quality) + (self.log_residual - other.log_residual)
        return (margin > 0) | ((margin == 0) & (self.item < other.item)) | (other.log_residual == -jnp.inf)


def relative_gains(log_quality: jax.Array, log_residuals: jax.Array) -> jax.Array:
    """Return the logs of the gains `[n]`, less the largest log-quality of any item whose residual is not zero.

    Subtracting that constant first keeps the digits of the log-residuals for the items that might win.
    """
    log_quality = jnp.where(log_residuals == -jnp.inf, -jnp.inf, log_quality)
    return (log_quality - log_quality.max(initial=jnp.finfo(log_quality.dtype).min)) + log_residuals


def first_largest(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return `(argmax, max)` of `values` along the first axis. If the maximum is NaN, the position is the last one.

    On a CPU, these two plain reductions are seven times as fast as `jnp.argmax`.
    """
    top, positions = values.max(axis=0), lax.broadcasted_iota(jnp.int32, values.shape, 0)
    return jnp.where(values == top, positions, len(values) - 1).min(axis=0), top


class State(NamedTuple):
    """What changes during a search over n items.

    Attributes:
        residuals: the residuals of all items given Y, with the members that the module's docstring lists.
        rules: its mask `allowed` `[n]` marks the items that are not yet taken, are not excluded, and fit any quotas and
            budget. The given items count as taken in it from the start.
        given_left: the mask `[n]` of the given items that are still to be taken; None if the request has no given
            items.
        items: `[capacity]`, the items of Y in the order taken, and then the padding −1.
        gains: `[capacity]`, the log of the gain that each had when it was taken. The two items of a pair each have half
            the log of the pair's gain.
        size: the number of items in Y.
        best_gain: the log of the best gain that the last step found, whether or not the step took that item. It is NaN
            if the kernel is not valid.
        can_continue: False once a step has found nothing worth taking.
        needs_refresh: whether the residual of the last step's best item was stale. That item is then not taken.
        out_of_pairs: whether the search has looked for a pair and found none to take.
    """

    residuals: Any
    rules: Rules
    given_left: jax.Array | None
    items: jax.Array
    gains: jax.Array
    size: jax.Array
    best_gain: jax.Array
    can_continue: jax.Array
    needs_refresh: jax.Array
    out_of_pairs: jax.Array

    @classmethod
    def start(cls, residuals: Any, rules: Rules, given_left: jax.Array | None, capacity: int, dtype: Any) -> "State":
        """Return the state before the first step, with room for `capacity` items and for gains of this `dtype`."""
        return cls(
            residuals=residuals,
            rules=rules,
            given_left=given_left,
            items=jnp.full(capacity, PADDING, jnp.int32),
            gains=jnp.full(capacity, -jnp.inf, dtype),
            size=jnp.int32(0),
            best_gain=jnp.zeros((), dtype),
            can_continue=jnp.array(True),
            needs_refresh=jnp.array(False),
            out_of_pairs=jnp.array(False),
        )


@dataclasses.dataclass(frozen=True)
class Search:
    """What stays fixed during a search, and the methods that lead from one `State` to the next.

    Attributes:
        kernel: the kernel in the form that the residuals read. The search itself reads only its `log_quality` and its
            `log_scale`, both `[n]`.
        goal: when to stop.
        factors: the weights and qualities of a mixture's components, or None for a single kernel.
        pairs: whether to look for a pair when no single item has a positive gain. That needs `FeatureResiduals`, whose
            `can_go_stale` is always True.
        num_earlier: how many items the residuals accounted for before this search began. They are not in the state's
            `items`. It is zero except in `lazy.py`, which runs one short search after another.
    """

    kernel: Any
    goal: Goal
    factors: ComponentFactors | None = None
    pairs: bool = False
    num_earlier: Any = 0

    def run(self, state: State) -> State:
        """Return the state at the end of the search that starts from `state`.

        `while_any_lane` is a while loop that under `vmap` steps all searches of the batch until the last has finished.
        """
        if not state.residuals.can_go_stale:
            return while_any_lane(self.can_step, self.step, state)
        return while_any_lane(self.can_advance, self.advance, state)

    def advance(self, state: State) -> State:
        """Refresh the residuals if that is needed, take single items for as long as possible, and then try a pair.

        The two rare and costly operations are in this outer loop, so that the inner loop holds only the step. Nothing
        is stale after a refresh, so at least every second call takes an item or ends the search.
        """
        residuals = only_if(state.needs_refresh, lambda each: each.refreshed(self.kernel), state.residuals)
        state = state._replace(residuals=residuals, needs_refresh=jnp.array(False))
        state = while_any_lane(lambda state: self.can_step(state) & ~state.needs_refresh, self.step, state)
        return only_if(self.needs_pair(state), self.pair_step, state) if self.pairs else state

    # The stopping rule.

    def can_step(self, state: State) -> jax.Array:
        """Return whether there is room for an item, and the last step found one worth taking."""
        return state.can_continue & (state.size < self.goal.size)

    def can_advance(self, state: State) -> jax.Array:
        """Return whether the search goes on, with a single item or with a pair."""
        return self.can_step(state) | self.needs_pair(state) if self.pairs else self.can_step(state)

    def is_worth_taking(self, state: State, best: Candidate, gain: jax.Array) -> jax.Array:
        """Return whether to take the `best` item, the log of whose gain is `gain`.

        That must be above the goal's threshold, except that a given item needs only a positive gain. `best` itself is
        passed for the subclass in `lazy.py`.
        """
        if state.given_left is None:
            return gain > self.goal.threshold
        return gain > jnp.where(state.given_left.any(), -jnp.inf, self.goal.threshold)

    def needs_pair(self, state: State) -> jax.Array:
        """Return whether to look for a pair: two more items fit, no single one has a gain, and no look has failed."""
        return (state.size + 2 <= self.goal.size) & (state.best_gain == -jnp.inf) & ~state.out_of_pairs

    # The step.

    def step(self, state: State) -> State:
        """Return the state with the best eligible item added, if that is worth taking and its residual is not stale.

        A step on a finished state takes nothing, which `while_any_lane` relies on.
        """
        log_residuals = jnp.where(
            self.eligible(state), self.log_factors(state) + jnp.log(state.residuals.scores()), -jnp.inf
        )
        best = Candidate.best(self.kernel.log_quality, log_residuals)
        gain = best.log_quality + best.log_residual
        if self.factors is not None:
            gain = self.factors.with_hurdle(gain, self.in_view(state))
        state = state._replace(best_gain=gain, can_continue=self.is_worth_taking(state, best, gain))
        taken = self.can_step(state)
        if state.residuals.can_go_stale:
            state = state._replace(needs_refresh=state.residuals.is_stale(best.item))
            taken &= ~state.needs_refresh
        return self.taking(state, [best.item], gain, taken)

    def pair_step(self, state: State) -> State:
        """Return the state with the two items that `good_pair` proposes added, or with the search ended.

        The pair's gain is det L_{Y+i+j} / det L_Y. It must pass the same threshold as that of a single item, and half
        its log is recorded for each of the two.
        """
        given_left = jnp.zeros_like(state.rules.allowed) if state.given_left is None else state.given_left
        log_weights = self.kernel.log_quality + self.log_factors(state)
        pair, gain = good_pair(self.kernel, state.residuals, log_weights, state.rules, given_left)
        if self.factors is not None:
            # `good_pair` has multiplied the mean qualities of the two items, but a mixture's gain has the mean of their
            # product, exp(`log_mean`). So the two separate means are taken out, and that mean is put in. `log_total` is
            # the log of the sum over the components of their weights times their qualities at a set's items.
            joined = jnp.concatenate([state.items, pair])
            log_mean = self.factors.log_total(joined) - self.factors.log_total(state.items)
            gain += (self.kernel.log_scale - self.log_factors(state))[pair].sum() + log_mean
            gain = self.factors.with_hurdle(gain, state.items)
        # The pair must leave room for the given items that are not in it.
        fits = state.size + (given_left | membership(pair, len(given_left))).sum() <= self.goal.size
        taken = fits & (gain > jnp.where(given_left.any(), -jnp.inf, self.goal.threshold))
        state = state._replace(
            out_of_pairs=~taken, can_continue=taken, best_gain=jnp.where(taken, gain, state.best_gain)
        )
        return self.taking(state, list(pair), gain / 2, taken)

    def eligible(self, state: State) -> jax.Array:
        """Return the mask `[n]` of the items that a step chooses from: the given items left, or else the allowed."""
        if state.given_left is None:
            return state.rules.allowed
        return jnp.where(state.given_left.any(), state.given_left, state.rules.allowed)

    def in_view(self, state: State) -> jax.Array:
        """Return the items that the gains are conditioned on. That is all of Y; in `window.py`, the last few."""
        return state.items

    def log_factors(self, state: State) -> jax.Array:
        """Return the log of the factor `[n]` that turns quality times `scores()` into the gain.

        It is the item's scale, and for a mixture the scale times the item's mean quality.
        """
        if self.factors is None:
            return self.kernel.log_scale
        log_posterior, _exists = self.factors.log_posterior(self.in_view(state))
        log_mean_quality_under = self.factors.log_mean_quality(candidates=None)  # A function, for all n items.
        return self.kernel.log_scale + log_mean_quality_under(log_posterior)

    def taking(self, state: State, chosen: Sequence[jax.Array], gain: jax.Array, taken: jax.Array) -> State:
        """Return the state with the one or two `chosen` items added to Y, and the log-gain `gain` recorded for each.

        If the flag `taken` is False, nothing is added.
        """
        state = state._replace(
            residuals=state.residuals.taking(self.kernel, chosen, self.num_earlier + state.size, taken)
        )
        for item in chosen:
            is_next_slot = taken & (jnp.arange(len(state.items)) == state.size)
            counts, given_left = taken, state.given_left
            if given_left is not None:
                counts = taken & ~entry(given_left, item)  # The rules have counted the given items from the start.
                given_left = given_left & ~(taken & (jnp.arange(len(given_left)) == item))
            state = state._replace(
                rules=state.rules.after(item, counts),
                given_left=given_left,
                items=jnp.where(is_next_slot, item, state.items),
                gains=jnp.where(is_next_slot, gain, state.gains),
                size=state.size + taken,
            )
        return state
