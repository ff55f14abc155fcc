"""What a prepared mixture keeps, so that choosing a component for a request takes no pass over the items.

A mixture has C components over M items. Each is an L-ensemble L = Q^½ (diag(δ) + Z X Zᵀ) Q^½ with its own qualities Q,
and they share the features Z `[M, d]`, the inner matrix X and the diagonal δ. A request names given items A that the
sample Y must contain, a size k, or both. A component must then be chosen in proportion to its weight in the mixture
times its probability of meeting the request. Computing those probabilities from the items costs O(CMd²).

Write P_t for the process of the scaled kernel tL, and K(t) for its marginal kernel. With no size, the probability is
det K_A(1). With a size, P_t(Y) = t^|Y| det L_Y / det(I + tL) shows that every set of k items has
P(Y) = P_t(Y) · t^−k · det(I + tL) / det(I + L). Summing over those that contain A gives, for any t,

    P(A ⊆ Y, |Y| = k) = B · P_t(|Y| = k given A ⊆ Y),    B = t^−k · det K_A(t) · det(I + tL) / det(I + L).

So this rejection sampler is exact, even if each component has a t of its own: choose a component in proportion to its
weight times B, draw from its P_t given A, and start again from the choice unless the draw has k items. The left side
does not depend on t, so the t with the least B is the likeliest to succeed. It needs about √(2π) σ ≈ 2.5 σ tries, the
inverse of the peak of a normal density, where σ is the standard deviation of the size.

The ladder is a fixed list of scales t, each of which is called a rung. For every rung and component it keeps
det(I + tL) and the d×d matrix W of the Woodbury formula

    K(t) = diag(p) + G W Gᵀ,    pᵢ = t Qᵢ δᵢ / (1 + t Qᵢ δᵢ),    row i of G = (1 − pᵢ) · √(t Qᵢ) · row i of Z.

B then needs only the rows of the given items. `mixture.py` runs the sampler.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.inference.components import Components
from jndpp.kernels.marginal.dual import light_dual, split_off_bernoulli
from jndpp.kernels.parts import Parts
from jndpp.kernels.subsets import size_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled
from jndpp.numerics.indexing import entry
from jndpp.numerics.loops import scan
from jndpp.numerics.pytrees import exportable

# The log t of the 13 rungs, from −3.5 to 2.5. More rungs would cost memory, and wider gaps between them more tries.
_LOG_SCALES = np.arange(-3.5, 2.6, 0.5)
# The index of the rung with t = 1.
_UNSCALED = 7
# No ladder is kept if its matrices W would have more elements in all than this, which is 256 MiB in float32.
_MAX_ELEMENTS = 2**26
# The ladder is not used for a larger size k. The larger a sample is, the more standard deviations lie between the mean
# sizes of two rungs, and the more tries a size between them takes.
_MAX_SIZE = 150
# A pivot of K_A is a sum of terms of either sign. If it is less than this share of the sum of their absolute values,
# cancellation has cost it over 2.5 of float32's 7 digits, and the ladder is not used.
_MIN_SHARE = 3e-3
# The ladder is used for a size only if the components whose best scale lies within it have more than this share of the
# chance of being chosen. The others are drawn from correctly too, but their tries may seldom succeed.
_MIN_WEIGHT_WITHIN = 0.5

_Pair = tuple[jax.Array, jax.Array]


class Choice(NamedTuple):
    """How to choose a component for one request.

    Attributes:
        log_weights: `[C]`, the log of each component's weight in the mixture times its B. They are not normalised.
        log_scales: `[C]`, the log of the scale t at which each component is to be drawn from.
        usable: whether the weights are accurate, and the tries likely to succeed. If not, the caller must compute the
            components' probabilities from the items.
    """

    log_weights: jax.Array
    log_scales: jax.Array
    usable: jax.Array


@exportable
class Ladder(NamedTuple):
    """The normaliser and the marginal kernel of each of the C components at each rung.

    Attributes:
        log_normalizers: `[rungs, C]`, log det(I + tL). It is infinite where tL is so large that the plain Woodbury
            formula would be inaccurate, so that such a rung is never chosen.
        inner: `[rungs, C, d, d]`, the matrix W of K(t), for the features Z as `Parts.equilibrated` rescales them.
    """

    log_normalizers: jax.Array
    inner: jax.Array

    def choice(self, components: Components, given: jax.Array | None, size: jax.Array | None) -> Choice:
        """Return the weight and the scale of each component for one request.

        Args:
            components: the mixture that this ladder was built from.
            given: A, as item numbers padded with −1, or None.
            size: k, which counts the given items, or None. With no size, every t is 1 and B is det K_A(1).
        """
        num_components, log_weights = len(components.log_weights), components.log_weights
        rungs = jnp.full(num_components, _UNSCALED)  # The rung of each component, `[C]`.
        log_scales = jnp.asarray(_LOG_SCALES, log_weights.dtype)

        # Choose the rungs, and multiply the weights by t^−k · det(I + tL) / det(I + L).
        if size is not None:
            # det K_A(t) is roughly proportional to t^|A|, so B is least about where det(I + tL) / t^(k − |A|) is.
            num_free = size - (0 if given is None else size_of(given))
            rungs = jnp.argmin(self.log_normalizers - num_free * log_scales[:, None], axis=0)
            log_ratio = _at_rungs(self.log_normalizers, rungs) - self.log_normalizers[_UNSCALED]
            log_weights += log_ratio - size * log_scales[rungs]

        # Multiply the weights by det K_A(t). It must be accurate for every component that has any weight.
        usable = jnp.array(True)
        if given is not None:
            log_minors, accurate = _log_minors(components, log_scales[rungs], _at_rungs(self.inner, rungs), given)
            usable = (accurate | (log_weights == -jnp.inf)).all()
            log_weights += log_minors

        # If a component's rung is the highest finite one or the lowest, its best scale may lie far beyond the ladder.
        # The lowest is good enough if no items are wanted beyond A, since a small tL seldom adds any.
        if size is not None:
            one_rung_up = self.log_normalizers.at[rungs + 1, jnp.arange(num_components)]
            is_below_top = one_rung_up.get(mode="fill", fill_value=jnp.inf) < jnp.inf
            is_within = is_below_top & ((rungs > 0) | (num_free == 0))
            weight_within = jax.nn.softmax(log_weights) @ is_within
            usable &= (weight_within > _MIN_WEIGHT_WITHIN) & (size <= _MAX_SIZE)
        return Choice(log_weights=log_weights, log_scales=log_scales[rungs], usable=usable)


def ladder_of(components: Components) -> Ladder | None:
    """Return the ladder of a mixture whose arrays are not traced, in O(CMd²) a rung, or None if it gets none.

    It gets none if M ≤ d, where the d×d matrices are no smaller than the kernel; if they would take too much memory;
    or if some component is too large for the plain Woodbury formula at t = 1, a rung that every request reads.
    """
    num_items, num_features = components.parts.features.shape
    num_elements = len(_LOG_SCALES) * len(components.log_weights) * num_features**2
    if num_items <= num_features or num_elements > _MAX_ELEMENTS:
        return None
    ladder = _build_ladder(components)
    return ladder if np.isfinite(jax.device_get(ladder.log_normalizers)[_UNSCALED]).all() else None


@compiled
def _build_ladder(components: Components) -> Ladder:
    """Return the ladder, computed one rung and one component at a time."""
    # `light_dual`, the plain Woodbury formula, needs an X with no entry above 1. This moves its scale into Z.
    components = components._replace(parts=components.parts.equilibrated())

    def rung(log_scale: jax.Array) -> Ladder:
        log_normalizers, inner, accurate = components.map(lambda parts: light_dual(parts.times(log_scale)))
        return Ladder(log_normalizers=jnp.where(accurate, log_normalizers, jnp.inf), inner=inner)

    return lax.map(rung, jnp.asarray(_LOG_SCALES, components.parts.dtype))


def _at_rungs(values: jax.Array, rungs: jax.Array) -> jax.Array:
    """Return each component's entry of `values` `[rungs, C, ...]` at its own one of `rungs` `[C]`, as `[C, ...]`."""
    return values[rungs, jnp.arange(len(rungs))]


def _log_minors(components: Components, log_scales: jax.Array, inner: jax.Array, given: jax.Array) -> _Pair:
    """Return log det K_A(t) `[C]` for each component, and whether each is accurate `[C]`.

    A is `given` `[w]`, padded with −1. `log_scales` `[C]` holds each component's log t, and `inner` `[C, d, d]` its W.

    With the item weights vᵢ = t Qᵢ (1 − pᵢ) we have pᵢ = vᵢ δᵢ, so the formula for K(t) becomes

        K(t) = diag(v)^½ (diag(δ) + R W Rᵀ) diag(v)^½,    row i of R = √(1 − pᵢ) · row i of Z.

    So det K_A is the product of v over A, times a minor of the middle matrix. The product is taken in logs, which keeps
    an item of tiny quality from underflowing.
    """
    of_given: Parts = components.parts.take(given).equilibrated()  # Padding gets a row of zeros.
    present = given >= 0
    diagonal = jnp.zeros(len(given), of_given.dtype) if of_given.diagonal is None else of_given.diagonal
    # log(t Qᵢ), `[C, w]`. A quality is the product of the component's own and the shared kernel's.
    log_quality = components.log_quality[:, jnp.maximum(given, 0)] + of_given.log_qualities() + log_scales[:, None]
    bernoulli, _, log_item_weights = split_off_bernoulli(diagonal, log_quality)
    rows = of_given.features * jnp.sqrt(bernoulli.not_p)[..., None]  # R, `[C, w, d]`.
    # Padding gets a 1 on the diagonal, which leaves the determinant as it is.
    middle = rows @ inner @ rows.mT + jnp.diag(diagonal + ~present)
    magnitudes = ((jnp.abs(rows) @ jnp.abs(inner)) * jnp.abs(rows)).sum(axis=-1) + diagonal

    pivots, accurate = _elimination_pivots(middle, magnitudes)
    log_middle = linalg.safe_log(pivots).sum(axis=0)
    return log_middle + jnp.where(present, log_item_weights, 0).sum(axis=1), accurate.all(axis=0)


def _elimination_pivots(matrices: jax.Array, magnitudes: jax.Array) -> _Pair:
    """Return the pivots `[w, C]` of Gaussian elimination on `matrices` `[C, w, w]`, and whether each is accurate.

    The product of a matrix's pivots is its determinant. Each step works on all C matrices at once, where LAPACK would
    take them one by one.

    `magnitudes` `[C, w]` holds, for each diagonal entry, the sum of the absolute values of the terms that make it up.
    The entry's rounding error is proportional to that sum, so a pivot is judged against it.
    """

    def eliminate(state: _Pair, slot: jax.Array) -> tuple[_Pair, _Pair]:
        matrices, magnitudes = state
        row, column = entry(matrices, slot, 1), entry(matrices, slot, 2)  # The last argument is the axis.
        pivots = entry(row, slot, 1)
        ratios = row / linalg.positive_or_one(pivots)[:, None]
        accurate = pivots > _MIN_SHARE * entry(magnitudes, slot, 1)
        schur_complements = matrices - column[:, :, None] * ratios[:, None]
        return (schur_complements, magnitudes + jnp.abs(column * ratios)), (pivots, accurate)

    _, (pivots, accurate) = scan(eliminate, (matrices, magnitudes), jnp.arange(matrices.shape[1]))
    return pivots, accurate
