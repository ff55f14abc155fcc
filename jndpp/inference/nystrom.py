"""Features of a large similarity of low rank r, from r of its rows, in O(Mr²)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.subsets import PADDING, with_unit_padding
from jndpp.numerics import linalg
from jndpp.numerics.status import Fault, Status, fault, first_of
from jndpp.numerics.wide import wide_eps

# A step reads only the blocks of this many features that have been filled.
_BLOCK = 32


def nystrom(kernel: Any, rank: int) -> tuple[jax.Array, jax.Array, Fault]:
    """Return Z `[M, rank]` with Z Zᵀ = S_·P S_PP⁻¹ S_P·, what that leaves of each S_ii, and a fault if it is much.

    The pivots P are those of a Cholesky factorisation. Derivatives hold them fixed, and so are right for changes that
    keep the rank, as moving points does.
    """
    tolerance = max(wide_eps() ** 0.75, 16 * kernel.noise)
    magnitudes = linalg.positive_or_one(lax.stop_gradient(kernel.source.magnitudes(None)))
    factor, pivots, shares = _pivoted_cholesky(lax.stop_gradient(kernel), magnitudes, rank, tolerance)

    # With T = C⁻¹ for S_PP = C Cᵀ, the factor is T S_P·. The same formula around the present T gives its derivatives.
    identity, rows = jnp.eye(rank), jnp.where(pivots[:, None] >= 0, kernel.between(pivots, None), 0)
    whitener = linalg.inverse(with_unit_padding(jnp.tril(factor[:, pivots].T), pivots))
    whitened = linalg.with_tangent(identity, whitener @ with_unit_padding(rows[:, pivots], pivots) @ whitener.T)
    change = linalg.inverse_cholesky(whitened) @ linalg.with_tangent(factor, whitener @ rows)

    is_finite = jnp.isfinite(shares)
    found = first_of(
        fault(~is_finite.all(), Status.NOT_FINITE, jnp.argmin(is_finite)),
        fault((shares.max() > tolerance) | (shares.min() < -0.01), Status.HIGH_RANK),
    )
    unexplained = jnp.where(shares > 64 * kernel.noise, shares, 0) * magnitudes
    return linalg.with_tangent(factor, change).T, unexplained, found


def _pivoted_cholesky(kernel: Any, magnitudes: jax.Array, rank: int, tolerance: float) -> tuple[jax.Array, ...]:
    """Return the factor `[rank, M]`, the subset of its pivots, and the share of each item that is left."""
    block = min(_BLOCK, rank)

    def step(state: Any) -> Any:
        factor, pivots, shares, count = state
        pivot = jnp.argmax(shares).astype(jnp.int32)

        def subtract(number: jax.Array, row: jax.Array) -> jax.Array:
            earlier = lax.dynamic_slice_in_dim(factor, number * block, block)
            return row - earlier[:, pivot] @ earlier

        row = lax.fori_loop(0, -(-count // block), subtract, kernel.between(pivot[None], None)[0])
        row *= lax.rsqrt(shares[pivot] * magnitudes[pivot])
        shares = (shares - row**2 / magnitudes).at[pivot].set(0)
        return factor.at[count].set(row), pivots.at[count].set(pivot), shares, count + 1

    empty = jnp.zeros((rank, len(magnitudes))), jnp.full(rank, PADDING, jnp.int32)
    start = *empty, kernel.own(None) / magnitudes, jnp.int32(0)
    return lax.while_loop(lambda state: (state[3] < rank) & (state[2].max() > tolerance), step, start)[:3]
