"""Padding concrete kernels and subsets to round shapes, so that similar calls share their compiled programs.

A catalogue is padded with items of probability zero, a subset with -1, and a batch with copies of its last entry. None
of that changes an answer or a draw. Traced and sharded arguments keep their shapes.
"""

import math
import weakref
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.front.memo import remembered
from jndpp.kernels.kernel import Kernel, MarginalKernel
from jndpp.kernels.mixture import Mixture, shared_kernel, table_of
from jndpp.kernels.similarity.kernel import SimilarityKernel, pairwise_of
from jndpp.kernels.similarity.sources import Source
from jndpp.kernels.subsets import PADDING
from jndpp.numerics.placement import MAX_PADDED_ELEMENTS, constant, is_local, is_traced, light_work, resized
from jndpp.numerics.shapes import round_count, round_items, round_width

_UNPADDED_COUNTS: weakref.WeakKeyDictionary[Source, int] = weakref.WeakKeyDictionary()


def with_round_catalogue(kernel: Any, *others: Any) -> Any:
    """The kernel or mixture with a round number of items, if it is small and it and `others` are concrete."""
    if not isinstance(kernel, MarginalKernel):
        shared_kernel(kernel)
    if not is_local(kernel, others) or _round_count_for(kernel) is None:
        return kernel
    return _padded(kernel)


def padded_count(num_items: int, elements_per_item: int) -> int:
    """The round number of items, or `num_items` itself where the arrays are too large to copy."""
    return round_items(num_items) if num_items * elements_per_item <= MAX_PADDED_ELEMENTS else num_items


def with_items(kernel: Any, num_items: int) -> Any:
    """A kernel or mixture, or a batch of them, cut to its first items or padded with ones of probability zero."""

    def resize(array: Any, axes: tuple[int, ...] = (-1,), fill: float | None = 0) -> Any:
        return resized(array, dict.fromkeys(axes, num_items), fill)

    if isinstance(kernel, Mixture):
        return kernel._replace(kernel=with_items(kernel.kernel, num_items), log_quality=resize(kernel.log_quality))
    if isinstance(kernel, SimilarityKernel):
        pairwise = pairwise_of(kernel)
        source, log_quality = pairwise.source, pairwise.log_quality
        if num_items >= kernel.num_items and log_quality is None:  # The items that a source is padded with are copies.
            log_quality = constant(np.zeros(kernel.num_items), pairwise.dtype)
        if num_items != kernel.num_items:
            source = _resized_sources(source).get(num_items) or source.with_items(resize)
            _resized_sources(pairwise.source)[num_items], _UNPADDED_COUNTS[source] = source, kernel.num_items
        return kernel._with(
            source=source, diagonal=resize(pairwise.diagonal), log_quality=resize(log_quality, fill=-math.inf)
        )
    arrays = {"features": resize(kernel.features, (-2,)), "diagonal": resize(kernel.diagonal)}
    if isinstance(kernel, Kernel):
        arrays["log_quality"] = resize(kernel.log_quality, fill=-math.inf)
    return kernel._replace(**arrays)


def unpadded_count(source: Source) -> int:
    """The number of items that the user gave, for a message."""
    return min(len(source.table), _UNPADDED_COUNTS.get(source, len(source.table)))


def for_catalogue(selection: Any, num_items: int, padded_items: int) -> Any:
    """A mask or subsets over `num_items`, for the kernel that was padded to `padded_items`."""
    if selection is None or num_items == padded_items:
        return selection
    if selection.dtype == bool:
        return resized(selection, {-1: padded_items}, False)
    # A traced item has not been checked, and must stay out of range.
    return jnp.where(selection < num_items, selection, PADDING - 1) if is_traced(selection) else selection


def with_width(array: Any, width: int, fill: float = PADDING) -> Any:
    """`array` cut or padded along its last axis."""
    return resized(array, {-1: width}, fill)


def widened(subsets: Any) -> Any:
    """Subsets padded to a round width. A boolean mask has its own fixed width."""
    return subsets if subsets.dtype == bool else with_width(subsets, round_width(subsets.shape[-1]))


def flattened(array: Any, shape: tuple[int, ...], trailing: int = 1) -> Any:
    """`array` with the leading axes `shape` as one of a round length. It keeps its last `trailing` axes."""
    own, count = array.shape[array.ndim - trailing :], math.prod(shape)

    def flatten(xp: ModuleType, values: Any) -> Any:
        flat = xp.broadcast_to(values, shape + own).reshape(count, *own)
        return flat[np.minimum(np.arange(round_count(count)), count - 1)]

    return light_work(flatten, array)


def restored(results: Any, shape: tuple[int, ...]) -> Any:
    """The inverse of `flattened`, for every array of a pytree."""

    def restore(_: ModuleType, values: Any) -> Any:
        return values[: math.prod(shape)].reshape(shape + values.shape[1:])

    return jax.tree.map(lambda leaf: leaf if shape == leaf.shape[:1] else light_work(restore, leaf), results)


def in_round_shapes(function: Callable[..., Any], context: Any, *subsets: Any) -> Any:
    """`function(context, *subsets)`, whose results have the leading axes that those of `subsets` broadcast to.

    The first of `subsets` is given those axes. The others may be None, and keep having none if they have none.
    """
    shape = np.broadcast_shapes(*(each.shape[:-1] for each in subsets if each is not None))
    if not (is_local(context, subsets) and math.prod(shape)):
        return function(context, *subsets)

    def rounded(position: int, each: Any) -> Any:
        each = None if each is None else widened(each)
        return each if each is None or not shape or (position and each.ndim == 1) else flattened(each, shape)

    results = function(context, *(rounded(*entry) for entry in enumerate(subsets)))
    return restored(results, shape) if shape else results


def _round_count_for(kernel: Any) -> int | None:
    """The number of items to pad to, or None if the kernel is to stay as it is."""
    shared = kernel.kernel if isinstance(kernel, Mixture) else kernel
    num_items, width = table_of(shared)[0].shape
    elements_per_item = width + (len(kernel.log_quality) if isinstance(kernel, Mixture) else 0)
    if num_items * elements_per_item > MAX_PADDED_ELEMENTS:
        return None
    count, is_pairwise = round_items(num_items), isinstance(shared, SimilarityKernel)
    # A kernel with no more items than features is worked on in the primal form, and must stay so.
    if num_items <= width and (not is_pairwise or pairwise_of(shared).source.has_features):
        count = min(count, width)
    return count if count > num_items or is_pairwise else None


@remembered
def _padded(kernel: Any) -> Any:
    return with_items(kernel, _round_count_for(kernel) or kernel.num_items)


@remembered
def _resized_sources(_: Source) -> dict[int, Source]:
    """A source's copies by their number of items. Kernels that share a source then share its factorisation too."""
    return {}
