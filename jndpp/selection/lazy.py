"""The search of a symmetric kernel, without updating every item at every step (Minoux 1978; Hemmi et al. 2022).

There a residual can only fall as Y grows, so an old one is an upper bound. Each round recomputes those of a pool, the
items with the best bounds, and searches the pool for as long as it beats every bound outside. That picks what a search
of all items would, in O(M + k²) memory.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.schur import Block, Factor
from jndpp.kernels.subsets import membership, take
from jndpp.numerics.door import round_up
from jndpp.numerics.loops import in_any_lane
from jndpp.selection.rules import Rules
from jndpp.selection.search import Candidate, Search, State


def pool_size(num_items: int) -> int:
    """A larger pool makes each step cost more. A smaller one needs more rounds, each of which reads all M bounds."""
    return round_up(max(64, min(num_items // 16, 256), num_items // 512), 1)


def _tile(capacity: int) -> int:
    """Large tiles multiply faster, and small ones waste less while Y is small."""
    return min(capacity, 16 if capacity <= 256 else 128)


class _Round(NamedTuple):
    """A round `is_settled` if it took no item and lowered no bound. Then its pool is known to hold the best item."""

    state: State
    factor: Factor
    log_bounds: jax.Array
    is_settled: jax.Array


def run_lazily(search: Search, rules: Rules, capacity: int) -> State:
    """Return the end of a `search` of all items. It ends once two rounds in a row are settled."""
    kernel, diagonal = search.block.kernel, search.block.diagonal
    tile = _tile(capacity)
    empty = Factor.empty(kernel, -(-capacity // tile) * tile)
    log_quality, first_bounds = search.block.log_quality, jnp.log(search.block.residuals(search.block.start(empty)))

    def next_round(last: _Round) -> _Round:
        state = last.state
        is_open = state.rules.allows(None) & search.is_enough(state, log_quality + last.log_bounds)
        open_bounds = jnp.where(is_open, last.log_bounds, -jnp.inf)
        members = _best_items(log_quality, open_bounds, pool_size(kernel.num_items))
        rival = Candidate.best(log_quality, jnp.where(membership(members, kernel.num_items), -jnp.inf, open_bounds))
        pool = Block.of(kernel, members, diagonal)
        schur = pool.given_by_tiles(last.factor, tile)

        def is_certain(now: State, best: Candidate) -> jax.Array:
            # The rival was chosen among the given items or among the others, and says nothing about both.
            is_same_contest = (now.rules.num_pending > 0) == (state.rules.num_pending > 0)
            return is_same_contest & (best.beats(rival) | (last.is_settled & (now.size == state.size)))

        end = dataclasses.replace(search, block=pool, is_certain=is_certain).run(state._replace(schur=schur))
        log_bounds = last.log_bounds.at[members].min(jnp.log(pool.residuals(end.schur)))
        # Residuals that were taken for zero count again once the rank proves to be full.
        log_bounds = jnp.where(end.schur.full_rank & ~last.factor.full_rank, first_bounds, log_bounds)
        is_settled = (end.size == state.size) & ~(take(log_bounds, members) < take(open_bounds, members)).any()
        is_stuck = state.is_stuck | (last.is_settled & is_settled) | jnp.isnan(end.best_gain)
        factor = pool.extended(last.factor, end.schur)
        return _Round(end._replace(schur=None, is_stuck=is_stuck), factor, log_bounds, is_settled)

    start = _Round(State.start(None, rules, capacity), empty, first_bounds, jnp.array(False))
    return lax.while_loop(lambda last: in_any_lane(search.can_step(last.state)), next_round, start).state


def _best_items(log_quality: jax.Array, log_bounds: jax.Array, count: int) -> jax.Array:
    """Return the best item and about the next best, in ascending order, so that ties go as they do in the catalogue."""
    best = Candidate.best(log_quality, log_bounds)
    behind = jnp.nan_to_num((log_quality - best.log_quality) + (log_bounds - best.log_residual), nan=-jnp.inf)
    return jnp.sort(lax.top_k(behind.astype(jnp.float32), count)[1])  # On a CPU, any other dtype is sorted in full.
