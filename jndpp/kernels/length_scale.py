"""The length scale ℓ of an RBF kernel: the median distance, or the caller's own with a check that it is of any use."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.numerics import linalg
from jndpp.numerics.checks import as_dtype, as_numeric, as_real, require_choice
from jndpp.numerics.door import door
from jndpp.numerics.loops import bisect
from jndpp.numerics.placement import host_view, is_traced, light_work, summary
from jndpp.numerics.warning import warn
from jndpp.numerics.wide import wide_eps, widen

_SUBSAMPLE = 512
# Beyond this many length scales, a similarity s is so small that 1 − s² rounds to 1 in float32.
_UNLIKE = 18**0.5


def as_length_scale(length_scale: Any, points: Any) -> jax.Array:
    """Return ℓ for `points` `[M, d]`, which are an array or a `Split`."""
    if isinstance(length_scale, str):
        require_choice("length_scale, unless it is a number,", length_scale, ("median",))
        return median_distance(points)
    scale = as_numeric("length_scale", length_scale, None)
    if scale.shape not in ((), points.shape[1:]):
        raise ValueError(f"length_scale must be a scalar or have shape {points.shape[1:]}, got {scale.shape}")
    scale = as_dtype(as_real("length_scale", scale, scale.ndim), points.dtype)
    if not is_traced(scale):
        if (lowest := summary(lambda _, values: values.min(), scale)) <= 0:
            raise ValueError(f"length_scale must be positive, got {lowest:g}")
        _warn_if_none_alike(jax.tree.leaves(points), summary(lambda _, values: values, scale))
    return scale


def median_distance(points: Any, count: int | None = None) -> jax.Array:
    """Return the median distance between different points in a subsample of the first `count`, or 1 if none differ."""
    sample = _subsample(len(points) if count is None else count, _SUBSAMPLE)
    rows = np.resize(sample, 128 if len(sample) <= 128 else _SUBSAMPLE)  # Two programs serve every M.
    return _median(
        jax.tree.map(lambda each: light_work(lambda _, values: values[rows], each), points), np.int32(len(sample))
    )


def _subsample(num_items: int, count: int) -> np.ndarray:
    """Multiples of the golden ratio spread evenly, and unlike a stride fall in step with no period of the items."""
    if num_items <= count:
        return np.arange(num_items)
    return np.unique((np.arange(count) * (5**0.5 - 1) / 2 % 1 * num_items).astype(int))


@door
def _median(sample: Any, count: Any) -> jax.Array:
    points, is_point = widen(sample), jnp.arange(len(sample)) < count
    constant = lax.stop_gradient(points)
    # The centre is a point, since one outlier could move the mean so far that all distances would cancel.
    centre = constant[jnp.abs(constant - constant.mean(axis=0)).sum(axis=1).argmin()]
    unit = linalg.positive_or_one(jnp.abs(constant - centre).max())
    rows = (constant - centre) / unit
    lengths = (rows**2).sum(axis=1)
    sums = lengths[:, None] + lengths
    squares = sums - 2 * rows @ rows.T
    squares = jnp.where(jnp.tril(is_point[:, None] & (squares > 64 * wide_eps() * sums), -1), squares, jnp.inf)

    # Half of the rows have room for the pairs of the other half.
    pairs = jnp.minimum(squares, squares[::-1, ::-1])[: len(points) // 2]

    def num_within(limit: Any) -> jax.Array:
        return (pairs <= limit).astype(jnp.float32).sum()  # A CPU adds these sooner than integers.

    num_pairs = num_within(jnp.finfo(pairs.dtype).max)
    num_copies = num_within(_near_copy(lengths, ((centre / unit) ** 2).sum()))
    # Near copies are left out only where they would be the median. Elsewhere it stays the plain one.
    half = (num_pairs + jnp.where((2 * num_copies >= num_pairs) & (num_copies < num_pairs), num_copies, 0)) / 2
    # Bisection of the logarithm ends between two neighbouring pairs, in a twentieth of the time of a sort.
    low, _ = bisect(
        lambda log: num_within(jnp.exp(log)) < half, jnp.log(pairs.min()) - 1, jnp.log(8.0 * len(centre)), 48
    )
    lower = jnp.where(pairs > jnp.exp(low), pairs, jnp.inf).min()
    upper = jnp.where(num_within(lower) > half, lower, jnp.where(pairs > lower, pairs, jnp.inf).min())
    first, second = jnp.divmod(jnp.stack([(squares == each).argmax() for each in (lower, upper)]), len(points))
    differences = jnp.where(num_pairs > 0, (points[first] - points[second]) / unit, 1)
    return jnp.where(num_pairs > 0, unit * jnp.linalg.norm(differences, axis=1).mean(), 1)


def _near_copy(lengths: jax.Array, length_of_centre: jax.Array) -> jax.Array:
    """Return the squared distance of two points that differ only by rounding, given squared lengths from the centre.

    It is small beside the points themselves, and beside their spread, or data far from the origin would all be copies.
    Half precision passes for rounding only where three other points show that spread, since two may be outliers.
    """
    farthest = third = lengths.max()
    for _ in range(2):
        third = jnp.where(lengths < third, lengths, 0).max()
    return jnp.maximum(
        jnp.minimum(2e-6**2 * length_of_centre, 1e-3**2 * farthest), 1e-3**2 * jnp.minimum(length_of_centre, third)
    )


def _warn_if_none_alike(parts: list[Any], length_scale: np.ndarray) -> None:
    """Compare some points with a few others, which usually finds two that are alike, and failing that with all."""
    if any(host_view(part) is None for part in parts):
        return
    views, nearest = list(map(np.asarray, parts)), np.inf
    num_items, num_probes = len(views[0]), int(np.clip(2**27 // views[0].size, 4, 256))
    for among in (_subsample(num_items, 256), slice(None)):
        for probe in _subsample(num_items, num_probes):
            with np.errstate(over="ignore"):
                distances = np.linalg.norm(sum(view[among] - view[probe] for view in views) / length_scale, axis=1)
            if (nearest := distances[distances > 0].min(initial=nearest)) <= _UNLIKE:
                return
    if nearest < np.inf:
        warn(
            f"no two points are alike at this length_scale: the nearest distinct pair found is {nearest:.3g} length "
            'scales apart, so the kernel sees no similarity. Pass length_scale="median", or a larger one.'
        )
