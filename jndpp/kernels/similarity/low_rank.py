"""Features for a similarity matrix that is known only by its entries: a factorisation S = D F Fᵀ D.

A `SimilarityKernel` is the L-ensemble L = Q^½ (S + diag(δ)) Q^½ over M items, with a symmetric positive semidefinite
similarity S, a diagonal matrix of qualities Q, and an optional extra diagonal δ. The code for normalisers, inclusion
probabilities and exact samples needs S as a product of features, and this module computes them. S arrives as a
`Source`, which gives any block of its entries on demand. A `Pairwise` holds that source with δ and log Q.

Scaling. D is the diagonal matrix of the √S_ii, and A = D⁻¹ S D⁻¹ is "the unit matrix" (`unit` in the code), which has
ones on its diagonal. One threshold for rounding error then suits all items. A `UnitScale` holds the diagonal of D⁻¹ as
`shrink`, and that of A as `own`, less any jitter (a tiny constant that the user added to the diagonal of S). If S is a
Schur complement, D is that of the matrix before conditioning, and the diagonal of A is at most one.

Factorising. Pivoted Cholesky builds the features F, with A = F Fᵀ, one column at a time. The residual of item i is
A_ii − ‖F_i‖², the part of its diagonal entry that the columns so far do not explain. Each step takes as its pivot the
item p with the largest residual, and appends the column (A_{·p} − F F_pᵀ) / √(residual of p). The steps end when the
largest residual is rounding error, and their number r is the numerical rank. Two copies of an item get equal rows of F.
`factorize` forms the M×M matrix and allows any rank. `factorize_by_rows` reads only the r rows of A that belong to the
pivots, and allows a rank up to a given capacity.

Differentiating. The loops above run on constants, which are arrays that carry no derivative. F gets its derivative
afterwards, from a smooth formula for the features of a nearby matrix A + Δ. Take a constant W `[M, r]` with Wᵀ F = I.
The Nyström approximation of A + Δ from the columns of W is

    (A + Δ) W · (Wᵀ (A + Δ) W)⁻¹ · Wᵀ (A + Δ).

Since A W = F Fᵀ W = F, the left factor is F + Δ W, and the matrix in the middle is I + Wᵀ Δ W. If C is the lower
Cholesky factor of that matrix, the approximation is therefore F(Δ) F(Δ)ᵀ for

    F(Δ) = (F + Δ W) C⁻ᵀ, where C Cᵀ = I + Wᵀ Δ W.

F(0) is F, and the approximation is exact as long as A + Δ still has rank r. So the derivatives of F(Δ) at Δ = 0, of any
order, serve as those of F. They leave out only the part of a change that would raise the rank.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.minors import row_basis, with_unit_padding
from jndpp.kernels.parts import Parts
from jndpp.kernels.similarity.kernel import Pairwise, UnitScale
from jndpp.kernels.similarity.sources import MAX_ASYMMETRY, Source
from jndpp.kernels.subsets import PADDING, rows_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled, full_precision
from jndpp.numerics.indexing import entry, with_entry
from jndpp.numerics.loops import only_if, scan, while_loop

# The number of columns in a panel, a group of Cholesky steps that share one update of the M×M matrix. It is also the
# first size of the buffer of `factorize_by_rows`. It is a round choice: a wider panel makes fewer updates, and more
# idle steps past the rank.
_PANEL = 64
# If an entry of A − F Fᵀ is larger than this when Cholesky ends, A is taken to be indefinite. It is a round choice
# between the error left in A and how often an eigendecomposition is paid for.
_MAX_REMAINDER = 1e-4
# Limits on `Factored.entry_error`. Above the first the user gets a warning, and above the second the kernel is refused.
# They are round choices between accepting a coarsely rounded matrix and catching one that is no kernel.
SUSPECT_ERROR, INDEFINITE_ERROR = 1e-3, 1e-2


class Factored(NamedTuple):
    """The factorisation S = D F Fᵀ D, and the findings from which a caller can explain a failure.

    Attributes:
        features: F, `[M, capacity]`, with columns of zeros after the rank. It is all NaN if S is not finite, not
            symmetric or too indefinite, or if the factorisation is not `complete`.
        log_scale: the log of the diagonal of D², `[M]`.
        pivots: the largest squared entry of each column of F, `[capacity]`. For a column from Cholesky, that is the
            residual that its pivot had when it was chosen.
        entry_error: how large random errors in the entries of A would have to be to explain its lowest eigenvalue. It
            is 0 if no eigenvalues were computed, and NaN if S is not finite.
        symmetric: whether the entries of S that were read equal their mirror images, within a tolerance.
        complete: False if `factorize_by_rows` left more of A than rounding error. `factorize` always sets it to True.
    """

    features: jax.Array
    log_scale: jax.Array
    pivots: jax.Array
    entry_error: jax.Array
    symmetric: jax.Array
    complete: jax.Array


@compiled
def as_parts(pairwise: Pairwise, factored: Factored | None = None) -> Parts:
    """Return the L of `pairwise` as `Parts`, the form Q^½ (diag(δ) + Z Zᵀ) Q^½ with explicit features Z.

    A source that has features of its own, as the cosine similarity does, supplies Z. Otherwise Z comes from `factored`,
    the factorisation of the source, which is computed here if it is None.
    """
    source, diagonal, log_quality = pairwise.source, pairwise.diagonal, pairwise.log_quality
    if source.has_features:
        return Parts(features=source.features(), inner=None, diagonal=diagonal, log_quality=log_quality, symmetric=True)
    features, log_scale, *_ = factored or factorize(source)
    # Without δ, Z is F, and D² joins the qualities, where it stays in logs. With δ that would scale δ too, so Z is D F.
    if diagonal is not None:
        return Parts(
            features=features * jnp.exp(log_scale / 2)[:, None],
            inner=None,
            diagonal=diagonal,
            log_quality=log_quality,
            symmetric=True,
        )
    return Parts(
        features=features, inner=None, diagonal=None, log_quality=pairwise.log_qualities() + log_scale, symmetric=True
    )


@compiled
def factorize(source: Source) -> Factored:
    """Return the factorisation of S with features `[M, M]`, computed from the whole matrix in O(M³).

    Rounding can leave a matrix slightly indefinite, and Cholesky then leaves a large remainder A − F Fᵀ. In that case
    the features are those of the nearest positive semidefinite matrix.

    A jitter is a tiny constant that the user has added to the diagonal of S to make it invertible. If the source
    reports one, Cholesky would take it for rounding error, so it is subtracted first and put back at the end.
    """
    # Form A, and check it. `scale.added` is (δ + jitter) / D², and since no δ is passed here it is the jitter alone.
    scale = _unit_scale(source)
    unit = source.between(jnp.arange(len(scale.own)), None) * scale.shrink * scale.shrink[:, None]
    symmetric = _is_symmetric(unit)
    finite = jnp.isfinite(unit).all() & ~jnp.isnan(scale.log_scale).any()
    unit = linalg.symmetric_part(unit)

    # Factorise A without its jitter, as a constant.
    without_jitter = jnp.where(finite, lax.stop_gradient(unit) - jnp.diag(scale.added), 0)
    features, remainder = _pivoted_cholesky(without_jitter)
    no_error = jnp.zeros_like(remainder)
    features, entry_error = only_if(
        remainder > _MAX_REMAINDER, lambda _: _nearest_semidefinite(without_jitter), (features, no_error)
    )

    # Put the jitter back, and attach the derivatives.
    if source.jitter(None) is not None:
        features = only_if(scale.added.any(), lambda without: _with_jitter(without, scale.added), features)
    sound = finite & symmetric & (entry_error <= INDEFINITE_ERROR)
    return Factored(
        features=jnp.where(sound, _with_matrix_derivatives(unit, features), jnp.nan),
        log_scale=scale.log_scale,
        pivots=(features**2).max(axis=0),
        entry_error=jnp.where(finite, entry_error, jnp.nan),
        symmetric=symmetric,
        complete=jnp.array(True),
    )


def _unit_scale(source: Source) -> UnitScale:
    """Return the scaling that turns S into A, for all M items."""
    return Pairwise(source=source, diagonal=None, log_quality=None).unit_scale(None)


def _is_symmetric(unit: jax.Array) -> jax.Array:
    """Return whether `unit`, which is A or a principal block of it, is within `MAX_ASYMMETRY` of its symmetric part."""
    return jnp.abs(unit - unit.T).max() <= 2 * MAX_ASYMMETRY


class _Rows(NamedTuple):
    """The state of `_cholesky_by_rows` between two steps.

    Attributes:
        factors: Fᵀ, `[room, M]`, in a buffer that is zero from row `rank` on.
        items: the pivots in the order in which they were chosen, `[capacity]`. Only the first `rank` are set.
        residuals: the residual of each item, `[M]`.
        rank: the number of steps taken.
    """

    factors: jax.Array
    items: jax.Array
    residuals: jax.Array
    rank: jax.Array

    def has_pivot(self) -> jax.Array:
        """Return whether some item's residual is still more than rounding error."""
        return _is_above_rounding(self.residuals.max(), self.residuals)


@functools.partial(compiled, optimization=None)
def factorize_by_rows(source: Source, *, capacity: int) -> Factored:
    """Return the factorisation of S with features `[M, capacity]`, in O(Mr²) and with no M×M array.

    The result is not `complete` if the rank is above `capacity`, or if a clearly negative residual shows that S is
    indefinite. Symmetry is checked only among the pivots. A "jitter", which is a tiny constant that the user has added
    to the diagonal of S, is left out of the residuals. Unlike `factorize`, this function does not put it back.
    """
    scale, constant_source = _unit_scale(source), lax.stop_gradient(source)
    end = _cholesky_by_rows(constant_source, scale, capacity)

    used = jnp.arange(capacity) < end.rank
    pivot_shrink = scale.shrink[end.items] * used
    among_pivots = constant_source.between(end.items, end.items) * jnp.outer(pivot_shrink, pivot_shrink)
    symmetric = _is_symmetric(among_pivots)
    finite = ~jnp.isnan(end.residuals).any() & ~jnp.isnan(scale.log_scale).any()
    complete = ~end.has_pivot() & (end.residuals.min() > -_MAX_REMAINDER)
    features = _with_pivot_derivatives(source, scale.shrink, end.factors.T, jnp.where(used, end.items, PADDING))
    return Factored(
        features=jnp.where(finite & symmetric & complete, features, jnp.nan),
        log_scale=scale.log_scale,
        pivots=(end.factors**2).max(axis=1),
        entry_error=jnp.where(finite, 0, jnp.nan).astype(scale.own.dtype),
        symmetric=symmetric,
        complete=complete,
    )


def _cholesky_by_rows(source: Source, scale: UnitScale, capacity: int) -> _Rows:
    """Run pivoted Cholesky on A for at most `capacity` steps, and return its last state.

    Each step asks `source`, which must be constant, for one row of S, and turns it into a row of A with `scale`.
    """

    def step(state: _Rows) -> _Rows:
        pivot = jnp.argmax(state.residuals).astype(jnp.int32)
        row = source.between(pivot[None], None)[0] * scale.shrink * entry(scale.shrink, pivot)
        unexplained = row - entry(state.factors, pivot, axis=1) @ state.factors
        column = unexplained * lax.rsqrt(entry(state.residuals, pivot))
        return _Rows(
            factors=with_entry(state.factors, state.rank, column),
            items=with_entry(state.items, state.rank, pivot),
            # The pivot's own residual becomes an exact zero, so that rounding cannot make it a pivot again.
            residuals=with_entry(state.residuals - column**2, pivot, 0 * column[0]),
            rank=state.rank + 1,
        )

    own = lax.stop_gradient(scale.own)
    end = _Rows(
        factors=jnp.zeros((0, len(own)), own.dtype),
        items=jnp.zeros(capacity, jnp.int32),
        residuals=own,
        rank=jnp.int32(0),
    )
    # A step multiplies by the whole buffer of factors, including its unused rows. So the buffer starts small and
    # doubles, with one loop for each size. Once the rank is reached, the remaining loops take no step.
    while (room := len(end.factors)) < capacity:
        room = min(capacity, max(2 * room, _PANEL))
        end = end._replace(factors=jnp.pad(end.factors, ((0, room - len(end.factors)), (0, 0))))
        end = while_loop(lambda state: state.has_pivot() & (state.rank < len(state.factors)), step, end)
    return end


def _with_pivot_derivatives(source: Source, shrink: jax.Array, features: jax.Array, pivots: jax.Array) -> jax.Array:
    """Return the constant `features` F `[M, capacity]` unchanged, but with the derivatives of F(Δ) attached.

    `pivots` `[capacity]` lists the pivots P in order, padded with −1, and `shrink` `[M]` is the diagonal of D⁻¹.

    The rows F_P of the pivots form a lower triangular matrix. W is chosen to be F_P⁻ᵀ in the rows P and zero elsewhere.
    Then Wᵀ F = I, and Δ W needs only the columns P of Δ, so that no M×M array is formed.
    """
    numbers, used = jnp.maximum(pivots, 0), pivots >= 0
    # Each unused slot gets a one on the diagonal, so that F_P can be inverted.
    pivot_features = with_unit_padding(jnp.tril(rows_of(features, pivots)), used)
    pivot_columns = (source.between(numbers, None) * shrink * (shrink[numbers] * used)[:, None]).T  # A_{·P}
    w_at_pivots = linalg.inverse(pivot_features).T
    # Δ is A less a constant copy of A: its value is zero, and its derivative is that of A.
    delta_w = (pivot_columns - lax.stop_gradient(pivot_columns)) @ w_at_pivots
    left = features + delta_w
    middle = linalg.identity_like(w_at_pivots) + w_at_pivots.T @ rows_of(delta_w, pivots)
    return linalg.with_tangent(features, left @ linalg.inverse_cholesky(middle).T)


def _is_above_rounding(largest: jax.Array, residuals: jax.Array) -> jax.Array:
    """Return whether `largest`, the maximum of the `residuals` `[M]`, is more than rounding error.

    It must exceed the noise level of the dtype. The entries of S may be coarser than their dtype, though. No exact
    residual is negative, so the most negative one shows how large the errors are, and `largest` must be twice that too.
    """
    return largest > jnp.maximum(linalg.noise_level(residuals), -2 * residuals.min())


class _Panels(NamedTuple):
    """The state of `_pivoted_cholesky` between two panels.

    Attributes:
        rest: A − F Fᵀ for the columns of F so far, `[M, M]`.
        factors: Fᵀ, in a buffer whose number of rows is M rounded up to whole panels.
        done: the number of rows of `factors` that have been written.
        within_rank: whether the last step still found a pivot above rounding error.
    """

    rest: jax.Array
    factors: jax.Array
    done: jax.Array
    within_rank: jax.Array


def _pivoted_cholesky(unit: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return F `[M, M]` for the unit matrix A, with zeros after the rank, and the largest magnitude in A − F Fᵀ.

    As in LAPACK's pstrf, the columns are computed a panel at a time. Within a panel, a step corrects only its pivot's
    row for the panel's earlier columns. The whole matrix is then updated once, by a matrix product.
    """
    size = len(unit)
    width = min(_PANEL, size)
    num_panels = math.ceil(size / width)

    def add_panel(state: _Panels) -> _Panels:
        def step(inner: tuple[jax.Array, jax.Array], slot: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
            panel, residuals = inner
            pivot = jnp.argmax(residuals)
            largest = entry(residuals, pivot)
            kept = _is_above_rounding(largest, residuals)
            unexplained = entry(state.rest, pivot) - entry(panel, pivot, axis=1) @ panel
            column = unexplained * jnp.where(kept, lax.rsqrt(largest), 0)  # Past the rank, the columns are zero.
            return (panel.at[slot].set(column), residuals - column**2), kept

        start = jnp.zeros((width, size), unit.dtype), linalg.diagonal_of(state.rest)
        (panel, _), kept = scan(step, start, jnp.arange(width))
        factors = lax.dynamic_update_slice_in_dim(state.factors, panel, state.done, 0)
        return _Panels(
            rest=state.rest - panel.T @ panel, factors=factors, done=state.done + width, within_rank=kept[-1]
        )

    start = _Panels(
        rest=unit,
        factors=jnp.zeros((num_panels * width, size), unit.dtype),
        done=jnp.int32(0),
        within_rank=jnp.array(True),
    )
    end = while_loop(lambda state: state.within_rank & (state.done < size), add_panel, start)
    return end.factors[:size].T, jnp.abs(end.rest).max()


def _nearest_semidefinite(unit: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return features `[M, M]` of the positive semidefinite matrix nearest to A, and `Factored.entry_error`.

    That matrix has the eigenvectors of A, with zero for each eigenvalue that is negative or is rounding error beside
    the largest. Independent errors of size σ in the entries of a singular matrix give it eigenvalues down to about
    −2σ√M, the edge of Wigner's semicircle. The second result is the σ for which that edge is the lowest eigenvalue.
    """
    values, vectors = linalg.eigh(unit)
    roots = jnp.sqrt(jnp.where(values > linalg.noise_level(unit) * values[0], values, 0))
    return vectors * roots, jnp.maximum(-values[-1], 0) / (2 * len(unit) ** 0.5)


def _with_jitter(features: jax.Array, jitter: jax.Array) -> jax.Array:
    """Return features `[M, M]` for F Fᵀ + diag(jitter), given the `features` F `[M, M]` and the `jitter` `[M]`.

    That sum is Gᵀ G, where G is Fᵀ stacked on diag(√jitter). With the triangular factor R of a QR factorisation of G,
    it is also Rᵀ R, so Rᵀ is the result. The sum is never formed, since that would round the jitter's digits away.
    """
    return linalg.qr(jnp.concatenate([features.T, jnp.diag(jnp.sqrt(jitter))]))[1].T


@jax.custom_jvp
def _with_matrix_derivatives(unit: jax.Array, features: jax.Array) -> jax.Array:
    """Return the constant `features` F `[M, M]` unchanged, but with the derivatives of F(Δ) as `unit`, A, changes.

    This is a `custom_jvp` so that W, which takes O(M³) to find, is computed only when a derivative is asked for.
    """
    return features


@_with_matrix_derivatives.defjvp
@full_precision
def _with_matrix_derivatives_jvp(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    """Differentiate F(Δ) with W = F (Fᵀ F)⁻¹, which needs no pivots and so also suits features from eigenvectors."""
    unit, features = primals[0], lax.stop_gradient(primals[1])
    # `mixing` is a matrix T for which T Fᵀ has orthonormal rows, so that (Fᵀ F)⁻¹ = Tᵀ T. The columns of F that are
    # zero are left out, and are zero in W too.
    mixing = row_basis(features.T, features.any(axis=0)).mixing
    w = (mixing @ features.T).T @ mixing
    origin = lax.stop_gradient(unit)

    def nystrom(changed: jax.Array) -> jax.Array:
        """Return F(Δ) for `changed` = A + Δ. As `origin` is constant, JAX can differentiate this to any order."""
        delta_w = (changed - origin) @ w
        left = features + delta_w
        middle = linalg.identity_like(unit) + w.T @ delta_w
        return left @ linalg.inverse_cholesky(middle).T

    return _with_matrix_derivatives(*primals), jax.jvp(nystrom, (unit,), tangents[:1])[1]


@compiled
def weights_in_doubt(pairwise: Pairwise, factored: Factored, clear_pivot: float) -> tuple[jax.Array, jax.Array]:
    """Return the second largest and the sum of the weights of the items whose residuals may have been lost.

    The factorisation drops the residuals that are below rounding error. An item's weight is the factor Q_ii D_ii² by
    which L multiplies its diagonal entry of A, so a large weight can make a dropped residual matter. The caller
    multiplies the two results by the rounding error, and warns if either product is large.

    An item has lost nothing, and counts with a weight of zero, if it is a pivot whose residual was above `clear_pivot`,
    or a copy of such a pivot. The first result is for a single large error. It passes over the largest weight, because
    one heavy item alone is in nearly every sample whatever its residual. The sum is for many small errors that add up.

    With a diagonal, a lost residual matters only relative to the item's δ on the scale of A, which is `scale.added`. So
    the weight is replaced by 1 / (1 / weight + δ), which is at most 1 / δ.
    """
    features, scale = factored.features, pairwise.unit_scale(None)
    # In a pivoted Cholesky factor, a column's pivot is the item with the largest entry in it. That item stands in for
    # the pivot in any other factor too. The caller may have cut the last columns off the features.
    pivot_features = features[jnp.argmax(jnp.abs(features), axis=0)]
    clear_pivot_features = pivot_features * (factored.pivots[: features.shape[1], None] > clear_pivot)
    # An item is one of those pivots, or a copy of one, if its entry of A with that pivot is ±1. In a Schur complement
    # the entries can be smaller. Such items then stay in doubt, which errs toward a warning.
    is_clear = jnp.abs(features @ clear_pivot_features.T).max(axis=1) >= 1 - linalg.noise_level(features)
    inverse_weights = jnp.exp(-pairwise.log_qualities() - scale.log_scale)
    weights = jnp.where(is_clear, 0, 1 / (inverse_weights + scale.added))
    two_largest, _ = lax.top_k(jnp.pad(weights, (0, 1)), 2)  # The padding gives a kernel of one item a second weight.
    return two_largest.min(), weights.sum()
