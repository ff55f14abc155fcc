"""Checks of the arrays that make up a kernel L = Q^½ (diag(δ) + Z X Zᵀ) Q^½ over M items.

The features Z `[M, d]` and the inner matrix X `[d, d]` must be finite. The symmetric part (X + Xᵀ) / 2 must be positive
semidefinite, which makes every principal minor of L non-negative. The extra diagonal δ must not be negative. The
log-qualities, the logs of the diagonal of Q, may be −inf, which "bans" an item, but not NaN or +inf.

An array is "concrete" if its values can be read, and "traced" if it is a placeholder inside a JAX transformation such
as `jit`. A bad concrete value raises an error. A traced one cannot, so it is turned into NaN, which then shows in the
results. An argument `name` is what an error message calls the array.

`light_work(f, *arrays)` and `summary(f, *arrays)` both call `f(xp, *arrays)`, where `xp` is `numpy` if the arrays can
be read without a transfer, and otherwise `jax.numpy`. The first returns an array, and the second a few host numbers.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.numerics import linalg
from jndpp.numerics.checks import as_dtype, as_numeric, as_real, non_negative
from jndpp.numerics.devices import compiled
from jndpp.numerics.placement import constant, is_traced, light_work, summary
from jndpp.numerics.warning import warn

# The estimated relative error in a probability above which the caller is warned. It is a round choice between needless
# warnings and errors that go unnoticed.
ALARMING_ERROR = 5e-3
# A log-quality more than this far below the largest is left out of the check for rounding, since users write numbers
# such as −1e9 to ban an item. It is a round choice: a smaller one would overlook more of the items whose order rounding
# changes.
_BAN_GAP = 1e4


def checked_diagonal(diagonal: Any, features: jax.Array, dtype: Any = None) -> jax.Array | None:
    """Return δ as an array `[M]`, from a scalar or a vector that must not be negative. None stays None.

    `features` is any array with one row for each item. It gives M, and the dtype of the result unless `dtype` is given.
    """
    if diagonal is None:
        return None
    diagonal = as_numeric("diagonal", diagonal, None)
    if diagonal.shape not in ((), features.shape[:1]):
        raise ValueError(f"diagonal must be a scalar or have shape {features.shape[:1]}, got {diagonal.shape}")
    diagonal = non_negative("diagonal", as_real("diagonal", diagonal, diagonal.ndim))
    dtype = dtype or features.dtype
    # If the features are traced, the broadcast becomes a part of their program, and takes no memory until that is run.
    if is_traced(features):
        return _broadcast_to_items(diagonal, features, dtype=dtype)
    return light_work(lambda xp, values: xp.broadcast_to(values.astype(dtype), features.shape[:1]), diagonal)


def checked_log_quality(log_quality: Any, num_items: int, dtype: Any, ndim: int = 1) -> jax.Array:
    """Return `log_quality` in `dtype`, once it is seen to have `ndim` axes, the last of length `num_items`."""
    log_quality = as_numeric("log_quality", log_quality, ndim)
    if log_quality.shape[-1] != num_items:
        raise ValueError(f"log_quality must have {num_items} entries, one an item; got shape {log_quality.shape}")
    checked = checked_logs("log_quality", log_quality, dtype)
    if isinstance(log_quality, np.ndarray) and log_quality.size and log_quality.dtype != dtype:
        _warn_of_an_offset(log_quality, dtype)
    return checked


def _warn_of_an_offset(log_quality: np.ndarray, dtype: Any) -> None:
    """Warn if the log-qualities share so large an offset that rounding them to `dtype` changes their differences.

    For example, float32 rounds 10⁸ + 1 and 10⁸ + 2 to the same number. An error in a difference of log-qualities is a
    relative error in the odds of one item against another. Each of the two may be off by `ALARMING_ERROR`.
    """
    if not np.isfinite(top := log_quality.max()) or abs(float(top)) * np.finfo(dtype).eps <= ALARMING_ERROR:
        return
    heaviest = log_quality[log_quality.astype(float) >= float(top) - _BAN_GAP]
    errors = heaviest.astype(dtype).astype(float) - heaviest.astype(float)
    if (error := np.ptp(errors)) > 2 * ALARMING_ERROR:
        warn(
            f"log_quality is so large, {top:.3g}, that rounding it to {np.dtype(dtype)} changes its differences by "
            f"{error:.2g}. Subtract its maximum, which changes no k-DPP of a single kernel, or use float64."
        )


def checked_logs(name: str, logs: Any, dtype: Any) -> jax.Array:
    """Return the logarithms `logs` in `dtype`. −inf is allowed, and NaN and +inf are faults."""
    if is_traced(logs):
        logs = logs.astype(dtype)
        return jnp.where(logs < jnp.inf, logs, jnp.nan)
    with np.errstate(over="ignore"):
        values = as_dtype(logs, dtype) if isinstance(logs, jax.Array) else constant(logs.astype(dtype))
    if not summary(lambda _, each: (each < np.inf).all(), values):
        raise ValueError(f"{name} contains NaN or +inf (as {values.dtype}); it must be finite, or −inf for a ban")
    return values


def summed_logs(first: jax.Array | None, second: jax.Array) -> jax.Array:
    """Return the sum of two arrays of log-qualities, which multiplies the qualities. A `first` of None counts as 0."""
    return second if first is None else light_work(lambda _, *logs: logs[0] + logs[1], first, second)


def is_semidefinite(matrix: jax.Array) -> jax.Array:
    """Return whether the symmetric part of `matrix` is positive semidefinite up to rounding, as a JAX boolean.

    It works on traced arrays and needs no eigenvalues. It adds `tolerance` times the matrix's Frobenius norm to the
    diagonal, and tests whether a Cholesky factorisation succeeds.
    """
    unit = lax.stop_gradient(matrix / linalg.positive_or_one(jnp.abs(matrix).max()))
    shift = tolerance(matrix.dtype) * linalg.positive_or_one(jnp.linalg.norm(unit))
    return linalg.is_positive_definite(linalg.symmetric_part(unit) + shift * linalg.identity_like(unit))


def checked_inner(name: str, inner: jax.Array) -> jax.Array:
    """Return X, or raise if its symmetric part is indefinite beyond rounding. A traced X becomes NaN instead."""
    if is_traced(inner):
        return _nan_if_indefinite(inner)
    require_semidefinite(name, np.asarray(inner, np.float64), inner.dtype)
    return inner


def tolerance(dtype: Any) -> float:
    """Return how negative an eigenvalue may be, relative to the matrix norm, and still count as rounding error.

    The values are round choices: larger ones accept matrices that were rounded more coarsely, and miss more that are
    truly indefinite.
    """
    return 1e-5 if dtype == np.float64 else max(1e-4, float(jnp.finfo(dtype).eps))


def indefiniteness(matrix: np.ndarray) -> float:
    """Return minus the lowest eigenvalue of the symmetric part over the norm of `matrix`, or 0 if none is negative."""
    lowest = np.linalg.eigvalsh((matrix + matrix.T) / 2)[0]
    return 0.0 if lowest >= 0 else float(-lowest / np.linalg.norm(matrix, 2))


def require_semidefinite(name: str, matrix: np.ndarray, dtype: Any, advice: str = "") -> None:
    """Raise if `matrix` is more indefinite than the `tolerance` of `dtype` allows. `advice` ends the message."""
    if (excess := indefiniteness(matrix)) > tolerance(dtype):
        raise ValueError(
            f"the symmetric part of {name} must be positive semidefinite, but it is indefinite: "
            f"its lowest eigenvalue is {-excess:.3g} times the norm of {name}{advice}"
        )


@compiled
def _nan_if_indefinite(inner: jax.Array) -> jax.Array:
    return jnp.where(is_semidefinite(inner), inner, jnp.nan)


def checked_factors(features: Any, inner: Any, features_name: str, inner_name: str) -> tuple[jax.Array, jax.Array]:
    """Return Z `[M, d]` and X `[d, d]` as finite arrays of one dtype. Messages call them by the two names."""
    features, inner = as_real(features_name, features, 2), as_real(inner_name, inner, 2)
    require_usable_shape(features_name, features)
    num_items, width = features.shape
    if inner.shape != (width, width):
        raise ValueError(
            f"{inner_name} must have shape {(width, width)} to match {features_name} of shape {features.shape}, "
            f"got {inner.shape}"
        )
    dtype = np.promote_types(features.dtype, inner.dtype)
    with jax.core.eval_context():  # This keeps the zeros concrete inside a caller's `jit`.
        if width == 0:  # One column of zeros is the same kernel, and spares every function a case.
            return jnp.zeros((num_items, 1), dtype), jnp.zeros((1, 1), dtype)
    return as_dtype(features, dtype), as_dtype(inner, dtype)


def require_usable_shape(name: str, features: jax.Array) -> None:
    """Raise unless `features` has at least one row, and few enough rows for item numbers to fit in an int32."""
    if not 0 < len(features) < 2**31:
        raise ValueError(f"{name} must have between 1 and 2³¹ − 1 rows, one an item; got shape {features.shape}")


@compiled
def _broadcast_to_items(values: jax.Array, features: jax.Array, *, dtype: Any) -> jax.Array:
    """Return `values`, a scalar or `[M]`, as `[M]` in `dtype`. The result is traced if `features` `[M, d]` is."""
    return jnp.broadcast_to(values.astype(dtype), features.shape[:1])


def precision_remedy(dtype: Any) -> str:
    """Return the sentence that tells a user how to get more digits than `dtype` gave."""
    if dtype == jnp.float32:
        return 'Call jax.config.update("jax_enable_x64", True) and build the kernel from float64 arrays.'
    return "Remove nearly dependent features, or build the kernel with diagonal=."


def warn_if_ill_conditioned(orthonormal: Any) -> None:
    """Warn if the kernel's factors are too ill conditioned for the precision of their dtype.

    `orthonormal` is the `Orthonormal` of `orthonormal.py`: the kernel rewritten in an orthonormal basis of its
    features, with the condition number that was met on the way. That number times the machine epsilon estimates the
    relative error of a probability. Nothing is said if the basis is traced. Nor is it if the basis may have missed very
    short rows of the features (`may_miss_rows`), since callers then compute without it.
    """
    if is_traced(orthonormal) or orthonormal.may_miss_rows:
        return
    dtype, condition = orthonormal.inner.dtype, float(orthonormal.condition)
    if condition * jnp.finfo(dtype).eps > ALARMING_ERROR:
        warn(
            f"kernel is too ill conditioned for {dtype} (its factors have condition number {condition:.0e}): "
            f"probabilities of large subsets may be inaccurate. {precision_remedy(dtype)}"
        )
