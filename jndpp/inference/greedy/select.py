"""Greedy selection from a request to a result with its status. This is where the shapes choose the search.

| the kernel | the search |
|---|---|
| any, with a window | `window.py` |
| symmetric and no mixture, with a large catalogue | `lazy.py` |
| any other | `search.py` |
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.greedy.chosen import ChosenEntries, ChosenFeatures
from jndpp.inference.greedy.entries import EntryResiduals, UnitRows
from jndpp.inference.greedy.features import FeatureResiduals
from jndpp.inference.greedy.lazy import POOL, Bounds, LazySearch, batch_size
from jndpp.inference.greedy.request import Attributes, Request, rules_of
from jndpp.inference.greedy.result import Selection, failure_of, selection_of
from jndpp.inference.greedy.rules import Rules
from jndpp.inference.greedy.search import Goal, Search, State
from jndpp.inference.greedy.window import WindowKernel, WindowResiduals, WindowSearch
from jndpp.inference.scores import Scorer
from jndpp.kernels.parts import Parts
from jndpp.kernels.similarity.sources import Cosine, Matrix
from jndpp.kernels.subsets import PADDING, compact, membership
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import map_in_chunks

# A plain step that reads this many numbers takes as long as a lazy one, about 0.1 ms on two CPU cores, at log-qualities
# of spread 0.3. Lazy selection starts there, so that a larger catalogue is not served faster than a smaller one.
_LAZY_STEP_COST, _FEWEST_LAZY_ITEMS = 2**21, 2048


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
    num_scored = 2 * batch_size(parts.num_items) if is_lazy(scorer, capacity, window) else parts.num_items
    if window is not None:
        held = scorer.elements(window, num_scored)
    elif isinstance(parts, Parts):
        held = (parts.features.shape[1] + (0 if parts.diagonal is None else capacity)) * (4 * capacity + num_scored)
    else:
        held = capacity * (2 * capacity + num_scored)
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
        rules, is_valid_request = rules_of(lane, attributes, scorer.parts.num_items)
        end, is_valid = _search(scorer, rules, lane.given, goal, window)
        failure = failure_of(scorer, end, is_valid, is_valid_request, can_grow)
        return selection_of(scorer, end, lane.given, failure, window, gains)

    return map_in_chunks(one, batched, shape, working_elements(scorer, capacity, window))


def _search(
    scorer: Scorer, rules: Rules, given: jax.Array | None, goal: Goal, window: int | None
) -> tuple[State, jax.Array]:
    """The state at the end of the search, and whether all that it read of the kernel was valid."""
    parts, factors = scorer.parts, scorer.factors
    given_left = None if given is None else membership(given, parts.num_items)

    def start(residuals: Any) -> State:
        return State.start(residuals, rules, given_left, goal.capacity, parts.dtype)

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
