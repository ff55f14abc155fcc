"""`sample`: its checks, the width of its result, and spreading a batch over threads or a mesh."""

import functools
import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding
from jax.typing import ArrayLike

from jndpp.data.catalog import Labelled
from jndpp.data.subsets import Subsets, as_subsets
from jndpp.inference.labels import numbers_for, require_numbers
from jndpp.kernels.kernel import MarginalKernel
from jndpp.kernels.mixture import AnyKernel, Mixture, shared_kernel
from jndpp.kernels.similarity import SimilarityKernel
from jndpp.numerics.arrays import from_tensor
from jndpp.numerics.checks import as_count, as_key, require_mesh
from jndpp.numerics.door import compiled, door, flattened, restored, round_size, round_width, with_round_width
from jndpp.numerics.memory import require_memory
from jndpp.numerics.placement import is_local, is_traced, light_work, platform_of, resized, summary
from jndpp.numerics.status import PAST_THE_RANK, Status, has_status, raise_for
from jndpp.sampling.cholesky import Cholesky
from jndpp.sampling.draws import Draws, draw_rows, may_walk
from jndpp.sampling.exact import Request
from jndpp.sampling.leverage import Leverage
from jndpp.sampling.prepare import Sampler, likely_size_of, prepare, width_for, without_derivatives
from jndpp.sampling.rejection import Rejection
from jndpp.sampling.result import Sample
from jndpp.sampling.thinning import Blocks, Thinning
from jndpp.sampling.walk import Walk

NUM_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_ROWS_PER_THREAD = 8
# A step of the walk costs the square of its width, so a traced size gets no more room than this by default.
_TRACED_WALK_WIDTH = 256
# A bare kernel is drawn from at its full width if that is at most this. Otherwise its likely size is found first.
_MAX_FULL_WIDTH = 512

_draw_few, _draw_many = door(draw_rows), door(draw_rows, runs_long=True)


def sample(
    key: jax.Array,
    sampler_or_kernel: Sampler | AnyKernel | MarginalKernel | Labelled,
    shape: int | Sequence[int] = (),
    *,
    given: Subsets | None = None,
    size: ArrayLike | None = None,
    max_size: int | None = None,
    mesh: Mesh | None = None,
) -> Sample:
    """Draw independent samples. One key gives the same draws directly and under `jit`, `vmap` and `scan`.

    They are exact, except that a `size` from a matrix or a function of more than 1,024 items usually comes from the
    walk of `prepare`, which is within a total variation distance of 1e-6.

    Memory is the output and one bounded chunk. A thinning draw of k items costs O(k³d + kd² log k), whatever M is.

    Args:
        key: a PRNG key.
        sampler_or_kernel: from `prepare`, or a `Fit`, which prepares itself. A bare kernel pays O(Md · min(M, d)) at
            every call, and more for each draw, so prepare it for many. One key may give the two different draws.
        shape: how many draws. It broadcasts with the leading axes of `given` and `size`.
        given: subsets `[..., w]` that the samples must contain. They are part of the result. With a `Fit`, they
            are labels, and `fit.catalog.decode` turns the result into labels.
        size: integers `[...]`, the exact number of items, the given ones included.
        max_size: the width of the result. By default it is the sampler's, widened for `given` and `size`. For a
            `SimilarityKernel` and one concrete `size`, it is that size. A traced `size` gets room for any sample.
        mesh: split the first axis of the draws across this mesh's devices. The draws stay the same.

    Returns:
        A `Sample`. A request of probability zero raises if its values are concrete, and has `ok` False otherwise.

    >>> sampler = jndpp.prepare(jndpp.from_features(jnp.eye(6)))
    >>> basket = jndpp.unpad(jndpp.sample(jax.random.key(0), sampler, given=[4], size=3).items)
    >>> len(basket), 4 in basket
    (3, True)
    """
    key, source = _as_threefry(as_key(key)), sampler_or_kernel
    if isinstance(source, Labelled):
        source, given = source._kept(prepare), numbers_for(source, "given", given)
    require_numbers(source, given=given)
    sampler = _as_sampler(without_derivatives(source))
    given = None if given is None else as_subsets("given", given, sampler._kernel.num_items)
    request = Request(given, None if size is None else _as_sizes(from_tensor(size)))
    shape = _full_shape(shape, request)
    _require_servable(sampler, request)
    if mesh is not None:
        require_mesh(mesh)
        if not shape or shape[0] % mesh.size:
            raise ValueError(f"the first axis of shape={shape} must be a multiple of the mesh's {mesh.size} devices")

    max_size = None if max_size is None else as_count("max_size", max_size, 1)
    is_direct = not is_traced(key, sampler, request)
    if request.size is None or is_traced(request.size):
        width = max_size or _default_width(sampler, request, shape)
        capacity = min(width, sampler._entries.size_bound)
    else:
        width, capacity = _widths_for_size(sampler, int(request.size.max(initial=0)), max_size, is_direct)
    walks = sampler._walk is not None or may_walk(sampler, request)
    largest = max(4 * math.prod(shape) * (width + 4), 48 * capacity**2 * walks)
    require_memory(f"shape={shape} at width {width:,}", largest, (key, sampler, request), mesh)

    # Few requests are declined, and what serves those takes longest to compile, so a direct call waits to see.
    is_plain, is_bare = given is None and size is None, isinstance(source, AnyKernel)
    spread = functools.partial(_spread, key, sampler, request, shape, mesh, width=capacity)
    draws, found, likely = spread(afresh=mesh is not None or not is_direct)
    if not is_plain and not is_traced(found) and has_status(found, Status.DECLINED):
        draws, found, likely = spread(afresh=True)
    if is_bare or not is_plain:
        raise_for(found, "draws", given, size=request.size, num_items=sampler._kernel.num_items)
    if is_bare and is_plain and max_size is None and not is_traced(draws):
        width = min(width, max(width_for(likely) or 0, int(summary(lambda _, sizes: sizes.max(initial=0), draws.size))))
    return draws._replace(items=resized(draws.items, {-1: width}, -1))


def _as_sampler(source: Any) -> Sampler:
    """A bare kernel becomes a sampler that has kept nothing."""
    if isinstance(source, Sampler):
        return source
    if isinstance(source, MarginalKernel):
        return prepare(source)
    if not isinstance(source, AnyKernel):
        raise TypeError(f"sampler_or_kernel must be a Sampler, Kernel, Mixture or Fit, got {type(source).__name__}")
    shared_kernel(source)
    return Sampler(source)


def _as_threefry(key: jax.Array) -> jax.Array:
    """Under `vmap` the RBG generators draw for all lanes from the first lane's key, so other keys are converted."""
    return key if jax.random.key_impl(key) == "threefry2x32" else _folded_into_threefry(key)


@compiled
def _folded_into_threefry(key: jax.Array) -> jax.Array:
    return functools.reduce(
        jax.random.fold_in, jax.random.key_data(key).ravel(), jax.random.key(0, impl="threefry2x32")
    )


def _as_sizes(size: Any) -> Any:
    size = jnp.asarray(size) if is_traced(size) else np.asarray(size)
    if not jnp.issubdtype(size.dtype, jnp.integer):
        raise TypeError(f"size must be an integer or an array of integers, got dtype {size.dtype}")
    if not is_traced(size) and size.min(initial=0) < 0:
        raise ValueError(f"size must not be negative, got {size.min()}")
    bounds = jnp.iinfo(size.dtype)  # An impossible size must not wrap around to a possible one.
    return size.clip(max(bounds.min, -1), min(bounds.max, 2**31 - 2)).astype(np.int32)


def _full_shape(shape: Any, request: Request) -> tuple[int, ...]:
    shape = tuple(as_count("shape", length) for length in (shape if isinstance(shape, Sequence) else [shape]))
    given, size = (
        () if request.given is None else request.given.shape[:-1],
        () if request.size is None else request.size.shape,
    )
    try:
        return np.broadcast_shapes(shape, given, size)
    except ValueError:
        raise ValueError(
            f"shape={shape} does not broadcast with the leading axes of given, {given}, and size, {size}"
        ) from None


def _require_servable(sampler: Sampler, request: Request) -> None:
    given, size = request
    if sampler.method == Walk.name and size is None:
        raise ValueError('method "walk" needs size=; for samples of any size, prepare the kernel with "auto"')
    if not sampler._is_automatic and not isinstance(sampler._kernel, Mixture):
        takes_size = sampler.method == Leverage.name or isinstance(sampler._kernel, MarginalKernel)
        name = "given" if given is not None else "size" if size is not None and not takes_size else None
        if name and sampler.method not in (Thinning.name, Walk.name):
            raise ValueError(
                f'method "{sampler.method}" cannot serve {name}=; prepare a kernel with "thinning" or "auto"'
            )
    if size is None or is_traced(size):
        return
    if size.max(initial=0) > (rank := sampler._entries.size_bound):
        raise ValueError(
            f"size {size.max()} has probability zero: it is above the kernel's rank, {rank} at most. {PAST_THE_RANK}"
        )
    if given is not None and not is_traced(given):
        sizes, counts = np.broadcast_arrays(size, (np.asarray(given) >= 0).sum(axis=-1))
        if (sizes < counts).any():
            raise ValueError(
                f"size counts the given items, so it cannot be less than the {counts[sizes < counts].flat[0]} in given"
            )


def _widths_for_size(sampler: Sampler, size: int, max_size: int | None, is_direct: bool) -> tuple[int, int]:
    """Return the width of the result, and that of the buffers in which it is made, which changes no draw that fits."""
    kernel = sampler._entries
    if max_size is not None and size > max_size:
        raise ValueError(f"size is {size}, which does not fit in max_size={max_size}")
    is_snug = sampler._walk is not None or isinstance(kernel, SimilarityKernel)
    usual = sampler._max_size or (
        0 if is_snug else min(sampler._likely_size or min(kernel.table.shape), kernel.size_bound)
    )
    return max_size or max(usual, size), max(1, min(round_size(size) if is_direct else size, kernel.size_bound))


def _default_width(sampler: Sampler, request: Request, shape: tuple[int, ...]) -> int:
    """Return the width of the result where no concrete size tells."""
    bound, usual = sampler._entries.size_bound, sampler._max_size or sampler._likely_size
    if request.size is not None:
        return sampler._max_size or (min(bound, _TRACED_WALK_WIDTH) if sampler._walk is not None else bound)
    if usual is None and (bound > _MAX_FULL_WIDTH or math.prod(shape) * bound > 2**22) and not is_traced(sampler):
        likely, found = likely_size_of(sampler._kernel)
        raise_for(found, num_items=sampler._kernel.num_items)
        usual = width_for(likely)
    # A given item takes a slot, and in a nonsymmetric kernel it may need a second for a partner.
    room = 0 if request.given is None else round_width(2 * request.given.shape[-1])
    return max(sampler._max_size or 0, min((usual or bound) + room, bound))


def _spread(
    key: jax.Array, sampler: Sampler, request: Request, shape: tuple[int, ...], mesh: Any, **static: Any
) -> Draws:
    if mesh is not None:
        # A typed key cannot be placed across processes, but its bits can.
        placed = jax.device_put((jax.random.key_data(key), sampler, request), NamedSharding(mesh, jax.P()))
        return _on_mesh(*placed, shape=shape, mesh=mesh, **static)
    given, size = request
    if given is None or 0 in shape or not is_local(key, sampler, request):
        return _on_threads(key, sampler, request, shape, **static)
    if given.ndim == 1:
        return _on_threads(key, sampler, Request(with_round_width(given), size), shape, **static)
    flat = flattened(with_round_width(given), shape)
    request = Request(flat, None if size is None else flattened(size, shape, 0))
    draws, faults, likely = _on_threads(key, sampler, request, flat.shape[:1], **static)
    return restored(draws, shape), restored(faults, shape), likely


def _on_threads(key: jax.Array, sampler: Sampler, request: Request, shape: tuple[int, ...], **static: Any) -> Draws:
    """A draw is a loop of small operations, which XLA runs on one core. So a direct batch is split between threads."""
    count, arguments = shape[0] if shape else 1, (key, sampler, request)
    num_threads = min(NUM_CORES, count // _ROWS_PER_THREAD)
    if (
        num_threads < 2
        or not _gains_from_threads(sampler, request, static["width"])
        or not is_local(arguments)
        or platform_of(arguments) != "cpu"
    ):
        program = _draw_few if math.prod(shape) <= 32 else _draw_many
        return program(*arguments, np.int32(0), shape=shape, count=count, **static)
    share = math.ceil(count / num_threads)
    with jax.core.eval_context():  # Placed and compiled here, since the caller's settings do not reach other threads.
        arguments, firsts = jax.device_put((arguments, list(np.arange(0, count, share, dtype=np.int32))))
        program = vars(_draw_many)["ahead_of_time"](*arguments, firsts[0], shape=shape, count=share, **static)
    with ThreadPoolExecutor(num_threads) as pool:
        shares = list(pool.map(lambda first: jax.block_until_ready(program((*arguments, first))), firsts))
    joined = functools.partial(light_work, lambda xp, *parts: xp.concatenate(parts)[:count])
    return *jax.tree.map(joined, *(each[:2] for each in shares)), shares[0][2]


def _gains_from_threads(sampler: Sampler, request: Request, width: int) -> bool:
    """Threads help only where OpenBLAS starts none of its own, and where they do not each factorise the kernel."""
    if sampler._tabled is not None:
        return request.given is None and request.size is None
    algorithm = sampler._exact and sampler._exact.algorithm
    if isinstance(algorithm, Thinning):
        return isinstance(algorithm.core, Blocks) and request.size is None and width <= 96
    if isinstance(algorithm, Cholesky):
        return request.given is None and request.size is None
    is_served = request.size is None or (algorithm is not None and sampler._exact.chooses_eigenvectors)
    return isinstance(algorithm, Rejection) and algorithm.relative is None and request.given is None and is_served


@functools.partial(jax.jit, static_argnames=("shape", "mesh", "width", "afresh"))
def _on_mesh(
    bits: jax.Array, sampler: Sampler, request: Request, *, shape: tuple[int, ...], mesh: Mesh, **static: Any
) -> Draws:
    count, rows = shape[0] // mesh.size, jax.P(mesh.axis_names)

    def own_rows(bits: jax.Array, sampler: Sampler, request: Request) -> Draws:
        key, first = jax.random.wrap_key_data(bits, impl="threefry2x32"), lax.axis_index(mesh.axis_names) * count
        return _draw_many(key, sampler, request, first, shape=shape, count=count, **static)

    return jax.shard_map(own_rows, mesh=mesh, in_specs=jax.P(), out_specs=(rows, rows, jax.P()), check_vma=False)(
        bits, sampler, request
    )
