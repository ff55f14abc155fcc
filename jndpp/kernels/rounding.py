"""Rounding the shapes of concrete subsets and catalogues up to a few sizes, so that requests share their programs."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.kernels.kernel import Kernel
from jndpp.kernels.mixture import shared_kernel, table_of
from jndpp.kernels.similarity.kernel import SimilarityKernel, pairwise_of
from jndpp.kernels.subsets import PADDING
from jndpp.numerics.checks import is_local, is_on_host, is_traced
from jndpp.numerics.devices import constant

# A larger catalogue is likely to stay, and copying it at every call would cost more than compiling for it once.
_MAX_ROUNDED_ITEMS, _MAX_ROUNDED_ELEMENTS = 2048, 2**20
_MIN_ROUNDED_ITEMS = 17


def with_round_catalogue(kernel: Any) -> Any:
    """A small concrete kernel with impossible items added, up to a round number. Anything else stays as it is."""
    if not (isinstance(kernel, Kernel | SimilarityKernel) and is_on_host(kernel)):
        return kernel
    table, dtype = table_of(shared_kernel(kernel))
    num_items, width = table.shape
    if not _MIN_ROUNDED_ITEMS <= num_items <= _MAX_ROUNDED_ITEMS or table.size > _MAX_ROUNDED_ELEMENTS:
        return kernel
    # Features that have the primal form keep it.
    most = width if isinstance(kernel, Kernel) and num_items <= width else _MAX_ROUNDED_ITEMS
    spare = min(round_up(num_items, 2), most) - num_items

    def padded(array: Any, fill: float = 0) -> Any:
        if array is None:
            return None
        widths = [(0, spare)] + [(0, 0)] * (array.ndim - 1)
        return constant(np.pad(jax.device_get(array), widths, constant_values=fill), dtype)

    if isinstance(kernel, Kernel):
        if not spare:
            return kernel
        arrays = {"features": padded(kernel.features), "diagonal": padded(kernel.diagonal)}
        return kernel._replace(**arrays, log_quality=padded(kernel.log_quality, -math.inf))
    pairwise = pairwise_of(kernel)
    with jax.core.eval_context():
        source = pairwise.source.padded(spare)
    if source is None:
        return kernel
    log_quality = np.zeros(num_items) if pairwise.log_quality is None else pairwise.log_quality
    return kernel._with(source=source, diagonal=padded(pairwise.diagonal), log_quality=padded(log_quality, -math.inf))


def with_width(array: jax.Array, width: int, fill: float = PADDING) -> jax.Array:
    """Cut or padded along its last axis; on the host if it is there, which compiles nothing."""
    if array.shape[-1] == width:
        return array
    widths = [(0, 0)] * (array.ndim - 1) + [(0, max(0, width - array.shape[-1]))]
    if not is_on_host(array):
        return jnp.pad(array[..., :width], widths, constant_values=fill)
    return constant(np.pad(jax.device_get(array)[..., :width], widths, constant_values=fill), array.dtype)


def round_width(width: int) -> int:
    # From 32×32 on, OpenBLAS solves with threads, which then spin and halve the speed of the products that follow.
    return 8 if width <= 8 else 31 if width <= 31 else round_up(width, 2)


def round_count(count: int) -> int:
    return 1 if count <= 1 else 4 if count <= 4 else round_up(count, 1 if count <= 64 else 3)


def widened(subsets: np.ndarray) -> np.ndarray:
    """Subsets with more padding. A boolean mask has its own fixed width."""
    spare = 0 if subsets.dtype == bool else round_width(subsets.shape[-1]) - subsets.shape[-1]
    return np.pad(subsets, [(0, 0)] * (subsets.ndim - 1) + [(0, spare)], constant_values=PADDING)


def flattened(array: np.ndarray, shape: tuple[int, ...], trailing: int = 1) -> np.ndarray:
    """`array` with the leading axes `shape` as one of a round length. The last entry is repeated to fill it."""
    own = array.shape[array.ndim - trailing :]
    flat = np.broadcast_to(array, shape + own).reshape(-1, *own)
    return flat[np.minimum(np.arange(round_count(len(flat))), len(flat) - 1)]


def restored(results: Any, shape: tuple[int, ...]) -> Any:
    """The inverse of `flattened`. It is done on the host, since slicing on a device would compile for each shape."""

    def restore(leaf: jax.Array) -> jax.Array:
        if shape == leaf.shape[:1]:
            return leaf
        values = jax.device_get(leaf)[: math.prod(shape)].reshape(shape + leaf.shape[1:])
        return jax.device_put(values, leaf.sharding if leaf.committed else None)

    with jax.core.eval_context():
        return jax.tree.map(restore, results)


def can_round(*trees: Any) -> bool:
    return not is_traced(trees) and is_local(trees)


def in_round_shapes(function: Callable[..., Any], context: Any, *subsets: Any) -> Any:
    """`function(context, *subsets)`, whose results have the leading axes that those of `subsets` broadcast to.

    The first of `subsets` is given those axes. The others may be None, and keep having none if they have none.
    """
    shape = np.broadcast_shapes(*(each.shape[:-1] for each in subsets if each is not None))
    if not (can_round(context, subsets) and math.prod(shape)):
        return function(context, *subsets)

    def rounded(position: int, each: Any) -> Any:
        each = None if each is None else widened(jax.device_get(each))
        return each if each is None or not shape or (position and each.ndim == 1) else flattened(each, shape)

    results = function(context, *(rounded(*entry) for entry in enumerate(subsets)))
    return restored(results, shape) if shape else results


def round_up(value: int, digits: int) -> int:
    """To a number with this many significant binary digits."""
    step = 2 ** max(0, (value - 1).bit_length() - digits)
    return -(-value // step) * step
