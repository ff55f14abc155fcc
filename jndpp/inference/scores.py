"""Next-item scores, and the recommendations that follow from them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.schur import require_exists, schur_of
from jndpp.kernels.kernel import Kernel, require_kernel
from jndpp.kernels.parts import Parts, parts_of
from jndpp.kernels.subsets import PADDING, Subsets, as_subsets, membership, size_of
from jndpp.numerics import linalg
from jndpp.numerics.checks import as_count, require_memory
from jndpp.numerics.devices import compiled, map_in_chunks


def next_item_scores(kernel: Kernel, items: Subsets) -> jax.Array:
    """det(L over items + i) / det(L over items) for every item i. Costs O(Md²) once, and O(Md) an item in `items`.

    Returns:
        `[..., M]` for subsets `[..., width]`; 0 for the items already in. Where det L over the items is zero, as for
        one item of a skew-only kernel, this raises, or gives NaN if traced.

    >>> scores = jndpp.next_item_scores(jndpp.from_dense([[2, 1], [1, 2]]), [0])
    >>> [round(score, 3) for score in scores.tolist()]
    [0.0, 1.5]
    """
    require_kernel(kernel)
    items = as_subsets("items", items, kernel.num_items)
    count = math.prod(items.shape[:-1])
    require_memory(f"scoring {count:,} baskets", count * kernel.num_items * kernel.features.dtype.itemsize)
    scores, exists = _next_item_scores(parts_of(kernel), items)
    require_exists("items", items, exists)
    return scores


def recommend(kernel: Kernel, items: Subsets, k: int) -> jax.Array:
    """The `k` items with the highest `next_item_scores`, best first, as `[..., k]`. Costs what those do.

    Items of score zero are never recommended, so the result ends in padding where too few remain. Where the scores do
    not exist this raises, or gives only padding if traced.

    >>> jndpp.recommend(jndpp.from_features(jnp.diag(jnp.array([1.0, 3.0, 2.0]))), [1], 3).tolist()
    [2, 0, -1]
    """
    require_kernel(kernel)
    items, k = as_subsets("items", items, kernel.num_items), as_count("k", k)
    require_memory(f"k={k:,}", 4 * k * math.prod(items.shape[:-1]))
    best, exists = _recommend(parts_of(kernel), items, k=k)
    require_exists("items", items, exists)
    return best


class Scores(NamedTuple):
    """The scores are `unit` · exp(`log_scale`), kept apart so that they can be ranked even where they overflow."""

    unit: jax.Array
    log_scale: jax.Array

    def values(self) -> jax.Array:
        return linalg.times_exp(self.unit, self.log_scale)

    def logs(self) -> jax.Array:
        return linalg.safe_log(self.unit) + self.log_scale


def map_scores(function: Callable[..., Any], parts: Parts, items: jax.Array, *extras: jax.Array) -> Any:
    """`function(Scores, subset, *extras)` for each subset, never holding all the scores; and whether they exist."""
    features, num_features = parts.features, parts.features.shape[1]
    largest = jnp.abs(features).max(axis=1)
    largest = largest if parts.diagonal is None else jnp.maximum(largest, jnp.sqrt(parts.diagonal))
    shrink = lax.stop_gradient(1 / linalg.positive_or_one(largest))[:, None]

    def terms(left: jax.Array | None, right: jax.Array | None) -> jax.Array:
        """Scaling after the product spares a copy of the features."""
        first, second = (features if matrix is None else features @ matrix for matrix in (left, right))
        return (first * shrink) * (second * shrink)

    alone = terms(None if parts.inner is None else linalg.symmetric_part(parts.inner), None).sum(axis=1)
    floor = 0 if parts.diagonal is None else parts.diagonal * shrink[:, 0] * shrink[:, 0]
    log_scale = parts.qualities() - 2 * jnp.log(shrink[:, 0])
    width = min(items.shape[-1], parts.largest)

    def apply(arrays: tuple[jax.Array, ...]) -> Any:
        subset = arrays[0]
        left, right, _, exists = schur_of(parts, subset)
        drops = terms(left @ right, None) if 2 * width > num_features else terms(left, right.T)
        scores = alone - drops.sum(axis=1)
        # What is within the rounding error of the subtraction is zero, as when the subset has used up the rank.
        real = scores + floor > linalg.noise_level(features) * jnp.maximum(alone, jnp.abs(drops).sum(axis=1))
        scores = jnp.where(real & (size_of(subset) < parts.largest), scores, 0 * lax.stop_gradient(alone)) + floor
        scores = jnp.where(membership(subset, parts.num_items), 0 * lax.stop_gradient(scores), scores)
        return function(Scores(jnp.where(exists, scores, jnp.nan), log_scale), *arrays), exists

    return map_in_chunks(
        apply, (items, *extras), items.shape[:-1], 8 * parts.num_items * (min(width, num_features) + 1)
    )


@compiled
def _next_item_scores(parts: Parts, items: jax.Array) -> tuple[jax.Array, jax.Array]:
    return map_scores(lambda scores, _: scores.values(), parts, items)


@compiled
def _recommend(parts: Parts, items: jax.Array, *, k: int) -> tuple[jax.Array, jax.Array]:
    def best(scores: Scores, _: jax.Array) -> jax.Array:
        values, numbers = lax.top_k(scores.logs(), min(k, parts.num_items))
        return jnp.pad(jnp.where(values > -jnp.inf, numbers, PADDING), (0, k - len(values)), constant_values=PADDING)

    return map_scores(best, lax.stop_gradient(parts), items)
