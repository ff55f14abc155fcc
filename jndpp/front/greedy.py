"""`greedy_map`: its checks, the capacity that a search is given, and what it reports."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.data.subsets import Subsets, as_subsets
from jndpp.front.padding import in_round_shapes, with_round_catalogue, with_width
from jndpp.front.structure import scorer_of
from jndpp.inference.greedy.search import Goal
from jndpp.inference.greedy.shortlist import search_catalogue
from jndpp.inference.greedy.window import search_in_window
from jndpp.inference.scores import Scorer
from jndpp.kernels.kernel import entry_error_of
from jndpp.kernels.mixture import AnyKernel, shared_kernel, structure_of
from jndpp.kernels.parts import Parts
from jndpp.kernels.subsets import PADDING, is_subset, size_of
from jndpp.numerics.checks import as_count, positions
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import map_in_chunks
from jndpp.numerics.memory import require_memory
from jndpp.numerics.placement import is_traced, on_input_device
from jndpp.numerics.warning import warn

# Where only M limits the size, a concrete search doubles its capacity from the first. A traced one has the second.
_FIRST_CAPACITY, _TRACED_CAPACITY = 64, 1024


class _Result(NamedTuple):
    """`full` says that the search ran out of capacity before its limit."""

    items: jax.Array
    gains: jax.Array | None
    ok: jax.Array
    full: jax.Array


@on_input_device
def greedy_map(
    kernel: AnyKernel,
    k: int | None = None,
    *,
    given: Subsets | None = None,
    max_size: int | None = None,
    window: int | None = None,
    return_gains: bool = False,
) -> Any:
    """A likely set, grown by the item that raises P(Y) most. It is a heuristic: the likeliest set is NP-hard to find.

    A step costs O(Md) for features, after O(Md²) for an X, and one row and O(Mk) for a `SimilarityKernel`. Where no
    single item has a positive probability, as in a skew-only kernel, it adds a good pair instead.

    Args:
        kernel: a kernel or a mixture.
        k: the size of the set, the given items included. Without it, the search stops when no step raises P(Y).
        given: subsets `[..., w]` to start from. Ones that no such set can hold raise, or give only padding if traced.
        max_size: without `k`, the most items to take. By default that is min(M, d) for features with no diagonal and
            no window. Otherwise it is M, and a traced search that would pass 1,024 items gives only padding.
        window: take each gain given only the last `window` − 1 items, as for a feed of which that many are in view.
            No item repeats, and `k` may pass the rank. A step costs `window` times as much, and never takes a pair.
        return_gains: return `(items, gains)`, with the log of the factor by which each item raised P(Y). That is 0 for
            a given item and −inf for padding, and the two items of a pair have half each. They have no gradient.

    Returns:
        `[..., k]` or `[..., max_size]`: the given items, then the others in the order chosen, then padding. A concrete
        call warns if the rank runs out before `k`.

    >>> kernel = jndpp.from_features([[2.0, 0.0, 0.0], [1.9, 0.1, 0.0], [0.0, 0.0, 1.5]])
    >>> jndpp.greedy_map(kernel, 3).tolist(), jndpp.greedy_map(kernel).tolist()
    ([0, 2, 1], [0, 2, -1])
    """
    num_items, window = shared_kernel(kernel).num_items, None if window is None else as_count("window", window, 1)
    given = None if given is None else as_subsets("given", given, num_items)
    # Direct calls with similar numbers of items share a program, so nothing static in it may follow the true M.
    scorer = scorer_of(with_round_catalogue(kernel, given))
    parts = scorer.parts
    largest = parts.largest if window is None else parts.num_items
    k, return_gains = None if k is None else as_count("k", k), bool(return_gains)
    asked = k if max_size is None else as_count("max_size", max_size)
    width = min(largest, num_items) if asked is None else asked
    if k is not None and k > width:
        raise ValueError(f"k is {k}, which does not fit in max_size={width}")

    limit = capacity = largest if asked is None else min(asked if k is None else k, largest)
    if asked is None and not (isinstance(parts, Parts) and parts.diagonal is None and window is None):
        capacity = _TRACED_CAPACITY if is_traced(scorer, given) else _FIRST_CAPACITY
        capacity = min(limit, max(capacity, 0 if given is None or is_traced(given) else 2 * given.shape[-1]))
    window = None if window is None or (window >= limit and limit <= parts.largest) else min(window, limit)
    while True:
        num_bytes = 4 * width * (1 if given is None else math.prod(given.shape[:-1]))
        num_bytes += 0 if isinstance(parts, Parts) or window else capacity * num_items * parts.dtype.itemsize
        require_memory(f"k={width:,} of {num_items:,} items", num_bytes, (scorer, given))
        goal = Goal(capacity, 0.0 if k is None else -math.inf)
        run = functools.partial(_greedy_map, goal=goal, can_grow=capacity < limit, window=window, gains=return_gains)
        items, gains, ok, full = run(scorer, None) if given is None else in_round_shapes(run, scorer, given)
        if is_traced(ok) or capacity == limit or not np.asarray(full).any():
            break
        capacity = min(limit, 2 * capacity)
    if not is_traced(ok):
        _require_sound(given, np.asarray(ok), min(limit, num_items) if k is None else k)
        _warn_of_padding(kernel, k, np.asarray(items))
    items = with_width(items, width)
    return items if gains is None else (items, with_width(gains, width, -math.inf))


def _require_sound(given: Subsets | None, ok: np.ndarray, most: int) -> None:
    if ok.all():
        return
    if given is None:
        raise ValueError(
            "kernel contains NaN or infinity, a negative diagonal, or a similarity that is not symmetric or is larger "
            "between two items than on its diagonal"
        )
    subset = np.asarray(given)[~ok][0]
    raise ValueError(
        f"given items {subset[subset >= 0].tolist()} have probability zero of being in a set of at most "
        f"k={most} items{positions('given', ~ok)}"
    )


def _warn_of_padding(kernel: AnyKernel, k: int | None, items: np.ndarray) -> None:
    if k is None or (found := (items >= 0).sum(axis=-1).min(initial=k)) == k:
        return
    parts, (entry_error, source) = structure_of(kernel), entry_error_of(shared_kernel(kernel))
    allowed = parts.num_items if parts.log_quality is None else (np.asarray(parts.log_quality) > -np.inf).sum()
    if found >= allowed or (parts.diagonal is not None and np.asarray(parts.diagonal).all()):
        cause = "no other item is allowed. Ask for a smaller k."
    else:
        cause = "the kernel's rank ran out. To go past the rank, build the kernel with diagonal=0.01 or so."
        if entry_error and source != "float64":
            cause += f" The rounding of L to {source} limits that rank, and float64 may raise it."
    warn(
        f"greedy_map found {found} of k={k} items and padded the rest with -1: every larger set has probability zero, "
        f"because {cause}"
    )


@compiled
def _greedy_map(
    scorer: Scorer, given: jax.Array | None, *, goal: Goal, can_grow: bool, window: int | None, gains: bool
) -> _Result:
    scorer = lax.stop_gradient(scorer)
    parts, factors = scorer.parts, scorer.factors

    def complete(subset: jax.Array | None) -> _Result:
        if window:
            found = search_in_window(scorer, subset, goal, window)
        else:
            found = search_catalogue(parts, subset, goal, factors)
        full = can_grow & (size_of(found.items) >= goal.capacity - 1)
        items, logs, ok = found.items, found.gains, found.ok & ~full
        if subset is not None:  # The given items go first, in their own order.
            every = jnp.concatenate([subset, jnp.where((items[:, None] == subset).any(axis=1), PADDING, items)])
            order = jnp.argsort(every < 0, stable=True)[: len(items)]
            items, logs = every[order], jnp.pad(logs, (len(subset), 0))[order]
            ok &= is_subset(subset, parts.num_items)
        items = jnp.where(ok, items, PADDING)
        return _Result(items, jnp.where(items >= 0, logs, -jnp.inf) if gains else None, ok, full)

    per_step = parts.features.shape[1] + goal.capacity if isinstance(parts, Parts) else parts.num_items
    elements = scorer.elements(window or 1, parts.num_items) + 4 * goal.capacity * per_step
    elements += 0 if factors is None else factors.log_quality.size
    return map_in_chunks(complete, given, () if given is None else given.shape[:-1], elements)
