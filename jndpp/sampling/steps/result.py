"""`Sample`, which every sampler returns, and the functions that put a sampler's last state into that shape.

A sampler cannot raise under `jit`. So a draw that went wrong is returned as a failure: an empty set with `ok` False.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jndpp.kernels.subsets import PADDING, ascending, padded_to
from jndpp.numerics.pytrees import exportable


@exportable
class Sample(NamedTuple):
    """Draws from `sample`. A failed draw is never cut short: it has `ok` False, size 0 and only padding.

    Attributes:
        items: int32 `[*shape, width]`, item numbers in ascending order, then -1.
        size: int32 `[*shape]`, the number of items.
        num_proposals: int32 `[*shape]`, how many whole subsets were drawn to get this one.
        ok: bool `[*shape]`. False if the draw overflowed `max_size`, ran out of tries, met a NaN or was impossible.

    >>> draws = jndpp.sample(jax.random.key(0), jndpp.from_features(jnp.eye(3)), shape=(5,))
    >>> draws.items.shape, bool(draws.ok.all())
    ((5, 3), True)
    """

    items: jax.Array
    size: jax.Array
    num_proposals: jax.Array
    ok: jax.Array


def finish(items: jax.Array, size: jax.Array, *, num_proposals: Any, ok: jax.Array, width: int) -> Sample:
    """Return one draw as a `Sample` of this `width`, with its items sorted.

    `items` is the sampler's own buffer, of any length, which holds `size` items and the padding −1 in any order. The
    draw is a failure unless the sampler found it `ok`, it fits in the width, and it repeats no item.
    """
    items = padded_to(ascending(items), width)  # The padding is sorted last, and the array is cut or filled to `width`.
    ok = ok & (size <= width) & ~((items[1:] == items[:-1]) & (items[1:] >= 0)).any()
    return failed_unless(
        ok, Sample(items=items, size=size.astype(jnp.int32), num_proposals=jnp.asarray(num_proposals, jnp.int32), ok=ok)
    )


def empty_sample(width: int, ok: bool) -> Sample:
    """Return the empty set as one draw of this `width`."""
    return Sample(
        items=jnp.full(width, PADDING, jnp.int32), size=jnp.int32(0), num_proposals=jnp.int32(1), ok=jnp.array(ok)
    )


def failed_unless(condition: jax.Array, draw: Sample) -> Sample:
    """Return `draw`, one draw or a batch, made into a failure wherever `condition` or its own `ok` is False."""
    ok = condition & draw.ok
    return Sample(
        items=jnp.where(ok[..., None] if jnp.ndim(ok) else ok, draw.items, PADDING),
        size=jnp.where(ok, draw.size, 0),
        num_proposals=draw.num_proposals,
        ok=ok,
    )
