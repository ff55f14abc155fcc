"""What the trainer must know about an Optax optimiser: what to pass it, which iterate to score, and who it is."""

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

# The extra arguments that optimisers take. Some refuse those they do not know, so the first set that works is used.
_OFFERED = ("value", "grad", "value_fn", "obj_fn", "grad_fn")
_EXTRAS = (_OFFERED[:3], _OFFERED, ("grad_fn",), ("obj_fn",), ("value",), ())
_MAX_PROBE_STEPS = 10_000


@functools.lru_cache(maxsize=8)
def default_optimizer(learning_rate: float, max_steps: int) -> optax.GradientTransformation:
    """Cached, so that a second `fit` with the same settings finds its step compiled."""
    return optax.adam(optax.cosine_decay_schedule(learning_rate, max_steps))


@dataclasses.dataclass(frozen=True)
class Optimizer:
    """An Optax optimiser, the `extras` that it takes, and whether it keeps slow parameters beside the fast ones.

    Slow parameters are kept with its state, so that the trainer sees only one set.
    """

    inner: Any
    extras: tuple[str, ...] = ()
    looks_ahead: bool = False

    @classmethod
    def of(cls, inner: Any, params: Any) -> "Optimizer":
        """Tries it on the shapes of `params`, and raises at once if it cannot train them."""
        errors = []
        for extras, looks_ahead in [*((each, False) for each in _EXTRAS), ((), True), (_EXTRAS[0], True)]:
            optimizer = cls(inner, extras, looks_ahead)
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
        self, params: Any, state: Any, value: jax.Array, gradient: Any, value_of: Callable[[Any], jax.Array]
    ) -> tuple[Any, Any]:
        offered = {
            "value": value,
            "grad": gradient,
            "value_fn": value_of,
            "obj_fn": value_of,
            "grad_fn": lambda params, _: jax.grad(value_of)(params),
        }
        extras = {name: offered[name] for name in self.extras}
        if not self.looks_ahead:
            return self.inner.update(gradient, state, params, **extras)
        slow, inner_state = state
        updates, inner_state = self.inner.update(gradient, inner_state, optax.LookaheadParams(params, slow), **extras)
        return updates.fast, (optax.apply_updates(slow, updates.slow), inner_state)

    def result(self, params: Any, state: Any) -> Any:
        """The parameters to score and return, which for some optimisers are not those that take the gradient."""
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
        """How it responds to a fixed run of gradients. An optimiser is two closures, with no name or rate to read."""
        small = jax.tree.map(lambda leaf: jnp.full([min(length, 3) for length in leaf.shape], 8, leaf.dtype), params)
        try:
            return jax.device_get(_probe(small, optimizer=self, steps=min(max_steps, _MAX_PROBE_STEPS))).tolist()
        except (TypeError, ValueError):  # It was made for these shapes alone.
            return []


_schedule_free = compiled(schedule_free_eval_params)


@compiled
def _probe(params: Any, *, optimizer: Optimizer, steps: int) -> jax.Array:
    """Sums of the moves on a wandering quadratic. Each starts from `params`, so rounding cannot build up."""
    dtype = jax.tree.leaves(params)[0].dtype

    def step(state: Any, number: jax.Array) -> tuple[Any, jax.Array]:
        def value_of(params: Any) -> jax.Array:
            target = 7 + 2 * jnp.sin(number)
            squares = jnp.array([((leaf - target) ** 2).sum() for leaf in jax.tree.leaves(params)])
            return squares.sum() * (1 + jnp.cos(number / 3) ** 2)

        value, gradient = jax.value_and_grad(value_of)(params)
        updates, state = optimizer.updates(params, state, value, gradient, value_of)
        return state, jnp.array([jnp.abs(leaf).sum() for leaf in jax.tree.leaves(updates)], dtype).sum()

    state, first = step(optimizer.init(params), jnp.zeros((), dtype))
    numbers = jnp.arange(1, steps, dtype=dtype)
    moves = lax.scan(step, state, numbers)[1] if steps > 1 else numbers
    return jnp.stack([first, moves[:20].sum(), moves.sum(), moves @ numbers])
