"""`greedy_map`: its checks, and the shortlist that spares a large catalogue most passes."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.inference.components import ComponentFactors, component_factors
from jndpp.inference.greedy.features import FeatureResiduals
from jndpp.inference.greedy.search import Found, Goal, search
from jndpp.kernels.kernel import Kernel, entry_error_of, largest_size
from jndpp.kernels.mixture import Mixture, shared_kernel
from jndpp.kernels.parts import Parts, parts_of
from jndpp.kernels.rounding import in_round_shapes, with_round_catalogue, with_width
from jndpp.kernels.subsets import PADDING, Subsets, as_subsets, compact, has_repeat, in_range, size_of
from jndpp.numerics.checks import as_count, is_traced, positions, warn
from jndpp.numerics.devices import compiled, map_in_chunks, only_if
from jndpp.numerics.memory import require_memory

_SHORTLIST = 1024
# With a diagonal and no limit, a concrete search doubles its capacity from the first. A traced one has the second.
_FIRST_CAPACITY, _TRACED_CAPACITY = 64, 1024


def greedy_map(
    kernel: Kernel | Mixture, k: int | None = None, *, given: Subsets | None = None, max_size: int | None = None
) -> jax.Array:
    """A likely set, grown by the item that raises P(Y) most. Costs O(Md) a step, after O(Md²) for an X.

    Where no single item has a positive probability, as in a skew-only kernel, it adds a good pair instead.

    Args:
        kernel: a kernel or a mixture.
        k: the size of the set, the given items included. Without it, the search stops when no step raises P(Y).
        given: subsets `[..., w]` to start from. Ones that no such set can hold raise, or give only padding if traced.
        max_size: without `k`, the most items to take. By default that is min(M, d), or M with a diagonal, where a
            traced search that would pass 1,024 items gives only padding.

    Returns:
        `[..., k]` or `[..., max_size]`: the given items, then the others in the order chosen, then padding. A concrete
        call warns if the rank runs out before `k`.

    >>> kernel = jndpp.from_features([[2.0, 0.0, 0.0], [1.9, 0.1, 0.0], [0.0, 0.0, 1.5]])
    >>> jndpp.greedy_map(kernel, 3).tolist(), jndpp.greedy_map(kernel).tolist()
    ([0, 2, 1], [0, 2, -1])
    """
    shared, factors = shared_kernel(kernel), component_factors(kernel)
    parts, given = parts_of(shared), None if given is None else as_subsets("given", given, kernel.num_items)
    width = parts.largest if max_size is None else as_count("max_size", max_size)
    if k is not None:
        k = as_count("k", k)
        if max_size is not None and k > width:
            raise ValueError(f"k is {k}, which does not fit in max_size={width}")
        width = k if max_size is None else width
    require_memory(f"k={width:,}", 4 * width * (1 if given is None else math.prod(given.shape[:-1])), (parts, given))

    limit = capacity = min(width if k is None else k, parts.largest)
    if k is None and parts.diagonal is not None and max_size is None:
        capacity = min(limit, _TRACED_CAPACITY if is_traced(parts, factors, given) else _FIRST_CAPACITY)
    if given is not None and not is_traced(given) and capacity < limit:
        capacity = min(limit, max(capacity, 2 * given.shape[-1]))
    # Direct calls with similar numbers of items share a program, so nothing static in it may follow M.
    if factors is None and not is_traced(given):
        parts = parts_of(with_round_catalogue(shared))
    if limit == largest_size(shared):
        capacity, limit = parts.largest if capacity == limit else capacity, parts.largest
    while True:
        run = functools.partial(
            _greedy_map, goal=Goal(capacity, 0.0 if k is None else -math.inf), can_grow=capacity < limit
        )
        items, ok, full = (
            run((parts, factors), None) if given is None else in_round_shapes(run, (parts, factors), given)
        )
        if is_traced(ok):
            return with_width(items, width)
        if capacity == limit or not np.asarray(full).any():
            break
        capacity = min(limit, 2 * capacity)
    _report(shared, k, given, np.asarray(items), np.asarray(ok), min(limit, largest_size(shared)))
    return with_width(items, width)


def _report(
    kernel: Kernel, k: int | None, given: Subsets | None, items: np.ndarray, ok: np.ndarray, limit: int
) -> None:
    if not ok.all():
        if given is None:
            raise ValueError("kernel contains NaN or infinity, or a negative diagonal")
        subset = np.asarray(given)[~ok][0]
        raise ValueError(
            f"given items {subset[subset >= 0].tolist()} have probability zero of being in a set of at most "
            f"k={limit if k is None else k} items{positions('given', ~ok)}"
        )
    if k is not None and (found := (items >= 0).sum(axis=-1).min(initial=k)) < k:
        entry_error, source = entry_error_of(kernel)
        rounding = f" The rounding of L to {source} limits that rank, and float64 may raise it." if entry_error else ""
        warn(
            f"greedy_map found {found} of k={k} items and padded the rest with -1: every larger set has probability "
            "zero, because the kernel's rank or its allowed items ran out. To go past the rank, build the kernel with "
            f"diagonal=, such as diagonal=0.01.{rounding}"
        )


@compiled
def _greedy_map(
    kernel: tuple[Parts, ComponentFactors | None], given: jax.Array | None, *, goal: Goal, can_grow: bool
) -> tuple[jax.Array, ...]:
    """The items, whether they are sound, and whether the search ran out of capacity before its limit."""
    parts, factors = lax.stop_gradient(kernel)
    # Where gains only fall, the first ones bound all that follow.
    shortlisted = (
        parts.symmetric and factors is None and parts.num_items >= 16 * _SHORTLIST and 4 * goal.capacity <= _SHORTLIST
    )
    first_gains = _first_gains(parts) if shortlisted else None

    def complete(subset: jax.Array | None) -> tuple[jax.Array, ...]:
        if first_gains is None:
            found = _search(parts, subset, goal, factors)
        else:
            found = _from_shortlist(parts, first_gains, subset, goal)
        full = can_grow & (size_of(found.items) >= goal.capacity - 1)
        items, ok = found.items, found.ok & ~full
        if subset is not None:
            added = jnp.where((items[:, None] == subset).any(axis=1), PADDING, items)
            items = compact(jnp.concatenate([subset, added]), len(items))
            ok &= in_range(subset, parts.num_items) & ~has_repeat(subset)
        return jnp.where(ok, items, PADDING), ok, full

    elements = 32 * parts.num_items + 4 * goal.capacity * (parts.features.shape[1] + goal.capacity)
    elements += 0 if factors is None else factors.log_quality.size
    return map_in_chunks(complete, given, () if given is None else given.shape[:-1], elements)


def _search(parts: Parts, subset: jax.Array | None, goal: Goal, factors: ComponentFactors | None = None) -> Found:
    kernel = parts.balanced()
    residuals = FeatureResiduals.of(kernel, max(goal.capacity, 1))
    return search(kernel, residuals, subset, goal, symmetric=parts.symmetric, factors=factors)[0]


def _first_gains(parts: Parts) -> jax.Array:
    """At least the log of each item's L_ii, even where its squares underflow."""
    features = parts.features
    squares = ((features if parts.inner is None else features @ parts.inner) * features).sum(axis=1)
    squares = squares if parts.diagonal is None else squares + parts.diagonal
    floor = features.shape[1] * jnp.finfo(parts.dtype).tiny
    return jnp.where(parts.qualities() == -jnp.inf, -jnp.inf, parts.qualities() + jnp.log(jnp.abs(squares) + floor))


def _from_shortlist(parts: Parts, first_gains: jax.Array, subset: jax.Array | None, goal: Goal) -> Found:
    """Search the best first gains, and the whole catalogue only if an item outside them could have won a step."""
    gains, shortlist = lax.top_k(first_gains, _SHORTLIST)
    own = None
    if subset is not None:
        own = jnp.where(subset >= 0, jnp.arange(len(subset), dtype=jnp.int32), PADDING)
        shortlist = jnp.concatenate([subset, jnp.where((shortlist[:, None] == subset).any(axis=1), PADDING, shortlist)])
    found = _search(parts.take(shortlist), own, goal)
    found = found._replace(items=jnp.where(found.items >= 0, shortlist[found.items], PADDING))
    to_beat = jnp.where(size_of(found.items) == goal.capacity, found.gains[-1], goal.threshold)
    # Slicing out the last gain would make XLA sort all M of them.
    proven = (to_beat >= gains.min()) & ~jnp.isnan(first_gains).any()
    return only_if(~proven, lambda _: _search(parts, subset, goal), found)
