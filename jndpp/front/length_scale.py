"""The length scale ℓ of an RBF kernel: the median heuristic, and a warning for a scale that is far too small.

The kernel's similarity is exp(−‖x − y‖² / 2ℓ²), for M points of d coordinates. Both tasks read squared distances ‖x‖² +
‖y‖² − 2 x·y from a subsample of fixed size, so both cost O(Md) at most. They run in NumPy if it can read the points
without a transfer from a device, and otherwise in JAX. An argument `xp` is `numpy` or `jax.numpy` accordingly.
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

# The median is taken over the pairs of at most this many points. It is a round choice between accuracy and a cost that
# grows with its square.
_SUBSAMPLE = 512
# The search for two points that are alike first compares `_FEW` points with each other, which usually finds a pair. If
# not, it compares `_PROBES` points with all M, `_CHUNK` at a time. On a device it just compares `_FEW` with all M. They
# are round choices: more probes cost time and give fewer false warnings, and larger chunks cost memory.
_FEW, _PROBES, _CHUNK = 16, 256, 8192
# Two points are "alike" if their squared distance, in length scales, is at most this. Beyond it their similarity s is
# below 1.3e-4, so that the determinant 1 − s² of the pair rounds to 1 in float32.
_ALIKE = 18


def median_distance(points: Any) -> jax.Array:
    """Return the median distance between distinct points in a subsample of `points` `[M, d]`, or 1 if none differ."""
    view = host_view(points)
    return _median_on_device(points) if view is None else constant(_median(np, view), view.dtype)


def warn_if_none_alike(points: Any, length_scale: np.ndarray) -> None:
    """Warn if the search finds distinct `points` `[M, d]`, but no two that are alike at this `length_scale`.

    The similarity is then all but the identity, and every call on the kernel would ignore the points without a sign.
    Traced points are not checked.
    """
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
    """Return the numbers of at most `count` of the `num_items` items, always the same ones.

    They lie at the fractional parts of multiples of the golden ratio. Those spread evenly over the items, and unlike a
    fixed stride do not fall in step with a period in their order.
    """
    if num_items <= count:
        return np.arange(num_items)
    return np.unique((np.arange(count) * (5**0.5 - 1) / 2 % 1 * num_items).astype(int))


def _squared_distances(first: Any, second: Any) -> tuple[Any, Any]:
    """Return the squared distances `[m, n]` from `first` `[m, d]` to `second` `[n, d]`, and bounds on their errors."""
    lengths = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1)
    return lengths - 2 * (first @ second.T), 16 * np.finfo(first.dtype).eps * lengths


def _median(xp: ModuleType, points: Any) -> Any:
    """Return `median_distance(points)`. A pair whose distance is within rounding error of zero is left out."""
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
    """Return the least squared distance, in length scales, from `num_probes` of the points to any that is no copy.

    Its rounding error is subtracted, so that rounding cannot cause a warning. The result is infinite if all points are
    copies. In NumPy the search ends at the first chunk with a pair that is alike, which need not be the nearest pair.
    """
    probes, direction = (
        points[_subsample(len(points), num_probes)],
        np.cos(np.arange(points.shape[1]), dtype=points.dtype),
    )

    def among(others: Any) -> Any:
        """Return the result of `_nearest` with the probes compared only with the points `others`."""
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
