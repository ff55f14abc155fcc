"""The compiled entry point of greedy selection: it chooses a search, runs it for each request, and builds the results.

A greedy search grows a set Y from M items. Each step takes the allowed item i with the largest "gain" det L_{Y+i} / det
L_Y, which is the item's quality times its "residual", its diagonal entry in the Schur complement of the similarity
given Y. Which search runs depends only on the shapes and the declared structure of the kernel:

| the case | the search |
|---|---|
| a `window`: gains are conditioned only on the last few items | `window.py` |
| a large symmetric kernel that is no mixture | `lazy.py`, which updates only the residuals that might win |
| any other | `search.py`, the "plain" search, which updates all residuals at each step |

The kernel comes as a `Scorer`. Its `parts` are a `Parts` for a kernel of features, or a `Pairwise` for a similarity
that is known entry by entry. Its `factors` are None unless the kernel is a mixture, and then hold each component's
weight and qualities. The `capacity` is the length of the result's arrays, which is fixed when the program is compiled.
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

# The cost of a plain step is counted in numbers read. At this cost it takes as long as a lazy step, about 0.1 ms on two
# CPU cores, at log-qualities of spread 0.3. Lazy selection is used from this cost on.
_LAZY_STEP_COST = 2**21
# A catalogue of fewer items is never searched lazily, whatever a step costs. It is a round choice, well above the
# `batch_size` of items whose bounds lazy selection tightens at a time.
_FEWEST_LAZY_ITEMS = 2048
# What a plain step costs for each item: a fixed amount, and an amount for each coordinate of the item's point, for the
# cosine and for any other similarity of points. These and the other terms in `is_lazy` are fitted to timings.
_ITEM_COST, _COSINE_COST, _OTHER_SIMILARITY_COST = 64, 2, 8


def is_lazy(scorer: Scorer, capacity: int, window: int | None) -> bool:
    """Return whether to search lazily: whether that is correct, and a plain step would cost enough for it to pay.

    It is correct only if no gain can rise as Y grows. A gain can rise with a window, a mixture or a nonsymmetric
    kernel.
    """
    parts = scorer.parts
    if window is not None or scorer.factors is not None or not parts.symmetric:
        return False
    if isinstance(parts, Parts):
        row_cost = parts.features.shape[1] // 2
    else:
        width = 0 if isinstance(parts.source, Matrix) else parts.source.table.shape[1]
        row_cost = capacity + (_COSINE_COST if isinstance(parts.source, Cosine) else _OTHER_SIMILARITY_COST) * width
    return parts.num_items >= _FEWEST_LAZY_ITEMS and parts.num_items * (_ITEM_COST + row_cost) >= _LAZY_STEP_COST


def working_elements(scorer: Scorer, capacity: int, window: int | None) -> int:
    """Return about how many array elements one search holds. The small whole factors are rough counts of its arrays.

    The estimate decides how many searches of a batch run at once, and whether a call is refused for want of memory.
    """
    parts = scorer.parts
    # The items whose residuals are held at one time. Lazy selection computes a batch of them to tighten its bounds.
    num_scored = 2 * batch_size(parts.num_items) if is_lazy(scorer, capacity, window) else parts.num_items
    if window is not None:
        held = scorer.elements(window, num_scored)
    elif isinstance(parts, Parts):  # A few vectors for each item taken, and one for each item scored.
        vector_length = parts.features.shape[1] + (0 if parts.diagonal is None else capacity)
        held = vector_length * (4 * capacity + num_scored)
    else:  # A Cholesky factor, with a column for each item scored.
        held = capacity * (2 * capacity + num_scored)
    # Every search also holds several arrays `[M]`, and that of a mixture holds the qualities of its components.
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
    """Run a greedy search for each request of a batch, and return their items and statuses. There is no gradient.

    Args:
        scorer: the kernel.
        request: the size k, the given and the excluded items, and the budget, each with its own leading axes.
        attributes: the items' groups, quotas and costs, which all requests share.
        capacity: the length of each result. A search takes no more items than this, nor more than its k.
        threshold: a search stops once no item has a gain whose log is above this.
        window: if not None, each gain is conditioned only on the last `window` − 1 items taken.
        can_grow: whether the caller wants more items than `capacity` if there are more to take. Filling the capacity is
            then reported as the failure `Status.FULL`.
        gains: whether to return the logs of the gains too.
    """
    scorer, request, attributes = lax.stop_gradient((scorer, request, attributes))
    shapes = request.leading_shapes()
    shape = jnp.broadcast_shapes(*shapes.values())
    # An argument with leading axes is broadcast to those of the batch. One without them is shared by all searches.
    batched = {}
    for name, leading in shapes.items():
        if leading:
            array = getattr(request, name)
            batched[name] = jnp.broadcast_to(array, shape + array.shape[len(leading) :])

    def select_one(own_arguments: dict[str, jax.Array]) -> Selection:
        single = request._replace(**own_arguments)
        size = capacity if single.k is None else jnp.minimum(single.k, capacity)
        goal = Goal(capacity=capacity, size=size, threshold=threshold)
        rules, is_valid_request = rules_of(single, attributes, scorer.parts.num_items)
        end, is_valid_kernel = _search(scorer, rules, single.given, goal, window)
        failure = failure_of(scorer, end, is_valid_kernel, is_valid_request, can_grow)
        return selection_of(scorer, end, single.given, failure, window, gains)

    return map_in_chunks(select_one, batched, shape, working_elements(scorer, capacity, window))


def _search(
    scorer: Scorer, rules: Rules, given: jax.Array | None, goal: Goal, window: int | None
) -> tuple[State, jax.Array]:
    """Run one search, and return its last state and whether all that it read of the kernel was valid.

    `rules` say which items are allowed at the start, `given` `[w]` are the items that the result must hold, and `goal`
    says when to stop.
    """
    parts, factors = scorer.parts, scorer.factors
    given_left = None if given is None else membership(given, parts.num_items)

    def start(residuals: Any) -> State:
        return State.start(residuals, rules, given_left, capacity=goal.capacity, dtype=parts.dtype)

    if is_lazy(scorer, goal.capacity, window):
        # `chosen` computes exact residuals from a factorisation of the items taken, which starts as `chosen.empty`.
        chosen = (
            ChosenFeatures(parts, goal.capacity, POOL)
            if isinstance(parts, Parts)
            else ChosenEntries(parts, goal.capacity)
        )
        # Lazy selection holds upper bounds in place of residuals, and takes its steps among `POOL` items at a time.
        end = LazySearch(chosen, parts.log_qualities(), goal).run(start(Bounds(chosen.first_bounds(), chosen.empty)))
        # The bound of an item is NaN if its data is not valid.
        return end, (parts.log_qualities() + end.residuals.log_bounds < jnp.inf).all()

    kernel: Any = parts.balanced() if isinstance(parts, Parts) else UnitRows.of(parts)
    residuals_type = FeatureResiduals if isinstance(parts, Parts) else EntryResiduals
    if window is None:
        # In a nonsymmetric kernel two items may have a gain together where no item has one alone.
        search = Search(kernel, goal, factors, pairs=not parts.symmetric)
        end = search.run(start(residuals_type.of(kernel, goal.capacity)))
        # An invalid entry of the similarity leaves a NaN residual, which the next step finds. No step follows the last,
        # so the final residuals, `rest`, are checked here.
        return end, kernel.valid if isinstance(parts, Parts) else kernel.valid & ~jnp.isnan(end.residuals.rest).any()

    # Each step computes the residuals anew, by adding the last few items to `empty`, the residuals given no item.
    empty = residuals_type.of(kernel, max(window - 1, 1))
    # A window holds only the last items, so the order of the given ones matters. They are taken as they are listed.
    in_order = None if given is None else compact(given, goal.capacity)
    search = WindowSearch(WindowKernel.of(parts, kernel, empty), goal, factors, given=in_order)
    end = search.run(start(WindowResiduals(recent=jnp.full(window - 1, PADDING, jnp.int32), residuals=empty.scores())))
    return end, kernel.valid
