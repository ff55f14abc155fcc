"""The one program behind `sample`: many draws, each with a request, from a prepared or a bare kernel."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from jndpp.inference.components import normalized
from jndpp.inference.factors import Factors, features_of_declared, with_factors
from jndpp.kernels.kernel import MarginalKernel
from jndpp.kernels.mixture import Mixture
from jndpp.kernels.subsets import compact
from jndpp.numerics import linalg
from jndpp.numerics.loops import map_in_chunks, only_if
from jndpp.numerics.pytrees import Frozen, pytree
from jndpp.numerics.status import Fault, Status, fault, first_of
from jndpp.numerics.wide import on_cpu, widen
from jndpp.sampling.exact import Request, Serving, serve_afresh, serve_prepared
from jndpp.sampling.mixture import Afresh, Choice, Choosing, plain_choice, searched_choice
from jndpp.sampling.prepare import Sampler
from jndpp.sampling.result import Sample, finished
from jndpp.sampling.thinning import Thinning
from jndpp.sampling.walk import Walk

# A size from a bare similarity of more items is first tried by the walk.
_MAX_UNWALKED = 1024
# An accelerator is slow at a long scan, so there a bare kernel of more items is drawn by thinning.
_MAX_SCANNED = 128

Draws = tuple[Sample, Fault, jax.Array]


def draw_rows(
    key: jax.Array,
    sampler: Sampler,
    request: Request,
    first: Any,
    *,
    shape: tuple[int, ...],
    count: int,
    width: int,
    afresh: bool = True,
) -> Draws:
    """Return `count` rows of a batch of draws from the row `first` on, their faults, and a `likely_size` or infinity.

    The draw at the flat position n has the key `fold_in(key, n)`, so every way of spreading rows gives the same draws.
    Without `afresh`, a request that the first choice of sampler declines gets the fault `DECLINED`.
    """
    own_shape = (count, *shape[1:]) if shape else ()
    positions = first * math.prod(shape[1:]) + jnp.arange(math.prod(own_shape), dtype=jnp.int32)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, positions).reshape(own_shape) if shape else key
    given, size = request
    if (given is None or given.ndim == 1) and (size is None or not size.ndim):
        return _serve(sampler, request, keys, width, afresh)

    def spread(array: Any, trailing: int) -> jax.Array:
        own = array.shape[array.ndim - trailing :]
        flat = jnp.broadcast_to(array, shape + own).reshape(math.prod(shape), *own)
        return flat.at[positions].get(mode="clip").reshape(own_shape + own)

    requests = Request(None if given is None else spread(given, 1), None if size is None else spread(size, 0))
    serve = linalg.in_turn_on_cpu(functools.partial(_serve, width=width, afresh=afresh))
    elements = 8 * math.prod(sampler._entries.table.shape)
    draws, faults, _ = map_in_chunks(lambda each: serve(sampler, *each), (requests, keys), own_shape, elements)
    return draws, faults, jnp.full((), jnp.inf)


def _serve(sampler: Sampler, request: Request, keys: jax.Array, width: int, afresh: bool) -> Draws:
    """Return the draws for one request: from what was prepared if that serves it, and otherwise from the kernel."""
    model, kernel = sampler._kernel, sampler._entries
    if request.given is not None:
        is_in_range = (request.given >= -1).all()  # Compacting would drop such a number.
        request = request._replace(given=jnp.where(is_in_range, compact(request.given, len(request.given)), -2))
    each = functools.partial(_each, keys=keys, width=width, rank=min(kernel.table.shape))
    if isinstance(model, MarginalKernel):
        return each(Serving(sampler._exact, request, _size_fault(sampler, request.size)))
    if sampler._walk is not None:
        return each(_Walking(sampler._walk, kernel, request, sampler._walk.fault))

    shortcut = _shortcut(sampler, request, width)

    def from_kernel() -> Draws:
        question = functools.partial(_from_factors, sampler, request, width, each)
        return with_factors(kernel, question, frugal=isinstance(shortcut, _Walking), symmetric=sampler._symmetric)

    if shortcut is None:
        return from_kernel()
    if not afresh or (request.given is None and request.size is None):
        return each(shortcut)
    first = each(shortcut)
    is_declined = ~shortcut.fault.ok | first[1].is_(Status.DECLINED)

    def again(first: Draws) -> Draws:
        def chosen(new: jax.Array, old: jax.Array) -> jax.Array:
            return jnp.where(is_declined.reshape(keys.shape + (1,) * (old.ndim - keys.ndim)), new, old)

        draws, faults = jax.tree.map(chosen, from_kernel()[:2], first[:2])
        return draws, faults, first[2]

    return only_if(is_declined.any(), again, first)


def _shortcut(sampler: Sampler, request: Request, width: int) -> Any:
    """Return a way to draw with no factorisation, which may still decline the request, or None."""
    kernel, exact = sampler._entries, sampler._exact
    if exact is not None:
        thinning = exact.algorithm if isinstance(exact.algorithm, Thinning) else sampler._thinning
        serving = serve_prepared(exact, thinning, kernel, request, width)
        return serving and serving._replace(fault=first_of(sampler._fault, serving.fault))
    if sampler._tabled is not None:
        assert sampler._normalized is not None and sampler._choice is not None
        model, whole, plain = sampler._kernel, sampler._normalized.widened(), sampler._choice.with_logs(widen)
        tabled = sampler._tabled._replace(mixture=model)
        return Choosing.of(model, tabled, whole, request, lambda: plain, lambda: tabled.choice(whole, plain, request))
    if not may_walk(sampler, request):
        return None
    walk, is_quick = Walk.prepare(kernel), linalg.in_turn_on_cpu(functools.partial(Walk.is_quick, width=width))
    assert request.size is not None
    return _Walking(walk, kernel, request, fault(~is_quick(walk, kernel, request.given, request.size), Status.DECLINED))


def _from_factors(sampler: Sampler, request: Request, width: int, each: Any, factors: Factors) -> Draws:
    model, kernel = sampler._kernel, sampler._entries
    # With a size, a component that rejection cannot serve would pass for one that misses the size.
    is_free = sampler._is_automatic or not isinstance(model, Mixture) or request.size is not None
    method = "auto" if is_free else sampler.method
    is_long = kernel.num_items > max(_MAX_SCANNED, kernel.table.shape[1])
    if method == "auto" and is_long and not (factors.symmetric or on_cpu()):
        method = Thinning.name
    if not isinstance(model, Mixture):
        own, likely = serve_afresh(factors, request, method, kernel.dtype, width)
        return each(own, likely=widen(likely))
    whole = sampler._normalized.widened() if sampler._normalized else normalized(model, factors)

    def plain() -> Choice:
        return sampler._choice.with_logs(widen) if sampler._choice else plain_choice(model, factors, whole)

    searched = functools.partial(searched_choice, model, factors, whole, request)
    return each(Choosing.of(model, Afresh(factors, model.log_quality, method), whole, request, plain, searched))


def may_walk(sampler: Sampler, request: Request) -> bool:
    """Return whether a request to a bare kernel is first tried by the walk."""
    model = sampler._kernel
    is_large_similarity = not features_of_declared(model) and model.num_items > _MAX_UNWALKED
    return is_large_similarity and sampler._exact is None and request.size is not None


def _each(shared: Any, keys: jax.Array, width: int, rank: int, likely: Any = None) -> Draws:
    """Return a draw for each key. On a CPU they are made in turn, since in lockstep all would wait for the longest."""

    @linalg.in_turn_on_cpu
    def draw(shared: Any, key: jax.Array) -> tuple[Sample, Fault]:
        own, found = shared.draw(key, width)
        return finished(own, width, found.ok), found

    own = getattr(shared, "components", None)
    elements = 8 * rank * (rank + width) + (8 * rank * own.factors.num_items if isinstance(own, Afresh) else 0)
    draws, faults = map_in_chunks(lambda key: draw(shared, key), keys, keys.shape, 1 if on_cpu() else elements)
    return draws, faults, jnp.full((), jnp.inf) if likely is None else likely


@pytree
class _Walking(Frozen):
    walk: Walk
    kernel: Any
    request: Request
    fault: Fault

    def draw(self, key: jax.Array, width: int) -> tuple[Sample, Fault]:
        assert self.request.size is not None
        size = jnp.where(self.fault.ok, self.request.size, -1)  # That ends the walk at once.
        draw = self.walk.draw(key, self.kernel, self.request.given, size, width)
        return draw, first_of(self.fault, fault(~draw.ok, Status.STUCK_WALK))


def _size_fault(sampler: Sampler, size: jax.Array | None) -> Fault:
    """A projection has only one size, and no other is tried for."""
    algorithm = sampler._exact.algorithm
    if size is None or algorithm.diagonal is not None:
        return fault()
    inner = widen(algorithm.inner)
    mean, noise = jnp.trace(inner), len(inner) * linalg.noise_level(algorithm.inner)
    return fault((mean - (inner * inner.T).sum() < noise) & (jnp.abs(mean - size) > 0.5), Status.NO_SUCH_SIZE)
