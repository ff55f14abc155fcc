"""The arguments of `greedy_map` and `rerank` as arrays that keep their values, and the rules that they make."""

import datetime
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.numerics.arrays import from_tensor
from jndpp.numerics.checks import as_count, as_numeric
from jndpp.numerics.placement import is_traced, light_work, summary
from jndpp.numerics.wide import widen
from jndpp.selection.rules import NO_GROUP, Budget, Quotas

_INT32_MAX, _INT64_MAX = 2**31 - 1, 2**63 - 1


class Request(NamedTuple):
    """What a search must keep to. All but `k` may be None.

    Costs and budgets have a last axis of one part, or of two 32-bit parts, in which 64 bits survive a caller's `jit`.

    Attributes:
        k: `[...]`, the most items to take, the given ones included.
        given: subsets `[..., w]`.
        exclude: subsets or masks.
        budget: `[..., parts]`.
        costs: `[M, parts]`.
        groups: `[M, G]`, integers.
        quotas: `[M, G]`.
    """

    k: Any
    given: Any = None
    exclude: Any = None
    budget: Any = None
    costs: Any = None
    groups: Any = None
    quotas: Any = None

    def batched(self) -> dict[str, tuple[Any, int]]:
        """Return the fields that may have leading axes, each with the number of its other axes."""
        return {"k": (self.k, 0), "given": (self.given, 1), "exclude": (self.exclude, 1), "budget": (self.budget, 1)}

    def limits(self) -> tuple[tuple[Quotas | Budget, ...], Any]:
        """Return the limits of one request inside a program, and whether none of their numbers is negative or NaN."""
        limits: list[Quotas | Budget] = []
        is_valid = self.k >= 0
        if self.groups is not None:
            limits.append(Quotas(self.groups, self.quotas))
            is_valid &= (self.quotas >= 0).all()
        if self.costs is not None:
            costs, budget = _joined(self.costs), _joined(self.budget)
            is_valid &= (costs >= 0).all() & (budget >= 0)
            if jnp.issubdtype(costs.dtype, jnp.integer):
                limits.append(Budget(costs, budget.astype(costs.dtype)))  # That rounds down, and cannot wrap around.
            else:  # Without the slack, three of 0.1 would not fit in 0.3.
                budget = widen(budget) * (1 + max(_rounding(self.costs), _rounding(self.budget)))
                limits.append(Budget(costs, jnp.minimum(budget, jnp.finfo(budget.dtype).max)))
        return tuple(limits), is_valid


def as_counts(name: str, value: Any) -> Any:
    """Return int32 counts of any shape. A larger one becomes the largest int32, which no search reaches either."""
    if isinstance(value, Mapping):
        raise TypeError(f"{name} must be an integer or an array of them, got a {type(value).__name__}")
    if not is_traced(value) and not isinstance(value, list | tuple) and not np.ndim(value):
        return np.array(min(as_count(name, value), _INT32_MAX), np.int32)
    counts = _not_negative(name, as_numeric(name, value, None))
    if not jnp.issubdtype(counts.dtype, jnp.integer):
        if counts.size:
            raise TypeError(f"{name} must hold integers, got dtype {counts.dtype}")
        return np.zeros(counts.shape, np.int32)
    lowest, highest = max(-1, np.iinfo(counts.dtype).min), min(_INT32_MAX, np.iinfo(counts.dtype).max)
    return light_work(lambda xp, each: xp.clip(each, lowest, highest).astype(np.int32), counts)


def as_groups(groups: Any, max_per_group: Any) -> tuple[Any, Any]:
    """Return group numbers and quotas in the shapes that they came in, or None for both."""
    if not _come_together(groups=groups, max_per_group=max_per_group):
        return None, None
    return _group_numbers(groups), as_counts("max_per_group", max_per_group)


def by_grouping(groups: Any, quotas: Any, num_items: int) -> tuple[Any, Any]:
    """Return the groups and quotas of one request as `[M, G]`."""
    if groups is None:
        return None, None
    if groups.ndim > 2 or groups.shape[:1] != (num_items,):
        raise ValueError(
            f"groups must have shape ({num_items},), or ({num_items}, G) for G groupings, with one row an item; got "
            f"{groups.shape}"
        )
    if not broadcasts_to(quotas.shape, groups.shape):
        raise ValueError(
            f"max_per_group has shape {quotas.shape}, which does not broadcast against groups of shape {groups.shape}. "
            "For a quota that differs by group, give each item that of its group, as in quotas[groups]."
        )
    shape = num_items, groups.shape[1] if groups.ndim == 2 else 1
    return tuple(light_work(lambda xp, x: xp.broadcast_to(x, groups.shape).reshape(shape), x) for x in (groups, quotas))


def broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    return len(shape) <= len(target) and all(
        own in (1, other) for own, other in zip(shape[::-1], target[::-1], strict=False)
    )


def as_costs(costs: Any, budget: Any, num_items: int, may_be_batched: bool = False) -> tuple[Any, Any]:
    """Return the costs and the budget in parts, or None for both."""
    if not _come_together(costs=costs, budget=budget):
        return None, None
    costs, budget = _in_one_unit(costs, budget)
    costs, budget = (
        _not_negative(name, as_numeric(name, x, None)) for name, x in (("costs", costs), ("budget", budget))
    )
    if (costs.shape[-1:] if may_be_batched else costs.shape) != (num_items,):
        raise ValueError(f"costs must have {num_items:,} entries, one an item; got shape {costs.shape}")
    if not _is_float(costs) and _is_float(budget) and not is_traced(budget):
        # Only whole units can be spent, but 0.29 * 100 still means 29.
        budget = np.minimum(np.asarray(budget, float), np.nextafter(float(_INT64_MAX), 0))
        budget = np.asarray(budget + np.minimum(1e-12 * budget, 1e-3)).astype(np.int64)
    return _in_parts("costs", costs), _in_parts("budget", budget)


def _in_one_unit(costs: Any, budget: Any) -> tuple[Any, Any]:
    """Return durations as counts of the finer of their two units, and anything else as it is."""
    durations = _as_durations(costs), _as_durations(budget)
    if durations[0] is None and durations[1] is None:
        return costs, budget
    if durations[0] is None or durations[1] is None:
        raise TypeError("costs and budget must both be durations, or both be numbers")
    for name, each in zip(("costs", "budget"), durations, strict=True):
        if np.isnat(each).any():
            raise ValueError(f"{name} has a missing duration")
    unit = np.result_type(durations[0], durations[1])
    return durations[0].astype(unit).astype(np.int64), durations[1].astype(unit).astype(np.int64)


def _as_durations(value: Any) -> Any:
    if isinstance(value, jax.Array) or hasattr(value, "detach") or is_traced(value):
        return None
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError):  # `as_numeric` explains these.
        return None
    if array.dtype == object and array.size and isinstance(array.flat[0], datetime.timedelta):
        return np.array([np.timedelta64(getattr(each, "asm8", each)) for each in array.flat]).reshape(array.shape)
    return array if array.dtype.kind == "m" else None


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _in_parts(name: str, amounts: Any) -> Any:
    if isinstance(amounts, jax.Array) or amounts.dtype.itemsize < 8:
        return light_work(lambda _, each: each[..., None], amounts)
    if _is_float(amounts):
        if name == "costs" and ((amounts > 1e28) & (amounts < np.inf)).any():  # No sum of them passes float32's range.
            raise ValueError(f"costs must be below 1e28 or infinite, got {amounts[amounts < np.inf].max():g}")
        return np.stack(in_two_floats(amounts), axis=-1)
    if (largest := int(amounts.max(initial=0))) > _INT64_MAX:
        raise ValueError(f"{name} must be below 2⁶³, got {largest:,}; use a larger unit")
    if largest <= _INT32_MAX:
        return amounts.astype(np.int32)[..., None]
    return np.stack(np.divmod(amounts.astype(np.int64), 2**32), axis=-1).astype(np.uint32)


def in_two_floats(values: np.ndarray) -> tuple[Any, Any]:
    """Return float64 `values`, which may be infinite, as the two halves of a `Split`."""
    with np.errstate(over="ignore"):
        high = values.astype(np.float32)
    return high, np.subtract(values, high, out=np.zeros(values.shape), where=np.isfinite(high)).astype(np.float32)


def _joined(parts: jax.Array) -> jax.Array:
    if _is_float(parts):
        return widen(parts).sum(axis=-1)
    parts = parts.astype(jnp.result_type(int))
    return parts[..., 0] if parts.shape[-1] == 1 else (parts[..., 0] << 32) + parts[..., 1]


def _rounding(parts: jax.Array) -> float:
    """Return the relative error of an amount, or of a long sum in float64 if that is larger."""
    is_single = _is_float(parts) and parts.dtype.itemsize <= 4 and parts.shape[-1] == 1
    return float(np.finfo(np.float32).eps) if is_single else 1e-12


def _come_together(**pair: Any) -> bool:
    present, missing = sorted(pair, key=lambda name: pair[name] is None)
    if pair[present] is not None and pair[missing] is None:
        raise ValueError(f"{present} has no meaning without {missing}; pass both or neither")
    return pair[present] is not None


def _not_negative(name: str, values: Any) -> Any:
    if not is_traced(values) and not summary(lambda _, each: (each >= 0).all(), values):
        values = np.asarray(values)
        at = np.argwhere(~(values >= 0))[0].tolist()
        raise ValueError(
            f"{name} must not be negative or NaN, got {float(values[tuple(at)]):g}" + f" at {at}" * bool(at)
        )
    return values


def _group_numbers(groups: Any) -> Any:
    """Return integers that are equal where the labels are, with `NO_GROUP` for −1 and for a missing label."""
    if is_traced(groups) and _is_float(groups := jnp.asarray(groups)):
        raise TypeError(f"groups must hold integers where it is traced, got dtype {groups.dtype}")
    if is_traced(groups) or (isinstance(groups, jax.Array) and jnp.issubdtype(groups.dtype, jnp.signedinteger)):
        return groups
    try:
        labels = np.asarray(groups := from_tensor(groups))
    except ValueError:
        raise ValueError("groups must have the same number of labels for each item; fill up with None or -1") from None
    if labels.dtype.kind in "biu" and not np.ma.is_masked(groups):
        if (labels == labels.astype(np.int32)).all():
            return labels.astype(np.int32)
        return np.where(labels == NO_GROUP, NO_GROUP, np.unique(labels, return_inverse=True)[1]).astype(np.int32)
    # NumPy would make floats of long integers beside a missing one, and strings of numbers beside a string.
    labels, known = np.array(_as_lists(groups), object), dict[Any, int]()
    try:
        found = [NO_GROUP if _is_no_group(each) else known.setdefault(each, len(known)) for each in labels.flat]
    except (TypeError, ValueError):
        raise TypeError("groups must hold one label in each cell, such as an integer or a string") from None
    return np.array(found, np.int32).reshape(labels.shape)


def _as_lists(labels: Any) -> Any:
    """Return an array, a column or a table of any library as nested lists of its own values."""
    if names := list(getattr(labels, "column_names", getattr(labels, "columns", []))):
        return list(zip(*(_as_lists(labels[name]) for name in names), strict=True))
    if isinstance(labels, list | tuple):
        return list(map(_as_lists, labels)) if labels and np.ndim(labels[0]) else labels
    method = next((name for name in ("to_pylist", "to_list", "tolist") if hasattr(labels, name)), None)
    return labels if method is None else getattr(labels, method)()


def _is_no_group(label: Any) -> bool:
    if label is None or type(label).__name__ == "NAType":
        return True
    return bool(label != label or (isinstance(label, numbers.Real) and label == NO_GROUP))
