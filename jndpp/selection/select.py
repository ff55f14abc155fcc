"""From a request to a `Selection`: the shapes that a search is compiled for, which search runs, and what went wrong."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.inference.schur import Block, Diagonal, Factor, over_items, scale_fault
from jndpp.inference.scores import Prepared, Scorer
from jndpp.kernels.kernel import Ensemble, Kernel
from jndpp.kernels.masks import batch_shape, is_valid_selection
from jndpp.kernels.mixture import Mixture, shared_kernel
from jndpp.kernels.similarity import SimilarityKernel
from jndpp.kernels.sources import MAX_ASYMMETRY
from jndpp.kernels.subsets import PADDING, compact, membership, repeated_item, size_of, take
from jndpp.numerics.door import door, flattened, restored, round_up, with_round_width
from jndpp.numerics.loops import map_requests
from jndpp.numerics.memory import require_memory
from jndpp.numerics.placement import is_local, is_traced, resized, summary
from jndpp.numerics.status import Fault, Status, fault, first_of, raise_for
from jndpp.selection.lazy import pool_size, run_lazily
from jndpp.selection.partners import run_with_pairs
from jndpp.selection.request import Request
from jndpp.selection.rules import Rules
from jndpp.selection.scales import run_by_scale
from jndpp.selection.search import Search, State, WindowSearch


class Selection(NamedTuple):
    """The result of each search of a batch.

    Attributes:
        items: `[..., capacity]`: the given items, the others in the order taken, and padding. A fault leaves only that.
        gains: `[..., capacity]`, their logs.
        size: the number of items that the search took, even if it then failed.
        is_closed: whether the rules and bans allow no further item.
        fault: what went wrong.
    """

    items: jax.Array
    gains: jax.Array
    size: jax.Array
    is_closed: jax.Array
    fault: Fault


def round_catalogue(num_items: int) -> int:
    """32, 64, ..., 1,024, 1,536, 2,048, 3,072, ..."""
    return round_up(max(num_items, 32), 1 if num_items <= 1024 else 2)


def select(
    model: Any, request: Request, most: int, window: int | None, threshold: float, may_end_soon: bool
) -> Selection:
    """Run the searches of a checked `request`, none of whose k is above `most`, and raise for a concrete fault.

    If they `may_end_soon`, concrete ones start with little room, and are run again with more until it is enough.
    """
    original, kernel = request, shared_kernel(model)
    shape, rank = batch_shape(**request.batched()), kernel.size_bound
    if window is not None and most <= min(window, rank):  # Only with a window can a result be longer than the rank.
        window = None
    if is_padded := is_local(model, request) and 0 not in shape:
        model = _with_items(model, round_catalogue(kernel.num_items))
        kernel = shared_kernel(model)
        request = _in_round_shapes(request, shape, kernel.num_items)
        most = round_up(max(most, min(64, 2**22 // kernel.num_items)), 2)
    limit = max(1, min(most, kernel.size_bound if window is None else kernel.num_items))
    capacity = min(limit, 64) if may_end_soon and not is_traced(model, request) else limit

    while True:
        num_bytes = 8 * (_elements(model, capacity, window) + capacity * math.prod(shape))
        require_memory(f"k={np.max(original.k) if is_padded else capacity:,} items", num_bytes, (model, request))
        found = _select(model, request, capacity=capacity, window=window and min(window, capacity), threshold=threshold)
        # One place may stay empty, where the next step would have been a pair.
        if capacity == limit or summary(lambda _, sizes: sizes.max(initial=0), found.size) < capacity - 1:
            break
        capacity = min(4 * capacity, limit)
    found = restored(found, shape) if is_padded and shape else found
    if not is_traced(found):
        count = None if original.given is None else summary(lambda _, each: (each >= 0).sum(axis=-1), original.given)
        raise_for(found.fault, "given", count=count, k=summary(lambda _, sizes: sizes, original.k), rank=rank)
    return found


def _with_items(model: Any, num_items: int) -> Any:
    """Return a kernel or a mixture that is filled up with banned items."""

    def resize(array: Any, axes: tuple[int, ...], fill: float | None) -> Any:
        return resized(array, dict.fromkeys(axes, num_items), fill)

    if isinstance(model, Mixture):
        return model._replace(
            kernel=_with_items(model.kernel, num_items), log_quality=resize(model.log_quality, (1,), 0)
        )
    logs = np.zeros(model.num_items, model.dtype) if model.log_quality is None else model.log_quality
    model = model._replace(diagonal=resize(model.diagonal, (0,), 0), log_quality=resize(logs, (0,), -np.inf))
    if isinstance(model, Kernel):
        return model._replace(features=resize(model.features, (0,), 0))
    return model._replace(source=model.source.with_items(resize))


def _in_round_shapes(request: Request, shape: tuple[int, ...], num_items: int) -> Request:
    fields = {name: resized(getattr(request, name), {0: num_items}) for name in ("costs", "groups", "quotas")}
    for name, (array, trailing) in request.batched().items():
        if array is not None and name in ("given", "exclude"):
            array = resized(array, {-1: num_items}) if array.dtype == bool else with_round_width(array)
        fields[name] = flattened(array, shape, trailing) if array is not None and array.ndim > trailing else array
    return Request(**fields)


def _is_lazy(model: Any, window: int | None) -> bool:
    """A window, a mixture or a skew part can make a gain rise, so that an old one is no bound."""
    is_falling = window is None and not isinstance(model, Mixture) and model.is_symmetric
    return is_falling and model.num_items > 4 * pool_size(model.num_items)


def _elements(model: Any, capacity: int, window: int | None) -> int:
    """Return about how many numbers one search holds."""
    width = capacity if window is None else min(window, capacity)
    in_view = pool_size(model.num_items) if _is_lazy(model, window) else model.num_items
    return 4 * width * (width + in_view) + 16 * model.num_items


@door
def _select(model: Any, request: Request, *, capacity: int, window: int | None, threshold: float) -> Selection:
    model, request = lax.stop_gradient((model, request))
    scorer = Scorer.of(Prepared(model))
    kernel, num_items = scorer.kernel, model.num_items

    def for_one(k: jax.Array, given: Any, exclude: Any, budget: Any) -> Selection:
        limits, is_valid_request = request._replace(k=k, budget=budget).limits()
        goal = jnp.minimum(k, capacity)

        def search(kernel: Ensemble, given: Any) -> State:
            block = Block.of(kernel, None, over_items(lambda items: Diagonal.of(kernel, items), kernel))
            arguments, rules = (block, scorer.components, goal, threshold), Rules.of(num_items, given, exclude, limits)
            if window is not None:
                end = WindowSearch(*arguments, window=window, given=given).run(State.start(None, rules, capacity))
            elif _is_lazy(model, window):
                end = run_lazily(Search(*arguments), rules, capacity)
            else:
                start = State.start(block.start(Factor.empty(kernel, capacity)), rules, capacity)
                end = (Search.run if kernel.is_symmetric else run_with_pairs)(Search(*arguments), start)
            is_valid = (jnp.abs(block.diagonal.own) + block.added + block.log_quality < jnp.inf).all()
            is_valid &= _is_similarity_among(block, end.items[:64])
            end = end._replace(schur=None, best_gain=jnp.where(is_valid, end.best_gain, jnp.nan))
            return end if given is None else _given_first(given, end)

        in_order = None if given is None else compact(given, capacity)
        if isinstance(kernel, Kernel) and kernel.is_symmetric and kernel.diagonal is None and window is None:
            items = jnp.full(capacity, PADDING, jnp.int32) if in_order is None else in_order
            start = State.start(None, Rules.of(num_items, items, exclude, limits), capacity)
            end = run_by_scale(search, kernel, start._replace(items=items, gains=jnp.zeros(capacity)), goal)
            unscaled = fault()
        else:
            end = search(kernel, in_order)
            in_view = jnp.arange(capacity) < jnp.minimum(goal, window or capacity) - 1
            unscaled = scale_fault(kernel, jnp.where(in_view, end.items, PADDING))

        is_valid_request &= is_valid_selection(given, num_items) & is_valid_selection(exclude, num_items)
        found = first_of(
            fault(~is_valid_request, Status.BAD_REQUEST),
            fault(jnp.isnan(end.best_gain), Status.INVALID_ENTRIES),
            unscaled,
            *([] if scorer.components is None else [scorer.components.weights.fault]),
            *([] if given is None else _faults_of_given(scorer, given, k, end, window)),
        )
        items = jnp.where(found.ok, end.items, PADDING)
        gains = jnp.where(items >= 0, end.gains, -jnp.inf).astype(kernel.dtype)
        is_closed = ~(end.rules.fits(None) & (kernel.log_qualities() > -jnp.inf)).any()
        return Selection(items, gains, end.size, is_closed, found)

    return map_requests(for_one, list(request.batched().values()), _elements(model, capacity, window))


def _is_similarity_among(block: Block, items: jax.Array) -> Any:
    """Check the entries of a matrix or a function among some items, since all of them would cost more than a search."""
    kernel: Ensemble = block.kernel
    if not isinstance(kernel, SimilarityKernel) or kernel.source.is_valid:
        return jnp.array(True)
    minor, roots = kernel.between(items, items), jnp.sqrt(jnp.abs(take(block.diagonal.magnitudes, items)))
    bounds, slack = roots[:, None] * roots, 2e-3 * block.diagonal.magnitudes.max()
    is_valid = jnp.abs(minor) <= 1.1 * bounds + slack
    is_valid &= jnp.abs(minor - minor.T) <= 4 * MAX_ASYMMETRY * bounds + slack
    return (is_valid | (items[:, None] < 0) | (items < 0)).all() & (block.diagonal.own >= -slack).all()


def _faults_of_given(scorer: Scorer, given: jax.Array, k: jax.Array, end: State, window: int | None) -> list[Fault]:
    repeated, banned = repeated_item(given), scorer.banned_item(given)
    is_left = (given >= 0) & take(end.rules.pending, given)
    cause = Status.DEPENDENT_GIVEN if scorer.kernel.is_symmetric else Status.GIVEN_WITHOUT_PARTNER
    return [
        fault(size_of(given) > k, Status.TOO_MANY_GIVEN),
        fault(repeated >= 0, Status.REPEATED_GIVEN, repeated),
        fault(banned >= 0, Status.BANNED_GIVEN, banned),
        fault(window is None and size_of(given) > scorer.kernel.size_bound, Status.GIVEN_ABOVE_RANK),
        fault(is_left.any(), cause, given[jnp.argmax(is_left)]),
    ]


def _given_first(given: jax.Array, end: State) -> State:
    """Return the state with all the given items first, in their own order and with a gain of 0."""
    is_given = take(membership(given, len(end.rules.free)), end.items)
    items = jnp.concatenate([given, jnp.where(is_given, PADDING, end.items)])
    order = compact(jnp.where(items >= 0, jnp.arange(len(items)), PADDING), len(end.items))
    gains = take(jnp.pad(end.gains, (len(given), 0)), order)
    return end._replace(items=jnp.where(order >= 0, take(items, order), PADDING), gains=gains)
