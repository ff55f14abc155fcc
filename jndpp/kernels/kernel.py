"""The low-rank kernel types: the L-ensemble `Kernel`, and its `MarginalKernel`.

An L-ensemble over M items gives a subset Y the probability det(L_Y) / det(I + L) (Kulesza and Taskar 2012, section
2.2). Here L = Q^½ (diag(δ) + Z X Zᵀ) Q^½. The low-rank part is as in Han et al. (2022), section 2: Z `[M, d]` holds d
features for each item, and the inner matrix X `[d, d]` need not be symmetric. The extra diagonal δ and the diagonal
matrix of qualities Q are optional.

These classes only check and hold arrays. Computations take the same arrays as the `Parts` of `parts.py`.
"""

import copy
import dataclasses
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jndpp.kernels.validity import checked_diagonal, checked_factors, checked_inner, checked_log_quality
from jndpp.numerics.pytrees import exportable

Class = TypeVar("Class", bound=type["Frozen"])

# `from_features` does not store an identity X for a kernel with more features than this. It is a round choice, at which
# X takes 64 MiB in float32.
WIDEST_STORED = 4096
# Reading an identity that is not stored builds it as a JAX array up to this many features, where it takes 1 GiB in
# float32. A wider one is returned as a NumPy view that takes O(d) memory.
_WIDEST_BUILT = 4 * WIDEST_STORED


class Frozen:
    """The base of the kernel types and `Mixture`: frozen dataclasses whose constructors check their arguments.

    The `pytree` decorator makes the fields the children of a pytree. JAX rebuilds pytrees around tracers and
    placeholders that would fail the checks, so this class provides ways to build an instance without them.
    """

    # The names of the fields, which `dataclass` fills in.
    __match_args__: ClassVar[tuple[str, ...]]
    # The names of trailing fields that are children of the pytree only in an instance that has set them. Other
    # instances keep the tree structure of a class without these fields, and so match checkpoints that lack them.
    # Children are restored by position, so they must be set all together or not at all.
    _optional: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def _unchecked(cls, *values: Any) -> Self:
        """Return an instance with these `values` in the order of its fields, without the constructor's checks.

        It is for fields that are valid by construction, and for JAX, which fills pytrees with arbitrary leaves.
        """
        instance = object.__new__(cls)
        vars(instance).update(zip(cls.__match_args__, values, strict=False))
        return instance

    def _replace(self, **changes: Any) -> Self:
        """Return a copy with these attributes replaced, without the constructor's checks."""
        instance = copy.copy(self)
        vars(instance).update(changes)
        return instance

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={vars(self).get(name)!r}' for name in self.__match_args__)})"


def pytree(cls: Class) -> Class:
    """Register a `Frozen` class as a pytree whose children are its fields, and make it serialisable by `jax.export`."""
    keys = [jax.tree_util.GetAttrKey(name) for name in cls.__match_args__]

    def children(instance: Frozen) -> list[tuple[Any, Any]]:
        fields = vars(instance)
        return [(key, fields.get(key.name)) for key in keys if key.name in fields or key.name not in cls._optional]

    jax.tree_util.register_pytree_with_keys(
        cls, lambda each: (children(each), None), lambda _, leaves: cls._unchecked(*leaves)
    )
    return exportable(cls)


class _Inner:
    """The descriptor behind the field `inner`, which lets a very wide kernel leave an identity X unstored.

    Such a kernel holds None in its `__dict__`, and so has no pytree leaf for X. Reading `kernel.inner` still gives a
    matrix, which is made at that moment. For any other kernel the descriptor returns what was stored.
    """

    def __get__(self, kernel: Any, _: type | None = None) -> jax.Array:
        if kernel is None:
            raise AttributeError("inner")  # This tells `dataclass` that the field has no default.
        if not omits_inner(kernel):
            return vars(kernel)["inner"]
        *batch, _, width = kernel.features.shape
        if width > _WIDEST_BUILT:
            # Each row of the identity is a window of d entries on one vector of 2d − 1 zeros with a 1 in its middle.
            one_hot = (np.arange(1 - width, width) == 0).astype(kernel.features.dtype)
            identity: Any = np.lib.stride_tricks.sliding_window_view(one_hot, width)[::-1]
            return np.broadcast_to(identity, (*batch, width, width)) if batch else identity  # type: ignore[return-value]
        return jnp.broadcast_to(jnp.eye(width, dtype=kernel.features.dtype), (*batch, width, width))

    def __set__(self, kernel: Any, value: Any) -> None:
        vars(kernel)["inner"] = value


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class _LowRank(Frozen):
    """The fields of a matrix diag(diagonal) + features · inner · featuresᵀ, which both kernel types share."""

    features: jax.Array
    inner: _Inner = _Inner()
    diagonal: jax.Array | None = None

    def __init__(self, features: ArrayLike, inner: ArrayLike, diagonal: ArrayLike | None = None) -> None:
        features, inner = checked_factors(features, inner, "features", "inner")
        vars(self).update(features=features, inner=inner, diagonal=checked_diagonal(diagonal, features))

    @property
    def num_items(self) -> int:
        """M, the size of the catalogue."""
        return self.features.shape[-2]


@pytree
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Kernel(_LowRank):
    """The L-ensemble P(Y) = det(L_Y) / det(I + L), for L = Q^½ (diag(δ) + Z X Zᵀ) Q^½. A frozen pytree.

    Building one checks it in O(Md + d³), as `from_features` does.

    Attributes:
        features: Z, `[M, d]`, one row an item.
        inner: X, `[d, d]`, with a positive semidefinite symmetric part. Above 4,096 features, the identity that
            `from_features` supplies is no leaf of the pytree, and is made when it is read.
        diagonal: δ ≥ 0, `[M]`, or None for zero.
        log_quality: the log of the diagonal of Q, `[M]`, or None for the identity. See `reweight`.

    >>> jndpp.Kernel(jnp.ones((5, 2)), jnp.eye(2)).num_items
    5
    """

    log_quality: jax.Array | None = None
    # The next two attributes are notes that some constructors set on an instance. They are declared `ClassVar` only to
    # keep them out of the dataclass's fields and the pytree, so a kernel that JAX has rebuilt has lost them.
    #
    # `from_dense` sets this if the small eigenvalues of its matrix cannot be told from rounding error. It holds the
    # relative error of the matrix's entries and the name of its dtype, for warnings. See `entry_error_of`.
    _blur: ClassVar[tuple[float, str] | None] = None
    # A constructor that builds X as a block-diagonal matrix, an identity followed by a skew-symmetric block C, sets
    # this to (X, C). C is None if X is just the identity. It lets computations skip work. See `built_inner`.
    _built: ClassVar[tuple[jax.Array, jax.Array | None] | None] = None

    def __init__(
        self,
        features: ArrayLike,
        inner: ArrayLike,
        diagonal: ArrayLike | None = None,
        log_quality: ArrayLike | None = None,
    ) -> None:
        super().__init__(features, inner, diagonal)
        if log_quality is not None:
            log_quality = checked_log_quality(log_quality, self.num_items, self.features.dtype)
        vars(self).update(inner=checked_inner("inner", self.inner), log_quality=log_quality)


@pytree
class MarginalKernel(_LowRank):
    """The marginal kernel K = diag(p) + Z W Zᵀ, in which P(S ⊆ Y) = det(K_S). A frozen pytree.

    `to_dense` and the Cholesky sampler take it. Build one directly for a process that has no L, such as a projection.

    Attributes:
        features: Z, `[M, d]`.
        inner: W, `[d, d]`.
        diagonal: p, `[M]`, or None for zero.

    >>> projection = jndpp.MarginalKernel(jnp.eye(4)[:, :2], jnp.eye(2))
    >>> jndpp.unpad(jndpp.sample(jax.random.key(0), projection).items)
    [0, 1]
    """


def is_plain(kernel: Kernel) -> bool:
    """Return whether L is just Z X Zᵀ, with no extra diagonal and no qualities."""
    return kernel.diagonal is None and kernel.log_quality is None


def entry_error_of(kernel: Frozen) -> tuple[float, str]:
    """Return the relative error of the entries of the matrix that `from_dense` was given, and the name of its dtype.

    The result is (0, "") if the kernel did not come from `from_dense`, or if the eigenvalues that were kept are all
    well above that error, so that the matrix's rank was not in doubt.
    """
    return getattr(kernel, "_blur", None) or (0.0, "")


def omits_inner(kernel: _LowRank) -> bool:
    """Return whether X is an identity that the kernel does not store, because d is above `WIDEST_STORED`."""
    return vars(kernel)["inner"] is None and getattr(kernel.features, "shape", (0,))[-1] > WIDEST_STORED


def built_inner(kernel: Kernel | MarginalKernel) -> tuple[bool, jax.Array | None]:
    """Return whether X is known to be block-diagonal, an identity followed by a skew-symmetric block C, and that C.

    The result is (True, None) if X is known to be the identity, and (False, None) if nothing is known. The note that a
    constructor left counts only while X is the very array that the constructor built, as a caller may have replaced it.
    """
    if omits_inner(kernel):
        return True, None
    inner, skew_block = getattr(kernel, "_built", None) or (None, None)
    return (True, skew_block) if inner is kernel.inner else (False, None)


def require_kernel(kernel: Any, allow_marginal: bool = False) -> None:
    """Raise unless `kernel` is one `Kernel` and not a batch. With `allow_marginal`, a `MarginalKernel` passes too."""
    if hasattr(kernel, "log_weights"):  # This recognises a `Mixture`, whose module imports this one.
        raise TypeError(
            "kernel is a Mixture, for which this has no meaning, since it has no single L; "
            "take a component with reweight(mixture.kernel, mixture.log_quality[c])"
        )
    if not isinstance(kernel, _LowRank if allow_marginal else Kernel):
        raise TypeError(
            f"kernel must be a Kernel, got {type(kernel).__name__}; "
            "build one with from_similarity, from_points, from_features, from_factors or from_dense, or take Fit.kernel"
        )
    if kernel.features.ndim != 2:
        raise ValueError(f"kernel is a batch, with features of shape {kernel.features.shape}; map over it with vmap")
