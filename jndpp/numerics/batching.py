"""Keeping the result of a `custom_jvp` function batched under `vmap` whenever its derivative is.

`vmap` gives a result a batch axis only if the result is computed from an argument that has one. For a `custom_jvp`
function inside `jit`, it settles that from the function's body alone, before any derivative is taken. If the body
ignores a batched argument that the derivative rule uses, a later gradient through the `vmap` finds a batch axis in the
rule's result where none was planned, and goes wrong. So such a body must appear to use all that its rule uses.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp


def batched_like(value: jax.Array, others: Any) -> jax.Array:
    """Return `value` unchanged, but such that `vmap` batches it if it batches any array in the pytree `others`.

    The result is a selection between `value` and a sum that involves all those arrays, and always selects `value`. So
    their values do not matter, even if they are NaN, and the compiler can drop the sum. `others` must not be empty.
    """

    def term(other: jax.Array) -> jax.Array:
        """Return an array that depends on `other`, has the dtype of `value`, and broadcasts to its shape."""
        if jnp.shape(other) not in ((), value.shape):
            other = jnp.ravel(other)[:1].sum()  # This is the first element, or 0 for an empty array.
        return jnp.asarray(other, value.dtype)

    never_selected = functools.reduce(operator.add, map(term, jax.tree.leaves(others)))
    return jnp.where(True, value, never_selected)
