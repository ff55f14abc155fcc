"""A greedy search for the most likely set of k items."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.kernels.kernel import Kernel, require_kernel
from jndpp.kernels.subsets import (
    PADDING,
    Subsets,
    as_subsets,
    compact,
    has_repeat,
    in_range,
    membership,
    rows_of,
    size_of,
)
from jndpp.numerics import linalg
from jndpp.numerics.checks import as_count, is_traced, require_memory
from jndpp.numerics.devices import compiled, map_in_chunks, while_loop


def greedy_map(kernel: Kernel, k: int, *, given: Subsets | None = None) -> jax.Array:
    """A likely set of `k` items in all, grown by the item that raises det(L_Y) most. Costs O(Md²), then O(Md) a step.

    Where no single item has a positive probability, as in a skew-only kernel, it adds a good pair instead.

    Args:
        kernel: the kernel.
        k: the size of the set, the given items included.
        given: subsets `[..., w]` to start from. Ones that no set of k items can hold raise, or give only padding if
            traced.

    Returns:
        `[..., k]`: the given items, then the others in the order chosen, then padding if the rank ran out.

    >>> jndpp.greedy_map(jndpp.from_features([[2.0, 0.0], [1.9, 0.1], [0.0, 1.0]]), 3).tolist()
    [0, 2, -1]
    """
    require_kernel(kernel)
    k, given = as_count("k", k), as_subsets("given", [] if given is None else given, kernel.num_items)
    require_memory(f"k={k:,}", 4 * k * math.prod(given.shape[:-1]))
    items, ok = _greedy_map(kernel, given, k=k)
    if not is_traced(ok) and not np.asarray(ok).all():
        subset = np.asarray(given)[~np.asarray(ok)][0]
        raise ValueError(
            f"given items {subset[subset >= 0].tolist()} have probability zero of being in a set of at most k={k} items"
        )
    return items


class _Greedy(NamedTuple):
    """Loop state, given the items taken so far.

    Attributes:
        inner: `[d, d]`, the conditional inner matrix.
        scores: `[M]`, the conditional diagonal of L.
        magnitudes: `[M]`, the size of the terms that each score is a sum of, which bounds its rounding error.
        taken: `[M]`.
        added: `[k]`, the items taken that were not given, in order.
        stuck: whether nothing more can be added.
    """

    inner: jax.Array
    scores: jax.Array
    magnitudes: jax.Array
    taken: jax.Array
    added: jax.Array
    stuck: jax.Array


@compiled
def _greedy_map(kernel: Kernel, given: jax.Array, *, k: int) -> tuple[jax.Array, jax.Array]:
    scales, unit = linalg.equilibrate(lax.stop_gradient(kernel.inner))
    features = lax.stop_gradient(kernel.features) * scales
    features /= linalg.positive_or_one(jnp.abs(features).max())
    start = _Greedy(
        inner=unit,
        scores=((features @ linalg.symmetric_part(unit)) * features).sum(axis=1),
        magnitudes=(features**2).sum(axis=1),
        taken=jnp.zeros(kernel.num_items, bool),
        added=jnp.full(max(k, 1), PADDING, jnp.int32),
        stuck=jnp.array(False),
    )

    def complete(subset: jax.Array) -> tuple[jax.Array, jax.Array]:
        is_given, limit = membership(subset, kernel.num_items), min(k, len(unit))
        end = while_loop(
            lambda state: ~state.stuck & (state.taken.sum() < limit),
            lambda state: _step(features, state, is_given, limit),
            start,
        )
        ok = (end.taken | ~is_given).all() & in_range(subset, kernel.num_items) & ~has_repeat(subset)
        ok &= jnp.isfinite(start.scores).all()
        return jnp.where(ok, compact(jnp.concatenate([subset, end.added]), k), PADDING), ok

    return map_in_chunks(complete, given, given.shape[:-1], 32 * kernel.num_items + 4 * unit.size)


def _step(features: jax.Array, state: _Greedy, is_given: jax.Array, limit: int) -> _Greedy:
    """Take the best item, or else a good pair. Given items go first."""
    pending = is_given & ~state.taken
    eligible = jnp.where(pending.any(), pending, ~state.taken)
    best = _best(state.scores, eligible & (state.scores > linalg.noise_level(features) * state.magnitudes))
    # A loop that runs once or never, unlike `cond`, costs nothing under `vmap` when no lane needs it.
    chosen, _ = while_loop(
        lambda search: search[1],
        lambda _: (_good_pair(features, state, eligible, pending), jnp.array(False)),
        (jnp.stack([best, PADDING]).astype(jnp.int32), best < 0),
    )
    taken = state.taken | membership(chosen, len(features))
    fits = (taken | is_given).sum() <= limit
    chosen = jnp.where(fits, chosen, PADDING)

    rows = rows_of(features, chosen)
    (a, b), (c, d) = rows @ state.inner @ rows.T + jnp.diag(chosen < 0)
    inverse = jnp.where(chosen[1] < 0, jnp.array([[1 / a, 0], [0, 0]]), _inverse_of_pair(a, b, c, d))
    left, right = state.inner @ rows.T @ inverse, rows @ state.inner
    projections = features @ jnp.concatenate([left, right.T], axis=1)
    drops = projections[:, :2] * projections[:, 2:]
    new = jnp.where(is_given[chosen], PADDING, chosen)
    return _Greedy(
        inner=state.inner - left @ right,
        scores=state.scores - drops.sum(axis=1),
        magnitudes=state.magnitudes + jnp.abs(drops).sum(axis=1),
        taken=jnp.where(fits, taken, state.taken),
        added=compact(jnp.concatenate([state.added, new]), len(state.added)),
        stuck=size_of(chosen) == 0,
    )


def _inverse_of_pair(a: jax.Array, b: jax.Array, c: jax.Array, d: jax.Array) -> jax.Array:
    """The inverse of [[a, b], [c, d]], where b and c dominate and their product might underflow."""
    return jnp.array([[d / b, -1], [-c / b, a / b]]) / (a * (d / b) - c)


def _best(values: jax.Array, allowed: jax.Array) -> jax.Array:
    return jnp.where(allowed.any(), jnp.argmax(jnp.where(allowed, values, -jnp.inf)), PADDING).astype(jnp.int32)


def _good_pair(features: jax.Array, state: _Greedy, eligible: jax.Array, pending: jax.Array) -> jax.Array:
    """Two items with a large conditional |L_ij|, in O(Md): a strong row of L, its best partner, and that one's best."""
    noise, roots = linalg.noise_level(features), jnp.sqrt(state.magnitudes)

    def partner(item: jax.Array, allowed: jax.Array, preferred: jax.Array) -> jax.Array:
        links = jnp.abs(features @ (linalg.skew_part(state.inner) @ rows_of(features, item)))
        allowed &= (links > noise * roots * roots[item]) & (jnp.arange(len(features)) != item)
        return _best(links, jnp.where((allowed & preferred).any(), allowed & preferred, allowed))

    # A few random combinations of the columns of L estimate the length of every row at once.
    probes = jax.random.normal(jax.random.key(0), (len(features), 8), features.dtype) * ~state.taken[:, None]
    combinations = features.T @ probes
    lengths = jnp.linalg.norm(features @ (state.inner @ combinations), axis=1)
    real = lengths > noise * roots * jnp.linalg.norm(combinations) / len(state.inner) ** 0.5
    second = partner(_best(lengths, eligible & real), ~state.taken, pending)
    first = partner(second, eligible, pending)
    return jnp.where(first >= 0, jnp.stack([first, second]), PADDING)
