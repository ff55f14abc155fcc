"""The one way from a public function into compiled code, and the round shapes that let direct calls share a program."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import lax

from jndpp.numerics.placement import is_local, is_traced, light_work, platform_of, resized, with_inferred_sharding
from jndpp.numerics.wide import full_precision, wide

Function = TypeVar("Function", bound=Callable[..., Any])

# XLA takes seconds to fold a constant of a million entries into a program, so larger ones than this are hidden.
_MAX_FOLDED = 2**14
# A direct call on fewer elements spends its time compiling, which these options halve. Other versions reject them.
_MAX_QUICK = 2**18
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_CAN_BE_QUICK = jax.__version__.startswith("0.10.")


def door(function: Function, runs_long: bool = False, in_turn: bool = False) -> Function:
    """Return `function` as a `compiled` program that runs in `wide`."""

    @functools.wraps(function)
    def in_wide(*arrays: Any, **static: Any) -> Any:
        return wide(functools.partial(function, **static), *arrays, in_turn=in_turn)

    return cast(Function, compiled(in_wide, runs_long))


def compiled(function: Function, runs_long: bool = False) -> Function:
    """Return `function` under `jit` and `full_precision`, for arrays of any sharding. Its keywords are static.

    Concrete arguments give a concrete result even inside a caller's `jit`, so that it can be checked. `runs_long` asks
    for XLA's full optimisation even where they are small.
    """

    @functools.wraps(function)
    def program(static: tuple[tuple[str, Any], ...], arrays: tuple[Any, ...]) -> Any:
        return with_inferred_sharding(full_precision()(functools.partial(function, **dict(static))), arrays)

    full = quick = jax.jit(program, static_argnums=0)
    if _CAN_BE_QUICK and not runs_long:
        quick = jax.jit(program, static_argnums=0, compiler_options=_QUICK)

    @functools.wraps(function)
    def call(*arrays: Any, **static: Any) -> Any:
        leaves = jax.tree.leaves(arrays)
        if is_traced(leaves):
            return full(tuple(static.items()), jax.tree.map(_hidden_if_large, arrays))
        is_small = sum(getattr(leaf, "size", 1) for leaf in leaves) <= _MAX_QUICK and platform_of(leaves) == "cpu"
        with jax.core.eval_context(), jax.transfer_guard_host_to_device("allow"):
            return (quick if is_small and not _is_unoptimized() else full)(tuple(static.items()), arrays)

    # This gives an executable that takes the arrays as one tuple.
    vars(call)["ahead_of_time"] = lambda *arrays, **static: full.lower(tuple(static.items()), arrays).compile()
    return cast(Function, call)


def _is_unoptimized() -> bool:
    """Return whether the caller has asked JAX for even less optimisation than `_QUICK` would set."""
    return _CAN_BE_QUICK and jax.config.read("jax_disable_most_optimizations")


def _hidden_if_large(leaf: Any) -> Any:
    return lax.optimization_barrier(leaf) if not is_traced(leaf) and np.size(leaf) > _MAX_FOLDED else leaf


def in_round_shapes(program: Callable[..., Any], context: Any, *subsets: Any) -> Any:
    """Return `program(context, *subsets)`, with the subsets padded so that similar direct calls share a program.

    Each of `subsets` is `[..., w]`, a mask `[..., M]` or None. The first is broadcast to the whole batch, and so is any
    other with leading axes. The results' leading axes must be those of the batch.
    """
    shape = np.broadcast_shapes(*(each.shape[:-1] for each in subsets if each is not None))
    if not (is_local(context, subsets) and math.prod(shape)):
        return program(context, *subsets)
    padded = [None if each is None else with_round_width(each) for each in subsets]
    if not shape:
        return program(context, *padded)
    flat = [
        each if each is None or (at and each.ndim == 1) else flattened(each, shape) for at, each in enumerate(padded)
    ]
    return restored(program(context, *flat), shape)


def with_round_width(subsets: Any) -> Any:
    """Return subsets padded to a round width, or masks as they are."""
    return subsets if subsets.dtype == bool else resized(subsets, {-1: round_width(subsets.shape[-1])}, -1)


def flattened(array: Any, shape: tuple[int, ...], trailing: int = 1) -> Any:
    """Broadcast all but the `trailing` axes to `shape`, and merge them into one that copies fill to a round length."""
    own, count = array.shape[array.ndim - trailing :], math.prod(shape)
    rows = np.minimum(np.arange(round_count(count)), count - 1)
    return light_work(lambda xp, values: xp.broadcast_to(values, shape + own).reshape(count, *own)[rows], array)


def restored(results: Any, shape: tuple[int, ...]) -> Any:
    """Undo `flattened` for each array of a pytree."""

    def restore(_: Any, values: Any) -> Any:
        return values[: math.prod(shape)].reshape(shape + values.shape[1:])

    return jax.tree.map(lambda leaf: leaf if shape == leaf.shape[:1] else light_work(restore, leaf), results)


def round_up(value: int, digits: int) -> int:
    """Return the smallest number from `value` on with at most `digits` significant binary digits."""
    step = 2 ** max(0, (value - 1).bit_length() - digits)
    return -(-value // step) * step


def round_width(width: int) -> int:
    """8, 31, 32, 48, 64, 96, ... From 32×32 on, OpenBLAS solves with threads, which then spin and slow what follows."""
    return 8 if width <= 8 else 31 if width <= 31 else round_up(width, 2)


def round_count(count: int) -> int:
    """1, 4, 8, 16, 32, 64, 80, 96, ..."""
    return 1 if count <= 1 else 4 if count <= 4 else round_up(count, 1 if count <= 64 else 3)


def round_size(size: int) -> int:
    """8, 16, 32, 48, 64, 96, ..."""
    return round_up(max(size, 8), 1 if size <= 32 else 2)
