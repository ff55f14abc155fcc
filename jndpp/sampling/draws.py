"""`sample`: one draw or many, on one device or a mesh."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from jndpp.checks import as_count, as_key, is_traced, require_memory
from jndpp.devices import compiled, in_turn_on_cpu, map_in_chunks, require_mesh
from jndpp.kernel import Kernel, MarginalKernel
from jndpp.sampling import cholesky, leverage, thinning, tree
from jndpp.sampling.request import resolve
from jndpp.sampling.result import Sample
from jndpp.sampling.sampler import Sampler, prepare
from jndpp.subsets import Subsets


def sample(
    key: jax.Array,
    sampler_or_kernel: Sampler | Kernel | MarginalKernel,
    shape: int | Sequence[int] = (),
    *,
    given: Subsets | None = None,
    size: ArrayLike | None = None,
    max_size: int | None = None,
    mesh: Mesh | None = None,
) -> Sample:
    """Draw exact, independent samples. Works under `jit`, `vmap` and `scan`.

    Memory is the output and one bounded chunk. A thinning draw of k items costs O(k³d + kd² log k), whatever M is.

    Args:
        key: a PRNG key.
        sampler_or_kernel: from `prepare`. A bare kernel is prepared on the spot, at every call.
        shape: how many draws. It broadcasts with the leading axes of `given` and `size`.
        given: subsets `[..., w]` that the samples must contain. They are part of the result.
        size: integers `[...]`, the exact number of items, the given ones included.
        max_size: the width of the result. By default it is the sampler's, widened for `given` and a concrete `size`.
        mesh: split the first axis of the draws across this mesh's devices. The draws stay the same.

    Returns:
        A `Sample`. A request of probability zero raises if its values are concrete, and has `ok` False otherwise.

    >>> sampler = jndpp.prepare(jndpp.from_features(jnp.eye(6)))
    >>> basket = jndpp.unpad(jndpp.sample(jax.random.key(0), sampler, given=[4], size=3).items)
    >>> len(basket), 4 in basket
    (3, True)
    """
    key = as_key(key)
    if not isinstance(sampler_or_kernel, Sampler | Kernel | MarginalKernel):
        raise TypeError(f"sampler_or_kernel must be a Sampler or a Kernel, got {type(sampler_or_kernel).__name__}")
    sampler = sampler_or_kernel if isinstance(sampler_or_kernel, Sampler) else prepare(sampler_or_kernel)
    state, given, size, width = resolve(sampler, given, size, max_size)
    shape = _full_shape(shape, given, size)
    require_memory(f"shape={shape} at width {width}", math.prod(shape) * (4 * width + 9))

    inputs, widths = (key, state, given, size), (sampler._proposal_width, width)
    if mesh is None:
        draws = _draw_all(*inputs, shape=shape, widths=widths)
    else:
        require_mesh(mesh)
        if not shape or shape[0] % mesh.size:
            raise ValueError(f"the first axis of shape={shape} must be a multiple of the mesh's {mesh.size} devices")
        # A typed key cannot be placed across processes, but its bits can.
        bits, *rest = jax.device_put((jax.random.key_data(key), *inputs[1:]), NamedSharding(mesh, PartitionSpec()))
        inputs = (jax.random.wrap_key_data(bits, impl=jax.random.key_impl(key)), *rest)
        draws = _draw_on_mesh(inputs, mesh=mesh, shape=shape, widths=widths)

    if size is not None and not is_traced(draws) and not _all_ok(draws):
        raise ValueError("size has probability zero for this kernel and these given items, or one too small to sample")
    return draws


def draw_one(key: jax.Array, state: Any, given: Any, size: Any, *, widths: tuple[int, int]) -> Sample:
    proposal_width, width = widths
    match state:
        case cholesky.Cholesky():
            return cholesky.draw(key, state, width)
        case tree.Tree():
            return tree.draw(key, state, proposal_width, width)
        case leverage.Leverage():
            return leverage.draw(key, state, size, proposal_width, width)
        case _:
            return thinning.draw(key, state, given, size, width)


def _full_shape(shape: Any, given: Any, size: Any) -> tuple[int, ...]:
    shape = tuple(as_count("shape", length) for length in (shape if isinstance(shape, Sequence) else [shape]))
    given_shape, size_shape = () if given is None else given.shape[:-1], () if size is None else size.shape
    try:
        full = np.broadcast_shapes(shape, given_shape, size_shape)
    except ValueError:
        raise ValueError(
            f"shape={shape} does not broadcast with the leading axes of given, {given_shape}, and size, {size_shape}"
        ) from None
    return full


def _draw_rows(
    first_row: Any, num_rows: int, inputs: tuple[Any, ...], shape: tuple[int, ...], widths: tuple[int, int]
) -> Sample:
    """Some consecutive rows of the draws. A draw's key comes from its position, so any split gives the same draws."""
    key, state, given, size = inputs
    state = lax.stop_gradient(state)
    # On a CPU, draws in lockstep are slower than draws in turn, since all wait for the longest.
    draw = in_turn_on_cpu(functools.partial(_draw_one, widths=widths))

    def draw_at(position: jax.Array) -> Sample:
        index = jnp.unravel_index(position, shape)

        def entry(array: Any, trailing: int) -> Any:
            leading = array.shape[: array.ndim - trailing]
            axes = zip(index[len(index) - len(leading) :], leading, strict=True)
            return array[tuple(at if length > 1 else 0 for at, length in axes)]

        own_given, own_size = None if given is None else entry(given, 1), None if size is None else entry(size, 0)
        return draw(jax.random.fold_in(key, position), state, own_given, own_size)

    own_shape = (num_rows, *shape[1:]) if shape else ()
    positions = first_row * math.prod(shape[1:]) + jnp.arange(math.prod(own_shape), dtype=jnp.int32)
    rank = min(jax.tree.leaves(state)[0].shape)
    return map_in_chunks(draw_at, positions.reshape(own_shape), own_shape, 2 * rank * (rank + max(widths)))


_draw_one = compiled(draw_one)


@compiled
def _draw_all(*inputs: Any, shape: tuple[int, ...], widths: tuple[int, int]) -> Sample:
    return _draw_rows(0, shape[0] if shape else 1, inputs, shape, widths)


@functools.partial(jax.jit, static_argnames=("mesh", "shape", "widths"))
def _draw_on_mesh(inputs: tuple[Any, ...], *, mesh: Mesh, shape: tuple[int, ...], widths: tuple[int, int]) -> Sample:
    num_rows = shape[0] // mesh.size

    def draw_own_rows(inputs: tuple[Any, ...]) -> Sample:
        return _draw_rows(lax.axis_index(mesh.axis_names) * num_rows, num_rows, inputs, shape, widths)

    split = PartitionSpec(mesh.axis_names)
    return jax.shard_map(draw_own_rows, mesh=mesh, in_specs=PartitionSpec(), out_specs=split, check_vma=False)(inputs)


@compiled
def _all_ok(draws: Sample) -> jax.Array:
    return draws.ok.all()
