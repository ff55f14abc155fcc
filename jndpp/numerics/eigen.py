"""Eigenvalues of a nonsymmetric matrix on every platform. JAX has no such routine for TPU."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from jndpp.numerics import linalg
from jndpp.numerics.devices import in_turn_on_cpu, while_loop

_MAX_STEPS_PER_EIGENVALUE = 40


@in_turn_on_cpu
def eig(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Complex eigenvalues `[d]`, eigenvectors `[d, d]` and the inverse of those."""
    finite = jnp.isfinite(matrix).all()
    values, vectors = lax.platform_dependent(
        jnp.where(finite, matrix, 0), tpu=eig_by_shifted_qr, default=lambda matrix: tuple(jnp.linalg.eig(matrix))
    )
    return jnp.where(finite, values, jnp.nan), vectors, jnp.linalg.inv(vectors)


class _Schur(NamedTuple):
    """Loop state: the matrix is basis · triangle · basisᴴ, and rows after `last` are already triangular."""

    triangle: jax.Array
    basis: jax.Array
    last: jax.Array
    steps: jax.Array


def eig_by_shifted_qr(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Eigenvalues and eigenvectors from about 4d dense QR factorisations, which suit a TPU's matrix unit."""
    index, eps = jnp.arange(len(matrix)), jnp.finfo(matrix.dtype).eps
    identity = linalg.identity_like(matrix + 0j)
    # Each entry is judged against the strength of its own row and column, to keep weak directions accurate.
    scales, _ = linalg.equilibrate(matrix)
    floor = eps * scales.min() ** 2

    def step(state: _Schur) -> _Schur:
        active = (index[:, None] <= state.last) & (index <= state.last)
        row = jnp.where(index < state.last, state.triangle[state.last], 0)
        corner = state.triangle[state.last, state.last]
        # The complex offset breaks the symmetry that would stall a real shift between a conjugate pair.
        shift = corner + (0.3 + 0.4j) * jnp.abs(row).max() * (state.steps % 6 == 0)
        turn, _ = jnp.linalg.qr(jnp.where(active, state.triangle - shift * identity, identity))
        triangle = turn.conj().T @ state.triangle @ turn
        diagonal = jnp.abs(jnp.diagonal(triangle))
        negligible = linalg.noise_level(matrix) * jnp.sqrt(diagonal[:, None]) * jnp.sqrt(diagonal) + floor
        unfinished = ((jnp.abs(triangle) > negligible) & (index[:, None] > index) & active).any(axis=1)
        last = jnp.where(unfinished, index, 0).max()
        triangle = jnp.where((index[:, None] > index) & (index[:, None] > last), 0, triangle)
        return _Schur(triangle, state.basis @ turn, last, state.steps + 1)

    max_steps = _MAX_STEPS_PER_EIGENVALUE * len(matrix)
    start = _Schur(matrix + 0j, identity, index[-1], jnp.array(0))
    schur = while_loop(lambda state: (state.last > 0) & (state.steps < max_steps), step, start)
    values = jnp.diagonal(schur.triangle)

    def eigenvector(position: jax.Array) -> jax.Array:
        system = jnp.where(index[:, None] < position, schur.triangle - values[position] * identity, identity)
        return solve_triangular(system, identity[position])

    return jnp.where(schur.last == 0, values, jnp.nan), schur.basis @ lax.map(eigenvector, index).T
