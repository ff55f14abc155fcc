"""Arguments that are subsets `[..., w]` or boolean masks `[..., M]`, and converting between the two."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.data.subsets import Subsets, as_subsets
from jndpp.kernels.subsets import in_range, membership
from jndpp.numerics.arrays import from_tensor, to_numpy
from jndpp.numerics.checks import as_count
from jndpp.numerics.door import compiled, in_round_shapes
from jndpp.numerics.memory import require_memory
from jndpp.numerics.placement import is_traced


def to_mask(items: Subsets, num_items: int) -> jax.Array:
    """Turn subsets `[..., width]` into booleans `[..., num_items]`. Costs the size of the result.

    Booleans have no NaN, so a traced subset with an item out of range gives a row that is all False.

    >>> jndpp.to_mask([2, 0], 4).tolist()
    [True, False, True, False]
    """
    num_items = as_count("num_items", num_items)
    items = as_subsets("items", items, num_items)
    require_memory(f"a mask over {num_items:,} items", math.prod(items.shape[:-1]) * num_items, items)
    return in_round_shapes(lambda _, items: _to_mask(items, num_items=num_items), None, items)


@compiled
def _to_mask(items: jax.Array, *, num_items: int) -> jax.Array:
    masks = jnp.vectorize(lambda subset: membership(subset, num_items), signature="(w)->(m)")(items)
    return masks & in_range(items, num_items)[..., None]


def as_selection(name: str, value: Any, num_items: int) -> Any:
    """Return an argument as checked masks if it holds booleans, and otherwise as checked subsets."""
    if not holds_booleans(value := from_tensor(value)):
        return as_subsets(name, value, num_items)
    if not isinstance(value, jax.Array):
        value = jnp.asarray(value) if is_traced(value) else np.asarray(np.ma.filled(to_numpy(name, value), False), bool)
    if (shape := value.shape)[-1:] != (num_items,):
        raise ValueError(f"{name} is a boolean mask, so its last axis must have {num_items:,} entries; got {shape}")
    return value


def holds_booleans(value: Any) -> bool:
    """Judge nested lists by their first entry, and a table by the dtypes of all its columns."""
    while isinstance(value, list | tuple) and value:
        value = from_tensor(value[0])
    if hasattr(value, "columns") and hasattr(value, "dtypes"):
        kinds = list(value.dtypes)
    else:
        kinds = [getattr(value, "dtype", getattr(value, "type", ""))]
    return isinstance(value, bool) or (bool(kinds) and all("bool" in str(kind).lower() for kind in kinds))
