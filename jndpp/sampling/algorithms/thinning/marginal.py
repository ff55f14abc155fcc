"""W(s) = sA (I + sA)⁻¹, the marginal kernel of NDPP(sL) in the canonical basis, which thinning needs at every step.

The three classes `Blocks`, `Dense` and `WideRange` are ways to store A. Each gives W(s) by `at(s)`, and says by
`has_symmetric_part` whether A + Aᵀ may be nonzero. If it is zero, every sample has an even size.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jndpp.kernels.marginal.scaled import ScaledMatrix
from jndpp.numerics import linalg
from jndpp.numerics.pytrees import exportable


class MarginalInner(NamedTuple):
    """W at one scale, as the products that thinning needs.

    Attributes:
        times: maps rows `[n, r]` to rows · W.
        transposed_times: maps them to rows · Wᵀ.
        between: maps `left` and `right` `[n, r]` to each leftⱼ · W · rightⱼᵀ, `[n]`. A `right` of None stands for
            `left`.
        trace: tr W.
    """

    times: Callable[[jax.Array], jax.Array]
    transposed_times: Callable[[jax.Array], jax.Array]
    between: Callable[[jax.Array, jax.Array | None], jax.Array]
    trace: jax.Array


@exportable
class Blocks(NamedTuple):
    """A in real block diagonal form, where W is elementwise in the eigenvalues `real` + i·`imag`, each `[r]`.

    A conjugate pair sits at mirrored positions j and r − 1 − j, so that A = diag(real) + diag(imag) · (the reversal).
    Reversing an axis is free in a fused loop, where a gather is not.
    """

    real: jax.Array
    imag: jax.Array

    def has_symmetric_part(self) -> jax.Array:
        return self.real.any()

    def at(self, scale: jax.Array) -> MarginalInner:
        x, y = scale * self.real, scale * self.imag
        # (x + iy) / (1 + x + iy), with both scaled down so that no square overflows.
        shrink = 1 / (1 + x + jnp.abs(y))
        x, y = x * shrink, y * shrink
        denominator = (shrink + x) ** 2 + y**2
        real, imag = (x * (shrink + x) + y**2) / denominator, y * shrink / denominator

        def between(left: jax.Array, right: jax.Array | None) -> jax.Array:
            return (left * left) @ real if right is None else (left * right) @ real - (left[:, ::-1] * right) @ imag

        return MarginalInner(
            times=lambda rows: rows * real - rows[:, ::-1] * imag,
            transposed_times=lambda rows: rows * real + rows[:, ::-1] * imag,
            between=between,
            trace=real.sum(),
        )


@exportable
class Dense(NamedTuple):
    """A `[r, r]` as it is, for a traced kernel or one that cannot be diagonalised accurately. Each W costs O(r³)."""

    core: jax.Array

    def has_symmetric_part(self) -> jax.Array:
        return linalg.symmetric_part(self.core).any()

    def at(self, scale: jax.Array) -> MarginalInner:
        scaled = scale * self.core
        return _of_matrix(linalg.inverse(linalg.identity_like(scaled) + scaled) @ scaled)


class WideRange(NamedTuple):
    """A with entries of any range, for scales up to 1. Each W costs O(r³)."""

    core: ScaledMatrix

    def has_symmetric_part(self) -> jax.Array:
        return jnp.array(True)

    def at(self, scale: jax.Array) -> MarginalInner:
        return _of_matrix(self.core.solve(jnp.log(scale)).marginal)


def _of_matrix(matrix: jax.Array) -> MarginalInner:
    return MarginalInner(
        times=lambda rows: rows @ matrix,
        transposed_times=lambda rows: rows @ matrix.T,
        between=lambda left, right: ((left @ matrix) * (left if right is None else right)).sum(axis=1),
        trace=jnp.trace(matrix),
    )
