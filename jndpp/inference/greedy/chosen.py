"""What lazy selection keeps of the chosen items Y, from which it computes the residuals of any pool of items.

For features it is the span of the chosen
rows. For entries it is W = C⁻¹, the inverse of the Cholesky factor of S_Y, and the residual of item i is
S_ii − ‖W S_Yi‖².
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.greedy.entries import EntryResiduals, UnitRows, above_noise, checked, with_margin
from jndpp.inference.greedy.features import FeatureResiduals
from jndpp.inference.greedy.search import State
from jndpp.kernels.parts import Parts
from jndpp.kernels.similarity.kernel import Pairwise
from jndpp.numerics import linalg
from jndpp.numerics.indexing import entry, with_entry
from jndpp.numerics.loops import only_if, scan, while_loop

# W is multiplied in square tiles of this side, so that its upper triangle and its empty rows cost nothing. On a CPU,
# products of smaller tiles fall well short of the speed of large ones.
_TILE = 128
# A pass over the features takes this many at a time, which keeps their products in the cache.
_CHUNK = 4096
# A bound that comes from a subtraction is raised by this many times its expected rounding error.
_SAFETY = 16


class Pool(NamedTuple):
    """Some items, given Y.

    Attributes:
        kernel: what a search among them reads.
        residuals: what that search starts from.
        first_slot: how many items those residuals account for.
        extended: a function from the state at the end of that search to what is then kept of the chosen items.
    """

    kernel: Any
    residuals: Any
    first_slot: Any
    extended: Callable[[State], Any]

    def log_residuals(self) -> jax.Array:
        return self.kernel.log_scale + jnp.log(self.residuals.scores())


class ChosenFeatures:
    """For a symmetric kernel of features. What it keeps is a `FeatureResiduals`, of which only the span matters."""

    def __init__(self, parts: Parts, capacity: int, pool_size: int) -> None:
        self.parts = parts
        self.empty = FeatureResiduals.of(parts.take(jnp.zeros(pool_size, jnp.int32)).balanced(), capacity)
        features = parts.features
        own = ((features if parts.inner is None else features @ parts.inner) * features).sum(axis=1)
        # The last term keeps this an upper bound on S_ii where the squares underflow.
        underflow = features.shape[1] * jnp.finfo(parts.dtype).tiny
        self.own = jnp.abs(own if parts.diagonal is None else own + parts.diagonal) + underflow

    def first_bounds(self) -> jax.Array:
        """At least the log of each S_ii, and NaN for an item that is not finite."""

        def past_overflow(logs: jax.Array) -> jax.Array:
            is_finite = self.parts.balanced().log_scale < jnp.inf
            highest = 4 * jnp.log(jnp.finfo(logs.dtype).max)
            return jnp.where(logs < jnp.inf, logs, jnp.where(is_finite, highest, jnp.nan))

        return only_if(~(self.own < jnp.inf).all(), past_overflow, jnp.log(self.own))

    def tighter_bounds(self, kept: FeatureResiduals, logs: jax.Array) -> jax.Array:
        """The bounds `logs` of all items, lowered by one matrix product with the features.

        That subtracts, and so loses digits that a pool has, but for each item it takes a tenth of the time.
        """
        features, width = self.parts.features, self.parts.features.shape[1]
        left, right = (each[:, :width] for each in ((kept.basis,) * 2 if kept.oblique is None else kept.oblique[:2]))
        scales = 1 if self.parts.inner is None else linalg.equilibrate(self.parts.inner)[0]
        length = min(len(features), _CHUNK)

        def lower_chunk(logs: jax.Array, first: jax.Array) -> tuple[jax.Array, None]:
            rows, own, old = (lax.dynamic_slice_in_dim(each, first, length) for each in (features, self.own, logs))
            rows *= scales
            if len(left) > width:
                terms = (rows @ (left.T @ right)) * rows
            else:
                terms = (rows @ left.T) ** 2 if kept.oblique is None else (rows @ left.T) * (rows @ right.T)
            size = own + jnp.abs(terms).sum(axis=1) + (0 if kept.oblique is None else (rows**2).sum(axis=1))
            new = jnp.log(own - terms.sum(axis=1) + _SAFETY * linalg.noise_level(own) * size)
            return lax.dynamic_update_slice_in_dim(logs, jnp.where(new < old, new, old), first, 0), None

        return scan(lower_chunk, logs, jnp.arange(0, len(features), length))[0]

    def pool(self, kept: FeatureResiduals, items: jax.Array, size: jax.Array, numbers: jax.Array) -> Pool:
        kernel = self.parts.take(numbers).balanced()
        return Pool(
            kernel=kernel, residuals=kept.refreshed(kernel), first_slot=size, extended=lambda end: end.residuals
        )


class InverseFactor(NamedTuple):
    """W `[n, n]`, which is zero past the chosen items, and the `margins` `[n]` that go with their pivots."""

    inverse: jax.Array
    margins: jax.Array


class ChosenEntries:
    """For a kernel that gives entries of S. What it keeps is an `InverseFactor`."""

    def __init__(self, parts: Pairwise, capacity: int) -> None:
        self.parts, self.scale = parts, parts.unit_scale(None)
        self.tile = min(_TILE, capacity)
        side = -(-capacity // self.tile) * self.tile
        self.empty = InverseFactor(inverse=jnp.zeros((side, side), parts.dtype), margins=jnp.ones(side, parts.dtype))

    def first_bounds(self) -> jax.Array:
        return self.scale.log_scale + jnp.log(self.scale.own + self.scale.added)

    def pool(self, kept: InverseFactor, items: jax.Array, size: jax.Array, numbers: jax.Array) -> Pool:
        """The pool of the items `numbers`, given the `size` chosen `items`, in O(size² + size · d) for each."""
        scale, toward = jax.tree.map(lambda each: each[numbers], self.scale), self.parts.source.toward(numbers)

        def unit_rows(rows: jax.Array) -> jax.Array:
            known = jnp.maximum(rows, 0)
            return checked(toward(known) * jnp.where(rows >= 0, self.scale.shrink[known], 0)[:, None] * scale.shrink)

        # The search in the pool reads the Schur complement S − Fᵀ F, in which an item with no rest has only zeros.
        factors, explained = self._factors(kept, items, size, unit_rows, len(numbers))
        rest = above_noise(scale.own - explained)
        factors = jnp.where(rest > 0, factors, 0)
        schur = jnp.where((rest > 0) & (rest[:, None] > 0), unit_rows(numbers) - factors.T @ factors, 0)
        log_quality = self.parts.qualities()[numbers]
        kernel = UnitRows(row=lambda item: entry(schur, item), scale=scale._replace(own=rest), log_quality=log_quality)
        # Under `vmap`, a lane that has taken the whole pool still writes a row of zeros after its last.
        residuals = EntryResiduals.of(kernel, len(numbers) + 1)
        extended = functools.partial(_extended, kept, size, factors, kernel)
        return Pool(kernel=kernel, residuals=residuals, first_slot=0, extended=extended)

    def _factors(
        self, kept: InverseFactor, items: jax.Array, size: jax.Array, unit_rows: Callable[..., jax.Array], width: int
    ) -> tuple[jax.Array, jax.Array]:
        """F = W S_Y· for a pool of `width` items, and what that takes from each of their residuals."""
        tile, side = self.tile, len(kept.inverse)
        items = jnp.pad(items[:side], (0, max(0, side - len(items))), constant_values=-1).reshape(-1, tile)

        def add_tile_row(state: Any) -> Any:
            row, entries, factors, explained = state
            own = unit_rows(entry(items, row))
            entries = with_entry(entries, row, own)

            def of_inverse(column: jax.Array) -> jax.Array:
                return lax.dynamic_slice(kept.inverse, (row * tile, column * tile), (tile, tile))

            def add_product(each: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
                return each[0] + 1, each[1] + of_inverse(each[0]) @ entry(entries, each[0])

            new = while_loop(lambda each: each[0] < row, add_product, (jnp.int32(0), of_inverse(row) @ own))[1]
            explained += entry(kept.margins.reshape(-1, tile), row) @ new**2
            return row + 1, entries, with_entry(factors, row, new), explained

        zeros = jnp.zeros((side // tile, tile, width), kept.inverse.dtype)
        start = jnp.int32(0), zeros, zeros, zeros[0, 0]
        *_, factors, explained = while_loop(lambda state: state[0] * tile < size, add_tile_row, start)
        return factors.reshape(side, width), explained


def _extended(kept: InverseFactor, size: jax.Array, factors: jax.Array, kernel: UnitRows, end: State) -> InverseFactor:
    """W with a row for each item that a search in a pool took, by forward substitution.

    The new rows of C are [Fᵀ, D], where F is the pool's `factors` and D the Cholesky factor that the search built. So
    the new rows of W are D⁻¹ [−Fᵀ W, I].
    """
    picks, side = jnp.maximum(end.items, 0), len(kept.inverse)
    lower = jnp.tril(end.residuals.factors[: len(picks), picks].T, -1)
    right = (jnp.arange(side) == size + jnp.arange(len(picks))[:, None]) - factors[:, picks].T @ kept.inverse

    def add_row(state: tuple[jax.Array, jax.Array, jax.Array, InverseFactor]) -> tuple[Any, ...]:
        step, rows, rests, kept = state
        rest = above_noise(entry(rests, step))
        pivot = rest + entry(kernel.scale.added, entry(picks, step))
        # An item that only its δ let in is in the span of the others. Its row would hold nothing but magnified errors.
        row = jnp.where(rest > 0, (entry(right, step) - entry(lower, step) @ rows) * lax.rsqrt(pivot), 0)
        margin = with_margin(linalg.positive_or_one(pivot))
        slot = size + step
        kept = InverseFactor(
            inverse=with_entry(kept.inverse, slot, row), margins=with_entry(kept.margins, slot, margin)
        )
        return step + 1, with_entry(rows, step, row), rests - entry(lower, step, 1) ** 2 * margin, kept

    start = jnp.int32(0), jnp.zeros_like(right), kernel.scale.own[picks], kept
    return while_loop(lambda state: state[0] < end.size, add_row, start)[-1]
