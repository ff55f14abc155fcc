"""The model `"mixture"`: C nonsymmetric DPPs over M items, which share one similarity and differ in their qualities.

This model is the library's own. A basket, which is an observed subset Y, comes from component c with probability π_c,
and each component is an L-ensemble in the quality and similarity form of Kulesza and Taskar (2012):

    P(Y) = Σ_c π_c det (L_c)_Y / det(L_c + I),    L_c = Q_c^½ (I + Z X Zᵀ) Q_c^½,    Q_c = diag(q_c)

The similarity is I + Z X Zᵀ, with features Z `[M, rank]` and the fixed skew-symmetric X = [[0, I], [−I, 0]]. So Z X Zᵀ
is skew-symmetric too, and a pair of items has the minor 1 + (zᵢ X zⱼᵀ)² ≥ 1: items attract, and Z says which. With Z =
0 the items of a component are independent. The identity gives L_c full rank, so Z can be narrow and no basket is too
big.

The quality q_ci of item i in component c is the diagonal entry (L_c)ᵢᵢ, the square of what Kulesza and Taskar call so:

    log q_ci = popularity_i + size_c + taste_c · trait_i

Each item's trait and each component's taste is a learned vector of length w. Neither determinant needs a matrix
`[M, M]`. In the first, Q_c factors out and leaves a determinant that all components share. The second follows from the
matrix determinant lemma, with the diagonal matrix I + Q_c:

    det (L_c)_Y  = Π_{i ∈ Y} q_ci · det(I + Z_Y X Z_Yᵀ)
    det(L_c + I) = Πᵢ (1 + q_ci) · det(I + Zᵀ diag(q_c / (1 + q_c)) Z X)

Real baskets are seldom empty, but a DPP whose samples are small is often empty. So `fit` adds what statistics calls a
hurdle: a basket is empty with a probability p, which is counted from the data, and otherwise is drawn from the mixture
given that it is not empty. A basket Y ≠ ∅ then has the probability (1 − p) · P(Y) / (1 − P(∅)).

Training minimises the mean negative log-likelihood plus α (‖tastes‖² + ‖traits‖²) + β ‖Z‖², in Frobenius norms. The
training step adds a small reward for high qualities, as `objective` says.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jndpp.data.baskets import Baskets
from jndpp.kernels.kernel import Kernel
from jndpp.kernels.mixture import Mixture
from jndpp.learning.batching import Group, summed_over_mesh
from jndpp.learning.model import PSEUDO_COUNT, Model, Penalties, Settings
from jndpp.numerics import linalg
from jndpp.numerics.door import compiled
from jndpp.numerics.pytrees import exportable

# All the constants in this file are round numbers, and none is derived. Most trade the fit against the training time.

# By default α and β are this number divided by the number of baskets. As the likelihood is a mean over the baskets,
# that is a Gaussian prior of fixed strength. A stronger prior overfits less, and learns less about rare items.
_PRIOR_STRENGTH = 5.0
# With fewer baskets than this, α and β grow no further, and training takes only _SMALL_DATA_STEPS steps by default.
_SMALL_DATA = 1000
_SMALL_DATA_STEPS = 200
# With more, it makes _EPOCHS passes over the data, within these bounds on the number of steps.
_EPOCHS = 4
_MIN_STEPS, _MAX_STEPS = 400, 2000
# With fewer items than this, the default α is lowered in proportion. There are then few traits to learn, and each item
# is seen often, so less of a prior is needed.
_SMALL_CATALOGUE = 400
# `init_params` and `loss` do not know the number of baskets, and take the defaults for this many, without lowering α
# for a small catalogue.
_ASSUMED_BASKETS = 20_000
# Within its bounds, the default C leaves each component this many baskets, and the qualities `[C, M]` this many entries
# at most.
_BASKETS_PER_COMPONENT = 64
_MAX_QUALITIES = 1e7
_MIN_COMPONENTS, _MAX_COMPONENTS = 4, 256
# The C normalisers det(L_c + I) of one step take about C · M · rank² / 2 multiplications. The default rank is a
# multiple of _RANK_MULTIPLE, lowered as far as needed to stay within this many, but not to zero. Small catalogues get
# less.
_NORMALIZER_MULTIPLICATIONS = 1.2e9
_RANK_MULTIPLE = 8
# The largest w, and the largest default rank. Larger ones can express more, and cost time and memory.
_MAX_TRAITS = 64
_MAX_RANK = 48
# This is added to the counts of empty and of non-empty baskets, so that p is neither 0 nor 1. A larger value would take
# more probability from real baskets where none is empty.
_PSEUDO_BASKETS = 0.01
# The log-odds of p are clipped to this range. A little beyond it, p would round to 0 or 1 in float32.
_MIN_EMPTY_LOG_ODDS, _MAX_EMPTY_LOG_ODDS = -80, 15
# For validation, baskets are grouped by size, and each group is padded to about this many times the width of the last.
# A smaller ratio wastes less work on padding, and makes more groups to compile.
_VALIDATION_WIDTH_GROWTH = 4


@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class MixtureParams:
    """The parameters of the mixture. They are unconstrained, so any optimiser can train them.

    Attributes:
        popularity: `[M]`, the part of each item's log-quality that all components share.
        traits: `[M, w]`, a vector for each item, whose product with a component's taste adds to its log-quality there.
        features: Z, `[M, rank]`. X pairs columns j and j + rank // 2, which is what lets items attract.
        sizes: `[C]`, added to the log-quality of every item in a component. A larger one gives larger baskets.
        tastes: `[C, w]`, a vector for each component.
        log_weights: `[C]`, log π up to a constant.
        empty_log_odds: log(p / (1 − p)), a scalar, which `fit` counts from the data and does not train. If it is None
            there is no hurdle, and the empty set has the probability P(∅).
    """

    popularity: jax.Array
    traits: jax.Array
    features: jax.Array
    sizes: jax.Array
    tastes: jax.Array
    log_weights: jax.Array
    empty_log_odds: jax.Array | None = None
    model: str = dataclasses.field(default="mixture", metadata={"static": True})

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
    """The mixture as a `Model`, the interface through which `fit` trains any model."""

    name = "mixture"
    params_type = MixtureParams
    accepts = ("rank", "components", "alpha", "beta", "max_steps")
    by_item = ("popularity", "traits", "features")

    def defaults(self, num_items: int, num_baskets: int | None, batch_size: int) -> Settings:
        """Return the default settings for M = `num_items` and `num_baskets` baskets, taken `batch_size` at a time.

        `num_baskets` is None for `init_params` and `loss`, which do not see a whole data set.
        """
        count = _ASSUMED_BASKETS if num_baskets is None else num_baskets
        components = _power_of_two(
            min(count / _BASKETS_PER_COMPONENT, _MAX_QUALITIES / num_items), _MIN_COMPONENTS, _MAX_COMPONENTS
        )
        if count < _SMALL_DATA:
            steps = _SMALL_DATA_STEPS
        else:
            steps = min(max(_MIN_STEPS, _EPOCHS * count // batch_size), _MAX_STEPS)
        beta = _PRIOR_STRENGTH / max(count, _SMALL_DATA)
        alpha = beta * (1 if num_baskets is None else min(1, num_items / _SMALL_CATALOGUE))
        return Settings(
            rank=_default_rank(num_items, components),
            components=components,
            alpha=alpha,
            beta=beta,
            gamma=0.0,
            jitter=0.0,
            max_proposals=None,
            max_steps=steps,
            learning_rate=0.05,
        )

    def capacity(self, num_items: int, rank: int) -> int:
        """Return the size of the largest possible basket, which is M because every L_c has full rank."""
        return num_items

    def num_bytes(self, num_items: int, settings: Settings) -> int:
        """Return a rough estimate of the bytes that the model's largest arrays take in float32.

        For each item, it counts the trait, a round allowance for the products of pairs of its features that the
        normalisers need, and the C qualities.
        """
        return 4 * num_items * (_MAX_TRAITS + settings.rank**2 // 8 + (settings.components or 0))

    def start(self, key: jax.Array, settings: Settings, counts: jax.Array, sizes: np.ndarray | None) -> MixtureParams:
        """Return random starting parameters, in which the components differ mainly in the size of their baskets.

        `counts` `[M]` says how many baskets hold each item. `sizes` holds the size of each training basket, or is None
        if those are not known. While qualities are small, a component's mean basket size is about proportional to
        exp(size_c). So size_c starts as the log of the ratio of that component's intended size to the overall mean.
        """
        assert settings.components is not None
        if sizes is None:  # The ratios are then a guess, from about 0.2 to 2.7.
            return _start(key, counts, None, np.linspace(-1.5, 1, settings.components), rank=settings.rank)
        # The intended sizes are C evenly spaced quantiles of `sizes`. The floor of half an item keeps the logs finite.
        typical = np.quantile(sizes, (np.arange(settings.components) + 0.5) / settings.components)
        log_sizes = np.log(np.maximum(typical, 0.5) / max(sizes.mean(), 0.5))
        return _start(key, counts, float(len(sizes)), log_sizes, rank=settings.rank)

    def to_kernel(self, params: MixtureParams) -> Mixture:
        """Return the `Mixture` that the parameters stand for. It is valid by construction, and is not checked."""
        X = _times_x(jnp.eye(params.rank, dtype=params.features.dtype))
        # The fields of a `Kernel` are Z, X and a diagonal to add, so this is I + Z X Zᵀ.
        similarity = Kernel._unchecked(params.features, X, jnp.ones_like(params.popularity))
        if params.empty_log_odds is None:
            return Mixture._unchecked(similarity, _log_quality(params), params.log_weights)
        empty_prob = jax.nn.sigmoid(jnp.clip(params.empty_log_odds, _MIN_EMPTY_LOG_ODDS, _MAX_EMPTY_LOG_ODDS))
        return Mixture._unchecked(similarity, _log_quality(params), params.log_weights, empty_prob)

    def counted(self, sizes: np.ndarray) -> dict[str, Any]:
        """Return the one parameter that is counted and not trained, the log-odds of p, given each basket's size."""
        num_empty, num_nonempty = (sizes == 0).sum(), (sizes > 0).sum()
        return {"empty_log_odds": math.log((num_empty + _PSEUDO_BASKETS) / (num_nonempty + _PSEUDO_BASKETS))}

    def objective(
        self, params: MixtureParams, groups: Sequence[Group], counts: jax.Array, penalties: Penalties, mesh: Mesh | None
    ) -> tuple[jax.Array, jax.Array]:
        """Return two scalars: the penalised negative log-likelihood of one batch, and Σ_c π_c Σᵢ log q_ci.

        The batch is `groups`, each a padded array of baskets with their weights in the mean. `penalties` holds α and β,
        and `counts` is not used. With a `mesh`, each device handles a part of the baskets.

        The second result is the mixture's version of Σᵢ log Lᵢᵢ. The training step rewards it a little, so that items
        that were never seen keep a positive probability. That reward is meant for the qualities, so π gets no gradient.
        """
        log_likelihood = summed_over_mesh(_weighted_log_likelihood, (params, _component_offsets(params)), groups, mesh)
        squares = (params.tastes**2).sum() + (params.traits**2).sum()
        shrinkage = penalties.alpha * squares + penalties.beta * (params.features**2).sum()
        # Σᵢ log q_ci for each component, `[C]`, without forming the qualities `[C, M]`.
        log_quality_sums = (
            params.popularity.sum() + params.num_items * params.sizes + params.tastes @ params.traits.sum(axis=0)
        )
        return shrinkage - log_likelihood, lax.stop_gradient(jax.nn.softmax(params.log_weights)) @ log_quality_sums

    def validate(self, params: MixtureParams, baskets: Baskets) -> tuple[float, float]:
        """Return the mean log-likelihood of `baskets`, and NaN for the rejection sampler's cost, which is not used."""
        groups = [
            Group(items=items, weights=np.full(len(items), 1 / len(baskets)))
            for _, items in baskets.by_size(_VALIDATION_WIDTH_GROWTH)
        ]
        return float(_mean_log_likelihood(params, groups)), math.nan

    def validation_interval(self, max_steps: int) -> int:
        """Return the number of steps between validations: a twentieth of the run, rounded down to a multiple of 20.

        A mixture is at its best late in the run, as the learning rate decays, so training should not stop too soon. By
        default `fit` stops after 5 validations without a new best, which at this interval is an eighth to a quarter of
        a run of 400 steps or more.
        """
        return 20 * max(1, max_steps // 400)


def _default_rank(num_items: int, components: int) -> int:
    """Return the default number of columns of Z, for M = `num_items` and C = `components`.

    It is the least of three limits: what a step can afford, `_MAX_RANK`, and about M / 4. It is never below 2, since X
    needs a pair of columns.
    """
    affordable = math.sqrt(2 * _NORMALIZER_MULTIPLICATIONS / (components * num_items))
    limit_by_time = _RANK_MULTIPLE * max(1, int(affordable / _RANK_MULTIPLE))
    limit_by_items = _power_of_two(num_items / 4, 2, _MAX_RANK)
    return min(limit_by_time, limit_by_items)


def _power_of_two(value: float, least: int, most: int) -> int:
    """Return the largest power of two that is at most `value`, clipped to `least` and `most`.

    Rounding the defaults in this way gives data sets of similar size the same C and rank.
    """
    return min(max(2 ** math.floor(math.log2(max(value, 1))), least), most)


@compiled
def _start(key: jax.Array, counts: jax.Array, num_baskets: Any, log_sizes: Any, *, rank: int) -> MixtureParams:
    """Return parameters in which each component is close to independent items at their observed frequencies.

    With Z = 0, item i is in a basket independently with probability q_ci / (1 + q_ci). So its popularity starts as the
    logit of the share of baskets that hold it. Traits, tastes and Z start as small Gaussian noise, since at exactly
    zero their gradients would be zero too.

    Args:
        key: a PRNG key.
        counts: `[M]`, how many baskets hold each item. `PSEUDO_COUNT` is added to each, so that no share is zero.
        num_baskets: the number of baskets that were counted, or None if it is not known.
        log_sizes: `[C]`, the starting size_c of each component.
        rank: the number of columns of Z.
    """
    keys, dtype = jax.random.split(key, 3), jnp.result_type(float)
    num_items, num_components = len(counts), len(log_sizes)
    trait_length = min(_MAX_TRAITS, num_components, num_items)
    if num_baskets is None:
        # Guess the fewest baskets for which no item is in over a fifth of them, and their mean size is at most 20.
        num_baskets = jnp.maximum(5 * counts.max(), counts.sum() / 20)
    shares = (counts + PSEUDO_COUNT) / (num_baskets + 1)
    # The noise is small, so that the start is near independent items, and not zero, where it would have no gradient.
    return MixtureParams(
        popularity=jax.scipy.special.logit(shares).astype(dtype),
        traits=0.1 * jax.random.normal(keys[0], (num_items, trait_length), dtype),
        features=0.05 * jax.random.normal(keys[1], (num_items, rank), dtype),
        sizes=log_sizes.astype(dtype),
        tastes=0.1 * jax.random.normal(keys[2], (num_components, trait_length), dtype),
        log_weights=jnp.zeros(num_components, dtype),
    )


def _log_quality(params: MixtureParams) -> jax.Array:
    """Return log q `[C, M]`, the log-quality of each item in each component."""
    return params.popularity + params.sizes[:, None] + params.tastes @ params.traits.T


def _times_x(rows: jax.Array) -> jax.Array:
    """Return `rows` `[..., rank]` times X, without forming X. That maps the halves [a, b] of a row to [−b, a].

    For an odd rank, X has an extra row and column of zeros, so the last entry of each row maps to zero.
    """
    half = rows.shape[-1] // 2
    first, second, odd = jnp.split(rows, [half, 2 * half], axis=-1)
    return jnp.concatenate([-second, first, 0 * odd], axis=-1)


def _log_det_of_low_rank_part(params: MixtureParams, log_quality: jax.Array) -> jax.Array:
    """Return log det(I + G_c X) `[C]`, where G_c = Zᵀ diag(q_c / (1 + q_c)) Z, given log q `[C, M]`.

    This is the second factor of det(L_c + I). Entry (j, k) of G_c is Σᵢ sigmoid(log q_ci) · Z_ij Z_ik. The products
    Z_ij Z_ik do not depend on c, so one matrix product gives that entry for all components. G_c is symmetric, so only
    the T = rank · (rank + 1) / 2 entries with j ≤ k are computed.
    """
    rank = params.rank
    (j, k), columns = np.triu_indices(rank), params.features.T
    upper_entries = jax.nn.sigmoid(log_quality) @ (columns[j] * columns[k]).T  # `[C, M]` times `[M, T]`.
    # This table says which of the T entries belongs at each place of the full matrix.
    entry_at = np.zeros((rank, rank), np.int32)
    entry_at[j, k] = entry_at[k, j] = np.arange(len(j))
    grams = upper_entries.T[entry_at].transpose(2, 0, 1)  # G_c for every c, `[C, rank, rank]`.
    return jax.vmap(linalg.log_det)(jnp.eye(rank, dtype=grams.dtype) + _times_x(grams))


def _component_offsets(params: MixtureParams) -> jax.Array:
    """Return the offsets `[C]`: the part of each component's term in a basket's log-probability that is free of Y.

    They are defined so that the log-probability of a basket Y is

        log Σ_c exp(offset_c + Σ_{i ∈ Y} log q_ci)  +  log det(I + Z_Y X Z_Yᵀ)

    Without a hurdle, offset_c = log(π_c / det(L_c + I)). With one, log((1 − p) / (1 − P(∅))) is added to every offset,
    and the formula holds only for Y ≠ ∅.
    """
    log_quality = _log_quality(params)
    low_rank = _log_det_of_low_rank_part(params, log_quality)
    log_weights = jax.nn.log_softmax(params.log_weights)
    # log det(L_c + I) `[C]`, in which softplus(log q_ci) is log(1 + q_ci).
    log_normalizers = jax.nn.softplus(log_quality).sum(axis=1) + low_rank
    if params.empty_log_odds is None:
        return log_weights - log_normalizers
    # Component c is empty with probability 1 / det(L_c + I). So 1 − P(∅) = Σ_c π_c (1 − 1 / det(L_c + I)).
    log_nonempty = linalg.log_sum_exp(log_weights + linalg.safe_log(-jnp.expm1(-log_normalizers)))
    return log_weights - log_normalizers + jax.nn.log_sigmoid(-params.empty_log_odds) - log_nonempty


def _log_similarity_minors(features: jax.Array) -> jax.Array:
    """Return log det(I + Z_Y X Z_Yᵀ) `[baskets]`, given Z_Y as `features` `[baskets, width, rank]`.

    Baskets of fewer than `width` items are padded with rows of zeros, which leave the determinant as it is.
    """
    _, width, rank = features.shape
    # By Sylvester's identity the determinant equals det(I + Z_Yᵀ Z_Y X), so the smaller of the two matrices is used.
    matrix = _times_x(features) @ features.mT if width <= rank else _times_x(linalg.gram(features.mT))
    return jax.vmap(linalg.log_det)(matrix + jnp.eye(matrix.shape[1], dtype=matrix.dtype))


def _weighted_log_likelihood(shared: tuple[MixtureParams, jax.Array], groups: Sequence[Group]) -> jax.Array:
    """Return Σ weight · (log-probability of Y), a scalar, over the baskets Y of `groups`, with the hurdle if any.

    `shared` is the pair (params, their `_component_offsets`), whose docstring has the formula that is computed here.
    Each group holds `items` `[baskets, width]`, which are item numbers padded with −1, and `weights` `[baskets]`.

    The qualities of single items are never formed, because a basket needs only their sum, which is linear in its items:

        Σ_{i ∈ Y} log q_ci = (Σ trait_i, Σ popularity_i, |Y|) · (taste_c, 1, size_c)

    The first vector, of length w + 2, is called the basket's totals, and the second the component's coefficients.
    """
    params, offsets = shared
    # The parameters of all the items of all groups are gathered at once, since the gradient of each gather is an array
    # with M rows. Padding gets a row of zeros.
    table = jnp.concatenate([params.features, params.traits, params.popularity[:, None]], axis=1)
    all_items = jnp.concatenate([group.items.reshape(-1) for group in groups])
    gathered = table.at[all_items].get(mode="fill", fill_value=0, wrap_negative_indices=False)

    # Each group has its own width, so its log det(I + Z_Y X Z_Yᵀ) and its totals are computed separately.
    log_minors, totals = [], []
    for (items, _), rows in zip(groups, lax.split(gathered, [group.items.size for group in groups]), strict=True):
        features, traits_and_popularity = jnp.split(rows.reshape(*items.shape, -1), [params.rank], axis=-1)
        log_minors.append(_log_similarity_minors(features))
        basket_sizes = (items >= 0).sum(axis=1, keepdims=True)
        totals.append(jnp.concatenate([traits_and_popularity.sum(axis=1), basket_sizes], axis=1, dtype=rows.dtype))

    coefficients = jnp.concatenate([params.tastes, jnp.ones_like(offsets)[:, None], params.sizes[:, None]], axis=1)
    log_quality_sums = jnp.concatenate(totals) @ coefficients.T  # `[baskets, C]`.
    log_probs = jax.nn.logsumexp(log_quality_sums + offsets, axis=1) + jnp.concatenate(log_minors)
    if params.empty_log_odds is not None:
        # With a hurdle, an empty basket has the probability p. The last of a basket's totals is |Y|.
        is_empty = jnp.concatenate(totals)[:, -1] == 0
        log_probs = jnp.where(is_empty, jax.nn.log_sigmoid(params.empty_log_odds), log_probs)
    weights = jnp.concatenate([group.weights for group in groups])
    # A basket of weight zero adds nothing, even if its log-probability is infinite.
    return jnp.where(weights > 0, weights * log_probs, 0).sum()


@compiled
def _mean_log_likelihood(params: MixtureParams, groups: Sequence[Group]) -> jax.Array:
    """Return the mean log-likelihood of the baskets of `groups`, whose weights must sum to one."""
    return _weighted_log_likelihood((params, _component_offsets(params)), groups)
