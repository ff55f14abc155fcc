"""Samplers that are built from other samplers.

A `Drawer` is any object whose `draw(key, request, width)` returns one `Sample` of at most `width` items. The request
may name given items, which the sample must contain, and a size. A "plain" draw has neither. The wrappers are:

- `WithBernoulli`, for a kernel with a diagonal term. A sample of L = diag(δ) + B, where B has low rank, is the union of
  two independent sets: a "Bernoulli part", which holds each item j independently with probability pⱼ = δⱼ / (1 + δⱼ),
  and a sample of the low-rank kernel D B D with D = diag(1 + δ)^−½. The caller supplies p and the low-rank sampler.
  `BernoulliTable` draws the Bernoulli part.
- `UntilSize` and `until_size`, which repeat a draw until it has k items. The k-DPP is the DPP given that |Y| = k, so
  the first plain draw of that size is an exact draw from the k-DPP.
- `Either` and `ByPlatform`, which hold two samplers where the choice between them cannot be made during tracing.

M is the number of items. A subset is an array of item numbers that the padding −1 fills up. Each wrapper's
`working_elements` estimates how many array elements one draw needs, which limits how many are made side by side.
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

# The most tries for a fixed size. If the kernel is scaled so that this size is the mean, and the size has the standard
# deviation σ, a try succeeds with probability about 0.4 / σ, the peak of a normal density. So all tries fail with
# probability about exp(−800 / σ).
MAX_TRIES = 2000
# Up to this many items, a Bernoulli part decides every item with a uniform of its own. It is a round choice between a
# pass over the items for each draw and the longer program of a table.
_MAX_ONE_BY_ONE = 4096
# It also does so up to this many items for each place in a sample, since drawing by a table takes several uniforms for
# each place.
_MAX_ONE_BY_ONE_PER_PLACE = 4
# A draw by a table has room for twice `width` arrivals and this many more, which is a round margin for repeats. Repeats
# are few if a sample is likely to fit in `width`: the `width` items outside the table are likelier than any in it, so
# if those in it had p near 1, a sample would overflow anyway.
_SPARE_ARRIVALS = 32
# A rate −log(1 − p) is capped at this much above −log(eps), so that it is finite at p = 1. The cap changes a
# probability by at most e⁻⁵ times the machine epsilon eps.
_RATE_MARGIN = 5
_PLAIN_REQUEST = Request(given=None, size=None)


@exportable
class BernoulliTable(NamedTuple):
    """Draws a set that holds each item j independently with probability pⱼ, with no pass over the M items.

    Let item j "arrive" a Poisson number of times, with the mean −log(1 − pⱼ), which is called its rate. It then arrives
    at least once with probability pⱼ. Such independent counts can be drawn together: the total number of arrivals is
    Poisson with the sum of the rates as its mean, and each arrival is item j in proportion to j's rate.

    An item with pⱼ near 1 has a large rate, and would arrive many times. So the likeliest items are left out of that
    process, and are decided one by one.

    Attributes:
        likeliest_items: `[n]`, the items that are decided one by one.
        p: `[n]`, their probabilities.
        table: draws one of the other items in proportion to its rate. It is None if all items are decided one by one.
        rate: the sum of the other items' rates, or None likewise.
    """

    likeliest_items: jax.Array
    p: jax.Array
    table: Table | None
    rate: jax.Array | None

    @classmethod
    def one_by_one(cls, p: jax.Array) -> "BernoulliTable":
        """Return the sampler that decides every item by its probability in `p` `[M]`, in a pass for each draw."""
        return cls(likeliest_items=jnp.arange(len(p), dtype=jnp.int32), p=p, table=None, rate=None)

    def draw(self, key: jax.Array, width: int) -> tuple[jax.Array, jax.Array]:
        """Return the items drawn, and a flag that is False if some were lost for lack of room.

        The items come in no order, may repeat, and have padding among them. Their array is `[width]` if there is no
        table, and longer otherwise, so the caller must still check that the distinct items fit in `width`.
        """
        likeliest_key, others_key = jax.random.split(key)
        is_drawn = uniform(likeliest_key, self.p.shape, self.p.dtype, fine_near_zero=True) <= self.p
        likeliest = jnp.where(is_drawn, self.likeliest_items, PADDING)
        items, fits = compact(likeliest, width), size_of(likeliest) <= width
        if self.table is None or self.rate is None:
            return items, fits

        # Each possible arrival takes one uniform for its time, and one for each level of the table.
        max_arrivals = 2 * width + _SPARE_ARRIVALS
        u = uniform(others_key, (max_arrivals, 1 + self.table.depth), self.p.dtype).T
        # Sums of exponential waits are the times of a Poisson process of rate 1. The number of them before the time
        # `rate` is Poisson with that mean. If even the last one is in time, there may have been more.
        times = jnp.cumsum(-jnp.log(u[0]))
        has_arrived = times < self.rate
        others = jnp.where(has_arrived, self.table.draw(0, u[1:]), PADDING)
        return jnp.concatenate([items, others]), fits & ~has_arrived[-1]


@compiled
def bernoulli_table(p: jax.Array, *, width: int) -> BernoulliTable:
    """Return the sampler of a Bernoulli part with the probabilities `p` `[M]`, for samples of up to `width` items.

    In a large catalogue, the `width` likeliest items are decided one by one and the others go into the table.
    """
    if len(p) <= max(_MAX_ONE_BY_ONE, _MAX_ONE_BY_ONE_PER_PLACE * width):
        return BernoulliTable.one_by_one(p)
    likeliest_p, likeliest_items = lax.top_k(p, width)
    max_rate = -math.log(jnp.finfo(p.dtype).eps) + _RATE_MARGIN
    rates = jnp.minimum(-jnp.log1p(-p), max_rate).at[likeliest_items].set(0)
    return BernoulliTable(
        likeliest_items=likeliest_items, p=likeliest_p, table=build_table(rates[None]), rate=rates.sum()
    )


@frozen_pytree
class WithBernoulli(Drawer):
    """Draws from a kernel with a diagonal term, as the union of a low-rank sample and a Bernoulli part.

    Attributes:
        low_rank: the sampler of the low-rank kernel.
        bernoulli: the sampler of the Bernoulli part.
        rank: the most items that a sample from `low_rank` can have.
    """

    low_rank: Drawer
    bernoulli: BernoulliTable
    rank: int = dataclasses.field(metadata={"static": True})

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        """Return one plain draw. The request is ignored, so it must have neither given items nor a size."""
        return self.draw_around(key, _PLAIN_REQUEST, jnp.full(0, PADDING, jnp.int32), width)

    def draw_around(self, key: jax.Array, request: Request, certain: jax.Array, width: int) -> Sample:
        """Return the union of three sets: a draw from `low_rank`, the Bernoulli part, and the padded subset `certain`.

        `request` applies to the low-rank draw alone. `plans/given_bernoulli.py` serves given items by this method: it
        passes them all as `certain`. It has first drawn a random subset of them that the low-rank draw must contain,
        and passes that as the request.
        """
        draw_key, bernoulli_key = jax.random.split(key)
        drawn = self.low_rank.draw(draw_key, request, min(width, self.rank))
        independent, fitted = self.bernoulli.draw(bernoulli_key, width)
        items = distinct(jnp.concatenate([drawn.items, independent, certain]))
        return finish(items, size_of(items), num_proposals=drawn.num_proposals, ok=drawn.ok & fitted, width=width)

    def working_elements(self, width: int) -> int:
        # The two factors are rough allowances, for the items that are decided one by one and for the arrivals.
        return self.low_rank.working_elements(min(width, self.rank)) + 8 * len(self.bernoulli.p) + 200 * width

    def gains_from_threads(self, kind: Kind, width: int) -> bool:
        """Return whether a batch may be split between host threads, which depends only on the low-rank sampler."""
        return self.low_rank.gains_from_threads(kind, min(width, self.rank))


@frozen_pytree
class UntilSize(Drawer):
    """Draws a sample of the request's size, by repeating plain draws until one has that size.

    A "lane" is one of several tries that are made side by side under `vmap`. The tries are numbered, and the first that
    fits is returned, so the number of lanes affects the speed and not the sample, as long as it divides `MAX_TRIES`.

    Attributes:
        free: the sampler of the plain draws, whose size is free.
        fewest: the smallest size that `free` can give. A request for fewer items fails with no try.
        most: the largest such size. A request for more items fails likewise.
        cpu_lanes: the number of lanes on a CPU.
        accelerator_lanes: the number of lanes on a GPU or TPU, if that many fit in memory.
    """

    free: Drawer
    fewest: jax.Array
    most: jax.Array
    cpu_lanes: int = dataclasses.field(default=1, metadata={"static": True})
    accelerator_lanes: int = dataclasses.field(default=1, metadata={"static": True})

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        """Return one draw of the size `request.size`, with `items` `[width]`. Given items are not served."""
        can_fit = (self.fewest <= request.size) & (request.size <= jnp.minimum(self.most, width))

        def plain_draw(key: jax.Array) -> Sample:
            return self.free.draw(key, _PLAIN_REQUEST, width)

        def retry_in(lanes: int) -> Sample:
            return until_size(key, plain_draw, request.size, can_fit, width, lanes)

        lanes_in_memory = max(1, CHUNK_ELEMENTS // self.free.working_elements(width))
        return devices.by_platform(
            cpu=lambda: retry_in(self.cpu_lanes),
            accelerator=lambda: retry_in(min(self.accelerator_lanes, lanes_in_memory)),
        )

    def working_elements(self, width: int) -> int:
        return self.accelerator_lanes * self.free.working_elements(width)


@frozen_pytree
class Either(Drawer):
    """Draws by the sampler `if_true` or the sampler `if_false`, as the boolean scalar `choice` says at run time.

    It serves a choice that depends on traced values, such as whether a kernel is symmetric. Both samplers are compiled.
    """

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
    """Draws by the sampler `cpu` or the sampler `accelerator`, whichever suits the platform that the program runs on.

    Inside a caller's `jit`, the platform is not known during tracing. So both are traced, and the compiler drops one.
    """

    cpu: Drawer
    accelerator: Drawer

    @classmethod
    def of(cls, build: Callable[[bool], Drawer]) -> Drawer:
        """Return the sampler for the present platform if that is known, and otherwise a `ByPlatform` that holds both.

        `build(True)` must return the sampler for a CPU, and `build(False)` the sampler for an accelerator.
        """
        on_cpu = devices.runs_on_cpu()
        return cls(cpu=build(True), accelerator=build(False)) if on_cpu is None else build(on_cpu)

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
    """Return the first of a sequence of independent draws that succeeds and has exactly `size` items.

    A try that fails is passed over like one of the wrong size. That adds no bias where it failed by having more than
    `width` items. Its other failures are those of a bounded loop, which for a valid kernel are negligibly rare.

    Args:
        key: try number n is drawn with `fold_in(key, n)`.
        draw: makes one try from a key, as a `Sample` with `items` `[width]`.
        size: the number of items wanted.
        can_fit: a boolean scalar, which is False if that size is known to be impossible. No try is made then.
        width: the length of a sample's `items`.
        lanes: how many tries are made side by side.

    Returns:
        That draw, whose `num_proposals` counts the tries up to and including it. It is a failure, with `ok` False and
        no items, if `can_fit` is False or no try has fitted after `MAX_TRIES`.
    """

    # The loop's state is the last try. Its `num_proposals` counts all tries so far, and its `ok` says whether it fits.
    def try_again(last: Sample) -> Sample:
        def try_in(lane: Any) -> Sample:
            return draw(jax.random.fold_in(key, last.num_proposals + lane))

        kept_lane: Any = 0
        if lanes == 1:
            tried = try_in(0)
        else:
            tries = jax.vmap(try_in)(jnp.arange(lanes, dtype=jnp.int32))
            fits = tries.ok & (tries.size == size)
            # Keep the first lane that fits. If none does, keep the last, so that all of them are counted.
            kept_lane = jnp.argmax(fits.at[-1].set(True)).astype(jnp.int32)
            tried = jax.tree.map(lambda leaf: leaf[kept_lane], tries)
        return Sample(
            items=tried.items,
            size=tried.size,
            num_proposals=last.num_proposals + kept_lane + 1,
            ok=tried.ok & (tried.size == size),
        )

    no_try_yet = empty_sample(width, ok=False)._replace(num_proposals=jnp.int32(0))
    end = while_loop(lambda last: can_fit & ~last.ok & (last.num_proposals < MAX_TRIES), try_again, no_try_yet)
    return failed_unless(end.ok, end)
