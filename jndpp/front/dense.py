"""`from_dense` and `to_dense`: kernels from and to M×M matrices.

A `Kernel` holds L as Z X Zᵀ, with features Z `[M, d]` and an inner matrix X `[d, d]`. A concrete L, whose values can be
read, is factorised in NumPy, and d is its numerical rank. A traced L, as under `jit`, cannot set a shape by its values,
so it gets d = M and a diagonal Z.

Both ways first write L = diag(s) A diag(s), with a "scale" s_i for each item, usually about √L_ii. The "unit matrix" A
(`unit` in the code) then has entries of order one, so that a very likely item does not make the others look like
rounding error.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jndpp.front.padding import with_round_catalogue
from jndpp.front.structure import known_structure
from jndpp.kernels.kernel import Kernel, MarginalKernel, require_kernel
from jndpp.kernels.parts import Parts
from jndpp.kernels.similarity.kernel import Pairwise, SimilarityKernel
from jndpp.kernels.validity import (
    checked_diagonal,
    checked_factors,
    indefiniteness,
    is_semidefinite,
    require_semidefinite,
    tolerance,
)
from jndpp.numerics import linalg
from jndpp.numerics.checks import as_numeric, as_real
from jndpp.numerics.devices import compiled
from jndpp.numerics.memory import require_host_memory, require_memory
from jndpp.numerics.placement import constant, is_traced, on_input_device, resized
from jndpp.numerics.warning import warn

# The rank is in doubt unless the weakest direction kept is this many times the rounding error. `log_prob` then checks
# each subset for lost digits. It is a round choice: a larger one has more kernels checked.
_CLEAR_GAP = 100
# Scales are used only if they leave every entry of A below this. A symmetric L with a unit diagonal has none above 1,
# and a far larger one shows a skew part that the diagonal says nothing about. It is a round choice: a larger one scales
# more kernels, and leaves their entries less even.
_MAX_UNIT_ENTRY = 100


@on_input_device
def from_dense(L: ArrayLike, *, diagonal: ArrayLike | None = None) -> Kernel:
    """The kernel L + diag(δ) of an `[M, M]` matrix with a positive semidefinite symmetric part. Costs O(M³).

    Eigenvalues within the rounding error of L, negative ones too, become zero, so d is the numerical rank. A traced L
    keeps d = M. For a symmetric matrix, `from_similarity` is far quicker.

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
    source = original.dtype if jnp.issubdtype(original.dtype, jnp.floating) else np.dtype(np.float64)
    coarse = f"L is {source}, whose rounding error hides its small eigenvalues"
    remedy = "Compute L in float32, pass diagonal=, or if L is symmetric use from_similarity."
    if is_traced(matrix):
        if source.itemsize < 4:
            warn(f"{coarse} and may make it indefinite. {remedy}")
        return Kernel._unchecked(*_scaled_apart(matrix), checked_diagonal(diagonal, matrix))
    features, inner, error = _factorize(np.asarray(original, np.float64), source, matrix.dtype)
    if source.itemsize < 4 and len(inner) < len(matrix) and diagonal is None:
        warn(f"{coarse}: its rank comes out as {len(inner):,} of {len(matrix):,}, and no sample is larger. {remedy}")
    factors = checked_factors(constant(features, matrix.dtype, near=matrix), inner.astype(matrix.dtype), "L", "L")
    kernel = Kernel._unchecked(*factors, checked_diagonal(diagonal, matrix))
    return kernel._replace(_blur=(error, str(source))) if error else kernel


@on_input_device
def to_dense(kernel: Kernel | SimilarityKernel | MarginalKernel) -> jax.Array:
    """The `[M, M]` matrix of a kernel or a marginal kernel. Costs O(M²d), and refuses what cannot fit in memory.

    >>> jndpp.to_dense(jndpp.from_features([[1.0], [2.0]])).tolist()
    [[1.0, 2.0], [2.0, 4.0]]
    """
    if not isinstance(kernel, SimilarityKernel):
        require_kernel(kernel, allow_marginal=True)
    parts = known_structure(with_round_catalogue(kernel))
    what = f"the dense matrix of a kernel of {kernel.num_items:,} items"
    advice = "greedy_map, log_det and sample(size=) need no matrix" if isinstance(kernel, SimilarityKernel) else ""
    require_memory(what, kernel.num_items**2 * parts.dtype.itemsize, kernel, advice=advice)
    return resized(_to_dense(parts), {0: kernel.num_items, 1: kernel.num_items})


@compiled
def _scaled_apart(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return Z = diag(s) and X = A, both `[M, M]`, for a traced L = `matrix`.

    Each s_i is a power of two near √L_ii. If that A is too large or indefinite, Z is the identity and X is L, or NaN if
    the symmetric part of L is indefinite too.
    """
    own = jnp.maximum(linalg.diagonal_of(lax.stop_gradient(matrix)), jnp.finfo(matrix.dtype).tiny)
    scales = jnp.ldexp(jnp.ones_like(own), jnp.frexp(own)[1] // 2)  # Powers of two change no digit.
    unit = matrix / scales / scales[:, None]
    # The diagonal gives poor scales where it is only rounding error, or is far below the skew part.
    usable = (jnp.abs(unit).max() < _MAX_UNIT_ENTRY) & is_semidefinite(unit)
    inner = jnp.where(usable, unit, jnp.where(is_semidefinite(matrix), matrix, jnp.nan))
    return jnp.diag(jnp.where(usable, scales, 1)), inner


def _item_scales(matrix: np.ndarray, source: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the scales s `[M]` and the unit matrix A, for a concrete L = `matrix` that came in the dtype `source`.

    The first choice is s_i = √L_ii, since qualities that were multiplied into L show exactly in its diagonal. The
    second adds the largest skew entry of row i under the root. A choice is taken if A is bounded and its symmetric part
    is positive semidefinite up to rounding. If neither is, the scales are 1, and this raises if L itself is indefinite.
    """
    # A diagonal entry of zero in a row that is not all zero may have underflowed. It is raised to a tiny positive
    # number, so that its row does not make the matrix look indefinite.
    floors = min(float(jnp.finfo(source).tiny), 1e-30) * np.abs(matrix).any(axis=1)
    raised = matrix + np.diag(np.where(matrix.diagonal() == 0, floors, 0))
    own, skew = np.abs(raised.diagonal()), np.abs(matrix - matrix.T).max(axis=1) / 2
    for candidate, weights in ((raised, own), (matrix, np.abs(matrix.diagonal()) + skew)):
        scales = np.sqrt(weights)
        with np.errstate(over="ignore"):
            unit = candidate / np.where(scales > 0, scales, 1) / np.where(scales > 0, scales, 1)[:, None]
        bounded = np.abs(unit).max() < _MAX_UNIT_ENTRY and not np.abs(matrix[scales == 0]).any()
        if bounded and indefiniteness(unit) <= tolerance(source):
            return scales, (unit + unit.T) / 2 if not skew.any() else unit
    require_semidefinite("L", matrix, source, ". If L is symmetric and was only rounded, from_similarity takes it")
    return np.ones(len(matrix)), matrix  # Some rows are themselves rounding error.


def _factorize(matrix: np.ndarray, source: Any, target: Any) -> tuple[np.ndarray, np.ndarray, float]:
    """Return Z `[M, d]`, X `[d, d]` and an estimate of error, for a concrete L = `matrix` of numerical rank d.

    `matrix` is in float64. It came in the dtype `source`, and the kernel will be kept in the dtype `target`. X is the
    identity if L is symmetric up to rounding. The third result is the relative error of an entry of L if the rank is in
    doubt (see `_CLEAR_GAP`), and otherwise 0.
    """
    scales, unit = _item_scales(matrix, source)
    values, vectors = np.linalg.eigh((unit + unit.T) / 2)
    skew = (unit - unit.T) / 2
    norm = max(values[-1], np.linalg.norm(skew, 2) if skew.any() else 0)
    # Eigenvalues of A up to `noise` count as zero. No exact one is negative, so the lowest shows how large the errors
    # are. The second term is for the rounding of L to `source`, and the third for the arithmetic here and in `target`.
    noise = max(
        -2 * values[0],
        float(jnp.finfo(source).eps) * np.linalg.norm(unit, axis=1).max(),
        (16 * np.finfo(np.float64).eps + 64 * float(jnp.finfo(target).eps) ** 2) * norm,
    )
    entry_error = float(jnp.finfo(source).eps) / 4 + np.abs(values[values <= noise]).max(initial=0) / len(values) ** 0.5

    def error(strengths: np.ndarray) -> float:
        """Return the third result, given the eigenvalues or singular values of A that are kept."""
        return entry_error if (strengths < _CLEAR_GAP * noise).any() else 0.0

    values = np.where(values > noise, values, 0)
    if not skew.any() or np.linalg.norm(skew, 2) <= noise:
        kept = np.flatnonzero(values)[::-1]
        return scales[:, None] * vectors[:, kept] * np.sqrt(values[kept]), np.eye(len(kept)), error(values[kept])

    # A matrix whose symmetric part is positive semidefinite has the same row and column space. So with its singular
    # values Σ and left singular vectors U, A = (U Σ^½) X (U Σ^½)ᵀ for X = Σ^−½ Uᵀ A U Σ^−½.
    symmetric = (vectors * values) @ vectors.T
    basis, strengths, _ = np.linalg.svd(symmetric + skew)
    basis, roots = basis[:, strengths > noise], np.sqrt(strengths[strengths > noise])
    dual = basis / roots
    return scales[:, None] * basis * roots, dual.T @ (symmetric + skew) @ dual, error(roots**2)


@compiled
def _to_dense(parts: Parts | Pairwise) -> jax.Array:
    if isinstance(parts, Pairwise):
        matrix = parts.source.between(jnp.arange(parts.num_items), None)
    else:
        matrix = (parts.features if parts.inner is None else parts.features @ parts.inner) @ parts.features.T
    if parts.diagonal is not None:
        matrix += jnp.diag(parts.diagonal)
    if parts.log_quality is not None:
        matrix = linalg.times_exp(matrix, (parts.log_quality[:, None] + parts.log_quality) / 2)
    return matrix
