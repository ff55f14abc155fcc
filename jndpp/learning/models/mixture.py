"""A mixture of C NDPPs that share one similarity and differ in their qualities. This model is not in the paper.

    P(Y) = Σ_c π_c det (L_c)_Y / det(L_c + I),    L_c = Q_c^½ (I + Z X Zᵀ) Q_c^½,    Q_c = diag(q_c)

Z is `[M, rank]`, and X = [[0, I], [−I, 0]] is fixed and skew. The diagonal carries popularity, so Z can be narrow and
no basket is too large. The log-quality of item i in component c is popularity_i + size_c + taste_c · trait_i. Both
determinants are small ones, and the first is the same in every component:

    det (L_c)_Y  = Π_{i ∈ Y} q_ci · det(I + Z_Y X Z_Yᵀ)
    det(L_c + I) = Πᵢ (1 + q_ci) · det(I + Zᵀ diag(q_c / (1 + q_c)) Z X)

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

# The constants below are round choices.
# The penalty on the squares of the parameters is this over the number of baskets: a Gaussian prior of fixed strength.
# A stronger one overfits less, and learns less from rare items.
_PRIOR_STRENGTH = 5.0
# Below this many items, the prior on tastes and traits weakens in proportion.
_SMALL_CATALOGUE = 400
# The normalisers of one step take about C · M · rank² / 2 multiplications. The default rank is lowered, though not
# below 8, to stay within this many: more buys a wider Z with slower steps.
_NORMALIZER_MULTIPLICATIONS = 1.2e9
# The widest traits, and the widest default Z. Wider ones can express more, and cost time and memory.
_MAX_TRAITS = 64
_MAX_RANK = 48
# Added to the counts of empty and of other baskets, so that neither has probability zero. More would take probability
# from real baskets where none is empty.
_PSEUDO_BASKETS = 0.01
# For validation, each group of baskets is about this many times as wide as the last. A smaller ratio wastes less on
# padding, and makes more groups to compile.
_VALIDATION_WIDTH_GROWTH = 4


@pytree
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class MixtureParams(Frozen):
    """An opaque pytree of floating-point arrays, any value of which is valid.

    Attributes:
        popularity: `[M]`, the part of each item's log-quality that all components share.
        traits: `[M, w]`, a vector for each item, whose product with a component's taste adds to its log-quality there.
        features: Z, `[M, rank]`. X pairs columns j and j + rank // 2, which is what lets items attract.
        sizes: `[C]`, added to the log-quality of every item in a component. A larger one gives larger baskets.
        tastes: `[C, w]`, a vector for each component.
        log_weights: `[C]`, log π up to a constant.
        empty_log_odds: a scalar, the log-odds that a basket is empty, which `fit` counts from the data. With None
            there is no hurdle, and the components give the empty set its probability.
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
        """Keep the arrays that are not None. `model` is ignored, and lets loading treat all models alike."""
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
        # The numbers here are round choices, which trade the fit against the time of training. Where the number of
        # baskets is not known, a middling one is assumed.
        count = 20_000 if num_baskets is None else num_baskets
        # Within the bounds, a component has at least 64 baskets and the qualities `[C, M]` at most 10⁷ entries.
        components = _power_of_two(min(count / 64, 1e7 / num_items), 4, 256)
        # The rank is the widest multiple of 8 that a step can afford, and about a quarter of the items at most.
        affordable = 8 * int(math.sqrt(2 * _NORMALIZER_MULTIPLICATIONS / (components * num_items)) / 8)
        rank = max(2, min(max(affordable, 8), _MAX_RANK, _power_of_two(num_items / 4, 2, 64)))
        # Four passes over the data, within bounds.
        steps = min(max(400, 4 * count // batch_size), 2000) if count >= 1000 else 200
        penalty = _PRIOR_STRENGTH / max(count, 1000)
        # A small catalogue has few traits and sees each item often, so its tastes need less of a prior.
        alpha = penalty * (1 if num_baskets is None else min(1, num_items / _SMALL_CATALOGUE))
        return Settings(
            rank=rank,
            components=components,
            alpha=alpha,
            beta=penalty,
            gamma=0.0,
            jitter=0.0,
            max_proposals=None,
            max_steps=steps,
            learning_rate=0.05,
        )

    def capacity(self, num_items: int, rank: int) -> int:
        return num_items

    def num_bytes(self, num_items: int, settings: Settings) -> int:
        # In float32, for each item: its traits, an allowance for the products of its features, and its C qualities.
        return 4 * num_items * (_MAX_TRAITS + settings.rank**2 // 8 + (settings.components or 0))

    def start(self, key: jax.Array, settings: Settings, counts: jax.Array, sizes: np.ndarray | None) -> MixtureParams:
        assert settings.components is not None
        if sizes is None:  # Spread over the sizes that baskets usually have.
            return _start(key, counts, None, np.linspace(-1.5, 1, settings.components), rank=settings.rank)
        # Each component starts at its own quantile of the sizes, relative to the mean. The floor keeps logs finite.
        typical = np.quantile(sizes, (np.arange(settings.components) + 0.5) / settings.components)
        log_sizes = np.log(np.maximum(typical, 0.5) / max(sizes.mean(), 0.5))
        return _start(key, counts, float(len(sizes)), log_sizes, rank=settings.rank)

    def to_kernel(self, params: MixtureParams) -> Mixture:
        inner = _times_inner(jnp.eye(params.rank, dtype=params.features.dtype))
        kernel = Kernel._unchecked(params.features, inner, jnp.ones_like(params.popularity))
        # Log-odds a little beyond these would round to a probability of 0 or 1 in float32.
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
        log_likelihood = summed_over_mesh(_weighted_log_likelihood, (params, _component_offsets(params)), groups, mesh)
        squares = (params.tastes**2).sum() + (params.traits**2).sum()
        shrinkage = penalties.alpha * squares + penalties.beta * (params.features**2).sum()
        # (L_c)ᵢᵢ = q_ci, since X is skew. So Σᵢ log Lᵢᵢ is a sum of log-qualities `[C]`, averaged over the components.
        log_quality_sums = (
            params.popularity.sum() + params.num_items * params.sizes + params.tastes @ params.traits.sum(axis=0)
        )
        return shrinkage - log_likelihood, lax.stop_gradient(jax.nn.softmax(params.log_weights)) @ log_quality_sums

    def validate(self, params: MixtureParams, baskets: Baskets) -> tuple[float, float]:
        groups = [
            Group(items=items, weights=np.full(len(items), 1 / len(baskets)))
            for _, items in baskets.by_size(_VALIDATION_WIDTH_GROWTH)
        ]
        return float(_mean_log_likelihood(params, groups)), math.nan

    def validation_interval(self, max_steps: int) -> int:
        """Return about a twentieth of the run, as a multiple of 20 steps.

        A mixture is at its best late, as the learning rate decays. With the default patience of 5, a plateau must then
        last about a quarter of the run to stop it.
        """
        return 20 * max(1, max_steps // 400)


class _EarlierMixtureModel(MixtureModel):
    """The model as checkpoints before format 4 trained it: with no hurdle, and one penalty for all."""

    def defaults(self, num_items: int, num_baskets: int | None, batch_size: int) -> Settings:
        settings = super().defaults(num_items, num_baskets, batch_size)
        return settings._replace(alpha=settings.beta)

    def counted(self, sizes: np.ndarray) -> dict[str, Any]:
        return {}


def _power_of_two(value: float, least: int, most: int) -> int:
    """Return the largest power of two that is at most `value`, clipped to `least` and `most`.

    Data of similar size then get the same shapes, and share their compiled programs.
    """
    return min(max(2 ** math.floor(math.log2(max(value, 1))), least), most)


@compiled
def _start(key: jax.Array, counts: jax.Array, num_baskets: Any, log_sizes: Any, *, rank: int) -> MixtureParams:
    """Return parameters in which each component is close to independent items at their observed frequencies.

    `counts` `[M]` says how many of the `num_baskets` baskets hold each item; `num_baskets` may be None. `log_sizes`
    `[C]` becomes `sizes`. The random parts are small, and only there to make components and columns differ.
    """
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
    """Return log q `[C, M]`, the log-quality of each item in each component."""
    return params.popularity + params.sizes[:, None] + params.tastes @ params.traits.T


def _times_inner(rows: jax.Array) -> jax.Array:
    """Return rows · X for `rows` `[..., rank]`, without forming X. For an odd rank, its last column is zero."""
    half = rows.shape[-1] // 2
    first, second, odd = jnp.split(rows, [half, 2 * half], axis=-1)
    return jnp.concatenate([-second, first, 0 * odd], axis=-1)


def _log_det_of_low_rank_part(params: MixtureParams, log_quality: jax.Array) -> jax.Array:
    """Return log det(I + Zᵀ diag(q_c / (1 + q_c)) Z X) `[C]`, given `log_quality` `[C, M]`."""
    rank = params.rank
    # One product gives the Gram matrices of all components. They are symmetric, so one triangle is enough.
    (first, second), columns = np.triu_indices(rank), params.features.T
    triangles = jax.nn.sigmoid(log_quality) @ (columns[first] * columns[second]).T
    place_in_triangle = np.zeros((rank, rank), np.int32)
    place_in_triangle[first, second] = place_in_triangle[second, first] = np.arange(len(first))
    grams = triangles.T[place_in_triangle].transpose(2, 0, 1)
    return jax.vmap(linalg.log_det)(jnp.eye(rank, dtype=grams.dtype) + _times_inner(grams))


def _component_offsets(params: MixtureParams) -> jax.Array:
    """Return log(π_c / det(L_c + I)) `[C]`, the part of each component's term in log P(Y) that is free of Y.

    With a hurdle, each also has log((1 − p) / (1 − P(∅))) added, where p is the counted probability of the empty set
    and P(∅) is that of the components. The baskets that are not empty then have the probability 1 − p in all.
    """
    log_quality = _log_quality(params)
    low_rank = _log_det_of_low_rank_part(params, log_quality)
    log_weights = jax.nn.log_softmax(params.log_weights)
    log_normalizers = jax.nn.softplus(log_quality).sum(axis=1) + low_rank
    if params.empty_log_odds is None:
        return log_weights - log_normalizers
    log_nonempty = linalg.log_sum_exp(log_weights + linalg.safe_log(-jnp.expm1(-log_normalizers)))
    return log_weights - log_normalizers + jax.nn.log_sigmoid(-params.empty_log_odds) - log_nonempty


def _log_similarity_minors(features: jax.Array) -> jax.Array:
    """Return log det(I + Z_Y X Z_Yᵀ) `[baskets]`, given Z_Y `[baskets, width, rank]` with zero rows for padding."""
    _, width, rank = features.shape
    # It equals det(I + Z_Yᵀ Z_Y X), so take the smaller matrix.
    matrix = _times_inner(features) @ features.mT if width <= rank else _times_inner(linalg.gram(features.mT))
    return jax.vmap(linalg.log_det)(matrix + jnp.eye(matrix.shape[1], dtype=matrix.dtype))


def _weighted_log_likelihood(shared: tuple[MixtureParams, jax.Array], groups: Sequence[Group]) -> jax.Array:
    """Return Σ weight · log P(Y) over the baskets Y of `groups`. `shared` is (params, their `_component_offsets`)."""
    params, offsets = shared
    # One gather for all groups, since the gradient of each gather is an array as large as its source.
    table = jnp.concatenate([params.features, params.traits, params.popularity[:, None]], axis=1)
    all_items = jnp.concatenate([group.items.reshape(-1) for group in groups])
    gathered = table.at[all_items].get(mode="fill", fill_value=0, wrap_negative_indices=False)

    # A basket's totals are (Σ traits, Σ popularity, its number of items), `[w + 2]`.
    log_minors, totals = [], []
    for (items, _), rows in zip(groups, lax.split(gathered, [group.items.size for group in groups]), strict=True):
        features, traits_and_popularity = jnp.split(rows.reshape(*items.shape, -1), [params.rank], axis=-1)
        log_minors.append(_log_similarity_minors(features))
        basket_sizes = (items >= 0).sum(axis=1, keepdims=True)
        totals.append(jnp.concatenate([traits_and_popularity.sum(axis=1), basket_sizes], axis=1, dtype=rows.dtype))

    # Their product with a component's (taste, 1, size) is the sum of the basket's log-qualities in that component.
    coefficients = jnp.concatenate([params.tastes, jnp.ones_like(offsets)[:, None], params.sizes[:, None]], axis=1)
    log_quality_sums = jnp.concatenate(totals) @ coefficients.T
    log_probs = jax.nn.logsumexp(log_quality_sums + offsets, axis=1) + jnp.concatenate(log_minors)
    if params.empty_log_odds is not None:
        is_empty = jnp.concatenate(totals)[:, -1] == 0
        log_probs = jnp.where(is_empty, jax.nn.log_sigmoid(params.empty_log_odds), log_probs)
    weights = jnp.concatenate([group.weights for group in groups])
    return jnp.where(weights > 0, weights * log_probs, 0).sum()


@compiled
def _mean_log_likelihood(params: MixtureParams, groups: Sequence[Group]) -> jax.Array:
    return _weighted_log_likelihood((params, _component_offsets(params)), groups)
