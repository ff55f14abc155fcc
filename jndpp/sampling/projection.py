"""Drawing from a symmetric kernel: choosing eigenvectors, and then items from the projection on them.

The second step is that of Barthelmé, Tremblay and Amblard, "A Faster Sampler for Discrete Determinantal Point
Processes" (AISTATS 2023): candidates come in proportion to a bound on their squared norm, and each is accepted with
the share of that bound which the items chosen so far leave.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jndpp.kernels.subsets import PADDING, compact, size_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import scan, while_loop
from jndpp.sampling.randomness import uniform


class Candidates(NamedTuple):
    """`items` `[n]`, their `rows` `[n, width]` on the chosen eigenvectors, their bounds and a uniform each."""

    items: jax.Array
    rows: jax.Array
    bounds: jax.Array
    uniforms: jax.Array


class _Projection(NamedTuple):
    """Loop state. `query` projects out the items chosen so far."""

    query: jax.Array
    items: jax.Array
    size: jax.Array
    batches: jax.Array


class _Batch(NamedTuple):
    """Inner loop state. `residuals` holds the projected candidates, followed by the rows of the query."""

    residuals: jax.Array
    slots: jax.Array
    size: jax.Array
    next_slot: jax.Array


def choose_independently(key: jax.Array, eigenvalues: jax.Array) -> jax.Array:
    """Keep each eigenvector with probability λ / (1 + λ)."""
    u = uniform(key, eigenvalues.shape, eigenvalues.dtype)
    return jnp.where(eigenvalues < 1, u * (1 + eigenvalues) <= eigenvalues, u * (1 + eigenvalues) > 1)


def log_polynomials(eigenvalues: jax.Array, most: int) -> jax.Array:
    """`[r + 1, most + 1]`: at [n, k], the log of the kth elementary symmetric polynomial of the values from n on."""

    def include(later: jax.Array, log_value: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = jnp.logaddexp(later, log_value + jnp.pad(later[:-1], (1, 0), constant_values=-jnp.inf))
        return row, row

    none = jnp.full(most + 1, -jnp.inf, eigenvalues.dtype).at[0].set(0)
    return jnp.concatenate([scan(include, none, jnp.log(eigenvalues[::-1]))[1][::-1], none[None]])


def keep_probabilities(eigenvalues: jax.Array, most: int) -> jax.Array:
    """`[r, most + 1]`: at [n, k], the probability of keeping eigenvector n when k more are wanted."""
    # Dividing by the geometric mean changes no probability, and keeps the logarithms small and so precise.
    eigenvalues = eigenvalues / jnp.exp(jnp.log(linalg.positive_or_one(eigenvalues)).mean())
    later = log_polynomials(eigenvalues, most)[1:]
    kept = jnp.log(eigenvalues)[:, None] + jnp.pad(later[:, :-1], ((0, 0), (1, 0)), constant_values=-jnp.inf)
    return jnp.where(kept == -jnp.inf, 0, jax.nn.sigmoid(kept - later))


def choose_exactly(key: jax.Array, keep_probs: jax.Array, size: jax.Array) -> jax.Array:
    """Keep `size` eigenvectors, with probability in proportion to the product of their eigenvalues."""

    def decide(wanted: jax.Array, entry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        probs, u = entry
        keep = u <= probs[wanted]
        return wanted - keep, keep

    return scan(decide, size, (keep_probs, uniform(key, (len(keep_probs),), keep_probs.dtype)))[1]


def numbers_of(mask: jax.Array, width: int) -> jax.Array:
    return compact(jnp.where(mask, jnp.arange(len(mask), dtype=jnp.int32), PADDING), width)


def draw(
    key: jax.Array,
    eigenvectors: jax.Array,
    propose: Callable[[jax.Array], Candidates],
    max_batches: int,
    dtype: jnp.dtype,
) -> tuple[jax.Array, jax.Array]:
    """As many items as there are `eigenvectors` `[width]`, which end in padding, and whether all were found."""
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
            return _Batch(residuals, slots, inner.size + 1, first_accepted(residuals))

        residuals = jnp.concatenate([rows @ state.query, state.query])
        end = while_loop(
            lambda inner: (inner.size < wanted) & (inner.next_slot < batch),
            accept,
            _Batch(residuals, jnp.full_like(eigenvectors, PADDING), state.size, first_accepted(residuals)),
        )
        items = jnp.where(end.slots >= 0, candidates[end.slots], state.items)
        return _Projection(end.residuals[batch:], items, end.size, state.batches + 1)

    query = jnp.diag(eigenvectors >= 0).astype(dtype)
    end = while_loop(
        lambda state: (state.size < wanted) & (state.batches < max_batches),
        use_batch,
        _Projection(query, jnp.full_like(eigenvectors, PADDING), jnp.int32(0), jnp.int32(0)),
    )
    return end.items, end.size == wanted
