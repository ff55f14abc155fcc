"""The residuals of a greedy search, computed from a kernel's features in O(Md) a step.

The similarity of the M items is S = Z X Zᵀ + diag(δ), where the features Z `[M, d]` have the rows z_i and X is the
`[d, d]` inner matrix. Given the items Y taken so far, the "residual" of item i is r_i = S_ii − S_iY S_Y⁻¹ S_Yi. Times
the item's quality, it is the factor by which taking i multiplies det L_Y. "The span" is that of the rows z_j for j in
Y.

- If X is the identity, r_i is the squared distance of z_i from the span. Gram–Schmidt keeps an orthonormal basis of the
  span, and each new basis vector b lowers r_i by (z_i · b)².
- For any other X, which may be nonsymmetric, r_i = z_i X' z_iᵀ. The "conditional inner matrix" is X' = X − X Bᵀ (B X
  Bᵀ)⁻¹ B X, where the rows of B are that basis (Gartrell et al., ICLR 2021). This is called the "oblique" case, since
  it takes an oblique projection in place of an orthogonal one.
- A diagonal δ is the same as one more feature for each item, √δ_i on an axis of the item's own, on which X is the
  identity. Only the axes of the items in Y are stored. So the vectors have D = d + capacity entries, where `capacity`
  is the most items that Y can hold. Without a diagonal, D = d.

Each step subtracts from the residuals, which cancels digits. An item is "stale" once its squared distance has lost half
the digits that it had when it was last computed in full. The search calls `refreshed` before it takes a stale item.
Below, ε is `linalg.noise_level`, the relative size under which a number is taken for rounding error.

`entries.py` could give the same residuals from the rows of S. But S holds squares, so it resolves distances to only
half as many digits as Z does: in float32 that search would end early for features with a condition number above 10³.

Every `kernel` here is a `Balanced`, in which the items are scaled so that each row with its √δ has length one or zero.
Its `rows` are its `features` times `shrink`, its `inner` is X or None for the identity, and its `diagonal` is the
scaled δ or None. The residuals here are those of the scaled items.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jndpp.kernels.parts import Balanced
from jndpp.numerics import linalg
from jndpp.numerics.indexing import entry, with_entry


class Oblique(NamedTuple):
    """What the residuals also need if X is not the identity.

    Attributes:
        left: `[capacity, D]`, with a row for each item of Y and then zeros, such that X' = X − leftᵀ · right.
        right: `[capacity, D]`, the other factor of that product.
        scores: `[M]`, the residuals z_i X' z_iᵀ, kept up to date by subtraction.
        magnitudes: `[M]`, the total size of the terms that each score is a sum of. Its rounding error is taken to be ε
            times this. `Balanced` has scaled X to entries of at most 1, so it starts as the squared length of the row.
    """

    left: jax.Array
    right: jax.Array
    scores: jax.Array
    magnitudes: jax.Array


class FeatureResiduals(NamedTuple):
    """The residuals of all items given Y, with the methods that `search.Search` needs of them.

    The residual of an item that is in Y already has no meaning, and the search never reads it.

    Attributes:
        basis: `[capacity, D]`, the rows of B, one for each item of Y in the order taken, and then zeros.
        lengths: `[capacity]`, the distance of each item of Y from the span of those before it.
        squares: `[M]`, the squared distance of each row from the span, kept up to date by subtraction.
        floors: `[M]`, √ε times the `squares` as they were last computed in full. An item whose square has fallen below
            its floor is stale. The floor is zero for a row that was found to lie in the span.
        oblique: None if X is the identity, in which case the residuals are the `squares`.
    """

    basis: jax.Array
    lengths: jax.Array
    squares: jax.Array
    floors: jax.Array
    oblique: Oblique | None

    @classmethod
    def of(cls, kernel: Balanced, capacity: int) -> "FeatureResiduals":
        """Return the residuals for an empty Y, with room to take `capacity` items."""
        rows = kernel.rows
        own = 0 if kernel.diagonal is None else kernel.diagonal
        basis = jnp.zeros((capacity, rows.shape[1] + (0 if kernel.diagonal is None else capacity)), rows.dtype)
        squares = (kernel.log_scale > -jnp.inf).astype(rows.dtype)  # Each row has length one, or is zero.
        oblique = None
        if kernel.inner is not None:
            scores = ((rows @ linalg.symmetric_part(kernel.inner)) * rows).sum(axis=1) + own
            oblique = Oblique(left=basis, right=basis, scores=scores, magnitudes=squares)
        lengths = jnp.ones(capacity, rows.dtype)
        return cls(basis=basis, lengths=lengths, squares=squares, floors=_half_the_digits(squares), oblique=oblique)

    @property
    def can_go_stale(self) -> bool:
        """True, which tells the search to ask `is_stale` before it takes an item."""
        return True

    def is_stale(self, item: jax.Array) -> jax.Array:
        """Return whether the squared distance of `item` has lost half its digits since it was last computed in full."""
        return entry(self.squares, item) < entry(self.floors, item)

    def scores(self) -> jax.Array:
        """Return the residuals `[M]`, with zero for any that is known to be only rounding error.

        A stale residual is raised by its rounding error, which makes it an upper bound. So a stale item that might be
        the best does come out as the best, and the search then refreshes the residuals.
        """
        stale = self.squares < self.floors
        if self.oblique is None:
            return jnp.maximum(self.squares, 0) + _half_the_digits(jnp.where(stale, self.floors, 0))
        scores, noise = self.oblique.scores, linalg.noise_level(self.squares) * self.oblique.magnitudes
        above_noise = jnp.where((scores > noise) & (self.floors > 0), scores, 0)
        return jnp.where(stale, jnp.maximum(scores, 0) + noise, above_noise)

    def times_inner(self, kernel: Balanced, vectors: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return V X'ᵀ and V X', both `[n, D]`, for the `vectors` V `[n, D]`. It is for the oblique case only."""
        assert kernel.inner is not None and self.oblique is not None
        left, right = self.oblique.left, self.oblique.right
        shared, own = jnp.split(vectors, [len(kernel.inner)], axis=1)  # On the items' own axes, X is the identity.
        by_transpose = jnp.concatenate([(kernel.inner @ shared.T).T, own], axis=1) - (vectors @ right.T) @ left
        return by_transpose, jnp.concatenate([shared @ kernel.inner, own], axis=1) - (vectors @ left.T) @ right

    def taking(self, kernel: Balanced, chosen: Sequence[jax.Array], slot: jax.Array, taken: jax.Array) -> Self:
        """Return the residuals with the one or two `chosen` items added to Y, which so far holds `slot` items.

        If the flag `taken` is False, the new basis vectors are zero, and no residual changes.

        Let the rows of N be the new basis vectors. In the oblique case X' loses X' Nᵀ (N X' Nᵀ)⁻¹ N X'. So `right`
        gains the rows N X', `left` gains the rows (N X' Nᵀ)⁻ᵀ N X'ᵀ, and the residual of item i falls by (z_i ·
        left_t)(z_i · right_t) for each new row t. Two items are chosen only where X' is skew-symmetric, so that no
        single item has a gain. They must be taken at once, since each alone has a residual of zero, which cannot be a
        divisor.
        """
        basis, lengths, directions = self._gram_schmidt(kernel, chosen, slot, taken)
        width = kernel.features.shape[1]
        if self.oblique is None:
            squares = self.squares - sum((kernel.features @ each[:width] * kernel.shrink) ** 2 for each in directions)
            return self._replace(basis=basis, lengths=lengths, squares=squares)

        new = jnp.stack(directions)
        by_transpose, right = self.times_inner(kernel, new)
        left = jnp.where(taken, _inverse(right @ new.T).T @ by_transpose, 0)
        # One pass over the features gives the products of every row with all three.
        products = kernel.features @ jnp.concatenate([new, left, right])[:, :width].T * kernel.shrink[:, None]
        along_new, along_left, along_right = jnp.split(products, 3, axis=1)
        slots, drops = slot + jnp.arange(len(chosen)), along_left * along_right
        oblique = Oblique(
            left=self.oblique.left.at[slots].set(left),
            right=self.oblique.right.at[slots].set(right),
            scores=self.oblique.scores - drops.sum(axis=1),
            magnitudes=self.oblique.magnitudes + jnp.abs(drops).sum(axis=1),
        )
        squares = self.squares - (along_new**2).sum(axis=1)
        return self._replace(basis=basis, lengths=lengths, squares=squares, oblique=oblique)

    def _gram_schmidt(
        self, kernel: Balanced, chosen: Sequence[jax.Array], slot: jax.Array, taken: jax.Array
    ) -> tuple[jax.Array, jax.Array, list[jax.Array]]:
        """Return `basis` and `lengths` with the `chosen` items written in, and a list of the new basis vectors `[D]`.

        The arguments are those of `taking`.
        """
        basis, lengths, directions = self.basis, self.lengths, []
        for offset, item in enumerate(chosen):
            row = entry(kernel.features, item) * entry(kernel.shrink, item)
            if kernel.diagonal is not None:
                own_axis = jnp.arange(len(basis)) == slot + offset
                row = jnp.concatenate([row, jnp.sqrt(entry(kernel.diagonal, item)) * own_axis])
            for _ in range(2):  # The second pass removes what rounding left of the first.
                row -= (basis @ row) @ basis
            length = jnp.sqrt(row @ row)
            directions.append(jnp.where(taken, row / length, 0))
            lengths = with_entry(lengths, slot + offset, length)
            basis = with_entry(basis, slot + offset, directions[-1])
        return basis, lengths, directions

    def refreshed(self, kernel: Balanced) -> "FeatureResiduals":
        """Return the residuals computed in full, in O(Md · capacity), so that none is stale.

        Each row is projected off the span before it is squared. That restores the digits that subtraction lost, and
        finds the rows that lie in the span. Only what describes Y is read from `self`, so `kernel` may hold other items
        than those searched so far.
        """
        width, own = kernel.features.shape[1], 0 if kernel.diagonal is None else kernel.diagonal
        along = kernel.rows @ self.basis[:, :width].T
        rest = jnp.pad(kernel.rows, ((0, 0), (0, self.basis.shape[1] - width))) - along @ self.basis
        squares = (rest**2).sum(axis=1) + own
        # Basis vector t was divided by `lengths[t]`, which magnified its rounding error, and a row inherits that error
        # in proportion to its component along the vector. A distance within that error counts as zero, unless the item
        # has a δ, which keeps it out of the span.
        growth = jnp.maximum((jnp.abs(along) / linalg.positive_or_one(self.lengths)).max(axis=1), 1)
        squares *= (squares > (linalg.noise_level(rest) * growth) ** 2) | (own > 0)
        if self.oblique is None or kernel.inner is None:
            return self._replace(squares=squares, floors=_half_the_digits(squares))
        # X' is zero on the span, so z X' zᵀ can be computed from `rest`, the part of z outside it, with less to cancel.
        shared, drops = rest[:, :width], (rest @ self.oblique.left.T) * (rest @ self.oblique.right.T)
        unconditioned = ((shared @ linalg.symmetric_part(kernel.inner)) * shared).sum(axis=1)
        scores = unconditioned + (rest[:, width:] ** 2).sum(axis=1) + own - drops.sum(axis=1)
        oblique = self.oblique._replace(scores=scores, magnitudes=squares + jnp.abs(drops).sum(axis=1))
        return self._replace(squares=squares, floors=_half_the_digits(squares), oblique=oblique)


def _half_the_digits(values: jax.Array) -> jax.Array:
    """Return √ε · `values`. A subtraction that brings a value down to this has cancelled half its digits.

    `scores` applies it to a floor, which is √ε times a square already. That gives ε times the square, which is the
    rounding error of the subtractions from it.
    """
    return linalg.noise_level(values) ** 0.5 * values


def _inverse(matrix: jax.Array) -> jax.Array:
    """Return the inverse of a 1×1 or 2×2 matrix, in closed form."""
    if len(matrix) == 1:
        return 1 / matrix
    (a, b), (c, d) = matrix
    return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
