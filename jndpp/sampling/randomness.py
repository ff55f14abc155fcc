"""Uniforms, weighted choices and coin flips that stay accurate however many outcomes there are.

A float32 uniform has 23 bits. Comparing one with a probability near 1e-7, or searching for one in a cumulative sum
over a million items, is visibly biased.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.subsets import PADDING
from jndpp.numerics import linalg
from jndpp.numerics.loops import while_in_blocks
from jndpp.numerics.pytrees import exportable
from jndpp.numerics.wide import Split, split, widen

_FAN_OUT = 16


def uniform(key: jax.Array, shape: tuple[int, ...], dtype: Any = None) -> jax.Array:
    """Return uniforms on (0, 1], spaced 2⁻³² apart near zero if `dtype` is float32, and otherwise wide and 2⁻⁶⁴ apart.

    A longer first axis starts with the numbers of a shorter one, so a buffer with room to spare changes no draw.
    """
    num_words = 1 if dtype == jnp.float32 else 2
    # One flat array, since XLA unrolls the generator over short axes and then takes three times as long to compile it.
    with jax.threefry_partitionable(True):
        words = jax.random.bits(key, (num_words * math.prod(shape),), jnp.uint32)
    if num_words == 1:
        return (words.astype(dtype).reshape(shape) + 0.5) * 2.0**-32
    high, low = (widen(lax.slice(words, (offset,), words.shape, (2,))).reshape(shape) for offset in (0, 1))
    return (high + (low + 0.5) * 2.0**-32) * 2.0**-32


def pick(weights: jax.Array, u: jax.Array) -> jax.Array:
    """Return an index in proportion to each row of `weights` `[..., n]`. In float32, n must be small."""
    return _pick_cumulative(jnp.cumsum(weights, axis=-1), u)


def _pick_cumulative(cumulative: jax.Array, u: jax.Array) -> jax.Array:
    return (cumulative < u[..., None] * cumulative[..., -1:]).sum(axis=-1, dtype=jnp.int32)


@exportable
class Table(NamedTuple):
    """Distributions over the same outcomes, each a shallow tree in which every level has a uniform of its own.

    Unlike an alias table, it can be built with no loop over the outcomes.

    Attributes:
        levels: from the root down, `[distributions, nodes, 16]`: the running sums over each node's children.
    """

    levels: tuple[jax.Array, ...]

    @classmethod
    def of(cls, weights: jax.Array) -> "Table":
        """Return the table for `weights` `[distributions, outcomes]`."""
        levels: list[jax.Array] = []
        while not levels or weights.shape[1] > 1:
            children = jnp.pad(weights, ((0, 0), (0, -weights.shape[1] % _FAN_OUT))).reshape(len(weights), -1, _FAN_OUT)
            levels.insert(0, jnp.cumsum(children, axis=-1))
            weights = levels[0][..., -1]
        return cls(tuple(levels))

    @property
    def depth(self) -> int:
        return len(self.levels)

    def draw(self, distribution: Any, u: jax.Array) -> jax.Array:
        """Return n outcomes by the uniforms `[depth, n]`, from one `distribution` or from one for each."""
        node = jnp.zeros(u.shape[1], jnp.int32)
        for level, uniforms in zip(self.levels, u, strict=True):
            sums = level.at[distribution, node].get(mode="clip", wrap_negative_indices=False)
            node = node * _FAN_OUT + _pick_cumulative(sums, uniforms)
        return node

    def sample(self, key: jax.Array, distribution: Any, count: int) -> tuple[jax.Array, jax.Array]:
        """Return `count` outcomes, and two uniforms `[2, count]` for each, of which the first is independent of it."""
        u = uniform(key, (self.depth + 1, count), self.levels[0].dtype)
        return self.draw(distribution, u[1:]), u[:2]


@exportable
class Coins(NamedTuple):
    """A coin for each of M items, all flipped in O(log M) for each that comes up heads.

    Item i has a stretch of length −log(1 − p_i) on a line, and comes up if a Poisson process has a point there.
    `ends` is `[M]`, or `[C, M]` for several sets of coins.
    """

    ends: jax.Array | Split

    @classmethod
    def of(cls, lengths: jax.Array, dtype: Any) -> "Coins":
        return cls(split(jnp.cumsum(jnp.minimum(lengths, 40), axis=-1), dtype))

    def flip(self, key: jax.Array, width: int, *row: jax.Array) -> jax.Array:
        """Return the heads as a subset `[width + 1]`, whose last slot is filled only if there are too many."""
        num_items = self.ends.shape[-1]
        waits = -jnp.log(uniform(key, (min(width, num_items) + 1,)))

        def end_of(item: jax.Array) -> jax.Array:
            at = lambda each: each.at[(*row, item)].get(mode="clip", wrap_negative_indices=False)  # noqa: E731
            return widen(jax.tree.map(at, self.ends))

        def next_head(last: jax.Array, count: jax.Array) -> jax.Array:
            point = jnp.where(last < 0, 0, end_of(last)) + linalg.entry(waits, count)

            def halve(bit: jax.Array, passed: jax.Array) -> jax.Array:
                further = passed + (jnp.int32(2 ** (num_items.bit_length() - 1)) >> bit.astype(jnp.int32))
                return jnp.where(end_of(further - 1) <= point, jnp.minimum(further, num_items), passed)

            return jnp.maximum(lax.fori_loop(0, num_items.bit_length(), halve, jnp.int32(0)), last + 1)

        def step(state: Any) -> Any:
            heads, last, count = state
            head = next_head(last, count)
            return heads.at[count].set(jnp.where(head < num_items, head, PADDING)), head, count + 1

        start = jnp.full(len(waits), PADDING, jnp.int32), jnp.int32(-1), jnp.int32(0)
        return while_in_blocks(lambda state: (state[1] < num_items) & (state[2] < len(waits)), step, start)[0]
