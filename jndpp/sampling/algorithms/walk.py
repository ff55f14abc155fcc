"""The down-up walk: a Markov chain that draws from the k-DPP of a symmetric kernel, with no pass over the items.

The kernel over M items is read as L_ij = √(wᵢ wⱼ) C_ij, with weights w and a similarity C that has a unit diagonal. The
"gain" of an item j given a set Y is det L_{Y+j} / det L_Y. It is wⱼ times the "residual" 1 − C_jY C_Y⁻¹ C_Yj, the share
of the item that Y does not explain.

A step drops one of the k items at random (down), and adds an item in proportion to its gain given the others (up). The
k-DPP is the stationary distribution of these steps. The sample is approximate, but the number of steps is proved to
bring it within a total variation distance ε:

1. Filling an empty set by k up steps gives no set more than k! times its probability (Deshpande and Vempala 2006). So
   the relative entropy to the k-DPP starts at log k! or less.
2. Each step multiplies the relative entropy by at most 1 − 1/k (Cryan, Guo and Mousa 2019).
3. By Pinsker's inequality, a relative entropy of 2ε² means a distance of at most ε. So k · log(log k! / 2ε²) steps do.

The set is an array `[width]` of item numbers that the padding −1 fills up, and a "slot" is a position in it. Given
items, which the sample must contain, take the first slots. They are never dropped, and do not count in k.

This file runs the chain, and three others supply its parts:

- `steps/whitener.py` computes residuals from the "whitener" W, with W C_Y Wᵀ = I, and updates W at each step.
- `steps/gears.py` draws by gain, by rejection. An "attempt" looks at one batch of candidates, and is a step if it
  accepts one. The batch has the "heavy" items, which are those of largest weight, and proposals from the "tail" of all
  others. A "gear" sets those two numbers, and a "round" is a run of attempts in one gear. An accepted item has the same
  distribution in every gear, so changing gear between rounds biases nothing.
- `steps/copies.py` lets one item stand for all its copies, so that copies cannot fill the list of heavy items.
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
from jndpp.kernels.subsets import PADDING, compact, entries_of, is_subset, size_of
from jndpp.numerics.devices import compiled
from jndpp.numerics.indexing import entry
from jndpp.numerics.loops import only_if, while_loop
from jndpp.numerics.pytrees import exportable, frozen_pytree
from jndpp.sampling.steps.algorithm import Drawer, Request
from jndpp.sampling.steps.copies import Copies, merged_copies
from jndpp.sampling.steps.gears import Gear, Randomness, choose_by_gain, gears_for, round_randomness
from jndpp.sampling.steps.randomness import Table, build_table
from jndpp.sampling.steps.result import Sample, finish
from jndpp.sampling.steps.unit_kernel import UnitKernel
from jndpp.sampling.steps.whitener import drop, refill_row, refilled, refreshed

# The distance ε, by the number of bytes in a float. In float32 it is below the rounding error of the exact samplers.
_DISTANCE = {4: 1e-6, 8: 1e-12}
# A walk fails if it computes a residual this far below zero, which shows that C is indefinite, or that the set is too
# ill conditioned to go on from. It is a round choice: a smaller one lets less error through, and fails more walks.
_RESIDUAL_SLACK = 0.02
# Adding an item magnifies the whitener's errors by up to 1 / residual. The whitener is checked once these factors sum
# to this, which in float32 keeps the residuals good to about 1e-4 while they are above 0.01.
_MAX_STRAIN = 500
# The trial walk of `Walk.pilot` takes this many steps after it has filled its set. More would estimate better, and
# delay every request.
_PILOT_STEPS = 64


class _State(NamedTuple):
    """The state of the walk between two attempts.

    Attributes:
        items: `[width]`, the set Y: the given items, then the others, then padding.
        whitener: `[width, width]`, W with W C_Y Wᵀ = I. Padding acts as an item that is orthogonal to all others.
        slot: the slot that the next step fills, or whose item it replaces.
        step: how many steps have been taken, including those that filled the set.
        gear: the position of the present gear in `gears_for`.
        work: how many residuals have been computed, which only `Walk.pilot` reads.
        strain: the sum of 1 / residual over the items added since the whitener was last checked.
        ok: False once the walk has failed.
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
    """Which slots a walk may change, and how long it runs.

    Attributes:
        first_free: the first slot that holds no given item, which is also the number of given items.
        num_free: k, the number of slots from there on that the walk fills and changes.
        num_steps: the number of steps in all: k to fill those slots, and then `num_mixing_steps`.
    """

    first_free: jax.Array
    num_free: jax.Array
    num_steps: jax.Array


@exportable
class Tail(NamedTuple):
    """The items that are not heavy in one gear.

    Attributes:
        table: draws one of these items in proportion to its weight.
        log_weight: the log of their total weight, which is −inf if there are none.
    """

    table: Table
    log_weight: jax.Array


@frozen_pytree
class Walk(Drawer):
    """A kernel that `walk_of` has prepared for the walk. Beside the kernel's own data, it holds a few arrays `[M]`.

    Attributes:
        kernel: holds the weights w, and computes entries of C.
        copies: which items stand for their copies. It is None if all items are heavy in the last gear, since copies can
            then crowd nothing out.
        heaviest: `[n]`, the heavy items of the last gear, by descending weight. Those of a lower gear are the first
            few.
        heavy_log_weights: `[n]`, the logs of their weights. An item that stands for its copies has their weights too.
        tails: the tail of each gear.
    """

    name = "walk"
    narrows_to_size = True

    kernel: UnitKernel
    copies: Copies | None
    heaviest: jax.Array
    heavy_log_weights: jax.Array
    tails: tuple[Tail, ...]

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        """Return one sample with `items` `[width]`, of the request's size and with its given items, if any.

        The request must have a size. A walk that cannot take all its steps fails, and does not return its set.
        """
        walk_key, copies_key = jax.random.split(key)
        schedule = self._schedule(request)
        end = self._run(walk_key, request, schedule, width)
        items = end.items
        if self.copies is not None:
            # An item that stood for its copies is replaced by one of them, unless it was given.
            drawn = self.copies.one_of_each(copies_key, self.kernel.log_weights, items)
            items = jnp.where(jnp.arange(width) < schedule.first_free, items, drawn)
        return finish(items, size_of(items), num_proposals=1, ok=end.ok, width=width)

    def working_elements(self, width: int) -> int:
        """Return about how many array elements a draw needs in its last gear. The two factors are rough allowances."""
        last = gears_for(self.kernel.num_items)[-1]
        for_attempt = 8 * width * (width + last.num_heavy + last.num_proposals)
        for_randomness = 64 * last.num_attempts * last.num_proposals
        return for_attempt + for_randomness

    def pilot(self, request: Request, width: int) -> tuple[jax.Array, jax.Array]:
        """Estimate the cost and the accuracy of a draw for this request, from a short trial walk.

        The trial has a fixed key of its own, so choosing between samplers by its results biases no draw.

        Returns:
            How many residuals a whole draw will compute, which is infinite if the trial failed; and the typical
            relative error of a residual.
        """
        schedule = self._schedule(request)
        short = schedule._replace(num_steps=jnp.minimum(schedule.num_steps, schedule.num_free + _PILOT_STEPS))
        end = self._run(jax.random.key(0, impl="threefry2x32"), request, short, width)
        work = end.work / jnp.maximum(end.step, 1) * schedule.num_steps
        # A residual is a difference from 1, so its relative error is about eps / residual. The diagonal of C_Y⁻¹ = Wᵀ W
        # holds 1 / residual for each item of Y given the others, so the squares of W sum to the total of those.
        mean_inverse_residual = (end.whitener**2 * (end.items >= 0)).sum() / jnp.maximum(request.size, 1)
        return jnp.where(end.ok, work, jnp.inf), mean_inverse_residual * jnp.finfo(self.kernel.dtype).eps

    def _schedule(self, request: Request) -> _Schedule:
        """Return the schedule of a whole draw. The request's size includes its given items."""
        num_given = jnp.int32(0) if request.given is None else size_of(request.given)
        num_free = request.size - num_given
        return _Schedule(
            first_free=num_given, num_free=num_free, num_steps=num_free + num_mixing_steps(num_free, self.kernel.dtype)
        )

    def _run(self, key: jax.Array, request: Request, schedule: _Schedule, width: int) -> _State:
        """Run rounds until the steps of `schedule` are taken. Return the last state, with `ok` False if not all are."""
        gears = gears_for(self.kernel.num_items)

        def one_round(carry: tuple[_State, jax.Array]) -> tuple[_State, jax.Array]:
            state, num_rounds = carry
            present_gear = state.gear
            # The gears have different shapes, so each has its own code, and only that of the present gear runs.
            for number in range(len(gears)):
                run = functools.partial(self._round, jax.random.fold_in(key, num_rounds), gears, number, schedule)
                state = only_if(present_gear == number, run, state)
            return state, num_rounds + 1

        def running(carry: tuple[_State, jax.Array]) -> jax.Array:
            # A round with no step is followed by a higher gear, or by failure. So any `len(gears)` rounds in a row take
            # a step, and the limit on the rounds cuts no working walk short.
            state, num_rounds = carry
            return state.ok & (state.step < schedule.num_steps) & (num_rounds < len(gears) * schedule.num_steps)

        end, _ = while_loop(running, one_round, (self._start(request, schedule, width), jnp.int32(0)))
        return end._replace(ok=end.ok & (end.step >= schedule.num_steps))

    def _start(self, request: Request, schedule: _Schedule, width: int) -> _State:
        """Return the state that holds only the given items.

        Its `ok` is False if the kernel is not valid, if the size is below the number of given items or above `width`,
        or if no sample can contain the given items.
        """
        given, dtype = request.given, self.kernel.dtype
        start = _State(
            items=jnp.full(width, PADDING, jnp.int32) if given is None else compact(given, width),
            whitener=jnp.eye(width, dtype=dtype),
            slot=schedule.first_free,
            step=jnp.int32(0),
            gear=jnp.int32(0),
            work=jnp.zeros((), dtype),
            strain=jnp.zeros((), dtype),
            ok=self.kernel.valid & (schedule.num_free >= 0) & (request.size <= width),
        )
        if given is None:
            return start
        distinct_and_in_range = is_subset(given, self.kernel.num_items)
        have_weight = (entries_of(self.kernel.log_weights, given) > -jnp.inf).all()
        allowed = distinct_and_in_range & have_weight
        # The identity is the whitener of the empty set. The check replaces it by that of the given items.
        return self._checked(start._replace(ok=start.ok & allowed))

    def _round(
        self, key: jax.Array, gears: tuple[Gear, ...], number: int, schedule: _Schedule, start: _State
    ) -> _State:
        """Return the state after one round in `gears[number]`, with the gear of the next round chosen."""
        gear, tail = gears[number], self.tails[number]
        per_attempt = round_randomness(key, gear, tail.table, self.kernel.num_items, self.kernel.dtype)

        # The loops carry the state, and the number of attempts that this round has made.
        def attempt(carry: tuple[_State, jax.Array]) -> tuple[_State, jax.Array]:
            state, num_attempts = carry
            randomness = jax.tree.map(lambda each: entry(each, num_attempts), per_attempt)
            return self._attempt(state, randomness, gear, tail, schedule), num_attempts + 1

        def running(carry: tuple[_State, jax.Array]) -> jax.Array:
            state, num_attempts = carry
            return state.ok & (num_attempts < gear.num_attempts) & (state.step < schedule.num_steps)

        def needs_no_check(carry: tuple[_State, jax.Array]) -> jax.Array:
            state, _ = carry
            return running(carry) & (state.strain < _MAX_STRAIN)

        def attempts_then_check(carry: tuple[_State, jax.Array]) -> tuple[_State, jax.Array]:
            state, num_attempts = while_loop(needs_no_check, attempt, carry)
            return self._checked(state), num_attempts

        end, num_attempts = while_loop(running, attempts_then_check, (start, jnp.int32(0)))

        steps_taken = end.step - start.step
        shift_up = (steps_taken < gear.fewest_steps) & (end.step < schedule.num_steps)
        # If over three attempts in four were steps, try the cheaper gear again. A round in vain there costs little.
        shift_down = (4 * steps_taken > 3 * gear.num_attempts) & (number > 0)
        is_last_gear = number == len(gears) - 1
        return end._replace(
            gear=end.gear + shift_up - shift_down,
            work=end.work + num_attempts * (gear.num_heavy + gear.num_proposals),
            ok=end.ok & ~(shift_up & is_last_gear),
        )

    def _attempt(self, state: _State, randomness: Randomness, gear: Gear, tail: Tail, schedule: _Schedule) -> _State:
        """Return the state after one attempt to replace the item in `state.slot`, or to fill that slot if it is empty.

        If no candidate is accepted, the set and the slot stay as they are, so the next attempt tries the same step
        again. So every step that is counted is a true down-up step, as the bound on their number requires.
        """
        heavy = self.heaviest[: gear.num_heavy]
        candidates = jnp.concatenate([heavy, randomness.proposals])
        in_slot = jnp.arange(len(state.items)) == state.slot

        # Down: drop the slot's item, and compute the candidates' residuals given the items that are kept.
        kept = jnp.where(in_slot, PADDING, state.items)
        dropped = drop(self.kernel, kept, state.whitener, state.slot, candidates, strict=len(heavy) > 0)

        # Up: choose a candidate in proportion to its gain, and work out how it changes the whitener.
        heavy_log_weights = self.heavy_log_weights[: len(heavy)]
        choice, accepted = choose_by_gain(dropped.residuals, heavy_log_weights, tail.log_weight, randomness)
        root_residual = jnp.sqrt(jnp.where(accepted, entry(dropped.residuals, choice), 1))
        row = refill_row(state.whitener, dropped, in_slot, choice, root_residual)

        # Choose the next slot. The first k steps fill the free slots in order, and each later step takes one at random.
        step, num_free = state.step + accepted, schedule.num_free
        random_slot = jnp.minimum((randomness.slot_uniform * num_free).astype(jnp.int32), num_free - 1)
        return state._replace(
            items=jnp.where(in_slot & accepted, entry(candidates, choice), state.items),
            whitener=refilled(state.whitener, dropped, row, accepted),
            slot=jnp.where(accepted, schedule.first_free + jnp.where(step < num_free, step, random_slot), state.slot),
            step=step,
            strain=state.strain + jnp.where(accepted, 1 / root_residual**2, 0),
            ok=state.ok & (dropped.unclipped.min() > -_RESIDUAL_SLACK),
        )

    def _checked(self, state: _State) -> _State:
        """Return the state with no strain, and with its whitener computed anew if rounding error has built up in it.

        `ok` becomes False if C_Y is singular to working precision, or is not symmetric.
        """
        whitener, is_regular, is_symmetric = refreshed(self.kernel, state.items, state.whitener)
        return state._replace(whitener=whitener, strain=0 * state.strain, ok=state.ok & is_regular & is_symmetric)


def num_mixing_steps(num_free: jax.Array, dtype: Any) -> jax.Array:
    """Return how many steps follow the filling of the set: k · log(log k! / 2ε²), rounded up, for k = `num_free`.

    ε is the distance for `dtype`. The result is 0 for k ≤ 1, since one item that is drawn by its gain is exact already.
    """
    k = jnp.maximum(num_free, 2).astype(dtype)
    log_k_factorial = lax.lgamma(k + 1)
    steps_per_item = jnp.log(log_k_factorial / 2) - 2 * math.log(_DISTANCE[np.dtype(dtype).itemsize])
    return jnp.where(num_free > 1, jnp.ceil(k * steps_per_item).astype(jnp.int32), 0)


@compiled
def walk_of(structure: Pairwise | Parts) -> Walk:
    """Return the walk for a symmetric kernel, given entry by entry (`Pairwise`) or by its features (`Parts`).

    For points or features of d dimensions, it takes O(Md) time and O(M) memory. A kernel Z X Zᵀ whose inner matrix X is
    not the identity also takes O(Md²) time and O(Md) memory, for the product Z X.

    The result's `kernel` lacks the points, matrix or features, since a compiled function would return a copy of them.
    Put them back with `kernel.with_data(structure)` before drawing.
    """
    kernel, gears = UnitKernel.of(lax.stop_gradient(structure)), gears_for(structure.num_items)
    num_heavy = min(gears[-1].num_heavy, structure.num_items)
    copies, log_weights = None, kernel.log_weights
    if num_heavy < structure.num_items:
        copies, log_weights = merged_copies(kernel, num_heavy)
    heavy_log_weights, heaviest = lax.top_k(log_weights, num_heavy)

    def tail_of(gear: Gear) -> Tail:
        """Return the gear's tail. Its weights are divided by their largest, so that they do not all underflow."""
        logs = log_weights.at[heaviest[: gear.num_heavy]].set(-jnp.inf)
        log_largest = jnp.nan_to_num(logs.max(), neginf=0)
        return Tail(
            table=build_table(jnp.exp(logs - log_largest)[None]),
            log_weight=log_largest + jnp.log(jnp.exp(logs - log_largest).sum()),
        )

    return Walk(
        kernel=kernel.without_data(),
        copies=copies,
        heaviest=heaviest,
        heavy_log_weights=heavy_log_weights,
        tails=tuple(map(tail_of, gears)),
    )
