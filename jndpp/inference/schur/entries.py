"""Minors and Schur complements of a symmetric similarity S, from its entries. `features.py` has the same functions.

The kernel is a `Pairwise`: L = Q^½ S Q^½ over M items, with diagonal qualities Q and S = R + diag(δ). Its `source`
computes entries of R on demand, and δ ≥ 0 is an optional `diagonal`. A subset A is a vector `[width]` of item numbers,
with −1 as padding.

Let S_A = C Cᵀ be the Cholesky factorisation, and F = C⁻¹ S_{A·}. Then log det S_A = 2 Σ log C_jj, and the Schur
complement, which is the similarity of the other items given A, is S − Fᵀ F. Its diagonal entry for an item i is that
item's "score", det S_{A ∪ {i}} / det S_A. The score less δ_i is the item's "residual".

All work is done "at a unit diagonal": each item's row and column are multiplied by a factor `shrink`, about 1 / √S_ii.
Every entry then has a rounding error of about eps, the machine epsilon, and of up to a few times that. So
`linalg.noise_level`, which is 16 eps, serves as one threshold for all items. `parts.unit_scale(items)` gives, for each
item, `shrink`, the scaled R_ii as `own`, the scaled δ_i as `added`, and `log_scale` = −2 log(shrink), which undoes the
scaling in a log-determinant. At padding, both `shrink` and `log_scale` are 0.

A "jitter" is a tiny constant that the user has added to the diagonal of R, so small that the thresholds would take it
for rounding error. The source detects it, and `unit_scale` moves it from `own` to `added`, so that it counts as δ does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.schur.last_digits import careful_log_det
from jndpp.kernels.minors import with_unit_padding
from jndpp.kernels.similarity.kernel import Pairwise, SimilarityKernel, UnitScale, pairwise_of
from jndpp.kernels.similarity.sources import MAX_ASYMMETRY, Conditioned
from jndpp.kernels.subsets import entries_of, has_repeat, in_range
from jndpp.numerics import linalg
from jndpp.numerics.loops import only_if

# A conditioned kernel stores F, which has a row of M numbers for each place in the subset. Under `jit` the number of
# items in a mask is unknown, so a mask gets this many places. It is a round choice between memory and the largest mask.
_MOST_INCLUDED = 512
# A log-determinant with a larger estimated error, which is 1% of the determinant, is computed again by the slower
# `careful_log_det`. It is a round choice.
_MAX_QUICK_ERROR = 0.01
# An entry at a unit diagonal is taken to be off by `linalg.noise_level` over this, which makes 4 eps. That is a round
# allowance for the few operations that compute and scale it.
_ENTRY_ERRORS_IN_NOISE = 4


class _Minor(NamedTuple):
    """The Cholesky factorisation of S_A.

    Attributes:
        whitener: `[width, width]`, C⁻¹ at a unit diagonal. It is the identity at padding, and all over if S_A is
            singular.
        shrink: `[width]`, the factors that gave the unit diagonal, and 0 for padding.
        log_det: log det S_A, with the scaling undone. It is −inf if S_A is singular to within rounding or an item is
            repeated. It is NaN if an item is out of range, or the entries are not finite or not symmetric.
        regular: whether S_A is positive definite beyond rounding error. If it is not, a finite `log_det` is that of S_A
            with a little added to its diagonal, and so too high.
    """

    whitener: jax.Array
    shrink: jax.Array
    log_det: jax.Array
    regular: jax.Array


def elements(parts: Pairwise, width: int, num_scored: int) -> int:
    """Return about how many array elements it takes to score `num_scored` items after one subset of this `width`.

    Callers divide a batch into chunks by it. The first term allows for eight arrays of the size of F and C. The second
    is for the subset's rows of the source's `table`, its matrix or its points. A `num_scored` of 1 asks for the minor
    alone, which reads no whole rows.
    """
    return 8 * (num_scored + width) * (width + 1) + width * parts.source.table.shape[1] * (num_scored > 1)


def most_included(parts: Pairwise) -> int:
    """Return the most items that `conditioned` can be given as a mask whose values are unknown at compile time."""
    return _MOST_INCLUDED


def log_minor(parts: Pairwise, subset: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return log det S_A for the `subset` A, and an estimate of its absolute error. Both are scalars.

    The value is −inf for a singular minor or a repeated item, and NaN for invalid input.
    """
    whitener, _, log_det, regular = _minor(parts, subset)
    # An error E in the entries changes log det S_A by tr(S_A⁻¹ E). The estimate is eps · tr S_A⁻¹, and that trace is
    # the sum of the squares of C⁻¹.
    error = jnp.finfo(whitener.dtype).eps * lax.stop_gradient((whitener**2 * (subset >= 0)).sum())
    # A minor that seems singular is in doubt too, unless a repeated item makes it certain. The estimate need not show
    # that, since it is for the matrix with the raised diagonal.
    seems_singular = ~regular | (log_det == -jnp.inf)
    in_doubt = ((error > _MAX_QUICK_ERROR) | seems_singular) & ~has_repeat(subset) & ~jnp.isnan(log_det)

    def carefully(parts: Pairwise) -> tuple[jax.Array, jax.Array]:
        value, error = careful_log_det(parts, subset)
        return value + parts.unit_scale(subset).log_scale.sum(), error

    quick_result = log_det, jnp.where(has_repeat(subset), 0, error)
    return only_if(in_doubt, lambda _: jax.checkpoint(carefully)(parts), quick_result)


def can_occur(parts: Pairwise, subset: jax.Array, allowed: jax.Array) -> jax.Array:
    """Return whether some sample of the items in the mask `allowed` `[M]` holds the `subset` A.

    For a symmetric S, a singular S_A makes the minor of every superset singular too, so it is enough to test A itself.
    The qualities are not read, so `allowed` must leave out the items of quality zero.
    """
    return jnp.isfinite(_minor(parts, subset).log_det) & (allowed[subset] | (subset < 0)).all()


def scaled_diagonal(parts: Pairwise) -> None:
    """Return None, for a caller to pass to `scores_among` as `known`.

    In `features.py` this returns the diagonal of S, which is worth keeping between calls. Here it is cheap to compute.
    """


def scores_among(
    parts: Pairwise, candidates: jax.Array | None, known: None, longest: Any
) -> tuple[jax.Array, Callable[[jax.Array], tuple[jax.Array, jax.Array]]]:
    """Return a log-scale `[n]` for the candidates, and a function that scores them after a subset A.

    That function returns the scores `[n]`, each divided by the exponential of its log-scale, and whether det L_A > 0.
    Without that, the scores mean nothing. Nor does the score of an item in A, which the caller must set to zero.

    `candidates` are item numbers `[n]`, or None for all M items. `known` and `longest` are used only by `features.py`.
    """
    pool = parts.unit_scale(candidates)

    def scores_after(subset: jax.Array) -> tuple[jax.Array, jax.Array]:
        _, residuals, exists = _factors(parts, subset, candidates, pool)
        return residuals + pool.added, exists

    return pool.log_scale, scores_after


def conditioned(
    kernel: SimilarityKernel, subset: jax.Array, removed: jax.Array, is_valid_request: jax.Array
) -> tuple[SimilarityKernel, jax.Array]:
    """Return the kernel of the other items given that the `subset` A is in the sample, and whether det L_A > 0.

    The result still has M items. Those in the mask `removed` `[M]`, which are the ones that the caller includes or
    excludes, get rows and columns of zeros. The kernel holds NaN if det L_A is zero, or if `is_valid_request`, the
    caller's own check of the request, is false.
    """
    parts = pairwise_of(kernel)
    pool = parts.unit_scale(None)
    factors, residuals, exists = _factors(parts, subset, None, pool)
    # The new source gives R − Fᵀ F, with each row and column multiplied by `kept`. The row of an item with no residual
    # would be all rounding error, so it is set to zero. With a jitter it is kept, since that lies on the diagonal of R
    # and would be lost with the row.
    jitter = parts.source.jitter(None)
    has_residual = residuals > 0 if jitter is None else (residuals > 0) | (jitter > 0)
    kept = jnp.where(exists & is_valid_request, ~removed & has_residual, jnp.nan).astype(parts.dtype)
    source = Conditioned(base=parts.source, factors=factors / pool.shrink, kept=kept)
    return kernel._with(source=source, diagonal=None if parts.diagonal is None else parts.diagonal * ~removed), exists


def _minor(parts: Pairwise, subset: jax.Array) -> _Minor:
    """Return the Cholesky factorisation of S_A for the `subset` A, with its log-determinant."""
    # Read R_A at a unit diagonal. Padding reads item 0, and its `shrink` of zero then clears that row and column.
    scale, numbers, present = parts.unit_scale(subset), jnp.maximum(subset, 0), subset >= 0
    unit = parts.source.between(numbers, numbers) * scale.shrink * scale.shrink[:, None]
    # A kernel that was built under `jit` has not been checked for symmetry. The limit here is twice `MAX_ASYMMETRY`,
    # the gap that the constructor allows between an entry and its mirror image. A NaN among the entries fails this test
    # too.
    valid = (jnp.abs(unit - unit.T) <= 2 * MAX_ASYMMETRY).all() & in_range(subset, parts.num_items)

    # Add δ, and put ones on the diagonal at padding, which leaves the determinant as it is.
    added = scale.added
    if (jitter := parts.source.jitter(numbers)) is not None:  # Both `unit` and `added` hold it, and it counts once.
        added -= jitter * scale.shrink**2
    matrix = with_unit_padding(linalg.symmetric_part(unit) + jnp.diag(added), present)

    # S_A is regular if it stays positive definite with the noise level taken off its diagonal. An item with δ > 0 is
    # spared that, since δ is an exact floor under its score, however small.
    noise, has_floor = linalg.noise_level(unit), (scale.added > 0) | ~present
    regular = linalg.is_positive_definite(lax.stop_gradient(matrix) - jnp.diag(noise * ~has_floor))
    # If every item has δ > 0, the determinant is positive even where rounding has made the matrix indefinite. Errors in
    # the entries move an eigenvalue by about √width times their size, so adding that much lets Cholesky succeed.
    matrix += jnp.diag(jnp.where(present & ~regular, noise * len(subset) ** 0.5, 0).astype(unit.dtype))
    possible = (regular | has_floor.all()) & ~has_repeat(subset)

    # The identity stands in for a singular matrix, whose NaN would otherwise reach the derivatives.
    whitener = linalg.inverse_cholesky(jnp.where(possible, matrix, linalg.identity_like(matrix)))
    log_det = (scale.log_scale - 2 * jnp.log(linalg.diagonal_of(whitener))).sum()
    log_det = jnp.where(possible & jnp.isfinite(log_det), log_det, -jnp.inf)
    log_det = jnp.where(valid & ~jnp.isnan(scale.log_scale).any(), log_det, jnp.nan)
    return _Minor(whitener=whitener, shrink=scale.shrink, log_det=log_det, regular=regular)


def _factors(
    parts: Pairwise, subset: jax.Array, columns: jax.Array | None, pool: UnitScale
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return F `[width, n]` and the residuals `[n]`, both at a unit diagonal, and whether det L_A > 0.

    `columns` are the item numbers `[n]` to compute them for, or None for all M items, and `pool` is
    `parts.unit_scale(columns)`. A residual that is within its rounding error is returned as exactly zero.
    """
    whitener, shrink, log_det, _ = _minor(parts, subset)
    rows = parts.source.between(jnp.maximum(subset, 0), None if columns is None else jnp.maximum(columns, 0))
    factors = whitener @ (rows * shrink[:, None] * pool.shrink)
    residuals = pool.own - (factors**2).sum(axis=0)

    # The coefficients β = S_A⁻¹ S_{Ai} = C⁻ᵀ F_{·i} express item i by the items of A. An error E in S_A changes the
    # residual by βᵀ E β. So the threshold is the noise level, plus the error of one entry times ‖β‖².
    squared_coefficients = lax.stop_gradient(((whitener.T @ factors) ** 2).sum(axis=0))
    entry_error = linalg.noise_level(residuals) / _ENTRY_ERRORS_IN_NOISE
    residuals = jnp.where(residuals <= entry_error * (_ENTRY_ERRORS_IN_NOISE + squared_coefficients), 0, residuals)

    has_positive_qualities = (entries_of(lax.stop_gradient(parts.log_qualities()), subset) > -jnp.inf).all()
    return factors, residuals, jnp.isfinite(log_det) & has_positive_qualities
