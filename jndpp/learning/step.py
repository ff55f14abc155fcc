"""One training step, as a compiled function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh

from jndpp.learning.batching import Group
from jndpp.learning.budget import extra_penalty, within_budget
from jndpp.learning.model import PSEUDO_COUNT, Penalties, with_counted
from jndpp.learning.models import model_of
from jndpp.learning.optimizers import Optimizer
from jndpp.learning.params import Params
from jndpp.numerics.devices import compiled


class Problem(NamedTuple):
    """What stays the same at every step. `log_budget` is None without `max_proposals`; see `Model.counted`."""

    counts: Any
    num_baskets: Any
    penalties: Penalties
    log_budget: Any
    counted: dict[str, Any]


class Stepped(NamedTuple):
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
) -> Stepped:
    def value_of(params: Params) -> jax.Array:
        value, sightings = model_of(params).objective(
            with_counted(params, problem.counted), groups, problem.counts, problem.penalties, mesh
        )
        # As if every item had been seen alone half a time more, so that none is driven to probability zero.
        return value - PSEUDO_COUNT / problem.num_baskets * sightings

    value, gradient = jax.value_and_grad(value_of)(params)
    gamma = problem.penalties.gamma
    if problem.log_budget is not None:
        extra, gradient = extra_penalty(params, gradient, problem.log_budget)
        gamma = gamma + extra
    updates, optimizer_state = optimizer.updates(params, optimizer_state, value, gradient, value_of)
    params = optax.apply_updates(params, updates)
    if problem.log_budget is not None:
        params = within_budget(params, problem.log_budget)
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((value, params))]).all()
    return Stepped(params, optimizer_state, value, gamma, finite)
