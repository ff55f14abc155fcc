"""The training loop, on the host: steps, validation, early stopping and checkpoints.

A validation scores the parameters on the validation baskets, before the first step and then at intervals:

    score = mean log-likelihood − proposal_cost · log(expected proposals)

The run keeps the parameters with the best score. It stops once `patience` validations in a row have fallen short of the
best score since the first step.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jndpp.data.archive import PathLike
from jndpp.data.baskets import Baskets
from jndpp.learning import checkpoint as checkpoints
from jndpp.learning.batching import Batches
from jndpp.learning.budget import log_budget_at_step
from jndpp.learning.checkpoint import HistoryRow, Run
from jndpp.learning.model import Model, with_counted
from jndpp.learning.optimizers import Optimizer
from jndpp.learning.params import Params
from jndpp.learning.progress import Progress
from jndpp.learning.step import Problem, StepResult, train_step
from jndpp.numerics.warning import warn

# A run has collapsed if its validation log-likelihood, which is negative, is below this factor times that of the start,
# less this many nats. Both are round choices: tighter ones would call a merely poor fit diverged.
_COLLAPSE_FACTOR = 3
_COLLAPSE_NATS = 10


@dataclasses.dataclass(frozen=True)
class Trainer:
    """All that stays fixed during training. What changes is a `Run`, which the methods take and return.

    Attributes:
        family: the model that is trained.
        problem: the inputs of the objective other than the parameters and the batch.
        optimizer: what turns gradients into updates.
        batches: the training baskets of each step.
        validation: the baskets that parameters are scored on.
        max_steps: the step at which training ends, if it has not before.
        patience: how many validations without a new best end the training.
        proposal_cost: the nats of validation log-likelihood that one nat of log(expected proposals) is worth.
        may_keep_start: whether the starting parameters compete to be the best. It is False where they were fitted to
            the validation baskets, and would win on them whatever has been learned since.
        mesh: the devices that each batch is split across, along its one axis; or None.
        checkpoint: the file that the run is kept in, or None.
        identity: what a checkpoint must match to be resumed.
    """

    family: Model
    problem: Problem
    optimizer: Optimizer
    batches: Batches
    validation: Baskets
    max_steps: int
    patience: int
    proposal_cost: float
    may_keep_start: bool
    mesh: Mesh | None
    checkpoint: PathLike | None
    identity: checkpoints.Identity

    def train(self, run: Run, progress: bool) -> tuple[Run, str]:
        """Return the finished run and why it stopped, as in `Fit.stopped`.

        It starts from the checkpoint if there is one, and otherwise from `run`. `progress` says whether to show it.
        """
        if self.checkpoint is not None:
            run = checkpoints.resume(self.checkpoint, run, self.identity)
        bar = Progress(run.step, self.max_steps, progress)
        try:
            while True:
                if self._validation_is_due(run):
                    run = self._validated(run)
                    self._write_checkpoint(run)
                    bar.validated(run.step, run.history[-1].validation)
                just_validated = not run.recent
                if just_validated and (stopped := self._reason_to_stop(run)):
                    return self._diverged(run) if _has_collapsed(run.history) else (run, stopped)
                if (stepped := self._stepped(run)) is None:
                    return self._diverged(run)
                run = stepped
                bar.stepped()
        except KeyboardInterrupt:
            self._write_checkpoint(run)
            advice = "" if self.checkpoint is None else "Call fit again to resume."
            return self._stop_early(run, "interrupted", advice)
        finally:
            bar.close()

    def _validation_is_due(self, run: Run) -> bool:
        """A run is validated at its start, at each interval and at its last step, but never twice at one step."""
        interval = self.family.validation_interval(self.max_steps)
        return not run.history or (bool(run.recent) and (run.step % interval == 0 or run.step == self.max_steps))

    def _reason_to_stop(self, run: Run) -> str | None:
        """Return `"converged"` or `"max_steps"`, or None if training is to go on."""
        # The first steps can fall below a good start, which is no reason to stop while they are catching up.
        trained = run.history[1:]
        if trained and len(trained) - 1 - self._best_row(trained) >= self.patience:
            return "converged"
        return "max_steps" if run.step >= self.max_steps else None

    def _best_row(self, history: tuple[HistoryRow, ...]) -> int:
        """Return the index of the validation with the best score, and the latest of those that tie."""
        # A mixture's `log_proposals` is NaN, which counts as 0.
        scores = [row.validation - self.proposal_cost * np.nan_to_num(row.log_proposals) for row in history]
        return max(range(len(history)), key=lambda row: (scores[row], row))

    def _diverged(self, run: Run) -> tuple[Run, str]:
        return self._stop_early(run, "diverged", "Try a lower learning rate.")

    def _stop_early(self, run: Run, reason: str, advice: str) -> tuple[Run, str]:
        """Warn, and return the run and `reason`. Steps since the last validation get one, since they may be best."""
        warn(f"fit {reason} after step {run.step}, and returns the best parameters so far. {advice}".strip())
        return self._validated(run) if run.recent or not run.history else run, reason

    def _stepped(self, run: Run) -> Run | None:
        """Return the run one step on, or None if that step met a NaN or an infinity."""
        problem = self.problem
        if problem.log_budget is not None:
            log_budget = log_budget_at_step(problem.log_budget, run.params, run.step, self.max_steps)
            problem = problem._replace(log_budget=log_budget)
        result = self._train_step(run, problem)
        if not result.finite:
            return None
        return run._replace(
            params=result.params,
            optimizer_state=result.optimizer_state,
            step=run.step + 1,
            recent=(*run.recent, (float(result.loss), float(result.gamma))),
        )

    def _train_step(self, run: Run, problem: Problem) -> StepResult:
        """Call `train_step` on this step's batch. A mesh splits the batch, and has all else whole on each device."""
        arguments = (run.params, run.optimizer_state, self.batches.at(run.step), problem)
        if self.mesh is None:
            return train_step(*arguments, optimizer=self.optimizer, mesh=None)
        whole, split = (NamedSharding(self.mesh, PartitionSpec(*axes)) for axes in ((), self.mesh.axis_names))
        # Processes compare the host values that they place, and float64 would differ from its own rounded copy.
        arguments = jax.tree.map(jnp.asarray, arguments)
        with jax.set_mesh(self.mesh):
            placed = jax.device_put(arguments, (whole, whole, split, whole))
            return train_step(*placed, optimizer=self.optimizer, mesh=self.mesh)

    def _validated(self, run: Run) -> Run:
        """Return the run with a new row in its history, and with new best parameters if that row is the best."""
        params = self._params_to_validate(run)
        log_likelihood, log_proposals = self.family.validate(
            with_counted(params, self.problem.counted), self.validation
        )
        loss, gamma = np.mean(run.recent, axis=0) if run.recent else (np.nan, self.problem.penalties.gamma)
        row = HistoryRow(
            step=float(run.step),
            loss=float(loss),
            validation=float(-np.inf if np.isnan(log_likelihood) else log_likelihood),
            gamma=float(gamma),
            log_proposals=float(log_proposals),
        )
        history = (*run.history, row)
        # Even a start that may not be kept competes while it is the only row, or against a row that has collapsed.
        start_competes = self.may_keep_start or not run.history or _has_collapsed(history)
        rivals = history if start_competes else history[1:]
        is_best = self._best_row(rivals) == len(rivals) - 1
        return run._replace(best=params if is_best else run.best, recent=(), history=history)

    def _params_to_validate(self, run: Run) -> Params:
        """Return the parameters as `fit` would: the optimiser's result, brought within `max_proposals`."""
        params = self.optimizer.result(run.params, run.optimizer_state)
        if self.mesh is not None:
            # Each process validates its own copy, and the result is an ordinary array whatever the mesh.
            params = jax.device_put(jax.device_get(params))
        if self.problem.log_budget is not None:
            params = self.family.within_budget(params, self.problem.log_budget)
        return params

    def _write_checkpoint(self, run: Run) -> None:
        if self.checkpoint is not None:
            checkpoints.write(self.checkpoint, run, self.identity, self.problem.counted)


def _has_collapsed(history: tuple[HistoryRow, ...]) -> bool:
    """Return whether the last validation is far below the first, which is divergence that never quite overflowed."""
    return history[-1].validation < _COLLAPSE_FACTOR * history[0].validation - _COLLAPSE_NATS
