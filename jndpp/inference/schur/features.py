"""Minors and Schur complements of a similarity S that is held as features. `entries.py` has the same functions.

The kernel is a `Parts`: L = Q^½ S Q^½ over M items, with diagonal qualities Q and S = diag(δ) + Z X Zᵀ. The `features`
Z are `[M, d]`, with a row z_i for each item. The `inner` matrix X is `[d, d]` and need not be symmetric; None stands
for the identity. The `diagonal` δ ≥ 0 is optional. `parts.size_bound` bounds the size of a sample: it is min(M, d)
without δ, and M with it. A subset A is a vector `[width]` of item numbers, with −1 as padding.

Given that A is in the sample, the similarity of the other items is the Schur complement S − S_{·A} S_A⁻¹ S_{A·}. It has
the same δ and Z, and only X changes, to

    X′ = X − X Z_Aᵀ S_A⁻¹ Z_A X,    where S_A = diag(δ_A) + Z_A X Z_Aᵀ.

The "score" of an item i is its diagonal entry there: det S_{A ∪ {i}} / det S_A = δ_i + z_i X′ z_iᵀ.

S_A is never formed, since that would square the condition number of Z_A. `linalg.equilibrate` splits X = D U D, where D
is diagonal (`scales`) and U (`unit`) has no entry above 1. `block_of` then writes Z_A D = T B, for the triangular T
that makes the rows of T⁻¹ [Z_A D, diag(δ_A)^½] orthonormal. B (`block.basis`) is the first d columns of that matrix. So
S_A = T N Tᵀ, where N = B U Bᵀ + Δ and Δ = T⁻¹ diag(δ_A) T⁻ᵀ. The block holds N⁻¹ as `inverse` and Δ as `added`. T
cancels from X′:

    X′ = X − (D U Bᵀ N⁻¹) (B U D).

`linalg.noise_level` is 16 times the machine epsilon, the relative size below which a number counts as rounding error.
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

# Subsets are padded to a few widths, such as 8 and 31, so that they share compiled programs. But the cost of scoring
# all items grows with the width. So the program for a width w also holds the scoring for each of the widths below that
# lies between w / 4 and w, and runs the narrowest that fits. They are round choices: more take longer to compile.
_WIDTHS = (4, 12, 16, 24)
# A very wide subset is conditioned on in groups of this many items, or of d if that is more. It is a round choice
# between the number of steps and the cost of each, which is cubic in the size of a group.
_GROUP_SIZE = 128


@exportable
class ScaledDiagonal(NamedTuple):
    """The diagonal of Z X Zᵀ, with each item scaled so that the square of a very long or short row stays in range.

    Attributes:
        shrink: `[M]`, one over the largest of √δ_i and the magnitudes in z_i, or 1 if all are 0. It carries no
            derivative.
        own: `[M]`, z_i X z_iᵀ times the square of `shrink`.
    """

    shrink: jax.Array
    own: jax.Array


class Schur(NamedTuple):
    """The inner matrix given a subset A, as X′ = X − left · right. Below, w = min(width, `parts.size_bound`).

    Attributes:
        left: `[d, w]`, D U Bᵀ N⁻¹. It is zero unless `exists`.
        right: `[w, d]`, B U D. The rows of the subset's items come first, and those of padding are zero.
        block: the factorisation of S_A that they come from.
        exists: whether det L_A > 0, so that S_A is regular beyond rounding error and no item of A has the quality zero.
    """

    left: jax.Array
    right: jax.Array
    block: Block
    exists: jax.Array


def schur_of(parts: Parts, subset: jax.Array) -> Schur:
    """Return X − X′ as two thin factors, for the `subset` A `[width]`."""
    block = block_of(parts, subset)
    exists = block.is_regular() & (lax.stop_gradient(parts.take(subset).log_qualities()) > -jnp.inf).all()
    inverse = jnp.where(exists, block.inverse, 0)
    if parts.inner is None:
        return Schur(left=block.basis.T @ inverse, right=block.basis, block=block, exists=exists)
    scales, unit = linalg.equilibrate(parts.inner)
    left = unit @ block.basis.T @ inverse * scales[:, None]
    return Schur(left=left, right=block.basis @ unit * scales, block=block, exists=exists)


def elements(parts: Parts, width: int, num_scored: int) -> int:
    """Return about how many array elements it takes to score `num_scored` items after one subset of this `width`.

    Callers divide a batch into chunks by it. It allows for eight arrays with a row for each scored item or feature and
    a column for each item of the subset, and for sixteen arrays of the size of N.
    """
    num_features = parts.features.shape[1]
    return 8 * (num_scored + num_features) * (min(width, num_features) + 1) + 16 * min(width, parts.size_bound) ** 2


def most_included(parts: Parts) -> int:
    """Return the width that a subset for `conditioned` needs, if the caller makes it from a traced mask of items.

    That is no restriction here, since any larger subset has probability zero.
    """
    return parts.size_bound


def log_minor(parts: Parts, subset: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return log det S_A for the `subset` A, and an estimate of its absolute error. Both are scalars.

    The value is −inf, with an error of 0, where the determinant is zero to within rounding. It is NaN for an item out
    of range. `block.condition` is the factor by which rounding error grows in the determinant.
    """
    block = block_of(parts, subset)
    error = jnp.where(block.is_regular(), block.condition * jnp.finfo(parts.dtype).eps, 0)
    return jnp.where(block.is_regular() | jnp.isnan(block.log_det), block.log_det, -jnp.inf), error


def can_occur(parts: Parts, subset: jax.Array, allowed: jax.Array) -> jax.Array:
    """Return whether some sample holds the `subset` A, where the mask `allowed` `[M]` says which items may join it.

    This is weaker than det S_A > 0. With a nonsymmetric X, a subset whose own minor is zero may occur with further
    items.
    """
    return can_contain(parts, subset, allowed)


def scaled_diagonal(parts: Parts) -> ScaledDiagonal:
    """Return the diagonal of Z X Zᵀ, scaled item by item.

    This takes O(Md²), which is most of the cost of scoring one subset, so a caller may keep it for `scores_among`.
    """
    largest = jnp.abs(parts.features).max(axis=1)
    largest = largest if parts.diagonal is None else jnp.maximum(largest, jnp.sqrt(parts.diagonal))
    shrink = lax.stop_gradient(1 / linalg.positive_or_one(largest))
    # The skew part of X adds nothing to z X zᵀ but rounding error.
    inner = None if parts.inner is None else linalg.symmetric_part(parts.inner)
    return ScaledDiagonal(shrink=shrink, own=_terms(parts.features, shrink, inner).sum(axis=1))


def scores_among(
    parts: Parts, candidates: jax.Array | None, known: ScaledDiagonal | None, longest: Any
) -> tuple[jax.Array, Callable[[jax.Array], tuple[jax.Array, jax.Array]]]:
    """Return a log-scale `[n]` for the candidates, and a function that scores them after a subset A.

    That function returns the scores `[n]`, each divided by the exponential of its log-scale, and whether det L_A > 0.
    Without that, the scores mean nothing. Nor does the score of an item in A, which the caller must set to zero.

    Args:
        parts: the kernel.
        candidates: item numbers `[n]`, or None for all M items.
        known: `scaled_diagonal(parts)` if the caller has kept it, or None.
        longest: an integer scalar, the most items in any subset that will be scored, or None if that is unknown. It
            lets the pass over the candidates skip the subsets' padding.
    """
    pool = parts if candidates is None else parts.take(candidates)
    features = pool.features
    shrink, own = known if known is not None and candidates is None else scaled_diagonal(pool)
    scaled_delta = 0 if pool.diagonal is None else pool.diagonal * shrink * shrink

    def drop_of(width: int, left: jax.Array, right: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return z (X − X′) zᵀ for each candidate, and the sum of the magnitudes of its terms, both `[n]` and scaled.

        The first is what the subset takes from each score, and the second shows how large its rounding error can be.
        The subset must have at most `width` items.
        """
        left, right = left[:, :width], right[:width]
        if 2 * width > features.shape[1]:  # One d×d matrix is narrower than the two factors together.
            drops = _terms(features, shrink, left @ right)
        else:  # Both factors go into one product, so that the features are read only once.
            both = features @ jnp.concatenate([left, right.T], axis=1) * shrink[:, None]
            drops = both[:, :width] * both[:, width:]
        return drops.sum(axis=1), jnp.abs(drops).sum(axis=1)

    def scores_after(subset: jax.Array) -> tuple[jax.Array, jax.Array]:
        left, right, _, exists = schur_of(parts, subset)
        narrower = [] if longest is None else [n for n in _WIDTHS if len(right) / 4 < n < len(right)]
        branches = [functools.partial(drop_of, width) for width in (*narrower, len(right))]
        narrowest_that_fits = sum(longest > width for width in narrower)
        drop, magnitude = lax.switch(narrowest_that_fits, branches, left, right)
        # Where a score is within the rounding error of the subtraction, z X′ zᵀ counts as zero. So it does for all
        # items once the subset has the largest possible size. The zero is written as a product so that a NaN stays NaN.
        above_noise = own - drop + scaled_delta > linalg.noise_level(features) * jnp.maximum(own, magnitude)
        above_noise &= (subset >= 0).sum() < parts.size_bound
        return jnp.where(above_noise, own - drop, 0 * lax.stop_gradient(own)) + scaled_delta, exists

    return -2 * jnp.log(shrink), scores_after


def conditioned(
    kernel: Kernel, subset: jax.Array, removed: jax.Array, is_valid_request: jax.Array
) -> tuple[Kernel, jax.Array]:
    """Return the kernel of the other items given that the `subset` A is in the sample, and whether det L_A > 0.

    The result still has M items. Those in the mask `removed` `[M]`, which are the ones that the caller includes or
    excludes, get z_i = 0 and δ_i = 0. Its inner matrix is X′, or NaN if det L_A is zero or if `is_valid_request`, the
    caller's own check of the request, is false.
    """
    kernel = _with_stored_inner(kernel)
    inner, exists = _inner_given(kernel, subset)
    features, diagonal = jnp.where(removed[:, None], 0, kernel.features), kernel.diagonal
    diagonal = None if diagonal is None else jnp.where(removed, 0, diagonal)
    inner = jnp.where(exists & is_valid_request, inner, jnp.nan)
    return kernel._replace(features=features, inner=inner, diagonal=diagonal), exists


def _terms(features: jax.Array, shrink: jax.Array, matrix: jax.Array | None) -> jax.Array:
    """Return the terms `[M, d]` that sum to z · matrix · zᵀ for each row z of `features`, scaled by `shrink` `[M]`.

    A `matrix` of None is the identity. Scaling after the product spares a copy of the features.
    """
    return ((features if matrix is None else features @ matrix) * shrink[:, None]) * (features * shrink[:, None])


def _inner_given(kernel: Kernel, subset: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return X′ `[d, d]` for the `subset` A, and whether det L_A > 0.

    Without δ, at most d items of the subset are ever factorised. With δ, the subset may be as wide as the catalogue, as
    it is when it comes from a mask under `jit`, and one factorisation would cost O(M³). Such a subset is conditioned on
    one group of items after another, since a Schur complement can be taken in stages.
    """

    def given(inner: jax.Array, items: jax.Array) -> tuple[jax.Array, jax.Array]:
        schur = schur_of(parts_of(kernel._replace(inner=inner)), items)
        return _conditional_inner(inner, schur), schur.exists

    group_size = max(_GROUP_SIZE, kernel.features.shape[1])
    if kernel.diagonal is None or len(subset) <= 2 * group_size:
        return given(kernel.inner, subset)

    @jax.checkpoint
    def include(inner: jax.Array, items: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Condition on one group, or skip it if it is all padding."""
        return cond((items != PADDING).any(), lambda: given(inner, items), lambda: (inner, jnp.array(True)))

    # Each stage needs a regular minor. With a nonsymmetric X, items with δ_i = 0 may have one together and not apart,
    # so they are sorted to the front. A regular S_A has at most d of them, so they all fall in the first group. Then
    # come the items with δ_i > 0, and then the padding. If an item with δ_i = 0 needs a partner with δ_j > 0 from a
    # later group, the first stage is singular, and the condition is reported as impossible.
    sort_keys = jnp.where(subset >= 0, kernel.diagonal[subset] > 0, 2)
    ordered = subset[jnp.argsort(sort_keys)]
    groups = jnp.pad(ordered, (0, -len(subset) % group_size), constant_values=PADDING).reshape(-1, group_size)
    inner, each_exists = scan(include, kernel.inner, groups)
    # No single stage sees an item that is repeated in two groups.
    return inner, each_exists.all() & ~has_repeat(subset)


def _conditional_inner(inner: jax.Array, schur: Schur) -> jax.Array:
    """Return X′ = X − left · right `[d, d]` for X = `inner`, in a form that stays a valid inner matrix under rounding.

    A valid X has a positive semidefinite symmetric part, which the plain subtraction can lose. Let G = U Bᵀ N⁻¹ and
    P = I − G B, so that X′ = D (P U) D. Since P U Bᵀ = G N − G (N − Δ) = G Δ,

        P U = P U Pᵀ + G Δ Gᵀ.

    Both terms have a positive semidefinite symmetric part, whatever the errors in P and G. The value comes from this
    form, and the derivative from the plain subtraction.
    """
    (scales, unit), basis, added = linalg.equilibrate(inner), schur.block.basis, schur.block.added
    gain = schur.left / scales[:, None]  # G
    projector = linalg.identity_like(unit) - gain @ basis  # P
    if added is None:
        # Here B P = 0, which is how X′ loses one rank for each item of A. Rounding leaves a little of B P, and that is
        # projected out, so that it cannot count as rank later. `bilinear(P, U)` is P U Pᵀ.
        new_unit = bilinear(projector - basis.T @ (basis @ projector), unit)
    else:
        new_unit = bilinear(projector, unit) + linalg.symmetric_part(gain @ added @ gain.T)
    # A feature whose row and column are all rounding error gets exact zeros, or a later equilibration would magnify it.
    largest = jnp.maximum(jnp.abs(new_unit).max(axis=0), jnp.abs(new_unit).max(axis=1))
    above_noise = largest > linalg.noise_level(unit)
    value = new_unit * (above_noise * scales)[:, None] * (above_noise * scales)
    return linalg.with_tangent(value, inner - schur.left @ schur.right)


def _with_stored_inner(kernel: Kernel) -> Kernel:
    """Return the same L with X stored as an array, so that conditioning can replace it.

    A kernel with X = I and thousands of features stores no X. If it has fewer items than features, Z is first rewritten
    in an orthonormal basis of the span of its rows. That keeps Z Zᵀ, and makes the identity M×M and not d×d.
    """
    if not omits_inner(kernel):
        return kernel
    features = kernel.features
    if len(features) < features.shape[1]:
        features = features @ linalg.qr(lax.stop_gradient(features.T))[0]
    return kernel._replace(features=features, inner=jnp.eye(features.shape[1], dtype=features.dtype))
