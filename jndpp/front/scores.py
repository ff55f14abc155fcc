"""`next_item_scores`, `recommend` and `component_probs`: what is likely to go with a cart.

A "cart" is a subset A of the M items, written as item numbers `[width]` with −1 as padding. The score of another item i
is P(Y = A ∪ {i}) / P(Y = A), which "exists" if P(Y = A) > 0. A `Scorer` holds what is needed to compute it, for a
kernel of d features or a mixture of C components, which share one kernel and differ in their qualities.

This file checks and pads the arguments, and explains failures. Padding rounds shapes up so that similar calls share a
compiled program. It is done only for "local" arrays, which are not traced and lie on one device or on the host.
"""

import functools
import math
from typing import Any

import jax
import numpy as np

from jndpp.data.catalog import Labelled
from jndpp.data.subsets import Subsets, as_subsets
from jndpp.front.labels import labels_for, numbers_for, without_padding
from jndpp.front.masks import as_selection
from jndpp.front.padding import for_catalogue, in_round_shapes, with_round_catalogue, with_width
from jndpp.front.structure import scorer_of
from jndpp.front.verdicts import PAST_THE_RANK, require_exists
from jndpp.inference.recommend import best_items
from jndpp.inference.scores import Scorer, all_scores, posteriors
from jndpp.kernels.mixture import AnyKernel, Mixture, shared_kernel
from jndpp.numerics.checks import as_count, positions
from jndpp.numerics.memory import require_memory
from jndpp.numerics.placement import is_local, is_traced, on_input_device
from jndpp.numerics.shapes import round_size
from jndpp.numerics.warning import warn
from jndpp.sampling.plans.sampler import Sampler, limits_of


@on_input_device
def next_item_scores(kernel: AnyKernel | Sampler, items: Subsets) -> jax.Array:
    """P(Y = items + i) / P(Y = items) for every item i. Costs O(Md²) once, and O(Md) an item in `items`.

    `kernel` may be the result of `prepare`, which has done the first part.

    Returns:
        `[..., M]` for subsets `[..., width]`; 0 for the items already in. Where det L over the items is zero, as for
        one item of a skew-only kernel, this raises, or gives NaN if traced.

    >>> scores = jndpp.next_item_scores(jndpp.from_dense([[2, 1], [1, 2]]), [0])
    >>> [round(score, 3) for score in scores.tolist()]
    [0.0, 1.5]
    """
    num_items = _num_items(kernel)
    items = as_subsets("items", items, num_items)
    scorer, (items,) = _scorer_for(kernel, items)
    count = math.prod(items.shape[:-1])
    num_bytes = count * num_items * scorer.parts.dtype.itemsize
    require_memory(f"scoring {count:,} baskets", num_bytes, (scorer, items))
    scores, exists = in_round_shapes(all_scores, scorer, items)
    require_exists("items", items, exists, scorer)
    return with_width(scores, num_items)


@on_input_device
def component_probs(mixture: Mixture, items: Subsets) -> jax.Array:
    """P(c given Y = items) for subsets `[..., width]`, as `[..., C]`. Costs O(CMd²) once, and O(C) an item.

    A subset of probability zero raises, or gives NaN if traced.

    >>> either = jndpp.Mixture(jndpp.from_features(jnp.eye(2)), [[0.0, -jnp.inf], [0.0, 0.0]])
    >>> [[round(prob, 3) for prob in row] for row in jndpp.component_probs(either, [[0], [1]]).tolist()]
    [[0.667, 0.333], [0.0, 1.0]]
    """
    if not isinstance(mixture, Mixture):
        raise TypeError(f"mixture must be a Mixture, got {type(mixture).__name__}")
    scorer, (items,) = _scorer_for(mixture, as_subsets("items", items, mixture.num_items))
    probs, exists = in_round_shapes(posteriors, scorer, items)
    require_exists("items", items, exists, scorer)
    return probs


@on_input_device
def recommend(
    kernel: AnyKernel | Sampler | Labelled,
    items: Subsets,
    k: int,
    *,
    candidates: Subsets | None = None,
    exclude: Subsets | None = None,
    return_scores: bool = False,
) -> Any:
    """The `k` items with the highest `next_item_scores`, best first. Costs what those do.

    Args:
        kernel: a kernel or a mixture, or for many calls the result of `prepare`. With a `Fit`, the carts,
            `candidates` and `exclude` hold labels, and the results are lists, with labels and no padding.
        items: the carts, as subsets `[..., width]`.
        k: how many items to return.
        candidates: the only items to choose from, as subsets or boolean masks `[..., M]`, for all carts or one each.
            With n of them as item numbers, the cost follows n and not M. A traced mixture that is not prepared also
            computes its normalisers, in O(CMd²).
        exclude: items never to return, in the same forms. One that is in the cart still informs the scores.
        return_scores: return `(items, scores)`, with a score of 0 for padding.

    Returns:
        `[..., k]`. Items of score zero are never recommended, so it ends in padding where too few remain. For a cart
        of probability zero this raises and says which, or if traced gives only padding and scores of NaN.

    >>> kernel = jndpp.from_features(jnp.diag(jnp.array([1.0, 3.0, 2.0])))
    >>> jndpp.recommend(kernel, [1], 3).tolist(), jndpp.recommend(kernel, [1], 1, exclude=[2]).tolist()
    ([2, 0, -1], [0])
    """
    if isinstance(kernel, Labelled):
        chosen, scores = recommend(
            kernel.kernel,
            numbers_for(kernel, "items", items),
            k,
            # These two may name products that the fit has never seen, which are ignored.
            candidates=numbers_for(kernel, "candidates", candidates, drop_unknown=True),
            exclude=numbers_for(kernel, "exclude", exclude, drop_unknown=True),
            return_scores=True,
        )
        labels = labels_for(kernel, chosen)
        return (labels, without_padding(np.asarray(scores), np.asarray(chosen))) if return_scores else labels
    num_items, k = _num_items(kernel), as_count("k", k)
    items = as_subsets("items", items, num_items)
    filters = {
        name: None if each is None else as_selection(name, each, num_items)
        for name, each in (("candidates", candidates), ("exclude", exclude))
    }
    shapes = {name: np.shape(each)[:-1] for name, each in {"items": items, **filters}.items() if each is not None}
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(
            f"candidates and exclude must be for all carts or one each; got leading axes {shapes}"
        ) from None
    require_memory(f"k={k:,}", 8 * k * math.prod(shape), (kernel, items, filters))

    scorer, selections = _scorer_for(kernel, items, *filters.values())
    width = items.shape[-1]
    cart_bytes = scorer.elements(width, num_items) * scorer.parts.dtype.itemsize
    require_memory(f"items, with carts {width:,} wide,", cart_bytes, (scorer, selections))
    capacity = round_size(k) if is_local(scorer, selections) else k
    best = in_round_shapes(functools.partial(best_items, k=capacity), scorer, *selections)
    require_exists("items", items, best.exists, scorer)
    if not is_traced(best) and (full := np.asarray(best.full) & ((items >= 0).sum(axis=-1) < num_items)).any():
        warn(
            f"items holds a cart{positions('items', full)} that fills the kernel's rank, so no item can join it and it "
            f"gets only padding. {PAST_THE_RANK}"
        )
    chosen = with_width(best.items, k)
    return (chosen, with_width(best.scores, k)) if return_scores else chosen


def _num_items(kernel: AnyKernel | Sampler) -> int:
    return limits_of(kernel).num_items if isinstance(kernel, Sampler) else shared_kernel(kernel).num_items


def _scorer_for(kernel: AnyKernel | Sampler, carts: Any, *others: Any) -> tuple[Scorer, list[Any]]:
    """Return the `Scorer` of `kernel`, and a list of `carts` and the `others`, made to fit its number of items.

    That number may have been rounded up with items of probability zero. Each of `others` is subsets, masks or None.
    """
    scorer = kernel._scorer if isinstance(kernel, Sampler) else scorer_of(with_round_catalogue(kernel, carts, others))
    if scorer is None:
        raise TypeError("kernel was prepared from a MarginalKernel, which has no L to score subsets with")
    # Local carts will be padded to a round width. Their true length lets the pass over all items skip that padding.
    if is_local(scorer, carts):
        scorer = scorer._replace(longest=np.int32((carts >= 0).sum(axis=-1).max(initial=0)))
    return scorer, [for_catalogue(each, _num_items(kernel), scorer.parts.num_items) for each in (carts, *others)]
