"""Subsets of the items 0, ..., M − 1, as arrays of a fixed shape.

JAX needs shapes that do not depend on values. So a subset is an int32 array `[width]` of item numbers, in which unused
slots hold −1, the padding. Padding may stand in any position. Functions that speak of "each subset" or "the subsets"
also take a batch `[..., width]`.

A "mask" is a boolean array `[M]` that is true for the items of a subset. A "selection" is either a subset or a mask,
and its dtype tells which. `num_items` is M.
"""

import jax
import jax.numpy as jnp

PADDING = -1
# Up to this width, repeats are found by comparing all pairs, and above it by sorting. It is a round limit: comparing
# all pairs compiles sooner than a sort, but is quadratic.
_WIDEST_PAIRWISE = 32


def in_range(items: jax.Array, num_items: int) -> jax.Array:
    """Return whether each subset holds only padding and item numbers below `num_items`, `[...]`."""
    return ((items >= PADDING) & (items < num_items)).all(axis=-1)


def has_repeat(items: jax.Array) -> jax.Array:
    """Return whether each subset lists some item twice, `[...]`. Padding does not count."""
    if items.shape[-1] <= _WIDEST_PAIRWISE:
        same_item = (items[..., None] == items[..., None, :]) & (items[..., None] >= 0)
        return jnp.tril(same_item, -1).any(axis=(-2, -1))
    ordered = jnp.sort(items, axis=-1)
    return ((ordered[..., 1:] == ordered[..., :-1]) & (ordered[..., 1:] >= 0)).any(axis=-1)


def is_subset(items: jax.Array, num_items: int) -> jax.Array:
    """Return whether each subset is in range and free of repeats, `[...]`."""
    return in_range(items, num_items) & ~has_repeat(items)


def size_of(items: jax.Array) -> jax.Array:
    """Return the number of slots of each subset that are not padding, `[...]`."""
    return (items >= 0).sum(axis=-1, dtype=jnp.int32)


def membership(items: jax.Array, num_items: int) -> jax.Array:
    """Return the mask `[num_items]` of one subset. Padding and numbers that are out of range are ignored."""
    return jnp.zeros(num_items, bool).at[items].set(True, mode="drop", wrap_negative_indices=False)


def rows_of(features: jax.Array, items: jax.Array) -> jax.Array:
    """Return the rows `[..., width, d]` of `features` `[M, d]` at `items`, with zeros for padding.

    An item out of range gets the last row, so the caller must check `in_range`.
    """
    return jnp.where(items[..., None] >= 0, features.at[items].get(mode="clip", wrap_negative_indices=False), 0)


def entries_of(values: jax.Array, items: jax.Array) -> jax.Array:
    """Return the entries `[..., width]` of `values` `[M]` at `items`, with zeros for padding."""
    return rows_of(values[:, None], items)[..., 0]


def compact(items: jax.Array, width: int) -> jax.Array:
    """Return one subset in its own order with the padding last, cut or padded to `width`."""
    # An item's new slot is the number of items before it. Padding is sent past the end, where it is dropped.
    slots = jnp.where(items >= 0, jnp.cumsum(items >= 0) - 1, width)
    return jnp.full(width, PADDING, jnp.int32).at[slots].set(items, mode="drop")


def ascending(items: jax.Array) -> jax.Array:
    """Return the subsets in ascending order. The padding comes last, since -1 is sorted as an unsigned number."""
    return jnp.sort(items.astype(jnp.uint32), axis=-1).astype(jnp.int32)


def distinct(items: jax.Array) -> jax.Array:
    """Return one subset in ascending order, with padding in place of each repeat."""
    ordered = ascending(items)
    previous = jnp.pad(ordered[:-1], (1, 0), constant_values=PADDING)
    return jnp.where(ordered == previous, PADDING, ordered)


def mask_of(selection: jax.Array, num_items: int) -> jax.Array:
    """Return the mask `[num_items]` of one selection, which is a subset or a mask already."""
    return selection if selection.dtype == bool else membership(selection, num_items)


def is_valid_selection(selection: jax.Array, num_items: int) -> jax.Array:
    """Return whether one selection is a mask, or else a subset with no item out of range. Repeats are allowed."""
    return jnp.array(True) if selection.dtype == bool else in_range(selection, num_items)


def padded_to(items: jax.Array, width: int) -> jax.Array:
    """Return the subsets cut or padded to `width`. Their padding must come last, or a cut may drop items."""
    if items.shape[-1] >= width:
        return items[..., :width]
    return jnp.pad(items, [(0, 0)] * (items.ndim - 1) + [(0, width - items.shape[-1])], constant_values=PADDING)
