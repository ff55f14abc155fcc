"""Conditioning on items, and the next-item scores and recommendations that follow from it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.kernels.kernel import Kernel, require_kernel
from jndpp.kernels.minors import bilinear, row_basis, with_unit_padding
from jndpp.kernels.subsets import (
    PADDING,
    Subsets,
    as_subsets,
    compact,
    has_repeat,
    in_range,
    membership,
    rows_of,
    size_of,
)
from jndpp.numerics import linalg
from jndpp.numerics.checks import as_count, is_traced, require_memory
from jndpp.numerics.devices import compiled, map_in_chunks


def condition(kernel: Kernel, *, include: Subsets | None = None, exclude: Subsets | None = None) -> Kernel:
    """The kernel of the other items, given that Y holds all of `include` and none of `exclude`. Costs O(Md + wd²).

    The result has the same M, with zero rows for the named items. Subsets `[..., w]` with leading axes give a batch of
    kernels to `vmap` over. It does not exist where det L over `include` is zero: that raises, or gives NaN if traced.

    >>> kernel = jndpp.condition(jndpp.from_dense([[2, 1], [1, 2]]), include=[0])
    >>> [round(value, 3) for value in jndpp.to_dense(kernel).diagonal().tolist()]
    [0.0, 1.5]
    """
    require_kernel(kernel)
    include = as_subsets("include", [] if include is None else include, kernel.num_items)
    exclude = as_subsets("exclude", [] if exclude is None else exclude, kernel.num_items)
    try:
        shape = np.broadcast_shapes(include.shape[:-1], exclude.shape[:-1])
    except ValueError:
        raise ValueError(f"include {include.shape} and exclude {exclude.shape} differ in their leading axes") from None
    require_memory(f"a batch of {math.prod(shape):,} conditioned kernels", math.prod(shape) * kernel.features.nbytes)
    conditioned, exists, disjoint = _condition(kernel, include, exclude, shape=shape)
    if not is_traced(disjoint) and not np.asarray(disjoint).all():
        raise ValueError("include and exclude name the same item, which has probability zero")
    _require_exists("include", include, exists)
    return conditioned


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
    scores, exists = _next_item_scores(kernel, items)
    _require_exists("items", items, exists)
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
    best, exists = _recommend(kernel, items, k=k)
    _require_exists("items", items, exists)
    return best


def map_scores(function: Callable[..., Any], kernel: Kernel, items: jax.Array, *extras: jax.Array) -> Any:
    """`function(scores [M], subset, *extras)` for each subset, never holding all the scores; and whether they exist."""
    features, num_features = kernel.features, len(kernel.inner)
    alone = ((features @ linalg.symmetric_part(kernel.inner)) * features).sum(axis=1)
    width = min(items.shape[-1], num_features)

    def apply(arrays: tuple[jax.Array, ...]) -> Any:
        subset = arrays[0]
        schur = _schur(kernel, subset)
        drops = (features @ schur.left) * (features @ schur.right.T)
        scores = alone - drops.sum(axis=1)
        # What is within the rounding error of the subtraction is zero, as when the subset has used up the rank.
        real = scores > linalg.noise_level(features) * jnp.maximum(alone, jnp.abs(drops).sum(axis=1))
        real &= ~membership(subset, kernel.num_items) & (size_of(subset) < num_features)
        scores = jnp.where(real, scores, 0 * lax.stop_gradient(alone))
        return function(jnp.where(schur.exists, scores, jnp.nan), *arrays), schur.exists

    return map_in_chunks(apply, (items, *extras), items.shape[:-1], 8 * kernel.num_items * (width + 1))


class _Schur(NamedTuple):
    """The inner matrix given a subset is X − left · right. `basis` spans its rows, scaled as in `equilibrate`."""

    left: jax.Array
    right: jax.Array
    basis: jax.Array
    exists: jax.Array


def _schur(kernel: Kernel, subset: jax.Array) -> _Schur:
    scales, unit = linalg.equilibrate(kernel.inner)
    items = compact(subset, min(len(subset), len(unit)))
    rows = rows_of(kernel.features, items) * scales
    mixing, _, row_condition = row_basis(rows, items >= 0)
    basis = mixing @ rows
    log_det, inverse = linalg.log_det_and_inverse(with_unit_padding(bilinear(basis, unit), items >= 0))
    regular = jnp.isfinite(log_det) & (
        jnp.maximum(row_condition, jnp.abs(inverse).max()) * linalg.noise_level(unit) < 1
    )
    exists = regular & in_range(subset, kernel.num_items) & ~has_repeat(subset) & (size_of(subset) <= len(unit))
    left, right = unit @ basis.T @ jnp.where(exists, inverse, 0), basis @ unit
    return _Schur(left * scales[:, None], right * scales, basis, exists)


@compiled
def _condition(
    kernel: Kernel, include: jax.Array, exclude: jax.Array, *, shape: tuple[int, ...]
) -> tuple[Kernel, jax.Array, jax.Array]:
    scales, unit = linalg.equilibrate(kernel.inner)

    def condition_one(named: tuple[jax.Array, jax.Array]) -> tuple[Kernel, jax.Array, jax.Array]:
        included, excluded = (membership(subset, kernel.num_items) for subset in named)
        schur, disjoint = _schur(kernel, named[0]), ~(included & excluded).any()
        inner = kernel.inner - schur.left @ schur.right
        # The same matrix as a congruence of X, which rounding cannot make indefinite. The included rows are its null
        # vectors, and are projected out once more so that no rounding error counts as rank.
        oblique = linalg.identity_like(unit) - schur.left / scales[:, None] @ schur.basis
        clean = bilinear(oblique - schur.basis.T @ (schur.basis @ oblique), unit)
        real = jnp.maximum(jnp.abs(clean).max(axis=0), jnp.abs(clean).max(axis=1)) > linalg.noise_level(unit)
        inner = linalg.with_tangent(clean * (real * scales)[:, None] * (real * scales), inner)
        valid = schur.exists & disjoint & in_range(named[1], kernel.num_items)
        features = jnp.where((included | excluded)[:, None], 0, kernel.features)
        return Kernel._unchecked(features, jnp.where(valid, inner, jnp.nan)), schur.exists, disjoint

    named = tuple(jnp.broadcast_to(subset, (*shape, subset.shape[-1])) for subset in (include, exclude))
    return map_in_chunks(condition_one, named, shape, kernel.features.size)


@compiled
def _next_item_scores(kernel: Kernel, items: jax.Array) -> tuple[jax.Array, jax.Array]:
    return map_scores(lambda scores, _: scores, kernel, items)


@compiled
def _recommend(kernel: Kernel, items: jax.Array, *, k: int) -> tuple[jax.Array, jax.Array]:
    def best(scores: jax.Array, _: jax.Array) -> jax.Array:
        values, numbers = lax.top_k(scores, min(k, len(scores)))
        return jnp.pad(jnp.where(values > 0, numbers, PADDING), (0, k - len(values)), constant_values=PADDING)

    return map_scores(best, lax.stop_gradient(kernel), items)


def _require_exists(name: str, items: Any, exists: jax.Array) -> None:
    if is_traced(exists) or np.asarray(exists).all():
        return
    subset = np.broadcast_to(items, (*exists.shape, items.shape[-1]))[~np.asarray(exists)][0]
    raise ValueError(
        f"cannot condition on {name} {subset[subset >= 0].tolist()}: det L over them is zero, so they have probability "
        "zero as a basket of their own. sample(given=...) and greedy_map(given=...) can complete a part of one."
    )
