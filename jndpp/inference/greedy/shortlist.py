"""The search over a catalogue, which for a large one takes its steps within a shortlist.

For a symmetric kernel gains only fall. So as long as a step within the shortlist beats the best earlier gain outside
it, it is the step that a search over all items would take.
"""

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
from jndpp.numerics.devices import only_if, while_loop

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
        found, _ = search(kernel, EntryResiduals.of(kernel, max(goal.capacity, 1)), given, goal, factors=factors)
    if parts.source.surely_symmetric:
        return found
    # The search has read only these rows, so only they can be checked.
    items = found.items[: 2 * _BLOCK]
    shrink = parts.unit_scale(items).shrink
    minor = parts.source.between(jnp.maximum(items, 0), jnp.maximum(items, 0)) * shrink * shrink[:, None]
    return found._replace(ok=found.ok & (jnp.abs(minor - minor.T) <= 4 * MAX_ASYMMETRY).all())


def _in_blocks(kernel: UnitRows, given: jax.Array | None, goal: Goal) -> Found:
    """A step over all items reads the whole Cholesky factor. A block of steps reads it once, in one matrix product."""
    num_items, dtype = len(kernel.weights), kernel.weights.dtype
    is_given = jnp.zeros(num_items, bool) if given is None else membership(given, num_items)

    def add_block(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        factors, rest, weights, items, gains, count, _ = state
        current = weights + jnp.log(rest + kernel.scale.added)
        pending = is_given & (current > -jnp.inf)
        best, numbers = lax.top_k(jnp.where(pending, jnp.inf, current), _SHORTLIST)
        scale = jax.tree.map(lambda each: each[numbers], kernel.scale._replace(own=rest))
        short = UnitRows(kernel.source, scale, weights[numbers], kernel.valid, numbers, factors[:, numbers])
        # The margin lets a tie with the best outside go on. Slicing out the last gain would make XLA sort all M.
        to_beat = jnp.maximum(goal.threshold, best.min() * (1 - 1e-6 * jnp.sign(best.min())) - 1e-6)
        own = None if given is None else jnp.where(pending[numbers], jnp.arange(_SHORTLIST), PADDING)
        found, end = search(short, EntryResiduals.of(short, _BLOCK), own, Goal(_BLOCK, to_beat))

        picks, taken = jnp.maximum(found.items, 0), found.items >= 0
        earlier = factors[:, numbers[picks]]

        def less_a_chunk(each: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            ours, every = (lax.dynamic_slice_in_dim(array, each[1], _CHUNK) for array in (earlier, factors))
            return each[0] - ours.T @ every, each[1] + _CHUNK

        rows, _ = while_loop(lambda each: each[1] < count, less_a_chunk, (kernel.rows(numbers[picks]), jnp.int32(0)))
        lower = jnp.triu(end.factors[:, picks] * taken, 1).T + jnp.diag(jnp.sqrt(end.pivots))
        rows, rest = reduced(rest, (linalg.inverse(lower) * taken[:, None]) @ rows, end.pivots)
        chosen = jnp.where(taken, numbers[picks], PADDING)
        factors, items, gains = (
            lax.dynamic_update_slice_in_dim(*pair, count, 0)
            for pair in ((factors, rows), (items, chosen), (gains, found.gains))
        )
        weights = jnp.where(membership(chosen, num_items), -jnp.inf, weights)
        return factors, rest, weights, items, gains, count + size_of(chosen), taken.any()

    capacity = -(-(goal.capacity + _BLOCK) // _CHUNK) * _CHUNK
    buffers = jnp.full(capacity, PADDING, jnp.int32), jnp.full(capacity, -jnp.inf, dtype)
    start: tuple[jax.Array, ...] = (
        jnp.zeros((capacity, num_items), dtype),
        kernel.scale.own,
        kernel.weights,
        *buffers,
        jnp.int32(0),
        jnp.array(True),
    )
    _, rest, _, items, gains, _, _ = while_loop(lambda state: state[6] & (state[5] < goal.capacity), add_block, start)
    items, gains = items[: goal.capacity], gains[: goal.capacity]
    return Found(
        items, gains, kernel.valid & ~jnp.isnan(rest).any() & ~(is_given & ~membership(items, num_items)).any()
    )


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
