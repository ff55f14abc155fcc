"""`sample`: one draw or many, on one device or a mesh.

The call's given items and sizes make a `Request`. A kernel that has not been prepared first gets a `Sampler` for just
that request. The sampler's algorithm, the key and the request then make a `Job`, which `sampling/spread.py` runs.

A draw is an array of item numbers that is filled up with −1. Its "width" is the length that the caller gets, and its
"capacity" is the length of the buffer in which it is made. The "walk" is the down-up Markov chain for a k-DPP, which
needs no factorisation. Values are "concrete" unless they are traced, as under `jit`.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jndpp.data.catalog import Labelled
from jndpp.data.subsets import Subsets
from jndpp.front.labels import numbers_for
from jndpp.front.padding import flattened, restored, widened, with_width
from jndpp.front.prepare import bare_sampler, bare_walk
from jndpp.front.request import as_request, capacity_for, impossible_size, known_size, require_possible_given, width_for
from jndpp.front.structure import known_parts, scorer_of
from jndpp.front.verdicts import invalid_kernel
from jndpp.kernels.kernel import Kernel, MarginalKernel
from jndpp.kernels.mixture import AnyKernel
from jndpp.kernels.similarity.kernel import SimilarityKernel
from jndpp.numerics.checks import as_count, as_key
from jndpp.numerics.devices import compiled, require_mesh
from jndpp.numerics.loops import rarely
from jndpp.numerics.memory import require_memory
from jndpp.numerics.placement import is_local, is_traced, light_work, on_input_device, platform_of, summary
from jndpp.sampling.algorithms.walk import Walk
from jndpp.sampling.plans.direct import plan_with_moments
from jndpp.sampling.plans.sampler import Sampler, algorithm_for, limits_of
from jndpp.sampling.plans.walking import suits_walk
from jndpp.sampling.spread import Job, Layout, draw_on_device, draw_on_mesh, draw_on_threads
from jndpp.sampling.steps.algorithm import PLAIN, Request
from jndpp.sampling.steps.result import Sample

_THREEFRY = "threefry2x32"


@on_input_device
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
        sampler_or_kernel: from `prepare`. A bare kernel pays O(Md · min(M, d)) at every call, and more for each
            draw, so prepare it for many. One key may give the two different draws.
        shape: how many draws. It broadcasts with the leading axes of `given` and `size`.
        given: subsets `[..., w]` that the samples must contain. They are part of the result. With a `Fit`, they
            are labels, and `fit.catalog.decode` turns the result into labels.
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
    if isinstance(sampler_or_kernel, Labelled):
        sampler_or_kernel, given = sampler_or_kernel.kernel, numbers_for(sampler_or_kernel, "given", given)
    if not isinstance(sampler_or_kernel, Sampler | AnyKernel | MarginalKernel):
        raise TypeError(
            f"sampler_or_kernel must be a Sampler, Kernel, Mixture or Fit, got {type(sampler_or_kernel).__name__}"
        )
    shape = tuple(as_count("shape", length) for length in (shape if isinstance(shape, Sequence) else [shape]))
    source = sampler_or_kernel
    request = as_request(given, size, limits_of(source).num_items if isinstance(source, Sampler) else source.num_items)
    shape = _full_shape(shape, *request)
    if mesh is not None:
        require_mesh(mesh)
        if not shape or shape[0] % mesh.size:
            raise ValueError(f"the first axis of shape={shape} must be a multiple of the mesh's {mesh.size} devices")
    call = _Call(source=source, key=key, request=request, shape=shape, max_size=max_size, mesh=mesh)
    if isinstance(source, Sampler):
        return _draw(call, source)
    walker = bare_walk(source, key, request)
    return _draw(call, bare_sampler(source, key, request)) if walker is None else _walk_or_factorize(call, walker)


class _Call(NamedTuple):
    """The checked arguments of `sample`. `source` is the sampler or kernel, and `shape` is that of the whole batch."""

    source: Any
    key: jax.Array
    request: Request
    shape: tuple[int, ...]
    max_size: int | None
    mesh: Mesh | None


def _walk_or_factorize(call: _Call, walker: Sampler) -> Sample:
    """Return draws with a size from a large similarity: by the walk of `walker` if it suits, and otherwise exactly.

    A short trial walk with a key of its own (`suits_walk`) decides for the whole batch, before any draw is made. Giving
    up on a draw's own walk because it went slowly would bias the draws. Both ways return the same width, since under
    `jit` they are branches of one program.
    """
    request, size = call.request, known_size(call.request)
    walk = cast(Walk, algorithm_for(walker, request.kind))
    walk_width = width_for(walker, request, call.max_size)
    width = call.max_size or (call.source.num_items if size is None else min(size, call.source.num_items))
    is_direct = not is_traced(call.source, call.key, request)
    padded_request = (
        request._replace(given=widened(request.given)) if is_direct and request.given is not None else request
    )
    suits = suits_walk(walk, padded_request, capacity=capacity_for(walker, request, walk_width, is_direct))

    def by_walking(_: Any) -> Sample:
        # Under `jit` this runs even if the walk does not suit. The walk is then marked invalid, so it ends at once.
        gated = dataclasses.replace(walk, kernel=dataclasses.replace(walk.kernel, valid=suits))
        draws = _draw(call, dataclasses.replace(walker, _algorithms={Walk.name: gated}))
        return draws._replace(items=with_width(draws.items, width))

    def by_factorizing(kernel: SimilarityKernel) -> Sample:
        sampler = bare_sampler(kernel, call.key, request, frugal=True)
        draws = _draw(call._replace(source=kernel, max_size=max(width, 1)), sampler)
        return draws._replace(items=with_width(draws.items, width))

    return rarely(light_work(lambda _, flag: ~flag, suits), by_factorizing, by_walking, call.source)


def _draw(call: _Call, sampler: Sampler) -> Sample:
    """Return the draws of `call` from `sampler`, or raise if they show that a concrete request is impossible."""
    request, width = call.request, width_for(sampler, call.request, call.max_size)
    job = Job(call.key, algorithm_for(sampler, request.kind), request)
    # A draw takes 4 bytes for each item, and 9 for the other fields of a `Sample`.
    require_memory(f"shape={call.shape} at width {width}", math.prod(call.shape) * (4 * width + 9), job, call.mesh)
    capacity = capacity_for(sampler, request, width, is_direct=not is_traced(job))
    # A draw that fits in the buffer but not in the result must fail, and not be cut short.
    if known_size(request) is None and width < min(capacity, limits_of(sampler).size_bound):
        job = job._replace(max_size=np.int32(width))
    layout = Layout(call.shape, capacity)
    draws = _in_round_shapes(job, layout) if call.mesh is None else draw_on_mesh(job, layout, call.mesh)
    if request.kind != PLAIN:
        _require_success(call.source, job, draws.ok)
    return draws._replace(items=with_width(draws.items, width))


def _require_success(source: Any, job: Job, ok: jax.Array) -> None:
    """Raise if the request of `job` has probability zero, as far as concrete values can show that.

    `source` is the sampler or kernel, and `ok` says which draws succeeded. The causes are tried in turn: an invalid
    kernel, given items that cannot occur together, and a size that was not reached. Without a size, a draw that only
    overflowed its width raises nothing, and keeps its `ok` of False.
    """
    given, size = job.request
    if not is_traced(ok) and summary(lambda _, flags: flags.all(), ok):
        return
    if is_traced(source):
        return
    # Where the draws cannot be read, all given items are in doubt.
    failed = None if is_traced(ok) or not ok.is_fully_addressable else ~np.asarray(ok)
    if failed is not None and isinstance(source, Kernel) and not plan_with_moments(known_parts(source))[0].possible:
        raise invalid_kernel()
    if given is not None and not is_traced(given):
        scorer = source._scorer if isinstance(source, Sampler) else scorer_of(source)
        assert scorer is not None
        require_possible_given(scorer, np.asarray(given), np.ones(given.shape[:-1], bool) if failed is None else failed)
    if size is not None and not is_traced(ok):
        raise impossible_size(job.algorithm, size, np.ones(ok.shape, bool) if failed is None else failed)


def _as_threefry(key: jax.Array) -> jax.Array:
    """Return `key` if it is of JAX's Threefry generator, and otherwise a Threefry key made from all its bits.

    Under `vmap`, the RBG generators draw for the whole batch from its first key. In a loop that key stops changing once
    the first draw is done, and the others would then get the same random numbers again.
    """
    return key if jax.random.key_impl(key) == _THREEFRY else _folded_into_threefry(key)


@compiled
def _folded_into_threefry(key: jax.Array) -> jax.Array:
    return functools.reduce(jax.random.fold_in, jax.random.key_data(key).reshape(-1), jax.random.key(0, impl=_THREEFRY))


def _full_shape(shape: tuple[int, ...], given: Any, size: Any) -> tuple[int, ...]:
    """Return the shape of the batch of draws: `shape` broadcast with `size` and with the leading axes of `given`."""
    given_shape, size_shape = () if given is None else given.shape[:-1], () if size is None else size.shape
    try:
        full = np.broadcast_shapes(shape, given_shape, size_shape)
    except ValueError:
        raise ValueError(
            f"shape={shape} does not broadcast with the leading axes of given, {given_shape}, and size, {size_shape}"
        ) from None
    return full


def _in_round_shapes(job: Job, layout: Layout) -> Sample:
    """Return the draws of `job` without a mesh, padding any given items so that similar calls share a program.

    The subsets get a round width, and a batch of them is flattened and gets a round length. A draw's key comes from its
    position in the batch, so that changes no draw. A traced or sharded job is not padded.
    """
    if not is_local(job):
        return draw_on_device(job, layout)
    draw = draw_on_threads if platform_of(job) == "cpu" else draw_on_device
    (given, size), shape = job.request, layout.shape
    if given is None or not math.prod(shape):
        return draw(job, layout)
    if given.ndim == 1:
        return draw(job._replace(request=Request(widened(given), size)), layout)
    request = Request(flattened(widened(given), shape), None if size is None else flattened(size, shape, 0))
    return restored(draw(job._replace(request=request), layout._replace(shape=request.given.shape[:1])), shape)
