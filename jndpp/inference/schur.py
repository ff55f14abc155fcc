"""What is left of some items given others: the Schur complement of diag(δ) + S, by elimination on its entries.

Eliminating the entry p at row a and column b subtracts one outer product,

    S ← S − lᵀ r,    r = S[a, :] / √|p|,    l = S[:, b] · sign(p) / √|p|.

With a = b this is the incremental Cholesky of Chen, Zhang and Zhou (2018), and item i's residual det S_{Y+i} / det S_Y
falls by l_i r_i. A nonsymmetric kernel may need a ≠ b, as its diagonal can be zero. Arrays have a leading axis of
`sides`: r and then l, or for a symmetric kernel only r. Qualities pass through unchanged, so they play no part here.

Rounding. An error of ε in each entry moves a residual by about ε (1 + ‖c‖²), where c = S_Y⁻¹ S_Yi. A few fixed probes ξ
are eliminated along with the items, which gives ξ · c and so estimates ‖c‖². A residual within its error is zero,
unless S has full rank and only digits ran out. Then it is ε times the least that any one item of Y would leave. That
keeps distinct items possible, and makes a greedy search go on with the farthest.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.factors import features_of
from jndpp.kernels.kernel import Ensemble, Kernel
from jndpp.kernels.subsets import PADDING, compact, size_of, take
from jndpp.numerics import linalg
from jndpp.numerics.linalg import entry
from jndpp.numerics.loops import in_any_lane, while_in_blocks
from jndpp.numerics.pytrees import exportable
from jndpp.numerics.status import Fault, Status, fault
from jndpp.numerics.wide import wide_eps, widen

_NUM_PROBES = 4


def tolerance(kernel: Ensemble) -> float:
    """Return ε, with room for the arithmetic here, and for features that are dependent up to float32's rounding."""
    return 8 * kernel.noise + 24 * wide_eps()


def probes_at(positions: jax.Array) -> jax.Array:
    """Return `[..., probes]` numbers of mean square 1 that look random."""
    frequencies = jnp.sqrt(jnp.array([2.0, 3.0, 5.0, 7.0]))
    return math.sqrt(2) * jnp.cos((positions[..., None] + 1.0) ** 2 * frequencies)


def over_items(function: Callable[[jax.Array | None], Any], kernel: Ensemble) -> Any:
    """Return `function(None)`, whose arrays have a row for each item, by chunks whose wide rows fit in the cache."""
    num_items = kernel.num_items
    num_chunks = math.ceil(num_items * min(max(kernel.table.shape[1], 32), 512) / 2**18)
    if num_chunks == 1:
        return function(None)
    length = math.ceil(num_items / num_chunks)
    chunks = lax.map(lambda start: function(start + jnp.arange(length)), length * jnp.arange(num_chunks))
    return jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:])[:num_items], chunks)


@exportable
class Diagonal(NamedTuple):
    """The `own` and the `magnitudes` of some items, `[n]`, which no condition changes."""

    own: Any
    magnitudes: Any

    @classmethod
    def of(cls, kernel: Ensemble, items: jax.Array | None) -> Self:
        return cls(kernel.own(items), lax.stop_gradient(kernel.magnitudes(items)))


class Factor(NamedTuple):
    """The factorisation of S_Y, with room for w items.

    Attributes:
        pivots: `[sides, w]`, the items a and b of each elimination, and then padding.
        triangles: `[sides, w, w]`, the lower factors that turn the rows of S at a into r, and its columns at b into l.
        used: `[w]`, False for padding, and for an item that explains nothing more than those before it.
        own: `[w]`, S_aa.
        probes: `[sides, w, probes]`, r and l of the probes.
        size: the number of items in Y.
        full_rank: whether a residual within rounding error is taken to be positive. If the kernel does not say, this
            turns True once a pivot has lost half its digits: a true rank ends in a cliff, and does not fade away.
    """

    pivots: jax.Array
    triangles: jax.Array
    used: jax.Array
    own: jax.Array
    probes: jax.Array
    size: jax.Array
    full_rank: jax.Array

    @classmethod
    def empty(cls, kernel: Ensemble, width: int) -> Self:
        sides = 1 if kernel.is_symmetric else 2
        return cls(
            pivots=jnp.full((sides, width), PADDING, jnp.int32),
            triangles=jnp.broadcast_to(jnp.eye(width), (sides, width, width)),
            used=jnp.zeros(width, bool),
            own=jnp.zeros(width),
            probes=jnp.zeros((sides, width, _NUM_PROBES)),
            size=jnp.int32(0),
            full_rank=jnp.array(bool(kernel.is_definite)),
        )

    def substituted(self, entries: jax.Array) -> jax.Array:
        """Return r and l, `[sides, w, n]`, of any items that have these `entries` with the pivots."""
        return _solved(self.triangles, jnp.where(self.used[:, None], entries, 0))

    def on_axes(self, kernel: Kernel) -> jax.Array:
        """Return r and l, `[sides, w, d]`, of items whose features are the unit vectors."""
        rows, inner = widen(take(kernel.features, self.pivots)), kernel.stored_inner
        return self.substituted(
            rows if inner is None else jnp.stack([rows[0] @ widen(inner), rows[1] @ widen(inner).T])
        )


class Schur(NamedTuple):
    """The n members of a `Block`, given Y. `probes`, `size` and `full_rank` are as in `Factor`.

    Attributes:
        vectors: `[sides, w, n]`, r and l of each elimination.
        positions: `[sides, w]`, a and b of those that were made within the block.
        rest: `[n]`, the residual without the item's own δ.
        squares: `[sides, n]`, the sums of the squares of `vectors`, which only a skew part can raise above S_ii.
        drift: `[sides, probes, n]`, ξ · c.
        nearest: `[n]`, the least `rest` given a single item of Y.
    """

    vectors: jax.Array
    positions: jax.Array
    rest: jax.Array
    squares: jax.Array
    drift: jax.Array
    nearest: jax.Array
    probes: jax.Array
    size: jax.Array
    full_rank: jax.Array


@dataclasses.dataclass(frozen=True)
class Block:
    """Some n `members` of a kernel, or all its items for None. They are addressed by their positions among those.

    `minor` is their `[n, n]` entries of S, if those are kept.
    """

    kernel: Ensemble
    members: jax.Array | None
    diagonal: Diagonal
    added: jax.Array
    log_quality: jax.Array
    minor: jax.Array | None = None

    @classmethod
    def of(cls, kernel: Ensemble, members: jax.Array | None, diagonal: Diagonal | None = None) -> Self:
        """`diagonal` is that of all items, if it is known."""
        diagonal = Diagonal.of(kernel, members) if diagonal is None else Diagonal(*map(widen, take(diagonal, members)))
        return cls(kernel, members, diagonal, kernel.added(members), kernel.log_qualities(members))

    def item_at(self, position: jax.Array) -> jax.Array:
        return position if self.members is None else take(self.members, position)

    def start(self, factor: Factor) -> Schur:
        """Return the state before any of the factor's eliminations."""
        (sides, width), own = factor.pivots.shape, self.diagonal.own
        return Schur(
            vectors=jnp.zeros((sides, width, len(own))),
            positions=jnp.zeros((sides, width), jnp.int32),
            rest=own,
            squares=jnp.zeros((sides, len(own))),
            drift=jnp.zeros((sides, _NUM_PROBES, len(own))),
            nearest=lax.stop_gradient(own),
            probes=factor.probes,
            size=factor.size,
            full_rank=factor.full_rank,
        )

    def given(self, factor: Factor) -> Schur:
        """Return the members given Y, in O(nw²). It is differentiable."""
        if isinstance(self.kernel, Kernel):  # Entries are linear in the features, so the solves need only the d axes.
            on_axes = factor.on_axes(self.kernel)
            both = jnp.concatenate([on_axes, _drift(factor.probes, on_axes)], axis=1)
            both = both @ widen(take(self.kernel.features, self.members)).T
            vectors, drift = jnp.split(both, [len(factor.used)], axis=1)
            return self._less(self.start(factor), vectors, drift)._replace(vectors=vectors)
        entries = self._entries(factor.pivots)
        vectors = factor.substituted(entries)
        schur = self._less(self.start(factor), vectors, _drift(factor.probes, vectors))
        return self._nearer(schur, entries, factor.own)._replace(vectors=vectors)

    def given_by_tiles(self, factor: Factor, tile: int) -> Schur:
        """Return `given(factor)` at a cost that follows the size of Y and not its room, which is whole tiles."""

        def at(array: jax.Array, index: jax.Array, axis: int = 1) -> jax.Array:
            return lax.dynamic_slice_in_dim(array, index * tile, tile, axis, allow_negative_indices=False)

        def next_tile(carry: tuple[jax.Array, Schur]) -> tuple[jax.Array, Schur]:
            row, schur = carry

            def less_tile(column: jax.Array, entries: jax.Array) -> jax.Array:
                return entries - at(at(factor.triangles, row), column, 2) @ at(schur.vectors, column)

            entries = self._entries(at(factor.pivots, row))
            reduced = jnp.where(at(factor.used, row, 0)[:, None], lax.fori_loop(0, row, less_tile, entries), 0)
            vectors = _solved(at(at(factor.triangles, row), row, 2), reduced)
            after = self._less(schur, vectors, _drift(at(factor.probes, row), vectors))
            after = self._nearer(after, entries, at(factor.own, row, 0))
            return row + 1, after._replace(
                vectors=lax.dynamic_update_slice_in_dim(schur.vectors, vectors, row * tile, 1)
            )

        start = jnp.int32(0), self.start(factor)
        return lax.while_loop(lambda carry: in_any_lane(carry[0] * tile < factor.size), next_tile, start)[1]

    def eliminated(self, schur: Schur, row: jax.Array, column: jax.Array, counts: jax.Array) -> Schur:
        """Return the state after the elimination of one entry if it `counts`, in O(nw) and one row of S."""
        sides = len(schur.vectors)
        position = jnp.stack([row, column][:sides])
        entries, weights, reduced = self._row_and_column(schur, position)
        rest, magnitude, scales = entry(schur.rest, row), entry(self.diagonal.magnitudes, row), self.error_scales(schur)
        pivot, error = rest + entry(self.added, row), entry(scales[-1], row) * entry(scales[0], column)
        if row is not column:
            pivot, rest = jnp.where(row == column, pivot, entry(reduced[0], column)), jnp.where(row == column, rest, 0)
        # A rest that is clearly negative comes from a rounded matrix, whose errors the elimination would magnify.
        is_used = counts & (jnp.abs(pivot) > error) & (rest > -error)
        scale = jnp.where(is_used, lax.rsqrt(jnp.abs(pivot)), 0)
        scale = jnp.stack([scale, jnp.sign(pivot) * scale][:sides])[:, None]

        vectors = scale * jnp.where(jnp.arange(len(schur.rest)) == position[::-1, None], pivot, reduced)
        probes = scale * (probes_at(schur.size) * jnp.sqrt(magnitude) - jnp.einsum("st,stp->sp", weights, schur.probes))
        own = jnp.where(counts, entry(self.diagonal.own, row), 0)
        has_faded = self.kernel.is_definite is None and counts & (pivot < tolerance(self.kernel) ** 0.5 * magnitude)
        after = self._less(schur, vectors[:, None], _drift(probes[:, None], vectors[:, None]))
        return self._nearer(after, entries[:, None], own[None])._replace(
            vectors=_with_row(schur.vectors, schur.size, vectors),
            positions=_with_row(schur.positions, schur.size, position),
            probes=_with_row(schur.probes, schur.size, probes),
            size=schur.size + counts,
            full_rank=schur.full_rank | has_faded,
        )

    def extended(self, factor: Factor, schur: Schur) -> Factor:
        """Return `factor` with the eliminations that have since led to `schur`."""
        slots = jnp.arange(len(factor.used))
        is_new = (slots >= factor.size) & (slots < schur.size)

        def add_row(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            slot, triangles = carry
            weights = _weights(schur, entry(schur.positions, slot, 1))
            weights = jnp.where(entry(weights[0], slot) == 0, slots == slot, jnp.where(slots <= slot, weights, 0))
            return slot + 1, _with_row(triangles, slot, weights)

        return Factor(
            pivots=jnp.where(is_new, self.item_at(schur.positions), factor.pivots),
            triangles=while_in_blocks(lambda carry: carry[0] < schur.size, add_row, (factor.size, factor.triangles))[1],
            used=jnp.where(is_new, schur.vectors[0, slots, schur.positions[-1]] != 0, factor.used),
            own=jnp.where(is_new, take(self.diagonal.own, schur.positions[0]), factor.own),
            probes=schur.probes,
            size=schur.size,
            full_rank=schur.full_rank,
        )

    def row_and_column(self, schur: Schur, position: jax.Array) -> jax.Array:
        """Return those of one member in the Schur complement, `[sides, n]`."""
        return self._row_and_column(schur, jnp.full(len(schur.vectors), position))[2]

    def error_scales(self, schur: Schur) -> jax.Array:
        """Return e, `[sides, n]`, for which entry (i, j) of the Schur complement is off by e[−1, i] e[0, j]."""
        sizes = (
            self.diagonal.magnitudes
            if self.kernel.is_symmetric
            else jnp.maximum(self.diagonal.magnitudes, schur.squares)
        )
        drift = sum(schur.drift[:, probe] ** 2 for probe in range(_NUM_PROBES)) / _NUM_PROBES
        return jnp.sqrt(lax.stop_gradient(tolerance(self.kernel) * (sizes + drift)))

    def rests(self, schur: Schur) -> jax.Array:
        """Return the residuals without δ, `[n]`, with those that are within rounding error replaced."""
        scales, noise = self.error_scales(schur), tolerance(self.kernel)
        is_lost = (schur.rest <= scales[0] * scales[-1]) | (schur.size >= self.kernel.size_bound)
        if self.kernel.is_definite is False:
            return jnp.where(is_lost, 0, schur.rest)
        is_copy = schur.nearest <= (0 if self.kernel.is_definite else noise * self.diagonal.magnitudes)
        return jnp.where(is_lost, jnp.where(is_copy | ~schur.full_rank, 0, noise * schur.nearest), schur.rest)

    def residuals(self, schur: Schur) -> jax.Array:
        """Return det S_{Y+i} / det S_Y, `[n]`. It has no meaning for the items of Y."""
        return self.rests(schur) + self.added

    def _entries(self, pivots: jax.Array) -> jax.Array:
        """Return the rows and then the columns of S at `pivots` `[sides, t]`, as `[sides, t, n]`."""
        columns = [self.kernel.between(self.members, each).T for each in pivots[1:]]
        return jnp.stack([self.kernel.between(pivots[0], self.members), *columns])

    def _row_and_column(self, schur: Schur, position: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return the entries of S at `position` `[sides]`, its l and r, and its entries in the Schur complement."""
        if self.minor is None:
            entries = self._entries(self.item_at(position)[:, None])[:, 0]
        else:
            entries = jnp.stack([entry(self.minor, at, axis) for axis, at in enumerate(position)])
        weights = _weights(schur, position)
        added = jnp.where(jnp.arange(len(schur.rest)) == position[:, None], self.added, 0)
        return entries, weights, entries + added - jnp.einsum("st,stn->sn", weights, schur.vectors)

    def _less(self, schur: Schur, vectors: jax.Array, drift: jax.Array) -> Schur:
        """Return the state with the effect on the residuals of some eliminations, to which `vectors` is cut."""
        schur = schur._replace(
            rest=schur.rest - linalg.by_halves(jnp.add, vectors[0] * vectors[-1]), drift=schur.drift + drift
        )
        if self.kernel.is_symmetric:
            return schur
        return schur._replace(squares=schur.squares + linalg.by_halves(jnp.add, vectors.swapaxes(0, 1) ** 2))

    def _nearer(self, schur: Schur, entries: jax.Array, own: jax.Array) -> Schur:
        if self.kernel.is_definite is False:
            return schur
        explained = linalg.by_halves(jnp.maximum, entries[0] ** 2 * jnp.where(own > 0, 1 / own, 0)[:, None])
        return schur._replace(nearest=jnp.minimum(schur.nearest, lax.stop_gradient(self.diagonal.own - explained)))


def factorized(kernel: Ensemble, subset: jax.Array, diagonal: Diagonal | None = None) -> tuple[Factor, jax.Array]:
    """Return the differentiable factor of a subset, and the first item that makes its minor singular, or −1."""
    items, size, empty = compact(subset, len(subset)), size_of(subset), Factor.empty(kernel, len(subset))
    entries, positions = kernel.between(items, items), jnp.arange(len(items), dtype=jnp.int32)
    block = Block.of(lax.stop_gradient(kernel), items, lax.stop_gradient(diagonal))
    block = dataclasses.replace(block, minor=lax.stop_gradient(entries))

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        column, schur, is_free, singular = carry
        row, scales, counts = column, block.error_scales(schur), column < size
        pivot = jnp.maximum(entry(schur.rest, column), 0) + entry(block.added, column)
        if not kernel.is_symmetric:  # Partial pivoting, with each row at its own scale.
            candidates = jnp.abs(block.row_and_column(schur, column)[1])
            strengths = candidates * lax.rsqrt(linalg.positive_or_one(block.diagonal.magnitudes + block.added))
            row = jnp.argmax(jnp.where(is_free, strengths, -1)).astype(jnp.int32)
            pivot = entry(candidates, row)
        is_zero = (pivot <= entry(scales[-1], row) * entry(scales[0], column)) | (column >= kernel.size_bound)
        singular = jnp.where(counts & is_zero & (singular < 0), entry(items, column), singular)
        return column + 1, block.eliminated(schur, row, column, counts), is_free & (positions != row), singular

    start = jnp.int32(0), block.start(empty), positions < size, jnp.int32(PADDING)
    _, schur, _, singular = while_in_blocks(lambda carry: in_any_lane(carry[0] < size), step, start, may_overrun=True)
    factor = block.extended(empty, schur)
    minor = take(take(entries + jnp.diag(kernel.added(items)), schur.positions[0]).T, schur.positions[-1]).T
    minor = jnp.where(factor.used[:, None] & factor.used, minor, 0)
    return factor._replace(triangles=_factors_of(minor, factor.triangles)), singular


def scale_fault(kernel: Ensemble, subset: jax.Array, scales: jax.Array | None = None) -> Fault:
    """Return a fault if `subset` uses up the large columns of the features, and the others are lost in the entries.

    They are lost if they have under three digits in most of a few rows. `scales` are those of `magnitudes`.
    """
    if (declared := features_of(kernel)) is None:
        return fault()
    (rows_at, inner), least = declared, 1024 * wide_eps()
    some = jnp.arange(0, kernel.num_items, kernel.num_items // 16 + 1, dtype=jnp.int32)
    if scales is None and inner is not None:
        scales = linalg.equilibrium(inner)
    own, others = (widen(rows_at(each)) ** 2 * (1 if scales is None else widen(scales)) for each in (subset, some))
    is_large = ((own > least * own.sum(axis=1, keepdims=True)) & (subset >= 0)[:, None]).any(axis=0)
    rest = others @ ~is_large * (some[:, None] != subset).all(axis=1)
    is_lost = (rest > 0) & (rest + kernel.added(some) < least * others.sum(axis=1))
    is_spent = is_large.sum() <= size_of(subset)
    return fault(is_spent & (2 * is_lost.sum() > (rest > 0).sum()), Status.UNSCALED, jnp.argmax(others[0]))


def _drift(probes: jax.Array, vectors: jax.Array) -> jax.Array:
    return probes[::-1].mT @ lax.stop_gradient(vectors)


def _weights(schur: Schur, position: jax.Array) -> jax.Array:
    """Return l at the row and r at the column of a `position` `[sides]`, as `[sides, w]`."""
    return jnp.stack([entry(schur.vectors[-1 - side], at, 1) for side, at in enumerate(position)])


def _with_row(array: jax.Array, slot: jax.Array, row: jax.Array) -> jax.Array:
    return array.at[:, slot].set(row, mode="drop", wrap_negative_indices=False)


def _solved(triangles: jax.Array, entries: jax.Array) -> jax.Array:
    return jnp.stack([linalg.solve_lower(*pair) for pair in zip(triangles, entries, strict=True)])


@jax.custom_jvp
def _factors_of(minor: jax.Array, triangles: jax.Array) -> jax.Array:
    """Return the `triangles` A and B of `minor` = A Bᵀ, with the derivatives that their loop cannot give."""
    return linalg.batched_like(triangles, minor)


@_factors_of.defjvp
def _factors_of_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """N = A⁻¹ dS B⁻ᵀ = A⁻¹ dA + (B⁻¹ dB)ᵀ is the sum of a lower and an upper triangle, which share its diagonal."""
    triangles = _factors_of(*primals)
    both = linalg.solve_lower(triangles[0], linalg.solve_lower(triangles[-1], tangents[0].T).T)
    lower_half = jnp.tri(len(both)) - jnp.eye(len(both)) / 2
    return triangles, triangles @ (lower_half * jnp.stack([both, both.T][: len(triangles)]))
