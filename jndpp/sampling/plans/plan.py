"""Choosing how a kernel is sampled."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jndpp.kernels.kernel import Kernel, MarginalKernel, is_plain, require_kernel
from jndpp.kernels.mixture import Mixture
from jndpp.kernels.orthonormal import suits_orthonormal
from jndpp.kernels.parts import Parts, parts_of
from jndpp.kernels.rounding import with_round_catalogue
from jndpp.kernels.similarity.kernel import SimilarityKernel
from jndpp.kernels.similarity.low_rank import as_low_rank
from jndpp.numerics.checks import is_traced
from jndpp.numerics.devices import constant
from jndpp.sampling.algorithms.direct import Direct
from jndpp.sampling.plans.mixture import prepare_mixture
from jndpp.sampling.plans.prepared import prepare_kernel, prepare_marginal
from jndpp.sampling.plans.sampler import Limits, Sampler, limits_of
from jndpp.sampling.steps.algorithm import KINDS

# For up to this many draws, preparing a kernel costs more than it saves.
FEW_DRAWS = 32


class SingleCall(NamedTuple):
    """The one call of `sample` that a bare kernel is for: its `size`, and whether it is known to want `few` draws."""

    size: Any
    few: bool


def plan(kernel: Any, method: str = "auto", max_size: int | None = None, call: SingleCall | None = None) -> Sampler:
    """The sampler for a kernel. The first rule that fits decides.

    | kernel                             | plain draws           | with given items | with a size     |
    |------------------------------------|-----------------------|------------------|-----------------|
    | a mixture                          | a component, `Direct` | the same         | the same        |
    | a marginal kernel                  | `Cholesky`            | refused          | retries of that |
    | bare, and not worth preparing      | `Direct`              | `Direct`         | `Direct`        |
    | with qualities too wide to fold in | the cheapest          | `Direct`         | `Direct`        |
    | with a diagonal                    | the cheapest, ∪ B     | the same         | `Direct`        |
    | any other                          | the cheapest          | the cheapest     | the cheapest    |

    "The cheapest" is the `method` asked for, or else the algorithm with the lowest `cost` for that kind of request.
    B is the Bernoulli part. `Direct` prepares nothing, and works from the marginal kernel of each request.
    A `SimilarityKernel` is factorised first, and is then a kernel with qualities.
    """
    shared = kernel.kernel if isinstance(kernel, Mixture) else kernel
    fits_size, kernel = isinstance(shared, SimilarityKernel) and max_size is None, as_low_rank(kernel)
    if isinstance(kernel, Mixture):
        sampler = prepare_mixture(kernel, method, max_size, for_many_requests=call is None)
    else:
        require_kernel(kernel, allow_marginal=True)
        fixed = lax.stop_gradient(kernel) if is_traced(kernel) else kernel
        if isinstance(kernel, MarginalKernel):
            sampler = prepare_marginal(fixed, method, max_size)
        elif call is not None and not _is_worth_preparing(kernel, call):
            sampler = _unprepared(kernel, sized=call.size is not None and not is_traced(call.size))
        else:
            sampler = prepare_kernel(fixed, _constant_parts(kernel), method, max_size)
    return dataclasses.replace(sampler, _limits=limits_of(sampler)._replace(fits_size=fits_size))


def _is_worth_preparing(kernel: Kernel, call: SingleCall) -> bool:
    if is_traced(kernel):
        return call.size is None and suits_orthonormal(kernel)
    if not call.few or np.size(call.size) > FEW_DRAWS:
        return True
    # Without a size, only preparing finds how narrow the result of a diagonal or plain kernel can be.
    return call.size is None and (kernel.diagonal is not None or is_plain(kernel))


def _unprepared(kernel: Kernel, sized: bool) -> Sampler:
    """For `sized` requests with a diagonal, the size widens the result."""
    largest, direct = parts_of(kernel).largest, Direct(_constant_parts(with_round_catalogue(kernel)))
    limits = Limits(kernel.num_items, min(kernel.features.shape) if sized else largest, largest)
    routes = tuple((kind, direct.name) for kind in KINDS)
    return Sampler({direct.name: direct}, constant(largest, np.int32), routes, limits)


def _constant_parts(kernel: Kernel) -> Parts:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, parts_of(kernel))
