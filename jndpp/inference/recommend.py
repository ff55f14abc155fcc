"""The k items with the highest next-item scores for a cart, among the items that may be offered.

A cart is a subset A of the M items, and the next-item score of an item i is P(Y = A ∪ {i}) / P(Y = A). For one
L-ensemble that is det L_{A ∪ {i}} / det L_A. A `Scorer` computes the scores, for a kernel or for a mixture of kernels.
It gives the cart's own items the score zero. This module filters and ranks the scores.

A subset is a vector of item numbers, in which `PADDING` (−1) fills the unused places. A "selection" is either a subset
or a boolean mask `[M]`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.inference.scores import Scorer, Scores, is_among
from jndpp.kernels.subsets import PADDING, distinct, is_valid_selection, size_of
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import map_in_chunks


class Best(NamedTuple):
    """The recommendations for a batch of carts.

    Attributes:
        items: `[..., k]`, best first. They end in padding where fewer than k items may be offered and have a positive
            score, and they are all padding where `exists` is false.
        scores: `[..., k]`, the scores of those items. They are 0 for padding, and NaN where `exists` is false.
        exists: `[...]`, whether the question has an answer: P(Y = cart) is positive, and no item is out of range.
        full: `[...]`, whether it is known that no single item can join the cart, as when it has used up the rank.
    """

    items: jax.Array
    scores: jax.Array
    exists: jax.Array
    full: jax.Array


class _Request(NamedTuple):
    """A `cart`, the selection of `candidates` that may be offered or None, and the selection to `exclude` or None."""

    cart: jax.Array
    candidates: jax.Array | None
    exclude: jax.Array | None


class _Pool(NamedTuple):
    """The items that get a score.

    Attributes:
        numbers: their item numbers, `[n]`.
        scores_after: a function from a cart to their scores `[n]`, and whether the cart has a positive probability.
        is_catalogue: whether they are all the M items, in order.
    """

    numbers: jax.Array
    scores_after: Callable[[jax.Array], tuple[Scores, jax.Array]]
    is_catalogue: bool


@compiled
def best_items(
    scorer: Scorer, items: jax.Array, candidates: jax.Array | None, exclude: jax.Array | None, *, k: int
) -> Best:
    """Return the `k` best items to add to each of the carts `items` `[..., width]`.

    `candidates` are the only items that may be offered, and `exclude` are items that may not be. Each is None, subsets
    `[..., n]` or masks `[..., M]`. The leading axes of the three arrays broadcast. Where the candidates are subsets,
    no other item is scored, so that the cost follows n and not M.
    """
    batch_shape = np.broadcast_shapes(*(each.shape[:-1] for each in (items, candidates, exclude) if each is not None))
    listed = None if candidates is None or candidates.dtype == bool else candidates
    # Setting up a pool takes a pass over its items. That is done once, unless each cart has a list of its own.
    has_own_pools = listed is not None and listed.ndim > 1
    shared_pool = None if has_own_pools else _pool_of(scorer, listed)

    def for_each_cart(array: jax.Array) -> jax.Array:
        return jnp.broadcast_to(array, (*batch_shape, array.shape[-1]))

    # A selection with no leading axes serves all the carts. It is left out of the batch, and so is not copied.
    batch = _Request(
        cart=for_each_cart(items),
        candidates=None if candidates is None or candidates.ndim == 1 else for_each_cart(candidates),
        exclude=None if exclude is None or exclude.ndim == 1 else for_each_cart(exclude),
    )

    def answer(own: _Request) -> Best:
        request = _Request(
            cart=own.cart,
            candidates=candidates if own.candidates is None else own.candidates,
            exclude=exclude if own.exclude is None else own.exclude,
        )
        pool = _pool_of(scorer, request.candidates) if shared_pool is None else shared_pool
        return _best_for_cart(scorer, pool, request, k)

    # The working memory of one cart, in array elements, decides how many carts are answered at a time.
    pool_size = scorer.parts.num_items if listed is None else listed.shape[-1]
    elements = scorer.elements(items.shape[-1], pool_size)
    if has_own_pools:  # Each cart also gathers the kernel's data for every one of its candidates.
        elements += pool_size * scorer.elements(1, 0)
    return map_in_chunks(answer, batch, batch_shape, elements)


def _pool_of(scorer: Scorer, listed: jax.Array | None) -> _Pool:
    """Return the pool of the items in the subset `listed`, each taken once, or of all the items if it is None."""
    if listed is None:
        numbers = jnp.arange(scorer.parts.num_items, dtype=jnp.int32)
        return _Pool(numbers=numbers, scores_after=scorer.among(None), is_catalogue=True)
    numbers = distinct(listed)
    return _Pool(numbers=numbers, scores_after=scorer.among(numbers), is_catalogue=False)


def _best_for_cart(scorer: Scorer, pool: _Pool, request: _Request, k: int) -> Best:
    """Return the `k` best items of the `pool` for one request, with no leading axes."""
    cart, candidates, exclude = request

    # Items are ranked by the logs of their scores, which do not overflow. One that may not be offered gets −inf.
    scores, exists = pool.scores_after(cart)
    logs = lax.stop_gradient(scores.logs())
    if candidates is not None:
        exists &= is_valid_selection(candidates, scorer.parts.num_items)
        if pool.is_catalogue:  # Any other pool holds only candidates.
            logs = jnp.where(_is_selected(pool, candidates), logs, -jnp.inf)
    if exclude is not None:
        exists &= is_valid_selection(exclude, scorer.parts.num_items)
        logs = jnp.where(_is_selected(pool, exclude), -jnp.inf, logs)

    # Take the best. A pool of fewer than k items leaves places at the end to be padded.
    top_logs, positions = lax.top_k(logs, min(k, len(logs)))
    is_offered, pad_widths = exists & (top_logs > -jnp.inf), (0, k - len(top_logs))
    top_scores = jnp.pad(jnp.where(is_offered, scores.values()[positions], 0), pad_widths)
    top_scores = jnp.where(exists, top_scores, jnp.nan)

    # `parts.size_bound` bounds the rank by the kernel's shapes. A lower rank shows where every item has the score zero
    # even before its quality is applied, which is what `scores.unit` holds. Only the whole catalogue can show that. An
    # empty cart has used nothing up, even where a skew-symmetric kernel gives every single item the score zero.
    none_can_join = (size_of(cart) > 0) & (scores.unit == 0).all() if pool.is_catalogue else False
    full = (size_of(cart) >= scorer.parts.size_bound) | none_can_join

    top_items = jnp.pad(jnp.where(is_offered, pool.numbers[positions], PADDING), pad_widths, constant_values=PADDING)
    return Best(items=top_items, scores=top_scores, exists=exists, full=full)


def _is_selected(pool: _Pool, selection: jax.Array) -> jax.Array:
    """Return whether each item of the `pool` is in the `selection`, `[n]`."""
    if selection.dtype == bool:
        return selection[pool.numbers]
    return is_among(pool.numbers, selection, pool.is_catalogue)
