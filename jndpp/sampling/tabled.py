"""What a prepared mixture keeps of its components, so that thinning draws from one with no pass over the items.

A component's rows are the shared features, a weight for each and a d×d transform. Only a candidate's row is formed.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.inference.components import Normalized, each_component
from jndpp.inference.factors import Factors
from jndpp.inference.marginal import Moments, coins_and_weights, constant_marginal
from jndpp.inference.probability import marginal_minor
from jndpp.kernels.mixture import Mixture
from jndpp.kernels.subsets import is_subset, size_of, take
from jndpp.numerics import linalg
from jndpp.numerics.placement import constant
from jndpp.numerics.pytrees import Frozen, pytree
from jndpp.numerics.status import Status, fault
from jndpp.numerics.wide import on_host, split, widen
from jndpp.sampling.exact import Request
from jndpp.sampling.mixture import Choice
from jndpp.sampling.randomness import Coins, Table
from jndpp.sampling.result import Sample, drawn, united
from jndpp.sampling.thinning import MAX_CONDITION, Blocks, Revealing, diagonalized

# A size that seems less likely than this is declined. Scaling each component for it then takes less time.
_LEAST_LIKELY = 1 / 300


@pytree
class Tabled(Frozen):
    """Each component at the t of the plain `Choice`. Arrays have a leading axis of C.

    Attributes:
        inner: W, `[C, d, d]`, for F in the axes of the features.
        leverages: `[C, M]`, ‖u_j‖², which `table` draws by. Rounded rows would miss it along axes that weigh nothing.
        transforms: `[C, d, 2d]`, from a row of F to its `left` and `right` rows in thinning.
        mixture: None as it is kept, and set for a draw.
    """

    gives_up_with = Status.DECLINED

    log_normalizers: Any
    moments: Moments
    inner: jax.Array
    leverages: jax.Array
    table: Table
    coins: Coins | None
    transforms: Any = None
    core: Blocks | None = None
    mixture: Any = None

    @classmethod
    def begun(cls, mixture: Mixture, factors: Factors, plain: Choice) -> tuple[Any, ...]:
        """Return all that a program can compute, and for `finished` each whitener, W for orthonormal rows, and ‖F‖."""
        dtype = mixture.kernel.dtype

        def of_component(factors: Factors) -> Any:
            own = constant_marginal(factors)
            root, whitener = own.whitener()
            leverages = own.over_rows(lambda rows: ((rows @ whitener.T) ** 2).sum(axis=1)).astype(dtype)
            inner = jnp.where(own.is_graded, jnp.nan, root.T @ own.inner @ root)
            kept = own.log_normalizer, own.moments(), own.inner.astype(dtype), leverages, own.log1p_odds
            whitener *= linalg.diagonal_of(own.gram) > 0  # An axis that no item has would overflow.
            return kept, split(whitener.T, dtype), split(inner, dtype), jnp.sqrt(linalg.diagonal_of(own.gram))

        scaled = mixture._replace(log_quality=widen(mixture.log_quality) + plain.log_scales[:, None])
        (logs, moments, inner, leverages, odds), *rest = each_component(scaled, factors, of_component)
        coins = None if odds is None else Coins.of(odds, dtype)
        return cls(split(logs, dtype), moments, inner, leverages, Table.of(leverages), coins), *rest

    def finished(self, *begun: Any) -> "Tabled | None":
        """Diagonalise each concrete W. Return None if one had to be graded, or its transform would magnify rounding."""
        dtype, parts = self.inner.dtype, []
        for whitener, inner, lengths in zip(*map(on_host, begun), strict=True):
            if not np.abs([whitener, inner]).max() < 1e30 or (found := diagonalized(inner, dtype)) is None:
                return None
            (real, imag), *changes = found
            transform, moduli = whitener @ np.hstack(changes), np.tile(np.minimum(np.hypot(real, imag), 1), 2)
            if (((transform * lengths[:, None]) ** 2).sum(axis=0) * moduli).max() > MAX_CONDITION**2 * moduli.max():
                return None
            parts.append((transform, real, imag))
        transforms, *core = (constant(np.stack(each), dtype, self.inner) for each in zip(*parts, strict=True))
        return self._replace(transforms=transforms, core=Blocks(*core))

    def choice(self, whole: Normalized, plain: Choice, request: Request) -> Choice:
        """Return the choice for a request, which is declined if its weights are inexact or its size is unlikely."""
        (given, size), is_usable = request, jnp.array(True)
        least = size if size is not None else size_of(request.given)  # type: ignore[arg-type]
        log_weights = whole.log_weights + widen(self.log_normalizers) - least * plain.log_scales
        if given is not None:

            def log_contained(at: jax.Array, inner: jax.Array) -> tuple[jax.Array, jax.Array]:
                rows, log1p_odds = self.weighted_rows(at, plain.log_scales[at], given)
                value, sensitivity = marginal_minor(rows, widen(inner), log1p_odds, given)
                is_banned = ((self.mixture.log_quality[at, given] == -jnp.inf) & (given >= 0)).any()
                return jnp.where(is_banned, -jnp.inf, value), is_banned | (sensitivity < 300 * len(given))

            values, is_accurate = jax.vmap(log_contained)(jnp.arange(len(self.inner)), self.inner)
            log_weights, is_usable = log_weights + values, is_accurate.all() & is_subset(given, self.mixture.num_items)
        prob: Any = 1.0
        if size is not None:
            mean, variance = widen(self.moments.mean), widen(self.moments.variance) + 0.2
            prob = jax.scipy.stats.norm.pdf(widen(request.num_others), mean, jnp.sqrt(variance))
        is_usable &= (jax.nn.softmax(log_weights) * prob).sum() > _LEAST_LIKELY
        return plain._replace(log_weights=log_weights, fewest=jnp.int32(0), fault=fault(~is_usable, Status.DECLINED))

    def weighted_rows(self, at: jax.Array, log_scale: jax.Array, items: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return rows of a component's F, and their log(1 + qδ). Both are zero for padding."""
        kernel, own = self.mixture.kernel, self.mixture.log_quality.at[at, items].get(mode="clip")
        logs = jnp.where(items >= 0, kernel.log_qualities(items) + widen(own) + log_scale, -jnp.inf)
        log1p_odds, log_weights = coins_and_weights(kernel.added(items), logs)
        assert log1p_odds is not None
        return widen(take(kernel.features, items)) * jnp.exp(log_weights / 2)[:, None], log1p_odds

    def draw(self, key: jax.Array, at: jax.Array, choice: Choice, request: Request, width: int) -> Sample:
        (given, size), (key, coins_key), log_scale = request, jax.random.split(key), choice.log_scales[at]
        transform, core = jax.tree.map(lambda each: linalg.entry(each, at), (self.transforms, self.core))
        component = _Component(self, at, log_scale, transform, core)
        heads, most = None if self.coins is None else self.coins.flip(coins_key, width, at), jnp.int32(width)
        if size is not None:  # The coins are cheap, and often too many already.
            so_far = united(drawn(jnp.full(1, -1), True), heads, given).size
            most = jnp.where(so_far > size, -1, request.num_others)
        odds = None if given is None else jnp.expm1(jnp.minimum(self.weighted_rows(at, log_scale, given)[1], 69))
        return united(component.reveal(key, component.start(given, odds), jnp.ones(()), width, most), heads)


@dataclasses.dataclass(frozen=True)
class _Component(Revealing):
    tabled: Tabled
    at: jax.Array
    log_scale: jax.Array
    transform: jax.Array
    core: Blocks

    pool_size = 128

    @property
    def shape(self) -> tuple[int, ...]:
        return self.tabled.mixture.kernel.features.shape

    def candidates(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.tabled.table.sample(key, self.at, self.pool_size)

    def rows(self, items: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        rows = self.tabled.weighted_rows(self.at, self.log_scale, items)[0].astype(self.transform.dtype)
        left, right = jnp.split(rows @ self.transform, 2, axis=1)
        return left, right

    def leverages(self, items: jax.Array, left: jax.Array, right: jax.Array | None) -> jax.Array:
        return self.tabled.leverages.at[self.at, items].get(mode="clip")
