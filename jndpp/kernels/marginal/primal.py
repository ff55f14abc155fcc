"""The marginal kernel in the primal form, M×M, for kernels with no more items than features.

This is K = L (I + L)⁻¹ itself (Kulesza and Taskar 2012, Theorem 2.2). Gram–Schmidt first takes the heavy items out of
the other rows, once for all scales c. `scaled.py` then solves at each scale. `marginal/__init__.py` defines weights and
pivots.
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

# Stands for the log-weight of a banned item, so that differences of weights are never NaN.
_BANNED = -1e30


class Primal(NamedTuple):
    """L = D · E⁻¹ · similarity · E⁻ᵀ · D, where D² holds the weights and E is the `elimination`.

    Attributes:
        kernel: the kernel, in whose `log_scale` the length of each row's residual is included.
        similarity: `[M, M]`, that of the unit residuals.
        elimination: `[M, M]`, constant; takes the pivots out of the other rows.
        noise: `[M]`, as in `scaled.with_pivots`.
    """

    kernel: Balanced
    similarity: jax.Array
    elimination: jax.Array
    noise: jax.Array

    @classmethod
    def of(cls, kernel: Balanced, most: jax.Array | int | None) -> "Primal":
        """Return the primal form for scales at which samples have up to `most` items, or for c = 1 if that is None.

        Dependent rows are separated while they are still features, since a Gram matrix has half their digits.
        """
        constant = lax.stop_gradient(kernel)
        rows, width = constant.rows, constant.rows.shape[1]
        if constant.diagonal is not None:
            rows = jnp.concatenate([rows, jnp.diag(jnp.sqrt(constant.diagonal))], axis=1)
        end, gram = _gram_schmidt(rows, constant.log_weights(), most)
        lengths = jnp.sqrt(linalg.positive_or_one(end.squares))

        # The similarity takes its value from the cleaned residuals, and its derivative from the kernel.
        residuals = linalg.with_tangent(end.rows[:, :width], end.elimination @ kernel.rows)
        similarity = kernel.similarity(residuals)
        if kernel.skew_block is None:
            exact = gram
        else:
            exact = similarity if kernel.diagonal is None else similarity + linalg.gram(end.rows[:, width:])
        if kernel.diagonal is not None:
            similarity += (end.elimination * kernel.diagonal) @ end.elimination.T
        similarity = linalg.with_tangent(exact, similarity) / jnp.outer(lengths, lengths)
        kernel = kernel._replace(log_scale=kernel.log_scale + 2 * jnp.log(lengths))
        # A compiler may divide by way of a reciprocal, and a diagonal that is not exactly 1 would swamp a light item.
        ratios = jnp.where(jnp.eye(len(lengths), dtype=bool), 1, lengths / lengths[:, None])
        return cls(kernel=kernel, similarity=similarity, elimination=end.elimination * ratios, noise=lax.rsqrt(lengths))

    def at(self, log_c: jax.Array | float) -> Marginal:
        """Return the marginal kernel of cL."""
        log_scales = jnp.maximum(self.kernel.log_weights(log_c), _BANNED) / 2
        if self.kernel.skew_block is None:
            factored = scaled.without_pivots(self.similarity, log_scales, self.elimination)
        else:
            factored = scaled.with_pivots(self.similarity, log_scales, self.elimination, self.noise)
        log_normalizer, marginal, rough = factored.solve()
        log_normalizer = jnp.where(self.kernel.valid, log_normalizer, jnp.nan)
        return Marginal(
            log_normalizer=log_normalizer,
            columns=None,
            transform=None,
            inner=marginal,
            dual_marginal=rough,
            bernoulli=None,
            core=factored,
        )

    def log_scale_near(self, size: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the log c at which eigenvalue number `size` of a symmetric cL is about 1, and whether L has that many.

        The rows are nearly orthogonal or zero, so the weights stand in for the eigenvalues.
        """
        weights = jnp.where(linalg.diagonal_of(self.similarity) > 0, self.kernel.log_weights(), -jnp.inf)
        last = jnp.sort(weights).at[len(weights) - size].get(mode="clip", wrap_negative_indices=False)
        return -jnp.nan_to_num(last, neginf=0), (last > -jnp.inf) | (size == 0)

    def log_shares(self) -> jax.Array:
        """Return a rough log of the share of its weight that each item has on the diagonal, `[M]`.

        The round floor of 0.2 keeps it finite for a skew kernel, whose diagonal is zero.
        """
        return jnp.log(jnp.maximum(linalg.diagonal_of(self.similarity), 0.2))

    def is_negligible(self, part: Callable[[jax.Array], jax.Array]) -> jax.Array:
        """Return whether `part` of L, which is `symmetric_part` or `skew_part`, is only rounding error."""
        floor = linalg.noise_level(self.similarity) * jnp.outer(self.noise, self.noise)
        return (jnp.abs(part(self.similarity)) <= floor).all()

    def is_semidefinite(self) -> jax.Array:
        """Return whether the symmetric part of L is positive semidefinite, up to rounding."""
        return is_semidefinite(self.similarity / jnp.outer(self.noise, self.noise))


class _Separation(NamedTuple):
    """Loop state of pivoted Gram–Schmidt.

    Attributes:
        rows: `[M, n]`, the residuals.
        squares: `[M]`, their squared lengths.
        elimination: `[M, M]`, the matrix that turns the original rows into the residuals.
        noise: `[M]`, the factor by which each row's rounding error has grown.
        open: `[M]`, whether a row can still become a pivot.
        taken: the number of pivots.
    """

    rows: jax.Array
    squares: jax.Array
    elimination: jax.Array
    noise: jax.Array
    open: jax.Array
    taken: jax.Array


def _gram_schmidt(
    rows: jax.Array, log_weights: jax.Array, most: jax.Array | int | None
) -> tuple[_Separation, jax.Array]:
    """Take the heaviest rows out of the others, and return the last state and the Gram matrix `[M, M]` of its rows.

    `rows` `[M, n]` have unit length or are zero. It stops once they are well conditioned, or else after `most` + 1
    pivots, or where `most` is None, once the rest is light.
    """
    size, allowed = len(rows), log_weights > -jnp.inf
    squares = allowed.astype(rows.dtype)

    def log_residuals(state: _Separation) -> jax.Array:
        """Return the log of each open row's weight times its squared residual, `[M]`, and −inf for the others."""
        return jnp.where(state.open, log_weights + jnp.log(state.squares), -jnp.inf)

    def needs_more(state: _Separation) -> jax.Array:
        if most is None:
            return pivoting.is_heavy(log_residuals(state), size)
        return (state.taken <= most) & (log_residuals(state).max() > -jnp.inf)

    def is_well_conditioned(state: _Separation, gram: jax.Array) -> jax.Array:
        nonzero = allowed & (state.squares > 0)
        return pivoting.is_well_conditioned(jnp.where(nonzero[:, None] & nonzero, gram, linalg.identity_like(gram)))

    def step(state: _Separation) -> _Separation:
        pivot = jnp.argmax(log_residuals(state))
        others = state.open.at[pivot].set(False)
        factors = jnp.where(others, state.rows @ state.rows[pivot] / state.squares[pivot], 0)
        residuals = state.rows - jnp.outer(factors, state.rows[pivot])
        squares = jnp.einsum("ij,ij->i", residuals, residuals)
        noise = jnp.maximum(state.noise, jnp.abs(factors) * state.noise[pivot])
        nonzero = squares > (linalg.noise_level(rows) * noise) ** 2
        elimination = state.elimination - jnp.outer(factors, state.elimination[pivot])
        residuals, squares = residuals * nonzero[:, None], squares * nonzero
        return _Separation(
            rows=residuals,
            squares=squares,
            elimination=elimination,
            noise=noise,
            open=others & nonzero,
            taken=state.taken + 1,
        )

    def separate(last: tuple[_Separation, jax.Array, jax.Array]) -> tuple[_Separation, jax.Array, jax.Array]:
        """Take pivots up to the next check, and find the one after it, or -1 if there is no need for one."""
        state, _, next_check = last
        state = while_loop(lambda state: (state.taken < next_check) & needs_more(state), step, state)
        gram = linalg.gram(state.rows)
        done = ~needs_more(state) | is_well_conditioned(state, gram)
        return state, gram, jnp.where(done, -1, pivoting.next_check(state.taken))

    identity = jnp.eye(size, dtype=rows.dtype)
    start = _Separation(
        rows=rows, squares=squares, elimination=identity, noise=jnp.ones_like(squares), open=allowed, taken=jnp.int32(0)
    )
    return while_loop(lambda last: last[2] >= 0, separate, (start, identity, jnp.int32(0)))[:2]
