"""Lazy greedy selection, which picks what the plain search picks without updating every item at every step.

For a symmetric kernel gains only fall, so an old gain is an upper bound (Minoux 1978; for DPPs, Hemmi et al. 2022).
Each round does three things:

1. It computes the true gains of the items with the best bounds, a batch at a time, until the best few are all true.
2. It runs the plain search within the pool of those few, for as long as a step beats every bound outside the pool.
3. It adds the items taken to what is kept of the chosen ones, which `chosen.py` describes.

The first step of a round is that of the plain search, so there are at most k + 1 rounds. The memory is O(M + k²).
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

# The items that a round chooses among. Half or twice as many took longer for 1,000 of 100,000 points.
POOL = 64


class Bounds(NamedTuple):
    """What lazy selection has in the place of residuals.

    Attributes:
        logs: `[M]`, at least the log of each item's residual, with its scale; NaN where the kernel is not valid.
        kept: what is kept of the chosen items.
    """

    logs: jax.Array
    kept: Any


class _Sweep(NamedTuple):
    """The `logs` of `Bounds` after `num_batches`, their `priorities`, and which are `stale`. All are `[M]`."""

    logs: jax.Array
    priorities: jax.Array
    stale: jax.Array
    num_batches: jax.Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class _PoolSearch(Search):
    """A search among the items `numbers`, which stops at a step that the best item outside, the `rival`, might win."""

    numbers: jax.Array
    rival: Candidate

    def is_worth_taking(self, state: State, best: Candidate, gain: jax.Array) -> jax.Array:
        is_certain = best._replace(item=entry(self.numbers, best.item)).beats(self.rival) | (state.size == 0)
        if state.pending is not None:
            is_certain |= state.pending.any()
        return is_certain & super().is_worth_taking(state, best, gain)


@dataclasses.dataclass(frozen=True)
class LazySearch:
    """It has the `State` of the plain search, with `Bounds` as its residuals."""

    chosen: ChosenEntries | ChosenFeatures
    log_quality: jax.Array
    goal: Goal

    def run(self, state: State) -> State:
        return while_loop(lambda state: state.advancing & (state.size < self.goal.size), self.round, state)

    def round(self, state: State) -> State:
        logs, priorities, *_ = self.tightened(state)
        # On a CPU, `top_k` sorts all M unless they are float32. Their differences from the best keep it the best.
        top = jnp.nan_to_num(priorities.max())
        numbers = jnp.sort(lax.top_k((priorities - top).astype(jnp.float32), POOL)[1])
        outside = state.rules.allowed & ~membership(numbers, len(logs))
        rival = Candidate.best(self.log_quality, jnp.where(outside, logs, -jnp.inf))

        pool = self.chosen.pool(state.residuals.kept, state.items, state.size, numbers)
        goal = self.goal._replace(capacity=POOL, size=jnp.minimum(self.goal.size - state.size, POOL))
        search = _PoolSearch(pool.kernel, goal, first_slot=pool.first_slot, numbers=numbers, rival=rival)
        pending = None if state.pending is None else state.pending[numbers]
        end = search.run(State.start(pool.residuals, state.rules.among(numbers), pending, POOL, logs.dtype))

        logs = logs.at[numbers].min(pool._replace(residuals=end.residuals).log_residuals())
        state = state._replace(residuals=Bounds(logs=logs, kept=pool.extended(end)))
        return _taking(state, jnp.where(end.items >= 0, numbers[end.items], PADDING), end)

    def priorities(self, state: State, logs: jax.Array) -> jax.Array:
        """The bounds on the gains of the allowed items, `[M]`, up to a constant. Given items come before them all."""
        gains = relative_gains(self.log_quality, jnp.where(state.rules.allowed, logs, -jnp.inf))
        return gains if state.pending is None else jnp.where(state.pending, jnp.inf, gains)

    def tightened(self, state: State) -> _Sweep:
        """Return the bounds, with stale ones recomputed until the best `POOL` are exact gains.

        Among equal best bounds the one of the lowest item is exact too, since a tie goes to that item.

        Each batch holds the best stale item, so there are at most M of them, and as a rule M / `batch_size`.
        """
        num_items = len(self.log_quality)
        batch = batch_size(num_items)

        def is_unsettled(sweep: _Sweep) -> jax.Array:
            item, top = first_largest(sweep.priorities)
            best_stale = jnp.where(sweep.stale, sweep.priorities, -jnp.inf).max()
            num_ahead = (~sweep.stale & (sweep.priorities >= best_stale)).sum()
            return (best_stale > -jnp.inf) & (top < jnp.inf) & (entry(sweep.stale, item) | (num_ahead < POOL))

        def tighten(sweep: _Sweep) -> _Sweep:
            # The best stale item of each remainder modulo `batch` is found in a fraction of the time of `top_k`.
            priorities = jnp.where(sweep.stale, sweep.priorities, -jnp.inf)
            table = jnp.pad(priorities, (0, -num_items % batch), constant_values=-jnp.inf).reshape(-1, batch)
            numbers = jnp.minimum(first_largest(table)[0] * batch + jnp.arange(batch, dtype=jnp.int32), num_items - 1)
            pool = self.chosen.pool(state.residuals.kept, state.items, state.size, numbers)
            logs = sweep.logs.at[numbers].min(pool.log_residuals())
            if isinstance(self.chosen, ChosenFeatures):
                # A pass over all features is made once the batches of this round have cost about as much.
                is_due = (sweep.num_batches == 1 + num_items // batch // 16) & (state.size > 0)
                logs = only_if(is_due, functools.partial(self.chosen.tighter_bounds, state.residuals.kept), logs)
            stale = sweep.stale.at[numbers].set(False)
            return _Sweep(
                logs=logs, priorities=self.priorities(state, logs), stale=stale, num_batches=sweep.num_batches + 1
            )

        logs, stale = state.residuals.logs, jnp.ones(num_items, bool)
        start = _Sweep(logs=logs, priorities=self.priorities(state, logs), stale=stale, num_batches=jnp.int32(0))
        return while_loop(is_unsettled, tighten, start)


def batch_size(num_items: int) -> int:
    """Large enough for quick products, and for the passes over all M bounds to cost less than the batch itself."""
    return min(max(256, 2 ** (num_items // 128).bit_length()), 4096)


def _taking(state: State, items: jax.Array, end: State) -> State:
    """The state with the `items` `[POOL]` added, which a search in a pool took before it came to its `end`."""
    slots, counted, pending = state.size + jnp.arange(POOL), items, state.pending
    if pending is not None:
        counted, pending = jnp.where(pending[items], PADDING, items), pending & ~membership(items, len(pending))
    return state._replace(
        rules=state.rules.after_all(counted),
        pending=pending,
        items=state.items.at[slots].set(items, mode="drop"),
        gains=state.gains.at[slots].set(end.gains, mode="drop"),
        size=state.size + end.size,
        best_gain=end.best_gain,
        advancing=end.size > 0,
    )
