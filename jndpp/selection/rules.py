"""Which items a greedy search may take next."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.masks import is_selected
from jndpp.kernels.subsets import compact, membership, size_of, take
from jndpp.numerics.linalg import entry

NO_GROUP = -1


class Quotas(NamedTuple):
    """The `groups` of the items in G groupings, and the `room` that is left in each item's group, both `[M, G]`."""

    groups: jax.Array
    room: jax.Array

    def allows(self, items: jax.Array | None) -> jax.Array:
        groups, room = take(self, items)
        return ((room > 0) | (groups.astype(jnp.result_type(int)) == NO_GROUP)).all(axis=1)

    def after(self, item: jax.Array, counts: jax.Array) -> Self:
        return self._replace(room=self.room - (counts & (self.groups == entry(self.groups, item))))


class Budget(NamedTuple):
    """The `costs` `[M]`, and what is `left` to spend, which is −1 once given items have overdrawn it."""

    costs: jax.Array
    left: jax.Array

    def allows(self, items: jax.Array | None) -> jax.Array:
        return take(self.costs, items) <= self.left

    def after(self, item: jax.Array, counts: jax.Array) -> Self:
        cost = jnp.where(counts, entry(self.costs, item), 0)
        return self._replace(left=jnp.where(cost <= self.left, self.left - cost, -1))


class Rules(NamedTuple):
    """Given items come first. After them, an item must be free and fit all limits. A refused one stays refused.

    Attributes:
        free: `[M]`, False for an item that is taken, given or excluded.
        limits: the `Quotas` and the `Budget`, if there are any. They count the given items from the start.
        pending: `[M]`, the given items that are still to be taken, or None if none were given.
        num_pending: their number.
    """

    free: jax.Array
    limits: tuple[Any, ...]
    pending: jax.Array | None
    num_pending: Any

    @classmethod
    def of(cls, num_items: int, given: jax.Array | None, exclude: jax.Array | None, limits: tuple[Any, ...]) -> Self:
        free = ~is_selected(exclude, None, num_items)
        if given is None:
            return cls(free, limits, None, jnp.int32(0))
        given, pending = compact(given, len(given)), membership(given, num_items)

        def count(at: jax.Array, limits: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(limit.after(entry(given, at), jnp.array(True)) for limit in limits)

        limits = lax.fori_loop(0, size_of(given), count, limits) if limits else limits
        return cls(free & ~pending, limits, pending, pending.sum(dtype=jnp.int32))

    def fits(self, items: jax.Array | None) -> jax.Array:
        """Return which of the `items` may be taken now or after the given ones."""
        fits = take(self.free, items)
        for limit in self.limits:
            fits &= limit.allows(items)
        return fits if self.pending is None else fits | take(self.pending, items)

    def allows(self, items: jax.Array | None) -> jax.Array:
        """Return which of the `items` may be taken next."""
        if self.pending is None:
            return self.fits(items)
        return jnp.where(self.num_pending > 0, take(self.pending, items), self.fits(items))

    def after(self, item: jax.Array, counts: jax.Array) -> Self:
        """Return the rules once `item` is taken, if it `counts`."""

        def without_it(mask: jax.Array) -> jax.Array:
            return lax.dynamic_update_index_in_dim(
                mask, entry(mask, item) & ~counts, item, 0, allow_negative_indices=False
            )

        is_given = jnp.array(False) if self.pending is None else counts & entry(self.pending, item)
        return self._replace(
            free=without_it(self.free),
            limits=tuple(limit.after(item, counts & ~is_given) for limit in self.limits),
            pending=None if self.pending is None else without_it(self.pending),
            num_pending=self.num_pending - is_given,
        )
