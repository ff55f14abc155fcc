"""The heart of the thinning sampler: revealing one sample, item by item.

Give each item of Y ~ NDPP(cL) a uniform label in (0, c), and reveal the items from the highest label down. With S
revealed at scale s, the rest is NDPP(sL) given S ⊆ Y, whose marginal kernel is U H Uᵀ for

    H = W − W U_Sᵀ (U_S W U_Sᵀ)⁻¹ U_S W,    W = sA (I + sA)⁻¹.

In the time −log s, item j arrives at rate uⱼᵀ H uⱼ. The total rate h = tr H only falls between arrivals and rises by at
most 1 at an arrival, so there is always a bound to thin from. docs/samplers.md has the argument in full.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.minors import with_unit_padding
from jndpp.kernels.subsets import PADDING
from jndpp.numerics import linalg
from jndpp.numerics.loops import while_loop
from jndpp.numerics.pytrees import exportable
from jndpp.sampling.algorithms.thinning.marginal import Blocks, Dense, MarginalInner, WideRange
from jndpp.sampling.steps.randomness import Table, uniform

# Candidates are drawn a pool at a time and tested a window at a time. Drawing in bulk spares each step the overhead.
_POOL = 256
_WINDOW = 16
# Steps work on only this many rows of S while it is small enough. From 32 on, OpenBLAS spreads a solve over threads,
# which at that size costs more than it saves.
_STAGES = (16, 24, 31)
# Below this scale, relative to 1/‖A‖, no further item can be expected.
_LOWEST_SCALE = 1e-25
# A rate this far below zero shows a solve that rounding has spoilt.
_SLACK = 0.1


@exportable
class InBasis(NamedTuple):
    """L ∝ left · A · rightᵀ, where rightᵀ · left = I.

    Attributes:
        left: `[M, r]`.
        right: `[M, r]`, or None where it equals `left`.
        core: A, of norm about 1.
        rank: the rank of L.
        table: the distribution of candidates, in proportion to leftⱼ · rightⱼ = ‖uⱼ‖².
    """

    left: jax.Array
    right: jax.Array | None
    core: Blocks | Dense | WideRange
    rank: jax.Array
    table: Table


class Revealed(NamedTuple):
    """S: `items` `[width]` with the padding last, and orthonormal bases `[width, r]` of the spans of their rows.

    H depends on the spans alone, and orthonormal bases keep the solve well conditioned.
    """

    items: jax.Array
    left: jax.Array
    right: jax.Array | None


class Conditional(NamedTuple):
    """H = W − `across`ᵀ · `solved`, which is never formed, and its trace `rate`."""

    marginal: MarginalInner
    across: jax.Array
    solved: jax.Array
    rate: jax.Array


class Progress(NamedTuple):
    """Loop state.

    Attributes:
        revealed: S.
        size: the number of items in S.
        scale: s.
        bound: at least the rate at every lower scale, until the next arrival. Zero once the sample is complete.
        searching: whether an item has arrived at this scale and the pool ran out before it was found.
        cursor: the first entry of the pool that has not been used.
        ok: False after a failure.
    """

    revealed: Revealed
    size: jax.Array
    scale: jax.Array
    bound: jax.Array
    searching: jax.Array
    cursor: jax.Array
    ok: jax.Array


class _Pool(NamedTuple):
    """Independent randomness, `[_POOL, ...]`. Each entry is used once at most, as a candidate or to time a step."""

    items: jax.Array
    left: jax.Array
    right: jax.Array | None
    thresholds: jax.Array
    log_waits: jax.Array
    uniforms: jax.Array


class _Search(NamedTuple):
    cursor: jax.Array
    found: jax.Array


def conditional(kernel: InBasis, revealed: Revealed, scale: jax.Array) -> Conditional:
    marginal = kernel.core.at(scale)
    right = revealed.left if revealed.right is None else revealed.right
    along, across = marginal.times(revealed.left), marginal.transposed_times(right)
    solved = linalg.inverse(with_unit_padding(along @ right.T, revealed.items >= 0)) @ along
    return Conditional(marginal, across, solved, marginal.trace - jnp.vdot(across, solved))


def start(kernel: InBasis, given: Revealed, scale: jax.Array, possible: jax.Array, width: int) -> Progress:
    """The state that has `given` revealed at `scale`, with capacity for `width` items."""
    first = conditional(kernel, given, scale)
    # Given items can be so unlikely that conditioning on them leaves no correct digit.
    resolvable = jnp.abs(first.solved).max() * linalg.noise_level(scale) < 0.1
    rows = jax.tree.map(lambda rows: jnp.zeros((width, rows.shape[1]), rows.dtype), (given.left, given.right))
    revealed = _overwrite(Revealed(jnp.full(width, PADDING, jnp.int32), *rows), given)
    size = (given.items >= 0).sum(dtype=jnp.int32)
    return Progress(revealed, size, scale, first.rate, jnp.array(False), jnp.int32(0), possible & resolvable)


def reveal(key: jax.Array, kernel: InBasis, progress: Progress, most: jax.Array | int) -> Progress:
    """Reveal the rest of a sample. It fails as soon as it has more than `most` items."""
    width, num_features = progress.revealed.left.shape
    # An item needs at most r candidates on average, and a sample has few more steps than items.
    max_pools = (width + 50) * math.ceil(2 * num_features / (_POOL - _WINDOW)) + 10

    def unfinished(progress: Progress) -> jax.Array:
        return progress.ok & (progress.bound > 0) & (progress.size < kernel.rank) & (progress.size <= most)

    def run_stage(capacity: int, pool: _Pool, progress: Progress) -> Progress:
        def running(progress: Progress) -> jax.Array:
            # The last stage goes on when it is full, to find out whether the sample overflows.
            return (
                unfinished(progress)
                & (progress.size < capacity + (capacity == width))
                & (progress.cursor < _POOL - _WINDOW)
            )

        narrow = progress._replace(revealed=jax.tree.map(lambda rows: rows[:capacity], progress.revealed))
        narrow = while_loop(running, lambda progress: _step(kernel, pool, progress, running(progress)), narrow)
        return narrow._replace(revealed=_overwrite(progress.revealed, narrow.revealed))

    def use_pool(state: tuple[Progress, jax.Array]) -> tuple[Progress, jax.Array]:
        progress, count = state
        pool, progress = _draw_pool(jax.random.fold_in(key, count), kernel), progress._replace(cursor=jnp.int32(0))
        for capacity in (*(stage for stage in _STAGES if 1.4 * stage <= width), width):
            progress = run_stage(capacity, pool, progress)
        return progress, count + 1

    end, _ = while_loop(lambda state: unfinished(state[0]) & (state[1] < max_pools), use_pool, (progress, jnp.int32(0)))
    return end._replace(ok=end.ok & ~unfinished(end) & (end.size <= most))


def _overwrite(revealed: Revealed, first_rows: Revealed) -> Revealed:
    return jax.tree.map(lambda rows, first: lax.dynamic_update_slice_in_dim(rows, first, 0, 0), revealed, first_rows)


def _draw_pool(key: jax.Array, kernel: InBasis) -> _Pool:
    u = uniform(key, (kernel.table.depth + 1, _POOL), kernel.left.dtype)
    items = kernel.table.draw(0, u[1:])
    left, right = jax.tree.map(lambda rows: rows.at[items].get(mode="clip"), (kernel.left, kernel.right))
    squared_norms = (left * (left if right is None else right)).sum(axis=1)
    return _Pool(items, left, right, u[0] * squared_norms, jnp.log(u[0]), u[1])


def _step(kernel: InBasis, pool: _Pool, progress: Progress, active: jax.Array) -> Progress:
    """Lower the scale to the next possible arrival, decide whether there is one, and if so find its item."""
    lower = jnp.where(
        progress.searching, progress.scale, progress.scale * jnp.exp(pool.log_waits[progress.cursor] / progress.bound)
    )
    alive = lower > _LOWEST_SCALE
    now = conditional(kernel, progress.revealed, jnp.where(alive, lower, progress.scale))
    # A rate within the rounding error of the subtraction that gave it is zero.
    rate = jnp.where(alive & (now.rate > jnp.finfo(lower.dtype).eps * now.marginal.trace), now.rate, 0)
    # Under `vmap` a finished lane keeps stepping, and must not hold the others up with a search. The comparison is
    # strict because its left side can underflow, and nothing may arrive at rate zero.
    arrives = active & (progress.searching | (pool.uniforms[progress.cursor] * progress.bound < rate))

    search = while_loop(
        lambda search: arrives & ~search.found & (search.cursor <= _POOL - _WINDOW),
        lambda search: _test_window(pool, progress.revealed, now, search.cursor),
        _Search(progress.cursor + 1, jnp.array(False)),
    )
    return Progress(
        revealed=_with_candidate(progress.revealed, progress.size, pool, search.cursor - 1, search.found),
        size=progress.size + search.found,
        scale=lower,
        bound=rate + arrives,
        searching=arrives & ~search.found,
        cursor=search.cursor,
        ok=now.rate > -_SLACK,
    )


def _test_window(pool: _Pool, revealed: Revealed, now: Conditional, cursor: jax.Array) -> _Search:
    """Accept a candidate with probability uⱼᵀ H uⱼ / (‖uⱼ‖² min(1, h)), and move the cursor past the first accepted.

    That is at most 1, since ‖H‖ ≤ 1 and the symmetric part of H is positive semidefinite with trace h.
    """
    window = jax.tree.map(lambda entries: lax.dynamic_slice_in_dim(entries, cursor, _WINDOW), pool)
    right = window.left if window.right is None else window.right
    alone = now.marginal.between(window.left, window.right)
    rates = alone - ((window.left @ now.across.T) * (right @ now.solved.T)).sum(axis=1)
    accepted = rates > window.thresholds * jnp.minimum(1, now.rate) + linalg.noise_level(rates) * jnp.abs(alone)
    accepted &= (window.items[:, None] != revealed.items).all(axis=1)
    first = jnp.where(accepted, jnp.arange(_WINDOW, dtype=jnp.int32), _WINDOW).min()
    return _Search(cursor + jnp.minimum(first + 1, _WINDOW), first < _WINDOW)


def _with_candidate(revealed: Revealed, size: jax.Array, pool: _Pool, entry: jax.Array, found: jax.Array) -> Revealed:
    is_new = (jnp.arange(len(revealed.items)) == size) & found

    def extend(basis: jax.Array, rows: jax.Array) -> jax.Array:
        row = rows[entry] - (basis @ rows[entry]) @ basis
        return jnp.where(is_new[:, None], row * lax.rsqrt(row @ row), basis)

    left, right = jax.tree.map(extend, (revealed.left, revealed.right), (pool.left, pool.right))
    return Revealed(jnp.where(is_new, pool.items[entry], revealed.items), left, right)
