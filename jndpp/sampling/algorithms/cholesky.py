"""The O(Md²) sampler (the paper's Algorithm 1, right side): one scan over the items, deciding each in turn.

The scan takes the items a block at a time. Within a block it runs the algorithm's left side on the block's own small
kernel, and then applies all the rank-one updates to Q as one matrix product.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.kernels.subsets import PADDING, compact, padded_to
from jndpp.numerics import linalg
from jndpp.numerics.indexing import entry
from jndpp.numerics.loops import scan
from jndpp.numerics.pytrees import frozen_pytree
from jndpp.sampling.steps.algorithm import Algorithm, Kind, Request
from jndpp.sampling.steps.form import CanonicalForm, Workload
from jndpp.sampling.steps.randomness import uniform
from jndpp.sampling.steps.result import Sample, failed_unless

# The most items in a block. A dense kernel takes more, since there each block updates an M×M matrix.
_BLOCK, _DENSE_BLOCK = 32, 52
# Up to this many items, a sort gathers the chosen ones as quickly as a scatter, and compiles sooner.
_MAX_SORTED = 128
# Over more items than this, an update of Q comes so near its last digit that the sum must be compensated.
_MAX_UNCOMPENSATED = 2**16
# A conditional probability this far outside [0, 1] shows a kernel that is invalid, not one that was rounded.
_SLACK = 1e-2


class _Scan(NamedTuple):
    """Loop state. `inner` is the paper's Q, and `lost` is what rounding took from its updates (Kahan summation)."""

    inner: jax.Array
    lost: jax.Array | None


class _Elimination(NamedTuple):
    """Inner loop state: a matrix and its next pivot. Read a step ahead, the pivot lets the update vectorise."""

    matrix: jax.Array
    column: jax.Array
    row: jax.Array
    others: jax.Array


@frozen_pytree
class Cholesky(Algorithm):
    """The marginal kernel's `features` `[M, d]`, `inner` `[d, d]` and `diagonal`, and the most items of a sample.

    `features` is None where `inner` is the whole kernel.
    """

    name = "cholesky"

    features: jax.Array | None
    inner: jax.Array
    rank: jax.Array
    diagonal: jax.Array | None = None

    @classmethod
    def prepare(cls, form: CanonicalForm) -> Self:
        return cls(form.basis, form.marginal, form.rank)

    @staticmethod
    def cost(work: Workload, kind: Kind) -> float:
        return work.num_items * (1.25 + 9e-5 * work.rank**2)

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        num_items = len(self.inner if self.features is None else self.features)
        block = math.ceil(num_items / math.ceil(num_items / _DENSE_BLOCK)) if self.features is None else _BLOCK
        block = min(block, num_items)
        firsts = np.arange(0, num_items, block, dtype=np.int32)
        # The last block is moved back to stay inside the array, and ignores the items that it meets again.
        starts = np.minimum(firsts, num_items - block)
        # Each item has its own threshold, whatever the blocks. Rounding must not reject an item that is certain.
        thresholds = uniform(key, (num_items,), self.inner.dtype, fine=True)
        thresholds = jnp.minimum(thresholds, 1 - linalg.noise_level(thresholds))
        thresholds = jnp.concatenate([thresholds[: firsts[-1]], thresholds[starts[-1] :]]).reshape(-1, block)
        lost = jnp.zeros_like(self.inner) if num_items > _MAX_UNCOMPENSATED else None
        _, probs = scan(self._visit, _Scan(self.inner, lost), (starts, firsts, thresholds))

        numbers, taken = starts[:, None] + jnp.arange(block, dtype=jnp.int32), thresholds <= probs
        if num_items <= _MAX_SORTED:
            items = padded_to(jnp.sort(jnp.where(taken, numbers, num_items), axis=None), width)
        else:
            items = compact(jnp.where(taken, numbers, PADDING).reshape(-1), width)
        # Once the rank is used up, only rounding error could choose another item.
        size = jnp.minimum(taken.sum(dtype=jnp.int32), self.rank)
        draw = Sample(jnp.where(jnp.arange(width) < size, items, PADDING), size, jnp.int32(1), size <= width)
        return failed_unless((jnp.abs(probs - 0.5) <= 0.5 + _SLACK).all(), draw)

    def working_elements(self, width: int) -> int:
        return 4 * self.inner.size + 8 * len(self.inner if self.features is None else self.features)

    def gains_from_threads(self, kind: Kind, width: int) -> bool:
        return True

    def _visit(self, state: _Scan, block: tuple[jax.Array, ...]) -> tuple[_Scan, jax.Array]:
        """Decide the items from `start` on, one for each threshold, and give the probability behind each decision."""
        start, first, thresholds = block
        new = start + jnp.arange(len(thresholds)) >= first

        def of_block(array: jax.Array, axis: int = 0) -> jax.Array:
            return lax.dynamic_slice_in_dim(array, start, len(new), axis, allow_negative_indices=False)

        if self.features is None:
            left, right = of_block(state.inner) * new[:, None], of_block(state.inner, 1) * new
            kernel = of_block(left, 1) * new
        else:
            rows = of_block(self.features) * new[:, None]
            left, right = rows @ state.inner, state.inner @ rows.T
            kernel = left @ rows.T
        if self.diagonal is not None:
            kernel += jnp.diag(of_block(self.diagonal) * new)
        probs, inverse = _decide(kernel, thresholds)
        return _subtract(state, right @ (inverse @ left)), probs


def _subtract(state: _Scan, update: jax.Array) -> _Scan:
    if state.lost is None:
        return _Scan(state.inner - update, None)
    update += state.lost
    inner = state.inner - update
    return _Scan(inner, (inner - state.inner) + update)


def _decide(kernel: jax.Array, thresholds: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Decide the items of a dense marginal kernel K in order.

    Returns the probability behind each decision, and (K − diag(not chosen))⁻¹: the algorithm's updates are
    Gaussian elimination, so carrying them out on the decided rows too yields that inverse.
    """

    def eliminate(state: _Elimination, item: jax.Array) -> tuple[_Elimination, jax.Array]:
        matrix = state.matrix * state.others[:, None] * state.others - state.column[:, None] * state.row
        column, row, here = entry(matrix, item, 1), entry(matrix, item), jnp.arange(len(kernel)) == item
        prob = entry(row, item)
        pivot = jnp.where(entry(thresholds, item) <= prob, prob, prob - 1)
        others = 1 - here.astype(matrix.dtype)
        return _Elimination(matrix, jnp.where(here, -1, column), jnp.where(here, 1, row) / pivot, others), prob

    # The first step has no pivot to apply, and the pivot that the last one reads is not used.
    zeros, items = jnp.zeros_like(thresholds), np.arange(len(kernel) + 1, dtype=np.int32) % len(kernel)
    end, probs = scan(eliminate, _Elimination(kernel, zeros, zeros, zeros + 1), items)
    return probs[:-1], end.matrix
