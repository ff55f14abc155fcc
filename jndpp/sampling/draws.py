"""`sample`: one draw or many, on one device or a mesh."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jndpp.kernels.kernel import Kernel, MarginalKernel
from jndpp.kernels.subsets import Subsets
from jndpp.numerics.checks import as_count, as_key, is_traced, require_memory
from jndpp.numerics.devices import compiled, require_mesh
from jndpp.sampling.request import resolve
from jndpp.sampling.result import Sample
from jndpp.sampling.sampler import Sampler, prepare
from jndpp.sampling.spread import Job, Layout, draw_on_device, draw_on_mesh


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
    algorithm, request, width = resolve(sampler, given, size, max_size)
    shape = _full_shape(shape, *request)
    require_memory(f"shape={shape} at width {width}", math.prod(shape) * (4 * width + 9))

    job, layout = Job(key, algorithm, request), Layout(shape, width)
    if mesh is None:
        draws = draw_on_device(job, layout)
    else:
        require_mesh(mesh)
        if not shape or shape[0] % mesh.size:
            raise ValueError(f"the first axis of shape={shape} must be a multiple of the mesh's {mesh.size} devices")
        draws = draw_on_mesh(job, layout, mesh)

    if size is not None and not is_traced(draws) and not _all_ok(draws):
        raise ValueError("size has probability zero for this kernel and these given items, or one too small to sample")
    return draws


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


@compiled
def _all_ok(draws: Sample) -> jax.Array:
    return draws.ok.all()
