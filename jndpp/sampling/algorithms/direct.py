"""Drawing with no preparation: for a kernel that is used once, or whose weights make each request a new problem.

Given items are made so heavy that they are certain, and a size picks the scale at which it is likely. What is left is
a marginal kernel, which the other algorithms can draw from:

| request | kernel                                  | drawn by                                               |
|---------|-----------------------------------------|--------------------------------------------------------|
| a size  | symmetric, with no Bernoulli part       | `Eigenvectors`, exactly that many                      |
| a size  | any other                               | plain draws, until the size fits                       |
| plain   | primal, or small enough for a full scan | `Cholesky`                                             |
| plain   | any other                               | `Eigenvectors` if it is symmetric, and else `Thinning` |
"""

import functools
import math
from typing import Self

import jax
import jax.numpy as jnp

from jndpp.inference.scale import scale_near
from jndpp.kernels.marginal import Marginal, form_of
from jndpp.kernels.marginal.primal import Primal
from jndpp.kernels.marginal.spectrum import has_spectrum, spectrum_of
from jndpp.kernels.parts import Parts
from jndpp.kernels.subsets import PADDING, has_repeat
from jndpp.numerics import linalg
from jndpp.numerics.loops import cond, zeros_like_result
from jndpp.numerics.pytrees import frozen_pytree
from jndpp.sampling.algorithms.cholesky import Cholesky
from jndpp.sampling.algorithms.spectral import Eigenvectors
from jndpp.sampling.algorithms.thinning import Thinning
from jndpp.sampling.steps import projection
from jndpp.sampling.steps.algorithm import KINDS, PLAIN, Algorithm, Drawer, Kind, Request, require_given
from jndpp.sampling.steps.form import CanonicalForm, Workload
from jndpp.sampling.steps.randomness import leverage_table
from jndpp.sampling.steps.result import Sample, failed_unless
from jndpp.sampling.steps.wrappers import UntilSize, WithBernoulli, bernoulli_table

# Up to this M the primal form costs under a millisecond, which is not worth compiling a shortcut for.
_ALWAYS_CAREFUL = 128
# With the top eigenvalue this far above those that decide a size, float32 changes their odds by about 1e-4.
_MAX_SPREAD = 1000
# Up to this M · size, each step of a projection DPP looks at all items.
_MAX_EXHAUSTIVE = 2**18
# The primal form includes the diagonal, so that a symmetric kernel needs no retries. That is worth it up to this M.
_PRIMAL_UP_TO = 512
# Choosing eigenvectors needs the size only within this many standard deviations of the mean. Retries need it nearer.
_LOOSELY = 1.5
# On a small dense kernel a try is mostly overhead, which this many tries side by side share.
_SMALL_LANES = 2


@frozen_pytree
class Direct(Algorithm):
    name = "direct"
    serves = KINDS
    public = False
    narrows = True

    parts: Parts

    @classmethod
    def prepare(cls, form: CanonicalForm) -> Self:
        return cls(form.parts)

    @staticmethod
    def cost(work: Workload, kind: Kind) -> float:
        # A traced kernel may turn out to be symmetric, and only this algorithm could then spare the retries.
        return 0 if work.traced and kind.size else math.inf

    def specialize(self, request: Request, width: int) -> "_Plan":
        parts = self.parts if request.given is None else self.parts.with_certain(request.given)[0]
        if request.size is None:
            return plain_plan(parts, width)[0]
        if not has_spectrum(parts):
            return _sized_plan(parts, request.size, width)

        def carefully() -> tuple[jax.Array, jax.Array, jax.Array]:
            form = form_of(parts, width)
            if isinstance(form, Primal):  # Any scale near enough will do here, which spares the search.
                log_c, within_rank = form.log_scale_near(request.size)
                marginal = form.at(log_c)
                return *_eigenpairs(marginal), within_rank & jnp.isfinite(marginal.log_normalizer)
            _, marginal, found = scale_near(form, request.size, width, _LOOSELY)
            return *_eigenpairs(marginal), found

        if request.given is not None or parts.num_items <= min(_ALWAYS_CAREFUL, parts.features.shape[1]):
            basis, odds, possible = carefully()
        else:
            spectrum = spectrum_of(parts, request.size, _MAX_SPREAD)
            basis, odds, possible = cond(spectrum.accurate, lambda: (*spectrum.basis(), spectrum.accurate), carefully)
        return _Plan(_eigenvectors(basis, odds, possible, width), None, None, possible)

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        return self.specialize(request, width).draw(key, request, width)

    def require_possible(self, request: Request) -> None:
        require_given(self.parts, request.given)

    def working_elements(self, width: int) -> int:
        return 8 * self.parts.num_items * max(self.parts.features.shape[1], min(self.parts.num_items, _PRIMAL_UP_TO))


@frozen_pytree
class _Plan(Drawer):
    """Draws by `exact` or by `general`. Where there are both, `symmetric` says which."""

    exact: Drawer | None
    general: Drawer | None
    symmetric: jax.Array | None
    possible: jax.Array

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        sized = request._replace(given=None)
        ways = [functools.partial(each.draw, key, sized, width) for each in self._drawers()]
        draw = ways[0]() if self.symmetric is None else cond(self.symmetric, *ways)
        ok = self.possible
        if request.given is not None:  # Dependent items are never all drawn, however heavy they are.
            ok &= ((request.given[:, None] == draw.items).any(axis=1) | (request.given < 0)).all()
            ok &= (request.given >= PADDING).all() & ~has_repeat(request.given)
        return failed_unless(ok, draw)

    def working_elements(self, width: int) -> int:
        return sum(each.working_elements(width) for each in self._drawers())

    def _drawers(self) -> list[Drawer]:
        return [each for each in (self.exact, self.general) if each is not None]


def plain_plan(parts: Parts, width: int) -> tuple[_Plan, Marginal]:
    """For draws of any size. Also the marginal kernel that they come from."""
    form = form_of(parts)
    marginal = form.at(0.0)
    possible = jnp.isfinite(marginal.log_normalizer) & (parts.inner is None or form.is_semidefinite())
    return _Plan(None, _free(marginal, parts, possible, width), None, possible), marginal


def _sized_plan(parts: Parts, size: jax.Array, width: int) -> _Plan:
    """The first two rows of the table above. Where X is traced, both are built and its values choose."""
    form = form_of(parts, width, primal_up_to=0 if parts.symmetric is False else _PRIMAL_UP_TO)
    loosely = parts.symmetric and parts.diagonal is None
    _, marginal, possible = scale_near(form, size, width, _LOOSELY if loosely else 0.5)
    if parts.inner is not None:
        possible &= form.is_semidefinite()
    if not parts.symmetric:
        in_pairs = form.lacks(linalg.symmetric_part) & (parts.diagonal is None or ~parts.diagonal.any())
        possible &= ~in_pairs | (size % 2 == 0)

    if parts.symmetric and marginal.bernoulli is None:
        return _Plan(_eigenvectors(*_eigenpairs(marginal), possible, width), None, None, possible)
    lanes = _SMALL_LANES if marginal.columns is None and parts.num_items <= _PRIMAL_UP_TO else 1
    retrying = UntilSize(_free(marginal, parts, possible, width), jnp.int32(0), jnp.where(possible, width, -1), lanes)
    if parts.symmetric is False or marginal.bernoulli is not None:
        return _Plan(None, retrying, None, possible)

    def exact() -> Eigenvectors:
        return _eigenvectors(*_eigenpairs(marginal), possible, width)

    symmetric = form.lacks(linalg.skew_part)
    return _Plan(cond(symmetric, exact, lambda: zeros_like_result(exact)), retrying, symmetric, possible)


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
    table = None if most is not None and most * len(basis) <= _MAX_EXHAUSTIVE else leverage_table(basis)
    return Eigenvectors(basis, None, odds, table, keep_probs, possible)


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
        low_rank = Thinning.of_any_range(marginal.basis(), marginal.core)
    if marginal.bernoulli is None:
        return low_rank
    return WithBernoulli(low_rank, bernoulli_table(marginal.bernoulli.p, width=width), rank)
