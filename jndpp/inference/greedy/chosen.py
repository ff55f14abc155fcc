"""What lazy greedy selection keeps of the chosen items Y, and how it computes the residuals of other items from that.

The "residual" of item i is r_i = S_ii − S_iY S_Y⁻¹ S_Yi, for a symmetric similarity S over M items. Times the item's
quality, it is the factor by which adding i to Y multiplies det L_Y. S may include a diagonal that the user added, whose
entries are δ_i. Lazy selection (`lazy.py`) holds only upper bounds on most residuals. It asks for the exact ones, up to
rounding, of a few items at a time, a "pool" P, and may then run a greedy search within the pool. Two classes serve it:

- `ChosenFeatures` is for S = Z X Zᵀ + diag(δ), with the features Z `[M, d]` and an inner matrix X. It keeps an
  orthonormal basis of the rows of Z at Y, as `features.py` does.
- `ChosenEntries` is for an S that is known entry by entry. It keeps W = C⁻¹, where S_Y = C Cᵀ is the Cholesky
  factorisation. With F = W S_YP, the Schur complement on the pool is S_P − Fᵀ F, and its diagonal holds the residuals.
  Keeping W and not C makes F a matrix product and not a triangular solve. An item that lies in the span of those before
  it explains nothing more, and its row of W is kept as zeros.

Both have the same three members, and `ChosenFeatures` can also give `tighter_bounds` for all items at once. `empty` is
what is kept while Y is empty, `first_bounds()` gives the bounds for that Y, and `pool(kept, items, size, members)`
gives a `Pool`. Throughout, `kept` is what is kept of Y, `items` lists Y in the order chosen and then padding, `size` is
the size of Y, and `capacity` is the most items that Y can come to hold.

A pool's kernel is scaled item by item so that its diagonal is about one, as `Parts.balanced` and `Pairwise.unit_scale`
do. Its `log_scale` is the log of the factor that this took out of each S_ii. Bounds are of S itself, without that
scaling.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.greedy.entries import EntryResiduals, UnitRows, above_noise, checked, margin_factor
from jndpp.inference.greedy.features import FeatureResiduals
from jndpp.inference.greedy.search import State
from jndpp.kernels.parts import Parts
from jndpp.kernels.similarity.kernel import Pairwise
from jndpp.numerics import linalg
from jndpp.numerics.indexing import entry, with_entry
from jndpp.numerics.loops import only_if, scan, while_loop

# W is multiplied in square tiles of this side, so that its upper triangle and its empty rows cost nothing. On a CPU,
# products of smaller tiles fall well short of the speed of large ones.
_TILE = 128
# `tighter_bounds` reads the features of this many items at a time, which keeps their products in the cache.
_CHUNK = 4096
# A bound that comes from a subtraction is raised by this many times its expected rounding error. It is a round choice:
# a larger factor makes the bounds surer, and looser.
_SAFETY = 16


class Pool(NamedTuple):
    """Some items with their exact residuals given Y, ready for a greedy search among them.

    Attributes:
        kernel: the kernel of those items, in the form that the `residuals` read.
        residuals: the `FeatureResiduals` or `EntryResiduals` that the search starts from.
        num_earlier: the number of rows that Y takes up in the arrays of `residuals`, after which the search writes its
            own. It is zero for entries, where `kernel` is itself conditioned on Y.
        extended: a function from the last state of that search to what is kept once the items taken have joined Y.
    """

    kernel: Any
    residuals: Any
    num_earlier: Any
    extended: Callable[[State], Any]

    def log_residuals(self) -> jax.Array:
        """Return log r_i for each item of the pool. `scores()` is r_i divided by the item's scale."""
        return self.kernel.log_scale + jnp.log(self.residuals.scores())


class ChosenFeatures:
    """Residuals for a symmetric kernel of features.

    What is kept is a `FeatureResiduals` of some pool. Only its part that describes Y is read: the basis, and for an X
    other than the identity the conditioning of X on Y.

    Attributes:
        parts: the kernel's arrays: `features` Z, `inner` X or None for the identity, and `diagonal` δ or None.
        empty: what is kept while Y is empty.
        self_similarity: `[M]`, S_ii, raised a little so that it is an upper bound even where it underflows.
    """

    def __init__(self, parts: Parts, capacity: int, pool_size: int) -> None:
        self.parts = parts
        # Only the shapes of this placeholder pool matter: `pool` replaces all that depends on its items.
        self.empty = FeatureResiduals.of(parts.take(jnp.zeros(pool_size, jnp.int32)).balanced(), capacity)
        features = parts.features
        own = ((features if parts.inner is None else features @ parts.inner) * features).sum(axis=1)
        underflow = features.shape[1] * jnp.finfo(parts.dtype).tiny
        self.self_similarity = jnp.abs(own if parts.diagonal is None else own + parts.diagonal) + underflow

    def first_bounds(self) -> jax.Array:
        """Return an upper bound on each log S_ii, `[M]`.

        Where S_ii overflows although the item's data is finite, the bound is still finite. It is NaN for an item whose
        data is not finite.
        """

        def past_overflow(log_bounds: jax.Array) -> jax.Array:
            # `log_scale` is computed without squaring, so it overflows only if the features themselves are not finite.
            is_finite = self.parts.balanced().log_scale < jnp.inf
            # S_ii is a sum of products of three finite numbers, so it is below the fourth power of the largest float.
            highest = 4 * jnp.log(jnp.finfo(log_bounds.dtype).max)
            return jnp.where(log_bounds < jnp.inf, log_bounds, jnp.where(is_finite, highest, jnp.nan))

        return only_if(~(self.self_similarity < jnp.inf).all(), past_overflow, jnp.log(self.self_similarity))

    def tighter_bounds(self, kept: FeatureResiduals, log_bounds: jax.Array) -> jax.Array:
        """Return the bounds on the log-residuals of all items, `[M]`, lowered by one pass over the features.

        For the row z_i of Z, r_i = S_ii − Σ_t (z_i · left_t)(z_i · right_t), with one term for each item of Y. If X is
        the identity, left_t and right_t are both the t-th vector of the basis. For another X they are `kept.oblique`,
        the rank-one terms that conditioning has subtracted from X, one for each item. The subtraction loses digits that
        `pool` keeps, so it gives only a bound, once its rounding error is added. But for each item it takes a tenth of
        the time.
        """
        features, width = self.parts.features, self.parts.features.shape[1]
        left, right = (kept.basis, kept.basis) if kept.oblique is None else (kept.oblique.left, kept.oblique.right)
        # `kept` treats δ as more features: each chosen item has one more coordinate of its own, which holds √δ_i. No
        # other item has a component there, so those further columns are dropped.
        left, right = left[:, :width], right[:, :width]
        # `kept` was built from features into which the scale of X had been moved, so the same is done to each chunk.
        scales = 1 if self.parts.inner is None else linalg.equilibrate(self.parts.inner)[0]
        length = min(len(features), _CHUNK)

        def lower_chunk(log_bounds: jax.Array, first: jax.Array) -> tuple[jax.Array, None]:
            rows, own, old = (
                lax.dynamic_slice_in_dim(each, first, length) for each in (features, self.self_similarity, log_bounds)
            )
            rows *= scales
            if len(left) > width:  # With more vectors than features, the d×d matrix is the cheaper way.
                terms = (rows @ (left.T @ right)) * rows
            else:
                terms = (rows @ left.T) ** 2 if kept.oblique is None else (rows @ left.T) * (rows @ right.T)
            # The rounding error of the subtraction is in proportion to the size of its terms. With an X, S_ii is itself
            # a sum that may cancel, whose terms are as large as the squared length of the row.
            magnitude = own + jnp.abs(terms).sum(axis=1) + (0 if kept.oblique is None else (rows**2).sum(axis=1))
            new = jnp.log(own - terms.sum(axis=1) + _SAFETY * linalg.noise_level(own) * magnitude)
            return lax.dynamic_update_slice_in_dim(log_bounds, jnp.where(new < old, new, old), first, 0), None

        return scan(lower_chunk, log_bounds, jnp.arange(0, len(features), length))[0]

    def pool(self, kept: FeatureResiduals, items: jax.Array, size: jax.Array, members: jax.Array) -> Pool:
        """Return the pool of the items `members`, by projecting their rows off the basis. `items` is not needed."""
        kernel = self.parts.take(members).balanced()
        return Pool(
            kernel=kernel, residuals=kept.refreshed(kernel), num_earlier=size, extended=lambda end: end.residuals
        )


class InverseFactor(NamedTuple):
    """What `ChosenEntries` keeps of Y. Its side n is the capacity, rounded up to whole tiles.

    Attributes:
        inverse: W, `[n, n]`. It is lower triangular, and its rows past the size of Y are zero.
        margins: `[n]`, for each row t a factor a little above 1, by which F_ti² is multiplied before it is subtracted
            from a residual. It comes from `entries.margin_factor`, and keeps rounding error from passing for a
            residual.
    """

    inverse: jax.Array
    margins: jax.Array


class _TileRows(NamedTuple):
    """The state of the loop that computes F = W S_YP, one row of tiles at a time.

    Attributes:
        row: the number of the next row of tiles.
        entries: `[tiles, tile, width]`, the rows of S_YP read so far, for a pool of `width` items.
        factors: `[tiles, tile, width]`, the rows of F computed so far.
        explained: `[width]`, Σ_t margins_t · F_ti² over those rows.
    """

    row: jax.Array
    entries: jax.Array
    factors: jax.Array
    explained: jax.Array


class _Substitution(NamedTuple):
    """The state of the forward substitution in `_extended`, for a search that took at most p items.

    Attributes:
        step: how many new rows of W are done.
        rows: `[p, n]`, those rows, and then zeros.
        rests: `[p]`, the residuals without δ of the items that the search took, given Y and the first `step` of them.
        kept: W and its margins, with those rows written in.
    """

    step: jax.Array
    rows: jax.Array
    rests: jax.Array
    kept: InverseFactor


class ChosenEntries:
    """Residuals for a kernel that is known entry by entry. What is kept is an `InverseFactor`.

    All the work is done on S scaled to a unit diagonal.

    Attributes:
        parts: the kernel, whose `source` gives the entries of S without δ.
        scale: that scaling, for all M items. `shrink` multiplies an item's row and column, and `log_scale` is −2
            log(`shrink`). The scaled diagonal is `own` + `added`, where `added` is the share of δ.
        tile: the side of the tiles in which W is multiplied.
        empty: what is kept while Y is empty.
    """

    def __init__(self, parts: Pairwise, capacity: int) -> None:
        self.parts, self.scale = parts, parts.unit_scale(None)
        self.tile = min(_TILE, capacity)
        side = -(-capacity // self.tile) * self.tile  # The capacity, rounded up to whole tiles.
        self.empty = InverseFactor(inverse=jnp.zeros((side, side), parts.dtype), margins=jnp.ones(side, parts.dtype))

    def first_bounds(self) -> jax.Array:
        """Return log S_ii, `[M]`, which is the exact log-residual while Y is empty."""
        return self.scale.log_scale + jnp.log(self.scale.own + self.scale.added)

    def pool(self, kept: InverseFactor, items: jax.Array, size: jax.Array, members: jax.Array) -> Pool:
        """Return the pool of the items `members`, whose kernel is the Schur complement S_P − Fᵀ F.

        For each member this reads `size` entries of S, and takes O(size²) for its column of F.
        """
        scale = jax.tree.map(lambda each: each[members], self.scale)
        entries_toward_pool = self.parts.source.toward(members)

        def unit_rows(rows: jax.Array) -> jax.Array:
            """Return the scaled entries of S between the items `rows` and the pool, with zeros for padding.

            `checked` turns an entry that is too large for a valid similarity into NaN.
            """
            known = jnp.maximum(rows, 0)
            entries = entries_toward_pool(known)
            return checked(entries * jnp.where(rows >= 0, self.scale.shrink[known], 0)[:, None] * scale.shrink)

        factors, explained = self._factors(kept, items, size, unit_rows, len(members))
        # `rest` is the residual without δ. Where that is only rounding error, the item lies in the span of Y, and its
        # row and column of the Schur complement are set to their true value of zero.
        rest = above_noise(scale.own - explained)
        factors = jnp.where(rest > 0, factors, 0)
        schur = jnp.where((rest > 0) & (rest[:, None] > 0), unit_rows(members) - factors.T @ factors, 0)
        log_quality = self.parts.log_qualities()[members]
        kernel = UnitRows(row=lambda item: entry(schur, item), scale=scale._replace(own=rest), log_quality=log_quality)
        # One row is spare: under `vmap`, a search that has taken its whole pool keeps stepping while others run, and
        # writes a row of zeros after its last.
        residuals = EntryResiduals.of(kernel, len(members) + 1)
        extended = functools.partial(_extended, kept=kept, size=size, factors=factors, kernel=kernel)
        return Pool(kernel=kernel, residuals=residuals, num_earlier=0, extended=extended)

    def _factors(
        self, kept: InverseFactor, items: jax.Array, size: jax.Array, unit_rows: Callable[..., jax.Array], width: int
    ) -> tuple[jax.Array, jax.Array]:
        """Return F = W S_YP, `[n, width]`, and the amount `[width]` by which Y lowers each residual in the pool.

        The pool has `width` items, and `unit_rows` gives the rows of S_YP. Only the tiles of W that are on or below the
        diagonal and within the first `size` rows are multiplied.
        """
        tile, side = self.tile, len(kept.inverse)
        items = jnp.pad(items[:side], (0, max(0, side - len(items))), constant_values=-1).reshape(-1, tile)

        def add_tile_row(state: _TileRows) -> _TileRows:
            row = state.row
            new_entries = unit_rows(entry(items, row))
            entries = with_entry(state.entries, row, new_entries)

            def tile_of_inverse(column: jax.Array) -> jax.Array:
                return lax.dynamic_slice(kept.inverse, (row * tile, column * tile), (tile, tile))

            def add_product(partial_sum: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
                column, total = partial_sum
                return column + 1, total + tile_of_inverse(column) @ entry(entries, column)

            # The sum starts with the tile on the diagonal of W, and adds those to the left of it.
            diagonal_term = jnp.int32(0), tile_of_inverse(row) @ new_entries
            _, new_factors = while_loop(lambda partial_sum: partial_sum[0] < row, add_product, diagonal_term)
            explained = state.explained + entry(kept.margins.reshape(-1, tile), row) @ new_factors**2
            return _TileRows(
                row=row + 1, entries=entries, factors=with_entry(state.factors, row, new_factors), explained=explained
            )

        zeros = jnp.zeros((side // tile, tile, width), kept.inverse.dtype)
        start = _TileRows(row=jnp.int32(0), entries=zeros, factors=zeros, explained=zeros[0, 0])
        end = while_loop(lambda state: state.row * tile < size, add_tile_row, start)
        return end.factors.reshape(side, width), end.explained


def _extended(end: State, kept: InverseFactor, size: jax.Array, factors: jax.Array, kernel: UnitRows) -> InverseFactor:
    """Return W with a new row for each item that a search within a pool took.

    Let T be those items, F_T their columns of F, and D the Cholesky factor of the Schur complement on T, which the
    search has built. The new rows of C are [F_Tᵀ, D]. Inverting the block triangular C gives the new rows of W as D⁻¹
    [−F_Tᵀ W, I], which forward substitution computes. The squares of the diagonal of D, the "pivots", are the residuals
    that the items had when they were taken. The search does not store them, so they are computed again here.

    Args:
        end: the last state of the search, whose `items` are positions in the pool.
        kept: W before the search.
        size: the size of Y before the search.
        factors: F, for the whole pool.
        kernel: the pool's Schur complement.
    """
    picks, side = jnp.maximum(end.items, 0), len(kept.inverse)
    lower = jnp.tril(end.residuals.factors[: len(picks), picks].T, -1)  # D without its diagonal.
    identity = jnp.arange(side) == size + jnp.arange(len(picks))[:, None]
    right_side = identity - factors[:, picks].T @ kept.inverse

    def add_row(state: _Substitution) -> _Substitution:
        step = state.step
        rest = above_noise(entry(state.rests, step))
        pivot = rest + entry(kernel.scale.added, entry(picks, step))
        # An item whose residual is only its δ lies in the span of the items before it. Its row would hold nothing but
        # magnified rounding errors, and is set to zero.
        row = jnp.where(rest > 0, (entry(right_side, step) - entry(lower, step) @ state.rows) * lax.rsqrt(pivot), 0)
        margin = margin_factor(linalg.positive_or_one(pivot))
        slot = size + step
        extended = InverseFactor(
            inverse=with_entry(state.kept.inverse, slot, row), margins=with_entry(state.kept.margins, slot, margin)
        )
        return _Substitution(
            step=step + 1,
            rows=with_entry(state.rows, step, row),
            rests=state.rests - entry(lower, step, 1) ** 2 * margin,  # This reads column `step` of D.
            kept=extended,
        )

    start = _Substitution(step=jnp.int32(0), rows=jnp.zeros_like(right_side), rests=kernel.scale.own[picks], kept=kept)
    return while_loop(lambda state: state.step < end.size, add_row, start).kept
