"""Algorithm 1 of Han et al. (2022), after Poulson (2019): decide the items one after another, in O(Md²).

With the marginal kernel K = Z W Zᵀ, start from Q = W. Take item i with probability pᵢ = zᵢᵀ Q zᵢ, and subtract 1 from
pᵢ if it is not taken. Then Q ← Q − Q zᵢ zᵢᵀ Q / pᵢ conditions the later items on that decision.

`sample_cholesky` is the algorithm's left side, for a dense K. `sample_cholesky_low_rank` is its right side, for one
block of items: it runs the left side on the block's own small kernel, and gives all the block's updates of Q as one
matrix product. The class `Cholesky` cuts the items into blocks, and guards against rounding error.
"""

import math
from collections.abc import Callable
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

# The most items in a block. A larger block makes fewer updates of Q, but each of its items costs the square of its
# size. A dense kernel takes more, since there each block updates an M×M matrix.
_BLOCK, _DENSE_BLOCK = 32, 52
# Up to this many items, a sort gathers the chosen ones as quickly as a scatter, and compiles sooner.
_MAX_SORTED = 128
# A typical update of Q is about 1/M of Q. At this M it keeps only about 8 of float32's 24 bits, so over more items the
# sum is compensated, at the cost of a second matrix.
_MAX_UNCOMPENSATED = 2**16
# A conditional probability this far outside [0, 1] shows a kernel that is invalid, not one that was rounded. It is a
# round choice: a smaller one catches more invalid kernels, and fails more valid ones.
_SLACK = 1e-2


def sample_cholesky(K: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Algorithm 1, left side: decide the items of a marginal kernel K `[n, n]` in order, from uniforms `u` `[n]`.

    Returns:
        The probabilities p `[n]`, such that the sample is Y = {i : uᵢ ≤ pᵢ}, and (K − diag(i ∉ Y))⁻¹ `[n, n]`. The
        updates are Gaussian elimination, so carrying them out on the decided rows too yields that inverse.
    """

    def visit(previous: _Elimination, i: jax.Array) -> tuple[_Elimination, jax.Array]:
        K = previous.apply()  # K ← K − K[:, i] K[i, :] / pᵢ, for the item before this one.
        column, row, is_i = entry(K, i, 1), entry(K, i), jnp.arange(len(K)) == i
        p_i = entry(row, i)
        pivot = jnp.where(entry(u, i) <= p_i, p_i, p_i - 1)
        return _Elimination.of(K, column, row, pivot, is_i), p_i

    # One more step applies the last item's update. The probability that it reads is not used.
    items = np.arange(len(K) + 1, dtype=np.int32) % len(K)
    end, p = scan(visit, _Elimination.identity(K, u), items)
    return p[:-1], end.matrix


def sample_cholesky_low_rank(
    Q: jax.Array, Z: jax.Array, u: jax.Array, add_diagonal: Callable[[jax.Array], jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """Algorithm 1, right side, for the n items with the rows `Z` `[n, d]` and the uniforms `u` `[n]`.

    `add_diagonal` adds these items' share of a diagonal term to their kernel Z Q Zᵀ. The paper has no such term.

    Returns:
        The probabilities p `[n]`, and the sum `[d, d]` of the updates Q zᵢ zᵢᵀ Q / pᵢ, to subtract from Q.
    """
    ZQ, QZt = Z @ Q, Q @ Z.T
    p, inverse = sample_cholesky(add_diagonal(ZQ @ Z.T), u)
    return p, QZt @ (inverse @ ZQ)


class _Scan(NamedTuple):
    """The state of the scan over blocks.

    Attributes:
        inner: the paper's Q, `[d, d]`.
        lost: `[d, d]`, what rounding took from its updates (Kahan summation), or None if that is not tracked.
    """

    inner: jax.Array
    lost: jax.Array | None

    def subtract(self, update: jax.Array) -> "_Scan":
        """Return the state with Q − `update`."""
        if self.lost is None:
            return _Scan(inner=self.inner - update, lost=None)
        update += self.lost
        inner = self.inner - update
        return _Scan(inner=inner, lost=(inner - self.inner) + update)


class _Elimination(NamedTuple):
    """A step of Gauss–Jordan elimination that is still to be applied. Reading it a step ahead lets it vectorise.

    Attributes:
        matrix: `[n, n]`, before the step.
        column: `[n]`, the pivot's column, with −1 at the pivot.
        row: `[n]`, the pivot's row with 1 at the pivot, divided by the pivot.
        others: `[n]`, 0 at the pivot and 1 elsewhere.
    """

    matrix: jax.Array
    column: jax.Array
    row: jax.Array
    others: jax.Array

    @classmethod
    def of(cls, matrix: jax.Array, column: jax.Array, row: jax.Array, pivot: jax.Array, at: jax.Array) -> Self:
        """Return the step for the `column` and `row` that the mask `at` `[n]` marks."""
        others = 1 - at.astype(matrix.dtype)
        return cls(matrix=matrix, column=jnp.where(at, -1, column), row=jnp.where(at, 1, row) / pivot, others=others)

    @classmethod
    def identity(cls, matrix: jax.Array, like: jax.Array) -> Self:
        """Return the step that changes nothing, with vectors of the shape and dtype of `like`."""
        zeros = jnp.zeros_like(like)
        return cls(matrix=matrix, column=zeros, row=zeros, others=zeros + 1)

    def apply(self) -> jax.Array:
        return self.matrix * self.others[:, None] * self.others - self.column[:, None] * self.row


@frozen_pytree
class Cholesky(Algorithm):
    """Draws from the marginal kernel K = Z W Zᵀ + diag(`diagonal`).

    Attributes:
        features: Z, `[M, d]`, or None where `inner` is the whole kernel.
        inner: W, `[d, d]`.
        rank: the most items that a sample can have.
        diagonal: `[M]`, or None.
    """

    name = "cholesky"

    features: jax.Array | None
    inner: jax.Array
    rank: jax.Array
    diagonal: jax.Array | None = None

    @classmethod
    def prepare(cls, form: CanonicalForm) -> Self:
        return cls(features=form.basis, inner=form.marginal, rank=form.rank)

    @staticmethod
    def cost(work: Workload, kind: Kind) -> float:
        return work.num_items * (1.25 + 9e-5 * work.rank**2)

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        num_items = len(self.inner if self.features is None else self.features)
        block = math.ceil(num_items / math.ceil(num_items / _DENSE_BLOCK)) if self.features is None else _BLOCK
        block = min(block, num_items)
        # `firsts` holds each block's first undecided item. The last block starts earlier, to stay inside the array.
        firsts = np.arange(0, num_items, block, dtype=np.int32)
        starts = np.minimum(firsts, num_items - block)

        # Each item has its own uniform, whatever the blocks. Rounding must not reject an item that is certain.
        u = uniform(key, (num_items,), self.inner.dtype, fine=True)
        u = jnp.minimum(u, 1 - linalg.noise_level(u))
        u = jnp.concatenate([u[: firsts[-1]], u[starts[-1] :]]).reshape(-1, block)

        lost = jnp.zeros_like(self.inner) if num_items > _MAX_UNCOMPENSATED else None
        _, p = scan(self._decide_block, _Scan(inner=self.inner, lost=lost), (starts, firsts, u))

        numbers, taken = starts[:, None] + jnp.arange(block, dtype=jnp.int32), u <= p
        draw = self._gather(numbers, taken, num_items, width)
        return failed_unless((jnp.abs(p - 0.5) <= 0.5 + _SLACK).all(), draw)

    def working_elements(self, width: int) -> int:
        return 4 * self.inner.size + 8 * len(self.inner if self.features is None else self.features)

    def gains_from_threads(self, kind: Kind, width: int) -> bool:
        return True

    def _decide_block(self, state: _Scan, block: tuple[jax.Array, ...]) -> tuple[_Scan, jax.Array]:
        """Return the state after one block, and its items' probabilities `[n]`.

        The block has the items from `start` on, one for each of the uniforms `u` `[n]`. Those before `first` are
        decided already, so their rows are zeroed, which gives them probability 0 and no update.
        """
        start, first, u = block
        undecided = start + jnp.arange(len(u)) >= first

        def of_block(array: jax.Array, axis: int = 0) -> jax.Array:
            return lax.dynamic_slice_in_dim(array, start, len(u), axis, allow_negative_indices=False)

        def add_diagonal(kernel: jax.Array) -> jax.Array:
            return kernel if self.diagonal is None else kernel + jnp.diag(of_block(self.diagonal) * undecided)

        if self.features is None:  # Z is the identity, so products with it are slices of Q.
            rows, columns = of_block(state.inner) * undecided[:, None], of_block(state.inner, 1) * undecided
            p, inverse = sample_cholesky(add_diagonal(of_block(rows, 1) * undecided), u)
            update = columns @ (inverse @ rows)
        else:
            Z = of_block(self.features) * undecided[:, None]
            p, update = sample_cholesky_low_rank(state.inner, Z, u, add_diagonal)
        return state.subtract(update), p

    def _gather(self, numbers: jax.Array | np.ndarray, taken: jax.Array, num_items: int, width: int) -> Sample:
        """Return the sample of the item `numbers` that are `taken`. Both are `[blocks, n]`."""
        if num_items <= _MAX_SORTED:
            items = padded_to(jnp.sort(jnp.where(taken, numbers, num_items), axis=None), width)
        else:
            items = compact(jnp.where(taken, numbers, PADDING).reshape(-1), width)
        # Once the rank is used up, only rounding error could choose another item.
        size = jnp.minimum(taken.sum(dtype=jnp.int32), self.rank)
        items = jnp.where(jnp.arange(width) < size, items, PADDING)
        return Sample(items=items, size=size, num_proposals=jnp.int32(1), ok=size <= width)
