"""`save` and `load`: a kernel, a mixture or a fit as named arrays, its "entries", and a dictionary of metadata.

`data/archive.py` reads and writes the file, and docs/file-format.md lists the entries of each kind. A file gets the
oldest format version that can hold it, so that older releases can open it too:

1. a `Kernel` of `features` Z and an `inner` matrix X, and fits of one;
2. a diagonal, qualities, or a mixture;
3. no entry `inner`: a `SimilarityKernel`, or a kernel with X = I and over `WIDEST_STORED` features, which stores no X;
4. a mixture with an `empty_prob`, or a fit whose parameters hold its log-odds.

A class lists in `_optional` the fields that were added later. One that is not in use is absent from the instance's
`vars`, and gets no entry.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.data import archive
from jndpp.data.catalog import Dropped, saved_catalog
from jndpp.kernels.kernel import WIDEST_STORED, Kernel
from jndpp.kernels.mixture import AnyKernel, Mixture, shared_kernel
from jndpp.kernels.similarity.kernel import Pairwise, SimilarityKernel, pairwise_of
from jndpp.kernels.similarity.sources import Cosine, Matrix, Rbf
from jndpp.learning.models import MODELS
from jndpp.learning.params import none_if_empty
from jndpp.learning.result import Fit
from jndpp.numerics.checks import require_choice
from jndpp.numerics.warning import warn

_KERNEL = ("features", "inner", "diagonal", "log_quality")
_SOURCES: dict[str, Any] = {"matrix": Matrix, "rbf": Rbf, "cosine": Cosine}
# The fields of a mixture apart from its kernel, by their names in a file. `empty_prob` is optional. So are its
# log-odds, which `condition` adds because the probability itself may round to 0 or 1.
_MIXTURE = {f"mixture.{name.lstrip('_')}": name for name in Mixture.__match_args__[1:]}
# For an error message, the entries that mark each version. (A fit may have `params.empty_log_odds` for version 4.)
_NEW_PARTS = {2: "'diagonal', 'log_quality' or 'mixture.log_quality'", 4: "'mixture.empty_prob'"}


def save(path: archive.PathLike, obj: AnyKernel | Fit) -> None:
    """Write a kernel, `Mixture` or `Fit` to exactly `path`, as one `.npz` file. It is atomic, and uses no pickle.

    A `SimilarityKernel` is refused if it holds a function of your own, or comes from `condition`.

    >>> jndpp.save(folder / "kernel.npz", jndpp.from_features(jnp.eye(3)))
    """
    if not isinstance(obj, AnyKernel | Fit):
        raise TypeError(f"obj must be a Mixture, a Kernel or a Fit, got {type(obj).__name__}; prepare a Sampler again")
    whole = obj.kernel if isinstance(obj, Fit) else obj
    kernel, mixed = shared_kernel(whole), isinstance(whole, Mixture)
    metadata, arrays = _kernel_entries(kernel)
    metadata["kind"] = "mixture" if mixed else "kernel"
    arrays |= {
        entry: np.asarray(vars(whole)[name])
        for entry, name in _MIXTURE.items()
        if mixed and vars(whole).get(name) is not None
    }
    _require_sound_kernel(metadata, arrays)  # A kernel that `load` would refuse must not replace a good file.
    if isinstance(obj, Fit):
        metadata |= {
            "kind": "fit",
            "model": obj.params.model,
            "labels": None if obj.catalog is None else obj.catalog.labels,
            "history": list(obj.history),
            "stopped": obj.stopped,
            "dropped": obj.dropped._asdict(),
        }
        arrays |= _params_arrays(obj.params)
        arrays |= {f"history.{name}": column for name, column in obj.history.items()}
    archive.write(path, metadata, arrays, version=_oldest_version(arrays))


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
        require_choice("its kind", metadata["kind"], ("kernel", "mixture", "fit"))
        _require_sound_kernel(metadata, arrays)
        if "entries" not in metadata:
            _require_parts_of_its_version(arrays)
        loaded = kernel = _kernel_from(metadata, arrays)
        if _holds_a_mixture(metadata, arrays):
            loaded = Mixture._unchecked(kernel, *(_restored(arrays[entry]) for entry in _MIXTURE if entry in arrays))
        if metadata["kind"] == "fit":
            loaded = _fit_from(loaded, metadata, arrays)
    if any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(kernel)):
        warn(f"{path} holds float64, which is kept, but JAX computes in float32 until jax_enable_x64 is set")
    return loaded


def _restored(array: np.ndarray) -> Any:
    """Return `array` as a JAX array, or as it is if JAX would narrow its dtype, as it does float64 by default."""
    return jnp.asarray(array) if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype else array


def _oldest_version(arrays: Mapping[str, Any]) -> int:
    """Return the oldest format version that can hold these entries."""
    if "mixture.empty_prob" in arrays or "params.empty_log_odds" in arrays:
        return 4
    if "inner" not in arrays:
        return 3
    return 2 if {"diagonal", "log_quality", "mixture.log_quality"} & set(arrays) else 1


def _require_parts_of_its_version(arrays: Mapping[str, Any]) -> None:
    """Raise if the entries would fit an older version than the file has, which shows that one was lost.

    `archive.write` lists a file's entries in its metadata, under "entries". This is for older files, with no such list.
    Version 3 adds no entry that all of its files have, so it is not checked here.
    """
    version = int(arrays["format_version"])
    if version in _NEW_PARTS and _oldest_version(arrays) < version:
        raise ValueError(f"it lacks the entry {_NEW_PARTS[version]}, which every file of format version {version} has")


def _holds_a_mixture(metadata: Mapping[str, Any], arrays: Mapping[str, Any]) -> bool:
    return metadata["kind"] == "mixture" or any(entry in arrays for entry in _MIXTURE)


def _kernel_entries(kernel: Kernel | SimilarityKernel) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the kernel's part of the metadata, and its entries. Raise for a similarity that is not just arrays."""
    metadata, parts = {}, {name: vars(kernel).get(name) for name in _KERNEL}
    if isinstance(kernel, SimilarityKernel):
        source, parts["diagonal"], parts["log_quality"] = vars(pairwise_of(kernel)).values()
        if type(source) not in _SOURCES.values():
            raise TypeError(
                "obj cannot be saved, since a file holds only arrays, and its similarity is a function of your own or "
                "comes from condition. Save what it was built from, or from_similarity(to_dense(obj))."
            )
        metadata["similarity"] = type(source).__name__.lower()
        parts |= {f"similarity.{name}": part for name, part in vars(source).items()}
    return metadata, {name: np.asarray(part) for name, part in parts.items() if part is not None}


def _kernel_from(metadata: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Any:
    """Return the kernel that `_kernel_entries` took apart. The entries must have been checked."""
    parts = [_restored(arrays[name]) if name in arrays else None for name in _KERNEL]
    if "similarity" not in metadata:
        return Kernel._unchecked(*parts)
    source = _SOURCES[metadata["similarity"]](*map(_restored, _source_arrays(metadata, arrays)))
    return SimilarityKernel._unchecked(Pairwise(source, *parts[2:]))


def _source_arrays(metadata: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """Return the similarity's arrays in the order of its class: the matrix or the points, and any length scale."""
    require_choice("its similarity", metadata["similarity"], _SOURCES)
    return [arrays[f"similarity.{field.name}"] for field in dataclasses.fields(_SOURCES[metadata["similarity"]])]


def _require_sound_kernel(metadata: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Raise unless the entries of the kernel, and of any mixture over it, have matching shapes and valid values."""
    # `features` is the array with a row for each item: Z, a similarity matrix or points. `others` holds X or a length
    # scale, if there is one.
    if "similarity" in metadata:
        features, *others = _source_arrays(metadata, arrays)
        matching = all(scale.shape in ((), features.shape[1:]) and (scale > 0).all() for scale in others)
        matching &= metadata["similarity"] != "matrix" or features.shape == features.shape[::-1]
    else:
        features = arrays["features"]
        others = [] if "inner" not in arrays and features.shape[1:] > (WIDEST_STORED,) else [arrays["inner"]]
        matching = all(inner.shape == features.shape[1:] * 2 for inner in others)
    if features.ndim != 2 or not features.size or not matching:
        raise ValueError(f"the kernel's arrays, of shapes {[each.shape for each in (features, *others)]}, do not match")
    for array in (features, *others):
        if array.dtype not in (np.float32, np.float64) or not np.isfinite(array).all():
            raise ValueError(f"the kernel must hold finite float32 or float64, but has NaN, infinity or {array.dtype}")
    for name, is_valid in (("diagonal", lambda x: (x >= 0) & (x < np.inf)), ("log_quality", lambda x: x < np.inf)):
        if name not in arrays:
            continue
        array = arrays[name]
        if array.shape != features.shape[:1] or array.dtype.kind != "f" or not is_valid(array).all():
            raise ValueError(f"the kernel's {name} must hold one valid number for each of its {len(features):,} items")
    if _holds_a_mixture(metadata, arrays):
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


def _array_fields(params: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(params) if field.name != "model"]


def _params_arrays(params: Any) -> dict[str, Any]:
    """Return the entries of a fit's parameters.

    A field that is None, such as the skew factor B in a symmetric model, is written as an empty array, which is what
    format 1 has. It has M rows if the model lists it in `by_item`. An absent optional field is left out.
    """
    dtype, by_item = jax.tree.leaves(params)[0].dtype, MODELS[params.model].by_item
    values = {name: getattr(params, name) for name in _array_fields(params) if name in vars(params)}
    empty = {name: np.zeros((params.num_items, 0) if name in by_item else 0, dtype) for name in values}
    return {f"params.{name}": empty[name] if value is None else value for name, value in values.items()}


def _fit_from(kernel: Kernel | Mixture, metadata: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Fit:
    """Return the fit around the loaded `kernel`. Raise if its parameters or labels are for other items."""
    require_choice("its model", metadata["model"], MODELS)
    model = MODELS[metadata["model"]]
    optional = getattr(model.params_type, "_optional", ())
    names = [name for name in _array_fields(model.params_type) if name not in optional or f"params.{name}" in arrays]
    values = {name: _restored(arrays[f"params.{name}"]) for name in names}
    params = model.params_type(**{name: none_if_empty(value) for name, value in values.items()}, model=model.name)
    catalog = None if metadata["labels"] is None else saved_catalog(metadata["labels"])
    lengths = {len(values[name]) for name in model.by_item} | {kernel.num_items if catalog is None else len(catalog)}
    if lengths != {kernel.num_items}:
        raise ValueError(f"its kernel has {kernel.num_items} items, but its parameters or labels do not")
    history = {name: arrays[f"history.{name}"] for name in metadata["history"]}
    return Fit(
        kernel=kernel,
        params=params,
        history=history,
        catalog=catalog,
        stopped=str(metadata["stopped"]),
        dropped=Dropped(**metadata["dropped"]),
    )
