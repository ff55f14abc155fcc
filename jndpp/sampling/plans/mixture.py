"""Sampling a mixture of C L-ensembles over M items: choose a component, and then draw from it.

The components share one kernel with d features, and each multiplies it by qualities of its own. L is the kernel of one
component, and Y is a sample. A request may name given items that Y must contain, and a size. A component is then chosen
in proportion to its weight in the mixture times its probability of meeting the request.

Those probabilities take a pass over the items for each component. A prepared mixture avoids that with a `Ladder`, which
holds each component's marginal kernel at a few scales t of its L. For a size it gives a rejection sampler: choose a
component and its t, draw from tL, and start again unless the size fits. `ladder.py` derives the weights for this.

A mixture with an `empty_prob` is a hurdle model: the empty set has that probability, and the other sets share the rest
in their usual proportions. `MixtureDrawer._draw_with_hurdle` derives its sampler.

A `Drawer` is an object whose method `draw` makes one sample, in a buffer of `width` slots. A sample that does not fit
is a failure, and is never cut short. A "plan" is a drawer that has been set up for one kernel and request. `Parts`
holds the arrays of one kernel. A subset is an array of item numbers, filled up with `PADDING`, which is −1.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.inference.components import Components, Hurdle
from jndpp.inference.k_dpp import log_size_normalizer
from jndpp.inference.views.ensemble import Ensemble
from jndpp.kernels.minors import can_contain
from jndpp.kernels.parts import Parts
from jndpp.kernels.subsets import PADDING, size_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import cond, only_if, while_loop
from jndpp.numerics.pytrees import frozen_pytree
from jndpp.sampling.algorithms import ALGORITHMS
from jndpp.sampling.plans.direct import Direct, plain_plan
from jndpp.sampling.plans.ladder import Choice, Ladder
from jndpp.sampling.plans.prepared import prepare_kernel, width_with_bernoulli
from jndpp.sampling.plans.sampler import Limits, Sampler, algorithm_for
from jndpp.sampling.steps.algorithm import KINDS, Drawer, Request
from jndpp.sampling.steps.randomness import pick_by_weight, uniform
from jndpp.sampling.steps.result import Sample, empty_sample, failed_unless
from jndpp.sampling.steps.wrappers import MAX_TRIES, until_size

# In a hurdle model, a component whose log P(Y ≠ ∅) is below this is scaled up until it is about this, so that its
# inclusion probabilities do not underflow. The acceptance test undoes the scaling, so the value changes no probability.
_LOG_RAREST = -30.0
# A component whose log P(Y ≠ ∅) is below this is drawn from with a seed item. Any other needs at most two plain draws
# on average to give a set that is not empty.
_LOG_NEEDS_SEED = math.log(0.5)
_PLAIN_REQUEST = Request(given=None, size=None)


class _HurdleLoop(NamedTuple):
    """The state of the loop in `MixtureDrawer._draw_with_hurdle`.

    Attributes:
        draw: the draw of the last try, or the empty set before the first.
        seed: the item that the next try must contain, or `PADDING` if there is none.
        num_tries: how many tries have been made.
        done: whether `draw` is the result.
    """

    draw: Sample
    seed: jax.Array
    num_tries: jax.Array
    done: jax.Array


@frozen_pytree
class MixtureDrawer(Drawer):
    """A drawer for a mixture. `specialize` must be called with the request before `draw` is.

    Attributes:
        components: the shared kernel, and each component's log-qualities `[C, M]` and log-weight `[C]`.
        hurdle: None unless the mixture has an `empty_prob`. `log_empty` is the log of that probability, `log_gain` the
            log of the factor by which it multiplies the probability of every other set, and `log_nonempty` `[C]` is
            each component's own log P(Y ≠ ∅).
        ladder: the ladder that `prepare` has built, or None.
        method: the name of the algorithm that draws from the chosen component, or `"auto"` to draw with `Direct`,
            which needs no preparation.
        choice: the log-weights `[C]` by which to choose a component for the request, and the log t `[C]` at which to
            draw from each. They come from the ladder if `choice.usable` is True. Otherwise the weights are the exact
            ones given the request, and every t is 1. It is None until `specialize` sets it.
    """

    narrows_to_size = True  # A request for a known size is drawn in buffers of just that width.

    components: Components
    hurdle: Hurdle | None
    ladder: Ladder | None
    method: str = dataclasses.field(metadata={"static": True})
    choice: Choice | None = None

    def specialize(self, request: Request, width: int) -> "MixtureDrawer":
        """Return this drawer with its `choice` set for `request`."""
        (given, size), log_weights = request, self.components.log_weights
        # These weights and t = 1 are right for a plain request. `usable` is False for any choice but the ladder's.
        prior = Choice(log_weights=log_weights, log_scales=jnp.zeros_like(log_weights), usable=jnp.array(False))
        if given is None and size is None:
            return dataclasses.replace(self, choice=prior)

        def exact_choice(_: Any = None) -> Choice:
            """Return the choice with the exact weights. That takes O(CMd²), and many times as long for a size."""
            log_normalizers = 0 if size is None else self.components.log_normalizers()
            log_masses = self.components.map(lambda parts: _log_request_mass(parts, request, width))
            return prior._replace(log_weights=log_weights + log_masses - log_normalizers)

        if self.ladder is None:
            return dataclasses.replace(self, choice=exact_choice())
        from_ladder = self.ladder.choice(self.components, given, size)
        return dataclasses.replace(self, choice=only_if(~from_ladder.usable, exact_choice, from_ladder))

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        """Return one draw, which is a failure if the request has probability zero."""
        assert self.choice is not None
        hurdle, log_weights = self.hurdle, self.choice.log_weights
        if request.size is None and hurdle is not None:
            draw = self._draw_with_hurdle(key, hurdle, request.given, width)
        elif request.size is None or self.ladder is None:
            draw = self._from_a_component(key, request, width)
        else:
            draw = cond(
                self.choice.usable,
                lambda: self._until_size(key, request, width),
                lambda: self._from_a_component(key, request, width),
            )
        possible = jnp.isfinite(linalg.log_sum_exp(log_weights))
        if hurdle is not None and request.size is not None:
            # The hurdle multiplies all sets of one size by the same factor, which matters only if it is zero.
            possible &= jnp.where(request.size == 0, hurdle.log_empty, hurdle.log_gain) > -jnp.inf
        return failed_unless(possible, draw)

    def working_elements(self, width: int) -> int:
        """Return about how many array elements a draw needs, taken to be those of a draw from one bare component."""
        return Direct(self.components.parts).working_elements(width)

    def _choose_component(
        self, key: jax.Array, log_weights: jax.Array, log_scales: jax.Array
    ) -> tuple[jax.Array, Parts]:
        """Return the index of a component drawn by `log_weights` `[C]`, and its kernel tL for `log_scales` `[C]`."""
        component = pick_by_weight(key, jnp.exp(log_weights - log_weights.max()))
        log_factors = self.components.log_quality[component] + log_scales[component]
        return component, self.components.parts.times(log_factors)

    def _drawer_of(self, parts: Parts, request: Request) -> Drawer:
        """Return the drawer for one component's kernel `parts`. A named `method` prepares it anew for each draw."""
        if self.method == "auto":
            return Direct(parts)
        return algorithm_for(prepare_kernel(parts, self.method, None), request.kind)

    def _from_a_component(self, key: jax.Array, request: Request, width: int) -> Sample:
        """Return a draw for `request` from one component, which is chosen and scaled as `self.choice` says."""
        assert self.choice is not None
        choice_key, draw_key = jax.random.split(key)
        _, parts = self._choose_component(choice_key, self.choice.log_weights, self.choice.log_scales)
        return self._drawer_of(parts, request).specialize(request, width).draw(draw_key, request, width)

    def _until_size(self, key: jax.Array, request: Request, width: int) -> Sample:
        """Return a draw from the ladder's rejection sampler: the first try that has the size of `request`.

        Every try chooses its component anew. The ladder's weights leave out each component's chance of hitting the
        size, and it is the rejections that put that factor back. A try that overflows `width` has more items than the
        size, and is rejected like any other.
        """
        (given, size), any_size = request, request._replace(size=None)
        can_succeed = (size <= width) & (given is None or size_of(given) <= size)
        return until_size(key, lambda key: self._from_a_component(key, any_size, width), size, can_succeed, width)

    def _draw_with_hurdle(self, key: jax.Array, hurdle: Hurdle, given: jax.Array | None, width: int) -> Sample:
        """Return a draw of any size from a hurdle model, which contains the subset `given` if there is one.

        If `given` has an item, the empty set is ruled out and the hurdle changes no odds, so the first try of the loop
        below is an ordinary draw and is accepted. Otherwise the result is empty with probability `empty_prob`. If it
        is not, a component is chosen in proportion to its weight times its P(Y ≠ ∅), and Y is drawn from that
        component given Y ≠ ∅, in one of two ways:

        - If the component is empty at most half the time, it is drawn from until a draw is not empty.
        - Otherwise that could take very long. So a seed item i is picked in proportion to P(i ∈ Y), and Y is drawn
          given i ∈ Y. This proposes Y in proportion to Σ_{i ∈ Y} P(i ∈ Y) · P(Y) / P(i ∈ Y) = |Y| · P(Y), and never
          proposes the empty set. Accepting with probability 1 / |Y| leaves P(Y). If the kernel was scaled up to tL
          against underflow, the proposal has a further factor t^|Y|, and the probability of accepting is
          t^(1 − |Y|) / |Y|, which is at most 1.

        Both ways run in one loop, so that the program holds only one copy of the marginal kernel's computation. With a
        seed, a proposal takes two tries: the first has no seed and serves only to pick one, and the second draws Y.
        """
        assert self.choice is not None
        given = jnp.full(0, PADDING, jnp.int32) if given is None else given
        component_key, tries_key, empty_key = jax.random.split(key, 3)
        none_given, dtype = (given == PADDING).all(), hurdle.log_gain.dtype

        # Choose a component, given that the draw is not empty. With no size, every t of `choice` is 1, so the only
        # scale is this one against underflow. For a tiny L, P(Y ≠ ∅) grows about in proportion to t.
        log_scales = jnp.where(none_given, jnp.maximum(_LOG_RAREST - hurdle.log_nonempty, 0), 0)
        log_weights = self.choice.log_weights + jnp.where(none_given, hurdle.log_nonempty, 0)
        component, parts = self._choose_component(component_key, log_weights, log_scales)
        uses_seed = none_given & (hurdle.log_nonempty[component] < _LOG_NEEDS_SEED)

        def one_try(last: _HurdleLoop) -> _HurdleLoop:
            draw_key, seed_item_key, accept_key = jax.random.split(jax.random.fold_in(tries_key, last.num_tries), 3)

            # Draw a set that contains the given items, or the seed if there is one. `with_certain` raises their
            # qualities until a plain draw holds them, and the plan uses the request only to check that it does.
            request = Request(given=jnp.append(given, last.seed), size=None)
            conditioned, _ = parts.with_certain(request.given)
            plan, marginal = plain_plan(conditioned)
            draw = plan.draw(draw_key, request, width)
            if self.method != "auto":
                # Not every method takes given items, so the named one makes only the draws that need none.
                by_method, by_plan = self._drawer_of(parts, _PLAIN_REQUEST), draw
                draw = cond(
                    uses_seed | ~none_given, lambda: by_plan, lambda: by_method.draw(draw_key, _PLAIN_REQUEST, width)
                )

            # If this try lacked the seed that it needs, `marginal` is the component's own, with P(i ∈ Y) on its
            # diagonal. Pick the seed from that and discard the draw. A seed serves one try, and is then cleared.
            def pick_seed(_: jax.Array) -> jax.Array:
                return pick_by_weight(seed_item_key, jnp.maximum(marginal.diagonal(), 0))

            picks_seed = uses_seed & (last.seed < 0)
            seed = only_if(picks_seed, pick_seed, jnp.int32(PADDING))

            # Accept or reject the draw. One that has failed ends the loop too, and is returned as a failure.
            log_accept = jnp.where(uses_seed, -jnp.log(draw.size) - (draw.size - 1) * log_scales[component], 0)
            accepted = (draw.size > 0) & (jnp.log(uniform(accept_key, (), dtype)) <= log_accept)
            return _HurdleLoop(
                draw=draw, seed=seed, num_tries=last.num_tries + 1, done=~picks_seed & (accepted | ~draw.ok)
            )

        # If the result is to be the empty set, the loop is done before it starts.
        is_empty = none_given & (jnp.log(uniform(empty_key, (), dtype, fine_near_zero=True)) <= hurdle.log_empty)
        can_be_nonempty = hurdle.log_gain > -jnp.inf
        start = _HurdleLoop(
            draw=empty_sample(width, ok=True), seed=jnp.int32(PADDING), num_tries=jnp.int32(0), done=is_empty
        )
        end = while_loop(lambda last: can_be_nonempty & ~last.done & (last.num_tries < MAX_TRIES), one_try, start)
        # The count is only a measure of work: the tries here, or the proposals of a named method if those are more.
        num_proposals = jnp.maximum(end.num_tries, end.draw.num_proposals)
        return failed_unless(end.done, end.draw._replace(num_proposals=num_proposals))


def _log_request_mass(parts: Parts, request: Request, width: int) -> jax.Array:
    """Return the log of the probability that a sample from the one kernel `parts` meets `request`.

    With a size, which is at most `width`, the result is not normalised: it is the log of Σ det L_Y over the sets Y that
    meet the request, and the caller must subtract log det(I + L). A size below the number of given items may get a
    negligible mass and not zero. Its draws then fail, since they lack a given item.
    """
    given, size = request
    if size is None:
        return Ensemble(parts).log_marginal(given)
    # Raising the given items' qualities by a huge factor makes the sets that lack one of them negligible in the sum
    # over all sets of this size. It multiplies each of the other sets by exp(`log_boost`), which is taken out again.
    boosted, log_boost = (parts, 0.0) if given is None else parts.with_certain(given)
    log_mass = log_size_normalizer(boosted, size, min(width, parts.size_bound)) - log_boost
    return log_mass if given is None else jnp.where(can_contain(parts, given), log_mass, -jnp.inf)


def mixture_sampler(
    components: Components, hurdle: Hurdle | None, ladder: Ladder | None, method: str, max_size: int | None
) -> Sampler:
    """Return the `Sampler` in which one `MixtureDrawer` serves every kind of request that `method` can.

    The first four arguments are that drawer's attributes. `max_size` is the default width of a result. If it is None,
    the width is min(M, d), which bounds the low-rank part, plus room for the items that a diagonal term is likely to
    add.
    """
    parts, width = components.parts, min(components.parts.features.shape)
    if parts.diagonal is not None:
        width = width_with_bernoulli(width, _bernoulli_probs(components))
    name, kinds = ("mixture", KINDS) if method == "auto" else (method, ALGORITHMS[method].serves)
    drawer = MixtureDrawer(components=components, hurdle=hurdle, ladder=ladder, method=method)
    return Sampler._of(
        routes=dict.fromkeys(kinds, (name, drawer)),
        rank=np.int32(parts.size_bound),
        limits=Limits(num_items=parts.num_items, max_size=max_size or width, size_bound=parts.size_bound),
    )


@compiled
def _bernoulli_probs(components: Components) -> jax.Array:
    """Return the probabilities `[C, M]` with which the diagonal term alone brings each item into a component's sample.

    An item with the quality q and the diagonal δ has the probability qδ / (1 + qδ). A component of no weight gets 0.
    """
    parts = components.parts
    assert parts.diagonal is not None
    bernoulli_probs = jax.nn.sigmoid(components.log_quality + parts.log_qualities() + jnp.log(parts.diagonal))
    return jnp.where(components.log_weights[:, None] > -jnp.inf, bernoulli_probs, 0)
