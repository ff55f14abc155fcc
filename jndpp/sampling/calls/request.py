"""Checking `given` and `size` against a sampler, and finding the algorithm and the width that serve them."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jndpp.inference.schur import PAST_THE_RANK
from jndpp.kernels.rounding import round_width
from jndpp.kernels.subsets import as_subsets
from jndpp.numerics.checks import as_count, is_traced
from jndpp.sampling.plans.sampler import Sampler, algorithm_for, limits_of, rank_of
from jndpp.sampling.steps.algorithm import Drawer, Request


def resolve(sampler: Sampler, given: Any, size: Any, max_size: int | None) -> tuple[Drawer, Request, int, int]:
    """Also the capacity that the algorithm works in, and the width of the result."""
    limits = limits_of(sampler)
    given = None if given is None else as_subsets("given", given, limits.num_items)
    request = Request(given, None if size is None else _as_sizes(size))
    algorithm = algorithm_for(sampler, request.kind)
    known = Request(*(None if part is None or is_traced(part) else np.asarray(part) for part in request))
    if not is_traced(sampler):
        _require_possible_size(known, int(rank_of(sampler)))
        algorithm.require_possible(known)

    known_size = None if known.size is None else int(known.size.max(initial=0))
    if max_size is not None:
        width = as_count("max_size", max_size, 1)
        if known_size is not None and known_size > width:
            raise ValueError(f"size is {known_size}, which does not fit in max_size={width}")
    elif limits.fits_size and known.size is not None and not known.size.ndim:
        width = min(int(known.size), limits.num_items)
    else:
        # Each given item takes a place, and can attract one more.
        needed = max(limits.max_size + (0 if given is None else round_width(2 * given.shape[-1])), known_size or 0)
        width = max(limits.max_size, min(needed, limits.largest))
    capacity = min(width, max(4, -(-known_size // 4) * 4)) if algorithm.narrows and known_size is not None else width
    return algorithm, request, max(capacity, 1), width


def _as_sizes(size: Any) -> Any:
    size = jnp.asarray(size) if is_traced(size) else np.asarray(size)
    if not jnp.issubdtype(size.dtype, jnp.integer):
        raise TypeError(f"size must be an integer or an array of integers, got dtype {size.dtype}")
    if not is_traced(size) and size.min(initial=0) < 0:
        raise ValueError(f"size must not be negative, got {size.min()}")
    bounds = jnp.iinfo(size.dtype)
    return size.clip(max(bounds.min, -1), min(bounds.max, 2**31 - 1)).astype(np.int32)


def _require_possible_size(request: Request, rank: int) -> None:
    given, size = request
    if size is None:
        return
    if size.max(initial=0) > rank:
        raise ValueError(
            f"size {size.max()} has probability zero: it is above the kernel's rank, {rank}. {PAST_THE_RANK}"
        )
    if given is not None:
        size, counts = np.broadcast_arrays(size, (given >= 0).sum(axis=-1))
        if (size < counts).any():
            count = counts[size < counts].flat[0]
            raise ValueError(f"size counts the given items, so it cannot be less than the {count} in given")
