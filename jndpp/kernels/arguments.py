"""Checks of the arrays that make up a kernel. A bad concrete value raises, and a traced one becomes NaN."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.numerics import linalg
from jndpp.numerics.checks import as_dtype, as_numeric, as_real, non_negative
from jndpp.numerics.door import compiled
from jndpp.numerics.placement import constant, is_traced, light_work, summary
from jndpp.numerics.wide import Split

# Log-qualities are refused if rounding changes a difference between two by more than this. Those that are `_BAN` below
# the largest do not count, since people write −1e9 for a ban.
_MAX_ROUNDING, _BAN = 1e-3, 1e4


def require_items(name: str, table: Any) -> None:
    if not 0 < len(table) < 2**31:
        raise ValueError(f"{name} must have between 1 and 2³¹ − 1 rows, one an item; got shape {table.shape}")


def with_digits(name: str, array: Any) -> jax.Array | Split:
    """Return a numeric array as `as_real` does, but as a `Split` if that would round it."""
    high = as_real(name, array, array.ndim)
    if not isinstance(array, np.ndarray) or np.can_cast(array.dtype, high.dtype) or high.dtype == np.float64:
        return high
    return Split(high, constant(array - array.astype(high.dtype), high.dtype))


def differences(xp: Any, integers: Any, origin: Any) -> Any:
    """Return `integers - origin` as floats. A distance may overflow a signed integer, but never the unsigned one."""
    unsigned = f"uint{8 * integers.dtype.itemsize}"
    distances = (xp.maximum(integers, origin) - xp.minimum(integers, origin)).astype(unsigned)
    return xp.where(integers < origin, -1, 1) * distances.astype(float)


def as_features(name: str, features: Any) -> jax.Array:
    """Return Z `[M, d]`. With no features it gets a column of zeros, which spares every function a case."""
    features = as_real(name, features, 2)
    require_items(name, features)
    return features if features.shape[1] else constant(np.zeros((len(features), 1)), features.dtype)


def as_factors(features: Any, inner: Any, features_name: str, inner_name: str) -> tuple[jax.Array, jax.Array]:
    """Return Z `[M, d]` and X `[d, d]` in one dtype."""
    features, inner = as_real(features_name, features, 2), as_real(inner_name, inner, 2)
    if inner.shape != (expected := 2 * features.shape[1:]):
        raise ValueError(
            f"{inner_name} must have shape {expected} to match {features_name} of shape {features.shape}, "
            f"got {inner.shape}"
        )
    dtype = np.promote_types(features.dtype, inner.dtype)
    inner = as_dtype(inner, dtype) if inner.size else constant(np.zeros((1, 1)), dtype)
    return as_dtype(as_features(features_name, features), dtype), inner


def as_diagonal(diagonal: Any, table: Any, dtype: Any) -> jax.Array | None:
    """Return δ `[M]` for a `table` with a row for each item."""
    if diagonal is None:
        return None
    diagonal, shape = as_numeric("diagonal", diagonal, None), table.shape[:1]
    if diagonal.shape not in ((), shape):
        raise ValueError(f"diagonal must be a scalar or have shape {shape}, got {diagonal.shape}")
    diagonal = non_negative("diagonal", as_real("diagonal", diagonal, diagonal.ndim))
    if is_traced(table):  # The caller may want only shapes, for which nothing should be allocated.
        return jnp.broadcast_to(diagonal.astype(dtype), shape)
    return light_work(lambda xp, values: xp.broadcast_to(values.astype(dtype), shape), diagonal)


def as_log_quality(log_quality: Any, num_items: int, dtype: Any, ndim: int = 1) -> jax.Array:
    original = as_numeric("log_quality", log_quality, ndim)
    if original.shape[-1] != num_items:
        raise ValueError(f"log_quality must have {num_items} entries, one an item; got shape {original.shape}")
    log_quality = as_logs("log_quality", original, dtype)
    if isinstance(original, np.ndarray) and original.size and np.isfinite(top := float(original.max())):
        heaviest = original[original.astype(float) >= top - _BAN]
        if (error := np.ptp(heaviest.astype(dtype).astype(float) - heaviest.astype(float))) > _MAX_ROUNDING:
            raise ValueError(
                f"log_quality is so large, {top:.3g}, that rounding it to {np.dtype(dtype)} changes its differences by "
                f"{error:.2g}. Subtract its maximum, which changes no k-DPP of a single kernel, or switch on x64."
            )
    return log_quality


def as_logs(name: str, logs: Any, dtype: Any) -> jax.Array:
    """Return logarithms in `dtype`, of which −inf is allowed."""
    if is_traced(logs):
        return jnp.where((logs := logs.astype(dtype)) < jnp.inf, logs, jnp.nan)
    with np.errstate(over="ignore"):
        values = as_dtype(logs, dtype) if isinstance(logs, jax.Array) else constant(logs.astype(dtype))
    if not summary(lambda _, each: (each < np.inf).all(), values):
        raise ValueError(f"{name} contains NaN or +inf (as {values.dtype}); it must be finite, or −inf for a ban")
    return values


def tolerance(dtype: Any) -> float:
    """Return how negative an eigenvalue may be, relative to the matrix norm, and still count as rounding error."""
    return 1e-5 if dtype == np.float64 else max(1e-4, float(jnp.finfo(dtype).eps))


def indefiniteness(matrix: np.ndarray) -> float:
    """Return minus the lowest eigenvalue of the symmetric part over the norm of `matrix`, or 0 if none is negative."""
    lowest = np.linalg.eigvalsh((matrix + matrix.T) / 2)[0]
    return 0.0 if lowest >= 0 else float(-lowest / np.linalg.norm(matrix, 2))


def require_semidefinite(name: str, matrix: np.ndarray, dtype: Any, advice: str = "") -> None:
    if (excess := indefiniteness(matrix)) > tolerance(dtype):
        raise ValueError(
            f"the symmetric part of {name} must be positive semidefinite, but it is indefinite: "
            f"its lowest eigenvalue is {-excess:.3g} times the norm of {name}{advice}"
        )


def as_semidefinite(name: str, inner: jax.Array) -> jax.Array:
    if is_traced(inner):
        return _nan_if_indefinite(inner)
    require_semidefinite(name, np.asarray(inner, np.float64), inner.dtype)
    return inner


@compiled
def _nan_if_indefinite(inner: jax.Array) -> jax.Array:
    return jnp.where(linalg.is_semidefinite(inner, tolerance(inner.dtype)), inner, jnp.nan)
