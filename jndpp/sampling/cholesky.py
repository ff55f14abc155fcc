"""The Cholesky sampler, which decides the items one after another: Algorithm 1 of Han et al., after Poulson (2019).

Item i is taken with probability p_i = K_ii. The Schur complement K − K[:, i] K[i, :] / pivot then conditions the later
items on that decision, where the pivot is p_i if it was taken and p_i − 1 if not.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.kernels.subsets import PADDING, compact
from jndpp.numerics import linalg
from jndpp.numerics.pytrees import Frozen, pytree
from jndpp.numerics.wide import widen
from jndpp.sampling.orthonormal import Orthonormal
from jndpp.sampling.randomness import uniform
from jndpp.sampling.result import Sample, drawn

_BLOCK = 32
# An update of Q is about 1 / M of it, so for more items than this Q is kept wide.
_MAX_NARROW = 2**16
# A probability this far outside [0, 1] shows a kernel that is invalid, and not one that was rounded.
_SLACK = 1e-2


def sample_cholesky(K: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Algorithm 1, left side: decide the items of a marginal kernel `[n, n]`, taking item i if u_i ≤ p_i.

    Returns p, and (K − D)⁻¹ for the diagonal D that marks the items not taken. The updates are Gauss–Jordan steps on
    K − D, so they leave that inverse in the rows and columns that have been decided.
    """

    def decide(update: Any, i: Any) -> tuple[Any, jax.Array]:
        # Each step applies the update of the one before, which lets XLA vectorise the write.
        K, column, row, others = update
        K = K * others[:, None] * others - column[:, None] * row
        column, row, is_i = linalg.entry(K, i, axis=1), linalg.entry(K, i), jnp.arange(len(K), dtype=jnp.int32) == i
        p = linalg.entry(row, i)
        pivot = jnp.where(linalg.entry(u, i) <= p, p, p - 1)
        return (K, jnp.where(is_i, -1, column), jnp.where(is_i, 1, row) / pivot, 1 - is_i.astype(K.dtype)), p

    zeros, items = jnp.zeros_like(u), np.arange(len(K) + 1, dtype=np.int32) % len(K)
    (inverse, *_), p = lax.scan(decide, (K, zeros, zeros, zeros + 1), items)
    return p[:-1], inverse


def sample_cholesky_low_rank(
    Q: jax.Array, Z: jax.Array, u: jax.Array, diagonal: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Algorithm 1, right side: decide n items with the marginal kernel Z Q Zᵀ + diag(`diagonal`), for Z `[n, d]`.

    Returns p, and what to subtract from Q. That is the sum of the paper's n updates Q z_i z_iᵀ Q / pivot.
    """
    ZQ, QZt = Z @ Q, Q @ Z.T
    p, inverse = sample_cholesky(ZQ @ Z.T + jnp.diag(diagonal), u)
    return p, QZt @ (inverse @ ZQ)


@pytree
class Cholesky(Frozen):
    """Draws from K = Z W Zᵀ + diag(`diagonal`) in O(Md²), a block of items at a time."""

    name = "cholesky"

    features: jax.Array
    inner: jax.Array
    diagonal: jax.Array | None = None

    @classmethod
    def prepare(cls, form: Orthonormal) -> Self:
        return cls(form.basis(None), form.inner.astype(form.dtype))

    def draw(self, key: jax.Array, width: int) -> Sample:
        (num_items, rank), dtype = self.features.shape, self.inner.dtype
        block = min(_BLOCK, num_items)
        # The last block is moved back to fit, and the items that it shares with the one before get rows of zeros.
        firsts = np.arange(0, num_items, block, dtype=np.int32)
        starts = np.minimum(firsts, num_items - block)
        # An item that is certain must be taken even if rounding has lowered its probability.
        u = jnp.minimum(uniform(key, (len(starts), block)).astype(dtype), 1 - linalg.noise_level(self.inner))

        def decide_block(Q: jax.Array, each: Any) -> tuple[jax.Array, jax.Array]:
            start, first, u = each
            is_new = start + jnp.arange(block, dtype=jnp.int32) >= first
            Z = lax.dynamic_slice_in_dim(self.features, start, block) * is_new[:, None]
            added = (
                jnp.zeros_like(u) if self.diagonal is None else lax.dynamic_slice_in_dim(self.diagonal, start, block)
            )
            p, update = sample_cholesky_low_rank(Q.astype(dtype), Z, u, added * is_new)
            return Q - update, p

        _, p = lax.scan(
            decide_block, self.inner if num_items <= _MAX_NARROW else widen(self.inner), (starts, firsts, u)
        )
        taken = jnp.where(u <= p, starts[:, None] + jnp.arange(block, dtype=jnp.int32), PADDING).ravel()
        # Once the rank is used up, only rounding error could take another item.
        most = num_items if self.diagonal is not None else min(num_items, rank)
        return drawn(compact(taken, min(most, width + 1)), (jnp.abs(p - 0.5) <= 0.5 + _SLACK).all())
