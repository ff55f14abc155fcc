"""Sources of the entries of a symmetric similarity S, so that the M×M matrix need not exist.

Their methods are those of `Ensemble`, and compute in the widest float.
"""

import abc
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.kernels.subsets import take
from jndpp.numerics import linalg
from jndpp.numerics.loops import map_in_chunks, only_if
from jndpp.numerics.pytrees import Frozen, pytree
from jndpp.numerics.wide import Split, wide_eps, widen

# S_ij and S_ji may differ by this share of √(S_ii S_jj), as they can once a matrix has been saved with few digits.
MAX_ASYMMETRY = 5e-3

# `resize(array, axes, fill)` gives `array` another number of items along `axes`. A `fill` of None repeats the last.
Resize = Callable[[jax.Array, tuple[int, ...], float | None], jax.Array]


class Source(Frozen, abc.ABC):
    # Whether S is symmetric and positive semidefinite by construction.
    is_valid = False
    is_definite: bool | None = None

    @property
    @abc.abstractmethod
    def table(self) -> Any: ...

    @abc.abstractmethod
    def own(self, items: jax.Array | None) -> jax.Array: ...

    @abc.abstractmethod
    def between(self, rows: jax.Array | None, columns: jax.Array | None) -> jax.Array: ...

    @abc.abstractmethod
    def with_items(self, resize: Resize) -> Self:
        """Return the source with `resize` applied to each axis that runs over the items."""

    @property
    def dtype(self) -> np.dtype:
        return jnp.result_type(self.table.dtype if jnp.issubdtype(self.table.dtype, jnp.floating) else float)

    @property
    def noise(self) -> float:
        return wide_eps()

    def magnitudes(self, items: jax.Array | None) -> jax.Array:
        return self.own(items)


@pytree
class Matrix(Source):
    values: jax.Array | Split

    @property
    def table(self) -> Any:
        return self.values

    @property
    def noise(self) -> float:
        eps = float(jnp.finfo(self.values.dtype).eps)
        return max(wide_eps(), eps**2 / 8 if isinstance(self.values, Split) else eps / 2)

    def own(self, items: jax.Array | None) -> jax.Array:
        return widen(jax.tree.map(linalg.diagonal_of if items is None else lambda S: _at(S, items, items), self.values))

    def between(self, rows: jax.Array | None, columns: jax.Array | None) -> jax.Array:
        if rows is None or columns is None:
            return widen(
                jax.tree.map(lambda S: S if columns is None else take(S.T, columns).T, take(self.values, rows))
            )
        return widen(jax.tree.map(lambda S: _at(S, rows[:, None], columns), self.values))

    def with_items(self, resize: Resize) -> "Matrix":
        return jax.tree.map(lambda S: resize(S, (-2, -1), None), self)


def _at(matrix: jax.Array, rows: jax.Array, columns: jax.Array) -> jax.Array:
    return matrix.at[rows, columns].get(mode="clip", wrap_negative_indices=False)


class OfPoints(Source):
    """S_ij = `of_pair(x_i, x_j)`, for the rows of `points` `[M, d]`."""

    points: Any

    @abc.abstractmethod
    def of_pair(self, x: jax.Array, y: jax.Array) -> jax.Array: ...

    @property
    def table(self) -> Any:
        return self.points

    def at(self, items: jax.Array | None) -> jax.Array:
        return widen(take(self.points, items))

    def own(self, items: jax.Array | None) -> jax.Array:
        return jax.vmap(lambda x: self.of_pair(x, x))(self.at(items))

    def between(self, rows: jax.Array | None, columns: jax.Array | None) -> jax.Array:
        points, others = self.at(rows), self.at(columns)
        # Without the checkpoint, a gradient would keep x − y for every entry.
        row = jax.checkpoint(lambda x: jax.vmap(self.of_pair, (None, 0))(x, others))
        return map_in_chunks(row, points, points.shape[:1], elements=32 * others.size)

    def with_items(self, resize: Resize) -> Self:
        return self._replace(points=jax.tree.map(lambda each: resize(each, (-2,), None), self.points))


@pytree
class Rbf(OfPoints):
    """S_ij = exp(−‖(x_i − x_j) / ℓ‖² / 2), for a `length_scale` ℓ that is a scalar or `[d]`."""

    is_valid = is_definite = True

    points: jax.Array | Split
    length_scale: jax.Array

    def of_pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
        squares = linalg.row_sums(self._scaled(x - y) ** 2)
        similarity = jnp.exp(-squares / 2)
        # Only copies get exactly 1, which is how a Schur complement tells them from points that are merely near.
        return similarity - jnp.where((similarity == 1) & (squares > 0), wide_eps() / 2, 0)

    def between(self, rows: jax.Array | None, columns: jax.Array | None) -> jax.Array:
        """Expand the squares into one product where that is faster, unless it cancels digits that matter."""
        first, second = self.at(rows), self.at(columns)
        if min(*first.shape, len(second)) <= 8:
            return super().between(rows, columns)
        centre = jax.lax.stop_gradient(second).mean(axis=0)
        first, second = self._scaled(first - centre), self._scaled(second - centre)
        halves = ((first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1)) / 2
        numbers = [jnp.arange(len(self.points)) if each is None else jnp.maximum(each, 0) for each in (rows, columns)]
        is_same = numbers[0][:, None] == numbers[1]
        entries = jnp.where(is_same, 1, jnp.exp(first @ second.T - halves))
        is_exact = is_same | ((entries * halves < 4) & (entries < 1 - 64 * wide_eps()))
        return only_if(~is_exact.all(), lambda _: OfPoints.between(self, rows, columns), entries)

    def _scaled(self, differences: jax.Array) -> jax.Array:
        return differences * jnp.where(self.length_scale > 0, 1 / widen(self.length_scale), jnp.nan)


@pytree
class Cosine(OfPoints):
    """S_ij = x_i · x_j / (‖x_i‖ ‖x_j‖), or 0 for a point of zeros."""

    is_valid, is_definite = True, False

    points: jax.Array | Split

    def at(self, items: jax.Array | None) -> jax.Array:
        """Return the points at unit length, which are features of S."""
        points = super().at(items)
        points /= linalg.positive_or_one(jnp.abs(jax.lax.stop_gradient(points)).max(axis=-1, keepdims=True))
        return points * jax.lax.rsqrt(linalg.positive_or_one((points**2).sum(axis=-1, keepdims=True)))

    def of_pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return x @ y

    def own(self, items: jax.Array | None) -> jax.Array:
        """Return exactly 1, so that rounding breaks no tie; or 0 for a point of zeros, and NaN for an invalid one."""
        lengths = jnp.abs(jax.lax.stop_gradient(super().at(items))).sum(axis=-1)
        return lengths / linalg.positive_or_one(lengths)

    def between(self, rows: jax.Array | None, columns: jax.Array | None) -> jax.Array:
        return self.at(rows) @ self.at(columns).T


@pytree
class Conditioned(Source):
    """The Schur complement S − Fᵀ F that is left of `base` once some items are known to be in the sample.

    Attributes:
        factors: F, `[w, M]`.
        kept: `[M]`, 1 for an item that can still be drawn and 0 for any other, or NaN if the condition failed.
    """

    base: Source
    factors: jax.Array | Split
    kept: jax.Array

    @property
    def table(self) -> Any:
        return self.base.table

    @property
    def noise(self) -> float:
        return max(self.base.noise, Matrix(self.factors).noise)

    def own(self, items: jax.Array | None) -> jax.Array:
        return (self.base.own(items) - (self._explained(items) ** 2).sum(axis=1)) * take(self.kept, items)

    def magnitudes(self, items: jax.Array | None) -> jax.Array:
        return self.base.magnitudes(items) * take(self.kept, items)

    def between(self, rows: jax.Array | None, columns: jax.Array | None) -> jax.Array:
        rest = self.base.between(rows, columns) - self._explained(rows) @ self._explained(columns).T
        return rest * take(self.kept, rows)[:, None] * take(self.kept, columns)

    def with_items(self, resize: Resize) -> "Conditioned":
        own = jax.tree.map(lambda each: resize(each, (-1,), 0), (self.factors, self.kept))
        return Conditioned(self.base.with_items(resize), *own)

    def _explained(self, items: jax.Array | None) -> jax.Array:
        return widen(take(jax.tree.map(jnp.transpose, self.factors), items))
