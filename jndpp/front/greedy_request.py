"""Converting, checking and padding what `greedy_map` and `rerank` are asked: sizes, subsets, quotas and budgets."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.front.padding import flattened, for_catalogue, widened
from jndpp.inference.greedy.request import Attributes, Request
from jndpp.numerics.arrays import from_tensor
from jndpp.numerics.checks import as_count, as_numeric
from jndpp.numerics.placement import is_traced, light_work, resized, summary

_LARGEST = 2**31 - 1


def as_counts(name: str, value: Any) -> Any:
    """Convert to int32 counts of any shape, which may be traced. One that is too large for that is as good as none."""
    if isinstance(value, Mapping):
        raise TypeError(f"{name} must be an integer or an array of them, got a {type(value).__name__}")
    if not is_traced(value) and not isinstance(value, list | tuple) and not np.ndim(value):
        return np.array(min(as_count(name, value), _LARGEST), np.int32)
    counts = as_numeric(name, value, None)
    if counts.size and not jnp.issubdtype(counts.dtype, jnp.integer):
        raise TypeError(f"{name} must hold integers, got dtype {counts.dtype}")
    _require_not_negative(name, counts)
    if np.can_cast(counts.dtype, np.int32) or not counts.size:
        return counts if counts.dtype == np.int32 else light_work(lambda _, each: each.astype(np.int32), counts)
    lowest = max(-1, jnp.iinfo(counts.dtype).min)
    return light_work(lambda xp, each: xp.clip(each, lowest, _LARGEST).astype(np.int32), counts)


def as_groups(groups: Any, max_per_group: Any) -> tuple[Any, Any]:
    """The groups as integers of the shape that they came in, and quotas that broadcast to it; or None for both."""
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
    """Both in one dtype, which is an integer if both are and can be added exactly; or None for both."""
    if not _come_together(costs=costs, budget=budget):
        return None, None
    costs, budget = as_numeric("costs", costs, None), as_numeric("budget", budget, None)
    _require_not_negative("costs", costs)
    _require_not_negative("budget", budget)
    dtype = jax.dtypes.canonicalize_dtype(int)
    if not (_fits(costs, dtype) and _fits(budget, dtype)):
        is_narrow = jnp.issubdtype(costs.dtype, jnp.floating) and costs.dtype.itemsize <= 4
        dtype = jax.dtypes.canonicalize_dtype(np.float32 if is_narrow else float)
    costs, budget = (light_work(lambda _, values: values.astype(dtype), each) for each in (costs, budget))
    return costs, budget


def attributes_of(groups: Any, quotas: Any, costs: Any, num_items: int) -> Attributes:
    """The results of `as_groups` and `as_costs`, checked against the catalogue, with a column for each grouping."""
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
    """What the leading axes of these arguments broadcast to."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        batched = {name: shape for name, shape in shapes.items() if shape}
        raise ValueError(f"each argument must be for all requests or one each; got leading axes {batched}") from None


def in_round_request(
    request: Request, attributes: Attributes, num_items: int, padded_items: int
) -> tuple[Request, Attributes]:
    """Concrete arguments for a catalogue that was padded, with subsets of a round width and a flat, round batch."""
    shapes = request.leading_shapes()
    shape, rounded = batch_shape(shapes), {}
    for name, own in shapes.items():
        array = getattr(request, name)
        if is_subsets := array.ndim > len(own):
            array = widened(for_catalogue(array, num_items, padded_items))
        rounded[name] = flattened(array, shape, trailing=int(is_subsets)) if own and 0 not in shape else array
    padded = (each if each is None or not each.ndim else resized(each, {0: padded_items}) for each in attributes)
    return request._replace(**rounded), Attributes(*padded)


def _come_together(**pair: Any) -> bool:
    """Whether both of two arguments are given. It is an error if only one is."""
    present, missing = sorted(pair, key=lambda name: pair[name] is None)
    if pair[present] is not None and pair[missing] is None:
        raise ValueError(f"{present} has no meaning without {missing}; pass both or neither")
    return pair[present] is not None


def _require_not_negative(name: str, values: Any) -> None:
    if is_traced(values) or summary(lambda _, each: (each >= 0).all(), values):
        return
    flat, value = summary(lambda xp, each: (at := xp.argmin(each >= 0), each.reshape(-1)[at]), values)
    position = f" at {[int(index) for index in np.unravel_index(flat, values.shape)]}" if values.ndim else ""
    raise ValueError(f"{name} must not be negative or NaN, got {float(value):g}{position}")


def _fits(values: Any, dtype: Any) -> bool:
    """Whether these are integers that `dtype` can hold, with room to subtract −1."""
    if jnp.issubdtype(values.dtype, jnp.floating):
        return False
    if is_traced(values):
        return np.can_cast(values.dtype, dtype)
    return int(summary(lambda _, each: each.max(initial=0), values)) < jnp.iinfo(dtype).max


def _group_numbers(groups: Any) -> Any:
    """Integers that are equal where the labels are, and negative for a missing label or a negative number."""
    if is_traced(groups):
        groups = jnp.asarray(groups)
        if jnp.issubdtype(groups.dtype, jnp.inexact):
            raise TypeError(f"groups must hold integers where it is traced, got dtype {groups.dtype}")
    if isinstance(groups, jax.Array) and not jnp.issubdtype(groups.dtype, jnp.inexact):
        return groups if groups.dtype != bool else light_work(lambda _, each: each.astype(np.int32), groups)
    groups = from_tensor(groups)
    if isinstance(groups, np.ma.MaskedArray):
        groups = groups.tolist()
    try:
        labels = np.asarray(groups)
    except ValueError:
        raise ValueError("groups must have the same number of labels for each item; fill up with None or -1") from None
    if labels.dtype.kind in "biu" and -_LARGEST <= int(labels.min(initial=0)) <= int(labels.max(initial=0)) <= _LARGEST:
        return labels.astype(np.int32)
    # As objects, the numbers in a list that also holds strings or NaN stay what they were.
    labels = np.asarray(groups, object) if isinstance(groups, list | tuple) else labels
    known: dict[Any, int] = {}
    try:
        found = [-1 if _is_no_group(each) else known.setdefault(each, len(known)) for each in labels.ravel().tolist()]
    except (TypeError, ValueError):
        raise TypeError("groups must hold one label in each cell, such as an integer or a string") from None
    return np.array(found, np.int32).reshape(labels.shape)


def _is_no_group(label: Any) -> bool:
    if label is None or type(label).__name__ == "NAType":
        return True
    return bool(label != label or (isinstance(label, numbers.Real) and label < 0))
