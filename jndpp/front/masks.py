"""Converting between subsets and boolean masks.

A "subset" `[..., width]` lists item numbers, with −1 as padding. A "mask" `[..., M]` has a boolean for each of the M
items. A "selection" is either, as in the arguments that accept both.
"""

import functools
import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.data.subsets import Subsets, as_subsets
from jndpp.front.padding import in_round_shapes, padded_count
from jndpp.kernels.subsets import PADDING, in_range, membership
from jndpp.numerics.arrays import from_tensor, to_numpy
from jndpp.numerics.checks import as_count
from jndpp.numerics.devices import compiled
from jndpp.numerics.memory import require_memory
from jndpp.numerics.placement import is_local, is_traced, light_work, on_input_device, resized, summary


@on_input_device
def to_mask(items: Subsets, num_items: int) -> jax.Array:
    """Turn subsets `[..., width]` into booleans `[..., num_items]`. Costs the size of the result.

    Booleans have no NaN, so a traced subset with an item out of range gives a row that is all False.

    >>> jndpp.to_mask([2, 0], 4).tolist()
    [True, False, True, False]
    """
    num_items = as_count("num_items", num_items)
    items = as_subsets("items", items, num_items)
    require_memory(f"a mask over {num_items:,} items", math.prod(items.shape[:-1]) * num_items, items)
    width = padded_count(num_items, items.size // items.shape[-1]) if is_local(items) else num_items
    return resized(in_round_shapes(functools.partial(_to_mask, num_items=width), None, items), {-1: num_items})


def as_selection(name: str, value: Any, num_items: int) -> Any:
    """Return the argument `value` as a checked mask if it holds booleans, and otherwise as checked subsets.

    Error messages call it `name`.
    """
    if not holds_booleans(value := from_tensor(value)):
        return as_subsets(name, value, num_items)
    if not isinstance(value, jax.Array):
        value = jnp.asarray(value) if is_traced(value) else np.asarray(np.ma.filled(to_numpy(name, value), False), bool)
    if (shape := value.shape)[-1:] != (num_items,):
        raise ValueError(f"{name} is a boolean mask, so its last axis must have {num_items:,} entries; got {shape}")
    return value


def holds_booleans(value: Any) -> bool:
    """Return whether `value` holds booleans. It may be nested lists, or an array or a table from any library.

    Lists are judged by their first entry, and a table by the dtypes of all its columns.
    """
    while isinstance(value, list | tuple) and value:
        value = from_tensor(value[0])
    if hasattr(value, "columns") and hasattr(value, "dtypes"):
        kinds = list(value.dtypes)
    else:
        kinds = [getattr(value, "dtype", getattr(value, "type", ""))]
    return isinstance(value, bool) or (bool(kinds) and all("bool" in str(kind).lower() for kind in kinds))


def numbers_of(selection: Any, most: int) -> Any:
    """Return `selection` as subsets. If it is subsets already, it is returned as it is.

    Concrete masks get the width of the fullest, and at least 1. Traced ones, whose values are unknown, get the width
    `most`. One that holds more items gives a subset of −2s, which is out of range and so is found invalid later.
    """
    if selection.dtype != bool:
        return selection
    width = most if is_traced(selection) else int(summary(lambda _, mask: mask.sum(axis=-1).max(initial=1), selection))

    def numbers(xp: ModuleType, mask: Any) -> Any:
        order = xp.argsort(~mask, axis=-1, stable=True)[..., :width]
        items = xp.where(xp.take_along_axis(mask, order, axis=-1), order, PADDING)
        return xp.where(mask.sum(axis=-1, keepdims=True) <= width, items, PADDING - 1).astype(np.int32)

    return light_work(numbers, selection)


@compiled
def _to_mask(_: None, items: jax.Array, *, num_items: int) -> jax.Array:
    """Return the masks of the subsets `items`. The unused first argument is the context of `in_round_shapes`."""
    masks = jnp.vectorize(lambda subset: membership(subset, num_items), signature="(w)->(m)")(items)
    return masks & in_range(items, num_items)[..., None]
