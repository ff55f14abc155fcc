"""Letting one item stand for all its copies, for the down-up walk of `algorithms/walk.py`.

The walk reads a symmetric kernel as L_ij = √(wᵢ wⱼ) C_ij, with weights w and a positive semidefinite C whose diagonal
is 1. Two items are "copies" if |C_ij| = 1 to working precision. At each step the walk looks at a list of the "heavy"
items, those of largest weight, and at a few random others. Thousands of heavy copies would fill that list, and leave
the walk no item that it can add.

A set holds at most one copy of an item, and det C_Y is the same whichever that is. So it is exact to give one copy, the
"owner", the total weight of all, and after the walk to replace it by one of them in proportion to their own weights.

Comparing all pairs of the M items would take O(M²). Instead, each pass takes a few heavy items as "probes", and
compares only those with all items.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.subsets import PADDING
from jndpp.numerics.loops import only_if, while_loop
from jndpp.numerics.pytrees import exportable
from jndpp.sampling.steps.randomness import uniform
from jndpp.sampling.steps.unit_kernel import UnitKernel

# Copies are looked for at this many places among the heaviest items, in at most this many passes over all items. Both
# are round choices: more would merge more groups, and make preparing slower.
_NUM_PROBES, _MAX_PASSES = 16, 32
# Up to this many copies of each heavy item leave room enough for the others.
_FEW_COPIES = 4


@exportable
class Copies(NamedTuple):
    """Which item stands for which.

    Attributes:
        owners: `[M]`, the item that stands for each item, which is itself unless it was merged.
        any: a boolean scalar, False if every item is its own owner.
    """

    owners: jax.Array
    any: jax.Array

    def one_of_each(self, key: jax.Array, log_weights: jax.Array, subset: jax.Array) -> jax.Array:
        """Return the padded `subset` with each owner replaced by one of its copies, in proportion to their weights.

        `log_weights` `[M]` are the items' log-weights from before merging. Each item draws a standard exponential Eᵢ,
        and among an owner's copies the one with the largest wᵢ / Eᵢ wins, which happens with probability wᵢ / Σ w.
        """
        owners, num_items = self.owners, len(self.owners)

        def replaced(subset: jax.Array) -> jax.Array:
            exponentials = -jnp.log1p(-uniform(key, (num_items,), log_weights.dtype))
            # Subtracting the owner's log-weight changes no winner, and keeps a huge one from rounding log Eᵢ away.
            scores = log_weights - log_weights[owners] - jnp.log(exponentials)
            is_winner = scores == jax.ops.segment_max(scores, owners, num_items)[owners]
            winners = jnp.where(is_winner, jnp.arange(num_items, dtype=jnp.int32), PADDING)
            return jnp.where(subset >= 0, jax.ops.segment_max(winners, owners, num_items)[subset], PADDING)

        return only_if(self.any, replaced, subset)


class _Merging(NamedTuple):
    """The state between two passes of `merged_copies`.

    Attributes:
        owners: `[M]`, the item that stands for each item so far.
        log_weights: `[M]`, in which an owner has the weight of all its copies, and they have −inf.
        probes: the items whose copies the next pass would merge.
        crowded: whether the probes have so many copies among the heavy items that another pass is needed.
        num_passes: how many passes have been made.
    """

    owners: jax.Array
    log_weights: jax.Array
    probes: jax.Array
    crowded: jax.Array
    num_passes: jax.Array


def merged_copies(kernel: UnitKernel, num_heavy: int) -> tuple[Copies, jax.Array]:
    """Return the owners, and log-weights `[M]` in which an owner has its group's weight and the other copies have none.

    Copies are merged only while the probes have, on average, more than a few among the `num_heavy` heaviest items.
    """
    numbers = jnp.arange(kernel.num_items, dtype=jnp.int32)

    def copies_of(probes: jax.Array, items: jax.Array, log_weights: jax.Array) -> jax.Array:
        """Return which `items` are copies of which `probes`, `[probes, items]`. Items with no weight are not."""
        alike = kernel.are_copies(probes, items, kernel.between(probes, items))
        return alike & (log_weights[probes, None] > -jnp.inf) & (log_weights[items] > -jnp.inf)

    def with_probes(owners: jax.Array, log_weights: jax.Array, num_passes: jax.Array) -> _Merging:
        """Return the state with new probes, evenly spaced among the items that are now the heaviest."""
        heaviest = lax.top_k(log_weights, num_heavy)[1]
        probes = heaviest[:: num_heavy // _NUM_PROBES]
        crowded = copies_of(probes, heaviest, log_weights).sum() > _FEW_COPIES * len(probes)
        return _Merging(owners=owners, log_weights=log_weights, probes=probes, crowded=crowded, num_passes=num_passes)

    def merge(state: _Merging) -> _Merging:
        """Return the state after one pass, in which each probe becomes the owner of its copies."""
        copies = copies_of(state.probes, numbers, state.log_weights)
        # A probe that is a copy of an earlier one owns nothing.
        copies &= ~jnp.triu(copies[:, state.probes], 1).any(axis=0)[:, None]
        owners = jnp.where(copies.any(axis=0), state.probes[jnp.argmax(copies, axis=0)], numbers)
        # An owner's log-weight is the log-sum-exp over its copies.
        tops = jax.ops.segment_max(state.log_weights, owners, len(owners))
        shares = jnp.where(state.log_weights > -jnp.inf, jnp.exp(state.log_weights - tops[owners]), 0)
        log_weights = tops + jnp.log(jax.ops.segment_sum(shares, owners, len(owners)))
        return with_probes(owners[state.owners], log_weights, state.num_passes + 1)

    start = with_probes(numbers, kernel.log_weights, jnp.int32(0))
    end = while_loop(lambda state: state.crowded & (state.num_passes < _MAX_PASSES), merge, start)
    return Copies(owners=end.owners, any=end.num_passes > 0), end.log_weights
