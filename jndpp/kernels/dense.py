"""Kernels from and to M×M matrices.

A matrix is first scaled to entries of order one, so that a very likely item does not make the others look like
rounding error.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jndpp.kernels.arguments import as_diagonal, as_factors, indefiniteness, require_semidefinite, tolerance
from jndpp.kernels.kernel import Ensemble, Kernel, MarginalKernel
from jndpp.kernels.mixture import single_kernel
from jndpp.kernels.similarity import SimilarityKernel
from jndpp.numerics import linalg
from jndpp.numerics.checks import as_numeric, as_real
from jndpp.numerics.door import compiled, door
from jndpp.numerics.memory import require_host_memory, require_memory
from jndpp.numerics.placement import constant, is_traced

# A scaled entry above this shows a skew part of which the diagonal says nothing.
_MAX_UNIT_ENTRY = 100
# Eigenvalues within the rounding of L are dropped only if all others are this many times larger.
_CLEAR_GAP = 100


def from_dense(L: ArrayLike, *, diagonal: ArrayLike | None = None) -> Kernel:
    """The kernel L + diag(δ) of an `[M, M]` matrix with a positive semidefinite symmetric part. Costs O(M³).

    Eigenvalues that can only be rounding error become zero, so d is the numerical rank. A traced L keeps d = M. For a
    symmetric matrix, `from_similarity` is far quicker.

    Args:
        L: the matrix. Its rows and columns may differ in scale by any factor.
        diagonal: δ ≥ 0, a scalar or `[M]`, as in `from_features`.

    >>> jndpp.from_dense(jnp.ones((4, 4))).features.shape
    (4, 1)
    """
    original = as_numeric("L", L, 2)
    if original.shape[0] != original.shape[1] or not len(original):
        raise ValueError(f"L must be a square matrix with at least one row, got shape {original.shape}")
    if not is_traced(original):
        require_host_memory(f"factorising L of {len(original):,} items", 64 * original.size)
    matrix = as_real("L", original, 2)
    diagonal = as_diagonal(diagonal, matrix, matrix.dtype)
    if is_traced(matrix):
        return Kernel._unchecked(*_scaled_apart(matrix), diagonal, None)
    source = original.dtype if jnp.issubdtype(original.dtype, jnp.floating) else np.dtype(np.float64)
    rows, core = _factorized(np.asarray(original, np.float64), source)
    stored = (np.eye(rows.shape[1]) if core is None else core).astype(matrix.dtype)
    features, inner = as_factors(constant(rows, matrix.dtype, near=matrix), stored, "L", "L")
    return Kernel._unchecked(features, None if core is None else inner, diagonal, None)


def to_dense(kernel: Kernel | SimilarityKernel | MarginalKernel) -> jax.Array:
    """The `[M, M]` matrix of a kernel or a marginal kernel. Costs O(M²d), and refuses what cannot fit in memory.

    >>> jndpp.to_dense(jndpp.from_features([[1.0], [2.0]])).tolist()
    [[1.0, 2.0], [2.0, 4.0]]
    """
    own = single_kernel(kernel.entries if isinstance(kernel, MarginalKernel) else kernel)
    advice = "greedy_map, log_det and sample(size=) need no matrix" if isinstance(own, SimilarityKernel) else ""
    what = f"the dense matrix of a kernel of {own.num_items:,} items"
    require_memory(what, own.num_items**2 * own.dtype.itemsize, own, advice=advice)
    return _to_dense(own)


@door
def _to_dense(kernel: Ensemble) -> jax.Array:
    matrix, logs = kernel.between(None, None), kernel.log_qualities()
    if kernel.diagonal is not None:
        matrix += jnp.diag(kernel.added(None))
    return matrix if kernel.log_quality is None else linalg.times_exp(matrix, (logs[:, None] + logs) / 2)


@compiled
def _scaled_apart(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return a diagonal Z of powers of two, which change no digit, and X. It is NaN if L is indefinite."""
    own = jnp.maximum(linalg.diagonal_of(lax.stop_gradient(matrix)), jnp.finfo(matrix.dtype).tiny)
    scales = jnp.ldexp(jnp.ones_like(own), jnp.frexp(own)[1] // 2)
    unit, allowed = matrix / scales / scales[:, None], tolerance(matrix.dtype)
    is_usable = (jnp.abs(unit).max() < _MAX_UNIT_ENTRY) & linalg.is_semidefinite(unit, allowed)
    inner = jnp.where(is_usable, unit, jnp.where(linalg.is_semidefinite(matrix, allowed), matrix, jnp.nan))
    return jnp.diag(jnp.where(is_usable, scales, 1)), inner


def _unit_scale(matrix: np.ndarray, source: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return s and A for L = diag(s) A diag(s): s² is the diagonal, or that with the skew part, or else 1."""
    # A zero on the diagonal may have underflowed, and its row must not make the matrix look indefinite.
    floors = min(float(jnp.finfo(source).tiny), 1e-30) * np.abs(matrix).any(axis=1)
    raised, skew = matrix + np.diag(np.where(matrix.diagonal() == 0, floors, 0)), np.abs(matrix - matrix.T).max(axis=1)
    for candidate, squares in ((raised, np.abs(raised.diagonal())), (matrix, np.abs(matrix.diagonal()) + skew / 2)):
        divisors = np.sqrt(np.where(squares > 0, squares, 1))
        with np.errstate(over="ignore"):
            unit = candidate / divisors / divisors[:, None]
        is_bounded = np.abs(unit).max() < _MAX_UNIT_ENTRY and not matrix[squares == 0].any()
        if is_bounded and indefiniteness(unit) <= tolerance(source):
            return np.sqrt(squares), unit if skew.any() else (unit + unit.T) / 2
    require_semidefinite("L", matrix, source, ". If L is symmetric and was only rounded, from_similarity takes it")
    return np.ones(len(matrix)), matrix


def _factorized(matrix: np.ndarray, source: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """Return Z and X, or None for X = I, for a matrix that came in the dtype `source`."""
    scales, unit = _unit_scale(matrix, source)
    (values, vectors), skew = np.linalg.eigh((unit + unit.T) / 2), (unit - unit.T) / 2
    skew_norm = np.linalg.norm(skew, 2) if skew.any() else 0
    # No exact eigenvalue is negative, so the lowest shows how large the errors are.
    certain = max(-2 * values[0], 1024 * np.finfo(float).eps * max(values[-1], skew_norm))
    possible = max(certain, float(jnp.finfo(source).eps) * np.linalg.norm(unit, axis=1).max())

    def is_real(strengths: np.ndarray) -> np.ndarray:
        has_gap = not ((possible < strengths) & (strengths < _CLEAR_GAP * possible)).any()
        return strengths > (possible if has_gap else certain)

    kept = np.flatnonzero(is_real(values))[::-1]
    root = vectors[:, kept] * np.sqrt(values[kept])
    if skew_norm <= possible:
        return scales[:, None] * root, None
    # With a semidefinite symmetric part, the rows and the columns span one space.
    cleaned = root @ root.T + skew
    basis, strengths, _ = np.linalg.svd(cleaned)
    basis, roots = basis[:, is_real(strengths)], np.sqrt(strengths[is_real(strengths)])
    dual = basis / roots
    return scales[:, None] * basis * roots, (dual.T @ root) @ (dual.T @ root).T + dual.T @ skew @ dual
