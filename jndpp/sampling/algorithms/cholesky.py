"""The Cholesky sampler, which decides the M items one after another, for a symmetric or nonsymmetric DPP.

This is Algorithm 1 of Han et al., "Scalable Sampling for Nonsymmetric Determinantal Point Processes" (ICLR 2022), "the
paper" below, which follows Poulson (2019). The paper prints two versions side by side.

The left side is for a dense marginal kernel K, and takes O(M³). Item i is taken with probability pᵢ = K_ii. The "pivot"
is pᵢ if the item is taken, and pᵢ − 1 if not. The Schur complement K ← K − K[:, i] K[i, :] / pivot then conditions the
later items on that decision. Here this is `sample_cholesky`, and the body of its loop is `_decide_item`.

The right side is for K = Z W Zᵀ, where Z `[M, d]` has the rows zᵢ, and takes O(Md²). It keeps K as Z Q Zᵀ, starting
from Q = W, so that pᵢ = zᵢᵀ Q zᵢ and the update is Q ← Q − Q zᵢ zᵢᵀ Q / pivot. Here this is `sample_cholesky_low_rank`.

The class `Cholesky` adds what the paper does not have. It goes through the items a "block" of n consecutive items at a
time, so that their n updates of Q are one matrix product, and it guards against rounding error.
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

# The most items n in a block, for a low-rank K and for a dense K. A larger block makes fewer updates of Q, but each of
# its items costs O(n²). A dense K has larger blocks, because its Q is M×M and so costs more to update.
_BLOCK, _DENSE_BLOCK = 32, 52
# Up to this many items, a sort gathers the chosen ones as quickly as a scatter, and compiles sooner.
_MAX_SORTED = 128
# A typical update of Q is about 1/M of Q. At this M, subtracting it keeps only about 8 of its 24 bits in float32. So
# for more items the updates are summed with Kahan's compensation, at the cost of a second matrix.
_MAX_UNCOMPENSATED = 2**16
# A conditional probability this far outside [0, 1] shows a kernel that is invalid, not one that was rounded. It is a
# round choice: a smaller one catches more invalid kernels, and fails more valid ones.
_SLACK = 1e-2


def sample_cholesky(K: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Algorithm 1, left side: decide the items of a marginal kernel K `[n, n]` in order, by the uniforms `u` `[n]`.

    Returns:
        The probabilities p `[n]`, each given the decisions before it, so that the sample is Y = {i : uᵢ ≤ pᵢ}; and the
        matrix (K − D)⁻¹ `[n, n]`, where D is diagonal with ones at the items not in Y. The updates are Gaussian
        elimination on K − D, so carrying them out on the decided rows too yields this inverse, which blocks need.
    """
    # Each step applies the update of the item before. So one more step is needed for the last item's update. That step
    # visits item 0 again, and its probability and its own update are discarded.
    items = np.arange(len(K) + 1, dtype=np.int32) % len(K)
    end, p = scan(lambda update, i: _decide_item(update.apply(), u, i), _Elimination.identity(K, u), items)
    return p[:-1], end.matrix


def _decide_item(K: jax.Array, u: jax.Array, i: jax.Array) -> tuple["_Elimination", jax.Array]:
    """The body of Algorithm 1's loop: decide item i, where K `[n, n]` is conditioned on the earlier decisions.

    Returns the update K ← K − K[:, i] K[i, :] / pivot, which has yet to be applied, and the probability pᵢ.
    """
    column, row, is_i = entry(K, i, axis=1), entry(K, i), jnp.arange(len(K)) == i
    p_i = entry(row, i)
    is_taken = entry(u, i) <= p_i
    pivot = jnp.where(is_taken, p_i, p_i - 1)
    return _Elimination.of(K, column, row, pivot, is_i), p_i


def sample_cholesky_low_rank(
    Q: jax.Array, Z: jax.Array, u: jax.Array, add_diagonal: Callable[[jax.Array], jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """Algorithm 1, right side: decide the n items that have the rows `Z` `[n, d]`, by the uniforms `u` `[n]`.

    Given the decisions on earlier items, these n have the marginal kernel Z Q Zᵀ, so the left side can decide them.
    Their n updates Q zᵢ zᵢᵀ Q / pivot sum to Q Zᵀ (Z Q Zᵀ − D)⁻¹ Z Q, with the D of `sample_cholesky`, because n
    successive Schur complements equal one Schur complement of the block. For n = 1 this is the paper's step as printed.

    `add_diagonal` returns the `[n, n]` kernel with these items' entries of any diagonal term of K added. For the
    paper's kernels, which have no such term, it returns its argument.

    Returns:
        The probabilities p `[n]`, so that item i is taken if uᵢ ≤ pᵢ; and the sum `[d, d]` to subtract from Q.
    """
    ZQ, QZt = Z @ Q, Q @ Z.T
    p, inverse = sample_cholesky(add_diagonal(ZQ @ Z.T), u)
    return p, QZt @ (inverse @ ZQ)


class _Scan(NamedTuple):
    """The state of the scan over blocks.

    Attributes:
        inner: the paper's Q, `[d, d]`.
        lost: `[d, d]`, the part of the updates so far that was rounded away, and is added to the next one (Kahan
            summation). It is None if that is not tracked.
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
    """One step of in-place Gauss–Jordan inversion, at the position i, that has yet to be applied.

    Outside row i and column i, the step is the paper's update of K. In that row and column it builds up the inverse.
    The step is held as data so that a loop can read its row and column one iteration before it writes the matrix, which
    lets the compiler vectorise the write.

    Attributes:
        matrix: `[n, n]`, the matrix before the step.
        column: `[n]`, its column i, with −1 in place of entry i.
        row: `[n]`, its row i, with 1 in place of entry i, all divided by the pivot.
        others: `[n]`, 0 at i and 1 elsewhere.
    """

    matrix: jax.Array
    column: jax.Array
    row: jax.Array
    others: jax.Array

    @classmethod
    def of(cls, matrix: jax.Array, column: jax.Array, row: jax.Array, pivot: jax.Array, at: jax.Array) -> Self:
        """Return the step at the position that the mask `at` `[n]` marks, where `matrix` has this column and row."""
        others = 1 - at.astype(matrix.dtype)
        return cls(matrix=matrix, column=jnp.where(at, -1, column), row=jnp.where(at, 1, row) / pivot, others=others)

    @classmethod
    def identity(cls, matrix: jax.Array, like: jax.Array) -> Self:
        """Return the step that changes nothing, with vectors of the shape and dtype of `like`."""
        zeros = jnp.zeros_like(like)
        return cls(matrix=matrix, column=zeros, row=zeros, others=zeros + 1)

    def apply(self) -> jax.Array:
        """Return the matrix `[n, n]` after the step: clear row i and column i, and subtract column · row."""
        return self.matrix * self.others[:, None] * self.others - self.column[:, None] * self.row


@frozen_pytree
class Cholesky(Algorithm):
    """Draws from the marginal kernel K = Z W Zᵀ + diag(`diagonal`). It serves no given items and no fixed size.

    Attributes:
        features: Z, `[M, d]`, or None for a dense K, where Z is the identity and d = M.
        inner: W, `[d, d]`.
        rank: the most items that a sample can have.
        diagonal: `[M]`, or None for zero.
    """

    name = "cholesky"

    features: jax.Array | None
    inner: jax.Array
    rank: jax.Array
    diagonal: jax.Array | None = None

    @classmethod
    def prepare(cls, form: CanonicalForm) -> Self:
        """Return the sampler for L = U A Uᵀ with an orthonormal U, for which Z = U and W = A (I + A)⁻¹."""
        return cls(features=form.basis, inner=form.marginal, rank=form.rank)

    @staticmethod
    def cost(work: Workload, kind: Kind) -> float:
        """Return the estimated microseconds of a draw on a CPU. `benchmarks/cost_model.py` checks the coefficients."""
        return work.num_items * (1.25 + 9e-5 * work.rank**2)

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        """Return one sample with `items` `[width]`. It fails if a probability is so far out that K is not valid."""
        num_items = len(self.inner if self.features is None else self.features)
        block = self._block_size(num_items)
        # All blocks must have the same length, so the last one is moved back to overlap the one before it. `starts`
        # holds the first item of each block, and `firsts` the first that no earlier block has decided.
        firsts = np.arange(0, num_items, block, dtype=np.int32)
        starts = np.minimum(firsts, num_items - block)

        # Each item has its own uniform, so the sample does not depend on the blocks. The uniforms are above 0, so that
        # an item with pᵢ = 0 is never taken. They are kept below 1, so that an item with pᵢ = 1 is taken even if
        # rounding has lowered pᵢ. They are then laid out as `[blocks, n]`.
        u = uniform(key, (num_items,), self.inner.dtype, fine_near_zero=True)
        u = jnp.minimum(u, 1 - linalg.noise_level(u))
        u = jnp.concatenate([u[: firsts[-1]], u[starts[-1] :]]).reshape(-1, block)

        lost = jnp.zeros_like(self.inner) if num_items > _MAX_UNCOMPENSATED else None
        _, p = scan(self._decide_block, _Scan(inner=self.inner, lost=lost), (starts, firsts, u))

        numbers, taken = starts[:, None] + jnp.arange(block, dtype=jnp.int32), u <= p
        draw = self._gather(numbers, taken, num_items, width)
        all_in_unit_interval = (jnp.abs(p - 0.5) <= 0.5 + _SLACK).all()
        return failed_unless(all_in_unit_interval, draw)

    def working_elements(self, width: int) -> int:
        """Return about how many array elements a draw needs: a few copies of Q, and a few numbers for each item."""
        return 4 * self.inner.size + 8 * len(self.inner if self.features is None else self.features)

    def gains_from_threads(self, kind: Kind, width: int) -> bool:
        """Return True: a draw makes no LAPACK call, so a batch of draws may be split between host threads."""
        return True

    def _block_size(self, num_items: int) -> int:
        """Return n. For a dense K, the items are spread evenly over the fewest blocks, so that these overlap little."""
        if self.features is not None:
            return min(_BLOCK, num_items)
        num_blocks = math.ceil(num_items / _DENSE_BLOCK)
        return math.ceil(num_items / num_blocks)

    def _decide_block(self, state: _Scan, block: tuple[jax.Array, ...]) -> tuple[_Scan, jax.Array]:
        """Return the state after one block, and its items' probabilities `[n]`.

        `block` is `(start, first, u)`. The block has the n items from `start` on, and `u` `[n]` has their uniforms. The
        items before `first` are decided already, so their rows are zeroed, which gives them probability 0 and no
        update.
        """
        start, first, u = block
        undecided = start + jnp.arange(len(u)) >= first

        def of_block(array: jax.Array, axis: int = 0) -> jax.Array:
            return lax.dynamic_slice_in_dim(array, start, len(u), axis, allow_negative_indices=False)

        def add_diagonal(kernel: jax.Array) -> jax.Array:
            return kernel if self.diagonal is None else kernel + jnp.diag(of_block(self.diagonal) * undecided)

        if self.features is None:  # As in `sample_cholesky_low_rank`, but Z Q and Q Zᵀ are slices of Q.
            rows, columns = of_block(state.inner) * undecided[:, None], of_block(state.inner, 1) * undecided
            p, inverse = sample_cholesky(add_diagonal(of_block(rows, 1) * undecided), u)
            update = columns @ (inverse @ rows)
        else:
            Z = of_block(self.features) * undecided[:, None]
            p, update = sample_cholesky_low_rank(state.inner, Z, u, add_diagonal)
        return state.subtract(update), p

    def _gather(self, numbers: jax.Array | np.ndarray, taken: jax.Array, num_items: int, width: int) -> Sample:
        """Return the `Sample` of the item `numbers` that the mask `taken` marks. Both are `[blocks, n]`."""
        if num_items <= _MAX_SORTED:
            items = padded_to(jnp.sort(jnp.where(taken, numbers, num_items), axis=None), width)
        else:
            items = compact(jnp.where(taken, numbers, PADDING).reshape(-1), width)
        # Once the rank is used up, only rounding error could choose another item.
        size = jnp.minimum(taken.sum(dtype=jnp.int32), self.rank)
        items = jnp.where(jnp.arange(width) < size, items, PADDING)
        return Sample(items=items, size=size, num_proposals=jnp.int32(1), ok=size <= width)
