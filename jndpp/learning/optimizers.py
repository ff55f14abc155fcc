"""One interface to Optax optimisers: what to pass one, which parameters to score, and how to tell it from another.

An Optax optimiser is a pair of functions, with no name, learning rate or list of arguments to read. So this file finds
out what it needs by trying it on a small problem, `_probe`.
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

from jndpp.numerics.devices import compiled

# The keyword arguments that `update` can be given: the loss, its gradient, and functions that compute them.
_OFFERED = ("value", "grad", "value_fn", "obj_fn", "grad_fn")
_LINE_SEARCH_EXTRAS = ("value", "grad", "value_fn")
# Some optimisers refuse arguments that they do not know, so the first of these sets that works is used.
_EXTRAS_TO_TRY = (_LINE_SEARCH_EXTRAS, _OFFERED, ("grad_fn",), ("obj_fn",), ("value",), ())
# A signature covers at most this many steps. It is a round choice: more takes longer, and tells apart schedules that
# differ only later.
_MAX_PROBE_STEPS = 10_000


@functools.lru_cache(maxsize=8)
def default_optimizer(learning_rate: float, max_steps: int) -> optax.GradientTransformation:
    """Return Adam with cosine decay. It is cached, so a second `fit` with these settings finds its step compiled."""
    return optax.adam(optax.cosine_decay_schedule(learning_rate, max_steps))


@dataclasses.dataclass(frozen=True)
class Optimizer:
    """An Optax optimiser, and how it must be called.

    Attributes:
        inner: the Optax optimiser.
        extras: the names of the keyword arguments that its `update` is given.
        looks_ahead: whether it keeps slow parameters beside the fast ones, as `optax.lookahead` does. The state is then
            the pair (slow parameters, state of `inner`), so that the trainer sees only the fast ones.
    """

    inner: Any
    extras: tuple[str, ...] = ()
    looks_ahead: bool = False

    @classmethod
    def of(cls, inner: Any, params: Any) -> "Optimizer":
        """Return `inner` with the first way of calling it that traces on the shapes of `params`, or raise."""
        errors = []
        plain = [cls(inner=inner, extras=extras) for extras in _EXTRAS_TO_TRY]
        lookahead = [cls(inner=inner, extras=extras, looks_ahead=True) for extras in ((), _LINE_SEARCH_EXTRAS)]
        for optimizer in plain + lookahead:
            try:
                jax.eval_shape(functools.partial(_probe, optimizer=optimizer, steps=1), params)
            except (TypeError, ValueError, AttributeError, AssertionError, KeyError, IndexError) as error:
                errors.append(error)
            else:
                return optimizer
        raise TypeError(
            f"optimizer cannot be used by fit, which gives it the mean gradient and {', '.join(_OFFERED)}: "
            f"{errors[0]}. Write a loop of your own with init_params and loss."
        ) from errors[0]

    def init(self, params: Any) -> Any:
        if not self.looks_ahead:
            return self.inner.init(params)
        return params, self.inner.init(optax.LookaheadParams.init_synced(params))

    def updates(
        self, params: Any, state: Any, value: jax.Array, gradient: Any, loss_of: Callable[[Any], jax.Array]
    ) -> tuple[Any, Any]:
        """Return the updates to add to `params`, and the new state.

        `loss_of` maps parameters to the loss on this batch. `value` and `gradient` are its own at `params`.
        """
        offered = {
            "value": value,
            "grad": gradient,
            "value_fn": loss_of,
            "obj_fn": loss_of,
            "grad_fn": lambda params, _: jax.grad(loss_of)(params),
        }
        extras = {name: offered[name] for name in self.extras}
        if not self.looks_ahead:
            return self.inner.update(gradient, state, params, **extras)
        slow, inner_state = state
        updates, inner_state = self.inner.update(gradient, inner_state, optax.LookaheadParams(params, slow), **extras)
        return updates.fast, (optax.apply_updates(slow, updates.slow), inner_state)

    def result(self, params: Any, state: Any) -> Any:
        """Return the parameters to score and keep, which for some optimisers are not those that take the gradient.

        They are the slow ones for lookahead, the averaged ones for a schedule-free optimiser, and for SAM in the middle
        of its adversarial steps the ones that it set out from.
        """
        if self.looks_ahead:
            return state[0]
        special = SAMState, ScheduleFreeState
        for node in jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, special)):
            if isinstance(node, ScheduleFreeState):
                return _schedule_free(node, params)
            if isinstance(node, SAMState) and node.cache is not None and node.steps_since_sync:
                return node.cache
        return params

    def signature(self, params: Any, max_steps: int) -> list[float]:
        """Return four numbers by which a checkpoint recognises this optimiser, or none if they cannot be computed.

        They come from `_probe`, on parameters of the same structure that are at most 3 long on each axis and all 8.
        """
        small = jax.tree.map(lambda leaf: jnp.full([min(length, 3) for length in leaf.shape], 8, leaf.dtype), params)
        try:
            return jax.device_get(_probe(small, optimizer=self, steps=min(max_steps, _MAX_PROBE_STEPS))).tolist()
        except (TypeError, ValueError):  # It was made for these shapes alone.
            return []


_schedule_free = compiled(schedule_free_eval_params)


@compiled
def _probe(params: Any, *, optimizer: Optimizer, steps: int) -> jax.Array:
    """Run the optimiser on a quadratic whose minimum and scale change at each step, and return how far it moves, `[4]`.

    A move is the sum of the absolute updates of one step. The results are the first move, the sum of the next 20, the
    sum of all but the first, and that sum weighted by the step number, which shows the shape of a schedule. Only the
    state is carried on: each step starts from `params`, so rounding cannot build up in them.

    The constants are arbitrary, but checkpoints hold the results, so they must not change.
    """
    dtype = jax.tree.leaves(params)[0].dtype

    def step(state: Any, number: jax.Array) -> tuple[Any, jax.Array]:
        def loss_of(params: Any) -> jax.Array:
            target = 7 + 2 * jnp.sin(number)
            squares = jnp.array([((leaf - target) ** 2).sum() for leaf in jax.tree.leaves(params)])
            return squares.sum() * (1 + jnp.cos(number / 3) ** 2)

        value, gradient = jax.value_and_grad(loss_of)(params)
        updates, state = optimizer.updates(params, state, value, gradient, loss_of)
        return state, jnp.array([jnp.abs(leaf).sum() for leaf in jax.tree.leaves(updates)], dtype).sum()

    state, first = step(optimizer.init(params), jnp.zeros((), dtype))
    numbers = jnp.arange(1, steps, dtype=dtype)
    moves = lax.scan(step, state, numbers)[1] if steps > 1 else numbers
    return jnp.stack([first, moves[:20].sum(), moves.sum(), moves @ numbers])
