"""Preparing one kernel or marginal kernel as `table.py` says, and finding how wide its results are."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from jndpp.kernels.kernel import MarginalKernel
from jndpp.kernels.parts import Parts, parts_of
from jndpp.kernels.validity import checked_inner
from jndpp.numerics.checks import as_real
from jndpp.numerics.devices import compiled, full_precision
from jndpp.numerics.placement import constant, is_traced, summary
from jndpp.sampling.algorithms import ALGORITHMS
from jndpp.sampling.algorithms.cholesky import Cholesky
from jndpp.sampling.plans.canonical import canonical_form
from jndpp.sampling.plans.direct import Direct
from jndpp.sampling.plans.given_bernoulli import GivenWithBernoulli
from jndpp.sampling.plans.sampler import Limits, Sampler
from jndpp.sampling.plans.table import Case, Way, choose_way
from jndpp.sampling.steps.algorithm import KINDS, Drawer, Kind
from jndpp.sampling.steps.form import Workload
from jndpp.sampling.steps.rejection import MAX_EXPECTED, Rejection
from jndpp.sampling.steps.wrappers import UntilSize, WithBernoulli, bernoulli_table

# A size is within Bernstein's bound at this depth, but for a chance of 3e-10.
_DEPTH = 22


@full_precision
def prepare_kernel(parts: Parts, method: str, max_size: int | None) -> Sampler:
    """Bring the kernel into its canonical form, and prepare each algorithm that some request needs."""
    if parts.inner is not None:  # An optimiser that updates a kernel as a pytree can make it invalid.
        inner = checked_inner("kernel.inner", as_real("kernel.inner", parts.inner, 2))
        parts = dataclasses.replace(parts, inner=inner)
    form = canonical_form(parts)
    bernoulli_probs, width = form.bernoulli_probs, form.work.width
    if bernoulli_probs is not None:
        width = width_with_bernoulli(width, bernoulli_probs)

    case = Case(
        "capped" if form.is_capped else "prepared",
        bernoulli=bernoulli_probs is not None,
        blind=method == "auto" and form.proposal is None,
    )

    @functools.cache
    def algorithm(name: str) -> Drawer:
        if issubclass(ALGORITHMS[name], Rejection) and form.proposal is not None:
            require_few_proposals(form.work.log_proposals)
        return ALGORITHMS[name].prepare(form)

    bernoulli = (
        None if bernoulli_probs is None else bernoulli_table(bernoulli_probs, width=min(width, max_size or width))
    )

    def route(kind: Kind) -> tuple[str, Drawer]:
        """The name and the drawer for one kind of request."""
        way = choose_way(case._replace(given=kind.given, size=kind.size))
        if way is Way.BARE:
            return "direct", Direct(parts)
        name = _cheapest(form.work, kind) if method == "auto" else method
        if bernoulli is None:
            return name, algorithm(name)
        union = WithBernoulli(algorithm(name), bernoulli, len(form.core))
        if way is Way.PREPARED:
            return name, union
        assert bernoulli_probs is not None
        return "given", GivenWithBernoulli(union, form.basis, form.marginal, bernoulli_probs)

    routes = {kind: route(kind) for kind in (KINDS if method == "auto" else ALGORITHMS[method].serves)}
    is_whole = not form.is_capped and bernoulli is None
    rank, largest = (form.rank, len(form.core)) if is_whole else (constant(parts.largest, np.int32), parts.largest)
    return Sampler._of(routes, rank, Limits(parts.num_items, max_size or width, largest))


def likely_bound(mean: Any, variance: Any, step: int = 1) -> float:
    """A size that a sum of independent terms, each between 0 and `step`, exceeds with probability below 3e-10."""
    return np.max(mean + np.sqrt(2 * _DEPTH * np.maximum(variance, 0))) + 2 * step * _DEPTH / 3


def width_with_bernoulli(low_rank_width: int, bernoulli_probs: jax.Array) -> int:
    """The width for that many items and a Bernoulli part `[..., M]`, in the fullest of its leading entries."""
    if is_traced(bernoulli_probs):
        return bernoulli_probs.shape[-1]
    bound = likely_bound(*summary(lambda _, p: (p.sum(axis=-1), (p * (1 - p)).sum(axis=-1)), bernoulli_probs))
    return min(bernoulli_probs.shape[-1], low_rank_width + 4 * math.ceil(bound / 4))


def require_few_proposals(log_expected: float) -> None:
    if log_expected > math.log(MAX_EXPECTED):
        exponent, fraction = divmod(log_expected / math.log(10), 1)
        raise ValueError(
            f"rejection would need about {10**fraction:.1f}e{int(exponent):+03d} proposals a sample on this kernel, "
            f'and the limit is {MAX_EXPECTED:.0e}; use method="thinning", which needs none, or "auto"'
        )


def _cheapest(work: Workload, kind: Kind) -> str:
    return min((each.cost(work, kind), name) for name, each in ALGORITHMS.items() if kind in each.serves)[1]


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
    sized = UntilSize(free, constant(fewest, np.int32), constant(most, np.int32))
    drawers = {Way.CHOLESKY: (name, free), Way.RETRIES: ("sized", sized)}
    ways = {kind: choose_way(Case("marginal", *kind)) for kind in KINDS}
    routes = {kind: drawers[way] for kind, way in ways.items() if way is not Way.REFUSED}
    return Sampler._of(routes, rank, Limits(marginal.num_items, max_size or largest, largest))


@compiled
def _inner_times_gram(marginal: MarginalKernel) -> jax.Array:
    return marginal.inner @ (marginal.features.T @ marginal.features)
