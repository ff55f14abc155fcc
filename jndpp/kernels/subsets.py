"""Subsets: int32 arrays `[..., width]` of item numbers, with -1 as padding in any position."""

import jax
import jax.numpy as jnp

PADDING = -1


def in_range(items: jax.Array, num_items: int) -> jax.Array:
    """Return whether each subset holds only padding and item numbers below `num_items`, `[...]`."""
    return ((items >= PADDING) & (items < num_items)).all(axis=-1)


def has_repeat(items: jax.Array) -> jax.Array:
    if items.shape[-1] <= 32:  # A round limit: comparing all pairs compiles sooner than a sort, but is quadratic.
        return jnp.tril((items[..., None] == items[..., None, :]) & (items[..., None] >= 0), -1).any(axis=(-2, -1))
    ordered = jnp.sort(items, axis=-1)
    return ((ordered[..., 1:] == ordered[..., :-1]) & (ordered[..., 1:] >= 0)).any(axis=-1)


def is_subset(items: jax.Array, num_items: int) -> jax.Array:
    """Return whether each subset is in range and free of repeats, `[...]`."""
    return in_range(items, num_items) & ~has_repeat(items)


def size_of(items: jax.Array) -> jax.Array:
    return (items >= 0).sum(axis=-1, dtype=jnp.int32)


def membership(items: jax.Array, num_items: int) -> jax.Array:
    """Return the mask `[num_items]` of one subset."""
    return jnp.zeros(num_items, bool).at[items].set(True, mode="drop", wrap_negative_indices=False)


def rows_of(features: jax.Array, items: jax.Array) -> jax.Array:
    """Return the rows `[..., width, d]` of `features` `[M, d]` at `items`, with zeros for padding."""
    return jnp.where(items[..., None] >= 0, features.at[items].get(mode="clip", wrap_negative_indices=False), 0)


def entries_of(values: jax.Array, items: jax.Array) -> jax.Array:
    """Return the entries `[..., width]` of `values` `[M]` at `items`, with zeros for padding."""
    return rows_of(values[:, None], items)[..., 0]


def compact(items: jax.Array, width: int) -> jax.Array:
    """Return one subset in its own order with the padding last, cut or padded to `width`."""
    slots = jnp.where(items >= 0, jnp.cumsum(items >= 0) - 1, width)
    return jnp.full(width, PADDING, jnp.int32).at[slots].set(items, mode="drop")


def ascending(items: jax.Array) -> jax.Array:
    """Return the subsets in ascending order. The padding comes last, since -1 is sorted as an unsigned number."""
    return jnp.sort(items.astype(jnp.uint32), axis=-1).astype(jnp.int32)


def distinct(items: jax.Array) -> jax.Array:
    """Return one subset in ascending order, with padding in place of each repeat."""
    ordered = ascending(items)
    return jnp.where(ordered == jnp.pad(ordered[:-1], (1, 0), constant_values=PADDING), PADDING, ordered)


def mask_of(selection: jax.Array, num_items: int) -> jax.Array:
    """Return the mask `[num_items]` of one selection, which is a subset or a mask already."""
    return selection if selection.dtype == bool else membership(selection, num_items)


def is_valid_selection(selection: jax.Array, num_items: int) -> jax.Array:
    """Whether a selection is a mask, or a subset with no item out of range."""
    return jnp.array(True) if selection.dtype == bool else in_range(selection, num_items)


def padded_to(items: jax.Array, width: int) -> jax.Array:
    """Return the subsets cut or padded to `width`. Their padding must come last, or a cut may drop items."""
    if items.shape[-1] >= width:
        return items[..., :width]
    return jnp.pad(items, [(0, 0)] * (items.ndim - 1) + [(0, width - items.shape[-1])], constant_values=PADDING)
