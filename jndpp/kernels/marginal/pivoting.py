"""The rule for when a pivoted factorisation of a kernel L may stop, and the loop that applies it.

The modules of this package invert I + L for items whose weights may be huge. An item's weight is its quality times the
squared length of its features, which is L_ii if L is a Gram matrix. They first eliminate the item or entry of the
largest weight, a "pivot", from all the others, and repeat. Each pivot costs a pass over the whole matrix, so they take
as few as they can, and hand the "rest" to one ordinary factorisation.

That factorisation magnifies rounding error by a factor with two rough bounds:

- the total weight of the rest, since I + L has no singular value below 1 and none much above that total;
- the norm of the inverse of the rest once it is scaled to a unit diagonal, since the scaling itself loses nothing.

It is enough that either bound is within `allowance`. The rest is called "light" if the first is, and otherwise "heavy".
It is called "well conditioned" if the second is.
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
# The allowance for an n×n matrix is the first of these plus n times the second. They are round choices: higher ones
# save pivots and lose digits.
_BASE_ALLOWANCE = 30.0
_ALLOWANCE_PER_ROW = 20.0


class _Counted(Protocol):
    """A loop state that has the number of pivots so far in `taken`."""

    @property
    def taken(self) -> jax.Array: ...


State = TypeVar("State", bound=_Counted)


def allowance(size: int) -> float:
    """Return the factor by which the factorisation of a matrix with `size` rows may magnify rounding error.

    The factor grows with the size, because the trace in `is_well_conditioned` does so even for the identity. Callers
    may pad a kernel with impossible items up to `round_items` of its size, so the size is rounded in the same way here.
    A padded kernel then gets the same allowance as the kernel itself.
    """
    return _BASE_ALLOWANCE + _ALLOWANCE_PER_ROW * round_items(size)


def is_well_conditioned(gram: jax.Array) -> jax.Array:
    """Return whether the symmetric matrix `gram` `[n, n]` is well conditioned once it is scaled to a unit diagonal.

    The measure is the trace of the scaled matrix's inverse, Σᵢ (gram⁻¹)ᵢᵢ · gramᵢᵢ, which is at least the reciprocal of
    its smallest eigenvalue. A matrix that is not positive definite gives NaN, and so False.
    """
    # With gram = C Cᵀ, (gram⁻¹)ᵢᵢ is the sum of the squares in column i of C⁻¹.
    trace = (linalg.inverse_cholesky(gram) ** 2 * linalg.diagonal_of(gram)).sum()
    return trace <= allowance(len(gram))


def is_heavy(log_weights: jax.Array, size: int) -> jax.Array:
    """Return whether the weights, given in logs, sum to more than the allowance for a matrix with `size` rows."""
    return jnp.exp(log_weights).sum() > allowance(size)


def next_check(taken: jax.Array) -> jax.Array:
    """Return the number of pivots at which to check the conditioning again, after a check at `taken` pivots."""
    return jnp.maximum(2 * taken, _FIRST_BATCH)


def pivot(
    state: State,
    needs_more: Callable[[State], jax.Array],
    is_rest_well_conditioned: Callable[[State], jax.Array],
    step: Callable[[State], State],
) -> State:
    """Take pivots until `needs_more` is False or the rest is well conditioned, and return the last state.

    Args:
        state: the caller's state before the first pivot.
        needs_more: a cheap test, such as whether the rest is heavy, which is made before every step. It must turn False
            after finitely many steps.
        is_rest_well_conditioned: a costly test, which is made only before each batch of steps.
        step: returns the state after one more pivot.
    """

    def is_unfinished(progress: tuple[State, jax.Array]) -> jax.Array:
        state, is_well_conditioned = progress
        return ~is_well_conditioned & needs_more(state)

    def batch(progress: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
        """Check the conditioning, and unless it is good, take pivots up to the next check."""
        state, _ = progress
        is_well_conditioned = is_rest_well_conditioned(state)
        stop_at = jnp.where(is_well_conditioned, 0, next_check(state.taken))
        state = while_loop(lambda state: (state.taken < stop_at) & needs_more(state), step, state)
        return state, is_well_conditioned

    end, _ = while_loop(is_unfinished, batch, (state, jnp.array(False)))
    return end
