"""The errors and warnings of a greedy search, each of which names the cause, the item and the remedy.

`greedy_map` and `rerank` choose up to k of M items with a compiled search, which cannot raise an error. It returns a
`Selection`: the chosen `items`, padded with −1, and a `Status`. Where those are concrete, the functions here turn them
into messages. For a batch of requests, a message describes the first that failed, and `positions` adds the text that
lists where in the batch the failures are.

The "given" items are those that the caller requires in the result. An item is "banned" if its log-quality is −inf. A
`Scorer` holds the kernel that was searched: its arrays as `parts`, whose `size_bound` is an upper bound on the rank,
and for a mixture the components' weights and qualities as `factors`.
"""

from typing import Any

import numpy as np

from jndpp.front.verdicts import can_occur, first_subset
from jndpp.inference.greedy.request import Request
from jndpp.inference.greedy.result import Selection, Status
from jndpp.inference.scores import Scorer
from jndpp.kernels.kernel import entry_error_of
from jndpp.kernels.mixture import AnyKernel, shared_kernel
from jndpp.numerics.checks import positions
from jndpp.numerics.devices import compiled
from jndpp.numerics.placement import host_view, summary
from jndpp.numerics.warning import warn

# The remedy that the messages suggest. With a positive diagonal added, a kernel has full rank.
_PAST_THE_RANK = "build the kernel with diagonal=0.01 or so"


def require_possible_given(given: Any, most: Any, log_quality: Any, limit: str = "k") -> None:
    """Raise for the faults of concrete given items that show before any search: too many, repeated, or banned.

    Args:
        given: subsets `[..., w]` of item numbers, with −1 as padding.
        most: `[...]`, the most items that each result may hold.
        log_quality: `[M]`, or None if there are no qualities. Only its entries of −inf matter.
        limit: the name of the argument that `most` came from, for the message.
    """
    given = np.asarray(given)
    sizes, most = np.broadcast_arrays((given >= 0).sum(axis=-1), np.asarray(most))
    if (over := sizes > most).any():
        raise ValueError(
            f"given holds {sizes[over][0]:,} items{positions('given', over)}, which have probability zero of being in "
            f"a set of {limit}={most[over][0]:,}. That size includes the given items, so raise it."
        )
    ordered = np.sort(given, axis=-1)
    if (repeats := (ordered[..., 1:] == ordered[..., :-1]) & (ordered[..., 1:] >= 0)).any():
        raise _impossible(ordered[..., 1:][repeats][0], repeats.any(axis=-1), "it is repeated. Give it once.")
    if log_quality is None:
        return
    if (banned := (given >= 0) & (_values_at(log_quality, given) == -np.inf)).any():
        cause = "it is banned, by a score or log-quality of −inf. Leave it out, or lift the ban."
        raise _impossible(given[banned][0], banned.any(axis=-1), cause)


def require_success(selection: Selection, scorer: Scorer, given: Any, window: int | None) -> None:
    """Raise if any search of a concrete `selection` failed, because of the kernel or because of a given item.

    `given` holds the subsets `[..., w]` of the request, or is None. `window` is the length of the sliding window within
    which the search compared items, or None. With a window, a result may be longer than the kernel's rank.
    """
    status = np.asarray(selection.status)
    if (status == Status.BAD_KERNEL).any():
        raise ValueError(
            "kernel contains NaN or infinity, a negative diagonal, or a similarity that is not symmetric or is larger "
            "between two items than on its diagonal"
        )
    if not (failed := status >= Status.FULL).any():
        return
    # Of the other failures, only `IMPOSSIBLE_GIVEN` can occur here: concrete arguments have been checked, and a search
    # that was `FULL` has been run again. The first request that failed is described, with the given item at fault.
    subset, item = first_subset(given, failed), np.asarray(selection.culprit)[failed][0]
    if window is None and len(subset) > scorer.parts.size_bound:
        raise ValueError(
            f"given holds {len(subset):,} items{positions('given', failed)}, which have probability zero, since the "
            f"kernel's rank is at most {scorer.parts.size_bound:,}. To go past the rank, {_PAST_THE_RANK}."
        )
    # `can_occur` tells whether some set of positive probability holds a subset. For a nonsymmetric kernel that may be
    # so although the subset alone has probability zero: an item may need another, its "partner".
    if not can_occur(scorer, np.array([item])):
        cause = "it is banned, has no similarity to itself, or comes only with banned items. Leave it out."
    elif not scorer.parts.symmetric and can_occur(scorer, subset):
        cause = "it comes only with a partner, for which k, a window or the rules leave no room. Loosen them."
    else:
        mixed = "" if scorer.factors is None else ", or is in no component that allows them"
        cause = f"it is a copy or a combination of other given items{mixed}. Leave it out, or {_PAST_THE_RANK}."
    raise _impossible(item, failed, cause)


def warn_if_short(selection: Selection, kernel: AnyKernel, scorer: Scorer, request: Request) -> None:
    """Warn if a search with a k found fewer items than that, or if a search without one found none.

    `kernel` is the caller's own, and `scorer` is the one that was searched, which may have been padded with more items.
    """
    found = summary(lambda _, items: (items >= 0).sum(axis=-1), selection.items)
    wanted = np.broadcast_to(1 if request.k is None else np.asarray(request.k), found.shape)
    if not (short := found < wanted).any():
        return
    diagonal = scorer.parts.diagonal
    # For a kernel that was built from a dense L whose rounding leaves its rank unclear, these are the size of that
    # rounding and the name of the dtype of L. For any other kernel the size is zero.
    entry_error, dense_dtype = entry_error_of(shared_kernel(kernel))
    nothing_allowed = np.asarray(selection.status)[short][0] == Status.NOTHING_ALLOWED
    if request.k is None:
        cause = "none raises P(Y), since none has L_ii above 1. Pass k, or raise the qualities with reweight."
        if nothing_allowed or request.budget is not None:
            cause = "none is allowed by the bans, exclude, the quotas and the budget."
        warn(f"greedy_map found no item{positions('result', short)}: {cause}")
        return
    num_items = shared_kernel(kernel).num_items
    # With a positive diagonal on every item, the rank cannot have run out. Entries past `num_items` are padding.
    if nothing_allowed or (diagonal is not None and summary(lambda _, each: each[:num_items].all(), diagonal)):
        cause = "no other item is allowed. Ask for a smaller k, or loosen any bans, exclude, quotas and budget."
    else:
        cause = (
            "every larger set has probability zero, because the kernel's rank ran out. To go past the rank, "
            f"{_PAST_THE_RANK}."
        )
        if entry_error and dense_dtype != "float64":
            cause += f" The rounding of L to {dense_dtype} limits that rank, and float64 may raise it."
    warn(
        f"greedy_map found {found[short][0]} of k={wanted[short][0]} items{positions('result', short)} and padded the "
        f"rest with -1: {cause}"
    )


def _values_at(values: Any, items: np.ndarray) -> np.ndarray:
    """Return `values[items]` in NumPy. Only those entries move to the host, however `values` is sharded."""
    view = host_view(values)
    return np.asarray(_gather(values, items)) if view is None else view[items]


@compiled
def _gather(values: Any, items: Any) -> Any:
    return values[items]


def _impossible(item: int, failed: np.ndarray, cause: str) -> ValueError:
    """Return the error for a given `item` of probability zero. The mask `failed` marks the requests at fault."""
    return ValueError(f"given item {item}{positions('given', failed)} has probability zero: {cause}")
