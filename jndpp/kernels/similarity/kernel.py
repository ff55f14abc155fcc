"""The kernel type that `from_similarity` and `from_points` return, and how the array code sees it.

It is L = Q^½ (S + diag(δ)) Q^½, the decomposition into quality and similarity of Kulesza and Taskar (2012), section
3.1, for a symmetric S whose entries are computed on demand.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.kernels.kernel import Frozen, pytree
from jndpp.kernels.similarity.sources import Source
from jndpp.numerics import linalg
from jndpp.numerics.pytrees import frozen_pytree


class UnitScale(NamedTuple):
    """For some items, the constant factors that give S + diag(δ) a unit diagonal. All are `[n]`.

    Attributes:
        shrink: the factor for an item's row and column; 0 for padding.
        own: S_ii after that, and 0 where it is rounding error.
        added: δ_i after that, with any faint jitter of S itself, which `own` then leaves out.
        log_scale: −2 log(shrink), or −inf for a row of zeros. NaN if the item's data is not valid.
    """

    shrink: jax.Array
    own: jax.Array
    added: jax.Array
    log_scale: jax.Array


@frozen_pytree
class Pairwise:
    """L = Q^½ (S + diag(δ)) Q^½, known entry by entry. It is the counterpart of `Parts`, which has features.

    Attributes:
        source: gives the entries of S.
        diagonal: δ, `[M]`, or None for zero.
        log_quality: the log of the diagonal of Q, `[M]`, or None for zero.
    """

    symmetric = True

    source: Source
    diagonal: jax.Array | None
    log_quality: jax.Array | None

    @property
    def num_items(self) -> int:
        return self.source.table.shape[-2]

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    @property
    def largest(self) -> int:
        """An upper bound on the size of a sample, from the shapes alone."""
        return self.num_items

    def qualities(self) -> jax.Array:
        """Return the log-qualities `[M]`, which are zeros if the kernel has none."""
        return jnp.zeros(self.num_items, self.dtype) if self.log_quality is None else self.log_quality

    def unit_scale(self, items: jax.Array | None) -> UnitScale:
        """Return the scaling to a unit diagonal of the subset `items` `[n]`, or of all M items if it is None."""
        present, numbers = (True, None) if items is None else (items >= 0, jnp.maximum(items, 0))
        own, magnitudes = self.source.diagonal(numbers), lax.stop_gradient(self.source.magnitudes(numbers))
        added = jnp.zeros_like(own) if self.diagonal is None else self.diagonal[... if items is None else numbers]
        total = jnp.maximum(magnitudes, 0) + lax.stop_gradient(added)
        if (jitter := self.source.jitter(numbers)) is not None:
            own, added = own - jitter, added + jitter
        shrink = lax.rsqrt(linalg.positive_or_one(total)) * present
        # A diagonal entry may be negative by rounding. The limit is a round choice between allowing that and hiding a
        # matrix that is no kernel.
        own, valid = own * shrink * shrink, jnp.isfinite(total) & (magnitudes >= -1e-3 * magnitudes.max(initial=0))
        own = jnp.where(own <= linalg.noise_level(own) * magnitudes * shrink * shrink, 0, own)
        log_scale = jnp.where(present, jnp.where(valid, jnp.log(total), jnp.nan), 0)
        return UnitScale(shrink=shrink, own=own, added=added * shrink * shrink, log_scale=log_scale)


@pytree
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class SimilarityKernel(Frozen):
    """A symmetric L-ensemble from `from_similarity` or `from_points`. A frozen pytree; only `num_items` is public.

    It goes wherever a `Kernel` does. `greedy_map`, `log_det`, `recommend` and `condition` read only the rows that they
    need. Probabilities and samples factorise the M×M matrix, in O(M³), which a concrete kernel does only once.

    >>> kernel = jndpp.from_points([[0.0], [0.1], [5.0]])
    >>> kernel.num_items, jndpp.sample(jax.random.key(0), kernel, size=2).items.shape
    (3, (2,))
    """

    _pairwise: Pairwise

    def __init__(self, *_: Any, **__: Any) -> None:
        raise TypeError("build a SimilarityKernel with from_similarity or from_points")

    @property
    def num_items(self) -> int:
        """M, the size of the catalogue."""
        return self._pairwise.num_items

    def _with(self, **changes: Any) -> Self:
        return self._unchecked(dataclasses.replace(self._pairwise, **changes))

    def __repr__(self) -> str:
        return f"SimilarityKernel({type(self._pairwise.source).__name__}, num_items={self.num_items})"


def pairwise_of(kernel: SimilarityKernel) -> Pairwise:
    return kernel._pairwise
