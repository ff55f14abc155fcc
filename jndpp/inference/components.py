"""The normalisers, posteriors and hurdle of a mixture of C L-ensembles that differ only in their qualities.

Component c has the weight w_c and qualities q_c, so P(c, Y) = w_c · Π_{i ∈ Y} q_ci · det(L_Y) / det(I + L_c), where
L is the shared kernel. With an `empty_prob`, P(∅) is set to that and the other subsets are rescaled: this is the
hurdle.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.k_dpp import size_normalizers
from jndpp.kernels.marginal import form_of
from jndpp.kernels.marginal.dual import light_dual
from jndpp.kernels.parts import Parts
from jndpp.kernels.subsets import size_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import cond, only_if, scan
from jndpp.numerics.pytrees import exportable

# While an item's log-qualities lie within this of each other, their mean under any posterior cannot underflow.
_MAX_QUALITY_RANGE = 60
# Below this, det(I + L) − 1 has lost digits, and the subsets of up to this many items make up all but 1e-6 of it.
_SMALL_NONEMPTY_MASS, _SERIES_TERMS = 0.03, 6


@exportable
class Components(NamedTuple):
    """The shared `parts`, each component's own `log_quality` `[C, M]`, and `log_weights` `[C]` that sum to one."""

    parts: Parts
    log_quality: jax.Array
    log_weights: jax.Array

    @classmethod
    def of(cls, parts: Parts, log_quality: jax.Array, log_weights: jax.Array) -> "Components":
        """Return the components, with `log_weights` normalised so that the weights sum to one."""
        return cls(parts, log_quality, _normalized(log_weights))

    def map(self, function: Callable[..., Any], *extras: jax.Array) -> Any:
        """`function` of each component and its `extras` in turn. A gradient repeats it, so that no array is C×M×d."""
        each = jax.checkpoint(lambda rows: function(self.parts.times(rows[0]), *rows[1:]))
        return lax.map(each, (self.log_quality, *extras))

    def log_normalizers(self) -> jax.Array:
        """log det(I + L_c), `[C]`. A learned mixture is light enough to need no pivots, so that is tried first."""
        if self.parts.num_items <= self.parts.features.shape[1]:
            return self._careful_log_normalizers()
        values, heavy = self._light_log_normalizers()
        return only_if(heavy, lambda _: self._careful_log_normalizers(), values)

    def log_nonempty(self, log_normalizers: jax.Array) -> jax.Array:
        """log P(Y ≠ ∅ given c), `[C]`, with as many digits as matter beside their weighted sum."""
        values, is_small = _log_nonempty(self.log_weights, log_normalizers)
        return only_if(is_small, lambda _: self._careful_log_nonempty(log_normalizers), values)

    @compiled
    def _careful_log_normalizers(self) -> jax.Array:
        return self.map(lambda parts: form_of(parts).at(0.0).log_normalizer)

    @compiled
    def _light_log_normalizers(self) -> tuple[jax.Array, jax.Array]:
        values, _, light = self._replace(parts=self.parts.equilibrated()).map(light_dual)
        return values, ~light.all()

    @compiled
    def _careful_log_nonempty(self, log_normalizers: jax.Array) -> jax.Array:
        return self.map(log_nonempty_mass, log_normalizers) - log_normalizers


def log_nonempty_mass(parts: Parts, log_normalizer: jax.Array) -> jax.Array:
    """log(det(I + L) − 1), the sum over all subsets but the empty one, however small it is."""
    wanted = jnp.arange(min(_SERIES_TERMS, parts.largest) + 1) > 0
    series = linalg.log_sum_exp(size_normalizers(parts, wanted, len(wanted)).logs()[1:])
    is_small = log_normalizer < _SMALL_NONEMPTY_MASS
    return jnp.where(is_small, series, log_normalizer + jnp.log(-jnp.expm1(-jnp.where(is_small, 1, log_normalizer))))


@exportable
class Hurdle(NamedTuple):
    """What `empty_prob` changes: P(∅) is exp(`log_empty`), and any other subset is exp(`log_gain`) times as likely.

    `log_nonempty` is that of `Components`. `log_gain` is NaN if there is no other subset to take the rest.
    """

    log_empty: jax.Array
    log_gain: jax.Array
    log_nonempty: jax.Array


@exportable
class Qualities(NamedTuple):
    """The qualities `[C, M]` as `scaled` · exp(`top`), and whether they are all `narrow` enough in range for that."""

    scaled: jax.Array
    top: jax.Array
    narrow: jax.Array

    @classmethod
    def of(cls, log_quality: jax.Array) -> "Qualities":
        top, lowest = lax.stop_gradient((log_quality.max(axis=0), log_quality.min(axis=0)))
        narrow, top = ((lowest > top - _MAX_QUALITY_RANGE) | (top == -jnp.inf)).all(), jnp.nan_to_num(top, neginf=0)
        return cls(jnp.exp(log_quality - top), top, narrow)


@exportable
class ComponentFactors(NamedTuple):
    """What a mixture adds to its shared kernel: P(c, Y) = exp(offsets[c] + Σ log_quality[c] over Y) · det(L_Y).

    That is before any `hurdle`. `qualities` are kept by `prepare`, and save CM exponentials a call.
    """

    log_quality: jax.Array
    offsets: jax.Array
    hurdle: Hurdle | None = None
    qualities: Qualities | None = None

    @classmethod
    def of(cls, components: Components, empty_prob: jax.Array | None, log_odds: jax.Array | None) -> "ComponentFactors":
        """Return the factors of `components`, in O(CMd²). `log_odds` are those of `empty_prob`, if they were kept."""
        log_normalizers, hurdle = components.log_normalizers(), None
        if empty_prob is not None:
            hurdle = _hurdle(empty_prob, log_odds, components.log_weights, components.log_nonempty(log_normalizers))
        return cls(components.log_quality, _difference(components.log_weights, log_normalizers), hurdle)

    def log_joint(self, items: jax.Array) -> jax.Array:
        """Return log P(c, Y) − log det L_Y, `[C]`, for one subset `items` `[width]`, ignoring any hurdle."""
        own = self.log_quality.at[:, items].get(mode="clip", wrap_negative_indices=False)
        return self.offsets + jnp.where(items >= 0, own, 0).sum(axis=1)

    def log_total(self, items: jax.Array) -> jax.Array:
        """Return log P(Y) − log det L_Y for one subset `items` `[width]`, ignoring any hurdle."""
        return linalg.log_sum_exp(self.log_joint(items))

    def log_posterior(self, items: jax.Array) -> tuple[jax.Array, jax.Array]:
        """log P(c given Y = items), and whether any component can hold them."""
        joint = self.log_joint(items)
        total = linalg.log_sum_exp(joint)
        return joint - jnp.where(total > -jnp.inf, total, 0), total > -jnp.inf

    def is_allowed(self, items: jax.Array) -> jax.Array:
        """Whether the hurdle leaves this subset any probability."""
        if self.hurdle is None:
            return jnp.array(True)
        log_factor = jnp.where(size_of(items) == 0, self.hurdle.log_empty, self.hurdle.log_gain)
        return (log_factor > -jnp.inf) & ~jnp.isnan(self.hurdle.log_gain)

    def with_hurdle(self, log_gain: jax.Array, items: jax.Array) -> jax.Array:
        """Return log(P(items + more) / P(items)), given `log_gain`, the same ratio without the hurdle.

        The two differ only where `items` is empty.
        """
        if self.hurdle is None:
            return log_gain
        step = self.hurdle.log_gain + linalg.log_sum_exp(self.offsets) - self.hurdle.log_empty
        return jnp.where((size_of(items) == 0) & (log_gain > -jnp.inf), log_gain + step, log_gain)

    def log_mean_quality(self, candidates: jax.Array | None) -> Callable[[jax.Array], jax.Array]:
        """A function from a log-posterior over the components to the log of each item's mean quality."""
        log_quality, kept = self.log_quality, self.qualities
        if candidates is not None:
            log_quality, kept = log_quality.at[:, candidates].get(mode="clip", wrap_negative_indices=False), None
        scaled, top, narrow = kept or Qualities.of(log_quality)

        def log_mean(log_posterior: jax.Array) -> jax.Array:
            def add(total: jax.Array, component: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
                return linalg.log_sum_exp(jnp.stack([total, component[0] + component[1]]), axis=0), None

            def in_logs() -> jax.Array:
                return scan(add, jnp.full_like(top, -jnp.inf), (log_posterior, log_quality))[0]

            return cond(narrow, lambda: linalg.safe_log(jnp.exp(log_posterior) @ scaled) + top, jax.checkpoint(in_logs))

        return log_mean


@compiled
def _normalized(log_weights: jax.Array) -> jax.Array:
    return log_weights - linalg.log_sum_exp(log_weights)


@compiled
def _difference(first: jax.Array, second: jax.Array) -> jax.Array:
    return first - second


@compiled
def _log_nonempty(log_weights: jax.Array, log_normalizers: jax.Array) -> tuple[jax.Array, jax.Array]:
    probs = -jnp.expm1(-log_normalizers)
    return linalg.safe_log(probs), jnp.exp(log_weights) @ probs < _SMALL_NONEMPTY_MASS


@compiled
def _hurdle(prob: jax.Array, log_odds: jax.Array | None, log_weights: jax.Array, log_nonempty: jax.Array) -> Hurdle:
    if log_odds is None:
        prob = jnp.where((prob >= 0) & (prob <= 1), prob, jnp.nan)  # An optimiser can move it out of range.
        log_empty, log_rest = linalg.safe_log(prob), linalg.safe_log(1 - prob)
    else:
        log_empty, log_rest = jax.nn.log_sigmoid(log_odds), jax.nn.log_sigmoid(-log_odds)
    total = linalg.log_sum_exp(log_weights + log_nonempty)
    log_gain = jnp.where(log_rest == -jnp.inf, -jnp.inf, jnp.where(total > -jnp.inf, log_rest - total, jnp.nan))
    return Hurdle(
        log_empty=jnp.where(jnp.isnan(log_gain), jnp.nan, log_empty), log_gain=log_gain, log_nonempty=log_nonempty
    )
