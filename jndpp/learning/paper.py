"""The three models of Han et al.: L = V Vᵀ + B (D − Dᵀ) Bᵀ with BᵀB = I, where D has a weight σ for each pair of B.

The ONDPP also has VᵀB = 0, and the symmetric model has no B. The objective is their Equation 14, with μ the counts:

    log det(I + L) − mean log det L_Y  +  Σ_i (α ‖v_i‖² + β ‖b_i‖²) / μ_i  +  γ Σ_j log(1 + 2σ_j / (σ_j² + 1))

The paper projects onto its constraints after each step. Here they are part of the map from `Params` to the factors, so
they hold for any parameters, and any optimiser can be used.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jndpp.data.baskets import Baskets
from jndpp.inference.youla import core_of, log_expected_proposals
from jndpp.kernels.kernel import Kernel, from_factors
from jndpp.kernels.subsets import take
from jndpp.learning.batching import Group, summed_over_mesh
from jndpp.learning.budget import ondpp_log_proposals, within_exact_budget
from jndpp.learning.metrics import log_probs
from jndpp.learning.model import PSEUDO_COUNT, Model, Penalties, Settings
from jndpp.numerics import linalg
from jndpp.numerics.door import compiled
from jndpp.numerics.pytrees import exportable


@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Params:
    """Any values are valid. A part that the model lacks is None, since Orbax and some optimisers refuse empty arrays.

    Attributes:
        log_lengths: `[M]`, the log of a factor on each item's rows, which moves rare and common items at one pace.
        symmetric: `[M, K]`, V before that factor and any projection away from B.
        skew: `[M, J]`, B before that factor and before it is made orthonormal.
        log_sigma: `[J // 2]`. σ_j joins the columns j and j + J // 2.
    """

    log_lengths: jax.Array
    symmetric: jax.Array
    skew: Any
    log_sigma: Any
    model: str = dataclasses.field(metadata={"static": True})

    @property
    def num_items(self) -> int:
        return len(self.log_lengths)

    @property
    def rank(self) -> int:
        return self.symmetric.shape[1]


class _Factors(NamedTuple):
    V: jax.Array
    B: jax.Array
    sigma: jax.Array

    def kernel(self) -> Kernel:
        if not (width := self.B.shape[1]):
            return from_factors(self.V)
        return from_factors(self.V, self.B, jnp.diag(jnp.pad(self.sigma, (0, width % 2)), len(self.sigma)))


@dataclasses.dataclass(frozen=True)
class PaperModel(Model):
    """`attracts` says whether there is a B, and `orthogonal` whether VᵀB = 0."""

    name: str
    attracts: bool
    orthogonal: bool

    params_type = Params
    accepts = ("rank", "alpha", "beta", "gamma", "jitter", "max_proposals", "max_steps")
    by_item = ("log_lengths", "symmetric", "skew")

    def defaults(self, num_items: int, num_baskets: int | None, batch_size: int, rank: int | None) -> Settings:
        """The rank, α, β and jitter are the paper's for UK Retail (appendix C), and γ is within its range."""
        settings = Settings(rank=100, alpha=0.01, beta=0.01, max_steps=0, learning_rate=0.1, jitter=1e-5)
        if num_baskets is None:
            return settings
        return settings._replace(
            gamma=0.15,
            jitter=min(settings.jitter, 0.01 / num_baskets),  # An item that was seen once has an L_ii of about 1 / n.
            max_steps=min(max(200, 10 * num_baskets // batch_size), 2000),
        )

    def shape_of(self, params: Params) -> Mapping[str, int]:
        return {"rank": params.rank}

    def num_bytes(self, num_items: int, settings: Settings) -> int:
        return 8 * settings.rank * (num_items + 2 * settings.rank)

    def _skew_width(self, num_items: int, rank: int) -> int:
        """Return J, which is K unless that would leave too few dimensions for a V that is orthogonal to B."""
        if not self.attracts or num_items < 3:
            return 0
        return rank if rank <= 0.75 * num_items else max(2, num_items // 4 * 2)

    def capacity(self, num_items: int, rank: int) -> int:
        width = self._skew_width(num_items, rank)
        return min(num_items, min(rank, num_items - width * self.orthogonal) + width // 2 * 2)

    def start(self, key: jax.Array, settings: Settings, counts: jax.Array, baskets: Baskets | None) -> Params:
        rank, num_items = settings.rank, len(counts)
        occupancy = 0.1 if baskets is None else baskets.sizes.mean() / self.capacity(num_items, rank)
        return _start(key, counts, occupancy, rank=rank, skew_width=self._skew_width(num_items, rank), model=self.name)

    def _factors(self, params: Params) -> _Factors:
        lengths = jnp.exp(params.log_lengths)[:, None]
        V = lengths * params.symmetric
        sigma = V[0, :0] if params.log_sigma is None else jnp.exp(params.log_sigma)
        if params.skew is None:
            return _Factors(V, V[:, :0], sigma)
        B = _orthonormalized(lengths * params.skew)
        if self.orthogonal:
            V -= B @ (B.T @ V)
            V -= lax.stop_gradient(B @ (B.T @ V))  # What rounding left matters where V was nearly in the span of B.
        return _Factors(V, B, sigma)

    def to_kernel(self, params: Params) -> Kernel:
        return self._factors(params).kernel()

    def objective(
        self,
        params: Params,
        groups: Sequence[Group],
        counts: jax.Array,
        penalties: Penalties,
        mesh: Mesh | None = None,
        key: jax.Array | None = None,
    ) -> tuple[jax.Array, jax.Array]:
        V, B, sigma = factors = self._factors(params)
        mean_log_minor = summed_over_mesh(_weighted_log_minors, (factors, penalties.jitter), groups, mesh)
        diagonal = (V**2).sum(axis=1)
        shrinkage = (penalties.alpha * diagonal + penalties.beta * (B**2).sum(axis=1)) / jnp.maximum(counts, 1)
        penalty = shrinkage.sum() + penalties.gamma * ondpp_log_proposals(sigma)
        return self._log_normalizer(factors) - mean_log_minor + penalty, jnp.log(diagonal + 1e-30).sum()

    def _log_normalizer(self, factors: _Factors) -> jax.Array:
        if self.orthogonal:  # The determinant splits into those of V and of D.
            gram = linalg.gram(factors.V.T)
            return linalg.log_det(linalg.identity_like(gram) + gram) + jnp.log1p(factors.sigma**2).sum()
        kernel = factors.kernel()
        return linalg.log_det(linalg.identity_like(kernel.inner) + kernel.inner @ linalg.gram(kernel.features.T))

    def validate(self, params: Params, baskets: Baskets) -> tuple[float, float]:
        kernel = _to_kernel(params, family=self)
        return log_probs(kernel, baskets).mean(), float(_log_expected_proposals(core_of(kernel)))

    def within_budget(self, params: Params, log_budget: float) -> Params:
        if self.orthogonal:  # Theorem 2 is exact.
            return params
        return within_exact_budget(params, core_of(_to_kernel(params, family=self)), log_budget)

    def overlaid(self, fresh: Params, old: Params) -> Params:
        """Where new items let B widen, its columns are rearranged so that each old σ joins the pair that it did."""
        params = super().overlaid(fresh, old)
        if old.log_sigma is None or len(params.log_sigma) == len(old.log_sigma):
            return params
        lengths = np.exp(np.asarray(params.log_lengths, float))[:, None]
        kept, new = np.split(np.asarray(params.skew, float), [2 * len(old.log_sigma)], axis=1)
        # Gram–Schmidt leaves an old column alone only if the new ones before it are orthogonal to it.
        new = new - kept @ np.linalg.lstsq(lengths * kept, lengths * new, rcond=None)[0]
        kept_halves = np.split(kept, 2, axis=1)
        new_halves = np.split(new, [len(params.log_sigma) - len(old.log_sigma)], axis=1)
        skew = np.hstack([kept_halves[0], new_halves[0], kept_halves[1], new_halves[1]])
        return dataclasses.replace(params, skew=jnp.asarray(skew, params.skew.dtype))


_log_expected_proposals = compiled(log_expected_proposals)


@compiled
def _to_kernel(params: Params, *, family: PaperModel) -> Kernel:
    return family.to_kernel(params)


@compiled
def _start(key: jax.Array, counts: jax.Array, occupancy: Any, *, rank: int, skew_width: int, model: str) -> Params:
    """Return Gaussian parameters whose samples fill about the share `occupancy` of the rank of L.

    An eigenvector of V Vᵀ adds an item with the odds of its eigenvalue, and a pair of B adds two with the odds σ². Rows
    whose squared lengths follow the items' shares give a VᵀV of about those odds times the identity.
    """
    (symmetric_key, skew_key), dtype = jax.random.split(key), jnp.result_type(float)
    occupancy = jnp.clip(occupancy, 1e-3, 0.9)
    odds, shares = occupancy / (1 - occupancy), (counts + PSEUDO_COUNT) / (counts + PSEUDO_COUNT).sum()
    return Params(
        log_lengths=(jnp.log(odds * shares * min(1, len(counts) / rank)) / 2).astype(dtype),
        symmetric=jax.random.normal(symmetric_key, (len(counts), rank), dtype),
        skew=jax.random.normal(skew_key, (len(counts), skew_width), dtype) if skew_width else None,
        log_sigma=jnp.full(skew_width // 2, jnp.log(odds) / 2, dtype) if skew_width > 1 else None,
        model=model,
    )


def _orthonormalized(matrix: jax.Array) -> jax.Array:
    """Return the Q of A = Q R by Cholesky QR, which is quick and passes only J×J matrices between devices.

    That squares the condition number, so it is applied to A T, for a triangular T from a few rough passes. A T has the
    same Q for any T, so the gradient is exact with T held constant.
    """
    matrix /= linalg.positive_or_one(jnp.abs(matrix).max())
    # The nudge makes Q exist even if columns are equal or zero.
    matrix += 1e-4 * jnp.sqrt(1 + (matrix**2).sum()) * jnp.eye(len(matrix), matrix.shape[1], dtype=matrix.dtype)
    constant, identity = lax.stop_gradient(matrix), jnp.eye(matrix.shape[1], dtype=matrix.dtype)

    def one_pass(state: tuple[Any, ...]) -> tuple[Any, ...]:
        triangle, _, count = state
        gram = linalg.gram((constant @ triangle).T)
        whitener = linalg.inverse_cholesky(gram + linalg.noise_level(gram) * jnp.trace(gram) * identity)
        # The mean of the eigenvalues times that of their reciprocals is 1 for orthonormal columns.
        return triangle @ whitener.T, jnp.trace(gram) * (whitener**2).sum() / len(gram) ** 2, count + 1

    start = identity, jnp.full((), jnp.inf, matrix.dtype), 0
    columns = matrix @ lax.while_loop(lambda state: ~(state[1] < 100) & (state[2] < 4), one_pass, start)[0]
    return columns @ linalg.inverse_cholesky(linalg.gram(columns.T)).T


def _weighted_log_minors(shared: tuple[_Factors, jax.Array], groups: Sequence[Group]) -> jax.Array:
    """Return Σ weight · log det(L_Y + jitter · I). With B D Bᵀ = F Sᵀ, L is V Vᵀ + F Sᵀ − S Fᵀ."""
    (V, B, sigma), jitter = shared
    F, S = B[:, : len(sigma)] * sigma, B[:, len(sigma) : 2 * len(sigma)]
    # All groups gather at once, since the gradient of each gather is an array with M rows.
    gathered = take((V, F, S), jnp.concatenate([group.items.ravel() for group in groups]))
    by_group = zip(*(lax.split(rows, [group.items.size for group in groups]) for rows in gathered), strict=True)
    logs = jnp.concatenate(
        [_log_minors(rows, group.items, jitter) for group, rows in zip(groups, by_group, strict=True)]
    )
    weights = jnp.concatenate([group.weights for group in groups])
    return jnp.where(weights > 0, weights * logs, 0).sum()


def _log_minors(rows: Sequence[jax.Array], items: jax.Array, jitter: jax.Array) -> jax.Array:
    V, F, S = (each.reshape(*items.shape, each.shape[1]) for each in rows)
    symmetric, cross, is_item = linalg.gram(V), F @ S.mT, items >= 0
    # A few units in the last place keep rounding from making a nearly singular determinant negative.
    rounding = 4 * jnp.finfo(V.dtype).eps * jnp.diagonal(lax.stop_gradient(symmetric), axis1=1, axis2=2)
    ridge = jnp.where(is_item, jitter + rounding, 1)[..., None] * jnp.eye(items.shape[1], dtype=V.dtype)
    minors = jnp.where(is_item[..., None] & is_item[:, None], symmetric + cross - cross.mT, 0)
    return jax.vmap(linalg.log_det)(minors + ridge)
