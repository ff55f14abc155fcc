"""Two items at once, where a nonsymmetric kernel gives no single one a gain.

The symmetric part of the Schur complement A is positive semidefinite. So where A_ii is zero, A_ij = −A_ji, and the
residual of the pair is A_ij². The best pair would take all M² entries, so a good one is found from a few rows.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.schur import probes_at
from jndpp.numerics import linalg
from jndpp.numerics.linalg import entry
from jndpp.numerics.loops import in_any_lane, only_if
from jndpp.numerics.wide import widen
from jndpp.selection.search import Candidate, Search, State


def run_with_pairs(search: Search, state: State) -> State:
    """Take single items for as long as that is possible, then a pair, and so on."""

    def advance(state: State) -> State:
        state = search.run(state)
        needs_pair = (state.best_gain == -jnp.inf) & (state.size + 2 <= search.goal)
        return only_if(needs_pair, lambda state: _pair_step(search, state), state)

    return lax.while_loop(lambda state: in_any_lane(search.can_step(state)), advance, state)


def _pair_step(search: Search, state: State) -> State:
    """Start from the item with the longest row, go to its best partner, and pair that with its own best partner."""
    block, schur, rules, components = search.block, state.schur, state.rules, search.components
    log_quality, scales = block.log_quality, block.error_scales(schur)
    log_weights = log_quality + (0 if components is None else components.log_totals_with(state.items, None))
    can_join = rules.fits(None) & (log_weights > -jnp.inf)
    can_lead = rules.allows(None) & can_join

    def partner(item: jax.Array, among: jax.Array) -> Candidate:
        row, column = block.row_and_column(schur, item)
        after = rules.after(item, jnp.array(True))
        among &= after.fits(None) & (jnp.abs(row) > entry(scales[1], item) * scales[0])
        given = among & (after.num_pending > 0) & after.allows(None)  # A given partner needs no further room.
        logs = linalg.safe_log(-row * column)
        if components is not None:
            logs += components.log_totals_with(jnp.append(state.items, item), None)
        return Candidate.best(log_quality, jnp.where(jnp.where(given.any(), given, among), logs, -jnp.inf))

    lengths = _row_lengths(search, state, can_join)

    def try_longest(carry: tuple[jax.Array, Candidate]) -> tuple[jax.Array, Candidate]:
        item = Candidate.best(log_weights, jnp.where(carry[0], jnp.log(lengths), -jnp.inf)).item
        return carry[0].at[item].set(False), partner(item, can_join)

    # The rules may leave an item no partner, so one after another is tried.
    start = can_lead & (lengths > 0), Candidate.best(log_quality, jnp.zeros_like(lengths) - jnp.inf)
    _, second = lax.while_loop(lambda carry: carry[0].any() & (carry[1].log_residual == -jnp.inf), try_longest, start)
    first = partner(second.item, can_lead)
    gain = first.log_quality + second.log_quality + first.log_residual
    gain -= 0 if components is None else components.log_total(state.items)

    after = rules.after(first.item, jnp.array(True)).after(second.item, jnp.array(True))
    counts = (second.log_residual > -jnp.inf) & search.is_enough(state, gain)
    counts &= state.size + 2 + after.num_pending <= search.goal
    for row, column in ((first.item, second.item), (second.item, first.item)):
        state = state.taking(row, gain / 2, counts)._replace(schur=block.eliminated(state.schur, row, column, counts))
    return state._replace(is_stuck=~counts, best_gain=jnp.where(counts, gain, state.best_gain))


def _row_lengths(search: Search, state: State, among: jax.Array) -> jax.Array:
    """Estimate the squared length of each row of A `among` some columns, with 0 for mere rounding error."""
    kernel: Any = search.block.kernel
    features, (right, left), scales = (
        widen(kernel.features),
        state.schur.vectors,
        search.block.error_scales(state.schur),
    )
    probes = probes_at(jnp.arange(len(among))) * jnp.where(among & (scales[0] > 0), 1 / scales[0], 0)[:, None]
    products = features @ (widen(kernel.inner) @ (features.T @ probes)) - left.T @ (right @ probes)
    lengths = (products**2).mean(axis=1)
    return jnp.where(lengths > among.sum() * scales[1] ** 2, lengths, 0)
