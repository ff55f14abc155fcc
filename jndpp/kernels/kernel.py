"""Kernels that are given by features, and what every L-ensemble L = Q^½ (diag(δ) + S) Q^½ has in common."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jndpp.kernels.arguments import as_diagonal, as_factors, as_features, as_log_quality, as_semidefinite
from jndpp.kernels.subsets import take
from jndpp.numerics import linalg
from jndpp.numerics.checks import as_real
from jndpp.numerics.door import compiled
from jndpp.numerics.memory import require_memory
from jndpp.numerics.placement import light_work
from jndpp.numerics.pytrees import Frozen, pytree
from jndpp.numerics.wide import wide_eps, widen


class Ensemble(Frozen):
    """An L-ensemble, read entry by entry. The methods are for use inside a program, and return wide arrays.

    Their `items`, `rows` and `columns` are vectors of item numbers, or None for all. Padding reads item 0.
    """

    diagonal: jax.Array | None
    log_quality: jax.Array | None

    @property
    def table(self) -> Any:
        """The array with a row for each item, after any batch axes: the features, the points or the matrix."""
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        """The dtype of results."""
        return self.table.dtype

    @property
    def noise(self) -> float:
        """The relative error of an entry of S."""
        return wide_eps()

    @property
    def num_items(self) -> int:
        """M, the size of the catalogue."""
        return self.table.shape[-2]

    @property
    def size_bound(self) -> int:
        """The most items that a sample can have, as far as shapes tell."""
        return self.num_items

    @property
    def is_symmetric(self) -> bool:
        """Whether S is declared symmetric. No value is read."""
        return True

    @property
    def is_definite(self) -> bool | None:
        """Whether S has full rank on any distinct items, or None if the type does not say."""
        return False

    def between(self, rows: jax.Array | None, columns: jax.Array | None) -> jax.Array:
        """Return a block of S."""
        raise NotImplementedError

    def own(self, items: jax.Array | None) -> jax.Array:
        """Return S_ii."""
        raise NotImplementedError

    def magnitudes(self, items: jax.Array | None) -> jax.Array:
        """Return m for which S_ij is off by `noise` · √(m_i m_j). It is S_ii, unless that is a difference."""
        raise NotImplementedError

    def added(self, items: jax.Array | None) -> jax.Array:
        """Return δ_i."""
        return self._or_zeros(self.diagonal, items)

    def log_qualities(self, items: jax.Array | None = None) -> jax.Array:
        logs = self._or_zeros(self.log_quality, items)
        # XLA folds a sort of constants very slowly.
        return lax.optimization_barrier(logs) if self.log_quality is None and logs.size > 2**12 else logs

    def _or_zeros(self, values: jax.Array | None, items: jax.Array | None) -> jax.Array:
        return (
            jnp.zeros(self.num_items if items is None else items.shape)
            if values is None
            else widen(take(values, items))
        )


class _Inner:
    """The field `inner`, which reads as the identity where None is stored."""

    def __get__(self, kernel: Any, _: type | None = None) -> jax.Array:
        if kernel is None:
            raise AttributeError("inner")  # This tells `dataclass` that the field has no default.
        if kernel.stored_inner is not None:
            return kernel.stored_inner
        *batch, _, width = kernel.features.shape
        if width <= 2**14:
            return jnp.broadcast_to(
                jnp.eye(width, dtype=jax.dtypes.canonicalize_dtype(kernel.dtype)), (*batch, width, width)
            )
        # A wider one is a view of O(d) memory: each row is a window on one vector with a 1 in its middle.
        one_hot = (np.arange(1 - width, width) == 0).astype(kernel.dtype)
        windows = np.lib.stride_tricks.sliding_window_view(one_hot, width)[::-1]
        return np.broadcast_to(windows, (*batch, width, width))  # type: ignore[return-value]

    def __set__(self, kernel: Any, value: Any) -> None:
        vars(kernel)["inner"] = value


@pytree
class Kernel(Ensemble):
    """The L-ensemble P(Y) = det(L_Y) / det(I + L), for L = Q^½ (diag(δ) + Z X Zᵀ) Q^½. A frozen pytree.

    Building one checks it in O(Md + d³), as `from_features` does.

    Attributes:
        features: Z, `[M, d]`, one row an item.
        inner: X, `[d, d]`, with a positive semidefinite symmetric part. The identity of `from_features(Z)` is no leaf
            of the pytree, and is made when it is read.
        diagonal: δ ≥ 0, `[M]`, or None for zero.
        log_quality: the log of the diagonal of Q, `[M]`, or None for the identity. See `reweight`.

    >>> jndpp.Kernel(jnp.ones((5, 2)), jnp.eye(2)).num_items
    5
    """

    features: jax.Array
    inner: _Inner = _Inner()
    diagonal: jax.Array | None = None
    log_quality: jax.Array | None = None

    def __init__(
        self,
        features: ArrayLike,
        inner: ArrayLike,
        diagonal: ArrayLike | None = None,
        log_quality: ArrayLike | None = None,
    ) -> None:
        features, inner = as_factors(features, inner, "features", "inner")
        vars(self).update(
            features=features,
            inner=as_semidefinite("inner", inner),
            diagonal=as_diagonal(diagonal, features, features.dtype),
            log_quality=None if log_quality is None else as_log_quality(log_quality, len(features), features.dtype),
        )

    @property
    def stored_inner(self) -> jax.Array | None:
        """X, or None where it is declared to be the identity."""
        return vars(self)["inner"]

    @property
    def table(self) -> jax.Array:
        return self.features

    @property
    def size_bound(self) -> int:
        return min(self.features.shape[-2:]) if self.diagonal is None else self.num_items

    @property
    def is_symmetric(self) -> bool:
        return self.stored_inner is None

    def magnitudes(self, items: jax.Array | None) -> jax.Array:
        if self.stored_inner is None:
            return self.own(items)
        return widen(take(self.features, items)) ** 2 @ linalg.equilibrium(widen(self.stored_inner))

    def between(self, rows: jax.Array | None, columns: jax.Array | None) -> jax.Array:
        if self.stored_inner is not None and columns is not None and (rows is None or len(rows) > len(columns)):
            return self._replace(inner=self.stored_inner.T).between(columns, rows).T  # X goes to the shorter side.
        return self._mixed(rows) @ widen(take(self.features, columns)).T

    def own(self, items: jax.Array | None) -> jax.Array:
        return (self._mixed(items) * widen(take(self.features, items))).sum(axis=-1)

    def _mixed(self, items: jax.Array | None) -> jax.Array:
        rows = widen(take(self.features, items))
        return rows if self.stored_inner is None else rows @ widen(self.stored_inner)


@pytree
class MarginalKernel(Frozen):
    """The marginal kernel K = diag(p) + Z W Zᵀ, in which P(S ⊆ Y) = det(K_S). A frozen pytree.

    `inclusion_probs`, `log_marginal`, `expected_size`, `to_dense` and the Cholesky sampler take it. Build one directly
    for a process that has no L, such as a projection.

    Attributes:
        features: Z, `[M, d]`.
        inner: W, `[d, d]`.
        diagonal: p, `[M]`, or None for zero.

    >>> projection = jndpp.MarginalKernel(jnp.eye(4)[:, :2], jnp.eye(2))
    >>> jndpp.unpad(jndpp.sample(jax.random.key(0), projection).items)
    [0, 1]
    """

    features: jax.Array
    inner: jax.Array
    diagonal: jax.Array | None = None

    def __init__(self, features: ArrayLike, inner: ArrayLike, diagonal: ArrayLike | None = None) -> None:
        features, inner = as_factors(features, inner, "features", "inner")
        vars(self).update(features=features, inner=inner, diagonal=as_diagonal(diagonal, features, features.dtype))

    @property
    def num_items(self) -> int:
        """M, the size of the catalogue."""
        return self.features.shape[-2]

    @property
    def entries(self) -> Kernel:
        """The same matrix as an `Ensemble`, to read its entries and minors."""
        return Kernel._unchecked(self.features, self.inner, self.diagonal, None)


def from_features(Z: ArrayLike, X: ArrayLike | None = None, *, diagonal: ArrayLike | None = None) -> Kernel:
    """The kernel L = diag(δ) + Z X Zᵀ. Costs O(Md), and O(d³) to check an X.

    Args:
        Z: `[M, d]`, one row an item. Longer rows are likelier, and parallel rows exclude each other.
        X: `[d, d]` with a positive semidefinite symmetric part. A traced X that has none gives a kernel of NaN. By
            default it is the identity, which is not stored and has no gradient.
        diagonal: δ ≥ 0, a scalar or `[M]`. Without it, no sample has more than d items.

    >>> jndpp.to_dense(jndpp.from_features([[1, 0], [1, 1]], diagonal=0.5)).tolist()
    [[1.5, 1.0], [1.0, 2.5]]
    """
    if X is None:
        return _assembled(as_features("Z", Z), None, diagonal)
    features, inner = as_factors(Z, X, "Z", "X")
    return _assembled(features, as_semidefinite("X", inner), diagonal)


def from_factors(
    V: ArrayLike | None, B: ArrayLike | None = None, D: ArrayLike | None = None, *, diagonal: ArrayLike | None = None
) -> Kernel:
    """The paper's kernel L = V Vᵀ + B (D − Dᵀ) Bᵀ, with features [V, B]. Costs O(Md + d²).

    Args:
        V: `[M, K]`, the symmetric part, through which items repel. May be None.
        B: `[M, J]`, the features of the skew part, through which items attract. May be None.
        D: `[J, J]`, given exactly when B is.
        diagonal: a scalar or `[M]` to add to the diagonal, as in `from_features`.

    >>> jndpp.to_dense(jndpp.from_factors(None, jnp.eye(2), [[0, 3], [0, 0]])).tolist()
    [[0.0, 3.0], [-3.0, 0.0]]
    """
    if (B is None) != (D is None):
        raise ValueError(f"B and D must be given together, but {'B' if B is None else 'D'} is None")
    if B is None:
        if V is None:
            raise ValueError("V and B are both None; a kernel needs at least one of them")
        return _assembled(as_features("V", V), None, diagonal)
    features, mixing = as_factors(B, D, "B", "D")
    if V is not None:
        symmetric = as_real("V", V, 2)
        if len(symmetric) != len(features):
            raise ValueError(
                f"V and B must both have one row an item, got shapes {symmetric.shape} and {features.shape}"
            )
        features = light_work(lambda xp, *halves: xp.concatenate(halves, axis=1), symmetric, features)
    width = features.shape[1]
    require_memory(f"the inner matrix for V and B of {width:,} columns", width**2 * features.itemsize, features)
    return _assembled(features, _inner_of(mixing, width=width, dtype=features.dtype), diagonal)


def _assembled(features: jax.Array, inner: jax.Array | None, diagonal: Any) -> Kernel:
    return Kernel._unchecked(features, inner, as_diagonal(diagonal, features, features.dtype), None)


@compiled
def _inner_of(D: jax.Array, *, width: int, dtype: Any) -> jax.Array:
    """Return the block-diagonal X of an identity and then D − Dᵀ."""
    start = width - len(D)
    return (jnp.diag(jnp.arange(width) < start) + jnp.pad(D - D.T, (start, 0))).astype(dtype)
