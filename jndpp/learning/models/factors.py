"""What the paper's three models share: L = V Vᵀ + B (D − Dᵀ) Bᵀ with orthonormal B, and its objective (section 5)."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jndpp.data.baskets import Baskets
from jndpp.front.factors import from_factors
from jndpp.inference.views.ensemble import Ensemble
from jndpp.kernels.kernel import Kernel
from jndpp.kernels.orthonormal import orthonormalize
from jndpp.kernels.parts import parts_of
from jndpp.learning.batching import Group, summed_over_mesh
from jndpp.learning.budget import log_proposals, true_log_proposals, within_budget
from jndpp.learning.metrics import log_probs
from jndpp.learning.model import PSEUDO_COUNT, Model, Penalties, Settings
from jndpp.learning.params import Params, none_if_empty
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import while_loop

# The share of all directions that a first sample uses, when the data's mean size is not known.
_START_OCCUPANCY = 0.1
_ANCHOR = 1e-4
# This much γ only curbs overfitting. More of it trades likelihood for fewer proposals.
DEFAULT_GAMMA = 0.15


class Factors(NamedTuple):
    """L = V Vᵀ + B (D − Dᵀ) Bᵀ, where D links columns j and j + len(sigma) of B with weight `sigma[j]`."""

    V: jax.Array
    B: jax.Array
    sigma: jax.Array

    def kernel(self) -> Kernel:
        width, num_pairs = self.B.shape[1], len(self.sigma)
        if not width:
            return from_factors(self.V)
        return from_factors(self.V, self.B, jnp.diag(jnp.pad(self.sigma, (0, width % 2)), num_pairs))


class FactorModel(Model):
    """A subclass says whether it has a B, and whether V is kept orthogonal to it."""

    params_type = Params
    accepts = ("rank", "alpha", "beta", "gamma", "jitter", "max_proposals", "max_steps")
    by_item = ("log_lengths", "symmetric", "skew")
    orthogonal: ClassVar[bool]
    attracts: ClassVar[bool] = True

    def defaults(self, num_items: int, num_baskets: int | None, batch_size: int) -> Settings:
        if num_baskets is None:
            return Settings(100, None, 0.01, 0.01, 0.0, 1e-5, None, 0, 0.1)
        # The paper's jitter of 1e-5 would outweigh the rare items of a large data set, so it shrinks with the data.
        jitter, steps = min(1e-5, 0.01 / num_baskets), min(max(200, 10 * num_baskets // batch_size), 2000)
        return Settings(100, None, 0.01, 0.01, DEFAULT_GAMMA, jitter, None, steps, 0.1)

    def num_bytes(self, num_items: int, settings: Settings) -> int:
        return 8 * settings.rank * (num_items + 2 * settings.rank)

    def skew_width(self, num_items: int, rank: int) -> int:
        if not self.attracts or num_items < 3:
            return 0
        # V must be left some room beside the orthonormal columns of B.
        return rank if rank <= 0.75 * num_items else max(2, num_items // 4 * 2)

    def capacity(self, num_items: int, rank: int) -> int:
        width = self.skew_width(num_items, rank)
        room = num_items - width if self.orthogonal else num_items
        return min(num_items, min(rank, room) + width // 2 * 2)

    def start(self, key: jax.Array, settings: Settings, counts: jax.Array, sizes: np.ndarray | None) -> Params:
        rank = settings.rank
        occupancy = _START_OCCUPANCY if sizes is None else sizes.mean() / self.capacity(len(counts), rank)
        return _start(key, counts, occupancy, rank=rank, skew_width=self.skew_width(len(counts), rank), model=self.name)

    def factors(self, params: Params) -> Factors:
        lengths = jnp.exp(params.log_lengths)[:, None]
        V = lengths * params.symmetric
        sigma = V[0, :0] if params.log_sigma is None else jnp.exp(params.log_sigma)
        if params.skew is None:
            return Factors(V, V[:, :0], sigma)
        B = _orthonormalize(lengths * params.skew)
        if self.orthogonal:
            V -= B @ (B.T @ V)
            V -= lax.stop_gradient(B @ (B.T @ V))  # What rounding left, which matters where V was nearly in B's span.
        return Factors(V, B, sigma)

    def to_kernel(self, params: Params) -> Kernel:
        return self.factors(params).kernel()

    def objective(
        self, params: Params, groups: Sequence[Group], counts: jax.Array, penalties: Penalties, mesh: Mesh | None
    ) -> tuple[jax.Array, jax.Array]:
        V, B, sigma = factors = self.factors(params)
        log_minors = summed_over_mesh(_mean_log_minor, (factors, penalties.jitter), groups, mesh)
        lengths = (V**2).sum(axis=1)
        shrinkage = (penalties.alpha * lengths + penalties.beta * (B**2).sum(axis=1)) / jnp.maximum(counts, 1)
        value = self._log_normalizer(factors) - log_minors + shrinkage.sum() + penalties.gamma * log_proposals(sigma)
        return value, jnp.log(lengths + 1e-30).sum()

    def validate(self, params: Params, baskets: Baskets) -> tuple[float, float]:
        parts = parts_of(_to_kernel(params, model=self))
        orthonormal = orthonormalize(parts)
        return log_probs(Ensemble(parts, orthonormal), baskets).mean(), float(true_log_proposals(orthonormal.core()))

    def has_attraction(self, params: Params) -> bool:
        return params.log_sigma is not None

    def within_budget(self, params: Params, log_budget: float) -> Params:
        return within_budget(params, log_budget)

    def _log_normalizer(self, factors: Factors) -> jax.Array:
        if self.orthogonal:  # The two parts of L then have a determinant each.
            gram = linalg.gram(factors.V.T)
            return linalg.log_det(linalg.identity_like(gram) + gram) + jnp.log1p(factors.sigma**2).sum()
        kernel = factors.kernel()
        return linalg.log_det(linalg.identity_like(kernel.inner) + kernel.inner @ linalg.gram(kernel.features.T))


class _Conditioning(NamedTuple):
    triangle: jax.Array
    done: jax.Array
    passes: jax.Array


@compiled
def _to_kernel(params: Params, *, model: FactorModel) -> Kernel:
    return model.to_kernel(params)


@compiled
def _start(key: jax.Array, counts: jax.Array, occupancy: Any, *, rank: int, skew_width: int, model: str) -> Params:
    symmetric_key, skew_key = jax.random.split(key)
    occupancy = jnp.clip(occupancy, 1e-3, 0.9)
    odds = occupancy / (1 - occupancy)
    shares = (counts + PSEUDO_COUNT) / (counts + PSEUDO_COUNT).sum()
    dtype = jnp.result_type(float)
    return Params(
        log_lengths=(jnp.log(odds * shares * min(1, len(counts) / rank)) / 2).astype(dtype),
        symmetric=jax.random.normal(symmetric_key, (len(counts), rank), dtype),
        skew=none_if_empty(jax.random.normal(skew_key, (len(counts), skew_width), dtype)),
        log_sigma=none_if_empty(jnp.full(skew_width // 2, jnp.log(odds) / 2, dtype)),
        model=model,
    )


def _orthonormalize(matrix: jax.Array) -> jax.Array:
    """The Q of a QR factorisation, through Gram matrices, which are faster than QR and do not gather sharded rows."""
    # A small matrix of full rank is added, so that there is a Q even for columns that are equal or zero.
    matrix = matrix / linalg.positive_or_one(jnp.abs(matrix).max())
    matrix += _ANCHOR * jnp.sqrt(1 + (matrix**2).sum()) * jnp.eye(len(matrix), matrix.shape[1], dtype=matrix.dtype)
    constant = lax.stop_gradient(matrix)

    def improve(state: _Conditioning) -> _Conditioning:
        columns = constant @ state.triangle
        gram = columns.T @ columns
        factor = linalg.inverse_cholesky(gram + linalg.noise_level(gram) * jnp.trace(gram) * linalg.identity_like(gram))
        spread = jnp.trace(gram) * (factor**2).sum() / len(gram) ** 2
        return _Conditioning(state.triangle @ factor.T, spread < 100, state.passes + 1)

    # Q is the same after any upper triangular change of columns, so a constant one can make them well conditioned.
    start = improve(_Conditioning(jnp.eye(matrix.shape[1], dtype=matrix.dtype), jnp.array(False), jnp.array(0)))
    columns = matrix @ while_loop(lambda state: ~state.done & (state.passes < 4), improve, start).triangle
    return columns @ linalg.inverse_cholesky(linalg.gram(columns.T)).T


def _mean_log_minor(shared: tuple[Factors, jax.Array], groups: Sequence[Group]) -> jax.Array:
    (V, B, sigma), jitter = shared
    # Splitting the features before the gather, which repeats their rows many times, spares most of the copying.
    parts = V, B[:, : len(sigma)] * sigma, B[:, len(sigma) : 2 * len(sigma)]
    # One gather for all groups, since the gradient of each gather is an array as large as the features.
    every = jnp.concatenate([items.reshape(-1) for items, _ in groups])
    gathered = (part.at[every].get(mode="clip", wrap_negative_indices=False) for part in parts)
    by_group = zip(*(lax.split(rows, [items.size for items, _ in groups]) for rows in gathered), strict=True)
    values = [_log_minors(rows, group.items, jitter) for group, rows in zip(groups, by_group, strict=True)]
    weights = jnp.concatenate([group.weights for group in groups])
    return jnp.where(weights > 0, weights * jnp.concatenate(values), 0).sum()


def _log_minors(parts: Sequence[jax.Array], items: jax.Array, jitter: jax.Array) -> jax.Array:
    """log det(L_Y + jitter · I), formed directly: learned kernels do not need the slower care of `log_prob`."""
    v, first, second = (part.reshape(*items.shape, part.shape[1]) for part in parts)
    symmetric, links, present = linalg.gram(v), first @ second.mT, items >= 0
    # A few units in the last place keep rounding from making a nearly singular determinant negative.
    rounding = 4 * jnp.finfo(v.dtype).eps * jnp.diagonal(lax.stop_gradient(symmetric), axis1=1, axis2=2)
    ridge = jnp.where(present, jitter + rounding, 1)[..., None] * jnp.eye(items.shape[1], dtype=v.dtype)
    minors = jnp.where(present[..., None] & present[:, None], symmetric + links - links.mT, 0)
    return jax.vmap(linalg.log_det)(minors + ridge)
