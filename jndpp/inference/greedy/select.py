"""Greedy selection from a request to a result with its status. This is where the shapes choose the search.

| the kernel | the search |
|---|---|
| any, with a window | `window.py` |
| symmetric and no mixture, with a large catalogue | `lazy.py` |
| any other | `search.py` |
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.greedy.chosen import ChosenEntries, ChosenFeatures
from jndpp.inference.greedy.entries import EntryResiduals, UnitRows
from jndpp.inference.greedy.features import FeatureResiduals
from jndpp.inference.greedy.lazy import POOL, Bounds, LazySearch, batch_size
from jndpp.inference.greedy.rules import Budget, Quotas, Rules
from jndpp.inference.greedy.search import Goal, Search, State
from jndpp.inference.greedy.window import WindowKernel, WindowResiduals, WindowSearch
from jndpp.inference.scores import Scorer
from jndpp.kernels.parts import Parts
from jndpp.kernels.similarity.kernel import Pairwise
from jndpp.kernels.similarity.sources import MAX_ASYMMETRY, Cosine, Matrix
from jndpp.kernels.subsets import PADDING, compact, in_range, is_subset, membership
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import map_in_chunks

# A matrix or a function is checked for symmetry among this many of the first items taken.
_NUM_CHECKED = 64
# A plain step that reads this many numbers takes as long as a lazy one, about 0.1 ms on two CPU cores, at log-qualities
# of spread 0.3. Lazy selection starts there, so that a larger catalogue is not served faster than a smaller one.
_LAZY_STEP_COST, _FEWEST_LAZY_ITEMS = 2**21, 2048


class Status(enum.IntEnum):
    """How a search ended. From `FULL` on it has failed, and its result is only padding.

    `DONE` leaves some item that the bans and rules allow, so a search that ended early had no gain left to take.
    """

    DONE = 0
    NOTHING_ALLOWED = 1
    FULL = 2
    IMPOSSIBLE_GIVEN = 3
    BAD_REQUEST = 4
    BAD_KERNEL = 5


class Request(NamedTuple):
    """What may differ between the searches of a batch. Each has its own leading axes, and may be None.

    Attributes:
        k: `[...]`, the most items to take; None for as many as there is capacity for. A negative one is not sound.
        given: subsets `[..., w]`.
        exclude: subsets, or masks `[..., M]`.
        budget: `[...]`, in the dtype of the costs.
    """

    k: Any = None
    given: Any = None
    exclude: Any = None
    budget: Any = None

    def leading_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = {name: each.shape for name, each in self._asdict().items() if each is not None}
        return {name: shape[:-1] if name in ("given", "exclude") else shape for name, shape in shapes.items()}


class Attributes(NamedTuple):
    """What the rules read of the items: `groups` `[M, G]`, `quotas` that broadcast against them, and `costs` `[M]`."""

    groups: Any = None
    quotas: Any = None
    costs: Any = None


class Selection(NamedTuple):
    """The result of a search, with the leading axes of the request.

    Attributes:
        items: `[capacity]`: the given items, the others in the order taken, and padding.
        gains: `[capacity]`, in logs; None unless they were asked for.
        status: a `Status`.
        culprit: for `IMPOSSIBLE_GIVEN`, a given item that could not be taken.
    """

    items: jax.Array
    gains: jax.Array | None
    status: jax.Array
    culprit: jax.Array | None


def is_lazy(scorer: Scorer, capacity: int, window: int | None) -> bool:
    """Whether gains only fall, and a plain step would cost enough. The costs for each item are fitted to timings."""
    parts = scorer.parts
    if window is not None or scorer.factors is not None or not parts.symmetric:
        return False
    if isinstance(parts, Parts):
        row_cost = parts.features.shape[1] // 2
    else:
        width = 0 if isinstance(parts.source, Matrix) else parts.source.table.shape[1]
        row_cost = capacity + (2 if isinstance(parts.source, Cosine) else 8) * width
    return parts.num_items >= _FEWEST_LAZY_ITEMS and parts.num_items * (64 + row_cost) >= _LAZY_STEP_COST


def working_elements(scorer: Scorer, capacity: int, window: int | None) -> int:
    """About how many array elements one search holds."""
    parts = scorer.parts
    if window is not None:
        held = scorer.elements(window, parts.num_items)
    elif isinstance(parts, Parts):
        width = parts.features.shape[1] + (0 if parts.diagonal is None else capacity)
        held = width * (
            4 * capacity + (2 * batch_size(parts.num_items) if is_lazy(scorer, capacity, window) else parts.num_items)
        )
    else:
        held = capacity * (
            2 * capacity + 2 * batch_size(parts.num_items) if is_lazy(scorer, capacity, window) else parts.num_items
        )
    return held + 8 * parts.num_items + (0 if scorer.factors is None else scorer.factors.log_quality.size)


@compiled
def select(
    scorer: Scorer,
    request: Request,
    attributes: Attributes,
    *,
    capacity: int,
    threshold: float,
    window: int | None,
    can_grow: bool,
    gains: bool,
) -> Selection:
    """Take items while the logs of their gains are above `threshold`, up to `request.k` and at most `capacity`.

    If the search `can_grow`, the capacity is not the caller's own limit, and reaching it is the failure `FULL`.
    """
    scorer, request, attributes = lax.stop_gradient((scorer, request, attributes))
    shapes = request.leading_shapes()
    shape = jnp.broadcast_shapes(*shapes.values())
    batched = {
        name: jnp.broadcast_to(array := getattr(request, name), shape + array.shape[len(own) :])
        for name, own in shapes.items()
        if own
    }

    def one(own: dict[str, jax.Array]) -> Selection:
        lane = request._replace(**own)
        goal = Goal(capacity, capacity if lane.k is None else jnp.minimum(lane.k, capacity), threshold)
        rules, is_sound = _rules_of(lane, attributes, scorer.parts.num_items)
        end, is_valid = _search(scorer, rules, lane.given, goal, window)
        status = _status(scorer, end, is_valid, is_sound, can_grow)
        return _selection(end, lane.given, status, window, gains)

    return map_in_chunks(one, batched, shape, working_elements(scorer, capacity, window))


def _rules_of(request: Request, attributes: Attributes, num_items: int) -> tuple[Rules, Any]:
    """The rules with the given items counted, and whether the request is sound."""
    available, quotas, budget = jnp.ones(num_items, bool), None, None
    is_sound: Any = True
    if (exclude := request.exclude) is not None:
        available = ~exclude if exclude.dtype == bool else ~membership(exclude, num_items)
        is_sound &= exclude.dtype == bool or in_range(exclude, num_items)
    if (groups := attributes.groups) is not None:
        quotas = Quotas(groups=groups.T, room=jnp.broadcast_to(attributes.quotas, groups.shape).T)
        is_sound &= (attributes.quotas >= 0).all()
    if attributes.costs is not None:
        budget = Budget.of(attributes.costs, request.budget)
        is_sound &= (attributes.costs >= 0).all() & (request.budget >= 0)
    if request.k is not None:
        is_sound &= request.k >= 0
    rules = Rules.of(available, quotas, budget)
    if request.given is None:
        return rules, is_sound
    return rules.after_all(request.given), is_sound & is_subset(request.given, num_items)


def _search(
    scorer: Scorer, rules: Rules, given: jax.Array | None, goal: Goal, window: int | None
) -> tuple[State, jax.Array]:
    """The state at the end of the search, and whether all that it read of the kernel was valid."""
    parts, factors = scorer.parts, scorer.factors
    pending = None if given is None else membership(given, parts.num_items)

    def start(residuals: Any) -> State:
        return State.start(residuals, rules, pending, goal.capacity, parts.dtype)

    if is_lazy(scorer, goal.capacity, window):
        chosen = (
            ChosenFeatures(parts, goal.capacity, POOL)
            if isinstance(parts, Parts)
            else ChosenEntries(parts, goal.capacity)
        )
        end = LazySearch(chosen, parts.qualities(), goal).run(start(Bounds(chosen.first_bounds(), chosen.empty)))
        return end, (parts.qualities() + end.residuals.logs < jnp.inf).all()

    kernel: Any = parts.balanced() if isinstance(parts, Parts) else UnitRows.of(parts)
    kind = FeatureResiduals if isinstance(parts, Parts) else EntryResiduals
    if window is None:
        end = Search(kernel, goal, factors, pairs=not parts.symmetric).run(start(kind.of(kernel, goal.capacity)))
        # The search itself has not looked at what its last row left.
        return end, kernel.valid if isinstance(parts, Parts) else kernel.valid & ~jnp.isnan(end.residuals.rest).any()

    empty = kind.of(kernel, max(window - 1, 1))
    in_order = None if given is None else compact(given, goal.capacity)
    search = WindowSearch(WindowKernel.of(parts, kernel, empty), goal, factors, given=in_order)
    end = search.run(start(WindowResiduals(recent=jnp.full(window - 1, PADDING, jnp.int32), residuals=empty.scores())))
    return end, kernel.valid


def _is_symmetric_among(parts: Pairwise, items: jax.Array) -> jax.Array:
    """The search has read only the rows of the items that it took, so only they can be checked."""
    shrink, numbers = parts.unit_scale(items).shrink, jnp.maximum(items, 0)
    minor = parts.source.between(numbers, numbers) * shrink * shrink[:, None]
    return (jnp.abs(minor - minor.T) <= 4 * MAX_ASYMMETRY).all()


def _status(scorer: Scorer, end: State, is_valid: jax.Array, is_sound: Any, can_grow: bool) -> jax.Array:
    """Of the outcomes that hold, the last counts."""
    parts, factors = scorer.parts, scorer.factors
    is_valid &= ~jnp.isnan(end.best_gain)
    if isinstance(parts, Pairwise) and not parts.source.surely_symmetric:
        is_valid &= _is_symmetric_among(parts, end.items[:_NUM_CHECKED])
    if factors is not None:
        is_valid &= factors.log_posterior(end.items[:0])[1]
    # One slot short counts as full too, since the next step might have been a pair.
    is_full = can_grow and end.size >= len(end.items) - 1
    outcomes = {
        Status.NOTHING_ALLOWED: ~(end.rules.allowed & (parts.qualities() > -jnp.inf)).any(),
        Status.IMPOSSIBLE_GIVEN: end.pending is not None and end.pending.any(),
        Status.FULL: is_full,
        Status.BAD_REQUEST: is_sound is not True and ~is_sound,
        Status.BAD_KERNEL: ~is_valid,
    }
    status = jnp.int32(Status.DONE)
    for outcome, holds in outcomes.items():
        status = status if holds is False else jnp.where(holds, jnp.int32(outcome), status)
    return status


def _selection(
    end: State, given: jax.Array | None, status: jax.Array, window: int | None, with_gains: bool
) -> Selection:
    items, gains, culprit = end.items, end.gains, None
    if given is not None and end.pending is not None:  # The given items go first, in their own order.
        is_given = membership(given, len(end.pending))[items]
        every = jnp.concatenate([given, jnp.where(is_given, PADDING, items)])
        order = jnp.argsort(every < 0, stable=True)[: len(items)]
        items, gains = every[order], jnp.pad(gains, (len(given), 0))[order]
        # A feed stops at the first given item that fails. Any other search has at least tried the lowest that is left.
        culprit = jnp.argmax(end.pending) if window is None else given[jnp.argmax((given >= 0) & end.pending[given])]
    items = jnp.where(status < Status.FULL, items, PADDING)
    reported = jnp.where(items >= 0, gains, -jnp.inf) if with_gains else None
    return Selection(items=items, gains=reported, status=status, culprit=culprit)
