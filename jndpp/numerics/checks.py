"""Checks and conversions of arguments. A bad shape or type always raises, and a bad value only if it is concrete."""

import operator
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.numerics.arrays import to_numpy
from jndpp.numerics.placement import constant, is_traced, light_work, summary
from jndpp.numerics.warning import warn

_MAX_LISTED = 5


def as_real(name: str, value: Any, ndim: int) -> jax.Array:
    """Return a float32 or float64 JAX array of `ndim` axes. Raise if it is concrete and not finite."""
    array = as_numeric(name, value, ndim)
    dtype = jnp.result_type(float) if not jnp.issubdtype(array.dtype, jnp.floating) else array.dtype
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if dtype == np.float64 else np.float32)
    if is_traced(array):
        return array.astype(dtype)
    if isinstance(array, jax.Array):
        converted = as_dtype(array, dtype)
    else:
        with np.errstate(over="ignore"):  # The copy keeps a later change to the caller's array out of the kernel.
            converted = constant(array.astype(dtype))
    if not summary(lambda xp, values: xp.isfinite(values).all(), converted):
        raise ValueError(f"{name} contains NaN or infinity (as {converted.dtype})")
    return converted


def as_dtype(array: jax.Array, dtype: Any) -> jax.Array:
    """Return `array` in `dtype`. A concrete array stays concrete, even inside a caller's `jit`."""
    return array if array.dtype == dtype else light_work(lambda _, values: values.astype(dtype), array)


def as_numeric(name: str, value: Any, ndim: int | None) -> Any:
    """Return a NumPy or JAX array of real numbers or booleans, with no missing entries, at its own precision."""
    if not isinstance(value, jax.Array):
        try:
            value = jnp.asarray(value) if is_traced(value) else to_numpy(name, value)
        except ValueError as error:
            raise ValueError(f"{name} must be a rectangular array of numbers that fits in memory: {error}") from None
        if np.ma.is_masked(value):
            first = np.argwhere(value.mask)[0].tolist()
            raise ValueError(
                f"{name} has a masked or missing entry at {first}; fill those in, or leave out their items"
            )
        value = value.data if isinstance(value, np.ma.MaskedArray) else value
    if getattr(value.dtype, "kind", "") in ("m", "M"):  # These are NumPy's durations and dates.
        value = _as_count_of_units(name, value)
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must be real, got the complex dtype {value.dtype}")
    if not (jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool):
        raise TypeError(f"{name} must hold numbers, got dtype {value.dtype}")
    if ndim not in (None, value.ndim):
        raise ValueError(f"{name} must have {ndim} axes, got shape {value.shape}")
    return value


def _as_count_of_units(name: str, times: np.ndarray) -> np.ndarray:
    if times.dtype.kind == "M":
        raise TypeError(
            f"{name} holds dates; pass ({name} - {name}.min()) / np.timedelta64(1, 's'), or in another unit"
        )
    unit, multiple = np.datetime_data(times.dtype)
    warn(
        f"{name} holds durations, which are taken as counts of their unit, {multiple} {unit}. To choose the unit, "
        "divide by it, as by np.timedelta64(1, 's')."
    )
    return np.where(np.isnat(times), np.nan, times.astype(np.int64))


def non_negative(name: str, values: jax.Array) -> jax.Array:
    """Return `values`, or raise if one is negative. If they are traced, the negative ones become NaN instead."""
    if is_traced(values):
        return jnp.where(values >= 0, values, jnp.nan)
    if (lowest := summary(lambda _, each: each.min(initial=0), values)) < 0:
        raise ValueError(f"{name} must not be negative, got {lowest:g}")
    return values


def as_count(name: str, value: Any, minimum: int = 0) -> int:
    """Return `value` as a Python integer of at least `minimum`."""
    if is_traced(value):
        raise TypeError(f"{name} sets an array's shape, so it must be a static integer and not a traced value")
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    count = operator.index(value)
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {count}")
    return count


def as_key(key: Any) -> jax.Array:
    """Return one typed PRNG key, from a `jax.random.key` or from the raw uint32 array of a `jax.random.PRNGKey`."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.ndim == 1:
            key = jax.random.wrap_key_data(jnp.asarray(key))
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
            return key
    found = f"an array of shape {key.shape} and dtype {key.dtype}" if hasattr(key, "dtype") else type(key).__name__
    raise TypeError(f"key must be one PRNG key, such as jax.random.key(0); got {found}")


def seed_from(key: jax.Array) -> int:
    """Return a 128-bit integer drawn with a concrete `key`, as the seed of a NumPy generator on the host."""
    return int.from_bytes(np.asarray(jax.random.bits(key, (4,), jnp.uint32)).astype("<u4").tobytes(), "little")


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def require_mesh(mesh: Any) -> None:
    if not isinstance(mesh, jax.sharding.Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}")


def positions(name: str, flagged: np.ndarray) -> str:
    """Return text such as " (at name[2], name[7])" for the flagged entries of a batch, or "" for a scalar."""
    if not flagged.ndim:
        return ""
    shown = ", ".join(f"{name}{index.tolist()}" for index in np.argwhere(flagged)[:_MAX_LISTED])
    num_others = flagged.sum() - _MAX_LISTED
    others = f" and {num_others:,} more" if num_others > 0 else ""
    return f" (at {shown}{others})"
