"""What a prepared mixture keeps, so that choosing a component for a request takes no pass over the items.

For every component it is the normaliser and the d×d inner matrix of the marginal kernel K, at a ladder of scales t.
Given items A weigh a component by det K_A. For a size k as well, any t gives

    P(A ⊆ Y, |Y| = k) = B · P_t(|Y| = k given A ⊆ Y),    B = t^−k · det K_A(t) · det(I + tL) / det(I + L),

where P_t is the process of tL. So it is exact to choose a component by B, draw from P_t, and start again unless the
size is k. The scale with the least B needs the fewest tries, about 2.5 standard deviations of the size.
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

# The rungs: log t in steps of 1/2. More rungs would cost memory, and wider gaps more tries.
_LOG_SCALES = np.arange(-3.5, 2.6, 0.5)
# The rung at which t = 1.
_UNSCALED = 7
# No ladder is kept whose inner matrices would have more elements than this, which is 256 MiB in float32.
_MAX_ELEMENTS = 2**26
# Beyond this size, the gaps in the ladder would cost too many tries.
_MAX_SIZE = 150
# A pivot that is smaller than this share of the terms that it is the sum of has lost too many digits: over 2.5 of
# float32's 7.
_MIN_SHARE = 3e-3

_Pair = tuple[jax.Array, jax.Array]


class Choice(NamedTuple):
    """How to choose a component for one request.

    Attributes:
        log_weights: `[C]`, the log of each component's weight in the mixture times its B.
        log_scales: `[C]`, the log t at which each is drawn from.
        usable: whether the ladder's weights are accurate, and its tries likely to succeed.
    """

    log_weights: jax.Array
    log_scales: jax.Array
    usable: jax.Array


@exportable
class Ladder(NamedTuple):
    """The C components at each scale t.

    Attributes:
        log_normalizers: `[scales, C]`, log det(I + tL), or infinity where tL is too heavy to compute without pivots.
        inner: `[scales, C, d, d]`, the inner matrix W of the marginal kernel of tL.
    """

    log_normalizers: jax.Array
    inner: jax.Array

    def choice(self, components: Components, given: jax.Array | None, size: jax.Array | None) -> Choice:
        """Return the weights and scales for the padded subset `given` and the `size`, either of which may be None."""
        num_components, log_weights = len(components.log_weights), components.log_weights
        rungs, log_scales = jnp.full(num_components, _UNSCALED), jnp.asarray(_LOG_SCALES, log_weights.dtype)
        if size is not None:  # det K_A(t) is about proportional to t^|A|.
            num_free = size - (0 if given is None else size_of(given))
            rungs = jnp.argmin(self.log_normalizers - num_free * log_scales[:, None], axis=0)
            log_ratio = self.log_normalizers[rungs, jnp.arange(num_components)] - self.log_normalizers[_UNSCALED]
            log_weights += log_ratio - size * log_scales[rungs]
        usable = jnp.array(True)
        if given is not None:
            minors, accurate = _log_minors(
                components, log_scales[rungs], self.inner[rungs, jnp.arange(num_components)], given
            )
            usable, log_weights = (accurate | (log_weights == -jnp.inf)).all(), log_weights + minors
        if size is not None:  # At an end of the ladder, the best scale may be far beyond it.
            above = self.log_normalizers.at[rungs + 1, jnp.arange(num_components)].get(mode="fill", fill_value=jnp.inf)
            within = (above < jnp.inf) & ((rungs > 0) | (num_free == 0))
            usable &= (jax.nn.softmax(log_weights) @ within > 0.5) & (size <= _MAX_SIZE)
        return Choice(log_weights=log_weights, log_scales=log_scales[rungs], usable=usable)


def ladder_of(components: Components) -> Ladder | None:
    """Return the ladder of a concrete mixture, or None if it has M ≤ d, is too large, or is too heavy at t = 1."""
    num_items, width = components.parts.features.shape
    if num_items <= width or len(_LOG_SCALES) * len(components.log_weights) * width**2 > _MAX_ELEMENTS:
        return None
    ladder = _ladder(components)
    return ladder if np.isfinite(jax.device_get(ladder.log_normalizers)[_UNSCALED]).all() else None


@compiled
def _ladder(components: Components) -> Ladder:
    components = components._replace(parts=components.parts.equilibrated())

    def rung(log_scale: jax.Array) -> Ladder:
        values, inner, light = components.map(lambda parts: light_dual(parts.times(log_scale)))
        return Ladder(log_normalizers=jnp.where(light, values, jnp.inf), inner=inner)

    return lax.map(rung, jnp.asarray(_LOG_SCALES, components.parts.dtype))


def _log_minors(components: Components, log_scales: jax.Array, inner: jax.Array, given: jax.Array) -> _Pair:
    """Return log det K_A `[C]` for A = `given`, and whether each is accurate, at `log_scales` `[C]` with their `inner`.

    K = D (diag(δ) + R W Rᵀ) D, where D² holds the low-rank weights and R the rows times √(1 − p). The weights stay in
    logs, so a light item costs no precision.
    """
    of_given: Parts = components.parts.take(given).equilibrated()
    present, diagonal = (
        given >= 0,
        jnp.zeros(len(given), of_given.dtype) if of_given.diagonal is None else of_given.diagonal,
    )
    log_quality = components.log_quality[:, jnp.maximum(given, 0)] + of_given.qualities() + log_scales[:, None]
    (_, not_p), _, log_weights = split_off_bernoulli(diagonal, log_quality)
    rows = of_given.features * jnp.sqrt(not_p)[..., None]
    minors = rows @ inner @ rows.mT + jnp.diag(diagonal + ~present)
    terms = ((jnp.abs(rows) @ jnp.abs(inner)) * jnp.abs(rows)).sum(axis=-1) + diagonal

    def eliminate(state: _Pair, slot: jax.Array) -> tuple[_Pair, _Pair]:
        """Take one step of Gaussian elimination, for all components at once. LAPACK would take them one by one.

        `terms` tracks the size of the terms summed into each diagonal entry, against which a pivot is judged.
        """
        minors, terms = state
        row, column = entry(minors, slot, 1), entry(minors, slot, 2)
        pivots = entry(row, slot, 1)
        ratios = row / linalg.positive_or_one(pivots)[:, None]
        accurate = pivots > _MIN_SHARE * entry(terms, slot, 1)
        return (minors - column[:, :, None] * ratios[:, None], terms + jnp.abs(column * ratios)), (pivots, accurate)

    pivots, accurate = scan(eliminate, (minors, terms), jnp.arange(len(given)))[1]
    return linalg.safe_log(pivots).sum(axis=0) + jnp.where(present, log_weights, 0).sum(axis=1), accurate.all(axis=0)
