"""The k items with the highest next-item scores P(A + i) / P(A) for a cart A, among those that may be offered."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.inference.scores import Scorer, is_among
from jndpp.kernels.subsets import PADDING, distinct, is_valid_selection, size_of
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import map_in_chunks


class Best(NamedTuple):
    """`items` and `scores` `[..., k]`, whether the cart `exists`, and whether it is `full`, with room for no item."""

    items: jax.Array
    scores: jax.Array
    exists: jax.Array
    full: jax.Array


@compiled
def best_items(scorer: Scorer, items: jax.Array, candidates: Any, exclude: Any, *, k: int) -> Best:
    """Return the `k` best items to add to each cart in `items` `[..., width]`, best first, and then padding.

    `candidates` are the items that may be offered, and `exclude` those that may not. Each is None, item numbers
    `[..., n]` or a mask `[..., M]`, and all leading axes broadcast. Listed candidates are the only items scored.
    """
    num_items, listed = scorer.parts.num_items, candidates is not None and candidates.dtype != bool
    shape = np.broadcast_shapes(*(each.shape[:-1] for each in (items, candidates, exclude) if each is not None))

    def pool_of(candidates: Any) -> tuple[jax.Array, Any]:
        if not listed:
            return jnp.arange(num_items, dtype=jnp.int32), scorer.among(None)
        numbers = distinct(candidates)
        return numbers, scorer.among(numbers)

    shared = None if listed and candidates.ndim > 1 else pool_of(candidates)

    def best(own: tuple[Any, ...]) -> Best:
        cart, allowed, banned = (
            whole if part is None else part for part, whole in zip(own, (items, candidates, exclude), strict=True)
        )
        numbers, scores_after = shared or pool_of(allowed)
        scores, exists = scores_after(cart)
        logs = lax.stop_gradient(scores.logs())
        for selection, keep in ((allowed, True), (banned, False)):
            if selection is not None:
                exists &= is_valid_selection(selection, num_items)
                if not (keep and listed):
                    named = selection[numbers] if selection.dtype == bool else is_among(numbers, selection, not listed)
                    logs = jnp.where(named == keep, logs, -jnp.inf)
        top, slots = lax.top_k(logs, min(k, len(logs)))
        found, spare = exists & (top > -jnp.inf), (0, k - len(top))
        values = jnp.where(exists, jnp.pad(jnp.where(found, scores.values()[slots], 0), spare), jnp.nan)
        none_can_join = not listed and (size_of(cart) > 0) & (scores.unit == 0).all()
        full = (size_of(cart) >= scorer.parts.largest) | none_can_join
        chosen = jnp.pad(jnp.where(found, numbers[slots], PADDING), spare, constant_values=PADDING)
        return Best(items=chosen, scores=values, exists=exists, full=full)

    own = tuple(
        None if each is None or (position and each.ndim == 1) else jnp.broadcast_to(each, (*shape, each.shape[-1]))
        for position, each in enumerate((items, candidates, exclude))
    )
    elements = scorer.elements(items.shape[-1], candidates.shape[-1] if listed else num_items)
    if shared is None:
        elements += candidates.shape[-1] * scorer.elements(1, 0)
    return map_in_chunks(best, own, shape, elements)
