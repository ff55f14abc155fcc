"""Spreading many draws over the lanes of one device, the cores of a CPU or the devices of a mesh.

A row is one index of the batch's first axis, and threads and devices each take consecutive rows. A lane is one of the
draws that `vmap` runs side by side. The draw at the flat position n has the key `fold_in(key, n)`, so every way of
spreading gives the same draws. A single draw, with no batch axes, has `key` itself.
"""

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

# A thread is started only for at least this many rows. It is a round choice: for fewer, starting it outweighs its work.
_ROWS_PER_THREAD = 8
# Up to this many draws take less time to make than to compile, so `draw_on_device` asks XLA to optimise them less.
# It is a round choice: a larger one makes more first calls quick, and more later calls slow.
_SHORT_BATCH = 32


class Job(NamedTuple):
    """The arrays behind a batch of draws.

    Attributes:
        key: the key of the whole batch.
        algorithm: the `Drawer`, whose method `draw` makes one sample from a key and a request.
        request: the `given` items `[..., w]` and the `size` `[...]` of the draws, each of which may be None. Their
            leading axes broadcast to the shape of the batch.
        max_size: the size above which a draw fails, where the buffers have room for more; or None.
    """

    key: jax.Array
    algorithm: Drawer
    request: Request
    max_size: Any = None


class Layout(NamedTuple):
    """What is static about a batch of draws.

    Attributes:
        shape: the shape of the batch, which is () for a single draw.
        capacity: how many items a draw has room for. The result's `items` are `[*shape, capacity]`.
    """

    shape: tuple[int, ...]
    capacity: int


def draw_on_device(job: Job, layout: Layout) -> Sample:
    """Return the whole batch of draws, from one program on one device."""
    program = _draw_few_rows if math.prod(layout.shape) <= _SHORT_BATCH else _draw_rows
    return program(job, 0, layout=layout, num_rows=layout.shape[0] if layout.shape else 1)


def draw_on_threads(job: Job, layout: Layout) -> Sample:
    """Return the draws of `draw_on_device`, from several threads where that helps. The arrays are concrete, on a CPU.

    A draw is a loop of small operations, which XLA by itself would run on one core.
    """
    num_rows = layout.shape[0] if layout.shape else 1
    num_threads = min(NUM_CORES, num_rows // _ROWS_PER_THREAD)
    if num_threads < 2 or not job.algorithm.gains_from_threads(job.request.kind, layout.capacity):
        return draw_on_device(job, layout)
    share = math.ceil(num_rows / num_threads)
    # Placed and compiled here, since the caller's JAX settings do not reach other threads. `eval_context` makes the
    # transfer happen now, even if the caller is tracing a `jit`.
    with jax.core.eval_context():
        job, firsts = jax.device_put((job, list(np.arange(0, num_rows, share, dtype=np.int32))))
    draw_share = executable(_draw_rows, job, firsts[0], layout=layout, num_rows=share)
    with ThreadPoolExecutor(num_threads) as pool:
        shares = list(pool.map(lambda first: jax.block_until_ready(draw_share(job, first)), firsts))
    return _joined(shares, num_rows=num_rows)


def draw_on_mesh(job: Job, layout: Layout, mesh: Mesh) -> Sample:
    """Return the draws of `draw_on_device`, with the rows split evenly over the devices of `mesh`."""
    # A typed key cannot be placed across processes, but its bits can.
    placed = jax.device_put(job._replace(key=jax.random.key_data(job.key)), NamedSharding(mesh, PartitionSpec()))
    key = jax.random.wrap_key_data(placed.key, impl=jax.random.key_impl(job.key))
    return _draw_sharded(placed._replace(key=key), layout=layout, mesh=mesh)


def _rows(job: Job, first_row: Any, *, layout: Layout, num_rows: int) -> Sample:
    """Return `num_rows` rows of the batch, from the row `first_row` on, with `items` `[num_rows, ..., capacity]`.

    A single draw has no row axis, and its `items` are `[capacity]`.
    """
    # A draw is discrete and has no derivative. Saying so keeps `grad` of the caller's function out of the loops.
    algorithm, shape = lax.stop_gradient(job.algorithm), layout.shape
    # If all draws have one request, and the drawer has work to do for a request, that is done once for these rows.
    overrides_specialize = type(algorithm).specialize is not Drawer.specialize
    shared = _is_one_request(job.request) and math.prod(shape) > 1 and overrides_specialize
    # On a CPU, draws in lockstep are slower than draws in turn, since all wait for the longest. Both wrappers make
    # `vmap` a loop there. The second leaves the choice until the platform is known, and so traces both ways.
    one_at_a_time = sequential_vmap if runs_on_cpu() else in_turn_on_cpu
    if shared:  # This call has no batch of its own, but the caller may `vmap` it.
        algorithm = one_at_a_time(functools.partial(_specialized, capacity=layout.capacity))(algorithm, job.request)
    draw = one_at_a_time(functools.partial(_draw_one, capacity=layout.capacity, specialized=shared))

    def draw_at(position: jax.Array) -> Sample:
        """Return the draw at this flat position in the whole batch."""
        index = jnp.unravel_index(position, shape)

        def at_position(array: Any, trailing: int) -> Any:
            """Return this draw's part of `array`, whose axes before the last `trailing` broadcast to the batch."""
            if array is None:
                return None
            leading = array.shape[: array.ndim - trailing]
            axes = zip(index[len(index) - len(leading) :], leading, strict=True)
            return array[tuple(at if length > 1 else 0 for at, length in axes)]

        request = Request(given=at_position(job.request.given, 1), size=at_position(job.request.size, 0))
        return draw(
            Job(key=jax.random.fold_in(job.key, position) if shape else job.key, algorithm=algorithm, request=request)
        )

    own_shape = (num_rows, *shape[1:]) if shape else ()
    positions = first_row * math.prod(shape[1:]) + jnp.arange(math.prod(own_shape), dtype=jnp.int32)
    # A chunk holds as many draws as can be side by side in a bounded amount of memory.
    draws = map_in_chunks(draw_at, positions.reshape(own_shape), own_shape, algorithm.working_elements(layout.capacity))
    if job.max_size is None:
        return draws
    return failed_unless(draws.size <= job.max_size, draws)


def _is_one_request(request: Request) -> bool:
    """Return whether `request` has no batch axes, so that all draws share it."""
    return (request.given is None or request.given.ndim == 1) and (request.size is None or request.size.ndim == 0)


# `compiled` is `jit` with the keyword-only arguments static. `optimization=None` gives XLA's full optimisation.
_draw_few_rows, _draw_rows = compiled(_rows), compiled(_rows, optimization=None)


@compiled
def _specialized(algorithm: Drawer, request: Request, *, capacity: int) -> Drawer:
    """Return the drawer with the work done that depends on `request` but not on the key."""
    return algorithm.specialize(request, capacity)


@compiled
def _draw_one(job: Job, *, capacity: int, specialized: bool) -> Sample:
    """Return the draw for a `job` with no batch axes. `specialized` says that its drawer comes from `_specialized`."""
    algorithm = job.algorithm if specialized else job.algorithm.specialize(job.request, capacity)
    return algorithm.draw(job.key, job.request, capacity)


@compiled
def _joined(shares: list[Sample], *, num_rows: int) -> Sample:
    """Return the threads' rows as one batch. The last thread may have drawn past `num_rows`."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:num_rows], *shares)


@functools.partial(jax.jit, static_argnames=("layout", "mesh"))
def _draw_sharded(job: Job, *, layout: Layout, mesh: Mesh) -> Sample:
    """Return the batch, sharded by rows. Every device has the whole `job`, and draws its own rows.

    The caller has checked that the number of rows is a multiple of the number of devices.
    """
    num_rows = layout.shape[0] // mesh.size

    def draw_own_rows(job: Job) -> Sample:
        return _draw_rows(job, lax.axis_index(mesh.axis_names) * num_rows, layout=layout, num_rows=num_rows)

    split = PartitionSpec(mesh.axis_names)
    return jax.shard_map(draw_own_rows, mesh=mesh, in_specs=PartitionSpec(), out_specs=split, check_vma=False)(job)
