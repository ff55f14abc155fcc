"""Exact sampling from any valid kernel by Poisson thinning, at a cost that does not depend on M.

Give each item of Y ~ NDPP(cL) a uniform label in (0, c), and reveal the items from the highest label down. With S
revealed at level s, the rest is NDPP(sL) given S ⊆ Y, whose marginal kernel is U H Uᵀ for

    H = W − W U_Sᵀ (U_S W U_Sᵀ)⁻¹ U_S W,    W = sA (I + sA)⁻¹.

In the time −log s, item j arrives at rate uⱼᵀ H uⱼ. The total rate h = tr H only falls between arrivals and rises by at
most 1 at an arrival, so there is always a bound to thin from. docs/samplers.md has the argument in full.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jndpp import linalg
from jndpp.devices import compiled, map_in_chunks, scan, while_loop
from jndpp.minors import row_basis, with_unit_padding
from jndpp.sampling.form import CanonicalForm
from jndpp.sampling.randomness import Table, build_table, uniform
from jndpp.sampling.resolvent import Blocks, Dense, Resolvent
from jndpp.sampling.result import Sample, finish
from jndpp.subsets import PADDING, compact, has_repeat, in_range, rows_of, size_of

# Candidates tested at once.
_BATCH = 32
# The first stage holds this many items, and each later one twice as many: most steps then work on small matrices.
_FIRST_STAGE = 16
# Below this level, relative to 1/‖A‖, no further item can be expected.
_LOWEST_LEVEL = 1e-25
# Tries for a fixed size. Each succeeds with probability about 0.4 / (the standard deviation of the size).
_MAX_TRIES = 2000
_SEARCH_STEPS = 12
# A rate this far below zero shows a solve that rounding has spoilt.
_SLACK = 0.1


class Thinning(NamedTuple):
    """L = scale · left · A · rightᵀ, where rightᵀ · left = I.

    Attributes:
        left: `[M, r]`.
        right: `[M, r]`, or None where it equals `left`.
        core: A, of norm about 1.
        scale: the level to start from.
        weakest: the smallest singular value of A within its range.
        rank: the rank of L.
        table: the distribution of candidates, in proportion to leftⱼ · rightⱼ = ‖uⱼ‖².
    """

    left: jax.Array
    right: jax.Array | None
    core: Blocks | Dense
    scale: jax.Array
    weakest: jax.Array
    rank: jax.Array
    table: Table


class _Revealed(NamedTuple):
    """S. `items` is `[width]` with the padding last. `left` and `right` `[width, r]` are bases of their rows' spans."""

    items: jax.Array
    left: jax.Array
    right: jax.Array | None
    size: jax.Array

    def resized(self, width: int) -> "_Revealed":
        def resize(rows: jax.Array, fill: int = 0) -> jax.Array:
            extra = [(0, max(0, width - len(rows)))] + [(0, 0)] * (rows.ndim - 1)
            return jnp.pad(rows[:width], extra, constant_values=fill)

        return _Revealed(resize(self.items, PADDING), *jax.tree.map(resize, (self.left, self.right)), self.size)


class _Conditional(NamedTuple):
    """H = W − `across`ᵀ · `solved`, which is never formed, and its trace `rate`."""

    resolvent: Resolvent
    across: jax.Array
    solved: jax.Array
    rate: jax.Array


class _Walk(NamedTuple):
    """Loop state. `bound` is at least the rate at every level below `level`, until the next arrival."""

    revealed: _Revealed
    level: jax.Array
    bound: jax.Array
    steps: jax.Array
    ok: jax.Array


class _Search(NamedTuple):
    item: jax.Array
    batches: jax.Array


class _Try(NamedTuple):
    items: jax.Array
    count: jax.Array
    matched: jax.Array


def prepare(form: CanonicalForm) -> Thinning:
    scale, weakest, core = _normalized(form.core, form.rank)
    left, right = form.basis, None
    if form.diagonalization is not None:
        real, imag, vectors, dual = form.diagonalization
        core = _normalized_blocks(real, imag, scale)
        if vectors is not None:
            left, right = _transformed(form.basis, vectors), _transformed(form.basis, dual)
    return Thinning(left, right, core, scale, weakest, form.rank, _leverage_table(left, right))


def draw(key: jax.Array, sampler: Thinning, given: jax.Array | None, size: jax.Array | None, width: int) -> Sample:
    revealed, possible = _start(sampler, given, width)
    if size is None:
        end = _walk(key, sampler, revealed, sampler.scale, possible, width, width)
        return finish(end.revealed.items, end.revealed.size, 1, end.ok, width)

    level, reachable = _level_for(sampler, revealed, size)
    possible &= reachable & (size <= width)

    def attempt(state: _Try) -> _Try:
        end = _walk(jax.random.fold_in(key, state.count), sampler, revealed, level, possible, size, width)
        return _Try(end.revealed.items, state.count + 1, end.ok & (end.revealed.size == size))

    last = while_loop(
        lambda state: possible & ~state.matched & (state.count < _MAX_TRIES),
        attempt,
        _Try(jnp.full(width, PADDING, jnp.int32), jnp.int32(0), jnp.array(False)),
    )
    return finish(last.items, size, last.count, last.matched, width)


@compiled
def can_contain(sampler: Thinning, given: jax.Array) -> jax.Array:
    """Whether P(given ⊆ Y) > 0 for subsets `[..., width]`, which is so when their rows of U are independent."""
    width, rank = given.shape[-1], sampler.left.shape[1]
    return map_in_chunks(lambda one: _start(sampler, one, rank)[1], given, given.shape[:-1], 8 * width * rank)


@compiled
def _normalized(core: jax.Array, rank: jax.Array) -> tuple[jax.Array, jax.Array, Dense | Blocks]:
    scale = jnp.abs(core).max()
    core = core / linalg.positive_or_one(scale)
    strengths, _ = linalg.left_svd(core)
    return scale, jnp.maximum(strengths[jnp.maximum(rank - 1, 0)], linalg.noise_level(core) ** 3), Dense(core)


@compiled
def _normalized_blocks(real: jax.Array, imag: jax.Array, scale: jax.Array) -> Blocks:
    return Blocks(real / linalg.positive_or_one(scale), imag / linalg.positive_or_one(scale))


@compiled
def _transformed(basis: jax.Array, matrix: jax.Array) -> jax.Array:
    return basis @ matrix


@compiled
def _leverage_table(left: jax.Array, right: jax.Array | None) -> Table:
    return build_table(jnp.maximum((left * (left if right is None else right)).sum(axis=1), 0)[None])


def _start(sampler: Thinning, given: jax.Array | None, width: int) -> tuple[_Revealed, jax.Array]:
    given = jnp.full(1, PADDING, jnp.int32) if given is None else given
    items, size = compact(given, min(len(given), width)), size_of(given)
    possible = in_range(given, len(sampler.left)) & ~has_repeat(given) & (size <= jnp.minimum(sampler.rank, width))

    def orthonormal_rows(features: jax.Array) -> tuple[jax.Array, jax.Array]:
        rows = rows_of(features, items)
        basis = row_basis(rows, items >= 0)
        return basis.mixing @ rows, basis.condition

    left, condition = orthonormal_rows(sampler.left)
    right = None if sampler.right is None else orthonormal_rows(sampler.right)[0]
    possible &= (condition * linalg.noise_level(left) < 1) & jnp.isfinite(sampler.scale)
    return _Revealed(items, left, right, size), possible


def _conditional(sampler: Thinning, revealed: _Revealed, level: jax.Array) -> _Conditional:
    resolvent = sampler.core.at(level)
    right = revealed.left if revealed.right is None else revealed.right
    along, across = resolvent.times(revealed.left), resolvent.transposed_times(right)
    solved = linalg.inverse(with_unit_padding(along @ right.T, revealed.items >= 0)) @ along
    return _Conditional(resolvent, across, solved, resolvent.trace - (across * solved).sum())


def _walk(
    key: jax.Array,
    sampler: Thinning,
    revealed: _Revealed,
    level: jax.Array,
    possible: jax.Array,
    most: jax.Array | int,
    width: int,
) -> _Walk:
    """Reveal a sample from `level` down. It fails as soon as it has more than `most` items."""
    # Besides the arrivals, there are about as many steps as the logarithm of the range of levels.
    max_steps = 4 * width + 500

    def step(state: _Walk) -> _Walk:
        time_key, item_key = jax.random.split(jax.random.fold_in(key, state.steps))
        wait, coin = uniform(time_key, (2,), level.dtype)
        lower = state.level * jnp.exp(jnp.log(wait) / state.bound)
        alive = lower > _LOWEST_LEVEL
        conditional = _conditional(sampler, state.revealed, jnp.where(alive, lower, state.level))
        # A rate within the rounding error of the subtraction that gave it is zero.
        is_noise = conditional.rate <= jnp.finfo(level.dtype).eps * conditional.resolvent.trace
        rate = jnp.where(alive & ~is_noise, conditional.rate, 0)
        arrives = coin * state.bound <= rate
        item = _draw_item(item_key, sampler, state.revealed, conditional, arrives)
        revealed = _reveal(sampler, state.revealed, item)
        sound = jnp.isfinite(conditional.rate) & (conditional.rate > -_SLACK) & (arrives == (item >= 0))
        ok = sound & (revealed.size <= most) & (state.steps < max_steps)
        return _Walk(revealed, lower, rate + arrives, state.steps + 1, ok)

    def unfinished(state: _Walk) -> jax.Array:
        return state.ok & (state.bound > 0) & (state.revealed.size < sampler.rank)

    first = _conditional(sampler, revealed, level)
    # Given items can be so unlikely that conditioning on them leaves no correct digit.
    resolvable = jnp.abs(first.solved).max() * linalg.noise_level(level) < 0.1
    state = _Walk(revealed, level, first.rate, jnp.int32(0), possible & resolvable)
    for capacity in _stages(len(revealed.items), width):
        state = state._replace(revealed=state.revealed.resized(capacity))
        # The last stage goes on when it is full, to find out whether the sample overflows.
        limit = capacity + (capacity == width)
        state = while_loop(lambda state, limit=limit: unfinished(state) & (state.revealed.size < limit), step, state)
    return state


def _stages(start: int, width: int) -> list[int]:
    doublings = (_FIRST_STAGE << count for count in range(math.ceil(math.log2(width + 1))))
    return [capacity for capacity in doublings if start < capacity <= width / 1.4][-2:] + [width]


def _draw_item(
    key: jax.Array, sampler: Thinning, revealed: _Revealed, conditional: _Conditional, wanted: jax.Array
) -> jax.Array:
    """Item j with probability uⱼᵀ H uⱼ / h, by rejection from ‖uⱼ‖². It is -1 if not `wanted`, or if none was found."""
    # A candidate is accepted with probability at least 1/r, so all these fail with probability e⁻⁵⁰.
    max_batches = 50 * math.ceil(sampler.left.shape[1] / _BATCH)
    # ‖H‖ ≤ 1, and the symmetric part of H is positive semidefinite with trace h.
    ceiling = jnp.minimum(1, conditional.rate)

    def test_batch(state: _Search) -> _Search:
        u = uniform(jax.random.fold_in(key, state.batches), (sampler.table.depth + 1, _BATCH), ceiling.dtype)
        candidates = sampler.table.draw(0, u[1:])
        left = sampler.left.at[candidates].get(mode="clip")
        right = left if sampler.right is None else sampler.right.at[candidates].get(mode="clip")
        alone = (conditional.resolvent.times(left) * right).sum(axis=1)
        rates = alone - ((left @ conditional.across.T) * (right @ conditional.solved.T)).sum(axis=1)
        accepted = rates > u[0] * ceiling * (left * right).sum(axis=1) + linalg.noise_level(left) * jnp.abs(alone)
        accepted &= (candidates[:, None] != revealed.items).all(axis=1)
        return _Search(jnp.where(accepted.any(), candidates[jnp.argmax(accepted)], PADDING), state.batches + 1)

    return while_loop(
        lambda state: wanted & (state.item < 0) & (state.batches < max_batches),
        test_batch,
        _Search(jnp.int32(PADDING), jnp.int32(0)),
    ).item


def _reveal(sampler: Thinning, revealed: _Revealed, item: jax.Array) -> _Revealed:
    """Add an item, unless it is -1. H depends on the span of the rows alone, and an orthonormal basis keeps it exact."""

    def extend(basis: jax.Array, features: jax.Array) -> jax.Array:
        row = rows_of(features, item)
        row = row - (basis @ row) @ basis
        return basis.at[revealed.size].set(row / linalg.positive_or_one(jnp.linalg.norm(row)), mode="drop")

    left, right = jax.tree.map(extend, (revealed.left, revealed.right), (sampler.left, sampler.right))
    return _Revealed(revealed.items.at[revealed.size].set(item, mode="drop"), left, right, revealed.size + (item >= 0))


def _level_for(sampler: Thinning, revealed: _Revealed, size: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A level at which samples have about `size` items, and whether there is one. Any level would be exact."""
    wanted = size - revealed.size
    # No finite level reaches either end of the range of sizes, so aim a little inside it.
    goal = jnp.minimum(wanted + 0.25, sampler.rank - revealed.size - 0.25).astype(sampler.scale.dtype)
    low, high = math.log(1e-5 / sampler.left.shape[1]), jnp.log(1e3 * sampler.left.shape[1] / sampler.weakest)

    def halve(log_level: jax.Array, step: jax.Array) -> tuple[jax.Array, None]:
        rate = _conditional(sampler, revealed, jnp.exp(log_level)).rate
        return log_level + jnp.where(rate > goal, -step, step), None

    steps = (high - low) / 2 ** jnp.arange(2, _SEARCH_STEPS + 2, dtype=goal.dtype)
    level = jnp.exp(scan(halve, (low + high) / 2, steps)[0])
    odd_size_of_skew = ~sampler.core.has_symmetric_part() & (size % 2 == 1)
    too_few = _conditional(sampler, revealed, level).rate > 1.05 * wanted + 0.75
    return level, (wanted >= 0) & (size <= sampler.rank) & ~odd_size_of_skew & ~too_few
