"""When to stop taking pivots."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp

from jndpp.numerics import linalg
from jndpp.numerics.loops import while_loop
from jndpp.numerics.shapes import round_items

# The conditioning of the rest is checked after this many pivots, and then whenever their number has doubled.
_FIRST_BATCH = 16


class _Counted(Protocol):
    @property
    def taken(self) -> jax.Array: ...


State = TypeVar("State", bound=_Counted)


def allowance(size: int) -> float:
    """By how much a matrix of this size may magnify rounding error. Padding a kernel must not change that."""
    return 30.0 + 20.0 * round_items(size)


def is_well_conditioned(gram: jax.Array) -> jax.Array:
    """Whether a symmetric matrix is, once it has a unit diagonal."""
    return (linalg.inverse_cholesky(gram) ** 2 * linalg.diagonal_of(gram)).sum() <= allowance(len(gram))


def next_check(taken: jax.Array) -> jax.Array:
    """The number of pivots at which the conditioning of the rest is checked again."""
    return jnp.maximum(2 * taken, _FIRST_BATCH)


def pivot(
    state: State,
    needs_more: Callable[[State], jax.Array],
    is_benign: Callable[[State], jax.Array],
    step: Callable[[State], State],
) -> State:
    """Take steps while `needs_more`, which bounds their count, until the rest `is_benign`, which costs more."""

    def batch(pair: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
        state, benign = pair[0], is_benign(pair[0])
        stop = jnp.where(benign, 0, next_check(state.taken))
        return while_loop(lambda state: (state.taken < stop) & needs_more(state), step, state), benign

    return while_loop(lambda pair: ~pair[1] & needs_more(pair[0]), batch, (state, jnp.array(False)))[0]


def is_heavy(log_weights: jax.Array, size: int) -> jax.Array:
    """Whether these weights together are too large to be left in one block of this size."""
    return jnp.exp(log_weights).sum() > allowance(size)
