"""Padding kernels and subsets to round shapes, so that similar calls share their compiled programs.

JAX compiles a program for each shape of its arguments. So the public functions round a shape up to one of a few "round"
sizes, which `numerics/shapes.py` defines, and cut the result back afterwards. Three things are padded:

- the "catalogue", a kernel's M items, with items of probability zero;
- a "subset", an array of item numbers, with −1;
- a batch of subsets, with copies of its last one.

None of that changes an answer or a draw. It is done only for arrays that are "local" (`is_local`): concrete, and whole
on one device. Traced and sharded arguments keep their shapes.

A kernel is made of features `[M, d]`, or is a `SimilarityKernel`, whose "source" gives the entries of its similarity
from a `table`: a matrix `[M, M]` or points `[M, d]`. A `Mixture` holds one kernel that its components share, and their
log-qualities `[C, M]`. The helpers `resized` and `light_work` do their work in NumPy where the array is in the host's
memory, so that the padding itself compiles nothing.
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

# An item number that is out of range for every catalogue, and is not the padding −1 either.
_OUT_OF_RANGE = PADDING - 1
# For each source that `with_items` has resized, the number of items of the source that it was made from.
_UNPADDED_COUNTS: weakref.WeakKeyDictionary[Source, int] = weakref.WeakKeyDictionary()


def with_round_catalogue(kernel: Any, *others: Any) -> Any:
    """Return the kernel or mixture padded to a round number of items.

    `others` are the other arguments of the call. The kernel is returned as it is if it or any of them is not local, or
    if it is too large to copy.
    """
    if not isinstance(kernel, MarginalKernel):
        shared_kernel(kernel)  # Called only for its check: it raises for a batch, or for what is no kernel or mixture.
    if not is_local(kernel, others) or _round_count_for(kernel) is None:
        return kernel
    return _padded(kernel)


def padded_count(num_items: int, elements_per_item: int) -> int:
    """Return the round number of items for `num_items`, or `num_items` itself if the arrays are too large to copy."""
    return round_items(num_items) if num_items * elements_per_item <= MAX_PADDED_ELEMENTS else num_items


def with_items(kernel: Any, num_items: int) -> Any:
    """Return a kernel or mixture, or a batch of them, with `num_items` items.

    It is cut to its first items, or padded with items of probability zero.
    """

    def resize(array: Any, axes: tuple[int, ...] = (-1,), fill: float | None = 0) -> Any:
        """Cut or pad the `axes` of `array` that run over the items. A `fill` of None repeats the last entry."""
        return resized(array, dict.fromkeys(axes, num_items), fill)

    if isinstance(kernel, Mixture):
        return kernel._replace(kernel=with_items(kernel.kernel, num_items), log_quality=resize(kernel.log_quality))
    if isinstance(kernel, SimilarityKernel):
        pairwise = pairwise_of(kernel)
        source, log_quality = pairwise.source, pairwise.log_quality
        # A source is padded with copies of its last item, so it takes a log-quality of −inf to give those probability
        # zero. A kernel that needs no padding gets log-qualities too, so that it shares the program of those that do.
        if num_items >= kernel.num_items and log_quality is None:
            log_quality = constant(np.zeros(kernel.num_items), pairwise.dtype)
        if num_items != kernel.num_items:
            copies = _resized_sources(source)
            source = copies.get(num_items) or source.with_items(resize)
            copies[num_items] = source
            _UNPADDED_COUNTS[source] = kernel.num_items
        return kernel._with(
            source=source, diagonal=resize(pairwise.diagonal), log_quality=resize(log_quality, fill=-math.inf)
        )
    arrays = {"features": resize(kernel.features, (-2,)), "diagonal": resize(kernel.diagonal)}
    if isinstance(kernel, Kernel):
        arrays["log_quality"] = resize(kernel.log_quality, fill=-math.inf)
    return kernel._replace(**arrays)


def unpadded_count(source: Source) -> int:
    """Return the number of items that `source` had before any padding, so that a message can name the user's M."""
    return min(len(source.table), _UNPADDED_COUNTS.get(source, len(source.table)))


def for_catalogue(selection: Any, num_items: int, padded_items: int) -> Any:
    """Return boolean masks or subsets over `num_items` items, made to fit a kernel that was padded to `padded_items`.

    A `selection` of None stays None.
    """
    if selection is None or num_items == padded_items:
        return selection
    if selection.dtype == bool:
        return resized(selection, {-1: padded_items}, False)
    # Concrete subsets have been checked, and need no change. A traced one may hold a number that is too large for the
    # true catalogue but not for the padded one. It is replaced, so that the compiled program still finds it invalid.
    return jnp.where(selection < num_items, selection, _OUT_OF_RANGE) if is_traced(selection) else selection


def with_width(array: Any, width: int, fill: float = PADDING) -> Any:
    """Return `array` cut, or padded with `fill`, to the length `width` along its last axis."""
    return resized(array, {-1: width}, fill)


def widened(subsets: Any) -> Any:
    """Return the subsets `[..., w]` padded to a round width. Boolean masks `[..., M]` are returned as they are."""
    return subsets if subsets.dtype == bool else with_width(subsets, round_width(subsets.shape[-1]))


def flattened(array: Any, shape: tuple[int, ...], trailing: int = 1) -> Any:
    """Return `array` as a flat batch of a round length.

    Its last `trailing` axes are kept. The others are broadcast to `shape` and merged into one axis, which is padded
    with copies of its last entry.
    """
    trailing_shape, count = array.shape[array.ndim - trailing :], math.prod(shape)

    def flatten(xp: ModuleType, values: Any) -> Any:
        flat = xp.broadcast_to(values, shape + trailing_shape).reshape(count, *trailing_shape)
        return flat[np.minimum(np.arange(round_count(count)), count - 1)]

    return light_work(flatten, array)


def restored(results: Any, shape: tuple[int, ...]) -> Any:
    """Undo `flattened` for each array of the pytree `results`: drop the padding, and reshape the batch to `shape`."""

    def restore(_: ModuleType, values: Any) -> Any:
        return values[: math.prod(shape)].reshape(shape + values.shape[1:])

    return jax.tree.map(lambda leaf: leaf if shape == leaf.shape[:1] else light_work(restore, leaf), results)


def in_round_shapes(function: Callable[..., Any], context: Any, *subsets: Any) -> Any:
    """Return `function(context, *subsets)`, computed on subsets of a round width in a flat batch of a round length.

    Args:
        function: returns a pytree of arrays, whose leading axes are those that the subsets' leading axes broadcast to.
        context: the first argument of `function`, such as a kernel. It is passed on as it is.
        *subsets: arrays of subsets `[..., w]` or of boolean masks `[..., M]`. The first is always broadcast to the
            whole batch. Each of the others may be None, and if it has no leading axes it stays one subset that the
            batch shares.
    """
    shape = np.broadcast_shapes(*(each.shape[:-1] for each in subsets if each is not None))
    if not (is_local(context, subsets) and math.prod(shape)):
        return function(context, *subsets)

    def rounded(each: Any, is_first: bool) -> Any:
        if each is None:
            return None
        each = widened(each)
        is_shared_by_batch = not is_first and each.ndim == 1
        return each if not shape or is_shared_by_batch else flattened(each, shape)

    results = function(context, *(rounded(each, is_first=position == 0) for position, each in enumerate(subsets)))
    return restored(results, shape) if shape else results


def _round_count_for(kernel: Any) -> int | None:
    """Return the number of items to pad a kernel or mixture to, or None if it is to stay as it is."""
    shared = kernel.kernel if isinstance(kernel, Mixture) else kernel
    num_items, width = table_of(shared)[0].shape
    elements_per_item = width + (len(kernel.log_quality) if isinstance(kernel, Mixture) else 0)
    if num_items * elements_per_item > MAX_PADDED_ELEMENTS:
        return None
    count, is_pairwise = round_items(num_items), isinstance(shared, SimilarityKernel)
    # A kernel with no more items than features is worked on as an M×M matrix, and a larger one through its d×d dual.
    # Padding must not move a kernel from the first way to the second.
    if num_items <= width and (not is_pairwise or pairwise_of(shared).source.has_features):
        count = min(count, width)
    # A `SimilarityKernel` goes through `with_items` even if M is round, for the log-qualities that it gets there.
    return count if count > num_items or is_pairwise else None


@remembered
def _padded(kernel: Any) -> Any:
    """Return the padded kernel. `remembered` keeps it for as long as `kernel` lives, so that it is copied only once."""
    return with_items(kernel, _round_count_for(kernel) or kernel.num_items)


@remembered
def _resized_sources(_: Source) -> dict[int, Source]:
    """Return the dictionary of a source's resized copies, by their numbers of items, for `with_items` to fill.

    `remembered` returns the same dictionary each time for one source. So kernels that share a source also share its
    padded copy, and with it any factorisation that is remembered for that copy.
    """
    return {}
