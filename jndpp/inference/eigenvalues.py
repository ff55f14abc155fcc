"""The normalisers of the k-DPPs for all sizes k at once, from the eigenvalues of a kernel that need not be symmetric.

The normaliser e_k = Σ det(L_Y), over the subsets Y of size k, is the coefficient of zᵏ in det(I + zL). The kernel is
given as L = U A Uᵀ, where U has orthonormal columns and the "core" A is d×d. So det(I + zL) = Π (1 + λz) over the
eigenvalues λ of A (Kulesza and Taskar 2012, section 5.2, for a symmetric L).

A nonsymmetric A has complex eigenvalues, in conjugate pairs. A pair makes the real factor 1 + 2 Re(λ) z + |λ|² z². The
symmetric part of a valid kernel is positive semidefinite, so Re λ ≥ 0 and no factor has a negative coefficient. The
product can therefore be multiplied out in logarithms, and nothing cancels.

This takes one eigendecomposition, where the general method of `k_dpp.py` takes a Fourier transform for every few sizes.
But it needs a nonsymmetric eigensolver, which only a CPU has, and eigenvalues have no derivative where they repeat.
`where_available` chooses between the two methods.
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
    """Return `by_eigenvalues(*arrays)` on a CPU where no derivative is taken, and otherwise `general(*arrays)`.

    The two functions must compute the same result. `arrays` may be any pytrees of arrays.
    """

    def on_cpu(*arrays: Any) -> Result:
        # JAX differentiates both branches of a `cond`, so the eigensolver must see arrays that carry no derivative.
        constants = jax.lax.stop_gradient(arrays)
        return cond(_is_differentiated(arrays) > 0, lambda: general(*arrays), lambda: by_eigenvalues(*constants))

    return devices.by_platform(*arrays, cpu=on_cpu, accelerator=general)


@jax.custom_jvp
def _is_differentiated(arrays: Any) -> jax.Array:
    """Return 1 if a derivative with respect to `arrays` is being taken, and otherwise 0.

    The function itself returns 0. Under differentiation JAX runs the rule below in its place, and the rule returns 1.
    Either is a constant of the program, so the compiler drops the unused branch of a `cond` on it.

    The plainer design is a derivative rule for `by_eigenvalues` that runs `general`. That fails for a gradient through
    `vmap`: JAX cannot transpose a `cond`, such as those in `general`, that `vmap` has batched after it was
    differentiated.
    """
    return jnp.zeros((), jnp.float32)


_is_differentiated.defjvp(lambda primals, tangents: (jnp.ones((), jnp.float32), jnp.zeros((), jnp.float32)))


def log_size_weights(core: jax.Array, normalized: bool) -> jax.Array:
    """Return log e_k for k = 0..d, `[d + 1]`, from the `core` A `[d, d]`. It is NaN unless A is finite.

    If `normalized`, return log P(|Y| = k) = log(e_k / Σ e_j) instead. The work is done in float64, and the result has
    the dtype of A. It has no derivative, and needs a CPU.
    """

    @in_turn_on_cpu  # Under `vmap` the matrices go to LAPACK one at a time, since batched calls can deadlock.
    def compute(core: jax.Array) -> jax.Array:
        finite = jnp.isfinite(core).all()
        with jax.enable_x64(True):
            values = jnp.linalg.eigvals(jnp.where(finite, core, 0).astype(jnp.float64))
            # The product starts as the polynomial 1, whose coefficients have the logs 0, −inf, −inf, ...
            start = jnp.where(jnp.arange(len(core) + 1) == 0, 0.0, -jnp.inf).astype(jnp.float64)
            factors = log_factors(jnp, values, (core + core.T).any())
            logs, _ = scan(lambda logs, factor: (times_factor(jnp, logs, *factor), None), start, factors)
            logs = (logs - linalg.log_sum_exp(logs) if normalized else logs).astype(core.dtype)
        return jnp.where(finite, logs, jnp.nan)

    return compute(core)


def log_factors(xp: ModuleType, values: Any, has_symmetric_part: Any) -> tuple[Any, Any]:
    """Return log b and log c, both `[d]`, such that det(I + zA) is the product of the d factors 1 + bz + cz².

    A real eigenvalue λ has b = λ and c = 0. Of a conjugate pair, the member with Im λ > 0 has b = 2 Re λ and c = |λ|²,
    and the other has b = c = 0, which makes its factor 1.

    Args:
        xp: the array module, `jax.numpy` or, for work on the host, `numpy`.
        values: the complex eigenvalues of A, `[d]`.
        has_symmetric_part: whether A + Aᵀ has any entry that is not zero.
    """
    # A negative real part is rounding error. So is any real part if A is skew-symmetric, and setting it to zero gives
    # the odd sizes, which are then impossible, exactly e_k = 0.
    real, is_pair = xp.maximum(values.real, 0) * has_symmetric_part, values.imag > 0
    linear = xp.where(is_pair, 2 * real, real * (values.imag == 0))
    return xp.log(linear), 2 * xp.log(xp.hypot(real, values.imag) * is_pair)


def times_factor(xp: ModuleType, logs: Any, log_b: Any, log_c: Any) -> Any:
    """Return the logs of the coefficients of a polynomial times 1 + bz + cz², cut off at the length of `logs`.

    `logs` are those of the polynomial's own coefficients a_k, from the constant term up. The product has the
    coefficients a_k + b a_{k−1} + c a_{k−2}. `xp` is `jax.numpy` or `numpy`.
    """
    shifted = xp.pad(logs, (2, 0), constant_values=-xp.inf)
    return xp.logaddexp(logs, xp.logaddexp(shifted[1:-1] + log_b, shifted[:-2] + log_c))
