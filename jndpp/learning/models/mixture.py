"""A mixture of NDPPs that share one similarity: L_c = Q_c^½ (I + Z X Zᵀ) Q_c^½, with a fixed skew X.

The diagonal carries popularity, so Z can be narrow and no basket is too large. The log-quality of item i in component c
is popularity_i + size_c + taste_c · trait_i.

Orders are seldom empty, though any DPP of small baskets often is. So `fit` counts the empty baskets, and trains the
rest on log P(Y) − log(1 − P(∅)) of the others: a hurdle model.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jndpp.data.baskets import Baskets
from jndpp.kernels.kernel import Frozen, Kernel, pytree
from jndpp.kernels.mixture import Mixture
from jndpp.learning.batching import Group, summed_over_mesh
from jndpp.learning.model import PSEUDO_COUNT, Model, Penalties, Settings
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled

# The penalty on the squares of the parameters is this over the number of baskets: a Gaussian prior of fixed strength.
_PRIOR_STRENGTH = 5.0
_SMALL_CATALOGUE = 400
# About the multiplications that the normalisers of one step may take.
_WORK = 1.2e9
_MAX_TRAITS = 64
_MAX_RANK = 48
# Added to the counts of empty and of other baskets, so that neither has probability zero.
_PSEUDO_BASKETS = 0.01


@pytree
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class MixtureParams(Frozen):
    """An opaque pytree of floating-point arrays, any value of which is valid.

    Attributes:
        popularity: `[M]`.
        traits: `[M, w]`.
        features: Z, `[M, rank]`. Columns j and j + rank // 2 attract.
        sizes: `[C]`.
        tastes: `[C, w]`.
        log_weights: `[C]`.
        empty_log_odds: those of the empty set, or None to leave it to the components. `fit` sets them.
    """

    popularity: jax.Array
    traits: jax.Array
    features: jax.Array
    sizes: jax.Array
    tastes: jax.Array
    log_weights: jax.Array
    empty_log_odds: jax.Array | None = None
    _optional = ("empty_log_odds",)
    model: ClassVar[str] = "mixture"

    def __init__(self, *, model: str = "mixture", **arrays: jax.Array | None) -> None:
        vars(self).update({name: array for name, array in arrays.items() if array is not None})

    @property
    def num_items(self) -> int:
        return len(self.popularity)

    @property
    def rank(self) -> int:
        return self.features.shape[1]

    @property
    def components(self) -> int:
        return len(self.sizes)


class MixtureModel(Model):
    name = "mixture"
    params_type = MixtureParams
    accepts = ("rank", "components", "alpha", "beta", "max_steps")
    by_item = ("popularity", "traits", "features")

    def defaults(self, num_items: int, num_baskets: int | None, batch_size: int) -> Settings:
        count = 20_000 if num_baskets is None else num_baskets
        components = _power_of_two(min(count / 64, 1e7 / num_items), 4, 256)
        affordable = 8 * int(math.sqrt(2 * _WORK / (components * num_items)) / 8)
        rank = max(2, min(max(affordable, 8), _MAX_RANK, _power_of_two(num_items / 4, 2, 64)))
        steps = min(max(400, 4 * count // batch_size), 2000) if count >= 1000 else 200
        penalty = _PRIOR_STRENGTH / max(count, 1000)
        # A small catalogue has few traits and sees each item often, so its tastes need less of a prior.
        alpha = penalty * (1 if num_baskets is None else min(1, num_items / _SMALL_CATALOGUE))
        return Settings(rank, components, alpha, penalty, 0.0, 0.0, None, steps, 0.05)

    def capacity(self, num_items: int, rank: int) -> int:
        return num_items

    def num_bytes(self, num_items: int, settings: Settings) -> int:
        return 4 * num_items * (_MAX_TRAITS + settings.rank**2 // 8 + (settings.components or 0))

    def start(self, key: jax.Array, settings: Settings, counts: jax.Array, sizes: np.ndarray | None) -> MixtureParams:
        assert settings.components is not None
        if sizes is None:  # Spread over the sizes that baskets usually have.
            return _start(key, counts, None, np.linspace(-1.5, 1, settings.components), rank=settings.rank)
        typical = np.quantile(sizes, (np.arange(settings.components) + 0.5) / settings.components)
        log_sizes = np.log(np.maximum(typical, 0.5) / max(sizes.mean(), 0.5))
        return _start(key, counts, float(len(sizes)), log_sizes, rank=settings.rank)

    def to_kernel(self, params: MixtureParams) -> Mixture:
        inner = _times_inner(jnp.eye(params.rank, dtype=params.features.dtype))
        kernel = Kernel._unchecked(params.features, inner, jnp.ones_like(params.popularity))
        # Odds beyond these would round to a probability of 0 or 1.
        hurdle = [] if params.empty_log_odds is None else [jax.nn.sigmoid(jnp.clip(params.empty_log_odds, -80, 15))]
        return Mixture._unchecked(kernel, _log_quality(params), params.log_weights, *hurdle)

    def before_counting(self) -> Model:
        return _EarlierMixtureModel()

    def counted(self, sizes: np.ndarray) -> dict[str, Any]:
        return {
            "empty_log_odds": math.log(((sizes == 0).sum() + _PSEUDO_BASKETS) / ((sizes > 0).sum() + _PSEUDO_BASKETS))
        }

    def objective(
        self, params: MixtureParams, groups: Sequence[Group], counts: jax.Array, penalties: Penalties, mesh: Mesh | None
    ) -> tuple[jax.Array, jax.Array]:
        log_likelihood = summed_over_mesh(_weighted_sum, (params, _offsets(params)), groups, mesh)
        squares = (params.tastes**2).sum() + (params.traits**2).sum()
        shrinkage = penalties.alpha * squares + penalties.beta * (params.features**2).sum()
        each = params.popularity.sum() + params.num_items * params.sizes + params.tastes @ params.traits.sum(axis=0)
        return shrinkage - log_likelihood, lax.stop_gradient(jax.nn.softmax(params.log_weights)) @ each

    def validate(self, params: MixtureParams, baskets: Baskets) -> tuple[float, float]:
        groups = [Group(items, np.full(len(items), 1 / len(baskets))) for _, items in baskets.by_size(4)]
        return float(_mean_log_likelihood(params, groups)), math.nan

    def validation_interval(self, max_steps: int) -> int:
        """Its best comes as the rate decays, so a plateau must last a quarter of the run before it stops."""
        return 20 * max(1, max_steps // 400)


class _EarlierMixtureModel(MixtureModel):
    """The model as checkpoints before format 4 trained it: with no hurdle, and one penalty for all."""

    def defaults(self, num_items: int, num_baskets: int | None, batch_size: int) -> Settings:
        settings = super().defaults(num_items, num_baskets, batch_size)
        return settings._replace(alpha=settings.beta)

    def counted(self, sizes: np.ndarray) -> dict[str, Any]:
        return {}


def _power_of_two(value: float, least: int, most: int) -> int:
    """The largest that is at most `value`, within bounds. Similar data then share their compiled programs."""
    return min(max(2 ** math.floor(math.log2(max(value, 1))), least), most)


@compiled
def _start(key: jax.Array, counts: jax.Array, num_baskets: Any, log_sizes: Any, *, rank: int) -> MixtureParams:
    keys, dtype = jax.random.split(key, 3), jnp.result_type(float)
    num_items, num_components = len(counts), len(log_sizes)
    width = min(_MAX_TRAITS, num_components, num_items)
    if num_baskets is None:  # A guess: no item is in over a fifth of the baskets, which hold 20 items at most.
        num_baskets = jnp.maximum(5 * counts.max(), counts.sum() / 20)
    shares = (counts + PSEUDO_COUNT) / (num_baskets + 1)
    return MixtureParams(
        popularity=jax.scipy.special.logit(shares).astype(dtype),
        traits=0.1 * jax.random.normal(keys[0], (num_items, width), dtype),
        features=0.05 * jax.random.normal(keys[1], (num_items, rank), dtype),
        sizes=log_sizes.astype(dtype),
        tastes=0.1 * jax.random.normal(keys[2], (num_components, width), dtype),
        log_weights=jnp.zeros(num_components, dtype),
    )


def _log_quality(params: MixtureParams) -> jax.Array:
    return params.popularity + params.sizes[:, None] + params.tastes @ params.traits.T


def _times_inner(rows: jax.Array) -> jax.Array:
    """rows · X. An odd last column takes no part."""
    half = rows.shape[-1] // 2
    first, second, odd = jnp.split(rows, [half, 2 * half], axis=-1)
    return jnp.concatenate([-second, first, 0 * odd], axis=-1)


def _offsets(params: MixtureParams) -> jax.Array:
    """log(weight / normaliser) of each component, and with a hurdle the gain of all subsets but the empty one."""
    log_quality, rank = _log_quality(params), params.rank
    # One product gives every Zᵀ diag(sigmoid(log q)) Z. They are symmetric, so one triangle is enough.
    (first, second), columns = np.triu_indices(rank), params.features.T
    packed = jax.nn.sigmoid(log_quality) @ (columns[first] * columns[second]).T
    places = np.zeros((rank, rank), np.int32)
    places[first, second] = places[second, first] = np.arange(len(first))
    grams = packed.T[places].transpose(2, 0, 1)
    low_rank = jax.vmap(linalg.log_det)(jnp.eye(rank, dtype=grams.dtype) + _times_inner(grams))
    log_weights = jax.nn.log_softmax(params.log_weights)
    log_normalizers = jax.nn.softplus(log_quality).sum(axis=1) + low_rank
    if params.empty_log_odds is None:
        return log_weights - log_normalizers
    nonempty = linalg.log_sum_exp(log_weights + linalg.safe_log(-jnp.expm1(-log_normalizers)))
    return log_weights - log_normalizers + jax.nn.log_sigmoid(-params.empty_log_odds) - nonempty


def _weighted_sum(shared: tuple[MixtureParams, jax.Array], groups: Sequence[Group]) -> jax.Array:
    """Σ weight · log P(basket)."""
    params, offsets = shared
    # One gather for all groups, since the gradient of each gather is an array as large as its source.
    table = jnp.concatenate([params.features, params.traits, params.popularity[:, None]], axis=1)
    every = jnp.concatenate([group.items.reshape(-1) for group in groups])
    gathered = table.at[every].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    shared_logs, totals = [], []
    for (items, _), rows in zip(groups, lax.split(gathered, [group.items.size for group in groups]), strict=True):
        features, rest = jnp.split(rows.reshape(*items.shape, -1), [params.rank], axis=-1)
        # The determinant is the same on either side, so take the smaller.
        narrow = items.shape[1] <= params.rank
        matrix = _times_inner(features) @ features.mT if narrow else _times_inner(linalg.gram(features.mT))
        shared_logs.append(jax.vmap(linalg.log_det)(matrix + jnp.eye(matrix.shape[1], dtype=matrix.dtype)))
        sizes = (items >= 0).sum(axis=1, keepdims=True)
        totals.append(jnp.concatenate([rest.sum(axis=1), sizes], axis=1, dtype=rest.dtype))
    by_component = jnp.concatenate([params.tastes, jnp.ones_like(offsets)[:, None], params.sizes[:, None]], axis=1)
    values = jax.nn.logsumexp(jnp.concatenate(totals) @ by_component.T + offsets, axis=1) + jnp.concatenate(shared_logs)
    if params.empty_log_odds is not None:
        values = jnp.where(jnp.concatenate(totals)[:, -1] == 0, jax.nn.log_sigmoid(params.empty_log_odds), values)
    weights = jnp.concatenate([group.weights for group in groups])
    return jnp.where(weights > 0, weights * values, 0).sum()


@compiled
def _mean_log_likelihood(params: MixtureParams, groups: Sequence[Group]) -> jax.Array:
    return _weighted_sum((params, _offsets(params)), groups)
