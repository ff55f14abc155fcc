"""How the package's array code is compiled and sharded."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.sharding import Mesh

from jndpp.numerics.placement import is_traced, platform_of
from jndpp.numerics.sharding import with_inferred_sharding

Function = TypeVar("Function", bound=Callable[..., Any])

NUM_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
# A constant of more elements than this may be hidden from XLA's constant folding; see `_large_constants`. It is a round
# choice between the time to compile and the time of each call.
_MAX_FOLDED = 2**14
# A direct call on up to this many array elements spends its time on compiling, and next to none on running. It is a
# round choice: a higher one gives more calls a quick start and a slower program.
_SMALL = 2**18
# With less optimisation, these halve the time that XLA's CPU compiler takes. Other versions reject the first, or have
# not been measured.
_QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": min(32, NUM_CORES)}
_CAN_COMPILE_QUICKLY = jax.__version__.startswith("0.10.")
# The platform that the program being traced will run on, where that is known. It is part of `jit`'s cache key.
_PLATFORM = jax.make_user_context(default_value=None)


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


def compiled(function: Function, optimization: int | None = 1) -> Function:
    """Return `function` under `jax.jit`, at full precision and for any sharding.

    Its positional arguments are arrays, and its keywords are static.

    Concrete arguments give a concrete result even inside a caller's `jit`, so that it can still be checked. If they
    are small, it is compiled for a quick first call, at XLA's `optimization` level. Level 0 compiles in a third of the
    time of level 1, and runs in up to twice the time. None is for a function that runs long even on small arguments.
    """

    @functools.wraps(function)
    def traced(fixed: tuple[tuple[tuple[str, Any], ...], tuple[int, ...]], arrays: tuple[Any, ...]) -> Any:
        (static, hidden), (leaves, tree) = fixed, jax.tree.flatten(arrays)
        leaves = [lax.optimization_barrier(leaf) if at in hidden else leaf for at, leaf in enumerate(leaves)]
        arrays = jax.tree.unflatten(tree, leaves)
        return with_inferred_sharding(full_precision(functools.partial(function, **dict(static))), arrays)

    jitted = quick = jax.jit(traced, static_argnums=0)
    if optimization is not None and _CAN_COMPILE_QUICKLY:
        options = {**_QUICK_COMPILE, "xla_backend_optimization_level": optimization}
        quick = jax.jit(traced, static_argnums=0, compiler_options=options)

    @functools.wraps(function)
    def wrapped(*arrays: Any, **static: Any) -> Any:
        leaves = jax.tree.leaves(arrays)
        if is_traced(leaves):
            return jitted((tuple(static.items()), _large_constants(arrays)), arrays)
        platform = platform_of(leaves)
        small = platform == "cpu" and sum(getattr(leaf, "size", 1) for leaf in leaves) <= _SMALL
        # Subsets, sizes and settings arrive as host values, and moving them is part of the call.
        with jax.core.eval_context(), jax.transfer_guard_host_to_device("allow"), _PLATFORM(platform):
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
    """Return the program of a `compiled` function for arrays like these. Unlike the function, it reads no setting."""
    with jax.core.eval_context(), _PLATFORM(platform_of(arrays)):
        program = vars(function)["jitted"].lower((tuple(static.items()), ()), arrays).compile()
    return lambda *arrays: program(arrays)


def require_mesh(mesh: Any) -> None:
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}")


def by_platform(*arrays: Any, cpu: Callable[..., Any], accelerator: Callable[..., Any]) -> Any:
    """Run whichever function suits the platform that the program is lowered for.

    Both are traced, unless the call came in with concrete arguments, whose platform is known.
    """
    if (on_cpu := runs_on_cpu()) is not None:
        return (cpu if on_cpu else accelerator)(*arrays)
    return lax.platform_dependent(*arrays, cpu=cpu, default=accelerator)


def runs_on_cpu() -> bool | None:
    """Whether the program being traced will run on a CPU, or None if it may be lowered for any platform."""
    return None if _PLATFORM.value is None else _PLATFORM.value == "cpu"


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

        outputs = with_inferred_sharding(all_lanes, args)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return cast(Function, wrapped)
