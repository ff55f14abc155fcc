"""A mixture. A subset's determinant is shared by the components, and is computed once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jndpp.inference.components import ComponentFactors, Components
from jndpp.inference.k_dpp import rough_size_probs, size_normalizers
from jndpp.inference.views.ensemble import Ensemble
from jndpp.inference.views.subsets import Scored, log_minors, total_quality
from jndpp.kernels.subsets import size_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled, map_in_chunks, only_if

# With more possible sizes than this, their probabilities come from one transform a component, to within about 1e-6.
_MANY_SIZES = 256
# A probability that was found that way serves as a normaliser above this.
_ROUGHLY_ENOUGH = 1e-3


class Mixed(NamedTuple):
    components: Components
    factors: ComponentFactors

    def largest(self) -> int:
        return self.components.parts.largest

    @compiled
    def log_prob(self, items: jax.Array, *, fixed_size: bool) -> Scored:
        parts, elements = self.components.parts, items.shape[-1] * len(self.factors.offsets)
        scored = log_minors(parts, items, strict=True)
        mixed = map_in_chunks(
            lambda y: linalg.log_sum_exp(self.factors.log_joint(y)), items, items.shape[:-1], elements
        )
        scored = scored._replace(values=scored.values + total_quality(parts.qualities(), items) + mixed)
        if not fixed_size:
            return scored
        sizes, most = size_of(items), min(items.shape[-1], parts.largest)
        wanted = jnp.zeros(most + 1, bool).at[sizes].set(True, mode="drop")
        return scored.divided_by(
            self._log_size_probs(wanted, max(1, min(sizes.size, most + 1))).at[sizes].get(mode="clip")
        )

    @compiled
    def log_marginal(self, items: jax.Array) -> jax.Array:
        each = self.components.map(lambda parts: Ensemble(parts).log_marginal(items))
        return linalg.log_sum_exp(jnp.moveaxis(each, 0, -1) + self.components.log_weights)

    @compiled
    def inclusion_probs(self) -> jax.Array:
        return self._mean(self.components.map(lambda parts: Ensemble(parts).inclusion_probs()))

    @compiled
    def inclusion_probs_at(self, size: Any, *, most: int) -> tuple[jax.Array, jax.Array]:
        """log P(size), and P(i ∈ Y) given it."""
        log_e, probs = self.components.map(lambda parts: Ensemble(parts).inclusion_probs_at(size, most=most))
        total = linalg.log_sum_exp(joint := log_e + self.factors.offsets)
        return total, jnp.exp(joint - total) @ jnp.where(joint[:, None] == -jnp.inf, 0, probs)

    @compiled
    def expected_size(self) -> jax.Array:
        return self.inclusion_probs().sum()

    @compiled
    def size_probs(self) -> jax.Array:
        if self.largest() > _MANY_SIZES:
            spare = self.components.parts.num_sizes - self.largest() - 1
            return jnp.pad(self._mean(self.components.map(rough_size_probs)), (0, spare))
        return self._mean(self.components.map(lambda parts: Ensemble(parts).size_probs()))

    @compiled
    def log_scale_for(self, size: jax.Array) -> jax.Array:
        """`[C, 1]`. A component with no weight stays as it is."""
        log_c = self.components.map(lambda parts: Ensemble(parts).log_scale_for(size))
        return jnp.where(self.components.log_weights == -jnp.inf, 0, log_c)[:, None]

    def _mean(self, values: jax.Array) -> jax.Array:
        return jnp.exp(self.components.log_weights) @ values

    def _log_size_probs(self, wanted: jax.Array, at_most: int) -> jax.Array:
        def exactly(_: jax.Array | None) -> jax.Array:
            each = self.components.map(lambda parts: size_normalizers(parts, wanted, at_most).logs())
            return linalg.log_sum_exp(each.T + self.factors.offsets)

        if self.largest() <= _MANY_SIZES:
            return exactly(None)
        rough = self.size_probs()[: len(wanted)]
        return only_if((wanted & ~(rough > _ROUGHLY_ENOUGH)).any(), exactly, linalg.safe_log(rough))
