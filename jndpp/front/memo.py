"""Keeping work on a concrete kernel for as long as that kernel lives."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jndpp.numerics.placement import is_traced

Result = TypeVar("Result")


def remembered(function: Callable[[Any], Result]) -> Callable[[Any], Result]:
    """`function` of an immutable pytree, computed once. Its result must not refer to the pytree itself."""
    results: weakref.WeakKeyDictionary[Any, dict[Any, Result]] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def wrapped(tree: Any) -> Result:
        if is_traced(tree):
            return function(tree)
        # A kernel in float64 is computed with in float32 until `jax_enable_x64` is set.
        by_precision, precision = results.setdefault(tree, {}), jax.dtypes.canonicalize_dtype(float)
        if precision not in by_precision:
            by_precision[precision] = function(tree)
        return by_precision[precision]

    return wrapped
