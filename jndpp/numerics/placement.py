"""Whether arrays are concrete, and where they lie. Only the front door, the constructors and `prepare` may ask.

The answers never change a result. They decide whether a check can raise, and who does the light work around a compiled
program: checking, padding and cutting. NumPy does it for an array that is in the host's memory anyway, which compiles
nothing. Any other array has it done where it lies.
"""

import functools
import weakref
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.numerics.sharding import with_inferred_sharding

Function = TypeVar("Function", bound=Callable[..., Any])

# The platforms whose arrays NumPy can read in place.
_HOST_PLATFORMS: tuple[str, ...] = ("cpu",)
# Arrays are padded up to this many elements. It is a round choice between the cost of the copy and the compilations
# that padding saves.
MAX_PADDED_ELEMENTS = 2**22
# The NumPy arrays that small arrays on an accelerator were made from, by the `id` of the latter.
_HOST_COPIES: dict[int, np.ndarray] = {}


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_local(*trees: Any) -> bool:
    """Whether every array is concrete and lies whole on one device."""
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    return not any(isinstance(each, jax.core.Tracer) or len(each.sharding.device_set) > 1 for each in arrays)


def platform_of(*trees: Any) -> str:
    """The platform on which a program with these concrete arguments runs."""
    platforms = {_platform(leaf) for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array) and leaf.committed}
    default = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return min(platforms, default=getattr(default, "platform", default))


def host_view(array: Any) -> np.ndarray | None:
    """The values of an array if reading them moves nothing, and otherwise None."""
    if not isinstance(array, jax.Array):
        return np.asarray(array)
    if not is_local(array):
        return None
    return np.asarray(array) if _is_in_host_memory(array) else _HOST_COPIES.get(id(array))


def constant(value: Any, dtype: Any = None, near: Any = ()) -> jax.Array:
    """A host value as a JAX array that stays concrete inside a caller's `jit`. The value must not change later.

    If the arrays `near` are committed to one device, so is the result.
    """
    values = np.asarray(value, dtype)
    with jax.core.eval_context():
        array = jax.device_put(values, _device_of(jax.tree.leaves(near)))
    if not _is_in_host_memory(array) and values.size <= MAX_PADDED_ELEMENTS:
        _HOST_COPIES[id(array)] = values.astype(array.dtype, copy=False)
        weakref.finalize(array, _HOST_COPIES.pop, id(array), None)
    return array


def light_work(function: Callable[..., Any], *arrays: Any) -> Any:
    """Return the array `function(xp, *arrays)`, where `xp` is `numpy` if it can read them, and else `jax.numpy`.

    The result is a JAX array if any argument is one, and otherwise a NumPy array.
    """
    result = _where_they_lie(function, arrays)
    return constant(result, near=arrays) if not _is_jax(result) and any(map(_is_jax, arrays)) else result


def summary(function: Callable[..., Any], *arrays: Any) -> Any:
    """Return `function(xp, *arrays)` as NumPy arrays. As `light_work`, but for a few numbers about concrete arrays."""
    return jax.tree.map(np.asarray, _where_they_lie(function, arrays))


def resized(array: Any, lengths: Mapping[int, int], fill: float | None = 0) -> Any:
    """`array` cut or padded to `lengths[axis]` along those axes. A `fill` of None repeats the last entry."""
    if array is None or all(array.shape[axis] == length for axis, length in lengths.items()):
        return array
    shape = list(array.shape)
    for axis, length in lengths.items():
        shape[axis] = length

    def resize(xp: ModuleType, values: Any) -> Any:
        kept = values[tuple(slice(length) for length in shape)]
        widths = [(0, wanted - length) for wanted, length in zip(shape, kept.shape, strict=True)]
        if not any(after for _, after in widths):
            return kept
        return xp.pad(kept, widths, "edge") if fill is None else xp.pad(kept, widths, constant_values=fill)

    return light_work(resize, array)


def on_input_device(function: Function) -> Function:
    """Make a public function work on the device that its arguments are committed to, and leave its arrays there."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        leaves = jax.tree.leaves((args, kwargs), is_leaf=lambda node: isinstance(node, list))
        if (device := _device_of(leaves)) is None:
            return function(*args, **kwargs)
        with jax.default_device(device):
            return _committed(function(*args, **kwargs), device)

    return cast(Function, wrapped)


def _device_of(leaves: list[Any]) -> Any:
    """The one device that some of these concrete arrays are committed to, or None."""
    if not is_local(arrays := list(filter(_is_jax, leaves))):
        return None
    devices = {device for array in arrays if array.committed for device in array.sharding.device_set}
    return devices.pop() if len(devices) == 1 else None


def _committed(result: Any, device: Any) -> Any:
    """An array, or a tuple of them, on `device` for good. A kernel stays as it is, since it follows its input."""

    def commit(leaf: Any) -> Any:
        if not _is_jax(leaf) or not is_local(leaf) or leaf.committed:
            return leaf
        with jax.core.eval_context():
            return jax.device_put(leaf, device)

    return jax.tree.map(commit, result, is_leaf=lambda node: not isinstance(node, tuple))


def _where_they_lie(function: Callable[..., Any], arrays: tuple[Any, ...]) -> Any:
    """Return `function(xp, *arrays)`, by NumPy if reading the arrays moves nothing, and otherwise by JAX."""
    views = [host_view(array) for array in arrays]
    if all(view is not None for view in views):
        with np.errstate(over="ignore", invalid="ignore"):
            return function(np, *views)

    def by_jax(*arrays: Any) -> Any:
        return with_inferred_sharding(functools.partial(function, jnp), arrays)

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        if is_traced(arrays):
            return by_jax(*arrays)
        # Without the first context, JAX would stage the work into a caller's `jit` instead of doing it.
        with jax.core.eval_context(), jax.transfer_guard_host_to_device("allow"):
            return (by_jax if is_local(arrays) else jax.jit(by_jax))(*arrays)


def _is_jax(value: Any) -> bool:
    return isinstance(value, jax.Array)


def _is_in_host_memory(array: jax.Array) -> bool:
    return _platform(array) in _HOST_PLATFORMS


def _platform(array: Any) -> str:
    return next(iter(array.sharding.device_set)).platform
