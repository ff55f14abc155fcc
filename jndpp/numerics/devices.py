"""How the package's array code is compiled, batched and sharded."""

import functools
import math
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jndpp.numerics.checks import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])
State = TypeVar("State")

# The working memory that one chunk of a batch may take, in array elements.
CHUNK_ELEMENTS = 2**26
_MAX_FOLDED = 2**14
# A direct call on up to this many array elements spends its time on compiling, and next to none on running.
_SMALL = 2**18
# These halve the time that XLA's CPU compiler takes. Other versions reject the first, or have not been measured.
_QUICK_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": min(32, os.cpu_count() or 1),
}
_CAN_COMPILE_QUICKLY = jax.__version__.startswith("0.10.")


def full_precision(function: Function) -> Function:
    """Trace `function` with true float32 products, which GPUs and TPUs do not use by default.

    It also gets NumPy's rules for mixing ranks and dtypes: a caller's strict modes are there to check their own code.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return cast(Function, wrapped)


def compiled(function: Function, brief: bool = True) -> Function:
    """`jax.jit` at full precision, for any sharding. Positional arguments are arrays and keywords are static.

    Concrete arguments give a concrete result even inside a caller's `jit`, so that it can still be checked. If they
    are small, and the function is `brief` on small arguments, it is compiled for a quick first call.
    """

    @functools.wraps(function)
    def traced(fixed: tuple[tuple[tuple[str, Any], ...], tuple[int, ...]], arrays: tuple[Any, ...]) -> Any:
        (static, hidden), (leaves, tree) = fixed, jax.tree.flatten(arrays)
        leaves = [lax.optimization_barrier(leaf) if at in hidden else leaf for at, leaf in enumerate(leaves)]
        arrays = jax.tree.unflatten(tree, leaves)
        return _with_inferred_sharding(full_precision(functools.partial(function, **dict(static))), arrays)

    jitted = quick = jax.jit(traced, static_argnums=0)
    if brief and _CAN_COMPILE_QUICKLY:
        quick = jax.jit(traced, static_argnums=0, compiler_options=_QUICK_COMPILE)

    @functools.wraps(function)
    def wrapped(*arrays: Any, **static: Any) -> Any:
        leaves = jax.tree.leaves(arrays)
        if is_traced(leaves):
            return jitted((tuple(static.items()), _large_constants(arrays)), arrays)
        small = sum(getattr(leaf, "size", 1) for leaf in leaves) <= _SMALL and jax.default_backend() == "cpu"
        # Subsets, sizes and settings arrive as host values, and moving them is part of the call.
        with jax.core.eval_context(), jax.transfer_guard_host_to_device("allow"):
            return (quick if small else jitted)((tuple(static.items()), ()), arrays)

    vars(wrapped)["jitted"] = jitted
    return cast(Function, wrapped)


def _large_constants(arrays: tuple[Any, ...]) -> tuple[int, ...]:
    """Positions of the leaves to hide from XLA, whose constant folding takes seconds for a million entries.

    They are those of partly traced arguments. A wholly constant kernel repays the folding, by halving each call.
    """
    mixed = [
        partly and not is_traced(leaf) and np.size(leaf) > _MAX_FOLDED
        for argument, partly in zip(arrays, map(is_traced, arrays), strict=True)
        for leaf in jax.tree.leaves(argument)
    ]
    return tuple(position for position, hide in enumerate(mixed) if hide)


def executable(function: Callable[..., Any], *arrays: Any, **static: Any) -> Callable[..., Any]:
    """The program of a `compiled` function for arrays like these. Unlike the function, it reads no JAX setting."""
    with jax.core.eval_context():
        program = vars(function)["jitted"].lower((tuple(static.items()), ()), arrays).compile()
    return lambda *arrays: program(arrays)


def constant(value: Any, dtype: Any) -> jax.Array:
    """A host value as a JAX array that stays concrete inside a caller's `jit`."""
    with jax.core.eval_context():
        return jax.device_put(np.asarray(value, dtype))


def _with_inferred_sharding(function: Callable[..., Any], arrays: tuple[Any, ...]) -> Any:
    """Call `function`, leaving the sharding of its intermediates to the compiler.

    A mesh with explicit axes (the default of `jax.make_mesh`) would otherwise want an annotation on every gather and
    contraction. An output axis as long as a sharded input axis is sharded like it.
    """
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(arrays)]
    mesh = next((each.sharding.mesh for each in types if each.sharding.mesh.explicit_axes), None)
    if mesh is None:
        return function(*arrays)
    sharded = {size: axis for each in types for size, axis in zip(each.shape, each.sharding.spec, strict=False) if axis}

    def sharding_of(output: jax.ShapeDtypeStruct) -> NamedSharding:
        first = next((position for position, size in enumerate(output.shape) if size in sharded), None)
        spec = [] if first is None else [None] * first + [sharded[output.shape[first]]]
        return NamedSharding(mesh, PartitionSpec(*spec))

    with jax.sharding.use_abstract_mesh(mesh):
        outputs = jax.eval_shape(jax.sharding.auto_axes(function, out_sharding=PartitionSpec()), *arrays)
        return jax.sharding.auto_axes(function, out_sharding=jax.tree.map(sharding_of, outputs))(*arrays)


def require_mesh(mesh: Any) -> None:
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}")


def by_platform(*arrays: Any, cpu: Callable[..., Any], accelerator: Callable[..., Any]) -> Any:
    """Run whichever function suits the platform that the program is lowered for."""
    return lax.platform_dependent(*arrays, cpu=cpu, default=accelerator)


def in_turn_on_cpu(function: Function) -> Function:
    """Make `vmap` run the lanes of `function` one after another on CPU, and side by side elsewhere.

    Two batched LAPACK calls that run at once can deadlock XLA's CPU thread pool, so none may be emitted, however
    deeply a caller nests `vmap`. The result cannot be differentiated in reverse: give it a `custom_jvp`.
    """
    function = full_precision(function)
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def batch(_: int, in_batched: list[Any], *args: Any) -> tuple[Any, Any]:
        axes = tuple(jax.tree.map(lambda flag: 0 if flag else None, in_batched))

        def all_lanes(*args: Any) -> Any:
            in_turn, side_by_side = jax.vmap(sequential_vmap(function), axes), jax.vmap(function, axes)
            return by_platform(*args, cpu=in_turn, accelerator=side_by_side)

        outputs = _with_inferred_sharding(all_lanes, args)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return cast(Function, wrapped)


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
    """`lax.while_loop` that also works inside a caller's `shard_map`."""
    varying = _varying_like(lambda: (state, running(state), step(state)))
    return lax.while_loop(running, lambda state: varying(step(state)), varying(state))


def while_any_lane(running: Callable[[State], jax.Array], step: Callable[[State], State], state: State) -> State:
    """For a `step` that leaves a finished state as it is. Under `vmap`, that spares a copy of the state at each one."""
    return while_loop(lambda state: _in_any_lane(running(state)), step, state)


def only_if(needed: jax.Array, change: Callable[[State], State], state: State) -> State:
    """`change(state)` if it is needed. Unlike `cond`, this costs nothing under `vmap` when no lane needs it.

    Where `needed` is concrete, `change` is not even compiled unless it is. A loop that runs once or never would not
    do, since XLA moves work out of loops and then always does it.
    """
    if not is_traced(needed):
        return change(state) if jax.device_get(needed) else state

    def changed() -> State:
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), change(state), state)

    return cond(_in_any_lane(needed), changed, lambda: state)


@custom_vmap
def _in_any_lane(flag: jax.Array) -> jax.Array:
    return flag


@_in_any_lane.def_vmap
def _over_lanes(_: int, __: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return _in_any_lane(flags.any()), False


def cond(choice: jax.Array, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    """`lax.cond` that also works inside a caller's `shard_map`."""
    varying = _varying_like(lambda: (choice, if_true(), if_false()))
    return lax.cond(choice, lambda: varying(if_true()), lambda: varying(if_false()))


def zeros_like_result(function: Callable[..., State], *args: Any) -> State:
    """A placeholder for `function(*args)`, to start a loop from."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, *args))


def scan(step: Callable[[State, Any], tuple[State, Any]], state: State, inputs: Any) -> tuple[State, Any]:
    """`lax.scan` that also works inside a caller's `shard_map`."""
    varying = _varying_like(lambda: (state, step(state, jax.tree.map(lambda array: array[0], inputs))))

    def varying_step(state: State, entry: Any) -> tuple[State, Any]:
        state, output = step(state, entry)
        return varying(state), output

    return lax.scan(varying_step, varying(state), inputs)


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
