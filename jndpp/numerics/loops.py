"""Loops and branches that stay cheap under `vmap`, which otherwise runs both sides of a branch in every lane."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from jndpp.numerics.wide import on_cpu

State = TypeVar("State")

# The working memory of one chunk of a batch, in array elements.
CHUNK_ELEMENTS = 2**25


def map_in_chunks(function: Callable[..., Any], arrays: Any, shape: tuple[int, ...], elements: int) -> Any:
    """Map `function` over the leading axes `shape` of a pytree, in bounded memory. One call takes `elements`."""
    if not shape:
        return function(arrays)
    count = math.prod(shape)
    flat = jax.tree.map(lambda array: array.reshape(count, *array.shape[len(shape) :]), arrays)
    num_chunks = min(count, math.ceil(count * elements / CHUNK_ELEMENTS))
    if num_chunks <= 1:
        results = jax.vmap(function)(flat)
    else:
        length = math.ceil(count / num_chunks)
        # Repeats of the last element fill up the last chunk, as `lax.map` would compile a second body for a remainder.
        lanes = jnp.minimum(jnp.arange(math.ceil(count / length) * length), count - 1)
        results = lax.map(function, jax.tree.map(lambda array: array[lanes], flat), batch_size=length)
        results = jax.tree.map(lambda array: array[:count], results)
    return jax.tree.map(lambda array: array.reshape((*shape, *array.shape[1:])), results)


def map_requests(function: Callable[..., Any], arguments: Sequence[tuple[Any, int]], elements: int) -> Any:
    """`map_in_chunks` for pairs of an array and its number of axes in one request. An unbatched array is shared."""
    batched = {at: (array, array.ndim - own) for at, (array, own) in enumerate(arguments) if np.ndim(array) > own}
    shape = np.broadcast_shapes(*(array.shape[:leading] for array, leading in batched.values()))
    arrays = {at: jnp.broadcast_to(array, shape + array.shape[leading:]) for at, (array, leading) in batched.items()}

    def for_one(own: dict[int, jax.Array]) -> Any:
        return function(*(own.get(at, array) for at, (array, _) in enumerate(arguments)))

    return map_in_chunks(for_one, arrays, shape, elements)


@custom_vmap
def in_any_lane(flag: jax.Array) -> jax.Array:
    """Return `flag`, or under `vmap` one flag for all lanes, on which a `cond` or a `while_loop` really branches."""
    return flag


@in_any_lane.def_vmap
def _over_lanes(_: int, __: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_lane(flags.any()), False


def only_if(needed: jax.Array, change: Callable[[State], State], state: State) -> State:
    """Return `change(state)` if `needed`, and otherwise `state`. Under `vmap` it is skipped if no lane needs it."""

    def changed(state: State) -> State:
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), change(state), state)

    def branch(state: State) -> State:
        return lax.cond(in_any_lane(needed), changed, lambda state: state, state)

    # With the checkpoint, a gradient keeps no arrays for a branch that was not taken.
    return jax.checkpoint(branch, prevent_cse=False)(state)


def while_in_blocks(
    runs: Callable[[State], jax.Array], step: Callable[[State], State], state: State, may_overrun: bool = False
) -> State:
    """Return the result of `lax.while_loop`, for a long loop of small steps.

    On an accelerator the host waits for each test of such a loop, so there it runs in blocks of a known length. The
    steps past the end are discarded, unless they `may_overrun` because they change nothing.
    """
    if on_cpu():
        return lax.while_loop(runs, step, state)
    return lax.while_loop(runs, lambda state: at_most(16, None if may_overrun else runs, step, state), state)


def at_most(
    count: int, runs: Callable[[State], jax.Array] | None, step: Callable[[State], State], state: State
) -> State:
    """Take `count` steps, and keep those before which `runs` holds."""

    def guarded(_: jax.Array, state: State) -> State:
        return (
            step(state) if runs is None else jax.tree.map(functools.partial(jnp.where, runs(state)), step(state), state)
        )

    return lax.fori_loop(0, count, guarded, state)


def zeros_like_result(function: Callable[..., State], *arguments: Any) -> State:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, *arguments))


def bisect(
    is_low: Callable[[jax.Array], jax.Array], low: jax.Array, high: jax.Array | float, steps: int
) -> tuple[jax.Array, jax.Array]:
    """Return the ends of the interval in which `is_low` turns false, after `steps` halvings."""

    def halve(_: jax.Array, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (ends[0] + ends[1]) / 2
        below = is_low(middle)
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    return lax.fori_loop(0, steps, halve, (low, jnp.zeros_like(low) + high))
