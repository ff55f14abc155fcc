"""The default model: C nonsymmetric DPPs that share one similarity and differ in their qualities.

    L_c = Q_c^½ (I + Z J Zᵀ + V Vᵀ) Q_c^½,    log (L_c)_ii = popularity_i + size_c + taste_c · trait_i

J = [[0, I], [−I, 0]] is fixed. Items attract through Z and repel through V, and with the I no basket is too large.
With F = [Z, V] and X = diag(J, I), a basket takes one determinant for all components, and a normaliser one of d×d:

    det (L_c)_Y = Π_Y q_ci · det(I + F_Y X F_Yᵀ),    det(I + L_c) = Π (1 + q_ci) · det(I + Fᵀ diag(q_c / (1 + q_c)) F X)

Real baskets are seldom empty, but small samples of a DPP often are. So `fit` counts the share of empty baskets, and
trains the rest given that a basket is not empty.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.sharding import Mesh

from jndpp.data.baskets import Baskets
from jndpp.kernels.kernel import Kernel
from jndpp.kernels.mixture import Mixture
from jndpp.kernels.subsets import entries_of, size_of, take
from jndpp.learning.batching import Group, summed_over_mesh
from jndpp.learning.model import PSEUDO_COUNT, Model, Penalties, Settings
from jndpp.numerics import linalg
from jndpp.numerics.checks import seed_from
from jndpp.numerics.door import compiled
from jndpp.numerics.loops import map_in_chunks
from jndpp.numerics.pytrees import exportable

_MAX_TRAITS = 64
# A step estimates the normalisers from about this many rows of F, for all the components together.
_SAMPLED_ROWS = 64 * 384
# The bound on ‖V_i‖². It allows a lift as low as 0.002, and leaves the identity beside V Vᵀ some digits in float32.
_MAX_REPULSION = 1000


@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class MixtureParams:
    """Any values are valid.

    Attributes:
        popularity: `[M]`.
        traits: `[M, w]`.
        features: Z, `[M, rank]`.
        sizes: `[C]`.
        tastes: `[C, w]`.
        log_weights: `[C]`, up to a constant.
        empty_log_odds: those of `empty_prob`, which are counted and not trained, or None.
        repulsion: about asinh V, or None. Items exclude each other only as V grows large, which this makes quick.
    """

    popularity: jax.Array
    traits: jax.Array
    features: jax.Array
    sizes: jax.Array
    tastes: jax.Array
    log_weights: jax.Array
    empty_log_odds: jax.Array | None = None
    repulsion: jax.Array | None = None
    model: str = dataclasses.field(default="mixture", metadata={"static": True})

    @property
    def num_items(self) -> int:
        return len(self.popularity)

    @property
    def rank(self) -> int:
        return self.features.shape[1]


class MixtureModel(Model):
    name = "mixture"
    params_type = MixtureParams
    accepts = ("rank", "components", "alpha", "beta", "max_steps")
    by_item = ("popularity", "traits", "features", "repulsion")

    def defaults(self, num_items: int, num_baskets: int | None, batch_size: int, rank: int | None) -> Settings:
        """The penalties fall with the number of baskets, as those of a Gaussian prior of fixed strength do."""
        count = num_baskets or 20_000
        # n pairs that go together need 2n columns of Z, and n that exclude each other need n of V.
        rank = rank or min(num_items + num_items % 2, 144)
        prior = 5 / max(count, 1000)
        return Settings(
            rank=rank,
            components=min(max(2 ** int(math.log2(max(count / 256, 1))), 4), 64),
            repulsion=min(rank // 2, max(16, 32_000 // num_items // 8 * 8)),
            alpha=prior * (min(1, num_items / 400) if num_baskets else 1),
            beta=0.4 * prior,
            max_steps=200 if count < 1000 else min(max(400, 4 * count // batch_size), 2000),
            learning_rate=0.1,
        )

    def shape_of(self, params: MixtureParams) -> Mapping[str, int]:
        shape = {"rank": params.rank, "components": len(params.sizes)}
        return shape if params.repulsion is None else shape | {"repulsion": params.repulsion.shape[1]}

    def num_bytes(self, num_items: int, settings: Settings) -> int:
        width, components = settings.rank + (settings.repulsion or 0), settings.components or 0
        return 4 * (num_items * (_MAX_TRAITS + width + components) + components * width**2)

    def start(self, key: jax.Array, settings: Settings, counts: jax.Array, baskets: Baskets | None) -> MixtureParams:
        """Each component starts near independent items, with baskets as large as one quantile of the real ones."""
        count, start = (
            settings.components or 0,
            functools.partial(_start, rank=settings.rank, repulsion=settings.repulsion),
        )
        if baskets is None:
            # These are the fewest baskets of which no item is in over a fifth, and whose mean size is at most 20.
            num_baskets = jnp.maximum(5 * counts.max(), counts.sum() / 20)
            return start(key, counts, num_baskets, np.linspace(-1.5, 1, count))
        typical = np.quantile(baskets.sizes, (np.arange(count) + 0.5) / count)
        log_sizes = np.log(np.maximum(typical, 0.5) / max(baskets.sizes.mean(), 0.5))
        key, own_key = jax.random.split(key)
        params = start(key, counts, float(len(baskets)), log_sizes)
        together = _bought_together(seed_from(own_key), baskets, len(counts), settings.rank)
        return dataclasses.replace(params, features=params.features / 3 + jnp.asarray(together, params.features.dtype))

    def to_kernel(self, params: MixtureParams) -> Mixture:
        features, _ = _features(params)
        inner = _times_x(jnp.eye(features.shape[1], dtype=features.dtype), params.rank)
        shared = Kernel._unchecked(features, inner, jnp.ones_like(params.popularity))
        # Beyond this range the probability would round to 0 or 1 in float32.
        empty_prob = None if params.empty_log_odds is None else jax.nn.sigmoid(jnp.clip(params.empty_log_odds, -80, 15))
        return Mixture._unchecked(shared, _log_quality(params), params.log_weights, empty_prob)

    def counted(self, baskets: Baskets) -> dict[str, float]:
        return {"empty_log_odds": math.log(((baskets.sizes == 0).sum() + 0.01) / ((baskets.sizes > 0).sum() + 0.01))}

    def objective(
        self,
        params: MixtureParams,
        groups: Sequence[Group],
        counts: jax.Array,
        penalties: Penalties,
        mesh: Mesh | None = None,
        key: jax.Array | None = None,
    ) -> tuple[jax.Array, jax.Array]:
        mean_width = sum(group.items.size for group in groups) // sum(len(group.items) for group in groups)
        offsets = _offsets(params, key, num_sampled=max(_SAMPLED_ROWS // len(params.sizes), 128, 8 * mean_width))
        log_likelihood, shares = summed_over_mesh(_weighted_log_likelihood, (params, offsets), groups, mesh)
        alpha_part = (params.tastes**2).sum() + (params.traits**2).sum()
        beta_part = (params.features**2).sum() + (0 if params.repulsion is None else (params.repulsion**2).sum() / 4)
        log_diagonals = params.popularity.sum() + params.num_items * params.sizes + params.tastes @ params.traits.sum(0)
        # The pseudo-count is shared out as the baskets are. Nothing would hold back a component that explains none.
        log_diagonal = lax.stop_gradient(shares / linalg.positive_or_one(shares.sum())) @ log_diagonals
        return penalties.alpha * alpha_part + penalties.beta * beta_part - log_likelihood, log_diagonal

    def validate(self, params: MixtureParams, baskets: Baskets) -> tuple[float, float]:
        groups = [Group(items, np.full(len(items), 1 / len(baskets))) for _, items in baskets.by_size(4)]
        return float(_mean_log_likelihood(params, groups)), math.nan

    def validation_interval(self, max_steps: int) -> int:
        """A mixture is at its best late in the run, as the learning rate decays, so it must not stop too soon."""
        return 20 * max(1, max_steps // 400)


@compiled
def _start(
    key: jax.Array, counts: jax.Array, num_baskets: Any, log_sizes: Any, *, rank: int, repulsion: int | None
) -> MixtureParams:
    keys, dtype, num_items = jax.random.split(key, 4), jnp.result_type(float), len(counts)
    num_traits = min(_MAX_TRAITS, len(log_sizes), num_items)

    def normal(at: int, scale: float, *shape: int) -> jax.Array:
        return scale * jax.random.normal(keys[at], shape, dtype)

    return MixtureParams(
        popularity=jax.scipy.special.logit((counts + PSEUDO_COUNT) / (num_baskets + 1)).astype(dtype),
        traits=normal(0, 0.1, num_items, num_traits),
        # Attraction is of fourth order in Z, so from a small start the penalty would take Z to zero for good.
        features=normal(1, 1.2 / rank**0.5, num_items, rank),
        sizes=log_sizes.astype(dtype),
        tastes=normal(2, 0.1, len(log_sizes), num_traits),
        log_weights=jnp.zeros(len(log_sizes), dtype),
        repulsion=normal(3, 0.1, num_items, repulsion) if repulsion else None,
    )


def _bought_together(seed: int, baskets: Baskets, num_items: int, rank: int) -> np.ndarray:
    """Return a Z in which items attract as they occur together. From noise alone, many rare pairs are never found.

    A few power iterations give embeddings e of the co-occurrences. The rows (e cos θ, e sin θ), for a random θ each,
    have z_i J z_j = e_i · e_j sin(θ_j − θ_i).
    """
    rng, entries = np.random.default_rng(seed), baskets.sizes[baskets.owners] ** -0.5
    entries /= np.sqrt(np.bincount(baskets.items, entries**2) + 1)[baskets.items]
    matrix = scipy.sparse.csr_array((entries, (baskets.owners, baskets.items)), (len(baskets), num_items))
    embeddings = rng.normal(size=(num_items, rank // 2))
    for _ in range(4):
        embeddings = np.linalg.qr(matrix.T @ (matrix @ embeddings))[0]
    embeddings /= np.sqrt((embeddings**2).sum(axis=1, keepdims=True) + 0.05 * rank / num_items)
    embeddings = np.pad(embeddings, ((0, 0), (0, rank // 2 - embeddings.shape[1])))
    angles = rng.uniform(0, 2 * np.pi, (num_items, 1))
    return 1.5 * np.pad(np.hstack([embeddings * np.cos(angles), embeddings * np.sin(angles)]), ((0, 0), (0, rank % 2)))


def _features(params: MixtureParams) -> tuple[jax.Array, jax.Array]:
    """Return F, and the shared part of log q, which makes up for V so that repulsion leaves popularity alone."""
    if params.repulsion is None:
        return params.features, params.popularity
    V = jnp.sinh(jnp.clip(params.repulsion, -20, 20))
    V *= lax.rsqrt(1 + (V**2).sum(axis=1, keepdims=True) / _MAX_REPULSION)
    return jnp.concatenate([params.features, V], axis=1), params.popularity - jnp.log1p((V**2).sum(axis=1))


def _log_quality(params: MixtureParams) -> jax.Array:
    return _features(params)[1] + params.sizes[:, None] + params.tastes @ params.traits.T


def _times_x(rows: jax.Array, rank: int) -> jax.Array:
    """Return `rows` · X. The last column of an odd rank has no partner."""
    first, second, odd, rest = jnp.split(rows, [rank // 2, rank // 2 * 2, rank], axis=-1)
    return jnp.concatenate([-second, first, 0 * odd, rest], axis=-1)


def _log_det_above_identity(matrix: jax.Array) -> jax.Array:
    return linalg.log_det(linalg.identity_like(matrix) + matrix)


def _offsets(params: MixtureParams, key: jax.Array | None = None, num_sampled: int = 0) -> jax.Array:
    """Return the part `[C]` of log P(c, Y) that is the same for all Y ≠ ∅. With a `key` it may be an estimate."""
    (features, _), log_quality = _features(params), _log_quality(params)
    weights, items = jax.nn.sigmoid(log_quality), None
    if key is not None and params.num_items > 2 * num_sampled:
        items, weights = _priority_sample(key, weights, (features**2).sum(axis=1) + 0.05, num_sampled)

    def low_rank_part(rows: jax.Array, weights: jax.Array) -> jax.Array:
        roots = jnp.sqrt(weights + jnp.finfo(weights.dtype).tiny ** 0.5)
        small = _times_x(linalg.gram((rows * roots[:, None]).T), params.rank)
        # A component that is nearly always empty needs the digits that adding the identity would take.
        is_tiny = (small**2).sum() < jnp.finfo(small.dtype).eps ** (2 / 3)
        return jnp.where(is_tiny, jnp.trace(small) - (small * small.T).sum() / 2, _log_det_above_identity(small))

    if items is None:
        part = jax.checkpoint(lambda weights: low_rank_part(features, weights), prevent_cse=False)
        log_normalizers = map_in_chunks(part, weights, weights.shape[:1], 16 * features.size)
    else:
        log_normalizers = jax.vmap(low_rank_part)(take(features, items), weights)
    log_normalizers += jax.nn.softplus(log_quality).sum(axis=1)
    log_weights = jax.nn.log_softmax(params.log_weights)
    if params.empty_log_odds is None:
        return log_weights - log_normalizers
    log_nonempty = linalg.log_sum_exp(log_weights + linalg.safe_log(-jnp.expm1(-log_normalizers)))
    return log_weights - log_normalizers + jax.nn.log_sigmoid(-params.empty_log_odds) - log_nonempty


def _priority_sample(key: jax.Array, weights: jax.Array, squares: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """Return `count` items for each row of `weights`, and weights for them that stand for the whole row.

    This is the priority sampling of Duffield, Lund and Thorup (2007), in which the product of the weights of any few
    items is unbiased. So is the normaliser, which is linear in each, and only its logarithm is a little low.
    """
    importance = lax.stop_gradient(weights * squares) + jnp.finfo(weights.dtype).tiny ** 0.5
    priorities = importance / (1 - jax.random.uniform(key, weights.shape, weights.dtype))
    # A slice right after `top_k` would turn it into a whole sort.
    top, items = lax.optimization_barrier(lax.top_k(priorities.astype(jnp.float32), count + 1))
    own, importance = (jnp.take_along_axis(each, items[:, :-1], axis=1) for each in (weights, importance))
    return items[:, :-1], own * jnp.maximum(1, top[:, -1:] / importance)


def _weighted_log_likelihood(shared: tuple[MixtureParams, jax.Array], groups: Sequence[Group]) -> tuple[Any, Any]:
    """Return Σ weight · log P(Y), and Σ weight · P(c | Y). A basket needs only the sum of its log-qualities."""
    params, offsets = shared
    features, popularity = _features(params)
    items, lengths = jnp.concatenate([group.items.ravel() for group in groups]), [group.items.size for group in groups]
    tables = features, jnp.concatenate([params.traits, popularity[:, None]], axis=1)
    log_minors, totals = [], []
    for group, *both in zip(groups, *(lax.split(entries_of(each, items), lengths) for each in tables), strict=True):
        rows, traits = (each.reshape(*group.items.shape, -1) for each in both)
        is_narrow = rows.shape[1] <= rows.shape[2]  # Sylvester's identity lets the smaller side serve.
        minors = _times_x(rows, params.rank) @ rows.mT if is_narrow else _times_x(linalg.gram(rows.mT), params.rank)
        log_minors.append(jax.vmap(_log_det_above_identity)(minors))
        totals.append(traits.sum(axis=1))

    sums, sizes = jnp.concatenate(totals), jnp.concatenate([size_of(group.items) for group in groups])
    joint = offsets + sums[:, :-1] @ params.tastes.T + sizes[:, None] * params.sizes
    log_probs = jax.nn.logsumexp(joint, axis=1) + sums[:, -1] + jnp.concatenate(log_minors)
    if params.empty_log_odds is not None:
        log_probs = jnp.where(sizes == 0, jax.nn.log_sigmoid(params.empty_log_odds), log_probs)
    weights = jnp.concatenate([group.weights for group in groups])
    shares = jnp.where(sizes > 0, weights, 0) @ jax.nn.softmax(joint, axis=1)
    return jnp.where(weights > 0, weights * log_probs, 0).sum(), shares


@compiled
def _mean_log_likelihood(params: MixtureParams, groups: Sequence[Group]) -> jax.Array:
    return _weighted_log_likelihood((params, _offsets(params)), groups)[0]
