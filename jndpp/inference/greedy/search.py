"""The greedy search: take the item with the largest gain det L_{Y+i} / det L_Y, and update what is left of the others.

This is the algorithm of Chen, Zhang and Zhou (NeurIPS 2018). Weights enter only its comparisons, as logs, so their
range does not matter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jndpp.inference.components import ComponentFactors
from jndpp.inference.greedy.pairs import good_pair
from jndpp.kernels.subsets import PADDING, membership
from jndpp.numerics.indexing import entry
from jndpp.numerics.loops import only_if, while_any_lane


class Goal(NamedTuple):
    """Take up to `capacity` items, while the log of their gain is above `threshold`."""

    capacity: int
    threshold: Any


class Found(NamedTuple):
    """`items` `[capacity]` in the order taken, the logs of their `gains`, and whether all given items are there."""

    items: jax.Array
    gains: jax.Array
    ok: jax.Array


class _State(NamedTuple):
    """Loop state. `gain` is the log of that of the best single item if it was not taken, and otherwise infinite."""

    residuals: Any
    open: jax.Array
    items: jax.Array
    gains: jax.Array
    size: jax.Array
    gain: jax.Array
    stale: jax.Array
    stuck: jax.Array


def search(
    kernel: Any,
    residuals: Any,
    given: jax.Array | None,
    goal: Goal,
    *,
    symmetric: bool | None = True,
    factors: ComponentFactors | None = None,
) -> tuple[Found, Any]:
    """Also the residuals at the end. Those of any kind of kernel have the methods of `FeatureResiduals`."""
    shared_weights, slots = kernel.log_weights(), jnp.arange(max(goal.capacity, 1))
    num_items = len(shared_weights)
    is_given = None if given is None else membership(given, num_items)

    def log_weights(state: _State) -> jax.Array:
        if factors is None:
            return shared_weights
        return shared_weights + factors.log_mean_quality(None)(factors.log_posterior(state.items)[0])

    def pending(state: _State) -> jax.Array:
        return jnp.zeros(1, bool) if is_given is None else is_given & state.open

    def eligible(state: _State) -> jax.Array:
        """Given items go first."""
        return state.open if is_given is None else jnp.where(pending(state).any(), pending(state), state.open)

    def is_worthwhile(state: _State, gain: jax.Array) -> jax.Array:
        least = goal.threshold if is_given is None else jnp.where(pending(state).any(), -jnp.inf, goal.threshold)
        return gain > least

    def taking(state: _State, chosen: list[jax.Array], gain: jax.Array, really: jax.Array) -> _State:
        """Unless `really`, nothing changes. The two items of a pair share its gain."""
        state = state._replace(residuals=state.residuals.taking(kernel, chosen, state.size, really))
        for item in chosen:
            here = really & (slots == state.size)
            state = state._replace(
                open=state.open & ~(really & (jnp.arange(num_items) == item)),
                items=jnp.where(here, item, state.items),
                gains=jnp.where(here, gain / len(chosen), state.gains),
                size=state.size + really,
            )
        return state._replace(gain=jnp.where(really, jnp.inf, state.gain))

    def has_single(state: _State) -> jax.Array:
        return (state.size < goal.capacity) & is_worthwhile(state, state.gain)

    def can_step(state: _State) -> jax.Array:
        return has_single(state) & ~state.stale

    def step(state: _State) -> _State:
        gains = jnp.where(eligible(state), log_weights(state) + jnp.log(state.residuals.scores()), -jnp.inf)
        best = jnp.argmax(gains).astype(jnp.int32)
        gain = entry(gains, best) if factors is None else factors.with_hurdle(entry(gains, best), state.items)
        state = state._replace(gain=gain, stale=state.residuals.is_stale(best))
        return taking(state, [best], gain, can_step(state))

    def needs_pair(state: _State) -> jax.Array:
        return (state.size + 2 <= goal.capacity) & (state.gain == -jnp.inf) & ~state.stuck & (not symmetric)

    def take_pair(state: _State) -> _State:
        pair, gain = good_pair(kernel, state.residuals, log_weights(state), state.open, eligible(state), pending(state))
        fits = state.size + (pending(state) | membership(pair, num_items)).sum() <= goal.capacity
        if factors is not None:  # Its mean quality is not the product of those of its items.
            log_mean = factors.log_total(jnp.concatenate([state.items, pair])) - factors.log_total(state.items)
            gain += (shared_weights - log_weights(state))[pair].sum() + log_mean
            gain = factors.with_hurdle(gain, state.items)
        good = fits & is_worthwhile(state, gain)
        return taking(state._replace(stuck=~good), list(pair), gain, good)

    def advance(state: _State) -> _State:
        """Each round takes an item or ends the search, since nothing is stale after a refresh."""
        residuals = only_if(state.stale, lambda each: each.refreshed(kernel, state.items), state.residuals)
        state = while_any_lane(can_step, step, state._replace(residuals=residuals, stale=no))
        return state if symmetric else only_if(needs_pair(state), take_pair, state)

    no, infinity = jnp.array(False), jnp.array(jnp.inf, shared_weights.dtype)
    items, gains = jnp.full(len(slots), PADDING, jnp.int32), jnp.full(len(slots), -infinity)
    start = _State(residuals, jnp.ones(num_items, bool), items, gains, jnp.int32(0), infinity, no, no)
    if residuals.can_go_stale:
        end = while_any_lane(lambda state: has_single(state) | needs_pair(state), advance, start)
    else:
        end = while_any_lane(can_step, step, start)
    has_weight = factors is None or factors.log_posterior(items)[1]
    ok = kernel.valid & has_weight & ~pending(end).any() & ~jnp.isnan(end.gain)
    return Found(end.items, end.gains, ok), end.residuals
