"""One training step, as a compiled function. On a batch of the n training baskets, it descends

    the model's loss  −  (PSEUDO_COUNT / n) · Σᵢ log Lᵢᵢ

For the paper's models the first term is Eq. 14 of Han et al. (2022). The second is not in the paper. Lᵢᵢ is the odds of
the basket {i} against the empty one. So it acts as if, for every item, `PSEUDO_COUNT` baskets had held that item alone
and not been empty, and none is driven to probability zero.

The loss includes γ times the log of the proposals that rejection sampling needs for one sample. If the caller has set
the limit `max_proposals` on those, the step raises γ and shrinks the skew part to keep within it: see `budget.py`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh

from jndpp.learning.batching import Group
from jndpp.learning.budget import extra_penalty, within_ondpp_budget
from jndpp.learning.model import PSEUDO_COUNT, Penalties, with_counted
from jndpp.learning.models import model_of
from jndpp.learning.optimizers import Optimizer
from jndpp.learning.params import Params
from jndpp.numerics.door import compiled


class Problem(NamedTuple):
    """The inputs of a step other than the parameters, the optimiser and the batch.

    Its leaves are part of a checkpoint's digest, so the fields must keep their order.

    Attributes:
        counts: μ `[M]`, how many training baskets hold each item.
        num_baskets: n, the number of training baskets, as a float.
        penalties: the weights of the penalties, and the jitter.
        log_budget: the log of `max_proposals`, which the trainer loosens for the first steps; or None for no limit.
        counted: the parameters that are counted from the data and not trained, from `Model.counted`.
    """

    counts: Any
    num_baskets: Any
    penalties: Penalties
    log_budget: Any
    counted: dict[str, Any]


class StepResult(NamedTuple):
    """What a step returns.

    Attributes:
        params: the updated parameters.
        optimizer_state: the updated state of the optimiser.
        loss: the formula in the module's docstring, at the parameters before the update and at the caller's own γ.
        gamma: the γ of the gradient, with what was added to hold `max_proposals`.
        finite: whether the loss and all the updated parameters are finite.
    """

    params: Params
    optimizer_state: Any
    loss: jax.Array
    gamma: jax.Array
    finite: jax.Array


@compiled
def train_step(
    params: Params,
    optimizer_state: Any,
    groups: list[Group],
    problem: Problem,
    *,
    optimizer: Optimizer,
    mesh: Mesh | None,
) -> StepResult:
    """Take one step of the optimiser on the batch `groups`, which is split across `mesh` if there is one."""

    def loss_of(params: Params) -> jax.Array:
        loss, singleton_log_odds = model_of(params).objective(
            with_counted(params, problem.counted), groups, problem.counts, problem.penalties, mesh
        )
        return loss - PSEUDO_COUNT / problem.num_baskets * singleton_log_odds

    loss, gradient = jax.value_and_grad(loss_of)(params)
    gamma = problem.penalties.gamma
    if problem.log_budget is not None:
        extra_gamma, gradient = extra_penalty(params, gradient, problem.log_budget)
        gamma = gamma + extra_gamma
    updates, optimizer_state = optimizer.updates(params, optimizer_state, loss, gradient, loss_of)
    params = optax.apply_updates(params, updates)
    if problem.log_budget is not None:
        params = within_ondpp_budget(params, problem.log_budget)
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((loss, params))]).all()
    return StepResult(params=params, optimizer_state=optimizer_state, loss=loss, gamma=gamma, finite=finite)
