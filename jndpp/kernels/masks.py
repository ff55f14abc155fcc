"""Subsets as boolean masks `[..., M]`."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.kernels.rounding import in_round_shapes
from jndpp.kernels.subsets import PADDING, Subsets, as_subsets, in_range, membership
from jndpp.numerics.arrays import from_tensor, to_numpy
from jndpp.numerics.checks import as_count, is_traced
from jndpp.numerics.devices import compiled
from jndpp.numerics.memory import require_memory


def to_mask(items: Subsets, num_items: int) -> jax.Array:
    """Turn subsets `[..., width]` into booleans `[..., num_items]`. Costs the size of the result.

    Booleans have no NaN, so a traced subset with an item out of range gives a row that is all False.

    >>> jndpp.to_mask([2, 0], 4).tolist()
    [True, False, True, False]
    """
    num_items = as_count("num_items", num_items)
    items = as_subsets("items", items, num_items)
    require_memory(f"a mask over {num_items:,} items", math.prod(items.shape[:-1]) * num_items, items)
    return in_round_shapes(functools.partial(_to_mask, num_items=num_items), None, items)


def as_selection(name: str, value: Any, num_items: int) -> Any:
    """Convert to a boolean mask if `value` holds booleans, and otherwise to subsets."""
    if not _holds_booleans(value := from_tensor(value)):
        return as_subsets(name, value, num_items)
    if not isinstance(value, jax.Array):
        value = jnp.asarray(value) if is_traced(value) else np.asarray(np.ma.filled(to_numpy(name, value), False), bool)
    if (shape := value.shape)[-1:] != (num_items,):
        raise ValueError(f"{name} is a boolean mask, so its last axis must have {num_items:,} entries; got {shape}")
    return value


def _holds_booleans(value: Any) -> bool:
    """Of nested lists, an array or a table, from any library."""
    while isinstance(value, list | tuple) and value:
        value = from_tensor(value[0])
    if hasattr(value, "columns") and hasattr(value, "dtypes"):
        kinds = list(value.dtypes)
    else:
        kinds = [getattr(value, "dtype", getattr(value, "type", ""))]
    return isinstance(value, bool) or (bool(kinds) and all("bool" in str(kind).lower() for kind in kinds))


def mask_of(selection: jax.Array, num_items: int) -> jax.Array:
    """The mask of one selection."""
    return selection if selection.dtype == bool else membership(selection, num_items)


def is_sound(selection: jax.Array, num_items: int) -> jax.Array:
    return jnp.array(True) if selection.dtype == bool else in_range(selection, num_items)


def numbers_of(selection: Any, most: int) -> Any:
    """Selections as subsets. A traced mask that holds more than `most` items gives a subset that is out of range."""
    if selection.dtype != bool:
        return selection
    if is_traced(selection):
        return _numbers_of(selection, width=min(most, selection.shape[-1]))
    mask = np.asarray(selection)
    order = np.argsort(~mask, axis=-1, kind="stable")[..., : mask.sum(axis=-1).max(initial=1)]
    return np.where(np.take_along_axis(mask, order, axis=-1), order, PADDING).astype(np.int32)


@compiled
def _numbers_of(mask: jax.Array, *, width: int) -> jax.Array:
    order = jnp.argsort(~mask, axis=-1, stable=True)[..., :width]
    items = jnp.where(jnp.take_along_axis(mask, order, axis=-1), order, PADDING).astype(jnp.int32)
    return jnp.where(mask.sum(axis=-1, keepdims=True) <= width, items, PADDING - 1)


@compiled
def _to_mask(_: None, items: jax.Array, *, num_items: int) -> jax.Array:
    masks = jnp.vectorize(lambda subset: membership(subset, num_items), signature="(w)->(m)")(items)
    return masks & in_range(items, num_items)[..., None]
