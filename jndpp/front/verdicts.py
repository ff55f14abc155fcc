"""Turning the failures of concrete calls into short errors and warnings, which name the cause and the item.

The array code has already decided, as it does under `jit`, where the same failure stays a value.
"""

import bisect
from typing import Any

import jax
import numpy as np

from jndpp.front.padding import in_round_shapes, with_width
from jndpp.inference.scores import Scorer
from jndpp.numerics.checks import positions
from jndpp.numerics.placement import is_traced, summary

PAST_THE_RANK = 'To go past the rank, build the kernel with diagonal=, or fit a higher rank or model="mixture".'
# A message lists up to this many items of a subset.
_MOST_LISTED = 12


def require_exists(name: str, items: Any, exists: jax.Array, scorer: Scorer) -> None:
    """Raise for the first of the subsets `items` that cannot be conditioned on."""
    if is_traced(exists) or summary(lambda _, flags: flags.all(), exists):
        return
    failed = ~np.asarray(exists)
    subset = first_subset(items, failed)
    if not len(subset):
        raise ValueError(
            f"cannot condition on an empty {name}{positions(name, failed)}: empty_prob is 0, or the kernel holds NaN"
        )
    cause = why_impossible(scorer, subset) or (
        "They may be part of a larger one, which sample(given=...) and greedy_map(given=...) can find."
    )
    raise ValueError(
        f"cannot condition on {name} {listed(subset)}{positions(name, failed)}: det L over them is zero, so they have "
        f"probability zero as a basket of their own. {cause}"
    )


def first_subset(items: Any, flagged: np.ndarray) -> np.ndarray:
    """The first flagged one of the subsets `items`, without its padding."""
    subset = np.broadcast_to(items, (*flagged.shape, items.shape[-1]))[flagged][0]
    return subset[subset >= 0]


def listed(subset: np.ndarray) -> str:
    if len(subset) <= _MOST_LISTED:
        return str(subset.tolist())
    return f"[{', '.join(map(str, subset[:4]))}, and {len(subset) - 4:,} more]"


def can_occur(scorer: Scorer, subsets: Any) -> np.ndarray:
    """For each concrete subset, whether some sample holds it."""
    return np.asarray(in_round_shapes(Scorer.can_occur, scorer, subsets))


def why_impossible(scorer: Scorer, subset: np.ndarray) -> str | None:
    """A sentence on why no sample holds this subset, or None if one can."""
    values, counts = np.unique(subset, return_counts=True)
    if (counts > 1).any():
        return f"Item {values[counts > 1][0]} is repeated."
    if len(subset) > scorer.parts.size_bound:
        return f"They outnumber the kernel's rank, {scorer.parts.size_bound}. {PAST_THE_RANK}"
    if scorer.factors is not None and (hurdle := scorer.factors.hurdle) is not None and hurdle.log_gain == -np.inf:
        return "The mixture's empty_prob is 1."

    def fails(start: int, stop: int) -> bool:
        return not can_occur(scorer, with_width(subset[start:stop], len(subset)))

    culprit = bisect.bisect_left(range(len(subset)), True, key=lambda last: fails(0, last + 1))
    if culprit == len(subset):
        return None
    if fails(culprit, culprit + 1):
        return f"Item {subset[culprit]} is banned, has no similarity to itself, or comes only with banned items."
    no_component = "" if scorer.factors is None else ", or is in no component that allows them"
    return (
        f"Item {subset[culprit]} is a copy or a combination of those before it{no_component}. Leave it out, or build "
        "the kernel with diagonal=."
    )


def invalid_kernel() -> ValueError:
    return ValueError("kernel contains NaN or infinity or a negative diagonal, or its symmetric part is indefinite")
