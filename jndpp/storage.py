"""`save` and `load`: a kernel, a mixture or a fit as the entries that docs/file-format.md lists."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp import archive
from jndpp.data.catalog import Dropped, saved_catalog
from jndpp.kernels.kernel import Kernel
from jndpp.kernels.mixture import AnyKernel, Mixture, shared_kernel
from jndpp.kernels.similarity import SimilarityKernel
from jndpp.kernels.sources import Cosine, Matrix, Rbf
from jndpp.learning.loss import model_named
from jndpp.learning.result import Fit, Record
from jndpp.numerics.warning import warn
from jndpp.numerics.wide import Split

_SOURCES: dict[str, Any] = {"matrix": Matrix, "rbf": Rbf, "cosine": Cosine}
# The entries that hold each kind of L. The first has a row for each item.
_ENTRIES = {
    None: ("features",),
    "matrix": ("similarity.values",),
    "rbf": ("similarity.points", "similarity.length_scale"),
    "cosine": ("similarity.points",),
}
_REMAINDER = "similarity.remainder"
_MIXTURE = ("mixture.log_quality", "mixture.log_weights", "mixture.empty_prob", "mixture.empty_log_odds")


def save(path: archive.PathLike, obj: AnyKernel | Fit) -> None:
    """Write a kernel, `Mixture` or `Fit` to exactly `path`, as one `.npz` file. It is atomic, and uses no pickle.

    A `SimilarityKernel` is refused if it holds a function of your own, or comes from `condition`.

    >>> jndpp.save(folder / "kernel.npz", jndpp.from_features(jnp.eye(3)))
    """
    if not isinstance(obj, AnyKernel | Fit):
        raise TypeError(f"obj must be a Mixture, a Kernel or a Fit, got {type(obj).__name__}; prepare a Sampler again")
    kernel = obj.kernel if isinstance(obj, Fit) else obj
    similarity, entries = _kernel_to_entries(kernel)
    arrays = {name: np.asarray(array) for name, array in entries.items() if array is not None}
    _require_sound_kernel(similarity, arrays)  # A kernel that `load` would refuse must not replace a good file.
    metadata: dict[str, Any] = {"kind": "mixture" if isinstance(kernel, Mixture) else "kernel"}
    metadata |= {"similarity": similarity} if similarity else {}
    if isinstance(obj, Fit):
        metadata |= {
            "kind": "fit",
            "model": obj.params.model,
            "labels": None if obj.catalog is None else obj.catalog.labels,
            "history": list(obj.history),
            "stopped": obj.stopped,
            "dropped": obj.dropped._asdict(),
            "record": obj._record,
        }
        arrays |= {f"params.{key.name}": leaf for (key,), leaf in jax.tree.leaves_with_path(obj.params)}
        arrays |= {f"history.{name}": column for name, column in obj.history.items()}
    archive.write(path, metadata, arrays)


def load(path: archive.PathLike) -> Any:
    """Read the kernel, `Mixture` or `Fit` that `save` wrote, bit for bit.

    A file that is cut, damaged, incomplete, foreign or too new raises a ValueError that names it and the cause.

    >>> jndpp.save(folder / "kernel.npz", jndpp.from_features(jnp.eye(3)))
    >>> jndpp.load(folder / "kernel.npz").num_items
    3
    """
    with archive.read(path) as (metadata, arrays):
        if metadata["kind"] == "checkpoint":
            raise ValueError("it is a training checkpoint; pass it to fit as checkpoint= to resume")
        if metadata["kind"] not in ("kernel", "mixture", "fit"):
            raise ValueError(f"its kind {metadata['kind']!r} is unknown")
        _require_sound_kernel(metadata.get("similarity"), arrays)
        kernel = _kernel_from_entries(metadata.get("similarity"), arrays)
        loaded = _fit_from(kernel, metadata, arrays) if metadata["kind"] == "fit" else kernel
    if any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(kernel)):
        warn(f"{path} holds float64, which is kept, but JAX computes in float32 until jax_enable_x64 is set")
    return loaded


def _restored(array: np.ndarray) -> Any:
    """Return `array` as a JAX array, or as it is if JAX would narrow its dtype, as it does float64 by default."""
    return jnp.asarray(array) if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype else array


def _kernel_to_entries(whole: AnyKernel) -> tuple[str | None, dict[str, Any]]:
    """Return the kind of similarity, if any, and the entries."""
    kernel, similarity = shared_kernel(whole), None
    if isinstance(kernel, SimilarityKernel):
        source = kernel.source
        if type(source) not in _SOURCES.values():
            raise TypeError(
                "obj cannot be saved, since a file holds only arrays, and its similarity is a function of your own or "
                "comes from condition. Save what it was built from, or from_similarity(to_dense(obj))."
            )
        similarity = type(source).__name__.lower()
        entries = {"diagonal": kernel.diagonal, "log_quality": kernel.log_quality}
        entries |= {f"similarity.{name}": array for name, array in vars(source).items()}
        if isinstance(table := source.table, Split):
            entries |= {_ENTRIES[similarity][0]: table.high, _REMAINDER: table.low}
    else:
        entries = {name: vars(kernel).get(name) for name in ("features", "inner", "diagonal", "log_quality")}
    if isinstance(whole, Mixture):
        fields = whole.log_quality, whole.log_weights, whole.empty_prob, whole._empty_log_odds
        entries |= zip(_MIXTURE, fields, strict=True)
    return similarity, entries


def _kernel_from_entries(similarity: str | None, arrays: Mapping[str, np.ndarray]) -> Any:
    def entry(name: str) -> Any:
        return _restored(arrays[name]) if name in arrays else None

    kernel: Any
    if similarity is None:
        kernel = Kernel._unchecked(*map(entry, ("features", "inner", "diagonal", "log_quality")))
    else:
        table, *others = map(entry, _ENTRIES[similarity])
        source = _SOURCES[similarity](Split(table, entry(_REMAINDER)) if _REMAINDER in arrays else table, *others)
        kernel = SimilarityKernel._unchecked(source, entry("diagonal"), entry("log_quality"))
    mixture = [entry(name) for name in _MIXTURE if name in arrays]
    return Mixture._unchecked(kernel, *mixture) if mixture else kernel


def _require_sound_kernel(similarity: str | None, arrays: Mapping[str, np.ndarray]) -> None:
    """Raise unless the entries of the kernel, and of any mixture over it, have matching shapes and valid values."""
    if similarity not in _ENTRIES:
        raise ValueError(f"its similarity {similarity!r} is unknown")
    features, *scales = (arrays[name] for name in _ENTRIES[similarity])
    inners = [arrays["inner"]] if "inner" in arrays else []
    remainders = [arrays[_REMAINDER]] if _REMAINDER in arrays else []
    matching = (
        all(each.shape == features.shape for each in remainders)
        and all(scale.shape in ((), features.shape[1:]) and (scale > 0).all() for scale in scales)
        and all(inner.shape == features.shape[1:] * 2 for inner in inners)
        and (similarity != "matrix" or features.shape == features.shape[::-1])
    )
    parts = features, *scales, *inners, *remainders
    if features.ndim != 2 or not features.size or not matching:
        raise ValueError(f"the kernel's arrays, of shapes {[each.shape for each in parts]}, do not match")
    for array in parts:
        if array.dtype not in (np.float32, np.float64) or not np.isfinite(array).all():
            raise ValueError(f"the kernel must hold finite float32 or float64, but has NaN, infinity or {array.dtype}")
    for name, is_valid in (("diagonal", lambda x: (x >= 0) & (x < np.inf)), ("log_quality", lambda x: x < np.inf)):
        if name not in arrays:
            continue
        array = arrays[name]
        if array.shape != features.shape[:1] or array.dtype.kind != "f" or not is_valid(array).all():
            raise ValueError(f"the kernel's {name} must hold one valid number for each of its {len(features):,} items")
    if any(name in arrays for name in _MIXTURE):
        qualities, weights = arrays["mixture.log_quality"], arrays["mixture.log_weights"]
        prob, log_odds = (arrays.get(f"mixture.{name}", np.zeros(())) for name in ("empty_prob", "empty_log_odds"))
        if prob.shape or log_odds.shape or not 0 <= prob <= 1 or np.isnan(log_odds):
            raise ValueError("the mixture's empty_prob must be one number between 0 and 1")
        if weights.ndim != 1 or qualities.shape != (len(weights), len(features)):
            raise ValueError(
                f"the mixture's log_quality {qualities.shape} and log_weights {weights.shape} do not match"
            )
        if not all(logs.dtype.kind == "f" and (logs < np.inf).all() for logs in (qualities, weights)):
            raise ValueError("the mixture's log_quality and log_weights must be floats, and neither NaN nor +inf")


def _fit_from(kernel: Kernel | Mixture, metadata: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Fit:
    model = model_named(metadata["model"])
    absent = {field.name: None for field in dataclasses.fields(model.params_type)} | {"model": model.name}
    saved = {name.removeprefix("params."): _restored(arrays[name]) for name in arrays if name.startswith("params.")}
    params = model.params_type(**absent | saved)
    catalog = None if metadata["labels"] is None else saved_catalog(metadata["labels"])
    by_item = [params.num_items, *(len(saved[name]) for name in model.by_item if name in saved)]
    if {*by_item, kernel.num_items if catalog is None else len(catalog)} != {kernel.num_items}:
        raise ValueError(f"its kernel has {kernel.num_items} items, but its parameters or labels do not")
    history = {name: arrays[f"history.{name}"] for name in metadata["history"]}
    return Fit(
        kernel=kernel,
        params=params,
        history=history,
        catalog=catalog,
        stopped=str(metadata["stopped"]),
        dropped=Dropped(**metadata["dropped"]),
        _record=Record.from_json(metadata.get("record")),
    )
