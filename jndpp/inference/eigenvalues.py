"""The k-DPP normalisers e_k of L = U A Uᵀ as the coefficients of det(I + zA), from the eigenvalues of A.

All sizes then take one factorisation, where `k_dpp.py` needs a transform for every few. But only a CPU has a
nonsymmetric eigensolver, and eigenvalues have no derivative where they repeat.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jndpp.numerics import devices, linalg
from jndpp.numerics.devices import in_turn_on_cpu
from jndpp.numerics.loops import cond, scan

Result = TypeVar("Result")


def where_available(by_eigenvalues: Callable[..., Result], general: Callable[..., Result], *arrays: Any) -> Result:
    """One of two functions that agree: the first on a CPU, and the second elsewhere and under any derivative."""

    def on_cpu(*arrays: Any) -> Result:
        fixed = jax.lax.stop_gradient(arrays)
        return cond(_is_differentiated(arrays) > 0, lambda: general(*arrays), lambda: by_eigenvalues(*fixed))

    return devices.by_platform(*arrays, cpu=on_cpu, accelerator=general)


@jax.custom_jvp
def _is_differentiated(arrays: Any) -> jax.Array:
    """Return the constant 0, or 1 where a derivative of `arrays` is taken. XLA then drops the other branch.

    A derivative rule that ran the general function itself would not do: JAX cannot transpose a `cond` that `vmap` has
    batched after it was differentiated.
    """
    return jnp.zeros((), jnp.float32)


_is_differentiated.defjvp(lambda primals, tangents: (jnp.ones((), jnp.float32), jnp.zeros((), jnp.float32)))


def log_size_weights(core: jax.Array, normalized: bool) -> jax.Array:
    """log e_k for k = 0..d, or if `normalized` log P(size = k). They are computed in float64, whatever A's dtype."""

    @in_turn_on_cpu
    def compute(core: jax.Array) -> jax.Array:
        finite = jnp.isfinite(core).all()
        with jax.enable_x64(True):
            values = jnp.linalg.eigvals(jnp.where(finite, core, 0).astype(jnp.float64))
            start = jnp.where(jnp.arange(len(core) + 1) == 0, 0.0, -jnp.inf).astype(jnp.float64)
            factors = log_factors(jnp, values, (core + core.T).any())
            logs, _ = scan(lambda logs, factor: (times_factor(jnp, logs, *factor), None), start, factors)
            logs = (logs - linalg.log_sum_exp(logs) if normalized else logs).astype(core.dtype)
        return jnp.where(finite, logs, jnp.nan)

    return compute(core)


def log_factors(xp: ModuleType, values: Any, has_symmetric_part: Any) -> tuple[Any, Any]:
    """log b and log c of the factors 1 + bz + cz² of det(I + zA): one for a real eigenvalue or a conjugate pair.

    No coefficient is negative, so nothing cancels. `xp` is `jax.numpy`, or `numpy` for `prepare`.
    """
    # Only a symmetric part makes odd sizes possible, so without one the real parts are rounding error.
    real, is_pair = xp.maximum(values.real, 0) * has_symmetric_part, values.imag > 0
    linear = xp.where(is_pair, 2 * real, real * (values.imag == 0))
    return xp.log(linear), 2 * xp.log(xp.hypot(real, values.imag) * is_pair)


def times_factor(xp: ModuleType, logs: Any, log_b: Any, log_c: Any) -> Any:
    """The logs of a polynomial's coefficients once it is multiplied by 1 + bz + cz², to the same degree."""
    shifted = xp.pad(logs, (2, 0), constant_values=-xp.inf)
    return xp.logaddexp(logs, xp.logaddexp(shifted[1:-1] + log_b, shifted[:-2] + log_c))
