"""Low-rank kernels and the ways to build them."""

import dataclasses
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike

from jndpp.numerics import linalg
from jndpp.numerics.checks import as_numeric, as_real, is_traced, require_memory
from jndpp.numerics.devices import compiled

Class = TypeVar("Class", bound=type["_LowRank"])


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class _LowRank:
    features: jax.Array
    inner: jax.Array

    def __init__(self, features: ArrayLike, inner: ArrayLike) -> None:
        self._assign(*_checked_factors(features, inner, "features", "inner"))

    def _assign(self, features: Any, inner: Any) -> None:
        object.__setattr__(self, "features", features)
        object.__setattr__(self, "inner", inner)

    @classmethod
    def _unchecked(cls, features: Any, inner: Any) -> Self:
        """For factors that are valid by construction, and for JAX, which fills pytrees with arbitrary leaves."""
        instance = object.__new__(cls)
        instance._assign(features, inner)
        return instance

    @property
    def num_items(self) -> int:
        """M, the size of the catalogue."""
        return self.features.shape[-2]


def _pytree(cls: Class) -> Class:
    keys = jax.tree_util.GetAttrKey("features"), jax.tree_util.GetAttrKey("inner")
    jax.tree_util.register_pytree_with_keys(
        cls,
        lambda kernel: (tuple(zip(keys, (kernel.features, kernel.inner), strict=True)), None),
        lambda _, leaves: cls._unchecked(*leaves),
    )
    return cls


@_pytree
class Kernel(_LowRank):
    """The kernel L = Z X Zᵀ of an NDPP, in which P(Y) ∝ det(L_Y). A frozen pytree.

    Building one checks it in O(Md + d³), as `from_features` does.

    Attributes:
        features: Z, `[M, d]`, one row an item.
        inner: X, `[d, d]`, with a positive semidefinite symmetric part.

    >>> jndpp.Kernel(jnp.ones((5, 2)), jnp.eye(2)).num_items
    5
    """

    def __init__(self, features: ArrayLike, inner: ArrayLike) -> None:
        features, inner = _checked_factors(features, inner, "features", "inner")
        self._assign(features, checked_inner("inner", inner))


@_pytree
class MarginalKernel(_LowRank):
    """The marginal kernel K = Z W Zᵀ, in which P(S ⊆ Y) = det(K_S). A frozen pytree.

    `to_dense` and the Cholesky sampler take it. Build one directly for a process that has no L, such as a projection.

    Attributes:
        features: Z, `[M, d]`.
        inner: W, `[d, d]`.

    >>> projection = jndpp.MarginalKernel(jnp.eye(4)[:, :2], jnp.eye(2))
    >>> jndpp.unpad(jndpp.sample(jax.random.key(0), projection).items)
    [0, 1]
    """


def from_features(Z: ArrayLike, X: ArrayLike | None = None) -> Kernel:
    """The kernel L = Z X Zᵀ. Costs O(Md + d³).

    Args:
        Z: `[M, d]`, one row an item. Longer rows are likelier, and parallel rows exclude each other.
        X: `[d, d]` with a positive semidefinite symmetric part; the identity by default. A traced X that has none
            gives a kernel of NaN.

    >>> jndpp.to_dense(jndpp.from_features([[1, 0], [1, 1]])).tolist()
    [[1.0, 1.0], [1.0, 2.0]]
    """
    if X is None:
        return _with_identity("Z", as_real("Z", Z, 2))
    features, inner = _checked_factors(Z, X, "Z", "X")
    return Kernel._unchecked(features, checked_inner("X", inner))


def from_factors(V: ArrayLike | None, B: ArrayLike | None = None, D: ArrayLike | None = None) -> Kernel:
    """The paper's kernel L = V Vᵀ + B (D − Dᵀ) Bᵀ, with features [V, B]. Costs O(Md + d²).

    Args:
        V: `[M, K]`, the symmetric part, through which items repel. May be None.
        B: `[M, J]`, the features of the skew part, through which items attract. May be None.
        D: `[J, J]`, given exactly when B is.

    >>> jndpp.to_dense(jndpp.from_factors(None, jnp.eye(2), [[0, 3], [0, 0]])).tolist()
    [[0.0, 3.0], [-3.0, 0.0]]
    """
    if (B is None) != (D is None):
        raise ValueError(f"B and D must be given together, but {'B' if B is None else 'D'} is None")
    symmetric = None if V is None else as_real("V", V, 2)
    if B is None:
        if symmetric is None:
            raise ValueError("V and B are both None; a kernel needs at least one of them")
        return _with_identity("V", symmetric)
    skew, mixing = _checked_factors(B, D, "B", "D")
    if symmetric is not None and len(symmetric) != len(skew):
        raise ValueError(f"V and B must both have one row an item, got shapes {symmetric.shape} and {skew.shape}")
    return Kernel._unchecked(*_joined(symmetric, skew, mixing))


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
    require_memory(f"factorising L of {len(original):,} items", 64 * original.size)
    matrix = as_real("L", original, 2)
    if is_traced(matrix):
        return Kernel._unchecked(linalg.identity_like(matrix), checked_inner("L", matrix))
    source = original.dtype if jnp.issubdtype(original.dtype, jnp.floating) else np.float64
    features, inner = _factorize(np.asarray(original, np.float64), source, matrix.dtype)
    return Kernel._unchecked(*_checked_factors(features.astype(matrix.dtype), inner.astype(matrix.dtype), "L", "L"))


def to_dense(kernel: Kernel | MarginalKernel) -> jax.Array:
    """The `[M, M]` matrix of a kernel or a marginal kernel. Costs O(M²d), and refuses what cannot fit in memory.

    >>> jndpp.to_dense(jndpp.from_features([[1.0], [2.0]])).tolist()
    [[1.0, 2.0], [2.0, 4.0]]
    """
    require_kernel(kernel, allow_marginal=True)
    num_bytes = kernel.num_items**2 * kernel.features.dtype.itemsize
    require_memory(f"the dense matrix of a kernel of {kernel.num_items:,} items", num_bytes)
    return _to_dense(kernel)


def require_kernel(kernel: Any, allow_marginal: bool = False) -> None:
    if not isinstance(kernel, _LowRank if allow_marginal else Kernel):
        raise TypeError(
            f"kernel must be a Kernel, got {type(kernel).__name__}; "
            "build one with from_features, from_factors or from_dense, or take Fit.kernel"
        )
    if kernel.features.ndim != 2:
        raise ValueError(f"kernel is a batch, with features of shape {kernel.features.shape}; map over it with vmap")


def checked_inner(name: str, inner: jax.Array) -> jax.Array:
    """Raise if the symmetric part of `inner` is indefinite beyond rounding; if it is traced, turn it into NaN."""
    if is_traced(inner):
        return _nan_if_indefinite(inner)
    _require_semidefinite(name, np.asarray(inner, np.float64), inner.dtype)
    return inner


def _tolerance(dtype: Any) -> float:
    """How negative an eigenvalue may be, relative to the matrix norm, and still count as rounding error."""
    return 1e-5 if dtype == np.float64 else max(1e-4, float(jnp.finfo(dtype).eps))


def _indefiniteness(matrix: np.ndarray) -> float:
    lowest = np.linalg.eigvalsh((matrix + matrix.T) / 2)[0]
    return 0.0 if lowest >= 0 else float(-lowest / np.linalg.norm(matrix, 2))


def _require_semidefinite(name: str, matrix: np.ndarray, dtype: Any) -> None:
    if (excess := _indefiniteness(matrix)) > _tolerance(dtype):
        raise ValueError(
            f"the symmetric part of {name} must be positive semidefinite, but it is indefinite: "
            f"its lowest eigenvalue is {-excess:.3g} times the norm of {name}"
        )


@compiled
def _nan_if_indefinite(inner: jax.Array) -> jax.Array:
    unit = lax.stop_gradient(inner / linalg.positive_or_one(jnp.abs(inner).max()))
    shift = _tolerance(inner.dtype) * linalg.positive_or_one(jnp.linalg.norm(unit))
    factor = linalg.inverse_cholesky(linalg.symmetric_part(unit) + shift * linalg.identity_like(unit))
    return jnp.where(jnp.isfinite(factor).all(), inner, jnp.nan)


def _checked_factors(features: Any, inner: Any, features_name: str, inner_name: str) -> tuple[jax.Array, jax.Array]:
    features, inner = as_real(features_name, features, 2), as_real(inner_name, inner, 2)
    _require_usable_shape(features_name, features)
    num_items, width = features.shape
    if inner.shape != (width, width):
        raise ValueError(
            f"{inner_name} must have shape {(width, width)} to match {features_name} of shape {features.shape}, "
            f"got {inner.shape}"
        )
    dtype = jnp.promote_types(features.dtype, inner.dtype)
    with jax.core.eval_context():
        if width == 0:  # One column of zeros is the same kernel, and spares every function a case.
            return jnp.zeros((num_items, 1), dtype), jnp.zeros((1, 1), dtype)
    return _cast(features, dtype), _cast(inner, dtype)


def _require_usable_shape(name: str, features: jax.Array) -> None:
    num_items, width = features.shape
    if not 0 < num_items < 2**31:
        raise ValueError(f"{name} must have between 1 and 2³¹ − 1 rows, one an item; got shape {features.shape}")
    require_memory(f"the inner matrix for {name} of shape {features.shape}", width**2 * features.dtype.itemsize)


def _cast(array: jax.Array, dtype: Any) -> jax.Array:
    return array if array.dtype == dtype else _converted(array, dtype=dtype)


@compiled
def _converted(array: jax.Array, *, dtype: Any) -> jax.Array:
    return array.astype(dtype)


def _with_identity(name: str, features: jax.Array) -> Kernel:
    _require_usable_shape(name, features)
    return Kernel._unchecked(*_checked_factors(features, np.eye(features.shape[1], dtype=features.dtype), name, name))


@compiled
def _joined(V: jax.Array | None, B: jax.Array, D: jax.Array) -> tuple[jax.Array, jax.Array]:
    if V is None:
        return B, D - D.T
    features = jnp.concatenate([V, B], axis=1)
    return features, block_diag(jnp.eye(V.shape[1], dtype=features.dtype), D - D.T)


def _factorize(matrix: np.ndarray, source: Any, target: Any) -> tuple[np.ndarray, np.ndarray]:
    """Features and inner matrix of a dense kernel that was rounded to dtype `source` and will be kept in `target`."""
    _require_semidefinite("L", matrix, source)
    # Scale the items alike, so that a very likely item does not make the others look like rounding error.
    weights = np.abs(np.diagonal(matrix)) + np.abs(matrix - matrix.T).max(axis=1) / 2
    scales = np.sqrt(weights)
    unit = matrix / np.outer(*[np.where(scales > 0, scales, 1)] * 2)
    if np.abs(matrix[scales == 0]).any() or _indefiniteness(unit) > _tolerance(source):
        scales, unit = np.ones(len(matrix)), matrix  # Some rows are themselves rounding error.

    values, vectors = np.linalg.eigh((unit + unit.T) / 2)
    skew = (unit - unit.T) / 2
    norm = max(values[-1], np.linalg.norm(skew, 2) if skew.any() else 0)
    noise = max(
        -2 * values[0],
        float(jnp.finfo(source).eps) * np.linalg.norm(unit, axis=1).max(),
        (16 * np.finfo(np.float64).eps + 64 * float(jnp.finfo(target).eps) ** 2) * norm,
    )
    values = np.where(values > noise, values, 0)
    if not skew.any() or np.linalg.norm(skew, 2) <= noise:
        kept = np.flatnonzero(values)[::-1]
        return scales[:, None] * vectors[:, kept] * np.sqrt(values[kept]), np.eye(len(kept))

    symmetric = (vectors * values) @ vectors.T
    basis, strengths, _ = np.linalg.svd(symmetric + skew)
    basis, roots = basis[:, strengths > noise], np.sqrt(strengths[strengths > noise])
    dual = basis / roots
    return scales[:, None] * basis * roots, dual.T @ (symmetric + skew) @ dual


@compiled
def _to_dense(kernel: _LowRank) -> jax.Array:
    return kernel.features @ kernel.inner @ kernel.features.T
