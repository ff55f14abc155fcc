"""The length scale of an RBF kernel: the median heuristic, and a warning for a scale that is far too small.

Both read squared distances ‖x‖² + ‖y‖² − 2 x·y from a fixed subsample of the points, so both cost O(Md) at most.
"""

import functools
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.numerics.devices import compiled
from jndpp.numerics.placement import constant, host_view, is_traced
from jndpp.numerics.warning import warn

# The median over this many points is within a few per cent of that over all.
_SUBSAMPLE = 512
# Most length scales show two points alike among this many. Only for the others are that many compared with all M.
_FEW, _PROBES, _CHUNK = 16, 256, 8192
# Further apart than this, in squared length scales, two points have a similarity below 1.3e-4. Its square, which is
# what one takes from the other's gain, is then lost in float32.
_ALIKE = 18


def median_distance(points: Any) -> jax.Array:
    """The median distance between distinct `points` `[M, d]`, or 1 if they are all the same."""
    view = host_view(points)
    return _median_on_device(points) if view is None else constant(_median(np, view), view.dtype)


def warn_if_none_alike(points: Any, length_scale: np.ndarray) -> None:
    """Such a kernel is the identity, so that every call on it would ignore the points without a sign."""
    if is_traced(points):
        return
    view = host_view(points)
    with np.errstate(all="ignore"):
        if view is None:
            nearest = float(_nearest_on_device(points, length_scale))
        elif (nearest := _nearest(np, view[_subsample(len(view), _FEW)], length_scale, _FEW)) > _ALIKE:
            nearest = _nearest(np, view, length_scale, _PROBES)
    if _ALIKE < nearest < np.inf:
        warn(
            f"no two points are alike at this length_scale: the nearest distinct pair found is {nearest**0.5:.3g} "
            'length scales apart, so the kernel sees no similarity. Pass length_scale="median", or a larger one.'
        )


def _subsample(num_items: int, count: int) -> np.ndarray:
    """Multiples of the golden ratio spread evenly over the items, and fall in step with no period in their order."""
    if num_items <= count:
        return np.arange(num_items)
    return np.unique((np.arange(count) * (5**0.5 - 1) / 2 % 1 * num_items).astype(int))


def _squared_distances(first: Any, second: Any) -> tuple[Any, Any]:
    """`[len(first), len(second)]`, and a bound on their rounding errors."""
    lengths = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1)
    return lengths - 2 * (first @ second.T), 16 * np.finfo(first.dtype).eps * lengths


def _median(xp: ModuleType, points: Any) -> Any:
    sample = points[_subsample(len(points), _SUBSAMPLE)]
    # The centre is a point, and not the mean, which one outlier could move so far that all distances would cancel.
    sample = sample - sample[abs(sample - sample.mean(axis=0)).sum(axis=1).argmin()]
    unit = xp.maximum(abs(sample).max(), np.finfo(points.dtype).tiny)
    squares, errors = _squared_distances(sample / unit, sample / unit)
    pairs = xp.where(squares > errors, squares, xp.inf)[np.triu_indices(len(sample), min(1, len(sample) - 1))]
    count = (pairs < xp.inf).sum()
    middle = xp.sort(pairs)[xp.stack([(count - 1) // 2, count // 2])]
    return xp.where(count > 0, xp.sqrt(middle).mean() * unit, 1)


def _nearest(xp: ModuleType, points: Any, length_scale: Any, num_probes: int) -> Any:
    """At most the least squared distance, in length scales, from a subsample to any point that is no copy."""
    probes, direction = (
        points[_subsample(len(points), num_probes)],
        np.cos(np.arange(points.shape[1]), dtype=points.dtype),
    )

    def among(others: Any) -> Any:
        first, second = ((each - probes[0]) / length_scale for each in (probes, others))
        squares, errors = _squared_distances(first, second)
        # Rounding hides whether a distance is zero, but only copies are likely to have the same projection.
        is_copy = (first * direction).sum(axis=1)[:, None] == (second * direction).sum(axis=1)
        return xp.where(is_copy, xp.inf, squares - errors).min()

    if xp is jnp:
        return among(points)
    nearest = np.inf
    for start in range(0, len(points), _CHUNK):
        if not (nearest := np.minimum(nearest, among(points[start : start + _CHUNK]))) > _ALIKE:
            break
    return nearest


_median_on_device = compiled(lambda points: _median(jnp, lax.stop_gradient(points)))
_nearest_on_device = compiled(functools.partial(_nearest, jnp, num_probes=_FEW))
