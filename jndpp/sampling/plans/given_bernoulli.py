"""Drawing samples that contain given items A, from a prepared kernel with a diagonal, with no pass over all M items.

A sample from such a kernel is the union of a low-rank draw S, with the marginal kernel K, and of an independent
"Bernoulli part", which holds each item j with probability pⱼ. A given item can come from either. So conditioning on A
multiplies the probability of S by

    Π over j in A of (pⱼ + (1 − pⱼ) [j ∈ S])    ∝    Σ over T ⊆ A of [T ⊆ S] · Π over j in T of (1 − pⱼ) / pⱼ.

That makes S a mixture over the subsets T of A, whose component T is S conditioned on T ⊆ S. Since P(T ⊆ S) = det K_T,
the component has the weight det K_T · Π (1 − pⱼ) / pⱼ. So T is itself a draw from a small L-ensemble over A, with the
similarity K_A and the qualities (1 − pⱼ) / pⱼ.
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

# Where pⱼ = 0, this stands for the infinite log((1 − pⱼ) / pⱼ). No dtype can tell odds of e²⁰⁰ from certainty.
_MAX_LOG_ODDS = 200.0


@frozen_pytree
class GivenWithBernoulli(Drawer):
    """Draws T, then S given T, and adds the Bernoulli part and the given items.

    Attributes:
        union: draws S and the Bernoulli part.
        basis: `[M, r]`, with K = basis · marginal · basisᵀ.
        marginal: `[r, r]`, the middle factor of K.
        bernoulli_probs: p, `[M]`.
    """

    union: WithBernoulli
    basis: jax.Array
    marginal: jax.Array
    bernoulli_probs: jax.Array

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        """Return one sample with `items` `[width]` that contains `request.given`, a set padded with −1."""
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
        # This is T. Its items are positions in `given`, and not item numbers.
        # Padding in `given` has a row of zeros, and so is never drawn.
        forced = over_given.draw(forced_key, Request(given=None, size=None), len(given))
        is_forced = membership(forced.items, len(given))
        # The request conditions S on T alone. All of A is then added to the result.
        draw = self.union.draw_around(
            rest_key, Request(given=jnp.where(is_forced, given, PADDING), size=None), given, width
        )
        # An item that T left out must be able to come from the Bernoulli part, or else A has probability zero.
        valid = is_subset(given, len(self.basis)) & (is_forced | (bernoulli_probs > 0) | (given < 0)).all()
        return finish(
            draw.items, draw.size, num_proposals=draw.num_proposals, ok=draw.ok & forced.ok & valid, width=width
        )

    def working_elements(self, width: int) -> int:
        """Return about how many array elements a draw needs: those of `union`, and a few `[r, r]` matrices for T."""
        return self.union.working_elements(width) + 8 * self.marginal.size
