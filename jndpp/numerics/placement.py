"""Whether arrays are concrete, and small jobs on them that should not compile a program for each shape.

Nothing here may change a result. It decides only whether a check can raise, and whether NumPy or JAX does the work.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jndpp.numerics.wide import full_precision

_HOST_PLATFORM = "cpu"


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_local(*trees: Any) -> bool:
    """Return whether every array is concrete, and whole on one device."""
    return all(not isinstance(each, jax.core.Tracer) and each.sharding.num_devices == 1 for each in _jax_arrays(trees))


def platform_of(*trees: Any) -> str:
    """Return the platform on which a program with these concrete arguments runs."""
    device = _committed_device(trees) or jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(device, "platform", device)


def host_view(array: Any) -> np.ndarray | None:
    """Return `array` for NumPy if that takes no transfer, and otherwise None."""
    in_memory = not isinstance(array, jax.Array) or (is_local(array) and _device_of(array).platform == _HOST_PLATFORM)
    return np.asarray(array) if in_memory else None


def constant(value: Any, dtype: Any = None, near: Any = ()) -> jax.Array:
    """Return a host value as a JAX array that is concrete even inside `jit`, on the device that `near` is committed to.

    It may share memory with `value`.
    """
    with jax.core.eval_context():
        return jax.device_put(np.asarray(value, dtype), _committed_device(near))


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return an empty array that a CPU device can read in place, as it starts at a multiple of 64 bytes."""
    buffer = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, buffer, -buffer.ctypes.data % 64)


def light_work(function: Callable[..., Any], *arrays: Any) -> Any:
    """Return the array `function(xp, *arrays)`, where `xp` is `numpy` if it can read them, and else `jax.numpy`.

    The result is a JAX array if any argument is one, and is concrete if they all are.
    """
    result = _where_they_lie(function, arrays)
    return constant(result, near=arrays) if _jax_arrays(arrays) and not isinstance(result, jax.Array) else result


def summary(function: Callable[..., Any], *arrays: Any) -> Any:
    """Return a few numbers `function(xp, *arrays)` on the host, for concrete arrays. `xp` is as in `light_work`."""
    return jax.tree.map(np.asarray, _where_they_lie(function, arrays))


def resized(array: Any, lengths: Mapping[int, int], fill: float | None = 0) -> Any:
    """Return `array` with each axis in `lengths` cut, or padded with `fill`, or for None with its last entry."""
    if array is None or all(array.shape[axis] == length for axis, length in lengths.items()):
        return array
    shape = list(array.shape)
    for axis, length in lengths.items():
        shape[axis] = length

    def resize(xp: Any, values: Any) -> Any:
        kept = values[tuple(slice(length) for length in shape)]
        widths = [(0, wanted - length) for wanted, length in zip(shape, kept.shape, strict=True)]
        if kept.shape == tuple(shape):
            return kept
        return xp.pad(kept, widths, "edge") if fill is None else xp.pad(kept, widths, constant_values=fill)

    return light_work(resize, array)


def _jax_arrays(trees: Any) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]


def _device_of(array: jax.Array) -> Any:
    return next(iter(array.sharding.device_set))


def _committed_device(trees: Any) -> Any:
    return next((_device_of(each) for each in _jax_arrays(trees) if is_local(each) and each.committed), None)


def _where_they_lie(function: Callable[..., Any], arrays: tuple[Any, ...]) -> Any:
    views = [host_view(array) for array in arrays]
    if all(view is not None for view in views):
        with np.errstate(over="ignore", invalid="ignore"):
            return function(np, *views)

    @full_precision()
    def by_jax(*arrays: Any) -> Any:
        return with_inferred_sharding(functools.partial(function, jnp), arrays)

    if is_traced(arrays):
        return by_jax(*arrays)
    with jax.core.eval_context(), jax.transfer_guard_host_to_device("allow"):
        return (by_jax if is_local(arrays) else jax.jit(by_jax))(*arrays)


def with_inferred_sharding(function: Callable[..., Any], arrays: tuple[Any, ...]) -> Any:
    """Return `function(*arrays)` on automatic axes, since explicit ones want the sharding of each gather stated.

    An output's first axis that is as long as a sharded input's is sharded likewise.
    """
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(arrays)]
    mesh = next((each.sharding.mesh for each in types if each.sharding.mesh.explicit_axes), None)
    if mesh is None:
        return function(*arrays)
    # For the length of each sharded input axis, the mesh axis that it is split over.
    sharded = {size: axis for each in types for size, axis in zip(each.shape, each.sharding.spec, strict=False) if axis}

    def sharding_of(output: jax.ShapeDtypeStruct) -> NamedSharding:
        first = next((position for position, size in enumerate(output.shape) if size in sharded), None)
        spec = [] if first is None else [None] * first + [sharded[output.shape[first]]]
        return NamedSharding(mesh, PartitionSpec(*spec))

    with jax.sharding.use_abstract_mesh(mesh):
        outputs = jax.eval_shape(jax.sharding.auto_axes(function, out_sharding=PartitionSpec()), *arrays)
        return jax.sharding.auto_axes(function, out_sharding=jax.tree.map(sharding_of, outputs))(*arrays)
