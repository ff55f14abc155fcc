"""Loops and branches that work under `vmap` and inside a caller's `shard_map`.

`while_loop`, `cond` and `scan` are those of `jax.lax`, with their states marked as `shard_map` requires. A "lane" is
one element of a batch under `vmap`.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jndpp.numerics.placement import is_traced

State = TypeVar("State")

# The working memory that one chunk of a batch may take, in array elements: 256 MiB in float32. It is a round choice
# between memory and the number of chunks, which run one after another.
CHUNK_ELEMENTS = 2**26


def map_in_chunks(function: Callable[..., Any], arrays: Any, shape: tuple[int, ...], elements: int) -> Any:
    """Map `function` over the leading axes `shape` of `arrays`, in bounded memory.

    `elements` estimates the working memory of one call. The last chunk is filled up with repeats, since `lax.map`
    would compile a second program for a remainder.
    """
    if not shape:
        return function(arrays)
    count = math.prod(shape)
    flat = jax.tree.map(lambda array: array.reshape(count, *array.shape[len(shape) :]), arrays)
    num_chunks = min(count, math.ceil(count * elements / CHUNK_ELEMENTS))
    if num_chunks <= 1:
        results = jax.vmap(function)(flat)
    else:
        length = math.ceil(count / num_chunks)
        lanes = jnp.minimum(jnp.arange(math.ceil(count / length) * length), count - 1)
        results = lax.map(function, jax.tree.map(lambda array: array[lanes], flat), batch_size=length)
        results = jax.tree.map(lambda array: array[:count], results)
    return jax.tree.map(lambda array: array.reshape(*shape, *array.shape[1:]), results)


def while_loop(running: Callable[[State], Any], step: Callable[[State], State], state: State) -> State:
    varying = _varying_like(lambda: (state, running(state), step(state)))
    return lax.while_loop(running, lambda state: varying(step(state)), varying(state))


def while_any_lane(running: Callable[[State], jax.Array], step: Callable[[State], State], state: State) -> State:
    """Run a `while_loop` that under `vmap` steps every lane until all have finished.

    `step` must leave a finished state as it is. That spares the copy of the state that `vmap` would make at each step.
    """
    return while_loop(lambda state: _in_any_lane(running(state)), step, state)


def only_if(needed: jax.Array, change: Callable[[State], State], state: State) -> State:
    """Return `change(state)` if `needed`, and else `state`. Under `vmap` it costs nothing when no lane needs it.

    Where `needed` is concrete, `change` is not even compiled unless it is. A loop that runs once or never would not
    do, since XLA moves work out of loops and then always does it.
    """
    if not is_traced(needed):
        return change(state) if jax.device_get(needed) else state

    def changed() -> State:
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), change(state), state)

    return cond(_in_any_lane(needed), changed, lambda: state)


def rarely(needed: jax.Array, rare: Callable[[Any], State], usual: Callable[[Any], State], operand: Any) -> State:
    """Return `rare(operand)` if `needed`, and otherwise `usual(operand)`. `rare` is skipped as in `only_if`.

    Where `rare` is needed, `usual` may give NaN. That does not reach the derivative.
    """
    if not is_traced(needed):
        return (rare if jax.device_get(needed) else usual)(operand)

    def cut_off(leaf: jax.Array) -> jax.Array:
        return jnp.where(needed, lax.stop_gradient(leaf), leaf) if is_traced(leaf) else leaf

    # Without the checkpoint, a gradient would fill in the intermediate results of `rare` even when it is not taken.
    return only_if(needed, lambda _: jax.checkpoint(rare)(operand), usual(jax.tree.map(cut_off, operand)))


@custom_vmap
def _in_any_lane(flag: jax.Array) -> jax.Array:
    """Return `flag`, or under `vmap` one unbatched flag that says whether it is set in any lane."""
    return flag


@_in_any_lane.def_vmap
def _over_lanes(_: int, __: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return _in_any_lane(flags.any()), False


def cond(choice: jax.Array, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    varying = _varying_like(lambda: (choice, if_true(), if_false()))
    return lax.cond(choice, lambda: varying(if_true()), lambda: varying(if_false()))


def zeros_like_result(function: Callable[..., State], *args: Any) -> State:
    """Return zeros in the shapes and dtypes of `function(*args)`, without running it."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, *args))


def scan(step: Callable[[State, Any], tuple[State, Any]], state: State, inputs: Any) -> tuple[State, Any]:
    varying = _varying_like(lambda: (state, step(state, jax.tree.map(lambda array: array[0], inputs))))

    def varying_step(state: State, entry: Any) -> tuple[State, Any]:
        state, output = step(state, entry)
        return varying(state), output

    return lax.scan(varying_step, varying(state), inputs)


def bisect(
    is_low: Callable[[jax.Array], jax.Array], low: jax.Array, high: jax.Array | float, steps: int
) -> tuple[jax.Array, jax.Array]:
    """Halve `steps` times the interval in which `is_low` turns from True to False, and return its two ends."""

    def halve(ends: tuple[jax.Array, jax.Array], _: jax.Array) -> tuple[tuple[jax.Array, jax.Array], None]:
        middle = (ends[0] + ends[1]) / 2
        below = is_low(middle)
        return (jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)), None

    return scan(halve, (low, jnp.zeros_like(low) + high), jnp.arange(steps))[0]


def _varying_like(probe: Callable[[], Any]) -> Callable[[State], State]:
    """A function that marks arrays as varying across the devices that the results of `probe` vary across.

    Under `shard_map` that is part of an array's type, and a loop may not change it, even from a constant start.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda tree: tree
    axes = {axis for output in jax.make_jaxpr(probe)().out_avals for axis in output.manual_axis_type.varying}

    def mark(array: jax.Array) -> jax.Array:
        return lax.pcast(array, tuple(axes - jax.typeof(array).manual_axis_type.varying), to="varying")

    return lambda tree: jax.tree.map(mark, tree)
