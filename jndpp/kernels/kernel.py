"""The low-rank kernel types: the L-ensemble `Kernel`, and its `MarginalKernel`.

An L-ensemble gives a subset Y the probability det(L_Y) / det(I + L) (Kulesza and Taskar 2012, section 2.2). Its
low-rank part is L = Z X Zᵀ, as in Han et al. (2022), section 2, where X need not be symmetric. These classes only check
and hold arrays; computations take the `Parts` of `parts.py`.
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

# Above this many features, an identity X is not stored. It is a round choice, at which X takes 64 MiB in float32.
WIDEST_STORED = 4096


class Frozen:
    """A dataclass whose constructor checks its arguments, and whose fields are the children of a pytree."""

    # The names of the fields, which `dataclass` fills in.
    __match_args__: ClassVar[tuple[str, ...]]
    # The last fields, which are no children unless they are set. A checkpoint from before they existed then still fits.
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
    """The field `inner`, which makes an identity that is not stored when it is read."""

    def __get__(self, kernel: Any, _: type | None = None) -> jax.Array:
        if kernel is None:
            raise AttributeError("inner")  # This tells `dataclass` that the field has no default.
        if not omits_inner(kernel):
            return vars(kernel)["inner"]
        *batch, _, width = kernel.features.shape
        if width > 4 * WIDEST_STORED:  # A read-only view, whose rows are windows on one vector.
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
    # Set by `from_dense` where L's spectrum runs into its rounding error: that error, and the name of L's dtype.
    # It is no part of the pytree, since it serves only the warnings that concrete calls give.
    _blur: ClassVar[tuple[float, str] | None] = None
    # Set by the constructors: the X that they built, and the skew block that follows its identity block, if any.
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
    """Whether L is just Z X Zᵀ."""
    return kernel.diagonal is None and kernel.log_quality is None


def entry_error_of(kernel: Frozen) -> tuple[float, str]:
    """Return the rounding error of the dense matrix behind a kernel, and the name of its dtype.

    They are (0, "") if there was no such matrix, or if its rounding error leaves the rank clear.
    """
    return getattr(kernel, "_blur", None) or (0.0, "")


def omits_inner(kernel: _LowRank) -> bool:
    """Whether X is an identity that is too wide to store."""
    return vars(kernel)["inner"] is None and getattr(kernel.features, "shape", (0,))[-1] > WIDEST_STORED


def built_inner(kernel: Kernel | MarginalKernel) -> tuple[bool, jax.Array | None]:
    """Return whether a constructor built X as the block-diagonal matrix of an identity and a block C, and C.

    C is None if it is empty, or if X is not known to have that form, as after a caller has replaced it.
    """
    if omits_inner(kernel):
        return True, None
    inner, skew_block = getattr(kernel, "_built", None) or (None, None)
    return (True, skew_block) if inner is kernel.inner else (False, None)


def require_kernel(kernel: Any, allow_marginal: bool = False) -> None:
    """Raise unless `kernel` is one `Kernel` and not a batch. With `allow_marginal`, a `MarginalKernel` passes too."""
    if hasattr(kernel, "log_weights"):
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
