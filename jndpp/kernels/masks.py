"""Arguments that are subsets `[..., w]` or boolean masks `[..., M]`, and converting between the two."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.data.subsets import Subsets, as_subsets
from jndpp.kernels.subsets import PADDING, in_range, membership, take
from jndpp.numerics.arrays import from_tensor, to_numpy
from jndpp.numerics.checks import as_count
from jndpp.numerics.door import compiled, in_round_shapes
from jndpp.numerics.memory import require_memory
from jndpp.numerics.placement import constant, is_traced, light_work, summary


def to_mask(items: Subsets, num_items: int) -> jax.Array:
    """Turn subsets `[..., width]` into booleans `[..., num_items]`. Costs the size of the result.

    Booleans have no NaN, so a traced subset with an item out of range gives a row that is all False.

    >>> jndpp.to_mask([2, 0], 4).tolist()
    [True, False, True, False]
    """
    num_items = as_count("num_items", num_items)
    original, items = items, as_subsets("items", items, num_items)
    items = constant(items, near=original) if isinstance(items, np.ndarray) else items
    require_memory(f"a mask over {num_items:,} items", math.prod(items.shape[:-1]) * num_items, items)
    return in_round_shapes(lambda _, items: _to_mask(items, num_items=num_items), None, items)


@compiled
def _to_mask(items: jax.Array, *, num_items: int) -> jax.Array:
    masks = jnp.vectorize(lambda subset: membership(subset, num_items), signature="(w)->(m)")(items)
    return masks & in_range(items, num_items)[..., None]


def as_subsets_or_masks(name: str, value: Any, num_items: int) -> Any:
    """Return an argument as checked masks if it holds booleans, and otherwise as checked subsets."""
    if not holds_booleans(value := from_tensor(value)):
        return as_subsets(name, value, num_items)
    if not isinstance(value, jax.Array):
        value = jnp.asarray(value) if is_traced(value) else np.asarray(np.ma.filled(to_numpy(name, value), False), bool)
    if (shape := value.shape)[-1:] != (num_items,):
        raise ValueError(f"{name} is a boolean mask, so its last axis must have {num_items:,} entries; got {shape}")
    return value


def numbers_of(selection: Any, most: int) -> Any:
    """Return subsets or masks as subsets. A traced mask of more than `most` items gives numbers out of range."""
    if selection.dtype != bool:
        return selection
    width = most if is_traced(selection) else int(summary(lambda _, mask: mask.sum(axis=-1).max(initial=1), selection))

    def numbers(xp: Any, mask: Any) -> Any:
        order = xp.argsort(~mask, axis=-1, stable=True)[..., :width]
        items = xp.where(xp.take_along_axis(mask, order, axis=-1), order, PADDING)
        return xp.where(mask.sum(axis=-1, keepdims=True) <= width, items, PADDING - 1).astype(np.int32)

    return light_work(numbers, selection)


def is_selected(selection: jax.Array | None, items: jax.Array | None, num_items: int) -> jax.Array:
    """Return which of the `items`, or of all, are in one subset or mask."""
    if selection is None:
        return jnp.zeros(num_items if items is None else len(items), bool)
    if selection.dtype == bool:
        return take(selection, items)
    return membership(selection, num_items) if items is None else (items[:, None] == selection).any(axis=1)


def is_valid_selection(selection: jax.Array | None, num_items: int) -> jax.Array:
    return jnp.array(True) if selection is None or selection.dtype == bool else in_range(selection, num_items)


def batch_shape(**arguments: tuple[Any, int]) -> tuple[int, ...]:
    """Return the shape of a batch of requests. Each argument is an array or None, and its number of axes in one."""
    shapes = {name: each.shape[: each.ndim - own] for name, (each, own) in arguments.items() if np.ndim(each) > own}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"each argument must be for all requests or one each; got leading axes {shapes}") from None


def holds_booleans(value: Any) -> bool:
    """Judge nested lists by their first entry, and a table by the dtypes of all its columns."""
    while isinstance(value, list | tuple) and value:
        value = from_tensor(value[0])
    if hasattr(value, "columns") and hasattr(value, "dtypes"):
        kinds = list(value.dtypes)
    else:
        kinds = [getattr(value, "dtype", getattr(value, "type", ""))]
    return isinstance(value, bool) or (bool(kinds) and all("bool" in str(kind).lower() for kind in kinds))
