"""Sampling a mixture: choose a component by its weight given the request, and then draw from it.

Given items and a size multiply a component's weight by its probability of meeting them. A prepared mixture avoids
computing that from the items by `ladder.py`. A mixture with an `empty_prob` is a hurdle model: the empty set has that
probability, and the other sets share the rest in their usual proportions.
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

# A component whose log P(Y ≠ ∅) is below this is scaled up to it, lest its probabilities underflow. The acceptance test
# undoes the scaling, so the value changes no probability.
_LOG_RAREST = -30.0


class _Try(NamedTuple):
    """The state of the loop that draws a set that is not empty.

    Attributes:
        draw: the last try's draw.
        seed: the item that the next try must hold, or padding.
        number: how many tries have been made.
        done: whether `draw` is the result.
    """

    draw: Sample
    seed: jax.Array
    number: jax.Array
    done: jax.Array


@frozen_pytree
class MixtureDrawer(Drawer):
    """Draws from a mixture of C components.

    Attributes:
        components: their weights and kernels.
        hurdle: what `empty_prob` changes, or None.
        ladder: what `prepare` has kept, or None.
        method: the algorithm that draws from a component, or `"auto"` to treat it as a bare kernel.
        choice: set by `specialize`. It is the ladder's if it is `usable`, and otherwise has the exact weights given the
            request, at t = 1.
    """

    narrows_to_size = True

    components: Components
    hurdle: Hurdle | None
    ladder: Ladder | None
    method: str = dataclasses.field(metadata={"static": True})
    choice: Choice | None = None

    def specialize(self, request: Request, width: int) -> "MixtureDrawer":
        (given, size), log_weights = request, self.components.log_weights
        choice = Choice(log_weights=log_weights, log_scales=jnp.zeros_like(log_weights), usable=jnp.array(False))

        def log_request_weight(parts: Parts) -> jax.Array:
            """Return log P(given ⊆ Y), or with a size the log of det L_Y summed over the sets that meet the request."""
            if size is None:
                return Ensemble(parts).log_marginal(given)
            certain, added = (parts, 0.0) if given is None else parts.with_certain(given)
            value = log_size_normalizer(certain, size, min(width, parts.largest)) - added
            return value if given is None else jnp.where(can_contain(parts, given), value, -jnp.inf)

        def exact_choice(_: Any = None) -> Choice:
            """Return the choice with the exact weights, in O(CMd²), and many times that for a size."""
            normalizers = 0 if size is None else self.components.log_normalizers()
            return choice._replace(log_weights=log_weights + self.components.map(log_request_weight) - normalizers)

        if given is None and size is None:
            return dataclasses.replace(self, choice=choice)
        from_ladder = None if self.ladder is None else self.ladder.choice(self.components, given, size)
        return dataclasses.replace(
            self,
            choice=exact_choice() if from_ladder is None else only_if(~from_ladder.usable, exact_choice, from_ladder),
        )

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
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
            possible &= jnp.where(request.size == 0, hurdle.log_empty, hurdle.log_gain) > -jnp.inf
        return failed_unless(possible, draw)

    def working_elements(self, width: int) -> int:
        return Direct(self.components.parts).working_elements(width)

    def _choose_component(
        self, key: jax.Array, log_weights: jax.Array, log_scales: jax.Array
    ) -> tuple[jax.Array, Parts]:
        """Return the number of a component drawn by `log_weights` `[C]`, and its kernel at its `log_scales` `[C]`."""
        number = pick_by_weight(key, jnp.exp(log_weights - log_weights.max()))
        return number, self.components.parts.times(self.components.log_quality[number] + log_scales[number])

    def _drawer_of(self, parts: Parts, request: Request) -> Drawer:
        """Return the drawer for one component's kernel `parts`, by this mixture's `method`."""
        if self.method == "auto":
            return Direct(parts)
        return algorithm_for(prepare_kernel(parts, self.method, None), request.kind)

    def _from_a_component(self, key: jax.Array, request: Request, width: int) -> Sample:
        """Return a draw for `request` from one component, chosen by `self.choice`."""
        assert self.choice is not None
        choice_key, draw_key = jax.random.split(key)
        _, parts = self._choose_component(choice_key, self.choice.log_weights, self.choice.log_scales)
        return self._drawer_of(parts, request).specialize(request, width).draw(draw_key, request, width)

    def _until_size(self, key: jax.Array, request: Request, width: int) -> Sample:
        """Return the first draw that has the size, with a new component for each. `ladder.py` shows why."""
        (given, size), any_size = request, request._replace(size=None)
        can_succeed = (size <= width) & (given is None or size_of(given) <= size)
        return until_size(key, lambda key: self._from_a_component(key, any_size, width), size, can_succeed, width)

    def _draw_with_hurdle(self, key: jax.Array, hurdle: Hurdle, given: jax.Array | None, width: int) -> Sample:
        """Return the empty set with its own probability, and otherwise a component's draw given that it is not empty.

        A component that is empty at most half the time is drawn from until it is not. For any other, one try picks a
        seed item in proportion to P(i ∈ Y), and the next draws Y given it. That is accepted with probability 1 / |Y|,
        since each item of Y could have been the seed, and with c^(1 − |Y|) more if the kernel was scaled up by c.

        If `given` has an item, no draw is empty, and the hurdle changes no odds.
        """
        assert self.choice is not None
        given = jnp.full(0, PADDING, jnp.int32) if given is None else given
        keys, none_given, dtype = jax.random.split(key, 3), (given == PADDING).all(), hurdle.log_gain.dtype
        # Choose a component, given that the draw is not empty.
        log_scales = jnp.where(none_given, jnp.maximum(_LOG_RAREST - hurdle.log_nonempty, 0), 0)
        log_weights = self.choice.log_weights + jnp.where(none_given, hurdle.log_nonempty, 0)
        number, parts = self._choose_component(keys[0], log_weights, log_scales)
        uses_seed = none_given & (hurdle.log_nonempty[number] < math.log(0.5))

        def attempt(last: _Try) -> _Try:
            draw_key, seed_key, accept_key = jax.random.split(jax.random.fold_in(keys[1], last.number), 3)
            request = Request(given=jnp.append(given, last.seed), size=None)
            plan, marginal = plain_plan(parts.with_certain(request.given)[0])
            draw = plan.draw(draw_key, request, width)
            if self.method != "auto":
                by_method, direct = self._drawer_of(parts, Request(given=None, size=None)), draw
                draw = cond(
                    uses_seed | ~none_given,
                    lambda: direct,
                    lambda: by_method.draw(draw_key, Request(given=None, size=None), width),
                )
            # A try with no seed only picks one for the next, and its draw is thrown away.
            picks_seed, no_seed = uses_seed & (last.seed < 0), jnp.int32(PADDING)
            seed = only_if(picks_seed, lambda _: pick_by_weight(seed_key, jnp.maximum(marginal.diagonal(), 0)), no_seed)
            log_accept = jnp.where(uses_seed, -jnp.log(draw.size) - (draw.size - 1) * log_scales[number], 0)
            accepted = (draw.size > 0) & (jnp.log(uniform(accept_key, (), dtype)) <= log_accept)
            return _Try(draw=draw, seed=seed, number=last.number + 1, done=~picks_seed & (accepted | ~draw.ok))

        # The loop does not run if the draw is the empty set.
        empty = none_given & (jnp.log(uniform(keys[2], (), dtype, fine=True)) <= hurdle.log_empty)
        can_succeed = hurdle.log_gain > -jnp.inf
        start = _Try(draw=empty_sample(width, ok=True), seed=jnp.int32(PADDING), number=jnp.int32(0), done=empty)
        end = while_loop(lambda last: can_succeed & ~last.done & (last.number < MAX_TRIES), attempt, start)
        return failed_unless(end.done, end.draw._replace(num_proposals=jnp.maximum(end.number, end.draw.num_proposals)))


def mixture_sampler(
    components: Components, hurdle: Hurdle | None, ladder: Ladder | None, method: str, max_size: int | None
) -> Sampler:
    """Return the sampler that draws from each component by `method`, or as from a bare kernel if that is `"auto"`."""
    parts, width = components.parts, min(components.parts.features.shape)
    if parts.diagonal is not None:
        width = width_with_bernoulli(width, _bernoulli_probs(components))
    name, kinds = ("mixture", KINDS) if method == "auto" else (method, ALGORITHMS[method].serves)
    routes = dict.fromkeys(
        kinds, (name, MixtureDrawer(components=components, hurdle=hurdle, ladder=ladder, method=method))
    )
    return Sampler._of(
        routes,
        np.int32(parts.largest),
        Limits(num_items=parts.num_items, max_size=max_size or width, largest=parts.largest),
    )


@compiled
def _bernoulli_probs(components: Components) -> jax.Array:
    """Return each component's Bernoulli probabilities `[C, M]`, which are 0 for a component of no weight."""
    parts = components.parts
    assert parts.diagonal is not None
    bernoulli_probs = jax.nn.sigmoid(components.log_quality + parts.qualities() + jnp.log(parts.diagonal))
    return jnp.where(components.log_weights[:, None] > -jnp.inf, bernoulli_probs, 0)
