"""What the three models of Han et al. (2022, section 5) share: their kernel and their objective.

    L = V Vᵀ + B (D − Dᵀ) Bᵀ,    with BᵀB = I

V is `[M, K]`, and B is as wide unless the catalogue is small. D joins the columns of B in pairs, with a weight σⱼ for
each pair (Eq. 13). The objective over the baskets Y is Eq. 14, where μᵢ is the number of baskets that hold item i:

    log det(L + I) − mean log det L_Y  +  Σᵢ (α ‖vᵢ‖² + β ‖bᵢ‖²) / μᵢ  +  γ Σⱼ log(1 + 2σⱼ / (σⱼ² + 1))

The paper enforces its constraints by a QR factorisation of B and a projection of V. Here both are part of the map from
the parameters to the factors, `FactorModel.factors`, so the constraints hold for any parameters.
"""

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
from jndpp.learning.budget import exact_log_proposals, ondpp_log_proposals, within_ondpp_budget
from jndpp.learning.metrics import log_probs
from jndpp.learning.model import PSEUDO_COUNT, Model, Penalties, Settings
from jndpp.learning.params import Params, none_if_empty
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import while_loop

# The occupancy is the mean size of a basket over the largest that the rank allows. This round guess stands in for it
# at the start of training, where the sizes of the baskets are not known.
_START_OCCUPANCY = 0.1
# The size of the identity that is added before orthonormalising, relative to the matrix's norm. It is a round choice:
# a larger one bends B further from its parameters, and a smaller one leaves dependent columns nearer to singular.
_FULL_RANK_NUDGE = 1e-4
# Preconditioning ends after a pass that began with a spread below the first, or after the second many passes. Both are
# round choices, which trade the time of a pass against how nearly orthonormal B is.
_MAX_SPREAD = 100
_MAX_PASSES = 4
# This much γ only curbs overfitting. More of it trades likelihood for fewer proposals. It is a round choice within the
# range that the paper uses on its data sets, 0.001 to 0.5 (appendix C).
DEFAULT_GAMMA = 0.15


class Factors(NamedTuple):
    """The factors of L = V Vᵀ + B (D − Dᵀ) Bᵀ.

    Attributes:
        V: `[M, K]`.
        B: `[M, J]`, with orthonormal columns. J is 0 for a symmetric kernel.
        sigma: `[J // 2]`, the entries D[j, j + J // 2]; all others are zero. So a pair is columns j and j + J // 2,
            where the paper has neighbours, and an odd last column takes no part.
    """

    V: jax.Array
    B: jax.Array
    sigma: jax.Array

    def kernel(self) -> Kernel:
        width, num_pairs = self.B.shape[1], len(self.sigma)
        if not width:
            return from_factors(self.V)
        return from_factors(self.V, self.B, jnp.diag(jnp.pad(self.sigma, (0, width % 2)), num_pairs))


class FactorModel(Model):
    """A model of this form. A subclass says whether it has a B (`attracts`), and whether VᵀB = 0 (`orthogonal`)."""

    params_type = Params
    accepts = ("rank", "alpha", "beta", "gamma", "jitter", "max_proposals", "max_steps")
    by_item = ("log_lengths", "symmetric", "skew")
    orthogonal: ClassVar[bool]
    attracts: ClassVar[bool] = True

    def defaults(self, num_items: int, num_baskets: int | None, batch_size: int) -> Settings:
        # The rank, α and β are the paper's for its ONDPP on UK Retail, and the jitter is its ε (appendix C).
        settings = Settings(
            rank=100,
            components=None,
            alpha=0.01,
            beta=0.01,
            gamma=0.0,
            jitter=1e-5,
            max_proposals=None,
            max_steps=0,
            learning_rate=0.1,
        )
        if num_baskets is None:
            return settings
        return settings._replace(
            gamma=DEFAULT_GAMMA,
            # The paper's jitter would outweigh the rare items of a large data set, so it is at most a hundredth of
            # the frequency of an item seen once.
            jitter=min(settings.jitter, 0.01 / num_baskets),
            # Ten passes, within round bounds that give small data enough steps and limit the time of large data.
            max_steps=min(max(200, 10 * num_baskets // batch_size), 2000),
        )

    def num_bytes(self, num_items: int, settings: Settings) -> int:
        # The kernel's features `[M, 2K]` and inner matrix `[2K, 2K]`, in float32.
        return 8 * settings.rank * (num_items + 2 * settings.rank)

    def skew_width(self, num_items: int, rank: int) -> int:
        """Return J, the number of columns of B: the rank, or about M / 2 in a small catalogue, or 0 for no B."""
        if not self.attracts or num_items < 3:
            return 0
        # V must be left some room beside the orthonormal columns of B. A quarter of the M dimensions is a round choice.
        return rank if rank <= 0.75 * num_items else max(2, num_items // 4 * 2)

    def capacity(self, num_items: int, rank: int) -> int:
        # This is the rank of L: that of V in the dimensions left to it, and two for each pair of columns of B.
        width = self.skew_width(num_items, rank)
        room = num_items - width if self.orthogonal else num_items
        return min(num_items, min(rank, room) + width // 2 * 2)

    def start(self, key: jax.Array, settings: Settings, counts: jax.Array, sizes: np.ndarray | None) -> Params:
        rank = settings.rank
        occupancy = _START_OCCUPANCY if sizes is None else sizes.mean() / self.capacity(len(counts), rank)
        return _start(key, counts, occupancy, rank=rank, skew_width=self.skew_width(len(counts), rank), model=self.name)

    def factors(self, params: Params) -> Factors:
        """Return the V, B and σ that the parameters stand for, which meet the model's constraints."""
        lengths = jnp.exp(params.log_lengths)[:, None]
        V = lengths * params.symmetric
        sigma = V[0, :0] if params.log_sigma is None else jnp.exp(params.log_sigma)
        if params.skew is None:
            return Factors(V=V, B=V[:, :0], sigma=sigma)
        B = _orthonormalize(lengths * params.skew)
        if self.orthogonal:
            V -= B @ (B.T @ V)
            # A second projection removes what rounding left, which matters where V was nearly in the span of B.
            V -= lax.stop_gradient(B @ (B.T @ V))
        return Factors(V=V, B=B, sigma=sigma)

    def to_kernel(self, params: Params) -> Kernel:
        return self.factors(params).kernel()

    def objective(
        self, params: Params, groups: Sequence[Group], counts: jax.Array, penalties: Penalties, mesh: Mesh | None
    ) -> tuple[jax.Array, jax.Array]:
        V, B, sigma = factors = self.factors(params)
        mean_log_minor = summed_over_mesh(_weighted_log_minors, (factors, penalties.jitter), groups, mesh)
        diagonal = (V**2).sum(axis=1)  # Lᵢᵢ = ‖vᵢ‖², since the skew part has a diagonal of zeros.
        shrinkage = (penalties.alpha * diagonal + penalties.beta * (B**2).sum(axis=1)) / jnp.maximum(counts, 1)
        negative_log_likelihood = self._log_normalizer(factors) - mean_log_minor
        loss = negative_log_likelihood + shrinkage.sum() + penalties.gamma * ondpp_log_proposals(sigma)
        return loss, jnp.log(diagonal + 1e-30).sum()  # The constant only keeps the log of a zero row finite.

    def validate(self, params: Params, baskets: Baskets) -> tuple[float, float]:
        parts = parts_of(_to_kernel(params, family=self))
        orthonormal = orthonormalize(parts)
        return log_probs(Ensemble(parts, orthonormal), baskets).mean(), float(exact_log_proposals(orthonormal.core()))

    def has_attraction(self, params: Params) -> bool:
        return params.log_sigma is not None

    def within_budget(self, params: Params, log_budget: float) -> Params:
        return within_ondpp_budget(params, log_budget)

    def _log_normalizer(self, factors: Factors) -> jax.Array:
        """Return log det(L + I), as log det(I + X ZᵀZ) for L = Z X Zᵀ with the features Z = [V, B]."""
        if self.orthogonal:  # The determinant then splits into det(I + VᵀV) · Πⱼ (1 + σⱼ²).
            gram = linalg.gram(factors.V.T)
            return linalg.log_det(linalg.identity_like(gram) + gram) + jnp.log1p(factors.sigma**2).sum()
        kernel = factors.kernel()
        return linalg.log_det(linalg.identity_like(kernel.inner) + kernel.inner @ linalg.gram(kernel.features.T))


class _Preconditioner(NamedTuple):
    """The state of the loop in `_orthonormalize`.

    Attributes:
        triangle: `[J, J]`, an upper triangular matrix that the columns are multiplied by.
        done: whether the columns were well conditioned even before the last pass.
        passes: the number of passes so far.
    """

    triangle: jax.Array
    done: jax.Array
    passes: jax.Array


@compiled
def _to_kernel(params: Params, *, family: FactorModel) -> Kernel:
    return family.to_kernel(params)


@compiled
def _start(key: jax.Array, counts: jax.Array, occupancy: Any, *, rank: int, skew_width: int, model: str) -> Params:
    """Return Gaussian parameters, scaled so that a sample uses about the share `occupancy` of the kernel's rank.

    A DPP uses an eigenvector with odds equal to its eigenvalue, and a pair of columns of B with odds σ². So both start
    near the odds of `occupancy`. Each item's ‖vᵢ‖² starts about in proportion to its entry in `counts` `[M]`.
    """
    symmetric_key, skew_key = jax.random.split(key)
    occupancy = jnp.clip(occupancy, 1e-3, 0.9)  # Round bounds, which keep the odds away from 0 and infinity.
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
    """Return the Q `[M, J]` of a QR factorisation of `matrix` `[M, J]`, after a small nudge towards full rank.

    This is Cholesky QR: Q = A R⁻¹, where RᵀR = AᵀA. It is faster than Householder QR and does not gather sharded rows,
    but it is accurate only for well conditioned columns. So a few passes of it, which are not differentiated, first
    find a preconditioner.
    """
    # A small matrix of full rank is added, so that there is a Q even for columns that are equal or zero.
    matrix = matrix / linalg.positive_or_one(jnp.abs(matrix).max())
    matrix += (
        _FULL_RANK_NUDGE * jnp.sqrt(1 + (matrix**2).sum()) * jnp.eye(len(matrix), matrix.shape[1], dtype=matrix.dtype)
    )
    constant = lax.stop_gradient(matrix)

    def improve(state: _Preconditioner) -> _Preconditioner:
        columns = constant @ state.triangle
        gram = columns.T @ columns
        # A ridge at the level of rounding lets a nearly singular Gram matrix be factorised.
        factor = linalg.inverse_cholesky(gram + linalg.noise_level(gram) * jnp.trace(gram) * linalg.identity_like(gram))
        # The mean eigenvalue times the mean inverse eigenvalue, which is about 1 for orthonormal columns.
        spread = jnp.trace(gram) * (factor**2).sum() / len(gram) ** 2
        return _Preconditioner(triangle=state.triangle @ factor.T, done=spread < _MAX_SPREAD, passes=state.passes + 1)

    # Q is the same after any upper triangular change of columns, so a constant one can make them well conditioned.
    identity = jnp.eye(matrix.shape[1], dtype=matrix.dtype)
    start = improve(_Preconditioner(triangle=identity, done=jnp.array(False), passes=jnp.array(0)))
    columns = matrix @ while_loop(lambda state: ~state.done & (state.passes < _MAX_PASSES), improve, start).triangle
    return columns @ linalg.inverse_cholesky(linalg.gram(columns.T)).T


def _weighted_log_minors(shared: tuple[Factors, jax.Array], groups: Sequence[Group]) -> jax.Array:
    """Return Σ weight · log det(L_Y + jitter · I) over the baskets Y of `groups`. `shared` is (factors, jitter)."""
    (V, B, sigma), jitter = shared
    # Splitting the features before the gather, which repeats their rows many times, spares most of the copying.
    blocks = V, B[:, : len(sigma)] * sigma, B[:, len(sigma) : 2 * len(sigma)]
    # One gather for all groups, since the gradient of each gather is an array as large as the features.
    all_items = jnp.concatenate([items.reshape(-1) for items, _ in groups])
    gathered = (block.at[all_items].get(mode="clip", wrap_negative_indices=False) for block in blocks)
    by_group = zip(*(lax.split(rows, [items.size for items, _ in groups]) for rows in gathered), strict=True)
    values = [_log_minors(rows, group.items, jitter) for group, rows in zip(groups, by_group, strict=True)]
    weights = jnp.concatenate([group.weights for group in groups])
    return jnp.where(weights > 0, weights * jnp.concatenate(values), 0).sum()


def _log_minors(blocks: Sequence[jax.Array], items: jax.Array, jitter: jax.Array) -> jax.Array:
    """Return log det(L_Y + jitter · I) `[baskets]` for the padded baskets `items` `[baskets, width]`.

    `blocks` holds a row for each entry of `items` from three matrices: V, the first column of each pair of B times its
    σ, and the second column of each pair. With F and S for the last two, L_Y = V_Y V_Yᵀ + F_Y S_Yᵀ − S_Y F_Yᵀ. It is
    formed directly, since learned kernels do not need the slower care of `log_prob`. Padding gets the rows and columns
    of the identity, which leave the determinant as it is.
    """
    v, first, second = (block.reshape(*items.shape, block.shape[1]) for block in blocks)
    symmetric, cross, present = linalg.gram(v), first @ second.mT, items >= 0
    # A few units in the last place keep rounding from making a nearly singular determinant negative.
    rounding = 4 * jnp.finfo(v.dtype).eps * jnp.diagonal(lax.stop_gradient(symmetric), axis1=1, axis2=2)
    ridge = jnp.where(present, jitter + rounding, 1)[..., None] * jnp.eye(items.shape[1], dtype=v.dtype)
    minors = jnp.where(present[..., None] & present[:, None], symmetric + cross - cross.mT, 0)
    return jax.vmap(linalg.log_det)(minors + ridge)
