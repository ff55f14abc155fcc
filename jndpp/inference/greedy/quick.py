"""The common case in the fewest operations: X = I, no winner is near the span of the others, and none underflows."""

import jax
import jax.numpy as jnp

from jndpp.inference.greedy.search import Found
from jndpp.kernels.parts import Parts
from jndpp.numerics import linalg
from jndpp.numerics.devices import scan

# A winner with less than this share of its squared length left has too few digits for the next step.
_MIN_SHARE = 1e-2


def quick_search(parts: Parts, k: int) -> Found:
    """Incremental Cholesky (Chen, Zhang and Zhou, 2018). If the result is not `ok`, the careful search is needed."""
    features, index, info = parts.features, jnp.arange(parts.num_items, dtype=jnp.int32), jnp.finfo(parts.dtype)
    lengths = (features * features).sum(axis=1) + (0 if parts.diagonal is None else parts.diagonal)
    # With its rounding error added, an item that might be the best wins, and is then found to be in doubt.
    slack = linalg.noise_level(features) * lengths + features.shape[1] * info.tiny

    def step(state: tuple[jax.Array, ...], slot: jax.Array) -> tuple[tuple[jax.Array, ...], jax.Array]:
        factors, squares, qualities = state
        best = jnp.argmax(qualities * (squares + slack)).astype(jnp.int32)
        row, column = (
            jax.lax.dynamic_index_in_dim(*each, keepdims=False) for each in ((features, best, 0), (factors, best, 1))
        )
        factor = (features @ row - column @ factors) * jax.lax.rsqrt(squares[best])
        return (
            factors.at[slot].set(factor),
            squares - factor**2,
            jnp.where(index == best, 0, qualities),
        ), best

    qualities = jnp.exp(parts.qualities() - parts.qualities().max())
    start: tuple[jax.Array, ...] = jnp.zeros((k, parts.num_items), parts.dtype), lengths, qualities
    (factors, _, _), items = scan(step, start, jnp.arange(k))
    left = lengths[items] - (jnp.triu(factors[:, items], 1) ** 2).sum(axis=0)
    gains = parts.qualities()[items] + jnp.log(left)
    sound = (left > _MIN_SHARE * lengths[items]) & (
        qualities[items] * left > info.tiny**0.5 * jnp.maximum(lengths.max(), 1)
    )
    distinct = (items[:, None] == items).sum() == k
    valid = (jnp.isfinite(lengths) & (parts.qualities() < jnp.inf)).all()
    return Found(items, gains[-1], sound.all() & distinct & valid)
