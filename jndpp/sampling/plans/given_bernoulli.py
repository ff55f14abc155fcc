"""Given items for a prepared kernel with a diagonal, with no pass over the catalogue.

A given item j is in the union either through the low-rank draw S or, with probability pⱼ, through the Bernoulli part.
So S is weighted by Π (pⱼ + (1 − pⱼ) [j ∈ S]). Multiplied out, that is a mixture over the part T of the given items
that S must contain, with weights det(K_T) Π (1 − pⱼ) / pⱼ over T: a small NDPP of its own.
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

# The log-odds that stand for pⱼ = 0.
_NEVER = 200.0


@frozen_pytree
class GivenWithBernoulli(Drawer):
    """K = basis · marginal · basisᵀ is that of the low-rank part of `union`."""

    union: WithBernoulli
    basis: jax.Array
    marginal: jax.Array
    bernoulli_probs: jax.Array

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        (part_key, rest_key), given = jax.random.split(key), request.given
        bernoulli_probs = entries_of(self.bernoulli_probs, given)
        log_odds = jnp.minimum(jnp.log1p(-bernoulli_probs) - jnp.log(bernoulli_probs), _NEVER)
        small = Direct(Parts(rows_of(self.basis, given), self.marginal, None, log_odds, None))
        part = small.draw(part_key, Request(None, None), len(given))
        held = membership(part.items, len(given))
        draw = self.union.draw_around(rest_key, Request(jnp.where(held, given, PADDING), None), given, width)
        valid = is_subset(given, len(self.basis)) & (held | (bernoulli_probs > 0) | (given < 0)).all()
        return finish(draw.items, draw.size, draw.num_proposals, draw.ok & part.ok & valid, width)

    def working_elements(self, width: int) -> int:
        return self.union.working_elements(width) + 8 * self.marginal.size
