"""The `given` and `size` of `sample`: checking them, finding the width that they need, and explaining a failure.

A `Request` holds the two: subsets `[..., w]` that the draws must contain, and their sizes `[...]`. Either may be None.
A draw is an array of item numbers that is filled up with −1. Its "width" is the length that the caller gets, and its
"capacity" is the length of the buffer in which it is made. A sampler's `Limits` hold its default width, `max_size`, and
the most items that a sample can have, `size_bound`. `padded_size_bound` is that bound once items of probability zero
have rounded up M, the number of items.

`fits_size` is set for the down-up walk, a Markov chain on subsets of one size, and for a `SimilarityKernel`, which has
full rank. Their default width may be all of M, so a request for one known size gets just that width.

Values are "concrete" unless they are traced, as under `jit`.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jndpp.data.subsets import as_subsets
from jndpp.front.verdicts import PAST_THE_RANK, can_occur, first_subset, listed, why_impossible
from jndpp.inference.scores import Scorer
from jndpp.numerics.arrays import from_tensor
from jndpp.numerics.checks import as_count, positions
from jndpp.numerics.placement import is_traced
from jndpp.numerics.shapes import round_size, round_width
from jndpp.sampling.algorithms.leverage import Leverage
from jndpp.sampling.algorithms.walk import Walk
from jndpp.sampling.plans.prepared import require_few_proposals
from jndpp.sampling.plans.sampler import Sampler, algorithm_for, limits_of
from jndpp.sampling.steps.algorithm import Drawer, Request


def as_request(given: Any, size: Any, num_items: int) -> Request:
    """Return the `Request` of the user's `given` and `size`, checked and converted to arrays of integers."""
    given = None if given is None else as_subsets("given", given, num_items)
    return Request(given, None if size is None else _as_sizes(from_tensor(size)))


def width_for(sampler: Sampler, request: Request, max_size: int | None) -> int:
    """Return the width of the result, which is `max_size` if the caller gave one.

    Otherwise it is the sampler's default width, widened where the given items or the size need more room. With
    `fits_size` and one concrete size, the width is that size, and at most the number of items.

    This raises for a concrete size that is above the sampler's rank or `max_size`, or below the number of given items.
    If the sampler is traced, only `max_size` is checked.
    """
    limits, size = limits_of(sampler), known_size(request)
    if not is_traced(sampler._rank):
        known = Request(*(None if part is None or is_traced(part) else np.asarray(part) for part in request))
        _require_possible_size(known, min(int(sampler._rank), limits.size_bound))
    if max_size is not None:
        width = as_count("max_size", max_size, 1)
        if size is not None and size > width:
            raise ValueError(f"size is {size}, which does not fit in max_size={width}")
        return width
    if limits.fits_size and size is not None and not request.size.ndim:
        return min(size, limits.num_items)
    # Each given item takes a place. It may need a second for a partner, as a skew block gives both its items or none.
    needed = limits.max_size + (0 if request.given is None else round_width(2 * request.given.shape[-1]))
    return max(limits.max_size, min(max(needed, size or 0), limits.size_bound))


def capacity_for(sampler: Sampler, request: Request, width: int, is_direct: bool) -> int:
    """Return the length of the buffers in which to make draws for a result of this `width`.

    The capacity is part of a compiled program's shape, and does not change a draw that fits in it. `is_direct` says
    that nothing in the call is traced, so that the library compiles the program and can reuse it.
    """
    limits, size = limits_of(sampler), known_size(request)
    # Some algorithms are quicker in a narrow buffer, so they get one of just the size.
    narrows_to_size = algorithm_for(sampler, request.kind).narrows_to_size
    needed = size if narrows_to_size and size is not None else width
    varies_with_request = narrows_to_size or width != limits.max_size
    if is_direct and varies_with_request:
        # Round up, so that similar requests share a program. A buffer with room for every sample takes the bound of the
        # padded catalogue, so that similar catalogues share one too.
        needed = limits.padded_size_bound if needed >= limits.size_bound else round_size(needed)
    # No sample needs more room than that bound.
    return max(1, min(needed, limits.padded_size_bound))


def require_possible_given(scorer: Scorer, given: np.ndarray, in_doubt: np.ndarray) -> None:
    """Raise if one of the subsets `given` `[..., w]` has probability zero of being contained in a sample.

    Only those marked in the boolean array `in_doubt` are tested, since a draw that succeeded proves its subset
    possible. The leading axes of `given` broadcast to its shape.
    """
    is_batch, given = given.ndim > 1, np.broadcast_to(given, (*in_doubt.shape, given.shape[-1]))
    suspects, places = np.unique(given[in_doubt], axis=0, return_inverse=True)
    impossible = np.zeros(in_doubt.shape, bool)
    impossible[in_doubt] = ~can_occur(scorer, suspects)[places.reshape(-1)]
    if impossible.any():
        subset, where = first_subset(given, impossible), positions("given", impossible) if is_batch else ""
        raise ValueError(
            f"given items {listed(subset)} have probability zero of appearing together{where}. "
            f"{why_impossible(scorer, subset) or ''}"
        )


def impossible_size(algorithm: Drawer, size: np.ndarray, failed: np.ndarray) -> ValueError:
    """Return the error for the draws of `algorithm` that did not reach their `size`, which the mask `failed` marks.

    If the cause is that rejection would need too many proposals, that error is raised here instead.
    """
    first = np.broadcast_to(size, failed.shape)[failed][0]
    if isinstance(algorithm, Walk):
        return ValueError(
            f"the walk could not reach size {first}{positions('draws', failed)}: it is near or above the kernel's "
            "numerical rank, or the similarity is not positive semidefinite. Use a smaller size, a shorter "
            'length_scale or diagonal=0.01, or for a smooth kernel the method "auto".'
        )
    # `Leverage` is a rejection sampler. It expects infinitely many proposals for a size of probability zero.
    if isinstance(algorithm, Leverage) and (log_expected := float(algorithm.log_expected_by_size[first])) < math.inf:
        require_few_proposals(log_expected)
    return ValueError(
        f"size {first} has probability zero for this kernel and these given items{positions('draws', failed)}, or one "
        "too small to sample. It may be above the kernel's rank, or an odd size from a skew-only kernel. "
        f"{PAST_THE_RANK}"
    )


def known_size(request: Request) -> int | None:
    """Return the largest size in `request`, or None if it has no size or a traced one."""
    return None if request.size is None or is_traced(request.size) else int(request.size.max(initial=0))


def _as_sizes(size: Any) -> Any:
    """Return `size` as an int32 array, or raise if it is not of integers, or is concrete and negative.

    It is clipped before the cast, so that an impossible size cannot wrap around to a possible one.
    """
    size = jnp.asarray(size) if is_traced(size) else np.asarray(size)
    if not jnp.issubdtype(size.dtype, jnp.integer):
        raise TypeError(f"size must be an integer or an array of integers, got dtype {size.dtype}")
    if not is_traced(size) and size.min(initial=0) < 0:
        raise ValueError(f"size must not be negative, got {size.min()}")
    bounds = jnp.iinfo(size.dtype)
    return size.clip(max(bounds.min, -1), min(bounds.max, 2**31 - 1)).astype(np.int32)


def _require_possible_size(request: Request, rank: int) -> None:
    """Raise if a size in the concrete `request` is above `rank`, or below its number of given items."""
    given, size = request
    if size is None:
        return
    if size.max(initial=0) > rank:
        raise ValueError(
            f"size {size.max()} has probability zero: it is above the kernel's rank, {rank} at most. {PAST_THE_RANK}"
        )
    if given is not None:
        size, counts = np.broadcast_arrays(size, (given >= 0).sum(axis=-1))
        if (size < counts).any():
            count = counts[size < counts].flat[0]
            raise ValueError(f"size counts the given items, so it cannot be less than the {count} in given")
