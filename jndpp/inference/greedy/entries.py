"""What is left of each item's similarity once some items are taken, from one row of S a step: incremental Cholesky."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.similarity.kernel import Pairwise, UnitScale
from jndpp.kernels.similarity.sources import Source
from jndpp.numerics import linalg
from jndpp.numerics.indexing import entry, with_entry

# At a unit diagonal no entry of a similarity is above 1. One above this is no rounding error, and the search fails.
_MAX_ENTRY = 4


class UnitRows(NamedTuple):
    """The similarity at a unit diagonal: of all items, or of a shortlist once some items have been taken.

    Attributes:
        source: gives S.
        scale: of the n items.
        weights: `[n]`, the logs of their qualities and scales.
        valid: False if any item's data is not.
        numbers: `[n]`, those of the shortlist, or None.
        earlier: `[taken, n]`, the shortlist's columns of the Cholesky factor so far, or None.
    """

    source: Source
    scale: UnitScale
    weights: jax.Array
    valid: jax.Array
    numbers: jax.Array | None = None
    earlier: jax.Array | None = None

    @classmethod
    def of(cls, parts: Pairwise) -> "UnitRows":
        scale = parts.unit_scale(None)
        weights = scale.log_scale + parts.qualities()
        return cls(parts.source, scale, weights, (weights < jnp.inf).all())

    def log_weights(self) -> jax.Array:
        return self.weights

    def rows(self, items: jax.Array) -> jax.Array:
        numbers = items if self.numbers is None else self.numbers[items]
        in_bulk = self.numbers is None and len(items) > 1
        rows = self.source.whole_rows(numbers) if in_bulk else self.source.between(numbers, self.numbers)
        rows = rows * self.scale.shrink * self.scale.shrink[items, None]
        rows = jnp.where(jnp.abs(rows) <= _MAX_ENTRY, rows, jnp.nan)
        return rows if self.earlier is None else rows - self.earlier[:, items].T @ self.earlier


class EntryResiduals(NamedTuple):
    """The residual of item i is `rest[i]` + `added[i]`. So it is never below δ, whatever the rounding.

    Attributes:
        factors: `[capacity, n]`, the rows of the Cholesky factor.
        pivots: `[capacity]`, the residual of each item when it was taken.
        rest: `[n]`, what is left of S_ii; zero once that is rounding error.
        added: `[n]`, δ.
    """

    factors: jax.Array
    pivots: jax.Array
    rest: jax.Array
    added: jax.Array

    @classmethod
    def of(cls, kernel: UnitRows, capacity: int) -> "EntryResiduals":
        own = kernel.scale.own
        return cls(jnp.zeros((capacity, len(own)), own.dtype), jnp.ones(capacity, own.dtype), own, kernel.scale.added)

    @property
    def can_go_stale(self) -> bool:
        """No more digits are to be had than the entries have."""
        return False

    def is_stale(self, item: jax.Array) -> jax.Array:
        return jnp.array(False)

    def scores(self) -> jax.Array:
        return self.rest + self.added

    def taking(self, kernel: UnitRows, chosen: list[jax.Array], slot: jax.Array, really: jax.Array) -> Self:
        (item,), pivot = chosen, jnp.where(really, entry(self.scores(), chosen[0]), 1)
        factor = (kernel.rows(item[None])[0] - entry(self.factors, item, 1) @ self.factors) * lax.rsqrt(pivot)
        factor, rest = reduced(self.rest, jnp.where(really, factor, 0)[None], pivot[None])
        factors, pivots = with_entry(self.factors, slot, factor[0]), with_entry(self.pivots, slot, pivot)
        return self._replace(factors=factors, pivots=pivots, rest=rest)


def reduced(rest: jax.Array, factors: jax.Array, pivots: jax.Array) -> tuple[jax.Array, jax.Array]:
    """New rows `[b, n]` of the Cholesky factor as they are kept, and what they leave of `rest`.

    No row may take more than is left, which keeps a matrix that rounding has made indefinite from growing its errors.
    A small pivot magnifies them, and that much more is taken off, so that no item wins on rounding error alone.
    """
    noise, limit = linalg.noise_level(rest), jnp.sqrt(rest)
    factors = jnp.clip(factors, -limit, limit)
    rest -= (factors**2 * (1 + noise / 4 / pivots[:, None])).sum(axis=0)
    return factors, jnp.where(rest <= noise, 0, rest)
