"""A user's similarity function as a `Source`.

`jit` tells functions apart by identity, and would miss a change in an array that one reads. So the function is traced
when the kernel is built: the arrays that it reads become leaves, and what it computes becomes the static part.
"""

import functools
import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jndpp.kernels.sources import OfPoints
from jndpp.kernels.subsets import take
from jndpp.numerics import linalg
from jndpp.numerics.placement import constant
from jndpp.numerics.pytrees import pytree, static
from jndpp.numerics.wide import enable_x64, full_precision, wide_eps, widen

_BIT_OPERATIONS = {"and", "or", "xor", "not", "population_count", "clz", "bitcast_convert_type"}
_BIT_OPERATIONS |= {"shift_left", "shift_right_logical", "shift_right_arithmetic"}


class _Traced:
    """A function of its arrays and two flat points, traced with and without 64-bit types.

    Attributes:
        jaxprs: by whether x64 is on. A function that cannot take float64 has the same for both.
        template: the function and the structure of its own arrays, for pickles; None if it closes over others.
    """

    def __init__(self, jaxprs: dict[bool, Any], template: Any, point_shape: tuple[int, ...]) -> None:
        self.jaxprs, self.template, self.point_shape = jaxprs, template, point_shape
        # The text of a jaxpr leaves out the values of the arrays inside it.
        arrays = b"".join(_bytes_of(each) for each in _arrays_inside(jaxprs[True]))
        self._digest = hashlib.blake2b(str(jaxprs[True]).encode() + arrays).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Traced) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __call__(self, arrays: tuple[jax.Array, ...], x: jax.Array, y: jax.Array) -> jax.Array:
        jaxpr = self.jaxprs[jnp.result_type(float) == np.float64]
        variables = [*jaxpr.constvars, *jaxpr.invars]
        values = [each.astype(own.aval.dtype) for each, own in zip((*arrays, x, y), variables, strict=True)]
        count = len(jaxpr.constvars)
        return widen(jax.core.eval_jaxpr(jaxpr, values[:count], *values[count:])[0]).reshape(())


@pytree
class Function(OfPoints):
    """S_ij = function(x_i, x_j), for points flattened to `[M, d]`. `arrays` are all that the function reads."""

    points: Any
    arrays: tuple[jax.Array, ...]
    traced: _Traced = static()

    @classmethod
    def of(cls, points: Any, function: Any, point_shape: tuple[int, ...], **_: Any) -> "Function":
        """Return the source of a function or a callable pytree, or raise unless it gives one real number."""
        leaves, structure = jax.tree.flatten(function)
        if not all(isinstance(leaf, jax.Array | np.ndarray | float) for leaf in leaves):
            leaves, structure = jax.tree.flatten(Partial(function))
        leaves, rebuild = list(map(_as_array, leaves)), functools.partial(jax.tree.unflatten, structure)

        def call(leaves: list[jax.Array], x: jax.Array, y: jax.Array) -> Any:
            return rebuild(leaves)(x.reshape(point_shape), y.reshape(point_shape))

        def trace(x64: bool) -> tuple[Any, Any]:
            with enable_x64(x64), full_precision():
                is_float = jnp.issubdtype(points.dtype, jnp.floating)
                point = jax.ShapeDtypeStruct(points.shape[1:], jnp.result_type(float) if is_float else points.dtype)
                return jax.make_jaxpr(call, return_shape=True)(leaves, point, point)

        narrow, result = trace(jnp.result_type(float) == np.float64)
        if getattr(result, "size", 0) != 1 or jnp.issubdtype(result.dtype, jnp.complexfloating):
            raise ValueError(
                f"similarity must return one real number for two points of shape {point_shape}, got {result}"
            )
        try:
            wide = trace(True)[0]
        except TypeError:  # Some operations, such as a convolution with float32 weights, do not promote.
            wide = narrow
        if [each.aval.shape for each in wide.jaxpr.constvars] != [each.aval.shape for each in narrow.jaxpr.constvars]:
            wide = narrow
        traced = _Traced({False: narrow.jaxpr, True: wide.jaxpr}, None if narrow.consts else structure, point_shape)
        return cls(points, (*map(_as_array, narrow.consts), *leaves), traced)

    def __getstate__(self) -> dict[str, Any]:
        if self.traced.template is None:
            raise TypeError("a similarity that closes over arrays cannot be pickled; pass them in a tree_util.Partial")
        function = self.traced.template.unflatten(self.arrays)
        return {"points": self.points, "function": function, "point_shape": self.traced.point_shape}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(self.of(**state)))

    def __copy__(self) -> "Function":
        return Function(self.points, self.arrays, self.traced)

    @property
    def noise(self) -> float:
        """The epsilon of the narrowest float that the function computes with."""
        dtypes = {each.aval.dtype for equation in _equations(self.traced.jaxprs[True]) for each in equation.outvars}
        return max([wide_eps()] + [float(jnp.finfo(each).eps) for each in dtypes if jnp.issubdtype(each, jnp.floating)])

    def at(self, items: jax.Array | None) -> jax.Array:
        return super().at(items) if jnp.issubdtype(self.points.dtype, jnp.floating) else take(self.points, items)

    def of_pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
        value = self.traced(self.arrays, x, y)
        if not jnp.issubdtype(y.dtype, jnp.floating):
            return value
        return linalg.with_tangent(
            value, self.traced(self.arrays, x, _off_the_kink(self.traced, self.arrays, x, y, value))
        )


def uses_bits(function: Any, points: Any) -> bool:
    """Return whether `function` applies a bit operation to integer or boolean `points` in their own dtype."""
    if jnp.issubdtype(points.dtype, jnp.floating):
        return False
    # Booleans are tried as bytes, since on themselves `*` and `+` turn into `and` and `or` too.
    dtype = np.dtype(np.uint8) if points.dtype == bool else jax.dtypes.canonicalize_dtype(points.dtype)
    point = jax.ShapeDtypeStruct(points.shape[1:], dtype)
    try:
        with full_precision():
            jaxpr = jax.make_jaxpr(lambda x, y: function(x, y))(point, point).jaxpr
    except (TypeError, OverflowError):  # It needs wider numbers.
        return False
    return any(
        each.primitive.name in _BIT_OPERATIONS and each.invars[0].aval.dtype == dtype for each in _equations(jaxpr)
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _off_the_kink(function: _Traced, arrays: Any, x: jax.Array, y: jax.Array, value: jax.Array) -> jax.Array:
    """Return `y`, or under a derivative a point beside it, if the function has no finite gradient at x = y.

    A function of ‖x − y‖ has none at any diagonal entry. Beside the kink, the slopes in x and y are finite and cancel.
    """
    return linalg.batched_like(y, value)


@_off_the_kink.defjvp
def _off_the_kink_jvp(function: _Traced, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    arrays, x, y, _ = jax.lax.stop_gradient(primals)
    has_kink = (x == y).all() & ~jnp.isfinite(jax.grad(function, 1)(arrays, x, y)).all()
    # The step must survive a function that rounds to float32, and its square must not underflow there.
    step = jnp.maximum(jnp.abs(y) * 2.0**-22, 2.0**-30)
    return _off_the_kink(function, *primals) + jnp.where(has_kink, step, 0), tangents[2]


def _as_array(array: Any) -> jax.Array:
    """Return a JAX array. A NumPy one is copied, so that later changes to it have no effect."""
    return array if isinstance(array, jax.Array) else constant(np.array(array))


def _bytes_of(array: Any) -> bytes:
    is_key = jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key)
    return id(array).to_bytes(8) if is_key or isinstance(array, jax.core.Tracer) else np.asarray(array).tobytes()


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(equation.params):
            yield from _equations(inner) if hasattr(inner, "eqns") else ()


def _arrays_inside(jaxpr: Any) -> Iterator[Any]:
    for equation in _equations(jaxpr):
        yield from (each.val for each in equation.invars if isinstance(each, jax.extend.core.Literal))
        for inner in jax.tree.leaves(equation.params):
            yield from getattr(inner, "consts", ())
