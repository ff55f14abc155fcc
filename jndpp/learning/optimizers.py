"""`Optimizer`, a wrapper that lets `fit` train with any Optax optimiser through one interface.

An Optax optimiser is a pair of functions: `init(params)` returns a state, and `update(gradient, state, params)` returns
the updates to add to the parameters and the next state. Here `params` is any pytree of floating-point arrays. The
wrapper solves three problems.

1. Some optimisers need extra keyword arguments to `update`, such as the loss function for a line search, and Optax does
   not say which. `Optimizer.of` finds out by trial.
2. For some optimisers, the parameters at which the gradient is taken are not the ones to use as the fitted model.
   `Optimizer.params_to_evaluate` returns the right ones.
3. A checkpoint must not be resumed with another optimiser or learning rate, but an optimiser has no name or settings
   that can be read. `Optimizer.signature` identifies one by how it behaves.

The first and third are done by running the optimiser on a fixed toy problem, in `_probe`.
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

# The extra keyword arguments that `fit` can give to an optimiser's `update`. Each is about the loss on one batch:
#   value     the loss at the current parameters, as `optax.contrib.reduce_on_plateau` needs
#   grad      the gradient of the loss there
#   value_fn  the loss as a function of the parameters, as a line search needs
#   obj_fn    the same function, under the name that `optax.contrib.sophia` uses
#   grad_fn   the gradient as a function of the parameters and an ignored step number, as `optax.contrib.sam` can need
_ALL_EXTRAS = ("value", "grad", "value_fn", "obj_fn", "grad_fn")
_LINE_SEARCH_EXTRAS = ("value", "grad", "value_fn")
# Some optimisers raise on a keyword that they do not know, so they cannot simply be given all five. These sets are
# tried in order, and the first that works is used.
_EXTRAS_TO_TRY = (_LINE_SEARCH_EXTRAS, _ALL_EXTRAS, ("grad_fn",), ("obj_fn",), ("value",), ())
# A signature comes from at most this many steps of the toy problem. The value is a round number. A larger one takes
# longer to compute, and tells apart learning-rate schedules that differ only after more steps.
_MAX_PROBE_STEPS = 10_000


@functools.lru_cache(maxsize=8)
def default_optimizer(learning_rate: float, max_steps: int) -> optax.GradientTransformation:
    """Return Adam, with a learning rate that falls from `learning_rate` to zero along a cosine over `max_steps` steps.

    The training step is compiled once for each optimiser object. The cache returns the same object for the same
    settings, so a second call of `fit` need not compile again.
    """
    return optax.adam(optax.cosine_decay_schedule(learning_rate, max_steps))


@dataclasses.dataclass(frozen=True)
class Optimizer:
    """An Optax optimiser, together with how it must be called. It is hashable, so it can be a static argument of `jit`.

    Attributes:
        inner: the Optax optimiser.
        extras: the names of the extra keyword arguments that `inner.update` is given, from `_ALL_EXTRAS`.
        looks_ahead: whether `inner` is an `optax.lookahead`. That optimiser needs two copies of the parameters: "fast"
            ones, which take the gradient steps, and "slow" ones, which move towards the fast ones every few steps. The
            wrapper then keeps the pair (slow parameters, state of `inner`) as its state, so that its caller handles
            one copy, the fast one, as for any other optimiser.
    """

    inner: Any
    extras: tuple[str, ...] = ()
    looks_ahead: bool = False

    @classmethod
    def of(cls, inner: Any, params: Any) -> "Optimizer":
        """Return the Optax optimiser `inner`, wrapped with the first way of calling it that works for `params`.

        A way of calling is a choice of `extras` and `looks_ahead`. It works if one step of `_probe` can be traced with
        the shapes of `params`; nothing is computed. If no way works, a TypeError quotes the error of the first.
        """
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
            f"optimizer cannot be used by fit, which gives it the mean gradient and {', '.join(_ALL_EXTRAS)}: "
            f"{errors[0]}. Write a loop of your own with init_params and loss."
        ) from errors[0]

    def init(self, params: Any) -> Any:
        """Return the optimiser's state before the first step. For lookahead, both copies start as `params`."""
        if not self.looks_ahead:
            return self.inner.init(params)
        return params, self.inner.init(optax.LookaheadParams.init_synced(params))

    def updates(
        self, params: Any, state: Any, value: jax.Array, gradient: Any, loss_of: Callable[[Any], jax.Array]
    ) -> tuple[Any, Any]:
        """Return the updates to add to `params`, which are a pytree like it, and the optimiser's next state.

        Args:
            params: the current parameters.
            state: the state that `init`, or the previous call of this method, returned.
            value: `loss_of(params)`, a scalar.
            gradient: the gradient to descend, a pytree like `params`.
            loss_of: the function from parameters to the loss on the current batch.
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

    def params_to_evaluate(self, params: Any, state: Any) -> Any:
        """Return the parameters to validate and to keep as the fitted model, given the current `params` and `state`.

        For most optimisers they are `params`. There are three exceptions:

        - For lookahead, they are the slow parameters.
        - A schedule-free optimiser keeps a running average of its iterates, and takes gradients at a point between that
          average and the latest iterate. The average is returned.
        - Sharpness-aware minimisation (SAM) takes some steps uphill before each true step, to find a gradient. During
          the uphill steps, the parameters from before them are returned, which SAM keeps in `cache`.
        """
        if self.looks_ahead:
            return state[0]
        # Optimisers can be chained and nested, so these two states are looked for anywhere within `state`.
        for node in jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, SAMState | ScheduleFreeState)):
            if isinstance(node, ScheduleFreeState):
                return _schedule_free_average(node, params)
            if isinstance(node, SAMState) and node.cache is not None and node.steps_since_sync:
                return node.cache
        return params

    def signature(self, params: Any, max_steps: int) -> list[float]:
        """Return the four numbers of `_probe`, by which a checkpoint recognises this optimiser and its learning rate.

        `max_steps` is the length of the real run. To be quick, the probe uses a miniature of `params`: the same pytree,
        with every axis cut to at most 3 entries and every entry set to 8. Both numbers are arbitrary, but checkpoints
        hold signatures, so they must not change. The list is empty if the optimiser refuses the shapes of the
        miniature, and two such optimisers are not told apart.
        """
        small = jax.tree.map(lambda leaf: jnp.full([min(length, 3) for length in leaf.shape], 8, leaf.dtype), params)
        try:
            return jax.device_get(_probe(small, optimizer=self, steps=min(max_steps, _MAX_PROBE_STEPS))).tolist()
        except (TypeError, ValueError):  # The optimiser works only with the real shapes of the parameters.
            return []


_schedule_free_average = compiled(schedule_free_eval_params)


@compiled
def _probe(params: Any, *, optimizer: Optimizer, steps: int) -> jax.Array:
    """Run `optimizer` on a toy problem, and return four summaries of how far it moves the parameters, `[4]`.

    At step t = 0, …, `steps` − 1, the toy loss is this sum over all entries x of `params`:

        (1 + cos²(t / 3)) · Σ (x − 7 − 2 sin t)²

    The gradient thus changes in size from step to step, and at x = 8 in sign, so that settings such as momentum affect
    the updates. The updates are never applied. Every step starts from `params` and only the optimiser's state is
    carried on, so rounding error cannot build up in the parameters.

    Let mₜ be the sum of the absolute values of the updates at step t. The summaries are

        m₀,    m₁ + … + m₂₀,    Σ mₜ over t ≥ 1,    Σ t · mₜ

    The first two reflect the initial learning rate and any warm-up, and the last two the rest of its schedule. All the
    constants are arbitrary, but checkpoints hold the results, so they must not change.
    """
    dtype = jax.tree.leaves(params)[0].dtype

    def step(state: Any, t: jax.Array) -> tuple[Any, jax.Array]:
        """Return the optimiser's state after step t, and mₜ."""

        def loss_of(params: Any) -> jax.Array:
            target = 7 + 2 * jnp.sin(t)
            squares = jnp.array([((leaf - target) ** 2).sum() for leaf in jax.tree.leaves(params)])
            return squares.sum() * (1 + jnp.cos(t / 3) ** 2)

        value, gradient = jax.value_and_grad(loss_of)(params)
        updates, state = optimizer.updates(params, state, value, gradient, loss_of)
        return state, jnp.array([jnp.abs(leaf).sum() for leaf in jax.tree.leaves(updates)], dtype).sum()

    state, first_move = step(optimizer.init(params), jnp.zeros((), dtype))
    later_steps = jnp.arange(1, steps, dtype=dtype)
    # With a single step there are no later moves, and the empty array `later_steps` stands for them.
    later_moves = lax.scan(step, state, later_steps)[1] if steps > 1 else later_steps
    return jnp.stack([first_move, later_moves[:20].sum(), later_moves.sum(), later_moves @ later_steps])
