"""Drawing from a mixture: choose a component, factorise it, and draw.

Write P_t for the process of tL. A set of k items has P(Y) = P_t(Y) · t^−k · det(I + tL) / det(I + L), so for any t

    P(A ⊆ Y, |Y| = k) = B · P_t(|Y| = k given A ⊆ Y),    B = t^−k · P_t(A ⊆ Y) · det(I + tL) / det(I + L).

So it is exact to choose a component by its weight times B, to draw from its P_t given A, and to start again unless the
draw has k items. The least B takes the fewest tries. Likewise a set that is not empty has B = det(I + tL) / (t det(I +
L)) for any t ≥ 1, if a draw is kept with probability t^(1 − |Y|).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.inference.components import Normalized, each_component, log_priors
from jndpp.inference.factors import Factors
from jndpp.inference.marginal import coins_and_weights, constant_marginal
from jndpp.inference.probability import marginal_minor
from jndpp.inference.scale import at_scale, given_fault, scale_for
from jndpp.kernels.mixture import Mixture
from jndpp.kernels.subsets import entries_of, is_subset, size_of, take
from jndpp.numerics import linalg
from jndpp.numerics.loops import only_if
from jndpp.numerics.pytrees import Frozen, exportable, pytree, static
from jndpp.numerics.status import Fault, Status, fault, first_of
from jndpp.numerics.wide import widen
from jndpp.sampling.exact import Exact, Request
from jndpp.sampling.randomness import pick, uniform
from jndpp.sampling.result import Sample, drawn, united, until_accepted

# The log t of a ladder. Wider gaps between them would take more tries, the more so the larger the size.
_RUNGS, _MAX_SIZE = np.arange(-3.5, 2.6, 0.5), 150
MAX_LADDER_ELEMENTS = 2**26 // len(_RUNGS)


@exportable
class Choice(NamedTuple):
    """For each component, the log of its weight times B, and log t as in `Scaled`; and why none can be drawn from."""

    log_weights: Any
    offsets: Any
    log_scales: Any
    fault: Fault


@exportable
class Ladder(NamedTuple):
    """Each component's log det(I + tL) `[C, rungs]` and W `[C, rungs, d, d]`, which give B with no pass over the items.

    W is NaN where it had to be graded.
    """

    log_normalizers: jax.Array
    inners: jax.Array

    @classmethod
    def of(cls, mixture: Mixture, factors: Factors) -> "Ladder":
        def at_rung(own: Factors) -> tuple[jax.Array, jax.Array]:
            found = constant_marginal(own)
            return found.log_normalizer, jnp.where(found.is_graded, jnp.nan, found.inner).astype(mixture.kernel.dtype)

        return cls(*each_component(mixture, factors, lambda own: lax.map(lambda t: at_rung(own.tilted(t)), _RUNGS)))

    def choice(
        self, mixture: Mixture, factors: Factors, whole: Normalized, request: Request
    ) -> tuple[Choice, jax.Array]:
        """Return a choice, and whether its weights are accurate and its tries likely to succeed."""
        (given, size), logs = request, widen(self.log_normalizers)
        if size is None:
            rungs = jnp.full(len(logs), np.flatnonzero(_RUNGS == 0)[0])
        else:
            rungs = jnp.argmin(logs - request.num_others * _RUNGS, axis=1)
        log_scales, components, is_usable = jnp.asarray(_RUNGS)[rungs], jnp.arange(len(logs)), jnp.array(True)
        log_weights = whole.log_weights + logs[components, rungs] - (0 if size is None else size * log_scales)
        if given is not None:

            def log_contained(log_quality: jax.Array, inner: jax.Array) -> tuple[jax.Array, jax.Array]:
                log1p_odds, log_weights = coins_and_weights(take(factors.diagonal, given), log_quality)
                rows = factors.rows(given) * jnp.exp(log_weights / 2)[:, None]
                log1p_odds = jnp.zeros(len(given)) if log1p_odds is None else log1p_odds
                value, sensitivity = marginal_minor(rows, widen(inner), log1p_odds, given)
                is_banned = ((log_quality == -jnp.inf) & (given >= 0)).any()
                return jnp.where(is_banned, -jnp.inf, value), is_banned | (sensitivity < 300)

            own = take(factors.log_quality, given) + widen(take(mixture.log_quality.T, given)).T + log_scales[:, None]
            values, is_accurate = jax.vmap(log_contained)(own, self.inners[components, rungs])
            log_weights, is_usable = log_weights + values, is_accurate.all() & is_subset(given, factors.num_items)
        shares = jax.nn.softmax(log_weights)
        is_within = True if size is None else (rungs > 0) & (rungs < len(_RUNGS) - 1) & (size <= _MAX_SIZE)
        return Choice(log_weights, 0 * log_scales, log_scales, fault()), is_usable & ((shares * is_within).sum() > 0.5)


def plain_choice(mixture: Mixture, factors: Factors, whole: Normalized) -> Choice:
    """Return the choice for a sample with no request, which with an `empty_prob` is one that is not empty."""
    if mixture.empty_prob is None:
        zeros = jnp.zeros(len(mixture.log_weights))
        return Choice(log_priors(mixture), zeros, zeros, fault())

    def of_component(own: Factors) -> tuple[jax.Array, jax.Array]:
        mean, variance = constant_marginal(own).moments()
        log_scale = jnp.maximum(-linalg.finite_or_zero(linalg.safe_log(mean)), 0) * jnp.where(
            variance > 1.5 * mean, 0.5, 1
        )
        return jnp.where(mean > 0, constant_marginal(own.tilted(log_scale)).log_normalizer, -jnp.inf), log_scale

    logs, log_scales = each_component(mixture, factors, of_component)
    log_weights = whole.log_weights + logs - _fewest_items(factors) * log_scales
    return Choice(log_weights, 0 * log_scales, log_scales, whole.fault)


def _fewest_items(factors: Factors) -> Any:
    """Return the size of the smallest sets that are not empty: 2 for a kernel with only a skew part."""
    if factors.symmetric or factors.diagonal is not None or factors.inner is None:
        return 1
    return jnp.where(linalg.symmetric_part(factors.inner).any(), 1, 2)


def exact_choice(mixture: Mixture, factors: Factors, whole: Normalized, request: Request) -> Choice:
    """Return the choice for a request, at a search for t in each component."""
    given, size = request

    def of_component(own: Factors) -> Any:
        if size is None:
            found, offset, log_scale = constant_marginal(own.given(given)), jnp.zeros(()), jnp.zeros(())
            why = first_of(given_fault(found, given), found.fault)
        else:
            offset, log_scale, found, _, is_reached = scale_for(own, size, given)
            why = first_of(found.fault, fault(~is_reached, Status.NO_SUCH_SIZE))
        log_bound = found.log_normalizer - (0 if size is None else request.num_others * (log_scale - offset))
        if given is not None:
            log_bound += (entries_of(own.log_quality, given) - entries_of(found.factors.log_quality, given)).sum()
        return jnp.where(why.ok, log_bound, -jnp.inf), offset, log_scale, why

    logs, offsets, log_scales, faults = each_component(mixture, factors, of_component)
    log_weights = whole.log_weights + logs
    # A component that cannot meet the request is left out. If none can, the likeliest says why.
    is_lost = faults.is_(Status.LOST_DIGITS).any() & (size is None)
    why = jax.tree.map(lambda each: each[jnp.argmax(whole.log_weights)], faults)
    why = first_of(fault(is_lost, Status.LOST_DIGITS), why, fault(True, Status.NOT_EMPTY))
    return Choice(log_weights, offsets, log_scales, why.where(is_lost | ~(log_weights > -jnp.inf).any()))


@pytree
class Choosing(Frozen):
    """All that the draws for one request to a mixture share."""

    factors: Factors
    log_quality: jax.Array
    choice: Choice
    request: Request
    log_empty: jax.Array | None
    method: str = static()

    @classmethod
    def of(
        cls,
        mixture: Mixture,
        factors: Factors,
        whole: Normalized,
        plain: Any,
        ladder: Ladder | None,
        request: Request,
        method: str,
    ) -> "Choosing":
        """`plain` gives the `plain_choice`, which a prepared mixture has kept."""
        given, size = request
        has_no_items = jnp.array(True) if given is None else size_of(given) == 0
        if given is None and size is None:
            choice = plain()
        else:
            exact = lambda _: exact_choice(mixture, factors, whole, request)  # noqa: E731
            if ladder is None:
                choice = exact(None)
            else:
                choice, is_usable = ladder.choice(mixture, factors, whole, request)
                choice = only_if(~is_usable, exact, choice)
            if size is None and mixture.empty_prob is not None:
                choice = only_if(has_no_items, lambda _: plain(), choice)
            choice = choice._replace(fault=first_of(whole.fault, choice.fault))
        log_empty = None
        if mixture.empty_prob is not None and size is None:
            log_empty = jnp.where(has_no_items, whole.log_empty, jnp.nan)
        elif size is not None:
            is_empty = has_no_items & (size == 0)
            found = first_of(whole.fault, fault(whole.log_empty == -jnp.inf, Status.NO_SUCH_SIZE))
            found = jax.tree.map(lambda *both: jnp.where(is_empty, *both), found, choice.fault)
            choice = choice._replace(fault=first_of(found, fault(request.num_others < 0, Status.NO_SUCH_SIZE)))
            log_empty = jnp.where(is_empty, 0.0, jnp.nan)
        return cls(factors, mixture.log_quality, choice, request, log_empty, method)

    def draw(self, key: jax.Array, width: int) -> tuple[Sample, Fault]:
        """`log_empty` is the log of the probability of answering with the empty set, or NaN if it is not set apart."""
        (given, size), choice, dtype = self.request, self.choice, self.log_quality.dtype

        def of_a_component(key: jax.Array) -> tuple[Sample, jax.Array, Fault]:
            choice_key, draw_key = jax.random.split(key)
            u = uniform(choice_key, (2,))
            at = pick(jax.nn.softmax(choice.log_weights), u[0])
            factors = self.factors.tilted(widen(linalg.entry(self.log_quality, at)))
            own = constant_marginal(at_scale(factors, choice.offsets[at], choice.log_scales[at]).given(given))
            draw = Exact.of(own, self.method, dtype, given).draw(draw_key, width)
            if size is not None:
                return draw, draw.ok & (draw.size == self.request.num_others), own.fault
            surplus = draw.size - _fewest_items(self.factors)
            is_kept = ~draw.ok | ((surplus >= 0) & (jnp.log(u[1]) <= -surplus * choice.log_scales[at]))
            return draw._replace(ok=draw.ok & own.fault.ok), is_kept, own.fault

        if (log_empty := self.log_empty) is None:
            draw, _, found = of_a_component(key)
            is_valid = ~jnp.isnan(choice.log_weights).any()
            return united(draw, given), first_of(choice.fault, found, fault(~is_valid, Status.INVALID))

        def attempt(key: jax.Array) -> tuple[Sample, jax.Array]:
            draw, is_kept, _ = of_a_component(key)
            return draw, is_kept | (jnp.isnan(log_empty) & (size is None))

        empty_key, key = jax.random.split(key)
        is_empty = jnp.log(uniform(empty_key, ())) <= log_empty
        draw, unlikely = until_accepted(key, attempt, choice.fault.ok & ~is_empty)
        draw = drawn(jnp.where(is_empty, -1, draw.items), draw.ok | is_empty, jnp.maximum(draw.num_proposals, 1))
        return united(draw, given), first_of(choice.fault, unlikely.where(~is_empty & (size is not None)))
