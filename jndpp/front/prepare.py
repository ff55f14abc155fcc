"""`prepare`: factor a kernel once, to sample from it or recommend with it many times."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jndpp.front.padding import with_round_catalogue
from jndpp.front.structure import components_of, factors_of, low_rank_parts, scorer_of
from jndpp.front.verdicts import invalid_kernel
from jndpp.inference.components import Components, Hurdle
from jndpp.kernels.kernel import MarginalKernel, require_kernel
from jndpp.kernels.mixture import AnyKernel, Mixture, structure_of
from jndpp.kernels.similarity.kernel import Pairwise, SimilarityKernel
from jndpp.numerics.checks import as_count, require_choice
from jndpp.numerics.derivatives import as_constants
from jndpp.numerics.placement import is_traced, on_input_device
from jndpp.numerics.shapes import round_size
from jndpp.sampling.algorithms import PUBLIC
from jndpp.sampling.plans.direct import MAX_EXHAUSTIVE, Direct, plan_with_moments
from jndpp.sampling.plans.ladder import ladder_of
from jndpp.sampling.plans.mixture import mixture_sampler
from jndpp.sampling.plans.prepared import likely_bound, prepare_kernel, prepare_marginal
from jndpp.sampling.plans.sampler import Limits, Sampler, limits_of
from jndpp.sampling.steps.algorithm import Drawer, Request


@on_input_device
def prepare(kernel: AnyKernel | MarginalKernel, method: str = "auto", *, max_size: int | None = None) -> Sampler:
    """Do the work that all samples and recommendations share. Costs O(Md² + d³) time and O(Md) memory.

    It can be traced, but concrete values give a faster sampler with a narrower output.

    Args:
        kernel: a kernel, a `Mixture`, or for the Cholesky sampler also a `MarginalKernel`. A mixture costs
            O(CMd²) to prepare and O(Md²) a draw, and a `SimilarityKernel` O(M³) to prepare.
        method: `"thinning"` (any kernel, in time independent of M), `"leverage"` (rejection, the fastest where few
            proposals are needed), the paper's `"tree"` and `"cholesky"`, or `"auto"` for the fastest of them.
        max_size: the width of `Sample.items`. By default a sample overflows it with probability below 1e-9; for a
            traced kernel it is min(M, d), or M with a diagonal.

    >>> sampler = jndpp.prepare(jndpp.from_features(jnp.eye(5)))
    >>> jndpp.sample(jax.random.key(0), sampler, shape=(100,)).items.shape
    (100, 5)
    """
    require_choice("method", method, ("auto", *PUBLIC))
    max_size = None if max_size is None else as_count("max_size", max_size, 1)
    padded = with_round_catalogue(kernel)
    if isinstance(padded, MarginalKernel):
        require_kernel(padded, allow_marginal=True)
        return _for_catalogue(prepare_marginal(as_constants(padded), method, max_size), kernel, max_size)
    if isinstance(padded, Mixture):
        components = as_constants(components_of(padded))
        ladder = ladder_of(components) if method == "auto" and not is_traced(components) else None
        sampler = mixture_sampler(components, _hurdle_of(padded), ladder, method, max_size)
    else:
        sampler = prepare_kernel(as_constants(low_rank_parts(padded)), method, max_size)
    return dataclasses.replace(_for_catalogue(sampler, kernel, max_size), _scorer=scorer_of(padded).with_shared_work())


def bare_sampler(kernel: AnyKernel | MarginalKernel, key: jax.Array, request: Request) -> Sampler:
    """The sampler for one request to a bare kernel. Concrete values narrow its result, but do not change its draws."""
    if isinstance(kernel, MarginalKernel):
        return prepare(kernel)
    padded = with_round_catalogue(kernel, key, request)
    structure = structure_of(padded)
    is_square = isinstance(structure, Pairwise) and not structure.source.has_features
    # In these cases the table makes the same choice whatever the number of features.
    can_cut = structure.diagonal is None and structure.num_items <= MAX_EXHAUSTIVE
    parts = dataclasses.replace(as_constants(low_rank_parts(padded, can_cut)), was_square=is_square)
    if isinstance(padded, Mixture):
        components = Components.of(parts, *as_constants((padded.log_quality, padded.log_weights)))
        return _for_catalogue(mixture_sampler(components, _hurdle_of(padded), None, "auto", None), kernel, None)

    drawer: Drawer = Direct(parts)
    width = parts.largest
    if request.size is not None and not is_traced(request.size):
        width = min(parts.features.shape)  # With a diagonal, a larger size widens the result.
    elif request.size is None and not is_traced(parts) and (request.given is None or parts.diagonal is not None):
        plan, moments = plan_with_moments(parts)
        if not plan.possible:
            raise invalid_kernel()
        # The size is a sum of independent terms, one for each eigenvalue of L or conjugate pair.
        mean, variance = jax.device_get(moments)
        width = min(width, round_size(math.ceil(likely_bound(mean, variance, step=1 if parts.symmetric else 2))))
        drawer = plan if request.given is None and not is_traced(key) else drawer
    limits = Limits(parts.num_items, width, parts.largest)
    return _for_catalogue(
        Sampler._of({request.kind: ("direct", drawer)}, np.int32(parts.largest), limits), kernel, None
    )


def _hurdle_of(mixture: Mixture) -> Hurdle | None:
    return None if mixture.empty_prob is None else as_constants(factors_of(mixture).hurdle)


def _for_catalogue(sampler: Sampler, kernel: Any, max_size: int | None) -> Sampler:
    """The sampler of a padded kernel, with the limits of the kernel itself."""
    limits, num_items = limits_of(sampler), kernel.num_items
    shared = kernel.kernel if isinstance(kernel, Mixture) else kernel
    limits = Limits(
        num_items=num_items,
        max_size=max_size or min(limits.max_size, num_items),
        largest=min(limits.largest, num_items),
        fits_size=isinstance(shared, SimilarityKernel) and max_size is None,
        padded_largest=limits.largest,
    )
    return dataclasses.replace(sampler, _limits=limits)
