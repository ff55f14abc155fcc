"""Points with more digits than the kernel's dtype: keeping their differences, or warning that those are lost."""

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

# Rounding gets a warning if it moves a point by this many length scales.
_ALARMING_SHIFT = 0.01
# A function's points get one if it moves them by this share of their range, or by a whole unit and a tenth of it.
_ALARMING_SHARE = 1e-5


def in_length_scales(points: Any, length_scale: Any) -> tuple[Any, Any]:
    """Dates or durations as multiples of a `length_scale` that is a duration. Anything else stays as it is."""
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
    """Points `[M, d]` less a typical one, where their dtype has more digits than they will be kept in.

    Only differences count in an RBF kernel, and timestamps or map coordinates would lose theirs on the way to float32.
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
    """For centred points that have been rounded to the dtype of `length_scale`."""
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
    """Points `[M, d]` as a user's function is given them: floats, or integers in which a sum does not overflow."""
    if not jnp.issubdtype(points.dtype, jnp.integer):
        converted = as_real("points", points, 2)
        if isinstance(points, np.ndarray) and points.itemsize > converted.dtype.itemsize:
            errors, ranges = np.abs(points.astype(converted.dtype) - points).max(axis=0), np.ptp(points, axis=0)
            allowed = _ALARMING_SHARE * ranges * np.where(errors >= 1, 0.1, 1)
            if ((errors > allowed) & (ranges > 0)).any():
                _warn_of_function_points(f"rounding them to {converted.dtype} moves some by {errors.max():.2g}")
        return converted
    # Integers stay integers, since the function may look something up with them. Signed ones can be subtracted.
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
