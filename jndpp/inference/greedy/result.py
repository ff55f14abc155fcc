"""What a greedy search returns: its items in order, and a status that says why it ended or failed."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jndpp.inference.greedy.search import State
from jndpp.inference.scores import Scorer
from jndpp.kernels.similarity.kernel import Pairwise
from jndpp.kernels.similarity.sources import MAX_ASYMMETRY
from jndpp.kernels.subsets import PADDING, membership

# A matrix or a function is checked for symmetry among this many of the first items taken.
_NUM_CHECKED = 64


class Status(enum.IntEnum):
    """How a search ended. From `FULL` on it has failed, and its result is only padding.

    `DONE` leaves some item that the bans and rules allow, so a search that ended early had no gain left to take.
    """

    DONE = 0
    NOTHING_ALLOWED = 1
    FULL = 2
    IMPOSSIBLE_GIVEN = 3
    BAD_REQUEST = 4
    BAD_KERNEL = 5


class Selection(NamedTuple):
    """The result of a search, with the leading axes of the request.

    Attributes:
        items: `[capacity]`: the given items, the others in the order taken, and padding.
        gains: `[capacity]`, in logs; None unless they were asked for.
        status: a `Status`.
        culprit: for `IMPOSSIBLE_GIVEN`, a given item that could not be taken.
    """

    items: jax.Array
    gains: jax.Array | None
    status: jax.Array
    culprit: jax.Array | None


def failure_of(scorer: Scorer, end: State, is_valid: jax.Array, is_valid_request: Any, can_grow: bool) -> jax.Array:
    """The last of the failures below that holds, or `DONE`."""
    parts, factors = scorer.parts, scorer.factors
    is_valid &= ~jnp.isnan(end.best_gain)
    if isinstance(parts, Pairwise) and not parts.source.surely_symmetric:
        is_valid &= _is_symmetric_among(parts, end.items[:_NUM_CHECKED])
    if factors is not None:
        is_valid &= factors.log_posterior(end.items[:0])[1]
    # One slot short counts as full too, since the next step might have been a pair.
    is_full = can_grow and end.size >= len(end.items) - 1
    outcomes = {
        Status.IMPOSSIBLE_GIVEN: end.given_left is not None and end.given_left.any(),
        Status.FULL: is_full,
        Status.BAD_REQUEST: is_valid_request is not True and ~is_valid_request,
        Status.BAD_KERNEL: ~is_valid,
    }
    status = jnp.int32(Status.DONE)
    for outcome, holds in outcomes.items():
        status = status if holds is False else jnp.where(holds, jnp.int32(outcome), status)
    return status


def selection_of(
    scorer: Scorer, end: State, given: jax.Array | None, failure: jax.Array, window: int | None, with_gains: bool
) -> Selection:
    items, gains, culprit = end.items, end.gains, None
    if given is not None and end.given_left is not None:  # The given items go first, in their own order.
        is_given = membership(given, len(end.given_left))[items]
        every = jnp.concatenate([given, jnp.where(is_given, PADDING, items)])
        order = jnp.argsort(every < 0, stable=True)[: len(items)]
        items, gains = every[order], jnp.pad(gains, (len(given), 0))[order]
        # A feed stops at the first given item that fails. Any other search has at least tried the lowest that is left.
        culprit = (
            jnp.argmax(end.given_left) if window is None else given[jnp.argmax((given >= 0) & end.given_left[given])]
        )
    items = jnp.where(failure == Status.DONE, items, PADDING)
    any_allowed = (end.rules.allowed & (scorer.parts.qualities() > -jnp.inf)).any()
    status = jnp.maximum(failure, jnp.where(any_allowed, Status.DONE.value, Status.NOTHING_ALLOWED.value))
    reported = jnp.where(items >= 0, gains, -jnp.inf) if with_gains else None
    return Selection(items=items, gains=reported, status=status, culprit=culprit)


def _is_symmetric_among(parts: Pairwise, items: jax.Array) -> jax.Array:
    """The search has read only the rows of the items that it took, so only they can be checked."""
    shrink, numbers = parts.unit_scale(items).shrink, jnp.maximum(items, 0)
    minor = parts.source.between(numbers, numbers) * shrink * shrink[:, None]
    return (jnp.abs(minor - minor.T) <= 4 * MAX_ASYMMETRY).all()
