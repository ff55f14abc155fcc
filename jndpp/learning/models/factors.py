"""What the three low-rank models of Han et al. (2022, "the paper") share: their kernel and their training objective.

Each is an L-ensemble over M items, P(Y) = det L_Y / det(L + I), whose kernel need not be symmetric:

    L = V Vᵀ + B (D − Dᵀ) Bᵀ,    with BᵀB = I

V is `[M, K]`, where K is the setting `rank`. B is `[M, J]`, where J is K unless M is small. Their rows for item i are
vᵢ and bᵢ. D joins the columns of B in pairs, with a weight σⱼ > 0 for pair j (section 5, Eq. 13). The second term of L
is skew-symmetric, and is what lets items attract, that is, be positively correlated. The three models are the
nonsymmetric DPP (NDPP), the orthogonal NDPP (ONDPP), which also has VᵀB = 0, and the symmetric DPP, which has no B.

The data is a list of baskets, which are observed subsets Y. The objective to minimise is Eq. 14 of the paper:

    log det(L + I) − mean log det L_Y  +  Σᵢ (α ‖vᵢ‖² + β ‖bᵢ‖²) / μᵢ  +  γ Σⱼ log(1 + 2σⱼ / (σⱼ² + 1))

The first two terms are the mean negative log-likelihood. μᵢ is the number of baskets that hold item i, and at least 1,
so the penalties with weights α and β fall most on rare items. The sum that γ weighs is, for an ONDPP, the log of the
expected number of proposals that the paper's rejection sampler needs for one sample (Theorem 2). A small "jitter" is
added to the diagonal of each L_Y, so that the objective stays finite where L_Y is singular.

The paper enforces its constraints by a QR factorisation of B and a projection of V. Here both are part of
`FactorModel.factors`, the map from the unconstrained parameters (`Params`) to V, B and σ. So the constraints hold for
any value of the parameters, and any optimiser can be used.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jndpp.data.baskets import Baskets
from jndpp.inference.youla import core_of
from jndpp.kernels.kernel import Kernel, from_factors
from jndpp.learning.batching import Group, summed_over_mesh
from jndpp.learning.budget import exact_log_proposals, ondpp_log_proposals, within_ondpp_budget
from jndpp.learning.metrics import log_probs
from jndpp.learning.model import PSEUDO_COUNT, Model, Penalties, Settings
from jndpp.learning.params import Params
from jndpp.numerics import linalg
from jndpp.numerics.door import compiled

# The values below are round numbers, and are not derived, except where a source is given.

# The "occupancy" is the mean size of a basket divided by the largest size that the kernel's rank allows. It sets the
# scale of the starting parameters. This guess is used when the sizes of the baskets are not known.
_START_OCCUPANCY = 0.1
# The occupancy is clipped to this range, which keeps the starting eigenvalues away from 0 and from infinity.
_MIN_OCCUPANCY, _MAX_OCCUPANCY = 1e-3, 0.9
# Before a matrix is orthonormalised, about this share of its Frobenius norm is added to its diagonal. A larger share
# bends B further from its parameters, and a smaller one leaves dependent columns nearer to singular.
_FULL_RANK_NUDGE = 1e-4
# `_preconditioner` stops after a pass whose input had a "spread" (defined there) below _MAX_SPREAD, or after
# _MAX_PASSES passes. More passes take more time, and make B more nearly orthonormal for ill-conditioned parameters.
_MAX_SPREAD = 100
_MAX_PASSES = 4
# The default γ of `fit`. This much only curbs overfitting, and more trades likelihood for fewer proposals. It is within
# the range that the paper uses on its data sets, 0.001 to 0.5 (appendix C).
DEFAULT_GAMMA = 0.15
# By default, training makes _EPOCHS passes over the data. The bounds on the number of steps give a small data set
# enough of them, and limit the time that a large one takes.
_EPOCHS = 10
_MIN_STEPS, _MAX_STEPS = 200, 2000
# An item in one of n baskets has Lᵢᵢ of about 1 / n. The default jitter is at most this share of that value, since the
# paper's fixed jitter would outweigh the rare items of a large data set.
_MAX_JITTER_SHARE = 0.01
# B has K columns only if K is at most this share of M. Where VᵀB = 0, V is confined to the other M − J dimensions.
_MAX_SKEW_SHARE = 0.75


class Factors(NamedTuple):
    """The factors of L = V Vᵀ + B (D − Dᵀ) Bᵀ.

    Attributes:
        V: `[M, K]`.
        B: `[M, J]`, with orthonormal columns. J is 0 for a symmetric kernel.
        sigma: σ `[J // 2]`. D `[J, J]` has σⱼ at [j, j + J // 2], and zeros elsewhere. So pair j is columns j and
            j + J // 2 of B, whereas the paper pairs adjacent columns. If J is odd, the last column has no partner.
    """

    V: jax.Array
    B: jax.Array
    sigma: jax.Array

    def kernel(self) -> Kernel:
        """Return L as a `Kernel`, which stores it as Z X Zᵀ, with `features` Z = [V, B] and an `inner` matrix X."""
        width, num_pairs = self.B.shape[1], len(self.sigma)
        if not width:
            return from_factors(self.V)
        # σ goes on the diagonal that is `num_pairs` above the main one. For an odd J, that diagonal has one more entry.
        D = jnp.diag(jnp.pad(self.sigma, (0, width % 2)), num_pairs)
        return from_factors(self.V, self.B, D)


class FactorModel(Model):
    """The base class of the three models. It implements `Model`, the interface through which `fit` trains any model.

    A subclass sets two flags: `attracts`, whether L has the term with B, and `orthogonal`, whether VᵀB = 0.
    """

    params_type = Params
    accepts = ("rank", "alpha", "beta", "gamma", "jitter", "max_proposals", "max_steps")
    by_item = ("log_lengths", "symmetric", "skew")
    orthogonal: ClassVar[bool]
    attracts: ClassVar[bool] = True

    def defaults(self, num_items: int, num_baskets: int | None, batch_size: int) -> Settings:
        """Return the default settings for `num_baskets` training baskets, taken `batch_size` at a time.

        `num_baskets` is None for `init_params` and `loss`, which do not see a whole data set. They get γ = 0, and do
        not use `max_steps`.
        """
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
            jitter=min(settings.jitter, _MAX_JITTER_SHARE / num_baskets),
            max_steps=min(max(_MIN_STEPS, _EPOCHS * num_baskets // batch_size), _MAX_STEPS),
        )

    def num_bytes(self, num_items: int, settings: Settings) -> int:
        """Return a bound on the bytes of the kernel in float32: those of a matrix `[M, 2K]` and of one `[2K, 2K]`."""
        return 8 * settings.rank * (num_items + 2 * settings.rank)

    def skew_width(self, num_items: int, rank: int) -> int:
        """Return J, the number of columns of B, for M = `num_items` and K = `rank`.

        J is K if that leaves V enough dimensions, and otherwise an even number near M / 2. It is 0 for the symmetric
        model, and for M < 3, where one pair of columns would leave V no dimension at all.
        """
        if not self.attracts or num_items < 3:
            return 0
        return rank if rank <= _MAX_SKEW_SHARE * num_items else max(2, num_items // 4 * 2)

    def capacity(self, num_items: int, rank: int) -> int:
        """Return the largest rank that L can have. A basket of more items than that has probability zero."""
        width = self.skew_width(num_items, rank)
        dimensions_for_v = num_items - width if self.orthogonal else num_items
        symmetric_rank, skew_rank = min(rank, dimensions_for_v), width // 2 * 2
        return min(num_items, symmetric_rank + skew_rank)

    def start(self, key: jax.Array, settings: Settings, counts: jax.Array, sizes: np.ndarray | None) -> Params:
        """Return random starting parameters, given μ as `counts` `[M]`, and the size of each basket or None."""
        rank = settings.rank
        occupancy = _START_OCCUPANCY if sizes is None else sizes.mean() / self.capacity(len(counts), rank)
        return _start(key, counts, occupancy, rank=rank, skew_width=self.skew_width(len(counts), rank), model=self.name)

    def factors(self, params: Params) -> Factors:
        """Return the V, B and σ that the parameters stand for, which meet the model's constraints.

        Row i of both `params.symmetric` and `params.skew` is first scaled by exp(`params.log_lengths[i]`). B is then
        the scaled `skew` with its columns made orthonormal. V is the scaled `symmetric`, which for an `orthogonal`
        model is also projected onto the orthogonal complement of the columns of B.
        """
        lengths = jnp.exp(params.log_lengths)[:, None]
        V = lengths * params.symmetric
        # The empty slices of V here and below are arrays of the right dtype for a model with no pairs, or with no B.
        sigma = V[0, :0] if params.log_sigma is None else jnp.exp(params.log_sigma)
        if params.skew is None:
            return Factors(V=V, B=V[:, :0], sigma=sigma)
        B = _orthonormalize(lengths * params.skew)
        if self.orthogonal:
            V -= B @ (B.T @ V)
            # A second projection removes what rounding left, which matters where V was nearly in the span of B.
            # In exact arithmetic it subtracts zero, so it needs no gradient.
            V -= lax.stop_gradient(B @ (B.T @ V))
        return Factors(V=V, B=B, sigma=sigma)

    def to_kernel(self, params: Params) -> Kernel:
        return self.factors(params).kernel()

    def objective(
        self, params: Params, groups: Sequence[Group], counts: jax.Array, penalties: Penalties, mesh: Mesh | None
    ) -> tuple[jax.Array, jax.Array]:
        """Return two scalars: the objective at the top of this file on one batch, and Σᵢ log Lᵢᵢ over all M items.

        The batch is `groups`, each a padded array of baskets with their weights in the mean. `counts` `[M]` is μ, and
        `penalties` holds α, β, γ and the jitter. With a `mesh`, each device handles a part of the baskets. The training
        step rewards the second result a little, so that items that were never seen keep a positive probability.
        """
        V, B, sigma = factors = self.factors(params)
        mean_log_minor = summed_over_mesh(_weighted_log_minors, (factors, penalties.jitter), groups, mesh)
        diagonal = (V**2).sum(axis=1)  # Lᵢᵢ = ‖vᵢ‖², since the skew part has a diagonal of zeros.
        shrinkage = (penalties.alpha * diagonal + penalties.beta * (B**2).sum(axis=1)) / jnp.maximum(counts, 1)
        negative_log_likelihood = self._log_normalizer(factors) - mean_log_minor
        loss = negative_log_likelihood + shrinkage.sum() + penalties.gamma * ondpp_log_proposals(sigma)
        return loss, jnp.log(diagonal + 1e-30).sum()  # The constant only keeps the log of a zero row finite.

    def validate(self, params: Params, baskets: Baskets) -> tuple[float, float]:
        """Return the mean log-likelihood of `baskets`, with no jitter, and the exact log of the expected proposals."""
        kernel = _to_kernel(params, family=self)
        return log_probs(kernel, baskets).mean(), float(exact_log_proposals(core_of(kernel)))

    def has_attraction(self, params: Params) -> bool:
        """Return whether B has at least one pair of columns, so that L has a skew-symmetric part."""
        return params.log_sigma is not None

    def within_budget(self, params: Params, log_budget: float) -> Params:
        """Return `params`, with σ shrunk if need be until the sum that γ weighs is below `log_budget`."""
        return within_ondpp_budget(params, log_budget)

    def _log_normalizer(self, factors: Factors) -> jax.Array:
        """Return log det(L + I), a scalar, without forming a matrix `[M, M]`.

        For L = Z X Zᵀ with Z = [V, B], Sylvester's identity gives det(L + I) = det(I + X ZᵀZ). If VᵀB = 0, then ZᵀZ is
        block diagonal, like X, and the determinant splits into det(I + VᵀV) · det(I + D − Dᵀ). The second factor is
        Πⱼ (1 + σⱼ²). `linalg.gram` returns a matrix times its own transpose.
        """
        if self.orthogonal:
            gram = linalg.gram(factors.V.T)
            return linalg.log_det(linalg.identity_like(gram) + gram) + jnp.log1p(factors.sigma**2).sum()
        kernel = factors.kernel()
        return linalg.log_det(linalg.identity_like(kernel.inner) + kernel.inner @ linalg.gram(kernel.features.T))


@compiled
def _to_kernel(params: Params, *, family: FactorModel) -> Kernel:
    """Return `family.to_kernel(params)`, computed as one compiled program."""
    return family.to_kernel(params)


@compiled
def _start(key: jax.Array, counts: jax.Array, occupancy: Any, *, rank: int, skew_width: int, model: str) -> Params:
    """Return random Gaussian parameters, scaled so that samples have about the size of the observed baskets.

    A symmetric DPP selects each eigenvector of L independently, with odds equal to its eigenvalue, and each one that is
    selected adds an item to the sample. Likewise a pair of columns of B adds two items, with odds σⱼ². So samples have
    about the right size if all these odds are occupancy / (1 − occupancy).

    For σ that is set directly. Row i of V is standard Gaussian times √(odds · shareᵢ), where shareᵢ is the item's share
    of all the counts. The shares sum to one, so VᵀV is about odds · I, and popular items start with long rows. If M <
    K, only M eigenvalues are nonzero and each would be K / M times too large, which a factor M / K corrects.

    Args:
        key: a PRNG key.
        counts: μ `[M]`. `PSEUDO_COUNT` is added to each, so that no share is zero.
        occupancy: the mean size of a basket divided by the rank of L, a scalar.
        rank: K.
        skew_width: J.
        model: the name of the model, which the parameters record.
    """
    symmetric_key, skew_key = jax.random.split(key)
    occupancy = jnp.clip(occupancy, _MIN_OCCUPANCY, _MAX_OCCUPANCY)
    odds = occupancy / (1 - occupancy)
    shares = (counts + PSEUDO_COUNT) / (counts + PSEUDO_COUNT).sum()
    dtype = jnp.result_type(float)
    return Params(
        log_lengths=(jnp.log(odds * shares * min(1, len(counts) / rank)) / 2).astype(dtype),
        symmetric=jax.random.normal(symmetric_key, (len(counts), rank), dtype),
        skew=_none_if_empty(jax.random.normal(skew_key, (len(counts), skew_width), dtype)),
        log_sigma=_none_if_empty(jnp.full(skew_width // 2, jnp.log(odds) / 2, dtype)),
        model=model,
    )


def _orthonormalize(matrix: jax.Array) -> jax.Array:
    """Return the Q `[M, J]` of the factorisation A = Q R, where A is `matrix` `[M, J]` nudged towards full rank.

    Q has orthonormal columns and R is upper triangular with a positive diagonal, as from Gram–Schmidt. The method is
    Cholesky QR: since AᵀA = RᵀR, the Cholesky factorisation of AᵀA gives R, and then Q = A R⁻¹. It is faster than
    Householder QR, and if the rows of A are split across devices, only matrices `[J, J]` pass between them.

    But AᵀA has the square of the condition number of A, so Cholesky QR is accurate only for a well conditioned A. It is
    therefore applied to A T, for an upper triangular T that makes A T well conditioned. This gives the same Q, because
    A T = Q (R T) is again a QR factorisation. As that holds for every A, the gradient is exact with T held constant.
    """
    matrix = _nudged_to_full_rank(matrix)
    columns = matrix @ _preconditioner(lax.stop_gradient(matrix))
    # `inverse_cholesky` returns the inverse of the lower factor Rᵀ, so its transpose is R⁻¹.
    return columns @ linalg.inverse_cholesky(linalg.gram(columns.T)).T


def _nudged_to_full_rank(matrix: jax.Array) -> jax.Array:
    """Return `matrix` `[M, J]`, scaled to a largest magnitude of 1, with a small number added to its diagonal.

    The scaling does not change Q, and keeps the squares of the entries from overflowing. The addition makes Q exist
    even if columns of `matrix` are equal or zero.
    """
    matrix = matrix / linalg.positive_or_one(jnp.abs(matrix).max())
    nudge = _FULL_RANK_NUDGE * jnp.sqrt(1 + (matrix**2).sum())  # The 1 keeps it positive for a matrix of zeros.
    return matrix + nudge * jnp.eye(len(matrix), matrix.shape[1], dtype=matrix.dtype)


class _PreconditionerState(NamedTuple):
    """The state of the loop in `_preconditioner`.

    Attributes:
        triangle: T `[J, J]`, the product of the upper triangular matrices that the passes so far have found.
        done: whether A T was already well conditioned before the latest pass.
        passes: the number of passes so far.
    """

    triangle: jax.Array
    done: jax.Array
    passes: jax.Array


def _preconditioner(matrix: jax.Array) -> jax.Array:
    """Return an upper triangular T `[J, J]` such that A T has nearly orthonormal columns, for A = `matrix` `[M, J]`.

    T starts as I. Each pass is a rough Cholesky QR of A T: it factorises the Gram matrix G = (A T)ᵀ (A T) as RᵀR, and
    replaces T by T R⁻¹. A pass on ill-conditioned columns is inexact, but leaves them better conditioned for the next.

    The conditioning is measured by the "spread" of G: the mean of its eigenvalues times the mean of their reciprocals,
    or tr(G) · tr(G⁻¹) / J². The spread is 1 if all the eigenvalues are equal, and grows as they move apart. It costs
    almost nothing, since tr(G⁻¹) is the sum of the squares of the entries of R⁻¹.
    """

    def one_pass(state: _PreconditionerState) -> _PreconditionerState:
        columns = matrix @ state.triangle
        gram = columns.T @ columns
        # Rounding can leave a nearly singular G with a negative eigenvalue, and its factorisation would then be NaN. So
        # a multiple of I as large as that rounding error is added. `noise_level` is a few times the machine epsilon.
        ridge = linalg.noise_level(gram) * jnp.trace(gram) * linalg.identity_like(gram)
        inverse_factor = linalg.inverse_cholesky(gram + ridge)  # This is the transpose of R⁻¹.
        spread = jnp.trace(gram) * (inverse_factor**2).sum() / len(gram) ** 2
        return _PreconditionerState(
            triangle=state.triangle @ inverse_factor.T, done=spread < _MAX_SPREAD, passes=state.passes + 1
        )

    def needs_another_pass(state: _PreconditionerState) -> jax.Array:
        return ~state.done & (state.passes < _MAX_PASSES)

    identity = jnp.eye(matrix.shape[1], dtype=matrix.dtype)
    after_first_pass = one_pass(_PreconditionerState(triangle=identity, done=jnp.array(False), passes=jnp.array(0)))
    return jax.lax.while_loop(needs_another_pass, one_pass, after_first_pass).triangle


def _weighted_log_minors(shared: tuple[Factors, jax.Array], groups: Sequence[Group]) -> jax.Array:
    """Return Σ weight · log det(L_Y + jitter · I), a scalar, summed over the baskets Y of `groups`.

    `shared` is the pair (factors, jitter), which every device has whole. Each group holds `items` `[baskets, width]`,
    which are item numbers padded with −1, and `weights` `[baskets]`.

    Let F `[M, J // 2]` hold the first column of each pair of B times its σⱼ, and S the second column of each pair. Then
    B D Bᵀ = F Sᵀ, and so L = V Vᵀ + F Sᵀ − S Fᵀ. Each L_Y needs only the rows of V, F and S for the items of Y.
    """
    (V, B, sigma), jitter = shared
    # F and S are cut out of B before the rows are gathered. Afterwards there would be more to copy, since the gather
    # repeats an item's row for every basket that holds it.
    num_pairs = len(sigma)
    F, S = B[:, :num_pairs] * sigma, B[:, num_pairs : 2 * num_pairs]
    # The rows for all groups are gathered at once, since the gradient of each gather is an array with M rows. Padding
    # reads row 0, which `_log_minors` then ignores.
    all_items = jnp.concatenate([group.items.reshape(-1) for group in groups])
    gathered = (matrix.at[all_items].get(mode="clip", wrap_negative_indices=False) for matrix in (V, F, S))
    rows_per_group = [group.items.size for group in groups]
    # This has a triple (rows of V, rows of F, rows of S) for each group.
    by_group = zip(*(lax.split(rows, rows_per_group) for rows in gathered), strict=True)
    log_minors = [_log_minors(rows, group.items, jitter) for group, rows in zip(groups, by_group, strict=True)]
    weights = jnp.concatenate([group.weights for group in groups])
    # A basket of weight zero adds nothing, even if its log-determinant is infinite.
    return jnp.where(weights > 0, weights * jnp.concatenate(log_minors), 0).sum()


def _log_minors(rows: Sequence[jax.Array], items: jax.Array, jitter: jax.Array) -> jax.Array:
    """Return log det(L_Y + jitter · I) `[baskets]` for the baskets `items` `[baskets, width]`, padded with −1.

    `rows` is three arrays `[baskets · width, columns]`, which hold for each entry of `items` its row of V, of F and of
    S, as `_weighted_log_minors` defines them. L_Y = V_Y V_Yᵀ + F_Y S_Yᵀ − S_Y F_Yᵀ is formed directly. The public
    `log_prob` takes a slower route that is more accurate for a nearly singular L_Y, which training does not need.
    Padding gets the rows and columns of the identity, which leave the determinant as it is.
    """
    V_Y, F_Y, S_Y = (matrix.reshape(*items.shape, matrix.shape[1]) for matrix in rows)
    symmetric, cross, is_item = linalg.gram(V_Y), F_Y @ S_Y.mT, items >= 0
    # Each diagonal entry is also raised by a few units in its last place (4 is a round number). That keeps rounding
    # from making the determinant of a nearly singular L_Y negative.
    rounding = 4 * jnp.finfo(V_Y.dtype).eps * jnp.diagonal(lax.stop_gradient(symmetric), axis1=1, axis2=2)
    ridge = jnp.where(is_item, jitter + rounding, 1)[..., None] * jnp.eye(items.shape[1], dtype=V_Y.dtype)
    L_Y = jnp.where(is_item[..., None] & is_item[:, None], symmetric + cross - cross.mT, 0)
    return jax.vmap(linalg.log_det)(L_Y + ridge)


def _none_if_empty(array: jax.Array) -> jax.Array | None:
    return array if array.size else None
