"""Drawers made from other drawers: with a diagonal's Bernoulli part added, and retried until the size fits."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.subsets import PADDING, compact, distinct, size_of
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import while_loop
from jndpp.numerics.pytrees import exportable, frozen_pytree
from jndpp.sampling.steps.algorithm import Drawer, Kind, Request
from jndpp.sampling.steps.randomness import Table, build_table, uniform
from jndpp.sampling.steps.result import Sample, empty_sample, failed_unless, finish

# Tries for a fixed size. Each succeeds with probability about 0.4 / (the standard deviation of the size).
MAX_TRIES = 2000
# Up to this many independent items are all decided one by one.
_MAX_SINGLY = 4096
_FREE = Request(None, None)


@exportable
class BernoulliTable(NamedTuple):
    """Independent items, drawn with no pass over them: item i comes up in a Poisson number of draws.

    Attributes:
        likeliest_items: the likeliest items, whose rates could be huge, and which are decided one by one instead.
        p: their probabilities.
        table: the other items, in proportion to their rates −log(1 − p); None if there are none.
        rate: the sum of those rates.
    """

    likeliest_items: jax.Array
    p: jax.Array
    table: Table | None
    rate: jax.Array | None

    def draw(self, key: jax.Array, width: int) -> tuple[jax.Array, jax.Array]:
        """Items with padding and repeats, and whether they all fitted in."""
        singly_key, rest_key = jax.random.split(key)
        drawn = uniform(singly_key, self.p.shape, self.p.dtype, fine=True) <= self.p
        items = jnp.where(drawn, self.likeliest_items, PADDING)
        items, ok = compact(items, width), size_of(items) <= width
        if self.table is None or self.rate is None:
            return items, ok
        # These are all less likely than `width` others, so in a sample that fits they rarely come up twice.
        u = uniform(rest_key, (self.table.depth + 1, 2 * width + 32), self.p.dtype)
        arrived = jnp.cumsum(-jnp.log(u[0])) < self.rate
        return jnp.concatenate([items, jnp.where(arrived, self.table.draw(0, u[1:]), PADDING)]), ok & ~arrived[-1]


@compiled
def bernoulli_table(p: jax.Array, *, width: int) -> BernoulliTable:
    if len(p) <= max(_MAX_SINGLY, 4 * width):
        return BernoulliTable(jnp.arange(len(p), dtype=jnp.int32), p, None, None)
    likeliest, likeliest_items = lax.top_k(p, width)
    rates = jnp.minimum(-jnp.log1p(-p), -math.log(jnp.finfo(p.dtype).eps) + 5).at[likeliest_items].set(0)
    return BernoulliTable(likeliest_items, likeliest, build_table(rates[None]), rates.sum())


@frozen_pytree
class WithBernoulli(Drawer):
    """The union of a Bernoulli part and a plain draw from `low_rank`, which has at most `rank` items."""

    low_rank: Drawer
    bernoulli: BernoulliTable
    rank: int = dataclasses.field(metadata={"static": True})

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        return self.draw_around(key, _FREE, jnp.full(0, PADDING, jnp.int32), width)

    def draw_around(self, key: jax.Array, request: Request, certain: jax.Array, width: int) -> Sample:
        """With `request` made of the low-rank draw, and with the `certain` items added."""
        draw_key, bernoulli_key = jax.random.split(key)
        drawn = self.low_rank.draw(draw_key, request, min(width, self.rank))
        independent, fitted = self.bernoulli.draw(bernoulli_key, width)
        items = distinct(jnp.concatenate([drawn.items, independent, certain]))
        return finish(items, size_of(items), drawn.num_proposals, drawn.ok & fitted, width)

    def working_elements(self, width: int) -> int:
        return self.low_rank.working_elements(min(width, self.rank)) + 8 * len(self.bernoulli.p) + 200 * width

    def gains_from_threads(self, kind: Kind, width: int) -> bool:
        return self.low_rank.gains_from_threads(kind, min(width, self.rank))


@frozen_pytree
class UntilSize(Drawer):
    """Plain draws from `free` until one has the size wanted, which must lie between `fewest` and `most`."""

    free: Drawer
    fewest: jax.Array
    most: jax.Array
    lanes: int = dataclasses.field(default=1, metadata={"static": True})

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        hopeful = (self.fewest <= request.size) & (request.size <= jnp.minimum(self.most, width))
        return until_size(key, lambda key: self.free.draw(key, _FREE, width), request.size, hopeful, width, self.lanes)

    def working_elements(self, width: int) -> int:
        return self.lanes * self.free.working_elements(width)


def until_size(
    key: jax.Array, draw: Callable[[jax.Array], Sample], size: jax.Array, hopeful: Any, width: int, lanes: int = 1
) -> Sample:
    """The first of independent draws that has this size. They are made `lanes` at a time, and none unless `hopeful`."""

    def attempt(last: Sample) -> Sample:
        own = jax.random.fold_in(key, last.num_proposals)
        first: Any = 0
        if lanes == 1:
            tried = draw(own)
        else:
            draws = jax.vmap(draw)(jax.random.split(own, lanes))
            first = jnp.argmax((draws.ok & (draws.size == size)).at[-1].set(True)).astype(jnp.int32)
            tried = jax.tree.map(lambda leaf: leaf[first], draws)
        return Sample(tried.items, tried.size, last.num_proposals + first + 1, tried.ok & (tried.size == size))

    nothing = empty_sample(width, ok=False)._replace(num_proposals=jnp.int32(0))
    end = while_loop(lambda last: hopeful & ~last.ok & (last.num_proposals < MAX_TRIES), attempt, nothing)
    return failed_unless(end.ok, end)
