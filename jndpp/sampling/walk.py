"""The down-up walk: a Markov chain for the k-DPP of a symmetric kernel, with no pass over the items.

A step drops one of the k items at random, and adds one in proportion to its gain det L_{Y+j} / det L_Y given the
others. `docs/algorithms.md` derives the number of steps. Given items take the first slots, and are never dropped.

A gain is the item's weight L_jj times its residual, the share of it that Y does not explain. So an attempt computes the
gains of the heaviest items, which sum to G, and proposes from the others by their weights, which sum to T. It takes a
heavy item with probability G / (G + T), and otherwise accepts a proposal with its residual. An accepted item has the
same distribution however many count as heavy, so the walk may change that number when few attempts succeed.

Residuals come from a whitener W with W C_Y Wᵀ = I, where C is the kernel at about a unit diagonal. Column p of W is
orthogonal to every item but the one in slot p, so replacing an item is a rank-one update.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jndpp.inference.factors import map_over_items
from jndpp.kernels.sources import MAX_ASYMMETRY
from jndpp.kernels.subsets import PADDING, entries_of, is_subset, padded_to, size_of, take, with_unit_padding
from jndpp.numerics import linalg
from jndpp.numerics.loops import only_if, while_in_blocks
from jndpp.numerics.pytrees import Frozen, pytree
from jndpp.numerics.status import Fault, Status, fault, first_of
from jndpp.numerics.wide import wide_eps, widen
from jndpp.sampling.copies import merged_copies, one_of_each
from jndpp.sampling.randomness import Table, pick, uniform
from jndpp.sampling.result import Sample, drawn

# The total variation distance from the k-DPP, by the number of bytes in the kernel's floats.
_DISTANCE = {4: 1e-6, 8: 1e-12}
# A residual this far below zero shows that the kernel is indefinite.
_SLACK = 0.02
# A trial walk takes this many steps after it has filled its set, and gives up at this many residuals a step.
_TRIAL_STEPS, _MAX_WORK = 64, 4000


class _Effort(NamedTuple):
    """How many items an attempt looks at, how many attempts make a round, and how many of those must succeed."""

    num_heavy: int
    num_proposals: int
    num_attempts: int
    fewest_steps: int


# Each takes 8 to 20 times as long as the one before, and is left when it needs about that many attempts for a step.
_EFFORTS = _Effort(0, 4, 256, 16), _Effort(256, 64, 64, 8), _Effort(2048, 1024, 64, 3)


def _efforts_for(num_items: int) -> list[_Effort]:
    partial = [each for each in _EFFORTS if each.num_heavy < num_items]
    return partial + [each._replace(num_heavy=num_items, num_proposals=1) for each in _EFFORTS[len(partial) :][:1]]


class _State(NamedTuple):
    """The walk between two attempts.

    Attributes:
        slot: the one that the next step fills or replaces.
        step: how many have been taken, including those that filled the set.
        effort: the present position in `_efforts_for`.
        work: how many residuals have been computed.
        strain: Σ 1 / residual since W was last computed afresh, which is how much its errors have grown.
    """

    items: jax.Array
    whitener: jax.Array
    slot: jax.Array
    step: jax.Array
    effort: jax.Array
    work: jax.Array
    strain: jax.Array
    ok: jax.Array


class _Schedule(NamedTuple):
    num_given: jax.Array
    num_free: jax.Array
    num_steps: jax.Array
    max_work: Any = math.inf


def num_mixing_steps(num_free: jax.Array, dtype: Any) -> jax.Array:
    """Return k · log(log k! / 2ε²), the steps after the set is filled. One item drawn by its gain is exact already."""
    k = widen(jnp.maximum(num_free, 2))
    steps = k * (jnp.log(lax.lgamma(k + 1) / 2) - 2 * math.log(_DISTANCE[np.dtype(dtype).itemsize]))
    return jnp.where(num_free > 1, jnp.ceil(steps).astype(jnp.int32), 0)


@pytree
class Walk(Frozen):
    """What the walk needs beside the kernel, in O(M) memory.

    Attributes:
        shrink: `[M]`, the factors that turn L into C.
        log_weights: `[M]`, less their maximum.
        owners: `[M]`, the item that stands for each, or None if all items can be heavy.
        heaviest: the heavy items of the last effort, by descending weight.
        heavy_log_weights: theirs, with those of the copies that they stand for.
        tails: for each effort, the table of the other items and the log of their total weight.
    """

    name = "walk"

    shrink: jax.Array
    log_weights: jax.Array
    owners: jax.Array | None
    heaviest: jax.Array
    heavy_log_weights: jax.Array
    tails: tuple[tuple[Table, jax.Array], ...]
    fault: Fault

    @classmethod
    def prepare(cls, kernel: Any) -> "Walk":
        num_items, dtype, added = kernel.num_items, kernel.dtype, kernel.added(None)
        totals = jnp.maximum(map_over_items(kernel.own, num_items, min(kernel.table.shape[-1], 4096)), 0) + added
        logs = kernel.log_qualities()
        logs = logs - linalg.finite_or_zero(logs.max()) + jnp.log(totals)
        inner = getattr(kernel, "stored_inner", None)
        is_valid = (added >= 0).all() & (
            True if inner is None else is_symmetric(inner) & linalg.is_semidefinite(inner, 1e-4)
        )
        found = first_of(
            fault(~jnp.isfinite(totals).all(), Status.NOT_FINITE, jnp.argmin(jnp.isfinite(totals))),
            fault(~(is_valid & (logs < jnp.inf).all()), Status.INVALID),
        )
        own = logs = logs - linalg.finite_or_zero(logs.max())
        efforts, owners = _efforts_for(num_items), None
        if efforts[-1].num_heavy < num_items:
            owners, logs = merged_copies(kernel, totals, logs, efforts[-1].num_heavy)
        heavy_logs, heaviest = lax.top_k(logs.astype(dtype), efforts[-1].num_heavy)

        def tail_of(effort: _Effort) -> tuple[Table, jax.Array]:
            rest = logs.at[heaviest[: effort.num_heavy]].set(-jnp.inf)
            total = linalg.log_sum_exp(rest)
            return Table.of(jnp.exp(rest - linalg.finite_or_zero(total)).astype(dtype)[None]), total.astype(dtype)

        shrink, tails = lax.rsqrt(linalg.positive_or_one(totals)).astype(dtype), tuple(map(tail_of, efforts))
        return cls(shrink, own.astype(dtype), owners, heaviest.astype(jnp.int32), heavy_logs, tails, found)

    def draw(self, key: jax.Array, kernel: Any, given: jax.Array | None, size: jax.Array, width: int) -> Sample:
        """A walk that cannot take all its steps fails, and never returns its set."""
        walk_key, copies_key = jax.random.split(key)
        schedule = _schedule(given, size, kernel.dtype)
        end = self._run(walk_key, kernel, given, schedule, width)
        if self.owners is None:
            return drawn(end.items, end.ok)
        copies = one_of_each(copies_key, self.owners, self.log_weights, end.items)
        return drawn(jnp.where(jnp.arange(width) < schedule.num_given, end.items, copies), end.ok)

    def is_quick(self, kernel: Any, given: jax.Array | None, size: jax.Array, width: int) -> jax.Array:
        """Return whether a trial walk is quicker than factorising. It has its own key, so the choice biases nothing."""
        whole = _schedule(given, size, kernel.dtype)
        # A residual costs O(k²), and a factorisation O(M³).
        per_step = 5.0 * kernel.num_items**3 / (widen(jnp.maximum(whole.num_steps, 1)) * size * (size + 64))
        num_steps = jnp.minimum(whole.num_steps, whole.num_free + _TRIAL_STEPS)
        trial = whole._replace(num_steps=num_steps, max_work=num_steps * jnp.minimum(per_step, _MAX_WORK))
        return self._run(jax.random.key(0, impl="threefry2x32"), kernel, given, trial, width).ok

    def _between(self, kernel: Any, subset: jax.Array, items: jax.Array) -> jax.Array:
        """Return the entries of C off its diagonal, `[len(subset), len(items)]`, with rows of zeros for padding."""
        shrink = widen(entries_of(self.shrink, subset))[:, None] * widen(take(self.shrink, items))
        return jnp.where(subset[:, None] >= 0, kernel.between(subset, items) * shrink, 0)

    def _run(self, key: jax.Array, kernel: Any, given: jax.Array | None, schedule: _Schedule, width: int) -> _State:
        efforts = _efforts_for(kernel.num_items)

        def one_round(carry: tuple[_State, jax.Array]) -> tuple[_State, jax.Array]:
            state = start = self._refreshed(kernel, carry[0])
            for number in range(len(efforts)):
                run = functools.partial(self._round, jax.random.fold_in(key, carry[1]), kernel, number, schedule)
                state = only_if(start.effort == number, run, state)
            return state, carry[1] + 1

        def runs(carry: tuple[_State, jax.Array]) -> jax.Array:
            # A round with no step is followed by a greater effort or by failure, so the limit cuts no walk short.
            state, count = carry
            return (
                state.ok
                & ((state.step < schedule.num_steps) | (count == 0))
                & (count <= len(efforts) * schedule.num_steps)
            )

        items = jnp.full(width, PADDING, jnp.int32) if given is None else padded_to(given, width)
        ok = self.fault.ok & (schedule.num_free >= 0) & (schedule.num_given + schedule.num_free <= width)
        if given is not None:
            ok &= is_subset(given, kernel.num_items) & (entries_of(self.log_weights, given) > -jnp.inf).all()
        ok &= schedule.num_steps * _EFFORTS[0].num_proposals <= schedule.max_work
        zero = jnp.int32(0)
        start = _State(items, jnp.eye(width), schedule.num_given, zero, zero, jnp.zeros(()), jnp.zeros(()), ok)
        end, _ = lax.while_loop(runs, one_round, (start, zero))
        return end._replace(ok=end.ok & (end.step >= schedule.num_steps))

    def _refreshed(self, kernel: Any, state: _State) -> _State:
        added = kernel.added(state.items) * widen(take(self.shrink, state.items)) ** 2
        minor = with_unit_padding(self._between(kernel, state.items, state.items) + jnp.diag(added), state.items)
        whitener = linalg.inverse_cholesky(linalg.symmetric_part(minor))
        is_regular = ((whitener**2).sum(axis=1) * wide_eps() < 1 / 64).all()
        is_mirrored = jnp.abs(minor - minor.T).max() <= 2 * MAX_ASYMMETRY
        return state._replace(whitener=whitener, strain=jnp.zeros(()), ok=state.ok & is_regular & is_mirrored)

    def _round(self, key: jax.Array, kernel: Any, number: int, schedule: _Schedule, start: _State) -> _State:
        efforts, (table, log_tail) = _efforts_for(kernel.num_items), self.tails[number]
        num_heavy, num_proposals, num_attempts, fewest_steps = efforts[number]
        u = uniform(key, (num_attempts, 2 + num_proposals * (1 + table.depth)), kernel.dtype)
        for_table = u[:, 2 + num_proposals :].reshape(-1, table.depth).T
        proposals = jnp.minimum(table.draw(0, for_table), kernel.num_items - 1).reshape(num_attempts, -1)
        candidates = jnp.concatenate([jnp.tile(self.heaviest[:num_heavy], (num_attempts, 1)), proposals], axis=1)
        randomness = candidates, widen(u[:, : 2 + num_proposals])

        def attempt(carry: tuple[_State, jax.Array]) -> tuple[_State, jax.Array]:
            items, uniforms = (linalg.entry(each, carry[1]) for each in randomness)
            return self._attempt(kernel, carry[0], items, uniforms, widen(log_tail), schedule), carry[1] + 1

        def runs(carry: tuple[_State, jax.Array]) -> jax.Array:
            state, count = carry
            return (
                state.ok
                & (count < num_attempts)
                & (state.step < schedule.num_steps)
                & (state.strain < wide_eps() ** -0.45)
            )

        end, count = while_in_blocks(runs, attempt, (start, jnp.int32(0)))
        steps = end.step - start.step
        needs_more = (count == num_attempts) & (steps < fewest_steps) & (end.step < schedule.num_steps)
        needs_less = (4 * steps > 3 * num_attempts) & (number > 0)
        work = end.work + count * candidates.shape[1]
        ok = end.ok & ~(needs_more & (number == len(efforts) - 1)) & (work <= schedule.max_work)
        return end._replace(effort=end.effort + needs_more - needs_less, work=work, ok=ok)

    def _attempt(
        self, kernel: Any, state: _State, candidates: jax.Array, u: jax.Array, log_tail: jax.Array, schedule: _Schedule
    ) -> _State:
        """If no candidate is accepted nothing changes, so every step that is counted is a true down-up step."""
        whitener, num_heavy = state.whitener, len(candidates) - len(u) + 2
        in_slot = jnp.arange(len(state.items), dtype=jnp.int32) == state.slot
        kept, freed = jnp.where(in_slot, PADDING, state.items), linalg.entry(whitener, state.slot, axis=1)
        freed *= lax.rsqrt(freed @ freed)

        explained = whitener @ self._between(kernel, kept, candidates)
        explained -= freed[:, None] * (freed @ explained)
        squares = widen(take(self.shrink, candidates)) ** 2
        added = kernel.added(candidates) * squares
        raw = kernel.own(candidates) * squares + added - (explained**2).sum(axis=0)
        noise = 2 * kernel.noise + 16 * wide_eps() * (4 + state.strain)
        if num_heavy:  # A heavy item could win on rounding error alone, which large coefficients magnify.
            noise *= 1 + ((whitener.T @ explained) ** 2).sum(axis=0)
        is_kept = (kept[:, None] == candidates).any(axis=0)
        residuals = jnp.where(is_kept, 0, jnp.maximum(jnp.where(raw > noise, raw, 0), added))

        choice, is_accepted = _choose_by_gain(residuals, widen(self.heavy_log_weights[:num_heavy]), log_tail, u[1:])
        root = jnp.sqrt(jnp.where(is_accepted, linalg.entry(residuals, choice), 1))
        row = in_slot / root - (linalg.entry(explained, choice, axis=1) / root + freed) @ whitener

        # The first k steps fill the free slots in order, and each later one takes a slot at random.
        step, (num_given, num_free) = state.step + is_accepted, schedule[:2]
        slot = jnp.where(step < num_free, step, jnp.minimum((u[0] * num_free).astype(jnp.int32), num_free - 1))
        return state._replace(
            items=jnp.where(in_slot & is_accepted, linalg.entry(candidates, choice), state.items),
            whitener=whitener + jnp.outer(freed, jnp.where(is_accepted, row, 0)),
            slot=jnp.where(is_accepted, num_given + slot, state.slot),
            step=step,
            strain=state.strain + is_accepted / root**2,
            ok=state.ok & (raw > -_SLACK).all(),
        )


def is_symmetric(inner: Any) -> Any:
    """Return whether X is symmetric to within its rounding. It may be a NumPy array."""
    roots = abs(inner.diagonal()) ** 0.5
    return (abs(inner - inner.T) <= linalg.noise_level(inner) * roots[:, None] * roots).all()


def _schedule(given: jax.Array | None, size: jax.Array, dtype: Any) -> _Schedule:
    num_given = jnp.int32(0) if given is None else size_of(given)
    return _Schedule(num_given, size - num_given, size - num_given + num_mixing_steps(size - num_given, dtype))


def _choose_by_gain(residuals: jax.Array, heavy_logs: jax.Array, log_tail: jax.Array, u: jax.Array) -> tuple[Any, Any]:
    """Return the position of the first candidate that is accepted, heavy ones first, and whether there is one."""
    num_heavy, tosses = len(heavy_logs), u[1:]
    if not num_heavy:
        accepts = (tosses <= residuals) & (log_tail > -jnp.inf)
        return jnp.argmax(accepts), accepts.any()
    log_gains = heavy_logs + jnp.log(residuals[:num_heavy])
    top = jnp.maximum(log_gains.max(), log_tail)
    gains = jnp.exp(log_gains - top)
    share = gains.sum() / (gains.sum() + jnp.exp(log_tail - top))
    # One uniform decides a trial: up to `share` it takes a heavy item, and of the rest the residual's part accepts.
    accepts = tosses <= share + (1 - share) * residuals[num_heavy:]
    first = jnp.argmax(accepts)
    choice = jnp.where(linalg.entry(tosses, first) <= share, pick(gains, u[0]), num_heavy + first)
    return choice, accepts.any() & (linalg.entry(residuals, choice) > 0)
