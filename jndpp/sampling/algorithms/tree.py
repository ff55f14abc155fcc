"""Algorithm 3 of Han et al. (2022), after Gillenwater et al. (2019): find each item by descending a binary tree.

Z `[M, r]` holds the eigenvectors of L̂, and E is the chosen set of them. Given the items Y so far, the next item is j
with probability in proportion to Z_{j,E} Q^Y Z_{j,E}ᵀ, where Q^Y projects out the rows Z_{Y,E}. A node holds Σ, the sum
of Z_jᵀ Z_j over its items, so their total weight is ⟨Σ_E, Q^Y⟩ and an item costs O(log M) such products.

`construct_tree` is the paper's CONSTRUCTTREE, `Tree.sample_item` its SAMPLEITEM, and `Tree.draw_projection` the second
loop of its SAMPLEDPP. The choice of E, and Algorithm 2 around it all, are in `steps/rejection.py`.
"""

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
# The number is a round choice, which only bounds the time that a spoilt proposal takes to fail.
_SPARE_DESCENTS = 16


class _Projection(NamedTuple):
    """The state of a draw from the projection DPP.

    Attributes:
        Q: the paper's Q^Y, `[capacity, capacity]`, which is zero where E has padding.
        items: Y, `[capacity]`, with the padding last.
        size: |Y|.
        descents: how many descents have been made, which counts those that found no item.
    """

    Q: jax.Array
    items: jax.Array
    size: jax.Array
    descents: jax.Array


class _Leaf(NamedTuple):
    """The n items of a leaf: their `numbers` `[n]`, `residuals` Z_{j,E} Q^Y `[n, capacity]` and `weights` `[n]`."""

    numbers: jax.Array
    residuals: jax.Array
    weights: jax.Array


@frozen_pytree
class Tree(Rejection):
    """A binary tree over runs of consecutive items.

    A leaf holds 2r items and only left children are stored, so the tree is half the size of the basis.

    Attributes:
        levels: from the root down, `[nodes with two children, r, r]`: the Σ of each such node's left child.
    """

    name = "tree"

    levels: tuple[jax.Array, ...]

    @staticmethod
    def subclass_fields(form: CanonicalForm) -> dict[str, Any]:
        return {"levels": construct_tree(form.basis)}

    @staticmethod
    def cost(work: Workload, kind: Kind) -> float:
        return math.inf  # It does all that the leverage sampler does, and a descent besides.

    def draw_projection(self, key: jax.Array, eigenvectors: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The second loop of SAMPLEDPP: |E| times, draw an item j, add it to Y, and update Q^Y."""
        size_of_E, E = size_of(eigenvectors), jnp.maximum(eigenvectors, 0)

        def add_item(state: _Projection) -> _Projection:
            u = uniform(jax.random.fold_in(key, state.descents), (len(self.levels) + 1,), self.basis.dtype)
            leaf, j = self.sample_item(state.Q, E, size_of_E - state.size, u)
            return _with_item(state, leaf, j)

        def running(state: _Projection) -> jax.Array:
            return (state.size < size_of_E) & (state.descents < size_of_E + _SPARE_DESCENTS)

        Q = jnp.diag(eigenvectors >= 0).astype(self.basis.dtype)
        start = _Projection(Q=Q, items=jnp.full_like(eigenvectors, PADDING), size=jnp.int32(0), descents=jnp.int32(0))
        end = while_loop(running, add_item, start)
        return end.items, end.size == size_of_E

    def sample_item(self, Q: jax.Array, E: jax.Array, num_missing: jax.Array, u: jax.Array) -> tuple[_Leaf, jax.Array]:
        """SAMPLEITEM: from the root, go left with probability p_left / (p_left + p_right), down to a leaf.

        Args:
            Q: Q^Y, `[capacity, capacity]`.
            E: `[capacity]`, the chosen columns of Z, with any column in place of padding.
            num_missing: |E| − |Y|, which is the root's weight tr Q^Y.
            u: `[levels + 1]`, a uniform for the choice within the leaf, and then one for each level.

        Returns:
            The leaf, and the position in it of the item drawn.
        """
        node, p_node = jnp.int32(0), num_missing.astype(self.basis.dtype)
        for level, u_level in zip(self.levels, u[1:], strict=True):
            sigma_left = lax.dynamic_index_in_dim(level, node, keepdims=False)
            p_left = (sigma_left[E][:, E] * Q).sum()
            p_left = jnp.where(node < len(level), p_left, p_node)  # The last node may have only a left child.
            go_right = u_level * p_node > p_left
            node, p_node = 2 * node + go_right, jnp.where(go_right, p_node - p_left, p_left)
        leaf = _weigh_leaf(self.basis, node, Q, E)
        return leaf, pick(leaf.weights, u[0])


def _weigh_leaf(basis: jax.Array, node: jax.Array, Q: jax.Array, E: jax.Array) -> _Leaf:
    """Return the leaf `node` with the weights Z_{j,E} Q^Y Z_{j,E}ᵀ. One that is only rounding error becomes zero."""
    rows, numbers = _leaf_rows(basis, node)
    rows = rows[:, E]
    residuals = rows @ Q
    weights = (residuals**2).sum(axis=1)
    weights = jnp.where(weights > linalg.noise_level(basis) ** 1.5 * (rows**2).sum(axis=1), weights, 0)
    return _Leaf(numbers=numbers, residuals=residuals, weights=weights)


def _with_item(state: _Projection, leaf: _Leaf, j: jax.Array) -> _Projection:
    """Return the state with the leaf's item at position `j` in Y, unless it has no weight.

    Q^Y loses the direction of that item's residual. This rank-one update gives the paper's Q^Y with no inverse.
    """
    found = leaf.weights[j] > 0
    # Projecting a second time removes what rounding left of the earlier items.
    direction = leaf.residuals[j] @ state.Q
    direction = found * direction / linalg.positive_or_one(jnp.linalg.norm(direction))
    items = state.items.at[state.size].set(jnp.where(found, leaf.numbers[j], PADDING))
    Q = state.Q - jnp.outer(direction, direction)
    return _Projection(Q=Q, items=items, size=state.size + found, descents=state.descents + 1)


def _leaf_size(basis: jax.Array) -> int:
    return min(len(basis), 2 * basis.shape[1])


def _leaf_rows(basis: jax.Array, leaf: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the rows `[n, r]` and the numbers `[n]` of a leaf's items.

    The last leaf is moved back to stay inside the array, and has zero rows for the items of the leaf before it.
    """
    size = _leaf_size(basis)
    numbers = jnp.minimum(leaf * size, len(basis) - size) + jnp.arange(size, dtype=jnp.int32)
    return lax.dynamic_slice_in_dim(basis, numbers[0], size) * (numbers >= leaf * size)[:, None], numbers


@compiled
def construct_tree(basis: jax.Array) -> tuple[jax.Array, ...]:
    """CONSTRUCTTREE: return `Tree.levels` for Z = `basis` `[M, r]`.

    It works from the leaves up, with BRANCH's rule that a node's Σ is the sum of its children's.
    """

    def gram(leaf: jax.Array) -> jax.Array:
        rows, _ = _leaf_rows(basis, leaf)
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
