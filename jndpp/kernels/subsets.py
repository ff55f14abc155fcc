"""Subsets inside a program: int32 arrays `[..., width]` of item numbers, with −1 as padding in any position."""

from typing import Any

import jax
import jax.numpy as jnp

PADDING = -1


def in_range(items: jax.Array, num_items: int) -> jax.Array:
    return ((items >= PADDING) & (items < num_items)).all(axis=-1)


def repeated_item(items: jax.Array) -> jax.Array:
    """Return an item that each subset lists twice, or −1."""
    if items.shape[-1] <= 32:  # Comparing all pairs compiles sooner than a sort.
        is_repeat = jnp.tril(items[..., None] == items[..., None, :], -1)
        return jnp.where(is_repeat, items[..., None], PADDING).max(axis=(-2, -1), initial=PADDING)
    ordered = jnp.sort(items, axis=-1)
    return jnp.where(ordered[..., 1:] == ordered[..., :-1], ordered[..., 1:], PADDING).max(axis=-1)


def has_repeat(items: jax.Array) -> jax.Array:
    return repeated_item(items) >= 0


def is_subset(items: jax.Array, num_items: int) -> jax.Array:
    return in_range(items, num_items) & ~has_repeat(items)


def size_of(items: jax.Array) -> jax.Array:
    return (items >= 0).sum(axis=-1, dtype=jnp.int32)


def membership(items: jax.Array, num_items: int) -> jax.Array:
    """Return the mask `[num_items]` of one subset, without any numbers that are out of range."""
    return jnp.zeros(num_items, bool).at[items].set(True, mode="drop", wrap_negative_indices=False)


def take(table: Any, items: jax.Array | None) -> Any:
    """Return the rows of an array or a pytree at `items`, or all for None. Padding reads the first row."""
    if items is None:
        return table
    return jax.tree.map(lambda each: jnp.asarray(each).at[items].get(mode="clip", wrap_negative_indices=False), table)


def entries_of(values: jax.Array, items: jax.Array) -> jax.Array:
    """Return the entries or rows of `values` at `items`, with zeros for padding."""
    return jnp.where(items.reshape(items.shape + (1,) * (values.ndim - 1)) >= 0, take(values, items), 0)


def with_unit_padding(minor: jax.Array, items: jax.Array) -> jax.Array:
    """Return a minor with the identity in the rows and columns of padding, so that it has the same determinant."""
    return jnp.where((items[:, None] >= 0) & (items >= 0), minor, jnp.eye(len(items), dtype=minor.dtype))


def compact(items: jax.Array, width: int) -> jax.Array:
    """Return one subset in its own order with the padding last, cut or padded to `width`."""
    slots = jnp.where(items >= 0, jnp.cumsum(items >= 0, dtype=jnp.int32) - 1, width)
    return jnp.full(width, PADDING, jnp.int32).at[slots].set(items.astype(jnp.int32), mode="drop")


def ascending(items: jax.Array) -> jax.Array:
    """Return the subsets in ascending order, with the padding last."""
    return jnp.sort(items.astype(jnp.uint32), axis=-1).astype(jnp.int32)


def padded_to(items: jax.Array, width: int) -> jax.Array:
    """Return subsets whose padding comes last, cut or padded to `width`."""
    extra = max(0, width - items.shape[-1])
    return jnp.pad(items[..., :width], [(0, 0)] * (items.ndim - 1) + [(0, extra)], constant_values=PADDING)
