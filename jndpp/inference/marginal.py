"""The one factorisation: the marginal kernel K = L (I + L)⁻¹, as independent coin flips and a low-rank part.

With a diagonal, a sample is the union of coin flips, with odds q_i δ_i, and a draw from the low-rank kernel whose rows
B have the weights q_i / (1 + q_i δ_i). For that draw, Equation 1 of Han et al. is

    K = B W Bᵀ,    W = (I + X BᵀB)⁻¹ X,    det(I + L) = det(I + X BᵀB) · Π (1 + q_i δ_i).

`_woodbury` computes it, and estimates its own error. Where that is too large, it runs again on the bounded F, E and Ã
of `grading.py`, in place of B, I and X. The grading is a constant, so derivatives are those of the formula either way.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.inference.factors import Factors, is_chunked, map_over_items, sum_over_items
from jndpp.inference.grading import Grading, grading, rotated_inner
from jndpp.kernels.subsets import entries_of, take
from jndpp.numerics import linalg
from jndpp.numerics.loops import only_if, zeros_like_result
from jndpp.numerics.status import Fault, Status, fault, first_of
from jndpp.numerics.wide import result_eps, wide_eps

# The most that the errors of a rounded matrix, or what a similarity's features leave out, may add to log det(I + L).
_MAX_LOST = 0.1


class Moments(NamedTuple):
    """Of the size of a sample."""

    mean: jax.Array
    variance: jax.Array


class Marginal(NamedTuple):
    """A sample is the union of coin flips and a draw whose marginal kernel is F W Fᵀ.

    Attributes:
        log1p_odds: `[M]`, log(1 + q_i δ_i), or None without a diagonal.
        log_weights: `[M]`, those of the rows of F.
        graded: the grading, which is used if `is_graded`. Otherwise F is B.
        gram: FᵀF, `[d, d]`.
        core: Ã, or None for the identity.
        inverse: N⁻¹, for N = E + Ã FᵀF.
        error: an estimate of the rounding error of the log-normaliser, and of the eigenvalues of K.
        whole: F, once `with_rows` has formed it.
    """

    factors: Factors
    log1p_odds: jax.Array | None
    log_weights: jax.Array
    graded: Grading
    is_graded: jax.Array
    gram: jax.Array
    core: jax.Array | None
    inverse: jax.Array
    log_normalizer: jax.Array
    error: jax.Array
    fault: Fault
    whole: jax.Array | None = None

    @property
    def inner(self) -> jax.Array:
        """W."""
        return self.inverse if self.core is None else self.inverse @ self.core

    def coins(self, items: jax.Array | None = None) -> jax.Array:
        """Return the probabilities of the coin flips."""
        return -jnp.expm1(-self._log1p_odds(items))

    def misses(self, items: jax.Array | None = None, power: float = 1) -> jax.Array:
        """Return a power of one less those, to full precision."""
        return jnp.exp(-power * self._log1p_odds(items))

    def _log1p_odds(self, items: jax.Array | None) -> jax.Array:
        return take(jnp.zeros_like(self.log_weights) if self.log1p_odds is None else self.log1p_odds, items)

    def rows(self, items: jax.Array | None) -> jax.Array:
        """Return rows of F, with zeros for padding."""
        if self.whole is not None:
            return self.whole if items is None else entries_of(self.whole, items)
        if self.factors.features is None:
            roots, numbers = jnp.exp(linalg.safe_log(linalg.diagonal_of(self.gram)) / 2), jnp.arange(len(self.gram))
            return roots * ((numbers if items is None else items)[:, None] == numbers)
        plain = _rows(self.factors, self.log_weights, None, items)
        return only_if(self.is_graded, lambda _: self._graded_rows(items), plain)

    def _graded_rows(self, items: jax.Array | None) -> jax.Array:
        return _rows(self.factors, self.log_weights, self.graded, items, lax.stop_gradient(self.inner))

    def with_rows(self) -> "Marginal":
        """Return the same for many passes over the items, with F formed once unless it is diagonal or huge."""
        is_skipped = self.factors.features is None or is_chunked(self.factors.num_items, self.factors.width)
        return self if is_skipped or self.whole is not None else self._replace(whole=self.rows(None))

    def over_rows(self, function: Any) -> jax.Array:
        """Return `function(rows of F)`, a row for each item."""
        return map_over_items(lambda items: function(self.rows(items)), self.factors.num_items, self.factors.width)

    def weighted_gram(self, weights: jax.Array) -> jax.Array:
        """Return Fᵀ diag(weights) F, for real weights."""
        if self.factors.features is None:
            return self.gram * weights

        def of_chunk(items: jax.Array | None) -> jax.Array:
            return linalg.weighted_gram(self.rows(items), take(weights, items))

        return sum_over_items(of_chunk, self.factors.num_items, self.factors.width)

    def inclusion_probs(self, items: jax.Array | None = None) -> jax.Array:
        inner = self.inner

        def quadratic(rows: jax.Array) -> jax.Array:
            return ((rows @ inner) * rows).sum(axis=1)

        if self.factors.features is None:
            drawn = take(linalg.diagonal_of(self.inner * self.gram), items)
        else:
            drawn = self.over_rows(quadratic) if items is None else quadratic(self.rows(items))
        return self.coins(items) + self.misses(items) * drawn

    def moments(self) -> Moments:
        """Return tr K and tr K − tr K²."""
        coins, misses, gram, square = self.coins(), self.misses(), self.gram, jnp.zeros(())
        if self.log1p_odds is not None:
            gram, both = map(self.with_rows().weighted_gram, (misses, coins * misses))
            square = (coins**2).sum() + 2 * (self.inner * both).sum()
        small = _times(self.inner, gram, self.factors)
        mean = coins.sum() + jnp.trace(small)
        return Moments(mean, jnp.maximum(mean - square - (small * small.T).sum(), 0))

    def shifted(self, t: jax.Array) -> tuple[Any, jax.Array]:
        """Return a and A `[d, d]` with det(I + tK) = exp(a) det A, for a complex t."""
        if self.log1p_odds is None:
            return 0.0, linalg.identity_like(self.gram) + t * _times(self.inner, self.gram, self.factors)
        flips = 1 + t * self.coins()
        weights = t * self.misses() / flips
        parts = (_times(self.inner, self.weighted_gram(part), self.factors) for part in (weights.real, weights.imag))
        return jnp.log(flips).sum(), linalg.identity_like(self.gram) + lax.complex(*parts)

    def log_nonempty(self) -> jax.Array:
        """Return log(1 − 1 / det(I + L)). A tiny log det(I + L) is −log det(I − K) to second order."""
        is_tiny = self.log_normalizer < wide_eps() ** (1 / 3)

        def series(_: jax.Array) -> jax.Array:
            mean, variance = self.moments()
            return mean + (mean - variance) / 2

        return linalg.safe_log(-jnp.expm1(-only_if(is_tiny, series, self.log_normalizer)))

    def whitener(self, without: jax.Array | None = None) -> tuple[jax.Array, jax.Array]:
        """Return C and C⁻¹ for FᵀF = C Cᵀ, as constants, so that F C⁻ᵀ is orthonormal. `without` drops some rows.

        A direction that no item has gets a little weight, and a probability at the level of rounding error.
        """
        gram = lax.stop_gradient(self.gram)
        jitter = 16 * wide_eps() * len(gram) ** 0.5 * linalg.diagonal_of(gram) + np.sqrt(jnp.finfo(gram.dtype).tiny)
        if without is not None:
            gram -= linalg.gram(lax.stop_gradient(self.rows(without)).T)
        if self.factors.features is None:
            roots = jnp.sqrt(jnp.maximum(linalg.diagonal_of(gram), 0) + jitter)
            return jnp.diag(roots), jnp.diag(1 / roots)
        return linalg.cholesky(gram + jnp.diag(jitter)), linalg.inverse_cholesky(gram + jnp.diag(jitter))


def marginal(factors: Factors) -> Marginal:
    """Factorise a kernel in O(Md² + d³), for qualities of any range."""
    return differentiable(constant_marginal(factors), factors)


def constant_marginal(factors: Factors) -> Marginal:
    """The same with no derivative, which compiles sooner."""
    factors = lax.stop_gradient(factors)
    log1p_odds, log_weights = coins_and_weights(factors.diagonal, factors.log_quality)
    gram, core, _, log_det, sensitivity = plain = _woodbury(factors, log_weights, None)

    @linalg.in_turn_on_cpu  # Room for all lanes would be mapped at every call, although it is seldom used.
    def with_grading(factors: Factors, log_weights: jax.Array) -> tuple[Any, ...]:
        graded = grading(factors, log_weights)
        return graded, *_woodbury(factors, log_weights, graded)

    is_accurate = (sensitivity * wide_eps() < accuracy()) & (sensitivity * factors.noise < _MAX_LOST)
    is_valid = factors.fault.ok & jnp.isfinite(gram.sum() + (0 if core is None else core.sum()))
    is_graded = is_valid & ~(is_accurate & (log_det > -jnp.inf) & (log_weights < _plain_limit()).all())
    unused = zeros_like_result(grading, factors, log_weights)
    result: Any = only_if(is_graded, lambda _: with_grading(factors, log_weights), (unused, *plain))
    graded, gram, core, inverse, log_det, sensitivity = result

    log_normalizer, is_lost = log_det + (0 if log1p_odds is None else log1p_odds.sum()), graded.in_doubt
    if factors.unexplained is not None:
        is_lost |= linalg.log_sum_exp(log_weights + jnp.log(factors.unexplained)) > np.log(_MAX_LOST)
    # Every array is read, since a gradient repeats all this, and XLA merges two copies only if it prunes them alike.
    probe = log_normalizer + sum(each.ravel()[0] for each in jax.tree.leaves(result[:4]))
    found = first_of(
        factors.fault, fault(~(is_valid & jnp.isfinite(probe)), Status.INVALID), fault(is_lost, Status.LOST_DIGITS)
    )
    error = wide_eps() * (sensitivity + 4)
    return Marginal(
        factors, log1p_odds, log_weights, graded, is_graded, gram, core, inverse, log_normalizer, error, found
    )


def differentiable(own: Marginal, factors: Factors) -> Marginal:
    """Give the constant factorisation of `factors` the derivatives of its formulas, without solving again."""
    log1p_odds, log_weights = coins_and_weights(factors.diagonal, factors.log_quality)
    own = own._replace(factors=factors, log1p_odds=log1p_odds, log_weights=log_weights)
    graded = functools.partial(_graded_gram, factors, own._graded_rows, least_chunks=8)
    gram = only_if(own.is_graded, lambda _: graded(), _plain_gram(factors, log_weights))
    gram, core = linalg.with_tangent(own.gram, gram), None
    if factors.inner is not None:
        carrier = only_if(own.is_graded, lambda _: _pencil(factors, own.graded)[1], factors.inner)
        core = linalg.with_tangent(own.core, carrier)
    change = gram if core is None else _times(core, gram, factors)
    log_det, inverse = linalg.solved(change, jnp.zeros(()), own.inverse)
    log_normalizer = linalg.with_tangent(own.log_normalizer, log_det + (0 if log1p_odds is None else log1p_odds.sum()))
    return own._replace(gram=gram, core=core, inverse=inverse, log_normalizer=log_normalizer)


def accuracy() -> float:
    """Return the error that is aimed at: below the rounding of a float32 result, and 10⁻¹¹ for one in float64."""
    return max(result_eps() / 16, wide_eps() ** 0.7)


def _largest_log() -> float:
    return float(np.log(jnp.finfo(jnp.result_type(float)).max)) - 4


def _plain_limit() -> float:
    """Return the log-weight up to which the plain formula and its derivatives stay finite."""
    return _largest_log() / 7


def coins_and_weights(diagonal: jax.Array | None, log_quality: jax.Array) -> tuple[jax.Array | None, jax.Array]:
    """Return log(1 + qδ) and log(q / (1 + qδ)), without cancellation and with their derivatives at δ = 0."""
    if diagonal is None:
        return None, log_quality
    log_diagonal = jnp.log(linalg.positive_or_one(diagonal))
    is_likely = (diagonal > 0) & (log_quality + log_diagonal > 0)
    odds = jnp.where(is_likely, 0, diagonal) * jnp.exp(
        jnp.minimum(jnp.where(is_likely, 0, log_quality), _largest_log())
    )
    logs = jnp.where(is_likely, log_quality + log_diagonal, 0)
    rest = jnp.log1p(jnp.where(is_likely, jnp.exp(-logs), odds))
    return logs + rest, jnp.where(is_likely, -log_diagonal, log_quality) - rest


def _woodbury(factors: Factors, log_weights: jax.Array, graded: Grading | None) -> tuple[Any, ...]:
    """Return the three arrays of `Marginal`, log det(I + X BᵀB), and how much rounding errors are magnified."""
    rows = functools.partial(_rows, factors, log_weights, graded)
    gram = _plain_gram(factors, log_weights) if graded is None else _graded_gram(factors, rows)
    unit, core, log_pivots = _pencil(factors, graded)
    log_det, inverse = linalg.log_det_and_inverse(unit + (gram if core is None else _times(core, gram, factors)))
    # An entry of N is off by eps times the size of its terms, and the determinant weighs that by an entry of N⁻¹.
    squares = linalg.diagonal_of(gram)
    terms = squares if core is None else (core**2 * squares).sum(axis=1)
    return gram, core, inverse, log_det + log_pivots, jnp.sqrt((squares[:, None] * inverse**2 * terms).sum())


def _plain_gram(factors: Factors, log_weights: jax.Array) -> jax.Array:
    weights = jnp.exp(jnp.minimum(log_weights, _plain_limit()))
    if factors.features is None:
        return jnp.diag(weights)

    def of_chunk(items: jax.Array | None) -> jax.Array:
        return linalg.weighted_gram(factors.rows(items), weights if items is None else entries_of(weights, items))

    return sum_over_items(of_chunk, factors.num_items, factors.width)


def _graded_gram(factors: Factors, rows: Callable[[jax.Array | None], jax.Array], least_chunks: int = 1) -> jax.Array:
    if factors.features is None:
        return jnp.diag(rows(None) ** 2)
    return sum_over_items(lambda items: linalg.gram(rows(items).T), factors.num_items, factors.width, least_chunks)


def _times(matrix: jax.Array, gram: jax.Array, factors: Factors) -> jax.Array:
    return matrix * linalg.diagonal_of(gram) if factors.features is None else matrix @ gram


def _pencil(factors: Factors, graded: Grading | None) -> tuple[jax.Array, Any, Any]:
    """Return E, Ã or None for the identity, and −log det E."""
    if graded is None:
        return jnp.eye(factors.width), factors.inner, 0.0
    if graded.transform is None:
        return jnp.diag(jnp.exp(-graded.log_pivots)), None, graded.log_pivots.sum()
    row_logs = (graded.log_scales - graded.log_pivots)[:, None]
    reduced = linalg.with_tangent(graded.reduced, graded.transform @ rotated_inner(factors, graded.rotation))
    unit = graded.transform * _capped_exp(row_logs - graded.log_scales)
    return unit, reduced * _capped_exp(row_logs + graded.log_scales), graded.log_pivots.sum()


def _capped_exp(logs: jax.Array) -> jax.Array:
    """Return a factor that is too large only where it meets an exact zero."""
    return jnp.exp(jnp.minimum(logs, _largest_log()))


def _rows(
    factors: Factors, log_weights: jax.Array, graded: Grading | None, items: jax.Array | None, inner: Any = None
) -> jax.Array:
    """Return rows of F, or where F is diagonal their one entry. Graded rows need W for their derivatives."""
    logs = (log_weights if items is None else jnp.where(items >= 0, take(log_weights, items), -jnp.inf)) / 2
    if graded is None:
        roots = jnp.exp(jnp.minimum(logs, _plain_limit() / 2))
        return roots if factors.features is None else factors.rows(items) * roots[:, None]
    if factors.features is None:
        return jnp.exp(logs - take(graded.log_scales, items)) * take(factors.scales, items)
    assert graded.counts is not None and graded.rotation is not None
    counts = graded.counts if items is None else entries_of(graded.counts, items)
    logs, is_used = logs[:, None] - graded.log_scales, jnp.arange(factors.width) < counts[:, None]
    rotated = factors.rows(items) @ (factors.scales[:, None] * graded.rotation)
    rows = rotated * is_used * _capped_exp(logs)
    if inner is None:
        return rows
    # An unused axis has a huge factor, which magnifies what cancels in a derivative: in the first the skew part of W,
    # and in the second terms of order one.
    limit, terms = np.log(1e-4 / wide_eps()), jnp.abs(rows) @ (jnp.abs(inner) + jnp.abs(inner).T)
    log_terms = jnp.log(terms * jnp.linalg.norm(rotated, axis=1, keepdims=True)) + logs
    slope = jnp.where(~is_used & ((logs > _largest_log()) | (log_terms > limit)), jnp.nan, 1)
    curvature = jnp.where(~is_used & (2 * logs > limit), jnp.nan, 0)
    return linalg.with_tangent(rotated * is_used, _distrusted(rotated, slope, curvature)) * _capped_exp(logs)


@jax.custom_jvp
def _distrusted(value: jax.Array, slope: jax.Array, curvature: jax.Array) -> jax.Array:
    """Return `value`, with first and second derivatives that are NaN where these two are."""
    return linalg.batched_like(value, slope + curvature)


@_distrusted.defjvp
def _distrusted_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    value, slope, curvature = primals
    return _distrusted(*primals), tangents[0] * linalg.with_tangent(slope, curvature * value)
