"""The search over a catalogue, which for a large one takes its steps within a shortlist.

For a symmetric kernel gains only fall. So as long as a step within the shortlist beats the best earlier gain outside
it, it is the step that a search over all items would take.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.components import ComponentFactors
from jndpp.inference.greedy.entries import EntryResiduals, UnitRows, reduced
from jndpp.inference.greedy.features import FeatureResiduals
from jndpp.inference.greedy.search import Found, Goal, search
from jndpp.kernels.parts import Parts
from jndpp.kernels.similarity.kernel import Pairwise
from jndpp.kernels.similarity.sources import MAX_ASYMMETRY
from jndpp.kernels.subsets import PADDING, membership, size_of
from jndpp.numerics import linalg
from jndpp.numerics.loops import only_if, while_loop

_SHORTLIST = 1024
# Entries are updated for this many steps at once, reading this many rows of the Cholesky factor at a time.
_BLOCK, _CHUNK = 32, 128


def search_catalogue(
    parts: Parts | Pairwise, given: jax.Array | None, goal: Goal, factors: ComponentFactors | None
) -> Found:
    large = parts.symmetric and factors is None and parts.num_items >= 16 * _SHORTLIST
    if isinstance(parts, Parts):
        one_list_may_do = large and 4 * goal.capacity <= _SHORTLIST
        return _from_one_shortlist(parts, given, goal) if one_list_may_do else _by_features(parts, given, goal, factors)
    kernel = UnitRows.of(parts)
    if large and goal.capacity:
        found = _in_blocks(kernel, given, goal)
    else:
        found, end = search(kernel, EntryResiduals.of(kernel, max(goal.capacity, 1)), given, goal, factors=factors)
        # The search itself has not looked at what the last row left.
        found = found._replace(ok=found.ok & ~jnp.isnan(end.rest).any())
    if parts.source.surely_symmetric:
        return found
    # The search has read only these rows, so only they can be checked.
    items = found.items[: 2 * _BLOCK]
    shrink = parts.unit_scale(items).shrink
    minor = parts.source.between(jnp.maximum(items, 0), jnp.maximum(items, 0)) * shrink * shrink[:, None]
    return found._replace(ok=found.ok & (jnp.abs(minor - minor.T) <= 4 * MAX_ASYMMETRY).all())


class _Blocks(NamedTuple):
    """Loop state, after `size` items.

    Attributes:
        factors: `[capacity, M]`, the rows of the Cholesky factor.
        rest: `[M]`, what is left of S_ii.
        weights: `[M]`, in logs; −inf for the items taken.
        items: `[capacity]`.
        gains: `[capacity]`.
        advancing: whether the last block took any item.
    """

    factors: jax.Array
    rest: jax.Array
    weights: jax.Array
    items: jax.Array
    gains: jax.Array
    size: jax.Array
    advancing: jax.Array


def _in_blocks(kernel: UnitRows, given: jax.Array | None, goal: Goal) -> Found:
    """A step over all items reads the whole Cholesky factor. A block of steps reads it once, in one matrix product."""
    num_items, dtype = len(kernel.weights), kernel.weights.dtype
    is_given = jnp.zeros(num_items, bool) if given is None else membership(given, num_items)

    def search_shortlist(state: _Blocks) -> tuple[jax.Array, Found, EntryResiduals]:
        current = state.weights + jnp.log(state.rest + kernel.scale.added)
        pending = is_given & (current > -jnp.inf)
        best, numbers = lax.top_k(jnp.where(pending, jnp.inf, current), _SHORTLIST)
        scale = jax.tree.map(lambda each: each[numbers], kernel.scale._replace(own=state.rest))
        short = UnitRows(kernel.source, scale, state.weights[numbers], kernel.valid, numbers, state.factors[:, numbers])
        # The margin lets a tie with the best outside go on. Slicing out the last gain would make XLA sort all M.
        to_beat = jnp.maximum(goal.threshold, best.min() * (1 - 1e-6 * jnp.sign(best.min())) - 1e-6)
        own = None if given is None else jnp.where(pending[numbers], jnp.arange(_SHORTLIST), PADDING)
        return numbers, *search(short, EntryResiduals.of(short, _BLOCK), own, Goal(_BLOCK, to_beat))

    def add_block(state: _Blocks) -> _Blocks:
        numbers, found, end = search_shortlist(state)
        picks, taken = jnp.maximum(found.items, 0), found.items >= 0
        rows = _less_earlier_steps(kernel.rows(numbers[picks]), numbers[picks], state)
        lower = jnp.triu(end.factors[:, picks] * taken, 1).T + jnp.diag(jnp.sqrt(end.pivots))
        rows, rest = reduced(state.rest, (linalg.inverse(lower) * taken[:, None]) @ rows, end.pivots)
        chosen = jnp.where(taken, numbers[picks], PADDING)
        factors, items, gains = (
            lax.dynamic_update_slice_in_dim(whole, new, state.size, 0)
            for whole, new in ((state.factors, rows), (state.items, chosen), (state.gains, found.gains))
        )
        weights = jnp.where(membership(chosen, num_items), -jnp.inf, state.weights)
        return _Blocks(factors, rest, weights, items, gains, state.size + size_of(chosen), taken.any())

    capacity = -(-(goal.capacity + _BLOCK) // _CHUNK) * _CHUNK
    items, gains = jnp.full(capacity, PADDING, jnp.int32), jnp.full(capacity, -jnp.inf, dtype)
    factors = jnp.zeros((capacity, num_items), dtype)
    start = _Blocks(factors, kernel.scale.own, kernel.weights, items, gains, jnp.int32(0), jnp.array(True))
    end = while_loop(lambda state: state.advancing & (state.size < goal.capacity), add_block, start)
    items, gains = end.items[: goal.capacity], end.gains[: goal.capacity]
    missed = is_given & ~membership(items, num_items)
    return Found(items, gains, kernel.valid & ~jnp.isnan(end.rest).any() & ~missed.any())


def _less_earlier_steps(rows: jax.Array, items: jax.Array, state: _Blocks) -> jax.Array:
    """The `rows` of S for these `items`, less Fᵀ F. Only the chunks of F that are filled are read."""
    columns = state.factors[:, items]

    def less_a_chunk(each: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        rows, first = each
        ours, every = (lax.dynamic_slice_in_dim(array, first, _CHUNK) for array in (columns, state.factors))
        return rows - ours.T @ every, first + _CHUNK

    return while_loop(lambda each: each[1] < state.size, less_a_chunk, (rows, jnp.int32(0)))[0]


def _by_features(parts: Parts, subset: jax.Array | None, goal: Goal, factors: ComponentFactors | None = None) -> Found:
    kernel = parts.balanced()
    residuals = FeatureResiduals.of(kernel, max(goal.capacity, 1))
    return search(kernel, residuals, subset, goal, symmetric=parts.symmetric, factors=factors)[0]


def _first_gains(parts: Parts) -> jax.Array:
    """At least the log of each item's L_ii, even where its squares underflow."""
    features = parts.features
    squares = ((features if parts.inner is None else features @ parts.inner) * features).sum(axis=1)
    squares = squares if parts.diagonal is None else squares + parts.diagonal
    floor = features.shape[1] * jnp.finfo(parts.dtype).tiny
    return jnp.where(parts.qualities() == -jnp.inf, -jnp.inf, parts.qualities() + jnp.log(jnp.abs(squares) + floor))


def _from_one_shortlist(parts: Parts, subset: jax.Array | None, goal: Goal) -> Found:
    """Search the best first gains, and the whole catalogue only if an item outside them could have won a step."""
    first_gains = _first_gains(parts)
    gains, shortlist = lax.top_k(first_gains, _SHORTLIST)
    own = None
    if subset is not None:
        own = jnp.where(subset >= 0, jnp.arange(len(subset), dtype=jnp.int32), PADDING)
        shortlist = jnp.concatenate([subset, jnp.where((shortlist[:, None] == subset).any(axis=1), PADDING, shortlist)])
    found = _by_features(parts.take(shortlist), own, goal)
    found = found._replace(items=jnp.where(found.items >= 0, shortlist[found.items], PADDING))
    to_beat = jnp.where(size_of(found.items) == goal.capacity, found.gains[-1], goal.threshold)
    # Slicing out the last gain would make XLA sort all M of them.
    proven = (to_beat >= gains.min()) & ~jnp.isnan(first_gains).any()
    return only_if(~proven, lambda _: _by_features(parts, subset, goal), found)
