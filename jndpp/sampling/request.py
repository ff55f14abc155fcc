"""Checking `given` and `size` against a sampler, and finding the algorithm and the width that serve them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.kernels.subsets import as_subsets
from jndpp.numerics.checks import as_count, is_traced
from jndpp.sampling import rejection, thinning
from jndpp.sampling.sampler import Sampler


class Request(NamedTuple):
    """`state` belongs to the algorithm that will draw. `given` is `[..., w]` or None, and `size` is `[...]` or None."""

    state: Any
    given: Any
    size: Any
    width: int


def resolve(sampler: Sampler, given: Any, size: Any, max_size: int | None) -> Request:
    given = None if given is None else as_subsets("given", given, sampler._num_items)
    size = None if size is None else _as_sizes(size)
    state = _state_for(sampler, given is not None, size is not None)
    known_size = None if size is None or is_traced(size) else int(size.max(initial=0))
    if not is_traced(sampler):
        if known_size is not None:
            _require_possible_size(sampler, state, size)
        if given is not None and not is_traced(given):
            _require_possible_given(state, given, None if known_size is None else size)

    if max_size is not None:
        width = as_count("max_size", max_size, 1)
        if known_size is not None and known_size > width:
            raise ValueError(f"size is {known_size}, which does not fit in max_size={width}")
    else:
        # Each given item takes a place, and can attract one more.
        needed = max(sampler._max_size + (0 if given is None else 2 * given.shape[-1]), known_size or 0)
        width = max(sampler._max_size, min(needed, sampler._largest))
    return Request(state, given, size, width)


def _as_sizes(size: Any) -> Any:
    size = jnp.asarray(size) if is_traced(size) else np.asarray(size)
    if not jnp.issubdtype(size.dtype, jnp.integer):
        raise TypeError(f"size must be an integer or an array of integers, got dtype {size.dtype}")
    if not is_traced(size) and size.min(initial=0) < 0:
        raise ValueError(f"size must not be negative, got {size.min()}")
    bounds = jnp.iinfo(size.dtype)
    return size.clip(max(bounds.min, -1), min(bounds.max, 2**31 - 1)).astype(np.int32)


def _state_for(sampler: Sampler, has_given: bool, has_size: bool) -> Any:
    if sampler.method == "thinning" or not (has_given or has_size):
        return sampler._state
    # At a fixed size, a nonsymmetric kernel may need far more proposals than "auto" reckoned with.
    by_leverage = sampler.method == "leverage" and not has_given
    if by_leverage and (sampler._fallback is None or sampler._state.proposal.relative is None):
        return sampler._state
    if sampler._fallback is None:
        argument, others = (
            ("given", '"auto" or "thinning"') if has_given else ("size", '"auto", "thinning" or "leverage"')
        )
        raise ValueError(f"method {sampler.method!r} cannot serve {argument}=; prepare a Kernel with {others}")
    return sampler._fallback


def _require_possible_size(sampler: Sampler, state: Any, size: np.ndarray) -> None:
    if size.max(initial=0) > int(sampler._rank):
        raise ValueError(f"size {size.max()} has probability zero: it is above the kernel's rank, {int(sampler._rank)}")
    if isinstance(state, thinning.Thinning):
        with jax.core.eval_context():
            impossible = (size % 2 == 1) & (not state.process.core.has_symmetric_part())
    else:
        log_expected = np.asarray(state.log_expected_by_size)[size]
        impossible = np.isinf(log_expected)
        if not impossible.any() and log_expected.max(initial=0) > np.log(rejection.MAX_EXPECTED_PROPOSALS):
            raise rejection.too_many_proposals(float(log_expected.max()))
    if impossible.any():
        raise ValueError(
            f"size {size[impossible].flat[0]} has probability zero: the kernel has only a skew part, "
            "so no sample has an odd size"
        )


def _require_possible_given(state: thinning.Thinning, given: Any, size: np.ndarray | None) -> None:
    given = np.asarray(given)
    counts = (given >= 0).sum(axis=-1)
    if size is not None and (too_small := np.less(*np.broadcast_arrays(size, counts))).any():
        count = np.broadcast_to(counts, too_small.shape)[too_small].flat[0]
        raise ValueError(f"size counts the given items, so it cannot be less than the {count} in given")
    impossible = ~np.asarray(thinning.can_contain(state, given))
    if impossible.any():
        subset = given[impossible][0]
        raise ValueError(
            f"given items {subset[subset >= 0].tolist()} have probability zero of appearing together: an item is "
            "repeated or has probability zero, some are identical or linearly dependent, or they outnumber the rank"
        )
