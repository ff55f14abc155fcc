"""The paper's sublinear sampler (Algorithms 2 and 3): each item of a proposal is found by descending a binary tree."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.subsets import PADDING, size_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import while_loop
from jndpp.numerics.pytrees import frozen_pytree
from jndpp.sampling.steps.algorithm import Kind
from jndpp.sampling.steps.form import CanonicalForm, Workload
from jndpp.sampling.steps.randomness import pick, uniform
from jndpp.sampling.steps.rejection import Rejection

# Rounding can lead a descent to an item that has no weight left. It is then repeated, at most this often in a proposal.
_SPARE_DESCENTS = 16


class _Projection(NamedTuple):
    """Loop state. `query` is the paper's Q^Y, which projects out the items chosen so far."""

    query: jax.Array
    items: jax.Array
    size: jax.Array
    descents: jax.Array


@frozen_pytree
class Tree(Rejection):
    """A binary tree over runs of consecutive items.

    A leaf holds 2r items and only left children are stored, so the tree is half the size of the basis.

    Attributes:
        levels: from the root down, `[nodes with two children, r, r]`: Σ uⱼ uⱼᵀ over the items of each left child.
    """

    name = "tree"

    levels: tuple[jax.Array, ...]

    @staticmethod
    def own_fields(form: CanonicalForm) -> tuple[Any, ...]:
        return (_levels(form.basis),)

    @staticmethod
    def cost(work: Workload, kind: Kind) -> float:
        return math.inf  # It does all that the leverage sampler does, and a descent besides.

    def draw_projection(self, key: jax.Array, eigenvectors: jax.Array) -> tuple[jax.Array, jax.Array]:
        basis, wanted = self.basis, size_of(eigenvectors)
        columns = jnp.maximum(eigenvectors, 0)

        def add_item(state: _Projection) -> _Projection:
            u = uniform(jax.random.fold_in(key, state.descents), (len(self.levels) + 1,), basis.dtype)
            node, weight = jnp.int32(0), (wanted - state.size).astype(basis.dtype)
            for level, threshold in zip(self.levels, u[1:], strict=True):
                left_child = lax.dynamic_index_in_dim(level, node, keepdims=False)
                left_weight = (left_child[columns][:, columns] * state.query).sum()
                left_weight = jnp.where(node < len(level), left_weight, weight)
                go_right = threshold * weight > left_weight
                node, weight = 2 * node + go_right, jnp.where(go_right, weight - left_weight, left_weight)

            rows, numbers = _leaf(basis, node)
            rows = rows[:, columns]
            residuals = rows @ state.query
            weights = (residuals**2).sum(axis=1)
            weights = jnp.where(weights > linalg.noise_level(basis) ** 1.5 * (rows**2).sum(axis=1), weights, 0)
            slot = pick(weights, u[0])
            found = weights[slot] > 0
            # Projecting a second time removes what rounding left of the earlier items.
            direction = residuals[slot] @ state.query
            direction = found * direction / linalg.positive_or_one(jnp.linalg.norm(direction))
            items = state.items.at[state.size].set(jnp.where(found, numbers[slot], PADDING))
            query = state.query - jnp.outer(direction, direction)
            return _Projection(query, items, state.size + found, state.descents + 1)

        query = jnp.diag(eigenvectors >= 0).astype(basis.dtype)
        end = while_loop(
            lambda state: (state.size < wanted) & (state.descents < wanted + _SPARE_DESCENTS),
            add_item,
            _Projection(query, jnp.full_like(eigenvectors, PADDING), jnp.int32(0), jnp.int32(0)),
        )
        return end.items, end.size == wanted


def _leaf_size(basis: jax.Array) -> int:
    return min(len(basis), 2 * basis.shape[1])


def _leaf(basis: jax.Array, leaf: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The rows and numbers of a leaf's items. The last leaf is filled up with zero rows."""
    size = _leaf_size(basis)
    numbers = jnp.minimum(leaf * size, len(basis) - size) + jnp.arange(size, dtype=jnp.int32)
    return lax.dynamic_slice_in_dim(basis, numbers[0], size) * (numbers >= leaf * size)[:, None], numbers


@compiled
def _levels(basis: jax.Array) -> tuple[jax.Array, ...]:
    def gram(leaf: jax.Array) -> jax.Array:
        rows, _ = _leaf(basis, leaf)
        return rows.T @ rows

    # Going through the leaves in pairs spares memory: the right ones are never all held at once.
    num_leaves = math.ceil(len(basis) / _leaf_size(basis))
    if num_leaves == 1:
        return ()
    left = lax.map(gram, jnp.arange(0, num_leaves, 2, dtype=jnp.int32))
    sums = left + lax.map(gram, jnp.arange(1, num_leaves + num_leaves % 2, 2, dtype=jnp.int32))
    levels = [left[: num_leaves // 2]]
    while len(sums) > 1:
        num_pairs = len(sums) // 2
        levels.append(sums[: 2 * num_pairs : 2])
        sums = jnp.concatenate([levels[-1] + sums[1::2], sums[2 * num_pairs :]])
    return tuple(reversed(levels))
