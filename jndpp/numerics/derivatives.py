"""First and second derivatives of functions of eigenvalues, and errors in place of derivatives that would be wrong.

The probability that a DPP's sample has a given size, and the normaliser of a k-DPP, are functions f(λ) of the
eigenvalues λ of a symmetric n×n matrix A, which stands for K in the first case and for L in the second. JAX's second
derivative of an eigendecomposition divides by differences of eigenvalues, and so fails where they repeat.
`of_eigenvalues` avoids that by the following expansion.

Hold the eigenvectors V of A fixed, and let A vary. H = Vᵀ A V has the same eigenvalues as A, and is diagonal at the
starting point. Suppose that f is symmetric in the λ and of degree at most one in each. Then f is a linear combination
of the elementary symmetric polynomials e_k(λ), and e_k is the sum of the k×k principal minors of H. Expand each minor
over permutations. The identity gives the product of the diagonal entries. Swapping a and b gives −H_ab H_ba times the
other diagonal entries. Every other permutation takes at least three entries from off the diagonal. Hence, up to terms
of third order in the change of A,

    f(λ) = f(diag H) − ½ Σ_{a≠b} c_ab H_ab H_ba, where c_ab = ∂²f/∂λ_a∂λ_b.

The last sum, with its factor −½, is called the off-diagonal term below, and c the curvature. Neither divides by
anything. For g = log f the same expansion holds with c_ab = (∂²f/∂λ_a∂λ_b) / f = ∂²g/∂λ_a∂λ_b + ∂g/∂λ_a · ∂g/∂λ_b.

J is the number of such functions that are computed together. A "constant" is an array that carries no derivative.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.numerics import linalg
from jndpp.numerics.batching import batched_like
from jndpp.numerics.devices import full_precision
from jndpp.numerics.placement import is_traced

Tree = TypeVar("Tree")

# The curvature has J · n² elements. If that is more than this, a second derivative is refused. It is a round choice, 32
# MiB in float32, between memory and the sizes of problem that have a second derivative.
_MAX_CURVATURE = 2**23


def differentiable_once(what: str, results: Tree) -> Tree:
    """Return the pytree `results` unchanged, but make a second derivative through it raise `NotImplementedError`.

    It guards a computation whose first derivative is right but whose second would be silently wrong, and can be applied
    to that computation's inputs or to its outputs. `what` names the computation in the error message.
    """
    message = f"{what} has only a first derivative; take finite differences of its gradient"
    return jax.tree.map(lambda leaf: _once(message, leaf) if is_traced(leaf) else leaf, results)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _once(message: str, value: jax.Array) -> jax.Array:
    """Return `value`, with the usual first derivative and a second derivative that raises `message`.

    The rule multiplies the tangent by `_refusing_one`. That changes no number, but differentiating the rule again has
    to differentiate that factor.
    """
    return value


@_once.defjvp
def _once_jvp(message: str, primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return _once(message, *primals), tangents[0] * _refusing_one(message, *primals)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing_one(message: str, value: jax.Array) -> jax.Array:
    """Return the scalar 1, as a function of `value` that raises `message` when JAX differentiates it."""
    return jnp.ones((), value.dtype)


@_refusing_one.defjvp
def _refusing_one_jvp(message: str, *_: Any) -> Any:
    raise NotImplementedError(message)


class _Function(NamedTuple):
    """The arguments of the rules below that are not arrays: `function` and `in_logs` of `of_eigenvalues`, and J."""

    function: Callable[..., jax.Array]
    in_logs: bool
    num_results: int


def of_eigenvalues(
    function: Callable[..., jax.Array], matrix: jax.Array, eigenpairs: Any, *extras: Any, in_logs: bool
) -> jax.Array:
    """Return `function(λ, *extras)` `[J]` for the eigenvalues λ of `matrix`, differentiable twice in `matrix`.

    A third derivative raises an error, and so does a second one if the curvature would exceed `_MAX_CURVATURE`.

    Args:
        function: maps λ `[n]` and the `extras` to J results, each an f or a log f as in the module's docstring.
        matrix: the symmetric matrix A, `[n, n]`.
        eigenpairs: the eigenvalues `[n]` of A and its eigenvectors V `[n, n]`, which are taken as constants.
        extras: further arrays for `function`, such as the sizes that are asked about.
        in_logs: whether the results are log f and not f.
    """
    values, vectors = lax.stop_gradient(eigenpairs)
    # The first term is f(diag H). The eigenvalues supply the value of diag H, and Vᵀ A V its derivative.
    diagonal = ((matrix @ vectors) * vectors).sum(axis=0)
    results = function(linalg.with_tangent(values, diagonal), *extras)
    if len(results) * matrix.size > _MAX_CURVATURE:
        return differentiable_once("the probability of a size, for a kernel and sizes this large,", results)
    fixed = _Function(function=function, in_logs=in_logs, num_results=len(results))
    return results + _off_diagonal(fixed, matrix, (values, vectors, extras))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _off_diagonal(fixed: _Function, matrix: jax.Array, constants: Any) -> jax.Array:
    """Return the off-diagonal term of each result, `[J]`. `constants` is (λ, V, the extra arguments).

    The term is quadratic in entries of H that are zero at `matrix`, so its value and its gradient are both zero. It is
    written as two nested `custom_jvp` functions that return zeros: this one, and its gradient. Only the rule of the
    inner one does real work, so the curvature is computed only when a second derivative is asked for.
    """
    # Under `vmap`, the zeros must be batched wherever their derivatives are, which `batched_like` sees to.
    return batched_like(jnp.zeros(fixed.num_results, matrix.dtype), (matrix, constants))


@_off_diagonal.defjvp
@full_precision
def _off_diagonal_jvp(fixed: _Function, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return _off_diagonal(fixed, *primals), (_off_diagonal_gradient(fixed, *primals) * tangents[0]).sum(axis=(1, 2))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _off_diagonal_gradient(fixed: _Function, matrix: jax.Array, constants: Any) -> jax.Array:
    """Return the gradient of `_off_diagonal` with respect to A, `[J, n, n]`, whose value is zero.

    As a function of A it is V G Vᵀ, where G_ab = −c_ab H_ba for a ≠ b, and G_aa = 0.
    """
    return batched_like(jnp.zeros((fixed.num_results, *matrix.shape), matrix.dtype), (matrix, constants))


@_off_diagonal_gradient.defjvp
@full_precision
def _off_diagonal_gradient_jvp(fixed: _Function, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """Return the gradient and its change V dG Vᵀ, where dG_ab = −c_ab dH_ba for a ≠ b, and dH = Vᵀ dA V."""
    matrix, (values, vectors, extras) = primals
    curvature = jax.hessian(fixed.function)(values, *extras)
    if fixed.in_logs:
        slopes = jax.jacrev(fixed.function)(values, *extras)
        curvature += slopes[:, :, None] * slopes[:, None]
    off_diagonal_change = (vectors.T @ tangents[0] @ vectors).T * (1 - linalg.identity_like(matrix))
    # The expansion is right only to second order, so this factor of 1 makes a third derivative raise.
    guard = _refusing_one("the probability of a size has only two derivatives for a symmetric kernel", matrix)
    return _off_diagonal_gradient(fixed, *primals), vectors @ (-guard * curvature * off_diagonal_change) @ vectors.T


def as_constants(tree: Tree) -> Tree:
    """Return `tree` with `lax.stop_gradient` applied to its traced leaves only.

    A concrete array has no derivative anyway. Left alone, it stays concrete inside a caller's `jit`, so that its values
    can still be checked.
    """
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
