"""Given items for a prepared kernel with a diagonal, with no pass over the catalogue.

A sample is the union of a low-rank draw S, with the marginal kernel K, and a Bernoulli part. A given item j is in it
either through S or, with probability pⱼ, through the Bernoulli part. So S is weighted by Π (pⱼ + (1 − pⱼ) [j ∈ S]).
Multiplied out, that is a mixture over the subset T of the given items that S is forced to contain, with weights
det(K_T) Π (1 − pⱼ) / pⱼ over T: a small NDPP of its own.
"""

import jax
import jax.numpy as jnp

from jndpp.kernels.parts import Parts
from jndpp.kernels.subsets import PADDING, entries_of, is_subset, membership, rows_of
from jndpp.numerics.pytrees import frozen_pytree
from jndpp.sampling.plans.direct import Direct
from jndpp.sampling.steps.algorithm import Drawer, Request
from jndpp.sampling.steps.result import Sample, finish
from jndpp.sampling.steps.wrappers import WithBernoulli

# The log-odds that stand for pⱼ = 0. They are finite, and far beyond what any dtype can tell from certainty.
_MAX_LOG_ODDS = 200.0


@frozen_pytree
class GivenWithBernoulli(Drawer):
    """Draws T, then S given T, and adds the Bernoulli part and the given items.

    Attributes:
        union: draws S and the Bernoulli part.
        basis: `[M, r]`, with K = basis · marginal · basisᵀ.
        marginal: `[r, r]`.
        bernoulli_probs: p, `[M]`.
    """

    union: WithBernoulli
    basis: jax.Array
    marginal: jax.Array
    bernoulli_probs: jax.Array

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        (forced_key, rest_key), given = jax.random.split(key), request.given
        bernoulli_probs = entries_of(self.bernoulli_probs, given)
        log_odds = jnp.minimum(jnp.log1p(-bernoulli_probs) - jnp.log(bernoulli_probs), _MAX_LOG_ODDS)
        over_given = Direct(
            Parts(
                features=rows_of(self.basis, given),
                inner=self.marginal,
                diagonal=None,
                log_quality=log_odds,
                symmetric=None,
            )
        )
        forced = over_given.draw(forced_key, Request(given=None, size=None), len(given))
        is_forced = membership(forced.items, len(given))
        draw = self.union.draw_around(
            rest_key, Request(given=jnp.where(is_forced, given, PADDING), size=None), given, width
        )
        valid = is_subset(given, len(self.basis)) & (is_forced | (bernoulli_probs > 0) | (given < 0)).all()
        return finish(draw.items, draw.size, draw.num_proposals, draw.ok & forced.ok & valid, width)

    def working_elements(self, width: int) -> int:
        return self.union.working_elements(width) + 8 * self.marginal.size
