"""Warm starts: what changes when `fit` goes on from an earlier fit, `init`.

The model, its rank and its number of components are those of `init`, and so are the starting parameters of the items
that it knows. With `init=None`, the functions that take it change nothing.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jndpp.learning.model import DefaultInt, DefaultStr, Settings
from jndpp.learning.result import Fit

# Near a good fit, what limits progress is the gradient's noise. So by default a warm start takes this share of the
# steps, on batches this many times as large, at no more than this learning rate. All three are round choices: fewer
# steps or a lower rate learn less from the new baskets, and larger batches make each step slower.
_STEP_SHARE = 0.3
_BATCH_FACTOR = 5
_MAX_RATE = 0.05


def model_name(init: Fit | None, model: str) -> str:
    """Return the name of the model to fit: that of `init` if there is one, which the caller may not contradict."""
    if init is None:
        # This makes a plain `str` of a `DefaultStr`. Anything else is left for `model_named` to refuse.
        return str.__str__(model) if isinstance(model, str) else model
    if not isinstance(init, Fit):
        raise TypeError(f"init must be a Fit, from fit or load; got {type(init).__name__}")
    if not isinstance(model, DefaultStr) and model != init.params.model:
        raise ValueError(f"model is {model!r}, but init is a fit of model={init.params.model!r}")
    return init.params.model


def defaults(cold: Settings, init: Fit | None, chosen: Mapping[str, Any]) -> Settings:
    """Return the default settings for going on from `init`, given `cold`, those for a fit from scratch.

    `chosen` holds the settings that the caller passed. A rank or a number of components there must be that of `init`.
    """
    if init is None:
        return cold
    shape = {"rank": init.params.rank, "components": init.params.components}
    for name, value in shape.items():
        if chosen.get(name, value) != value:
            raise ValueError(f"{name} is {chosen[name]}, but init has {name}={value}; leave it out to keep that")
    return cold._replace(
        **shape, max_steps=round(_STEP_SHARE * cold.max_steps), learning_rate=min(_MAX_RATE, cold.learning_rate)
    )


def batch_factor(init: Fit | None, batch_size: int) -> int:
    """Return what to multiply the batch size by, which is 1 unless this is a warm start with the default size.

    `batch_size` must be as `fit` received it, since only its type shows that it is the default.
    """
    return _BATCH_FACTOR if init is not None and isinstance(batch_size, DefaultInt) else 1


def overlaid(fresh: Any, old: Any) -> Any:
    """Return the parameters `fresh`, with each array of `old` written over the leading corner of its counterpart.

    What stays fresh is the rows of new items, and any columns that a very small catalogue had no room for before.
    """

    def overlay(new: jax.Array | None, kept: jax.Array | None) -> jax.Array | None:
        if new is None or kept is None:
            return new
        return new.at[tuple(slice(length) for length in kept.shape)].set(jnp.asarray(kept, new.dtype))

    arrays = {name: new for name, new in vars(fresh).items() if name != "model"}
    return dataclasses.replace(fresh, **{name: overlay(new, getattr(old, name)) for name, new in arrays.items()})
