"""Derivatives through eigendecompositions, and errors in place of derivatives of an order that would be wrong.

To first order a simple eigenvalue of a symmetric matrix A moves by dλ = vᵀ dA v. The eigenvectors have no derivative
where eigenvalues repeat, so `of_eigenvalues` holds them fixed and adds the second-order term itself.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.numerics import linalg
from jndpp.numerics.devices import full_precision
from jndpp.numerics.placement import is_traced

Tree = TypeVar("Tree")

# A second derivative holds an n×n array for each result. Beyond this many elements in all, it is refused. It is a round
# choice, 32 MiB in float32, between memory and the sizes that have a second derivative.
_MAX_CURVATURE = 2**23


def differentiable_once(what: str, results: Tree) -> Tree:
    """Return `results` unchanged, but with a second derivative that raises an error naming `what` they are."""
    message = f"{what} has only a first derivative; take finite differences of its gradient"
    return jax.tree.map(lambda leaf: _once(message, leaf) if is_traced(leaf) else leaf, results)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _once(message: str, value: jax.Array) -> jax.Array:
    """Return `value`, whose second derivative raises `message`."""
    return value


@_once.defjvp
def _once_jvp(message: str, primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return _once(message, *primals), tangents[0] * _refusing_one(message, *primals)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing_one(message: str, value: jax.Array) -> jax.Array:
    """The number 1, as a function of `value` that cannot be differentiated."""
    return jnp.ones((), value.dtype)


@_refusing_one.defjvp
def _refusing_one_jvp(message: str, *_: Any) -> Any:
    raise NotImplementedError(message)


class _Function(NamedTuple):
    """The static arguments of `of_eigenvalues`, and its number of results J."""

    function: Callable[..., jax.Array]
    in_logs: bool
    num_results: int


def of_eigenvalues(
    function: Callable[..., jax.Array], matrix: jax.Array, eigenpairs: Any, *extras: Any, in_logs: bool
) -> jax.Array:
    """Return `function(λ, *extras)` `[J]` of the eigenvalues λ of a symmetric `matrix`, differentiable twice.

    `eigenpairs` are its eigenvalues `[n]` and eigenvectors `[n, n]`, which are taken as constants.

    Each result f, or with `in_logs` its exponential, must be symmetric in the λ and of degree one in each. In the
    eigenbasis the matrix is H, and f(H) = f(diag H) − ½ Σ H_ab H_ba ∂²f/∂λ_a∂λ_b up to third order. Unlike the
    derivative of the eigenvectors, that holds where eigenvalues repeat.
    """
    values, vectors = lax.stop_gradient(eigenpairs)
    results = function(linalg.with_tangent(values, ((matrix @ vectors) * vectors).sum(axis=0)), *extras)
    if len(results) * matrix.size > _MAX_CURVATURE:
        return differentiable_once("the probability of a size, for a kernel and sizes this large,", results)
    return results + _off_diagonal(
        _Function(function=function, in_logs=in_logs, num_results=len(results)), matrix, (values, vectors, extras)
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _off_diagonal(fixed: _Function, matrix: jax.Array, constants: Any) -> jax.Array:
    """Return the term −½ Σ H_ab H_ba ∂²f/∂λ_a∂λ_b of `of_eigenvalues`, `[J]`.

    It and its gradient are zero at `matrix`, so nothing is computed before a second derivative is. `constants` are the
    eigenvalues, the eigenvectors and the extra arguments.
    """
    return _zeros_batched_like((matrix, constants), (fixed.num_results,), matrix.dtype)


@_off_diagonal.defjvp
@full_precision
def _off_diagonal_jvp(fixed: _Function, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return _off_diagonal(fixed, *primals), (_slope(fixed, *primals) * tangents[0]).sum(axis=(1, 2))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _slope(fixed: _Function, matrix: jax.Array, constants: Any) -> jax.Array:
    """Return the gradient `[J, n, n]` of `_off_diagonal`, which is zero but has a derivative."""
    return _zeros_batched_like((matrix, constants), (fixed.num_results, *matrix.shape), matrix.dtype)


@_slope.defjvp
@full_precision
def _slope_jvp(fixed: _Function, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (function, in_logs, _), (matrix, (values, vectors, extras)) = fixed, primals
    curvature = jax.hessian(function)(values, *extras)
    if in_logs:
        slopes = jax.jacrev(function)(values, *extras)
        curvature += slopes[:, :, None] * slopes[:, None]
    change = (vectors.T @ tangents[0] @ vectors).T * (1 - linalg.identity_like(matrix))
    guard = _refusing_one("the probability of a size has only two derivatives for a symmetric kernel", matrix)
    return _slope(fixed, *primals), vectors @ (-guard * curvature * change) @ vectors.T


def as_constants(tree: Tree) -> Tree:
    """`lax.stop_gradient`, which leaves a concrete array concrete inside a caller's `jit`."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def _zeros_batched_like(arguments: Any, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """Return zeros that `vmap` batches if it batches any of `arguments`, as it does the derivative that they carry."""
    seen = sum(jnp.ravel(leaf)[:1].sum().astype(dtype) for leaf in jax.tree.leaves(arguments))
    return jnp.where(True, jnp.zeros(shape, dtype), seen)
