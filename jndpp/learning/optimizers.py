"""One way to call any Optax optimiser.

Optax does not say which extra arguments an optimiser needs, and gives it no name by which a checkpoint could know it.
Both are found by running it on a toy problem.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax
from optax.contrib import SAMState, ScheduleFreeState, schedule_free_eval_params

from jndpp.numerics.door import compiled

# Some optimisers raise for a keyword that they do not know, so these sets are tried in turn.
_LINE_SEARCH, _ALL = ("value", "grad", "value_fn"), ("value", "grad", "value_fn", "obj_fn", "grad_fn")
_EXTRAS = (_LINE_SEARCH, _ALL, ("grad_fn",), ("obj_fn",), ("value",), ())


@functools.lru_cache(maxsize=8)  # A step is compiled for each optimiser object.
def default_optimizer(learning_rate: float, max_steps: int) -> "Optimizer":
    return Optimizer(optax.adam(optax.cosine_decay_schedule(learning_rate, max_steps)))


@dataclasses.dataclass(frozen=True)
class Optimizer:
    """An Optax optimiser, with the keywords that its `update` gets.

    If it `looks_ahead`, the state is the pair of its slow parameters and its own state, and callers see the fast ones.
    """

    inner: Any
    extras: tuple[str, ...] = ()
    looks_ahead: bool = False

    @classmethod
    def of(cls, inner: Any, params: Any) -> "Optimizer":
        """Return the first way of calling `inner` that can be traced for `params`."""
        errors = []
        for optimizer in [cls(inner, each) for each in _EXTRAS] + [
            cls(inner, each, True) for each in ((), _LINE_SEARCH)
        ]:
            try:
                jax.eval_shape(functools.partial(_probe, optimizer=optimizer, steps=1), params)
            except (TypeError, ValueError, AttributeError, AssertionError, KeyError, IndexError) as error:
                errors.append(error)
            else:
                return optimizer
        raise TypeError(
            f"optimizer cannot be used by fit, which gives it the mean gradient and {', '.join(_ALL)}: "
            f"{errors[0]}. Write a loop of your own with init_params and loss."
        ) from errors[0]

    def init(self, params: Any) -> Any:
        if not self.looks_ahead:
            return self.inner.init(params)
        return params, self.inner.init(optax.LookaheadParams.init_synced(params))

    def updates(
        self, params: Any, state: Any, value: jax.Array, gradient: Any, loss_of: Callable[[Any], jax.Array]
    ) -> tuple[Any, Any]:
        """Return what to add to `params`, and the next state."""
        offered = value, gradient, loss_of, loss_of, lambda params, _: jax.grad(loss_of)(params)
        extras = {name: each for name, each in zip(_ALL, offered, strict=True) if name in self.extras}
        if not self.looks_ahead:
            return self.inner.update(gradient, state, params, **extras)
        slow, inner_state = state
        updates, inner_state = self.inner.update(gradient, inner_state, optax.LookaheadParams(params, slow), **extras)
        return updates.fast, (optax.apply_updates(slow, updates.slow), inner_state)

    def params_to_evaluate(self, params: Any, state: Any) -> Any:
        """Return lookahead's slow parameters, a schedule-free average, those before SAM went uphill, or `params`."""
        if self.looks_ahead:
            return state[0]
        for node in jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, SAMState | ScheduleFreeState)):
            if isinstance(node, ScheduleFreeState):
                return _schedule_free_average(node, params)
            if isinstance(node, SAMState) and node.cache is not None and node.steps_since_sync:
                return node.cache
        return params

    def signature(self, params: Any, max_steps: int) -> list[float]:
        """Return the result of `_probe` on a miniature of `params`, or nothing if it needs their real shapes."""
        small = jax.tree.map(lambda leaf: jnp.full([min(length, 3) for length in leaf.shape], 8, leaf.dtype), params)
        try:
            return jax.device_get(_probe(small, optimizer=self, steps=min(max_steps, 10_000))).tolist()
        except (TypeError, ValueError):
            return []


_schedule_free_average = compiled(schedule_free_eval_params)


@compiled
def _probe(params: Any, *, optimizer: Optimizer, steps: int) -> jax.Array:
    """Return four sums of how far the optimiser would move, for gradients that change in size and sign at each step.

    The updates are never applied, so rounding cannot build up. Checkpoints hold the results, so no constant here or in
    `signature` may change.
    """
    dtype = jax.tree.leaves(params)[0].dtype

    def step(state: Any, t: jax.Array) -> tuple[Any, jax.Array]:
        def loss_of(params: Any) -> jax.Array:
            squares = jnp.array([((leaf - (7 + 2 * jnp.sin(t))) ** 2).sum() for leaf in jax.tree.leaves(params)])
            return squares.sum() * (1 + jnp.cos(t / 3) ** 2)

        updates, state = optimizer.updates(params, state, *jax.value_and_grad(loss_of)(params), loss_of)
        return state, jnp.array([jnp.abs(leaf).sum() for leaf in jax.tree.leaves(updates)], dtype).sum()

    state, first = step(optimizer.init(params), jnp.zeros((), dtype))
    times = jnp.arange(1, steps, dtype=dtype)
    later = lax.scan(step, state, times)[1] if steps > 1 else times
    return jnp.stack([first, later[:20].sum(), later.sum(), later @ times])
