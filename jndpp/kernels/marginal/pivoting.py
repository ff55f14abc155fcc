"""When to stop taking pivots: once the rest is light, or else well conditioned.

Rounding error in I + L is magnified by no more than about the total weight of the items, and also by no more than about
their condition number at a unit diagonal. So it is enough that either is within `allowance`.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp

from jndpp.numerics import linalg
from jndpp.numerics.loops import while_loop
from jndpp.numerics.shapes import round_items

# The conditioning of the rest is checked at the start, after this many pivots, and then whenever their number has
# doubled. It is a round choice between needless pivots and checks, each of which is a factorisation.
_FIRST_BATCH = 16


class _Counted(Protocol):
    @property
    def taken(self) -> jax.Array: ...


State = TypeVar("State", bound=_Counted)


def allowance(size: int) -> float:
    """Return the factor by which a matrix of this size may magnify rounding error.

    It grows with the size, since even the identity scores its size in `is_well_conditioned`. The two numbers are round
    choices: higher ones save pivots and lose digits. The size is rounded so that padding a kernel changes nothing.
    """
    return 30.0 + 20.0 * round_items(size)


def is_well_conditioned(gram: jax.Array) -> jax.Array:
    """Return whether the inverse of `gram` `[n, n]`, scaled to a unit diagonal, has a trace within the allowance."""
    return (linalg.inverse_cholesky(gram) ** 2 * linalg.diagonal_of(gram)).sum() <= allowance(len(gram))


def next_check(taken: jax.Array) -> jax.Array:
    """The number of pivots at which the conditioning of the rest is checked again."""
    return jnp.maximum(2 * taken, _FIRST_BATCH)


def pivot(
    state: State,
    needs_more: Callable[[State], jax.Array],
    is_rest_well_conditioned: Callable[[State], jax.Array],
    step: Callable[[State], State],
) -> State:
    """Apply `step`, which takes one pivot, until no more are needed, and return the last state.

    `needs_more` is cheap, is asked before every step, and must bound their number. `is_rest_well_conditioned` costs
    more, so it is asked only between batches of steps. The state counts its pivots in `taken`.
    """

    def batch(pair: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
        state, done = pair[0], is_rest_well_conditioned(pair[0])
        stop = jnp.where(done, 0, next_check(state.taken))
        return while_loop(lambda state: (state.taken < stop) & needs_more(state), step, state), done

    return while_loop(lambda pair: ~pair[1] & needs_more(pair[0]), batch, (state, jnp.array(False)))[0]


def is_heavy(log_weights: jax.Array, size: int) -> jax.Array:
    """Whether these weights together are too large to be left in one block of this size."""
    return jnp.exp(log_weights).sum() > allowance(size)
