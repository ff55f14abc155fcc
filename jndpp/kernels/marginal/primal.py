"""The marginal kernel and the normaliser from M×M matrices, for a kernel with no more items (M) than features (d).

This computes K = cL (I + cL)⁻¹ and det(I + cL) for a scale c > 0 (Kulesza and Taskar 2012, Theorems 2.1 and 2.2), where

    L = diag(w)^½ S diag(w)^½   and   S = diag(δ) + Z X Zᵀ.

Z `[M, d]` holds the features, X `[d, d]` is the inner matrix, which need not be symmetric, and δ `[M]` is an optional
diagonal. The weight wᵢ of item i holds all of its magnitude, and is known in logs. An item's "row" is its row of
[Z, diag(δ)^½], which has length 1 unless its weight is zero.

Where items with huge weights depend on each other, the rounding error of S times those weights would swamp I and the
other items. So `Primal.of` first runs Gram–Schmidt on the rows. Each step takes as its "pivot" the item with the
largest weight · |residual|², and subtracts the projection on it from the residuals of the items that are not yet
pivots. A "residual" is what is left of a row, and it is set to exactly zero once it is only rounding error. This is
done on the rows and not on S, because a residual of length r shows in S only as r², which is lost to rounding much
sooner.

If E `[M, M]` turns the rows into their residuals, whose lengths are on the diagonal of Λ, then

    L = D · Ê⁻¹ Ŝ Ê⁻ᵀ · D,   with D = diag(w)^½ Λ,   Ê = Λ⁻¹ E Λ   and   Ŝ = Λ⁻¹ E S Eᵀ Λ⁻¹.

The scale c changes only D. So one Gram–Schmidt serves all the scales that the caller will try, and `Primal.at` has
`scaled.py` solve for each.

The kernel arrives as a `Balanced`, which stores X as `skew_block`. That is None exactly if X is the identity. The
result is a `Marginal`, a type that can also hold K in factors. Here it has none: its `inner` is all of K, δ included,
and its `dual_marginal`, from which the distribution of a sample's size is read, is K too, without relative accuracy in
its tiny entries.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.marginal import pivoting, scaled
from jndpp.kernels.marginal.factored import Marginal
from jndpp.kernels.parts import Balanced
from jndpp.kernels.validity import is_semidefinite
from jndpp.numerics import linalg
from jndpp.numerics.loops import while_loop

# Replaces the log-weight −inf of an item that is never drawn, so that a difference of log-weights is never NaN.
_LOWEST_LOG_WEIGHT = -1e30
# The floor under the shares in `log_shares`. It is a round choice, which keeps the log finite for a skew kernel, whose
# diagonal is zero.
_MIN_SHARE = 0.2


class Primal(NamedTuple):
    """A kernel in the form L = D · Ê⁻¹ Ŝ Ê⁻ᵀ · D. `dual.Dual` is its d×d counterpart.

    Attributes:
        kernel: the arrays of L, with 2 log Λ added to `log_scale`, so that its method `log_weights` gives log D².
        similarity: Ŝ, `[M, M]`, the similarity of the residuals once they are scaled to length 1.
        elimination: Ê, `[M, M]`, without a derivative.
        noise: `[M]`. Entry (i, j) of Ŝ is taken to have a rounding error of noiseᵢ · noiseⱼ times the dtype's
            precision.
    """

    kernel: Balanced
    similarity: jax.Array
    elimination: jax.Array
    noise: jax.Array

    @classmethod
    def of(cls, kernel: Balanced, most: jax.Array | int | None) -> "Primal":
        """Return the primal form of `kernel`, which holds L with rows of length 1 and the weights in logs.

        `most` is the largest sample size for which the caller will choose a scale c, or None if it needs only c = 1.
        """
        fixed = lax.stop_gradient(kernel)
        rows, width = fixed.rows, fixed.rows.shape[1]
        if fixed.diagonal is not None:
            rows = jnp.concatenate([rows, jnp.diag(jnp.sqrt(fixed.diagonal))], axis=1)
        end, gram = _gram_schmidt(rows, fixed.log_weights(), most)
        lengths = jnp.sqrt(linalg.positive_or_one(end.squares))  # Λ, with 1 for a zero residual
        similarity = _similarity_of_residuals(kernel, end, gram, width) / jnp.outer(lengths, lengths)
        kernel = kernel._replace(log_scale=kernel.log_scale + 2 * jnp.log(lengths))

        # Ê is E times Λⱼ / Λᵢ. The diagonal of these ratios is set to 1, since a compiler may divide by way of a
        # reciprocal, and the rounding error of Ê − I would then swamp the probability of an item of tiny weight.
        ratios = jnp.where(jnp.eye(len(lengths), dtype=bool), 1, lengths / lengths[:, None])
        # Scaling a residual to length 1 magnifies its error by 1 / Λᵢ. An entry of Ŝ gets the geometric mean of two.
        return cls(kernel=kernel, similarity=similarity, elimination=end.elimination * ratios, noise=lax.rsqrt(lengths))

    def at(self, log_c: jax.Array | float) -> Marginal:
        """Return the marginal kernel of cL, with log det(I + cL), which is NaN for an invalid L."""
        log_scales = jnp.maximum(self.kernel.log_weights(log_c), _LOWEST_LOG_WEIGHT) / 2  # log(√c D)
        if self.kernel.skew_block is None:  # X is the identity, so independent residuals give a well conditioned Ŝ.
            core = scaled.without_pivots(self.similarity, log_scales, self.elimination)
        else:  # X may make Ŝ singular even for independent residuals, so Ŝ needs an elimination of its own.
            core = scaled.with_pivots(self.similarity, log_scales, self.elimination, self.noise)
        solved = core.solve()
        return Marginal(
            log_normalizer=jnp.where(self.kernel.valid, solved.log_normalizer, jnp.nan),
            columns=None,
            transform=None,
            inner=solved.marginal,
            dual_marginal=solved.by_subtraction,  # K again, computed as I − (I + cL)⁻¹.
            bernoulli=None,
            core=core,
        )

    def log_scale_near(self, size: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the log c at which the `size`-th largest eigenvalue of cL is about 1, and whether L has that rank.

        `size` must be at most M. Samples of about `size` items are likely at that scale. X must be the identity. The
        residuals that matter are then far from dependent or exactly zero, so the entries of D² stand in for the
        eigenvalues.
        """
        log_values = jnp.where(linalg.diagonal_of(self.similarity) > 0, self.kernel.log_weights(), -jnp.inf)
        log_value = jnp.sort(log_values).at[len(log_values) - size].get(mode="clip", wrap_negative_indices=False)
        return -jnp.nan_to_num(log_value, neginf=0), (log_value > -jnp.inf) | (size == 0)

    def log_shares(self) -> jax.Array:
        """Return roughly log Ŝᵢᵢ `[M]`, the share of D² that each item's residual has on the diagonal of the kernel.

        The search for the scale c that gives a wanted sample size makes its first guess from it.
        """
        return jnp.log(jnp.maximum(linalg.diagonal_of(self.similarity), _MIN_SHARE))

    def is_negligible(self, part: Callable[[jax.Array], jax.Array]) -> jax.Array:
        """Return whether `part(L)` is only rounding error, where `part` is `linalg.symmetric_part` or `skew_part`."""
        rounding_error = linalg.noise_level(self.similarity) * jnp.outer(self.noise, self.noise)
        return (jnp.abs(part(self.similarity)) <= rounding_error).all()

    def is_semidefinite(self) -> jax.Array:
        """Return whether the symmetric part of L is positive semidefinite, up to rounding."""
        return is_semidefinite(self.similarity / jnp.outer(self.noise, self.noise))


class _Separation(NamedTuple):
    """The loop state of the Gram–Schmidt. A row has n entries: d, or d + M if there is a δ.

    Attributes:
        residuals: `[M, n]`.
        squares: `[M]`, the squared lengths of the residuals.
        elimination: E so far, `[M, M]`.
        noise: `[M]`, an estimate of each residual's rounding error, in units of the dtype's precision.
        open: `[M]`, whether each item can still become a pivot: it is none yet, and its weight and residual are not 0.
        taken: the number of pivots.
    """

    residuals: jax.Array
    squares: jax.Array
    elimination: jax.Array
    noise: jax.Array
    open: jax.Array
    taken: jax.Array


class _Progress(NamedTuple):
    """The state of the Gram–Schmidt between two batches of pivots.

    Attributes:
        state: the loop state.
        gram: `[M, M]`, the Gram matrix of its residuals, once a batch has run.
        next_check: the number of pivots at which the next batch ends, or −1 if no other batch is needed.
    """

    state: _Separation
    gram: jax.Array
    next_check: jax.Array


def _similarity_of_residuals(kernel: Balanced, end: _Separation, gram: jax.Array, width: int) -> jax.Array:
    """Return E S Eᵀ `[M, M]`, with its value from the residuals in `end` and its derivative from `kernel`.

    The residuals have their exact zeros but no derivative, while the product with E has a derivative but also rounding
    error. `linalg.with_tangent(a, b)` joins the two: it has the value of a and the derivative of b.

    `gram` `[M, M]` is the Gram matrix of the residuals. Their first `width` entries come from Z, and any others from δ.
    """
    features = linalg.with_tangent(end.residuals[:, :width], end.elimination @ kernel.rows)  # E Z
    low_rank = kernel.similarity(features)  # E Z X Zᵀ Eᵀ
    if kernel.skew_block is None:  # X is the identity.
        value = gram
    else:
        value = low_rank if kernel.diagonal is None else low_rank + linalg.gram(end.residuals[:, width:])
    if kernel.diagonal is None:
        return linalg.with_tangent(value, low_rank)
    return linalg.with_tangent(value, low_rank + (end.elimination * kernel.diagonal) @ end.elimination.T)


def _gram_schmidt(
    rows: jax.Array, log_weights: jax.Array, most: jax.Array | int | None
) -> tuple[_Separation, jax.Array]:
    """Run the pivoted Gram–Schmidt, and return its last state and the Gram matrix `[M, M]` of the residuals.

    It stops early if the nonzero residuals are well conditioned, which for most kernels is before the first step.

    Args:
        rows: `[M, n]`, of length 1 wherever the weight is not zero.
        log_weights: log w, `[M]`.
        most: None to stop once the weighted residuals are too small for their rounding error to matter at c = 1. A
            number stops after `most` + 1 pivots, whatever the weights. At a scale that gives samples of up to `most`
            items, the residuals after that many pivots are small.
    """
    size, has_weight = len(rows), log_weights > -jnp.inf
    squares = has_weight.astype(rows.dtype)

    def log_residuals(state: _Separation) -> jax.Array:
        """Return log(weight · |residual|²) for each open item, and −inf for the others, `[M]`."""
        return jnp.where(state.open, log_weights + jnp.log(state.squares), -jnp.inf)

    def needs_more(state: _Separation) -> jax.Array:
        if most is None:
            return pivoting.is_heavy(log_residuals(state), size)
        return (state.taken <= most) & (log_residuals(state).max() > -jnp.inf)

    def is_well_conditioned(state: _Separation, gram: jax.Array) -> jax.Array:
        """Test the Gram matrix of the nonzero residuals. The others get rows of the identity, which do no harm."""
        nonzero = has_weight & (state.squares > 0)
        return pivoting.is_well_conditioned(jnp.where(nonzero[:, None] & nonzero, gram, linalg.identity_like(gram)))

    def step(state: _Separation) -> _Separation:
        """Take one pivot, and project it out of the other open residuals."""
        pivot = jnp.argmax(log_residuals(state))
        others = state.open.at[pivot].set(False)
        multipliers = jnp.where(others, state.residuals @ state.residuals[pivot] / state.squares[pivot], 0)
        residuals = state.residuals - jnp.outer(multipliers, state.residuals[pivot])
        squares = jnp.einsum("ij,ij->i", residuals, residuals)
        # Subtracting a multiple of the pivot brings in that multiple of the pivot's rounding error.
        noise = jnp.maximum(state.noise, jnp.abs(multipliers) * state.noise[pivot])
        nonzero = squares > (linalg.noise_level(rows) * noise) ** 2
        elimination = state.elimination - jnp.outer(multipliers, state.elimination[pivot])
        return _Separation(
            residuals=residuals * nonzero[:, None],
            squares=squares * nonzero,
            elimination=elimination,
            noise=noise,
            open=others & nonzero,
            taken=state.taken + 1,
        )

    # This is the loop of `pivoting.pivot`, but with the check after each batch of pivots, so that the Gram matrix of
    # the last check can be returned. The first batch is empty.
    def batch(progress: _Progress) -> _Progress:
        state = while_loop(lambda state: (state.taken < progress.next_check) & needs_more(state), step, progress.state)
        gram = linalg.gram(state.residuals)
        done = ~needs_more(state) | is_well_conditioned(state, gram)
        return _Progress(state=state, gram=gram, next_check=jnp.where(done, -1, pivoting.next_check(state.taken)))

    identity = jnp.eye(size, dtype=rows.dtype)
    start = _Separation(
        residuals=rows,
        squares=squares,
        elimination=identity,
        noise=jnp.ones_like(squares),
        open=has_weight,
        taken=jnp.int32(0),
    )
    unchecked = _Progress(state=start, gram=identity, next_check=jnp.int32(0))
    end = while_loop(lambda progress: progress.next_check >= 0, batch, unchecked)
    return end.state, end.gram
