"""Keeping the result of work on a kernel, such as its padded copy or its factors, for as long as that kernel lives.

Only a "concrete" kernel has results kept: one whose values are known, unlike those that are traced inside `jit`.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jndpp.numerics.placement import is_traced

Result = TypeVar("Result")


def remembered(function: Callable[[Any], Result]) -> Callable[[Any], Result]:
    """Return `function`, of one immutable pytree, wrapped so that it runs only once for each concrete pytree.

    The result is kept until the pytree is freed. It must not refer to the pytree itself, or neither would ever be
    freed.
    """
    results: weakref.WeakKeyDictionary[Any, dict[Any, Result]] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def wrapped(tree: Any) -> Result:
        if is_traced(tree):
            return function(tree)
        # Results are kept apart by precision, since JAX computes with a float64 kernel in float32 while
        # `jax_enable_x64` is off.
        by_precision, precision = results.setdefault(tree, {}), jax.dtypes.canonicalize_dtype(float)
        if precision not in by_precision:
            by_precision[precision] = function(tree)
        return by_precision[precision]

    return wrapped
