"""The kernel type that `from_similarity` and `from_points` return, and the form in which compiled code takes it.

The kernel is the L-ensemble L = Q^½ (S + diag(δ)) Q^½ over M items. This is the decomposition into quality and
similarity of Kulesza and Taskar (2012), section 3.1: Q is the diagonal matrix of the squares of their qualities, and S
is a symmetric similarity. δ ≥ 0 is an optional extra diagonal. A `Source` computes entries of S on demand, so the M×M
matrix need never exist.

A subset is a vector `[n]` of item numbers in which −1 is padding. A "constant" is an array that carries no derivative.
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

# A diagonal entry of S may be negative through rounding, by up to this share of the largest among the items that
# are read together. (Padding reads item 0.) It is a round choice between allowing for rounding and hiding a matrix
# that is no kernel.
_MAX_NEGATIVE_DIAGONAL = 1e-3


class UnitScale(NamedTuple):
    """The scaling that gives S + diag(δ) a diagonal of ones, for n items. Every field is `[n]`.

    At that scale one threshold for rounding error suits all items. Item i is scaled by its total
    t_i = max(m_i, 0) + δ_i, where m_i is the source's `magnitudes`. Usually m_i is S_ii, so that `own + added` is 1. A
    source can also be the Schur complement that `condition` returns. Its m_i is S_ii before conditioning, and the sum
    is at most 1.

    Attributes:
        shrink: 1 / √t_i, the constant factor for the item's row and column. It is 1 if t_i is zero, and 0 for padding.
        own: S_ii / t_i, or 0 where that is negative or only rounding error. It leaves out any jitter that the source
            reports, which is a tiny number that the user added along the diagonal of S.
        added: δ_i / t_i, with that jitter counted as a part of δ_i. Left in `own`, a jitter would be taken for
            rounding error.
        log_scale: log t_i. It is −inf for a row of zeros, 0 for padding, and NaN if t_i is not finite or m_i is clearly
            negative.
    """

    shrink: jax.Array
    own: jax.Array
    added: jax.Array
    log_scale: jax.Array


@frozen_pytree
class Pairwise:
    """The arrays of L = Q^½ (S + diag(δ)) Q^½, as compiled code takes them, for an S that is known entry by entry.

    `Parts` plays the same role for a kernel that is given by features, and the two share the members `symmetric`,
    `num_items`, `dtype`, `size_bound` and `log_qualities`.

    Attributes:
        source: computes the entries of S.
        diagonal: δ, `[M]`, or None for zero.
        log_quality: the log of the diagonal of Q, `[M]`, or None if Q is the identity.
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
    def size_bound(self) -> int:
        """An upper bound on the size of a sample. It is M, since the shapes say nothing about the rank of S."""
        return self.num_items

    def log_qualities(self) -> jax.Array:
        """Return the log of the diagonal of Q, `[M]`, which is zero if the kernel has no qualities."""
        return jnp.zeros(self.num_items, self.dtype) if self.log_quality is None else self.log_quality

    def unit_scale(self, items: jax.Array | None) -> UnitScale:
        """Return the scaling to a unit diagonal of the subset `items` `[n]`, or of all M items if it is None."""
        present, numbers = (True, None) if items is None else (items >= 0, jnp.maximum(items, 0))
        own = self.source.diagonal(numbers)
        magnitudes = lax.stop_gradient(self.source.magnitudes(numbers))
        added = jnp.zeros_like(own) if self.diagonal is None else self.diagonal[... if items is None else numbers]
        total = jnp.maximum(magnitudes, 0) + lax.stop_gradient(added)
        if (jitter := self.source.jitter(numbers)) is not None:
            own, added = own - jitter, added + jitter

        shrink = lax.rsqrt(linalg.positive_or_one(total)) * present
        own = own * shrink * shrink
        valid = jnp.isfinite(total) & (magnitudes >= -_MAX_NEGATIVE_DIAGONAL * magnitudes.max(initial=0))
        rounding_error = linalg.noise_level(own) * magnitudes * shrink * shrink
        own = jnp.where(own <= rounding_error, 0, own)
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
        """Return a kernel in which these fields of the `Pairwise` are replaced. Nothing is checked."""
        return self._unchecked(dataclasses.replace(self._pairwise, **changes))

    def __repr__(self) -> str:
        return f"SimilarityKernel({type(self._pairwise.source).__name__}, num_items={self.num_items})"


def pairwise_of(kernel: SimilarityKernel) -> Pairwise:
    """Return the arrays of `kernel`, which are hidden from users but not from the rest of the package."""
    return kernel._pairwise
