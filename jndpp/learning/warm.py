"""Warm starts: what changes when `fit` goes on from the result of an earlier fit, its argument `init`.

A warm start is for data that has grown by some baskets (observed subsets), and perhaps by some items. It differs from a
fit from scratch in three ways, which `fit` applies in this order:

1. The model, its rank and a mixture's number of components are those of `init`: see `model_name` and `defaults`.
2. By default it takes fewer steps, on larger batches, and its learning rate is capped: `defaults` and `batch_factor`.
3. The M items are those of `init` followed by any new ones, and the old items start at the parameters that `init`
   learned for them: `overlaid`.

`fit` also calls the functions that take `init` for a fit from scratch, with `init=None`, and they then change nothing.

The defaults in the signature of `fit` have the types `DefaultInt` and `DefaultStr`, which are subclasses of `int` and
`str`. That is how this file tells an argument that was left out from one that the caller passed with the same value.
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

# A warm start begins near a good fit, where the noise in the gradient of a batch is what limits progress. Larger
# batches and a lower learning rate both reduce the effect of that noise. The three values below are round numbers.

# The default number of steps, as a share of that of a fit from scratch. Fewer steps learn less from the new baskets.
_STEP_SHARE = 0.3
# The default batch size, as a multiple of that of a fit from scratch. Larger batches make each step slower.
_BATCH_FACTOR = 5
# The most that the default optimiser's initial learning rate can be. A lower rate learns less from the new baskets.
_MAX_LEARNING_RATE = 0.05


def model_name(init: Fit | None, model: str) -> str:
    """Return the name of the model to fit, such as `"ondpp"`, given the arguments `init` and `model` of `fit`.

    Without `init` the name is `model`. With it, the name is that of the model of `init`, and it is an error for the
    caller to have passed another. This is also where the type of `init` is checked.
    """
    if init is None:
        # `str.__str__` turns any subclass of `str`, such as `DefaultStr`, into a plain string of the same characters.
        # A value that is not a string is passed on, and `fit` refuses it when it looks the model up.
        return str.__str__(model) if isinstance(model, str) else model
    if not isinstance(init, Fit):
        raise TypeError(f"init must be a Fit, from fit or load; got {type(init).__name__}")
    if not isinstance(model, DefaultStr) and model != init.params.model:
        raise ValueError(f"model is {model!r}, but init is a fit of model={init.params.model!r}")
    return init.params.model


def defaults(from_scratch: Settings, init: Fit | None, chosen: Mapping[str, Any]) -> Settings:
    """Return the default settings (rank, penalties, number of steps and so on) for going on from `init`.

    Args:
        from_scratch: the model's default settings for a fit from scratch on the same data.
        init: the earlier fit, or None.
        chosen: the settings that the caller passed to `fit`, by name. They are not applied here, only checked: a
            `rank` or `components` among them must equal that of `init`.
    """
    if init is None:
        return from_scratch
    inherited = {"rank": init.params.rank, "components": init.params.components}
    for name, value in inherited.items():
        if chosen.get(name, value) != value:
            raise ValueError(f"{name} is {chosen[name]}, but init has {name}={value}; leave it out to keep that")
    return from_scratch._replace(
        **inherited,
        max_steps=round(_STEP_SHARE * from_scratch.max_steps),
        learning_rate=min(_MAX_LEARNING_RATE, from_scratch.learning_rate),
    )


def batch_factor(init: Fit | None, batch_size: int) -> int:
    """Return what to multiply the batch size by, which is 1 unless this is a warm start with the default batch size.

    `batch_size` must be the very object that `fit` received, since converting it to `int` loses the type `DefaultInt`.
    """
    return _BATCH_FACTOR if init is not None and isinstance(batch_size, DefaultInt) else 1


def overlaid(fresh: Any, old: Any) -> Any:
    """Return the parameters that a warm start begins with: those of `old`, and those of `fresh` where it has none.

    `old` is the parameters of the earlier fit, and `fresh` is random parameters of the same model for the present
    items. Both are dataclasses of arrays, with None for a part that the model lacks. No array of `old` is larger than
    its counterpart in `fresh`, so it is written over the first rows and columns of that counterpart.

    The rows of new items stay random. So do any new columns, which appear because a very small number of items limits
    the width of the skew factor B, or of the per-item vectors from which a mixture's qualities are made. The result is
    therefore near the earlier kernel, and not equal to it.
    """

    def overlay(fresh_array: jax.Array | None, old_array: jax.Array | None) -> jax.Array | None:
        if fresh_array is None or old_array is None:
            return fresh_array
        leading_corner = tuple(slice(length) for length in old_array.shape)
        return fresh_array.at[leading_corner].set(jnp.asarray(old_array, fresh_array.dtype))

    # Every field is an array or None, except `model`, which is the model's name.
    names = [name for name in vars(fresh) if name != "model"]
    params = dataclasses.replace(fresh, **{name: overlay(getattr(fresh, name), getattr(old, name)) for name in names})
    if isinstance(old, Params) and old.log_sigma is not None and len(params.log_sigma) > len(old.log_sigma):
        return _with_old_pairs_restored(params, len(old.log_sigma))
    return params


def _with_old_pairs_restored(params: Params, num_old_pairs: int) -> Params:
    """Return `params` with the columns of `skew` rearranged, so that each old σⱼ joins the columns that it did before.

    This is for the kernel L = V Vᵀ + B (D − Dᵀ) Bᵀ, when B has gained columns. B is the result of Gram–Schmidt on the
    columns of `skew` `[M, J]`, after row i is scaled by exp(`log_lengths[i]`). D joins columns j and j + J // 2 of B
    with the weight σⱼ, so a larger J changes the partner of every column. On entry, the first 2 · `num_old_pairs`
    columns of `skew` are the old ones, and the rest are random.

    The new pairs keep their starting σⱼ. A model that requires VᵀB = 0 projects V away from B whenever it builds its
    kernel, so there V will lose its part along the new columns.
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
