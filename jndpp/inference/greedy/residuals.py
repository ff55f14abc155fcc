"""What is left of each item's similarity once some items are taken, updated in O(Md) an item."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jndpp.kernels.parts import Balanced
from jndpp.kernels.subsets import rows_of
from jndpp.numerics import linalg


class Oblique(NamedTuple):
    """For an X that is not the identity.

    Attributes:
        left: `[room, D]`; the conditional inner matrix is X − leftᵀ · right.
        right: `[room, D]`.
        scores: `[M]`, the conditional diagonal of the similarity.
        magnitudes: `[M]`, the size of the terms that each score is a sum of, which bounds its rounding error.
    """

    left: jax.Array
    right: jax.Array
    scores: jax.Array
    magnitudes: jax.Array


class Residuals(NamedTuple):
    """With a diagonal, each item taken adds an axis of its own to the d features, so vectors have D = d + room entries.

    Attributes:
        basis: `[room, D]`, orthonormal rows that span those of the items taken.
        squares: `[M]`, the squared distance of each row from that span, kept up to date by subtraction.
        reference: `[M]`, `squares` when they were last computed in full; zero for a row within the span.
        oblique: None if X is the identity, where the scores are the `squares`.
    """

    basis: jax.Array
    squares: jax.Array
    reference: jax.Array
    oblique: Oblique | None

    @classmethod
    def of(cls, kernel: Balanced, room: int) -> "Residuals":
        rows, own = kernel.rows, 0 if kernel.diagonal is None else kernel.diagonal
        basis = jnp.zeros((room, rows.shape[1] + (0 if kernel.diagonal is None else room)), rows.dtype)
        squares = (kernel.log_scale > -jnp.inf).astype(rows.dtype)
        if kernel.inner is None:
            return cls(basis, squares, squares, None)
        scores = ((rows @ linalg.symmetric_part(kernel.inner)) * rows).sum(axis=1) + own
        return cls(basis, squares, squares, Oblique(basis, basis, scores, squares))

    def is_stale(self) -> jax.Array:
        """Where subtraction has used up half the digits."""
        return self.squares < 4 * jnp.finfo(self.squares.dtype).eps ** 0.5 * self.reference

    def scores(self) -> jax.Array:
        """Zero where they are rounding error, and an upper bound where they are stale."""
        scores, magnitudes = (self.squares, self.reference) if self.oblique is None else self.oblique[2:]
        noise = linalg.noise_level(scores) * magnitudes
        real = jnp.where((scores > noise) & (self.reference > 0), scores, 0)
        return jnp.where(self.is_stale(), jnp.maximum(scores, 0) + noise, real)

    def times_inner(self, kernel: Balanced, vectors: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`vectors` `[n, D]` times the transposed conditional inner matrix, and times that matrix itself."""
        assert kernel.inner is not None and self.oblique is not None
        (left, right), (shared, own) = self.oblique[:2], jnp.split(vectors, [len(kernel.inner)], axis=1)
        down = jnp.concatenate([(kernel.inner @ shared.T).T, own], axis=1) - (vectors @ right.T) @ left
        return down, jnp.concatenate([shared @ kernel.inner, own], axis=1) - (vectors @ left.T) @ right

    def taking(self, kernel: Balanced, chosen: list[jax.Array], slot: jax.Array) -> "Residuals":
        """With one more item, or a pair, from position `slot` on."""
        basis, width, directions = self.basis, kernel.rows.shape[1], []
        for offset, item in enumerate(chosen):
            row = kernel.rows[item]
            if kernel.diagonal is not None:
                row = jnp.concatenate(
                    [row, jnp.sqrt(kernel.diagonal[item]) * (jnp.arange(len(basis)) == slot + offset)]
                )
            for _ in range(2):  # The second pass removes what rounding left of the first.
                row -= (basis @ row) @ basis
            directions.append(row / jnp.linalg.norm(row))
            basis = basis.at[slot + offset].set(directions[-1])
        if self.oblique is None:
            squares = self.squares - sum((kernel.rows @ direction[:width]) ** 2 for direction in directions)
            return self._replace(basis=basis, squares=squares)

        new = jnp.stack(directions)
        down, right = self.times_inner(kernel, new)
        left = _inverse(right @ new.T).T @ down
        along, first, second = jnp.split(kernel.rows @ jnp.concatenate([new, left, right])[:, :width].T, 3, axis=1)
        slots, drops = slot + jnp.arange(len(chosen)), first * second
        oblique = Oblique(
            self.oblique.left.at[slots].set(left),
            self.oblique.right.at[slots].set(right),
            self.oblique.scores - drops.sum(axis=1),
            self.oblique.magnitudes + jnp.abs(drops).sum(axis=1),
        )
        return Residuals(basis, self.squares - (along**2).sum(axis=1), self.reference, oblique)

    def refreshed(self, kernel: Balanced, taken: jax.Array) -> "Residuals":
        """Computed in full, in O(Md · room), which restores all digits and finds the rows that lie in the span."""
        width, own = kernel.rows.shape[1], 0 if kernel.diagonal is None else kernel.diagonal
        along = kernel.rows @ self.basis[:, :width].T
        rest = jnp.pad(kernel.rows, ((0, 0), (0, self.basis.shape[1] - width))) - along @ self.basis
        squares = (rest**2).sum(axis=1) + own
        # A row that leans on a short pivot inherits that pivot's rounding error, magnified.
        pivots = jnp.abs(jnp.diagonal(rows_of(along, taken)))
        if kernel.diagonal is not None:
            pivots = jnp.hypot(pivots, jnp.sqrt(kernel.diagonal[taken]))
        growth = jnp.maximum((jnp.abs(along) / linalg.positive_or_one(pivots)).max(axis=1), 1)
        squares *= (squares > (linalg.noise_level(rest) * growth) ** 2) | (own > 0)
        if self.oblique is None or kernel.inner is None:
            return Residuals(self.basis, squares, squares, None)
        shared, drops = rest[:, :width], (rest @ self.oblique.left.T) * (rest @ self.oblique.right.T)
        alone = ((shared @ linalg.symmetric_part(kernel.inner)) * shared).sum(axis=1) + (rest[:, width:] ** 2).sum(
            axis=1
        )
        scores, magnitudes = alone + own - drops.sum(axis=1), squares + jnp.abs(drops).sum(axis=1)
        return Residuals(self.basis, squares, squares, self.oblique._replace(scores=scores, magnitudes=magnitudes))


def _inverse(matrix: jax.Array) -> jax.Array:
    if len(matrix) == 1:
        return 1 / matrix
    (a, b), (c, d) = matrix
    return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
