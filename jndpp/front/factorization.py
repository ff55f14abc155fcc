"""Factorising a `SimilarityKernel`: how much room to give its rank, and what to say when memory or digits run out.

Probabilities and exact samples need the similarity S of M items as a product of features. `similarity/low_rank.py`
finds them by pivoted Cholesky, on S scaled to a unit diagonal. It works either on the whole M×M matrix, or "by rows",
which reads one row a step and allows a rank up to a fixed "capacity". This file chooses between the two.

A `Source` gives the entries of S, and a `Pairwise` holds it with the kernel's extra diagonal and qualities. An item's
"residual" is the part of its diagonal entry that the features so far leave unexplained. The "pivots" are the residuals
of the items that the steps chose. Residuals below the rounding error are taken as zero, and so are lost. An item's
"weight" is its quality times S_ii, which is the factor by which L magnifies that loss.

Arrays are "concrete" if their values can be read, and "traced" inside a JAX transformation such as `jit`. Only concrete
ones can cause an error or a warning.
"""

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

# A factorisation, and a question asked of it, are taken to hold this many M×M arrays at once. It is a round choice: a
# larger one refuses more kernels that would fit in memory, and a smaller one lets more run out of it.
_COPIES = 12
# A concrete similarity of up to this many items is always factorised as a whole matrix. It is a round choice between
# the O(M³) time of that and an attempt by rows, which is wasted if the rank is high.
ALWAYS_SQUARE = 2048
# The limit on the elements of features that are found by rows, which is half a gigabyte in float32. It is a round
# choice between memory and the rank that a large kernel may have.
_MAX_ELEMENTS = 2**27
# Both are multiples of the rounding error. A pivot above the first has two good digits. If no positive pivot is below
# the second, the rank is clear. They are round choices: larger ones give more warnings.
_GOOD_PIVOT, _CLEAR_GAP = 100, 1000
# A warning is given if the lost residuals may change an item's odds by more than the first, as a share, or the
# log-normaliser by more than the second. They are round choices between needless warnings and unnoticed errors.
_ALARMING_ODDS, _ALARMING_LOG = 0.02, 0.25

WITHOUT_THE_MATRIX = (
    'greedy_map, log_det, recommend and condition work at this size, and so does prepare(kernel, "walk") for a size '
    "that leaves the items unlike each other. A smoother similarity has a lower rank"
)


def factored_source(source: Source, frugal: bool = False) -> Factored:
    """Return the factorisation of the similarity `source`.

    Concrete features end soon after the rank, and a fault in the similarity raises or warns. Traced ones are `[M, M]`,
    which has room for any rank, if that fits in memory, and otherwise are found by rows. `frugal` is for a branch that
    is compiled but seldom taken. With it, traced features are `[M, M]` only if that is within `_MAX_ELEMENTS`.
    """
    if not is_traced(source):
        return _concrete_factors(source)
    num_items = len(source.table)
    fits = num_items**2 <= _MAX_ELEMENTS if frugal else fits_in_memory(_matrix_bytes(source))
    return factorize(source) if fits else factorize_by_rows(source, capacity=_capacity(num_items))


def has_doubtful_rank(factored: Factored) -> bool:
    """Return whether some concrete pivot is positive but near the rounding error, as is usual for a smooth kernel."""
    pivots = np.asarray(factored.pivots)
    return bool(((pivots > 0) & (pivots < _CLEAR_GAP * linalg.noise_level(pivots))).any())


def warn_if_digits_ran_out(pairwise: Pairwise, factored: Factored, size: int | None) -> None:
    """Warn if an answer about a concrete kernel depends on residuals that were lost to rounding.

    `size` is the size of the samples that the question is about, or None for samples of any size. A `size` of 0 never
    gets a warning.
    """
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
    """Return whether pivot number `size`, counted from 1, is positive but may be off by more than `_ALARMING_ODDS`."""
    pivots = np.asarray(factored.pivots)
    return size <= len(pivots) and 0 < pivots[size - 1] < linalg.noise_level(pivots) / _ALARMING_ODDS


def _loses_weight(pairwise: Pairwise, factored: Factored) -> bool:
    """Return whether the lost residuals matter, once they are multiplied by their items' weights.

    The weights of all items are tested first, which is cheap. Only if they are alarming does `weights_in_doubt` leave
    out the items that have lost nothing.
    """
    noise = linalg.noise_level(factored.pivots)

    def are_alarming(heaviest: float, total: float) -> bool:
        """Return whether one item of the weight `heaviest`, or items whose weights sum to `total`, lose too much."""
        # Each item has lost up to `noise`. The average loss is taken to be a fifth of that.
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
    """Return the factorisation of a concrete `source`, with the features cut to a round width soon after the rank.

    A large similarity that is not stored as a matrix is first tried by rows, if its rank may be low. The whole matrix
    is factorised unless that attempt was complete, or found entries that are not finite.
    """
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
    """Return whether the rank of some evenly spaced items, a quarter more than the capacity, is within the capacity.

    The rank of all the items is at least as high, so False spares an attempt by rows that would fail.
    """
    capacity = _capacity(len(source.table))
    items = np.linspace(0, len(source.table) - 1, capacity + capacity // 4).astype(np.int32)
    return int(np.count_nonzero(_pivots_among(source, items))) <= capacity


@compiled
def _pivots_among(source: Source, items: Any) -> jax.Array:
    return factorize(source.of_items(items)).pivots


def _capacity(num_items: int) -> int:
    """Return the largest rank that a factorisation by rows has room for.

    It is the largest power of two that is within an eighth of M, once M is rounded up, and keeps the features within
    `_MAX_ELEMENTS`. It is never below 32. The eighth and the 32 are round choices: more room serves higher ranks, and
    makes a failed attempt cost more.
    """
    count = round_items(num_items)
    return 2 ** (max(32, min(count // 8, _MAX_ELEMENTS // count)).bit_length() - 1)


def _matrix_bytes(source: Source) -> int:
    """Return about how many bytes it takes to factorise the whole matrix of `source` and to use the result."""
    return _COPIES * len(source.table) ** 2 * source.dtype.itemsize


def report_factorization(entry_error: float, symmetric: bool) -> None:
    """Raise if a similarity is not finite, not symmetric or clearly indefinite, and warn if it is mildly indefinite.

    The arguments are fields of `Factored`. `entry_error` is how far off the entries would have to be to explain the
    lowest eigenvalue, and is NaN if they are not finite.
    """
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
