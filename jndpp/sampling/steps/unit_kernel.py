"""A symmetric kernel as the down-up walk reads it: L_ij = √(w_i w_j) · C_ij, where C has a unit diagonal.

The walk is a Markov chain whose stationary distribution is the k-DPP. Each step drops one of the k items, and adds one
that is proposed by its weight and accepted with its residual.

The user's kernel over M items is L = Q^½ (S + diag(δ)) Q^½, with qualities Q, a similarity S and an added diagonal δ.
Dividing the rows and columns of S + diag(δ) by the roots of its diagonal gives C, and leaves the weights w_i = L_ii.
This is the quality–diversity decomposition of Kulesza and Taskar (2012, section 3.1): det L_Y = det C_Y · Π w_i over Y.
An item's "residual" given Y is det C_{Y+j} / det C_Y, which lies between 0 and 1.

C is never stored. Its entries are computed when they are needed, from a matrix, points or features.
"""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.kernels.parts import Parts
from jndpp.kernels.similarity.kernel import Pairwise
from jndpp.kernels.similarity.sources import Products, Source
from jndpp.kernels.subsets import entries_of
from jndpp.kernels.validity import is_semidefinite
from jndpp.numerics import linalg
from jndpp.numerics.pytrees import frozen_pytree


@frozen_pytree
class UnitKernel:
    """The weights w and the entries of C. Its arrays are `[M]`, but for `valid` and those of `source`.

    Attributes:
        source: computes entries of the similarity S.
        shrink: the factor for an item's row and column that gives S + diag(δ) a unit diagonal.
        floors: δ on the scale of C. No residual can fall below this.
        noise: the rounding error of each item's residual.
        log_weights: log(w / max w), which is −inf for an item that no sample holds. A k-DPP ignores the scale of w.
        valid: False if a weight is NaN or infinite, or the inner matrix is indefinite or not symmetric. The entries of
            S off its diagonal are checked only when the walk reads them.
    """

    source: Source
    shrink: jax.Array
    floors: jax.Array
    noise: jax.Array
    log_weights: jax.Array
    valid: jax.Array

    @classmethod
    def of(cls, structure: Pairwise | Parts) -> "UnitKernel":
        """Return the unit kernel of a similarity (`Pairwise`), or of features with an inner matrix (`Parts`)."""
        kernel, valid = (structure, True) if isinstance(structure, Pairwise) else _as_pairwise(structure)
        scale, qualities = kernel.unit_scale(None), kernel.log_qualities()
        # `unit_scale(None)` scales all items, and gives the scaled S_ii as `own` and the scaled δ_i as `added`. Their
        # sum is 1 unless S is a Schur complement, from `condition`. That keeps the scaling from before the
        # conditioning, so its diagonal is smaller, and is divided out here.
        diagonal = scale.own + scale.added
        divisors = linalg.positive_or_one(diagonal)
        # The largest log-quality is subtracted first, so that a large common offset does not round the rest away.
        log_weights = _less_the_largest(qualities) + scale.log_scale + jnp.log(diagonal)
        return cls(
            source=kernel.source,
            shrink=scale.shrink * lax.rsqrt(divisors),
            floors=scale.added / divisors,
            noise=linalg.noise_level(diagonal) / divisors,
            log_weights=_less_the_largest(log_weights),
            valid=valid & (log_weights < jnp.inf).all(),
        )

    @property
    def num_items(self) -> int:
        return len(self.shrink)

    @property
    def dtype(self) -> np.dtype:
        return self.shrink.dtype

    def without_data(self) -> "UnitKernel":
        """Return the kernel without the points, matrix or features that it was made from. `with_data` puts them back.

        A compiled function copies every array that it returns. So one that makes a unit kernel returns it this way,
        and its caller adds the arrays that it has already. With an inner matrix the features have been rescaled and
        multiplied by it, so those arrays are new, and are kept.
        """
        source: Any = self.source
        if not isinstance(source, Products):
            source = None
        elif source.mixed is None:  # There is no inner matrix, so `source.rows` are the caller's own features.
            source = dataclasses.replace(source, rows=cast(Any, None))
        return dataclasses.replace(self, source=source)

    def with_data(self, structure: Pairwise | Parts) -> "UnitKernel":
        """Return a kernel from `without_data` with the data of `structure`, from which it was made, put back."""
        if isinstance(structure, Pairwise):
            return dataclasses.replace(self, source=structure.source)
        source = cast(Products, self.source)
        if source.mixed is not None:
            return self
        return dataclasses.replace(self, source=dataclasses.replace(source, rows=structure.features))

    def between(self, subset: jax.Array, items: jax.Array) -> jax.Array:
        """Return the entries of C in the rows `subset` `[k]` and the columns `items` `[n]`, as `[k, n]`.

        They leave out δ, so they are right only for two different items. A row is zero where `subset` has padding.
        """
        entries = self.source.between(jnp.maximum(subset, 0), items)
        return entries * entries_of(self.shrink, subset)[:, None] * self.shrink[items]

    def are_copies(self, subset: jax.Array, items: jax.Array, similarities: jax.Array) -> jax.Array:
        """Return the mask `[k, n]` of the pairs that are one item, or so alike that no sample holds both.

        `similarities` is `between(subset, items)`.
        """
        return (jnp.abs(similarities) >= 1 - self.noise[items] / 2) | (subset[:, None] == items)


def _less_the_largest(logs: jax.Array) -> jax.Array:
    """Return `logs` less their maximum, or as they are if all are −inf."""
    return logs - jnp.nan_to_num(logs.max(), nan=jnp.nan, neginf=0)


def _as_pairwise(parts: Parts) -> tuple[Pairwise, jax.Array]:
    """Return a kernel of features as one that is read entry by entry, and whether it is valid and symmetric."""
    kernel = parts.balanced()
    inner, valid = kernel.inner, kernel.valid & parts.is_symmetric()
    features_times_inner = None if inner is None else kernel.features @ linalg.symmetric_part(inner)
    source = Products(rows=kernel.features, mixed=features_times_inner, shrink=kernel.shrink)
    # `balanced` has moved the scale of any inner matrix into the features, and found the `shrink` that gives each row,
    # with its √δ, unit length. δ has been scaled so already, and `Products` scales each row as it reads it. `mixed` is
    # the features times the inner matrix. The squared lengths go into the qualities.
    log_quality = _less_the_largest(kernel.log_quality) + kernel.log_scale
    pairwise = Pairwise(source=source, diagonal=kernel.diagonal, log_quality=log_quality)
    return pairwise, valid & (inner is None or is_semidefinite(inner))
