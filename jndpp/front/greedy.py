"""`greedy_map`: the request that it makes of the search, and the capacity that the search is given."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jndpp.data.subsets import Subsets
from jndpp.front.greedy_request import as_costs, as_counts, as_groups, attributes_of, batch_shape, in_round_request
from jndpp.front.greedy_verdicts import require_possible_given, require_success, warn_if_short
from jndpp.front.masks import as_selection, numbers_of
from jndpp.front.padding import restored, with_round_catalogue, with_width
from jndpp.front.structure import scorer_of
from jndpp.inference.greedy.request import Attributes, Request
from jndpp.inference.greedy.result import Selection, Status
from jndpp.inference.greedy.select import select, working_elements
from jndpp.inference.scores import Scorer
from jndpp.kernels.mixture import AnyKernel, shared_kernel
from jndpp.kernels.parts import Parts
from jndpp.numerics.checks import as_count
from jndpp.numerics.memory import require_memory
from jndpp.numerics.placement import is_local, is_traced, light_work, on_input_device
from jndpp.numerics.shapes import round_up

# A direct search has room for at least this many items, so that all small k share a program. Where only M limits the
# size, it doubles that until it is enough. A traced search cannot, and has the second capacity.
_FIRST_CAPACITY, _TRACED_CAPACITY = 64, 1024


@on_input_device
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

    A step costs at most O(Md) for features, after O(Md²) for an X, and one row and O(Mk) for a `SimilarityKernel`. A
    large symmetric kernel is searched lazily, in O(M + k²) memory, and the more quickly the more its qualities differ.
    Where no single item has a positive probability, as in a skew-only kernel, a step adds a good pair instead.

    Args:
        kernel: a kernel or a mixture.
        k: the size of the set, the given items included. It may be an array `[...]`, or traced if there is a
            `max_size`. Without it, the search stops when no step raises P(Y), or with a `budget` when nothing fits.
        given: subsets `[..., w]` or boolean masks `[..., M]` to start from. They are always kept, and count toward the
            quotas and the budget. Ones that no such set can hold raise, or give only padding if traced.
        exclude: items never to take, in the same forms.
        groups: `[M]`, or `[M, G]` for G groupings, such as by author and by topic. They are integers, or any labels if
            concrete. A negative number or a missing label is in no group.
        max_per_group: integers that broadcast against `groups`. An item is not taken once its group holds that many.
        costs: `[M]`, none negative.
        budget: a scalar or `[...]`. An item is not taken if the total cost would pass it by more than rounding error.
        max_size: the width of the result, and without `k` the most items to take. By default that is min(M, d) for
            features with no diagonal and no window. Otherwise it is M, and a traced search that would pass 1,024
            items gives only padding.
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
    num_items, window = shared_kernel(kernel).num_items, None if window is None else as_count("window", window, 1)
    sizes, max_size = _as_sizes(k, None if max_size is None else as_count("max_size", max_size))
    if given is not None:
        given = numbers_of(as_selection("given", given, num_items), num_items if max_size is None else max(max_size, 1))
    costs, budget = as_costs(costs, budget)
    attributes = attributes_of(*as_groups(groups, max_per_group), costs, num_items)
    exclude = None if exclude is None else as_selection("exclude", exclude, num_items)
    request = Request(k=sizes, given=given, exclude=exclude, budget=budget)

    scorer = scorer_of(with_round_catalogue(kernel, request, attributes))
    is_concrete = not is_traced(scorer, request, attributes)
    if is_concrete and given is not None:
        batch_shape(request.leading_shapes())
        most, limit = (sizes, "k") if sizes is not None else (num_items if max_size is None else max_size, "max_size")
        require_possible_given(given, most, scorer.parts.log_quality, limit)
    selection = selected(scorer, num_items, request, attributes, max_size, window, bool(return_gains))
    if is_concrete and (sizes is not None or max_size != 0):
        warn_if_short(selection, kernel, scorer, request)
    width = _most_items(scorer, num_items, window) if max_size is None else max_size
    items = with_width(selection.items, width)
    return (items, with_width(selection.gains, width, -math.inf)) if return_gains else items


def selected(
    scorer: Scorer,
    num_items: int,
    request: Request,
    attributes: Attributes,
    max_size: int | None,
    window: int | None,
    gains: bool = False,
) -> Selection:
    """The result of the search, at whatever width it was run. A concrete failure raises.

    The request is for `num_items`, and the kernel of the `scorer` may have been padded beyond that.
    """
    shape, given, parts = batch_shape(request.leading_shapes()), request.given, scorer.parts
    most = min(_most_items(scorer, num_items, window), num_items if max_size is None else max_size)
    if window is not None:  # One that holds the whole result is none, unless the result is to pass the rank.
        window = None if most <= min(window, parts.largest) else min(window, most)
    threshold = 0.0 if request.k is None and request.budget is None else -math.inf
    can_pad = is_local(scorer, request, attributes)
    capacity, limit = _capacities(scorer, request, attributes, max_size, window)
    if request.k is None and max_size is not None:
        request = request._replace(k=np.array(most, np.int32))
    if can_pad:
        request, attributes = in_round_request(request, attributes, num_items, parts.num_items)
    elif isinstance(request.k, np.ndarray) and not request.k.ndim and request.k >= capacity:
        request = request._replace(k=None)  # The capacity says as much, in a shorter program.

    while True:  # The capacity doubles, up to the limit.
        num_bytes = (
            8 * (max_size or most) * math.prod(shape)
            + working_elements(scorer, capacity, window) * parts.dtype.itemsize
        )
        require_memory(f"k={max_size or capacity:,} of {num_items:,} items", num_bytes, (scorer, request, attributes))
        static: dict[str, Any] = {
            "capacity": capacity,
            "threshold": threshold,
            "window": window,
            "can_grow": capacity < limit,
        }
        selection = select(scorer, request, attributes, **static, gains=gains)
        if is_traced(selection):
            return selection
        if capacity == limit or not (np.asarray(selection.status) == Status.FULL).any():
            break
        capacity = min(limit, 2 * capacity)
    selection = restored(selection, shape) if can_pad and shape and 0 not in shape else selection
    require_success(selection, scorer, given, window)
    return selection


def _as_sizes(k: Any, max_size: int | None) -> tuple[Any, int | None]:
    """`k` as an array or None, and the width of the result if either sets one."""
    if k is None:
        return None, max_size
    sizes = as_counts("k", k)
    if is_traced(sizes):
        if max_size is None:
            raise TypeError("k is traced, so it cannot set the result's shape; pass max_size too, or make k static")
        # The search takes a negative k for a request that cannot be met.
        return light_work(lambda _, each: jnp.where(each <= min(max_size, 2**31 - 1), each, -1), sizes), max_size
    sizes = np.asarray(sizes)
    largest = int(sizes.max(initial=0)) if sizes.ndim else as_count("k", k)
    if max_size is not None and largest > max_size:
        raise ValueError(f"k is {largest}, which does not fit in max_size={max_size}")
    return sizes, largest if max_size is None else max_size


def _most_items(scorer: Scorer, num_items: int, window: int | None) -> int:
    """No result is larger than this. Only a feed can pass the rank."""
    return min(scorer.parts.largest, num_items) if window is None else num_items


def _capacities(
    scorer: Scorer, request: Request, attributes: Attributes, max_size: int | None, window: int | None
) -> tuple[int, int]:
    """The room that the search starts with, and the most that it may grow to.

    Direct calls with similar M and k share a program, so neither follows the true M or the true k there.
    """
    parts = scorer.parts
    limit = _most_items(scorer, parts.num_items, window)
    if max_size is not None:
        size = max_size if request.k is None or is_traced(request.k) else int(request.k.max(initial=0))
        if is_local(scorer, request, attributes):
            size = round_up(max(size, _FIRST_CAPACITY), 3)
        return (capacity := max(1, min(size, limit))), capacity
    if isinstance(parts, Parts) and parts.diagonal is None and window is None:
        return limit, limit
    first = _TRACED_CAPACITY if is_traced(scorer, request, attributes) else _FIRST_CAPACITY
    if request.given is not None and not is_traced(request.given):
        first = max(first, round_up(2 * request.given.shape[-1], 1))
    return min(first, limit), limit
