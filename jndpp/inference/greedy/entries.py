"""What is left of each item's similarity once some items are taken, from one row of S a step: incremental Cholesky.

Taking item j adds the row f = (S_j· − F_·jᵀ F) / √r_j to the Cholesky factor F, and takes f_i² from each residual r_i
(Chen, Zhang and Zhou 2018). All of this is done at a unit diagonal.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.similarity.kernel import Pairwise, UnitScale
from jndpp.numerics import linalg
from jndpp.numerics.indexing import entry, with_entry

# At a unit diagonal no entry of a similarity is above 1. One above this is no rounding error, and the search fails.
_MAX_ENTRY = 4


class UnitRows(NamedTuple):
    """The similarity of n items at a unit diagonal.

    Attributes:
        row: a function from an item to its row, `[n]`.
        scale: what gave the items that diagonal.
        log_quality: `[n]`.
    """

    row: Callable[[jax.Array], jax.Array]
    scale: UnitScale
    log_quality: jax.Array

    @classmethod
    def of(cls, parts: Pairwise) -> "UnitRows":
        scale, rows = parts.unit_scale(None), parts.source.toward(None)

        def row(item: jax.Array) -> jax.Array:
            return checked(rows(item[None])[0] * scale.shrink * entry(scale.shrink, item))

        return cls(row=row, scale=scale, log_quality=parts.qualities())

    @property
    def log_scale(self) -> jax.Array:
        return self.scale.log_scale

    @property
    def valid(self) -> jax.Array:
        """False if the diagonal or a quality is NaN or infinite, or the diagonal negative."""
        return (self.log_quality + self.log_scale < jnp.inf).all()


class EntryResiduals(NamedTuple):
    """The residual of item i is `rest[i]` + `added[i]`. So it is never below δ, whatever the rounding.

    Attributes:
        factors: `[capacity, n]`, the rows of the Cholesky factor.
        rest: `[n]`, what is left of S_ii; zero once that is rounding error, and NaN if an entry was not valid.
        added: `[n]`, δ.
    """

    factors: jax.Array
    rest: jax.Array
    added: jax.Array

    @classmethod
    def of(cls, kernel: UnitRows, capacity: int) -> "EntryResiduals":
        own = kernel.scale.own
        return cls(factors=jnp.zeros((capacity, len(own)), own.dtype), rest=own, added=kernel.scale.added)

    @property
    def can_go_stale(self) -> bool:
        """No more digits are to be had than the entries have."""
        return False

    def scores(self) -> jax.Array:
        return self.rest + self.added

    def taking(self, kernel: UnitRows, chosen: Sequence[jax.Array], slot: jax.Array, taken: jax.Array) -> Self:
        """With one more item, at position `slot`. Unless it is `taken`, it adds only a row of zeros."""
        (item,), pivot = chosen, jnp.where(taken, entry(self.scores(), chosen[0]), 1)
        factor = (kernel.row(item) - entry(self.factors, item, 1) @ self.factors) * lax.rsqrt(pivot)
        # No row may take more than is left, which keeps a matrix that rounding has made indefinite from growing errors.
        limit = jnp.sqrt(self.rest)
        factor = jnp.clip(jnp.where(taken, factor, 0), -limit, limit)
        rest = above_noise(self.rest - factor**2 * with_margin(pivot))
        return self._replace(factors=with_entry(self.factors, slot, factor), rest=rest)


def checked(entries: jax.Array) -> jax.Array:
    """Entries at a unit diagonal, with NaN for any that no similarity can have."""
    return jnp.where(jnp.abs(entries) <= _MAX_ENTRY, entries, jnp.nan)


def with_margin(pivots: jax.Array) -> jax.Array:
    """The factor on f_i² as it is taken from a residual, for a row f with this pivot.

    A small pivot magnifies rounding errors. That much more is taken off, so that no item wins on them alone.
    """
    return 1 + linalg.noise_level(pivots) / 4 / pivots


def above_noise(rest: jax.Array) -> jax.Array:
    return jnp.where(rest <= linalg.noise_level(rest), 0, rest)
