"""Symmetric kernels that are given entry by entry: by a matrix, or by points and a function of two."""

import datetime
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jndpp.kernels.arguments import as_diagonal, differences, require_items, with_digits
from jndpp.kernels.functions import Function, uses_bits
from jndpp.kernels.kernel import Ensemble
from jndpp.kernels.length_scale import as_length_scale, median_distance
from jndpp.kernels.sources import MAX_ASYMMETRY, Cosine, Matrix, Rbf, Source
from jndpp.numerics.checks import as_dtype, as_numeric, require_choice
from jndpp.numerics.placement import constant, host_view, is_traced, light_work, summary
from jndpp.numerics.pytrees import pytree


@pytree
class SimilarityKernel(Ensemble):
    """A symmetric L-ensemble from `from_similarity` or `from_points`. A frozen pytree; only `num_items` is public.

    It goes wherever a `Kernel` does. `greedy_map`, `log_det`, `recommend` and `condition` read only the rows that they
    need. Probabilities and exact samples factorise it, in O(M³), or in O(Mr²) for many items of a low rank r.

    >>> kernel = jndpp.from_points([[0.0], [0.1], [5.0]])
    >>> kernel.num_items, jndpp.sample(jax.random.key(0), kernel, size=2).items.shape
    (3, (2,))
    """

    source: Source
    diagonal: jax.Array | None = None
    log_quality: jax.Array | None = None

    def __init__(self, *_: Any, **__: Any) -> None:
        raise TypeError("build a SimilarityKernel with from_similarity or from_points")

    def __repr__(self) -> str:
        return f"SimilarityKernel({type(self.source).__name__}, num_items={self.num_items})"

    @property
    def table(self) -> Any:
        return self.source.table

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    @property
    def noise(self) -> float:
        return self.source.noise

    @property
    def is_definite(self) -> bool | None:
        return self.source.is_definite

    def magnitudes(self, items: jax.Array | None) -> jax.Array:
        return self.source.magnitudes(items)

    def between(self, rows: jax.Array | None, columns: jax.Array | None) -> jax.Array:
        return self.source.between(rows, columns)

    def own(self, items: jax.Array | None) -> jax.Array:
        return self.source.own(items)


def from_similarity(S: ArrayLike, *, diagonal: ArrayLike | None = None) -> SimilarityKernel:
    """The kernel L = S + diag(δ) of a symmetric matrix, which is kept as it is. Checking a concrete one costs O(M²).

    Args:
        S: `[M, M]`, larger for items that are more alike, and positive semidefinite up to rounding. A NumPy float64
            matrix keeps its digits. Relevance may be multiplied into it, though `reweight` takes any range.
        diagonal: δ ≥ 0, a scalar or `[M]`. With it, a set can be larger than the rank of S, and can hold copies.

    >>> S = [[1.0, 0.9, 0.1], [0.9, 1.0, 0.2], [0.1, 0.2, 1.0]]
    >>> jndpp.greedy_map(jndpp.from_similarity(S), 2).tolist()
    [0, 2]
    """
    original = as_numeric("S", S, 2)
    if original.shape[0] != original.shape[1] or not len(original):
        raise ValueError(
            f"S must be a square matrix with at least one row, got shape {original.shape}; for one row of numbers an "
            "item, use from_points or from_features"
        )
    values = with_digits("S", original)
    rounding = 2 * float(jnp.finfo(original.dtype).eps) if jnp.issubdtype(original.dtype, jnp.floating) else 0
    if not is_traced(values):
        _require_similarities(jax.tree.leaves(values)[0], max(MAX_ASYMMETRY, rounding))
    if rounding > MAX_ASYMMETRY:
        values = light_work(functools.partial(_evened_out, rounding), values)
    return _assembled(Matrix(values), diagonal)


def from_points(
    points: ArrayLike,
    similarity: str | Callable[[jax.Array, jax.Array], ArrayLike] = "rbf",
    *,
    length_scale: ArrayLike | str = "median",
    diagonal: ArrayLike | None = None,
) -> SimilarityKernel:
    """The kernel L_ij = similarity(points[i], points[j]) + δ_i [i = j], computed when it is needed. Costs O(Md).

    Args:
        points: `[M, d]`, or `[M]` for points on a line. NumPy float64 points keep their digits. For a function, a
            point may have any shape, and comes as float64, or as int32 if it holds integers. A function that uses bit
            operations gets booleans and integers as they are. Dates and durations need `"rbf"` and a `length_scale`
            that is a duration.
        similarity: `"rbf"` for exp(−‖x − y‖² / 2ℓ²), `"cosine"`, or a symmetric, positive semidefinite JAX function
            of two points. That may be a callable pytree, such as a `jax.tree_util.Partial`, with parameters.
        length_scale: ℓ > 0 for `"rbf"`, a scalar or `[d]`. Points that are much closer than this exclude each other.
            `"median"` is the median distance between different points, among at most 512 of them. It leaves out near
            copies where most points are such, and has a gradient.
        diagonal: δ ≥ 0, a scalar or `[M]`, as in `from_similarity`.

    >>> jndpp.greedy_map(jndpp.from_points([[0.0], [0.1], [5.0]], length_scale=2.0), 2).tolist()
    [0, 2]
    """
    if not callable(similarity):
        require_choice("similarity, unless it is a function,", similarity, ("rbf", "cosine"))
    points, length_scale = _in_length_scales(points, length_scale)
    points = as_numeric("points", points, None)
    if not points.ndim or (points.ndim > 2 and not callable(similarity)) or 0 in points.shape[1:]:
        batch = "; for a batch of kernels, use jax.vmap" * (points.ndim > 2)
        raise ValueError(f"points must have shape [M, d], one row an item; got {points.shape}{batch}")
    require_items("points", points)
    if similarity != "rbf" and not (isinstance(length_scale, str | int | float) and length_scale in ("median", 1)):
        raise ValueError('length_scale applies only to similarity="rbf"')
    return _assembled(source_of_points(points, similarity, length_scale), diagonal)


def source_of_points(points: Any, similarity: Any, length_scale: Any = "median", count: int | None = None) -> Source:
    """Return the source for checked arguments of `from_points`. Only the first `count` points set a median."""
    flat = points if points.ndim == 2 else light_work(lambda _, values: values.reshape(len(values), -1), points)
    if callable(similarity):
        return Function.of(_for_a_function(flat, uses_bits(similarity, points)), similarity, points.shape[1:])
    if similarity == "cosine":
        return Cosine(with_digits("points", flat))
    centred = with_digits("points", _centred(flat))
    return Rbf(centred, as_length_scale(length_scale, centred) if count is None else median_distance(centred, count))


def _assembled(source: Source, diagonal: Any) -> SimilarityKernel:
    return SimilarityKernel._unchecked(source, as_diagonal(diagonal, source.table, source.dtype), None)


def _in_length_scales(points: Any, length_scale: Any) -> tuple[Any, Any]:
    """If `length_scale` is a duration, return the time since the first point in units of it, and 1."""
    if isinstance(length_scale, datetime.timedelta):
        length_scale = np.timedelta64(getattr(length_scale, "asm8", length_scale))
    if getattr(getattr(length_scale, "dtype", None), "kind", "") != "m":
        return points, length_scale
    times = np.asarray(points)
    if times.dtype.kind not in "mM":
        raise TypeError(f"length_scale is a duration, so points must be dates or durations; got dtype {times.dtype}")
    if not (length_scale > np.timedelta64(0, "s")).all():
        raise ValueError(f"length_scale must be positive, got {length_scale}")
    return (times - times[:1]) / length_scale, 1.0


def _centred(points: Any) -> Any:
    """Return integer points as floats, less their median, since no float holds all the digits of a timestamp."""
    if not jnp.issubdtype(points.dtype, jnp.integer) or points.dtype.itemsize < 4:
        return points

    def less_the_median(xp: Any, values: Any) -> Any:
        some = xp.sort(values[:: len(values) // 1000 + 1], axis=0)
        return differences(xp, values, some[len(some) // 2])

    return light_work(less_the_median, points)


def _for_a_function(points: Any, as_bits: bool) -> Any:
    """Return floats with their digits, and integers wide and signed enough to be summed and subtracted."""
    if as_bits:
        if jax.dtypes.canonicalize_dtype(points.dtype) == points.dtype:
            return points if isinstance(points, jax.Array) else constant(points.copy())
        if points.dtype.kind == "u":
            raise ValueError(
                "points holds 64-bit words, which JAX would cut; pass points.view(np.uint32), or switch on x64"
            )
    if not jnp.issubdtype(points.dtype, jnp.integer):
        return with_digits("points", points)
    target = np.dtype(np.int32) if np.can_cast(points.dtype, np.int32) else jax.dtypes.canonicalize_dtype(np.int64)
    if is_traced(points):
        return points.astype(target) if np.can_cast(points.dtype, target) else points
    lowest, highest = map(int, summary(lambda _, values: (values.min(), values.max()), points))
    for dtype in (target, jax.dtypes.canonicalize_dtype(points.dtype)):
        if np.iinfo(dtype).min <= lowest and highest <= np.iinfo(dtype).max:
            return as_dtype(points, dtype) if isinstance(points, jax.Array) else constant(points.astype(dtype))
    raise ValueError(
        f"points run from {lowest:,} to {highest:,}, and would wrap around in {dtype}. Subtract an offset, pass "
        "floats, or switch on jax_enable_x64."
    )


def _evened_out(rounding: float, xp: Any, S: Any) -> Any:
    """Return S with the mean of S_ij and S_ji wherever `rounding` explains their difference."""
    roots = xp.sqrt(xp.maximum(S.diagonal(), 0))
    return xp.where(abs(S - S.T) <= rounding * roots[:, None] * roots, (S + S.T) / 2, S)


def _require_similarities(S: jax.Array, max_asymmetry: float) -> None:
    """Raise for the faults that one pass shows: an entry unlike its mirror image, or above √(S_ii S_jj)."""
    tile = len(S) if host_view(S) is None else 256  # On the host, tiles keep the transposed reads in the cache.
    slack = 2e-3 * float(summary(lambda _, values: values.diagonal().max(initial=0), S))  # For a rounded diagonal.

    def first_faults(rows: slice, columns: slice, xp: Any, values: Any) -> Any:
        roots = xp.sqrt(xp.maximum(values.diagonal(), 0))
        own, mirror, bounds = values[rows, columns], values[columns, rows].T, roots[rows, None] * roots[columns]
        too_large = abs(own + mirror) > 2.1 * bounds + 2 * slack
        asymmetric = abs(own - mirror) > max_asymmetry * bounds + 1e-3 * slack * (bounds == 0)
        return [xp.where(bad.any(), bad.argmax(), -1) for bad in (too_large, asymmetric)]

    for top, left in itertools.combinations_with_replacement(range(0, len(S), tile), 2):
        large, asymmetric = summary(
            functools.partial(first_faults, slice(top, top + tile), slice(left, left + tile)), S
        )
        if max(large, asymmetric) >= 0:
            row, column = divmod(int(asymmetric if large < 0 else large), min(tile, len(S) - left))
            raise _not_a_similarity(S, top + row, left + column, too_large=bool(large >= 0))


def _not_a_similarity(S: jax.Array, i: int, j: int, too_large: bool) -> ValueError:
    (ii, ij), (ji, jj) = summary(lambda _, values: values[np.ix_([i, j], [i, j])] + 0, S)  # Adding 0 turns −0 into 0.
    if too_large:
        return ValueError(
            f"S is not a similarity: its diagonal has {ii:g} and {jj:g} for items {i} and {j}, but "
            f"S[{i}, {j}] is {ij:g}, and no item can be more like another than itself. If S holds "
            "distances, pass np.exp(-S**2 / (2 * length_scale**2)), or give the points to from_points."
        )
    return ValueError(
        f"S must be symmetric, but S[{i}, {j}] is {ij:g} and S[{j}, {i}] is {ji:g}. Use "
        "from_dense for a nonsymmetric kernel, or pass (S + S.T) / 2."
    )
