"""The training loop: steps of an optimiser, validations, early stopping and checkpoints.

A step descends the model's objective less (`PSEUDO_COUNT` / n) Σ log L_ii, which is not in the paper. L_ii is the odds
of {i} against the empty set, so that term keeps an item that was never seen from falling to probability zero.
"""

import contextlib
import dataclasses
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.sharding import Mesh, NamedSharding
from tqdm.auto import tqdm

from jndpp.archive import PathLike
from jndpp.data.baskets import Baskets
from jndpp.learning import checkpoint as checkpoints
from jndpp.learning.batching import Batches, Group
from jndpp.learning.budget import extra_penalty, log_budget_at, within_ondpp_budget
from jndpp.learning.checkpoint import HistoryRow, Run
from jndpp.learning.model import PSEUDO_COUNT, Model, Penalties, with_counted
from jndpp.learning.optimizers import Optimizer
from jndpp.numerics.door import compiled
from jndpp.numerics.warning import warn

# One call takes this many steps, since on a CPU each call must map its working memory afresh.
_STEPS_PER_CALL = 5


class Problem(NamedTuple):
    """What a step needs beside the parameters and a batch. Checkpoints hold its digest, so its order must stay."""

    counts: Any
    num_baskets: Any
    penalties: Penalties
    log_budget: Any
    counted: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Trainer:
    """All that stays fixed during training. What changes is a `Run`.

    Attributes:
        proposal_cost: the weight of log(expected proposals) in choosing the best validation. It is what the caller's γ
            has above the default, which the likeliest parameters would otherwise undo.
        may_keep_start: False if the start was trained on the validation baskets, and so could win unfairly.
        mesh: the devices along one axis, or None.
    """

    family: Model
    problem: Problem
    optimizer: Optimizer
    batches: Batches
    key: jax.Array
    validation: Baskets
    max_steps: int
    patience: int
    proposal_cost: float
    may_keep_start: bool
    mesh: Mesh | None
    checkpoint: PathLike | None
    identity: checkpoints.Identity

    def train(self, params: Any, progress: bool) -> tuple[Run, str]:
        """Return the last run, and why it stopped."""
        run = Run(params, self.optimizer.init(params), best=params, step=0, recent=(), history=())
        if self.checkpoint is not None:
            run = checkpoints.resume(self.checkpoint, run, self.identity)
        interval = self.family.validation_interval(self.max_steps)
        # A log file would keep every redraw of a bar, so it gets a line for each validation.
        has_bar = progress and ("ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)())
        with tqdm(desc="fit", total=self.max_steps, initial=run.step, unit="step", disable=not has_bar) as bar:
            try:
                while True:
                    if not run.history or (run.recent and (run.step % interval == 0 or run.step == self.max_steps)):
                        run = self._validated(run)
                        self._save(run)
                        bar.set_postfix_str(score := f"validation={run.history[-1].validation:.2f}", refresh=False)
                        if progress and not has_bar:
                            print(f"fit: step {run.step}/{self.max_steps}, {score}", file=sys.stderr, flush=True)
                    if not run.recent and (reason := self._reason_to_stop(run)):
                        return self._cut_short(run, "diverged") if _has_collapsed(run.history) else (run, reason)
                    count = min(_STEPS_PER_CALL, interval - run.step % interval, self.max_steps - run.step)
                    before, run = run.step, self._stepped(run, count)
                    if run.step < before + count:
                        return self._cut_short(run, "diverged")
                    bar.update(count)
            except KeyboardInterrupt:
                self._save(run)
                return self._cut_short(run, "interrupted")

    def kept_row(self, history: tuple[HistoryRow, ...]) -> HistoryRow:
        """Return the validation whose parameters `fit` returns: the last that was the best when it was made."""
        start_competes = self.may_keep_start or len(history) == 1 or _has_collapsed(history)
        best = self._best_of(history if start_competes else history[1:])
        return best if best is history[-1] or self.may_keep_start else self.kept_row(history[:-1])

    def _best_of(self, rows: tuple[HistoryRow, ...]) -> HistoryRow:
        return max(rows[::-1], key=lambda row: row.validation - self.proposal_cost * np.nan_to_num(row.log_proposals))

    def _reason_to_stop(self, run: Run) -> str | None:
        """The first steps can fall below a good start, which is no reason to stop while the score rises again."""
        rows = run.history[1:]
        if rows and sum(row.step > self._best_of(rows).step for row in rows[-self.patience :]) >= self.patience:
            return "converged"
        return "max_steps" if run.step >= self.max_steps else None

    def _cut_short(self, run: Run, reason: str) -> tuple[Run, str]:
        advice = " Try a lower learning rate." if reason == "diverged" else " Call fit again to resume."
        advice = advice if reason == "diverged" or self.checkpoint is not None else ""
        warn(f"fit {reason} after step {run.step}, and returns the best parameters so far.{advice}")
        return self._validated(run) if run.recent or not run.history else run, reason

    def _stepped(self, run: Run, count: int) -> Run:
        """Take `count` steps, or those before the first whose loss or parameters are not finite."""
        batches = jax.tree.map(
            lambda *each: np.stack(each), *(self.batches.at(run.step + step) for step in range(_STEPS_PER_CALL))
        )
        steps = np.int32(run.step), np.int32(count), float(self.max_steps)
        shared: Any = run.params, run.optimizer_state, self.problem, jax.random.key_data(self.key), *steps
        with contextlib.nullcontext() if self.mesh is None else jax.set_mesh(self.mesh):
            if self.mesh is not None:  # Processes compare what they place, so float64 is rounded first.
                shardings = (NamedSharding(self.mesh, jax.P(*axes)) for axes in ((None, *self.mesh.axis_names), ()))
                batches, shared = jax.device_put(jax.tree.map(jnp.asarray, (batches, shared)), tuple(shardings))
            params, state, taken, recent = _steps(
                batches, *shared, family=self.family, optimizer=self.optimizer, mesh=self.mesh
            )
        rows = tuple(map(tuple, jax.device_get(recent)[: int(taken)].tolist()))
        return run._replace(params=params, optimizer_state=state, step=run.step + len(rows), recent=run.recent + rows)

    def _validated(self, run: Run) -> Run:
        params = self.optimizer.params_to_evaluate(run.params, run.optimizer_state)
        if self.mesh is not None:  # Each process validates a copy of its own.
            params = jax.device_put(jax.device_get(params))
        if (log_budget := self.problem.log_budget) is not None:  # The first steps are held to a looser one.
            params = self.family.within_budget(within_ondpp_budget(params, log_budget), log_budget)
        score, log_proposals = self.family.validate(with_counted(params, self.problem.counted), self.validation)
        loss, gamma = np.mean(run.recent, axis=0) if run.recent else (np.nan, self.problem.penalties.gamma)
        row = HistoryRow(*map(float, (run.step, loss, -np.inf if np.isnan(score) else score, gamma, log_proposals)))
        is_kept = self.kept_row(history := (*run.history, row)) is row
        return run._replace(best=params if is_kept else run.best, recent=(), history=history)

    def _save(self, run: Run) -> None:
        if self.checkpoint is not None:
            checkpoints.write(self.checkpoint, run, self.identity)


def _has_collapsed(history: tuple[HistoryRow, ...]) -> bool:
    """Return whether training has diverged with no NaN: from a start at −20, that is below −70."""
    return history[-1].validation < 3 * history[0].validation - 10


@compiled
def _steps(
    batches: list[Group],
    params: Any,
    state: Any,
    problem: Problem,
    key_data: jax.Array,
    first: jax.Array,
    count: jax.Array,
    max_steps: jax.Array,
    *,
    family: Model,
    optimizer: Optimizer,
    mesh: Mesh | None,
) -> tuple[Any, Any, jax.Array, jax.Array]:
    """Return the parameters, the optimiser's state, how many steps were finite, and the loss and γ of each."""

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        before, at, recent, _ = carry
        (params, state), groups = before, jax.tree.map(lambda each: each[at], batches)
        key = jax.random.fold_in(jax.random.wrap_key_data(key_data, impl="threefry2x32"), first + at)

        def loss_of(params: Any) -> jax.Array:
            whole = with_counted(params, problem.counted)
            loss, log_diagonal = family.objective(whole, groups, problem.counts, problem.penalties, mesh, key)
            return loss - PSEUDO_COUNT / problem.num_baskets * log_diagonal

        (loss, gradient), extra_gamma = jax.value_and_grad(loss_of)(params), jnp.array(0.0)
        if problem.log_budget is not None:
            log_budget = log_budget_at(problem.log_budget, params, first + at, max_steps)
            extra_gamma, gradient = extra_penalty(params, gradient, log_budget)
        updates, state = optimizer.updates(params, state, loss, gradient, loss_of)
        params = optax.apply_updates(params, updates)
        if problem.log_budget is not None:
            params = within_ondpp_budget(params, log_budget)
        is_finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((loss, params))]).all()
        after = jax.tree.map(lambda new, old: jnp.where(is_finite, new, old), (params, state), before)
        return after, at + is_finite, recent.at[at].set([loss, problem.penalties.gamma + extra_gamma]), is_finite

    start = (params, state), jnp.int32(0), jnp.zeros((_STEPS_PER_CALL, 2)), jnp.array(True)
    after, taken, recent, _ = lax.while_loop(lambda carry: carry[3] & (carry[1] < count), step, start)
    return *after, taken, recent
