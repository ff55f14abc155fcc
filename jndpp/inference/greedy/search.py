"""The greedy search itself. Weights enter only its comparisons, as logs, so their range does not matter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jndpp.inference.components import Tastes
from jndpp.inference.greedy.residuals import Residuals
from jndpp.kernels.parts import Balanced, Parts
from jndpp.kernels.subsets import PADDING, membership
from jndpp.numerics import linalg
from jndpp.numerics.devices import only_if, while_loop

_NUM_PROBES = 8


class Goal(NamedTuple):
    """Take up to `room` items; with `only_gains`, only while they raise the determinant."""

    room: int
    only_gains: bool


class Found(NamedTuple):
    """`items` `[room]` in the order taken, the log of the last step's gain, and whether all given items are there."""

    items: jax.Array
    last_gain: jax.Array
    ok: jax.Array


class _State(NamedTuple):
    """Loop state. `best` is the next single item and `gain` the log of its score, both read a step ahead."""

    residuals: Residuals
    open: jax.Array
    items: jax.Array
    size: jax.Array
    last_gain: jax.Array
    best: jax.Array
    gain: jax.Array
    stale: jax.Array
    stuck: jax.Array


def search(parts: Parts, given: jax.Array | None, goal: Goal, tastes: Tastes | None = None) -> Found:
    kernel, room = parts.balanced(), max(goal.room, 1)
    shared_weights, index = kernel.log_weights(), jnp.arange(parts.num_items, dtype=jnp.int32)
    is_given = None if given is None else membership(given, parts.num_items)

    def log_weights(state: _State) -> jax.Array:
        if tastes is None:
            return shared_weights
        return shared_weights + linalg.log_sum_exp(
            tastes.log_posterior(state.items)[0][:, None] + tastes.log_quality, axis=0
        )

    def pending(state: _State) -> jax.Array:
        return jnp.zeros(1, bool) if is_given is None else is_given & state.open

    def eligible(state: _State) -> jax.Array:
        """Given items go first."""
        return jnp.where(pending(state).any(), pending(state), state.open)

    def is_worthwhile(state: _State, gain: jax.Array) -> jax.Array:
        return gain > jnp.where(goal.only_gains & ~pending(state).any(), 0, -jnp.inf)

    def looking_ahead(state: _State) -> _State:
        gains = jnp.where(eligible(state), log_weights(state) + jnp.log(state.residuals.scores()), -jnp.inf)
        best = jnp.argmax(gains).astype(jnp.int32)
        return state._replace(best=best, gain=gains[best], stale=state.residuals.is_stale()[best])

    def taking(state: _State, chosen: list[jax.Array], gain: jax.Array) -> _State:
        residuals, items, still_open = state.residuals.taking(kernel, chosen, state.size), state.items, state.open
        for offset, item in enumerate(chosen):
            items, still_open = items.at[state.size + offset].set(item), still_open & (index != item)
        size = state.size + len(chosen)
        return looking_ahead(
            state._replace(residuals=residuals, open=still_open, items=items, size=size, last_gain=gain)
        )

    def has_single(state: _State) -> jax.Array:
        return (state.size < goal.room) & is_worthwhile(state, state.gain)

    def needs_pair(state: _State) -> jax.Array:
        return (state.size + 2 <= goal.room) & (state.gain == -jnp.inf) & ~state.stuck & (not parts.symmetric)

    def take_pair(state: _State) -> _State:
        pair, gain = _good_pair(
            kernel, state.residuals, log_weights(state), state.open, eligible(state), pending(state)
        )
        fits = state.size + (pending(state) | membership(pair, parts.num_items)).sum() <= goal.room
        if tastes is not None:  # Each may have a component of its own, and the two none together.
            fits &= tastes.log_posterior(jnp.concatenate([state.items, pair]))[1]
        good = fits & is_worthwhile(state, gain)
        return only_if(good, lambda state: taking(state, list(pair), gain), state._replace(stuck=~good))

    def refresh(state: _State) -> _State:
        return looking_ahead(state._replace(residuals=state.residuals.refreshed(kernel, state.items)))

    def advance(state: _State) -> _State:
        """Each round takes an item or ends the search, since nothing is stale after a refresh."""
        state = only_if(state.stale, refresh, state)
        state = while_loop(lambda s: has_single(s) & ~s.stale, lambda s: taking(s, [s.best], s.gain), state)
        return state if parts.symmetric else only_if(needs_pair(state), take_pair, state)

    zero, no, infinity = jnp.int32(0), jnp.array(False), jnp.array(jnp.inf, parts.dtype)
    items, everything = jnp.full(room, PADDING, jnp.int32), jnp.ones(parts.num_items, bool)
    start = _State(Residuals.of(kernel, room), everything, items, zero, infinity, zero, infinity, no, no)
    end = while_loop(lambda state: has_single(state) | needs_pair(state), advance, looking_ahead(start))
    return Found(
        end.items,
        end.last_gain,
        kernel.valid & ~pending(end).any() & (tastes is None or tastes.log_posterior(items)[1]),
    )


def _good_pair(
    kernel: Balanced,
    residuals: Residuals,
    log_weights: jax.Array,
    is_open: jax.Array,
    eligible: jax.Array,
    pending: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Two items with a large conditional |L_ij|, and the log of their gain, in O(Md).

    It starts from a strong row of L, and takes that row's best partner and then the partner's best.
    """
    assert residuals.oblique is not None
    rows, noise, roots = kernel.rows, linalg.noise_level(kernel.rows), jnp.sqrt(1 + residuals.oblique.magnitudes)
    is_open &= (residuals.reference > 0) & (log_weights > -jnp.inf)

    def skew_links(vectors: jax.Array) -> jax.Array:
        padded = jnp.pad(vectors, ((0, 0), (0, residuals.basis.shape[1] - rows.shape[1])))
        down, across = residuals.times_inner(kernel, padded)
        return rows @ (down - across)[:, : rows.shape[1]].T / 2

    def strongest(strengths: jax.Array, allowed: jax.Array) -> tuple[jax.Array, jax.Array]:
        logs = jnp.where(allowed, log_weights + 2 * jnp.log(strengths), -jnp.inf)
        return jnp.argmax(logs).astype(jnp.int32), logs.max()

    def partner(item: jax.Array, allowed: jax.Array) -> tuple[jax.Array, jax.Array]:
        links = jnp.abs(skew_links(rows[item][None])[:, 0])
        allowed &= is_open & (links > noise * roots * roots[item]) & (jnp.arange(len(rows)) != item)
        return strongest(links, jnp.where((allowed & pending).any(), allowed & pending, allowed))

    # A few random combinations of the columns of L estimate the length of every row at once.
    probes = jax.random.normal(jax.random.key(0, impl="threefry2x32"), (_NUM_PROBES, len(rows)), rows.dtype) * is_open
    combinations = probes @ rows
    lengths = jnp.linalg.norm(skew_links(combinations), axis=1)
    real = lengths > noise * roots * jnp.linalg.norm(combinations) / rows.shape[1] ** 0.5
    strong, strength = strongest(lengths, eligible & is_open & real)
    second, link = partner(strong, is_open)
    first, gain = partner(second, eligible)
    return jnp.stack([first, second]), jnp.where(strength + link > -jnp.inf, gain + log_weights[second], -jnp.inf)
