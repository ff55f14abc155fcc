"""log det S_A for a symmetric similarity whose minor is so ill conditioned that a Cholesky factorisation fails on it.

The determinant is the product of each item's residual given those before it, which is how greedy selection finds its
gains. So a set that it has chosen has a finite determinant here too. Where S is a formula of points, a CPU computes the
entries and the residuals in float64, which makes the result right.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.similarity.kernel import Pairwise
from jndpp.kernels.similarity.sources import Source
from jndpp.numerics import devices, linalg
from jndpp.numerics.devices import in_turn_on_cpu
from jndpp.numerics.indexing import entry
from jndpp.numerics.loops import scan

# Pivots of this many times the rounding error have two good digits.
_GOOD_PIVOT = 100


class _Elimination(NamedTuple):
    """Loop state: the Schur complement `rest` of S, and the rounding error `residual_errors` of its diagonal."""

    rest: jax.Array
    residual_errors: jax.Array


def careful_log_det(parts: Pairwise, subset: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log det (S + diag(δ)) over a valid subset at a unit diagonal, and an estimate of its error.

    The derivative is that of a minor with a little added to its diagonal, since the true one has no digits.
    """
    scale, numbers, present = parts.unit_scale(subset), jnp.maximum(subset, 0), subset >= 0
    source, fixed = parts.source.of_items(numbers), lax.stop_gradient(scale)
    noise = linalg.noise_level(scale.own)

    def unit_minor(source: Source, shrink: jax.Array) -> jax.Array:
        return linalg.symmetric_part(source.between(jnp.arange(len(subset)), None)) * jnp.outer(shrink, shrink)

    minor = jnp.where(jnp.eye(len(subset), dtype=bool), scale.own, unit_minor(source, scale.shrink))

    def in_own_dtype() -> tuple[jax.Array, jax.Array]:
        return _by_pivots(lax.stop_gradient(minor), fixed.added + ~present, noise / 2)

    def in_float64() -> tuple[jax.Array, jax.Array]:
        return widened(lax.stop_gradient(source), fixed.shrink, fixed.added + ~present)

    @in_turn_on_cpu  # A caller's `vmap` would otherwise redo these operations where float64 is switched off.
    def widened(*arrays: Any) -> tuple[jax.Array, jax.Array]:
        with jax.enable_x64(True):
            wide, shrink, added = jax.tree.map(lambda each: each.astype(jnp.float64), arrays)
            # Points that agree to float32's last digit are copies.
            value, error = _by_pivots(unit_minor(wide, shrink), added, noise**2)
            return value.astype(minor.dtype), error.astype(minor.dtype)

    if source.is_formula and minor.dtype == jnp.float32:
        value, error = devices.by_platform(cpu=in_float64, accelerator=in_own_dtype)
    else:
        value, error = in_own_dtype()
    carrier = linalg.log_det(minor + jnp.diag(scale.added + ~present + noise * len(subset) ** 0.5))
    return jnp.where(value > -jnp.inf, linalg.with_tangent(value, carrier), value), error


def _by_pivots(minor: jax.Array, added: jax.Array, least: float) -> tuple[jax.Array, jax.Array]:
    """Return log det(minor + diag(added)) as the sum of the log-pivots, and an estimate of its error.

    A residual counts as zero unless it exceeds `least` by more than its own rounding error.
    """
    noise, positions = linalg.noise_level(minor), jnp.arange(len(minor))

    def eliminate(state: _Elimination, slot: jax.Array) -> tuple[_Elimination, tuple[jax.Array, jax.Array]]:
        residuals = jnp.maximum(linalg.diagonal_of(state.rest), 0)
        own, residual_error = entry(residuals, slot), entry(state.residual_errors, slot)
        pivot = jnp.where(own - residual_error > least, own, 0) + entry(added, slot)
        divisor, limits = linalg.positive_or_one(pivot), jnp.sqrt(residuals)
        # No item may lose more than it has, which keeps rounding errors from growing.
        factor = jnp.clip(entry(state.rest, slot) * lax.rsqrt(divisor), -limits, limits) * (positions > slot)
        residual_errors = state.residual_errors + factor**2 * noise / 4 / divisor
        return _Elimination(state.rest - jnp.outer(factor, factor), residual_errors), (pivot, residual_error)

    pivots, residual_errors = scan(eliminate, _Elimination(minor, jnp.zeros_like(added)), positions)[1]
    error = ((residual_errors + noise / 4) / linalg.positive_or_one(pivots)).sum()
    # Zero is a sure answer where there is a copy, or where the residuals fall to it from well above their error.
    own = linalg.diagonal_of(minor) + added
    has_copy = jnp.triu(minor**2 >= jnp.outer(own, own) - least, 1).any()
    is_sudden = ((pivots > _GOOD_PIVOT * least) | (jnp.cumsum(pivots == 0) > 0)).all()
    return jnp.log(pivots).sum(), jnp.where((pivots > 0).all(), error, jnp.where(has_copy | is_sudden, 0, jnp.inf))
