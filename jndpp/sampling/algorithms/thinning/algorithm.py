"""The thinning sampler: it prepares a kernel for the loop in `reveal.py`, and serves given items and fixed sizes.

The kernel is L = U A Uᵀ over M items, where U `[M, r]` has orthonormal columns and the core A `[r, r]` need not be
symmetric. `reveal` draws Y with P(Y) ∝ det(cL_Y), for any scale c > 0. It does so by a process in which the items of Y
"arrive" one by one, and those that have arrived are the "revealed" set. The "rate" of that process is the expected
number of items that are still to arrive. `reveal.py` and docs/algorithms.md derive it.

Given items, which the sample must contain, are put in the revealed set before the process starts.

A sample of exactly k items is drawn by retrying until a sample has that size. Among the sets of one size,
det(cL_Y) = cᵏ det L_Y gives the same distribution at every c, which is the k-DPP of L. So c is free, and is chosen to
make the mean size about k, where few tries are needed.

A subset is an array of item numbers that the padding −1 fills up, and `width` is the most items that a sample may hold.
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

# The search for the scale c halves its range of log c this many times. A rough scale costs only more tries, and biases
# nothing.
_SEARCH_STEPS = 12
# The two ends of that range, for a core with no entry above 1. At c = _SEARCH_MIN_MEAN / r, the mean size of a plain
# sample is at most about _SEARCH_MIN_MEAN. At c = _SEARCH_MAX_FACTOR · r / σ, where σ is the smallest nonzero singular
# value, the mean size is within 1 / _SEARCH_MAX_FACTOR of the rank. Both are round numbers.
_SEARCH_MIN_MEAN, _SEARCH_MAX_FACTOR = 1e-5, 1e3
# No finite scale has a mean size of exactly 0 or exactly the rank. So the search aims this much above the size wanted,
# but stays this much below the rank.
_SIZE_MARGIN = 0.25
# If n more items are wanted, and more than _EXCESS_FACTOR · n + _EXCESS_ITEMS are expected even at the scale found, the
# size is taken to be impossible. The two numbers are margins for `_SIZE_MARGIN` and for the roughness of the search.
_EXCESS_FACTOR, _EXCESS_ITEMS = 1.05, 0.75
# Up to this width, a draw rarely meets a solve large enough for OpenBLAS to start threads of its own.
_MAX_THREADED_WIDTH = 64


@frozen_pytree
class Thinning(Algorithm):
    """A kernel L that has been prepared for thinning. It serves all requests: with or without given items and a size.

    Attributes:
        kernel: the normalised kernel L / `scale`, as the factors, the core and the table of items that `reveal` reads.
        scale: the number that A was divided by to bring its largest entry to about 1. So L itself is `kernel` at c =
            `scale`.
        weakest: the smallest nonzero singular value of the normalised kernel, which bounds the search for a scale.
    """

    name = "thinning"
    serves = KINDS

    kernel: InBasis
    scale: jax.Array
    weakest: jax.Array

    @classmethod
    def prepare(cls, form: CanonicalForm) -> Self:
        """Return the sampler for `form`, which holds U as its `basis` and A as its `core`.

        If the form also has A = V Λ V⁻¹ with a block diagonal Λ, the kernel is stored as (U V) Λ (U V⁻ᵀ)ᵀ. That spares
        each step of a draw an O(r³) solve.
        """
        left, right, blocks = form.basis, None, None
        if form.diagonalization is not None:
            real, imag, vectors, dual = form.diagonalization
            blocks = Blocks(real=real, imag=imag)
            if vectors is not None and dual is not None:  # These are V and V⁻ᵀ. They are None if A is Λ already.
                left, right = _transformed(form.basis, vectors), _transformed(form.basis, dual)
        core, scale, weakest = _normalized(form.core, blocks, form.rank)
        return cls(
            kernel=InBasis(left=left, right=right, core=core, rank=form.rank, table=leverage_table(form.basis)),
            scale=scale,
            weakest=weakest,
        )

    @classmethod
    def of_any_range(cls, basis: jax.Array, core: ScaledMatrix) -> Self:
        """Return the sampler for U = `basis` `[M, r]` and an A whose entries may lie beyond the range of a float.

        `core` holds A as a matrix of moderate entries with the logs of its row and column scales. A is not normalised,
        and no scale can be searched for, so the caller must pass this sampler only requests with neither given items
        nor a size.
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
        """Return the estimated microseconds of a draw on a CPU, by which `method="auto"` chooses a sampler.

        The coefficients are empirical, and `benchmarks/cost_model.py` checks the choices that they lead to.
        """
        if kind.size and work.symmetric:
            return math.inf  # The samplers that choose eigenvectors reach a size with no retries.
        # There is a step for each item, and a few in which nothing arrives.
        num_steps = work.size + 2 + 2.5 * math.log1p(work.size)
        step_time = 13 + 0.08 * work.rank + 0.015 * work.size**2 + 2e-4 * work.size**2 * work.rank
        solve_time = 0 if work.diagonalized else 5 + 0.01 * work.rank**2 + 8e-5 * work.rank**3
        # A size that is about normal, with a variance near its mean k, equals k once in √(2πk) ≈ 2.5 √k tries.
        num_tries = 1 + 2.5 * math.sqrt(work.size) if kind.size else 1
        return num_tries * num_steps * (step_time + solve_time)

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        """Return one sample with `items` `[width]` that holds the request's given items and has its size, if any."""
        kernel, size = self.kernel, request.size
        given = jnp.full(1, PADDING, jnp.int32) if request.given is None else request.given
        revealed, possible = _reveal_given(kernel, given, width)
        if size is None:
            end = reveal(key, kernel, start(kernel, revealed, self.scale, possible, width), most=width)
            return finish(end.revealed.items, end.size, num_proposals=1, ok=end.ok, width=width)

        scale, reachable = _scale_for(self, revealed, size)
        first_state = start(kernel, revealed, scale, possible & reachable & (size <= width), width)

        def one_try(key: jax.Array) -> Sample:
            """Return a draw at the scale found, which is abandoned as soon as it has more than `size` items."""
            end = reveal(key, kernel, first_state, most=size)
            return Sample(items=end.revealed.items, size=end.size, num_proposals=jnp.int32(1), ok=end.ok)

        fitting = until_size(key, one_try, size, can_fit=first_state.ok, width=width)
        return finish(fitting.items, fitting.size, num_proposals=fitting.num_proposals, ok=fitting.ok, width=width)

    def working_elements(self, width: int) -> int:
        """Return about how many array elements a draw needs: two matrices `[r, r]` and two `[width, r]`."""
        rank = self.kernel.left.shape[1]
        return 2 * rank * (rank + width)

    def gains_from_threads(self, kind: Kind, width: int) -> bool:
        """Return whether a batch of draws may be split between host threads, which helps only if OpenBLAS starts none.

        That takes narrow samples, and a block diagonal core, for which a step solves no r×r system. It also takes a
        request with no size, which needs no search for a scale.
        """
        return not kind.size and width <= _MAX_THREADED_WIDTH and isinstance(self.kernel.core, Blocks)


@compiled
def _normalized(core: jax.Array, blocks: Blocks | None, rank: jax.Array) -> tuple[Blocks | Dense, jax.Array, jax.Array]:
    """Return the three results A / a, a, and the smallest nonzero singular value of A / a, where a = max |A_ij|.

    `core` is A `[r, r]`, of this `rank`. If its block diagonal form `blocks` is given, the first result is in that
    form.
    """
    scale = jnp.abs(core).max()
    divisor = linalg.positive_or_one(scale)
    singular_values, _ = linalg.left_svd(core / divisor)
    weakest = singular_values[jnp.maximum(rank - 1, 0)]
    normalized = jax.tree.map(lambda part: part / divisor, blocks or Dense(core))
    # A tiny floor, about 7e-18 in float32, keeps the top of the search for a scale finite, even for a kernel of zeros.
    return normalized, scale, jnp.maximum(weakest, linalg.noise_level(core) ** 3)


@compiled
def _transformed(basis: jax.Array, matrix: jax.Array) -> jax.Array:
    """Return the product `[M, r]`. It is a function so that `compiled` runs it at full precision, for any sharding."""
    return basis @ matrix


def _reveal_given(kernel: InBasis, given: jax.Array, width: int) -> tuple[Revealed, jax.Array]:
    """Return the padded subset `given` as a revealed set, and whether a sample of up to `width` items can contain it.

    The flag is False if an item is repeated or out of range, if there are too many items, or if their rows of U are
    linearly dependent up to rounding. Every set that contains dependent rows has the determinant zero.
    """
    items = compact(given, min(len(given), width))

    def orthonormal_rows(features: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return an orthonormal basis of the given items' rows of `features`, and the rows' condition number."""
        rows = rows_of(features, items)
        basis = row_basis(rows, items >= 0)
        return basis.mixing @ rows, basis.condition

    left, condition = orthonormal_rows(kernel.left)
    right = None if kernel.right is None else orthonormal_rows(kernel.right)[0]
    valid = is_subset(given, len(kernel.left))
    independent = (condition * linalg.noise_level(left) < 1) & (size_of(given) <= jnp.minimum(kernel.rank, width))
    return Revealed(items=items, left=left, right=right), valid & independent


def _scale_for(sampler: Thinning, given: Revealed, size: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return a scale at which samples that hold `given` have about `size` items, and False if that size is impossible.

    The scale multiplies the normalised kernel. The mean size rises with the scale, so a bisection finds it. The general
    search in `inference/scale.py` is not used, because it would make a pass over the items at each step.
    """
    kernel, num_given, r = sampler.kernel, size_of(given.items), given.left.shape[1]

    def mean_added(scale: jax.Array) -> jax.Array:
        """Return the expected number of items, beside the given ones, in a sample at this scale."""
        return conditional(kernel, given, scale).rate

    num_wanted = size - num_given
    goal = jnp.minimum(num_wanted + _SIZE_MARGIN, kernel.rank - num_given - _SIZE_MARGIN).astype(sampler.scale.dtype)
    log_low = jnp.full_like(goal, math.log(_SEARCH_MIN_MEAN / r))
    log_high = jnp.log(_SEARCH_MAX_FACTOR * r / sampler.weakest)
    log_low, log_high = bisect(lambda log_c: mean_added(jnp.exp(log_c)) <= goal, log_low, log_high, _SEARCH_STEPS)
    scale = jnp.exp((log_low + log_high) / 2)

    # A skew-symmetric matrix of odd order has the determinant zero.
    odd_size_of_skew = ~kernel.core.has_symmetric_part() & (size % 2 == 1)
    # In a nonsymmetric kernel, a given item may be possible only together with another item. Such partners arrive at
    # every scale, so the search cannot bring the mean below their number.
    forces_too_many = mean_added(scale) > _EXCESS_FACTOR * num_wanted + _EXCESS_ITEMS
    return scale, (num_wanted >= 0) & (size <= kernel.rank) & ~odd_size_of_skew & ~forces_too_many
