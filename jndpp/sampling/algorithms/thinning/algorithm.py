"""The thinning sampler: preparing for `reveal.py`, which draws one sample, and adding given items and sizes to it.

Given items start as revealed ones. For a size k, the draws come from cL at a scale c where the mean size is about k,
until one has k items. Among the sets of one size, det(cL_Y) = cᵏ det L_Y gives the same distribution at any c.
docs/algorithms.md derives the sampler.
"""

import math
from typing import Self

import jax
import jax.numpy as jnp

from jndpp.kernels.marginal.scaled import ScaledMatrix
from jndpp.kernels.minors import row_basis
from jndpp.kernels.subsets import PADDING, compact, is_subset, rows_of, size_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import bisect
from jndpp.numerics.pytrees import frozen_pytree
from jndpp.sampling.algorithms.thinning.marginal import Blocks, Dense, WideRange
from jndpp.sampling.algorithms.thinning.reveal import InBasis, Revealed, conditional, reveal, start
from jndpp.sampling.steps.algorithm import KINDS, Algorithm, Kind, Request
from jndpp.sampling.steps.form import CanonicalForm, Workload
from jndpp.sampling.steps.randomness import leverage_table
from jndpp.sampling.steps.result import Sample, finish
from jndpp.sampling.steps.wrappers import until_size

# Bisections of the log of the scale. A rough scale costs only more tries, and biases nothing.
_SEARCH_STEPS = 12
# At this width, a draw rarely meets a solve large enough for OpenBLAS to start threads of its own.
_MAX_THREADED_WIDTH = 64


@frozen_pytree
class Thinning(Algorithm):
    """The prepared state, for L = scale · left · A · rightᵀ.

    Attributes:
        kernel: L / scale.
        scale: the factor that was taken out of A to give it a norm of about 1.
        weakest: the smallest singular value of L / scale within its rank, which bounds the search for a scale.
    """

    name = "thinning"
    serves = KINDS

    kernel: InBasis
    scale: jax.Array
    weakest: jax.Array

    @classmethod
    def prepare(cls, form: CanonicalForm) -> Self:
        left, right, blocks = form.basis, None, None
        if form.diagonalization is not None:
            real, imag, vectors, dual = form.diagonalization
            blocks = Blocks(real=real, imag=imag)
            if vectors is not None and dual is not None:
                left, right = _transformed(form.basis, vectors), _transformed(form.basis, dual)
        core, scale, weakest = _normalized(form.core, blocks, form.rank)
        return cls(
            kernel=InBasis(left=left, right=right, core=core, rank=form.rank, table=leverage_table(form.basis)),
            scale=scale,
            weakest=weakest,
        )

    @classmethod
    def of_any_range(cls, basis: jax.Array, core: ScaledMatrix) -> Self:
        """Return the sampler for an orthonormal `basis` `[M, r]` and a core with entries of any range.

        It serves plain draws only.
        """
        one = jnp.ones((), basis.dtype)
        return cls(
            kernel=InBasis(
                left=basis,
                right=None,
                core=WideRange(core),
                rank=jnp.int32(basis.shape[1]),
                table=leverage_table(basis),
            ),
            scale=one,
            weakest=one,
        )

    @staticmethod
    def cost(work: Workload, kind: Kind) -> float:
        if kind.size and work.symmetric:
            return math.inf  # Others need no retries there.
        steps = work.size + 2 + 2.5 * math.log1p(work.size)
        step = 13 + 0.08 * work.rank + 0.015 * work.size**2 + 2e-4 * work.size**2 * work.rank
        solve = 0 if work.diagonalized else 5 + 0.01 * work.rank**2 + 8e-5 * work.rank**3
        tries = 1 + 2.5 * math.sqrt(work.size) if kind.size else 1
        return tries * steps * (step + solve)

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        kernel, (given, size) = self.kernel, request
        revealed, possible = _reveal_given(kernel, jnp.full(1, PADDING, jnp.int32) if given is None else given, width)
        if size is None:
            end = reveal(key, kernel, start(kernel, revealed, self.scale, possible, width), width)
            return finish(end.revealed.items, end.size, 1, end.ok, width)

        # Every scale gives the same distribution among the samples of one size, so retrying until it fits is exact.
        scale, reachable = _scale_for(self, revealed, size)
        progress = start(kernel, revealed, scale, possible & reachable & (size <= width), width)

        def attempt(key: jax.Array) -> Sample:
            end = reveal(key, kernel, progress, size)
            return Sample(items=end.revealed.items, size=end.size, num_proposals=jnp.int32(1), ok=end.ok)

        return finish(*until_size(key, attempt, size, progress.ok, width), width)

    def working_elements(self, width: int) -> int:
        rank = self.kernel.left.shape[1]
        return 2 * rank * (rank + width)

    def gains_from_threads(self, kind: Kind, width: int) -> bool:
        return not kind.size and width <= _MAX_THREADED_WIDTH and isinstance(self.kernel.core, Blocks)


@compiled
def _normalized(core: jax.Array, blocks: Blocks | None, rank: jax.Array) -> tuple[Blocks | Dense, jax.Array, jax.Array]:
    """Return A divided by its largest entry, that entry's size, and the `weakest` of `Thinning`.

    A is returned as `blocks` if there are any, and otherwise as the matrix `core` `[r, r]`.
    """
    scale = jnp.abs(core).max()
    divisor = linalg.positive_or_one(scale)
    weakest = linalg.left_svd(core / divisor)[0][jnp.maximum(rank - 1, 0)]
    normalized = jax.tree.map(lambda part: part / divisor, blocks or Dense(core))
    return normalized, scale, jnp.maximum(weakest, linalg.noise_level(core) ** 3)


@compiled
def _transformed(basis: jax.Array, matrix: jax.Array) -> jax.Array:
    return basis @ matrix


def _reveal_given(kernel: InBasis, given: jax.Array, width: int) -> tuple[Revealed, jax.Array]:
    """Return the padded subset `given` as revealed items, and whether they can appear together in `width` items."""
    items = compact(given, min(len(given), width))

    def orthonormal_rows(features: jax.Array) -> tuple[jax.Array, jax.Array]:
        rows = rows_of(features, items)
        basis = row_basis(rows, items >= 0)
        return basis.mixing @ rows, basis.condition

    left, condition = orthonormal_rows(kernel.left)
    right = None if kernel.right is None else orthonormal_rows(kernel.right)[0]
    valid = is_subset(given, len(kernel.left))
    independent = (condition * linalg.noise_level(left) < 1) & (size_of(given) <= jnp.minimum(kernel.rank, width))
    return Revealed(items=items, left=left, right=right), valid & independent


def _scale_for(sampler: Thinning, given: Revealed, size: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return a scale at which samples that hold `given` have about `size` items, and whether that size is possible.

    `inference/scale.py` would make a pass over the items at each step, which this search in the basis U avoids.
    """
    kernel, num_given, num_features = sampler.kernel, size_of(given.items), given.left.shape[1]
    wanted = size - num_given
    # No finite scale reaches either end of the range of sizes, so aim a little inside it.
    goal = jnp.minimum(wanted + 0.25, kernel.rank - num_given - 0.25).astype(sampler.scale.dtype)
    # The search runs from a scale at which next to no item arrives, to one at which nearly all that can do.
    low, high = jnp.full_like(goal, math.log(1e-5 / num_features)), jnp.log(1e3 * num_features / sampler.weakest)
    low, high = bisect(lambda log: conditional(kernel, given, jnp.exp(log)).rate <= goal, low, high, _SEARCH_STEPS)
    scale = jnp.exp((low + high) / 2)
    odd_size_of_skew = ~kernel.core.has_symmetric_part() & (size % 2 == 1)
    # If far more items arrive than were aimed at, the given ones force them in at every scale.
    needs_more = conditional(kernel, given, scale).rate > 1.05 * wanted + 0.75
    return scale, (wanted >= 0) & (size <= kernel.rank) & ~odd_size_of_skew & ~needs_more
