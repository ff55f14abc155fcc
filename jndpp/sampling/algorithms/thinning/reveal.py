"""The inner loop of the thinning sampler, which draws one sample of a nonsymmetric DPP an item at a time.

The kernel is L = U A Uᵀ over M items. U `[M, r]` has orthonormal columns and the rows uⱼ, and the core A `[r, r]` has a
positive semidefinite symmetric part. NDPP(L) is the L-ensemble P(Y) ∝ det L_Y, in which L need not be symmetric.

The process. Imagine a sample Y ~ NDPP(cL), for a scale c > 0, and give each of its items a uniform label in (0, c). Let
a level s fall from c to 0. An item "arrives", or is "revealed", when s passes its label, and S is the set revealed so
far. Simulating the arrivals draws Y, and rests on four facts, which docs/algorithms.md proves:

1. An item that is still hidden has its label below s, which has probability s / c. So Y has the weight s^|Y| det L_Y,
   which is NDPP(sL) given S ⊆ Y, and s is called the scale. The hidden items have the marginal kernel U H Uᵀ, where

       W = sA (I + sA)⁻¹,    H = W − W U_Sᵀ (U_S W U_Sᵀ)⁻¹ U_S W.

   U W Uᵀ is the marginal kernel of sL, and the Schur complement H conditions it on S. U_S has the rows of U at S.
2. The hidden labels are uniform in (0, s). So in the time t = −log s, item j arrives at a rate equal to its inclusion
   probability uⱼᵀ H uⱼ. The total rate is h = tr H, the expected number of hidden items.
3. Between arrivals h falls with s, since its derivative in log s is the variance of |Y|.
4. An arrival raises h by at most 1.

A step. By facts 3 and 4, a bound b on h is always known. So Poisson thinning applies: wait an exponential time of rate
b, compute h at the scale reached, and let an item arrive with probability h / b. The next bound is h, plus 1 if an item
arrived. The sample is complete when b or s has vanished.

Finding the item. A "candidate" j is drawn in proportion to ‖uⱼ‖² from a fixed table, and is accepted with a probability
proportional to uⱼᵀ H uⱼ / ‖uⱼ‖². So nothing here makes a pass over the M items.

In the code, U is stored as two factors `left` and `right` (see `InBasis`). To match the formulas above, read `left` for
each U and `right`ᵀ for each Uᵀ. A product such as U_S Wᵀ is the transpose of W U_Sᵀ, and so uses `right`. S is kept in
arrays of a fixed length, `width`, which the padding −1 fills up.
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

# Random numbers and candidates are drawn for this many uses at once, as a "pool", because drawing them inside each step
# is slow. The size affects the speed and which sample a key gives, but not the distribution.
_POOL = 256
# The search for an arriving item tests this many consecutive candidates of the pool at once, as a "window".
_WINDOW = 16
# A step inverts a matrix with a row for each place in S, filled or not. So while S is small, the steps run in "stages"
# that keep only this many places. From 32 on, OpenBLAS spreads a solve over threads, which at that size costs more than
# it saves.
_STAGES = (16, 24, 31)
# Each stage is one more loop to compile, so it is used only if the full width is at least this many times its own. The
# factor is a choice that does not affect the distribution.
_MIN_STAGE_GAIN = 1.4
# A draw ends when s falls below this, since an item of Y has a lower label only with probability 1e-25 / c. If c is
# itself tiny, then, since the caller has scaled A to entries of about 1, hardly any item arrives at all.
_LOWEST_SCALE = 1e-25
# The total rate h cannot be negative, so a draw fails if rounding takes h this far below zero. It is a round choice: a
# smaller one lets less error through, and fails more draws.
_RATE_SLACK = 0.1
# A draw fails at once if conditioning on the given items may have an error this large, which leaves one correct digit.
_MAX_START_ERROR = 0.1
# The limit on the number of pools allows for this many items beyond the width, and then for this many more pools. Both
# are round margins. The limit is there so that a draw that rounding has spoilt fails, and does not loop for ever.
_SPARE_ITEMS, _SPARE_POOLS = 50, 10


@exportable
class InBasis(NamedTuple):
    """The kernel L = left · core · rightᵀ, where rightᵀ · left = I.

    In the simplest case `left` and `right` are both U, and `core` is A. If A has been block diagonalised as V Λ V⁻¹,
    then `left` is U V, `right` is U V⁻ᵀ and `core` is Λ, for which W needs no solve. The rates are the same in either
    case.

    Attributes:
        left: `[M, r]`, the left factor.
        right: `[M, r]`, the right factor, or None where it equals `left`.
        core: the r×r core, stored in one of the three ways of `marginal.py`. Each gives W by `core.at(s)`.
        rank: the rank of L, which is the most items that a sample can have.
        table: draws a candidate j in proportion to ‖uⱼ‖², which equals leftⱼ · rightⱼ.
    """

    left: jax.Array
    right: jax.Array | None
    core: Blocks | Dense | WideRange
    rank: jax.Array
    table: Table


class Revealed(NamedTuple):
    """The set S of the items revealed so far, and what H needs to know of their rows.

    H does not change if U_S is replaced by T U_S for an invertible T, so only the span of the rows matters. Orthonormal
    bases are kept in place of the rows, so that nearly parallel rows do not make U_S W U_Sᵀ ill conditioned.

    Attributes:
        items: `[width]`, the items of S, followed by padding.
        left: `[width, r]`, an orthonormal basis of the span of their rows of `InBasis.left`, followed by rows of zeros.
        right: `[width, r]`, the same for `InBasis.right`, or None where that is None.
    """

    items: jax.Array
    left: jax.Array
    right: jax.Array | None


class Conditional(NamedTuple):
    """H at one scale and for one S, as H = W − acrossᵀ · solved. The r×r matrix itself is never formed.

    Attributes:
        marginal: W, as functions that multiply by it, with its trace.
        across: `[width, r]`, U_S Wᵀ. Here and in `solved`, the bases of `Revealed` stand for U_S.
        solved: `[width, r]`, (U_S W U_Sᵀ)⁻¹ U_S W.
        rate: the total rate h = tr H.
    """

    marginal: MarginalInner
    across: jax.Array
    solved: jax.Array
    rate: jax.Array


class Progress(NamedTuple):
    """The state of a draw between two steps.

    Attributes:
        revealed: the set S.
        size: the number of items in S.
        scale: the present scale s.
        bound: b, which is at least h at every lower scale until the next arrival. Once it is zero, no item is left
            hidden.
        searching: True if an item has arrived at this scale, but the pool ran out before a candidate was accepted. The
            next step then keeps the scale, and goes on with the search in a new pool.
        cursor: the position of the first entry of the pool that has not been used.
        ok: False once the draw has failed.
    """

    revealed: Revealed
    size: jax.Array
    scale: jax.Array
    bound: jax.Array
    searching: jax.Array
    cursor: jax.Array
    ok: jax.Array


class _Pool(NamedTuple):
    """A stock of `_POOL` independent random entries, which the draw uses up in order.

    An entry is used either as a candidate or for the two random choices of a step, and never for both. So the fields
    for the two uses can be made from the same uniforms.

    Attributes:
        items: `[_POOL]`, each candidate's item j, drawn in proportion to ‖uⱼ‖².
        left: `[_POOL, r]`, the candidates' rows of `InBasis.left`.
        right: `[_POOL, r]`, their rows of `InBasis.right`, or None where that is None.
        thresholds: `[_POOL]`, a uniform times ‖uⱼ‖², which decides whether the candidate is accepted.
        log_waits: `[_POOL]`, the log of a uniform. A step waits for the time −log_wait / b.
        uniforms: `[_POOL]`, the uniform by which a step decides whether an item arrives.
    """

    items: jax.Array
    left: jax.Array
    right: jax.Array | None
    thresholds: jax.Array
    log_waits: jax.Array
    uniforms: jax.Array


class _Search(NamedTuple):
    """The state of the search for an arriving item.

    Attributes:
        cursor: the position of the first entry of the pool that has not been used.
        found: whether a candidate has been accepted. If so, it is the entry at `cursor` − 1.
    """

    cursor: jax.Array
    found: jax.Array


def conditional(kernel: InBasis, revealed: Revealed, scale: jax.Array) -> Conditional:
    """Return H and its trace, for the items `revealed` and the scale s = `scale`."""
    marginal = kernel.core.at(scale)
    right = revealed.left if revealed.right is None else revealed.right
    along = marginal.times(revealed.left)  # U_S W
    across = marginal.transposed_times(right)  # U_S Wᵀ
    # This is U_S W U_Sᵀ, with ones on the diagonal at the padding so that it can be inverted.
    minor = with_unit_padding(along @ right.T, revealed.items >= 0)
    solved = linalg.inverse(minor) @ along
    return Conditional(marginal=marginal, across=across, solved=solved, rate=marginal.trace - jnp.vdot(across, solved))


def start(kernel: InBasis, given: Revealed, scale: jax.Array, possible: jax.Array, width: int) -> Progress:
    """Return the first state of a draw from NDPP(cL) that must contain the items `given`, for c = `scale`.

    The given items are the first S, and the state has room for `width` items. Its `ok` is False if the caller's flag
    `possible` is False, or if rounding spoils the conditioning on the given items.
    """
    first = conditional(kernel, given, scale)
    # If the given items are very unlikely together, U_S W U_Sᵀ is nearly singular and `solved` magnifies rounding
    # error.
    resolvable = jnp.abs(first.solved).max() * linalg.noise_level(scale) < _MAX_START_ERROR
    left, right = jax.tree.map(lambda rows: jnp.zeros((width, rows.shape[1]), rows.dtype), (given.left, given.right))
    empty = Revealed(items=jnp.full(width, PADDING, jnp.int32), left=left, right=right)
    revealed = _overwrite(empty, given)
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
    """Take steps from the state `progress` until the whole sample is revealed, and return the last state.

    The sample is then `revealed.items`. The state's `ok` is False if the draw failed on the way, used up its limit of
    pools, or revealed more than `most` items. `most` must not exceed the width.

    Three loops are nested: over pools, over the stages within a pool, and over the steps within a stage.
    """
    width, r = progress.revealed.left.shape
    # An item needs at most r candidates on average (see `_test_window`), and twice that is allowed for. The steps use
    # few entries, since a sample has few more steps than items.
    pools_per_item = math.ceil(2 * r / (_POOL - _WINDOW))
    max_pools = (width + _SPARE_ITEMS) * pools_per_item + _SPARE_POOLS
    stage_widths = [stage for stage in _STAGES if _MIN_STAGE_GAIN * stage <= width] + [width]

    def use_pool(state: tuple[Progress, jax.Array]) -> tuple[Progress, jax.Array]:
        progress, num_pools = state
        pool = _draw_pool(jax.random.fold_in(key, num_pools), kernel)
        progress = progress._replace(cursor=jnp.int32(0))
        for stage_width in stage_widths:
            progress = _run_stage(kernel, pool, progress, stage_width, most)
        return progress, num_pools + 1

    def needs_pool(state: tuple[Progress, jax.Array]) -> jax.Array:
        progress, num_pools = state
        return _is_unfinished(kernel, progress, most) & (num_pools < max_pools)

    end, _ = while_loop(needs_pool, use_pool, (progress, jnp.int32(0)))
    return end._replace(ok=end.ok & ~_is_unfinished(kernel, end, most) & (end.size <= most))


def _is_unfinished(kernel: InBasis, progress: Progress, most: jax.Array | int) -> jax.Array:
    """Return whether more items may still arrive, in a draw that has neither failed nor passed `most` items."""
    return progress.ok & (progress.bound > 0) & (progress.size < kernel.rank) & (progress.size <= most)


def _run_stage(kernel: InBasis, pool: _Pool, progress: Progress, stage_width: int, most: jax.Array | int) -> Progress:
    """Return the state after steps that work on only the first `stage_width` places of S.

    The stage ends when those places are full, the pool is used up or the draw is finished. If one of these holds
    already, the state is returned as it is.
    """
    # The last stage goes on when it is full, to find out whether the sample has more items than fit.
    is_last = stage_width == len(progress.revealed.items)
    stop_size = stage_width + 1 if is_last else stage_width

    def running(state: Progress) -> jax.Array:
        return _is_unfinished(kernel, state, most) & (state.size < stop_size) & (state.cursor < _POOL - _WINDOW)

    narrow = progress._replace(revealed=jax.tree.map(lambda rows: rows[:stage_width], progress.revealed))
    narrow = while_loop(running, lambda state: _step(kernel, pool, state, running(state)), narrow)
    return narrow._replace(revealed=_overwrite(progress.revealed, narrow.revealed))


def _overwrite(revealed: Revealed, first_rows: Revealed) -> Revealed:
    """Return `revealed` with the first rows of each array replaced by those of the narrower `first_rows`."""
    return jax.tree.map(lambda rows, first: lax.dynamic_update_slice_in_dim(rows, first, 0, 0), revealed, first_rows)


def _draw_pool(key: jax.Array, kernel: InBasis) -> _Pool:
    """Return a new pool. Each entry takes one uniform for its threshold, and one for each level of the table.

    The table is a shallow tree of running sums. It holds one distribution, number 0, which is that of the ‖uⱼ‖².
    """
    uniforms = uniform(key, (kernel.table.depth + 1, _POOL), kernel.left.dtype)
    items = kernel.table.draw(0, uniforms[1:])
    left, right = jax.tree.map(lambda rows: rows.at[items].get(mode="clip"), (kernel.left, kernel.right))
    squared_norms = (left * (left if right is None else right)).sum(axis=1)
    return _Pool(
        items=items,
        left=left,
        right=right,
        thresholds=uniforms[0] * squared_norms,
        log_waits=jnp.log(uniforms[0]),
        uniforms=uniforms[1],
    )


def _step(kernel: InBasis, pool: _Pool, progress: Progress, active: jax.Array) -> Progress:
    """Return the state after one step of Poisson thinning, which reveals at most one item.

    Under `vmap`, a loop goes on stepping the finished draws of a batch until all have finished, and discards what they
    compute. `active` is False for such a draw, so that it does not hold the others up with a search.
    """
    # Wait an exponential time of rate b. Since the time is −log s, this multiplies s by exp(log_wait / b).
    new_scale = jnp.where(
        progress.searching, progress.scale, progress.scale * jnp.exp(pool.log_waits[progress.cursor] / progress.bound)
    )

    # Compute h there. It counts as zero below the lowest scale, where H is computed at the old scale only to keep it
    # finite. It also counts as zero if it is within the rounding error of its subtraction from tr W.
    above_lowest = new_scale > _LOWEST_SCALE
    current = conditional(kernel, progress.revealed, jnp.where(above_lowest, new_scale, progress.scale))
    above_rounding = current.rate > jnp.finfo(new_scale.dtype).eps * current.marginal.trace
    rate = jnp.where(above_lowest & above_rounding, current.rate, 0)

    # An item arrives with probability h / b. The comparison is strict because its left side can underflow to zero, and
    # nothing may arrive at a rate of zero.
    arrives = active & (progress.searching | (pool.uniforms[progress.cursor] * progress.bound < rate))

    # Find which item has arrived: test candidates until one is accepted or the pool runs out.
    search = while_loop(
        lambda search: arrives & ~search.found & (search.cursor <= _POOL - _WINDOW),
        lambda search: _test_window(pool, progress.revealed, current, search.cursor),
        _Search(cursor=progress.cursor + 1, found=jnp.array(False)),
    )
    return Progress(
        revealed=_with_candidate(progress.revealed, progress.size, pool, search.cursor - 1, search.found),
        size=progress.size + search.found,
        scale=new_scale,
        bound=rate + arrives,
        searching=arrives & ~search.found,
        cursor=search.cursor,
        ok=current.rate > -_RATE_SLACK,
    )


def _test_window(pool: _Pool, revealed: Revealed, current: Conditional, cursor: jax.Array) -> _Search:
    """Test the `_WINDOW` candidates from `cursor` on, and return the search with its cursor past the first accepted.

    If none is accepted, the cursor moves past them all. `current` is the H under which the item has arrived.

    Candidate j is accepted with probability uⱼᵀ H uⱼ / (‖uⱼ‖² min(1, h)), so an accepted item comes in proportion to
    its rate. That ratio is at most 1 because uⱼᵀ H uⱼ / ‖uⱼ‖² is at most the largest eigenvalue of H's symmetric part.
    H is the marginal kernel I − (I + B)⁻¹ of some B with a positive semidefinite symmetric part. So ‖H‖ ≤ 1, and H's
    own symmetric part is positive semidefinite, with the trace h. That eigenvalue is therefore at most 1 and at most h.
    As Σ ‖uⱼ‖² ≤ r, a candidate is accepted with an overall probability of at least h / (r min(1, h)) ≥ 1 / r.
    """
    window = jax.tree.map(lambda entries: lax.dynamic_slice_in_dim(entries, cursor, _WINDOW), pool)
    right = window.left if window.right is None else window.right
    unconditioned = current.marginal.between(window.left, window.right)  # uⱼᵀ W uⱼ
    correction = ((window.left @ current.across.T) * (right @ current.solved.T)).sum(axis=1)
    rates = unconditioned - correction  # uⱼᵀ H uⱼ

    # An item that cannot join S has a rate of zero only up to rounding, and must not be accepted on that error.
    thresholds = window.thresholds * jnp.minimum(1, current.rate)
    rounding_error = linalg.noise_level(rates) * jnp.abs(unconditioned)
    accepted = rates > thresholds + rounding_error
    is_outside_set = (window.items[:, None] != revealed.items).all(axis=1)
    accepted &= is_outside_set

    first = jnp.where(accepted, jnp.arange(_WINDOW, dtype=jnp.int32), _WINDOW).min()
    return _Search(cursor=cursor + jnp.minimum(first + 1, _WINDOW), found=first < _WINDOW)


def _with_candidate(
    revealed: Revealed, size: jax.Array, pool: _Pool, position: jax.Array, found: jax.Array
) -> Revealed:
    """Return S with the candidate at `position` in the pool added if `found` is True, and otherwise S as it is.

    S has `size` items, so the new one takes the place of that number. If S is full, nothing is written.
    """
    is_new = (jnp.arange(len(revealed.items)) == size) & found

    def extend(basis: jax.Array, pool_rows: jax.Array) -> jax.Array:
        """Return `basis` with one more row, made from the candidate's row by a step of Gram–Schmidt."""
        row = pool_rows[position] - (basis @ pool_rows[position]) @ basis
        return jnp.where(is_new[:, None], row * lax.rsqrt(row @ row), basis)

    left, right = jax.tree.map(extend, (revealed.left, revealed.right), (pool.left, pool.right))
    return Revealed(items=jnp.where(is_new, pool.items[position], revealed.items), left=left, right=right)
