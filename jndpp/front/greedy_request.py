"""Converting, checking and padding the arguments of `greedy_map` and `rerank`: sizes, subsets, quotas and budgets.

Those functions choose k of M items. The items may be in "groups", of which no more than a "quota" may be chosen, and
may have "costs", whose total must stay within a "budget". The compiled search takes these as two tuples. A `Request`
holds what may differ within a batch of searches: k, the given and excluded items, and the budget. `Attributes` holds
what belongs to the items: groups, quotas and costs.

Any array may be traced. Its values are then not checked here, and the search reports a bad one in its status.
`light_work(function, array)` and `summary(function, array)` both compute `function(xp, array)`, where `xp` is NumPy if
it can read the array in place, and otherwise `jax.numpy`. `summary` returns NumPy arrays.
"""

import math
import numbers
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.front.padding import flattened, for_catalogue, widened
from jndpp.inference.greedy.request import Attributes, Request
from jndpp.numerics.arrays import from_tensor
from jndpp.numerics.checks import as_count, as_numeric
from jndpp.numerics.placement import is_traced, light_work, resized, summary

_INT32_MAX = 2**31 - 1


def as_counts(name: str, value: Any) -> Any:
    """Return `value`, the argument called `name`, as int32 counts of any shape. Raise if they are not counts.

    A count that is too large for int32 becomes the largest int32, which no search can reach either.
    """
    if isinstance(value, Mapping):
        raise TypeError(f"{name} must be an integer or an array of them, got a {type(value).__name__}")
    if not is_traced(value) and not isinstance(value, list | tuple) and not np.ndim(value):
        return np.array(min(as_count(name, value), _INT32_MAX), np.int32)
    counts = as_numeric(name, value, None)
    if counts.size and not jnp.issubdtype(counts.dtype, jnp.integer):
        raise TypeError(f"{name} must hold integers, got dtype {counts.dtype}")
    _require_not_negative(name, counts)
    if np.can_cast(counts.dtype, np.int32) or not counts.size:
        return counts if counts.dtype == np.int32 else light_work(lambda _, each: each.astype(np.int32), counts)
    # A traced count may be negative, and must stay so for the search to report it. An unsigned dtype has no −1.
    lowest = max(-1, jnp.iinfo(counts.dtype).min)
    return light_work(lambda xp, each: xp.clip(each, lowest, _INT32_MAX).astype(np.int32), counts)


def as_groups(groups: Any, max_per_group: Any) -> tuple[Any, Any]:
    """Return the groups as integers in the shape that they came in, and int32 quotas that broadcast to that shape.

    Both are None if neither argument was passed.
    """
    if not _come_together(groups=groups, max_per_group=max_per_group):
        return None, None
    groups, quotas = _group_numbers(groups), as_counts("max_per_group", max_per_group)
    lengths = zip(quotas.shape[::-1], groups.shape[::-1], strict=False)
    if quotas.ndim > groups.ndim or any(own not in (1, other) for own, other in lengths):
        raise ValueError(
            f"max_per_group has shape {quotas.shape}, which does not broadcast against groups of shape {groups.shape}. "
            "For a quota that differs by group, give each item that of its group, as in quotas[groups]."
        )
    return groups, quotas


def as_costs(costs: Any, budget: Any) -> tuple[Any, Any]:
    """Return the costs and the budget in one dtype, or None for both if neither was passed.

    The dtype is JAX's default integer if both are integers that it can hold, so that sums are exact, and else a float.
    """
    if not _come_together(costs=costs, budget=budget):
        return None, None
    costs, budget = as_numeric("costs", costs, None), as_numeric("budget", budget, None)
    _require_not_negative("costs", costs)
    _require_not_negative("budget", budget)
    dtype = jax.dtypes.canonicalize_dtype(int)
    if not (_are_integers_within(costs, dtype) and _are_integers_within(budget, dtype)):
        # Costs that came in float32 or less stay in float32, since the search allows for the rounding of that dtype.
        is_narrow = jnp.issubdtype(costs.dtype, jnp.floating) and costs.dtype.itemsize <= 4
        dtype = jax.dtypes.canonicalize_dtype(np.float32 if is_narrow else float)
    costs, budget = (light_work(lambda _, values: values.astype(dtype), each) for each in (costs, budget))
    return costs, budget


def attributes_of(groups: Any, quotas: Any, costs: Any, num_items: int) -> Attributes:
    """Return the results of `as_groups` and `as_costs` as `Attributes`. Raise unless they are for `num_items` items.

    The groups get the shape `[M, G]`, with a column for each of G groupings, and so do the quotas unless they are one
    number.
    """
    if costs is not None and costs.shape != (num_items,):
        raise ValueError(f"costs must have {num_items:,} entries, one an item; got shape {costs.shape}")
    if groups is None:
        return Attributes(costs=costs)
    if groups.ndim > 2 or groups.shape[:1] != (num_items,):
        raise ValueError(
            f"groups must have shape ({num_items},), or ({num_items}, G) for G groupings, with one row an item; got "
            f"{groups.shape}"
        )
    shape, columns = groups.shape, (num_items, math.prod(groups.shape[1:]))
    if quotas.ndim:
        quotas = light_work(lambda xp, each: xp.broadcast_to(each, shape).reshape(columns), quotas)
    return Attributes(groups=light_work(lambda _, each: each.reshape(columns), groups), quotas=quotas, costs=costs)


def batch_shape(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """Return the shape that the arguments' leading axes, given by name in `shapes`, broadcast to. Raise if none."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        batched = {name: shape for name, shape in shapes.items() if shape}
        raise ValueError(f"each argument must be for all requests or one each; got leading axes {batched}") from None


def in_round_request(
    request: Request, attributes: Attributes, num_items: int, padded_items: int
) -> tuple[Request, Attributes]:
    """Return concrete arguments padded to round shapes, so that similar calls share one compiled program.

    The kernel has been padded from `num_items` to `padded_items` items, and the masks and attributes are padded to
    match. Subsets are padded to a round width with −1. An argument with leading axes is broadcast to the whole batch,
    which is flattened to one axis of a round length; `padding.restored` undoes that for the results.
    """
    shapes = request.leading_shapes()
    shape, rounded = batch_shape(shapes), {}
    for name, leading in shapes.items():
        array = getattr(request, name)
        has_item_axis = array.ndim > len(leading)  # True of `given` and `exclude`.
        if has_item_axis:
            array = widened(for_catalogue(array, num_items, padded_items))
        is_batched = bool(leading) and 0 not in shape
        rounded[name] = flattened(array, shape, trailing=int(has_item_axis)) if is_batched else array
    # The items that pad the catalogue have probability zero, and are never taken. Their attributes are zeros.
    padded = (each if each is None or not each.ndim else resized(each, {0: padded_items}) for each in attributes)
    return request._replace(**rounded), Attributes(*padded)


def _come_together(**pair: Any) -> bool:
    """Return whether both of two keyword arguments are other than None. Raise if only one is."""
    # An argument that is None sorts last.
    present, missing = sorted(pair, key=lambda name: pair[name] is None)
    if pair[present] is not None and pair[missing] is None:
        raise ValueError(f"{present} has no meaning without {missing}; pass both or neither")
    return pair[present] is not None


def _require_not_negative(name: str, values: Any) -> None:
    """Raise if concrete `values` hold a negative number or NaN, naming the first such entry and its position."""
    if is_traced(values) or summary(lambda _, each: (each >= 0).all(), values):
        return

    def first_bad_entry(xp: ModuleType, each: Any) -> tuple[Any, Any]:
        flat_index = xp.argmin(each >= 0)
        return flat_index, each.reshape(-1)[flat_index]

    flat, value = summary(first_bad_entry, values)
    position = f" at {[int(index) for index in np.unravel_index(flat, values.shape)]}" if values.ndim else ""
    raise ValueError(f"{name} must not be negative or NaN, got {float(value):g}{position}")


def _are_integers_within(values: Any, dtype: Any) -> bool:
    """Return whether `values`, none negative, are integers that the integer `dtype` can hold.

    Concrete ones must be below its largest value. The search marks an overdrawn budget as −1, and subtracting that from
    a cost must not overflow. Traced ones are judged by their dtype alone.
    """
    if jnp.issubdtype(values.dtype, jnp.floating):
        return False
    if is_traced(values):
        return np.can_cast(values.dtype, dtype)
    return int(summary(lambda _, each: each.max(initial=0), values)) < jnp.iinfo(dtype).max


def _group_numbers(groups: Any) -> Any:
    """Return integers in the shape of `groups` that are equal where its labels are, and negative for "no group"."""
    if is_traced(groups):
        groups = jnp.asarray(groups)
        if jnp.issubdtype(groups.dtype, jnp.inexact):
            raise TypeError(f"groups must hold integers where it is traced, got dtype {groups.dtype}")
    if isinstance(groups, jax.Array) and not jnp.issubdtype(groups.dtype, jnp.inexact):
        return groups if groups.dtype != bool else light_work(lambda _, each: each.astype(np.int32), groups)
    groups = from_tensor(groups)  # Reads a tensor of another library, such as PyTorch.
    if isinstance(groups, np.ma.MaskedArray):
        groups = groups.tolist()  # Masked entries become None.
    try:
        labels = np.asarray(groups)
    except ValueError:
        raise ValueError("groups must have the same number of labels for each item; fill up with None or -1") from None
    if (
        labels.dtype.kind in "biu"
        and -_INT32_MAX <= int(labels.min(initial=0)) <= int(labels.max(initial=0)) <= _INT32_MAX
    ):
        return labels.astype(np.int32)
    # Any other labels are numbered in the order in which they first appear. A list is read as objects, since NumPy
    # would turn its numbers into strings if it also holds strings, or into floats if it holds NaN.
    labels = np.asarray(groups, object) if isinstance(groups, list | tuple) else labels
    known: dict[Any, int] = {}
    try:
        found = [-1 if _is_no_group(each) else known.setdefault(each, len(known)) for each in labels.ravel().tolist()]
    except (TypeError, ValueError):
        raise TypeError("groups must hold one label in each cell, such as an integer or a string") from None
    return np.array(found, np.int32).reshape(labels.shape)


def _is_no_group(label: Any) -> bool:
    """Return whether a label means "no group": None, pandas' NA, a negative number, or NaN, which is not itself."""
    if label is None or type(label).__name__ == "NAType":
        return True
    return bool(label != label or (isinstance(label, numbers.Real) and label < 0))
