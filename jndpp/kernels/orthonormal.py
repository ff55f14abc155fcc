"""L = U A Uᵀ with an orthonormal basis U, which shows the rank of a kernel and is what the samplers are prepared from.

Working on Z and X directly would square the condition number of Z, and would mistake rounding error for rank once the
kernel is large. Here the rank is decided on scale-free quantities, and A runs from strong directions to weak ones, an
order in which factorisations keep the weak ones accurate.

`orthonormalize` finds the basis. `marginal_in_basis` is the Woodbury formula, Equation 1 of Han et al. (2022), in it.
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
# A round bound on those passes, each of which costs O(Md²).
_MAX_PASSES = 4
# Up to this many features an orthonormal basis is cheap, even where there are fewer items. It is a round choice: a
# higher one gives more kernels the basis, at O(d³) each.
_NARROW = 64
# Rows whose lengths differ by more than this factor are treated as weighted. It is a round choice: a lower one sends
# more kernels of doubtful rank to the slower forms in `marginal/`.
_UNEVEN = 1e3


class Orthonormal(NamedTuple):
    """A constant change of feature basis. Directions come in the order: used by L, spanned by Z, neither.

    Attributes:
        columns: `[M, d]`; U is `columns @ rotation`, left unmultiplied so that a further rotation costs nothing.
        rotation: `[d, d]`.
        forward: `[d, d]`, invertible, with U = Z · forward.
        backward: `[d, d]`, the inverse of `forward`.
        inner: `[d, d]`, X in this basis and free of rounding noise. NaN if the kernel is not finite.
        span: the rank of Z. Later columns of U are zero.
        rank: the rank of L.
        condition: the factor by which the factors' rounding error grows in a probability.
        may_miss_rows: whether rows far shorter than the others may have been taken for rounding error. The forms in
            `marginal/` then serve instead.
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
        """Return the core A `[d, d]`, which is zero outside its first `rank` rows and columns."""
        used = jnp.arange(len(self.inner)) < self.rank
        return jnp.where(jnp.isnan(self.inner) | (used[:, None] & used[None]), self.inner, 0)


def is_wide(parts: Parts) -> bool:
    """Whether there are so many more features than items that a d×d factorisation is not worth its cost."""
    return parts.features.shape[1] > max(parts.num_items, _NARROW)


def marginal_in_basis(parts: Parts, orthonormal: Orthonormal) -> Marginal:
    """Return the marginal kernel of L = Z X Zᵀ by the Woodbury formula, Equation 1 of Han et al. (2022).

    K = Z W Zᵀ, where W = X (I + ZᵀZ X)⁻¹ = (I + X ZᵀZ)⁻¹ X, and det(I + L) = det(I + X ZᵀZ). `orthonormal` is
    `orthonormalize(parts)`. Qualities and a diagonal play no part. The result is differentiable to any order.
    """
    features, inner, gram = _factors_in_basis(parts, orthonormal)  # Z, X and ZᵀZ
    product = inner @ gram
    log_normalizer, inverse = linalg.log_det_and_inverse(linalg.identity_like(inner) + product)
    return Marginal(
        log_normalizer=log_normalizer,
        columns=features,
        transform=None,
        inner=inverse @ inner,  # W
        dual_marginal=inverse @ product,  # W ZᵀZ
        bernoulli=None,
        core=None,
    )


def _factors_in_basis(parts: Parts, orthonormal: Orthonormal) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return Z `[M, d]`, X `[d, d]` and ZᵀZ `[d, d]` after the change of basis that makes Z orthonormal.

    Their values are those of `orthonormal`, which are free of rounding noise, and their derivatives come from `parts`.
    The change of basis is a constant invertible map, so this is the same kernel for every value of Z and X.
    """
    backward = orthonormal.backward
    features = linalg.with_tangent(orthonormal.basis(), parts.features @ orthonormal.forward)
    inner = linalg.with_tangent(
        orthonormal.inner, (backward if parts.inner is None else backward @ parts.inner) @ backward.T
    )
    spanned = jnp.diag(jnp.arange(len(inner)) < orthonormal.span).astype(inner.dtype)
    return features, inner, linalg.with_tangent(spanned, features.T @ features)


def compress(kernel: Parts, orthonormal: Orthonormal) -> tuple[jax.Array, jax.Array]:
    """Return U `[M, d]` and A `[d, d]` with Z X Zᵀ = U A Uᵀ, for functions of the spectrum of L.

    They are differentiable once, along a path on which U stays orthonormal.
    """
    basis = orthonormal.basis()
    coordinates = basis.T @ kernel.features
    basis_change = (kernel.features - basis @ coordinates) @ orthonormal.forward
    core = linalg.with_tangent(orthonormal.core(), coordinates @ kernel.inner_or_identity() @ coordinates.T)
    return linalg.with_tangent(basis, basis + basis_change), core


class _Whitening(NamedTuple):
    """A change of basis that brings the columns of Z, scaled to unit length, nearer to orthonormal.

    Attributes:
        columns: `[M, d]`, those columns times `forward`, or None where they are not formed.
        forward: `[d, d]`, the change of basis.
        backward: `[d, d]`, its inverse.
        alive: `[d]`, False for a "dead" direction, which holds only rounding error.
        done: whether the last pass was well conditioned, so that no other is needed.
        passes: the number of passes so far.
    """

    columns: Any
    forward: jax.Array
    backward: jax.Array
    alive: jax.Array
    done: jax.Array
    passes: jax.Array


def _whiten(features: jax.Array) -> _Whitening:
    """Orthonormalise columns of unit norm through their Gram matrix, which a sharded Z gives without a gather."""
    width, eps = features.shape[1], jnp.finfo(features.dtype).eps
    row_norms = linalg.positive_or_one(jnp.linalg.norm(features, axis=1, keepdims=True))

    def refine(state: _Whitening) -> _Whitening:
        gram = jnp.where(state.alive[:, None] & state.alive, state.columns.T @ state.columns, 0)
        # Distinct negative eigenvalues keep dead directions out of the live ones, and out of each other.
        values, vectors = linalg.eigh(gram - jnp.diag(~state.alive * jnp.linspace(1, 2, width, dtype=gram.dtype)))
        was_alive = values > -0.5
        stretch = jnp.where(was_alive, lax.rsqrt(jnp.maximum(values, eps * jnp.maximum(values[0], 1))), 1)
        columns = state.columns @ (vectors * stretch * state.alive[:, None])
        forward = state.forward @ (vectors * stretch)
        # A direction is real if some item has more of it than rounding that item's own row could give.
        signal = (jnp.abs(columns) / row_norms).max(axis=0)
        alive = was_alive & (signal > linalg.noise_level(features) * jnp.linalg.norm(forward, axis=0))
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
        columns=features,
        forward=identity,
        backward=identity,
        alive=jnp.ones(width, bool),
        done=jnp.array(False),
        passes=jnp.int32(0),
    )
    return while_loop(lambda state: ~state.done & (state.passes < _MAX_PASSES), refine, start)


def orthonormalize(parts: Parts) -> Orthonormal:
    """Return the orthonormal basis of Z X Zᵀ, in O(Md² + d³). Qualities and a diagonal play no part.

    It whitens Z in one pass, or in several if Z is ill conditioned, and then sorts the directions by their strength in
    L. Throughout, `white.columns @ pending` is the whitened Z.
    """
    features, inner = as_constants((parts.features, parts.inner))
    norms, white, pending, needs_passes = _whitened_by_one_gram(features)
    # Well conditioned features stand in for their own whitened columns, which spares a product with all of them.
    white, pending = only_if(
        needs_passes, lambda _: _whitened(features, norms), (white._replace(columns=features), pending)
    )
    basis, in_doubt = _sorted_by_strength(white._replace(columns=None), pending, norms, inner, most=min(features.shape))
    may_miss_rows = only_if(in_doubt, lambda _: _has_uneven_rows(features), in_doubt)
    return basis._replace(columns=white.columns, may_miss_rows=may_miss_rows)


@compiled
def _has_uneven_rows(features: jax.Array) -> jax.Array:
    """Return whether the longest row of `features` is over `_UNEVEN` times the shortest that is not zero."""
    norms = linalg.row_norms(features)
    return norms.max() > _UNEVEN * jnp.where(norms > 0, norms, jnp.inf).min()


@compiled
def _whitened_by_one_gram(features: jax.Array) -> tuple[jax.Array, _Whitening, jax.Array, jax.Array]:
    """Whiten Z `[M, d]` from ZᵀZ alone, without forming the new columns.

    Returns the norms `[d]` of Z's columns, the whitening, the matrix `[d, d]` that applies it to Z, and whether Z is
    too ill conditioned for this one pass.
    """
    gram = features.T @ features
    norms = jnp.sqrt(linalg.diagonal_of(gram))
    divisors = linalg.positive_or_one(norms)
    values, vectors = linalg.eigh(gram / divisors / divisors[:, None])
    stretch, done = lax.rsqrt(values), values[-1] * _ONE_PASS_CONDITION > values[0]
    white = _Whitening(
        columns=None,
        forward=vectors * stretch,
        backward=(vectors / stretch).T,
        alive=jnp.ones(len(gram), bool),
        done=done,
        passes=jnp.int32(1),
    )
    return norms, white, white.forward / divisors[:, None], ~done


@compiled
def _whitened(features: jax.Array, norms: jax.Array) -> tuple[_Whitening, jax.Array]:
    """Return the whitening of Z in several passes, and the identity, since nothing is left to apply to its columns."""
    white = _whiten(features / linalg.positive_or_one(norms))
    return white, linalg.identity_like(white.forward)


@compiled
def _sorted_by_strength(
    white: _Whitening, pending: jax.Array, norms: jax.Array, inner: jax.Array | None, *, most: int
) -> tuple[Orthonormal, jax.Array]:
    """Return the basis without its `columns`, and whether it is in doubt: inexact, or of under `most` directions.

    `white` whitens Z, whose columns have the `norms` `[d]`. `pending` `[d, d]` is the part of the whitening that the
    caller's columns have yet to be multiplied by. `inner` is X, or None for the identity.
    """
    inner = linalg.identity_like(pending) if inner is None else inner
    index, noise = jnp.arange(len(inner)), linalg.noise_level(inner)
    finite = jnp.isfinite(norms).all() & jnp.isfinite(inner).all()
    norms = linalg.positive_or_one(norms)

    # Put the live directions first, and undo the stretch that the dead ones took on the way.
    span = white.alive.sum(dtype=jnp.int32)
    spanned = index < span
    order = jnp.eye(len(inner), dtype=inner.dtype)[:, jnp.argsort(~white.alive, stable=True)]
    stretch = jnp.linalg.norm(white.forward, axis=0)
    forward = (white.forward / jnp.where(white.alive, 1, stretch)) @ order / norms[:, None]
    backward = order.T @ (white.backward * jnp.where(white.alive, 1, stretch)[:, None]) * norms

    # L = columns · factor · unit · factorᵀ · columnsᵀ. All scale is in `factor`, so the rank of L shows in `unit`.
    scales, unit = linalg.equilibrate(inner)
    factor = backward * scales
    row_space, triangle = linalg.qr((factor * spanned[:, None]).T / jnp.abs(factor).max())
    visible = (row_space * spanned).T @ unit @ (row_space * spanned)
    strengths, directions = linalg.left_svd(visible)
    used = strengths > noise * jnp.maximum(strengths[0], 1)
    rank = used.sum(dtype=jnp.int32)

    # Sort the range of L by strength. A large weight on the dead directions keeps them out of it.
    root = triangle.T @ (directions * jnp.sqrt(strengths) * used)
    _, by_strength = linalg.left_svd(root + jnp.diag(~spanned) * 2 * linalg.positive_or_one(jnp.linalg.norm(root)))
    by_strength = by_strength[:, (index - span) % len(inner)] * (spanned[:, None] == spanned)

    factor = by_strength.T @ factor
    has_symmetric_part = jnp.abs(linalg.symmetric_part(visible)).max() > noise
    cleaned = _denoised_inner(factor, unit, spanned, used, has_symmetric_part)

    # Estimate how much rounding error grows, through Z and through X.
    feature_condition = jnp.where(white.alive, stretch, 0).max() * jnp.linalg.norm(white.backward, axis=1).max()
    inner_condition = strengths[0] / jnp.where(used, strengths, jnp.inf).min()
    basis = Orthonormal(
        columns=white.columns,
        rotation=pending @ (order * spanned) @ by_strength,
        forward=forward @ by_strength,
        backward=by_strength.T @ backward,
        inner=jnp.where(finite & jnp.isfinite(cleaned).all(), cleaned, jnp.nan),
        span=span,
        rank=rank,
        condition=jnp.maximum(feature_condition, inner_condition),
        may_miss_rows=jnp.array(False),
    )
    exact = basis.condition * jnp.finfo(inner.dtype).eps <= ALARMING_ERROR
    return basis, (span < most) | ~exact | jnp.isnan(basis.inner).any()


def _denoised_inner(
    factor: jax.Array, unit: jax.Array, spanned: jax.Array, used: jax.Array, has_symmetric_part: jax.Array
) -> jax.Array:
    """Return factor · unit · factorᵀ `[d, d]`, with exact zeros where it could hold only rounding error.

    That is within the directions `spanned` by Z but outside those `used` by L, both masks `[d]`. Unless L
    `has_symmetric_part`, it is also the whole symmetric part within that span.
    """
    symmetric = linalg.symmetric_part(factor @ linalg.symmetric_part(unit) @ factor.T)
    skew = linalg.skew_part(factor @ linalg.skew_part(unit) @ factor.T)
    in_span, in_range = spanned[:, None] & spanned, used[:, None] & used
    return symmetric * (~in_span | (in_range & has_symmetric_part)) + skew * (~in_span | in_range)
