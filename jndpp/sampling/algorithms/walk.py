"""The down-up walk: k items from any symmetric kernel, in time that does not depend on the number of items.

A step drops one of the k items at random, and adds an item j in proportion to its gain det L_{Y+j} / det L_Y given the
others. The k-DPP is the walk's stationary distribution, and the number of steps is proved to be enough:

1. Filling an empty set by such steps gives no set more than k! times its probability (Deshpande and Vempala 2006).
2. Each step multiplies the relative entropy by at most 1 − 1/k (Cryan, Guo and Mousa 2019).
3. So by Pinsker's inequality, k · log(log k! / 2ε²) steps leave a total variation distance of at most ε.

An item's gain is its weight times its residual: the share of its own similarity that the set does not explain. To draw
by gain with no pass over the items, propose by weight and accept with the residual. Where that seldom accepts, the walk
changes to a `_Gear` that costs more an attempt. Every gear draws from the same distribution, so that biases nothing.

An attempt tries one batch of candidates, and is a step if it accepts one. A round is a run of attempts in one gear.
C is the similarity at a unit diagonal (`steps/unit_kernel.py`), so j has the residual 1 − C_jY C_Y⁻¹ C_Yj given Y.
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
# A residual this far below zero shows a similarity that is indefinite, or a set too ill conditioned to go on from. It
# is a round choice: a smaller one lets less error through, and fails more walks.
_SLACK = 0.02
# Adding an item magnifies the whitener's errors by up to its inverse residual. It is checked once these sum to this,
# which in float32 keeps the residuals good to about 1e-4 while they are above 0.01.
_MAX_STRAIN = 500
# A pilot takes this many steps after it has filled its set. More would estimate better, and delay every request.
_PILOT_STEPS = 64


class _Gear(NamedTuple):
    """How many items an attempt looks at, and when that is too few.

    Attributes:
        num_heavy: this many of the heaviest items have their gains computed, and only the others are proposed.
        num_proposals: how many proposals an attempt tries.
        num_attempts: the length of a round, after which the gear may change.
        fewest_steps: a round with fewer steps than this is followed by the next gear, or if there is none by failure.
    """

    num_heavy: int
    num_proposals: int
    num_attempts: int
    fewest_steps: int


# An attempt in each gear costs about 8 to 20 times one in the gear before. A gear takes over where the one before needs
# about that many attempts a step.
_GEARS = (
    _Gear(num_heavy=0, num_proposals=4, num_attempts=256, fewest_steps=16),
    _Gear(num_heavy=256, num_proposals=64, num_attempts=64, fewest_steps=8),
    _Gear(num_heavy=2048, num_proposals=1024, num_attempts=64, fewest_steps=3),
)


class _State(NamedTuple):
    """The state of the walk, whose set is Y.

    Attributes:
        items: `[capacity]`, the given items, then the others, then padding.
        whitener: `[capacity, capacity]`, W with W C_Y Wᵀ = I. Padding acts as an item that is unlike all others.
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


class _Schedule(NamedTuple):
    """The walk fills and changes `num_free` slots from `first_free` on, for `num_steps` steps in all."""

    first_free: jax.Array
    num_free: jax.Array
    num_steps: jax.Array


class _Randomness(NamedTuple):
    """The random numbers of one attempt.

    Attributes:
        proposals: `[num_proposals]`, items of the gear's tail, in proportion to their weights.
        accept_uniforms: `[num_proposals]`, which decide whether each is accepted.
        heavy_uniform: chooses among the heavy items.
        slot_uniform: chooses the item that the next step drops.
    """

    proposals: jax.Array
    accept_uniforms: jax.Array
    heavy_uniform: jax.Array
    slot_uniform: jax.Array


class _Dropped(NamedTuple):
    """The set without one item, and n candidates for its place, in the whitener's coordinates.

    Attributes:
        freed: `[capacity]`, the unit direction that only the dropped item had. The kept items span the rest.
        explained: `[capacity, n]`, each candidate's projection on the kept items.
        unclipped: `[n]`, 1 less the squared length of that.
        residuals: `[n]`, the same, but zero for rounding error or a copy of a kept item, and else at least the floor.
    """

    freed: jax.Array
    explained: jax.Array
    unclipped: jax.Array
    residuals: jax.Array


@exportable
class Tail(NamedTuple):
    """A gear's items that are not heavy: the table that proposes them by weight, and the log of their total weight."""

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
    narrows_to_size = True

    kernel: UnitKernel
    copies: Copies | None
    heaviest: jax.Array
    heavy_log_weights: jax.Array
    tails: tuple[Tail, ...]

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        walk_key, copies_key = jax.random.split(key)
        schedule = self._schedule(request)
        end = self._run(walk_key, request, schedule, width)
        items = end.items
        if self.copies is not None:
            drawn = self.copies.one_of_each(copies_key, self.kernel.log_weights, items)
            items = jnp.where(jnp.arange(width) < schedule.first_free, items, drawn)
        return finish(items, size_of(items), 1, end.ok, width)

    def working_elements(self, width: int) -> int:
        last = _gears_for(self.kernel.num_items)[-1]
        return 8 * width * (width + last.num_heavy + last.num_proposals) + 64 * last.num_attempts * last.num_proposals

    def pilot(self, request: Request, width: int) -> tuple[jax.Array, jax.Array]:
        """Return how many residuals a draw will compute and their relative error, from a short walk with a fixed key.

        The first is infinite if the walk got stuck. Neither depends on any draw, so choosing by them biases none.
        """
        schedule = self._schedule(request)
        short = schedule._replace(num_steps=jnp.minimum(schedule.num_steps, schedule.num_free + _PILOT_STEPS))
        end = self._run(jax.random.key(0, impl="threefry2x32"), request, short, width)
        work = end.work / jnp.maximum(end.step, 1) * schedule.num_steps
        # tr C_Y⁻¹ is the sum of the inverse residuals of the items, each given all others.
        inverse_residual = (end.whitener**2 * (end.items >= 0)).sum() / jnp.maximum(request.size, 1)
        return jnp.where(end.ok, work, jnp.inf), inverse_residual * jnp.finfo(self.kernel.dtype).eps

    def _schedule(self, request: Request) -> _Schedule:
        num_given = jnp.int32(0) if request.given is None else size_of(request.given)
        num_free = request.size - num_given
        return _Schedule(
            first_free=num_given, num_free=num_free, num_steps=num_free + num_mixing_steps(num_free, self.kernel.dtype)
        )

    def _run(self, key: jax.Array, request: Request, schedule: _Schedule, capacity: int) -> _State:
        """Return the state after all the steps of `schedule`, with `ok` False if they were not all taken."""
        gears = _gears_for(self.kernel.num_items)

        def one_round(carry: tuple[_State, jax.Array]) -> tuple[_State, jax.Array]:
            (state, count), in_gear = carry, carry[0].gear
            for number in range(len(gears)):
                run = functools.partial(self._round, jax.random.fold_in(key, count), gears, number, schedule)
                state = only_if(in_gear == number, run, state)
            return state, count + 1

        def running(carry: tuple[_State, jax.Array]) -> jax.Array:
            # Of every few rounds one takes a step, or else the last gear fails.
            state, count = carry
            return state.ok & (state.step < schedule.num_steps) & (count < len(gears) * schedule.num_steps)

        end, _ = while_loop(running, one_round, (self._start(request, schedule, capacity), jnp.int32(0)))
        return end._replace(ok=end.ok & (end.step >= schedule.num_steps))

    def _start(self, request: Request, schedule: _Schedule, capacity: int) -> _State:
        """Return the state that holds only the given items. `ok` is False if the request cannot be met."""
        given, dtype = request.given, self.kernel.dtype
        start = _State(
            items=jnp.full(capacity, PADDING, jnp.int32) if given is None else compact(given, capacity),
            whitener=jnp.eye(capacity, dtype=dtype),
            slot=schedule.first_free,
            step=jnp.int32(0),
            gear=jnp.int32(0),
            work=jnp.zeros((), dtype),
            strain=jnp.zeros((), dtype),
            ok=self.kernel.valid & (schedule.num_free >= 0) & (request.size <= capacity),
        )
        if given is None:
            return start
        allowed = (
            is_subset(given, self.kernel.num_items) & (entries_of(self.kernel.log_weights, given) > -jnp.inf).all()
        )
        return self._refreshed(start._replace(ok=start.ok & allowed))

    def _round(
        self, key: jax.Array, gears: tuple[_Gear, ...], number: int, schedule: _Schedule, start: _State
    ) -> _State:
        """Return the state after one round in gear `number`, with the next round's gear chosen."""
        gear, tail = gears[number], self.tails[number]
        per_attempt = self._draw_randomness(key, gear, tail)

        def attempt(carry: tuple[_State, jax.Array]) -> tuple[_State, jax.Array]:
            state, count = carry
            randomness = jax.tree.map(lambda each: entry(each, count), per_attempt)
            return self._attempt(state, randomness, gear, tail.log_weight, schedule), count + 1

        def running(carry: tuple[_State, jax.Array]) -> jax.Array:
            state, count = carry
            return state.ok & (count < gear.num_attempts) & (state.step < schedule.num_steps)

        def attempts_then_refresh(carry: tuple[_State, jax.Array]) -> tuple[_State, jax.Array]:
            state, count = while_loop(lambda carry: running(carry) & (carry[0].strain < _MAX_STRAIN), attempt, carry)
            return self._refreshed(state), count

        end, num_attempts = while_loop(running, attempts_then_refresh, (start, jnp.int32(0)))
        num_steps = end.step - start.step
        too_slow = (num_steps < gear.fewest_steps) & (end.step < schedule.num_steps)
        # If over three attempts in four were steps, try the gear below again. A round in vain there costs little.
        too_easy = (4 * num_steps > 3 * gear.num_attempts) & (number > 0)
        return end._replace(
            gear=end.gear + too_slow - too_easy,
            work=end.work + num_attempts * (gear.num_heavy + gear.num_proposals),
            ok=end.ok & ~(too_slow & (number == len(gears) - 1)),
        )

    def _draw_randomness(self, key: jax.Array, gear: _Gear, tail: Tail) -> _Randomness:
        """Return the random numbers of a whole round, with a leading axis `[num_attempts]`."""
        u = uniform(key, (gear.num_attempts, (tail.table.depth + 1) * gear.num_proposals + 2), self.kernel.dtype)
        per_proposal = u[:, 2:].reshape(gear.num_attempts * gear.num_proposals, -1)
        proposals = jnp.minimum(tail.table.draw(0, per_proposal[:, 1:].T), self.kernel.num_items - 1)
        proposals, accept_uniforms = (each.reshape(gear.num_attempts, -1) for each in (proposals, per_proposal[:, 0]))
        heavy_uniform, slot_uniform = u[:, :2].T
        return _Randomness(
            proposals=proposals, accept_uniforms=accept_uniforms, heavy_uniform=heavy_uniform, slot_uniform=slot_uniform
        )

    def _attempt(
        self, state: _State, randomness: _Randomness, gear: _Gear, log_tail: jax.Array, schedule: _Schedule
    ) -> _State:
        """Try once to replace the item in `state.slot`. The set and the slot change only if a candidate is accepted."""
        heavy = self.heaviest[: gear.num_heavy]
        candidates = jnp.concatenate([heavy, randomness.proposals])
        in_slot = jnp.arange(len(state.items)) == state.slot

        # Down: drop the slot's item. Up: choose a candidate by its gain given the others.
        down = self._drop(state, in_slot, candidates, has_heavy=len(heavy) > 0)
        choice, accepted = _choose_by_gain(down.residuals, self.heavy_log_weights[: len(heavy)], log_tail, randomness)

        # One step of Gram–Schmidt gives the new item the freed direction: `change` replaces the whitener's component
        # along it by the new item's row.
        root = jnp.sqrt(jnp.where(accepted, entry(down.residuals, choice), 1))
        change = in_slot / root - (entry(down.explained, choice, 1) / root + down.freed) @ state.whitener

        # The first steps fill the free slots in order, and each later one takes a slot at random.
        step, (first_free, num_free, _) = state.step + accepted, schedule
        random_slot = jnp.minimum((randomness.slot_uniform * num_free).astype(jnp.int32), num_free - 1)
        return state._replace(
            items=jnp.where(in_slot & accepted, entry(candidates, choice), state.items),
            whitener=state.whitener + jnp.outer(down.freed, jnp.where(accepted, change, 0)),
            slot=jnp.where(accepted, first_free + jnp.where(step < num_free, step, random_slot), state.slot),
            step=step,
            strain=state.strain + jnp.where(accepted, 1 / root**2, 0),
            ok=state.ok & (down.unclipped.min() > -_SLACK),
        )

    def _drop(self, state: _State, in_slot: jax.Array, candidates: jax.Array, has_heavy: bool) -> _Dropped:
        """Return the residuals of `candidates` `[n]`, given the set without the item that the mask `in_slot` marks."""
        kept = jnp.where(in_slot, PADDING, state.items)
        similarities = self.kernel.between(kept, candidates)

        freed = entry(state.whitener, state.slot, 1)
        freed *= lax.rsqrt(freed @ freed)
        explained = state.whitener @ similarities
        explained -= freed[:, None] * (freed @ explained)
        unclipped, noise = 1 - (explained**2).sum(axis=0), self.kernel.noise[candidates]

        is_copy = self.kernel.are_copies(kept, candidates, similarities).any(axis=0)
        if has_heavy:  # A heavy item must not win on rounding error, which grows with its coefficients in the set.
            noise *= 1 + ((state.whitener.T @ explained) ** 2).sum(axis=0) / 4
        # A residual within its rounding error counts as zero, but a diagonal δ keeps it at δ or more.
        residuals = jnp.maximum(jnp.where(unclipped > noise, unclipped, 0), self.kernel.floors[candidates])
        return _Dropped(
            freed=freed, explained=explained, unclipped=unclipped, residuals=jnp.where(is_copy, 0, residuals)
        )

    def _refreshed(self, state: _State) -> _State:
        """Return the state with its whitener computed anew if it has drifted.

        `ok` becomes False if the set's minor of C is singular to working precision, or is not symmetric.
        """
        entries = self.kernel.between(state.items, jnp.maximum(state.items, 0)) * (state.items >= 0)
        identity, noise = linalg.identity_like(entries), linalg.noise_level(entries)
        minor = jnp.where(identity > 0, 1, linalg.symmetric_part(entries))
        has_drifted = ~(jnp.abs(state.whitener @ minor @ state.whitener.T - identity).max() <= 2 * noise)
        whitener = only_if(has_drifted, lambda _: linalg.inverse_cholesky(minor), state.whitener)
        # A row's squared length is at least 1 / its Cholesky pivot, so this asks that each pivot stands out from noise.
        regular = (whitener**2).sum(axis=1).max() * noise < 4
        symmetric = jnp.abs(entries - entries.T).max() <= 2 * MAX_ASYMMETRY
        return state._replace(whitener=whitener, strain=0 * state.strain, ok=state.ok & regular & symmetric)


def num_mixing_steps(num_free: jax.Array, dtype: Any) -> jax.Array:
    """Return k · log(log k! / 2ε²), rounded up, for k = `num_free` and the ε of `dtype`.

    It is 0 for a single free item, which is exact as soon as it is filled in.
    """
    size = jnp.maximum(num_free, 2).astype(dtype)
    log_ratio = jnp.log(lax.lgamma(size + 1) / 2) - 2 * math.log(_DISTANCE[np.dtype(dtype).itemsize])
    return jnp.where(num_free > 1, jnp.ceil(size * log_ratio).astype(jnp.int32), 0)


def _choose_by_gain(
    residuals: jax.Array, heavy_log_weights: jax.Array, log_tail: jax.Array, randomness: _Randomness
) -> tuple[jax.Array, jax.Array]:
    """Return the position of a candidate, drawn in proportion to its gain, and whether one was accepted.

    `residuals` has those of the heavy items, whose weights are `heavy_log_weights`, and then those of the proposals.
    `log_tail` is the log of the total weight of the items that are not heavy.

    The heavy items' gains and the tail's weights together bound all gains. Each proposal's uniform falls either on the
    first, which is accepted at once, or on the second, where the proposal is accepted with its residual.
    """
    num_heavy = len(heavy_log_weights)
    if not num_heavy:
        accepts = (randomness.accept_uniforms <= residuals) & (log_tail > -jnp.inf)
        return jnp.argmax(accepts), accepts.any()
    log_gains = heavy_log_weights + jnp.log(residuals[:num_heavy])
    top = jnp.maximum(log_gains.max(), log_tail)
    gains, tail = jnp.exp(log_gains - top), jnp.exp(log_tail - top)
    heavy_share = gains.sum() / (gains.sum() + tail)
    accepts = randomness.accept_uniforms <= heavy_share + (1 - heavy_share) * residuals[num_heavy:]
    first = jnp.argmax(accepts)
    choice = jnp.where(
        entry(randomness.accept_uniforms, first) <= heavy_share,
        pick(gains, randomness.heavy_uniform),
        num_heavy + first,
    )
    return choice, accepts.any() & (entry(residuals, choice) > 0)


def _gears_for(num_items: int) -> tuple[_Gear, ...]:
    """Return the gears up to the first in which all items are heavy, which then needs no proposals."""
    for number, gear in enumerate(_GEARS):
        if gear.num_heavy >= round_items(num_items):
            return *_GEARS[:number], gear._replace(num_heavy=round_items(num_items), num_proposals=1)
    return _GEARS


@compiled
def walk_of(structure: Pairwise | Parts) -> Walk:
    """Return the prepared walk, in O(Md) time and O(M) memory. Features with an X also take O(Md²) and O(Md).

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
        return Tail(table=build_table(jnp.exp(logs - top)[None]), log_weight=top + jnp.log(jnp.exp(logs - top).sum()))

    return Walk(
        kernel=kernel.without_data(),
        copies=copies,
        heaviest=heaviest,
        heavy_log_weights=heavy_log_weights,
        tails=tuple(map(tail_of, gears)),
    )
