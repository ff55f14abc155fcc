"""The marginal kernel and the normaliser from d×d matrices, for a kernel with more items (M) than features (d).

This is the dual representation of Kulesza and Taskar (2012), section 3.3. The kernel, times a scale c > 0, is

    cL = diag(w)^½ (diag(δ) + Z X Zᵀ) diag(w)^½.

Z `[M, d]` holds the features, X `[d, d]` is the inner matrix, which need not be symmetric, and δ `[M]` is an optional
diagonal. The weight wᵢ of item i holds all of its magnitude, c included, and is known in logs. Without δ, the Woodbury
formula (Equation 1 of Han et al. 2022) gives the marginal kernel K = cL (I + cL)⁻¹ from G = Zᵀ diag(w) Z:

    K = diag(w)^½ Z W Zᵀ diag(w)^½ with W = (I + X G)⁻¹ X,   and   det(I + cL) = det(I + X G).

`light_dual` computes W and the determinant by these formulas. They are accurate only while the weights are small, or
"light". Otherwise G may overflow, and the rounding error of its large terms swamps both I and the small terms.
`Dual.at` serves weights of any range:

1. `bernoulli.py` removes δ. A sample is the union of independent coin flips, the "Bernoulli part", and a sample from a
   kernel with smaller weights and no δ.
2. `householder.py` factorises diag(w)^½ Z R = U D. R `[d, d]` is orthogonal, U `[M, d]` has entries of at most 1, and
   the diagonal D descends and is kept in logs. The d columns are called directions.
3. What is left is the kernel U D Y D Uᵀ, with Y = Rᵀ X R. `_marginal_for_identity` solves it where X is the identity,
   and `_marginal_for_inner` for any X. Neither forms D itself.

The result is a `Marginal`, which holds K as F · `inner` · Fᵀ with F = `columns` · `transform`, beside the Bernoulli
part. Its `dual_marginal` is the d×d matrix `inner` · FᵀF, whose eigenvalues give the distribution of the size of the
low-rank draw. That distribution does not depend on the matrix's tiny entries, so it may be computed by subtraction.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.marginal import householder, scaled
from jndpp.kernels.marginal.bernoulli import split_off_bernoulli
from jndpp.kernels.marginal.factored import Marginal
from jndpp.kernels.parts import Balanced, Parts
from jndpp.kernels.validity import is_semidefinite
from jndpp.numerics import linalg

# `light_dual` is trusted while every entry of G is below this. It is a round choice: a higher one takes the quick
# formula more often, and lets it lose more digits.
_MAX_LIGHT_GRAM = 100
# `light_dual` declines log-weights from this round value on, and caps them there so that exp cannot overflow.
_MAX_LIGHT_LOG_WEIGHT = 20
# The floor under the share in `log_shares`. It is a round choice, which keeps the log finite for a skew X, whose
# diagonal is zero.
_MIN_SHARE = 0.2
# The log of the factor by which a phantom item's effect is kept below the dtype's precision. It is a round choice.
_PHANTOM_SPARE = 4


class Dual(NamedTuple):
    """A kernel whose marginal kernel is to be computed from d×d matrices. `primal.Primal` is its M×M counterpart.

    Attributes:
        kernel: L, scaled so that no row of Z is longer than 1 and no entry of X is above 1. The weights hold the rest.
            Its `inner` is X, or None for the identity.
    """

    kernel: Balanced

    def at(self, log_c: jax.Array | float) -> Marginal:
        """Return the marginal kernel of cL in factored form, with log det(I + cL), which is NaN for an invalid L."""
        rows, inner, diagonal = self.kernel.rows, self.kernel.inner, self.kernel.diagonal
        log_weights = self.kernel.log_weights(log_c)

        # Step 1: remove δ.
        bernoulli, bernoulli_log_normalizer = None, jnp.zeros((), rows.dtype)
        if diagonal is not None:
            bernoulli, bernoulli_log_normalizer, log_weights = split_off_bernoulli(diagonal, log_weights)

        # Step 2: find R, U and D. The heaviest items are the "pivots" of the QR factorisation, and R turns the row of
        # the j-th pivot so that it is zero after column j. A change of Z would move those entries of Z R off zero,
        # where a huge weight would make their derivatives overflow. So the basis is changed once more, by a matrix P
        # that equals the identity, and whose derivative holds those zeros in place. That turns Z R into Z R P⁻¹, and Y
        # into P Rᵀ X R Pᵀ. `needs_basis` asks for a well conditioned UᵀU, which `_marginal_for_inner` factorises.
        qr = householder.pivoted_qr(*lax.stop_gradient((rows, log_weights)), needs_basis=inner is not None)
        coordinates, basis_change, inverse_change = householder.with_pivot_derivatives(rows, qr)  # Z R P⁻¹, P and P⁻¹
        columns, log_scales = householder.split_scales(coordinates, log_weights, qr)  # U and log D

        # Step 3: solve U D Y D Uᵀ.
        if inner is None:
            marginal = _marginal_for_identity(columns, log_scales, inverse_change)
        else:
            rotated_inner = basis_change @ (qr.rotation.T @ inner @ qr.rotation) @ basis_change.T
            marginal = _marginal_for_inner(columns, log_scales, rotated_inner, qr.is_unspanned())
        log_normalizer = jnp.where(self.kernel.valid, marginal.log_normalizer + bernoulli_log_normalizer, jnp.nan)
        return marginal._replace(log_normalizer=log_normalizer, bernoulli=bernoulli)

    def log_shares(self) -> jax.Array:
        """Return a rough log of the share cL_ii / wᵢ, as one scalar for all items: that of the mean diagonal of X.

        The search for the scale c that gives a wanted sample size makes its first guess from it.
        """
        if (inner := self.kernel.inner) is None:
            return jnp.zeros((), self.kernel.rows.dtype)
        return jnp.log(jnp.maximum(linalg.diagonal_of(inner).mean(), _MIN_SHARE))

    def is_negligible(self, part: Callable[[jax.Array], jax.Array]) -> jax.Array:
        """Return whether `part(X)` is only rounding error, where `part` is `linalg.symmetric_part` or `skew_part`.

        A sampler asks this because, for example, a skew kernel gives no sample of an odd size.
        """
        assert self.kernel.inner is not None
        return (jnp.abs(part(self.kernel.inner)) <= linalg.noise_level(self.kernel.inner)).all()

    def is_semidefinite(self) -> jax.Array:
        """Return whether the symmetric part of X is positive semidefinite up to rounding, so that L is valid."""
        assert self.kernel.inner is not None
        return is_semidefinite(self.kernel.inner)


def light_dual(parts: Parts) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return log det(I + L), W = (I + X G)⁻¹ X `[d, d]`, and whether the weights are light enough to trust the two.

    This is the plain Woodbury formula. It is several times as quick as `Dual`, which counts where a mixture has
    hundreds of components.

    `parts` holds Z, X and δ as they are, and its qualities are the weights w, with c = 1. X must have no entry above 1,
    as after `Parts.equilibrated`, so that G alone shows how large the kernel is. If there is a δ, then G and W are
    those of the kernel that step 1 leaves, while the determinant is that of the whole.
    """
    log_weights, bernoulli_log_normalizer = parts.log_qualities(), jnp.zeros((), parts.dtype)
    if parts.diagonal is not None:
        _, bernoulli_log_normalizer, log_weights = split_off_bernoulli(parts.diagonal, log_weights)
    gram = (parts.features.T * jnp.exp(jnp.minimum(log_weights, _MAX_LIGHT_LOG_WEIGHT))) @ parts.features  # G
    is_light = (linalg.diagonal_of(gram) < _MAX_LIGHT_GRAM).all() & (log_weights < _MAX_LIGHT_LOG_WEIGHT).all()
    # X G is replaced by zero where it is not to be trusted, so that the unused results stay finite.
    product = jnp.where(is_light, gram if parts.inner is None else parts.inner @ gram, 0)
    log_det, inverse = linalg.log_det_and_inverse(linalg.identity_like(gram) + product)
    return bernoulli_log_normalizer + log_det, inverse if parts.inner is None else inverse @ parts.inner, is_light


def _marginal_for_identity(columns: jax.Array, log_scales: jax.Array, inverse_change: jax.Array) -> Marginal:
    """Return the marginal kernel of U D Y D Uᵀ where X is the identity, so that Y = P Pᵀ.

    With N = Y⁻¹ + D UᵀU D, the Woodbury formula gives K = U D N⁻¹ D Uᵀ and the normaliser det N · det Y. In value
    Y is the identity, and it is kept only for its derivative.

    N may overflow, so it is divided on both sides by H = max(D, 1) and then factorised by Cholesky: H⁻¹ N H⁻¹ = C Cᵀ.
    Then K = F Fᵀ with F = U · (H⁻¹ D) C⁻ᵀ, and the normaliser is (det H · det C · det P)².

    Args:
        columns: U, `[M, d]`.
        log_scales: log D, `[d]`.
        inverse_change: P⁻¹, `[d, d]`.
    """
    gram, identity = linalg.gram(columns.T), linalg.identity_like(inverse_change)
    # Where a column of U is zero its D is arbitrary. A large one would leave H⁻² on the diagonal, which may underflow.
    log_scales = jnp.where(linalg.diagonal_of(gram) > 0, log_scales, jnp.minimum(log_scales, 0))
    # `with_tangent(a, b)` has the value of a and the derivative of b.
    inverse_inner = linalg.with_tangent(identity, inverse_change.T @ inverse_change)  # Y⁻¹
    system, d_over_h = householder.scaled_system(gram, log_scales, inverse_inner)  # H⁻¹ N H⁻¹ and H⁻¹ D
    inverse_factor = linalg.inverse_cholesky(system)  # C⁻¹

    log_det_p = linalg.with_tangent(jnp.zeros((), gram.dtype), -linalg.log_det(inverse_change))
    log_det_h = jnp.maximum(log_scales, 0).sum()
    log_normalizer = 2 * (log_det_h - jnp.log(linalg.diagonal_of(inverse_factor)).sum() + log_det_p)
    transform = d_over_h[:, None] * inverse_factor.T
    return Marginal(
        log_normalizer=log_normalizer,
        columns=columns,
        transform=transform,
        inner=None,
        dual_marginal=transform.T @ gram @ transform,  # FᵀF
        bernoulli=None,
        core=None,
    )


def _marginal_for_inner(columns: jax.Array, log_scales: jax.Array, inner: jax.Array, unspanned: jax.Array) -> Marginal:
    """Return the marginal kernel of U D Y D Uᵀ for any Y, by reducing it to that of a d×d matrix A.

    The Cholesky factorisation UᵀU = Tᵀ T gives U = V T, with V `[M, d]` orthonormal and T upper triangular. So the
    kernel is V A Vᵀ with A = T D Y D Tᵀ. Its marginal kernel is V · A (I + A)⁻¹ · Vᵀ, and its normaliser det(I + A).

    `scaled.py` computes both, but needs the magnitudes of A on its outside: A = D (T̃ Y T̃ᵀ) D, with T̃ = D⁻¹ T D.
    No entry of T̃ is larger than that of T, because T is upper triangular and D descends.

    Args:
        columns: U, `[M, d]`.
        log_scales: log D, `[d]`.
        inner: Y, `[d, d]`.
        unspanned: `[d]`, True for the columns of U that are zero because the features have a rank below d.
    """
    # A zero column would make UᵀU singular. Adding 1 to its diagonal entry amounts to one more row of U: a "phantom"
    # item that lies along that direction alone.
    columns, log_scales = _with_phantom_scales(columns, log_scales, unspanned)
    gram = linalg.gram(columns.T) + jnp.diag(unspanned).astype(columns.dtype)
    inverse_factor = linalg.inverse_cholesky(gram)  # T⁻ᵀ, so that T = T⁻ᵀ UᵀU and V = U T⁻¹
    triangle = linalg.times_exp(jnp.triu(inverse_factor @ gram), log_scales - log_scales[:, None])  # T̃

    # The lengths of the rows of T̃ move into D. All entries of T̃ Y T̃ᵀ then have about the same rounding error.
    lengths = lax.stop_gradient(jnp.linalg.norm(triangle, axis=1))
    triangle /= lengths[:, None]
    middle = triangle @ inner @ triangle.T
    # `with_pivots` prepares A for a solve by eliminating its largest entries first. Nothing has been eliminated so far,
    # and `noise` says that all rows are equally accurate.
    core = scaled.with_pivots(middle, log_scales + jnp.log(lengths), elimination=None, noise=jnp.ones_like(lengths))
    solved = core.solve()
    return Marginal(
        log_normalizer=solved.log_normalizer,
        columns=columns,
        transform=inverse_factor.T,
        inner=solved.marginal,
        dual_marginal=solved.by_subtraction,  # A (I + A)⁻¹ again, computed as I − (I + A)⁻¹.
        bernoulli=None,
        core=core,
    )


def _with_phantom_scales(
    columns: jax.Array, log_scales: jax.Array, unspanned: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return U `[M, d]` and log D `[d]`, with D so small in the `unspanned` directions that a phantom has no effect.

    A phantom item in direction j adds about D_j² to the normaliser on its own. Through an off-diagonal entry of Y it
    also adds about (D_j D_k)² together with another direction k. So D_j is put below the dtype's precision divided by
    the largest D_k, and also below all other entries of D, which must still descend.
    """
    log_margin = -math.log(jnp.finfo(columns.dtype).eps) + _PHANTOM_SPARE
    phantom_log_scale = jnp.minimum(log_scales.min(), -jnp.maximum(log_scales.max(), 0)) - log_margin
    # These columns of U are zero, but their derivatives are not. They grow as D shrinks, so that U D keeps its
    # derivative, up to a round cap of twice the margin, which prevents overflow. Past the cap, that derivative is
    # understated.
    log_growth = jnp.where(unspanned, jnp.minimum(log_scales - phantom_log_scale, 2 * log_margin), 0)
    return columns * jnp.exp(log_growth), jnp.where(unspanned, phantom_log_scale, log_scales)
