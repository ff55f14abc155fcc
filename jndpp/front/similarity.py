"""`from_similarity` and `from_points`, and the checks of what they are given.

Both return a `SimilarityKernel` L = S + diag(δ) over M items. It holds the similarity S as a `Source`, which gives
entries on demand, from a stored `Matrix` or from points (`Rbf`, `Cosine` and `Function`). Nothing is factorised here.

A "jitter" is a tiny constant that the user has added to the diagonal of S to make it invertible. Arrays are "concrete"
unless they are traced, as under `jit`, and only concrete values are checked. An argument `xp` is `numpy` or
`jax.numpy`.
"""

import functools
import itertools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jndpp.front.functions import as_pytree
from jndpp.front.length_scale import median_distance, warn_if_none_alike
from jndpp.front.wide_numbers import centred, for_a_function, in_length_scales, warn_if_points_moved
from jndpp.kernels.similarity.kernel import Pairwise, SimilarityKernel
from jndpp.kernels.similarity.sources import MAX_ASYMMETRY, Cosine, Function, Matrix, Rbf, Source, faint_jitter
from jndpp.kernels.validity import checked_diagonal, require_usable_shape
from jndpp.numerics.checks import as_numeric, as_real, require_choice
from jndpp.numerics.placement import constant, host_view, is_traced, light_work, on_input_device, summary

# The side of the tiles in which a matrix is compared with its transpose. Two of them, in float32, fit in half a
# megabyte of cache.
_TILE = 256


@on_input_device
def from_similarity(S: ArrayLike, *, diagonal: ArrayLike | None = None) -> SimilarityKernel:
    """The kernel L = S + diag(δ) of a symmetric matrix, which is kept as it is. Checking a concrete one costs O(M²).

    Args:
        S: `[M, M]`, larger for items that are more alike, and positive semidefinite up to rounding. Relevance may be
            multiplied into its rows and columns, though `reweight` takes any range.
        diagonal: δ ≥ 0, a scalar or `[M]`. With it, a set can be larger than the rank of S, and can hold copies.
            A jitter as small as 1e-6 belongs here. One that is added to an S with a unit diagonal is found.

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
    if diagonal is None and (jitter := _jitter_before_rounding(original)):
        original, diagonal = np.array(original), jitter
        np.fill_diagonal(original, original.diagonal() - jitter)
    values = as_real("S", original, 2)
    if not is_traced(values):
        coarse = jnp.issubdtype(original.dtype, jnp.floating) and 2 * float(jnp.finfo(original.dtype).eps)
        _require_similarities(values, max(MAX_ASYMMETRY, coarse))
    if jnp.issubdtype(original.dtype, jnp.floating) and original.dtype.itemsize < 4:
        values = light_work(_evened_out, values)
    return _assembled(Matrix(values), diagonal)


@on_input_device
def from_points(
    points: ArrayLike,
    similarity: str | Callable[[jax.Array, jax.Array], ArrayLike] = "rbf",
    *,
    length_scale: ArrayLike | str = 1.0,
    diagonal: ArrayLike | None = None,
) -> SimilarityKernel:
    """The kernel L_ij = similarity(points[i], points[j]) + δ_i [i = j], computed when it is needed. Costs O(Md).

    Args:
        points: `[M, d]`, or `[M]` for points on a line. For a function, a point may have any shape. It is given
            float32 points, or int32 ones if they are integers; with `jax_enable_x64`, 64-bit points keep their width.
            Dates and durations need `"rbf"` and a `length_scale` that is a duration.
        similarity: `"rbf"` for exp(−‖x − y‖² / 2ℓ²), `"cosine"`, or a symmetric, positive semidefinite JAX function
            of two points. That may be a callable pytree, such as a `jax.tree_util.Partial`, with parameters.
        length_scale: ℓ > 0 for `"rbf"`, a scalar or `[d]`. Points that are much closer than this exclude each other.
            `"median"` is the median distance between distinct points, of at most 512 of them, and has no gradient.
            A concrete ℓ at which no two points are alike gets a warning.
        diagonal: δ ≥ 0, a scalar or `[M]`, as in `from_similarity`.

    >>> jndpp.greedy_map(jndpp.from_points([[0.0], [0.1], [5.0]], length_scale=2.0), 2).tolist()
    [0, 2]
    """
    if not callable(similarity):
        require_choice("similarity, unless it is a function,", similarity, ("rbf", "cosine"))
    points, length_scale = in_length_scales(points, length_scale)
    is_rbf, points = isinstance(similarity, str) and similarity == "rbf", as_numeric("points", points, None)
    if not points.ndim or (points.ndim > 2 and not callable(similarity)) or 0 in points.shape[1:]:
        batch = "; for a batch of kernels, use jax.vmap" * (points.ndim > 2)
        raise ValueError(f"points must have shape [M, d], one row an item; got {points.shape}{batch}")
    require_usable_shape("points", points)
    if not is_rbf and not (isinstance(length_scale, int | float) and length_scale == 1):
        raise ValueError('length_scale applies only to similarity="rbf"')
    flat = points if points.ndim == 2 else points.reshape(len(points), -1)
    if is_rbf:
        source = _rbf(flat := centred(flat), length_scale)
        warn_if_points_moved(flat, source.length_scale)
        return _assembled(source, diagonal)
    if isinstance(similarity, str):
        return _assembled(Cosine(as_real("points", flat, 2)), diagonal)
    flat = for_a_function(flat)
    function, fingerprint = as_pytree(similarity, jax.ShapeDtypeStruct(points.shape[1:], flat.dtype))
    return _assembled(Function.of(flat, function, points.shape[1:], fingerprint), diagonal)


def _evened_out(xp: ModuleType, S: Any) -> Any:
    """Return S with S_ij and S_ji replaced by their mean, wherever half precision explains their difference.

    That is up to twice the epsilon of bfloat16, as a share of √(S_ii S_jj).
    """
    roots = xp.sqrt(xp.maximum(S.diagonal(), 0))
    return xp.where(abs(S - S.T) <= 2 * float(jnp.finfo(jnp.bfloat16).eps) * roots[:, None] * roots, (S + S.T) / 2, S)


def _jitter_before_rounding(S: Any) -> float:
    """Return the jitter on the unit diagonal of S, if S is in NumPy's float64 and will be rounded to float32.

    Only a jitter so faint that the rounding would spoil it counts, and otherwise the result is 0. The caller moves it
    into δ, which keeps its digits. In a matrix that is not rounded, `Matrix` finds the jitter itself.
    """
    if not isinstance(S, np.ndarray) or S.dtype != np.float64 or jax.dtypes.canonicalize_dtype(S.dtype) == S.dtype:
        return 0
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(faint_jitter(S.diagonal(), float(np.finfo(np.float32).eps), np.finfo(S.dtype).eps))


def _assembled(source: Source, diagonal: Any) -> SimilarityKernel:
    """Return the kernel of `source` with no qualities. Only `diagonal` is checked here."""
    return SimilarityKernel._unchecked(Pairwise(source, checked_diagonal(diagonal, source.table, source.dtype), None))


def _rbf(points: Any, length_scale: Any) -> Rbf:
    """Return the RBF source of `points` `[M, d]`, once `length_scale` is checked or "median" is replaced by its value.

    A concrete length scale at which no two points are alike gets a warning.
    """
    original, points = points, as_real("points", points, 2)
    if isinstance(length_scale, str):
        require_choice("length_scale, unless it is a number,", length_scale, ("median",))
        return Rbf(points, median_distance(points))
    scale = as_numeric("length_scale", length_scale, None)
    if scale.shape not in ((), points.shape[1:]):
        raise ValueError(f"length_scale must be a scalar or have shape {points.shape[1:]}, got {scale.shape}")
    if is_traced(scale):
        return Rbf(points, scale.astype(points.dtype))
    scale = jax.device_get(as_real("length_scale", scale, scale.ndim)).astype(points.dtype)
    if not (scale > 0).all():
        raise ValueError(f"length_scale must be positive, got {scale.min():g}")
    # Rounding may have turned neighbours into copies, which do not count as alike.
    warn_if_none_alike(original if original.dtype == np.float64 else points, scale)
    return Rbf(points, constant(scale, points.dtype))


def _require_similarities(S: jax.Array, max_asymmetry: float) -> None:
    """Raise if an entry of the concrete S is unlike its mirror image, or too large for a positive semidefinite matrix.

    S_ij and S_ji may differ by `max_asymmetry` times √(S_ii S_jj), and that root also bounds their magnitude. These are
    the faults that one pass shows. Only a factorisation shows whether S is positive semidefinite.
    """
    # On the host, tiles keep the transposed reads in the cache.
    tile = len(S) if host_view(S) is None else _TILE
    largest = float(summary(lambda _, values: values.diagonal().max(initial=0), S))

    def first_faults(rows: slice, columns: slice, xp: ModuleType, values: Any) -> Any:
        """Return the flat positions in a tile of its first entry too large and its first asymmetric one, or −1."""
        roots, slack = xp.sqrt(xp.maximum(values.diagonal(), 0)), 2e-3 * largest
        own, mirror, bounds = values[rows, columns], values[columns, rows].T, roots[rows, None] * roots[columns]
        # The mean of the two may pass the bound by 5%, and by `slack`, which is for rows whose diagonal was rounded to
        # about zero. The margins are round choices between accepting a coarsely rounded S and catching a wrong one.
        too_large = abs(own + mirror) > 2.1 * bounds + 2 * slack
        asymmetric = abs(own - mirror) > max_asymmetry * bounds + 1e-3 * slack * (bounds == 0)
        return [xp.where(bad.any(), bad.argmax(), -1) for bad in (too_large, asymmetric)]

    for top, left in itertools.combinations_with_replacement(range(0, len(S), tile), 2):
        too_large, asymmetric = summary(
            functools.partial(first_faults, slice(top, top + tile), slice(left, left + tile)), S
        )
        if max(too_large, asymmetric) >= 0:
            row, column = divmod(int(asymmetric if too_large < 0 else too_large), min(tile, len(S) - left))
            raise _not_a_similarity(S, top + row, left + column, too_large=bool(too_large >= 0))


def _not_a_similarity(S: jax.Array, i: int, j: int, too_large: bool) -> ValueError:
    """Return the error for the entry S_ij, which is `too_large` for its diagonal entries, or else differs from S_ji."""
    # Adding zero turns −0 into 0.
    (ii, ij), (ji, jj) = summary(lambda _, values: values[np.ix_([i, j], [i, j])] + 0, S)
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
