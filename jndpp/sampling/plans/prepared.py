"""The work of `prepare` for one L-ensemble or marginal kernel: building a `Sampler`, and choosing its results' width.

A request may have given items, a size, both or neither, which makes four kinds. One with neither is "plain". For each
kind that it serves, the sampler holds a "route": a `Drawer` under a name. `table.py` chooses the route's strategy, and
`method` or the cost model its algorithm. Routes with one name are alike, so the sampler keeps just one.

The algorithms draw from the kernel's canonical "form": its low-rank part written as U A Uᵀ, with an orthonormal U
`[M, r]` and a `core` A `[r, r]`. The length r is a shape, known at compile time. `form.rank` is the rank of A, an array
that may be smaller. `form.work` holds what the cost model needs, and a `width` that the low-rank part's samples all but
never exceed.

Samples are returned in arrays of a fixed width, which should be small and yet all but never too small. A diagonal term
of L is sampled as a "Bernoulli part", in which each item is taken independently. So the number of its items is a sum of
independent terms, and Bernstein's inequality bounds it.
"""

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
from jndpp.sampling.plans.table import Case, Strategy, choose_strategy
from jndpp.sampling.steps.algorithm import KINDS, Drawer, Kind
from jndpp.sampling.steps.form import Workload
from jndpp.sampling.steps.rejection import MAX_EXPECTED, Rejection
from jndpp.sampling.steps.wrappers import UntilSize, WithBernoulli, bernoulli_table

# A size exceeds Bernstein's bound for this exponent with a probability of at most e⁻²², about 3e-10. That keeps the
# promise that the default width overflows less than once in 10⁹ draws.
_TAIL_EXPONENT = 22


@full_precision
def prepare_kernel(parts: Parts, method: str, max_size: int | None) -> Sampler:
    """Return the sampler of the L-ensemble `parts`, with each algorithm prepared that some kind of request needs.

    `method` is an algorithm's name or `"auto"`. `max_size` is the width of the results, or None for one that a sample
    all but never exceeds. A request that no prepared form can serve goes to `Direct`, whatever the `method`.
    """
    parts = _with_checked_inner(parts)
    form = canonical_form(parts)
    bernoulli_probs, width = form.bernoulli_probs, form.work.width
    if bernoulli_probs is not None:
        width = width_with_bernoulli(width, bernoulli_probs)

    # A "capped" form is for qualities of too wide a range for the dtype. Its largest eigenvalues have been lowered, and
    # directions far weaker than those may be lost. A plain draw all but surely takes the former and leaves the latter,
    # so it does not change. Given items or a size can force a weak direction in, so such draws use `Direct`.
    #
    # `form.proposal`, the spectrum that the rejection sampler needs, is None exactly if the form was computed inside
    # `jit`. Whether L is symmetric may then be unknown, and only a symmetric kernel can meet a size without retries. So
    # with "auto" the table sends a request for a size to `Direct`, which tests for symmetry when it runs.
    case = Case(
        "capped" if form.is_capped else "prepared",
        bernoulli=bernoulli_probs is not None,
        traced_auto=method == "auto" and form.proposal is None,
    )

    @functools.cache
    def algorithm(name: str) -> Drawer:
        """Return the algorithm of this name, prepared for the low-rank part of the kernel."""
        if issubclass(ALGORITHMS[name], Rejection) and form.proposal is not None:
            require_few_proposals(form.work.log_proposals)
        return ALGORITHMS[name].prepare(form)

    bernoulli = (
        None if bernoulli_probs is None else bernoulli_table(bernoulli_probs, width=min(width, max_size or width))
    )

    def route(kind: Kind) -> tuple[str, Drawer]:
        """Return the name and the drawer for one kind of request. The table chooses one of three strategies.

        `BARE` is for a request that the form cannot answer, such as a size with a Bernoulli part. `Direct` then draws
        from the kernel itself, as if nothing had been prepared. `PREPARED` draws from the form, and adds any Bernoulli
        part. `PREPARED_AROUND_GIVEN` does so after drawing which of the two parts each given item belongs to.
        """
        strategy = choose_strategy(case._replace(given=kind.given, size=kind.size))
        if strategy is Strategy.BARE:
            return "direct", Direct(parts)
        name = _cheapest(form.work, kind) if method == "auto" else method
        if bernoulli is None:
            return name, algorithm(name)
        union = WithBernoulli(low_rank=algorithm(name), bernoulli=bernoulli, rank=len(form.core))
        if strategy is Strategy.PREPARED:
            return name, union
        assert strategy is Strategy.PREPARED_AROUND_GIVEN and bernoulli_probs is not None
        return "given", GivenWithBernoulli(
            union=union, basis=form.basis, marginal=form.marginal, bernoulli_probs=bernoulli_probs
        )

    routes = {kind: route(kind) for kind in (KINDS if method == "auto" else ALGORITHMS[method].serves)}
    # The rank of the form bounds the size of a sample only if the form is the kernel. A Bernoulli part adds items, and
    # a capped form may have lost directions too weak for a plain draw. Then only the shape bounds it.
    form_is_whole_kernel = not form.is_capped and bernoulli is None
    rank, size_bound = (
        (form.rank, len(form.core))
        if form_is_whole_kernel
        else (constant(parts.size_bound, np.int32), parts.size_bound)
    )
    return Sampler._of(
        routes, rank, Limits(num_items=parts.num_items, max_size=max_size or width, size_bound=size_bound)
    )


def _with_checked_inner(parts: Parts) -> Parts:
    """Return the kernel with its inner matrix checked again, since an optimiser may have updated it as a pytree."""
    if parts.inner is None:
        return parts
    return dataclasses.replace(parts, inner=checked_inner("kernel.inner", as_real("kernel.inner", parts.inner, 2)))


def likely_bound(mean: Any, variance: Any, step: int = 1) -> float:
    """Return a size that a sum of independent terms, each from 0 to `step`, exceeds with probability below 3e-10.

    This is Bernstein's inequality for the sum's `mean` and `variance`. If those are arrays, it is the largest bound.
    `step` is 2 for a nonsymmetric kernel, in which a pair of complex eigenvalues makes one term.
    """
    return np.max(mean + np.sqrt(2 * _TAIL_EXPONENT * np.maximum(variance, 0))) + 2 * step * _TAIL_EXPONENT / 3


def width_with_bernoulli(low_rank_width: int, bernoulli_probs: jax.Array) -> int:
    """Return a width with room for `low_rank_width` items and, all but surely, for a Bernoulli part.

    `bernoulli_probs` `[..., M]` may have a row for each component of a mixture, and the width then suits them all. It
    is M if their values are not known. The bound is rounded up to a multiple of 4, so that similar kernels share it.
    """
    if is_traced(bernoulli_probs):
        return bernoulli_probs.shape[-1]
    # `summary` brings this mean and variance to the host. It passes an array module first, which is not needed here.
    bound = likely_bound(*summary(lambda _, p: (p.sum(axis=-1), (p * (1 - p)).sum(axis=-1)), bernoulli_probs))
    return min(bernoulli_probs.shape[-1], low_rank_width + 4 * math.ceil(bound / 4))


def require_few_proposals(log_expected: float) -> None:
    """Raise a ValueError if rejection expects over `MAX_EXPECTED` proposals. `log_expected` is their number's log."""
    if log_expected > math.log(MAX_EXPECTED):
        exponent, fraction = divmod(log_expected / math.log(10), 1)
        raise ValueError(
            f"rejection would need about {10**fraction:.1f}e{int(exponent):+03d} proposals a sample on this kernel, "
            f'and the limit is {MAX_EXPECTED:.0e}; use method="thinning", which needs none, or "auto"'
        )


def _cheapest(work: Workload, kind: Kind) -> str:
    """Return the name of the algorithm with the lowest `cost` among those that serve this kind of request."""
    return min((each.cost(work, kind), name) for name, each in ALGORITHMS.items() if kind in each.serves)[1]


def prepare_marginal(marginal: MarginalKernel, method: str, max_size: int | None) -> Sampler:
    """Return the Cholesky sampler of a marginal kernel. It serves a size by retrying, and no given items."""
    if method not in ("auto", Cholesky.name):
        raise ValueError(f'method {method!r} needs a Kernel; only "{Cholesky.name}" takes a MarginalKernel')
    fewest, most = 0, (size_bound := parts_of(marginal).size_bound)
    # With a diagonal, K has full rank, and its eigenvalues are not those of a small matrix. So they are not checked,
    # and nor are those of a traced K.
    if not is_traced(marginal) and marginal.diagonal is None:
        fewest, most = _checked_size_range(marginal)
    name, rank = Cholesky.name, constant(size_bound, np.int32)
    free = Cholesky(features=marginal.features, inner=marginal.inner, rank=rank, diagonal=marginal.diagonal)
    # A marginal kernel has no scale to adjust, so a size is met by retrying. A projection DPP needs one try.
    sized = UntilSize(free=free, fewest=constant(fewest, np.int32), most=constant(most, np.int32))
    drawers = {Strategy.CHOLESKY: (name, free), Strategy.RETRIES: ("sized", sized)}
    strategies = {kind: choose_strategy(Case("marginal", given=kind.given, size=kind.size)) for kind in KINDS}
    routes = {kind: drawers[strategy] for kind, strategy in strategies.items() if strategy is not Strategy.REFUSED}
    return Sampler._of(
        routes, rank, Limits(num_items=marginal.num_items, max_size=max_size or size_bound, size_bound=size_bound)
    )


def _checked_size_range(marginal: MarginalKernel) -> tuple[Any, Any]:
    """Return the fewest and the most items of a sample: how many eigenvalues of K are 1, and how many are not 0.

    K is L (I + L)⁻¹, or a limit of such matrices, for an L whose symmetric part is positive semidefinite.
    An eigenvalue λ of L then has a real part of at least 0, so λ / (1 + λ) lies in the disc of radius 1/2 about 1/2.
    This raises a ValueError for one outside it. The margins of 0.01 and 1e-4 are round allowances for float32 rounding.
    """
    values = np.linalg.eigvals(np.asarray(_inner_times_gram(marginal), np.float64))
    if (distances := np.abs(values - 0.5)).max() > 0.51:
        raise ValueError(
            f"kernel is not a valid marginal kernel: it has the eigenvalue {values[distances.argmax()]:.3g}, "
            "and all must lie within 1/2 of 1/2"
        )
    return (np.abs(values - 1) < 1e-4).sum(), (np.abs(values) > 1e-4).sum()


@compiled
def _inner_times_gram(marginal: MarginalKernel) -> jax.Array:
    """Return W ZᵀZ `[d, d]`, which has the nonzero eigenvalues of K = Z W Zᵀ."""
    return marginal.inner @ (marginal.features.T @ marginal.features)
