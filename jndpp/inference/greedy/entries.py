"""The residuals of a greedy search, computed by incremental Cholesky factorisation from one row of S a step.

S is a symmetric similarity over n items that is known entry by entry. The user may have added δ_i ≥ 0 to each of its
diagonal entries. Given the items Y taken so far, the "residual" of item i is r_i = S_ii − S_iY S_Y⁻¹ S_Yi. Times the
item's quality, it is the factor by which taking i multiplies det L_Y.

The factor F has one row for each item of Y, and r_i = S_ii − ‖F_·i‖². Taking item j adds the row f = (S_j· − F_·jᵀ F) /
√r_j to F, and subtracts f_i² from each r_i (Chen, Zhang and Zhou 2018). The residual r_j is called the "pivot" of that
row. What is left as the residual of an item in Y means nothing, and the search never reads it.

All of this is done with the rows and columns of S scaled so that its diagonal, with δ, is one. The rounding error of
every residual is then of the same size. The "noise level" is `linalg.noise_level`, 16 machine epsilons.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.similarity.kernel import Pairwise, UnitScale
from jndpp.numerics import linalg
from jndpp.numerics.indexing import entry, with_entry

# At a unit diagonal no entry of a positive semidefinite matrix is above 1. This limit is a round choice, far enough
# above 1 that an entry beyond it is no rounding error. Such an entry makes the search fail.
_MAX_ENTRY = 4
# `margin_factor` takes the rounding error of a pivot to be the noise level divided by this, which is 4 machine
# epsilons.
_NOISE_PER_PIVOT_ERROR = 4


class UnitRows(NamedTuple):
    """The kernel of n items, with its similarity scaled to a unit diagonal.

    Attributes:
        row: a function from an item to its row `[n]` of the scaled S, without δ.
        scale: the scaling. Its `shrink` multiplies an item's row and column, and its `log_scale` is −2 log(`shrink`).
            The scaled diagonal is `own` + `added`, where `added` is the share of δ.
        log_quality: `[n]`, the log of each item's quality.
    """

    row: Callable[[jax.Array], jax.Array]
    scale: UnitScale
    log_quality: jax.Array

    @classmethod
    def of(cls, parts: Pairwise) -> "UnitRows":
        """Return the kernel `parts` in this form. Its `source` computes a row of S only when `row` is called."""
        scale, rows = parts.unit_scale(None), parts.source.toward(None)

        def row(item: jax.Array) -> jax.Array:
            return checked(rows(item[None])[0] * scale.shrink * entry(scale.shrink, item))

        return cls(row=row, scale=scale, log_quality=parts.log_qualities())

    @property
    def log_scale(self) -> jax.Array:
        """The log of the factor `[n]` that turns a scaled residual into that of the unscaled S."""
        return self.scale.log_scale

    @property
    def valid(self) -> jax.Array:
        """False if a diagonal entry or a quality is NaN or infinite, or a diagonal entry is negative."""
        return (self.log_quality + self.log_scale < jnp.inf).all()


class EntryResiduals(NamedTuple):
    """The scaled residuals of all items given Y, with the methods that `search.Search` needs of them.

    The residual of item i is `rest[i]` + `added[i]`. Only the first term is ever subtracted from, so the residual is
    never below δ_i, whatever the rounding.

    Attributes:
        factors: F, `[capacity, n]`, with a row for each item of Y and then zeros.
        rest: `[n]`, the residual without δ. It is zero once it is only rounding error, and NaN if an entry that was
            read for the item was not valid.
        added: `[n]`, the scaled δ.
    """

    factors: jax.Array
    rest: jax.Array
    added: jax.Array

    @classmethod
    def of(cls, kernel: UnitRows, capacity: int) -> "EntryResiduals":
        """Return the residuals for an empty Y, with room to take `capacity` items."""
        own = kernel.scale.own
        return cls(factors=jnp.zeros((capacity, len(own)), own.dtype), rest=own, added=kernel.scale.added)

    @property
    def can_go_stale(self) -> bool:
        """False: computing the residuals anew would not make them more accurate than the entries of S allow."""
        return False

    def scores(self) -> jax.Array:
        """Return the scaled residuals, `[n]`."""
        return self.rest + self.added

    def taking(self, kernel: UnitRows, chosen: Sequence[jax.Array], slot: jax.Array, taken: jax.Array) -> Self:
        """Return the residuals with the one item in `chosen` added to Y, which so far holds `slot` items.

        If the flag `taken` is False, only a row of zeros is written, and nothing is subtracted from the residuals.
        """
        (item,) = chosen
        pivot = jnp.where(taken, entry(self.scores(), item), 1)
        factor = (kernel.row(item) - entry(self.factors, item, 1) @ self.factors) * lax.rsqrt(pivot)
        # In exact arithmetic f_i² is at most `rest[i]`. Enforcing that keeps the errors from growing where rounding has
        # made S slightly indefinite.
        limit = jnp.sqrt(self.rest)
        factor = jnp.clip(jnp.where(taken, factor, 0), -limit, limit)
        rest = above_noise(self.rest - factor**2 * margin_factor(pivot))
        return self._replace(factors=with_entry(self.factors, slot, factor), rest=rest)


def checked(entries: jax.Array) -> jax.Array:
    """Return `entries` of the scaled S, with NaN in place of any that is too large for a valid similarity."""
    return jnp.where(jnp.abs(entries) <= _MAX_ENTRY, entries, jnp.nan)


def margin_factor(pivots: jax.Array) -> jax.Array:
    """Return the factor, above 1, by which f_i² is multiplied before it is subtracted, for rows with these pivots.

    f_i² is in proportion to 1 / pivot, so an error e in the pivot gives it a relative error of e / pivot, which is
    large for a small pivot. The factor is 1 + e / pivot. Subtracting that much more keeps an item from being chosen for
    a residual that is only this error.
    """
    return 1 + linalg.noise_level(pivots) / _NOISE_PER_PIVOT_ERROR / pivots


def above_noise(rest: jax.Array) -> jax.Array:
    """Return the scaled residuals `rest`, with zero for those at or below the noise level. NaN stays."""
    return jnp.where(rest <= linalg.noise_level(rest), 0, rest)
