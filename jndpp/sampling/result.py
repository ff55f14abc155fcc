"""`Sample`, and the steps that every sampler ends with."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.subsets import PADDING, ascending, padded_to, size_of
from jndpp.numerics.loops import zeros_like_result
from jndpp.numerics.pytrees import exportable
from jndpp.numerics.status import Fault, Status, fault

MAX_TRIES = 2000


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


def drawn(items: jax.Array, ok: Any, num_proposals: Any = 1) -> Sample:
    """Return one draw whose items are still in any order, and of any width."""
    return Sample(items.astype(jnp.int32), size_of(items), jnp.asarray(num_proposals, jnp.int32), jnp.asarray(ok))


def united(draw: Sample, *others: jax.Array | None) -> Sample:
    """Return `draw` with the items of more subsets."""
    if not (more := [each for each in others if each is not None]):
        return draw
    items = ascending(jnp.concatenate([draw.items, *more]))
    items = jnp.where(items == jnp.pad(items[:-1], (1, 0), constant_values=PADDING), PADDING, items)
    return drawn(items, draw.ok, draw.num_proposals)


def finished(draw: Sample, width: int, is_possible: Any = True) -> Sample:
    """Return `draw` as `sample` gives it, but with the padding of this `width`."""
    items = padded_to(ascending(draw.items), width)
    ok = draw.ok & is_possible & (draw.size <= width) & ~((items[1:] == items[:-1]) & (items[1:] >= 0)).any()
    return Sample(jnp.where(ok, items, PADDING), jnp.where(ok, draw.size, 0), draw.num_proposals, ok)


def until_accepted(
    key: jax.Array, attempt: Callable[[jax.Array], tuple[Sample, jax.Array]], is_possible: jax.Array
) -> tuple[Sample, Fault]:
    """Repeat `attempt`, which gives a draw and whether to keep it, and count the tries."""

    def again(state: tuple[Any, ...]) -> tuple[Any, ...]:
        return *attempt(jax.random.fold_in(key, state[2])), state[2] + 1

    start = *zeros_like_result(attempt, key), jnp.int32(0)
    draw, is_kept, tries = lax.while_loop(lambda state: is_possible & ~state[1] & (state[2] < MAX_TRIES), again, start)
    return draw._replace(num_proposals=tries, ok=draw.ok & is_kept), fault(~is_kept, Status.UNLIKELY_SIZE)
