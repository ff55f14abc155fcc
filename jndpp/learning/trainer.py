"""The training loop of `fit`: gradient steps, validation, early stopping and checkpoints.

The loop is ordinary Python, and calls one compiled function, `train_step`, for each batch of baskets (observed
subsets). Before the first step, and then at intervals, it does a validation: it computes the mean log-likelihood of the
validation baskets, and adds a row to the history. The score of a row is

    score = mean log-likelihood − proposal_cost · log(expected proposals)

"Expected proposals" is the mean number of draws that the rejection sampler of Han et al. (2022, section 4) needs for
one sample from the kernel. The training loss penalises its log with a weight γ, and the caller can limit it with
`max_proposals`. The log of that limit is `log_budget`, and `train_step` raises γ as far as that limit needs, which is
why the history records γ. `proposal_cost` is 0 unless the caller passed a γ above the default.

The result of training is the parameters of the row with the best score, though `may_keep_start` can rule out the first.
Training stops for one of four reasons:

- "converged": `patience` validations have passed since the best one, not counting the validation at step 0.
- "max_steps": the last step has been taken.
- "diverged": a step gave a NaN or an infinity, or training stopped for one of the reasons above with a likelihood far
  below that of its start. Such a likelihood is said to have collapsed.
- "interrupted": the user pressed Ctrl-C.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jndpp.archive import PathLike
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

# A validation log-likelihood has collapsed if it is below _COLLAPSE_FACTOR · (the one at step 0) − _COLLAPSE_NATS.
# Log-likelihoods are negative, so a start of −20 gives a threshold of −70. Both values are round numbers, and smaller
# ones would report a merely poor fit as diverged.
_COLLAPSE_FACTOR = 3
_COLLAPSE_NATS = 10


@dataclasses.dataclass(frozen=True)
class Trainer:
    """Everything that stays fixed during training.

    What changes is a `Run`, an immutable tuple that the methods take and return. It holds the current `params`, the
    `optimizer_state`, the `best` parameters so far, the `step` count and the `history` of validations. Its field
    `recent` lists the (loss, γ) of each step since the last validation, so it is empty just after one.

    Attributes:
        family: the model that is trained, such as the symmetric DPP. It computes the validation log-likelihood.
        problem: the inputs of the loss other than the parameters and the batch. This class reads its `log_budget`, its
            γ, and `counted`, the parameters that are estimated by counting baskets and are not trained. The only one
            is a mixture's P(∅), the share of empty baskets.
        optimizer: the wrapped Optax optimiser, which turns gradients into updates.
        batches: gives the batch of training baskets for each step number.
        validation: the baskets that parameters are scored on.
        max_steps: the step at which training ends, if it has not ended before.
        patience: how many validations without a new best score end the training.
        proposal_cost: the weight of log(expected proposals) in the score. It is the amount by which the caller's γ
            exceeds the default. Without it, choosing the likeliest parameters would undo what that γ asked for.
        may_keep_start: whether the starting parameters compete to be the best. It is False when they come from an
            earlier fit that was trained on the validation baskets, since they could then win unfairly.
        mesh: the devices that each batch is split across, as a mesh with one axis; or None for one device.
        checkpoint: the file that the run is saved to at each scheduled validation and at Ctrl-C, or None.
        identity: digests of the data, settings and optimiser, which a checkpoint must match to be resumed.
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
        """Train until there is a reason to stop, and return the final run and that reason. The result is its `best`.

        `run` is the run at step 0. If the checkpoint file exists, training resumes from the file instead. `progress`
        says whether to show a progress bar.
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
                    return self._stop_as_diverged(run) if _has_collapsed(run.history) else (run, stopped)
                next_run = self._stepped(run)
                if next_run is None:
                    return self._stop_as_diverged(run)
                run = next_run
                bar.stepped()
        except KeyboardInterrupt:
            self._write_checkpoint(run)
            advice = "" if self.checkpoint is None else "Call fit again to resume."
            return self._stop_with_warning(run, "interrupted", advice)
        finally:
            bar.close()

    def _validation_is_due(self, run: Run) -> bool:
        """Return whether to validate: at step 0, at each interval and at the last step, but never twice at one step."""
        if not run.history:
            return True
        has_stepped_since_validation = bool(run.recent)
        interval = self.family.validation_interval(self.max_steps)
        return has_stepped_since_validation and (run.step % interval == 0 or run.step == self.max_steps)

    def _reason_to_stop(self, run: Run) -> str | None:
        """Return `"converged"` or `"max_steps"` for a run that was just validated, or None if training is to go on."""
        # The row of step 0 is left out. The first steps can fall below a good start, and that is no reason to stop
        # while the score is rising again.
        rows = run.history[1:]
        if rows:
            validations_since_best = len(rows) - 1 - self._best_row(rows)
            if validations_since_best >= self.patience:
                return "converged"
        return "max_steps" if run.step >= self.max_steps else None

    def _best_row(self, history: tuple[HistoryRow, ...]) -> int:
        """Return the index in `history` of the row with the best score. Among rows that tie, the latest wins."""
        # `row.validation` is the mean log-likelihood. A mixture has no expected proposals, and its NaN counts as 0.
        scores = [row.validation - self.proposal_cost * np.nan_to_num(row.log_proposals) for row in history]
        return max(range(len(history)), key=lambda index: (scores[index], index))

    def _stop_as_diverged(self, run: Run) -> tuple[Run, str]:
        """Warn that training diverged, and return the final run and `"diverged"`."""
        return self._stop_with_warning(run, "diverged", "Try a lower learning rate.")

    def _stop_with_warning(self, run: Run, reason: str, advice: str) -> tuple[Run, str]:
        """Warn that training stopped for `reason`, adding the sentence `advice`, and return the final run and `reason`.

        If the current parameters have not been validated, they are validated first, since they may be the best.
        """
        warn(f"fit {reason} after step {run.step}, and returns the best parameters so far. {advice}".strip())
        if run.recent or not run.history:
            run = self._validated(run)
        return run, reason

    def _stepped(self, run: Run) -> Run | None:
        """Return the run after one more step, or None if that step's loss or new parameters are not finite."""
        problem = self.problem
        if problem.log_budget is not None:
            # The limit on the expected proposals starts loose, and tightens to `max_proposals` over the first steps.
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
        """Return the result of `train_step` on the batch for `run.step`.

        With a mesh, the baskets of the batch are split across its devices, and each device gets a copy of all the rest.
        """
        arguments = (run.params, run.optimizer_state, self.batches.at(run.step), problem)
        if self.mesh is None:
            return train_step(*arguments, optimizer=self.optimizer, mesh=None)
        replicated = NamedSharding(self.mesh, PartitionSpec())
        split_by_basket = NamedSharding(self.mesh, PartitionSpec(*self.mesh.axis_names))
        # With several processes, `device_put` checks that all of them pass the same NumPy values. A float64 value would
        # fail that check, by differing from its own copy rounded to float32. So the values become JAX arrays first.
        arguments = jax.tree.map(jnp.asarray, arguments)
        with jax.set_mesh(self.mesh):
            placed = jax.device_put(arguments, (replicated, replicated, split_by_basket, replicated))
            return train_step(*placed, optimizer=self.optimizer, mesh=self.mesh)

    def _validated(self, run: Run) -> Run:
        """Validate the current parameters, and return the run with a new row in its history and with `recent` emptied.

        If the new row has the best score, the validated parameters also become the run's `best`.
        """
        params = self._params_to_validate(run)
        log_likelihood, log_proposals = self.family.validate(
            with_counted(params, self.problem.counted), self.validation
        )
        # The row holds the means over the steps since the last row. At step 0 there are none, and so no loss.
        loss, gamma = np.mean(run.recent, axis=0) if run.recent else (np.nan, self.problem.penalties.gamma)
        row = HistoryRow(
            step=float(run.step),
            loss=float(loss),
            validation=float(-np.inf if np.isnan(log_likelihood) else log_likelihood),
            gamma=float(gamma),
            log_proposals=float(log_proposals),
        )
        history = (*run.history, row)
        # The row of step 0 competes in two cases even without `may_keep_start`: when it is the new row, and so the only
        # one, and when the new row has collapsed, so that collapsed parameters do not replace the starting ones.
        start_competes = self.may_keep_start or not run.history or _has_collapsed(history)
        candidates = history if start_competes else history[1:]
        is_best = self._best_row(candidates) == len(candidates) - 1
        return run._replace(best=params if is_best else run.best, recent=(), history=history)

    def _params_to_validate(self, run: Run) -> Params:
        """Return the parameters that `fit` would return if this validation proved to be the best.

        They can differ from `run.params` in two ways. Some optimisers keep separate parameters for evaluation, such as
        an average. And during training `max_proposals` is enforced only loosely, while here it is enforced in full.
        """
        params = self.optimizer.params_to_evaluate(run.params, run.optimizer_state)
        if self.mesh is not None:
            # A round trip through the host takes the arrays off the mesh. Each process then validates its own copy, and
            # `fit` returns arrays on a single device.
            params = jax.device_put(jax.device_get(params))
        if self.problem.log_budget is not None:
            params = self.family.within_budget(params, self.problem.log_budget)
        return params

    def _write_checkpoint(self, run: Run) -> None:
        """Save `run` to the checkpoint file, if there is one."""
        if self.checkpoint is not None:
            checkpoints.write(self.checkpoint, run, self.identity)


def _has_collapsed(history: tuple[HistoryRow, ...]) -> bool:
    """Return whether the log-likelihood in the last row of `history` is far below that in the first.

    This detects training that diverged without ever reaching a NaN or an infinity.
    """
    return history[-1].validation < _COLLAPSE_FACTOR * history[0].validation - _COLLAPSE_NATS
