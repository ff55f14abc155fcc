"""Whether arrays are concrete, on which device they lie, and doing small jobs on them in NumPy where that is free.

An array is "traced" if it is a placeholder inside a JAX transformation such as `jit`, and otherwise "concrete". It is
"committed" if it was placed on a device explicitly, in which case JAX runs computations on it there. The "host" is the
machine's main memory, where NumPy works.

Around each compiled program there is "light work": checking the arguments, padding them, and cutting the padding off
the results. JAX would compile a small program for each such operation and shape. So NumPy does the light work for an
array that it can read without a transfer, and JAX does it for any other array, on that array's device.

What this module finds out must never change a result. It decides only whether a check can raise, and who does the light
work. To keep it so, the algorithms may not import this module. It is for the public functions, the constructors of
kernels, the code that prepares a sampler, and the other modules of `numerics`.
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
# An array is padded to a round shape, which lets similar calls share a compiled program, only if it has at most this
# many elements. It is a round choice between the cost of the copy and the compilations that padding saves.
MAX_PADDED_ELEMENTS = 2**22
# For each array of at most that size that `constant` has put on an accelerator, the NumPy array that it was made from.
# The key is the `id` of the JAX array, and the entry is removed when that array is freed. It lets NumPy do the light
# work on such an array without fetching it back.
_HOST_COPIES: dict[int, np.ndarray] = {}


def is_traced(*trees: Any) -> bool:
    """Return whether any leaf of these pytrees is traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_local(*trees: Any) -> bool:
    """Return whether every JAX array in these pytrees is concrete and lies on just one device."""
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    return not any(isinstance(each, jax.core.Tracer) or len(each.sharding.device_set) > 1 for each in arrays)


def platform_of(*trees: Any) -> str:
    """Return the platform, such as "cpu" or "gpu", on which a program with these concrete arguments runs.

    That is the platform of the committed arrays among them, or JAX's default if none is committed.
    """
    platforms = {_platform(leaf) for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array) and leaf.committed}
    default = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    # The default is a device or the name of a platform. JAX refuses to mix platforms, so `min` has one to choose from.
    return min(platforms, default=getattr(default, "platform", default))


def host_view(array: Any) -> np.ndarray | None:
    """Return the values of `array` as a NumPy array if that takes no transfer from a device, and otherwise None."""
    if not isinstance(array, jax.Array):
        return np.asarray(array)
    if not is_local(array):
        return None
    return np.asarray(array) if _is_in_host_memory(array) else _HOST_COPIES.get(id(array))


def constant(value: Any, dtype: Any = None, near: Any = ()) -> jax.Array:
    """Return the host value `value` as a JAX array in `dtype`, which is concrete even inside a caller's `jit`.

    The result may share memory with `value`, so the caller must not change `value` afterwards. If the arrays in the
    pytree `near` are committed to one device, the result is committed to that device too.
    """
    values = np.asarray(value, dtype)
    with jax.core.eval_context():
        array = jax.device_put(values, _device_of(jax.tree.leaves(near)))
    if not _is_in_host_memory(array) and values.size <= MAX_PADDED_ELEMENTS:
        _HOST_COPIES[id(array)] = values.astype(array.dtype, copy=False)
        weakref.finalize(array, _HOST_COPIES.pop, id(array), None)
    return array


def light_work(function: Callable[..., Any], *arrays: Any) -> Any:
    """Return the array `function(xp, *arrays)`, where `xp` is the module `numpy` or `jax.numpy`.

    `xp` is `numpy` if all the `arrays` can be read without a transfer, so `function` must work with either module. The
    result is a JAX array if any argument is one, and otherwise a NumPy array. It is concrete if the arguments are.
    """
    result = _where_they_lie(function, arrays)
    return constant(result, near=arrays) if not _is_jax(result) and any(map(_is_jax, arrays)) else result


def summary(function: Callable[..., Any], *arrays: Any) -> Any:
    """Return `function(xp, *arrays)` on the host, as a pytree of NumPy arrays, for concrete `arrays`.

    `xp` is chosen as in `light_work`. This is for a few numbers that Python needs, such as whether a check has passed.
    """
    return jax.tree.map(np.asarray, _where_they_lie(function, arrays))


def resized(array: Any, lengths: Mapping[int, int], fill: float | None = 0) -> Any:
    """Return `array` cut or padded at the end, so that each axis in `lengths` has the length `lengths[axis]`.

    New entries are `fill`, or repeats of the last entry if `fill` is None. An `array` of None stays None.
    """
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
    """Decorate a public function so that it works on the device that its arguments are committed to.

    The arrays that the function makes are placed on that device, and those that it returns are committed to it. Nothing
    changes unless exactly one such device exists.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        # Lists are not searched for arrays, since they can be long lists of plain numbers.
        leaves = jax.tree.leaves((args, kwargs), is_leaf=lambda node: isinstance(node, list))
        if (device := _device_of(leaves)) is None:
            return function(*args, **kwargs)
        with jax.default_device(device):
            return _committed(function(*args, **kwargs), device)

    return cast(Function, wrapped)


def _device_of(leaves: list[Any]) -> Any:
    """Return the device that the committed arrays among `leaves` share.

    The result is None if no array is committed, if they are on different devices, or if any is traced or sharded.
    """
    if not is_local(arrays := list(filter(_is_jax, leaves))):
        return None
    devices = {device for array in arrays if array.committed for device in array.sharding.device_set}
    return devices.pop() if len(devices) == 1 else None


def _committed(result: Any, device: Any) -> Any:
    """Return `result`, an array or nested tuples of arrays, with each concrete array committed to `device`.

    Arrays that are committed or sharded already are left alone. So is any other object, such as a kernel, whose arrays
    are placed by the input that it was made from.
    """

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
        # Without `eval_context`, JAX would add the work to a `jit` that the caller is tracing, instead of doing it.
        with jax.core.eval_context(), jax.transfer_guard_host_to_device("allow"):
            return (by_jax if is_local(arrays) else jax.jit(by_jax))(*arrays)


def _is_jax(value: Any) -> bool:
    return isinstance(value, jax.Array)


def _is_in_host_memory(array: jax.Array) -> bool:
    return _platform(array) in _HOST_PLATFORMS


def _platform(array: Any) -> str:
    return next(iter(array.sharding.device_set)).platform
