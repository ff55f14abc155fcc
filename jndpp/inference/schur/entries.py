"""Minors and Schur complements of a symmetric similarity, from its entries. The functions match `features.py`.

With S_A = C Cᵀ for a lower triangular C, the Schur complement is S − Fᵀ F, where F = C⁻¹ S_{A·}.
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

# Conditioning keeps a row of M numbers for every item that a traced mask could hold.
_MOST_INCLUDED = 512
# A log-determinant whose estimated error is larger is computed again, by `last_digits.py`.
_MAX_QUICK_ERROR = 0.01


class _Minor(NamedTuple):
    """`whitener` is C⁻¹ at a unit diagonal, where each item has been scaled by `shrink`."""

    whitener: jax.Array
    shrink: jax.Array
    log_det: jax.Array


def elements(parts: Pairwise, width: int, num_scored: int) -> int:
    """Return about how many array elements it takes to score `num_scored` items after one subset of this `width`."""
    return 8 * (num_scored + width) * (width + 1) + width * parts.source.table.shape[1] * (num_scored > 1)


def most_included(parts: Pairwise) -> int:
    return _MOST_INCLUDED


def log_minor(parts: Pairwise, subset: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log det S over the subset, and an estimate of its error."""
    whitener, _, log_det = _minor(parts, subset)
    # An error in the entries reaches the logarithm through the inverse.
    error = jnp.finfo(whitener.dtype).eps * lax.stop_gradient((whitener**2 * (subset >= 0)).sum())
    in_doubt = ((error > _MAX_QUICK_ERROR) | (log_det == -jnp.inf)) & ~has_repeat(subset) & ~jnp.isnan(log_det)

    def carefully(parts: Pairwise) -> tuple[jax.Array, jax.Array]:
        value, error = careful_log_det(parts, subset)
        return value + parts.unit_scale(subset).log_scale.sum(), error

    return only_if(
        in_doubt, lambda _: jax.checkpoint(carefully)(parts), (log_det, jnp.where(has_repeat(subset), 0, error))
    )


def can_occur(parts: Pairwise, subset: jax.Array, allowed: jax.Array) -> jax.Array:
    """Return whether the subset has a positive minor, and holds only items in the mask `allowed` `[M]`."""
    return jnp.isfinite(_minor(parts, subset).log_det) & (allowed[subset] | (subset < 0)).all()


def scaled_diagonal(parts: Pairwise) -> None:
    """The diagonal is cheap, so nothing is kept."""


def scores_among(
    parts: Pairwise, candidates: jax.Array | None, known: None, longest: Any
) -> tuple[jax.Array, Callable[[jax.Array], tuple[jax.Array, jax.Array]]]:
    """Return a log-scale for each candidate, and a function from a subset to their scores and whether those exist.

    The scores are in units of that scale. `candidates` is `[n]`, or None for all items. `known` and `longest` are
    used only by `features.py`.
    """
    pool = parts.unit_scale(candidates)

    def scores_after(subset: jax.Array) -> tuple[jax.Array, jax.Array]:
        _, rest, exists = _factors(parts, subset, candidates, pool)
        return rest + pool.added, exists

    return pool.log_scale, scores_after


def conditioned(
    kernel: SimilarityKernel, subset: jax.Array, named: jax.Array, sound: jax.Array
) -> tuple[SimilarityKernel, jax.Array]:
    """Return the kernel given `subset`, without the items in the mask `named` `[M]`, and whether it exists.

    The kernel holds NaN unless it exists and `sound`, the caller's check of the request, is true.
    """
    parts = pairwise_of(kernel)
    pool = parts.unit_scale(None)
    factors, rest, exists = _factors(parts, subset, None, pool)
    jitter = parts.source.jitter(None)
    has_rest = rest > 0 if jitter is None else (rest > 0) | (jitter > 0)
    kept = jnp.where(exists & sound, ~named & has_rest, jnp.nan).astype(parts.dtype)
    source = Conditioned(parts.source, factors / pool.shrink, kept)
    return kernel._with(source=source, diagonal=None if parts.diagonal is None else parts.diagonal * ~named), exists


def _minor(parts: Pairwise, subset: jax.Array) -> _Minor:
    """log det S_A = 2 Σ log C_ii. It is −inf if S_A is singular to within rounding, and NaN for bad input."""
    scale, numbers, present = parts.unit_scale(subset), jnp.maximum(subset, 0), subset >= 0
    unit = parts.source.between(numbers, numbers) * scale.shrink * scale.shrink[:, None]
    valid = (jnp.abs(unit - unit.T) <= 2 * MAX_ASYMMETRY).all() & in_range(subset, parts.num_items)
    added = scale.added
    if (jitter := parts.source.jitter(numbers)) is not None:  # The entries hold it already.
        added -= jitter * scale.shrink**2
    matrix = with_unit_padding(linalg.symmetric_part(unit) + jnp.diag(added), present)
    noise, has_floor = linalg.noise_level(unit), (scale.added > 0) | ~present
    regular = linalg.is_positive_definite(lax.stop_gradient(matrix) - jnp.diag(noise * ~has_floor))
    # With δ > 0 the determinant is positive, even where δ is so small that rounding outweighs it.
    matrix += jnp.diag(jnp.where(present & ~regular, noise * len(subset) ** 0.5, 0).astype(unit.dtype))
    possible = (regular | has_floor.all()) & ~has_repeat(subset)
    whitener = linalg.inverse_cholesky(jnp.where(possible, matrix, linalg.identity_like(matrix)))
    log_det = (scale.log_scale - 2 * jnp.log(linalg.diagonal_of(whitener))).sum()
    log_det = jnp.where(possible & jnp.isfinite(log_det), log_det, -jnp.inf)
    return _Minor(whitener, scale.shrink, jnp.where(valid & ~jnp.isnan(scale.log_scale).any(), log_det, jnp.nan))


def _factors(
    parts: Pairwise, subset: jax.Array, columns: jax.Array | None, pool: UnitScale
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """At a unit diagonal: F `[width, columns]`, the diagonal of S − Fᵀ F, and whether the subset has a probability."""
    whitener, shrink, log_det = _minor(parts, subset)
    rows = parts.source.between(jnp.maximum(subset, 0), None if columns is None else jnp.maximum(columns, 0))
    factors = whitener @ (rows * shrink[:, None] * pool.shrink)
    rest = pool.own - (factors**2).sum(axis=0)
    # An error in the entries reaches a score through the coefficients that express the item by the subset.
    growth = lax.stop_gradient(((whitener.T @ factors) ** 2).sum(axis=0))
    rest = jnp.where(rest <= linalg.noise_level(rest) / 4 * (4 + growth), 0, rest)
    allowed = (entries_of(lax.stop_gradient(parts.qualities()), subset) > -jnp.inf).all()
    return factors, rest, jnp.isfinite(log_det) & allowed
