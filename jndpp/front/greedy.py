"""`greedy_map`, the greedy approximation to the most likely set of a DPP, and the code that sets up its search.

The search grows a set Y from the kernel's M items. Each step takes the allowed item i with the largest "gain" P(Y + i)
/ P(Y). It is the compiled function `select` of `inference/greedy/`. This file checks the arguments, chooses the shapes
that the search is compiled for, and turns its failures into errors.

The "capacity" of a search is the length of the arrays that hold its result, and each capacity is a program of its own.
Arguments are "concrete" if none is traced, and "local" if they are also not sharded. For local arguments, M and the
capacity are rounded up, so that similar calls share one program, and the result is cut back afterwards.

Three tuples carry the arguments. A `Scorer` holds the kernel, whose arrays are its `parts`; `parts.size_bound` is an
upper bound on its rank, from the shapes alone. A `Request` holds k, the given and excluded items and the budget, which
may differ within a batch. `Attributes` holds the items' groups, quotas and costs. A kernel of features has d of them
for each item, and may have a d×d inner matrix X.
"""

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

# A search on local arguments has at least this capacity, if the kernel allows so many items, so that all small k share
# one program. Where only M limits the size of the result, a concrete search starts with it. It is a round choice.
_FIRST_CAPACITY = 64
# The capacity of a traced search whose size only M limits, since it cannot be run again with more. It is a round choice
# between the memory that every such call takes and the largest result that it can give.
_TRACED_CAPACITY = 1024
# The capacity for a local k is rounded up to this many significant binary digits, which adds less than a quarter.
_CAPACITY_DIGITS = 3
# The memory that is allowed for each slot of the result: an int32 item and a float32 gain.
_BYTES_PER_SLOT = 8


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
    num_items = shared_kernel(kernel).num_items  # For a mixture, this is the kernel that its components share.
    window = None if window is None else as_count("window", window, 1)
    sizes, max_size = _as_sizes(k, None if max_size is None else as_count("max_size", max_size))
    if given is not None:  # Masks become item numbers. The second argument is the width that a traced mask is given.
        given = numbers_of(as_selection("given", given, num_items), num_items if max_size is None else max(max_size, 1))
    costs, budget = as_costs(costs, budget)
    attributes = attributes_of(*as_groups(groups, max_per_group), costs, num_items)
    exclude = None if exclude is None else as_selection("exclude", exclude, num_items)
    request = Request(k=sizes, given=given, exclude=exclude, budget=budget)

    scorer = scorer_of(with_round_catalogue(kernel, request, attributes))
    is_concrete = not is_traced(scorer, request, attributes)
    if is_concrete and given is not None:
        batch_shape(request.leading_shapes())  # Raises if the leading axes do not broadcast.
        if sizes is not None:
            require_possible_given(given, sizes, scorer.parts.log_quality, "k")
        else:
            most = num_items if max_size is None else max_size
            require_possible_given(given, most, scorer.parts.log_quality, "max_size")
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
    """Run the search for checked arguments, and return its items, gains and status. `rerank` uses this too.

    The result has the leading axes of the request, and its width is the capacity, which the caller must cut or pad. A
    failure raises if the result is concrete. Otherwise it shows only in the status, and the items are all padding.

    Args:
        scorer: the kernel, which may have been padded to more than `num_items` items.
        num_items: the number of items that `request` and `attributes` refer to.
        request: k, the given and excluded items, and the budget.
        attributes: the items' groups, quotas and costs.
        max_size: the most items that any result may hold, which is at least the largest k; None if there is no k and
            the caller has set no limit.
        window: as in `greedy_map`.
        gains: whether to return the logs of the gains.
    """
    shape, given, parts = batch_shape(request.leading_shapes()), request.given, scorer.parts
    most = min(_most_items(scorer, num_items, window), num_items if max_size is None else max_size)
    if window is not None:
        # A window that holds the whole result changes nothing, and the quicker search without one is used. The
        # exception is a result that may be longer than the kernel's rank, which only the search with a window can give.
        window = None if most <= min(window, parts.size_bound) else min(window, most)
    # With neither k nor a budget, an item must raise P(Y), so the log of its gain must be above 0. Otherwise any
    # positive gain will do.
    threshold = 0.0 if request.k is None and request.budget is None else -math.inf
    can_pad = is_local(scorer, request, attributes)
    capacity, limit = _capacities(scorer, request, attributes, max_size, window)
    if request.k is None and max_size is not None:
        request = request._replace(k=np.array(most, np.int32))
    if can_pad:
        request, attributes = in_round_request(request, attributes, num_items, parts.num_items)
    elif isinstance(request.k, np.ndarray) and not request.k.ndim and request.k >= capacity:
        request = request._replace(k=None)  # The capacity stops the search at the same size, in a shorter program.

    while True:  # A search that fills its capacity is run again with twice as much, up to the limit.
        result_bytes = _BYTES_PER_SLOT * (max_size or most) * math.prod(shape)
        num_bytes = result_bytes + working_elements(scorer, capacity, window) * parts.dtype.itemsize
        require_memory(f"k={max_size or capacity:,} of {num_items:,} items", num_bytes, (scorer, request, attributes))
        selection = select(
            scorer,
            request,
            attributes,
            capacity=capacity,
            threshold=threshold,
            window=window,
            can_grow=capacity < limit,
            gains=gains,
        )
        if is_traced(selection):
            return selection
        if capacity == limit or not (np.asarray(selection.status) == Status.FULL).any():
            break
        capacity = min(limit, 2 * capacity)
    selection = restored(selection, shape) if can_pad and shape and 0 not in shape else selection
    require_success(selection, scorer, given, window)
    return selection


def _as_sizes(k: Any, max_size: int | None) -> tuple[Any, int | None]:
    """Return `k` as an int32 array or None, and the width of the result.

    The width is `max_size` if that was passed, or else the largest k, or None if there is no k either.
    """
    if k is None:
        return None, max_size
    sizes = as_counts("k", k)
    if is_traced(sizes):
        if max_size is None:
            raise TypeError("k is traced, so it cannot set the result's shape; pass max_size too, or make k static")
        # A traced k above `max_size` cannot raise. It becomes −1, which the search reports as an invalid request.
        return light_work(
            lambda _, each: jnp.where(each <= min(max_size, np.iinfo(np.int32).max), each, -1), sizes
        ), max_size
    sizes = np.asarray(sizes)
    largest = int(sizes.max(initial=0)) if sizes.ndim else as_count("k", k)
    if max_size is not None and largest > max_size:
        raise ValueError(f"k is {largest}, which does not fit in max_size={max_size}")
    return sizes, largest if max_size is None else max_size


def _most_items(scorer: Scorer, num_items: int, window: int | None) -> int:
    """Return an upper bound on the size of any result. Only with a window can it be above the kernel's rank."""
    return min(scorer.parts.size_bound, num_items) if window is None else num_items


def _capacities(
    scorer: Scorer, request: Request, attributes: Attributes, max_size: int | None, window: int | None
) -> tuple[int, int]:
    """Return the capacity that the search starts with, and the largest that it may be run again with.

    The two differ only where no `max_size` and no small rank bounds the result. For local arguments they follow the
    padded M and a rounded k, so that calls with similar M and k share a program.
    """
    parts = scorer.parts
    limit = _most_items(scorer, parts.num_items, window)
    if max_size is not None:
        size = max_size if request.k is None or is_traced(request.k) else int(request.k.max(initial=0))
        if is_local(scorer, request, attributes):
            size = round_up(max(size, _FIRST_CAPACITY), _CAPACITY_DIGITS)
        capacity = max(1, min(size, limit))
        return capacity, capacity
    if isinstance(parts, Parts) and parts.diagonal is None and window is None:
        return limit, limit  # The number of features bounds the size, so there is room for all from the start.
    first = _TRACED_CAPACITY if is_traced(scorer, request, attributes) else _FIRST_CAPACITY
    if request.given is not None and not is_traced(request.given):
        # A power of two with room for the given items and as many again.
        first = max(first, round_up(2 * request.given.shape[-1], 1))
    return min(first, limit), limit
