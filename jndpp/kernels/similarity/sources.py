"""Where the entries of a symmetric similarity S come from. A new kind of kernel is one more `Source`."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.numerics import linalg
from jndpp.numerics.devices import full_precision
from jndpp.numerics.loops import map_in_chunks, only_if
from jndpp.numerics.pytrees import frozen_pytree

# Entries may differ from their mirror images by this share of √(S_ii S_jj), as they do once saved with few digits.
MAX_ASYMMETRY = 5e-3
# ‖x − y‖² is expanded into dot products only while ‖x‖² / 2 is below this, which keeps their error near 16 eps.
_MAX_EXPANDED = 8
# A jitter on a unit diagonal is kept apart if it is between these many units in the last place. A smaller one cannot be
# told from rounding error, and a larger one survives it.
FAINT_JITTER = (4, 64)

# Cuts or pads an array to a number of items along some axes, with a fill value, or with None for copies of the last.
Resize = Callable[[jax.Array, tuple[int, ...], float | None], jax.Array]


class Source(abc.ABC):
    """A pytree that gives entries of S on demand. Item numbers are in range, and None stands for all items in order."""

    # Whether S is symmetric by construction, and so need not be checked.
    surely_symmetric = True
    # Whether `features` gives Z with S = Z Zᵀ, so that S need not be factorised.
    has_features = False
    # Whether S is a formula of its arrays, so that computing it in a wider dtype gives more digits.
    is_formula = False

    @property
    @abc.abstractmethod
    def table(self) -> jax.Array:
        """An array `[..., M, n]` with a row for each item. Its leading axes are those of a batch of kernels."""

    @abc.abstractmethod
    def diagonal(self, items: jax.Array | None) -> jax.Array:
        """S_ii, `[n]`; NaN where an item's data is not finite."""

    @abc.abstractmethod
    def between(self, rows: jax.Array, columns: jax.Array | None) -> jax.Array:
        """S_ij, `[rows, columns]`."""

    @property
    def dtype(self) -> np.dtype:
        return jnp.result_type(self.table if jnp.issubdtype(self.table.dtype, jnp.floating) else float)

    def magnitudes(self, items: jax.Array | None) -> jax.Array:
        """`[n]`, such that the rounding error of S_ij is about eps · √(m_i m_j)."""
        return self.diagonal(items)

    def toward(self, columns: jax.Array | None) -> Callable[[jax.Array], jax.Array]:
        """`between` as a function of the rows alone, for a loop: the work on the `columns` is done once, here.

        For many rows at a time, it may give up a digit to be quicker.
        """
        return lambda rows: self.between(rows, columns)

    def jitter(self, items: jax.Array | None) -> jax.Array | None:
        """The part of S_ii, `[n]`, that was added to keep S regular, if it is so faint that rounding would lose it."""
        return None

    def features(self) -> jax.Array:
        raise NotImplementedError

    @abc.abstractmethod
    def with_items(self, resize: Resize) -> Self:
        """This source with `resize` applied to every axis over the items."""

    def of_items(self, items: jax.Array) -> Self:
        """The source of only these items."""

        def take(array: jax.Array, axes: tuple[int, ...], _: float | None) -> jax.Array:
            if len(axes) == 2:
                return array[items[:, None], items]
            return jnp.take(array, items, axes[0], mode="clip")

        return self.with_items(take)


@frozen_pytree
class Matrix(Source):
    """S itself, `[M, M]`."""

    surely_symmetric = False

    values: jax.Array

    @property
    def table(self) -> jax.Array:
        return self.values

    def diagonal(self, items: jax.Array | None) -> jax.Array:
        return linalg.diagonal_of(self.values) if items is None else self.values[items, items]

    def between(self, rows: jax.Array, columns: jax.Array | None) -> jax.Array:
        return _rows_at(self.values, rows) if columns is None else self.values[rows[:, None], columns]

    def jitter(self, items: jax.Array | None) -> jax.Array:
        jitter = faint_jitter(jax.lax.stop_gradient(self.diagonal(None)), float(jnp.finfo(self.dtype).eps))
        return jnp.full(len(self.values if items is None else items), jitter)

    def with_items(self, resize: Resize) -> "Matrix":
        return Matrix(resize(self.values, (-2, -1), None))


@dataclasses.dataclass(frozen=True, eq=False)
class _OfPoints(Source):
    """A function of two of the `points` `[M, d]`."""

    points: jax.Array

    @abc.abstractmethod
    def of_pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """A scalar, for two points `[d]`."""

    @property
    def table(self) -> jax.Array:
        return self.points

    def diagonal(self, items: jax.Array | None) -> jax.Array:
        return jax.vmap(lambda x: self.of_pair(x, x))(_rows_at(self.points, items))

    def between(self, rows: jax.Array, columns: jax.Array | None) -> jax.Array:
        others = _rows_at(self.points, columns)

        def row(x: jax.Array) -> jax.Array:
            return jax.vmap(self.of_pair, (None, 0))(x, others)

        # The checkpoint keeps a gradient from holding a difference of points for every entry.
        return map_in_chunks(jax.checkpoint(row), _rows_at(self.points, rows), rows.shape, 16 * others.size)

    def with_items(self, resize: Resize) -> Self:
        return dataclasses.replace(self, points=resize(self.points, (-2,), None))


@frozen_pytree
class Rbf(_OfPoints):
    """S_ij = exp(−‖(x_i − x_j) / ℓ‖² / 2), for the `length_scale` ℓ, a scalar or `[d]`."""

    is_formula = True

    length_scale: jax.Array

    def of_pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
        # Expanding the square into dot products would cancel for points that are far from the origin.
        inverse = jnp.where(self.length_scale > 0, 1 / self.length_scale, jnp.nan)
        return jnp.exp(-(((x - y) * inverse) ** 2).sum() / 2)

    def toward(self, columns: jax.Array | None) -> Callable[[jax.Array], jax.Array]:
        """Many rows take one matrix product, where the points lie within a few length scales of their centre."""
        if columns is None:
            return super().toward(None)
        points = _rows_at(self.points, columns)
        centre = points.mean(axis=0)
        others = (points - centre) / self.length_scale
        other_halves = (others**2).sum(axis=1) / 2

        def similarities(rows: jax.Array) -> jax.Array:
            own = (_rows_at(self.points, rows) - centre) / self.length_scale
            halves = (own**2).sum(axis=1, keepdims=True) / 2
            exponents = own @ others.T - halves - other_halves
            # A distance within the rounding error is zero, so that a copy is still known for one.
            is_copy = exponents > -linalg.noise_level(own) / 2 * halves
            too_far = ~(jnp.maximum(halves.max(), other_halves.max()) < _MAX_EXPANDED)
            return only_if(too_far, lambda _: self.between(rows, columns), jnp.exp(jnp.where(is_copy, 0, exponents)))

        return similarities


@frozen_pytree
class Cosine(_OfPoints):
    """S_ij = x_i · x_j / (‖x_i‖ ‖x_j‖), which is taken as 0 for a point of zeros."""

    has_features = True
    is_formula = True

    def of_pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return _unit(x) @ _unit(y)

    def diagonal(self, items: jax.Array | None) -> jax.Array:
        """Exactly 1, so that rounding breaks no tie between items."""
        return jnp.sign(_lengths(_rows_at(self.points, items)))

    def toward(self, columns: jax.Array | None) -> Callable[[jax.Array], jax.Array]:
        """Dividing by the lengths after the product spares a copy of the points."""
        others = _rows_at(self.points, columns)
        shrink = 1 / linalg.positive_or_one(_lengths(others))

        def similarities(rows: jax.Array) -> jax.Array:
            own = _rows_at(self.points, rows)
            if len(rows) > 1 or columns is not None:
                return _unit(own) @ others.T * shrink
            # On a CPU, a matrix times a vector takes half the time of the same product with a row.
            return (others @ (own[0] * _rows_at(shrink, rows)) * shrink)[None]

        return similarities

    def features(self) -> jax.Array:
        return _unit(self.points)


@frozen_pytree
class Function(_OfPoints):
    """S_ij = function(x_i, x_j), for a callable pytree and points of `point_shape`, which are stored flat.

    Attributes:
        arrays: the leaves of the function. They are kept flat, since Orbax cannot take a `Partial` apart.
        structure: the rest of that pytree.
        point_shape: that of one point.
        fingerprint: stands for what the function computed when the kernel was built. Without it, a program compiled
            earlier would be used again after a global variable that the function reads has changed.
    """

    surely_symmetric = False

    arrays: tuple[jax.Array, ...]
    structure: Any = dataclasses.field(metadata={"static": True})
    point_shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    fingerprint: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, points: jax.Array, function: Any, point_shape: tuple[int, ...], fingerprint: int) -> "Function":
        arrays, structure = jax.tree.flatten(function)
        return cls(points, tuple(arrays), structure, point_shape, fingerprint)

    @property
    def function(self) -> Callable[[jax.Array, jax.Array], Any]:
        return self.structure.unflatten(self.arrays)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the function whole."""
        return {name: getattr(self, name) for name in ("points", "function", "point_shape", "fingerprint")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(self.of(**state)))

    def of_pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
        value = self._called(x, y)
        if not jnp.issubdtype(y.dtype, jnp.floating):
            return value
        without_points = dataclasses.replace(self, points=jnp.zeros((0, len(x)), x.dtype))
        return linalg.with_tangent(value, self._called(x, _off_the_kink(without_points, x, y, value)))

    def _called(self, x: jax.Array, y: jax.Array) -> jax.Array:
        value = self.function(x.reshape(self.point_shape), y.reshape(self.point_shape))
        return jnp.asarray(value, self.dtype).reshape(())


@jax.custom_jvp
def _off_the_kink(source: Function, x: jax.Array, y: jax.Array, value: jax.Array) -> jax.Array:
    """y. Under a derivative it moves by its last digit if it equals x and the function has no derivative there.

    That is so for a function of ‖x − y‖, whose NaN on the diagonal of S would reach every gradient.
    """
    return jnp.where(value == x, y, y)  # Under `vmap`, the result must have the batch axes that it has in the rule.


@_off_the_kink.defjvp
@full_precision
def _off_the_kink_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
    source, x, y, _ = jax.lax.stop_gradient(primals)
    has_kink = (x == y).all() & ~jnp.isfinite(jax.grad(source._called)(x, y)).all()
    # The least step has a square that does not underflow.
    step = jnp.maximum(jnp.abs(y) * jnp.finfo(y.dtype).eps, jnp.finfo(y.dtype).tiny ** 0.25)
    return _off_the_kink(*primals) + jnp.where(has_kink, step, 0), tangents[2]


@frozen_pytree
class Products(Source):
    """S_ij = z_i X z_jᵀ, for the rows z_i = `rows[i]` · `shrink[i]`. `mixed` is `rows` · X, or None for X = I."""

    rows: jax.Array
    mixed: jax.Array | None
    shrink: jax.Array

    @property
    def table(self) -> jax.Array:
        return self.rows

    def diagonal(self, items: jax.Array | None) -> jax.Array:
        return (self._scaled(self.mixed, items) * self._scaled(None, items)).sum(axis=1)

    def magnitudes(self, items: jax.Array | None) -> jax.Array:
        return (self._scaled(None, items) ** 2).sum(axis=1)

    def between(self, rows: jax.Array, columns: jax.Array | None) -> jax.Array:
        return self._scaled(self.mixed, rows) @ self._scaled(None, columns).T

    def with_items(self, resize: Resize) -> "Products":
        return jax.tree.map(lambda each: resize(each, (0,), 0), self)

    def _scaled(self, table: jax.Array | None, items: jax.Array | None) -> jax.Array:
        return _rows_at(self.table if table is None else table, items) * _rows_at(self.shrink, items)[:, None]


@frozen_pytree
class Conditioned(Source):
    """The Schur complement S − Fᵀ F of `base`, for `factors` F `[w, M]`, over the items where `kept` `[M]` is 1."""

    base: Source
    factors: jax.Array
    kept: jax.Array

    @property
    def table(self) -> jax.Array:
        return self.base.table

    def diagonal(self, items: jax.Array | None) -> jax.Array:
        explained = (_rows_at(self.factors.T, items) ** 2).sum(axis=1)
        return (self.base.diagonal(items) - explained) * _rows_at(self.kept, items)

    def magnitudes(self, items: jax.Array | None) -> jax.Array:
        return self.base.magnitudes(items) * _rows_at(self.kept, items)

    def between(self, rows: jax.Array, columns: jax.Array | None) -> jax.Array:
        rest = self.base.between(rows, columns) - self.factors[:, rows].T @ _rows_at(self.factors.T, columns).T
        return rest * self.kept[rows, None] * _rows_at(self.kept, columns)

    def jitter(self, items: jax.Array | None) -> jax.Array | None:
        jitter = self.base.jitter(items)
        return None if jitter is None else jitter * _rows_at(self.kept, items)

    def with_items(self, resize: Resize) -> "Conditioned":
        return Conditioned(self.base.with_items(resize), resize(self.factors, (-1,), 0), resize(self.kept, (-1,), 0))


def faint_jitter(diagonal: Any, eps: float, source_eps: float | None = None) -> Any:
    """δ if every entry of `diagonal` is 1 + δ for a δ within `FAINT_JITTER`, and otherwise 0.

    `eps` is that of the dtype that the kernel computes in, and `source_eps` that of `diagonal`, if it is finer.
    """
    least, most = diagonal.min() - 1, diagonal.max() - 1
    is_faint = (FAINT_JITTER[0] * (source_eps or eps) < least) & (least < FAINT_JITTER[1] * eps)
    return least * (is_faint & (most <= 1.25 * least))


def _rows_at(array: jax.Array, items: jax.Array | None) -> jax.Array:
    return array if items is None else array.at[items].get(mode="clip", wrap_negative_indices=False)


def _lengths(points: jax.Array) -> jax.Array:
    """Constants, in one pass over the points unless their squares leave the range of their dtype."""
    points, limits = jax.lax.stop_gradient(points), jnp.finfo(points.dtype)
    squares = (points**2).sum(axis=1)
    in_range = (squares > limits.tiny / limits.eps) & (squares < jnp.inf)
    return only_if(~in_range.all(), lambda _: linalg.row_norms(points), jnp.sqrt(squares))


def _unit(points: jax.Array) -> jax.Array:
    scaled = points / linalg.positive_or_one(jnp.abs(jax.lax.stop_gradient(points)).max(axis=-1, keepdims=True))
    return scaled * jax.lax.rsqrt(linalg.positive_or_one((scaled**2).sum(axis=-1, keepdims=True)))
