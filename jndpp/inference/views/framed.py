"""A plain kernel in its canonical frame, which knows the rank and never gathers sharded features."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.inference.size_weights import log_size_weights_on_host
from jndpp.inference.views.subsets import Scored, log_minors
from jndpp.inference.views.weighted import Weighted
from jndpp.kernels.canonical import Frame, has_uneven_rows, is_in_doubt, rebase
from jndpp.kernels.kernel import Kernel, MarginalKernel
from jndpp.kernels.parts import Parts, parts_of
from jndpp.kernels.subsets import size_of
from jndpp.numerics import linalg
from jndpp.numerics.checks import is_traced
from jndpp.numerics.devices import compiled, constant


class Framed(NamedTuple):
    kernel: Kernel
    frame: Frame
    parts: Parts

    def largest(self) -> int:
        return self.parts.largest if is_traced(self) else int(self.frame.rank)

    def log_prob(self, items: jax.Array, *, fixed_size: bool) -> Scored:
        if fixed_size and is_traced(self):
            return Weighted(self.parts).log_prob(items, fixed_size=True)
        return self._log_prob(items, constant(self._log_size_weights(), self.parts.dtype) if fixed_size else None)

    @compiled
    def log_marginal(self, items: jax.Array) -> jax.Array:
        marginal = self.marginal()
        values = self._log_minors(parts_of(marginal), items).values
        return jnp.where(jnp.isfinite(marginal.inner).all(), values, jnp.nan)

    @compiled
    def log_normalizer(self) -> jax.Array:
        _, inner, gram = rebase(self.kernel, self.frame)
        return linalg.log_det(linalg.identity_like(inner) + inner @ gram)

    @compiled
    def marginal(self) -> MarginalKernel:
        features, inner, gram = rebase(self.kernel, self.frame)
        return MarginalKernel._unchecked(features, linalg.inverse(linalg.identity_like(inner) + inner @ gram) @ inner)

    @compiled
    def inclusion_probs(self) -> jax.Array:
        marginal = self.marginal()
        probs = ((marginal.features @ linalg.symmetric_part(marginal.inner)) * marginal.features).sum(axis=1)
        return linalg.with_tangent(jnp.clip(probs, 0, 1), probs)

    @compiled
    def expected_size(self) -> jax.Array:
        _, inner, gram = rebase(self.kernel, self.frame)
        return (linalg.inverse(linalg.identity_like(inner) + inner @ gram) * (inner @ gram).T).sum()

    def size_probs(self) -> jax.Array:
        if is_traced(self):
            return Weighted(self.parts).size_probs()
        weights = self._log_size_weights()
        with np.errstate(invalid="ignore"):
            return constant(np.exp(weights - np.logaddexp.reduce(weights)), self.parts.dtype)

    def level_for(self, size: jax.Array) -> jax.Array:
        return Weighted(self.parts).level_for(size)

    def _log_size_weights(self) -> np.ndarray:
        return log_size_weights_on_host(np.asarray(self.frame.inner), int(self.frame.rank))

    @compiled
    def _log_prob(self, items: jax.Array, by_size: jax.Array | None) -> Scored:
        normalizers = self.log_normalizer() if by_size is None else by_size.at[size_of(items)].get(mode="clip")
        scored = self._log_minors(self.parts, items).divided_by(normalizers)
        return scored._replace(condition=jnp.zeros_like(scored.condition))  # The frame has given that warning.

    def _log_minors(self, parts: Parts, items: jax.Array) -> Scored:
        # A traced frame may have missed short rows. They do not count in the normaliser, but they do in the rank.
        unsure = is_in_doubt(self.frame) & has_uneven_rows(self.kernel.features)
        scored = log_minors(parts, items, strict=unsure)
        too_large = (size_of(items) > self.frame.rank) & ~unsure & ~jnp.isnan(scored.values)
        return scored._replace(values=jnp.where(too_large, -jnp.inf, scored.values))
