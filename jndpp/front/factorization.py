"""Factorising a `SimilarityKernel`: how much room to give its rank, and what to say when memory or digits run out."""

import math
from typing import Any

import jax
import numpy as np

from jndpp.front.memo import remembered
from jndpp.front.padding import unpadded_count
from jndpp.kernels.similarity.kernel import Pairwise
from jndpp.kernels.similarity.low_rank import (
    INDEFINITE_ERROR,
    SUSPECT_ERROR,
    Factored,
    factorize,
    factorize_by_rows,
    weights_in_doubt,
)
from jndpp.kernels.similarity.sources import Matrix, Rbf, Source
from jndpp.kernels.validity import precision_remedy, summed_logs
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled
from jndpp.numerics.memory import fits_in_memory, require_memory
from jndpp.numerics.placement import is_traced, resized, summary
from jndpp.numerics.shapes import round_items, round_up
from jndpp.numerics.warning import warn

# A factorisation, and a question asked of it, hold about this many M×M arrays at once.
_COPIES = 12
# Up to this many items, the whole matrix costs less than its rows one by one.
ALWAYS_SQUARE = 2048
# Features from rows have up to this many elements, half a gigabyte in float32.
_MAX_ELEMENTS = 2**27
# A pivot of this many times the rounding error has two good digits. If none is below that many, the rank is clear.
_GOOD_PIVOT, _CLEAR_GAP = 100, 1000
# A warning is given where what was lost may change an item's odds, or the log-normaliser, by more than these.
_ALARMING_ODDS, _ALARMING_LOG = 0.02, 0.25

WITHOUT_THE_MATRIX = (
    'greedy_map, log_det, recommend and condition work at this size, and so does prepare(kernel, "walk") for a size '
    "that leaves the items unlike each other. A smoother similarity has a lower rank"
)


def factored_source(source: Source, frugal: bool = False) -> Factored:
    """Features of a similarity. Concrete ones are cut off soon after the rank, and any fault of theirs is reported.

    Traced ones have room for any rank if the M×M matrix fits in memory. With `frugal`, which is for a branch that is
    seldom taken, they have it only if that matrix is no larger than features from rows may be.
    """
    if not is_traced(source):
        return _concrete_factors(source)
    num_items = len(source.table)
    fits = num_items**2 <= _MAX_ELEMENTS if frugal else fits_in_memory(_matrix_bytes(source))
    return factorize(source) if fits else factorize_by_rows(source, capacity=_capacity(num_items))


def has_doubtful_rank(factored: Factored) -> bool:
    """Whether concrete pivots run down into the rounding error, as a smooth kernel's do."""
    pivots = np.asarray(factored.pivots)
    return bool(((pivots > 0) & (pivots < _CLEAR_GAP * linalg.noise_level(pivots))).any())


def warn_if_digits_ran_out(pairwise: Pairwise, factored: Factored, size: int | None) -> None:
    """Warn if the answer for concrete samples of this size, or of any size, depends on residuals below rounding."""
    if is_traced(pairwise, factored) or size == 0:
        return
    if size is None and _loses_weight(pairwise, factored):
        cause, remedy = "its qualities are so large", "smaller log-qualities"
    elif size is not None and pairwise.diagonal is None and _is_near_the_rank(factored, size):
        cause, remedy = f"size={size} is so near its numerical rank", "a smaller size"
    else:
        return
    dtype = factored.pivots.dtype
    warn(
        f"the answer depends on directions of the kernel's similarity that were lost to rounding in {dtype}, since "
        f"{cause}. Use {remedy}, a shorter length_scale or a larger diagonal=. {precision_remedy(dtype)}"
    )


def _is_near_the_rank(factored: Factored, size: int) -> bool:
    pivots = np.asarray(factored.pivots)
    return size <= len(pivots) and 0 < pivots[size - 1] < linalg.noise_level(pivots) / _ALARMING_ODDS


def _loses_weight(pairwise: Pairwise, factored: Factored) -> bool:
    """Whether the residuals that were taken for zero count, once they are multiplied by their items' weights."""
    noise = linalg.noise_level(factored.pivots)

    def are_alarming(heaviest: float, total: float) -> bool:
        # Each item has lost up to `noise`, and on average about a fifth of that.
        return heaviest * noise > _ALARMING_ODDS or total * noise / 5 > _ALARMING_LOG

    log_weights = summed_logs(pairwise.log_quality, factored.log_scale)
    return (
        are_alarming(*summary(lambda xp, logs: (xp.exp(logs.max()), xp.exp(logs).sum()), log_weights))
        # An RBF kernel has full rank, however clear the gap may look.
        and (has_doubtful_rank(factored) or isinstance(pairwise.source, Rbf))
        and are_alarming(*jax.device_get(weights_in_doubt(pairwise, factored, _GOOD_PIVOT * noise)))
    )


@remembered
def _concrete_factors(source: Source) -> Factored:
    num_items, factored = len(source.table), None
    if num_items > ALWAYS_SQUARE and not isinstance(source, Matrix) and _may_have_low_rank(source):
        factored = factorize_by_rows(source, capacity=_capacity(num_items))
    if factored is None or not (factored.complete or np.isnan(factored.entry_error)):
        count = unpadded_count(source)
        what = (
            f"the similarity has no positive semidefinite factors of rank {_capacity(num_items):,} or less, and "
            f"factorising the {count:,}×{count:,} matrix of this kernel"
        )
        require_memory(what, _matrix_bytes(source), advice=WITHOUT_THE_MATRIX)
        factored = factorize(source)
    report_factorization(float(factored.entry_error), bool(factored.symmetric))
    width = min(factored.features.shape[1], round_up(max(int(np.count_nonzero(factored.pivots)), 8), 2))
    return factored._replace(
        features=resized(factored.features, {1: width}), pivots=resized(factored.pivots, {0: width})
    )


def _may_have_low_rank(source: Source) -> bool:
    """Whether the rank of a few evenly spaced items is within the capacity. That of all items is at least as high."""
    capacity = _capacity(len(source.table))
    items = np.linspace(0, len(source.table) - 1, capacity + capacity // 4).astype(np.int32)
    return int(np.count_nonzero(_pivots_among(source, items))) <= capacity


@compiled
def _pivots_among(source: Source, items: Any) -> jax.Array:
    return factorize(source.of_items(items)).pivots


def _capacity(num_items: int) -> int:
    """The largest rank for features from rows: a power of two, well below M, that fits in `_MAX_ELEMENTS`."""
    count = round_items(num_items)
    return 2 ** (max(32, min(count // 8, _MAX_ELEMENTS // count)).bit_length() - 1)


def _matrix_bytes(source: Source) -> int:
    return _COPIES * len(source.table) ** 2 * source.dtype.itemsize


def report_factorization(entry_error: float, symmetric: bool) -> None:
    """Raise or warn about what factorising a similarity has shown."""
    if math.isnan(entry_error):
        raise ValueError("the kernel's similarity gives NaN or infinity, or is negative for an item and itself")
    if not symmetric:
        raise ValueError("the kernel's similarity is not symmetric; for a nonsymmetric kernel, use from_dense")
    problem = (
        "the kernel's similarity is not positive semidefinite: its negative eigenvalues are as if each entry were off "
        f"by {entry_error:.1g} of the diagonal"
    )
    remedy = "Keep more digits, or use a similarity that is, such as RBF or cosine."
    if entry_error > INDEFINITE_ERROR:
        raise ValueError(f"{problem}, so it defines no probabilities. {remedy} greedy_map works on it as it is.")
    if entry_error > SUSPECT_ERROR:
        warn(f"{problem}. They are taken as zero. {remedy}")
