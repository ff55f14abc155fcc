"""Lazy greedy selection, which picks what the plain greedy search picks without updating every item at every step.

The plain search, in `search.py`, grows a set Y to k of the M items. Each step takes the item i with the largest "gain"
det L_{Y+i} / det L_Y = q_i · r_i. Here q_i is the item's quality, and its "residual" r_i = S_ii − S_iY S_Y⁻¹ S_Yi comes
from the similarity S. For a symmetric kernel a residual can only fall as Y grows, so one that was computed for an
earlier Y is an upper bound (Minoux 1978; for DPPs, Hemmi et al. 2022). An item whose bound is low need not be looked
at.

The search goes in rounds, each of which does three things:

1. It recomputes the residuals of the items with the best bounds, a "batch" of items at a time, until the best `POOL`
   bounds are exact. Those items are the round's "pool".
2. It runs the plain search within the pool, for as long as a step's gain beats every bound outside the pool.
3. It adds the items taken to a factorisation of S_Y, from which `chosen.py` computes residuals in later rounds.

The first step of a round is the one that the plain search would take, so every round but the last takes an item, and
there are at most k + 1 rounds. No k×M array is held: the memory is O(M + k²).

The state is the `State` of the plain search. These of its fields are used here:

- `residuals` is a `Bounds`.
- `items` and `gains` hold Y in the order taken and the logs of its gains, followed by padding. `size` is the size of Y.
- `rules` has the mask `allowed` `[M]` of the items that are not taken, are not excluded, and fit any quotas and budget.
  An item that is not allowed never becomes so again, so the rules do not spoil the bounds.
- `given_left` is None, or the mask `[M]` of the items that the caller requires in the result and that are not yet
  taken. These "given" items go before all others. The rules count them as taken from the start.
- `best_gain` is the log of the best gain at the last step, and `can_continue` is False once a round has taken nothing.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.greedy.chosen import ChosenEntries, ChosenFeatures
from jndpp.inference.greedy.search import Candidate, Goal, Search, State, first_largest, relative_gains
from jndpp.kernels.subsets import PADDING, membership
from jndpp.numerics.indexing import entry
from jndpp.numerics.loops import only_if, while_loop

# The number of items in a pool. Half or twice as many took longer to choose 1,000 of 100,000 points.
POOL = 64
# For a kernel of features, `ChosenFeatures.tighter_bounds` can lower all M bounds in one pass, without making them
# exact. An item costs about a tenth as much in that pass as in a batch. So the pass is made soon after a round's
# batches have covered M / `_FULL_PASS_DIVISOR` items, by when they have cost about as much as the pass will.
_FULL_PASS_DIVISOR = 16
# The size of a batch is the first power of two above M / `_BATCH_DIVISOR`, kept between the other two numbers. All
# three are round choices, for the reasons that `batch_size` gives.
_BATCH_DIVISOR, _SMALLEST_BATCH, _LARGEST_BATCH = 128, 256, 4096


class Bounds(NamedTuple):
    """What lazy selection holds in place of the residuals of all items.

    Attributes:
        log_bounds: `[M]`, an upper bound on log r_i for each item; NaN where the kernel is not valid.
        kept: the factorisation of S_Y. Only the methods of `LazySearch.chosen` look inside it.
    """

    log_bounds: jax.Array
    kept: Any


class _Tightening(NamedTuple):
    """The state of the loop that recomputes bounds at the start of a round.

    Attributes:
        log_bounds: `[M]`, as in `Bounds`.
        priorities: `[M]`, what `LazySearch.priorities` gives for those bounds.
        outdated: the mask `[M]` of the items whose residuals have not been recomputed in this round.
        num_batches: how many batches have been recomputed in this round.
    """

    log_bounds: jax.Array
    priorities: jax.Array
    outdated: jax.Array
    num_batches: jax.Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class _PoolSearch(Search):
    """The plain search within a pool, which also stops at any step that an item outside the pool might win.

    Attributes:
        members: `[POOL]`, the numbers of the pool's items in the catalogue. The search itself numbers them from zero.
        rival: the allowed item outside the pool with the largest bound on its gain, and that bound.
    """

    members: jax.Array
    rival: Candidate

    def is_worth_taking(self, state: State, best: Candidate, gain: jax.Array) -> jax.Array:
        """Return whether the pool's `best` item is sure to be the best of all, and passes the plain search's test."""
        in_catalogue = best._replace(item=entry(self.members, best.item))
        # The first step needs no comparison: the pool was chosen to hold the item with the best true gain.
        is_certain = in_catalogue.beats(self.rival) | (state.size == 0)
        if state.given_left is not None:
            is_certain |= state.given_left.any()  # A given item is taken whatever the rival's gain.
        return is_certain & super().is_worth_taking(state, best, gain)


@dataclasses.dataclass(frozen=True)
class LazySearch:
    """What stays fixed during lazy selection, and the methods that lead from one round to the next.

    Attributes:
        chosen: its method `pool` computes the exact residuals of any items given Y. It returns them in a `Pool`, with
            all else that a plain search among those items needs: their kernel, the number `num_earlier` of items of Y
            that those residuals store, and a function `extended` that gives the factorisation after that search.
        log_quality: `[M]`, log q_i.
        goal: the most items to take, and the threshold that the log of a gain must pass.
    """

    chosen: ChosenEntries | ChosenFeatures
    log_quality: jax.Array
    goal: Goal

    def run(self, state: State) -> State:
        """Return the state once Y has the goal's size, or a round has taken nothing."""
        return while_loop(lambda state: state.can_continue & (state.size < self.goal.size), self.round, state)

    def round(self, state: State) -> State:
        """Return the state after one round: choose a pool, search within it, and record what that search took."""
        tightened = self.tightened(state)
        log_bounds = tightened.log_bounds
        members = _best_items(tightened.priorities)
        outside = state.rules.allowed & ~membership(members, len(log_bounds))
        rival = Candidate.best(self.log_quality, jnp.where(outside, log_bounds, -jnp.inf))

        pool = self.chosen.pool(state.residuals.kept, state.items, state.size, members)
        goal = self.goal._replace(capacity=POOL, size=jnp.minimum(self.goal.size - state.size, POOL))
        search = _PoolSearch(pool.kernel, goal, num_earlier=pool.num_earlier, members=members, rival=rival)
        given_left = None if state.given_left is None else state.given_left[members]
        rules = state.rules.among(members)
        end = search.run(State.start(pool.residuals, rules, given_left, capacity=POOL, dtype=log_bounds.dtype))

        # The residuals that the pool's items have at the end of that search are their new bounds.
        log_bounds = log_bounds.at[members].min(pool._replace(residuals=end.residuals).log_residuals())
        state = state._replace(residuals=Bounds(log_bounds=log_bounds, kept=pool.extended(end)))
        taken = jnp.where(end.items >= 0, members[end.items], PADDING)
        return _taking(state, taken, end)

    def priorities(self, state: State, log_bounds: jax.Array) -> jax.Array:
        """Return the values `[M]` by which items are chosen for a batch or a pool, the largest first.

        They are the logs of the bounds on the gains, less a constant. An item that is not allowed has −inf, and a given
        item that is still to be taken has +inf.
        """
        gains = relative_gains(self.log_quality, jnp.where(state.rules.allowed, log_bounds, -jnp.inf))
        return gains if state.given_left is None else jnp.where(state.given_left, jnp.inf, gains)

    def tightened(self, state: State) -> _Tightening:
        """Return the bounds, with outdated ones recomputed until the best `POOL` of them are exact.

        If several items share the best bound, that of the lowest-numbered one is made exact, since the plain search
        gives a tie to that item.

        Each batch holds the best outdated item, so the loop ends after at most M batches. As a rule, M /
        `batch_size(M)` batches are enough to recompute every item.
        """
        num_items = len(self.log_quality)
        batch = batch_size(num_items)

        def is_unsettled(progress: _Tightening) -> jax.Array:
            """Return whether another batch is needed before the pool can be chosen."""
            best_item, top = first_largest(progress.priorities)
            best_outdated = jnp.where(progress.outdated, progress.priorities, -jnp.inf).max()
            num_exact_ahead = (~progress.outdated & (progress.priorities >= best_outdated)).sum()
            # `top` is +inf while a given item is left, which is taken whatever the bounds, and NaN for a bad kernel.
            can_help = (best_outdated > -jnp.inf) & (top < jnp.inf)
            return can_help & (entry(progress.outdated, best_item) | (num_exact_ahead < POOL))

        def tighten(progress: _Tightening) -> _Tightening:
            """Recompute the residuals of one batch of the best outdated items."""
            members = _best_of_each_remainder(jnp.where(progress.outdated, progress.priorities, -jnp.inf), batch)
            pool = self.chosen.pool(state.residuals.kept, state.items, state.size, members)
            log_bounds = progress.log_bounds.at[members].min(pool.log_residuals())
            if isinstance(self.chosen, ChosenFeatures):
                is_due = (progress.num_batches == 1 + num_items // batch // _FULL_PASS_DIVISOR) & (state.size > 0)
                log_bounds = only_if(
                    is_due, functools.partial(self.chosen.tighter_bounds, state.residuals.kept), log_bounds
                )
            outdated = progress.outdated.at[members].set(False)
            return _Tightening(
                log_bounds=log_bounds,
                priorities=self.priorities(state, log_bounds),
                outdated=outdated,
                num_batches=progress.num_batches + 1,
            )

        log_bounds, outdated = state.residuals.log_bounds, jnp.ones(num_items, bool)
        start = _Tightening(
            log_bounds=log_bounds,
            priorities=self.priorities(state, log_bounds),
            outdated=outdated,
            num_batches=jnp.int32(0),
        )
        return while_loop(is_unsettled, tighten, start)


def batch_size(num_items: int) -> int:
    """Return the number of items whose residuals are recomputed at a time, which is a power of two.

    It grows with M, since each batch is followed by passes over all M bounds, which should cost less than the batch
    itself. It is never so small that the matrix products are slow.
    """
    return min(max(_SMALLEST_BATCH, 2 ** (num_items // _BATCH_DIVISOR).bit_length()), _LARGEST_BATCH)


def _best_items(priorities: jax.Array) -> jax.Array:
    """Return the `POOL` items with the largest `priorities` `[M]`.

    They are in ascending order, so that a tie within the pool goes to the item with the lowest number in the catalogue.
    """
    # On a CPU, `top_k` sorts all M values unless they are float32. Subtracting the largest before the conversion keeps
    # rounding from making another item equal to the best.
    top = jnp.nan_to_num(priorities.max())
    return jnp.sort(lax.top_k((priorities - top).astype(jnp.float32), POOL)[1])


def _best_of_each_remainder(priorities: jax.Array, batch: int) -> jax.Array:
    """Return `[batch]` items with large `priorities` `[M]`: for each remainder modulo `batch`, the best item.

    The best item of all is among them. They are found in a fraction of the time that `top_k` takes for the exact best.
    """
    num_items = len(priorities)
    table = jnp.pad(priorities, (0, -num_items % batch), constant_values=-jnp.inf).reshape(-1, batch)
    best_rows = first_largest(table)[0]
    return jnp.minimum(best_rows * batch + jnp.arange(batch, dtype=jnp.int32), num_items - 1)


def _taking(state: State, items: jax.Array, end: State) -> State:
    """Return the state of the whole search, with the items added that a search within a pool took.

    `end` is the last state of that search. `items` `[POOL]` are its items by their numbers in the catalogue, followed
    by padding.
    """
    slots = state.size + jnp.arange(POOL)
    counted, given_left = items, state.given_left
    if given_left is not None:
        counted = jnp.where(given_left[items], PADDING, items)  # The rules have counted the given items from the start.
        given_left = given_left & ~membership(items, len(given_left))
    return state._replace(
        rules=state.rules.after_all(counted),
        given_left=given_left,
        items=state.items.at[slots].set(items, mode="drop"),
        gains=state.gains.at[slots].set(end.gains, mode="drop"),
        size=state.size + end.size,
        best_gain=end.best_gain,
        can_continue=end.size > 0,
    )
