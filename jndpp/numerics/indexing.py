"""Reading and writing an array at a scalar index that is computed inside a program and is known to be in range.

`array[index]` and `array.at[index].set(value)` add operations that deal with a negative or out-of-range index. These
functions leave those operations out, which makes programs shorter and quicker to compile.
"""

import jax
from jax import lax


def entry(array: jax.Array, index: jax.Array, axis: int = 0) -> jax.Array:
    """Return the slice of `array` at the scalar `index` along `axis`, without that axis."""
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def with_entry(array: jax.Array, index: jax.Array, value: jax.Array) -> jax.Array:
    """Return `array` with `value` at the scalar `index` of its first axis."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
