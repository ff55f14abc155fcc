"""The tree sampler, which finds each item of a proposal by descending a binary tree: Algorithm 3 of Han et al.

Given the items Y so far, the next is j in proportion to Z_jE Q^Y Z_jEᵀ, where Z has the eigenvectors as columns and Q^Y
projects out the rows of Y. A node holds Σ, the sum of Z_jᵀ Z_j over its items, and so weighs ⟨Σ_E, Q^Y⟩.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.subsets import PADDING, size_of
from jndpp.numerics import linalg
from jndpp.numerics.pytrees import pytree
from jndpp.sampling.randomness import pick, uniform
from jndpp.sampling.rejection import Rejection, residual_floor

# Rounding can lead to a leaf with no weight left. The descent is then repeated, at most this often in a proposal.
_SPARE_DESCENTS = 16


def construct_tree(Z: jax.Array) -> tuple[jax.Array, ...]:
    """CONSTRUCTTREE, from the leaves up: return `Tree.levels`."""

    def sigma_of_leaf(leaf: jax.Array) -> jax.Array:
        return linalg.gram(_leaf(Z, leaf)[0].T)

    num_leaves = math.ceil(len(Z) / _leaf_size(Z))
    if num_leaves == 1:
        return ()
    left = lax.map(sigma_of_leaf, jnp.arange(0, num_leaves, 2, dtype=jnp.int32))
    sigmas = left + lax.map(sigma_of_leaf, jnp.arange(1, num_leaves + num_leaves % 2, 2, dtype=jnp.int32))
    levels = [left[: num_leaves // 2]]
    while len(sigmas) > 1:
        paired = len(sigmas) // 2 * 2
        levels.insert(0, sigmas[:paired:2])
        sigmas = jnp.concatenate([levels[0] + sigmas[1::2], sigmas[paired:]])
    return tuple(levels)


@pytree
class Tree(Rejection):
    """A leaf holds 2r items, and only left children are stored, so the tree takes half the memory of Z.

    Attributes:
        levels: for each depth from the root down, `[nodes with two children, r, r]`: the Σ of their left children.
            Node i has the children 2i and 2i + 1.
    """

    name = "tree"

    levels: tuple[jax.Array, ...]

    @staticmethod
    def index(basis: jax.Array) -> dict[str, Any]:
        return {"levels": construct_tree(basis)}

    def draw_projection(self, key: jax.Array, E: jax.Array) -> jax.Array:
        """The loop of SAMPLEDPP: |E| times, draw an item, add it to Y, and update Q^Y."""
        wanted = size_of(E)

        def add_item(state: Any) -> Any:
            Q, Y, size, descents = state
            u = uniform(jax.random.fold_in(key, descents), (len(self.levels) + 1,), Q.dtype)
            j, residual = self.sample_item(Q, jnp.maximum(E, 0), (wanted - size).astype(Q.dtype), u)
            # A rank-one update spares the paper's inverse. Projecting twice removes what rounding left.
            direction = residual @ Q
            Q -= jnp.outer(direction, direction / linalg.positive_or_one(direction @ direction))
            return Q, Y.at[size].set(j), size + (j >= 0), descents + 1

        start = jnp.diag(E >= 0).astype(self.basis.dtype), jnp.full_like(E, PADDING), jnp.int32(0), jnp.int32(0)
        return lax.while_loop(
            lambda state: (state[2] < wanted) & (state[3] < wanted + _SPARE_DESCENTS), add_item, start
        )[1]

    def sample_item(self, Q: jax.Array, E: jax.Array, weight: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """SAMPLEITEM: from the root, of this `weight`, go left in proportion to the left child's, down to a leaf.

        Returns the item and its projected row, or −1 and zeros if the leaf had no weight.
        """
        node = jnp.int32(0)
        for level, u_level in zip(self.levels, u[1:], strict=True):
            left = jnp.where(node < len(level), (linalg.entry(level, node)[E][:, E] * Q).sum(), weight)
            goes_right = u_level * weight > left
            node, weight = 2 * node + goes_right, jnp.where(goes_right, weight - left, left)
        rows, items = _leaf(self.basis, node)
        residuals = rows[:, E] @ Q
        weights = (residuals**2).sum(axis=1)
        weights = jnp.where(weights > residual_floor(Q) * (rows[:, E] ** 2).sum(axis=1), weights, 0)
        at = pick(weights, u[0])
        return jnp.where(weights[at] > 0, items[at], PADDING), residuals[at] * (weights[at] > 0)


def _leaf_size(Z: jax.Array) -> int:
    return min(len(Z), 2 * Z.shape[1])


def _leaf(Z: jax.Array, leaf: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return a leaf's rows and items. The last is moved back to fit, with zeros for the rows of the one before."""
    size = _leaf_size(Z)
    items = jnp.minimum(leaf * size, len(Z) - size) + jnp.arange(size, dtype=jnp.int32)
    return lax.dynamic_slice_in_dim(Z, items[0], size) * (items >= leaf * size)[:, None], items
