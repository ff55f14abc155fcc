"""Warm starts: what changes when `fit` goes on from an earlier fit, `init`.

The model, its rank and its number of components are those of `init`, and so are the starting parameters of the items
that it knows. With `init=None`, the functions that take it change nothing.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.learning.model import DefaultInt, DefaultStr, Settings
from jndpp.learning.params import Params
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
    """Return the parameters that a warm start begins with: those of `old`, and those of `fresh` where it has none.

    `old` is the parameters of the earlier fit, and `fresh` is random parameters of the same model for the present
    items. Both are dataclasses of arrays, with None for a part that the model lacks. No array of `old` is larger than
    its counterpart in `fresh`, so it is written over the first rows and columns of that counterpart.

    The rows of new items stay random. So do any new columns, which appear because a very small number of items limits
    the width of B, or of a mixture's traits. The result is therefore near the earlier kernel, and not equal to it.
    """

    def overlay(new: jax.Array | None, kept: jax.Array | None) -> jax.Array | None:
        if new is None or kept is None:
            return new
        return new.at[tuple(slice(length) for length in kept.shape)].set(jnp.asarray(kept, new.dtype))

    arrays = {name: new for name, new in vars(fresh).items() if name != "model"}
    params = dataclasses.replace(fresh, **{name: overlay(new, getattr(old, name)) for name, new in arrays.items()})
    if isinstance(old, Params) and old.log_sigma is not None and len(params.log_sigma) > len(old.log_sigma):
        return _with_old_pairs_restored(params, len(old.log_sigma))
    return params


def _with_old_pairs_restored(params: Params, num_old_pairs: int) -> Params:
    """Return `params` with the columns of `skew` rearranged, so that each old σⱼ joins the columns that it did before.

    This is for the kernel L = V Vᵀ + B (D − Dᵀ) Bᵀ, when B has gained columns. B is the result of Gram–Schmidt on the
    columns of `skew` `[M, J]`, after row i is scaled by exp(`log_lengths[i]`). D joins columns j and j + J // 2 of B
    with the weight σⱼ, so a larger J changes the partner of every column. On entry, the first 2 · `num_old_pairs`
    columns of `skew` are the old ones, and the rest are random.

    The new pairs keep their random start. In an ONDPP, V also loses its part along the new columns, since VᵀB = 0.
    """
    lengths = np.exp(np.asarray(params.log_lengths, float))[:, None]
    old_columns, new_columns = np.split(np.asarray(params.skew, float), [2 * num_old_pairs], axis=1)
    # Some new columns will come before old ones. Gram–Schmidt leaves the old ones as they were only if the new ones are
    # orthogonal to them, so the least-squares fit by the old columns is taken out of each new one.
    coefficients = np.linalg.lstsq(lengths * old_columns, lengths * new_columns, rcond=None)[0]
    new_columns = new_columns - old_columns @ coefficients
    old_firsts, old_seconds = np.split(old_columns, 2, axis=1)
    new_firsts, new_seconds = np.split(new_columns, [len(params.log_sigma) - num_old_pairs], axis=1)
    skew = np.concatenate([old_firsts, new_firsts, old_seconds, new_seconds], axis=1)
    return dataclasses.replace(params, skew=jnp.asarray(skew, params.skew.dtype))
