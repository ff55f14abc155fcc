"""The log-determinant of a symmetric minor that is too ill conditioned for a plain Cholesky factorisation.

The minor is R_A + diag(δ_A) for a subset A, where R is a similarity, whose entries a `Source` computes on demand, and δ
≥ 0 is optional. The items are eliminated one at a time, in their order in A. An item's "residual" is what is left of
R_ii once the items before it have been eliminated, and its "pivot" is that residual plus δ_i. The determinant is the
product of the pivots.

Unlike a Cholesky factorisation, this elimination cannot fail. It takes a residual within rounding error for zero, and
adds δ only afterwards, so that even a tiny δ is not lost. Greedy selection computes its gains in the same way, so a set
that greedy selection has chosen has a finite log-determinant here too.

Where R is a formula of float32 points, such as an RBF kernel, a CPU computes the entries and the pivots in float64,
which recovers the digits that float32 entries have lost.

All work is done "at a unit diagonal", with each item's row and column scaled so that R_ii + δ_i is about 1. For each
item, `parts.unit_scale` gives that factor as `shrink`, the scaled R_ii as `own`, and the scaled δ_i as `added`. eps is
the machine epsilon, and `linalg.noise_level` is 16 eps.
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

# A pivot of this many times the threshold for zero has about two correct digits.
_GOOD_PIVOT = 100
# An entry at a unit diagonal is taken to be off by `linalg.noise_level` over this, which makes 4 eps. That is a round
# allowance for the few operations that compute and scale it.
_ENTRY_ERRORS_IN_NOISE = 4


class _Elimination(NamedTuple):
    """Loop state of `_by_pivots`.

    Attributes:
        rest: `[width, width]`, what is left of R_A. Its diagonal holds the residuals of the items still to come.
        residual_errors: `[width]`, an estimate of the error that the eliminations so far have put into each residual.
    """

    rest: jax.Array
    residual_errors: jax.Array


def careful_log_det(parts: Pairwise, subset: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return log det(R_A + diag(δ_A)) at a unit diagonal, and an estimate of its absolute error. Both are scalars.

    The `subset` A `[width]` holds distinct item numbers in range, and −1 as padding. The caller undoes the scaling.

    The true derivative is the inverse of the minor, which has no correct digits here. So the result is given the
    derivative of a minor with a little added to its diagonal.
    """
    scale, numbers, present = parts.unit_scale(subset), jnp.maximum(subset, 0), subset >= 0
    source, constant_scale = parts.source.of_items(numbers), lax.stop_gradient(scale)
    noise = linalg.noise_level(scale.own)

    def unit_minor(source: Source, shrink: jax.Array) -> jax.Array:
        """Return R_A at a unit diagonal, from a `source` of the items of A alone. `shrink` is 0 at padding."""
        return linalg.symmetric_part(source.between(jnp.arange(len(subset)), None)) * jnp.outer(shrink, shrink)

    # The diagonal is taken from `scale.own`, as in greedy selection, since there rounding error has been set to zero.
    # The float64 way computes all entries anew, and does not use this matrix.
    minor = jnp.where(jnp.eye(len(subset), dtype=bool), scale.own, unit_minor(source, scale.shrink))

    # Adding `~present` to δ gives padding a pivot of 1, which leaves the determinant as it is.
    def in_own_dtype() -> tuple[jax.Array, jax.Array]:
        # The threshold of 8 eps lies above the error of an entry, which is 4 eps.
        return _by_pivots(lax.stop_gradient(minor), constant_scale.added + ~present, threshold=noise / 2)

    def in_float64() -> tuple[jax.Array, jax.Array]:
        return widened(lax.stop_gradient(source), constant_scale.shrink, constant_scale.added + ~present)

    # A caller's `vmap` would trace these operations again outside the `with`, where float64 is switched off. The
    # decorator turns that `vmap` into a loop, which keeps them as they are.
    @in_turn_on_cpu
    def widened(*arrays: Any) -> tuple[jax.Array, jax.Array]:
        with jax.enable_x64(True):
            wide_source, shrink, added = jax.tree.map(lambda each: each.astype(jnp.float64), arrays)
            # A residual is a squared distance. So with the square of float32's noise level as the threshold, points
            # that differ only by their rounding to float32 count as copies of each other.
            value, error = _by_pivots(unit_minor(wide_source, shrink), added, threshold=noise**2)
            return value.astype(minor.dtype), error.astype(minor.dtype)

    if source.is_formula and minor.dtype == jnp.float32:
        value, error = devices.by_platform(cpu=in_float64, accelerator=in_own_dtype)
    else:
        value, error = in_own_dtype()
    # Errors in the entries move an eigenvalue by about √width times their size, so adding that much keeps the matrix
    # positive definite. `with_tangent` returns its first argument with the derivative of its second.
    regularized = linalg.log_det(minor + jnp.diag(scale.added + ~present + noise * len(subset) ** 0.5))
    return jnp.where(value > -jnp.inf, linalg.with_tangent(value, regularized), value), error


def _by_pivots(minor: jax.Array, added: jax.Array, threshold: float) -> tuple[jax.Array, jax.Array]:
    """Return log det(minor + diag(added)) as the sum of the logs of the pivots, and an estimate of its absolute error.

    `minor` is R_A `[width, width]` and `added` is δ_A `[width]`. A residual counts as zero unless it exceeds
    `threshold` by more than its own estimated error. Where a pivot is zero the result is −inf, and its error is 0 if
    the minor is surely singular, and otherwise infinite.
    """
    noise, positions = linalg.noise_level(minor), jnp.arange(len(minor))

    def eliminate(state: _Elimination, position: jax.Array) -> tuple[_Elimination, tuple[jax.Array, jax.Array]]:
        """Eliminate the item at `position` from the later ones. Also return its pivot and its residual's error."""
        residuals = jnp.maximum(linalg.diagonal_of(state.rest), 0)
        residual, residual_error = entry(residuals, position), entry(state.residual_errors, position)
        pivot = jnp.where(residual - residual_error > threshold, residual, 0) + entry(added, position)

        # `column` is this item's column of the Cholesky factor, and each later residual loses the square of its entry.
        # In exact arithmetic that never exceeds the residual. Clipping it to that keeps rounding errors from growing.
        divisor, limits = linalg.positive_or_one(pivot), jnp.sqrt(residuals)
        column = jnp.clip(entry(state.rest, position) * lax.rsqrt(divisor), -limits, limits) * (positions > position)
        # An error in the pivot reaches a later residual multiplied by column² / pivot. Only the error of the pivot's
        # own entry is passed on, and not what the pivot has inherited, so this is an estimate and not a bound.
        residual_errors = state.residual_errors + column**2 * noise / _ENTRY_ERRORS_IN_NOISE / divisor
        rest = state.rest - jnp.outer(column, column)
        return _Elimination(rest=rest, residual_errors=residual_errors), (pivot, residual_error)

    start = _Elimination(rest=minor, residual_errors=jnp.zeros_like(added))
    _, (pivots, residual_errors) = scan(eliminate, start, positions)
    # The error of the log-determinant is the sum of the relative errors of the pivots.
    error = ((residual_errors + noise / _ENTRY_ERRORS_IN_NOISE) / linalg.positive_or_one(pivots)).sum()

    # A zero pivot is trusted in two cases. One is that two items are copies, so that their 2×2 minor is zero. The other
    # is that all pivots before the first zero are well above the threshold, as where R has a low rank. Pivots that fade
    # gradually into the threshold, as those of a smooth kernel do, leave the determinant unknown.
    diagonal = linalg.diagonal_of(minor) + added
    has_copy = jnp.triu(minor**2 >= jnp.outer(diagonal, diagonal) - threshold, 1).any()
    falls_suddenly = ((pivots > _GOOD_PIVOT * threshold) | (jnp.cumsum(pivots == 0) > 0)).all()
    log_det = jnp.log(pivots).sum()
    return log_det, jnp.where((pivots > 0).all(), error, jnp.where(has_copy | falls_suddenly, 0, jnp.inf))
