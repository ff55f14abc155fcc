"""The heart of the thinning sampler: revealing one sample, item by item.

Give each item of Y ~ NDPP(cL) a uniform label in (0, c), and reveal the items from the highest label down. With S
revealed at scale s, the rest is NDPP(sL) given S ⊆ Y, whose marginal kernel is U H Uᵀ for

    H = W − W U_Sᵀ (U_S W U_Sᵀ)⁻¹ U_S W,    W = sA (I + sA)⁻¹.

In the time −log s, item j arrives at rate uⱼᵀ H uⱼ. The total rate h = tr H only falls between arrivals and rises by at
most 1 at an arrival, so there is always a bound to thin from. docs/algorithms.md has the full argument.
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
# A rate this far below zero shows a solve that rounding has spoilt. It is a round choice: a smaller one lets less error
# through, and fails more draws.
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

    H depends on the spans unconditioned, and orthonormal bases keep the solve well conditioned.
    """

    items: jax.Array
    left: jax.Array
    right: jax.Array | None


class Conditional(NamedTuple):
    """H = W − acrossᵀ · solved, which is never formed. U_S stands for the bases in `Revealed`.

    Attributes:
        marginal: W.
        across: `[width, r]`, U_S Wᵀ.
        solved: `[width, r]`, (U_S W U_Sᵀ)⁻¹ U_S W.
        rate: h = tr H.
    """

    marginal: MarginalInner
    across: jax.Array
    solved: jax.Array
    rate: jax.Array


class Progress(NamedTuple):
    """The state of a draw, as the scale falls.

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
    """Independent randomness, `[_POOL, ...]`. Each entry is used once at most, as a candidate or to time a step.

    Attributes:
        items: as a candidate, the item j, drawn in proportion to ‖uⱼ‖².
        left: its row of `InBasis.left`.
        right: its row of `InBasis.right`, or None.
        thresholds: a uniform times ‖uⱼ‖², which decides whether it is accepted.
        log_waits: for a step, the log of a uniform, which sets how far the scale falls.
        uniforms: for a step, what decides whether an item arrives.
    """

    items: jax.Array
    left: jax.Array
    right: jax.Array | None
    thresholds: jax.Array
    log_waits: jax.Array
    uniforms: jax.Array


class _Search(NamedTuple):
    """The search for an arriving item: the pool's next unused entry, and whether the one before it was accepted."""

    cursor: jax.Array
    found: jax.Array


def conditional(kernel: InBasis, revealed: Revealed, scale: jax.Array) -> Conditional:
    """Return H and its trace, for the items `revealed` and the scale s = `scale`."""
    marginal = kernel.core.at(scale)
    right = revealed.left if revealed.right is None else revealed.right
    along, across = marginal.times(revealed.left), marginal.transposed_times(right)
    solved = linalg.inverse(with_unit_padding(along @ right.T, revealed.items >= 0)) @ along
    return Conditional(marginal=marginal, across=across, solved=solved, rate=marginal.trace - jnp.vdot(across, solved))


def start(kernel: InBasis, given: Revealed, scale: jax.Array, possible: jax.Array, width: int) -> Progress:
    """Return the state that has `given` revealed at `scale`, with room for `width` items. It has failed unless
    `possible`.
    """
    first = conditional(kernel, given, scale)
    # Given items can be so unlikely that conditioning on them leaves no correct digit.
    resolvable = jnp.abs(first.solved).max() * linalg.noise_level(scale) < 0.1
    rows = jax.tree.map(lambda rows: jnp.zeros((width, rows.shape[1]), rows.dtype), (given.left, given.right))
    revealed = _overwrite(Revealed(jnp.full(width, PADDING, jnp.int32), *rows), given)
    size = (given.items >= 0).sum(dtype=jnp.int32)
    return Progress(
        revealed=revealed,
        size=size,
        scale=scale,
        bound=first.rate,
        searching=jnp.array(False),
        cursor=jnp.int32(0),
        ok=possible & resolvable,
    )


def reveal(key: jax.Array, kernel: InBasis, progress: Progress, most: jax.Array | int) -> Progress:
    """Return the state once the rest of the sample is revealed. It fails as soon as it has more than `most` items."""
    width, num_features = progress.revealed.left.shape
    # An item needs at most r candidates on average, and a sample has few more steps than items.
    max_pools = (width + 50) * math.ceil(2 * num_features / (_POOL - _WINDOW)) + 10

    def unfinished(progress: Progress) -> jax.Array:
        return progress.ok & (progress.bound > 0) & (progress.size < kernel.rank) & (progress.size <= most)

    def run_stage(capacity: int, pool: _Pool, progress: Progress) -> Progress:
        """Take steps on the first `capacity` rows of S, until they are full, the pool is used up or the draw ends."""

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
    """Return `revealed` with its first rows replaced by `first_rows`."""
    return jax.tree.map(lambda rows, first: lax.dynamic_update_slice_in_dim(rows, first, 0, 0), revealed, first_rows)


def _draw_pool(key: jax.Array, kernel: InBasis) -> _Pool:
    u = uniform(key, (kernel.table.depth + 1, _POOL), kernel.left.dtype)
    items = kernel.table.draw(0, u[1:])
    left, right = jax.tree.map(lambda rows: rows.at[items].get(mode="clip"), (kernel.left, kernel.right))
    squared_norms = (left * (left if right is None else right)).sum(axis=1)
    return _Pool(
        items=items, left=left, right=right, thresholds=u[0] * squared_norms, log_waits=jnp.log(u[0]), uniforms=u[1]
    )


def _step(kernel: InBasis, pool: _Pool, progress: Progress, active: jax.Array) -> Progress:
    """Lower the scale to the next possible arrival, decide whether there is one, and if so find its item.

    Returns the state after that. Nothing arrives unless the lane is `active`.
    """
    lower = jnp.where(
        progress.searching, progress.scale, progress.scale * jnp.exp(pool.log_waits[progress.cursor] / progress.bound)
    )
    above_lowest = lower > _LOWEST_SCALE
    current = conditional(kernel, progress.revealed, jnp.where(above_lowest, lower, progress.scale))
    # A rate within the rounding error of the subtraction that gave it is zero.
    rate = jnp.where(
        above_lowest & (current.rate > jnp.finfo(lower.dtype).eps * current.marginal.trace), current.rate, 0
    )
    # Under `vmap` a finished lane keeps stepping, and must not hold the others up with a search. The comparison is
    # strict because its left side can underflow, and nothing may arrive at rate zero.
    arrives = active & (progress.searching | (pool.uniforms[progress.cursor] * progress.bound < rate))

    search = while_loop(
        lambda search: arrives & ~search.found & (search.cursor <= _POOL - _WINDOW),
        lambda search: _test_window(pool, progress.revealed, current, search.cursor),
        _Search(cursor=progress.cursor + 1, found=jnp.array(False)),
    )
    return Progress(
        revealed=_with_candidate(progress.revealed, progress.size, pool, search.cursor - 1, search.found),
        size=progress.size + search.found,
        scale=lower,
        bound=rate + arrives,
        searching=arrives & ~search.found,
        cursor=search.cursor,
        ok=current.rate > -_SLACK,
    )


def _test_window(pool: _Pool, revealed: Revealed, current: Conditional, cursor: jax.Array) -> _Search:
    """Accept a candidate with probability uⱼᵀ H uⱼ / (‖uⱼ‖² min(1, h)), and move the cursor past the first accepted.

    That is at most 1, since ‖H‖ ≤ 1 and the symmetric part of H is positive semidefinite with trace h.
    """
    window = jax.tree.map(lambda entries: lax.dynamic_slice_in_dim(entries, cursor, _WINDOW), pool)
    right = window.left if window.right is None else window.right
    unconditioned = current.marginal.between(window.left, window.right)
    rates = unconditioned - ((window.left @ current.across.T) * (right @ current.solved.T)).sum(axis=1)
    accepted = rates > window.thresholds * jnp.minimum(1, current.rate) + linalg.noise_level(rates) * jnp.abs(
        unconditioned
    )
    accepted &= (window.items[:, None] != revealed.items).all(axis=1)
    first = jnp.where(accepted, jnp.arange(_WINDOW, dtype=jnp.int32), _WINDOW).min()
    return _Search(cursor=cursor + jnp.minimum(first + 1, _WINDOW), found=first < _WINDOW)


def _with_candidate(revealed: Revealed, size: jax.Array, pool: _Pool, entry: jax.Array, found: jax.Array) -> Revealed:
    """Return S with the pool's `entry` in the row `size` if it was `found`, extending the bases by Gram–Schmidt."""
    is_new = (jnp.arange(len(revealed.items)) == size) & found

    def extend(basis: jax.Array, rows: jax.Array) -> jax.Array:
        row = rows[entry] - (basis @ rows[entry]) @ basis
        return jnp.where(is_new[:, None], row * lax.rsqrt(row @ row), basis)

    left, right = jax.tree.map(extend, (revealed.left, revealed.right), (pool.left, pool.right))
    return Revealed(items=jnp.where(is_new, pool.items[entry], revealed.items), left=left, right=right)
