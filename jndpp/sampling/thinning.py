"""Exact sampling from any valid kernel by Poisson thinning, at a cost that does not depend on M.

`reveal.py` draws one sample. This file prepares for that, and adds given items and fixed sizes.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jndpp.kernels.minors import row_basis
from jndpp.kernels.subsets import PADDING, compact, has_repeat, in_range, rows_of, size_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled, map_in_chunks, scan, while_loop
from jndpp.sampling.form import CanonicalForm
from jndpp.sampling.randomness import Table, build_table
from jndpp.sampling.resolvent import Blocks, Dense
from jndpp.sampling.result import Sample, finish
from jndpp.sampling.reveal import Process, Revealed, conditional, reveal, start

# Tries for a fixed size. Each succeeds with probability about 0.4 / (the standard deviation of the size).
_MAX_TRIES = 2000
_SEARCH_STEPS = 12


class Thinning(NamedTuple):
    """L is `scale` times the kernel of `process`, and `weakest` is the smallest singular value of that in its range."""

    process: Process
    scale: jax.Array
    weakest: jax.Array


class _Try(NamedTuple):
    items: jax.Array
    number: jax.Array
    matched: jax.Array


def prepare(form: CanonicalForm) -> Thinning:
    left, right, blocks = form.basis, None, None
    if form.diagonalization is not None:
        real, imag, vectors, dual = form.diagonalization
        blocks = Blocks(real, imag)
        if vectors is not None and dual is not None:
            left, right = _transformed(form.basis, vectors), _transformed(form.basis, dual)
    core, scale, weakest = _normalized(form.core, blocks, form.rank)
    return Thinning(Process(left, right, core, form.rank, _leverage_table(form.basis)), scale, weakest)


def draw(key: jax.Array, sampler: Thinning, given: jax.Array | None, size: jax.Array | None, width: int) -> Sample:
    process = sampler.process
    revealed, possible = _reveal_given(process, jnp.full(1, PADDING, jnp.int32) if given is None else given, width)
    if size is None:
        end = reveal(key, process, start(process, revealed, sampler.scale, possible, width), width)
        return finish(end.revealed.items, end.size, 1, end.ok, width)

    # Every level gives the same distribution among the samples of one size, so retrying until the size fits is exact.
    level, reachable = _level_for(sampler, revealed, size)
    walk = start(process, revealed, level, possible & reachable & (size <= width), width)

    def attempt(state: _Try) -> _Try:
        end = reveal(jax.random.fold_in(key, state.number), process, walk, size)
        return _Try(end.revealed.items, state.number + 1, end.ok & (end.size == size))

    last = while_loop(
        lambda state: walk.ok & ~state.matched & (state.number < _MAX_TRIES),
        attempt,
        _Try(walk.revealed.items, jnp.int32(0), jnp.array(False)),
    )
    return finish(last.items, size, last.number, last.matched, width)


@compiled
def can_contain(sampler: Thinning, given: jax.Array) -> jax.Array:
    """Whether P(given ⊆ Y) > 0 for subsets `[..., width]`, which is so when their rows of U are independent."""
    width, rank = given.shape[-1], sampler.process.left.shape[1]
    return map_in_chunks(
        lambda subset: _reveal_given(sampler.process, subset, rank)[1], given, given.shape[:-1], 8 * width * rank
    )


@compiled
def _normalized(core: jax.Array, blocks: Blocks | None, rank: jax.Array) -> tuple[Blocks | Dense, jax.Array, jax.Array]:
    scale = jnp.abs(core).max()
    divisor = linalg.positive_or_one(scale)
    weakest = linalg.left_svd(core / divisor)[0][jnp.maximum(rank - 1, 0)]
    normalized = jax.tree.map(lambda part: part / divisor, blocks or Dense(core))
    return normalized, scale, jnp.maximum(weakest, linalg.noise_level(core) ** 3)


@compiled
def _transformed(basis: jax.Array, matrix: jax.Array) -> jax.Array:
    return basis @ matrix


@compiled
def _leverage_table(basis: jax.Array) -> Table:
    return build_table((basis**2).sum(axis=1)[None])


def _reveal_given(process: Process, given: jax.Array, width: int) -> tuple[Revealed, jax.Array]:
    """The given items as revealed ones, and whether they can appear together."""
    items = compact(given, min(len(given), width))

    def orthonormal_rows(features: jax.Array) -> tuple[jax.Array, jax.Array]:
        rows = rows_of(features, items)
        basis = row_basis(rows, items >= 0)
        return basis.mixing @ rows, basis.condition

    left, condition = orthonormal_rows(process.left)
    right = None if process.right is None else orthonormal_rows(process.right)[0]
    valid = in_range(given, len(process.left)) & ~has_repeat(given)
    independent = (condition * linalg.noise_level(left) < 1) & (size_of(given) <= jnp.minimum(process.rank, width))
    return Revealed(items, left, right), valid & independent


def _level_for(sampler: Thinning, given: Revealed, size: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A level at which samples have about `size` items, and whether there is one."""
    process, num_given, num_features = sampler.process, size_of(given.items), given.left.shape[1]
    wanted = size - num_given
    # No finite level reaches either end of the range of sizes, so aim a little inside it.
    goal = jnp.minimum(wanted + 0.25, process.rank - num_given - 0.25).astype(sampler.scale.dtype)
    low, high = math.log(1e-5 / num_features), jnp.log(1e3 * num_features / sampler.weakest)

    def halve(log_level: jax.Array, step: jax.Array) -> tuple[jax.Array, None]:
        return log_level + jnp.where(conditional(process, given, jnp.exp(log_level)).rate > goal, -step, step), None

    steps = (high - low) / 2 ** jnp.arange(2, _SEARCH_STEPS + 2, dtype=goal.dtype)
    level = jnp.exp(scan(halve, (low + high) / 2, steps)[0])
    odd_size_of_skew = ~process.core.has_symmetric_part() & (size % 2 == 1)
    needs_more = conditional(process, given, level).rate > 1.05 * wanted + 0.75
    return level, (wanted >= 0) & (size <= process.rank) & ~odd_size_of_skew & ~needs_more
