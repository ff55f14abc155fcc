"""The training loop, on the host: steps, validation, early stopping and checkpoints."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jndpp.data.archive import PathLike
from jndpp.data.baskets import Baskets
from jndpp.learning import checkpoint as checkpoints
from jndpp.learning.batching import Batches
from jndpp.learning.budget import loosened
from jndpp.learning.checkpoint import Row, Run
from jndpp.learning.model import Model, with_counted
from jndpp.learning.optimizers import Optimizer
from jndpp.learning.progress import Progress
from jndpp.learning.step import Problem, train_step
from jndpp.numerics.warning import warn


@dataclasses.dataclass(frozen=True)
class Trainer:
    model: Model
    problem: Problem
    optimizer: Optimizer
    batches: Batches
    validation: Baskets
    max_steps: int
    patience: int
    # The nats of validation likelihood that a nat of proposals is worth.
    proposal_cost: float
    # False where the start was fitted to the validation baskets, and would win on them whatever has been learned since.
    may_keep_start: bool
    mesh: Mesh | None
    checkpoint: PathLike | None
    identity: checkpoints.Identity

    def train(self, run: Run, progress: bool) -> tuple[Run, str]:
        """The finished run, and why it stopped."""
        if self.checkpoint is not None:
            run = checkpoints.resume(self.checkpoint, run, self.identity)
        bar = Progress(run.step, self.max_steps, progress)
        try:
            while True:
                if self._is_due(run):
                    run = self._validated(run)
                    self._keep(run)
                    bar.validated(run.step, run.history[-1].validation)
                if not run.recent and (stopped := self._reason_to_stop(run)):
                    return self._diverged(run) if _has_collapsed(run.history) else (run, stopped)
                if (stepped := self._stepped(run)) is None:
                    return self._diverged(run)
                run = stepped
                bar.stepped()
        except KeyboardInterrupt:
            self._keep(run)
            return self._stop_early(run, "interrupted", "Call fit again to resume." * (self.checkpoint is not None))
        finally:
            bar.close()

    def _is_due(self, run: Run) -> bool:
        interval = self.model.validation_interval(self.max_steps)
        return not run.history or (bool(run.recent) and (run.step % interval == 0 or run.step == self.max_steps))

    def _reason_to_stop(self, run: Run) -> str | None:
        # The first steps can fall below a good start, which is no reason to stop while they are catching up.
        trained = run.history[1:]
        if trained and len(trained) - 1 - self._best_row(trained) >= self.patience:
            return "converged"
        return "max_steps" if run.step >= self.max_steps else None

    def _best_row(self, history: tuple[Row, ...]) -> int:
        scores = [row.validation - self.proposal_cost * np.nan_to_num(row.log_proposals) for row in history]
        return max(range(len(history)), key=lambda row: (scores[row], row))

    def _diverged(self, run: Run) -> tuple[Run, str]:
        return self._stop_early(run, "diverged", "Try a lower learning rate.")

    def _stop_early(self, run: Run, reason: str, advice: str) -> tuple[Run, str]:
        warn(f"fit {reason} after step {run.step}, and returns the best parameters so far. {advice}".strip())
        return self._validated(run) if run.recent or not run.history else run, reason

    def _stepped(self, run: Run) -> Run | None:
        """The run one step on, or None if that step met a NaN or an infinity."""
        problem = self.problem
        if problem.log_budget is not None:
            problem = problem._replace(log_budget=loosened(problem.log_budget, run.params, run.step, self.max_steps))
        arguments = (run.params, run.optimizer_state, self.batches.at(run.step), problem)
        if self.mesh is None:
            new = train_step(*arguments, optimizer=self.optimizer, mesh=None)
        else:
            whole, split = (NamedSharding(self.mesh, PartitionSpec(*axes)) for axes in ((), self.mesh.axis_names))
            # Processes compare the host values that they place, and float64 would differ from its own rounded copy.
            arguments = jax.tree.map(jnp.asarray, arguments)
            with jax.set_mesh(self.mesh):
                placed = jax.device_put(arguments, (whole, whole, split, whole))
                new = train_step(*placed, optimizer=self.optimizer, mesh=self.mesh)
        if not new.finite:
            return None
        recent = (*run.recent, (float(new.loss), float(new.gamma)))
        return run._replace(params=new.params, optimizer_state=new.optimizer_state, step=run.step + 1, recent=recent)

    def _validated(self, run: Run) -> Run:
        # Each process validates its own copy, and the result is an ordinary array whatever the mesh.
        params = self.optimizer.result(run.params, run.optimizer_state)
        params = params if self.mesh is None else jax.device_put(jax.device_get(params))
        if self.problem.log_budget is not None:
            params = self.model.within_budget(params, self.problem.log_budget)
        score, log_proposals = self.model.validate(with_counted(params, self.problem.counted), self.validation)
        loss, gamma = np.mean(run.recent, axis=0) if run.recent else (np.nan, self.problem.penalties.gamma)
        row = (run.step, loss, -np.inf if np.isnan(score) else score, gamma, log_proposals)
        history = (*run.history, Row(*map(float, row)))
        rivals = history if self.may_keep_start or not run.history or _has_collapsed(history) else history[1:]
        best = params if self._best_row(rivals) == len(rivals) - 1 else run.best
        return run._replace(best=best, recent=(), history=history)

    def _keep(self, run: Run) -> None:
        if self.checkpoint is not None:
            checkpoints.write(self.checkpoint, run, self.identity, self.problem.counted)


def _has_collapsed(history: tuple[Row, ...]) -> bool:
    """Whether training ended far below where it started, which is divergence that never quite overflowed."""
    return history[-1].validation < 3 * history[0].validation - 10
