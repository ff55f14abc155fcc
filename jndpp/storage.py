"""`save` and `load`. docs/file-format.md lists the entries of each kind of file."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.data import archive
from jndpp.data.catalog import Dropped, saved_catalog
from jndpp.kernels.kernel import Kernel, is_plain
from jndpp.kernels.mixture import Mixture, shared_kernel
from jndpp.learning.models import MODELS
from jndpp.learning.params import none_if_empty
from jndpp.learning.result import Fit
from jndpp.numerics.checks import require_choice, warn

_KERNEL = ("features", "inner", "diagonal", "log_quality")
_MIXTURE = ("log_quality", "log_weights")


def save(path: archive.PathLike, obj: Kernel | Mixture | Fit) -> None:
    """Write a `Kernel`, `Mixture` or `Fit` to exactly `path`, as one `.npz` file. It is atomic, and uses no pickle.

    >>> jndpp.save(folder / "kernel.npz", jndpp.from_features(jnp.eye(3)))
    """
    if not isinstance(obj, Kernel | Mixture | Fit):
        raise TypeError(f"obj must be a Mixture, a Kernel or a Fit, got {type(obj).__name__}; prepare a Sampler again")
    whole = obj.kernel if isinstance(obj, Fit) else obj
    kernel, mixed = shared_kernel(whole), isinstance(whole, Mixture)
    metadata: dict[str, Any] = {"kind": "mixture" if mixed else "kernel"}
    arrays: dict[str, Any] = {name: np.asarray(part) for name in _KERNEL if (part := getattr(kernel, name)) is not None}
    arrays |= {f"mixture.{name}": np.asarray(getattr(whole, name)) for name in _MIXTURE if mixed}
    _require_sound_kernel(arrays)  # A file that cannot be loaded must not replace one that can.
    if isinstance(obj, Fit):
        metadata = {
            "kind": "fit",
            "model": obj.params.model,
            "labels": None if obj.catalog is None else obj.catalog.labels,
            "history": list(obj.history),
            "stopped": obj.stopped,
            "dropped": obj.dropped._asdict(),
        }
        arrays |= _params_arrays(obj.params)
        arrays |= {f"history.{name}": column for name, column in obj.history.items()}
    archive.write(path, metadata, arrays, version=1 if is_plain(kernel) and not mixed else 2)


def load(path: archive.PathLike) -> Any:
    """Read the `Kernel`, `Mixture` or `Fit` that `save` wrote, bit for bit.

    A file that is cut, foreign or from a newer format raises a ValueError that names it and the cause.

    >>> jndpp.save(folder / "kernel.npz", jndpp.from_features(jnp.eye(3)))
    >>> jndpp.load(folder / "kernel.npz").num_items
    3
    """
    with archive.read(path) as (metadata, arrays):
        if metadata["kind"] == "checkpoint":
            raise ValueError("it is a training checkpoint; pass it to fit as checkpoint= to resume")
        require_choice("its kind", metadata["kind"], ("kernel", "mixture", "fit"))
        _require_sound_kernel(arrays)
        kernel = Kernel._unchecked(*(_restored(arrays[name]) if name in arrays else None for name in _KERNEL))
        loaded: Any = kernel
        if metadata["kind"] == "mixture" or "mixture.log_quality" in arrays:
            loaded = Mixture._unchecked(kernel, *(_restored(arrays[f"mixture.{name}"]) for name in _MIXTURE))
        if metadata["kind"] == "fit":
            loaded = _fit_from(loaded, metadata, arrays)
    if isinstance(kernel.features, np.ndarray):
        warn(f"{path} holds float64, which is kept, but JAX computes in float32 until jax_enable_x64 is set")
    return loaded


def _restored(array: np.ndarray) -> Any:
    """A JAX array, unless JAX would round it."""
    return jnp.asarray(array) if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype else array


def _require_sound_kernel(arrays: Mapping[str, np.ndarray]) -> None:
    features, inner = arrays["features"], arrays["inner"]
    if features.ndim != 2 or not features.size or inner.shape != features.shape[1:] * 2:
        raise ValueError(f"the kernel's features {features.shape} and inner matrix {inner.shape} do not match")
    for array in (features, inner):
        if array.dtype not in (np.float32, np.float64) or not np.isfinite(array).all():
            raise ValueError(f"the kernel must hold finite float32 or float64, but has NaN, infinity or {array.dtype}")
    for name, is_valid in (("diagonal", lambda x: (x >= 0) & (x < np.inf)), ("log_quality", lambda x: x < np.inf)):
        if name not in arrays:
            continue
        array = arrays[name]
        if array.shape != features.shape[:1] or array.dtype.kind != "f" or not is_valid(array).all():
            raise ValueError(f"the kernel's {name} must hold one valid number for each of its {len(features):,} items")
    if "mixture.log_quality" in arrays:
        qualities, weights = (arrays[f"mixture.{name}"] for name in _MIXTURE)
        if weights.ndim != 1 or qualities.shape != (len(weights), len(features)):
            raise ValueError(
                f"the mixture's log_quality {qualities.shape} and log_weights {weights.shape} do not match"
            )
        if not all(logs.dtype.kind == "f" and (logs < np.inf).all() for logs in (qualities, weights)):
            raise ValueError("the mixture's log_quality and log_weights must be floats, and neither NaN nor +inf")


def _array_fields(params: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(params) if field.name != "model"]


def _params_arrays(params: Any) -> dict[str, Any]:
    """A part that the model lacks is written as an empty array, which is what format 1 has."""
    dtype, by_item = jax.tree.leaves(params)[0].dtype, MODELS[params.model].by_item
    values = {name: getattr(params, name) for name in _array_fields(params)}
    empty = {name: np.zeros((params.num_items, 0) if name in by_item else 0, dtype) for name in values}
    return {f"params.{name}": empty[name] if value is None else value for name, value in values.items()}


def _fit_from(kernel: Kernel | Mixture, metadata: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Fit:
    require_choice("its model", metadata["model"], MODELS)
    model = MODELS[metadata["model"]]
    values = {name: _restored(arrays[f"params.{name}"]) for name in _array_fields(model.params_type)}
    params = model.params_type(**{name: none_if_empty(value) for name, value in values.items()}, model=model.name)
    catalog = None if metadata["labels"] is None else saved_catalog(metadata["labels"])
    lengths = {len(values[name]) for name in model.by_item} | {kernel.num_items if catalog is None else len(catalog)}
    if lengths != {kernel.num_items}:
        raise ValueError(f"its kernel has {kernel.num_items} items, but its parameters or labels do not")
    history = {name: arrays[f"history.{name}"] for name in metadata["history"]}
    return Fit(kernel, params, history, catalog, str(metadata["stopped"]), Dropped(**metadata["dropped"]))
