"""Greedy selection for a feed, in which only nearby items need to differ (Chen, Zhang and Zhou 2018, section 4)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.greedy.search import Found, Goal
from jndpp.inference.scores import Scorer
from jndpp.kernels.subsets import PADDING, compact, membership, size_of
from jndpp.numerics.indexing import entry, with_entry
from jndpp.numerics.loops import while_loop


class _Feed(NamedTuple):
    """Loop state. `items` starts with padding, so that even the first step has a whole window before it."""

    items: jax.Array
    gains: jax.Array
    size: jax.Array
    advancing: jax.Array
    ok: jax.Array


def search_in_window(scorer: Scorer, given: jax.Array | None, goal: Goal, window: int) -> Found:
    """Each step takes the best next-item score after the last `window` − 1 items. The given items start the feed."""
    # The hurdle comes last, since the items are ranked even where it makes every gain infinite.
    factors = scorer.factors
    scores_after = scorer._replace(factors=None if factors is None else factors._replace(hurdle=None)).among(None)
    capacity, lead = max(goal.capacity, 1), max(window - 1, 1)
    start = jnp.full(capacity, PADDING, jnp.int32) if given is None else compact(given, capacity)

    def step(state: _Feed) -> _Feed:
        recent = jnp.where(window > 1, lax.dynamic_slice_in_dim(state.items, state.size, lead), PADDING)
        scores, exists = scores_after(recent)
        logs = jnp.where(membership(state.items, len(scores.unit)), -jnp.inf, scores.logs())
        # A given item is checked like any other: it must be possible after those before it.
        is_given = entry(start, state.size) >= 0
        item = jnp.where(is_given, entry(start, state.size), jnp.argmax(logs)).astype(jnp.int32)
        gain = entry(logs, item) if factors is None else factors.with_hurdle(entry(logs, item), recent)
        good = gain > jnp.where(is_given, -jnp.inf, goal.threshold)
        items = with_entry(state.items, lead + state.size, jnp.where(good, item, PADDING))
        gains = with_entry(state.gains, state.size, jnp.where(good, gain, -jnp.inf))
        return _Feed(items, gains, state.size + good, good, exists & ~jnp.isnan(gain))

    items, gains = jnp.full(lead + capacity, PADDING, jnp.int32), jnp.full(capacity, -jnp.inf, scorer.parts.dtype)
    empty = _Feed(items, gains, jnp.int32(0), jnp.array(True), jnp.array(True))
    end = while_loop(lambda state: state.advancing & (state.size < goal.capacity), step, empty)
    return Found(end.items[lead:], end.gains, end.ok & (given is None or end.size >= size_of(given)))
