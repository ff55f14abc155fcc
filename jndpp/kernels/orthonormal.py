"""An orthonormal basis for a low-rank kernel L = Z X Zᵀ, and the Woodbury formula for its marginal kernel.

Z `[M, d]` holds the features of the M items, and the inner matrix X `[d, d]` need not be symmetric, though its
symmetric part is positive semidefinite. The functions take both as a `Parts`, and ignore any qualities or diagonal that
it has.

`marginal_in_basis` is Equation 1 of Han et al. (2022), "Scalable Sampling for Nonsymmetric Determinantal Point
Processes". That formula forms ZᵀZ, which squares the condition number of Z. And if L has a large norm and a rank below
d, the formula's rounding error acts as further eigenvalues. So it is applied after a change of basis,

    L = U A Uᵀ,   with U `[M, d]` orthonormal and the "core" A `[d, d]`.

The columns of U are called directions, and come in three groups, in this order:

1. "used" directions, which span the range of L. They are sorted from strong to weak, by how large L is along them,
   since factorisations of A keep the weak ones accurate in that order;
2. directions that Z spans, but that X cancels, so that L is zero along them;
3. "dead" directions, which are left over if Z has a rank below d. These columns of U are zero. The others are "live".

`orthonormalize` finds the basis in two steps. It "whitens" Z, that is, finds a d×d matrix that makes the columns of Z
orthonormal. Then it rotates them into the order above. The samplers are prepared from this basis too.

`linalg.with_tangent(a, b)` has the value of a and the derivative of b. `linalg.noise_level` is the relative size, a
small multiple of the dtype's precision, below which a quantity is taken for rounding error.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.marginal import Marginal
from jndpp.kernels.parts import Parts
from jndpp.kernels.validity import ALARMING_ERROR
from jndpp.numerics import linalg
from jndpp.numerics.derivatives import as_constants
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import only_if, while_loop

# One pass through ZᵀZ magnifies rounding error by the condition number of ZᵀZ. Above this one, the features get another
# pass. It is a round choice: a lower one buys orthogonality with more passes over Z.
_ONE_PASS_CONDITION = 30
# A round bound on the number of passes, each of which costs O(Md²).
_MAX_PASSES = 4
# Up to this many features an orthonormal basis is cheap, even where there are fewer items. It is a round choice: a
# higher one gives more kernels the basis, at O(d³) each.
_NARROW = 64
# Rows of Z whose lengths differ by more than this factor are uneven: see `may_miss_rows`. It is a round choice: a lower
# one sends more kernels of doubtful rank to the slower methods in `marginal/`.
_UNEVEN = 1e3


class Orthonormal(NamedTuple):
    """The basis U of a kernel, and the change of basis that leads to it. None of the arrays has a derivative.

    Attributes:
        columns: `[M, d]`. U is `columns @ rotation`. The two are kept apart so that a caller who needs U times another
            d×d matrix pays for only one product with M rows.
        rotation: `[d, d]`. It is not orthogonal in general, since it may include the whitening.
        forward: `[d, d]`, invertible, with U = Z · forward up to rounding.
        backward: `[d, d]`, the inverse of `forward`, so that Z = U · backward.
        inner: `[d, d]`, X in this basis, backward · X · backwardᵀ, with exact zeros where it could hold only rounding
            error. It is NaN if the kernel is not finite. Unlike A it keeps its rows and columns for the dead
            directions, which do not affect L but do affect its derivative in Z.
        span: the rank of Z, which is the number of live directions.
        rank: the rank of L, which is the number of used directions.
        condition: an estimate of the factor by which the rounding error of Z and X grows in a probability.
        may_miss_rows: whether items whose rows of Z are far shorter than the others may have been taken for rounding
            error. Callers then use the methods in `marginal/` instead, which treat each row at its own magnitude.
    """

    columns: jax.Array
    rotation: jax.Array
    forward: jax.Array
    backward: jax.Array
    inner: jax.Array
    span: jax.Array
    rank: jax.Array
    condition: jax.Array
    may_miss_rows: jax.Array

    def basis(self) -> jax.Array:
        """Return U, `[M, d]`."""
        return self.columns @ self.rotation

    def core(self) -> jax.Array:
        """Return A `[d, d]`, which is `inner` with zeros outside the used directions. A NaN stays."""
        used = jnp.arange(len(self.inner)) < self.rank
        return jnp.where(jnp.isnan(self.inner) | (used[:, None] & used[None]), self.inner, 0)


def is_wide(parts: Parts) -> bool:
    """Return whether d is above both M and `_NARROW`, so that a d×d factorisation is not worth its cost."""
    return parts.features.shape[1] > max(parts.num_items, _NARROW)


def marginal_in_basis(parts: Parts, orthonormal: Orthonormal) -> Marginal:
    """Return the marginal kernel K of L = Z X Zᵀ by the Woodbury formula, Equation 1 of Han et al. (2022):

        K = I − (I + L)⁻¹ = Z W Zᵀ,   with W = X (I + ZᵀZ X)⁻¹.

    W is computed as (I + X ZᵀZ)⁻¹ X, which is the same matrix, since (I + X ZᵀZ) X = X (I + ZᵀZ X). The factorisation
    that gives the inverse also gives the normaliser, det(I + L) = det(I + X ZᵀZ).

    `orthonormal` is `orthonormalize(parts)`. The result holds K as its factors, and is differentiable to any order.
    """
    z, x, ztz = _factors_in_basis(parts, orthonormal)  # Z, X and ZᵀZ
    x_ztz = x @ ztz
    log_normalizer, inverse = linalg.log_det_and_inverse(linalg.identity_like(x) + x_ztz)
    w = inverse @ x
    return Marginal(
        log_normalizer=log_normalizer,
        columns=z,
        transform=None,
        inner=w,
        dual_marginal=inverse @ x_ztz,  # W ZᵀZ, which has the nonzero eigenvalues of K.
        bernoulli=None,
        core=None,
    )


def _factors_in_basis(parts: Parts, orthonormal: Orthonormal) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return Z `[M, d]`, X `[d, d]` and ZᵀZ `[d, d]` after the change of basis that makes Z orthonormal.

    The new Z is Z · forward, and the new X is backward · X · backwardᵀ. The change is invertible and held fixed, so
    they give the same L for every Z and X, and derivatives of all orders are right. The derivatives come from those two
    products, and the values from `orthonormal`, which has exact zeros in place of rounding error.
    """
    backward = orthonormal.backward
    features = linalg.with_tangent(orthonormal.basis(), parts.features @ orthonormal.forward)
    backward_times_inner = backward if parts.inner is None else backward @ parts.inner
    inner = linalg.with_tangent(orthonormal.inner, backward_times_inner @ backward.T)
    # In this basis ZᵀZ is diagonal, with 1 for a live direction and 0 for a dead one.
    exact_gram = jnp.diag(jnp.arange(len(inner)) < orthonormal.span).astype(inner.dtype)
    return features, inner, linalg.with_tangent(exact_gram, features.T @ features)


def compress(kernel: Parts, orthonormal: Orthonormal) -> tuple[jax.Array, jax.Array]:
    """Return U `[M, d]` and A `[d, d]` with Z X Zᵀ = U A Uᵀ, with first derivatives under which U stays orthonormal.

    Callers who compute a function of the eigenvalues of L from A alone need that property. A change dZ is split in two.
    Its part within the span of U changes the coordinates UᵀZ, and so A. The rest moves U by (I − U Uᵀ) dZ · forward,
    which is orthogonal to U and so leaves UᵀU unchanged to first order.

    Where Z has dependent columns, U has dead columns of zeros, and A has zeros in their rows and columns. Their part in
    the derivative of L changes no eigenvalue to first order, but it is missing from the derivative of U A Uᵀ. A caller
    who needs the entries of that matrix must add it, as `spectral.proposal_of` does.

    `orthonormal` is `orthonormalize(kernel)`. Second derivatives of the results are not valid.
    """
    basis = orthonormal.basis()
    coordinates = basis.T @ kernel.features
    basis_change = (kernel.features - basis @ coordinates) @ orthonormal.forward  # Zero, but for its derivative.
    core = linalg.with_tangent(orthonormal.core(), coordinates @ kernel.inner_or_identity() @ coordinates.T)
    return linalg.with_tangent(basis, basis + basis_change), core


class _Whitening(NamedTuple):
    """A change of basis that makes the columns of Z₁ orthonormal, where Z₁ is Z with each column scaled to length 1.

    It is found in passes. A pass decomposes the Gram matrix of the present columns as V diag(λ) Vᵀ, and multiplies them
    by V diag(λ)^−½. The factor λ^−½ is the "stretch" of a direction. Without rounding error one pass would be enough.

    Attributes:
        columns: `[M, d]`, Z₁ · forward, or None where it is not formed. See `orthonormalize` for one exception.
        forward: `[d, d]`, the change of basis.
        backward: `[d, d]`, its inverse.
        alive: `[d]`, False for a dead direction, whose column holds only rounding error.
        done: whether the last pass had a well conditioned Gram matrix, so that no other pass is needed.
        passes: the number of passes so far.
    """

    columns: Any
    forward: jax.Array
    backward: jax.Array
    alive: jax.Array
    done: jax.Array
    passes: jax.Array


def orthonormalize(parts: Parts) -> Orthonormal:
    """Return the orthonormal basis of L = Z X Zᵀ, in O(Md² + d³) time.

    `only_if(flag, change, value)` returns `change(value)` if the flag is set, and otherwise `value` at no cost.
    """
    features, inner = as_constants((parts.features, parts.inner))

    # Step 1: whiten Z, so that `whitening.columns @ pending` is orthonormal. If one pass is enough, `columns` is Z
    # itself and the whole change of basis is left `pending`, which spares a product with M rows.
    norms, whitening, pending, needs_passes = _whitened_by_one_pass(features)
    whitening, pending = only_if(
        needs_passes, lambda _: _whitened_by_passes(features, norms), (whitening._replace(columns=features), pending)
    )

    # Step 2: order the directions. This needs only d×d matrices.
    basis, in_doubt = _sorted_by_strength(
        whitening._replace(columns=None), pending, norms, inner, full_rank=min(features.shape)
    )

    # The lengths of the rows cost a pass over Z, so they are looked at only if the basis is in doubt.
    may_miss_rows = only_if(in_doubt, lambda _: _has_uneven_rows(features), in_doubt)
    return basis._replace(columns=whitening.columns, may_miss_rows=may_miss_rows)


@compiled
def _has_uneven_rows(features: jax.Array) -> jax.Array:
    """Return whether the longest row of `features` is over `_UNEVEN` times the shortest that is not zero."""
    norms = linalg.row_norms(features)
    return norms.max() > _UNEVEN * jnp.where(norms > 0, norms, jnp.inf).min()


@compiled
def _whitened_by_one_pass(features: jax.Array) -> tuple[jax.Array, _Whitening, jax.Array, jax.Array]:
    """Whiten Z `[M, d]` from ZᵀZ alone, without forming the new columns.

    Returns:
        The lengths `[d]` of the columns of Z; the whitening; the matrix `[d, d]` by which Z itself, and not Z₁, must be
        multiplied to whiten it; and whether Z is too ill conditioned for one pass, so that these two must not be used.
    """
    gram = features.T @ features
    norms = jnp.sqrt(linalg.diagonal_of(gram))
    divisors = linalg.positive_or_one(norms)
    values, vectors = linalg.eigh(gram / divisors / divisors[:, None])  # The eigenvalues descend.
    stretch, done = lax.rsqrt(values), values[-1] * _ONE_PASS_CONDITION > values[0]
    whitening = _Whitening(
        columns=None,
        forward=vectors * stretch,
        backward=(vectors / stretch).T,
        alive=jnp.ones(len(gram), bool),
        done=done,
        passes=jnp.int32(1),
    )
    return norms, whitening, whitening.forward / divisors[:, None], ~done


@compiled
def _whitened_by_passes(features: jax.Array, norms: jax.Array) -> tuple[_Whitening, jax.Array]:
    """Whiten Z `[M, d]`, whose columns have the lengths `norms` `[d]`, in as many passes as it needs.

    Gram matrices are used, and not a QR factorisation, since they need no gather where Z is sharded by row.

    Returns:
        The whitening with its columns, and the matrix `[d, d]` that is still to be applied to them: the identity.
    """
    unit_features = features / linalg.positive_or_one(norms)  # Z₁
    width, eps = features.shape[1], jnp.finfo(features.dtype).eps
    row_norms = linalg.positive_or_one(jnp.linalg.norm(unit_features, axis=1, keepdims=True))

    def one_pass(state: _Whitening) -> _Whitening:
        gram = jnp.where(state.alive[:, None] & state.alive, state.columns.T @ state.columns, 0)
        # The dead directions are given distinct eigenvalues from −1 to −2. The eigenvectors then mix them neither with
        # the live ones, whose eigenvalues are not negative, nor with each other, and a limit of −½ tells them apart.
        values, vectors = linalg.eigh(gram - jnp.diag(~state.alive * jnp.linspace(1, 2, width, dtype=gram.dtype)))
        was_alive = values > -0.5
        # An eigenvalue below the rounding error of the largest is not known. Its direction is stretched as if it were
        # at that limit, and the next pass sees it better.
        stretch = jnp.where(was_alive, lax.rsqrt(jnp.maximum(values, eps * jnp.maximum(values[0], 1))), 1)
        columns = state.columns @ (vectors * stretch * state.alive[:, None])
        forward = state.forward @ (vectors * stretch)

        # Entry (i, j) of Z₁ · forward has a rounding error in proportion to |row i of Z₁| · |column j of forward|.
        # A direction stays alive if its entry exceeds that for at least one item.
        largest_relative_entry = (jnp.abs(columns) / row_norms).max(axis=0)
        alive = was_alive & (largest_relative_entry > linalg.noise_level(features) * jnp.linalg.norm(forward, axis=0))
        done = (~alive | (values * _ONE_PASS_CONDITION > values[0])).all()
        return _Whitening(
            columns=columns,
            forward=forward,
            backward=(vectors / stretch).T @ state.backward,
            alive=alive,
            done=done,
            passes=state.passes + 1,
        )

    identity = jnp.eye(width, dtype=features.dtype)
    start = _Whitening(
        columns=unit_features,
        forward=identity,
        backward=identity,
        alive=jnp.ones(width, bool),
        done=jnp.array(False),
        passes=jnp.int32(0),
    )
    whitening = while_loop(lambda state: ~state.done & (state.passes < _MAX_PASSES), one_pass, start)
    return whitening, linalg.identity_like(whitening.forward)


@compiled
def _sorted_by_strength(
    whitening: _Whitening, pending: jax.Array, norms: jax.Array, inner: jax.Array | None, *, full_rank: int
) -> tuple[Orthonormal, jax.Array]:
    """Rotate the whitened directions into the order used, cancelled, dead, and express X in them.

    Args:
        whitening: the whitening of Z, without its columns.
        pending: `[d, d]`, the matrix by which the caller's columns must still be multiplied to be whitened.
        norms: `[d]`, the lengths of the columns of Z.
        inner: X, or None for the identity.
        full_rank: min(M, d), the largest rank that Z could have.

    Returns:
        The basis, in which the caller must fill in `columns` and `may_miss_rows`, and whether the basis is in doubt. It
        is in doubt if Z seems to have less than full rank, if it is too ill conditioned to be accurate, or if it is
        NaN.
    """
    inner = linalg.identity_like(pending) if inner is None else inner
    index = jnp.arange(len(inner))
    is_finite = jnp.isfinite(norms).all() & jnp.isfinite(inner).all()
    norms = linalg.positive_or_one(norms)

    # 1. Put the live directions first. Call the whitened columns in that order U₀, so that Z = U₀ · backward.
    span = whitening.alive.sum(dtype=jnp.int32)
    is_live = index < span
    permutation, total_stretch, forward, backward = _live_first(whitening, norms)

    # 2. Write X = diag(scales) · unit · diag(scales), where no entry of `unit` is above 1. Then L = U₀ A₀ U₀ᵀ with
    # A₀ = factor · unit · factorᵀ, and all the magnitudes of Z and X are in `factor`. Find the rank of A₀ without them.
    scales, unit = linalg.equilibrate(inner)
    factor = backward * scales
    core = _scale_free_core(factor, unit, is_live)
    rank = core.is_used.sum(dtype=jnp.int32)

    # 3. Find the rotation that sorts the directions, so that U = U₀ · by_strength, and express X in the result.
    by_strength = _rotation_by_strength(core, is_live, index, span)
    factor = by_strength.T @ factor
    has_symmetric_part = jnp.abs(linalg.symmetric_part(core.matrix)).max() > linalg.noise_level(inner)
    new_inner = _denoised_inner(factor, unit, is_live, core.is_used, has_symmetric_part)

    # 4. Estimate the condition numbers of Z₁ and of the scale-free core. The largest stretch is about the reciprocal of
    # the smallest singular value of Z₁, and the longest row of `whitening.backward` is about the largest singular
    # value.
    largest_stretch = jnp.where(whitening.alive, total_stretch, 0).max()
    feature_condition = largest_stretch * jnp.linalg.norm(whitening.backward, axis=1).max()
    inner_condition = core.singular_values[0] / jnp.where(core.is_used, core.singular_values, jnp.inf).min()

    basis = Orthonormal(
        columns=whitening.columns,
        rotation=pending @ (permutation * is_live) @ by_strength,  # The mask makes the dead columns of U zero.
        forward=forward @ by_strength,
        backward=by_strength.T @ backward,
        inner=jnp.where(is_finite & jnp.isfinite(new_inner).all(), new_inner, jnp.nan),
        span=span,
        rank=rank,
        condition=jnp.maximum(feature_condition, inner_condition),
        may_miss_rows=jnp.array(False),
    )
    # `ALARMING_ERROR` is the relative error in a probability above which users are warned.
    is_accurate = basis.condition * jnp.finfo(inner.dtype).eps <= ALARMING_ERROR
    return basis, (span < full_rank) | ~is_accurate | jnp.isnan(basis.inner).any()


def _live_first(whitening: _Whitening, norms: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """Reorder a whitening so that its live directions come first, and make it apply to Z and not to Z₁.

    The passes stretch a dead direction hugely before they find that it holds only rounding error. That stretch is
    undone here, so that it does not magnify derivatives. `norms` `[d]` are the lengths of the columns of Z, with 1 for
    0.

    Returns:
        The permutation matrix `[d, d]` that reorders the columns; the stretch `[d]` of each direction over all passes,
        in the old order; the change of basis `[d, d]` from Z to the reordered columns; and its inverse.
    """
    permutation = jnp.eye(len(norms), dtype=norms.dtype)[:, jnp.argsort(~whitening.alive, stable=True)]
    total_stretch = jnp.linalg.norm(whitening.forward, axis=0)
    forward = (whitening.forward / jnp.where(whitening.alive, 1, total_stretch)) @ permutation / norms[:, None]
    backward = permutation.T @ (whitening.backward * jnp.where(whitening.alive, 1, total_stretch)[:, None]) * norms
    return permutation, total_stretch, forward, backward


class _ScaleFreeCore(NamedTuple):
    """The live block of A₀ = factor · unit · factorᵀ, written as Rᵀ N R times a positive number.

    R holds the magnitudes, and is invertible on the live directions. So N has the rank of L. Since N is of order one, a
    singular value of N near the dtype's precision is rounding error, whereas one of A₀ might be a weak true direction.

    Attributes:
        triangle: R, `[d, d]`, upper triangular, and zero for the dead directions.
        matrix: N, `[d, d]`, zero for the dead directions.
        singular_values: `[d]`, those of N, descending.
        singular_vectors: `[d, d]`, the left singular vectors of N, as columns.
        is_used: `[d]`, whether each singular value is above rounding error. The first rank(L) entries are True.
    """

    triangle: jax.Array
    matrix: jax.Array
    singular_values: jax.Array
    singular_vectors: jax.Array
    is_used: jax.Array


def _scale_free_core(factor: jax.Array, unit: jax.Array, is_live: jax.Array) -> _ScaleFreeCore:
    """Split the magnitudes off factor · unit · factorᵀ, where both are `[d, d]` and the mask `is_live` is `[d]`.

    The QR factorisation of the live rows of `factor`, transposed, is Q R. That gives N = Qᵀ · unit · Q.
    """
    q, triangle = linalg.qr((factor * is_live[:, None]).T / jnp.abs(factor).max())  # The divisor prevents overflow.
    matrix = (q * is_live).T @ unit @ (q * is_live)
    values, vectors = linalg.left_svd(matrix)
    # N carries the rounding error of `unit`, whose entries reach 1, even if N itself is much smaller.
    is_used = values > linalg.noise_level(unit) * jnp.maximum(values[0], 1)
    return _ScaleFreeCore(
        triangle=triangle, matrix=matrix, singular_values=values, singular_vectors=vectors, is_used=is_used
    )


def _rotation_by_strength(core: _ScaleFreeCore, is_live: jax.Array, index: jax.Array, span: jax.Array) -> jax.Array:
    """Return the orthogonal matrix `[d, d]` whose columns are the used, the cancelled and the dead directions.

    Let the columns of `root` be Rᵀ u √s, for each used singular value s of N and its left singular vector u. They span
    the range of Rᵀ N R, and for a symmetric N, root · rootᵀ is that matrix. So the left singular vectors of `root` give
    the range of L from strong to weak, and then its complement.

    `index` is 0, …, d − 1, and `is_live` is True for the first `span` of them.
    """
    root = core.triangle.T @ (core.singular_vectors * jnp.sqrt(core.singular_values) * core.is_used)
    # The cancelled and the dead directions both have the singular value zero, so an SVD would mix them. The dead ones
    # are therefore given a singular value above all others, twice the norm of `root`. They then come out first.
    dead_block = jnp.diag(~is_live) * 2 * linalg.positive_or_one(jnp.linalg.norm(root))
    _, dead_first = linalg.left_svd(root + dead_block)
    dead_last = dead_first[:, (index - span) % len(index)]
    # An entry between a live and a dead direction is only rounding error.
    return dead_last * (is_live[:, None] == is_live)


def _denoised_inner(
    factor: jax.Array, unit: jax.Array, is_live: jax.Array, is_used: jax.Array, has_symmetric_part: jax.Array
) -> jax.Array:
    """Return factor · unit · factorᵀ `[d, d]`, which is X in the sorted basis, without its rounding error.

    Among the live directions, an entry is set to zero unless both its row and its column are used. The range of L
    serves for both, because a matrix with a positive semidefinite symmetric part has the same range as its transpose.
    If `has_symmetric_part` is False, L is skew, and the symmetric part among the live directions is zeroed too. Rows
    and columns of dead directions are kept. `is_live` and `is_used` are masks `[d]`.
    """
    # The two parts are transformed separately, so that the rounding error of one cannot leak into the other.
    symmetric = linalg.symmetric_part(factor @ linalg.symmetric_part(unit) @ factor.T)
    skew = linalg.skew_part(factor @ linalg.skew_part(unit) @ factor.T)
    both_live, both_used = is_live[:, None] & is_live, is_used[:, None] & is_used
    return symmetric * (~both_live | (both_used & has_symmetric_part)) + skew * (~both_live | both_used)
