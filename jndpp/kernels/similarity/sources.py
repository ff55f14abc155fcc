"""Sources: objects that compute entries of a symmetric M×M similarity matrix S on demand.

A `SimilarityKernel` is the L-ensemble L = Q^½ (S + diag(δ)) Q^½ over M items, with qualities Q and an optional extra
diagonal δ. Many algorithms read only a few rows of S, so the kernel holds a `Source` and need not hold the matrix. A
new kind of similarity is one more subclass of `Source`. The present ones are:

- `Matrix`, a stored matrix;
- `Rbf`, `Cosine` and `Function`, each a function of two points x_i and x_j, where every item has a point;
- `Products`, the inner products of a low-rank kernel's features;
- `Conditioned`, the Schur complement that is left of another source once some items are known to be in the sample.

An argument named `items`, `rows` or `columns` is a vector of item numbers from 0 to M − 1, with no padding. Where None
is allowed, it stands for all M items in order. In shapes, n is the length of `items`, and d that of a point or a
feature vector. eps is the machine epsilon of the dtype. A "constant" is an array that carries no derivative. A "jitter"
is a tiny number that a user has added all along the diagonal of a matrix, to make the matrix invertible.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.numerics import linalg
from jndpp.numerics.batching import batched_like
from jndpp.numerics.devices import full_precision
from jndpp.numerics.loops import map_in_chunks, only_if
from jndpp.numerics.pytrees import frozen_pytree

# `from_similarity` lets S_ij and S_ji differ by this share of √(S_ii S_jj), as they can once a matrix has been saved
# with few digits. The checks of symmetry in compiled code allow a small multiple of it.
MAX_ASYMMETRY = 5e-3
# `Rbf.toward` expands ‖u − v‖² / 2 into ‖u‖² / 2 + ‖v‖² / 2 − u · v only while the first two terms are below this. No
# term is then above 16, which keeps the rounding error of the sum near 16 eps.
_MAX_EXPANDED = 8
# A jitter on a diagonal of ones is "faint" if it lies between these multiples of eps. A faint jitter is tracked apart
# from the rest of S, since rounding would lose it. A smaller one cannot be told from rounding error, and a larger one
# survives rounding without help.
FAINT_JITTER = (4, 64)
# The diagonal entries count as having one jitter if their largest excess over 1 is at most this many times their
# smallest. At the faintest jitter, 4 eps, that lets them differ by one eps.
_MAX_JITTER_RATIO = 1.25
# Computing one row of S from points is assumed to hold this many arrays of the size of the columns' points. It is only
# an allowance, as the needs of a user's function are unknown, and it decides how many rows are computed at once.
_ARRAYS_PER_ROW = 16

# `resize(array, axes, fill)` returns `array` with another number of items along each of `axes`. Any new entries are
# `fill`, or copies of the last item's if `fill` is None.
Resize = Callable[[jax.Array, tuple[int, ...], float | None], jax.Array]


class Source(abc.ABC):
    """A pytree that gives entries of S on demand.

    A subclass must define `table`, `diagonal`, `between` and `with_items`. The other members have defaults.
    """

    # Whether S is symmetric by construction, and so need not be checked.
    symmetric_by_construction = True
    # Whether `features` gives Z with S = Z Zᵀ, so that S need not be factorised.
    has_features = False
    # Whether S is a formula of its arrays, so that computing it in a wider dtype gives more digits.
    is_formula = False

    @property
    @abc.abstractmethod
    def table(self) -> jax.Array:
        """The source's main array, with one row for each item: the matrix, the points or the features.

        Callers read M, the length of its second axis from the end, and its dtype. Any axes before the last two are
        those of a batch of kernels.
        """

    @abc.abstractmethod
    def diagonal(self, items: jax.Array | None) -> jax.Array:
        """Return S_ii for the `items`, `[n]`. It is not finite if the data that it is computed from is not."""

    @abc.abstractmethod
    def between(self, rows: jax.Array, columns: jax.Array | None) -> jax.Array:
        """Return the block of S with these `rows` and `columns`, `[len(rows), len(columns)]`."""

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the entries of S: that of `table`, or JAX's default float if `table` holds no floats."""
        return jnp.result_type(self.table if jnp.issubdtype(self.table.dtype, jnp.floating) else float)

    def magnitudes(self, items: jax.Array | None) -> jax.Array:
        """Return a scale m_i for each of the `items`, `[n]`, such that S_ij is off by about eps · √(m_i m_j).

        Usually m_i is S_ii. It is larger where S_ii is a difference of larger terms, as in a Schur complement.
        """
        return self.diagonal(items)

    def toward(self, columns: jax.Array | None) -> Callable[[jax.Array], jax.Array]:
        """Return a function that maps `rows` to `between(rows, columns)`, for a loop in which the columns are fixed.

        A subclass can override this to do the work on the `columns` once, before the loop. For the sake of speed, the
        function may be about one digit less accurate than `between`. Only the greedy searches call it, so it is never
        differentiated, and they have checked the diagonal of S for invalid data already.
        """
        return lambda rows: self.between(rows, columns)

    def jitter(self, items: jax.Array | None) -> jax.Array | None:
        """Return the part of S_ii that is a faint jitter (see `FAINT_JITTER`) for the `items`, `[n]`.

        `diagonal` and `between` include that part. The result is None if this kind of source never has a jitter.
        """
        return None

    def features(self) -> jax.Array:
        """Return Z `[M, d]` with S = Z Zᵀ. Only a source whose `has_features` is true defines this."""
        raise NotImplementedError

    @abc.abstractmethod
    def with_items(self, resize: Resize) -> Self:
        """Return this source with `resize` applied to each axis of its arrays that runs over the items.

        This one method serves to pad the catalogue, to cut the padding off again, and to select items.
        """

    def of_items(self, items: jax.Array) -> Self:
        """Return the source of the n×n block of S at `items`, in which item i is the former `items[i]`."""

        def take(array: jax.Array, axes: tuple[int, ...], _: float | None) -> jax.Array:
            if len(axes) == 2:  # Only a stored matrix has two axes over the items.
                return array[items[:, None], items]
            return jnp.take(array, items, axes[0], mode="clip")

        return self.with_items(take)


@frozen_pytree
class Matrix(Source):
    """A similarity that is stored whole: `values` is S, `[M, M]`."""

    symmetric_by_construction = False

    values: jax.Array

    @property
    def table(self) -> jax.Array:
        return self.values

    def diagonal(self, items: jax.Array | None) -> jax.Array:
        return linalg.diagonal_of(self.values) if items is None else self.values[items, items]

    def between(self, rows: jax.Array, columns: jax.Array | None) -> jax.Array:
        return _rows_at(self.values, rows) if columns is None else self.values[rows[:, None], columns]

    def jitter(self, items: jax.Array | None) -> jax.Array:
        """Return the faint jitter that the whole diagonal shows, or else 0, once for each of the `items`."""
        jitter = faint_jitter(jax.lax.stop_gradient(self.diagonal(None)), float(jnp.finfo(self.dtype).eps))
        return jnp.full(len(self.values if items is None else items), jitter)

    def with_items(self, resize: Resize) -> "Matrix":
        return Matrix(resize(self.values, (-2, -1), None))


@dataclasses.dataclass(frozen=True, eq=False)
class _OfPoints(Source):
    """The base of the sources with S_ij = `of_pair(x_i, x_j)`, where x_i is row i of `points` `[M, d]`."""

    points: jax.Array

    @abc.abstractmethod
    def of_pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """Return the similarity of the two points `x` and `y`, each `[d]`, as a scalar."""

    @property
    def table(self) -> jax.Array:
        return self.points

    def diagonal(self, items: jax.Array | None) -> jax.Array:
        return jax.vmap(lambda x: self.of_pair(x, x))(_rows_at(self.points, items))

    def between(self, rows: jax.Array, columns: jax.Array | None) -> jax.Array:
        others = _rows_at(self.points, columns)

        def row(x: jax.Array) -> jax.Array:
            return jax.vmap(self.of_pair, (None, 0))(x, others)

        # With the checkpoint, a gradient computes each row again. Without it, the gradient would store the
        # intermediates of `of_pair`, such as x − y `[d]`, for every entry of the block.
        return map_in_chunks(
            jax.checkpoint(row), _rows_at(self.points, rows), rows.shape, elements=_ARRAYS_PER_ROW * others.size
        )

    def with_items(self, resize: Resize) -> Self:
        return dataclasses.replace(self, points=resize(self.points, (-2,), None))


@frozen_pytree
class Rbf(_OfPoints):
    """The Gaussian similarity S_ij = exp(−‖(x_i − x_j) / ℓ‖² / 2), where ℓ is `length_scale`, a scalar or `[d]`."""

    is_formula = True

    length_scale: jax.Array

    def of_pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
        # The points are subtracted first. Expanding the square into dot products would lose digits to cancellation for
        # points far from the origin. A length scale that is not positive gives NaN.
        inverse = jnp.where(self.length_scale > 0, 1 / self.length_scale, jnp.nan)
        return jnp.exp(-(((x - y) * inverse) ** 2).sum() / 2)

    def toward(self, columns: jax.Array | None) -> Callable[[jax.Array], jax.Array]:
        """Return a function that computes a block of S by one matrix product, where that is accurate enough.

        Let u and v be the points of a row and of a column, measured from the mean of the columns' points in units of ℓ.
        The exponent is u · v − ‖u‖² / 2 − ‖v‖² / 2. If any point is too far from that mean (see `_MAX_EXPANDED`), the
        function falls back on `between`. It is always `between` if `columns` is None.
        """
        if columns is None:
            return super().toward(None)
        points = _rows_at(self.points, columns)
        centre = points.mean(axis=0)
        v = (points - centre) / self.length_scale
        v_half_squares = (v**2).sum(axis=1) / 2

        def similarities(rows: jax.Array) -> jax.Array:
            u = (_rows_at(self.points, rows) - centre) / self.length_scale
            u_half_squares = (u**2).sum(axis=1, keepdims=True) / 2
            exponents = u @ v.T - u_half_squares - v_half_squares
            # An exponent within its rounding error of zero is set to zero, so that two equal points get exactly 1.
            # That error is a few eps times the terms, which for such points are all of the size of ‖u‖² / 2.
            is_copy = exponents > -linalg.noise_level(u) / 2 * u_half_squares
            too_far = ~(jnp.maximum(u_half_squares.max(), v_half_squares.max()) < _MAX_EXPANDED)  # True for NaN too.
            expanded = jnp.exp(jnp.where(is_copy, 0, exponents))
            return only_if(too_far, lambda _: self.between(rows, columns), expanded)

        return similarities


@frozen_pytree
class Cosine(_OfPoints):
    """The cosine similarity S_ij = x_i · x_j / (‖x_i‖ ‖x_j‖), which is taken as 0 if either point is all zeros."""

    has_features = True
    is_formula = True

    def of_pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return _unit(x) @ _unit(y)

    def diagonal(self, items: jax.Array | None) -> jax.Array:
        """Return exactly 1 for each item, or 0 for a point of zeros, so that rounding breaks no tie between items."""
        return jnp.sign(_lengths(_rows_at(self.points, items)))

    def toward(self, columns: jax.Array | None) -> Callable[[jax.Array], jax.Array]:
        """Return a function that multiplies by the columns' points as they are, and then divides by their lengths.

        Dividing after the product avoids making a normalised copy of all those points.
        """
        others = _rows_at(self.points, columns)
        inverse_lengths = 1 / linalg.positive_or_one(_lengths(others))

        def similarities(rows: jax.Array) -> jax.Array:
            row_points = _rows_at(self.points, rows)
            if len(rows) > 1 or columns is not None:
                return _unit(row_points) @ others.T * inverse_lengths
            # This is one row against all items, so its own length is among those above. On a CPU, a matrix times a
            # vector takes half the time of the same product written with a matrix of one row.
            unit_point = row_points[0] * _rows_at(inverse_lengths, rows)
            return (others @ unit_point * inverse_lengths)[None]

        return similarities

    def features(self) -> jax.Array:
        return _unit(self.points)


@frozen_pytree
class Function(_OfPoints):
    """The similarity S_ij = function(x_i, x_j), for a function that the user supplies.

    The function is a callable pytree, such as a `jax.tree_util.Partial`, so that its parameters can be traced and
    differentiated. Build this source with `of`.

    Attributes:
        points: `[M, d]`, with each point flattened to a vector.
        arrays: the leaves of the function's pytree. They are stored as a plain tuple, because the checkpoint library
            Orbax cannot take a `Partial` apart.
        structure: the tree definition that rebuilds the function from `arrays`.
        point_shape: the shape in which the function expects a point.
        fingerprint: a number that identifies what the function computed when the kernel was built. As a static field it
            is part of `jit`'s cache key. Without it, a program compiled earlier would be used again after a global
            variable that the function reads has changed.
    """

    symmetric_by_construction = False

    arrays: tuple[jax.Array, ...]
    structure: Any = dataclasses.field(metadata={"static": True})
    point_shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    fingerprint: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, points: jax.Array, function: Any, point_shape: tuple[int, ...], fingerprint: int) -> "Function":
        """Return the source for flattened `points` `[M, d]` and the callable pytree `function`."""
        arrays, structure = jax.tree.flatten(function)
        return cls(
            points=points, arrays=tuple(arrays), structure=structure, point_shape=point_shape, fingerprint=fingerprint
        )

    @property
    def function(self) -> Callable[[jax.Array, jax.Array], Any]:
        """The user's function, rebuilt from its leaves."""
        return self.structure.unflatten(self.arrays)

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, which is the arguments of `of`: the function is stored whole, not as leaves."""
        return {name: getattr(self, name) for name in ("points", "function", "point_shape", "fingerprint")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(self.of(**state)))

    def of_pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """Return function(x, y), with a derivative that is taken just beside y if the function has a kink at x = y."""
        value = self._called(x, y)
        if not jnp.issubdtype(y.dtype, jnp.floating):
            return value
        # `_off_the_kink` needs only the function, so it gets this source without the M points.
        without_points = dataclasses.replace(self, points=jnp.zeros((0, len(x)), x.dtype))
        nudged_y = _off_the_kink(without_points, x, y, value)
        # The result has the value at y and the derivative at the nudged y.
        return linalg.with_tangent(value, self._called(x, nudged_y))

    def _called(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """Return the user's function of two flattened points, as a scalar in the dtype of S."""
        value = self.function(x.reshape(self.point_shape), y.reshape(self.point_shape))
        return jnp.asarray(value, self.dtype).reshape(())


@jax.custom_jvp
def _off_the_kink(source: Function, x: jax.Array, y: jax.Array, value: jax.Array) -> jax.Array:
    """Return `y` `[d]`. While it is being differentiated, return a point just beside `y` if (x, y) is at a kink.

    A kink is a pair x = y at which the gradient of the function of `source` is not finite. A function of the distance
    ‖x − y‖, such as exp(−‖x − y‖), has one at every diagonal entry of S, because the square root has no derivative at
    zero. The NaN from there would spread to every gradient. Just beside the kink the slopes in x and in y are finite
    and opposite, so they cancel on the diagonal, where x and y are the same point.

    This is a `custom_jvp` so that the test for a kink runs only under a derivative. `value` is function(x, y). It is
    passed because `vmap` batches it whenever it batches the function's parameters, on which that test depends.
    """
    return batched_like(y, (x, value))


@_off_the_kink.defjvp
@full_precision
def _off_the_kink_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
    source, x, y, _ = jax.lax.stop_gradient(primals)
    has_kink = (x == y).all() & ~jnp.isfinite(jax.grad(source._called)(x, y)).all()
    # Each coordinate moves by about its last digit. One at or near zero moves by the fourth root of the smallest normal
    # float, so that the square of the step, which a distance computes, does not underflow.
    step = jnp.maximum(jnp.abs(y) * jnp.finfo(y.dtype).eps, jnp.finfo(y.dtype).tiny ** 0.25)
    return _off_the_kink(*primals) + jnp.where(has_kink, step, 0), tangents[2]


@frozen_pytree
class Products(Source):
    """The similarity S_ij = z_i X z_jᵀ of a low-rank kernel, with feature vectors z_i and a symmetric matrix X.

    It lets the random-walk sampler, which reads a kernel entry by entry, serve a kernel that is given by features.

    Attributes:
        rows: the features before scaling, `[M, d]`.
        mixed: the product `rows @ X`, `[M, d]`, or None if X is the identity.
        shrink: a factor for each item, `[M]`, with z_i = `rows[i] * shrink[i]`.
    """

    rows: jax.Array
    mixed: jax.Array | None
    shrink: jax.Array

    @property
    def table(self) -> jax.Array:
        return self.rows

    def diagonal(self, items: jax.Array | None) -> jax.Array:
        return (self._scaled(self.mixed, items) * self._scaled(None, items)).sum(axis=1)

    def magnitudes(self, items: jax.Array | None) -> jax.Array:
        """Return ‖z_i‖², which sets the size of the terms that S_ii sums, since no entry of X is above 1."""
        return (self._scaled(None, items) ** 2).sum(axis=1)

    def between(self, rows: jax.Array, columns: jax.Array | None) -> jax.Array:
        return self._scaled(self.mixed, rows) @ self._scaled(None, columns).T

    def with_items(self, resize: Resize) -> "Products":
        return jax.tree.map(lambda each: resize(each, (0,), 0), self)

    def _scaled(self, table: jax.Array | None, items: jax.Array | None) -> jax.Array:
        """Return the rows `[n, d]` of `table` at `items`, times their `shrink`. A `table` of None stands for `rows`."""
        return _rows_at(self.table if table is None else table, items) * _rows_at(self.shrink, items)[:, None]


@frozen_pytree
class Conditioned(Source):
    """The similarity of a DPP given that its sample holds a set A: the Schur complement S − Fᵀ F.

    Here S is the similarity of `base`. The items keep their numbers, and those that can no longer be drawn get a row
    and a column of zeros.

    Attributes:
        base: the source before conditioning.
        factors: F, with M columns and a row for each slot of the padded set A. Fᵀ F is the part of S that A explains,
            which for a kernel with no δ is S_{·A} (S_AA)⁻¹ S_{A·}.
        kept: `[M]`, 1 for an item that can still be drawn and 0 for any other, such as a member of A. It is NaN if the
            condition was impossible or invalid.
    """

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
        """Return the magnitudes of `base`, since subtracting Fᵀ F makes the entries smaller but not their errors."""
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
    """Return the scalar j if every entry of `diagonal` `[M]` is about 1 + j for a faint jitter j, and otherwise 0.

    `diagonal` may be a NumPy or a JAX array. `eps` is the machine epsilon of the dtype that the kernel computes in, and
    sets the upper limit of `FAINT_JITTER`. If `diagonal` is still in a finer dtype, `source_eps` is the epsilon of that
    dtype and sets the lower limit, since a smaller jitter can be recognised there.
    """
    least, most = diagonal.min() - 1, diagonal.max() - 1
    is_faint = (FAINT_JITTER[0] * (source_eps or eps) < least) & (least < FAINT_JITTER[1] * eps)
    return least * (is_faint & (most <= _MAX_JITTER_RATIO * least))


def _rows_at(array: jax.Array, items: jax.Array | None) -> jax.Array:
    """Return `array[items]`, or all of `array` if `items` is None. Negative numbers do not count from the end."""
    return array if items is None else array.at[items].get(mode="clip", wrap_negative_indices=False)


def _lengths(points: jax.Array) -> jax.Array:
    """Return the Euclidean lengths `[n]` of `points` `[n, d]`, as constants.

    Summing the squares takes one pass over the points. The slower `row_norms`, which rescales each point first, runs
    only if some sum overflows, or is so small that its terms may have underflowed.
    """
    points, limits = jax.lax.stop_gradient(points), jnp.finfo(points.dtype)
    squares = (points**2).sum(axis=1)
    in_range = (squares > limits.tiny / limits.eps) & (squares < jnp.inf)
    return only_if(~in_range.all(), lambda _: linalg.row_norms(points), jnp.sqrt(squares))


def _unit(points: jax.Array) -> jax.Array:
    """Return `points` `[..., d]` scaled to length 1. A point of zeros stays zero.

    Each point is first divided by its largest coordinate, so that the sum of squares cannot overflow or underflow.
    """
    scaled = points / linalg.positive_or_one(jnp.abs(jax.lax.stop_gradient(points)).max(axis=-1, keepdims=True))
    return scaled * jax.lax.rsqrt(linalg.positive_or_one((scaled**2).sum(axis=-1, keepdims=True)))
