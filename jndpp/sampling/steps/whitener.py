"""The linear algebra of the down-up walk: the residuals of items, given a set that changes by one item at a time.

C is a symmetric positive semidefinite similarity with a unit diagonal, whose entries a `UnitKernel` computes. Think of
it as C_ij = ⟨φᵢ, φⱼ⟩ for unit vectors φ, which are never formed. The "residual" of an item j given a set Y is

    det C_{Y+j} / det C_Y = 1 − C_jY C_Y⁻¹ C_Yj,

the squared distance of φⱼ from the span of the set's vectors. It lies between 0 and 1.

The "whitener" of Y is a square matrix W with W C_Y Wᵀ = I, so that Wᵀ W = C_Y⁻¹. Each row of W holds the coefficients
that combine the set's vectors into one vector of an orthonormal basis of their span. In that basis, the projection of
φⱼ on the span has the coordinates W C_Yj, and so the residual is 1 − ‖W C_Yj‖². The inverse of the Cholesky factor of
C_Y is one whitener. But W need not be triangular, and so replacing any one item is a rank-one update of W:

1. Drop (`drop`). The item at position i of Y has the coordinates W C_Y eᵢ = W⁻ᵀ eᵢ. So column p of W is orthogonal to
   every item but the one at position p. Normalised, it is the direction f that is freed when that item is dropped.
   Removing the component along f from W C_Yj leaves xⱼ, the projection of φⱼ on the items that are kept.
2. Add (`refill_row`, `refilled`). By Gram–Schmidt, a new item j at position p brings the basis vector with the
   coefficients v = (e_p − Wᵀ xⱼ) / √(1 − ‖xⱼ‖²). This vector takes over the direction f: W ← W + f (vᵀ − fᵀ W).

The updates pile up rounding error, so the caller has `refreshed` check W from time to time.

A set is an array `[width]` of item numbers that the padding −1 fills up, and a "slot" is a position in that array.
Padding acts as an item that is orthogonal to all others, so filling an empty slot is a replacement like any other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.similarity.sources import MAX_ASYMMETRY
from jndpp.numerics import linalg
from jndpp.numerics.indexing import entry
from jndpp.numerics.loops import only_if
from jndpp.sampling.steps.unit_kernel import UnitKernel

# These three are round choices. The noise level is `linalg.noise_level`, which is 16 times the machine epsilon.
# W is computed anew if an entry of W C_Y Wᵀ − I is larger than this many noise levels.
_MAX_DRIFT = 2
# C_Y counts as singular if a row of W has a squared length of this over the noise level, or more.
_MAX_SQUARED_ROW = 4
# The rounding error of a residual grows by one noise level for each this much in ‖C_Y⁻¹ C_Yj‖².
_SQUARED_COEFFICIENTS_PER_UNIT = 4


class Dropped(NamedTuple):
    """A set with one item dropped, and n candidates for its slot. Vectors are in the whitener's coordinates.

    Attributes:
        freed: `[width]`, the unit vector f that is orthogonal to all the kept items.
        explained: `[width, n]`, each candidate's projection xⱼ on the span of the kept items.
        unclipped: `[n]`, the residuals 1 − ‖xⱼ‖² as computed. They can be negative by rounding, or if C is indefinite.
        residuals: `[n]`, the residuals to draw by. One that is within its rounding error of zero is replaced by the
            least that it can be, and that of a kept item, or of a copy of one, is zero.
    """

    freed: jax.Array
    explained: jax.Array
    unclipped: jax.Array
    residuals: jax.Array


def drop(
    kernel: UnitKernel, kept: jax.Array, whitener: jax.Array, slot: jax.Array, candidates: jax.Array, strict: bool
) -> Dropped:
    """Return the residuals of `candidates` `[n]`, given a set without the item in its `slot`.

    Args:
        kernel: gives the entries of C.
        kept: `[width]`, the set with padding in place of the dropped item.
        whitener: `[width, width]`, W for the set as it was with that item.
        slot: the position p of the dropped item.
        candidates: `[n]`, item numbers.
        strict: whether to spend one more product on a fuller estimate of each residual's rounding error. The caller
            needs that if it multiplies residuals by weights so large that an item could win on rounding error alone.
    """
    similarities = kernel.between(kept, candidates)

    freed = entry(whitener, slot, axis=1)
    freed *= lax.rsqrt(freed @ freed)
    # `similarities` has zeros for the dropped item. That changes the product only along f, which is removed anyway.
    explained = whitener @ similarities
    explained -= freed[:, None] * (freed @ explained)
    unclipped = 1 - (explained**2).sum(axis=0)

    noise = kernel.noise[candidates]
    is_copy = kernel.are_copies(kept, candidates, similarities).any(axis=0)
    if strict:
        # Wᵀ xⱼ writes the projection as a sum of the kept vectors. Large coefficients cancel, which magnifies errors.
        coefficients = whitener.T @ explained
        noise *= 1 + (coefficients**2).sum(axis=0) / _SQUARED_COEFFICIENTS_PER_UNIT
    # If C includes an added diagonal δ, then item j's residual is at least δⱼ. `floors` holds δ, or zeros.
    residuals = jnp.maximum(jnp.where(unclipped > noise, unclipped, 0), kernel.floors[candidates])
    return Dropped(freed=freed, explained=explained, unclipped=unclipped, residuals=jnp.where(is_copy, 0, residuals))


def refill_row(
    whitener: jax.Array, dropped: Dropped, in_slot: jax.Array, choice: jax.Array, root: jax.Array
) -> jax.Array:
    """Return the row vᵀ − fᵀ W, `[width]`, of the update that puts a candidate in the dropped item's slot.

    `in_slot` `[width]` is the mask e_p of the slot. `choice` is the candidate's position among those of `dropped`, and
    `root` is the square root of its residual.
    """
    return in_slot / root - (entry(dropped.explained, choice, axis=1) / root + dropped.freed) @ whitener


def refilled(whitener: jax.Array, dropped: Dropped, row: jax.Array, accepted: jax.Array) -> jax.Array:
    """Return W + f · `row`, for the `row` of `refill_row`, if the candidate is `accepted`, and otherwise W as it is."""
    return whitener + jnp.outer(dropped.freed, jnp.where(accepted, row, 0))


def refreshed(kernel: UnitKernel, items: jax.Array, whitener: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Check a `whitener` against the entries of C over the set `items` `[width]`.

    Returns:
        The whitener `[width, width]`, computed anew by a Cholesky factorisation if it had drifted; whether C_Y is
        nonsingular to working precision; and whether C_Y is symmetric, within the tolerance for a user's matrix.
    """
    entries = kernel.between(items, jnp.maximum(items, 0)) * (items >= 0)
    identity, noise = linalg.identity_like(entries), linalg.noise_level(entries)
    minor = jnp.where(identity > 0, 1, linalg.symmetric_part(entries))
    # The test is negated so that NaN counts as drift.
    has_drifted = ~(jnp.abs(whitener @ minor @ whitener.T - identity).max() <= _MAX_DRIFT * noise)
    whitener = only_if(has_drifted, lambda _: linalg.inverse_cholesky(minor), whitener)
    # In an inverse Cholesky factor, a row's squared length is at least 1 / (that item's residual given the earlier
    # items). So this asks that no such residual is lost in rounding error.
    is_regular = (whitener**2).sum(axis=1).max() * noise < _MAX_SQUARED_ROW
    is_symmetric = jnp.abs(entries - entries.T).max() <= 2 * MAX_ASYMMETRY
    return whitener, is_regular, is_symmetric
