"""Points with more digits than the kernel's dtype: keeping their differences, or warning that those are lost.

`from_points` keeps its points in 32 bits unless `jax_enable_x64` is set. Timestamps and map coordinates have a large
offset and small differences, which rounding to float32 would erase. An RBF kernel depends only on differences, so its
points are centred before they are rounded. A user's similarity function may depend on the offset, so its points are not
shifted, and can only get a warning.
"""

import datetime
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.kernels.validity import precision_remedy
from jndpp.numerics.checks import as_dtype, as_real
from jndpp.numerics.placement import constant, is_traced, light_work, summary
from jndpp.numerics.warning import warn

# The points of an RBF kernel get a warning if rounding moves a coordinate by more than this many length scales. It is a
# round choice between needless warnings and errors that go unnoticed.
_ALARMING_SHIFT = 0.01
# A function's points get a warning if rounding moves a coordinate by more than this share of its range, or by a tenth
# of this share if the move is 1 or more. It is a round choice with the same trade.
_ALARMING_SHARE = 1e-5


def in_length_scales(points: Any, length_scale: Any) -> tuple[Any, Any]:
    """Return the points and the length scale, as plain numbers if `length_scale` is a duration.

    The points must then be dates or durations. They become the time since the first point, in length scales, and the
    length scale becomes 1. With any other `length_scale`, both are returned as they are.
    """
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


def centred(points: Any) -> Any:
    """Return `points` `[M, d]` less a typical point, if their dtype may have more digits than float32.

    That applies to NumPy floats of more than 32 bits, and to integers of 32 or more, which are returned as floats.
    Other points are returned as they are. The typical point is the median, in each coordinate, of at most 1,000 of
    them.
    """
    is_integer, stride = jnp.issubdtype(points.dtype, jnp.integer), len(points) // 1000 + 1
    if not is_integer and isinstance(points, np.ndarray) and points.itemsize > 4:
        with np.errstate(invalid="ignore"):
            return points - np.median(points[::stride], axis=0)
    if not is_integer or points.dtype.itemsize < 4:
        return points

    def less_the_median(xp: ModuleType, values: Any) -> Any:
        some = xp.sort(values[::stride], axis=0)
        median = some[len(some) // 2]
        # The distance may overflow a signed integer, but never the unsigned one of the same width.
        distances = (xp.maximum(values, median) - xp.minimum(values, median)).astype(f"uint{8 * values.dtype.itemsize}")
        return xp.where(values < median, -1, 1) * distances.astype(float)

    return light_work(less_the_median, points)


def warn_if_points_moved(points: Any, length_scale: jax.Array) -> None:
    """Warn if rounding the centred `points` `[M, d]` to the dtype of `length_scale` moves one too far.

    The limit is `_ALARMING_SHIFT`. Only NumPy points of a wider dtype are checked, and only with a concrete
    `length_scale`.
    """
    if not isinstance(points, np.ndarray) or is_traced(length_scale) or points.itemsize <= length_scale.dtype.itemsize:
        return
    scales = np.asarray(length_scale)
    if (np.abs(points).max(axis=0) * np.finfo(scales.dtype).eps <= _ALARMING_SHIFT * scales).all():
        return
    if (shift := (np.abs(points.astype(scales.dtype) - points) / scales).max()) > _ALARMING_SHIFT:
        warn(
            f"points span so many length scales that rounding them to {scales.dtype} moves some by {shift:.2g} of one. "
            f"{precision_remedy(scales.dtype)}"
        )


def for_a_function(points: Any) -> jax.Array:
    """Return `points` `[M, d]` in the dtype in which a user's similarity function gets them, and warn of lost digits.

    Integers stay integers, since the function may look something up with them. They are widened to at least 32 bits, so
    that a sum of narrow ones does not overflow, and are made signed where they fit, so that they can be subtracted.
    Other points become floats.
    """
    if not jnp.issubdtype(points.dtype, jnp.integer):
        converted = as_real("points", points, 2)
        if isinstance(points, np.ndarray) and points.itemsize > converted.dtype.itemsize:
            errors, ranges = np.abs(points.astype(converted.dtype) - points).max(axis=0), np.ptp(points, axis=0)
            allowed = _ALARMING_SHARE * ranges * np.where(errors >= 1, 0.1, 1)
            if ((errors > allowed) & (ranges > 0)).any():
                _warn_of_function_points(f"rounding them to {converted.dtype} moves some by {errors.max():.2g}")
        return converted
    widest = jax.dtypes.canonicalize_dtype(np.int64)
    target = np.dtype(np.int32) if points.dtype.itemsize < 4 or points.dtype == np.int32 else widest
    if is_traced(points):
        return points.astype(target) if np.can_cast(points.dtype, target) else points
    lowest, highest = map(int, summary(lambda _, values: (values.min(), values.max()), points))
    if lowest < np.iinfo(target).min or highest > np.iinfo(target).max:
        target = jax.dtypes.canonicalize_dtype(points.dtype)
    if lowest < np.iinfo(target).min or highest > np.iinfo(target).max:
        _warn_of_function_points(f"they run from {lowest:,} to {highest:,}, and wrap around in {target}")
    return as_dtype(points, target) if isinstance(points, jax.Array) else constant(points.astype(target))


def _warn_of_function_points(problem: str) -> None:
    warn(
        f"points lose digits before the similarity sees them: {problem}. Subtract an offset from them or number them "
        'from 0, or call jax.config.update("jax_enable_x64", True).'
    )
