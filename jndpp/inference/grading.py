"""Constants that make det(I + L) well conditioned, whatever the range of the qualities.

Summing items of weight e²⁰⁰ and 1 loses the light ones, and two heavy copies leave a rounding error that outweighs all
else. So weights stay in logs, heavy directions come first, and what they use up becomes an exact zero.

1. `_axes` writes the weighted features as B = F e^s Rᵀ, for a rotation R, a diagonal s, and an F with FᵀF ≼ I.
   Then det(I + L) = det(I + A FᵀF), where A = e^s Rᵀ X R e^s.
2. `_eliminated` reduces the rows of A by complete pivoting, so that A = E⁻¹ Ã with both factors bounded. That finds
   the heavy directions that X ignores, as a skew X ignores one of any odd number.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.inference.factors import Factors, map_over_items, sum_over_items
from jndpp.kernels.subsets import entries_of, take
from jndpp.numerics import linalg
from jndpp.numerics.wide import wide_eps

# Directions up to this log-weight need no care.
_LIGHT = 2.0
# A quantity within this factor of its rounding error is in doubt, if that error weighs more than `_MAX_ERROR`.
_NEAR_NOISE, _MAX_ERROR = 100, 0.01


class Grading(NamedTuple):
    """What `marginal` needs to form F and (E, Ã). Fields that would be the identity are None.

    Attributes:
        rotation: R, `[d, d]`.
        log_scales: s, `[d]`.
        counts: `[M]`, how many of the axes each row of F uses. It is zero in the others.
        transform: T `[d, d]`, of determinant 1.
        reduced: T Rᵀ X R, with its exact zeros.
        log_pivots: `[d]`, what each row of E and Ã is divided by.
        in_doubt: whether a heavy direction could not be told from rounding error.
    """

    rotation: jax.Array | None
    log_scales: jax.Array
    counts: jax.Array | None
    transform: jax.Array | None
    reduced: jax.Array | None
    log_pivots: jax.Array
    in_doubt: jax.Array


def grading(factors: Factors, log_weights: jax.Array) -> Grading:
    """Return the grading of constant `factors` whose rows have the weights `[M]`. X is read at its unit scale."""
    if factors.features is None:
        logs = log_weights + 2 * jnp.log(factors.scales)
        log_scales = jnp.maximum(logs, _floor(factors, logs.max())) / 2
        rotation, counts, tolerance, in_doubt = None, None, jnp.zeros(()), jnp.array(False)
    else:
        rotation, log_scales, counts, tolerance, in_doubt = _axes(factors, log_weights)
    if factors.inner is None:
        return Grading(rotation, log_scales, counts, None, None, 2 * log_scales, in_doubt)
    noise = tolerance + 8 * factors.noise
    *pencil, doubtful_pivot = _eliminated(rotated_inner(factors, rotation), log_scales, noise, factors.symmetric)
    return Grading(rotation, log_scales, counts, pencil[0], pencil[1], pencil[2], in_doubt | doubtful_pivot)


def rotated_inner(factors: Factors, rotation: jax.Array | None) -> jax.Array:
    assert factors.inner is not None
    unit = factors.inner / jnp.outer(factors.scales, factors.scales)
    return unit if rotation is None else rotation.T @ unit @ rotation


def _floor(factors: Factors, heaviest: jax.Array) -> jax.Array:
    """Return the log-weight below which directions are light. A skew part can pair one with the heaviest."""
    return jnp.zeros(()) if factors.symmetric else -jnp.maximum(heaviest, 0)


def _axes(factors: Factors, log_weights: jax.Array) -> tuple[jax.Array, ...]:
    """Return R, s, the counts, the relative error of a row in those axes, and whether one is in doubt.

    Each round takes the eigenvectors of one band of weight from the Gram matrix of what the earlier ones have left.
    """
    width, lengths = factors.width, factors.squared_lengths()
    floor, axes = _floor(factors, (log_weights + jnp.log(lengths)).max()), jnp.arange(width)

    def band(state: Any) -> Any:
        rotation, log_scales, counts, tolerance, in_doubt, done = state

        def rest(items: jax.Array | None) -> jax.Array:
            return factors.rows(items) @ (factors.scales[:, None] * rotation * (axes >= done))

        left = map_over_items(lambda items: (rest(items) ** 2).sum(axis=1), factors.num_items, width)
        counts = jnp.where((counts == width) & (left <= tolerance**2 * lengths), done, counts)
        logs = jnp.where(counts == width, log_weights + jnp.log(left), -jnp.inf)
        top = logs.max()
        is_last = ~(top + np.log(len(logs)) > floor + _LIGHT)
        roots = jnp.where((counts == width) & ~is_last, jnp.exp((log_weights - top) / 2), 0)
        is_noisy = (logs == top) & (left < (_NEAR_NOISE * tolerance) ** 2 * lengths)

        def gram_of(items: jax.Array | None) -> jax.Array:
            return linalg.gram(rest(items).T * (roots if items is None else entries_of(roots, items)))

        # The axes that are done sort first, and the others by descending weight.
        gram, is_done = sum_over_items(gram_of, factors.num_items, width), axes < done
        values, vectors = linalg.eigh(-gram - 2 * jnp.linalg.norm(gram) * jnp.diag(is_done))
        rotation @= jnp.where(is_last | is_done | is_done[:, None], jnp.eye(width), vectors)
        shares = values / take(values, done)
        is_new = ~is_done & (is_last | (shares > wide_eps() ** (1 / 3)))
        log_scales = jnp.where(
            is_new, jnp.where(is_last, floor, jnp.maximum(top + jnp.log(-values), floor)) / 2, log_scales
        )
        # An eigenvector is off by eps times the ratio of the largest eigenvalue to its own.
        tolerance = jnp.maximum(tolerance, 64 * wide_eps() / jnp.where(is_new & ~is_last, shares, 1).min())
        in_doubt |= is_noisy.any() & (top > _LIGHT)
        return rotation, log_scales, counts, tolerance, in_doubt, jnp.maximum(done + is_new.sum(), done + 1)

    counts = jnp.full(factors.num_items, width)
    start = jnp.eye(width), jnp.zeros(width), counts, jnp.zeros(()), jnp.array(False), jnp.zeros((), int)
    return lax.while_loop(lambda state: state[-1] < width, band, start)[:-1]


class _Elimination(NamedTuple):
    """The state of `_eliminated`. `columns` is to the columns what T is to the rows, and only bounds their errors."""

    transform: jax.Array
    columns: jax.Array | None
    reduced: jax.Array
    log_pivots: jax.Array
    rows_left: jax.Array
    columns_left: jax.Array
    in_doubt: jax.Array
    is_done: jax.Array


def _eliminated(inner: jax.Array, log_scales: jax.Array, noise: jax.Array, symmetric: bool) -> tuple[jax.Array, ...]:
    """Eliminate in `inner`, with pivots that are chosen by their size in A, until the rest of A is light.

    Returns the last four fields of `Grading`.
    """
    width, log_weights = len(inner), log_scales[:, None] + log_scales

    def step(state: _Elimination) -> _Elimination:
        transform, columns, reduced, log_pivots, rows_left, columns_left, in_doubt, _ = state
        growth = [jnp.linalg.norm(each, axis=1) for each in (transform, transform if columns is None else columns)]
        errors, is_left = noise * jnp.outer(*growth), rows_left[:, None] & columns_left
        # A principal Schur complement has a semidefinite symmetric part, whose row vanishes with its diagonal entry.
        is_null = (linalg.diagonal_of(reduced - errors) <= 0) & (rows_left == columns_left).all()
        cleaned = jnp.where(is_null | is_null[:, None], 0 if symmetric else linalg.skew_part(reduced), reduced)
        reduced = jnp.where(is_left, jnp.where(jnp.abs(cleaned) > errors, cleaned, 0), reduced)

        if symmetric:
            sizes = 2 * log_scales + jnp.log(linalg.diagonal_of(reduced) * rows_left)
            row = column = jnp.argmax(jnp.where(rows_left, sizes, -jnp.inf))
        else:
            row, column = divmod(
                jnp.argmax(jnp.where(is_left, log_weights + jnp.log(jnp.abs(reduced)), -jnp.inf)), width
            )
        pivot, error, log_weight = (reduced * is_left)[row, column], errors[row, column], log_weights[row, column]
        log_pivot = log_weight + jnp.log(jnp.abs(pivot))
        in_doubt |= (pivot != 0) & (jnp.abs(pivot) < _NEAR_NOISE * error) & (log_weight > jnp.log(_MAX_ERROR / error))

        is_heavy = log_pivot > _LIGHT
        is_row, is_column = (is_heavy & (jnp.arange(width) == each) for each in (row, column))
        rows_left, columns_left = rows_left & ~is_row, columns_left & ~is_column
        multiples = jnp.where(rows_left & is_heavy, reduced[:, column] / pivot, 0)
        if columns is not None:
            columns -= jnp.outer(jnp.where(columns_left & is_heavy, reduced[row] / pivot, 0), columns[column])
        return _Elimination(
            transform=transform - jnp.outer(multiples, transform[row]),
            columns=columns,
            reduced=jnp.where(rows_left[:, None] & is_column, 0, reduced - jnp.outer(multiples, reduced[row])),
            log_pivots=jnp.where(is_row, log_pivot, log_pivots),
            rows_left=rows_left,
            columns_left=columns_left,
            in_doubt=in_doubt,
            is_done=~is_heavy | ~rows_left.any(),
        )

    identity, every, no = jnp.eye(width), jnp.ones(width, bool), jnp.array(False)
    start = _Elimination(identity, None if symmetric else identity, inner, jnp.zeros(width), every, every, no, no)
    end = lax.while_loop(lambda state: ~state.is_done, step, start)
    return end.transform, end.reduced, end.log_pivots, end.in_doubt
