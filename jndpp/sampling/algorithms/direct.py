"""Drawing with no preparation: for a kernel that is used once, or whose weights make each request a new problem.

Given items are made so heavy that they are certain, and a size picks the level at which it is likely. What is left is
a marginal kernel, which the other algorithms can draw from.
"""

import math
from typing import Self

import jax
import jax.numpy as jnp

from jndpp.inference.levels import level_near
from jndpp.kernels.graded import Marginal, form_of, marginal_at
from jndpp.kernels.graded.even import has_spectrum, spectrum_of
from jndpp.kernels.minors import block_elements, can_contain
from jndpp.kernels.parts import Parts
from jndpp.kernels.subsets import has_repeat, in_range
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled, cond, map_in_chunks, zeros_like_result
from jndpp.sampling import projection
from jndpp.sampling.algorithm import KINDS, PLAIN, Algorithm, Drawer, Kind, Request, require_given, state
from jndpp.sampling.algorithms.cholesky import Cholesky
from jndpp.sampling.algorithms.spectral import Eigenvectors
from jndpp.sampling.algorithms.thinning import Thinning
from jndpp.sampling.form import CanonicalForm, Workload
from jndpp.sampling.randomness import leverage_table
from jndpp.sampling.result import Sample, finish
from jndpp.sampling.wrappers import UntilSize, WithCoins, coin_table

# On the M×M side a diagonal needs no coins, and so a symmetric kernel no retries. That is worth it up to this M.
_SQUARE_UP_TO = 512
# Choosing eigenvectors needs the size only within this many standard deviations of the mean. Retries need it nearer.
_LOOSELY = 1.5
# On a small dense kernel a try is mostly overhead, which this many tries side by side share.
_SMALL_LANES = 4


@state
class Direct(Algorithm):
    name = "direct"
    serves = KINDS
    public = False
    narrows = True

    parts: Parts

    @classmethod
    def prepare(cls, form: CanonicalForm) -> Self:
        return cls(form.parts)

    @classmethod
    def without_preparing(cls, parts: Parts) -> Self:
        return cls(parts)

    @staticmethod
    def cost(work: Workload, kind: Kind) -> float:
        # A traced kernel may turn out to be symmetric, and only this algorithm could then spare the retries.
        return 0 if work.traced and kind.size else math.inf

    def specialize(self, request: Request, width: int) -> "_Plan":
        if request.kind != Kind(given=False, size=True) or not has_spectrum(self.parts):
            return self._plan(request, width)
        spectrum = spectrum_of(self.parts, request.size)

        def carefully() -> tuple[jax.Array, jax.Array, jax.Array]:
            _, marginal, found = level_near(form_of(self.parts, width), request.size, width, _LOOSELY)
            return *_eigenpairs(marginal), found

        basis, odds, possible = cond(spectrum.accurate, lambda: (*spectrum.basis(), spectrum.accurate), carefully)
        return _Plan(_eigenvectors(basis, odds, possible, width), None, None, possible)

    def _plan(self, request: Request, width: int) -> "_Plan":
        given, size = request
        parts = self.parts if given is None else self.parts.forcing(given)[0]
        if size is None:
            form = form_of(parts)
            marginal = marginal_at(form, jnp.zeros((), parts.dtype))
            possible = jnp.isfinite(marginal.log_normalizer)
        else:
            form = form_of(parts, width, square_up_to=0 if parts.symmetric is False else _SQUARE_UP_TO)
            loosely = parts.symmetric and parts.diagonal is None
            _, marginal, possible = level_near(form, size, width, _LOOSELY if loosely else 0.5)
        if parts.inner is not None:
            possible &= form.is_semidefinite()
        if size is not None and not parts.symmetric:
            in_pairs = form.lacks(linalg.symmetric_part) & (parts.diagonal is None or ~parts.diagonal.any())
            possible &= ~in_pairs | (size % 2 == 0)
        if given is not None:
            possible &= in_range(given, parts.num_items) & ~has_repeat(given)

        if size is None:
            return _Plan(None, _free(marginal, parts, possible, width), None, possible)
        if parts.symmetric and marginal.coins is None:
            return _Plan(_eigenvectors(*_eigenpairs(marginal), possible, width), None, None, possible)
        lanes = _SMALL_LANES if marginal.columns is None and parts.num_items <= _SQUARE_UP_TO else 1
        retrying = UntilSize(
            _free(marginal, parts, possible, width), jnp.int32(0), jnp.where(possible, width, -1), lanes
        )
        if parts.symmetric is False or marginal.coins is not None:
            return _Plan(None, retrying, None, possible)

        def exact() -> Eigenvectors:
            return _eigenvectors(*_eigenpairs(marginal), possible, width)

        symmetric = form.lacks(linalg.skew_part)
        return _Plan(cond(symmetric, exact, lambda: zeros_like_result(exact)), retrying, symmetric, possible)

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        return self.specialize(request, width).draw(key, request, width)

    def require_possible(self, request: Request) -> None:
        if request.given is not None:
            require_given(_can_contain, self.parts, request.given)

    def working_elements(self, width: int) -> int:
        return 8 * self.parts.num_items * max(self.parts.features.shape[1], min(self.parts.num_items, _SQUARE_UP_TO))


@state
class _Plan(Drawer):
    """Draws by `exact` or by `general`. Where there are both, `symmetric` says which."""

    exact: Drawer | None
    general: Drawer | None
    symmetric: jax.Array | None
    possible: jax.Array

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        sized = request._replace(given=None)
        ways = [
            lambda each=each: each.draw(key, sized, width) for each in (self.exact, self.general) if each is not None
        ]
        draw = ways[0]() if self.symmetric is None else cond(self.symmetric, *ways)
        ok = draw.ok & self.possible
        if request.given is not None:  # Dependent items are never all drawn, however heavy they are.
            ok &= ((request.given[:, None] == draw.items).any(axis=1) | (request.given < 0)).all()
        return finish(draw.items, draw.size, draw.num_proposals, ok, width)

    def working_elements(self, width: int) -> int:
        return sum(each.working_elements(width) for each in (self.exact, self.general) if each is not None)


def _eigenpairs(marginal: Marginal) -> tuple[jax.Array, jax.Array]:
    """Those of L, from its symmetric marginal kernel."""
    probs, basis = linalg.eigh(marginal.spectrum)
    real = probs > linalg.noise_level(probs) * probs[0]
    # Where W is the identity, F has the eigenvalues as its squared singular values.
    basis *= real * (jax.lax.rsqrt(linalg.positive_or_one(probs)) if marginal.inner is None else 1)
    if marginal.columns is not None and marginal.turn is not None:
        basis = marginal.columns @ (marginal.turn @ basis)
    return basis, real * probs / jnp.maximum(1 - probs, jnp.finfo(probs.dtype).eps ** 2)


def _eigenvectors(basis: jax.Array, odds: jax.Array, possible: jax.Array, most: int | None) -> Eigenvectors:
    """For sizes up to `most`, or for plain draws."""
    keep_probs = None if most is None else projection.keep_probabilities(odds, min(most, len(odds)))
    return Eigenvectors(basis, None, odds, leverage_table(basis), keep_probs, possible)


def _free(marginal: Marginal, parts: Parts, possible: jax.Array, width: int) -> Drawer:
    """Plain draws, by whichever algorithm suits the shapes."""
    rank = len(marginal.spectrum)
    work = Workload(parts.num_items, rank, min(rank / 2, 20), min(rank, width), rank, math.inf, False, False, True)
    low_rank: Drawer
    if marginal.columns is None or Cholesky.cost(work, PLAIN) < Thinning.cost(work, PLAIN):
        inner = marginal.times_inner(linalg.identity_like(marginal.spectrum))
        low_rank = Cholesky(None if marginal.columns is None else marginal.basis(), inner, jnp.int32(rank))
    elif parts.symmetric or marginal.core is None:
        low_rank = _eigenvectors(*_eigenpairs(marginal), possible, None)
    else:
        low_rank = Thinning.of_graded(marginal.basis(), marginal.core)
    if marginal.coins is None:
        return low_rank
    return WithCoins(low_rank, coin_table(marginal.coins.heads, width=width), rank)


@compiled
def _can_contain(parts: Parts, given: jax.Array) -> jax.Array:
    elements = block_elements(parts, given.shape[-1])
    return map_in_chunks(lambda subset: can_contain(parts, subset), given, given.shape[:-1], elements)
