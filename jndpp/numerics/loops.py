"""Loops and branches that work under a caller's `vmap` and inside a caller's `shard_map`.

A "lane" is one element of a batch under `vmap`. JAX turns a branch whose condition differs between lanes into code that
always runs both sides. `only_if` and `rarely` avoid that for a side that is costly and seldom needed.

Inside `shard_map`, the type of an array says along which mesh axes it varies from device to device. JAX requires a
loop's state to keep its type, and the two sides of a branch to agree in theirs. `while_loop`, `cond` and `scan` behave
like their namesakes in `jax.lax`, but first convert their states to a common type.

A value is "traced" if it is a placeholder inside a JAX transformation, and "concrete" if it can be read.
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
    """Apply `function` to every element of a batch, as `vmap` would, but a chunk at a time so as to bound memory.

    Args:
        function: takes one element of the batch, as a pytree like `arrays`.
        arrays: a pytree of arrays whose leading axes are `shape`. The results get the same leading axes.
        shape: the shape of the batch, which is () for a single element.
        elements: an estimate of the working memory of one call of `function`, in array elements.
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
        # Repeats of the last element fill up the last chunk, as `lax.map` would compile a second body for a remainder.
        lanes = jnp.minimum(jnp.arange(math.ceil(count / length) * length), count - 1)
        results = lax.map(function, jax.tree.map(lambda array: array[lanes], flat), batch_size=length)
        results = jax.tree.map(lambda array: array[:count], results)
    return jax.tree.map(lambda array: array.reshape(*shape, *array.shape[1:]), results)


def while_loop(running: Callable[[State], Any], step: Callable[[State], State], state: State) -> State:
    """Apply `step` to `state` for as long as `running(state)` is true, and return the last state."""
    varying = _varying_like(lambda: (state, running(state), step(state)))
    return lax.while_loop(running, lambda state: varying(step(state)), varying(state))


def while_any_lane(running: Callable[[State], jax.Array], step: Callable[[State], State], state: State) -> State:
    """Run a `while_loop` that under `vmap` steps every lane until all lanes have finished.

    `step` must leave a finished state as it is. For an ordinary loop, `vmap` protects the finished lanes by selecting
    between the old and the new state at every step, which copies the whole state. This loop needs no such copy.
    """
    return while_loop(lambda state: _in_any_lane(running(state)), step, state)


def only_if(needed: jax.Array, change: Callable[[State], State], state: State) -> State:
    """Return `change(state)` if the scalar `needed` is true, and otherwise `state`.

    Under `vmap`, `change` is skipped if no lane needs it. If any does, it runs in all lanes, and the others discard its
    result. If `needed` is concrete and false, `change` is not even traced.

    This uses a branch and not a loop that runs once or never, because XLA moves work out of a loop's body and then does
    that work whether or not the loop runs.
    """
    if not is_traced(needed):
        return change(state) if jax.device_get(needed) else state

    def changed() -> State:
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), change(state), state)

    return cond(_in_any_lane(needed), changed, lambda: state)


def rarely(needed: jax.Array, rare: Callable[[Any], State], usual: Callable[[Any], State], operand: Any) -> State:
    """Return `rare(operand)` if the scalar `needed` is true, and otherwise `usual(operand)`.

    `rare` is skipped as in `only_if`, while `usual` always runs if `needed` is traced. Where `rare` is needed, `usual`
    may give NaN, and that NaN reaches neither the result nor its derivative in `operand`. So `usual` must read
    everything that is differentiated from `operand`, and not from a closure.
    """
    if not is_traced(needed):
        return (rare if jax.device_get(needed) else usual)(operand)

    def cut_off(leaf: jax.Array) -> jax.Array:
        """Return `leaf`, through which no derivative of `usual` flows back if `needed` is true."""
        return jnp.where(needed, lax.stop_gradient(leaf), leaf) if is_traced(leaf) else leaf

    # Without the checkpoint, a gradient would allocate and fill arrays for the intermediate results of `rare` even when
    # that branch is not taken.
    return only_if(needed, lambda _: jax.checkpoint(rare)(operand), usual(jax.tree.map(cut_off, operand)))


@custom_vmap
def _in_any_lane(flag: jax.Array) -> jax.Array:
    """Return `flag`, or under `vmap` one unbatched flag that says whether it is set in any lane."""
    return flag


@_in_any_lane.def_vmap
def _over_lanes(_: int, __: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    """Reduce the lanes' flags to one that is not batched. Calling `_in_any_lane` again serves any outer `vmap`."""
    return _in_any_lane(flags.any()), False


def cond(choice: jax.Array, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    """Return `if_true()` if the scalar `choice` is true, and otherwise `if_false()`."""
    varying = _varying_like(lambda: (choice, if_true(), if_false()))
    return lax.cond(choice, lambda: varying(if_true()), lambda: varying(if_false()))


def zeros_like_result(function: Callable[..., State], *args: Any) -> State:
    """Return zeros in the shapes and dtypes of `function(*args)`, without running it."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, *args))


def scan(step: Callable[[State, Any], tuple[State, Any]], state: State, inputs: Any) -> tuple[State, Any]:
    """Run `state, output = step(state, entry)` along the first axis of `inputs`; return the state and all outputs."""
    varying = _varying_like(lambda: (state, step(state, jax.tree.map(lambda array: array[0], inputs))))

    def varying_step(state: State, entry: Any) -> tuple[State, Any]:
        state, output = step(state, entry)
        return varying(state), output

    return lax.scan(varying_step, varying(state), inputs)


def bisect(
    is_low: Callable[[jax.Array], jax.Array], low: jax.Array, high: jax.Array | float, steps: int
) -> tuple[jax.Array, jax.Array]:
    """Find by bisection the point between `low` and `high` where `is_low` turns from true to false.

    The result is the two ends of the interval that is left after `steps` halvings. `low` may be an array, for as many
    independent searches.
    """

    def halve(ends: tuple[jax.Array, jax.Array], _: jax.Array) -> tuple[tuple[jax.Array, jax.Array], None]:
        middle = (ends[0] + ends[1]) / 2
        below = is_low(middle)
        return (jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)), None

    return scan(halve, (low, jnp.zeros_like(low) + high), jnp.arange(steps))[0]


def _varying_like(probe: Callable[[], Any]) -> Callable[[State], State]:
    """Return a function that marks every array of a pytree as varying along the mesh axes that a loop or branch uses.

    `probe` returns all the values that the loop or branch involves, and is only traced, never run. The axes are those
    along which any of these values varies. A state that starts as zeros, the same on every device, thereby gets from
    the start the type that it will have after a step. Outside `shard_map` the returned function changes nothing.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda tree: tree
    axes = {axis for output in jax.make_jaxpr(probe)().out_avals for axis in output.manual_axis_type.varying}

    def mark(array: jax.Array) -> jax.Array:
        return lax.pcast(array, tuple(axes - jax.typeof(array).manual_axis_type.varying), to="varying")

    return lambda tree: jax.tree.map(mark, tree)
