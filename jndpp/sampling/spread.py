"""Spreading many draws over the lanes of one device, the cores of a CPU or the devices of a mesh."""

import functools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jndpp.numerics.devices import NUM_CORES, compiled, executable, in_turn_on_cpu, runs_on_cpu
from jndpp.numerics.loops import map_in_chunks
from jndpp.sampling.steps.algorithm import Drawer, Request
from jndpp.sampling.steps.result import Sample, failed_unless

# Starting a thread is worth it for this many rows of draws.
_ROWS_PER_THREAD = 8
# Up to this many draws take less time to make than to compile, so their program is optimised less.
_SHORT_BATCH = 32


class Job(NamedTuple):
    """The arrays behind a batch of draws. A draw's key comes from its position, so any split gives the same draws.

    `max_size` is the size above which a draw fails, where the buffers have room for more.
    """

    key: jax.Array
    algorithm: Drawer
    request: Request
    max_size: Any = None


class Layout(NamedTuple):
    """What is static about a batch of draws.

    Attributes:
        shape: that of the batch.
        capacity: the width of a draw's buffers, and of the result.
    """

    shape: tuple[int, ...]
    capacity: int


def draw_on_device(job: Job, layout: Layout) -> Sample:
    program = _draw_few_rows if math.prod(layout.shape) <= _SHORT_BATCH else _draw_rows
    return program(job, 0, layout=layout, num_rows=layout.shape[0] if layout.shape else 1)


def draw_on_threads(job: Job, layout: Layout) -> Sample:
    """The same draws, for concrete arrays on a CPU. XLA would run their loops of small operations on one core."""
    num_rows = layout.shape[0] if layout.shape else 1
    num_threads = min(NUM_CORES, num_rows // _ROWS_PER_THREAD)
    if num_threads < 2 or not job.algorithm.gains_from_threads(job.request.kind, layout.capacity):
        return draw_on_device(job, layout)
    share = math.ceil(num_rows / num_threads)
    # Placed and compiled here, since the caller's JAX settings do not reach other threads.
    with jax.core.eval_context():
        job, firsts = jax.device_put((job, list(np.arange(0, num_rows, share, dtype=np.int32))))
    draw_share = executable(_draw_rows, job, firsts[0], layout=layout, num_rows=share)
    with ThreadPoolExecutor(num_threads) as pool:
        shares = list(pool.map(lambda first: jax.block_until_ready(draw_share(job, first)), firsts))
    return _joined(shares, num_rows=num_rows)


def draw_on_mesh(job: Job, layout: Layout, mesh: Mesh) -> Sample:
    # A typed key cannot be placed across processes, but its bits can.
    placed = jax.device_put(job._replace(key=jax.random.key_data(job.key)), NamedSharding(mesh, PartitionSpec()))
    key = jax.random.wrap_key_data(placed.key, impl=jax.random.key_impl(job.key))
    return _draw_sharded(placed._replace(key=key), layout=layout, mesh=mesh)


def _rows(job: Job, first_row: Any, *, layout: Layout, num_rows: int) -> Sample:
    """Some consecutive rows of the draws."""
    algorithm, shape = lax.stop_gradient(job.algorithm), layout.shape
    shared = all(part is None or part.ndim == axes for part, axes in zip(job.request, (1, 0), strict=True))
    shared &= math.prod(shape) > 1 and type(algorithm).specialize is not Drawer.specialize
    # On a CPU, draws in lockstep are slower than draws in turn, since all wait for the longest.
    in_turn = sequential_vmap if runs_on_cpu() else in_turn_on_cpu
    if shared:
        algorithm = in_turn(functools.partial(_specialized, capacity=layout.capacity))(algorithm, job.request)
    draw = in_turn(functools.partial(_draw_one, capacity=layout.capacity, specialized=shared))

    def draw_at(position: jax.Array) -> Sample:
        index = jnp.unravel_index(position, shape)

        def entry(array: Any, trailing: int) -> Any:
            if array is None:
                return None
            leading = array.shape[: array.ndim - trailing]
            axes = zip(index[len(index) - len(leading) :], leading, strict=True)
            return array[tuple(at if length > 1 else 0 for at, length in axes)]

        request = Request(entry(job.request.given, 1), entry(job.request.size, 0))
        return draw(Job(jax.random.fold_in(job.key, position) if shape else job.key, algorithm, request))

    own_shape = (num_rows, *shape[1:]) if shape else ()
    positions = first_row * math.prod(shape[1:]) + jnp.arange(math.prod(own_shape), dtype=jnp.int32)
    draws = map_in_chunks(draw_at, positions.reshape(own_shape), own_shape, algorithm.working_elements(layout.capacity))
    if job.max_size is None:
        return draws
    return failed_unless(draws.size <= job.max_size, draws)


_draw_few_rows, _draw_rows = compiled(_rows), compiled(_rows, optimization=None)


@compiled
def _specialized(algorithm: Drawer, request: Request, *, capacity: int) -> Drawer:
    return algorithm.specialize(request, capacity)


@compiled
def _draw_one(job: Job, *, capacity: int, specialized: bool) -> Sample:
    algorithm = job.algorithm if specialized else job.algorithm.specialize(job.request, capacity)
    return algorithm.draw(job.key, job.request, capacity)


@compiled
def _joined(shares: list[Sample], *, num_rows: int) -> Sample:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:num_rows], *shares)


@functools.partial(jax.jit, static_argnames=("layout", "mesh"))
def _draw_sharded(job: Job, *, layout: Layout, mesh: Mesh) -> Sample:
    num_rows = layout.shape[0] // mesh.size

    def draw_own_rows(job: Job) -> Sample:
        return _draw_rows(job, lax.axis_index(mesh.axis_names) * num_rows, layout=layout, num_rows=num_rows)

    split = PartitionSpec(mesh.axis_names)
    return jax.shard_map(draw_own_rows, mesh=mesh, in_specs=PartitionSpec(), out_specs=split, check_vma=False)(job)
