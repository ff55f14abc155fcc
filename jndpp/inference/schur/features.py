"""Minors and Schur complements of S = diag(δ) + Z X Zᵀ, in which conditioning changes only X.

Given a subset A, the inner matrix becomes X − X Z_Aᵀ S_A⁻¹ Z_A X, where S_A = diag(δ_A) + Z_A X Z_Aᵀ.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.kernel import Kernel, omits_inner
from jndpp.kernels.minors import Block, bilinear, block_of, can_contain
from jndpp.kernels.parts import Parts, parts_of
from jndpp.kernels.subsets import PADDING, has_repeat
from jndpp.numerics import linalg
from jndpp.numerics.loops import cond, scan
from jndpp.numerics.pytrees import exportable

# One compiled program holds a product for each of these widths that it may need.
_WIDTHS = (4, 12, 16, 24)
_BLOCK = 128


@exportable
class ScaledDiagonal(NamedTuple):
    """For each item, a constant factor `shrink` that brings its row to order one, and z X zᵀ after that."""

    shrink: jax.Array
    own: jax.Array


class Schur(NamedTuple):
    """Given the subset of `block`, the inner matrix is X − left · right. It `exists` if that has a probability."""

    left: jax.Array
    right: jax.Array
    block: Block
    exists: jax.Array


def schur_of(parts: Parts, subset: jax.Array) -> Schur:
    """Return the change X Z_Aᵀ S_A⁻¹ Z_A X to the inner matrix, as two factors, for the `subset` A `[width]`."""
    block = block_of(parts, subset)
    exists = block.is_regular() & (lax.stop_gradient(parts.take(subset).qualities()) > -jnp.inf).all()
    inverse = jnp.where(exists, block.inverse, 0)
    if parts.inner is None:
        return Schur(block.basis.T @ inverse, block.basis, block, exists)
    scales, unit = linalg.equilibrate(parts.inner)
    return Schur(unit @ block.basis.T @ inverse * scales[:, None], block.basis @ unit * scales, block, exists)


def elements(parts: Parts, width: int, num_scored: int) -> int:
    """About how many array elements one subset needs."""
    num_features = parts.features.shape[1]
    return 8 * (num_scored + num_features) * (min(width, num_features) + 1) + 16 * min(width, parts.largest) ** 2


def most_included(parts: Parts) -> int:
    """How many items a traced mask may hold."""
    return parts.largest


def log_minor(parts: Parts, subset: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log det S over the subset, and an estimate of its error.

    It is −inf where the determinant is rounding error, and NaN for an item out of range.
    """
    block = block_of(parts, subset)
    error = jnp.where(block.is_regular(), block.condition * jnp.finfo(parts.dtype).eps, 0)
    return jnp.where(block.is_regular() | jnp.isnan(block.log_det), block.log_det, -jnp.inf), error


def can_occur(parts: Parts, subset: jax.Array, allowed: jax.Array) -> jax.Array:
    """Whether some sample of the items that are `allowed` `[M]` holds the subset."""
    return can_contain(parts, subset, allowed)


def scaled_diagonal(parts: Parts) -> ScaledDiagonal:
    """Return the diagonal of Z X Zᵀ with each row scaled to order one, and those scales, both `[M]`.

    This takes O(Md²), which is most of the cost of scoring one subset.
    """
    largest = jnp.abs(parts.features).max(axis=1)
    largest = largest if parts.diagonal is None else jnp.maximum(largest, jnp.sqrt(parts.diagonal))
    shrink = lax.stop_gradient(1 / linalg.positive_or_one(largest))
    inner = None if parts.inner is None else linalg.symmetric_part(parts.inner)
    return ScaledDiagonal(shrink, _terms(parts.features, shrink, inner).sum(axis=1))


def scores_among(
    parts: Parts, candidates: jax.Array | None, known: ScaledDiagonal | None, longest: Any
) -> tuple[jax.Array, Callable[[jax.Array], tuple[jax.Array, jax.Array]]]:
    """Return a log-scale for each candidate, and a function from a subset to their scores and whether those exist.

    The scores are in units of that scale. `candidates` is `[n]`, or None for all items. `known` is
    `scaled_diagonal(parts)`, if that was kept, and `longest` the size of the longest subset, if the host knows it.
    """
    pool = parts if candidates is None else parts.take(candidates)
    features = pool.features
    shrink, own = known if known is not None and candidates is None else scaled_diagonal(pool)
    floor = 0 if pool.diagonal is None else pool.diagonal * shrink * shrink

    def drop_of(width: int, left: jax.Array, right: jax.Array) -> tuple[jax.Array, jax.Array]:
        """What the subset's first `width` items take from each score, and the size of the terms in that."""
        left, right = left[:, :width], right[:width]
        if 2 * width > features.shape[1]:
            drops = _terms(features, shrink, left @ right)
        else:  # One product reads the features once.
            both = features @ jnp.concatenate([left, right.T], axis=1) * shrink[:, None]
            drops = both[:, :width] * both[:, width:]
        return drops.sum(axis=1), jnp.abs(drops).sum(axis=1)

    def scores_after(subset: jax.Array) -> tuple[jax.Array, jax.Array]:
        left, right, _, exists = schur_of(parts, subset)
        narrower = [] if longest is None else [n for n in _WIDTHS if len(right) / 4 < n < len(right)]
        branches = [functools.partial(drop_of, width) for width in (*narrower, len(right))]
        drop, magnitude = lax.switch(sum(longest > width for width in narrower), branches, left, right)
        # What is within the rounding error of the subtraction is zero, as when the subset has used up the rank.
        above_noise = own - drop + floor > linalg.noise_level(features) * jnp.maximum(own, magnitude)
        above_noise &= (subset >= 0).sum() < parts.largest
        return jnp.where(above_noise, own - drop, 0 * lax.stop_gradient(own)) + floor, exists

    return -2 * jnp.log(shrink), scores_after


def conditioned(kernel: Kernel, subset: jax.Array, named: jax.Array, sound: jax.Array) -> tuple[Kernel, jax.Array]:
    """The kernel given `subset`, with zero rows where `named`, and whether it exists; NaN unless so and `sound`."""
    kernel = _with_stored_inner(kernel)
    inner, exists = _inner_given(kernel, subset)
    features, diagonal = jnp.where(named[:, None], 0, kernel.features), kernel.diagonal
    diagonal = None if diagonal is None else jnp.where(named, 0, diagonal)
    inner = jnp.where(exists & sound, inner, jnp.nan)
    return kernel._replace(features=features, inner=inner, diagonal=diagonal), exists


def _terms(features: jax.Array, shrink: jax.Array, matrix: jax.Array | None) -> jax.Array:
    """Return the terms `[M, d]` that sum to z · matrix · zᵀ for each row z of `features`, scaled by `shrink` `[M]`.

    A `matrix` of None is the identity. Scaling after the product spares a copy of the features.
    """
    return ((features if matrix is None else features @ matrix) * shrink[:, None]) * (features * shrink[:, None])


def _inner_given(kernel: Kernel, subset: jax.Array) -> tuple[jax.Array, jax.Array]:
    """X given the subset, and whether that exists.

    With a diagonal a subset may be as wide as the catalogue, as a traced mask is, so it is taken a block at a time.
    """

    def given(inner: jax.Array, items: jax.Array) -> tuple[jax.Array, jax.Array]:
        schur = schur_of(parts_of(kernel._replace(inner=inner)), items)
        return _conditional_inner(inner, schur), schur.exists

    block = max(_BLOCK, kernel.features.shape[1])
    if kernel.diagonal is None or len(subset) <= 2 * block:
        return given(kernel.inner, subset)

    @jax.checkpoint
    def include(inner: jax.Array, items: jax.Array) -> tuple[jax.Array, jax.Array]:
        return cond((items != PADDING).any(), lambda: given(inner, items), lambda: (inner, jnp.array(True)))

    # Items with no diagonal may exist only in pairs, so they go first, and together. There can be at most d of them.
    ordered = subset[jnp.argsort(jnp.where(subset >= 0, kernel.diagonal[subset] > 0, 2))]
    blocks = jnp.pad(ordered, (0, -len(subset) % block), constant_values=PADDING).reshape(-1, block)
    inner, exist = scan(include, kernel.inner, blocks)
    return inner, exist.all() & ~has_repeat(subset)


def _conditional_inner(inner: jax.Array, schur: Schur) -> jax.Array:
    """X − left · right, as a congruence of X, which rounding cannot make indefinite."""
    (scales, unit), basis, added = linalg.equilibrate(inner), schur.block.basis, schur.block.added
    left = schur.left / scales[:, None]
    oblique = linalg.identity_like(unit) - left @ basis
    if added is None:
        # The included rows are its null vectors, and are projected out once more so that no rounding counts as rank.
        clean = bilinear(oblique - basis.T @ (basis @ oblique), unit)
    else:
        clean = bilinear(oblique, unit) + linalg.symmetric_part(left @ added @ left.T)
    above_noise = jnp.maximum(jnp.abs(clean).max(axis=0), jnp.abs(clean).max(axis=1)) > linalg.noise_level(unit)
    return linalg.with_tangent(
        clean * (above_noise * scales)[:, None] * (above_noise * scales), inner - schur.left @ schur.right
    )


def _with_stored_inner(kernel: Kernel) -> Kernel:
    """The same L with an X that can be changed. Where the identity is too wide to store, it has at most M features."""
    return _narrowed(kernel) if omits_inner(kernel) else kernel


def _narrowed(kernel: Kernel) -> Kernel:
    features = kernel.features
    if len(features) < features.shape[1]:
        features = features @ linalg.qr(lax.stop_gradient(features.T))[0]
    return kernel._replace(features=features, inner=jnp.eye(features.shape[1], dtype=features.dtype))
