"""Going on from an earlier fit."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jndpp.learning.model import DefaultInt, DefaultStr, Settings
from jndpp.learning.result import Fit

# Near a good fit, what limits progress is the gradient's noise. So it takes fewer steps, on larger batches.
_STEP_SHARE = 0.3
_BATCH_FACTOR = 5
_MAX_RATE = 0.05


def model_name(init: Fit | None, model: str) -> str:
    if init is None:
        return str.__str__(model) if isinstance(model, str) else model
    if not isinstance(init, Fit):
        raise TypeError(f"init must be a Fit, from fit or load; got {type(init).__name__}")
    if not isinstance(model, DefaultStr) and model != init.params.model:
        raise ValueError(f"model is {model!r}, but init is a fit of model={init.params.model!r}")
    return init.params.model


def continued(defaults: Settings, init: Fit | None, chosen: Mapping[str, Any]) -> Settings:
    """The defaults for going on from `init`, whose shape the caller's choices must match."""
    if init is None:
        return defaults
    shape = {"rank": init.params.rank, "components": init.params.components}
    for name, value in shape.items():
        if chosen.get(name, value) != value:
            raise ValueError(f"{name} is {chosen[name]}, but init has {name}={value}; leave it out to keep that")
    steps, rate = round(_STEP_SHARE * defaults.max_steps), min(_MAX_RATE, defaults.learning_rate)
    return defaults._replace(**shape, max_steps=steps, learning_rate=rate)


def batch_factor(init: Fit | None, batch_size: int) -> int:
    return _BATCH_FACTOR if init is not None and isinstance(batch_size, DefaultInt) else 1


def overlaid(fresh: Any, old: Any) -> Any:
    """The old parameters, with fresh ones only for the items, and in a tiny catalogue the columns, that are new."""

    def overlay(new: jax.Array | None, kept: jax.Array | None) -> jax.Array | None:
        if new is None or kept is None:
            return new
        return new.at[tuple(slice(length) for length in kept.shape)].set(jnp.asarray(kept, new.dtype))

    arrays = {name: new for name, new in vars(fresh).items() if name != "model"}
    return dataclasses.replace(fresh, **{name: overlay(new, getattr(old, name)) for name, new in arrays.items()})
