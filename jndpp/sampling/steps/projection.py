"""Drawing from a symmetric kernel: choosing eigenvectors, and then items from the projection DPP on them.

This is Algorithm 1 of Kulesza and Taskar (2012). In its second step, each item comes in proportion to its residual: the
squared length of its row of the chosen eigenvectors, once the rows of the earlier items are projected out.

For a large catalogue, the second step is that of Barthelmé, Tremblay and Amblard, "A Faster Sampler for Discrete
Determinantal Point Processes" (AISTATS 2023): candidates come in proportion to a bound on their squared norm, and each
is accepted with the share of that bound which the items chosen so far leave.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.subsets import PADDING, compact, size_of
from jndpp.numerics import linalg, polynomials
from jndpp.numerics.indexing import entry, with_entry
from jndpp.numerics.loops import only_if, scan, while_loop

# Eigenvalues that differ by less than this many times the noise level, 1.5e-5 of their size in float32, count as equal.
_TIE = 8
# Its multiples modulo 2³² give each item a mark of its own, evenly spread (Knuth's multiplicative hash).
_GOLDEN_RATIO = 2654435769


class Candidates(NamedTuple):
    """A batch of independent candidates for the next items.

    Attributes:
        items: `[n]`, drawn in proportion to their bounds.
        rows: `[n, width]`, their rows of the chosen eigenvectors.
        bounds: `[n]`, at least the squared length of each row.
        uniforms: `[n]`, which decide acceptance.
    """

    items: jax.Array
    rows: jax.Array
    bounds: jax.Array
    uniforms: jax.Array


class _Projection(NamedTuple):
    """The state between batches: the `size` `items` so far, whose rows `projector` `[width, width]` removes."""

    projector: jax.Array
    items: jax.Array
    size: jax.Array
    batches: jax.Array


class _Race(NamedTuple):
    """Loop state of `draw_from_all`. The `size` items chosen so far have been projected out of `rows`."""

    rows: jax.Array
    items: jax.Array
    size: jax.Array


class _Batch(NamedTuple):
    """The state within one batch of n candidates.

    Attributes:
        residuals: `[n + width, width]`, the projected candidates and then the projector, so that one update serves
            both.
        slots: `[width]`, for each item accepted from this batch its position in the batch, and padding elsewhere.
        size: the number of items so far, with those of earlier batches.
        next_slot: the position of the next candidate to accept, or n if there is none.
    """

    residuals: jax.Array
    slots: jax.Array
    size: jax.Array
    next_slot: jax.Array


def choose_eigenvectors(
    u: jax.Array, eigenvalues: jax.Array, keep_probs: jax.Array | None, size: jax.Array | None, width: int
) -> tuple[jax.Array, jax.Array]:
    """Return the numbers `[width]` of the chosen eigenvectors, with the padding last, and how many there should be.

    `u` `[r]` holds a uniform for each of the `eigenvalues` `[r]`. A `size` needs the `keep_probs` of
    `keep_probabilities`.

    Without a size, each is kept with probability λ / (1 + λ). With one, a set comes in proportion to the product of its
    eigenvalues.
    """
    if keep_probs is not None and size is not None:
        return _choose_exactly(u, keep_probs, size, width), size
    # The rarer outcome is put at small u, where a uniform is finest.
    mask = jnp.where(eigenvalues < 1, u * (1 + eigenvalues) <= eigenvalues, u * (1 + eigenvalues) > 1)
    return compact(jnp.where(mask, jnp.arange(len(mask), dtype=jnp.int32), PADDING), width), mask.sum(dtype=jnp.int32)


def with_settled_ties(basis: jax.Array, eigenvalues: jax.Array, refined: jax.Array | None = None) -> jax.Array:
    """Return the eigenvectors `basis` `[M, r]`, rotated so that those of equal eigenvalues do not depend on rounding.

    Any basis of an eigenspace gives the same distribution, but not the same draw from one key. So take the one that
    diagonalises a fixed diagonal matrix there. `eigenvalues` are those of L, in descending order up to rounding.

    `refined` are Rayleigh quotients of the same vectors, up to a common factor, and decide where they can be trusted.
    Far below the largest they hold only what rounding has leaked from it, and can be equal by accident.
    """
    noise = linalg.noise_level(basis)

    def tie_with(others_in: Callable[[jax.Array], jax.Array]) -> jax.Array:
        def equal_in(values: jax.Array) -> jax.Array:
            return jnp.abs(others_in(values) - values) < _TIE * noise * values

        if refined is None:
            return equal_in(eigenvalues)
        return jnp.where(refined > noise * refined.max(), equal_in(refined), equal_in(eigenvalues))

    ties_previous = tie_with(lambda values: lax.pad(values, jnp.array(jnp.inf, basis.dtype), [(1, -1, 0)]))

    def settled(basis: jax.Array) -> jax.Array:
        # A long run of close eigenvalues is no tie, so each is compared with the first of its run.
        firsts = lax.cummax(jnp.arange(len(eigenvalues)) * ~ties_previous)
        groups = jnp.cumsum(~(ties_previous & tie_with(lambda values: values.at[firsts].get(mode="clip"))))
        hashes = (lax.iota(jnp.uint32, len(basis)) * jnp.uint32(_GOLDEN_RATIO)).astype(basis.dtype) * 2.0**-32
        within = jnp.where(groups[:, None] == groups, (basis.T * hashes) @ basis, 0)
        # The shift keeps the groups apart and in order.
        return basis @ linalg.eigh(within - 2 * jnp.diag(groups))[1]

    return only_if(ties_previous.any(), settled, basis)


def keep_probabilities(eigenvalues: jax.Array, most: int) -> jax.Array:
    """Return the probabilities `[r, most]` of keeping each eigenvector, for sizes up to `most`.

    The entry [n, k − 1] is λₙ e_{k−1} / (e_k + λₙ e_{k−1}), for eigenvector n when k more are wanted. The elementary
    symmetric polynomials e are over the earlier eigenvalues (Kulesza and Taskar 2012, Algorithm 8).
    """
    _, earlier_ratios = polynomials.ratios(eigenvalues, most)
    return eigenvalues[:, None] / linalg.positive_or_one(earlier_ratios + eigenvalues[:, None])


def _choose_exactly(u: jax.Array, keep_probs: jax.Array, size: jax.Array, width: int) -> jax.Array:
    """Return the numbers `[width]` of `size` eigenvectors, deciding them from the last to the first."""

    def decide(state: tuple[jax.Array, jax.Array], each: Any) -> tuple[tuple[jax.Array, jax.Array], None]:
        (wanted, chosen), (number, keeps) = state, each
        keep = (wanted > 0) & entry(keeps, wanted - 1)
        return (wanted - keep, jnp.where(keep & (jnp.arange(width) == wanted - 1), number, chosen)), None

    entries = jnp.arange(len(u), dtype=jnp.int32)[::-1], (u[:, None] <= keep_probs)[::-1]
    return scan(decide, (size, jnp.full(width, PADDING, jnp.int32)), entries)[0][1]


def draw_from_all(u: jax.Array, rows: jax.Array, wanted: jax.Array) -> jax.Array:
    """Return `wanted` items, padded to `[width]`, from the projection DPP on the columns of `rows` `[M, width]`.

    This is the loop of Kulesza and Taskar's Algorithm 1. For a small M it is as quick as `draw_from_candidates`, in a
    third of the code to compile. Each step turns a row of the uniforms `u` `[width, M]` into exponential variables, and
    takes the item with the largest residual over its variable. That draws by residual with no running sum.
    """
    floors = linalg.noise_level(rows) ** 1.5 * (rows**2).sum(axis=1)

    clocks = -jnp.log1p(-u)

    def step(state: _Race) -> _Race:
        squares = (state.rows**2).sum(axis=1)
        item = jnp.argmax(jnp.where(squares > floors, squares / entry(clocks, state.size), -1)).astype(jnp.int32)
        row = entry(state.rows, item)
        rest = state.rows - jnp.outer(state.rows @ row, row / linalg.positive_or_one(row @ row))
        return _Race(rows=rest, items=with_entry(state.items, state.size, item), size=state.size + 1)

    start, most = (
        _Race(rows=rows, items=jnp.full(len(u), PADDING, jnp.int32), size=jnp.int32(0)),
        jnp.minimum(wanted, len(u)),
    )
    return while_loop(lambda state: state.size < most, step, start).items


def draw_from_candidates(
    key: jax.Array,
    eigenvectors: jax.Array,
    propose: Callable[[jax.Array], Candidates],
    max_batches: int,
    dtype: jnp.dtype,
) -> tuple[jax.Array, jax.Array]:
    """Draw from the projection DPP on `eigenvectors` `[width]`, which end in padding, by accepting candidates.

    `propose(key)` gives a batch of candidates with rows of `dtype`, and at most `max_batches` are used. Returns the
    items `[width]`, one for each eigenvector, and whether all of them were found.
    """
    wanted = size_of(eigenvectors)

    def use_batch(state: _Projection) -> _Projection:
        candidates, rows, bounds, uniforms = propose(jax.random.fold_in(key, state.batches))
        batch, index = len(rows), jnp.arange(len(rows), dtype=jnp.int32)
        thresholds = jnp.maximum(uniforms, linalg.noise_level(rows) ** 1.5) * bounds

        # Residuals only shrink, so a candidate once rejected stays rejected and the first that passes is the next.
        def first_accepted(residuals: jax.Array) -> jax.Array:
            return jnp.where((residuals[:batch] ** 2).sum(axis=1) > thresholds, index, batch).min()

        def accept(inner: _Batch) -> _Batch:
            direction = inner.residuals[inner.next_slot]
            residuals = inner.residuals - jnp.outer(inner.residuals @ direction, direction / (direction**2).sum())
            slots = inner.slots.at[inner.size].set(inner.next_slot)
            return _Batch(residuals=residuals, slots=slots, size=inner.size + 1, next_slot=first_accepted(residuals))

        residuals = jnp.concatenate([rows @ state.projector, state.projector])
        end = while_loop(
            lambda inner: (inner.size < wanted) & (inner.next_slot < batch),
            accept,
            _Batch(
                residuals=residuals,
                slots=jnp.full_like(eigenvectors, PADDING),
                size=state.size,
                next_slot=first_accepted(residuals),
            ),
        )
        items = jnp.where(end.slots >= 0, candidates[end.slots], state.items)
        return _Projection(projector=end.residuals[batch:], items=items, size=end.size, batches=state.batches + 1)

    projector = jnp.diag(eigenvectors >= 0).astype(dtype)
    end = while_loop(
        lambda state: (state.size < wanted) & (state.batches < max_batches),
        use_batch,
        _Projection(
            projector=projector, items=jnp.full_like(eigenvectors, PADDING), size=jnp.int32(0), batches=jnp.int32(0)
        ),
    )
    return end.items, end.size == wanted
