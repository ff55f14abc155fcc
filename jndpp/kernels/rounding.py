"""Rounding the shapes of concrete subsets up to a few sizes, so that a stream of requests compiles few programs."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jndpp.kernels.subsets import PADDING
from jndpp.numerics.checks import is_local, is_traced


def round_width(width: int) -> int:
    # From 32×32 on, OpenBLAS solves with threads, which then spin and halve the speed of the products that follow.
    return 8 if width <= 8 else 31 if width <= 31 else _round_up(width, 2)


def round_count(count: int) -> int:
    return 1 if count <= 1 else 4 if count <= 4 else _round_up(count, 1 if count <= 64 else 3)


def widened(subsets: np.ndarray) -> np.ndarray:
    """Subsets with more padding. A boolean mask has its own fixed width."""
    spare = 0 if subsets.dtype == bool else round_width(subsets.shape[-1]) - subsets.shape[-1]
    return np.pad(subsets, [(0, 0)] * (subsets.ndim - 1) + [(0, spare)], constant_values=PADDING)


def flattened(array: np.ndarray, shape: tuple[int, ...], trailing: int = 1) -> np.ndarray:
    """`array` with the leading axes `shape` as one of a round length. The last entry is repeated to fill it."""
    own = array.shape[array.ndim - trailing :]
    flat = np.broadcast_to(array, shape + own).reshape(-1, *own)
    return flat[np.minimum(np.arange(round_count(len(flat))), len(flat) - 1)]


def restored(results: Any, shape: tuple[int, ...]) -> Any:
    """The inverse of `flattened`. It is done on the host, since slicing on a device would compile for each shape."""

    def restore(leaf: jax.Array) -> jax.Array:
        if shape == leaf.shape[:1]:
            return leaf
        values = jax.device_get(leaf)[: math.prod(shape)].reshape(shape + leaf.shape[1:])
        return jax.device_put(values, leaf.sharding if leaf.committed else None)

    with jax.core.eval_context():
        return jax.tree.map(restore, results)


def can_round(*trees: Any) -> bool:
    return not is_traced(trees) and is_local(trees)


def in_round_shapes(function: Callable[..., Any], context: Any, *subsets: Any) -> Any:
    """`function(context, *subsets)`, whose results have the leading axes that those of `subsets` broadcast to.

    The first of `subsets` is given those axes. The others may be None, and keep having none if they have none.
    """
    shape = np.broadcast_shapes(*(each.shape[:-1] for each in subsets if each is not None))
    if not (can_round(context, subsets) and math.prod(shape)):
        return function(context, *subsets)

    def rounded(position: int, each: Any) -> Any:
        each = None if each is None else widened(jax.device_get(each))
        return each if each is None or (position and each.ndim == 1) else flattened(each, shape)

    return restored(function(context, *(rounded(*entry) for entry in enumerate(subsets))), shape)


def _round_up(value: int, digits: int) -> int:
    """To a number with this many significant binary digits."""
    step = 2 ** max(0, (value - 1).bit_length() - digits)
    return -(-value // step) * step
