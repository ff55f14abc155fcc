"""`prepare`: factor a kernel once, to sample from it or recommend with it many times.

A `Sampler` holds a "drawer", an object that makes one draw, for each kind of `Request`: with or without given items,
and with or without a size. A kernel that is passed to `sample` without being prepared is "bare". `bare_sampler` and
`bare_walk` build a sampler for just that one request. The "walk" is the down-up Markov chain for a k-DPP, and "the
table" is that of `sampling/plans/table.py`, which says which algorithm serves a request.

The kernel is first padded to a round number of items, so that similar kernels share compiled programs. Its arrays are
"concrete" if their values can be read, and "traced" inside `jit`. `as_constants` stops derivatives through them.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jndpp.data.catalog import Labelled
from jndpp.front.factorization import ALWAYS_SQUARE
from jndpp.front.memo import remembered
from jndpp.front.padding import with_round_catalogue
from jndpp.front.request import known_size
from jndpp.front.structure import components_of, factors_of, known_structure, low_rank_parts, scorer_of
from jndpp.front.verdicts import invalid_kernel
from jndpp.inference.components import Components, Hurdle
from jndpp.kernels.kernel import MarginalKernel, require_kernel
from jndpp.kernels.mixture import AnyKernel, Mixture, structure_of
from jndpp.kernels.similarity.kernel import Pairwise, SimilarityKernel, pairwise_of
from jndpp.numerics.checks import as_count, require_choice
from jndpp.numerics.derivatives import as_constants
from jndpp.numerics.placement import is_traced, on_input_device
from jndpp.numerics.shapes import round_items, round_size
from jndpp.sampling.algorithms import PUBLIC
from jndpp.sampling.algorithms.walk import Walk, walk_of
from jndpp.sampling.plans.direct import Direct, plan_with_moments
from jndpp.sampling.plans.ladder import ladder_of
from jndpp.sampling.plans.mixture import mixture_sampler
from jndpp.sampling.plans.prepared import likely_bound, prepare_kernel, prepare_marginal
from jndpp.sampling.plans.sampler import Limits, Sampler, limits_of
from jndpp.sampling.plans.table import Case, Strategy, choose_strategy
from jndpp.sampling.plans.walking import walk_sampler
from jndpp.sampling.steps.algorithm import Drawer, Request


@on_input_device
def prepare(
    kernel: AnyKernel | MarginalKernel | Labelled, method: str = "auto", *, max_size: int | None = None
) -> Sampler:
    """Do the work that all samples and recommendations share. Costs O(Md² + d³) time and O(Md) memory.

    It can be traced, but concrete values give a faster sampler with a narrower output.

    Args:
        kernel: a kernel, a `Mixture`, or for the Cholesky sampler also a `MarginalKernel`. A mixture costs
            O(CMd²) to prepare and O(Md²) a draw, and a `SimilarityKernel` of numerical rank r O(Mr²).
            A `Fit` stands for its kernel, and the result works with item numbers.
        method: `"thinning"` (any kernel, in time independent of M), `"leverage"` (rejection, the fastest where few
            proposals are needed), the paper's `"tree"` and `"cholesky"`, or `"auto"` for the fastest of them.
            Those are exact. `"walk"` takes a symmetric kernel of any number of items, in O(Md), and serves only
            requests with a size. Its draws are within a total variation distance of 1e-6, or in float64 1e-12.
        max_size: the width of `Sample.items`. By default a sample overflows it with probability below 1e-9; for a
            traced kernel it is min(M, d), or M with a diagonal. For `"walk"` it is the size, or 256 if that is traced.

    >>> sampler = jndpp.prepare(jndpp.from_features(jnp.eye(5)))
    >>> jndpp.sample(jax.random.key(0), sampler, shape=(100,)).items.shape
    (100, 5)
    """
    require_choice("method", method, ("auto", *PUBLIC, Walk.name))
    max_size = None if max_size is None else as_count("max_size", max_size, 1)
    kernel = kernel.kernel if isinstance(kernel, Labelled) else kernel
    padded = with_round_catalogue(kernel)
    if isinstance(padded, MarginalKernel):
        require_kernel(padded, allow_marginal=True)
        return _for_catalogue(prepare_marginal(as_constants(padded), method, max_size), kernel, max_size)
    if method == Walk.name:
        sampler = walk_sampler(_walk_for(padded), max_size)
    elif isinstance(padded, Mixture):
        components = as_constants(components_of(padded))
        ladder = ladder_of(components) if method == "auto" and not is_traced(components) else None
        sampler = mixture_sampler(components, _hurdle_of(padded), ladder, method, max_size)
    else:
        sampler = prepare_kernel(as_constants(low_rank_parts(padded)), method, max_size)
    return dataclasses.replace(_for_catalogue(sampler, kernel, max_size), _scorer=scorer_of(padded).with_shared_work())


def bare_sampler(kernel: AnyKernel | MarginalKernel, key: jax.Array, request: Request, frugal: bool = False) -> Sampler:
    """Return an exact sampler for this one `request` to a bare kernel.

    Concrete values let its results be narrower, but do not change its draws, within the limit noted at `cut`. Only
    whether `key` is traced or sharded matters here, and not its value. `frugal` limits the memory of a traced
    factorisation, as in `factored_source`.
    """
    if isinstance(kernel, MarginalKernel):
        return prepare(kernel)
    padded = with_round_catalogue(kernel, key, request)
    structure = structure_of(padded)
    is_square = isinstance(structure, Pairwise) and not structure.source.has_features
    # The features of a concrete similarity are cut off soon after the rank, while traced ones are M×M. Only with both a
    # size and a diagonal does the algorithm depend on their number. They are then left uncut, up to `ALWAYS_SQUARE`
    # items, so that both cases get the same algorithm.
    cut = structure.diagonal is None or request.size is None or structure.num_items > ALWAYS_SQUARE
    # This size only decides on a warning about lost digits. A traced one becomes 0, which gets none.
    size = None if request.size is None else known_size(request) or 0
    parts = dataclasses.replace(as_constants(low_rank_parts(padded, cut, size, frugal)), was_square=is_square)
    if isinstance(padded, Mixture):
        components = Components.of(parts, *as_constants((padded.log_quality, padded.log_weights)))
        return _for_catalogue(mixture_sampler(components, _hurdle_of(padded), None, "auto", None), kernel, None)

    drawer: Drawer = Direct(parts)
    width = parts.size_bound
    if request.size is not None and not is_traced(request.size):
        width = min(parts.features.shape)  # With a diagonal, a larger size widens the result.
    elif request.size is None and not is_traced(parts) and (request.given is None or parts.diagonal is not None):
        plan, moments = plan_with_moments(parts)
        if not plan.possible:
            raise invalid_kernel()
        # The result is made just wide enough that a sample is very unlikely to overflow it. The size is a sum of
        # independent terms, one of at most 1 for each real eigenvalue of L, and one of at most 2 for each conjugate
        # pair.
        mean, variance = jax.device_get(moments)
        width = min(width, round_size(math.ceil(likely_bound(mean, variance, step=1 if parts.symmetric else 2))))
        drawer = plan if request.given is None and not is_traced(key) else drawer
    limits = Limits(parts.num_items, width, parts.size_bound)
    return _for_catalogue(
        Sampler._of({request.kind: ("direct", drawer)}, np.int32(parts.size_bound), limits), kernel, None
    )


def bare_walk(kernel: Any, key: jax.Array, request: Request) -> Sampler | None:
    """Return the sampler that walks if the table says to try that for this `request`, and otherwise None.

    It says so for a request with a size to a large `SimilarityKernel` that has no features of its own.
    """
    if not isinstance(kernel, SimilarityKernel) or pairwise_of(kernel).source.has_features:
        return None
    if (
        choose_strategy(Case("entries", *request.kind, num_items=round_items(kernel.num_items)))
        is not Strategy.WALK_IF_QUICK
    ):
        return None
    return _for_catalogue(walk_sampler(_walk_for(with_round_catalogue(kernel, key, request)), None), kernel, None)


@remembered
def _walk_for(kernel: AnyKernel) -> Walk:
    """Return the walk for `kernel`. Raise if it is a mixture, or is known to be nonsymmetric or invalid."""
    if isinstance(kernel, Mixture):
        raise ValueError('method "walk" takes one symmetric kernel, and not a Mixture; use "auto"')
    structure = known_structure(kernel)
    if structure.symmetric is False:
        raise ValueError('method "walk" needs a symmetric kernel, and this one is not; use "thinning" or "auto"')
    walk = walk_of(structure)
    walk = dataclasses.replace(walk, kernel=walk.kernel.with_data(as_constants(structure)))
    if not is_traced(walk) and not walk.kernel.valid:
        raise invalid_kernel()
    return walk


def _hurdle_of(mixture: Mixture) -> Hurdle | None:
    """Return the mixture's `Hurdle`, which sets P(Y = ∅) to `empty_prob`, or None if it has no `empty_prob`."""
    return None if mixture.empty_prob is None else as_constants(factors_of(mixture).hurdle)


def _for_catalogue(sampler: Sampler, kernel: Any, max_size: int | None) -> Sampler:
    """Return `sampler`, which was built from a padded kernel, with the `Limits` of the caller's unpadded `kernel`.

    `max_size` is the width that the caller asked for, or None for the sampler's own.
    """
    limits, num_items = limits_of(sampler), kernel.num_items
    shared = kernel.kernel if isinstance(kernel, Mixture) else kernel
    limits = Limits(
        num_items=num_items,
        max_size=max_size or min(limits.max_size, num_items),
        size_bound=min(limits.size_bound, num_items),
        fits_size=(isinstance(shared, SimilarityKernel) or sampler.method == Walk.name) and max_size is None,
        padded_size_bound=limits.size_bound,
    )
    return dataclasses.replace(sampler, _limits=limits)
