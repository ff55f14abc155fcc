"""Greedy selection for a feed, in which only nearby items need to differ (Chen, Zhang and Zhou 2018, section 4)."""

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.greedy.search import Found, Goal
from jndpp.inference.scores import Scorer
from jndpp.kernels.subsets import PADDING, compact, membership, size_of
from jndpp.numerics.devices import while_loop
from jndpp.numerics.indexing import entry, with_entry


def search_in_window(scorer: Scorer, given: jax.Array | None, goal: Goal, window: int) -> Found:
    """Each step takes the best next-item score after the last `window` − 1 items. The given items start the feed."""
    # The hurdle comes last, since the items are ranked even where it makes every gain infinite.
    factors = scorer.factors
    scores_after = scorer._replace(factors=None if factors is None else factors._replace(hurdle=None)).among(None)
    capacity, lead = max(goal.capacity, 1), max(window - 1, 1)
    start = jnp.full(capacity, PADDING, jnp.int32) if given is None else compact(given, capacity)

    def step(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        feed, gains, size, _, _ = state
        recent = jnp.where(window > 1, lax.dynamic_slice_in_dim(feed, size, lead), PADDING)
        scores, exists = scores_after(recent)
        logs = jnp.where(membership(feed, len(scores.unit)), -jnp.inf, scores.logs())
        # A given item is checked like any other: it must be possible after those before it.
        is_given = entry(start, size) >= 0
        item = jnp.where(is_given, entry(start, size), jnp.argmax(logs)).astype(jnp.int32)
        gain = entry(logs, item) if factors is None else factors.with_hurdle(entry(logs, item), recent)
        good = gain > jnp.where(is_given, -jnp.inf, goal.threshold)
        feed = with_entry(feed, lead + size, jnp.where(good, item, PADDING))
        return (
            feed,
            with_entry(gains, size, jnp.where(good, gain, -jnp.inf)),
            size + good,
            good,
            exists & ~jnp.isnan(gain),
        )

    feed, yes = jnp.full(lead + capacity, PADDING, jnp.int32), jnp.array(True)
    state: tuple[jax.Array, ...] = feed, jnp.full(capacity, -jnp.inf, scorer.parts.dtype), jnp.int32(0), yes, yes
    feed, gains, size, _, sound = while_loop(lambda state: state[3] & (state[2] < goal.capacity), step, state)
    return Found(feed[lead:], gains, sound & (given is None or size >= size_of(given)))
