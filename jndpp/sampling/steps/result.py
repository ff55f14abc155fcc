"""What a sampler returns."""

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


def finish(items: jax.Array, size: jax.Array, num_proposals: Any, ok: jax.Array, width: int) -> Sample:
    """One draw from a sampler's working buffer of `size` items and padding."""
    items = padded_to(ascending(items), width)
    ok = ok & (size <= width) & ~((items[1:] == items[:-1]) & (items[1:] >= 0)).any()
    return failed_unless(ok, Sample(items, size.astype(jnp.int32), jnp.asarray(num_proposals, jnp.int32), ok))


def empty_sample(width: int, ok: bool) -> Sample:
    return Sample(jnp.full(width, PADDING, jnp.int32), jnp.int32(0), jnp.int32(1), jnp.array(ok))


def failed_unless(condition: jax.Array, draw: Sample) -> Sample:
    ok = condition & draw.ok
    return Sample(
        jnp.where(ok[..., None] if jnp.ndim(ok) else ok, draw.items, PADDING),
        jnp.where(ok, draw.size, 0),
        draw.num_proposals,
        ok,
    )
