"""What is left of each item's similarity once some items are taken, from features, in O(Md) a step.

For S = Z Zᵀ, the residual of item i is the squared distance of its row zᵢ from the span of the rows taken, which
Gram–Schmidt keeps up to date. For S = Z X Zᵀ it is zᵢ X' zᵢᵀ, where X' is X conditioned on that span.

The rows of the similarity would do, as for any other kernel, but they have half the digits of the features: the search
would end early for a condition number above 10³ in float32.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jndpp.kernels.parts import Balanced
from jndpp.numerics import linalg
from jndpp.numerics.indexing import entry, with_entry


class Oblique(NamedTuple):
    """What the residuals also need for an X that is not the identity.

    Attributes:
        left: `[capacity, D]`; the conditional inner matrix is X − leftᵀ · right.
        right: `[capacity, D]`.
        scores: `[M]`, the conditional diagonal of the similarity.
        magnitudes: `[M]`, the size of the terms that each score is a sum of, which bounds its rounding error.
    """

    left: jax.Array
    right: jax.Array
    scores: jax.Array
    magnitudes: jax.Array


class FeatureResiduals(NamedTuple):
    """With a diagonal, each item taken adds an axis of its own, so vectors have D = d + capacity entries.

    Attributes:
        basis: `[capacity, D]`, orthonormal rows that span those of the items taken.
        lengths: `[capacity]`, the distance of each item taken from the span of those before it.
        squares: `[M]`, the squared distance of each row from that span, kept up to date by subtraction.
        floors: `[M]`, the `squares` below which subtraction has used up half the digits that they had when they were
            last computed in full; zero for a row within the span.
        oblique: None if X is the identity, where the scores are the `squares`.
    """

    basis: jax.Array
    lengths: jax.Array
    squares: jax.Array
    floors: jax.Array
    oblique: Oblique | None

    @classmethod
    def of(cls, kernel: Balanced, capacity: int) -> "FeatureResiduals":
        rows, own = kernel.rows, 0 if kernel.diagonal is None else kernel.diagonal
        basis = jnp.zeros((capacity, rows.shape[1] + (0 if kernel.diagonal is None else capacity)), rows.dtype)
        squares, oblique = (kernel.log_scale > -jnp.inf).astype(rows.dtype), None
        if kernel.inner is not None:
            scores = ((rows @ linalg.symmetric_part(kernel.inner)) * rows).sum(axis=1) + own
            oblique = Oblique(left=basis, right=basis, scores=scores, magnitudes=squares)
        lengths = jnp.ones(capacity, rows.dtype)
        return cls(basis=basis, lengths=lengths, squares=squares, floors=_half_the_digits(squares), oblique=oblique)

    @property
    def can_go_stale(self) -> bool:
        return True

    def is_stale(self, item: jax.Array) -> jax.Array:
        return entry(self.squares, item) < entry(self.floors, item)

    def scores(self) -> jax.Array:
        """Zero where they are rounding error, and an upper bound where they are stale."""
        stale = self.squares < self.floors
        if self.oblique is None:
            return jnp.maximum(self.squares, 0) + _half_the_digits(jnp.where(stale, self.floors, 0))
        scores, noise = self.oblique.scores, linalg.noise_level(self.squares) * self.oblique.magnitudes
        real = jnp.where((scores > noise) & (self.floors > 0), scores, 0)
        return jnp.where(stale, jnp.maximum(scores, 0) + noise, real)

    def times_inner(self, kernel: Balanced, vectors: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`vectors` `[n, D]` times the transposed conditional inner matrix, and times that matrix itself."""
        assert kernel.inner is not None and self.oblique is not None
        (left, right), (shared, own) = self.oblique[:2], jnp.split(vectors, [len(kernel.inner)], axis=1)
        down = jnp.concatenate([(kernel.inner @ shared.T).T, own], axis=1) - (vectors @ right.T) @ left
        return down, jnp.concatenate([shared @ kernel.inner, own], axis=1) - (vectors @ left.T) @ right

    def taking(self, kernel: Balanced, chosen: Sequence[jax.Array], slot: jax.Array, taken: jax.Array) -> Self:
        """With one more item, or a pair, from position `slot` on. Unless `taken`, they add only rows of zeros.

        Gram–Schmidt gives their new directions N. Conditioning on them turns X into X − X Nᵀ (N X Nᵀ)⁻¹ N X (Gartrell
        et al., ICLR 2021), and the score zᵢ X zᵢᵀ of each row zᵢ falls with it.
        """
        basis, lengths, width, directions = self.basis, self.lengths, kernel.features.shape[1], []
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
        if self.oblique is None:
            squares = self.squares - sum((kernel.features @ each[:width] * kernel.shrink) ** 2 for each in directions)
            return self._replace(basis=basis, lengths=lengths, squares=squares)

        new = jnp.stack(directions)
        down, right = self.times_inner(kernel, new)
        left = jnp.where(taken, _inverse(right @ new.T).T @ down, 0)
        products = kernel.features @ jnp.concatenate([new, left, right])[:, :width].T * kernel.shrink[:, None]
        along, first, second = jnp.split(products, 3, axis=1)
        slots, drops = slot + jnp.arange(len(chosen)), first * second
        oblique = Oblique(
            left=self.oblique.left.at[slots].set(left),
            right=self.oblique.right.at[slots].set(right),
            scores=self.oblique.scores - drops.sum(axis=1),
            magnitudes=self.oblique.magnitudes + jnp.abs(drops).sum(axis=1),
        )
        squares = self.squares - (along**2).sum(axis=1)
        return self._replace(basis=basis, lengths=lengths, squares=squares, oblique=oblique)

    def refreshed(self, kernel: Balanced) -> "FeatureResiduals":
        """Computed in full, in O(Md · capacity), which restores all digits and finds the rows that lie in the span.

        Only the span is read from `self`, so `kernel` may hold other items than those that were searched so far.
        """
        width, own = kernel.features.shape[1], 0 if kernel.diagonal is None else kernel.diagonal
        along = kernel.rows @ self.basis[:, :width].T
        rest = jnp.pad(kernel.rows, ((0, 0), (0, self.basis.shape[1] - width))) - along @ self.basis
        squares = (rest**2).sum(axis=1) + own
        # A row that leans on a short pivot inherits that pivot's rounding error, magnified.
        growth = jnp.maximum((jnp.abs(along) / linalg.positive_or_one(self.lengths)).max(axis=1), 1)
        squares *= (squares > (linalg.noise_level(rest) * growth) ** 2) | (own > 0)
        if self.oblique is None or kernel.inner is None:
            return self._replace(squares=squares, floors=_half_the_digits(squares))
        shared, drops = rest[:, :width], (rest @ self.oblique.left.T) * (rest @ self.oblique.right.T)
        unconditioned = ((shared @ linalg.symmetric_part(kernel.inner)) * shared).sum(axis=1)
        scores = unconditioned + (rest[:, width:] ** 2).sum(axis=1) + own - drops.sum(axis=1)
        oblique = self.oblique._replace(scores=scores, magnitudes=squares + jnp.abs(drops).sum(axis=1))
        return self._replace(squares=squares, floors=_half_the_digits(squares), oblique=oblique)


def _half_the_digits(values: jax.Array) -> jax.Array:
    """`values` · √noise: subtraction that brings them this low has cancelled half their digits.

    Applied to such a floor once more, it gives `values` · noise, which is the rounding error of that subtraction.
    """
    return linalg.noise_level(values) ** 0.5 * values


def _inverse(matrix: jax.Array) -> jax.Array:
    if len(matrix) == 1:
        return 1 / matrix
    (a, b), (c, d) = matrix
    return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
