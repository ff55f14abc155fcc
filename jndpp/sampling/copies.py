"""Letting one item stand for all its copies, so that they cannot fill the walk's list of heavy items.

A set holds at most one copy, and has the same determinant whichever that is. So it is exact to give one the weight of
all, and afterwards to replace it by one of them in proportion to their own weights.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.subsets import PADDING, take
from jndpp.numerics.loops import only_if
from jndpp.numerics.wide import wide_eps, widen
from jndpp.sampling.randomness import uniform

# A pass compares a few of the heavy items with all items, while they have more than a few heavy copies each.
_NUM_PROBES, _MAX_PASSES, _FEW_COPIES = 16, 32, 4


def merged_copies(kernel: Any, totals: jax.Array, logs: jax.Array, num_heavy: int) -> tuple[jax.Array, jax.Array]:
    """Return each item's owner, and log-weights in which owners have their copies' too. `totals` is S_ii + δ_i."""
    numbers, can_merge = jnp.arange(len(logs), dtype=jnp.int32), kernel.added(None) == 0

    def copies_of(probes: jax.Array, items: jax.Array, logs: jax.Array) -> jax.Array:
        is_alike = kernel.between(probes, items) ** 2 >= (1 - 64 * wide_eps()) * totals[probes, None] * totals[items]
        is_free = can_merge & (logs > -jnp.inf)
        return is_alike & is_free[probes, None] & is_free[items]

    def probed(logs: jax.Array) -> tuple[jax.Array, jax.Array]:
        heaviest = lax.top_k(logs.astype(kernel.dtype), num_heavy)[1].astype(jnp.int32)
        probes = heaviest[:: num_heavy // _NUM_PROBES]
        return probes, copies_of(probes, heaviest, logs).sum() > _FEW_COPIES * len(probes)

    def merge(state: Any) -> Any:
        old_owners, logs, probes, _, count = state
        copies = copies_of(probes, numbers, logs)
        copies &= ~jnp.triu(copies[:, probes], 1).any(axis=0)[:, None]  # A copy of an earlier probe owns nothing.
        owners = jnp.where(copies.any(axis=0), probes[jnp.argmax(copies, axis=0)], numbers)
        tops = jax.ops.segment_max(logs, owners, len(owners))
        shares = jnp.where(logs > -jnp.inf, jnp.exp(logs - tops[owners]), 0)
        logs = tops + jnp.log(jax.ops.segment_sum(shares, owners, len(owners)))
        return owners[old_owners], logs, *probed(logs), count + 1

    return lax.while_loop(lambda state: state[3] & (state[4] < _MAX_PASSES), merge, (numbers, logs, *probed(logs), 0))[
        :2
    ]


def one_of_each(key: jax.Array, owners: jax.Array, logs: jax.Array, subset: jax.Array) -> jax.Array:
    """Return `subset` with each owner replaced by one of its copies: that of the largest weight over an exponential."""
    numbers = jnp.arange(len(owners), dtype=jnp.int32)

    def replaced(subset: jax.Array) -> jax.Array:
        scores = widen(logs) - widen(logs[owners]) - jnp.log(-jnp.log(uniform(key, owners.shape)))
        winners = jnp.where(scores == jax.ops.segment_max(scores, owners, len(owners))[owners], numbers, PADDING)
        return jnp.where(subset >= 0, take(jax.ops.segment_max(winners, owners, len(owners)), subset), PADDING)

    return only_if((owners != numbers).any(), replaced, subset)
