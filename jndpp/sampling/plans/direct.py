"""Drawing from an L-ensemble for which nothing has been prepared.

This serves a bare kernel, which is one that has not been through `prepare`, and the requests that a prepared kernel's
stored form cannot answer. The kernel is a `Parts`: L = Q^½ (diag(δ) + Z X Zᵀ) Q^½ over M items, with the features Z
`[M, d]`, the inner matrix X `[d, d]`, the diagonal δ and the qualities on the diagonal of Q. A request may name given
items A that the sample Y must contain, and a size k that Y must have. It is reduced to a plain draw in three steps:

1. Given items. As the qualities of A grow, P(Y) tends to P(Y given A ⊆ Y). So they are raised until the two agree to
   working precision (`Parts.with_certain`), and the request then has no given items.
2. A size. L and cL have the same k-DPP for every scale c > 0, since all their minors of size k differ by the factor
   c^k. So c is chosen to bring the mean size near k. With no size, c is 1.
3. The marginal kernel K = cL (I + cL)⁻¹ is computed, and `table.py` says which algorithm draws from it. For a size, a
   symmetric kernel can choose exactly k eigenvectors (Kulesza and Taskar 2012, Algorithm 8). The general way is to
   retry: to make plain draws from cL until one has k items.

K is held as a `Marginal`, in one of two forms. In the primal form it is an M×M matrix, which includes the effect of δ.
In the dual form, Y is the union of a low-rank draw with the marginal kernel F W Fᵀ, for F `[M, d]` and W `[d, d]`, and
of a Bernoulli part, in which δ brings in each item independently. Below, n is M in the primal form and d in the dual.
`marginal.basis()` is F, which is held as the product `columns @ transform`, and `marginal.core` is the n×n matrix C
with W = C (I + C)⁻¹, or None where F is scaled so that W is the identity. `marginal.inner` is W, whereas `parts.inner`
is X. `marginal.features()` is the G with which the whole of K is diag(p) + G W Gᵀ, for the Bernoulli probabilities p. A
kernel is marked `was_square` if its features come from factorising an M×M similarity matrix.

A `Drawer` is an object whose method `draw` makes one sample, in a buffer of `width` slots. A drawer with
`narrows_to_size` is quicker if that is just the size asked for. For one kernel on one kind of device, the sample
depends only on the request and the key. It does not depend on `width`, on the items of probability zero with which the
public functions round M up, or, but for rounding, on whether the kernel was declared to be symmetric.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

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

# A primal form of up to this many items takes under a millisecond. So `_eigenpairs_at_size` does not compile its
# shortcut for one.
_MAX_WITHOUT_SHORTCUT = 128
# The shortcut is refused once the top eigenvalue of L is this many times as large as those that decide a sample of the
# size wanted. At this ratio, rounding in float32 changes their odds by about 1e-4.
_MAX_SPREAD = 1000
# Up to this many items, each step of the projection DPP for a size computes the probability of every item. With more,
# it proposes candidates from a table of the rows' leverage scores, and accepts or rejects them.
_MAX_EXHAUSTIVE = 2048
# A symmetric kernel with a diagonal can meet a size without retries only in the primal form, whose eigenvectors include
# the diagonal. Up to this many items, that is worth the M×M work.
_PRIMAL_UP_TO = 512
# The search for the scale c stops when the mean size is within about this many standard deviations of k. Choosing
# eigenvectors needs c only to compute them accurately, so it takes a loose tolerance and a short search. Retries need
# a tighter one, since c decides their chance of success. When symmetry is not declared, eigenvectors and retries share
# one search, with the tighter tolerance. A kernel with a diagonal always takes the tighter one, so that declaring
# symmetry does not change its c. Such a kernel has many nearly equal eigenvalues, so another c would round differently,
# and give other eigenvectors and another draw for the same key.
_EIGENVECTOR_DEVIATIONS, _RETRY_DEVIATIONS = 1.5, 0.5
# How many retries run side by side on a CPU, for a primal form of up to `_PRIMAL_UP_TO` items. Such a try is mostly
# overhead, which they share.
_SMALL_LANES = 2
# How many retries run side by side on an accelerator. One such batch is usually all that a size needs.
_ACCELERATOR_LANES = 16


class _Scaled(NamedTuple):
    """The outcome of the search for a scale c at which a size k is likely.

    Attributes:
        marginal: the marginal kernel of cL.
        possible: False if the kernel is not valid, or no sample has k items.
    """

    marginal: Marginal
    possible: jax.Array


@frozen_pytree
class Direct(Drawer):
    """A drawer that holds only the kernel `parts`, and serves every kind of request."""

    narrows_to_size = True

    parts: Parts

    def specialize(self, request: Request, width: int) -> "Plan":
        """Return the plan that all draws for this one request share. Making it takes O(Md · min(M, d)).

        With an X it takes O(Md²), and for a symmetric kernel with a diagonal, a size and few items, O(M³).
        """
        parts = self.parts
        if request.given is not None:
            parts, _ = parts.with_certain(request.given)
        if request.size is None:
            plan, _ = plain_plan(parts)
            return plan
        return Plan(drawer=_sized_drawer(parts, request.size, width), possible=None)

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        """Return one draw, from a plan that is made for it alone."""
        return self.specialize(request, width).draw(key, request, width)

    def working_elements(self, width: int) -> int:
        """Return about how many array elements a draw needs: eight arrays `[M, d]`, or `[M, M]` if it may be primal."""
        num_items, num_features = self.parts.features.shape
        primal_columns = num_items if _is_primal(self.parts, symmetric=True) else 0
        return 8 * num_items * max(num_features, primal_columns)


@frozen_pytree
class Plan(Drawer):
    """A drawer for one request, with the three steps of the module's docstring done.

    Attributes:
        drawer: draws from the kernel in which the given items are certain, so it is not told about them.
        possible: False if the kernel is not valid, which makes every draw fail. None if `drawer` checks that itself.
    """

    narrows_to_size = True

    drawer: Drawer
    possible: jax.Array | None

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        """Return one draw, which is a failure unless it contains the given items."""
        draw = self.drawer.draw(key, request._replace(given=None), width)
        if self.possible is not None:
            draw = failed_unless(self.possible, draw)
        if (given := request.given) is None:
            return draw
        # If P(A ⊆ Y) is zero, as when the rows of A are linearly dependent, no quality makes a draw contain all of A.
        is_drawn = (given[:, None] == draw.items).any(axis=1)
        has_all = (is_drawn | (given == PADDING)).all()
        return failed_unless(has_all & ~has_repeat(given), draw)

    def working_elements(self, width: int) -> int:
        return self.drawer.working_elements(width)


def plain_plan(parts: Parts) -> tuple[Plan, Marginal]:
    """Return the plan for draws of any size from L, and the marginal kernel of L."""
    primal_or_dual = form_of(parts)
    marginal = primal_or_dual.at(log_c=0.0)
    # L is valid if it is finite, and the symmetric part of X is positive semidefinite. An X of None is the identity.
    possible = jnp.isfinite(marginal.log_normalizer) & (parts.inner is None or primal_or_dual.is_semidefinite())
    return Plan(drawer=_plain_drawer(parts, marginal, possible), possible=possible), marginal


@compiled
def plan_with_moments(parts: Parts) -> tuple[Plan, tuple[jax.Array, jax.Array]]:
    """Return the plan for draws of any size from L, and the mean and the variance of their size."""
    plan, marginal = plain_plan(parts)
    return plan, marginal.size_moments()


def _plain_drawer(parts: Parts, marginal: Marginal, possible: jax.Array) -> Drawer:
    """Return a drawer of samples of any size from `marginal`, which is the marginal kernel of `parts` at some scale.

    The table's choice of algorithm can depend on whether the kernel is symmetric and on whether the program runs on a
    CPU. Where either is not known yet, the result holds a drawer for each answer.

    `possible` is False if the draws are known to be invalid. Of the algorithms only `Eigenvectors` takes that flag, so
    the caller must fail such draws itself.
    """
    rank = len(marginal.dual_marginal)  # n, which bounds the size of the low-rank draw.
    is_primal = marginal.columns is None

    def strategies_on(cpu: bool) -> tuple[Strategy, Strategy]:
        """Return the table's strategy if the kernel is symmetric, and its strategy if the kernel is not."""
        dense = is_primal or parts.was_square
        case = Case("bare", dense=dense, num_items=round_items(parts.num_items), rank=rank, cpu=cpu)
        return choose_strategy(case._replace(symmetric=True)), choose_strategy(case)

    def build(strategy: Strategy) -> Drawer:
        """Return the drawer that follows `strategy`, for the marginal kernel F W Fᵀ without any Bernoulli part."""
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
            # Thinning reveals the items of a sample one at a time, with no pass over all M. See its package.
            assert marginal.core is not None
            return Thinning.of_any_range(marginal.basis(), marginal.core)
        inner = _inner_matrix(marginal)
        return Cholesky(features=None if is_primal else marginal.basis(), inner=inner, rank=jnp.int32(rank))

    def drawer_on(cpu: bool) -> Drawer:
        """Return the low-rank drawer for a CPU, or for an accelerator."""
        if_symmetric, otherwise = strategies_on(cpu)
        if if_symmetric is otherwise:
            return build(otherwise)
        return _by_symmetry(parts, lambda declared: build(if_symmetric if declared.symmetric else otherwise))

    if parts.was_square and marginal.bernoulli is not None:
        # These features are the factors of an M×M similarity matrix. There are M of them under `jit`, which gives the
        # primal form, and outside it they end soon after the rank. For one key to give one draw in both, the Cholesky
        # sampler gets the whole of K with its diagonal, and so decides each item as it would in the primal form.
        inner = _inner_matrix(marginal)
        return Cholesky(
            features=marginal.features(), inner=inner, rank=jnp.int32(parts.num_items), diagonal=marginal.bernoulli.p
        )
    same_on_all_platforms = strategies_on(cpu=True) == strategies_on(cpu=False)
    low_rank = drawer_on(cpu=True) if same_on_all_platforms else ByPlatform.of(drawer_on)
    if marginal.bernoulli is None:
        return low_rank
    return WithBernoulli(low_rank=low_rank, bernoulli=BernoulliTable.one_by_one(marginal.bernoulli.p), rank=rank)


def _inner_matrix(marginal: Marginal) -> jax.Array:
    """Return W `[n, n]` as an array, also where `marginal` stores None for the identity."""
    return marginal.times_inner(linalg.identity_like(marginal.dual_marginal))


def _sized_drawer(parts: Parts, size: jax.Array, width: int) -> Drawer:
    """Return a drawer of samples with exactly `size` items, for a `size` of at most `width`.

    If that size has probability zero, its draws fail at once, without using up their retries.
    """
    # If the kernel's symmetry was not declared, a drawer is compiled for each case. Where both cases work in the same
    # form, primal or dual, the scale is searched for once, here, so that the program holds only one search.
    shares_search = parts.symmetric is None and _is_primal(parts, symmetric=True) == _is_primal(parts, symmetric=False)
    shared = _scaled_to_size(parts, size, width, _RETRY_DEVIATIONS) if shares_search else None

    def drawer_for(declared: Parts) -> Drawer:
        symmetric = bool(declared.symmetric)
        has_bernoulli = declared.diagonal is not None and not _is_primal(declared, symmetric)
        strategy = choose_strategy(Case("bare", size=True, symmetric=symmetric, bernoulli=has_bernoulli))
        build = _k_eigenvectors if strategy is Strategy.EIGENVECTORS else _retries
        return build(declared, size, width, shared)

    return _by_symmetry(parts, drawer_for)


def _k_eigenvectors(parts: Parts, size: jax.Array, width: int, scaled: _Scaled | None) -> Drawer:
    """Return the drawer that chooses `size` eigenvectors of a symmetric L, and draws from the projection DPP on them.

    `scaled` is the result of `_scaled_to_size` if the caller has it already, and otherwise None.
    """
    basis, eigenvalues, possible = _eigenpairs_at_size(parts, size, width, scaled)
    # The factors of a similarity matrix (`was_square`) get no table of candidates here. Their weakest columns are
    # rounding error, which would enter the leverage scores and so change the draw that a key gives.
    table = None if parts.num_items <= _MAX_EXHAUSTIVE or parts.was_square else leverage_table(basis)
    keep_probs = projection.keep_probabilities(eigenvalues, min(width, len(eigenvalues)))
    # Equal eigenvalues leave their eigenvectors to rounding error, and `with_settled_ties` replaces those by a fixed
    # choice. A constant δ gives L many equal eigenvalues, so small that they must be computed again to be seen as ties.
    refined = None if parts.diagonal is None else _rayleigh_quotients(parts, basis)
    return Eigenvectors(
        basis=with_settled_ties(basis, eigenvalues, refined),
        rotation=None,
        eigenvalues=eigenvalues,
        table=table,
        keep_probs=keep_probs,
        possible=possible,
    )


def _retries(parts: Parts, size: jax.Array, width: int, scaled: _Scaled | None) -> Drawer:
    """Return the drawer that makes plain draws from cL until one has `size` items.

    `scaled` is the result of `_scaled_to_size` if the caller has it already, and otherwise None.
    """
    marginal, possible = scaled or _scaled_to_size(parts, size, width, _RETRY_DEVIATIONS)
    is_small_primal = marginal.columns is None and parts.num_items <= _PRIMAL_UP_TO
    return UntilSize(
        free=_plain_drawer(parts, marginal, possible),
        most=jnp.where(possible, width, -1),  # No size lies between 0 and −1, so an impossible request gets no try.
        fewest=jnp.int32(0),
        cpu_lanes=_SMALL_LANES if is_small_primal else 1,
        accelerator_lanes=_ACCELERATOR_LANES,
    )


def _by_symmetry(parts: Parts, build: Callable[[Parts], Drawer]) -> Drawer:
    """Return the drawer `build(kernel)`, where `kernel` is `parts` with its field `symmetric` set to True or False.

    That field is None if only the values of X can tell. Both drawers are then compiled, and the result chooses between
    them when it runs. Only the one that is needed is computed, and the other is filled with zeros.
    """
    if parts.symmetric is not None:
        return build(parts)
    symmetric = jnp.asarray(parts.is_symmetric())

    def built_if(needed: jax.Array, declared: bool) -> Drawer:
        make = functools.partial(build, dataclasses.replace(parts, symmetric=declared))
        return only_if(needed, lambda _: make(), zeros_like_result(make))

    return Either(choice=symmetric, if_true=built_if(symmetric, True), if_false=built_if(~symmetric, False))


def _is_primal(parts: Parts, symmetric: bool) -> bool:
    """Return whether a request with a size uses the primal form, supposing that the kernel is `symmetric` or is not."""
    num_items, num_features = parts.features.shape
    spares_retries = symmetric and parts.diagonal is not None and num_items <= _PRIMAL_UP_TO
    return num_items <= num_features or spares_retries


def _scaled_to_size(parts: Parts, size: jax.Array, width: int, deviations: float) -> _Scaled:
    """Return the marginal kernel of cL for a scale c at which `size` is likely, and whether that size is possible.

    The search aims at a mean size within about `deviations` standard deviations of `size`, which is at most `width`.
    A size counts as impossible if the search cannot get there, as when it is above the rank. The form is told the size,
    since the primal one prepares only for the scales that it can need.
    """
    primal_or_dual = form_of(parts, most=size, primal=_is_primal(parts, bool(parts.symmetric)))
    _, marginal, possible = scale_near(primal_or_dual, size, width, deviations)
    if parts.inner is not None:
        possible &= primal_or_dual.is_semidefinite()
    if not parts.symmetric:
        # A skew-symmetric matrix of odd order has determinant zero, so a skew-symmetric L gives only even sizes. It
        # counts as one if the symmetric part of X is only rounding error.
        low_rank_is_skew = primal_or_dual.is_negligible(linalg.symmetric_part)
        is_skew = low_rank_is_skew & (parts.diagonal is None or ~parts.diagonal.any())
        possible &= ~is_skew | (size % 2 == 0)
    return _Scaled(marginal=marginal, possible=possible)


def _eigenpairs_at_size(
    parts: Parts, size: jax.Array, width: int, scaled: _Scaled | None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the eigenvectors `[M, n]` and eigenvalues `[n]` of a symmetric cL, and whether `size` is possible.

    The k-DPP is decided by the eigenvalues around the k-th largest, so those must be accurate. There are two ways:

    - The shortcut decomposes L or its dual directly, with no search for c. It needs a kernel that `has_spectrum`,
      which chiefly means X = I. Every eigenvalue then carries the rounding error of the largest, so the shortcut is
      taken only if they are not too far apart.
    - Otherwise K is decomposed, at a scale where the k-th eigenvalue of cL is of order 1. The eigenvalues of K are at
      most 1, so the largest cannot drown those that matter.

    `scaled` is the result of `_scaled_to_size` if the caller has it already, and otherwise None.
    """

    def from_the_marginal() -> tuple[jax.Array, jax.Array, jax.Array]:
        if has_spectrum(parts) and _is_primal(parts, symmetric=True):
            # Here the primal form can estimate the k-th eigenvalue, which gives a good enough scale with no search.
            primal = Primal.of(parts.balanced(), size)
            log_c, within_rank = primal.log_scale_near(size)
            marginal = primal.at(log_c)
            return *_eigenpairs(marginal), within_rank & jnp.isfinite(marginal.log_normalizer)
        deviations = _EIGENVECTOR_DEVIATIONS if parts.diagonal is None else _RETRY_DEVIATIONS
        marginal, possible = scaled or _scaled_to_size(parts, size, width, deviations)
        return *_eigenpairs(marginal), possible

    too_small_for_shortcut = parts.num_items <= min(_MAX_WITHOUT_SHORTCUT, parts.features.shape[1])
    if not has_spectrum(parts) or too_small_for_shortcut:
        return from_the_marginal()
    shortcut = spectrum_of(parts, size, _MAX_SPREAD)
    # An accurate shortcut has at least k eigenvalues above zero, so the size is possible.
    return cond(shortcut.accurate, lambda: (*shortcut.basis(), shortcut.accurate), from_the_marginal)


def _eigenpairs(marginal: Marginal) -> tuple[jax.Array, jax.Array]:
    """Return the eigenvectors `[M, n]` and eigenvalues `[n]` of the L-ensemble with the marginal kernel F W Fᵀ.

    That kernel must be symmetric. It has the eigenvectors of the L-ensemble, and its eigenvalue p belongs to the
    L-ensemble's eigenvalue p / (1 − p) (Kulesza and Taskar 2012, Theorem 2.2). Both results are zero beyond the rank.
    """
    # `dual_marginal` is W FᵀF `[n, n]`, which has the same nonzero eigenvalues. They come in descending order.
    probs, basis = linalg.eigh(marginal.dual_marginal)
    nonzero = probs > linalg.noise_level(probs) * probs[0]
    # An eigenvector v of that matrix gives the eigenvector F v. If W is stored, F is orthonormal and F v has unit
    # length. If W is the identity, F v has the length √p, and is divided by that.
    basis *= nonzero * (jax.lax.rsqrt(linalg.positive_or_one(probs)) if marginal.inner is None else 1)
    if marginal.columns is not None and marginal.transform is not None:  # F is their product, or else the identity.
        basis = marginal.columns @ (marginal.transform @ basis)
    # The floor keeps an eigenvalue finite where p has rounded to 1.
    return basis, nonzero * probs / jnp.maximum(1 - probs, jnp.finfo(probs.dtype).eps ** 2)


def _rayleigh_quotients(parts: Parts, basis: jax.Array) -> jax.Array:
    """Return vᵀ L v `[n]` for each column v of `basis` `[M, n]`, up to a common factor. L must have a diagonal δ.

    For eigenvectors these are the eigenvalues again. A small one keeps more digits this way than in the decomposition
    of K, where every eigenvalue carries the rounding error of the largest.
    """
    # `balanced` writes L as D (diag(diagonal) + rows · X · rowsᵀ) D, where D² holds the weights of the items.
    kernel = parts.balanced()
    assert kernel.diagonal is not None
    log_weights = kernel.log_weights()
    weighted = basis * jnp.exp((log_weights - log_weights.max()) / 2)[:, None]  # D v, with the top weight taken as 1.
    in_features = weighted.T @ kernel.rows
    times_inner = in_features if kernel.inner is None else in_features @ kernel.inner
    return (times_inner * in_features).sum(axis=1) + kernel.diagonal @ weighted**2
