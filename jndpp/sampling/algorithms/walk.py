"""The down-up walk: k items from any symmetric kernel, in time that does not depend on the number of items.

A step drops one of the k items at random, and adds an item j in proportion to its gain det L_{Y+j} / det L_Y given the
others. The k-DPP is the walk's stationary distribution, and the number of steps is proved to be enough:

1. Filling an empty set by such steps gives no set more than k! times its probability (Deshpande and Vempala 2006).
2. Each step multiplies the relative entropy by at most 1 − 1/k (Cryan, Guo and Mousa 2019).
3. So by Pinsker's inequality, k · log(log k! / 2ε²) steps leave a total variation distance of at most ε.

An item's gain is its weight times its residual: the share of its own similarity that the set does not explain. To draw
by gain with no pass over the items, propose by weight and accept with the residual. Where that seldom accepts, the walk
changes to a `_Gear` that costs more a turn. Every gear draws from the same distribution, so that biases nothing.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.kernels.parts import Parts
from jndpp.kernels.similarity.kernel import Pairwise
from jndpp.kernels.similarity.sources import MAX_ASYMMETRY
from jndpp.kernels.subsets import PADDING, compact, entries_of, is_subset, size_of
from jndpp.numerics import linalg
from jndpp.numerics.devices import compiled
from jndpp.numerics.indexing import entry
from jndpp.numerics.loops import only_if, while_loop
from jndpp.numerics.pytrees import exportable, frozen_pytree
from jndpp.numerics.shapes import round_items
from jndpp.sampling.steps.algorithm import Drawer, Request
from jndpp.sampling.steps.copies import Copies, merged_copies
from jndpp.sampling.steps.randomness import Table, build_table, pick, uniform
from jndpp.sampling.steps.result import Sample, finish
from jndpp.sampling.steps.unit_kernel import UnitKernel

# ε, by the number of bytes in a float. In float32 it is below the rounding error of the exact samplers.
_DISTANCE = {4: 1e-6, 8: 1e-12}
# A residual this far below zero shows a similarity that is indefinite, or a set too ill conditioned to go on from.
_SLACK = 0.02
# Adding an item magnifies the whitener's errors by up to its inverse residual. It is checked once these sum to this.
_MAX_STRAIN = 500
# A pilot takes this many steps after it has filled its set.
_PILOT_STEPS = 64


class _Gear(NamedTuple):
    """One way to spend a turn, which is one attempt at a step.

    Attributes:
        num_heavy: this many of the heaviest items have their gains computed, and only the others are proposed.
        num_proposals: how many proposals a turn tries.
        num_turns: the length of a round, after which the gear may change.
        fewest_steps: a round with fewer steps than this is followed by the next gear, or if there is none by failure.
    """

    num_heavy: int
    num_proposals: int
    num_turns: int
    fewest_steps: int


# Each gear's turn costs about 8 to 20 times the last one's, and it takes over where that needs so many turns a step.
_GEARS = (_Gear(0, 4, 256, 16), _Gear(256, 64, 64, 8), _Gear(2048, 1024, 64, 3))


class _State(NamedTuple):
    """Loop state.

    Attributes:
        items: `[capacity]`, the given items, then the others, then padding.
        whitener: `[capacity, capacity]`, W with W S_Y Wᵀ = I. Padding acts as an item that is unlike all others.
        slot: the position whose item the next step replaces.
        step: how many steps have been taken.
        gear: the number of the gear in use.
        work: how many residuals have been computed.
        strain: the sum of the inverse residuals of the items added since the whitener was last checked.
        ok: False after a failure.
    """

    items: jax.Array
    whitener: jax.Array
    slot: jax.Array
    step: jax.Array
    gear: jax.Array
    work: jax.Array
    strain: jax.Array
    ok: jax.Array


class _Course(NamedTuple):
    """The walk fills and changes `num_free` slots from `first_free` on, for `num_steps` steps in all."""

    first_free: jax.Array
    num_free: jax.Array
    num_steps: jax.Array


class _Offer(NamedTuple):
    """A turn's randomness: `proposals` with a uniform each in `coins`, and one each for a heavy item and a slot."""

    proposals: jax.Array
    coins: jax.Array
    heavy_coin: jax.Array
    slot_coin: jax.Array


@exportable
class Tail(NamedTuple):
    """The items that a gear proposes: their distribution, and the log of their total weight."""

    table: Table
    log_weight: jax.Array


@frozen_pytree
class Walk(Drawer):
    """A prepared walk. Beside the kernel's own data, it holds a few arrays `[M]`.

    Attributes:
        kernel: the weights, and the similarity at a unit diagonal.
        copies: which heavy items stand for their copies too, or None where the last gear weighs all items.
        heaviest: the heaviest items, in descending order.
        heavy_log_weights: their weights, with those of their copies.
        tails: for each gear, the items that are not among its heavy ones.
    """

    name = "walk"
    narrows = True

    kernel: UnitKernel
    copies: Copies | None
    heaviest: jax.Array
    heavy_log_weights: jax.Array
    tails: tuple[Tail, ...]

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        walk_key, copies_key = jax.random.split(key)
        course = self._course(request)
        end = self._run(walk_key, request, course, width)
        items = end.items
        if self.copies is not None:
            drawn = self.copies.one_of_each(copies_key, self.kernel.log_weights, items)
            items = jnp.where(jnp.arange(width) < course.first_free, items, drawn)
        return finish(items, size_of(items), 1, end.ok, width)

    def working_elements(self, width: int) -> int:
        last = _gears_for(self.kernel.num_items)[-1]
        return 8 * width * (width + last.num_heavy + last.num_proposals) + 64 * last.num_turns * last.num_proposals

    def pilot(self, request: Request, width: int) -> tuple[jax.Array, jax.Array]:
        """From a short walk with a fixed key: the residuals that a draw will compute, and their relative error.

        The first is infinite if the walk got stuck. Neither depends on any draw, so choosing by them biases none.
        """
        course = self._course(request)
        short = course._replace(num_steps=jnp.minimum(course.num_steps, course.num_free + _PILOT_STEPS))
        end = self._run(jax.random.key(0, impl="threefry2x32"), request, short, width)
        work = end.work / jnp.maximum(end.step, 1) * course.num_steps
        # tr S_Y⁻¹ is the sum of the inverse residuals of the items, each given all others.
        inverse_residual = (end.whitener**2 * (end.items >= 0)).sum() / jnp.maximum(request.size, 1)
        return jnp.where(end.ok, work, jnp.inf), inverse_residual * jnp.finfo(self.kernel.dtype).eps

    def _course(self, request: Request) -> _Course:
        num_given = jnp.int32(0) if request.given is None else size_of(request.given)
        num_free = request.size - num_given
        return _Course(num_given, num_free, num_free + num_mixing_steps(num_free, self.kernel.dtype))

    def _run(self, key: jax.Array, request: Request, course: _Course, capacity: int) -> _State:
        """The state after all the steps of `course`, with `ok` False if they were not all taken."""
        gears = _gears_for(self.kernel.num_items)

        def one_round(carry: tuple[_State, jax.Array]) -> tuple[_State, jax.Array]:
            (state, count), in_gear = carry, carry[0].gear
            for number in range(len(gears)):
                run = functools.partial(self._round, jax.random.fold_in(key, count), gears, number, course)
                state = only_if(in_gear == number, run, state)
            return state, count + 1

        def running(carry: tuple[_State, jax.Array]) -> jax.Array:
            # Of every few rounds one takes a step, or else the last gear fails.
            state, count = carry
            return state.ok & (state.step < course.num_steps) & (count < len(gears) * course.num_steps)

        end, _ = while_loop(running, one_round, (self._start(request, course, capacity), jnp.int32(0)))
        return end._replace(ok=end.ok & (end.step >= course.num_steps))

    def _start(self, request: Request, course: _Course, capacity: int) -> _State:
        given, dtype = request.given, self.kernel.dtype
        start = _State(
            items=jnp.full(capacity, PADDING, jnp.int32) if given is None else compact(given, capacity),
            whitener=jnp.eye(capacity, dtype=dtype),
            slot=course.first_free,
            step=jnp.int32(0),
            gear=jnp.int32(0),
            work=jnp.zeros((), dtype),
            strain=jnp.zeros((), dtype),
            ok=self.kernel.valid & (course.num_free >= 0) & (request.size <= capacity),
        )
        if given is None:
            return start
        allowed = (
            is_subset(given, self.kernel.num_items) & (entries_of(self.kernel.log_weights, given) > -jnp.inf).all()
        )
        return self._refreshed(start._replace(ok=start.ok & allowed))

    def _round(self, key: jax.Array, gears: tuple[_Gear, ...], number: int, course: _Course, start: _State) -> _State:
        """The turns of one round in gear `number`, and the choice of the next round's gear."""
        gear, tail = gears[number], self.tails[number]
        u = uniform(key, (gear.num_turns, (tail.table.depth + 1) * gear.num_proposals + 2), self.kernel.dtype)
        per_proposal = u[:, 2:].reshape(gear.num_turns * gear.num_proposals, -1)
        proposals = jnp.minimum(tail.table.draw(0, per_proposal[:, 1:].T), self.kernel.num_items - 1)
        offers = _Offer(*(each.reshape(gear.num_turns, -1) for each in (proposals, per_proposal[:, 0])), *u[:, :2].T)

        def turn(carry: tuple[_State, jax.Array]) -> tuple[_State, jax.Array]:
            state, count = carry
            offer = jax.tree.map(lambda each: entry(each, count), offers)
            return self._turn(state, offer, gear, tail.log_weight, course), count + 1

        def running(carry: tuple[_State, jax.Array]) -> jax.Array:
            return carry[0].ok & (carry[1] < gear.num_turns) & (carry[0].step < course.num_steps)

        def turns_then_refresh(carry: tuple[_State, jax.Array]) -> tuple[_State, jax.Array]:
            state, count = while_loop(lambda carry: running(carry) & (carry[0].strain < _MAX_STRAIN), turn, carry)
            return self._refreshed(state), count

        end, num_turns = while_loop(running, turns_then_refresh, (start, jnp.int32(0)))
        num_steps = end.step - start.step
        too_slow = (num_steps < gear.fewest_steps) & (end.step < course.num_steps)
        # After a round that was easy, try the gear below again. A round in vain there costs little.
        too_easy = (4 * num_steps > 3 * gear.num_turns) & (number > 0)
        return end._replace(
            gear=end.gear + too_slow - too_easy,
            work=end.work + num_turns * (gear.num_heavy + gear.num_proposals),
            ok=end.ok & ~(too_slow & (number == len(gears) - 1)),
        )

    def _turn(self, state: _State, offer: _Offer, gear: _Gear, log_tail: jax.Array, course: _Course) -> _State:
        """Try once to replace the item in `state.slot`. Nothing changes unless a candidate is accepted."""
        heavy = self.heaviest[: gear.num_heavy]
        candidates, in_slot = jnp.concatenate([heavy, offer.proposals]), jnp.arange(len(state.items)) == state.slot
        kept = jnp.where(in_slot, PADDING, state.items)
        similarities = self.kernel.between(kept, candidates)

        # In whitened coordinates, the dropped item alone has the direction `freed`, and the others span the rest.
        freed = entry(state.whitener, state.slot, 1)
        freed *= lax.rsqrt(freed @ freed)
        explained = state.whitener @ similarities
        explained -= freed[:, None] * (freed @ explained)
        raw, noise = 1 - (explained**2).sum(axis=0), self.kernel.noise[candidates]
        is_copy = self.kernel.are_copies(kept, candidates, similarities).any(axis=0)
        if len(heavy):  # A heavy item must not win on rounding error, which grows with its coefficients in the set.
            noise *= 1 + ((state.whitener.T @ explained) ** 2).sum(axis=0) / 4
        residuals = jnp.where(is_copy, 0, jnp.maximum(jnp.where(raw > noise, raw, 0), self.kernel.floors[candidates]))

        choice, accepted = _choose(residuals, self.heavy_log_weights[: len(heavy)], log_tail, offer)
        # One step of Gram–Schmidt gives the new item the freed direction.
        root = jnp.sqrt(jnp.where(accepted, entry(residuals, choice), 1))
        change = in_slot / root - (entry(explained, choice, 1) / root + freed) @ state.whitener
        step = state.step + accepted
        any_slot = jnp.minimum((offer.slot_coin * course.num_free).astype(jnp.int32), course.num_free - 1)
        return state._replace(
            items=jnp.where(in_slot & accepted, entry(candidates, choice), state.items),
            whitener=state.whitener + jnp.outer(freed, jnp.where(accepted, change, 0)),
            slot=jnp.where(accepted, course.first_free + jnp.where(step < course.num_free, step, any_slot), state.slot),
            step=step,
            strain=state.strain + 1 / root**2 - ~accepted,
            ok=state.ok & (raw.min() > -_SLACK),
        )

    def _refreshed(self, state: _State) -> _State:
        """With the whitener computed anew if it has drifted. That fails for a singular set or an asymmetric S."""
        entries = self.kernel.between(state.items, jnp.maximum(state.items, 0)) * (state.items >= 0)
        identity, noise = linalg.identity_like(entries), linalg.noise_level(entries)
        minor = jnp.where(identity > 0, 1, linalg.symmetric_part(entries))
        has_drifted = ~(jnp.abs(state.whitener @ minor @ state.whitener.T - identity).max() <= 2 * noise)
        whitener = only_if(has_drifted, lambda _: linalg.inverse_cholesky(minor), state.whitener)
        regular = (whitener**2).sum(axis=1).max() * noise < 4
        symmetric = jnp.abs(entries - entries.T).max() <= 2 * MAX_ASYMMETRY
        return state._replace(whitener=whitener, strain=0 * state.strain, ok=state.ok & regular & symmetric)


def num_mixing_steps(num_free: jax.Array, dtype: Any) -> jax.Array:
    """The bound of this module's docstring. A single free item is exact as soon as it is filled in."""
    size = jnp.maximum(num_free, 2).astype(dtype)
    log_ratio = jnp.log(lax.lgamma(size + 1) / 2) - 2 * math.log(_DISTANCE[np.dtype(dtype).itemsize])
    return jnp.where(num_free > 1, jnp.ceil(size * log_ratio).astype(jnp.int32), 0)


def _choose(
    residuals: jax.Array, heavy_log_weights: jax.Array, log_tail: jax.Array, offer: _Offer
) -> tuple[jax.Array, jax.Array]:
    """The position of a candidate, in proportion to its gain, and whether there is one.

    The heavy items' gains and the tail's weights together bound all gains. Each coin falls either on the first, which
    is accepted at once, or on the second, where its proposal is accepted with its residual.
    """
    num_heavy = len(heavy_log_weights)
    if not num_heavy:
        accepts = (offer.coins <= residuals) & (log_tail > -jnp.inf)
        return jnp.argmax(accepts), accepts.any()
    log_gains = heavy_log_weights + jnp.log(residuals[:num_heavy])
    top = jnp.maximum(log_gains.max(), log_tail)
    gains, tail = jnp.exp(log_gains - top), jnp.exp(log_tail - top)
    heavy_share = gains.sum() / (gains.sum() + tail)
    accepts = offer.coins <= heavy_share + (1 - heavy_share) * residuals[num_heavy:]
    first = jnp.argmax(accepts)
    choice = jnp.where(entry(offer.coins, first) <= heavy_share, pick(gains, offer.heavy_coin), num_heavy + first)
    return choice, accepts.any() & (entry(residuals, choice) > 0)


def _gears_for(num_items: int) -> tuple[_Gear, ...]:
    """The gears up to the first in which all items are heavy, which then needs no proposals."""
    for number, gear in enumerate(_GEARS):
        if gear.num_heavy >= round_items(num_items):
            return *_GEARS[:number], gear._replace(num_heavy=round_items(num_items), num_proposals=1)
    return _GEARS


@compiled
def walk_of(structure: Pairwise | Parts) -> Walk:
    """Prepare the walk, in O(Md) time and O(M) memory. Features with an X also take O(Md²) and O(Md).

    Its kernel is `without_data`, since a compiled function would return a copy of that.
    """
    kernel, gears = UnitKernel.of(lax.stop_gradient(structure)), _gears_for(structure.num_items)
    copies, weights, num_heavy = None, kernel.log_weights, min(gears[-1].num_heavy, structure.num_items)
    if num_heavy < structure.num_items:
        copies, weights = merged_copies(kernel, num_heavy)
    heavy_log_weights, heaviest = lax.top_k(weights, num_heavy)

    def tail_of(gear: _Gear) -> Tail:
        logs = weights.at[heaviest[: gear.num_heavy]].set(-jnp.inf)
        top = jnp.nan_to_num(logs.max(), neginf=0)
        return Tail(build_table(jnp.exp(logs - top)[None]), top + jnp.log(jnp.exp(logs - top).sum()))

    return Walk(kernel.without_data(), copies, heaviest, heavy_log_weights, tuple(map(tail_of, gears)))
