"""`next_item_scores` and `recommend`: what is likely to go with a cart."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.data.catalog import Labelled
from jndpp.data.subsets import Subsets, as_subsets
from jndpp.inference.labels import labels_for, numbers_for, require_numbers
from jndpp.inference.schur import factorized
from jndpp.inference.scores import Prepared, Scorer, for_scores
from jndpp.kernels.kernel import MarginalKernel
from jndpp.kernels.masks import as_subsets_or_masks, batch_shape, is_selected, is_valid_selection
from jndpp.kernels.mixture import AnyKernel, shared_kernel
from jndpp.kernels.subsets import PADDING, membership, padded_to, size_of, take
from jndpp.numerics import linalg
from jndpp.numerics.checks import as_count, positions, require_choice
from jndpp.numerics.door import door, in_round_shapes, round_size
from jndpp.numerics.loops import map_requests, only_if
from jndpp.numerics.memory import require_memory
from jndpp.numerics.placement import is_local, is_traced, resized, summary
from jndpp.numerics.status import PAST_THE_RANK, Fault, Status, fault, first_of, raise_for
from jndpp.numerics.warning import warn

# Up to this many items, all are scored in full.
_MAX_UNSIFTED = 1024


def next_item_scores(kernel: AnyKernel | Prepared, items: Subsets) -> jax.Array:
    """P(Y = items + i) / P(Y = items) for every item i. Costs O(Md²) once, and O(Md) an item in `items`.

    `kernel` may be the result of `prepare`, which has done the first part.

    Returns:
        `[..., M]` for subsets `[..., width]`; 0 for the items already in. Where det L over the items is zero, as for
        one item of a skew-only kernel, this raises, or gives NaN if traced.

    >>> scores = jndpp.next_item_scores(jndpp.from_dense([[2, 1], [1, 2]]), [0])
    >>> [round(score, 3) for score in scores.tolist()]
    [0.0, 1.5]
    """
    model, shared, carts = _checked(kernel, items)
    count = math.prod(carts.shape[:-1])
    require_memory(f"scoring {count:,} baskets", count * shared.num_items * shared.dtype.itemsize, (model, carts))
    scores, found = in_round_shapes(_all_scores, model, carts)
    raise_for(found, "items", carts, rank=shared.size_bound)
    return scores


def recommend(
    kernel: AnyKernel | Prepared | Labelled,
    items: Subsets,
    k: int,
    *,
    candidates: Subsets | None = None,
    exclude: Subsets | None = None,
    errors: str = "raise",
    return_scores: bool = False,
) -> Any:
    """The `k` items with the highest `next_item_scores`, best first. Costs what those do.

    Args:
        kernel: a kernel or a mixture, or for many calls the result of `prepare`. With a `Fit`, which is as quick,
            the carts, `candidates` and `exclude` hold labels, and the results are lists of labels with no padding.
        items: the carts, as subsets `[..., width]`.
        k: how many items to return.
        candidates: the only items to choose from, as subsets or boolean masks `[..., M]`, for all carts or one each.
            With n of them as item numbers, the cost follows n and not M. A mixture that is not prepared also computes
            its normalisers, in O(CMd²).
        exclude: items never to return, in the same forms. One that is in the cart still informs the scores.
        errors: `"drop"` leaves the labels that a `Fit` does not know out of the carts, with a warning. In
            `candidates` and `exclude` they always are.
        return_scores: return `(items, scores)`, with a score of 0 for padding.

    Returns:
        `[..., k]`. Items of score zero are never recommended, so it ends in padding where too few remain. For a cart
        of probability zero this raises and says which, or if traced gives only padding and scores of NaN.

    >>> kernel = jndpp.from_features(jnp.diag(jnp.array([1.0, 3.0, 2.0])))
    >>> jndpp.recommend(kernel, [1], 3).tolist(), jndpp.recommend(kernel, [1], 1, exclude=[2]).tolist()
    ([2, 0, -1], [0])
    """
    require_choice("errors", errors, ("raise", "drop"))
    if isinstance(kernel, Labelled):
        chosen, scores = recommend(
            kernel._kept(for_scores),
            numbers_for(kernel, "items", items, drop_unknown=errors == "drop"),
            k,
            candidates=numbers_for(kernel, "candidates", candidates, drop_unknown=True),
            exclude=numbers_for(kernel, "exclude", exclude, drop_unknown=True),
            return_scores=True,
        )
        labels = labels_for(kernel, chosen := np.asarray(chosen))
        return (labels, _unpadded(np.asarray(scores), chosen)) if return_scores else labels

    require_numbers(kernel, candidates=candidates, exclude=exclude)
    (model, shared, carts), k = _checked(kernel, items), as_count("k", k)
    candidates = None if candidates is None else as_subsets_or_masks("candidates", candidates, shared.num_items)
    exclude = None if exclude is None else as_subsets_or_masks("exclude", exclude, shared.num_items)
    shape = batch_shape(items=(carts, 1), candidates=(candidates, 1), exclude=(exclude, 1))
    arguments = model, carts, candidates, exclude
    require_memory(f"k={k:,}", 8 * k * math.prod(shape), arguments)
    # Cutting a result takes a tenth of a call, so the round lengths are those that people ask for.
    length = next((each for each in (10, 20, 50, 100) if each >= k), round_size(k)) if is_local(arguments) else k
    best = in_round_shapes(functools.partial(_best, k=length), *arguments)
    raise_for(best.fault, "items", carts, rank=shared.size_bound)
    if not is_traced(best) and (is_full := summary(lambda _, flags: flags, best.is_full)).any():
        warn(
            f"items holds a cart{positions('items', is_full)} that fills the kernel's rank, so no item can join it and "
            f"it gets only padding. {PAST_THE_RANK}"
        )
    chosen = resized(best.items, {-1: k})
    return (chosen, resized(best.scores, {-1: k})) if return_scores else chosen


def _checked(kernel: Any, items: Subsets) -> tuple[Any, Any, Any]:
    """Return no more of the model than scores need, its shared kernel, and the carts."""
    is_prepared = isinstance(kernel, Prepared)
    model = Prepared(kernel._kernel, kernel._normalized, kernel._tables) if is_prepared else Prepared(kernel)
    if is_prepared and isinstance(kernel._kernel, MarginalKernel):
        raise TypeError("kernel was prepared from a MarginalKernel, which has no L to score subsets with")
    require_numbers(kernel, items=items)
    shared = shared_kernel(model._kernel)
    carts = as_subsets("items", items, shared.num_items)
    require_memory(f"items, with carts {carts.shape[-1]:,} wide,", 32 * carts.shape[-1] ** 2, (model, carts))
    return model, shared, carts


def _unpadded(values: np.ndarray, items: np.ndarray) -> list[Any]:
    return values[items >= 0].tolist() if values.ndim == 1 else list(map(_unpadded, values, items))


@door
def _all_scores(model: Any, carts: jax.Array) -> tuple[jax.Array, Fault]:
    scorer = Scorer.of(model)

    def for_one(cart: jax.Array) -> tuple[jax.Array, Fault]:
        scores, found = scorer.scores(cart)
        return found.nan_in(scores.values()).astype(scorer.kernel.dtype), found

    return map_requests(for_one, [(carts, 1)], scorer.elements(carts.shape[-1], scorer.kernel.num_items))


class _Best(NamedTuple):
    items: jax.Array
    scores: jax.Array
    fault: Fault
    is_full: jax.Array


@door
def _best(model: Any, carts: jax.Array, candidates: jax.Array | None, exclude: jax.Array | None, *, k: int) -> _Best:
    scorer = Scorer.of(model)
    num_items, is_listed = scorer.kernel.num_items, candidates is not None and candidates.dtype != bool

    is_long = not is_listed and scorer.diagonal is not None and num_items > max(16 * k, _MAX_UNSIFTED)

    def for_one(cart: jax.Array, candidates: Any, exclude: Any) -> _Best:
        known = factorized(scorer.kernel, cart, scorer.diagonal)

        def is_offered(listed: jax.Array | None) -> jax.Array:
            is_candidate = True if is_listed or candidates is None else take(candidates, listed)
            return is_candidate & ~is_selected(exclude, listed, num_items)

        def best_of(listed: jax.Array | None) -> tuple[_Best, jax.Array]:
            """Also return the log of the k-th score. The items that are `listed` are in ascending order."""
            scores, found = scorer.scores(cart, listed, known)
            for selection in (candidates, exclude):
                found = first_of(found, fault(~is_valid_selection(selection, num_items), Status.BAD_REQUEST))
            is_new = True if listed is None else listed > jnp.append(PADDING, listed[:-1])
            logs = jnp.where(found.ok & is_new & is_offered(listed), lax.stop_gradient(scores.logs()), -jnp.inf)
            at = _largest(logs, min(k, len(logs)))
            items = jnp.where(logs[at] > -jnp.inf, at if listed is None else listed[at], PADDING)
            values = jnp.where(items >= 0, jax.tree.map(lambda each: each[at], scores).values(), 0)
            size, is_spent = size_of(cart), listed is None and (scores.residuals == 0).all()
            is_full = ((size >= scorer.kernel.size_bound) | ((size > 0) & is_spent)) & (size < num_items)
            values = found.nan_in(jnp.pad(values, (0, k - len(at))))
            return _Best(padded_to(items, k), values, found, is_full), logs[at].min(initial=jnp.inf)

        if not is_long:
            return best_of(jnp.sort(candidates) if is_listed else None)[0]
        # Only a shortlist is scored, unless the bounds leave room for another item.
        constant, (factor, _) = lax.stop_gradient((scorer, known))
        bounds = constant.upper_bounds(cart, factor)
        is_valid, bounds = (
            (bounds < jnp.inf).all(),
            jnp.where(is_offered(None) & ~membership(cart, num_items), bounds, -jnp.inf),
        )
        top, shortlist = lax.optimization_barrier(lax.top_k(bounds.astype(jnp.float32), 2 * k + 1))
        best, last = best_of(jnp.sort(shortlist[:-1]))
        is_settled = is_valid & (last > top[-1] + 1e-6 * jnp.abs(last))
        return only_if(~is_settled, lambda _: best_of(None)[0], best)

    elements = scorer.elements(carts.shape[-1], num_items)
    if candidates is not None and is_listed:  # Each cart may gather the rows of its own candidates.
        elements = scorer.elements(carts.shape[-1] + min(scorer.kernel.table.shape[1], 512), candidates.shape[-1])
    return map_requests(for_one, [(carts, 1), (candidates, 1), (exclude, 1)], elements)


def _largest(logs: jax.Array, k: int) -> jax.Array:
    """Return the positions of the `k` largest values, best first, and the lowest first among equals."""

    def top(origin: jax.Array) -> jax.Array:  # A CPU's `top_k` sorts all the values unless they are float32.
        return lax.top_k((logs - linalg.finite_or_zero(origin)).astype(jnp.float32), k)[1]

    rough = logs[top(logs.max())]
    # Measured from the last of those, the values that decide who is in keep their digits.
    at = top(jnp.where(rough > -jnp.inf, rough, logs.max()).min(initial=jnp.inf))
    return lax.sort((-logs[at], at), num_keys=2)[1]
