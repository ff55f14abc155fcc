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

_LOG_SCALES = np.arange(-3.5, 2.6, 0.5)
_UNSCALED = 7
_MAX_ELEMENTS = 2**26
# Beyond this size, the gaps in the ladder would cost too many tries.
_MAX_SIZE = 150
# A pivot that is smaller than this share of the terms that it is the sum of has lost too many digits.
_MIN_SHARE = 3e-3

_Pair = tuple[jax.Array, jax.Array]


class Choice(NamedTuple):
    """For each component the log of its weight B, and log t. It is `usable` if accurate and likely to succeed."""

    log_weights: jax.Array
    log_scales: jax.Array
    usable: jax.Array


@exportable
class Ladder(NamedTuple):
    """`log_normalizers` `[scales, C]`, infinite where tL is too heavy, and `inner` `[scales, C, d, d]`."""

    log_normalizers: jax.Array
    inner: jax.Array

    def choice(self, components: Components, given: jax.Array | None, size: jax.Array | None) -> Choice:
        count, log_weights = len(components.log_weights), components.log_weights
        rungs, log_scales = jnp.full(count, _UNSCALED), jnp.asarray(_LOG_SCALES, log_weights.dtype)
        if size is not None:  # det K_A(t) is about proportional to t^|A|.
            others = size - (0 if given is None else size_of(given))
            rungs = jnp.argmin(self.log_normalizers - others * log_scales[:, None], axis=0)
            own = self.log_normalizers[rungs, jnp.arange(count)] - self.log_normalizers[_UNSCALED]
            log_weights += own - size * log_scales[rungs]
        usable = jnp.array(True)
        if given is not None:
            minors, accurate = _log_minors(components, log_scales[rungs], self.inner[rungs, jnp.arange(count)], given)
            usable, log_weights = (accurate | (log_weights == -jnp.inf)).all(), log_weights + minors
        if size is not None:  # At an end of the ladder, the best scale may be far beyond it.
            above = self.log_normalizers.at[rungs + 1, jnp.arange(count)].get(mode="fill", fill_value=jnp.inf)
            within = (above < jnp.inf) & ((rungs > 0) | (others == 0))
            usable &= (jax.nn.softmax(log_weights) @ within > 0.5) & (size <= _MAX_SIZE)
        return Choice(log_weights, log_scales[rungs], usable)


def ladder_of(components: Components) -> Ladder | None:
    """None for a concrete mixture that is in the primal form, too large, or too heavy for the plain formula."""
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
        return Ladder(jnp.where(light, values, jnp.inf), inner)

    return lax.map(rung, jnp.asarray(_LOG_SCALES, components.parts.dtype))


def _log_minors(components: Components, log_scales: jax.Array, inner: jax.Array, given: jax.Array) -> _Pair:
    """log det K_A of each component, and whether it is accurate.

    K = D (diag(δ) + R W Rᵀ) D, where D² holds the low-rank weights and R the rows times √(1 − p). The weights stay in
    logs, so a light item costs no precision.
    """
    own: Parts = components.parts.take(given).equilibrated()
    present, diagonal = given >= 0, jnp.zeros(len(given), own.dtype) if own.diagonal is None else own.diagonal
    log_quality = components.log_quality[:, jnp.maximum(given, 0)] + own.qualities() + log_scales[:, None]
    (_, not_p), _, log_weights = split_off_bernoulli(diagonal, log_quality)
    rows = own.features * jnp.sqrt(not_p)[..., None]
    minors = rows @ inner @ rows.mT + jnp.diag(diagonal + ~present)
    terms = ((jnp.abs(rows) @ jnp.abs(inner)) * jnp.abs(rows)).sum(axis=-1) + diagonal

    def eliminate(state: _Pair, slot: jax.Array) -> tuple[_Pair, _Pair]:
        """For all components at once. LAPACK would take them in turn."""
        minors, terms = state
        row, column = entry(minors, slot, 1), entry(minors, slot, 2)
        pivots = entry(row, slot, 1)
        ratios = row / linalg.positive_or_one(pivots)[:, None]
        accurate = pivots > _MIN_SHARE * entry(terms, slot, 1)
        return (minors - column[:, :, None] * ratios[:, None], terms + jnp.abs(column * ratios)), (pivots, accurate)

    pivots, accurate = scan(eliminate, (minors, terms), jnp.arange(len(given)))[1]
    return linalg.safe_log(pivots).sum(axis=0) + jnp.where(present, log_weights, 0).sum(axis=1), accurate.all(axis=0)
