"""Preparing one kernel or marginal kernel by the rules in `plan.py`, and finding how wide its results are."""

import dataclasses
import math

import jax
import numpy as np

from jndpp.kernels.kernel import Kernel, MarginalKernel
from jndpp.kernels.parts import Parts, parts_of
from jndpp.kernels.validity import checked_inner
from jndpp.numerics.checks import as_real, is_traced
from jndpp.numerics.devices import compiled, constant, full_precision
from jndpp.sampling.algorithms import ALGORITHMS
from jndpp.sampling.algorithms.cholesky import Cholesky
from jndpp.sampling.algorithms.direct import Direct
from jndpp.sampling.plans.decompose import concrete_form
from jndpp.sampling.plans.given_bernoulli import GivenWithBernoulli
from jndpp.sampling.plans.reduce import reduce
from jndpp.sampling.plans.sampler import Limits, Sampler
from jndpp.sampling.steps.algorithm import KINDS, PLAIN, Drawer, Kind
from jndpp.sampling.steps.form import Workload, traced_form
from jndpp.sampling.steps.wrappers import UntilSize, WithBernoulli, bernoulli_table

# The size of the Bernoulli part is within Bernstein's bound at this depth, but for a chance of 3e-10.
_DEPTH = 22
_GIVEN = Kind(given=True, size=False)


@full_precision
def prepare_kernel(kernel: Kernel, parts: Parts, method: str, max_size: int | None) -> Sampler:
    """Reduce the kernel to a Bernoulli part and L = U A Uᵀ, and prepare each algorithm that some request needs."""
    if parts.inner is not None:  # An optimiser that updates a kernel as a pytree can make it invalid.
        inner = checked_inner("kernel.inner", as_real("kernel.inner", parts.inner, 2))
        kernel, parts = kernel._replace(inner=inner), dataclasses.replace(parts, inner=inner)
    orthonormal, bernoulli_probs, is_whole = reduce(kernel, parts)
    form = (traced_form if is_traced(kernel) else concrete_form)(parts, orthonormal)

    routes = _fastest(form.workload()) if method == "auto" else dict.fromkeys(ALGORITHMS[method].serves, method)
    whole = is_whole and bernoulli_probs is None
    if not whole:
        served = (PLAIN, _GIVEN) if is_whole else (PLAIN,)
        routes = {kind: name if kind in served else Direct.name for kind, name in routes.items()}
    algorithms: dict[str, Drawer] = {name: ALGORITHMS[name].prepare(form) for name in sorted(set(routes.values()))}
    width = form.widths()[0] if bernoulli_probs is None else width_with_bernoulli(form.widths()[0], bernoulli_probs)
    if bernoulli_probs is not None:
        bernoulli = bernoulli_table(bernoulli_probs, width=min(width, max_size or width))
        if is_whole and _GIVEN in routes:
            union = WithBernoulli(algorithms[routes[_GIVEN]], bernoulli, len(form.core))
            algorithms["given"] = GivenWithBernoulli(union, form.basis, form.marginal, bernoulli_probs, Direct(parts))
            routes[_GIVEN] = "given"
        algorithms[routes[PLAIN]] = WithBernoulli(algorithms[routes[PLAIN]], bernoulli, len(form.core))
        algorithms = {name: each for name, each in algorithms.items() if name in routes.values()}
    rank, largest = (form.rank, len(form.core)) if whole else (constant(parts.largest, np.int32), parts.largest)
    return Sampler(algorithms, rank, tuple(routes.items()), Limits(kernel.num_items, max_size or width, largest))


def width_with_bernoulli(low_rank_width: int, bernoulli_probs: jax.Array) -> int:
    """The width for that many items and a Bernoulli part `[..., M]`, in the fullest of its leading entries."""
    if is_traced(bernoulli_probs):
        return bernoulli_probs.shape[-1]
    probs = np.asarray(bernoulli_probs)
    means, variances = probs.sum(axis=-1, dtype=float), (probs * (1 - probs)).sum(axis=-1, dtype=float)
    bernoulli = np.max(means + np.sqrt(2 * _DEPTH * variances)) + 2 * _DEPTH / 3
    return min(bernoulli_probs.shape[-1], low_rank_width + 4 * math.ceil(bernoulli / 4))


def _fastest(work: Workload) -> dict[Kind, str]:
    def cost(name: str, kind: Kind) -> float:
        return ALGORITHMS[name].cost(work, kind) if kind in ALGORITHMS[name].serves else math.inf

    return {kind: min((cost(name, kind), name) for name in ALGORITHMS)[1] for kind in KINDS}


def prepare_marginal(marginal: MarginalKernel, method: str, max_size: int | None) -> Sampler:
    if method not in ("auto", Cholesky.name):
        raise ValueError(f'method {method!r} needs a Kernel; only "{Cholesky.name}" takes a MarginalKernel')
    fewest, most = 0, (largest := parts_of(marginal).largest)
    if not is_traced(marginal) and marginal.diagonal is None:
        values = np.linalg.eigvals(np.asarray(_inner_times_gram(marginal), np.float64))
        if (distances := np.abs(values - 0.5)).max() > 0.51:
            raise ValueError(
                f"kernel is not a valid marginal kernel: it has the eigenvalue {values[distances.argmax()]:.3g}, "
                "and all must lie within 1/2 of 1/2"
            )
        fewest, most = (np.abs(values - 1) < 1e-4).sum(), (np.abs(values) > 1e-4).sum()
    name, rank = Cholesky.name, constant(largest, np.int32)
    free = Cholesky(marginal.features, marginal.inner, rank, marginal.diagonal)
    # A marginal kernel has no scale to adjust, so a size is met by retrying. A projection has its own at once.
    algorithms = {name: free, "sized": UntilSize(free, constant(fewest, np.int32), constant(most, np.int32))}
    routes = (PLAIN, name), (Kind(given=False, size=True), "sized")
    return Sampler(algorithms, rank, routes, Limits(marginal.num_items, max_size or largest, largest))


@compiled
def _inner_times_gram(marginal: MarginalKernel) -> jax.Array:
    return marginal.inner @ (marginal.features.T @ marginal.features)
