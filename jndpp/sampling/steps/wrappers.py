"""Drawers made from other drawers: with a Bernoulli part added, retried until the size fits, or one of two.

A kernel with a diagonal term is drawn as the union of a low-rank draw and a Bernoulli part, in which each item comes
independently with its own probability p. The first plain draw that has k items is a draw from the k-DPP.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.kernels.subsets import PADDING, compact, distinct, size_of
from jndpp.numerics import devices
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import CHUNK_ELEMENTS, cond, while_loop
from jndpp.numerics.pytrees import exportable, frozen_pytree
from jndpp.sampling.steps.algorithm import Drawer, Kind, Request
from jndpp.sampling.steps.randomness import Table, build_table, uniform
from jndpp.sampling.steps.result import Sample, empty_sample, failed_unless, finish

# The most tries for a fixed size. At the best scale each succeeds with probability about 0.4 / σ, the peak of a normal
# density, for a size of standard deviation σ. So all fail with probability about exp(−800 / σ).
MAX_TRIES = 2000
# Up to this many independent items are all decided one by one. It is a round choice between a pass over the items for
# each draw and the longer program of a table.
_MAX_SINGLY = 4096
_PLAIN_REQUEST = Request(given=None, size=None)


@exportable
class BernoulliTable(NamedTuple):
    """Independent items, drawn with no pass over them.

    An item that comes up a Poisson number of times, with the mean −log(1 − p), comes up at all with probability p.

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

    @classmethod
    def one_by_one(cls, p: jax.Array) -> "BernoulliTable":
        """Return the table that decides every item by its probability in `p` `[M]`, in a pass for each draw."""
        return cls(likeliest_items=jnp.arange(len(p), dtype=jnp.int32), p=p, table=None, rate=None)

    def draw(self, key: jax.Array, width: int) -> tuple[jax.Array, jax.Array]:
        """Return the items drawn, with padding and repeats, and whether they all fitted in the room for `width`."""
        singly_key, rest_key = jax.random.split(key)
        drawn = uniform(singly_key, self.p.shape, self.p.dtype, fine=True) <= self.p
        items = jnp.where(drawn, self.likeliest_items, PADDING)
        items, ok = compact(items, width), size_of(items) <= width
        if self.table is None or self.rate is None:
            return items, ok
        # These are all less likely than `width` others, so in a sample that fits they rarely come up twice.
        u = uniform(rest_key, (2 * width + 32, self.table.depth + 1), self.p.dtype).T
        arrived = jnp.cumsum(-jnp.log(u[0])) < self.rate
        return jnp.concatenate([items, jnp.where(arrived, self.table.draw(0, u[1:]), PADDING)]), ok & ~arrived[-1]


@compiled
def bernoulli_table(p: jax.Array, *, width: int) -> BernoulliTable:
    """Return the table for the probabilities `p` `[M]`, for samples of up to `width` items."""
    if len(p) <= max(_MAX_SINGLY, 4 * width):
        return BernoulliTable.one_by_one(p)
    likeliest, likeliest_items = lax.top_k(p, width)
    # The cap keeps a rate finite at p = 1. It changes a probability by less than the machine epsilon.
    rates = jnp.minimum(-jnp.log1p(-p), -math.log(jnp.finfo(p.dtype).eps) + 5).at[likeliest_items].set(0)
    return BernoulliTable(
        likeliest_items=likeliest_items, p=likeliest, table=build_table(rates[None]), rate=rates.sum()
    )


@frozen_pytree
class WithBernoulli(Drawer):
    """The union of a Bernoulli part and a plain draw from `low_rank`, which has at most `rank` items."""

    low_rank: Drawer
    bernoulli: BernoulliTable
    rank: int = dataclasses.field(metadata={"static": True})

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        return self.draw_around(key, _PLAIN_REQUEST, jnp.full(0, PADDING, jnp.int32), width)

    def draw_around(self, key: jax.Array, request: Request, certain: jax.Array, width: int) -> Sample:
        """Return the union of a low-rank draw for `request`, the Bernoulli part, and the padded subset `certain`."""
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
    """Plain draws from `free` until one has the size wanted, which must lie between `fewest` and `most`.

    The numbers of lanes say how many tries are made side by side. They do not change which try is the first to fit.
    """

    free: Drawer
    fewest: jax.Array
    most: jax.Array
    cpu_lanes: int = dataclasses.field(default=1, metadata={"static": True})
    accelerator_lanes: int = dataclasses.field(default=1, metadata={"static": True})

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        can_fit = (self.fewest <= request.size) & (request.size <= jnp.minimum(self.most, width))

        def in_lanes(lanes: int) -> Callable[[], Sample]:
            return lambda: until_size(
                key, lambda key: self.free.draw(key, _PLAIN_REQUEST, width), request.size, can_fit, width, lanes
            )

        lanes_in_memory = max(1, CHUNK_ELEMENTS // self.free.working_elements(width))
        return devices.by_platform(
            cpu=in_lanes(self.cpu_lanes), accelerator=in_lanes(min(self.accelerator_lanes, lanes_in_memory))
        )

    def working_elements(self, width: int) -> int:
        return self.accelerator_lanes * self.free.working_elements(width)


@frozen_pytree
class Either(Drawer):
    """Draws by `if_true` or `if_false`, as the boolean `choice` says."""

    choice: jax.Array
    if_true: Drawer
    if_false: Drawer

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        return cond(
            self.choice, lambda: self.if_true.draw(key, request, width), lambda: self.if_false.draw(key, request, width)
        )

    def working_elements(self, width: int) -> int:
        return self.if_true.working_elements(width) + self.if_false.working_elements(width)


@frozen_pytree
class ByPlatform(Drawer):
    """Draws by `cpu` or `accelerator`, whichever the program is lowered for. The compiler drops the other."""

    cpu: Drawer
    accelerator: Drawer

    @classmethod
    def of(cls, build: Callable[[bool], Drawer]) -> Drawer:
        """Return the drawer `build(on_cpu)` if the platform is known, and otherwise one that holds both."""
        on_cpu = devices.runs_on_cpu()
        return cls(build(True), build(False)) if on_cpu is None else build(on_cpu)

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        return devices.by_platform(
            cpu=lambda: self.cpu.draw(key, request, width),
            accelerator=lambda: self.accelerator.draw(key, request, width),
        )

    def working_elements(self, width: int) -> int:
        return max(self.cpu.working_elements(width), self.accelerator.working_elements(width))


def until_size(
    key: jax.Array, draw: Callable[[jax.Array], Sample], size: jax.Array, can_fit: Any, width: int, lanes: int = 1
) -> Sample:
    """Return the first of the independent draws `draw(key)` that has this `size`, with `items` `[width]`.

    They are made `lanes` at a time, and `num_proposals` counts them. The result is a failure after `MAX_TRIES`, or at
    once if `can_fit` is False.
    """

    def attempt(last: Sample) -> Sample:
        def numbered(lane: Any) -> Sample:
            return draw(jax.random.fold_in(key, last.num_proposals + lane))

        first: Any = 0
        if lanes == 1:
            tried = numbered(0)
        else:
            draws = jax.vmap(numbered)(jnp.arange(lanes, dtype=jnp.int32))
            first = jnp.argmax((draws.ok & (draws.size == size)).at[-1].set(True)).astype(jnp.int32)
            tried = jax.tree.map(lambda leaf: leaf[first], draws)
        return Sample(
            items=tried.items,
            size=tried.size,
            num_proposals=last.num_proposals + first + 1,
            ok=tried.ok & (tried.size == size),
        )

    nothing = empty_sample(width, ok=False)._replace(num_proposals=jnp.int32(0))
    end = while_loop(lambda last: can_fit & ~last.ok & (last.num_proposals < MAX_TRIES), attempt, nothing)
    return failed_unless(end.ok, end)
