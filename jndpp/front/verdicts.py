"""Turning the failures of concrete calls into short errors, which name the cause and the item.

A call is "concrete" if its values can be read, which under `jit` they cannot. The compiled code reports a failure as a
flag or a NaN in either case, and this file only explains it. A "subset" is an array of item numbers with −1 as padding.
A `Scorer` holds the kernel or mixture, and can test whether P(A ⊆ Y) > 0 for a subset A and a sample Y.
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
# A message lists a subset in full up to this many items. It is a round choice between detail and length.
_MOST_LISTED = 12


def require_exists(name: str, items: Any, exists: jax.Array, scorer: Scorer) -> None:
    """Raise for the first of the subsets `items` `[..., w]` that cannot be conditioned on. Messages call them `name`.

    `exists` `[...]` is the compiled code's flag for each subset, False where it failed. If it is traced, nothing is
    raised.
    """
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
    """Return the first of the subsets `items` `[..., w]` that the mask `flagged` `[...]` marks, without its padding."""
    subset = np.broadcast_to(items, (*flagged.shape, items.shape[-1]))[flagged][0]
    return subset[subset >= 0]


def listed(subset: np.ndarray) -> str:
    """Return `subset` as text for a message. A long one is shortened to its first four items and a count."""
    if len(subset) <= _MOST_LISTED:
        return str(subset.tolist())
    return f"[{', '.join(map(str, subset[:4]))}, and {len(subset) - 4:,} more]"


def can_occur(scorer: Scorer, subsets: Any) -> np.ndarray:
    """Return whether P(A ⊆ Y) > 0, `[...]`, for each A in the concrete `subsets` `[..., w]`."""
    return np.asarray(in_round_shapes(Scorer.can_occur, scorer, subsets))


def why_impossible(scorer: Scorer, subset: np.ndarray) -> str | None:
    """Return a sentence on why no sample contains `subset`, which has no padding, or None if some sample can.

    Unless a simpler cause applies, it names the first item that cannot occur together with those before it. Bisection
    finds that item, since adding items to an impossible subset leaves it impossible.
    """
    values, counts = np.unique(subset, return_counts=True)
    if (counts > 1).any():
        return f"Item {values[counts > 1][0]} is repeated."
    if len(subset) > scorer.parts.size_bound:
        return f"They outnumber the kernel's rank, {scorer.parts.size_bound}. {PAST_THE_RANK}"
    if scorer.factors is not None and (hurdle := scorer.factors.hurdle) is not None and hurdle.log_gain == -np.inf:
        return "The mixture's empty_prob is 1."

    def fails(start: int, stop: int) -> bool:
        """Return whether no sample contains `subset[start:stop]`. It is padded so that all tests share a program."""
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
    """Return the error for a kernel that the compiled code has found to define no probabilities."""
    return ValueError("kernel contains NaN or infinity or a negative diagonal, or its symmetric part is indefinite")
