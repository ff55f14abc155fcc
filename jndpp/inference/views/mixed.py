"""Probabilities under a mixture of C L-ensembles over M items, P₀(Y) = Σ_c w_c det((L_c)_Y) / det(I + L_c).

Component c has the weight w_c and the kernel L_c, which is one shared kernel L with qualities q_ci of its own:
det((L_c)_Y) = det(L_Y) Π_{i ∈ Y} q_ci. So a subset's determinant is computed only once. Most other questions are put
to each component in turn, as an `Ensemble`, and the answers are averaged.

A mixture with an `empty_prob` has a "hurdle". P(∅) is then that number, and every other subset has
P(Y) = gain · P₀(Y), where gain = (1 − P(∅)) / P₀(Y ≠ ∅). The gain is huge if the components are nearly always empty.
Without a hurdle, P is P₀ and the gain is 1.

The probabilities of sizes come in two ways. The exact one computes each component's k-DPP normalisers e_k. The "rough"
one, `rough_size_probs`, takes a single Fourier transform for each component, and has an absolute error of about 1e-6.

Subsets are item numbers `[..., width]`, with −1 as padding. `parts.size_bound` bounds the size of a sample by the
shapes alone. `only_if(flag, function, value)` returns `function(value)` if the flag is true, and otherwise `value`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.components import ComponentFactors, Components, log_nonempty_mass
from jndpp.inference.k_dpp import rough_size_probs, size_normalizers
from jndpp.inference.views.ensemble import Ensemble
from jndpp.inference.views.subsets import Scored, log_minors, sizes_among, total_log_quality
from jndpp.kernels.marginal import form_of
from jndpp.kernels.parts import Parts
from jndpp.kernels.subsets import size_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import map_in_chunks, only_if, while_loop

# Where a sample can have more items than this, the rough probabilities of the sizes are tried first. It is a round
# choice between time and the digits of small probabilities.
_MANY_SIZES = 256
# A size's rough probability serves as a k-DPP's normaliser only above this, where it has about three correct digits.
_MIN_ROUGH_NORMALIZER = 1e-3
# A hurdle's gain multiplies the error of those rough probabilities too. This round choice lets it grow about sevenfold
# before the slower, exact probabilities are computed.
_MAX_LOG_GAIN_FOR_ROUGH_PROBS = 2.0
# Above this log-gain, inclusion probabilities are computed from logs, which is slower, since without the gain they may
# underflow. It is a round choice, about half way to the smallest normal float32, exp(−87).
_MAX_LOG_GAIN = 40.0
# A round limit on the steps of `_shift_to_nonempty_mean`, each of which changes the log-scales by at most 1.
_MAX_NEWTON_STEPS = 40
# That search has converged once a step is no longer than this. Newton's method squares the error with each step, so
# what is left is then near the rounding error of float32.
_NEWTON_TOLERANCE = 1e-3


class _Newton(NamedTuple):
    """Loop state of `_shift_to_nonempty_mean`: the `shift` so far, the last `step`, and the `number` of steps taken."""

    shift: jax.Array
    step: jax.Array
    number: jax.Array


class Mixed(NamedTuple):
    """A mixture, with a method for each question about its distribution.

    Attributes:
        components: the shared kernel, and the components' log-qualities and log-weights. Its method `map` applies a
            function to each L_c, and stacks the results `[C, ...]`.
        factors: the values that depend on the normalisers: the `offsets` log(w_c / det(I + L_c)), `[C]`, and the
            `hurdle`, which is None or holds log P(∅), the log of the gain, and each log P₀(Y ≠ ∅ given c).
    """

    components: Components
    factors: ComponentFactors

    @property
    def parts(self) -> Parts:
        """The shared kernel L."""
        return self.components.parts

    @compiled
    def log_prob(self, items: jax.Array, *, fixed_size: bool) -> Scored:
        """Return log P(Y) for the subsets Y in `items` `[..., width]`, or if `fixed_size` log P(Y given |Y|).

        `Scored` holds the values `[...]`, and figures for how many digits each may have lost.
        """
        parts, elements_per_subset = self.parts, items.shape[-1] * len(self.factors.offsets)
        # `strict` counts a determinant within rounding error of zero as zero. `total_log_quality` adds the qualities of
        # the shared kernel, which `log_minors` leaves out.
        scored, sizes = log_minors(parts, items, strict=True), size_of(items)
        # P₀(Y) is det(L_Y) times Σ_c exp(offsets[c]) Π q_ci, and `log_total` is the log of that sum.
        log_sums = map_in_chunks(self.factors.log_total, items, items.shape[:-1], elements_per_subset)
        values = scored.values + total_log_quality(parts.log_qualities(), items) + log_sums
        scored = scored._replace(values=self._with_hurdle(values, sizes))
        if not fixed_size:
            return scored
        normalizers = self._log_size_probs(*sizes_among(items, parts.size_bound))
        return scored.divided_by(self._with_hurdle(normalizers.at[sizes].get(mode="clip"), sizes))

    @compiled
    def log_marginal(self, items: jax.Array) -> jax.Array:
        """Return log P(A ⊆ Y), `[...]`, for each subset A in `items` `[..., width]`."""
        each = self.components.map(lambda parts: Ensemble(parts).log_marginal(items))
        values = linalg.log_sum_exp(jnp.moveaxis(each, 0, -1) + self.components.log_weights)
        # Every sample that holds a nonempty A gets the gain. The empty A has probability 1, unless the gain is NaN,
        # which marks an `empty_prob` that cannot hold.
        return values + jnp.where((size_of(items) == 0) & ~jnp.isnan(self._log_gain()), 0, self._log_gain())

    def inclusion_probs(self) -> jax.Array:
        """Return P(i ∈ Y), `[M]`: the weighted mean of the components' inclusion probabilities, times the gain."""
        probs = self._mean_inclusion_probs()
        if self.factors.hurdle is None:
            return probs
        may_underflow = _exceeds(self.factors.hurdle.log_gain, _MAX_LOG_GAIN)
        return only_if(may_underflow, lambda _: self._inclusion_from_logs(), probs)

    @compiled
    def inclusion_probs_at(self, size: Any, *, most: int) -> tuple[jax.Array, jax.Array]:
        """Return log P(|Y| = size), and P(i ∈ Y given |Y| = size), `[M]`, which is NaN if that size is impossible.

        The second is the mean of the components' k-DPP inclusion probabilities, under the posterior over the components
        given the size. `most` is a bound on `size` that is known at compile time.
        """
        log_e, probs = self.components.map(lambda parts: Ensemble(parts).inclusion_probs_at(size, most=most))
        joint = log_e + self.factors.offsets  # log P₀(c, |Y| = size)
        total = linalg.log_sum_exp(joint)
        # A component that cannot have this size has NaN for its probabilities, which must not reach the mean.
        probs = jnp.exp(joint - total) @ jnp.where(joint[:, None] == -jnp.inf, 0, probs)
        log_prob = self._with_hurdle(total, size)
        return log_prob, jnp.where(log_prob > -jnp.inf, probs, jnp.nan)

    @compiled
    def size_probs(self) -> jax.Array:
        """Return P(|Y| = k) for the sizes k = 0, 1, ..., `[parts.num_sizes]`.

        The result goes on to the number of features even where that is above M, and is zero past `parts.size_bound`.
        """

        def exactly(_: Any = None) -> jax.Array:
            """Return Σ_c w_c · gain · P(|Y| = k given c). `scaled_size_probs` applies that factor in logs."""
            log_weights = self.components.log_weights + self._log_gain()
            each = self.components.map(
                lambda parts, log_weight: Ensemble(parts).scaled_size_probs(log_weight), log_weights
            )
            return each.sum(axis=0)

        hurdle, num_impossible = self.factors.hurdle, self.parts.num_sizes - self.parts.size_bound - 1
        if self.parts.size_bound <= _MANY_SIZES:
            probs = exactly()
        else:
            probs = jnp.pad(self._rough_size_probs() * jnp.exp(self._log_gain()), (0, num_impossible))
            if hurdle is not None:
                probs = only_if(hurdle.log_gain > _MAX_LOG_GAIN_FOR_ROUGH_PROBS, exactly, probs)
        return probs if hurdle is None else probs.at[0].set(jnp.exp(hurdle.log_empty))

    @compiled
    def log_scale_for(self, size: jax.Array) -> jax.Array:
        """Return the log of a factor for each L_c, `[C, 1]`, at which the mixture has the mean size `size`.

        Without a hurdle, each component is scaled to have that mean, except that one of weight zero stays as it is.
        With a hurdle, the nonempty samples need the mean size / (1 − P(∅)). Each component is first scaled to have that
        mean, and then all are scaled by one common factor, until it is the mixture's mean given Y ≠ ∅. The result is
        NaN if any one component of positive weight cannot reach that mean.
        """
        hurdle, weights = self.factors.hurdle, jnp.exp(self.components.log_weights)
        size = size if hurdle is None else size / -jnp.expm1(hurdle.log_empty)
        log_scales = jnp.where(weights == 0, 0, self.components.map(lambda parts: Ensemble(parts).log_scale_for(size)))
        if hurdle is None:
            return log_scales[:, None]

        return _shift_to_nonempty_mean(self.components, log_scales, size)[:, None]

    def _log_gain(self) -> Any:
        """Return the log of the hurdle's gain, which is 0 without a hurdle."""
        return 0.0 if self.factors.hurdle is None else self.factors.hurdle.log_gain

    def _with_hurdle(self, log_probs: jax.Array, sizes: jax.Array) -> jax.Array:
        """Return the log-probabilities of subsets of these `sizes`, from their `log_probs` under P₀."""
        if (hurdle := self.factors.hurdle) is None:
            return log_probs
        return jnp.where((sizes == 0) & ~jnp.isnan(log_probs), hurdle.log_empty, log_probs + hurdle.log_gain)

    @compiled
    def _mean_inclusion_probs(self) -> jax.Array:
        """Return P(i ∈ Y), `[M]`. The result is finite but wrong if the log-gain is above `_MAX_LOG_GAIN`."""
        weights = jnp.exp(self.components.log_weights + jnp.minimum(self._log_gain(), _MAX_LOG_GAIN))
        return weights @ self.components.map(lambda parts: Ensemble(parts).inclusion_probs())

    @compiled
    def _inclusion_from_logs(self) -> jax.Array:
        """Return P(i ∈ Y), `[M]`, for a gain so large that the components' own inclusion probabilities may underflow.

        It is Σ_c P(c, Y ≠ ∅) · P(i ∈ Y given c and Y ≠ ∅), in which the gain has cancelled the small factors. The
        second factor is the derivative of log(det(I + L_c) − 1) in log q_ci. That is so because det(I + L_c) − 1 is the
        sum of det((L_c)_Y) over the nonempty Y, and just the terms with i ∈ Y are proportional to q_ci.
        """
        assert self.factors.hurdle is not None

        def given_nonempty(parts: Parts) -> jax.Array:
            def log_mass(log_quality: jax.Array) -> jax.Array:
                moved = parts.with_quality(log_quality)  # These replace its own.
                return log_nonempty_mass(moved, Ensemble(moved).log_normalizer())

            return jax.grad(log_mass)(parts.log_qualities())

        weights = jnp.exp(self.components.log_weights + self.factors.hurdle.log_nonempty + self._log_gain())
        return weights @ jnp.where(weights[:, None] > 0, self.components.map(given_nonempty), 0)

    def _rough_size_probs(self) -> jax.Array:
        """Return P₀(|Y| = k) for k = 0..`parts.size_bound`, to within about 1e-6."""
        return jnp.exp(self.components.log_weights) @ self.components.map(rough_size_probs)

    def _log_size_probs(self, wanted: jax.Array, at_most: int) -> jax.Array:
        """Return log P₀(|Y| = k) for the sizes k in the mask `wanted`. The other entries are not to be used.

        `at_most` is a bound, known at compile time, on how many sizes are wanted.
        """

        def exactly(_: jax.Array | None) -> jax.Array:
            each = self.components.map(lambda parts: size_normalizers(parts, wanted, at_most).logs())
            return linalg.log_sum_exp(each.T + self.factors.offsets)

        if self.parts.size_bound <= _MANY_SIZES:
            return exactly(None)
        rough = self._rough_size_probs()[: len(wanted)]
        return only_if((wanted & ~(rough > _MIN_ROUGH_NORMALIZER)).any(), exactly, linalg.safe_log(rough))


@compiled
def _exceeds(value: jax.Array, bound: float) -> jax.Array:
    """Return `value > bound`.

    As a `compiled` function, this gives a concrete result for a concrete value even inside a caller's `jit`. `only_if`
    then compiles its branch only if that is needed.
    """
    return value > bound


def _shift_to_nonempty_mean(components: Components, log_scales: jax.Array, size: jax.Array) -> jax.Array:
    """Return `log_scales` `[C]` plus the one shift at which E[|Y| given Y ≠ ∅] is `size`, or NaN if none is found.

    `log_scales` are the logs of factors on the L_c. The conditional mean is m / p, where m = E|Y| and p = P₀(Y ≠ ∅) are
    weighted sums over the components. It cannot be below 1. Newton's method needs its derivative in the shift, which is
    (m′ − m p′ / p) / p. For one component, m′ is the variance of the size, and p′ = m · P₀(∅), since P₀(∅) is
    1 / det(I + L_c) and the derivative of log det(I + L_c) is m.
    """

    def moments(parts: Parts, log_scale: jax.Array) -> jax.Array:
        """Return m, m′, p and p′ of one component, whose kernel `parts` is multiplied by exp(`log_scale`)."""
        marginal = form_of(parts.times(log_scale)).at(log_c=0.0)
        mean, variance = marginal.size_moments()
        log_empty = -marginal.log_normalizer
        return jnp.stack([mean, variance, -jnp.expm1(log_empty), mean * jnp.exp(log_empty)])

    def newton_step(components: Components, log_scales: jax.Array, size: jax.Array) -> jax.Array:
        mean, variance, nonempty, nonempty_slope = jnp.exp(components.log_weights) @ components.map(moments, log_scales)
        shortfall = size - mean / nonempty
        slope = (variance - mean * nonempty_slope / nonempty) / nonempty
        return shortfall / lax.stop_gradient(slope)

    # The loop carries no derivative. One more step after it gives the root the derivative of the implicit function.
    fixed, start, target = lax.stop_gradient((components, log_scales, size))

    def advance(last: _Newton) -> _Newton:
        step = jnp.clip(newton_step(fixed, start + last.shift, target), -1, 1)
        return _Newton(shift=last.shift + step, step=step, number=last.number + 1)

    def running(last: _Newton) -> jax.Array:
        return (jnp.abs(last.step) > _NEWTON_TOLERANCE) & (last.number < _MAX_NEWTON_STEPS)

    first = _Newton(shift=jnp.zeros((), log_scales.dtype), step=jnp.ones((), log_scales.dtype), number=jnp.int32(0))
    shift, step, _ = while_loop(running, advance, first)
    log_scales += shift + newton_step(components, log_scales + shift, size)
    return jnp.where((size > 1) & (jnp.abs(step) <= _NEWTON_TOLERANCE), log_scales, jnp.nan)
