"""What a greedy search returns: its items in order, and a status that says why it ended or failed.

The search is a compiled program, which cannot raise an error. So it reports a failure as a `Status`, and the public
functions turn that into an error where its value is known.

The "gain" of an item is the factor by which taking it multiplied the probability of the set. The "given" items are
those that the caller requires in the result. The "capacity" is the length of the result's arrays, and slots with no
item hold the padding −1. `end` is the last `State` of the search, and a `Scorer` holds the kernel as `parts` and, for a
mixture, its components' weights and qualities as `factors`.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jndpp.inference.greedy.search import State
from jndpp.inference.scores import Scorer
from jndpp.kernels.similarity.kernel import Pairwise
from jndpp.kernels.similarity.sources import MAX_ASYMMETRY
from jndpp.kernels.subsets import PADDING, membership

# A similarity that the user gave as a matrix or a function is checked for symmetry among this many of the first items
# taken. It is a round choice, which keeps the cost of the check small for a long result.
_NUM_CHECKED = 64
# At a unit diagonal, that check fails if two mirrored entries differ by more than this. It is a round multiple of the
# asymmetry that a similarity is allowed to have, so that only a clear case fails a search.
_ASYMMETRY_LIMIT = 4 * MAX_ASYMMETRY


class Status(enum.IntEnum):
    """How a search ended. From `FULL` on it has failed, and its result is only padding.

    Attributes:
        DONE: it succeeded, and some item that is left is still allowed. So if it took fewer items than were asked for,
            no allowed item had a large enough gain.
        NOTHING_ALLOWED: it succeeded, and every item that is left has quality zero, is excluded, or does not fit the
            quotas or the budget.
        FULL: it ran out of capacity, and might take more items if it is run again with more.
        IMPOSSIBLE_GIVEN: a given item could not be taken.
        BAD_REQUEST: an argument was out of range, repeated or negative.
        BAD_KERNEL: the kernel holds NaN or infinity, or entries that no similarity can have.
    """

    DONE = 0
    NOTHING_ALLOWED = 1
    FULL = 2
    IMPOSSIBLE_GIVEN = 3
    BAD_REQUEST = 4
    BAD_KERNEL = 5


class Selection(NamedTuple):
    """The result of a search. For a batch of searches, each array has the batch's leading axes too.

    Attributes:
        items: `[capacity]`: the given items in their own order, the others in the order taken, and then padding.
        gains: `[capacity]`, the logs of the gains, with 0 for a given item and −inf for padding; None unless they were
            asked for.
        status: a `Status`, as an integer.
        culprit: for `IMPOSSIBLE_GIVEN`, a given item that could not be taken; None if there are no given items.
    """

    items: jax.Array
    gains: jax.Array | None
    status: jax.Array
    culprit: jax.Array | None


def failure_of(
    scorer: Scorer, end: State, is_valid_kernel: jax.Array, is_valid_request: Any, can_grow: bool
) -> jax.Array:
    """Return the failure of one search as an integer `Status`, or else `DONE`.

    If there are several, the last in `outcomes` wins. `FULL` comes after `IMPOSSIBLE_GIVEN`, since more room may let
    the given items be taken.

    Args:
        scorer: the kernel.
        end: the last state of the search.
        is_valid_kernel: whether all that the search read of the kernel was valid. More checks are added here.
        is_valid_request: whether the arguments were valid; the Python `True` if there was nothing to check.
        can_grow: whether the capacity is below the most items that the caller wants, so that filling it is a failure.
    """
    parts, factors = scorer.parts, scorer.factors
    is_valid_kernel &= ~jnp.isnan(end.best_gain)
    if isinstance(parts, Pairwise) and not parts.source.symmetric_by_construction:
        is_valid_kernel &= _is_symmetric_among(parts, end.items[:_NUM_CHECKED])
    if factors is not None:
        # A mixture's posterior given no items exists unless its weights or qualities are not valid.
        _, has_posterior = factors.log_posterior(end.items[:0])
        is_valid_kernel &= has_posterior
    # One slot short counts as full too, since a search of a nonsymmetric kernel may take two items in one step.
    is_full = can_grow and end.size >= len(end.items) - 1
    # A failure that cannot occur for these arguments is the Python `False`, and adds nothing to the program.
    outcomes = {
        Status.IMPOSSIBLE_GIVEN: end.given_left is not None and end.given_left.any(),
        Status.FULL: is_full,
        Status.BAD_REQUEST: is_valid_request is not True and ~is_valid_request,
        Status.BAD_KERNEL: ~is_valid_kernel,
    }
    status = jnp.int32(Status.DONE)
    for outcome, holds in outcomes.items():
        status = status if holds is False else jnp.where(holds, jnp.int32(outcome), status)
    return status


def selection_of(
    scorer: Scorer, end: State, given: jax.Array | None, failure: jax.Array, window: int | None, with_gains: bool
) -> Selection:
    """Return the result of one search.

    Args:
        scorer: the kernel.
        end: the last state of the search.
        given: the given items `[w]`, with padding anywhere, or None.
        failure: what `failure_of` returned.
        window: the length of the sliding window, if the search had one.
        with_gains: whether to return the gains.
    """
    items, gains, culprit = end.items, end.gains, None
    if given is not None and end.given_left is not None:
        items, gains = _given_first(given, end)
        # A search with a window takes the given items in their own order, and stops at the first that fails. Any other
        # search has tried all that are left, and the lowest-numbered is reported.
        if window is None:
            culprit = jnp.argmax(end.given_left)
        else:
            culprit = given[jnp.argmax((given >= 0) & end.given_left[given])]
    items = jnp.where(failure == Status.DONE, items, PADDING)
    any_allowed = (end.rules.allowed & (scorer.parts.log_qualities() > -jnp.inf)).any()
    status = jnp.maximum(failure, jnp.where(any_allowed, Status.DONE.value, Status.NOTHING_ALLOWED.value))
    reported = jnp.where(items >= 0, gains, -jnp.inf) if with_gains else None
    return Selection(items=items, gains=reported, status=status, culprit=culprit)


def _given_first(given: jax.Array, end: State) -> tuple[jax.Array, jax.Array]:
    """Return the items and log-gains of the search, with the given items first, in their own order and with gain 0."""
    is_given = membership(given, len(end.rules.allowed))[end.items]
    every = jnp.concatenate([given, jnp.where(is_given, PADDING, end.items)])
    padding_last = jnp.argsort(every < 0, stable=True)[: len(end.items)]
    return every[padding_last], jnp.pad(end.gains, (len(given), 0))[padding_last]


def _is_symmetric_among(parts: Pairwise, items: jax.Array) -> jax.Array:
    """Return whether the similarity is symmetric among `items`, which may hold padding.

    Checking the whole similarity would take M² entries for M items, far more than the search itself reads.
    """
    shrink, numbers = parts.unit_scale(items).shrink, jnp.maximum(items, 0)
    minor = parts.source.between(numbers, numbers) * shrink * shrink[:, None]
    return (jnp.abs(minor - minor.T) <= _ASYMMETRY_LIMIT).all()
