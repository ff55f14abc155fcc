"""Drawing with no preparation: for a bare kernel, or one whose weights make each request a new problem.

Given items are made so heavy that they are certain, and a size picks the scale c at which it is likely. What is left is
the marginal kernel of cL, from which the algorithm that `table.py` names can draw.

The draws depend only on L, the request and the key. They do not depend on the capacity of the buffers, on padding, or
on whether the kernel's structure was declared.

The marginal kernel is computed in the primal form, M×M, or the dual form, d×d (`kernels/marginal/`).
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jndpp.inference.scale import scale_near
from jndpp.kernels.marginal import Marginal, form_of
from jndpp.kernels.marginal.primal import Primal
from jndpp.kernels.marginal.spectrum import has_spectrum, spectrum_of
from jndpp.kernels.parts import Parts
from jndpp.kernels.subsets import PADDING, has_repeat
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import cond, only_if, zeros_like_result
from jndpp.numerics.pytrees import frozen_pytree
from jndpp.numerics.shapes import round_items
from jndpp.sampling.algorithms.cholesky import Cholesky
from jndpp.sampling.algorithms.spectral import Eigenvectors
from jndpp.sampling.algorithms.thinning import Thinning
from jndpp.sampling.plans.table import Case, Strategy, choose_strategy
from jndpp.sampling.steps import projection
from jndpp.sampling.steps.algorithm import Drawer, Request
from jndpp.sampling.steps.projection import with_settled_ties
from jndpp.sampling.steps.randomness import leverage_table
from jndpp.sampling.steps.result import Sample, failed_unless
from jndpp.sampling.steps.wrappers import BernoulliTable, ByPlatform, Either, UntilSize, WithBernoulli

# Up to this M the primal form costs under a millisecond, which is not worth compiling a shortcut for.
_MAX_WITHOUT_SHORTCUT = 128
# With the top eigenvalue this far above those that decide a size, float32 changes their odds by about 1e-4.
_MAX_SPREAD = 1000
# Up to this M, each step of a projection DPP looks at all items. It does for a similarity's features too, whose weakest
# columns are rounding error, and would make the candidates depend on that.
_MAX_EXHAUSTIVE = 2048
# The primal form includes the diagonal, so that a symmetric kernel needs no retries. That is worth it up to this M.
_PRIMAL_UP_TO = 512
# The scale must bring the mean size within this many standard deviations of the size wanted. Eigenvectors need it only
# for accuracy, and retries for their chance of success. A closer scale takes a longer search.
_EIGENVECTOR_DEVIATIONS, _RETRY_DEVIATIONS = 1.5, 0.5
# On a small dense kernel a try is mostly overhead, which this many tries side by side share.
_SMALL_LANES = 2
# On an accelerator, this many tries side by side are usually all that a size needs.
_ACCELERATOR_LANES = 16

_AtScale = tuple[Marginal, jax.Array]


@frozen_pytree
class Direct(Drawer):
    """Draws from the kernel `parts` for every kind of request. `specialize` takes O(Md · min(M, d)) for each."""

    narrows_to_size = True

    parts: Parts

    def specialize(self, request: Request, width: int) -> "Plan":
        parts = self.parts if request.given is None else self.parts.with_certain(request.given)[0]
        if request.size is None:
            return plain_plan(parts)[0]
        return Plan(drawer=_sized_drawer(parts, request.size, width), possible=None)

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        return self.specialize(request, width).draw(key, request, width)

    def working_elements(self, width: int) -> int:
        num_items, num_features = self.parts.features.shape
        return 8 * num_items * max(num_features, num_items * _is_primal(self.parts, symmetric=True))


@frozen_pytree
class Plan(Drawer):
    """Draws from a kernel in which the given items are certain. `possible` is False if that kernel is not valid."""

    narrows_to_size = True

    drawer: Drawer
    possible: jax.Array | None

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        draw = self.drawer.draw(key, request._replace(given=None), width)
        if self.possible is not None:
            draw = failed_unless(self.possible, draw)
        if (given := request.given) is None:
            return draw
        # Dependent items are never all drawn, however heavy they are.
        has_all = ((given[:, None] == draw.items).any(axis=1) | (given == PADDING)).all()
        return failed_unless(has_all & ~has_repeat(given), draw)

    def working_elements(self, width: int) -> int:
        return self.drawer.working_elements(width)


def plain_plan(parts: Parts) -> tuple[Plan, Marginal]:
    """Return the plan for draws of any size, and the marginal kernel that they come from."""
    primal_or_dual = form_of(parts)
    marginal = primal_or_dual.at(0.0)
    possible = jnp.isfinite(marginal.log_normalizer) & (parts.inner is None or primal_or_dual.is_semidefinite())
    return Plan(drawer=_plain_drawer(parts, marginal, possible), possible=possible), marginal


@compiled
def plan_with_moments(parts: Parts) -> tuple[Plan, tuple[jax.Array, jax.Array]]:
    """Return the plan for draws of any size, and the mean and variance of their size."""
    plan, marginal = plain_plan(parts)
    return plan, marginal.size_moments()


def _plain_drawer(parts: Parts, marginal: Marginal, possible: jax.Array) -> Drawer:
    """Return the drawer that the table chooses for `marginal`, the marginal kernel of `parts` at some scale.

    `possible` is False if its draws are known to be invalid. Only `Eigenvectors` reads that, so the caller must too.
    """
    rank, dense = len(marginal.dual_marginal), marginal.columns is None or parts.was_square

    def strategies_on(cpu: bool) -> tuple[Strategy, Strategy]:
        """Return the table's strategy for a symmetric kernel, and that for any other."""
        case = Case("bare", dense=dense, num_items=round_items(parts.num_items), rank=rank, cpu=cpu)
        return choose_strategy(case._replace(symmetric=True)), choose_strategy(case)

    def build(strategy: Strategy) -> Drawer:
        if strategy is Strategy.EIGENVECTORS:
            basis, eigenvalues = _eigenpairs(marginal)
            return Eigenvectors(
                basis=with_settled_ties(basis, eigenvalues),
                rotation=None,
                eigenvalues=eigenvalues,
                table=leverage_table(basis),
                keep_probs=None,
                possible=possible,
            )
        if strategy is Strategy.THINNING:
            assert marginal.core is not None
            return Thinning.of_any_range(marginal.basis(), marginal.core)
        inner = marginal.times_inner(linalg.identity_like(marginal.dual_marginal))
        return Cholesky(
            features=None if marginal.columns is None else marginal.basis(), inner=inner, rank=jnp.int32(rank)
        )

    def drawer_on(cpu: bool) -> Drawer:
        if_symmetric, otherwise = strategies_on(cpu)
        if if_symmetric is otherwise:
            return build(otherwise)
        return _by_symmetry(parts, lambda known: build(if_symmetric if known.symmetric else otherwise))

    if parts.was_square and marginal.bernoulli is not None:
        # One scan decides each item as it would in the primal form.
        inner = marginal.times_inner(linalg.identity_like(marginal.dual_marginal))
        return Cholesky(
            features=marginal.features(), inner=inner, rank=jnp.int32(parts.num_items), diagonal=marginal.bernoulli.p
        )
    low_rank = drawer_on(True) if strategies_on(True) == strategies_on(False) else ByPlatform.of(drawer_on)
    if marginal.bernoulli is None:
        return low_rank
    return WithBernoulli(low_rank=low_rank, bernoulli=BernoulliTable.one_by_one(marginal.bernoulli.p), rank=rank)


def _sized_drawer(parts: Parts, size: jax.Array, width: int) -> Drawer:
    """Return the drawer for exactly `size` items, up to `width`. It fails at once for a size of probability zero."""
    # Where only values can tell whether L is symmetric, both answers share one search for the scale if they can.
    shares_search = parts.symmetric is None and _is_primal(parts, True) == _is_primal(parts, False)
    shared = _at_size(parts, size, width, _RETRY_DEVIATIONS) if shares_search else None

    def drawer_for(parts: Parts) -> Drawer:
        symmetric = bool(parts.symmetric)
        bernoulli = parts.diagonal is not None and not _is_primal(parts, symmetric)
        if choose_strategy(Case("bare", size=True, symmetric=symmetric, bernoulli=bernoulli)) is Strategy.EIGENVECTORS:
            basis, eigenvalues, possible = _eigenpairs_at_size(parts, size, width, shared)
            table = None if parts.num_items <= _MAX_EXHAUSTIVE or parts.was_square else leverage_table(basis)
            keep_probs = projection.keep_probabilities(eigenvalues, min(width, len(eigenvalues)))
            # An even diagonal gives many equal eigenvalues, so small that only a second look shows them to be equal.
            refined = None if parts.diagonal is None else _rayleigh_quotients(parts, basis)
            return Eigenvectors(
                basis=with_settled_ties(basis, eigenvalues, refined),
                rotation=None,
                eigenvalues=eigenvalues,
                table=table,
                keep_probs=keep_probs,
                possible=possible,
            )
        marginal, possible = shared or _at_size(parts, size, width, _RETRY_DEVIATIONS)
        lanes = _SMALL_LANES if marginal.columns is None and parts.num_items <= _PRIMAL_UP_TO else 1
        plain, most = _plain_drawer(parts, marginal, possible), jnp.where(possible, width, -1)
        return UntilSize(
            free=plain, fewest=jnp.int32(0), most=most, cpu_lanes=lanes, accelerator_lanes=_ACCELERATOR_LANES
        )

    return _by_symmetry(parts, drawer_for)


def _by_symmetry(parts: Parts, build: Callable[[Parts], Drawer]) -> Drawer:
    """Return `build` of the kernel with its symmetry declared. If it was not, both are compiled and values choose."""
    if parts.symmetric is not None:
        return build(parts)
    symmetric = jnp.asarray(parts.is_symmetric())

    def built_if(needed: jax.Array, declared: bool) -> Drawer:
        make = functools.partial(build, dataclasses.replace(parts, symmetric=declared))
        return only_if(needed, lambda _: make(), zeros_like_result(make))

    return Either(choice=symmetric, if_true=built_if(symmetric, True), if_false=built_if(~symmetric, False))


def _is_primal(parts: Parts, symmetric: bool) -> bool:
    """Return whether a request with a size is worked on in the primal form, M×M, and not the dual one."""
    limit = _PRIMAL_UP_TO if symmetric and parts.diagonal is not None else 0
    return parts.num_items <= max(parts.features.shape[1], limit)


def _at_size(parts: Parts, size: jax.Array, width: int, deviations: float) -> _AtScale:
    """Return the marginal kernel at a scale where `size` is likely, and whether that size is possible.

    The search aims at a mean size within `deviations` standard deviations of `size`, which is at most `width`.
    """
    primal_or_dual = form_of(parts, size, primal=_is_primal(parts, bool(parts.symmetric)))
    _, marginal, possible = scale_near(primal_or_dual, size, width, deviations)
    if parts.inner is not None:
        possible &= primal_or_dual.is_semidefinite()
    if not parts.symmetric:  # The minors of odd size of a skew kernel are zero.
        comes_in_pairs = primal_or_dual.is_negligible(linalg.symmetric_part) & (
            parts.diagonal is None or ~parts.diagonal.any()
        )
        possible &= ~comes_in_pairs | (size % 2 == 0)
    return marginal, possible


def _eigenpairs_at_size(
    parts: Parts, size: jax.Array, width: int, known: _AtScale | None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the eigenvectors `[M, n]` and eigenvalues `[n]` of a symmetric cL, and whether `size` is possible.

    They are accurate where they decide that size. The shortcut is one eigendecomposition with no search for c. Where
    that is not accurate they come from the marginal kernel, which is `known` if `_at_size` has been called already.
    """

    def from_the_marginal() -> tuple[jax.Array, jax.Array, jax.Array]:
        if has_spectrum(parts) and _is_primal(parts, symmetric=True):  # Any scale near enough will do, with no search.
            primal_or_dual = Primal.of(parts.balanced(), size)
            log_c, within_rank = primal_or_dual.log_scale_near(size)
            marginal = primal_or_dual.at(log_c)
            return *_eigenpairs(marginal), within_rank & jnp.isfinite(marginal.log_normalizer)
        marginal, possible = known or _at_size(
            parts, size, width, _EIGENVECTOR_DEVIATIONS if parts.diagonal is None else _RETRY_DEVIATIONS
        )
        return *_eigenpairs(marginal), possible

    if not has_spectrum(parts) or parts.num_items <= min(_MAX_WITHOUT_SHORTCUT, parts.features.shape[1]):
        return from_the_marginal()
    spectrum = spectrum_of(parts, size, _MAX_SPREAD)
    return cond(spectrum.accurate, lambda: (*spectrum.basis(), spectrum.accurate), from_the_marginal)


def _eigenpairs(marginal: Marginal) -> tuple[jax.Array, jax.Array]:
    """Return the eigenvectors `[M, n]` and eigenvalues `[n]` of L, from its symmetric marginal kernel K.

    An eigenvalue p of K gives p / (1 − p). Vectors and values are zero beyond the rank.
    """
    probs, basis = linalg.eigh(marginal.dual_marginal)
    nonzero = probs > linalg.noise_level(probs) * probs[0]
    # Where W is the identity, F has the eigenvalues as its squared singular values.
    basis *= nonzero * (jax.lax.rsqrt(linalg.positive_or_one(probs)) if marginal.inner is None else 1)
    if marginal.columns is not None and marginal.transform is not None:
        basis = marginal.columns @ (marginal.transform @ basis)
    return basis, nonzero * probs / jnp.maximum(1 - probs, jnp.finfo(probs.dtype).eps ** 2)


def _rayleigh_quotients(parts: Parts, basis: jax.Array) -> jax.Array:
    """Return vᵀ L v for each column v of `basis`, up to a common factor. L must have a diagonal.

    These are the eigenvalues again, each with its own digits, where those of K share the rounding error of the largest.
    """
    kernel = parts.balanced()
    assert kernel.diagonal is not None
    log_weights = kernel.log_weights()
    weighted = basis * jnp.exp((log_weights - log_weights.max()) / 2)[:, None]
    along = weighted.T @ kernel.rows
    mixed = along if kernel.inner is None else along @ kernel.inner
    return (mixed * along).sum(axis=1) + kernel.diagonal @ weighted**2
