"""`greedy_map`, the greedy approximation to the likeliest set."""

import math
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jndpp.data.subsets import Subsets
from jndpp.kernels.masks import as_subsets_or_masks, numbers_of
from jndpp.kernels.mixture import AnyKernel, shared_kernel
from jndpp.numerics.checks import as_count, positions
from jndpp.numerics.memory import require_memory
from jndpp.numerics.placement import is_traced, light_work, resized, summary
from jndpp.numerics.warning import warn
from jndpp.selection.request import Request, as_costs, as_counts, as_groups, by_grouping
from jndpp.selection.select import Selection, select

# A traced search cannot be run again with more room, and room for k items takes k² numbers.
_MAX_DEFAULT_SIZE = 4096


def greedy_map(
    kernel: AnyKernel,
    k: ArrayLike | None = None,
    *,
    given: Subsets | None = None,
    exclude: Subsets | None = None,
    groups: Any = None,
    max_per_group: ArrayLike | None = None,
    costs: ArrayLike | None = None,
    budget: ArrayLike | None = None,
    max_size: int | None = None,
    window: int | None = None,
    return_gains: bool = False,
) -> Any:
    """A likely set, grown by the allowed item that raises P(Y) most. The likeliest set itself is NP-hard to find.

    A step costs at most one row of the kernel and O(Mk). A symmetric kernel is searched lazily, in O(M + k²) memory,
    and the more quickly the more its qualities differ. Where no single item has a gain, as in a skew-only kernel, a
    step adds a good pair. Where a smooth similarity runs out of digits, it adds the item farthest from those before it.

    Args:
        kernel: a kernel or a mixture.
        k: the size of the set, the given items included. It may be an array `[...]`, or traced if there is a
            `max_size`. Without it, the search stops when no step raises P(Y), or with a `budget` when nothing fits.
        given: subsets `[..., w]` or boolean masks `[..., M]` to start from. They are always kept, and count toward the
            quotas and the budget. Ones that no such set can hold raise, or give only padding if traced.
        exclude: items never to take, in the same forms.
        groups: `[M]`, or `[M, G]` for G groupings, such as by author and by topic. They are integers, or any labels if
            concrete. An item whose label is −1 or missing is in no group.
        max_per_group: integers that broadcast against `groups`. An item is not taken once its group holds that many.
        costs: `[M]`, none negative. Integers and durations are added exactly.
        budget: a scalar or `[...]`. An item is not taken if the total cost would pass it by more than rounding error.
        max_size: the width of the result, and without `k` the most items to take. By default that is min(M, d) for
            features with no diagonal and no window, and otherwise M. A traced search needs it if that is above 4,096.
        window: take each gain given only the last `window` − 1 items, as for a feed of which that many are in view.
            No item repeats, and `k` may pass the rank. A step costs `window` times as much, and never takes a pair.
        return_gains: return `(items, gains)`, with the log of the factor by which each item raised P(Y). That is 0 for
            a given item and −inf for padding, and the two items of a pair have half each. They have no gradient.

    Returns:
        `[..., k]` or `[..., max_size]`: the given items, then the others in the order chosen, then padding. The leading
        axes are those of `k`, `given`, `exclude` and `budget`. A concrete call warns if it ends before `k`.

    >>> kernel = jndpp.from_features([[2.0, 0.0, 0.0], [1.9, 0.1, 0.0], [0.0, 0.0, 1.5]])
    >>> jndpp.greedy_map(kernel, 3).tolist(), jndpp.greedy_map(kernel).tolist()
    ([0, 2, 1], [0, 2, -1])
    >>> jndpp.greedy_map(kernel, 2, groups=["tea", "jam", "tea"], max_per_group=1).tolist()
    [0, 1]
    """
    shared = shared_kernel(kernel)
    num_items, window = shared.num_items, None if window is None else as_count("window", window, 1)
    max_size = None if max_size is None else as_count("max_size", max_size)
    sizes, width = _sizes_and_width(k, max_size, shared.size_bound if window is None else num_items)
    costs, budget = as_costs(costs, budget, num_items)
    request = Request(
        sizes,
        None if given is None else numbers_of(as_subsets_or_masks("given", given, num_items), max(width, 1)),
        None if exclude is None else as_subsets_or_masks("exclude", exclude, num_items),
        budget,
        costs,
        *by_grouping(*as_groups(groups, max_per_group), num_items),
    )
    if k is None and max_size is None and window is None and width > _MAX_DEFAULT_SIZE and is_traced(kernel, request):
        raise ValueError(f"without k, a traced search may take all of {width:,} items; pass max_size, the most to take")
    require_memory(f"k={width:,} items", 8 * width * sizes.size, (kernel, request))

    most = width if is_traced(sizes) else int(sizes.max(initial=0))
    threshold = 0.0 if k is None and budget is None else -math.inf
    found = select(kernel, request, most, window, threshold, may_end_soon=k is None)
    if not is_traced(found) and width:
        _explain_if_short(found, None if k is None else sizes, is_limited=budget is not None)
    items = resized(found.items, {-1: width}, -1)
    return (items, resized(found.gains, {-1: width}, -math.inf)) if return_gains else items


def _sizes_and_width(k: Any, max_size: int | None, most_possible: int) -> tuple[Any, int]:
    if k is None:
        width = most_possible if max_size is None else max_size
        return as_counts("max_size", width), width
    sizes = as_counts("k", k)
    if is_traced(sizes):
        if max_size is None:
            raise TypeError("k is traced, so it cannot set the result's shape; pass max_size too, or make k static")
        return light_work(lambda xp, each: xp.where(each <= min(max_size, 2**31 - 1), each, -1), sizes), max_size
    sizes = np.asarray(sizes)
    largest = int(sizes.max(initial=0)) if sizes.ndim else as_count("k", k)
    if max_size is not None and largest > max_size:
        raise ValueError(f"k is {largest}, which does not fit in max_size={max_size}")
    return sizes, largest if max_size is None else max_size


def _explain_if_short(found: Selection, sizes: np.ndarray | None, is_limited: bool) -> None:
    counts, is_closed = summary(lambda _, *both: both, found.size, found.is_closed)
    wanted = np.broadcast_to(1 if sizes is None else sizes, counts.shape)
    if not (is_short := counts < wanted).any():
        return
    where, is_closed = positions("result", is_short), is_closed[is_short][0]
    if sizes is None:
        cause = "none raises P(Y), since none has L_ii above 1. Pass k, or raise the qualities with reweight."
        if is_closed or is_limited:
            cause = "none is allowed by the bans, exclude, the quotas and the budget."
        return warn(f"greedy_map found no item{where}: {cause}")
    count, cause = (
        counts[is_short][0],
        "no other item is allowed. Ask for fewer, or loosen any bans, exclude and limits.",
    )
    if not is_closed:
        cause = (
            "every larger set has probability zero, because the kernel's rank ran out. To go past the rank, build the "
            "kernel with diagonal=0.01 or so."
        )
    warn(f"greedy_map found {count} of k={wanted[is_short][0]} items{where} and padded the rest with -1: {cause}")
