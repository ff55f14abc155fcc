"""What a prepared mixture keeps of its components, so that thinning draws from one with no pass over the items.

A component's rows are the shared features, a weight for each and a d×d transform. Only a candidate's row is formed.

Its t is fixed, since the weights depend on it. But thinning can start at any level c ≤ 1, which weighs a draw of n
items by cⁿ. A size k allows n ≤ k, so keeping a draw with probability c^(k − n) undoes that, and B falls by the factor
c^−k · E[cⁿ]. That spares the tries of components whose samples are far too large.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.inference.components import Normalized, each_component
from jndpp.inference.factors import Factors
from jndpp.inference.marginal import Moments, coins_and_weights, constant_marginal
from jndpp.kernels.mixture import Mixture
from jndpp.kernels.subsets import PADDING, is_subset, size_of, take
from jndpp.numerics import linalg
from jndpp.numerics.placement import constant
from jndpp.numerics.pytrees import Frozen, pytree
from jndpp.numerics.status import Status, fault
from jndpp.numerics.wide import on_host, split, widen
from jndpp.sampling.exact import Request
from jndpp.sampling.mixture import Choice
from jndpp.sampling.randomness import Coins, Table, uniform
from jndpp.sampling.result import Sample, drawn, united
from jndpp.sampling.thinning import MAX_CONDITION, POOL, Blocks, Revealed, ThinningBase, diagonalized, sensitivity

# A request is declined if a try seems less likely than this to succeed. Scaling each component for it is then quicker.
_LEAST_LIKELY = 1 / 300
_LOG_LEVELS = -0.25 * np.arange(12)


@pytree
class Tabled(Frozen):
    """Each component at the t of the plain `Choice`. Arrays have a leading axis of C.

    Attributes:
        leverages: `[C, M]`, ‖u_j‖², which `table` draws by. Rounded rows would miss it along axes that weigh nothing.
        transforms: `[C, d, 2d]`, from a row of F to its `left` and `right` rows in thinning.
        log_means: `[C, levels]`, log E[cⁿ].
        mixture: None as it is kept, and set for a draw.
    """

    may_decline = True

    log_normalizers: Any
    moments: Moments
    leverages: jax.Array
    table: Table
    coins: Coins | None
    transforms: Any = None
    core: Any = None
    log_means: Any = None
    mixture: Any = None

    @classmethod
    def prepare(cls, mixture: Mixture, factors: Factors, plain: Choice) -> tuple[Any, ...]:
        """Return what a program can compute, and for `diagonalized` the whiteners, W for orthonormal rows, and ‖F‖."""
        dtype = mixture.kernel.dtype

        def of_component(factors: Factors) -> Any:
            own = constant_marginal(factors)
            root, whitener = own.whitener()
            leverages = own.over_rows(lambda rows: ((rows @ whitener.T) ** 2).sum(axis=1)).astype(dtype)
            inner, squares = jnp.where(own.is_graded, jnp.nan, root.T @ own.inner @ root), linalg.diagonal_of(own.gram)
            whitener *= squares > 0  # An axis that no item has would overflow.
            kept = own.log_normalizer, own.moments(), leverages, own.log1p_odds
            return kept, split(whitener.T, dtype), split(inner, dtype), jnp.sqrt(squares)

        scaled = mixture._replace(log_quality=widen(mixture.log_quality) + plain.log_scales[:, None])
        (logs, moments, leverages, odds), *rest = each_component(scaled, factors, of_component)
        coins = None if odds is None else Coins.of(odds, dtype)
        return cls(split(logs, dtype), moments, leverages, Table.of(leverages), coins), *rest

    def diagonalized(self, *matrices: Any) -> "Tabled | None":
        """Diagonalise each concrete W. Return None if one had to be graded, or its transform would magnify rounding."""
        dtype, parts = self.leverages.dtype, []
        for whitener, inner, lengths in zip(*map(on_host, matrices), strict=True):
            if not np.abs([whitener, inner]).max() < 1e30 or (found := diagonalized(inner, dtype)) is None:
                return None
            (real, imag), *changes = found
            transform, moduli = whitener @ np.hstack(changes), np.tile(np.minimum(np.hypot(real, imag), 1), 2)
            if (((transform * lengths[:, None]) ** 2).sum(axis=0) * moduli).max() > MAX_CONDITION**2 * moduli.max():
                return None
            logs = np.log(np.abs(1 + np.exp(_LOG_LEVELS)[:, None] * (real + 1j * imag))).sum(axis=1)
            parts.append((transform, logs - logs[0], real, imag))
        transforms, logs, *core = (constant(np.stack(each), dtype, self.leverages) for each in zip(*parts, strict=True))
        return self._replace(transforms=transforms, core=Blocks(*core), log_means=logs)

    def choice(self, whole: Normalized, plain: Choice, request: Request) -> Choice:
        """Return the choice for a request, which is declined if its weights are inexact or its size is unlikely."""
        (given, size), is_usable = request, jnp.array(True)
        num_fixed = size if size is not None else size_of(request.given)  # type: ignore[arg-type]
        log_weights = whole.log_weights + widen(self.log_normalizers) - num_fixed * plain.log_scales
        log_levels, log_success = jnp.zeros_like(log_weights), jnp.zeros(())
        if size is not None:
            log_bounds = widen(self.log_means) - self._most_drawn(request) * _LOG_LEVELS
            log_levels, log_bounds = jnp.asarray(_LOG_LEVELS)[log_bounds.argmin(axis=1)], log_bounds.min(axis=1)
            # This estimate decides only which of two exact ways is taken.
            mean, deviation = widen(self.moments.mean), jnp.sqrt(widen(self.moments.variance) + 0.2)
            log_success = jax.scipy.stats.norm.logpdf(widen(request.num_others), mean, deviation) - log_bounds
            log_weights += log_bounds
        if given is not None:
            each = jnp.arange(len(log_weights)), plain.log_scales, log_levels
            logs, is_accurate = lax.map(lambda own: self._component(*own[:2]).log_contained(given, own[2]), each)
            log_weights, is_usable = log_weights + logs, is_accurate.all() & is_subset(given, self.mixture.num_items)
        is_usable &= (jax.nn.softmax(log_weights) * jnp.exp(jnp.minimum(log_success, 0))).sum() > _LEAST_LIKELY
        declined, levels = fault(~is_usable, Status.DECLINED), None if size is None else log_levels
        return plain._replace(log_weights=log_weights, fewest=jnp.int32(0), fault=declined, log_levels=levels)

    def draw(self, key: jax.Array, at: jax.Array, choice: Choice, request: Request, width: int) -> Sample:
        (given, size), (key, coins_key, toss_key) = request, jax.random.split(key, 3)
        component, log_level = (
            self._component(at, choice.log_scales[at]),
            jnp.zeros(()) if size is None else choice.log_levels[at],
        )
        heads, most = None if self.coins is None else self.coins.flip(coins_key, width, at), jnp.int32(width)
        if size is not None:  # The coins are cheap, and may be too many already.
            most = jnp.where(
                united(drawn(jnp.full(1, PADDING), True), heads, given).size > size, -1, self._most_drawn(request)
            )
        draw = component.reveal(key, component.given(given)[0], jnp.exp(log_level), width, most)
        if size is not None:
            draw = draw._replace(ok=draw.ok & (jnp.log(uniform(toss_key, ())) <= (most - draw.size) * log_level))
        return united(draw, heads)

    def _most_drawn(self, request: Request) -> Any:
        """A given item that may be there for its coin can also be drawn."""
        return request.num_others if self.coins is None else request.size

    def _component(self, at: jax.Array, log_scale: jax.Array) -> "_Component":
        transform, core = jax.tree.map(lambda each: linalg.entry(each, at), (self.transforms, self.core))
        return _Component(self, at, log_scale, transform, core)


@dataclasses.dataclass(frozen=True)
class _Component(ThinningBase):
    tabled: Tabled
    at: jax.Array
    log_scale: jax.Array
    transform: jax.Array
    core: Blocks

    @property
    def shape(self) -> tuple[int, ...]:
        return self.tabled.mixture.kernel.features.shape

    def candidates(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.tabled.table.sample(key, self.at, POOL)

    def leverages(self, items: jax.Array, left: jax.Array, right: jax.Array | None) -> jax.Array:
        return self.tabled.leverages.at[self.at, items].get(mode="clip")

    def rows(self, items: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        roots = jnp.exp(self._coins_and_weights(items)[1] / 2).astype(self.transform.dtype)
        rows = take(self.tabled.mixture.kernel.features, items) * roots[:, None]
        left, right = jnp.split(rows @ self.transform, 2, axis=1)
        return left, right

    def given(self, items: jax.Array | None) -> tuple[Revealed, Any]:
        """Return the first S, and the log of the probability that none of its coins comes up."""
        if items is None:
            return self.start(None, None), 0.0
        log1p_odds = jnp.minimum(self._coins_and_weights(items)[0], np.log(1e30))
        return self.start(items, jnp.expm1(log1p_odds)), -log1p_odds.sum()

    def log_contained(self, items: jax.Array, log_level: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return log P(S ⊆ Y), times the factor by which S changes E[cⁿ], and whether that is accurate."""
        revealed, log_misses = self.given(items)
        hidden = self.hidden(revealed, jnp.exp(log_level))
        is_banned = ((self._coins_and_weights(items)[1] == -jnp.inf) & (items >= 0)).any()
        value = jnp.where(is_banned, -jnp.inf, hidden.log_det + log_misses - len(items) * log_level)
        return value, is_banned | ((hidden.log_det > -jnp.inf) & (sensitivity(revealed, hidden) < 1e4 * len(items)))

    def _coins_and_weights(self, items: jax.Array) -> tuple[Any, jax.Array]:
        kernel, own = self.tabled.mixture.kernel, self.tabled.mixture.log_quality.at[self.at, items].get(mode="clip")
        logs = jnp.where(items >= 0, kernel.log_qualities(items) + widen(own) + self.log_scale, -jnp.inf)
        return coins_and_weights(kernel.added(items), logs)
