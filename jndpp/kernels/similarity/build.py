"""`from_similarity` and `from_points`, and the checks of what they are given."""

import functools
import inspect
import zlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jndpp.kernels.similarity.kernel import Pairwise, SimilarityKernel
from jndpp.kernels.similarity.sources import MAX_ASYMMETRY, Cosine, Function, Matrix, Rbf, Source
from jndpp.kernels.validity import checked_diagonal, require_usable_shape
from jndpp.numerics.checks import as_numeric, as_real, is_on_host, is_traced, require_choice
from jndpp.numerics.devices import constant, full_precision

_TILE = 256


def from_similarity(S: ArrayLike, *, diagonal: ArrayLike | None = None) -> SimilarityKernel:
    """The kernel L = S + diag(δ) of a symmetric matrix, which is kept as it is. Checking a concrete one costs O(M²).

    Args:
        S: `[M, M]`, larger for items that are more alike, and positive semidefinite up to rounding. Relevance may be
            multiplied into its rows and columns, though `reweight` takes any range.
        diagonal: δ ≥ 0, a scalar or `[M]`. With it, a set can be larger than the rank of S, and can hold copies.
            A jitter as small as 1e-6 belongs here. One that is added to a concrete S with a unit diagonal is found.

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
    if diagonal is None and is_on_host(original) and (jitter := _faint_jitter(np.asarray(original))):
        original, diagonal = np.array(original), jitter
        np.fill_diagonal(original, original.diagonal() - jitter)
    values = as_real("S", original, 2)
    if not is_traced(values) and values.is_fully_addressable:
        coarse = jnp.issubdtype(original.dtype, jnp.floating) and 2 * float(jnp.finfo(original.dtype).eps)
        _require_similarities(jax.device_get(values), max(MAX_ASYMMETRY, coarse))
    return _assembled(Matrix(values), diagonal)


def from_points(
    points: ArrayLike,
    similarity: str | Callable[[jax.Array, jax.Array], ArrayLike] = "rbf",
    *,
    length_scale: ArrayLike = 1.0,
    diagonal: ArrayLike | None = None,
) -> SimilarityKernel:
    """The kernel L_ij = similarity(points[i], points[j]) + δ_i [i = j], computed when it is needed. Costs O(Md).

    Args:
        points: `[M, d]`, or `[M]` for points on a line. For a function, a point may have any shape.
        similarity: `"rbf"` for exp(−‖x − y‖² / 2ℓ²), `"cosine"`, or a symmetric, positive semidefinite JAX function
            of two points. That may be a callable pytree, such as a `jax.tree_util.Partial`, with parameters.
        length_scale: ℓ > 0 for `"rbf"`, a scalar or `[d]`. Points that are much closer than this exclude each other.
        diagonal: δ ≥ 0, a scalar or `[M]`, as in `from_similarity`.

    >>> jndpp.greedy_map(jndpp.from_points([[0.0], [0.1], [5.0]], length_scale=2.0), 2).tolist()
    [0, 2]
    """
    if not callable(similarity):
        require_choice("similarity, unless it is a function,", similarity, ("rbf", "cosine"))
    is_rbf, points = isinstance(similarity, str) and similarity == "rbf", as_numeric("points", points, None)
    if not points.ndim or (points.ndim > 2 and not callable(similarity)) or 0 in points.shape[1:]:
        raise ValueError(f"points must have shape [M, d], one row an item; got {points.shape}")
    require_usable_shape("points", points)
    if not is_rbf and not (isinstance(length_scale, int | float) and length_scale == 1):
        raise ValueError('length_scale applies only to similarity="rbf"')
    flat = points if points.ndim == 2 else points.reshape(len(points), -1)
    if is_rbf:
        return _assembled(_rbf(flat, length_scale), diagonal)
    if isinstance(similarity, str):
        return _assembled(Cosine(as_real("points", flat, 2)), diagonal)
    # Integers stay as they are, since the function may look something up with them.
    flat = _on_device(flat) if jnp.issubdtype(flat.dtype, jnp.integer) else as_real("points", flat, 2)
    function, fingerprint = _as_pytree(similarity, jax.ShapeDtypeStruct(points.shape[1:], flat.dtype))
    return _assembled(Function(flat, function, points.shape[1:], fingerprint), diagonal)


def _faint_jitter(S: np.ndarray) -> float:
    """δ, if S has 1 + δ all along its diagonal, and δ is so small that it would be lost unless it is kept apart."""
    if not jnp.issubdtype(S.dtype, jnp.floating):
        return 0
    excess, kept_as = S.diagonal().astype(float) - 1, jax.dtypes.canonicalize_dtype(S.dtype)
    faint = 4 * float(jnp.finfo(S.dtype).eps) < excess.min() < 64 * float(jnp.finfo(kept_as).eps)
    return float(excess.min()) if faint and S.itemsize >= 4 and np.ptp(excess) <= excess.min() / 4 else 0


def _assembled(source: Source, diagonal: Any) -> SimilarityKernel:
    return SimilarityKernel._unchecked(Pairwise(source, checked_diagonal(diagonal, source.table, source.dtype), None))


def _rbf(points: Any, length_scale: Any) -> Rbf:
    if isinstance(points, np.ndarray) and points.dtype.itemsize > 4:
        # Only differences count, and map coordinates would lose theirs on the way to float32.
        with np.errstate(invalid="ignore"):
            points = points - np.median(points[:: len(points) // 1000 + 1], axis=0)
    points, scale = as_real("points", points, 2), as_numeric("length_scale", length_scale, None)
    if scale.shape not in ((), points.shape[1:]):
        raise ValueError(f"length_scale must be a scalar or have shape {points.shape[1:]}, got {scale.shape}")
    if is_traced(scale):
        return Rbf(points, scale.astype(points.dtype))
    scale = jax.device_get(as_real("length_scale", scale, scale.ndim)).astype(points.dtype)
    if not (scale > 0).all():
        raise ValueError(f"length_scale must be positive, got {scale.min():g}")
    return Rbf(points, constant(scale, points.dtype))


def _as_pytree(function: Any, point: jax.ShapeDtypeStruct) -> tuple[Any, int]:
    """The function as a pytree of arrays, which include any traced values that it closes over; and a fingerprint."""
    closed, shape = full_precision(jax.make_jaxpr(lambda x, y: function(x, y), return_shape=True))(point, point)
    is_number = isinstance(shape, jax.ShapeDtypeStruct) and shape.size == 1
    if not is_number or jnp.issubdtype(shape.dtype, jnp.complexfloating):
        raise ValueError(f"similarity must return one real number for two points of shape {point.shape}, got {shape}")
    leaves, fingerprint = jax.tree.leaves(function), zlib.crc32(str(closed.jaxpr).encode())
    if not is_traced([const for const in closed.consts if not any(const is leaf for leaf in leaves)]):
        if all(isinstance(leaf, jax.Array | np.ndarray | float) for leaf in leaves):
            return jax.tree.map(_on_device, function), fingerprint
        if inspect.isfunction(function) and not closed.consts:
            return Partial(function), fingerprint
    return Partial(functools.partial(_evaluate, closed.jaxpr), list(map(_on_device, closed.consts))), fingerprint


def _on_device(array: Any) -> jax.Array:
    return array if isinstance(array, jax.Array) else constant(array, None)


def _evaluate(jaxpr: Any, consts: list[Any], x: jax.Array, y: jax.Array) -> jax.Array:
    return jax.core.eval_jaxpr(jaxpr, consts, x, y)[0]


def _require_similarities(S: np.ndarray, max_asymmetry: float) -> None:
    """What can be told in one pass. Only a factorisation shows whether S is positive semidefinite."""
    own = S.diagonal() + 0  # This turns −0 into 0.
    roots, slack = np.sqrt(np.maximum(own, 0)), 2e-3 * max(own.max(), 0)
    for top in range(0, len(S), _TILE):  # Tiles keep the transposed reads in the cache.
        for left in range(top, len(S), _TILE):
            rows, columns = slice(top, top + _TILE), slice(left, left + _TILE)
            tile, mirror, bounds = S[rows, columns], S[columns, rows].T, np.outer(roots[rows], roots[columns])
            if (bad := np.abs(tile + mirror) > 2.1 * bounds + 2 * slack).any():
                i, j = np.argwhere(bad)[0] + (top, left)
                raise ValueError(
                    f"S is not a similarity: its diagonal has {own[i]:g} and {own[j]:g} for items {i} and {j}, but "
                    f"S[{i}, {j}] is {S[i, j]:g}, and no item can be more like another than itself. If S holds "
                    "distances, pass np.exp(-S**2 / (2 * length_scale**2)), or give the points to from_points."
                )
            if (bad := np.abs(tile - mirror) > max_asymmetry * bounds + 1e-3 * slack * (bounds == 0)).any():
                i, j = np.argwhere(bad)[0] + (top, left)
                raise ValueError(
                    f"S must be symmetric, but S[{i}, {j}] is {S[i, j]:g} and S[{j}, {i}] is {S[j, i]:g}. Use "
                    "from_dense for a nonsymmetric kernel, or pass (S + S.T) / 2."
                )
