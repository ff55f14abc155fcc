"""Drawing from a mixture: choose a component, and draw from it.

Write P_t for the process of tL. A set of k items has P(Y) = P_t(Y) · t^−k · det(I + tL) / det(I + L), so for any t

    P(A ⊆ Y, |Y| = k) = B · P_t(|Y| = k given A ⊆ Y),    B = t^−k · P_t(A ⊆ Y) · det(I + tL) / det(I + L).

So it is exact to choose a component by its weight times B, to draw from its P_t given A, and to start again unless the
draw has k items. The least B takes the fewest tries. Likewise the sets of at least k items have that B for any t ≥ 1,
if a draw is kept with probability t^(k − |Y|). So a component that is nearly always empty can give a set that is not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jndpp.inference.components import Normalized, each_component, log_priors
from jndpp.inference.factors import Factors
from jndpp.inference.marginal import constant_marginal
from jndpp.inference.scale import at_scale, given_fault, scale_for
from jndpp.kernels.mixture import Mixture
from jndpp.kernels.subsets import PADDING, entries_of, size_of
from jndpp.numerics import linalg
from jndpp.numerics.loops import only_if
from jndpp.numerics.pytrees import Frozen, exportable, pytree, static
from jndpp.numerics.status import Fault, Status, fault, first_of
from jndpp.numerics.wide import wide_eps, widen
from jndpp.sampling.exact import Exact, Request
from jndpp.sampling.randomness import pick, uniform
from jndpp.sampling.result import Sample, drawn, united, until_accepted


@exportable
class Choice(NamedTuple):
    """For each component, the log of its weight times B, and log t as in `Scaled`.

    Attributes:
        fewest: with no size, the k of those B, less the given items.
        fault: why no component can be drawn from.
        log_levels: with a size, where the thinning of a `Tabled` starts.
    """

    log_weights: Any
    offsets: Any
    log_scales: Any
    fewest: Any
    fault: Fault
    log_levels: Any = None

    def with_logs(self, change: Callable[[Any], Any]) -> "Choice":
        return Choice(change(self.log_weights), change(self.offsets), change(self.log_scales), self.fewest, self.fault)


def plain_choice(mixture: Mixture, factors: Factors, whole: Normalized) -> Choice:
    """Return the choice for a sample with no request, which with an `empty_prob` is one that is not empty."""
    if mixture.empty_prob is None:
        zeros = jnp.zeros(len(mixture.log_weights))
        return Choice(log_priors(mixture), zeros, zeros, jnp.int32(0), whole.fault)

    def of_component(own: Factors) -> tuple[jax.Array, jax.Array]:
        mean, variance = (found := constant_marginal(own)).moments()
        # The part of the mean that comes from pairs grows with t², and shows in the variance.
        pairs = jnp.where(variance > (1 + wide_eps() ** 0.5) * mean, variance - mean, 0)
        log_scale = jnp.maximum(-linalg.finite_or_zero(linalg.safe_log(jnp.maximum(mean, jnp.sqrt(pairs)))), 0)
        scaled = only_if(
            log_scale > 0, lambda _: constant_marginal(own.tilted(log_scale)).log_normalizer, found.log_normalizer
        )
        return jnp.where(mean > 0, scaled, -jnp.inf), log_scale

    logs, log_scales = each_component(mixture, factors, of_component)
    fewest = jnp.int32(1)
    if not (factors.symmetric or factors.diagonal is not None or factors.inner is None):
        fewest += ~linalg.symmetric_part(factors.inner).any()  # A skew part alone gives no single items.
    return Choice(whole.log_weights + logs - fewest * log_scales, 0 * log_scales, log_scales, fewest, whole.fault)


def searched_choice(mixture: Mixture, factors: Factors, whole: Normalized, request: Request) -> Choice:
    """Return the choice for a request, at a search for t in each component."""
    given, size = request

    def of_component(own: Factors) -> Any:
        if size is None:
            found, offset, log_scale = constant_marginal(own.given(given)), jnp.zeros(()), jnp.zeros(())
            why = first_of(given_fault(found, given), found.fault)
        else:
            offset, log_scale, found, _, is_reached = scale_for(own, size, given)
            is_relevant = is_reached | ~found.fault.is_(Status.LOST_DIGITS)
            why = first_of(found.fault.where(is_relevant), fault(~is_reached, Status.NO_SUCH_SIZE))
        log_bound = found.log_normalizer - (0 if size is None else request.num_others * (log_scale - offset))
        if given is not None:
            log_bound += (entries_of(own.log_quality, given) - entries_of(found.factors.log_quality, given)).sum()
        return jnp.where(why.ok, log_bound, -jnp.inf), offset, log_scale, why

    logs, offsets, log_scales, faults = each_component(mixture, factors, of_component)
    log_weights = whole.log_weights + logs
    # A component that cannot meet the request is left out. If none can, the likeliest says why.
    is_lost = faults.is_(Status.LOST_DIGITS).any()
    why = jax.tree.map(lambda each: each[jnp.argmax(whole.log_weights)], faults)
    why = first_of(fault(is_lost, Status.LOST_DIGITS), why, fault(True, Status.NOT_EMPTY))
    why = first_of(whole.fault, why.where(is_lost | ~(log_weights > -jnp.inf).any()))
    return Choice(log_weights, offsets, log_scales, jnp.int32(0), why)


@pytree
class Afresh(Frozen):
    """Draws from a component by factorising it."""

    may_decline = False

    factors: Factors
    log_quality: jax.Array
    method: str = static()

    def draw(self, key: jax.Array, at: jax.Array, choice: Choice, request: Request, width: int) -> Sample:
        factors = self.factors.tilted(widen(linalg.entry(self.log_quality, at)))
        own = constant_marginal(at_scale(factors, choice.offsets[at], choice.log_scales[at]).given(request.given))
        draw = Exact.of(own, self.method, self.log_quality.dtype, request.given).draw(key, width)
        return draw._replace(ok=draw.ok & own.fault.ok)


@pytree
class Choosing(Frozen):
    """All that the draws for one request to a mixture share.

    Attributes:
        components: an `Afresh`, or the `Tabled` of `tabled.py`.
        log_empty: the log of the probability of answering with the empty set, without a draw.
    """

    components: Any
    choice: Choice
    request: Request
    log_empty: jax.Array

    @classmethod
    def of(
        cls,
        mixture: Mixture,
        components: Any,
        whole: Normalized,
        request: Request,
        plain: Callable[[], Choice],
        for_request: Callable[[], Choice],
    ) -> "Choosing":
        given, size = request
        has_no_items = jnp.array(True) if given is None else (given == PADDING).all()
        choice = plain() if given is None and size is None else for_request()
        if size is not None:
            is_empty = has_no_items & (size == 0)
            if_empty = first_of(whole.fault, fault(whole.log_empty == -jnp.inf, Status.NO_SUCH_SIZE))
            too_small = fault(request.num_others < 0, Status.NO_SUCH_SIZE)
            found = first_of(if_empty.where(is_empty), choice.fault.where(~is_empty), too_small)
            return cls(components, choice._replace(fault=found), request, jnp.where(is_empty, 0.0, -jnp.inf))
        if mixture.empty_prob is None:
            return cls(components, choice, request, jnp.full((), -jnp.inf))
        choice = choice if given is None else only_if(has_no_items, lambda _: plain(), choice)
        return cls(components, choice, request, jnp.where(has_no_items, whole.log_empty, -jnp.inf))

    @property
    def fault(self) -> Fault:
        return self.choice.fault

    def draw(self, key: jax.Array, width: int) -> tuple[Sample, Fault]:
        (given, size), choice = self.request, self.choice
        shares, num_given = jax.nn.softmax(choice.log_weights), 0 if given is None else size_of(given)

        def attempt(key: jax.Array) -> tuple[Sample, jax.Array]:
            choice_key, draw_key = jax.random.split(key)
            u = uniform(choice_key, (2,))
            draw = united(self.components.draw(draw_key, at := pick(shares, u[0]), choice, self.request, width), given)
            if size is not None:
                return draw, draw.ok & (draw.size == size)
            # A draw that overflows would mostly not have been kept.
            surplus = jnp.where(draw.ok, draw.size, jnp.maximum(width + 1, num_given + 2)) - num_given - choice.fewest
            return draw, (surplus >= 0) & (jnp.log(u[1]) <= -surplus * choice.log_scales[at])

        # A draw that is declined is made again by the other kind of `components`, which needs numbers of its own.
        may_decline = self.components.may_decline
        empty_key, *keys = jax.random.split(key, 3)
        is_empty = jnp.log(uniform(empty_key, ())) <= self.log_empty
        draw, unlikely = until_accepted(keys[may_decline], attempt, self.fault.ok & ~is_empty)
        draw = drawn(jnp.where(is_empty, PADDING, draw.items), draw.ok | is_empty, jnp.maximum(draw.num_proposals, 1))
        gave_up = ~unlikely.ok & ~is_empty & (size is not None or may_decline)
        return draw, first_of(self.fault, fault(gave_up, Status.DECLINED if may_decline else Status.UNLIKELY_SIZE))
