"""The normalisers, posteriors and hurdle of a mixture of C L-ensembles that differ only in their qualities.

All components share one kernel L over M items, which has d features and is held as `Parts`. Component c has a weight
w_c and a quality q_ci for each item i. Its kernel is L_c = Q_c^½ L Q_c^½ with Q_c = diag(q_c), so q is the square of
the quality in Kulesza and Taskar (2012), section 3.1. A draw chooses c and then a subset Y:

    P₀(c, Y) = w_c / det(I + L_c) · Π_{i ∈ Y} q_ci · det(L_Y).

det(L_Y) does not depend on c. So the posterior over the components given Y takes no determinant, once the C
normalisers det(I + L_c) are known.

A mixture may have a "hurdle", which the user asks for with `empty_prob`. P(∅) is then that number, and every other
subset has P(Y) = gain · P₀(Y), where gain = (1 − P(∅)) / P₀(Y ≠ ∅). P₀ always means the mixture without its hurdle.

A subset is a vector `[width]` of item numbers, with −1 as padding. `only_if(flag, function, value)` returns
`function(value)` if the flag is true, and otherwise `value`. `compiled` is this library's `jit`. It runs a function
at once if all its arguments are concrete, even inside a caller's `jit`. The small functions at the end use that to keep
a flag concrete, so that `only_if` need not compile an unused branch.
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

# If each item's log-qualities lie within this of their largest, its mean quality under any posterior is at least
# exp(−60) times the largest. It is a round choice, well above the smallest normal float32, exp(−87).
_MAX_QUALITY_RANGE = 60
# log det(I + L) has an absolute rounding error, so det(I + L) − 1 loses digits as it nears zero. Below the round
# value 0.03, it is computed as Σ det(L_Y) over the subsets of 1 to 6 items instead. Larger subsets add about 1e-6 of
# that sum at most: the worst case is a skew kernel, whose items come only in pairs. There the first term left out is
# 0.03⁴ / 4!.
_SMALL_NONEMPTY_MASS, _SERIES_TERMS = 0.03, 6


@exportable
class Components(NamedTuple):
    """The components of a mixture, with no normaliser computed yet.

    Attributes:
        parts: the shared kernel L.
        log_quality: `[C, M]`, log q_ci.
        log_weights: `[C]`, log w_c. The weights sum to one.
    """

    parts: Parts
    log_quality: jax.Array
    log_weights: jax.Array

    @classmethod
    def of(cls, parts: Parts, log_quality: jax.Array, log_weights: jax.Array) -> "Components":
        """Return the components, with `log_weights` normalised so that the weights sum to one."""
        return cls(parts=parts, log_quality=log_quality, log_weights=_normalized(log_weights))

    def map(self, function: Callable[..., Any], *extras: jax.Array) -> Any:
        """Return `function(L_c, *rows)` for each component c, stacked along a new first axis `[C, ...]`.

        L_c is passed as `Parts`, and `rows` are the c-th rows of the arrays `extras` `[C, ...]`. The components are
        taken one after another, and a gradient computes each again, so that no array of C×M×d elements is stored.
        """
        each = jax.checkpoint(lambda rows: function(self.parts.times(rows[0]), *rows[1:]))
        return lax.map(each, (self.log_quality, *extras))

    def log_normalizers(self) -> jax.Array:
        """Return log det(I + L_c), `[C]`.

        The quick way is one d×d determinant for each component, in the dual form. It is accurate where no L_c is very
        large, which is usual for a learned mixture, so it is tried first. The careful way serves qualities of any
        range, and also kernels with M ≤ d, whose dual form is no smaller.
        """
        if self.parts.num_items <= self.parts.features.shape[1]:
            return self._careful_log_normalizers()
        values, too_large = self._light_log_normalizers()
        return only_if(too_large, lambda _: self._careful_log_normalizers(), values)

    def log_nonempty(self, log_normalizers: jax.Array) -> jax.Array:
        """Return log P₀(Y ≠ ∅ given c) = log(1 − 1 / det(I + L_c)), `[C]`, from the result of `log_normalizers`.

        That formula loses digits for a component that is nearly always empty. The loss matters only if the weighted sum
        P₀(Y ≠ ∅) is small too, and only then are the values computed again by `log_nonempty_mass`.
        """
        values, is_small = _log_nonempty(self.log_weights, log_normalizers)
        return only_if(is_small, lambda _: self._careful_log_nonempty(log_normalizers), values)

    @compiled
    def _careful_log_normalizers(self) -> jax.Array:
        """Return log det(I + L_c), `[C]`, by the general method, which eliminates the heaviest items first."""
        return self.map(lambda parts: form_of(parts).at(log_c=0.0).log_normalizer)

    @compiled
    def _light_log_normalizers(self) -> tuple[jax.Array, jax.Array]:
        """Return log det(I + L_c), `[C]`, by the quick way, and whether any L_c is too large for that to hold."""
        values, _, light = self._replace(parts=self.parts.equilibrated()).map(light_dual)
        return values, ~light.all()

    @compiled
    def _careful_log_nonempty(self, log_normalizers: jax.Array) -> jax.Array:
        """Return log P₀(Y ≠ ∅ given c), `[C]`, accurate however small it is."""
        return self.map(log_nonempty_mass, log_normalizers) - log_normalizers


def log_nonempty_mass(parts: Parts, log_normalizer: jax.Array) -> jax.Array:
    """Return log(det(I + L) − 1), the log of Σ det(L_Y) over the nonempty subsets, accurate however small it is.

    Here L is any kernel `parts`, and `log_normalizer` is its log det(I + L). A small sum is computed as
    e_1 + e_2 + ..., where the k-DPP normaliser e_k is the sum over the subsets of size k.
    """
    wanted = jnp.arange(min(_SERIES_TERMS, parts.size_bound) + 1) > 0
    series = linalg.log_sum_exp(size_normalizers(parts, wanted, len(wanted)).logs()[1:])
    is_small = log_normalizer < _SMALL_NONEMPTY_MASS
    # Where the direct formula is not used it is given a 1, so that its derivative cannot be NaN.
    direct = log_normalizer + jnp.log(-jnp.expm1(-jnp.where(is_small, 1, log_normalizer)))
    return jnp.where(is_small, series, direct)


@exportable
class Hurdle(NamedTuple):
    """What a mixture's `empty_prob` changes.

    Attributes:
        log_empty: log P(∅), a scalar. It is NaN wherever `log_gain` is.
        log_gain: the log of the factor on every nonempty subset, a scalar. It is −inf if P(∅) = 1. It is NaN if
            P(∅) < 1 but the components can draw only the empty set, or if `empty_prob` is no probability.
        log_nonempty: `[C]`, log P₀(Y ≠ ∅ given c).
    """

    log_empty: jax.Array
    log_gain: jax.Array
    log_nonempty: jax.Array


@exportable
class Qualities(NamedTuple):
    """The qualities q_ci as plain numbers, so that their mean over the components is one matrix product.

    Attributes:
        scaled: `[C, M]`, q_ci / exp(`top[i]`), which is at most 1.
        top: `[M]`, each item's largest log-quality, or 0 if all are −inf. It carries no derivative.
        narrow: whether each item's log-qualities are within `_MAX_QUALITY_RANGE` of its largest, or all −inf.
            Otherwise a mean of `scaled` may underflow, and it must not be used.
    """

    scaled: jax.Array
    top: jax.Array
    narrow: jax.Array

    @classmethod
    def of(cls, log_quality: jax.Array) -> "Qualities":
        """Return the `Qualities` for `log_quality` `[C, M]`."""
        top, lowest = lax.stop_gradient((log_quality.max(axis=0), log_quality.min(axis=0)))
        narrow = ((lowest > top - _MAX_QUALITY_RANGE) | (top == -jnp.inf)).all()
        top = jnp.nan_to_num(top, neginf=0)
        return cls(scaled=jnp.exp(log_quality - top), top=top, narrow=narrow)


@exportable
class ComponentFactors(NamedTuple):
    """The factors by which a mixture multiplies det(L_Y): P₀(c, Y) = exp(offsets[c] + Σ_{i ∈ Y} log q_ci) · det(L_Y).

    Attributes:
        log_quality: `[C, M]`, log q_ci.
        offsets: `[C]`, log(w_c / det(I + L_c)), which is log P₀(c, ∅).
        hurdle: the mixture's hurdle, or None if it has none.
        qualities: `Qualities.of(log_quality)` if a caller has kept it, which saves CM exponentials a call, or None.
    """

    log_quality: jax.Array
    offsets: jax.Array
    hurdle: Hurdle | None = None
    qualities: Qualities | None = None

    @classmethod
    def of(cls, components: Components, empty_prob: jax.Array | None, log_odds: jax.Array | None) -> "ComponentFactors":
        """Return the factors of `components`, which takes their normalisers, in O(CMd²).

        `empty_prob` is P(∅), or None for no hurdle. `log_odds` is log(P(∅) / (1 − P(∅))) or None. A conditioned mixture
        has it, since its P(∅) may be too near 0 or 1 for a float, and it is then used in place of `empty_prob`.
        """
        log_normalizers, hurdle = components.log_normalizers(), None
        if empty_prob is not None:
            hurdle = _hurdle(empty_prob, log_odds, components.log_weights, components.log_nonempty(log_normalizers))
        offsets = _difference(components.log_weights, log_normalizers)
        return cls(log_quality=components.log_quality, offsets=offsets, hurdle=hurdle)

    def log_joint(self, items: jax.Array) -> jax.Array:
        """Return log P₀(c, Y) − log det L_Y, `[C]`, for the subset Y = `items`."""
        own = self.log_quality.at[:, items].get(mode="clip", wrap_negative_indices=False)
        return self.offsets + jnp.where(items >= 0, own, 0).sum(axis=1)

    def log_total(self, items: jax.Array) -> jax.Array:
        """Return the scalar log P₀(Y) − log det L_Y for the subset Y = `items`."""
        return linalg.log_sum_exp(self.log_joint(items))

    def log_posterior(self, items: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return log P₀(c given Y = `items`), `[C]`, and whether that posterior exists.

        It exists if some component of positive weight gives every one of the items a positive quality. Otherwise all
        the logs are −inf. det(L_Y) cancels from the posterior, so whether that is positive is not checked.
        """
        joint = self.log_joint(items)
        total = linalg.log_sum_exp(joint)
        return joint - jnp.where(total > -jnp.inf, total, 0), total > -jnp.inf

    def is_allowed(self, items: jax.Array) -> jax.Array:
        """Return whether the hurdle, if there is one, leaves the subset `items` any probability.

        P(∅) = 0 rules out the empty set, P(∅) = 1 rules out every other, and a hurdle that holds NaN rules out all.
        """
        if self.hurdle is None:
            return jnp.array(True)
        log_factor = jnp.where(size_of(items) == 0, self.hurdle.log_empty, self.hurdle.log_gain)
        return (log_factor > -jnp.inf) & ~jnp.isnan(self.hurdle.log_gain)

    def with_hurdle(self, log_ratio: jax.Array, items: jax.Array) -> jax.Array:
        """Return log(P(B) / P(A)), given `log_ratio` = log(P₀(B) / P₀(A)), for the subset A = `items`.

        B is any nonempty subset, or a collection of them, and `log_ratio` may be an array with an entry for each B. If
        A is not empty, the gain cancels and the ratio stays. If A is empty, the ratio is multiplied by
        gain · P₀(∅) / P(∅).
        """
        if self.hurdle is None:
            return log_ratio
        correction = self.hurdle.log_gain + linalg.log_sum_exp(self.offsets) - self.hurdle.log_empty
        return jnp.where((size_of(items) == 0) & (log_ratio > -jnp.inf), log_ratio + correction, log_ratio)

    def log_mean_quality(self, candidates: jax.Array | None) -> Callable[[jax.Array], jax.Array]:
        """Return a function from the logs `[C]` of a posterior p to log Σ_c p_c q_ci, `[n]`, for each candidate i.

        `candidates` are item numbers `[n]`, or None for all M items. The work that does not depend on the posterior is
        done here, once. The mean is a matrix product, or if that could underflow, a sum in logs over one component at a
        time.
        """
        log_quality, kept = self.log_quality, self.qualities
        if candidates is not None:
            log_quality, kept = log_quality.at[:, candidates].get(mode="clip", wrap_negative_indices=False), None
        scaled, top, narrow = kept or Qualities.of(log_quality)

        def log_mean(log_posterior: jax.Array) -> jax.Array:
            def add(total: jax.Array, component: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
                log_prob, log_qualities = component
                return linalg.log_sum_exp(jnp.stack([total, log_prob + log_qualities]), axis=0), None

            def in_logs() -> jax.Array:
                return scan(add, jnp.full_like(top, -jnp.inf), (log_posterior, log_quality))[0]

            def by_product() -> jax.Array:
                return linalg.safe_log(jnp.exp(log_posterior) @ scaled) + top

            return cond(narrow, by_product, jax.checkpoint(in_logs))

        return log_mean


@compiled
def _normalized(log_weights: jax.Array) -> jax.Array:
    return log_weights - linalg.log_sum_exp(log_weights)


@compiled
def _difference(first: jax.Array, second: jax.Array) -> jax.Array:
    return first - second


@compiled
def _log_nonempty(log_weights: jax.Array, log_normalizers: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return log(1 − 1 / det(I + L_c)), `[C]`, and whether P₀(Y ≠ ∅) is so small that its lost digits matter."""
    probs = -jnp.expm1(-log_normalizers)
    return linalg.safe_log(probs), jnp.exp(log_weights) @ probs < _SMALL_NONEMPTY_MASS


@compiled
def _hurdle(prob: jax.Array, log_odds: jax.Array | None, log_weights: jax.Array, log_nonempty: jax.Array) -> Hurdle:
    """Return the `Hurdle` at which P(∅) is `prob`, or has the `log_odds` if those are given."""
    if log_odds is None:
        prob = jnp.where((prob >= 0) & (prob <= 1), prob, jnp.nan)  # An optimiser can move it out of range.
        log_empty, log_rest = linalg.safe_log(prob), linalg.safe_log(1 - prob)
    else:
        log_empty, log_rest = jax.nn.log_sigmoid(log_odds), jax.nn.log_sigmoid(-log_odds)
    # The gain is 1 − P(∅), whose log is `log_rest`, over P₀(Y ≠ ∅), whose log is `total`. 0 / 0 is taken as 0.
    total = linalg.log_sum_exp(log_weights + log_nonempty)
    log_gain = jnp.where(log_rest == -jnp.inf, -jnp.inf, jnp.where(total > -jnp.inf, log_rest - total, jnp.nan))
    return Hurdle(
        log_empty=jnp.where(jnp.isnan(log_gain), jnp.nan, log_empty), log_gain=log_gain, log_nonempty=log_nonempty
    )
