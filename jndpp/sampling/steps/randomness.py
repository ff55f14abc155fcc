"""Uniforms and weighted choices that stay accurate in float32, however many outcomes there are.

A float32 uniform has 23 bits. Comparing one with a probability near 1e-7, or searching for one in a cumulative sum
over a million items, is visibly biased. So `uniform` makes numbers that have more bits near zero, and a `Table` splits
one choice among many outcomes into a few choices among 16, each with a uniform of its own.

Each choice among 16 still rounds its running sums. So a child's probability, given its node, can be off by about the
machine epsilon, and one far below that may never be picked.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled
from jndpp.numerics.pytrees import exportable

# Each level of a table picks among at most this many outcomes, with a uniform of its own. A larger number makes fewer
# levels, but longer sums to round and to search.
_FAN_OUT = 16


def uniform(key: jax.Array, shape: tuple[int, ...], dtype: Any, *, fine_near_zero: bool = False) -> jax.Array:
    """Return uniforms on (0, 1]. Their spacing near zero is 2⁻³², or 2⁻⁶⁴ with `fine_near_zero` or in float64.

    The numbers are a random integer of one or two 32-bit words, plus a half, over 2³² or 2⁶⁴. A small one therefore
    keeps its low bits, which rounding takes from a large one.

    A longer first axis starts with the numbers of a shorter one. So a caller may ask for more than it needs, as it does
    for a buffer with room to spare, without changing its draw.
    """
    num_words = 1 if not fine_near_zero and dtype == jnp.float32 else 2
    # One flat array, since XLA unrolls the generator over short axes and then takes three times as long to compile it.
    with jax.threefry_partitionable(True):  # Each word then depends on its position alone.
        words = jax.random.bits(key, (num_words * math.prod(shape),), jnp.uint32).astype(dtype)
    if num_words == 1:
        return (words.reshape(shape) + 0.5) * 2.0**-32
    high, low = (lax.slice(words, (offset,), words.shape, (2,)).reshape(shape) for offset in (0, 1))
    return (high + (low + 0.5) * 2.0**-32) * 2.0**-32


def pick(weights: jax.Array, u: jax.Array) -> jax.Array:
    """Return random indices `[...]`, each drawn in proportion to its row of `weights` `[..., n]`, by uniforms `u`.

    This inverts the cumulative distribution at `u` `[...]`. That is accurate for a small n only: `Table` serves any n.
    """
    return pick_cumulative(jnp.cumsum(weights, axis=-1), u)


def pick_cumulative(cumulative: jax.Array, u: jax.Array) -> jax.Array:
    """Return the indices `[...]` that `pick` would, given the running sums `cumulative` `[..., n]` of the weights."""
    return (cumulative < u[..., None] * cumulative[..., -1:]).sum(axis=-1, dtype=jnp.int32)


@exportable
class Table(NamedTuple):
    """Several distributions over the same outcomes, each held as a shallow tree whose leaves are the outcomes.

    A node weighs as much as the leaves below it. A draw starts at the root, and at each level picks a child in
    proportion to its weight. Unlike an alias table, the tree can be built under `jit` with no loop over the outcomes.

    Attributes:
        levels: one array `[distributions, nodes, _FAN_OUT]` for each level, from the root down. It holds the running
            sums of the probabilities of each node's children. Child c of node j is node j · _FAN_OUT + c of the next.
    """

    levels: tuple[jax.Array, ...]

    @property
    def depth(self) -> int:
        return len(self.levels)

    def draw(self, distribution: Any, u: jax.Array) -> jax.Array:
        """Return n random outcomes `[n]`, from the uniforms `u` `[depth, n]`.

        `distribution` says which distribution to draw from. It is one index for all n draws, or `[n]` for one each.
        """
        node = jnp.zeros(u.shape[1], jnp.int32)
        for level, uniforms in zip(self.levels, u, strict=True):
            node = node * level.shape[-1] + pick_cumulative(level.at[distribution, node].get(mode="clip"), uniforms)
        return node


def build_table(weights: jax.Array) -> Table:
    """Return the table that draws by `weights` `[distributions, outcomes]`, in little more memory than theirs."""
    levels: list[jax.Array] = []
    while not levels or weights.shape[1] > 1:
        num_nodes = math.ceil(weights.shape[1] / _FAN_OUT)
        padded = jnp.pad(weights, ((0, 0), (0, num_nodes * _FAN_OUT - weights.shape[1])))
        children = padded.reshape(len(weights), num_nodes, _FAN_OUT)
        weights = children.sum(axis=-1)
        levels.append(jnp.cumsum(children / linalg.positive_or_one(weights)[..., None], axis=-1))
    return Table(tuple(reversed(levels)))


def pick_by_weight(key: jax.Array, weights: jax.Array) -> jax.Array:
    """Return one random index, a scalar, drawn in proportion to `weights` `[n]`. It is accurate for any n."""
    table = build_table(weights[None])
    return table.draw(0, uniform(key, (table.depth, 1), weights.dtype))[0]


@compiled
def leverage_table(basis: jax.Array) -> Table:
    """Return the table that draws a row of `basis` `[M, r]` in proportion to its squared length, its leverage score."""
    return build_table((basis**2).sum(axis=1)[None])
