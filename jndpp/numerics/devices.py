"""How the package's JAX code is compiled, and how it adapts to the platform: a CPU, or an accelerator (GPU or TPU).

The main entry is `compiled`, the package's replacement for `jax.jit`. An array is "concrete" if its values exist, and
"traced" if it is a placeholder inside a caller's JAX transformation. A "direct call" is one whose arguments are all
concrete. It runs at once, on a platform that is known. A call with traced arguments becomes a part of the caller's
program, which may later be compiled for any platform. XLA is the compiler behind JAX.
"""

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
# A concrete array with more elements than this may be hidden from XLA's constant folding; see `_large_constants`. It is
# a round choice between the time to compile and the time of each call.
_MAX_FOLDED = 2**14
# A direct call on up to this many array elements spends its time on compiling, and next to none on running, so it is
# compiled with less optimisation. It is a round choice: a higher one gives more calls a quick start and a slower
# program.
_MAX_QUICKLY_COMPILED = 2**18
# Together with a lower optimisation level, these options halve the time that XLA's CPU compiler takes. They are used
# only on JAX 0.10, since other versions reject the first option or have not been measured.
_QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": min(32, NUM_CORES)}
_CAN_COMPILE_QUICKLY = jax.__version__.startswith("0.10.")
# The platform that the program being traced will run on, where that is known. It is part of `jit`'s cache key.
_PLATFORM = jax.make_user_context(default_value=None)


def full_precision(function: Function) -> Function:
    """Return `function` wrapped so that its matrix products use all the digits of float32.

    By default, GPUs and TPUs round the inputs of a product to fewer digits. The wrapper also restores JAX's default
    rules for mixing ranks and dtypes, since a caller who has switched on the strict rules wants to check their own
    code.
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
    """Return `function` under `jax.jit`, with `full_precision`, and able to take arrays of any sharding.

    The result's positional arguments are pytrees of arrays. Its keyword arguments are static, and must be hashable.

    A direct call gives a concrete result even inside a caller's `jit`, so that the result can still be checked. If its
    arguments are small and on a CPU, and JAX is a version whose options are known, it is compiled for a quick first
    call, at XLA's level `optimization`. Level 0 compiles in a third of the time of level 1, and runs in up to twice the
    time. None keeps XLA's defaults, and is for a function that runs long even on small arguments.
    """

    @functools.wraps(function)
    def traced(fixed: tuple[tuple[tuple[str, Any], ...], tuple[int, ...]], arrays: tuple[Any, ...]) -> Any:
        """Call `function`. `fixed` holds its keywords as pairs, and the positions from `_large_constants`."""
        static, hidden = fixed
        leaves, tree = jax.tree.flatten(arrays)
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
        small = platform == "cpu" and sum(getattr(leaf, "size", 1) for leaf in leaves) <= _MAX_QUICKLY_COMPILED
        # `eval_context` steps out of any `jit` that the caller is tracing, so that the program runs at once. Subsets,
        # sizes and settings arrive as host values, so moving them is allowed even if the caller forbids transfers.
        with jax.core.eval_context(), jax.transfer_guard_host_to_device("allow"), _PLATFORM(platform):
            return (quick if small else jitted)((tuple(static.items()), ()), arrays)

    vars(wrapped)["jitted"] = jitted  # `executable` reads this.
    return cast(Function, wrapped)


def _large_constants(arrays: tuple[Any, ...]) -> tuple[int, ...]:
    """Return the positions, among all the leaves of `arrays`, of the concrete leaves to hide from constant folding.

    Inside a caller's `jit`, a concrete array is a constant of the program. XLA then evaluates whatever depends only on
    constants while it compiles, which takes seconds for a million entries. That is worthwhile for an argument that is
    wholly concrete, such as a fixed kernel, where it halves the time of each call. So a large concrete leaf is hidden
    only if the same argument also has a traced leaf, as in a kernel with fixed features and traced qualities.
    """
    should_hide = [
        has_traced_leaf and not is_traced(leaf) and np.size(leaf) > _MAX_FOLDED
        for argument, has_traced_leaf in zip(arrays, map(is_traced, arrays), strict=True)
        for leaf in jax.tree.leaves(argument)
    ]
    return tuple(position for position, hide in enumerate(should_hide) if hide)


def executable(function: Callable[..., Any], *arrays: Any, **static: Any) -> Callable[..., Any]:
    """Compile `function`, a result of `compiled`, for arguments like `arrays`, and return the program.

    The keywords `static` are fixed here. The program is called with arrays alone and never traces or compiles again, so
    it can be run from other threads, which do not share this thread's JAX settings.
    """
    with jax.core.eval_context(), _PLATFORM(platform_of(arrays)):
        program = vars(function)["jitted"].lower((tuple(static.items()), ()), arrays).compile()
    return lambda *arrays: program(arrays)


def require_mesh(mesh: Any) -> None:
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}")


def by_platform(*arrays: Any, cpu: Callable[..., Any], accelerator: Callable[..., Any]) -> Any:
    """Return `cpu(*arrays)` if the program runs on a CPU, and otherwise `accelerator(*arrays)`.

    Within a direct call the platform is known, and only its function is traced. Otherwise both are traced, and JAX
    keeps one of them when it compiles the program. The two must return the same shapes and dtypes.
    """
    if (on_cpu := runs_on_cpu()) is not None:
        return (cpu if on_cpu else accelerator)(*arrays)
    return lax.platform_dependent(*arrays, cpu=cpu, default=accelerator)


def runs_on_cpu() -> bool | None:
    """Return whether the program being traced will run on a CPU, or None if that is unknown, outside a direct call."""
    return None if _PLATFORM.value is None else _PLATFORM.value == "cpu"


def in_turn_on_cpu(function: Function) -> Function:
    """Return `function` wrapped so that, on a CPU, `vmap` runs it on the elements of a batch one after another.

    On an accelerator `vmap` batches it as usual. This is for functions that call LAPACK. Two batched LAPACK calls that
    run at once can deadlock XLA's CPU thread pool, so no program may hold one, however deeply a caller nests `vmap`.
    The wrapped function cannot be differentiated in reverse mode, so give it a `custom_jvp` if it needs a derivative.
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
