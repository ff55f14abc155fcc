"""The low-rank part of a `Marginal` as U W Uᵀ with orthonormal U, from which every exact sampler is prepared."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jndpp.inference.factors import map_over_items
from jndpp.inference.marginal import Marginal
from jndpp.kernels.subsets import membership, take
from jndpp.numerics import linalg


class Orthonormal(NamedTuple):
    """U is formed on demand, in the kernel's dtype, so that a sampler can have it in a basis of its own.

    Attributes:
        basis: maps a matrix V `[r, r]`, or None for the identity, to U V `[M, r]`.
        inner: W, `[r, r]`, wide.
    """

    basis: Callable[[jax.Array | None], jax.Array]
    inner: jax.Array
    symmetric: bool
    dtype: Any


def orthonormal(own: Marginal, dtype: Any, without: jax.Array | None = None) -> Orthonormal:
    """Return the process on all items but the subset `without`."""
    factors, (root, whitener) = own.factors, own.whitener(without)
    is_kept = None if without is None else ~membership(without, factors.num_items)

    def basis(change: jax.Array | None) -> jax.Array:
        if factors.features is None:  # F and its whitener are diagonal.
            ones = jnp.sqrt(linalg.diagonal_of(own.gram)) * linalg.diagonal_of(whitener)
            ones = ones if is_kept is None else ones * is_kept
            return (jnp.diag(ones) if change is None else ones[:, None] * change).astype(dtype)
        transform = whitener.T if change is None else linalg.laid_out(whitener.T) @ change

        def of_chunk(items: jax.Array | None) -> jax.Array:
            rows = (own.rows(items) @ transform).astype(dtype)
            return rows if is_kept is None else jnp.where(take(is_kept, items)[:, None], rows, 0)

        return map_over_items(of_chunk, factors.num_items, factors.width)

    if factors.features is None:
        inner = own.inner * jnp.outer(linalg.diagonal_of(root), linalg.diagonal_of(root))
    else:
        inner = linalg.laid_out(root.T) @ own.inner @ root
    return Orthonormal(basis, inner, factors.symmetric, dtype)
