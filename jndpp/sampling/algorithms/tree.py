"""The tree sampler, which finds each item of a projection DPP by descending a binary tree over the M items.

This is Algorithm 3 of Han et al., "Scalable Sampling for Nonsymmetric Determinantal Point Processes" (ICLR 2022), "the
paper" below, which follows Gillenwater et al. (2019). It draws the proposals of a rejection sampler, from a symmetric
kernel L̂ of rank r. The base class `Rejection` chooses a set E of L̂'s eigenvectors, and accepts or rejects the result.

Z `[M, r]` has the eigenvectors as its columns, and Z_{j,E} is row j at the columns E. Given the items Y so far, the
next item is j in proportion to its "weight" Z_{j,E} Q^Y Z_{j,E}ᵀ, where

    Q^Y = I − Z_{Y,E}ᵀ (Z_{Y,E} Z_{Y,E}ᵀ)⁻¹ Z_{Y,E}

projects out the rows of Y. Each node of the tree has the r×r matrix Σ, the sum of Z_jᵀ Z_j over its items. The total
weight of those items is then ⟨Σ_E, Q^Y⟩, the sum of the entrywise product, where Σ_E is Σ at the rows and columns E. So
drawing an item costs O(log M) such products.

    In the paper                      Here
    CONSTRUCTTREE and BRANCH          `construct_tree`
    SAMPLEDPP, its loop over items    `Tree.draw_projection`
    SAMPLEITEM                        `Tree.sample_item`

Unlike the paper's tree, a leaf here holds many items, and one of them is drawn directly by its weight. Y and E are
arrays of a fixed length, `capacity`, which the padding −1 fills up.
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
from jndpp.sampling.steps.projection import residual_floor
from jndpp.sampling.steps.randomness import pick, uniform
from jndpp.sampling.steps.rejection import Rejection

# Rounding can lead a descent to a leaf that has no weight left. The descent is then repeated, at most this many times
# in one proposal. The number is a round choice, which only bounds the time that a spoilt proposal takes to fail.
_SPARE_DESCENTS = 16


class _Projection(NamedTuple):
    """The state of a draw from the projection DPP.

    Attributes:
        Q: the paper's Q^Y, `[capacity, capacity]`, which is zero where E has padding.
        items: Y, `[capacity]`, with the padding last.
        size: |Y|.
        descents: how many descents have been made, including those that found no item.
    """

    Q: jax.Array
    items: jax.Array
    size: jax.Array
    descents: jax.Array

    def needs_item(self, size_of_E: jax.Array) -> jax.Array:
        """Return whether to descend again: Y has fewer than |E| items, and the spare descents are not used up."""
        return (self.size < size_of_E) & (self.descents < size_of_E + _SPARE_DESCENTS)


class _Leaf(NamedTuple):
    """The n items of one leaf, given the present Y.

    Attributes:
        numbers: `[n]`, the item numbers j.
        residuals: `[n, capacity]`, their projected rows Z_{j,E} Q^Y.
        weights: `[n]`, their weights, which are the squared lengths of the residuals since Q^Y is a projector.
    """

    numbers: jax.Array
    residuals: jax.Array
    weights: jax.Array


@frozen_pytree
class Tree(Rejection):
    """A rejection sampler whose proposals come from a binary tree. The inherited `basis` is Z.

    A leaf holds 2r consecutive items. Only the Σ of left children is stored, since a right child's weight is that of
    its parent less that of its sibling. So there are about M / 2r matrices, which take half the memory of Z.

    The nodes at each depth are numbered from 0, and node i has the children 2i and 2i + 1. The last node at a depth may
    have only a left child.

    Attributes:
        levels: for each depth from the root down, an array `[nodes with two children, r, r]` of their left children's
            Σ.
    """

    name = "tree"

    levels: tuple[jax.Array, ...]

    @staticmethod
    def subclass_fields(form: CanonicalForm) -> dict[str, Any]:
        """Return the field that this class adds to `Rejection`: the tree over the eigenvectors `form.basis`."""
        return {"levels": construct_tree(form.basis)}

    @staticmethod
    def cost(work: Workload, kind: Kind) -> float:
        """Return infinity, so that `method="auto"` never takes the tree. The leverage sampler needs no descents."""
        return math.inf

    def draw_projection(self, key: jax.Array, eigenvectors: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The second loop of SAMPLEDPP: |E| times, draw an item j, add it to Y, and update Q^Y.

        `eigenvectors` `[capacity]` is E, followed by padding. Returns Y `[capacity]`, and whether it has all |E| items.
        """
        size_of_E, E = size_of(eigenvectors), jnp.maximum(eigenvectors, 0)

        def add_item(state: _Projection) -> _Projection:
            u = uniform(jax.random.fold_in(key, state.descents), (len(self.levels) + 1,), self.basis.dtype)
            leaf, j = self.sample_item(state.Q, E, size_of_E - state.size, u)
            return _with_item(state, leaf, j)

        Q = jnp.diag(eigenvectors >= 0).astype(self.basis.dtype)  # Q^Y for an empty Y is the identity on E.
        start = _Projection(Q=Q, items=jnp.full_like(eigenvectors, PADDING), size=jnp.int32(0), descents=jnp.int32(0))
        end = while_loop(lambda state: state.needs_item(size_of_E), add_item, start)
        return end.items, end.size == size_of_E

    def sample_item(self, Q: jax.Array, E: jax.Array, num_missing: jax.Array, u: jax.Array) -> tuple[_Leaf, jax.Array]:
        """SAMPLEITEM: from the root, go left with probability p_left / (p_left + p_right), down to a leaf.

        Args:
            Q: Q^Y, `[capacity, capacity]`.
            E: `[capacity]`, the chosen columns of Z, with any column in place of padding.
            num_missing: |E| − |Y|, which is the root's weight tr Q^Y.
            u: `[len(levels) + 1]`, a uniform for the choice within the leaf, and then one for each level.

        Returns:
            The leaf, and the position in it of the item drawn.
        """
        node, p_node = jnp.int32(0), num_missing.astype(self.basis.dtype)
        for level, u_level in zip(self.levels, u[1:], strict=True):
            p_left = _weight_of_left_child(level, node, p_node, Q, E)
            go_right = u_level * p_node > p_left  # The node's weight p_node is p_left + p_right.
            node, p_node = 2 * node + go_right, jnp.where(go_right, p_node - p_left, p_left)
        leaf = _weigh_leaf(self.basis, node, Q, E)
        return leaf, pick(leaf.weights, u[0])


def _weight_of_left_child(
    level: jax.Array, node: jax.Array, p_node: jax.Array, Q: jax.Array, E: jax.Array
) -> jax.Array:
    """Return p_left = ⟨Σ_E, Q^Y⟩, for the Σ of the left child of the `node` in this `level` of `Tree.levels`.

    A node that has only a left child is not stored, and passes all its own weight `p_node` on to that child.
    """
    sigma_left = lax.dynamic_index_in_dim(level, node, keepdims=False)
    p_left = (sigma_left[E][:, E] * Q).sum()
    return jnp.where(node < len(level), p_left, p_node)


def _weigh_leaf(basis: jax.Array, node: jax.Array, Q: jax.Array, E: jax.Array) -> _Leaf:
    """Return the items of the leaf number `node`. A weight that is only rounding error is set to zero."""
    rows, numbers = _leaf_rows(basis, node)
    rows = rows[:, E]
    residuals = rows @ Q
    weights = (residuals**2).sum(axis=1)
    weights = jnp.where(weights > residual_floor(basis) * (rows**2).sum(axis=1), weights, 0)
    return _Leaf(numbers=numbers, residuals=residuals, weights=weights)


def _with_item(state: _Projection, leaf: _Leaf, j: jax.Array) -> _Projection:
    """Return the state after a descent that ended at position `j` of the `leaf`. That item joins Y if it has weight.

    For the item's residual q, scaled to unit length, Q^Y ← Q^Y − qᵀ q. This gives the paper's Q^Y with no inverse.
    """
    found = leaf.weights[j] > 0
    # Projecting a second time removes what rounding left of the earlier items.
    direction = leaf.residuals[j] @ state.Q
    direction = found * direction / linalg.positive_or_one(jnp.linalg.norm(direction))
    items = state.items.at[state.size].set(jnp.where(found, leaf.numbers[j], PADDING))
    Q = state.Q - jnp.outer(direction, direction)
    return _Projection(Q=Q, items=items, size=state.size + found, descents=state.descents + 1)


def _leaf_size(basis: jax.Array) -> int:
    """Return the number of items in a leaf, for Z = `basis` `[M, r]`: 2r, or M if that is fewer."""
    return min(len(basis), 2 * basis.shape[1])


def _leaf_rows(basis: jax.Array, leaf: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the rows `[n, r]` of Z and the item numbers `[n]` for the leaf number `leaf`.

    The last leaf may have fewer than n items. Its slice is moved back to stay inside the array, and the rows that
    belong to the leaf before it are set to zero. A leaf number beyond the last gives only zeros.
    """
    size = _leaf_size(basis)
    numbers = jnp.minimum(leaf * size, len(basis) - size) + jnp.arange(size, dtype=jnp.int32)
    return lax.dynamic_slice_in_dim(basis, numbers[0], size) * (numbers >= leaf * size)[:, None], numbers


@compiled
def construct_tree(basis: jax.Array) -> tuple[jax.Array, ...]:
    """CONSTRUCTTREE: return `Tree.levels` for Z = `basis` `[M, r]`. A tree of one leaf has no levels.

    BRANCH recurses from the root. This works from the leaves up, by the same rule: a node's Σ is the sum of its
    children's.
    """

    def sigma_of_leaf(leaf: jax.Array) -> jax.Array:
        rows, _ = _leaf_rows(basis, leaf)
        return rows.T @ rows

    num_leaves = math.ceil(len(basis) / _leaf_size(basis))
    if num_leaves == 1:
        return ()
    # The even-numbered leaves are the left children. An odd number of leaves gets a last right leaf with Σ = 0.
    left_leaves = lax.map(sigma_of_leaf, jnp.arange(0, num_leaves, 2, dtype=jnp.int32))
    right_leaves = lax.map(sigma_of_leaf, jnp.arange(1, num_leaves + num_leaves % 2, 2, dtype=jnp.int32))
    sigmas = left_leaves + right_leaves
    levels = [left_leaves[: num_leaves // 2]]
    # `sigmas` has the Σ of every node at one depth. Pair them into their parents, and carry an odd one up as it is.
    while len(sigmas) > 1:
        num_pairs = len(sigmas) // 2
        left_children = sigmas[: 2 * num_pairs : 2]
        levels.append(left_children)
        sigmas = jnp.concatenate([left_children + sigmas[1::2], sigmas[2 * num_pairs :]])
    return tuple(reversed(levels))
