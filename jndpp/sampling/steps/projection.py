"""The two phases of the spectral sampler for a symmetric kernel (Kulesza and Taskar 2012, Algorithm 1).

The kernel over M items is L = Σ λₙ vₙ vₙᵀ, with r eigenvalues λₙ ≥ 0 and orthonormal eigenvectors vₙ.

1. `choose_eigenvectors` draws a set E of the eigenvectors: each independently, or exactly k of them for a k-DPP.
2. Then |E| items are drawn from the projection DPP whose marginal kernel is Σ vₙ vₙᵀ over E. The "row" of item j is its
   entries in the chosen eigenvectors. Its "residual" is what is left of that row once the rows of the items drawn so
   far are projected out. Each next item comes in proportion to the squared length of its residual.

Phase 2 has two implementations. `draw_from_all` updates the residuals of all M items. `draw_from_candidates` makes no
pass over the items, and follows Barthelmé, Tremblay and Amblard, "A Faster Sampler for Discrete Determinantal Point
Processes" (AISTATS 2023). It is rejection sampling: a "candidate" j is drawn in proportion to a fixed bound bⱼ on the
squared length of its row, and is accepted with probability ‖residual of j‖² / bⱼ.

`with_settled_ties` prepares the eigenvectors, so that rounding seldom changes the sample for a given key.

E and the sample are arrays of a fixed length, `width`, which the padding −1 fills up. The "noise level" is
`linalg.noise_level`, 16 times the machine epsilon, below which a relative difference is taken for rounding error.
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

# Eigenvalues count as equal if their relative difference is below this many times the noise level, which comes to
# 1.5e-5 in float32. It is a round choice: a larger one mixes eigenvectors that differ, and a smaller one misses ties.
_TIE_TOLERANCE = 8
# This is 2³² divided by the golden ratio. Its multiples modulo 2³² are distinct and evenly spread (Knuth's
# multiplicative hash), and give each item a fixed number of its own.
_HASH_MULTIPLIER = 2654435769


def residual_floor(array: jax.Array) -> float:
    """Return the share of a row's squared length below which its squared residual is zero, in the dtype of `array`.

    A residual that should be zero comes out with a squared share of about the noise level squared, or more after many
    projections. The power 1.5 is a choice that stays above that, and still gives only 2.6e-9 in float32.
    """
    return linalg.noise_level(array) ** 1.5


class Candidates(NamedTuple):
    """A batch of n independent candidates for the next items of a projection DPP.

    Attributes:
        items: `[n]`, the item numbers j, each drawn in proportion to its bound bⱼ.
        rows: `[n, width]`, their rows, with zeros where E has padding.
        bounds: `[n]`, each candidate's bⱼ, which is at least the squared length of its row.
        uniforms: `[n]`, for each candidate the uniform that decides whether it is accepted.
    """

    items: jax.Array
    rows: jax.Array
    bounds: jax.Array
    uniforms: jax.Array


class _AllResiduals(NamedTuple):
    """The state of `draw_from_all`.

    Attributes:
        residuals: `[M, width]`, the residual of every item.
        items: `[width]`, the items drawn so far, followed by padding.
        size: the number of those items.
    """

    residuals: jax.Array
    items: jax.Array
    size: jax.Array


class _BetweenBatches(NamedTuple):
    """The state of `draw_from_candidates` between two batches of candidates.

    Attributes:
        projector: `[width, width]`, the orthogonal projector P for which row · P is the residual of a row.
        items: `[width]`, the items drawn so far, followed by padding.
        size: the number of those items.
        num_batches: how many batches have been used.
    """

    projector: jax.Array
    items: jax.Array
    size: jax.Array
    num_batches: jax.Array


class _WithinBatch(NamedTuple):
    """The state of `draw_from_candidates` within one batch of n candidates.

    Attributes:
        residuals: `[n + width, width]`, the candidates' residuals, with the projector P stacked below them. The rows of
            P are the residuals of the unit vectors, so one update serves both.
        positions: `[width]`, for each place in the sample that this batch has filled, the position in the batch of the
            candidate that fills it. The other places hold padding.
        size: the number of items drawn so far, including those from earlier batches.
        next_position: the position in the batch of the next candidate to accept, or n if there is none.
    """

    residuals: jax.Array
    positions: jax.Array
    size: jax.Array
    next_position: jax.Array


def choose_eigenvectors(
    u: jax.Array, eigenvalues: jax.Array, keep_probs: jax.Array | None, size: jax.Array | None, width: int
) -> tuple[jax.Array, jax.Array]:
    """Phase 1: draw the set E of eigenvectors.

    Without a size, each eigenvector is kept independently with probability λ / (1 + λ). With a size k, a set of k
    eigenvectors comes in proportion to the product of its eigenvalues.

    Args:
        u: `[r]`, a uniform in (0, 1] for each eigenvector. It is never 0, so that a probability of zero is never met.
        eigenvalues: `[r]`, those of L.
        keep_probs: the result of `keep_probabilities`, which must be passed with a size, and is otherwise not read.
        size: k, or None for a draw of any size.
        width: the room for E.

    Returns:
        The numbers `[width]` of the eigenvectors in E, followed by padding; and how many E should have. The array holds
        fewer, in no set places, if they did not fit or the size is impossible, which the caller must treat as a
        failure.
    """
    if keep_probs is not None and size is not None:
        return _choose_exactly(u, keep_probs, size, width), size
    # Both tests are true with probability λ / (1 + λ). Each puts its rarer outcome at small u, where floats are finest.
    is_kept = jnp.where(eigenvalues < 1, u * (1 + eigenvalues) <= eigenvalues, u * (1 + eigenvalues) > 1)
    numbers = jnp.where(is_kept, jnp.arange(len(is_kept), dtype=jnp.int32), PADDING)
    return compact(numbers, width), is_kept.sum(dtype=jnp.int32)


def keep_probabilities(eigenvalues: jax.Array, most: int) -> jax.Array:
    """Return the table `[r, most]` by which phase 1 of a k-DPP decides each eigenvector, for any k up to `most`.

    The eigenvectors are decided from the last to the first (Kulesza and Taskar 2012, Algorithm 8). If m more are wanted
    when eigenvector n is reached, it is kept with the probability at [n, m − 1], which is

        λₙ e_{m−1} / (e_m + λₙ e_{m−1}) = λₙ / (e_m / e_{m−1} + λₙ).

    Here e_m is the elementary symmetric polynomial of degree m in the eigenvalues before number n. The second form is
    the one used, because the ratios stay in range where the polynomials would overflow.
    """
    _, earlier_ratios = polynomials.ratios(eigenvalues, most)
    return eigenvalues[:, None] / linalg.positive_or_one(earlier_ratios + eigenvalues[:, None])


def _choose_exactly(u: jax.Array, keep_probs: jax.Array, size: jax.Array, width: int) -> jax.Array:
    """Return the numbers `[width]` of `size` eigenvectors, decided by the uniforms `u` `[r]` and `keep_probs`."""

    def decide(state: tuple[jax.Array, jax.Array], each: Any) -> tuple[tuple[jax.Array, jax.Array], None]:
        """Decide one eigenvector. One that is kept takes the last free place among the first `size`."""
        num_wanted, chosen = state
        number, would_keep = each
        keep = (num_wanted > 0) & entry(would_keep, num_wanted - 1)
        return (num_wanted - keep, jnp.where(keep & (jnp.arange(width) == num_wanted - 1), number, chosen)), None

    # Each eigenvector's decision is made in advance, for every number of eigenvectors that may still be wanted.
    last_to_first = jnp.arange(len(u), dtype=jnp.int32)[::-1], (u[:, None] <= keep_probs)[::-1]
    (_, chosen), _ = scan(decide, (size, jnp.full(width, PADDING, jnp.int32)), last_to_first)
    return chosen


def draw_from_all(u: jax.Array, rows: jax.Array, wanted: jax.Array) -> jax.Array:
    """Phase 2, with a pass over the items for each one drawn. Return the items `[width]`, followed by padding.

    For a small M this is as quick as `draw_from_candidates`, in a third of the code to compile. An item is drawn with
    no running sum: for independent exponential variables tⱼ, the largest xⱼ / tⱼ is at j with probability xⱼ / Σ x.

    Args:
        u: `[width, M]`, a uniform for each step and item.
        rows: `[M, width]`, the chosen eigenvectors as columns, with zeros where E has padding.
        wanted: |E|, the number of items to draw.
    """
    width = len(u)
    floors = residual_floor(rows) * (rows**2).sum(axis=1)
    exponentials = -jnp.log1p(-u)

    def add_item(state: _AllResiduals) -> _AllResiduals:
        squares = (state.residuals**2).sum(axis=1)
        # An item whose residual is only rounding error, such as one that is drawn already, gets a losing score.
        scores = jnp.where(squares > floors, squares / entry(exponentials, state.size), -1)
        item = jnp.argmax(scores).astype(jnp.int32)
        # Project the new item's residual out of all the residuals.
        direction = entry(state.residuals, item)
        along = jnp.outer(state.residuals @ direction, direction / linalg.positive_or_one(direction @ direction))
        return _AllResiduals(
            residuals=state.residuals - along, items=with_entry(state.items, state.size, item), size=state.size + 1
        )

    start = _AllResiduals(residuals=rows, items=jnp.full(width, PADDING, jnp.int32), size=jnp.int32(0))
    num_steps = jnp.minimum(wanted, width)
    return while_loop(lambda state: state.size < num_steps, add_item, start).items


def draw_from_candidates(
    key: jax.Array,
    eigenvectors: jax.Array,
    propose: Callable[[jax.Array], Candidates],
    max_batches: int,
    dtype: jnp.dtype,
) -> tuple[jax.Array, jax.Array]:
    """Phase 2, by accepting candidates, which takes no pass over the items.

    Args:
        key: the source of the keys for `propose`.
        eigenvectors: `[width]`, the numbers of the eigenvectors in E, followed by padding.
        propose: returns a new batch of candidates from a key.
        max_batches: the draw gives up after this many batches.
        dtype: that of the candidates' rows.

    Returns:
        The items `[width]`, one for each eigenvector and then padding; and whether all of them were found.
    """
    wanted = size_of(eigenvectors)

    def use_batch(state: _BetweenBatches) -> _BetweenBatches:
        return _accept_from(propose(jax.random.fold_in(key, state.num_batches)), state, wanted)

    start = _BetweenBatches(
        projector=jnp.diag(eigenvectors >= 0).astype(dtype),
        items=jnp.full_like(eigenvectors, PADDING),
        size=jnp.int32(0),
        num_batches=jnp.int32(0),
    )
    end = while_loop(lambda state: (state.size < wanted) & (state.num_batches < max_batches), use_batch, start)
    return end.items, end.size == wanted


def _accept_from(candidates: Candidates, state: _BetweenBatches, wanted: jax.Array) -> _BetweenBatches:
    """Return the state after testing one batch of `candidates` in order, or until the sample has `wanted` items.

    A candidate passes if its squared residual is above its uniform times its bound. Residuals only shrink as items are
    added, so a candidate that has failed once fails from then on, and an accepted one has no residual left. So testing
    the whole batch after each new item, and taking the first that passes, is the same as going through it in order.
    """
    n = len(candidates.rows)
    all_positions = jnp.arange(n, dtype=jnp.int32)
    thresholds = jnp.maximum(candidates.uniforms, residual_floor(candidates.rows)) * candidates.bounds

    def first_to_pass(residuals: jax.Array) -> jax.Array:
        return jnp.where((residuals[:n] ** 2).sum(axis=1) > thresholds, all_positions, n).min()

    def accept(batch: _WithinBatch) -> _WithinBatch:
        """Add the candidate at `next_position` to the sample, and project its residual out of all the residuals."""
        direction = batch.residuals[batch.next_position]
        residuals = batch.residuals - jnp.outer(batch.residuals @ direction, direction / (direction**2).sum())
        positions = batch.positions.at[batch.size].set(batch.next_position)
        return _WithinBatch(
            residuals=residuals, positions=positions, size=batch.size + 1, next_position=first_to_pass(residuals)
        )

    residuals = jnp.concatenate([candidates.rows @ state.projector, state.projector])
    start = _WithinBatch(
        residuals=residuals,
        positions=jnp.full_like(state.items, PADDING),
        size=state.size,
        next_position=first_to_pass(residuals),
    )
    end = while_loop(lambda batch: (batch.size < wanted) & (batch.next_position < n), accept, start)
    items = jnp.where(end.positions >= 0, candidates.items[end.positions], state.items)
    return _BetweenBatches(projector=end.residuals[n:], items=items, size=end.size, num_batches=state.num_batches + 1)


def with_settled_ties(basis: jax.Array, eigenvalues: jax.Array, refined: jax.Array | None = None) -> jax.Array:
    """Return the eigenvectors `[M, r]`, with a reproducible choice of them wherever eigenvalues are equal ("tied").

    For a repeated eigenvalue, a solver may return any orthonormal basis V of the eigenspace, and rounding decides
    which. Every basis gives the same distribution, but not the same sample from one key. So V is rotated to the basis
    in which Vᵀ D V is diagonal, for a fixed diagonal matrix D of hashes of the item numbers. That basis depends only on
    the eigenspace, up to signs, which do not affect a draw.

    Args:
        basis: `[M, r]`, the eigenvectors of L as columns.
        eigenvalues: `[r]`, their eigenvalues, in descending order up to rounding.
        refined: `[r]`, optional second estimates of the eigenvalues, up to a common factor: the Rayleigh quotients
            vᵀ L v. They are more accurate for small eigenvalues, and so decide the ties where they are above the noise
            level times their largest. Below that they are rounding error, and could be equal by accident.
    """
    noise = linalg.noise_level(basis)

    def is_tied_with(partners_in: Callable[[jax.Array], jax.Array]) -> jax.Array:
        """Return whether each eigenvalue equals its partner, `[r]`. `partners_in(values)` gives the partners."""

        def equal_in(values: jax.Array) -> jax.Array:
            return jnp.abs(partners_in(values) - values) < _TIE_TOLERANCE * noise * values

        if refined is None:
            return equal_in(eigenvalues)
        return jnp.where(refined > noise * refined.max(), equal_in(refined), equal_in(eigenvalues))

    def previous(values: jax.Array) -> jax.Array:
        """Return `values` shifted one place on, with infinity in front, so that the first has no equal."""
        return lax.pad(values, jnp.array(jnp.inf, basis.dtype), [(1, -1, 0)])

    ties_previous = is_tied_with(previous)

    def settled(basis: jax.Array) -> jax.Array:
        # A "run" is a stretch of eigenvalues that each tie with the one before. A long run can drift far from its
        # start, so an eigenvalue joins the group before it only if it also ties with the first of its run.
        run_starts = lax.cummax(jnp.arange(len(eigenvalues)) * ~ties_previous)
        joins_group = ties_previous & is_tied_with(lambda values: values.at[run_starts].get(mode="clip"))
        groups = jnp.cumsum(~joins_group)

        # The diagonal of D lies in [0, 1], and so do the eigenvalues of each group's block Vᵀ D V.
        hashes = (lax.iota(jnp.uint32, len(basis)) * jnp.uint32(_HASH_MULTIPLIER)).astype(basis.dtype) * 2.0**-32
        blocks = jnp.where(groups[:, None] == groups, (basis.T * hashes) @ basis, 0)
        # One decomposition serves all blocks. Shifting the block of group g by −2g keeps its eigenvalues apart from
        # those of the others, so that the eigenvectors, which come in descending order, stay in their groups' columns.
        _, rotation = linalg.eigh(blocks - 2 * jnp.diag(groups))
        return basis @ rotation

    return only_if(ties_previous.any(), settled, basis)
