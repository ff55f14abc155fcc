"""Float64 inside a program that may be float32.

A bare `with jax.enable_x64` is not enough, because JAX applies its rules for derivatives, `vmap` and lowering after
the block has ended. So `wide` makes a whole function one primitive, and each rule of that primitive builds a new
program inside the block. Only the caller's dtypes pass between programs, and a derivative repeats the function, so no
intermediate result is rounded. A program is traced for each platform that it is lowered for: a TPU gets float32.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Primitive
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir, partial_eval

from jndpp.numerics.pytrees import Frozen, pytree

# The platform that a program is being traced for, or None outside `wide`. It is part of `jit`'s cache key.
_PLATFORM = jax.make_user_context(default_value=None)
_RESULT_DTYPE = jax.make_user_context(default_value="float32")
_WITHOUT_FLOAT64 = ("tpu",)

# JAX has renamed these since 0.7.2.
enable_x64 = jax.enable_x64 if hasattr(jax, "enable_x64") else vars(jax.experimental)["enable_x64"]
_made_varying = functools.partial(lax.pcast, to="varying") if hasattr(lax, "pcast") else vars(lax)["pvary"]


@pytree
class Split(Frozen):
    """A float64 array as two of float32, which survive a caller's `jit` with 48 of its 53 bits.

    Attributes:
        high: the array, rounded.
        low: what the rounding took.
    """

    high: jax.Array
    low: jax.Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.high.shape

    @property
    def dtype(self) -> np.dtype:
        return self.high.dtype

    def __len__(self) -> int:
        return len(self.high)

    def __getitem__(self, index: Any) -> "Split":
        return Split(self.high[index], self.low[index])


def split(array: jax.Array, dtype: Any) -> jax.Array | Split:
    """Return a wide array in a form that keeps its digits when it leaves a program whose results are in `dtype`."""
    if dtype == np.float64:
        return array
    high = lax.reduce_precision(array, 8, 23)  # XLA may skip a conversion to float32 and back.
    return Split(high.astype(dtype), jnp.where(jnp.isfinite(high), array - high, 0).astype(dtype))


def widen(array: Any) -> jax.Array:
    """Return an array or a `Split` in the widest float of the present program."""
    if isinstance(array, Split):
        return widen(array.high) + widen(array.low)
    return jnp.asarray(array).astype(jnp.result_type(float))


def on_host(array: Any) -> np.ndarray:
    """Return a concrete array or `Split` in NumPy's float64."""
    return np.sum([np.asarray(each, float) for each in jax.tree.leaves(array)], axis=0)


def wide_eps() -> float:
    """Return the machine epsilon of what `widen` gives."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def result_eps() -> float:
    """Return the machine epsilon of what the present program returns."""
    return float(jnp.finfo(_RESULT_DTYPE.value).eps)


def on_cpu() -> bool | None:
    """Return whether the present program is for a CPU, or None outside `wide`, where that is not known yet."""
    return None if _PLATFORM.value is None else _PLATFORM.value == "cpu"


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Keep accelerators from rounding the factors of a product, and lift strict modes that are meant for the caller."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def wide(function: Callable[..., Any], *arguments: Any, in_turn: bool = False) -> Any:
    """Return `function(*arguments)`, run with 64-bit types switched on. It must not close over traced values.

    The arguments come as they are, for `function` to `widen`. Its integers are returned as int32, and its floats as
    float32 unless an argument is float64, or x64 is on and no argument holds floats.

    With `in_turn`, a CPU takes the kernels of a `vmap` one after another, so that their many passes stay in its cache.
    """
    leaves, structure = jax.tree.flatten(arguments)
    floats = [leaf.dtype for leaf in leaves if _is_float(leaf)] or [jnp.result_type(float)]
    rounded = {"float64": "float64" if np.float64 in floats else "float32", "int64": "int32"}
    structures = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        with _RESULT_DTYPE(rounded["float64"]):
            results, result_structure = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        structures.append(result_structure)
        return [each.astype(rounded.get(str(each.dtype), each.dtype)) for each in map(jnp.asarray, results)]

    results = _call(flat, leaves, in_turn)
    return jax.tree.unflatten(structures[0], results)


class _Program:
    """A function from arrays to a list of arrays, which is traced at most once for each platform.

    Attributes:
        outputs: the types of the results.
        derivative_of: for a directional derivative, the function that it is the derivative of, with the arrays that
            vary first.
    """

    def __init__(self, function: Any, inputs: Sequence[Any], in_turn: bool, outputs: Any, derivative_of: Any) -> None:
        self._function, self._inputs, self.derivative_of = function, _types(inputs), derivative_of
        self.in_turn = in_turn
        self._traced: dict[str, ClosedJaxpr] = {}
        self.is_double = any(str(each.dtype).endswith("64") for each in self._inputs)
        self.outputs = _types(outputs or self.jaxpr(_PLATFORM.value or jax.default_backend()).out_avals)

    @contextlib.contextmanager
    def context(self, platform: str) -> Iterator[None]:
        with _PLATFORM(platform), enable_x64(self.is_double or platform not in _WITHOUT_FLOAT64), full_precision():
            yield

    def jaxpr(self, platform: str) -> ClosedJaxpr:
        if platform not in self._traced:
            with self.context(platform):
                closed = jax.make_jaxpr(self._function)(*self._inputs)
            used, _ = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)
            self._traced[platform] = ClosedJaxpr(used, closed.consts)
        return self._traced[platform]

    def __call__(self, *arrays: jax.Array) -> list[jax.Array]:
        closed = self.jaxpr(_PLATFORM.value)
        return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *arrays)


def _types(arrays: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in arrays]


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _varying_axes(types: Sequence[Any]) -> frozenset[str]:
    """Return the mesh axes along which any of these types varies, inside a caller's `shard_map`."""
    axes = (each.manual_axis_type.varying if hasattr(each, "manual_axis_type") else each.vma for each in types)
    return frozenset().union(*axes)


def _call(
    function: Any, arrays: Sequence[Any], in_turn: bool, outputs: Any = None, derivative_of: Any = None
) -> list[jax.Array]:
    # Programs are traced as if nothing varied between devices, so their loops need not declare it. Instead all that
    # goes in and comes out varies.
    if axes := _varying_axes(types := [jax.typeof(each) for each in arrays]):
        missing = [tuple(axes - _varying_axes([each])) for each in types]
        arrays = [_made_varying(each, own) for each, own in zip(arrays, missing, strict=True)]
    return _wide_p.bind(*arrays, program=_Program(function, arrays, in_turn, outputs, derivative_of))


def _result_types(*types: Any, program: _Program) -> list[Any]:
    like = next((each for each in types if not each.sharding.mesh.empty), types[0])
    sharding = like.sharding.update(spec=jax.P())
    return [
        like.update(shape=each.shape, dtype=each.dtype, weak_type=False, sharding=sharding) for each in program.outputs
    ]


def _varying_first(function: Any, positions: Sequence[int]) -> Callable[..., list[jax.Array]]:
    """Return the float results of `function` as a function of the arrays at `positions`, and then of all arrays."""

    def reordered(varied: Sequence[jax.Array], arrays: Sequence[jax.Array]) -> list[jax.Array]:
        replaced = dict(enumerate(arrays)) | dict(zip(positions, varied, strict=True))
        return list(filter(_is_float, function(*replaced.values())))

    return reordered


def _jvp(arrays: Any, tangents: Any, *, program: _Program) -> tuple[list[Any], list[Any]]:
    positions = [at for at, each in enumerate(tangents) if type(each) is not ad.Zero and _is_float(each)]
    function, count = _varying_first(program, positions), len(arrays)

    def push(*both: jax.Array) -> list[jax.Array]:
        own = functools.partial(function, arrays=both[:count])
        return jax.jvp(own, ([both[at] for at in positions],), (list(both[count:]),))[1]

    results, floats = _wide_p.bind(*arrays, program=program), list(filter(_is_float, program.outputs))
    if not (positions and floats):
        return results, [ad.Zero(jax.typeof(each).to_tangent_aval()) for each in results]
    slopes = iter(
        _call(push, [*arrays, *(tangents[at] for at in positions)], program.in_turn, floats, (function, positions))
    )
    return results, [
        next(slopes) if _is_float(each) else ad.Zero(jax.typeof(each).to_tangent_aval()) for each in results
    ]


def _transpose(cotangents: Any, *arrays: Any, program: _Program) -> list[Any]:
    linear = [at for at, each in enumerate(arrays) if ad.is_undefined_primal(each)]
    known = [ad.instantiate_zeros(ad.Zero(each.aval)) if at in linear else each for at, each in enumerate(arrays)]
    # A linear function is its own derivative. Going back to the function that it came from spares tracing it.
    function, positions = _varying_first(program, linear), linear
    if program.derivative_of and len(linear) == len(program.derivative_of[1]):
        (function, positions), known = program.derivative_of, known[: -len(linear)]

    def pull(*both: jax.Array) -> list[jax.Array]:
        own = functools.partial(function, arrays=both[: len(known)])
        return jax.vjp(own, [both[at] for at in positions])[1](list(both[len(known) :]))[0]

    weights = [
        ad.instantiate_zeros(each) for each, kind in zip(cotangents, program.outputs, strict=True) if _is_float(kind)
    ]
    slopes = iter(_call(pull, [*known, *weights], program.in_turn, [arrays[at].aval for at in linear]))
    return [next(slopes) if at in linear else None for at in range(len(arrays))]


def _batch(arrays: Any, axes: Any, *, program: _Program) -> tuple[list[Any], list[int]]:
    def batched(*arrays: jax.Array) -> list[jax.Array]:
        lanes = {at: jnp.moveaxis(arrays[at], axis, 0) for at, axis in enumerate(axes) if axis is not None}
        if not (program.in_turn and on_cpu() and any(map(_is_float, lanes.values()))):
            return jax.vmap(program, tuple(axes))(*arrays)
        one = jax.checkpoint(lambda own: program(*(dict(enumerate(arrays)) | own).values()), prevent_cse=False)
        return lax.map(one, lanes)

    return _call(batched, arrays, program.in_turn), [0] * len(program.outputs)


def _lower(platform: str, context: Any, *arrays: Any, program: _Program) -> Any:
    closed = program.jaxpr(platform)
    with program.context(platform):
        # An export for several platforms passes every function the platform's number, as the default integer.
        integer = mlir.ir.RankedTensorType.get([], mlir.dtype_to_ir_type(jnp.result_type(int)))
        numbers = [stablehlo.convert(integer, each) for each in context.dim_var_values]
        own = context.replace(avals_in=closed.in_avals, avals_out=closed.out_avals, dim_var_values=numbers)
        return mlir.lower_fun(program, multiple_results=True)(own, *arrays)


def _run(*arrays: jax.Array, program: _Program) -> list[jax.Array]:
    """Serve a caller who has switched `jit` off."""
    with program.context(jax.default_backend()):
        return program(*arrays)


_wide_p = Primitive("jndpp")
_wide_p.multiple_results = True
_wide_p.def_abstract_eval(_result_types)
_wide_p.def_impl(_run)
ad.primitive_jvps[_wide_p] = _jvp
ad.primitive_transposes[_wide_p] = _transpose
batching.primitive_batchers[_wide_p] = _batch
mlir.register_lowering(_wide_p, functools.partial(_lower, "gpu"))
mlir.register_lowering(_wide_p, functools.partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_wide_p, functools.partial(_lower, "tpu"), platform="tpu")
