"""`recommend`: the best next items, among those that a shop can offer."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.inference.schur import PAST_THE_RANK, require_exists
from jndpp.inference.scores import Prepared, Scorer, is_among, scorer_of
from jndpp.kernels.masks import as_selection, is_sound
from jndpp.kernels.mixture import AnyKernel
from jndpp.kernels.rounding import in_round_shapes
from jndpp.kernels.subsets import PADDING, Subsets, as_subsets, distinct, size_of
from jndpp.numerics.checks import as_count, is_traced, positions, warn
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import map_in_chunks
from jndpp.numerics.memory import require_memory


def recommend(
    kernel: AnyKernel | Prepared,
    items: Subsets,
    k: int,
    *,
    candidates: Subsets | None = None,
    exclude: Subsets | None = None,
    return_scores: bool = False,
) -> Any:
    """The `k` items with the highest `next_item_scores`, best first. Costs what those do.

    Args:
        kernel: a kernel or a mixture, or for many calls the result of `prepare`.
        items: the carts, as subsets `[..., width]`.
        k: how many items to return.
        candidates: the only items to choose from, as subsets or boolean masks `[..., M]`, for all carts or one each.
            With n of them as item numbers, the cost follows n and not M. A traced mixture adds its normalisers.
        exclude: items never to return, in the same forms. One that is in the cart still informs the scores.
        return_scores: return `(items, scores)`, with a score of 0 for padding.

    Returns:
        `[..., k]`. Items of score zero are never recommended, so it ends in padding where too few remain. For a cart
        of probability zero this raises and says which, or if traced gives only padding and scores of NaN.

    >>> kernel = jndpp.from_features(jnp.diag(jnp.array([1.0, 3.0, 2.0])))
    >>> jndpp.recommend(kernel, [1], 3).tolist(), jndpp.recommend(kernel, [1], 1, exclude=[2]).tolist()
    ([2, 0, -1], [0])
    """
    scorer, k = scorer_of(kernel), as_count("k", k)
    items = as_subsets("items", items, scorer.parts.num_items)
    filters = {
        name: None if each is None else as_selection(name, each, scorer.parts.num_items)
        for name, each in (("candidates", candidates), ("exclude", exclude))
    }
    shapes = {name: np.shape(each)[:-1] for name, each in {"items": items, **filters}.items() if each is not None}
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(
            f"candidates and exclude must be for all carts or one each; got leading axes {shapes}"
        ) from None
    require_memory(f"k={k:,}", 8 * k * math.prod(shape), (scorer, items, filters))

    best = in_round_shapes(functools.partial(_recommend, k=k), scorer.told_of(items), items, *filters.values())
    require_exists("items", items, best.exists, scorer.parts.largest)
    if not is_traced(best) and (full := jax.device_get(best.full)).any():
        warn(
            f"items holds a cart{positions('items', full)} that fills the kernel's rank, so no item can join it and it "
            f"gets only padding. {PAST_THE_RANK}"
        )
    return (best.items, best.scores) if return_scores else best.items


class _Best(NamedTuple):
    items: jax.Array
    scores: jax.Array
    exists: jax.Array
    full: jax.Array


@compiled
def _recommend(scorer: Scorer, items: jax.Array, candidates: Any, exclude: Any, *, k: int) -> _Best:
    num_items, listed = scorer.parts.num_items, candidates is not None and candidates.dtype != bool
    shape = np.broadcast_shapes(*(each.shape[:-1] for each in (items, candidates, exclude) if each is not None))

    def pool_of(candidates: Any) -> tuple[jax.Array, Any]:
        if not listed:
            return jnp.arange(num_items, dtype=jnp.int32), scorer.among(None)
        numbers = distinct(candidates)
        return numbers, scorer.among(numbers)

    shared = None if listed and candidates.ndim > 1 else pool_of(candidates)

    def best(own: tuple[Any, ...]) -> _Best:
        cart, allowed, banned = (
            whole if part is None else part for part, whole in zip(own, (items, candidates, exclude), strict=True)
        )
        numbers, scores_after = shared or pool_of(allowed)
        scores, exists = scores_after(cart)
        logs = lax.stop_gradient(scores.logs())
        for selection, keep in ((allowed, True), (banned, False)):
            if selection is not None:
                exists &= is_sound(selection, num_items)
                if not (keep and listed):
                    named = selection[numbers] if selection.dtype == bool else is_among(numbers, selection, not listed)
                    logs = jnp.where(named == keep, logs, -jnp.inf)
        top, slots = lax.top_k(logs, min(k, len(logs)))
        found, spare = exists & (top > -jnp.inf), (0, k - len(top))
        values = jnp.where(exists, jnp.pad(jnp.where(found, scores.values()[slots], 0), spare), jnp.nan)
        none_can_join = not listed and (size_of(cart) > 0) & (scores.unit == 0).all()
        spent = (size_of(cart) >= scorer.parts.largest) | none_can_join
        chosen = jnp.pad(jnp.where(found, numbers[slots], PADDING), spare, constant_values=PADDING)
        return _Best(chosen, values, exists, spent & (size_of(cart) < num_items))

    own = tuple(
        None if each is None or (position and each.ndim == 1) else jnp.broadcast_to(each, (*shape, each.shape[-1]))
        for position, each in enumerate((items, candidates, exclude))
    )
    elements = scorer.elements(items.shape[-1], candidates.shape[-1] if listed else num_items)
    if shared is None:
        elements += candidates.shape[-1] * scorer.elements(1, 0)
    return map_in_chunks(best, own, shape, elements)
