"""The O(Md²) sampler (the paper's Algorithm 1, right side): one scan over the items, deciding each in turn.

The scan takes the items a block at a time. Within a block it runs the algorithm's left side on the block's own small
kernel, and then applies all the rank-one updates to Q as one matrix product.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp import linalg
from jndpp.devices import scan
from jndpp.sampling.form import CanonicalForm
from jndpp.sampling.randomness import uniform
from jndpp.sampling.result import Sample, finish
from jndpp.subsets import PADDING

_BLOCK = 32
# A conditional probability this far outside [0, 1] shows a kernel that is invalid, not one that was rounded.
_SLACK = 1e-2


class Cholesky(NamedTuple):
    """The marginal kernel's `features` `[M, d]` and `inner` matrix `[d, d]`, and the most items a sample can have."""

    features: jax.Array
    inner: jax.Array
    rank: jax.Array


class _Scan(NamedTuple):
    """Loop state. `inner` is the paper's Q, and `lost` is what rounding took from its updates (Kahan summation)."""

    inner: jax.Array
    lost: jax.Array
    items: jax.Array
    size: jax.Array
    ok: jax.Array


def prepare(form: CanonicalForm) -> Cholesky:
    return Cholesky(form.basis, form.marginal, form.rank)


def draw(key: jax.Array, sampler: Cholesky, width: int) -> Sample:
    num_items = len(sampler.features)
    block = min(_BLOCK, num_items)

    def visit(state: _Scan, first: jax.Array) -> tuple[_Scan, None]:
        # The last block is moved back to stay inside the array, and ignores the items that it meets again.
        numbers = jnp.minimum(first, num_items - block) + jnp.arange(block, dtype=jnp.int32)
        rows = lax.dynamic_slice_in_dim(sampler.features, numbers[0], block) * (numbers >= first)[:, None]
        left, right = rows @ state.inner, state.inner @ rows.T
        thresholds = uniform(jax.random.fold_in(key, first), (block,), rows.dtype, fine=True)
        chosen, probs, inverse = _decide(left @ rows.T, thresholds)

        # Over millions of items a single update can fall below the last digit of Q.
        update = -(right @ inverse) @ left - state.lost
        inner = state.inner + update
        # Once the rank is used up, only rounding error could choose another item.
        slots = state.size + jnp.cumsum(chosen) - 1
        chosen &= slots < sampler.rank
        items = state.items.at[jnp.where(chosen, slots, width)].set(numbers, mode="drop")
        ok = state.ok & (jnp.abs(probs - 0.5) <= 0.5 + _SLACK).all()
        return _Scan(inner, (inner - state.inner) - update, items, state.size + chosen.sum(dtype=jnp.int32), ok), None

    nothing = jnp.full(width, PADDING, jnp.int32)
    start = _Scan(sampler.inner, jnp.zeros_like(sampler.inner), nothing, jnp.int32(0), jnp.array(True))
    end, _ = scan(visit, start, block * jnp.arange(math.ceil(num_items / block), dtype=jnp.int32))
    return finish(end.items, end.size, 1, end.ok, width)


def _decide(kernel: jax.Array, thresholds: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Decide the items of a dense marginal kernel K in order.

    Returns the decisions, the probabilities behind them, and (K − diag(not chosen))⁻¹: the algorithm's updates are
    Gaussian elimination, so carrying them out on the decided rows too yields that inverse.
    """
    # Rounding must not reject an item that is certain.
    thresholds = jnp.minimum(thresholds, 1 - linalg.noise_level(kernel))
    index = jnp.arange(len(kernel))

    def eliminate(matrix: jax.Array, item: jax.Array) -> tuple[jax.Array, jax.Array]:
        prob, here = matrix[item, item], index == item
        pivot = jnp.where(thresholds[item] <= prob, prob, prob - 1)
        column, row = jnp.where(here, -1, matrix[:, item]), jnp.where(here, 1, matrix[item]) / pivot
        return jnp.where(here[:, None] | here, 0, matrix) - column[:, None] * row, prob

    inverse, probs = scan(eliminate, kernel, index)
    return thresholds <= probs, probs, inverse
