"""The O(Md²) sampler (the paper's Algorithm 1, right side): one scan over the items, deciding each in turn.

The scan takes the items a block at a time. Within a block it runs the algorithm's left side on the block's own small
kernel, and then applies all the rank-one updates to Q as one matrix product.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.subsets import PADDING, ascending, compact, size_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import scan
from jndpp.numerics.pytrees import frozen_pytree
from jndpp.sampling.steps.algorithm import Algorithm, Kind, Request
from jndpp.sampling.steps.form import CanonicalForm, Workload
from jndpp.sampling.steps.randomness import uniform
from jndpp.sampling.steps.result import Sample, finish

# The most items in a block. A dense kernel takes more, since there each block updates an M×M matrix.
_BLOCK, _DENSE_BLOCK = 32, 52
# Up to this many items, a sort gathers the chosen ones as quickly as a scatter, and compiles sooner.
_MAX_SORTED = 128
# Over more items than this, an update of Q comes so near its last digit that the sum must be compensated.
_MAX_UNCOMPENSATED = 2**16
# A conditional probability this far outside [0, 1] shows a kernel that is invalid, not one that was rounded.
_SLACK = 1e-2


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
        return _draw(key, self, width)

    def working_elements(self, width: int) -> int:
        return 4 * self.inner.size + 8 * len(self.inner if self.features is None else self.features)

    def gains_from_threads(self, kind: Kind, width: int) -> bool:
        return True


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
    prob: jax.Array


def _draw(key: jax.Array, sampler: Cholesky, width: int) -> Sample:
    num_items = len(sampler.inner if sampler.features is None else sampler.features)
    if sampler.features is None:
        block = math.ceil(num_items / math.ceil(num_items / _DENSE_BLOCK))
    else:
        block = min(_BLOCK, num_items)
    firsts = block * jnp.arange(math.ceil(num_items / block), dtype=jnp.int32)
    # The last block is moved back to stay inside the array, and ignores the items that it meets again.
    starts = jnp.minimum(firsts, num_items - block)

    def visit(state: _Scan, entry: tuple[jax.Array, ...]) -> tuple[_Scan, jax.Array]:
        start, first, thresholds = entry
        new = start + jnp.arange(block) >= first
        if sampler.features is None:
            left = lax.dynamic_slice_in_dim(state.inner, start, block) * new[:, None]
            right = lax.dynamic_slice_in_dim(state.inner, start, block, axis=1) * new
            kernel = lax.dynamic_slice_in_dim(left, start, block, axis=1) * new
        else:
            rows = lax.dynamic_slice_in_dim(sampler.features, start, block) * new[:, None]
            left, right = rows @ state.inner, state.inner @ rows.T
            kernel = left @ rows.T
        if sampler.diagonal is not None:
            kernel += jnp.diag(lax.dynamic_slice_in_dim(sampler.diagonal, start, block) * new)
        probs, inverse = _decide(kernel, thresholds)
        return _subtract(state, right @ (inverse @ left)), probs

    # Rounding must not reject an item that is certain.
    thresholds = uniform(key, (len(firsts), block), sampler.inner.dtype, fine=True)
    thresholds = jnp.minimum(thresholds, 1 - linalg.noise_level(thresholds))
    lost = jnp.zeros_like(sampler.inner) if num_items > _MAX_UNCOMPENSATED else None
    _, probs = scan(visit, _Scan(sampler.inner, lost), (starts, firsts, thresholds))

    numbers = starts[:, None] + jnp.arange(block, dtype=jnp.int32)
    chosen = jnp.where(thresholds <= probs, numbers, PADDING).reshape(-1)
    # Once the rank is used up, only rounding error could choose another item.
    size = jnp.minimum(size_of(chosen), sampler.rank)
    items = ascending(chosen) if len(chosen) <= _MAX_SORTED else compact(chosen, width)
    items = jnp.where(jnp.arange(len(items)) < size, items, PADDING)[:width]
    return finish(items, size, 1, (jnp.abs(probs - 0.5) <= 0.5 + _SLACK).all(), width)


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
    index = jnp.arange(len(kernel))

    def pivot_on(matrix: jax.Array, item: jax.Array) -> _Elimination:
        prob, here = matrix[item, item], index == item
        pivot = jnp.where(thresholds[item] <= prob, prob, prob - 1)
        column, row = jnp.where(here, -1, matrix[:, item]), jnp.where(here, 1, matrix[item]) / pivot
        return _Elimination(matrix, column, row, 1 - here.astype(matrix.dtype), prob)

    def eliminate(state: _Elimination, following: jax.Array) -> tuple[_Elimination, jax.Array]:
        matrix = state.matrix * state.others[:, None] * state.others - state.column[:, None] * state.row
        return pivot_on(matrix, following), state.prob

    end, probs = scan(eliminate, pivot_on(kernel, index[0]), jnp.roll(index, -1))
    return probs, end.matrix
