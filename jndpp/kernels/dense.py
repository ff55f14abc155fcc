"""Kernels to and from M×M matrices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jndpp.kernels.kernel import Kernel, MarginalKernel, omits_inner, require_kernel
from jndpp.kernels.validity import checked_factors, checked_inner, indefiniteness, require_semidefinite, tolerance
from jndpp.numerics import linalg
from jndpp.numerics.checks import as_numeric, as_real, is_traced, warn
from jndpp.numerics.devices import compiled
from jndpp.numerics.memory import require_host_memory, require_memory

# A rank is in doubt unless the weakest eigenvalue kept is this many times the rounding error.
_CLEAR_GAP = 100


def from_dense(L: ArrayLike) -> Kernel:
    """The kernel of an `[M, M]` matrix with a positive semidefinite symmetric part. Costs O(M³).

    Eigenvalues within the rounding error of L, negative ones too, become zero, so d is the numerical rank.
    A traced L is kept as it is, with d = M.

    >>> jndpp.from_dense(jnp.ones((4, 4))).features.shape
    (4, 1)
    """
    original = as_numeric("L", L, 2)
    if original.shape[0] != original.shape[1] or not len(original):
        raise ValueError(f"L must be a square matrix with at least one row, got shape {original.shape}")
    if not is_traced(original):
        require_host_memory(f"factorising L of {len(original):,} items", 64 * original.size)
    matrix = as_real("L", original, 2)
    source = original.dtype if jnp.issubdtype(original.dtype, jnp.floating) else np.dtype(np.float64)
    coarse = f"L is {source}, whose rounding error hides its small eigenvalues"
    remedy = "Compute L in float32, or pass the embeddings behind it to from_features."
    if is_traced(matrix):
        if source.itemsize < 4:
            warn(f"{coarse} and may make it indefinite. {remedy}")
        return Kernel._unchecked(linalg.identity_like(matrix), checked_inner("L", matrix))
    features, inner, error = _factorize(np.asarray(original, np.float64), source, matrix.dtype)
    if source.itemsize < 4 and len(inner) < len(matrix):
        warn(f"{coarse}: its rank comes out as {len(inner):,} of {len(matrix):,}, and no sample is larger. {remedy}")
    kernel = Kernel._unchecked(*checked_factors(features.astype(matrix.dtype), inner.astype(matrix.dtype), "L", "L"))
    return kernel._replace(_blur=(error, str(source))) if error else kernel


def to_dense(kernel: Kernel | MarginalKernel) -> jax.Array:
    """The `[M, M]` matrix of a kernel or a marginal kernel. Costs O(M²d), and refuses what cannot fit in memory.

    >>> jndpp.to_dense(jndpp.from_features([[1.0], [2.0]])).tolist()
    [[1.0, 2.0], [2.0, 4.0]]
    """
    require_kernel(kernel, allow_marginal=True)
    num_bytes = kernel.num_items**2 * kernel.features.dtype.itemsize
    require_memory(f"the dense matrix of a kernel of {kernel.num_items:,} items", num_bytes, kernel)
    return _to_dense(kernel)


def _factorize(matrix: np.ndarray, source: Any, target: Any) -> tuple[np.ndarray, np.ndarray, float]:
    """Features and inner matrix of a dense kernel that was rounded to dtype `source` and will be kept in `target`.

    The third result is the relative error of an entry if the spectrum runs into it, and otherwise 0.
    """
    require_semidefinite("L", matrix, source)
    # Scale the items alike, so that a very likely item does not make the others look like rounding error.
    weights = np.abs(np.diagonal(matrix)) + np.abs(matrix - matrix.T).max(axis=1) / 2
    scales = np.sqrt(weights)
    unit = matrix / np.outer(*[np.where(scales > 0, scales, 1)] * 2)
    if np.abs(matrix[scales == 0]).any() or indefiniteness(unit) > tolerance(source):
        scales, unit = np.ones(len(matrix)), matrix  # Some rows are themselves rounding error.

    values, vectors = np.linalg.eigh((unit + unit.T) / 2)
    skew = (unit - unit.T) / 2
    norm = max(values[-1], np.linalg.norm(skew, 2) if skew.any() else 0)
    noise = max(
        -2 * values[0],
        float(jnp.finfo(source).eps) * np.linalg.norm(unit, axis=1).max(),
        (16 * np.finfo(np.float64).eps + 64 * float(jnp.finfo(target).eps) ** 2) * norm,
    )
    entry_error = float(jnp.finfo(source).eps) / 4 + np.abs(values[values <= noise]).max(initial=0) / len(values) ** 0.5

    def error(strengths: np.ndarray) -> float:
        return entry_error if (strengths < _CLEAR_GAP * noise).any() else 0.0

    values = np.where(values > noise, values, 0)
    if not skew.any() or np.linalg.norm(skew, 2) <= noise:
        kept = np.flatnonzero(values)[::-1]
        return scales[:, None] * vectors[:, kept] * np.sqrt(values[kept]), np.eye(len(kept)), error(values[kept])

    symmetric = (vectors * values) @ vectors.T
    basis, strengths, _ = np.linalg.svd(symmetric + skew)
    basis, roots = basis[:, strengths > noise], np.sqrt(strengths[strengths > noise])
    dual = basis / roots
    return scales[:, None] * basis * roots, dual.T @ (symmetric + skew) @ dual, error(roots**2)


@compiled
def _to_dense(kernel: Kernel | MarginalKernel) -> jax.Array:
    matrix = (kernel.features if omits_inner(kernel) else kernel.features @ kernel.inner) @ kernel.features.T
    if kernel.diagonal is not None:
        matrix += jnp.diag(kernel.diagonal)
    if isinstance(kernel, Kernel) and kernel.log_quality is not None:
        matrix = linalg.times_exp(matrix, (kernel.log_quality[:, None] + kernel.log_quality) / 2)
    return matrix
