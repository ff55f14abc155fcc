"""Between subsets as people write them, such as ragged lists, and padded arrays."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.kernels.subsets import PADDING
from jndpp.numerics.arrays import from_tensor
from jndpp.numerics.checks import as_count
from jndpp.numerics.memory import require_host_memory
from jndpp.numerics.placement import is_local, is_traced, summary

Subsets: TypeAlias = jax.Array | np.ndarray | Iterable[Any]

_LARGEST = 2**31 - 1


def pad(baskets: Subsets, width: int | None = None) -> jax.Array:
    """Turn ragged lists of item numbers into an int32 array `[..., width]`, padded with -1. Runs on the host.

    `width` defaults to the longest basket. A basket that does not fit raises, and is never cut.

    >>> jndpp.pad([[4, 2], [7], []]).tolist()
    [[4, 2], [7, -1], [-1, -1]]
    """
    items = _host_subsets("baskets", baskets, _LARGEST)
    if items.shape == (0,):
        items = items.reshape(0, 0)
    if width is not None:
        width = as_count("width", width)
        longest = (items >= 0).sum(axis=-1).max(initial=0)
        if longest > width:
            raise ValueError(f"width is {width}, but baskets holds a basket of {longest} items")
        require_host_memory(f"padding to width {width:,}", 4 * math.prod(items.shape[:-1]) * width)
        if items.shape[-1] > width:
            items = np.take_along_axis(items, np.argsort(items < 0, axis=-1, kind="stable"), axis=-1)[..., :width]
        items = _widened(items, width)
    return jax.device_put(items)


def unpad(items: Subsets) -> list[Any]:
    """Turn subsets `[..., width]` into nested lists without the padding. Runs on the host.

    >>> jndpp.unpad(jnp.array([[4, -1, 2], [-1, -1, -1]]))
    [[4, 2], []]
    """

    def strip(rows: np.ndarray) -> list[Any]:
        return rows[rows >= 0].tolist() if rows.ndim == 1 else [strip(row) for row in rows]

    return strip(_host_subsets("items", items, _LARGEST))


def as_subsets(name: str, items: Any, num_items: int) -> Any:
    """Return `items` as a subset array at least one slot wide.

    Concrete item numbers raise unless they are padding or lie in [0, `num_items`). Traced ones cannot be checked. The
    result is a NumPy array, except that traced arrays and int32 arrays on several devices stay JAX arrays.
    """
    if is_traced(items):
        items = jnp.asarray(items)
        _require_integers(name, items)
        if items.dtype != jnp.int32:
            # Clipping keeps a number that int32 cannot hold out of range.
            bounds = jnp.iinfo(items.dtype)
            items = jnp.clip(items, max(bounds.min, -2), min(bounds.max, _LARGEST)).astype(jnp.int32)
        return items if items.shape[-1] else jnp.full((*items.shape[:-1], 1), PADDING, jnp.int32)
    if isinstance(items, jax.Array) and items.dtype == jnp.int32 and items.ndim and items.size and not is_local(items):
        lowest, highest = map(int, summary(lambda _, each: (each.min(), each.max()), items))
        _require_in_range(name, lowest, highest, num_items)
        return items
    subsets = _host_subsets(name, jax.device_get(items) if isinstance(items, jax.Array) else items, num_items)
    # Refuse a vector or matrix of indicators. A short vector such as [0, 1] may well be item numbers.
    is_long_vector = subsets.ndim == 1 and (len(subsets) >= 16 or len(subsets) == num_items > 5)
    if is_long_vector and subsets.min() >= 0 and subsets.max() <= 1:
        raise ValueError(
            f"{name} holds {len(subsets):,} zeros and ones, and not item numbers; pass np.flatnonzero({name})"
        )
    if subsets.ndim == 2 and subsets.shape[1] == num_items and looks_like_counts(subsets):
        raise ValueError(
            f"{name} has a column for each item and repeats 0 within its rows, so it looks like a matrix of counts or "
            "booleans; pass the item numbers of each row, as in [np.flatnonzero(row) for row in matrix]"
        )
    return _widened(subsets, 1)


def looks_like_counts(matrix: np.ndarray) -> bool:
    """Return whether a matrix seems to have a column for each item, and not to hold item numbers.

    It does if it has at least three columns, no padding and some positive value, and either holds only zeros and ones
    or repeats 0 in at least half its rows.
    """
    if matrix.shape[1] < 3 or not matrix.size or not matrix.min() == 0 < matrix.max():
        return False
    return bool(matrix.max() <= 1 or ((matrix == 0).sum(axis=1) > 1).mean() >= 0.5)


def _host_subsets(name: str, items: Any, num_items: int) -> np.ndarray:
    """Return nested lists, an array or a series as a NumPy subset array, after checking its type and range."""
    items = from_tensor(items)
    if hasattr(items, "columns") or hasattr(items, "tocoo") or isinstance(items, Mapping):
        raise TypeError(
            f"{name} is a table ({type(items).__name__}), not subsets; pass table.to_numpy() if it holds item numbers, "
            "or catalog.encode(table) if it holds orders"
        )
    if isinstance(items, np.ma.MaskedArray):
        numbers = np.where(np.ma.getmaskarray(items), np.zeros((), items.dtype), items.data)
        return np.where(np.ma.getmaskarray(items), PADDING, _host_subsets(name, numbers, num_items))
    if hasattr(items, "to_pylist") or hasattr(items, "to_list"):
        items = items.to_pylist() if hasattr(items, "to_pylist") else items.to_list()
    if isinstance(items, str | bytes) or not isinstance(items, Iterable):
        raise TypeError(f"{name} must be a list or array of item numbers, got {items!r}")
    if not hasattr(items, "dtype") or items.dtype == object:
        items = list(items)
        if any(is_collection(entry) for entry in items):
            return _stacked(name, [_host_subsets(name, entry, num_items) for entry in items])
    array = np.asarray(items)
    if array.size or not array.ndim:
        _require_integers(name, array)
        _require_in_range(name, int(array.min()), int(array.max()), num_items)
    return array.astype(np.int32)


def is_collection(value: Any) -> bool:
    """Return whether `value` can be iterated, and is neither text nor an array of no dimensions."""
    return isinstance(value, Iterable) and not isinstance(value, str | bytes) and getattr(value, "ndim", 1) > 0


def _stacked(name: str, parts: list[np.ndarray]) -> np.ndarray:
    if len({part.shape[:-1] for part in parts}) > 1:
        raise ValueError(f"{name} may be ragged in its innermost lists only")
    width = max(part.shape[-1] for part in parts)
    require_host_memory(f"padding {name} to width {width:,}", 4 * len(parts) * width)
    stacked = np.full((len(parts), *parts[0].shape[:-1], width), PADDING, np.int32)
    for row, part in zip(stacked, parts, strict=True):
        row[..., : part.shape[-1]] = part
    return stacked


def _widened(items: np.ndarray, width: int) -> np.ndarray:
    extra = np.full((*items.shape[:-1], max(0, width - items.shape[-1])), PADDING, items.dtype)
    return np.concatenate([items, extra], axis=-1)


def _require_integers(name: str, items: Any) -> None:
    if items.ndim == 0:
        raise TypeError(f"{name} must be a list or array of item numbers, got a scalar")
    if items.size and items.dtype.kind not in "iu":
        raise TypeError(
            f"{name} must hold integer item numbers, got dtype {items.dtype}; Catalog.encode turns labels into "
            "numbers, and np.flatnonzero a vector of zeros and ones"
        )


def _require_in_range(name: str, lowest: int, highest: int, num_items: int) -> None:
    if lowest < PADDING or highest >= num_items:
        raise ValueError(
            f"{name} holds item {lowest if lowest < PADDING else highest}, which is out of range: item numbers run "
            f"from 0 to {num_items - 1}, and -1 is padding. Use a Catalog for integer labels."
        )
