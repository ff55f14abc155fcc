"""Probabilities under a mixture of L-ensembles, P(Y) = Σ_c w_c det(L_c,Y) / det(I + L_c).

The components differ only in their qualities, so a subset's determinant is computed once. A mixture with an
`empty_prob` has a hurdle: P(∅) is set to that, and all other subsets are multiplied by one factor, the hurdle's
gain.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.components import ComponentFactors, Components, log_nonempty_mass
from jndpp.inference.k_dpp import rough_size_probs, size_normalizers
from jndpp.inference.views.ensemble import Ensemble
from jndpp.inference.views.subsets import Scored, log_minors, sizes_among, total_quality
from jndpp.kernels.marginal import form_of
from jndpp.kernels.parts import Parts
from jndpp.kernels.subsets import size_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import map_in_chunks, only_if, while_loop

# With more possible sizes than this, their probabilities come from one transform a component, to within about 1e-6.
_MANY_SIZES = 256
# A probability that was found that way serves as a normaliser above this, where it has about three digits.
_MIN_ROUGH_NORMALIZER = 1e-3
# A hurdle's gain multiplies the error of those rough probabilities too. This round choice lets it grow about sevenfold
# before the slower, exact probabilities are computed.
_MAX_LOG_GAIN_FOR_ROUGH_PROBS = 2.0
# Above this log-gain, inclusion probabilities are computed from logs, which is slower, since without the gain they may
# underflow. It is a round choice, about half way to the smallest normal float32, exp(−87).
_MAX_LOG_GAIN = 40.0
_MAX_NEWTON_STEPS = 40


class _Newton(NamedTuple):
    shift: jax.Array
    step: jax.Array
    number: jax.Array


class Mixed(NamedTuple):
    components: Components
    factors: ComponentFactors

    @property
    def parts(self) -> Parts:
        return self.components.parts

    @compiled
    def log_prob(self, items: jax.Array, *, fixed_size: bool) -> Scored:
        """Return log P(Y) for the subsets `items` `[..., width]`, or if `fixed_size` log P(Y given |Y|)."""
        parts, elements = self.parts, items.shape[-1] * len(self.factors.offsets)
        scored, sizes = log_minors(parts, items, strict=True), size_of(items)
        joint = map_in_chunks(self.factors.log_total, items, items.shape[:-1], elements)
        values = scored.values + total_quality(parts.qualities(), items) + joint
        scored = scored._replace(values=self._with_hurdle(values, sizes))
        if not fixed_size:
            return scored
        normalizers = self._log_size_probs(*sizes_among(items, parts.largest))
        return scored.divided_by(self._with_hurdle(normalizers.at[sizes].get(mode="clip"), sizes))

    @compiled
    def log_marginal(self, items: jax.Array) -> jax.Array:
        """Return log P(A ⊆ Y), `[...]`, for each subset A in `items` `[..., width]`."""
        each = self.components.map(lambda parts: Ensemble(parts).log_marginal(items))
        values = linalg.log_sum_exp(jnp.moveaxis(each, 0, -1) + self.components.log_weights)
        return values + jnp.where((size_of(items) == 0) & ~jnp.isnan(self._log_gain()), 0, self._log_gain())

    def inclusion_probs(self) -> jax.Array:
        probs = self._mean_inclusion_probs()
        if self.factors.hurdle is None:
            return probs
        underflows = _exceeds(self.factors.hurdle.log_gain, _MAX_LOG_GAIN)
        return only_if(underflows, lambda _: self._inclusion_from_logs(), probs)

    @compiled
    def inclusion_probs_at(self, size: Any, *, most: int) -> tuple[jax.Array, jax.Array]:
        """Return log P(|Y| = size), and P(i ∈ Y given |Y| = size) `[M]`. `most` is a static bound on `size`."""
        log_e, probs = self.components.map(lambda parts: Ensemble(parts).inclusion_probs_at(size, most=most))
        total = linalg.log_sum_exp(joint := log_e + self.factors.offsets)
        probs = jnp.exp(joint - total) @ jnp.where(joint[:, None] == -jnp.inf, 0, probs)
        log_prob = self._with_hurdle(total, size)
        return log_prob, jnp.where(log_prob > -jnp.inf, probs, jnp.nan)

    @compiled
    def size_probs(self) -> jax.Array:
        """Return P(|Y| = k) for each size k, `[num_sizes]`."""

        def exactly(_: Any = None) -> jax.Array:
            log_weights = self.components.log_weights + self._log_gain()
            each = self.components.map(lambda parts, log: Ensemble(parts).scaled_size_probs(log), log_weights)
            return each.sum(axis=0)

        hurdle, spare = self.factors.hurdle, self.parts.num_sizes - self.parts.largest - 1
        if self.parts.largest <= _MANY_SIZES:
            probs = exactly()
        else:
            probs = jnp.pad(self._rough_size_probs() * jnp.exp(self._log_gain()), (0, spare))
            probs = (
                probs if hurdle is None else only_if(hurdle.log_gain > _MAX_LOG_GAIN_FOR_ROUGH_PROBS, exactly, probs)
            )
        return probs if hurdle is None else probs.at[0].set(jnp.exp(hurdle.log_empty))

    @compiled
    def log_scale_for(self, size: jax.Array) -> jax.Array:
        """Return the log of a scale for each component, `[C, 1]`, at which the mixture has the mean size `size`.

        Without a hurdle, each component is given that mean, except that one with no weight stays as it is. With a
        hurdle, the nonempty subsets need a mean of size / (1 − P(∅)). Each component is first given that. Newton's
        method then shifts all the log-scales together, until it is the mixture's mean given Y ≠ ∅.
        """
        hurdle, weights = self.factors.hurdle, jnp.exp(self.components.log_weights)
        size = size if hurdle is None else size / -jnp.expm1(hurdle.log_empty)
        log_c = jnp.where(weights == 0, 0, self.components.map(lambda parts: Ensemble(parts).log_scale_for(size)))
        if hurdle is None:
            return log_c[:, None]

        return _shift_to_nonempty_mean(self.components, log_c, size)[:, None]

    def _log_gain(self) -> Any:
        return 0.0 if self.factors.hurdle is None else self.factors.hurdle.log_gain

    def _with_hurdle(self, log_probs: jax.Array, sizes: jax.Array) -> jax.Array:
        """Return the log-probabilities of subsets of these `sizes`, from `log_probs` that ignore the hurdle."""
        if (hurdle := self.factors.hurdle) is None:
            return log_probs
        return jnp.where((sizes == 0) & ~jnp.isnan(log_probs), hurdle.log_empty, log_probs + hurdle.log_gain)

    @compiled
    def _mean_inclusion_probs(self) -> jax.Array:
        weights = jnp.exp(self.components.log_weights + jnp.minimum(self._log_gain(), _MAX_LOG_GAIN))
        return weights @ self.components.map(lambda parts: Ensemble(parts).inclusion_probs())

    @compiled
    def _inclusion_from_logs(self) -> jax.Array:
        """P(i ∈ Y given c and Y ≠ ∅) is the gradient of log(det(I + L_c) − 1) in the log-qualities."""
        assert self.factors.hurdle is not None

        def given_nonempty(parts: Parts) -> jax.Array:
            def log_mass(log_quality: jax.Array) -> jax.Array:
                moved = parts.with_quality(log_quality)
                return log_nonempty_mass(moved, Ensemble(moved).log_normalizer())

            return jax.grad(log_mass)(parts.qualities())

        weights = jnp.exp(self.components.log_weights + self.factors.hurdle.log_nonempty + self._log_gain())
        return weights @ jnp.where(weights[:, None] > 0, self.components.map(given_nonempty), 0)

    def _rough_size_probs(self) -> jax.Array:
        return jnp.exp(self.components.log_weights) @ self.components.map(rough_size_probs)

    def _log_size_probs(self, wanted: jax.Array, at_most: int) -> jax.Array:
        """Return log P(|Y| = k) as if the mixture had no `empty_prob`, for the sizes in the mask `wanted`.

        `at_most` is a static bound on how many sizes are wanted. The other entries are not to be used.
        """

        def exactly(_: jax.Array | None) -> jax.Array:
            each = self.components.map(lambda parts: size_normalizers(parts, wanted, at_most).logs())
            return linalg.log_sum_exp(each.T + self.factors.offsets)

        if self.parts.largest <= _MANY_SIZES:
            return exactly(None)
        rough = self._rough_size_probs()[: len(wanted)]
        return only_if((wanted & ~(rough > _MIN_ROUGH_NORMALIZER)).any(), exactly, linalg.safe_log(rough))


@compiled
def _exceeds(value: jax.Array, bound: float) -> jax.Array:
    return value > bound


def _shift_to_nonempty_mean(components: Components, log_c: jax.Array, size: jax.Array) -> jax.Array:
    """Return `log_c` `[C]` plus the one shift at which E[|Y| given Y ≠ ∅] is `size`, or NaN if none is found."""

    def moments(parts: Parts, log_c: jax.Array) -> jax.Array:
        marginal = form_of(parts.times(log_c)).at(0.0)
        mean, variance = marginal.size_moments()
        log_empty = -marginal.log_normalizer
        return jnp.stack([mean, variance, -jnp.expm1(log_empty), mean * jnp.exp(log_empty)])

    def newton_step(components: Components, log_c: jax.Array, size: jax.Array) -> jax.Array:
        mean, variance, nonempty, nonempty_slope = jnp.exp(components.log_weights) @ components.map(moments, log_c)
        return (size - mean / nonempty) / lax.stop_gradient((variance - mean * nonempty_slope / nonempty) / nonempty)

    fixed, start, target = lax.stop_gradient((components, log_c, size))

    def advance(last: _Newton) -> _Newton:
        step = jnp.clip(newton_step(fixed, start + last.shift, target), -1, 1)
        return _Newton(shift=last.shift + step, step=step, number=last.number + 1)

    def running(last: _Newton) -> jax.Array:
        return (jnp.abs(last.step) > 1e-3) & (last.number < _MAX_NEWTON_STEPS)

    first = _Newton(shift=jnp.zeros((), log_c.dtype), step=jnp.ones((), log_c.dtype), number=jnp.int32(0))
    shift, step, _ = while_loop(running, advance, first)
    log_c += shift + newton_step(components, log_c + shift, size)  # This step carries the derivative.
    return jnp.where((size > 1) & (jnp.abs(step) <= 1e-3), log_c, jnp.nan)
