"""`sample`: one draw or many, on one device or a mesh."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jndpp.inference.schur import PAST_THE_RANK
from jndpp.kernels import rounding
from jndpp.kernels.kernel import MarginalKernel
from jndpp.kernels.mixture import AnyKernel
from jndpp.kernels.subsets import Subsets
from jndpp.numerics.arrays import from_tensor
from jndpp.numerics.checks import as_count, as_key, is_on_host, is_traced, positions
from jndpp.numerics.devices import compiled, require_mesh
from jndpp.numerics.memory import require_memory
from jndpp.sampling.algorithms.direct import Direct
from jndpp.sampling.calls.request import resolve
from jndpp.sampling.calls.spread import Job, Layout, draw_on_device, draw_on_mesh
from jndpp.sampling.plans.plan import FEW_DRAWS, SingleCall, plan
from jndpp.sampling.plans.sampler import Sampler, limits_of
from jndpp.sampling.steps.algorithm import Request
from jndpp.sampling.steps.result import Sample

_THREEFRY = "threefry2x32"


def sample(
    key: jax.Array,
    sampler_or_kernel: Sampler | AnyKernel | MarginalKernel,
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
        sampler_or_kernel: from `prepare`. A bare kernel pays O(Md · min(M, d)) at every call, and no more than this
            request needs.
        shape: how many draws. It broadcasts with the leading axes of `given` and `size`.
        given: subsets `[..., w]` that the samples must contain. They are part of the result.
        size: integers `[...]`, the exact number of items, the given ones included.
        max_size: the width of the result. By default it is the sampler's, widened for `given` and a concrete `size`.
            For a `SimilarityKernel` and one concrete `size`, it is that size.
        mesh: split the first axis of the draws across this mesh's devices. The draws stay the same.

    Returns:
        A `Sample`. A request of probability zero raises if its values are concrete, and has `ok` False otherwise.

    >>> sampler = jndpp.prepare(jndpp.from_features(jnp.eye(6)))
    >>> basket = jndpp.unpad(jndpp.sample(jax.random.key(0), sampler, given=[4], size=3).items)
    >>> len(basket), 4 in basket
    (3, True)
    """
    key = _as_threefry(as_key(key))
    if not isinstance(sampler_or_kernel, Sampler | AnyKernel | MarginalKernel):
        raise TypeError(
            f"sampler_or_kernel must be a Sampler, Kernel or Mixture, got {type(sampler_or_kernel).__name__}"
        )
    shape = tuple(as_count("shape", length) for length in (shape if isinstance(shape, Sequence) else [shape]))
    size = from_tensor(size)
    call = SingleCall(size, few=not is_traced(key, given, size) and math.prod(shape) <= FEW_DRAWS)
    sampler = sampler_or_kernel if isinstance(sampler_or_kernel, Sampler) else plan(sampler_or_kernel, call=call)
    algorithm, request, capacity, width = resolve(sampler, given, size, max_size)
    shape = _full_shape(shape, *request)
    require_memory(
        f"shape={shape} at width {width}", math.prod(shape) * (4 * width + 9), (key, algorithm, request), mesh
    )

    job = Job(key, algorithm, request)
    layout = Layout(shape, capacity, width, on_host=mesh is None and is_on_host(job))
    if isinstance(algorithm, Direct) and capacity == limits_of(sampler).largest and layout.on_host:
        layout = layout._replace(capacity=algorithm.parts.largest)  # That of the round catalogue.
    if mesh is None:
        draws = _in_round_shapes(job, layout)
    else:
        require_mesh(mesh)
        if not shape or shape[0] % mesh.size:
            raise ValueError(f"the first axis of shape={shape} must be a multiple of the mesh's {mesh.size} devices")
        draws = draw_on_mesh(job, layout, mesh)

    if size is not None and not is_traced(draws) and not _all_ok(draws):
        where = positions("draws", ~np.asarray(draws.ok)) if draws.ok.is_fully_addressable else ""
        raise ValueError(
            f"size has probability zero for this kernel and these given items{where}, or one too small to sample. It "
            f"may be above the kernel's rank, or an odd size from a skew-only kernel. {PAST_THE_RANK}"
        )
    return draws


def _as_threefry(key: jax.Array) -> jax.Array:
    """A Threefry key made from all the bits of any key.

    Under `vmap`, the RBG generators draw for all lanes from the first lane's key, which in a loop stops changing once
    that lane is done.
    """
    return key if jax.random.key_impl(key) == _THREEFRY else _folded_into_threefry(key)


@compiled
def _folded_into_threefry(key: jax.Array) -> jax.Array:
    return functools.reduce(jax.random.fold_in, jax.random.key_data(key).reshape(-1), jax.random.key(0, impl=_THREEFRY))


def _full_shape(shape: tuple[int, ...], given: Any, size: Any) -> tuple[int, ...]:
    given_shape, size_shape = () if given is None else given.shape[:-1], () if size is None else size.shape
    try:
        full = np.broadcast_shapes(shape, given_shape, size_shape)
    except ValueError:
        raise ValueError(
            f"shape={shape} does not broadcast with the leading axes of given, {given_shape}, and size, {size_shape}"
        ) from None
    return full


def _in_round_shapes(job: Job, layout: Layout) -> Sample:
    """A draw's key comes from its position in the batch, so filling the batch up changes no draw."""
    (given, size), shape = job.request, layout.shape
    if isinstance(job.algorithm, Direct) and layout.capacity != layout.width and layout.on_host:
        # The default width follows M, and would otherwise compile a program for each.
        draws = _in_round_shapes(job, layout._replace(width=layout.capacity))
        return draws._replace(items=rounding.with_width(draws.items, layout.width))
    if given is None or not math.prod(shape) or not rounding.can_round(job):
        return draw_on_device(job, layout)
    given = rounding.widened(jax.device_get(given))
    if given.ndim == 1:
        return draw_on_device(job._replace(request=Request(given, size)), layout)
    request = Request(rounding.flattened(given, shape), None if size is None else rounding.flattened(size, shape, 0))
    draws = draw_on_device(job._replace(request=request), layout._replace(shape=request.given.shape[:1]))
    return rounding.restored(draws, shape)


def _all_ok(draws: Sample) -> bool:
    return bool((jax.device_get(draws.ok) if draws.ok.is_fully_addressable else draws.ok).all())
