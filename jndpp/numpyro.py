"""`NDPP`, a NumPyro distribution over subsets. It needs the `numpyro` extra, and is imported on demand."""

import copy
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.batch_util import promote_batch_shape

from jndpp.data.subsets import as_subsets
from jndpp.inference.probability import log_prob
from jndpp.kernels.mixture import AnyKernel, Mixture
from jndpp.kernels.subsets import PADDING, is_subset, size_of
from jndpp.numerics.checks import as_count, as_key
from jndpp.numerics.placement import is_traced
from jndpp.sampling.sample import sample

__all__ = ["NDPP"]

_NO_ITEM = PADDING - 1


def _as_items(value: Any, num_items: int) -> jax.Array:
    """The numbers as int32, with `_NO_ITEM` for each that is neither an item nor padding.

    They are judged before they are narrowed, which would wrap or round some of them to an item.
    """
    xp: Any = jnp if is_traced(value) or isinstance(value, jax.Array) else np
    numbers = xp.asarray(value)
    if numbers.dtype.itemsize < 4:  # It may not hold `num_items`.
        numbers = numbers.astype(np.float32)
    lowest = 0 if numbers.dtype.kind == "u" else PADDING
    known = (numbers >= lowest) & (numbers < num_items)
    inside = xp.where(known, numbers, 0)
    items = inside.astype(np.int32)
    return jnp.asarray(xp.where(known & (items.astype(inside.dtype) == inside), items, _NO_ITEM))


def _padded(lists: Any, num_items: int) -> Any:
    """Ragged lists as an array, in which `num_items` stands for every integer that is out of range."""
    strays = []

    def capped(value: Any) -> Any:
        if isinstance(value, list | tuple | set | frozenset | range):
            return list(map(capped, value))
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iu":
            return capped(value.tolist()) if value.size and not np.ma.isMaskedArray(value) else value
        if isinstance(value, int) and not PADDING <= value < num_items:
            strays.append(value)
            return num_items
        return value

    lists = capped(lists)
    return as_subsets("value", lists, num_items + bool(strays))


class _Subsets(constraints.Constraint):
    """Distinct item numbers with -1 as padding, and exactly `size` of them if that is not None."""

    is_discrete = True
    event_dim = 1

    def __init__(self, num_items: int, size: int | None) -> None:
        self.num_items, self.size = num_items, size

    def __call__(self, value: Any) -> Any:
        items = _as_items(value, self.num_items)
        valid = is_subset(items, self.num_items)
        return valid if self.size is None else valid & (size_of(items) == self.size)

    def feasible_like(self, prototype: Any) -> jax.Array:
        slots = jnp.arange(prototype.shape[-1])
        return jnp.broadcast_to(jnp.where(slots < (self.size or 0), slots, PADDING), prototype.shape)

    def tree_flatten(self) -> tuple[tuple[()], tuple[tuple[()], dict[str, Any]]]:
        return (), ((), {"num_items": self.num_items, "size": self.size})

    def eq(self, other: object, static: bool = False) -> bool:
        """NumPyro's `==` calls this, and so do the constraints that wrap this one."""
        return isinstance(other, _Subsets) and (self.num_items, self.size) == (other.num_items, other.size)


class _Width(int):
    """NumPyro compares an observation's shape with ours before we see it, and its error prints this."""

    def __repr__(self) -> str:
        return f"max_size={int(self)}"


class NDPP(Distribution):
    """The distribution of a kernel or a `Mixture`. A value is a subset `[width]`, padded with -1.

    Args:
        kernel: a kernel or a mixture, or a batch of them from `vmap`, whose leading axes become the batch shape.
        size: the number of items, if it is fixed.
        max_size: the width of a value; by default `size`, or else the most items that a sample can have. A draw that
            does not fit, or that fails, is filled with -2, which is outside the support. In a model, observed
            subsets must have this width.

    >>> from jndpp.numpyro import NDPP
    >>> NDPP(jndpp.from_features(jnp.eye(3)), size=2).sample(jax.random.key(0), (5,)).shape
    (5, 2)
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    has_rsample = False  # NumPyro would infer True from the empty `arg_constraints`, and drop the score function.
    pytree_data_fields = ("kernel",)
    pytree_aux_fields = ("size", "max_size")

    def __init__(
        self,
        kernel: AnyKernel,
        *,
        size: int | None = None,
        max_size: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(kernel, AnyKernel):
            raise TypeError(f"kernel must be a Kernel or a Mixture, got {type(kernel).__name__}")
        self.kernel, self.size = kernel, None if size is None else as_count("size", size)
        largest = self._shared().size_bound
        usual_width = max(1, largest if self.size is None else self.size)
        self.max_size = usual_width if max_size is None else as_count("max_size", max_size, 1)
        if (self.size or 0) > min(self.max_size, largest):
            raise ValueError(f"size is {size}, but max_size and the kernel's rank allow {min(self.max_size, largest)}")
        super().__init__(self._leading_axes(), (_Width(self.max_size),), validate_args=validate_args)

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:
        return _Subsets(self.kernel.num_items, self.size)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        def draw(key: jax.Array, kernel: AnyKernel) -> jax.Array:
            draws = sample(key, kernel, sample_shape, size=self.size, max_size=self.max_size)
            return jnp.where(draws.ok[..., None], draws.items, _NO_ITEM)

        shape = self._leading_axes()
        if 0 in (*sample_shape, *shape):
            return jnp.zeros((*sample_shape, *shape, self.max_size), jnp.int32)
        if not shape:
            return draw(key, self.kernel)
        keys = jax.random.split(as_key(key), math.prod(shape))
        return jax.vmap(draw, out_axes=-2)(keys, self._flat(shape)).reshape(*sample_shape, *shape, self.max_size)

    def log_prob(self, value: Any) -> jax.Array:
        """`value` may have any width. It is −inf outside the support."""
        is_array = is_traced(value) or hasattr(value, "dtype")
        items = _as_items(value if is_array else _padded(value, self.kernel.num_items), self.kernel.num_items)
        supported = self._validate_sample(items) if self._validate_args else self.support(items)
        items = jnp.where(supported[..., None], items, PADDING)

        def score(kernel: AnyKernel, items: jax.Array) -> jax.Array:
            return log_prob(kernel, items, fixed_size=self.size is not None)

        batch = self._leading_axes()
        whole, width = np.broadcast_shapes(items.shape[:-1], batch), items.shape[-1]
        if 0 in whole:
            return jnp.zeros(whole, self._shared().dtype)
        if not batch:
            return jnp.where(supported, score(self.kernel, items), -jnp.inf)
        outer, inner = whole[: -len(batch)], whole[-len(batch) :]
        items = jnp.broadcast_to(items, (*whole, width)).reshape(*outer, math.prod(inner), width)
        values = jax.vmap(score, (0, -2), -1)(self._flat(inner), items).reshape(whole)
        return jnp.where(jnp.broadcast_to(supported, whole), values, -jnp.inf)

    def _leading_axes(self) -> tuple[int, ...]:
        return self._shared().table.shape[:-2]

    def _shared(self) -> Any:
        return self.kernel.kernel if isinstance(self.kernel, Mixture) else self.kernel

    def _flat(self, shape: tuple[int, ...]) -> AnyKernel:
        """The batch of kernels broadcast to `shape`, as one axis."""

        def flat(leaf: jax.Array) -> jax.Array:
            own = leaf.shape[len(shape) :]
            return jnp.broadcast_to(leaf, shape + own).reshape(-1, *own)

        return jax.tree.map(flat, self.kernel)


@promote_batch_shape.register
def _follow_the_leaves(distribution: NDPP) -> NDPP:
    """NumPyro's `scan` stacks the leaves of each step's distribution, and then asks for its new batch shape."""
    promoted = copy.copy(distribution)
    promoted._batch_shape = distribution._leading_axes()
    return promoted
