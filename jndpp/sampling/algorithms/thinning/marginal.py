"""The r×r matrix W = sA (I + sA)⁻¹, which the thinning sampler needs at a new scale s > 0 in each of its steps.

For a kernel L = U A Uᵀ, where U has r orthonormal columns, the marginal kernel of the scaled kernel sL is
sL (I + sL)⁻¹ = U W Uᵀ. The core A `[r, r]` need not be symmetric, but A + Aᵀ is positive semidefinite.

The three classes `Blocks`, `Dense` and `WideRange` are ways to store A, with the same two methods. `at(s)` returns W as
a `MarginalInner`. `has_symmetric_part()` returns False only if A + Aᵀ is zero. L is then skew-symmetric, so its minors
of odd order vanish and every sample has an even size.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jndpp.kernels.marginal.scaled import ScaledMatrix
from jndpp.numerics import linalg
from jndpp.numerics.pytrees import exportable


class MarginalInner(NamedTuple):
    """W at one scale. It is given by functions that multiply by it, so that a block diagonal W is never formed.

    Attributes:
        times: maps `rows` `[n, r]` to rows · W, `[n, r]`.
        transposed_times: maps `rows` `[n, r]` to rows · Wᵀ, `[n, r]`.
        between: maps `left` and `right`, both `[n, r]`, to the diagonal `[n]` of left · W · rightᵀ. A `right` of None
            stands for `left`.
        trace: tr W, the mean size of a sample from sL.
    """

    times: Callable[[jax.Array], jax.Array]
    transposed_times: Callable[[jax.Array], jax.Array]
    between: Callable[[jax.Array, jax.Array | None], jax.Array]
    trace: jax.Array


@exportable
class Blocks(NamedTuple):
    """A core in real block diagonal form, A = diag(real) + diag(imag) · J, where J is I with reversed columns.

    The eigenvalues of A are `real` + i·`imag`. A conjugate pair sits at the mirrored positions j and r − 1 − j, and
    makes one 2×2 block. The pairs are mirrored and not adjacent because multiplying by J is then the reversal of an
    axis, which is free in a fused loop, where a gather is not.

    Only a normal A has this form in an orthonormal basis. For any other, with the real eigenvectors P, the caller
    writes L as (U P) A (U P⁻ᵀ)ᵀ, and multiplies W by those two factors in place of U and Uᵀ.

    Attributes:
        real: `[r]`, the real parts of the eigenvalues, none of them negative.
        imag: `[r]`, their imaginary parts, with imag[j] = −imag[r − 1 − j].
    """

    real: jax.Array
    imag: jax.Array

    def has_symmetric_part(self) -> jax.Array:
        return self.real.any()

    def at(self, scale: jax.Array) -> MarginalInner:
        """Return W for s = `scale`, in O(r). W has the same block form as A, with other eigenvalues.

        An eigenvalue x + iy of sA becomes (x + iy) / (1 + x + iy) = (x (1 + x) + y² + iy) / ((1 + x)² + y²).
        """
        x, y = scale * self.real, scale * self.imag
        # Each of 1, x and y in that formula is multiplied by `shrink`, which cancels and keeps the squares finite.
        shrink = 1 / (1 + x + jnp.abs(y))
        x, y = x * shrink, y * shrink
        denominator = (shrink + x) ** 2 + y**2
        real, imag = (x * (shrink + x) + y**2) / denominator, y * shrink / denominator

        # Since `imag` changes its sign when reversed, rows · diag(imag) · J is −rows[:, ::-1] * imag. That part of W is
        # skew-symmetric, so it adds nothing between a row and itself.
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
    """A core that is stored as the matrix A `[r, r]` itself, so that each W costs an O(r³) solve.

    It serves a kernel that is prepared inside `jit`, where A has no values yet, or whose eigenvectors are ill
    conditioned.
    """

    core: jax.Array

    def has_symmetric_part(self) -> jax.Array:
        return linalg.symmetric_part(self.core).any()

    def at(self, scale: jax.Array) -> MarginalInner:
        scaled = scale * self.core
        return _of_matrix(linalg.inverse(linalg.identity_like(scaled) + scaled) @ scaled)


class WideRange(NamedTuple):
    """A core whose entries may lie beyond the range of a float. It serves scales s ≤ 1, and each W costs O(r³).

    `core` holds A as a matrix of moderate entries with the logs of its row and column scales, and its `solve` gives W
    from log s without forming A. It was prepared for the entries that are large at s = 1, which is why s can be no
    larger.
    """

    core: ScaledMatrix

    def has_symmetric_part(self) -> jax.Array:
        """Return True without looking at A, which rules out no size."""
        return jnp.array(True)

    def at(self, scale: jax.Array) -> MarginalInner:
        return _of_matrix(self.core.solve(jnp.log(scale)).marginal)


def _of_matrix(matrix: jax.Array) -> MarginalInner:
    """Return the `MarginalInner` of a W that has been formed as the `matrix` `[r, r]`."""
    return MarginalInner(
        times=lambda rows: rows @ matrix,
        transposed_times=lambda rows: rows @ matrix.T,
        between=lambda left, right: ((left @ matrix) * (left if right is None else right)).sum(axis=1),
        trace=jnp.trace(matrix),
    )
