"""Exact sampling of any NDPP by Poisson thinning, an item at a time and with no pass over the items.

Give each item of a sample from cL a uniform label in (0, c), and let a level s fall from c to 0:

    c ──── item 7 ─────── item 2 ── s · · · · · · · · · 0
           the revealed set S          hidden items

`docs/algorithms.md` proves four facts.

1. The hidden items are a sample from sL given S. Their marginal kernel is U H Uᵀ, where H = W − W U_Sᵀ (U_S W U_Sᵀ)⁻¹
   U_S W, and U W Uᵀ is the marginal kernel of sL.
2. In the time −log s, item j arrives at the rate u_jᵀ H u_j. The total rate is h = tr H.
3. Between arrivals h falls.
4. An arrival raises h by at most 1.

So a bound b on h is always known. A step waits an exponential time of rate b, and an item arrives with probability h/b.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax

from jndpp.inference.factors import map_over_items
from jndpp.kernels.subsets import PADDING, size_of, take
from jndpp.numerics import linalg
from jndpp.numerics.door import door
from jndpp.numerics.loops import at_most, bisect, while_in_blocks
from jndpp.numerics.placement import constant
from jndpp.numerics.pytrees import Frozen, exportable, pytree
from jndpp.numerics.wide import Split, on_cpu, on_host, split, wide_eps, widen
from jndpp.sampling.orthonormal import Orthonormal
from jndpp.sampling.randomness import Table
from jndpp.sampling.result import Sample, drawn

# Candidates and random numbers are drawn a pool at a time, and tested a window at a time.
POOL, _WINDOW = 256, 16
# A step inverts a matrix with a row for each slot of S, so the first steps keep fewer. From 32 on, OpenBLAS is slower.
_STAGES = (8, 16, 24, 31, 48, 72, 108)
# An item has a label below this share of c with that probability.
_LOWEST_LEVEL = 1e-9
# The most by which a change of basis may magnify the rounding of the rows.
MAX_CONDITION = 300


class _AtLevel(NamedTuple):
    """W at one level: the maps from rows to rows · W and rows · Wᵀ, and to each one's u W uᵀ, and its trace."""

    times: Callable[[jax.Array], jax.Array]
    times_transposed: Callable[[jax.Array], jax.Array]
    quadratic: Callable[[jax.Array], jax.Array]
    trace: jax.Array


@exportable
class Dense(NamedTuple):
    """W at s = 1, from which W at any s takes an O(r³) solve."""

    inner: jax.Array | Split

    def at(self, level: jax.Array) -> _AtLevel:
        inner = widen(self.inner)
        inner = level * linalg.inverse(linalg.identity_like(inner) - (1 - level) * inner) @ inner
        return _AtLevel(
            lambda rows: rows @ inner,
            lambda rows: rows @ inner.T,
            lambda rows: (rows @ inner * rows).sum(axis=1),
            jnp.trace(inner),
        )


@exportable
class Blocks(NamedTuple):
    """The eigenvalues of L, `[r]`, in a real basis where it is diag(real) + diag(imag) · J for the reversal J.

    So a conjugate pair sits at j and r − 1 − j, since reversing an axis is free where a gather is not.
    """

    real: jax.Array
    imag: jax.Array

    def at(self, level: jax.Array) -> _AtLevel:
        x, y = level * widen(self.real), level * widen(self.imag)
        real, imag = (x * (1 + x) + y**2) / ((1 + x) ** 2 + y**2), y / ((1 + x) ** 2 + y**2)
        return _AtLevel(
            lambda rows: rows * real - rows[:, ::-1] * imag,
            lambda rows: rows * real + rows[:, ::-1] * imag,
            lambda rows: rows**2 @ real,
            real.sum(),
        )


class Revealed(NamedTuple):
    """The set S, with its padding last, and its rows `[w, r]` of `Thinning.left` and `.right`.

    s · `ridge` `[w]` is added to the diagonal of U_S W U_Sᵀ. It is 1 for padding. For a given item with a coin it is
    the coin's odds q δ, since the item may be there for that reason alone. It is 0 for any other.
    """

    items: jax.Array
    left: jax.Array
    right: jax.Array | None
    ridge: jax.Array


class _Hidden(NamedTuple):
    """H = W − acrossᵀ · `inverse` · along, and its trace. `sides` is across, U_S Wᵀ, above along, U_S W."""

    inner: _AtLevel
    sides: jax.Array
    inverse: jax.Array
    rate: jax.Array
    log_det: jax.Array


class _Progress(NamedTuple):
    """A draw between two steps. `is_searching` says that an item has arrived, and the pool ran out of candidates."""

    revealed: Revealed
    size: jax.Array
    level: jax.Array
    bound: jax.Array
    is_searching: jax.Array
    cursor: jax.Array


class _Pool(NamedTuple):
    """Candidates, their rows, and uniforms. An entry serves as a candidate or for a step, and never both."""

    items: jax.Array
    left: jax.Array
    right: jax.Array | None
    thresholds: jax.Array
    uniforms: jax.Array


class ThinningBase:
    """The algorithm, for K = left · W · rightᵀ with rightᵀ · left = I. A subclass supplies those two `[M, r]`."""

    core: Any

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def candidates(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return `Table.sample` for a pool of items, in proportion to ‖u_j‖²."""
        raise NotImplementedError

    def rows(self, items: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        """Return those of `left` and of `right`, or None for the same."""
        raise NotImplementedError

    def leverages(self, items: jax.Array, left: jax.Array, right: jax.Array | None) -> jax.Array:
        return linalg.row_sums(left * (left if right is None else right))

    def start(self, given: jax.Array | None, odds: jax.Array | None) -> Revealed:
        """Return the first S, for a subset with its padding last and the odds of its coins."""
        items = jnp.full(1, PADDING, jnp.int32) if given is None else given
        left, right = jax.tree.map(lambda rows: jnp.where(items[:, None] >= 0, widen(rows), 0), self.rows(items))
        return Revealed(items, left, right, jnp.where(items >= 0, 0.0 if odds is None else odds, 1.0))

    def hidden(self, revealed: Revealed, level: jax.Array) -> _Hidden:
        inner, right = self.core.at(level), revealed.left if revealed.right is None else revealed.right
        along, across = inner.times(revealed.left), inner.times_transposed(right)
        minor, squared = jnp.split(along @ jnp.concatenate([right, across]).T, 2, axis=1)
        log_det, inverse = linalg.log_det_and_inverse(minor + jnp.diag(level * revealed.ridge))
        rate = inner.trace - (inverse * squared.T).sum()
        return _Hidden(inner, jnp.concatenate([across, along]), inverse, rate, log_det)

    def level_for(self, given: Revealed, size: jax.Array | None, error: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the c at which about `size` more items are hidden, or 1, and whether a draw from there is accurate.

        `error` is that of W at c = 1. It grows with c and with 1 / c, and with how unlikely the given items are.
        """
        level, is_met = jnp.ones(()), jnp.array(True)
        if size is not None:
            goal, reach = jnp.maximum(size - 0.1, 0.05), log_reach(error)
            ends = bisect(lambda log_c: self.hidden(given, jnp.exp(log_c)).rate <= goal, -reach, reach, 12)
            level = jnp.exp(ends[0])
        hidden = self.hidden(given, level)
        if size is not None:
            across, along = jnp.split(hidden.sides, 2)
            whole = hidden.inner.times(jnp.eye(self.shape[1])) - across.T @ hidden.inverse @ along
            is_met = (jnp.abs(hidden.rate - goal) < 0.1 + 0.02 * goal) & (parity_prob(whole, size) > MIN_PARITY_PROB)
        return level, is_met & (sensitivity(given, hidden) * jnp.minimum(level, 1) * jnp.maximum(error, 1e-12) < 1e-6)

    def reveal(self, key: jax.Array, given: Revealed, level: jax.Array, width: int, most: Any) -> Sample:
        """Return a sample from cL, for c = `level`, that holds the `given` items. It fails beyond `most` others.

        Three loops are nested: over pools, over the stages within a pool, and over the steps within a stage.
        """
        rank, num_given = self.shape[1], size_of(given.items)
        slots = min(width, *self.shape) + len(given.items)
        # An item needs at most r candidates on average.
        max_pools = (slots + 50) * math.ceil(2 * rank / (POOL - _WINDOW)) + 10

        def is_open(state: _Progress) -> jax.Array:
            return (state.bound > 0) & (state.size - num_given <= jnp.minimum(most, slots - len(given.items)))

        def use_pool(carry: tuple[_Progress, jax.Array]) -> tuple[_Progress, jax.Array]:
            state, pool = carry[0]._replace(cursor=jnp.int32(0)), self._pool(jax.random.fold_in(key, carry[1]))
            for stage in [each for each in _STAGES if 1.3 * each <= slots] + [slots + 1]:

                def runs(state: _Progress, stage: int = stage) -> jax.Array:
                    return is_open(state) & (state.size < stage) & (state.cursor < POOL - _WINDOW)

                narrow = state._replace(revealed=jax.tree.map(lambda rows, stage=stage: rows[:stage], state.revealed))
                narrow = while_in_blocks(runs, lambda state: self._step(pool, state, runs(state), lowest), narrow)
                state = narrow._replace(revealed=_overwritten(state.revealed, narrow.revealed))
            return state, carry[1] + 1

        left, right = jax.tree.map(lambda _: jnp.zeros((slots, rank)), (given.left, given.right))
        empty, lowest = (
            Revealed(jnp.full(slots, PADDING, jnp.int32), left, right, jnp.ones(slots)),
            _LOWEST_LEVEL * level,
        )
        bound = jnp.maximum(self.hidden(given, level).rate, 0)
        start = _Progress(_overwritten(empty, given), num_given, level, bound, jnp.array(False), jnp.int32(0))
        end, _ = lax.while_loop(
            lambda carry: is_open(carry[0]) & (carry[1] < max_pools), use_pool, (start, jnp.int32(0))
        )
        return drawn(jnp.where(jnp.arange(slots) >= num_given, end.revealed.items, PADDING), end.bound == 0)

    def _pool(self, key: jax.Array) -> _Pool:
        items, uniforms = self.candidates(key)
        left, right = self.rows(items)
        thresholds = uniforms[0] * self.leverages(items, left, right)
        return _Pool(
            items, left, right, widen(thresholds), widen(jnp.stack([jnp.log(uniforms[0]), uniforms[1]], axis=1))
        )

    def _step(self, pool: _Pool, state: _Progress, is_active: jax.Array, lowest: jax.Array) -> _Progress:
        """Under `vmap` finished draws step on too, and `is_active` keeps them from holding the others up."""
        log_wait, toss = linalg.entry(pool.uniforms, state.cursor)
        level = jnp.where(state.is_searching, state.level, state.level * jnp.exp(log_wait / state.bound))
        hidden = self.hidden(state.revealed, jnp.where(level > lowest, level, state.level))
        rate = jnp.where((level <= lowest) | (hidden.rate <= 1024 * wide_eps() * hidden.inner.trace), 0, hidden.rate)
        arrives = is_active & (state.is_searching | (toss * state.bound < rate))

        # An accelerator tests a fixed number of windows, and leaves the rest of a search to the next step.
        cursor, is_found = (lax.while_loop if on_cpu() else functools.partial(at_most, 4))(
            lambda search: arrives & ~search[1] & (search[0] <= POOL - _WINDOW),
            lambda search: _first_accepted(pool, state.revealed, hidden, search[0]),
            (state.cursor + 1, jnp.array(False)),
        )
        is_new = (jnp.arange(len(state.revealed.items), dtype=jnp.int32) == state.size) & is_found
        item, left, right = jax.tree.map(lambda each: linalg.entry(each, cursor - 1), pool[:3])
        revealed = jax.tree.map(
            lambda new, old: jnp.where(is_new.reshape(-1, *[1] * (old.ndim - 1)), new, old),
            Revealed(item, left, right, jnp.zeros(())),
            state.revealed,
        )
        return _Progress(revealed, state.size + is_found, level, rate + arrives, arrives & ~is_found, cursor)


@pytree
class Thinning(Frozen, ThinningBase):
    """Thinning for one kernel. `left` is U and `right` is None, unless W has been diagonalised."""

    name = "thinning"

    left: jax.Array
    right: jax.Array | None
    core: Dense | Blocks
    table: Table

    @classmethod
    def prepare(cls, form: Orthonormal) -> Self:
        return cls.of(form.basis(None), Dense(split(form.inner, form.dtype)))

    @classmethod
    def of(cls, basis: jax.Array, core: Dense | Blocks) -> Self:
        return cls(basis, None, core, Table.of((basis**2).sum(axis=1)[None]))

    def draw(self, key: jax.Array, width: int) -> Sample:
        return self.reveal(key, self.start(None, None), jnp.ones(()), width, width)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.left.shape

    def candidates(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.table.sample(key, 0, POOL)

    def rows(self, items: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        return take((self.left, self.right), items)

    def diagonalized(self) -> "Thinning":
        """Return this concrete sampler in the eigenvectors of W if they are well conditioned: W then takes no solve."""
        inner, dtype = on_host(self.core), self.left.dtype
        if (found := diagonalized(inner, dtype)) is None:
            return self
        blocks, to_left, to_right = found
        is_orthogonal = np.abs(to_left.T @ to_left - np.eye(len(inner))).max() < linalg.noise_level(self.left)
        right = None if is_orthogonal else _times(self.left, to_right.astype(dtype))
        core = Blocks(*(constant(each, dtype, self.left) for each in blocks))
        return Thinning(_times(self.left, to_left.astype(dtype)), right, core, self.table)


def diagonalized(inner: np.ndarray, dtype: Any) -> tuple[Any, np.ndarray, np.ndarray] | None:
    """Return the `Blocks` of W and the maps from U to `left` and `right`, or None if those magnify rounding."""
    probs, vectors = _real_eigenvectors(inner, np.finfo(dtype).eps)
    if not np.linalg.cond(vectors) < MAX_CONDITION:
        return None
    values = probs / np.where(np.abs(1 - probs) > 1e-15, 1 - probs, 1e-15)
    # Rounding can put an eigenvalue of K just above 1, which is as certain as one just below.
    real = np.where(np.abs(values) > 1, np.abs(values.real), np.maximum(values.real, 0))
    return (real, values.imag), vectors, np.linalg.inv(vectors).T


# No size is tried for if its parity is less likely than this.
MIN_PARITY_PROB = 1e-4


def sensitivity(given: Revealed, hidden: _Hidden) -> jax.Array:
    """Return by how much conditioning on the `given` items magnifies errors in W."""
    right = given.left if given.right is None else given.right
    roots = jnp.sqrt(jnp.abs(given.left * right).sum(axis=1) + given.ridge)
    return jnp.abs(hidden.inverse * jnp.outer(roots, roots)).sum()


def parity_prob(small: jax.Array, size: jax.Array) -> jax.Array:
    """Return the probability that |Y| has the parity of `size`, if K has the eigenvalues of `small`."""
    sign = jnp.exp(linalg.log_det(linalg.identity_like(small) - 2 * small + 0j)).real
    return (1 + jnp.where(size % 2, -sign, sign)) / 2


def log_reach(error: jax.Array) -> jax.Array:
    """Return the largest |log c| at which a W with this `error` still serves."""
    return jnp.maximum(jnp.log(1e-7 / widen(error)), 1)


def _overwritten(revealed: Revealed, first_rows: Revealed) -> Revealed:
    return jax.tree.map(lambda rows, first: lax.dynamic_update_slice_in_dim(rows, first, 0, 0), revealed, first_rows)


def _first_accepted(pool: _Pool, revealed: Revealed, hidden: _Hidden, cursor: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Test a window of candidates, and return the cursor past the first that is accepted, and whether one is.

    Candidate j is accepted with probability u_jᵀ H u_j / (‖u_j‖² min(1, h)). That is at most 1, since the symmetric
    part of H is semidefinite and has no eigenvalue above 1.
    """
    items, left, right, thresholds = jax.tree.map(
        lambda each: lax.dynamic_slice_in_dim(each, cursor, _WINDOW), pool[:4]
    )
    left, (across, along) = widen(left), jnp.split(hidden.sides, 2)
    if right is None:
        own, (before, after) = hidden.inner.quadratic(left), jnp.split(left @ hidden.sides.T, 2, axis=1)
    else:
        own = linalg.row_sums(hidden.inner.times(left) * widen(right))
        before, after = left @ across.T, widen(right) @ along.T
    rates = own - (before @ hidden.inverse * after).sum(axis=1)
    is_outside = ((items[:, None] != revealed.items) | (revealed.ridge > 0)).all(axis=1)
    is_accepted = (rates > thresholds * jnp.minimum(1, hidden.rate)) & is_outside
    first = jnp.where(is_accepted, jnp.arange(_WINDOW, dtype=jnp.int32), _WINDOW).min()
    return cursor + jnp.minimum(first + 1, _WINDOW), first < _WINDOW


def _real_eigenvectors(matrix: np.ndarray, eps: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues of W in the order of `Blocks`, and the real basis in which it has that form."""
    triangle, rotation = scipy.linalg.schur(matrix)
    # Where eigenvalues repeat, the kernel's own rounding would make their eigenvectors all but parallel.
    pairs = np.abs(np.pad(triangle.diagonal(-1), (0, 1))) + np.abs(np.pad(triangle.diagonal(-1), (1, 0)))
    sizes = np.minimum(np.abs(triangle.diagonal()), np.abs(1 - triangle.diagonal())) + pairs
    is_noise = (np.abs(triangle) < 8 * eps * np.sqrt(np.outer(sizes, sizes)) + 1e-14) & ~np.eye(len(matrix), dtype=bool)
    values, vectors = np.linalg.eig(np.where(is_noise, 0, triangle))
    upper, real = np.flatnonzero(values.imag > 0), np.flatnonzero(values.imag == 0)
    parts = vectors[:, upper].real * 2**0.5, vectors[:, real].real, vectors[:, upper[::-1]].imag * 2**0.5
    return np.concatenate([values[upper], values[real], values[upper[::-1]].conj()]), rotation @ np.hstack(parts)


@door
def _times(basis: jax.Array, change: Any) -> jax.Array:
    return map_over_items(lambda items: take(basis, items) @ change, *basis.shape)
