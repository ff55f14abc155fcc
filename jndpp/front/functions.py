"""A user's similarity function as a pytree, such that functions that compute the same share their compiled programs.

`jit` tells functions apart by identity. It would compile again for each fresh lambda, and would miss a change in a
global array that a function reads. So the function is traced once, here, to a "jaxpr", which is JAX's list of its
operations. The arrays that it reads become the pytree's leaves, and the jaxpr becomes its static part. Jaxprs are
compared by their "digest", a hash of what they compute.
"""

import functools
import hashlib
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jndpp.numerics.devices import full_precision
from jndpp.numerics.placement import constant, is_traced


class _Program:
    """A traced function that equals any other with the same digest.

    It is called with the arrays that the function closed over, then the arguments that a `Partial` had bound to it, and
    last the two points.

    Attributes:
        jaxpr: the function's operations, taken from the closed jaxpr `closed`.
        digest: the digest of `jaxpr`.
        function: the original function, which is pickled in place of the jaxpr. It is None if it closed over arrays,
            and the program then cannot be pickled.
    """

    def __init__(self, closed: Any, function: Callable[..., Any]) -> None:
        self.jaxpr, self.digest = closed.jaxpr, _digest(closed.jaxpr)
        self.function = None if closed.consts else function

    def __call__(self, *args: Any, **kwargs: Any) -> jax.Array:
        num_consts = len(self.jaxpr.constvars)
        *leading, x, y = args[num_consts:]
        return jax.core.eval_jaxpr(self.jaxpr, args[:num_consts], *jax.tree.leaves((leading, kwargs)), x, y)[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.digest == other.digest

    def __hash__(self) -> int:
        return self.digest

    def __reduce__(self) -> tuple[Any, ...]:
        if self.function is None:
            raise TypeError("a similarity that closes over arrays cannot be pickled; pass them in a tree_util.Partial")
        return functools.partial, (self.function,)


def as_pytree(function: Any, point: jax.ShapeDtypeStruct) -> tuple[Any, int]:
    """Return the similarity `function` as a callable pytree, and a digest of what it computes.

    `point` has the shape and dtype of one point. This raises unless the function returns one real number for two
    points.

    The result is usually a `Partial` of a `_Program`, whose leaves are the arrays that the function reads. A function
    or callable pytree with a name of its own is kept instead where it can be, so that it can be pickled by that name.
    If such a pytree reads concrete arrays besides its leaves, their values go into the digest.
    """
    has_array_leaves = all(isinstance(leaf, jax.Array | np.ndarray | float) for leaf in jax.tree.leaves(function))
    if has_array_leaves:
        function = jax.tree.map(as_array, function)
    partial = function if has_array_leaves and isinstance(function, Partial) else Partial(lambda x, y: function(x, y))

    def call(args: Any, keywords: Any, x: jax.Array, y: jax.Array) -> Any:
        return partial.func(*args, x, y, **keywords)

    closed, shape = full_precision(jax.make_jaxpr(call, return_shape=True))(
        partial.args, partial.keywords, point, point
    )
    is_number = isinstance(shape, jax.ShapeDtypeStruct) and shape.size == 1
    if not is_number or jnp.issubdtype(shape.dtype, jnp.complexfloating):
        raise ValueError(f"similarity must return one real number for two points of shape {point.shape}, got {shape}")
    program, own_leaves = _Program(closed, partial.func), jax.tree.leaves(function)
    others = [const for const in closed.consts if not any(const is leaf for leaf in own_leaves)]
    if has_array_leaves and _is_named(function) and not is_traced(others):
        return function, hash((program.digest, *map(_digest_of_array, others)))
    if inspect.isfunction(function) and _is_named(function) and not others:
        return Partial(function), program.digest
    return Partial(program, *map(as_array, closed.consts), *partial.args, **partial.keywords), program.digest


def as_array(array: Any) -> jax.Array:
    """Return `array` as a JAX array. A NumPy one is copied, so that later changes to it have no effect."""
    return array if isinstance(array, jax.Array) else constant(np.array(array))


def _is_named(function: Any) -> bool:
    """Return whether `function`, or the one that it wraps as a partial, is neither a lambda nor a local function.

    Those have `<lambda>` or `<locals>` in their qualified names, and are made anew each time that their definition
    runs.
    """
    return "<" not in getattr(getattr(function, "func", function), "__qualname__", "")


def _digest(jaxpr: Any) -> int:
    """Return a hash of the text of `jaxpr` and of the arrays inside it, whose values the text may leave out."""
    arrays = b"".join(_digest_of_array(array).to_bytes(8) for array in _arrays_inside(jaxpr))
    return int.from_bytes(hashlib.blake2b(str(jaxpr).encode() + arrays, digest_size=7).digest())


def _digest_of_array(array: Any) -> int:
    """Return a hash of the bytes of `array`, or its `id` if it is traced or a PRNG key and so has no bytes to read."""
    if is_traced(array) or jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        return id(array)
    return int.from_bytes(hashlib.blake2b(np.asarray(array).tobytes(), digest_size=7).digest())


def _arrays_inside(jaxpr: Any) -> list[Any]:
    """Return the literals of `jaxpr`, and the literals and constants of the jaxprs nested in it."""
    arrays = []
    for equation in jaxpr.eqns:
        arrays += [each.val for each in equation.invars if isinstance(each, jax.extend.core.Literal)]
        for inner in jax.tree.leaves(equation.params):
            arrays += getattr(inner, "consts", [])
            arrays += _arrays_inside(inner) if hasattr(inner, "eqns") else []
    return arrays
