"""Importing this module teaches `flax.serialization` the package's kernels, parameters and fits."""

import copy
import dataclasses
import json
from typing import Any

import jax
import numpy as np
from flax import serialization

from jndpp import migrations
from jndpp.data.catalog import Dropped, saved_catalog
from jndpp.kernels.functions import Function
from jndpp.kernels.kernel import Kernel, MarginalKernel
from jndpp.kernels.mixture import Mixture
from jndpp.kernels.similarity import SimilarityKernel
from jndpp.kernels.sources import Conditioned, Cosine, Matrix, Rbf
from jndpp.learning.loss import MODELS
from jndpp.learning.result import Fit, Record
from jndpp.numerics.warning import warn
from jndpp.numerics.wide import Split


def _children(tree: Any) -> tuple[dict[str, Any], Any]:
    """Return the direct children of a pytree by name, and the structure that puts them together again."""
    pairs, structure = jax.tree_util.tree_flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    return {path[0].name: child for path, child in pairs}, structure


def _to_state(tree: Any) -> dict[str, Any]:
    return {name: serialization.to_state_dict(child) for name, child in _children(tree)[0].items() if child is not None}


def _from_state(template: Any, state: dict[str, Any]) -> Any:
    """Return `template` with the saved arrays. Whether it has an optional part, such as a diagonal, is as saved."""
    state = migrations.FIELDS.get(type(template).__name__, dict)(state)
    saved, template = {name for name, part in state.items() if part is not None}, copy.copy(template)
    optional = {field.name for field in dataclasses.fields(template) if field.default is None or field.name == "inner"}
    expected = {name for name, child in _children(template)[0].items() if child is not None}
    if (saved ^ expected) - optional:
        kind = type(template).__name__
        raise ValueError(f"the saved {kind} has {sorted(saved)}, but the target has {sorted(expected)}")
    vars(template).update({name: state.get(name) for name in saved ^ expected})
    children, structure = _children(template)
    return structure.unflatten([_restored(child, state.get(name), name) for name, child in children.items()])


def _restored(template: Any, state: Any, name: str) -> Any:
    """Whether an array has a second leaf for its last digits is as saved too."""
    if isinstance(state, dict) and set(state) == {"high", "low"}:
        return Split(**state)
    return state if isinstance(template, Split) else serialization.from_state_dict(template, state, name=name)


def _function_from_state(template: Function, state: dict[str, Any]) -> Function:
    state = migrations.named_function_state(state)
    if len(arrays := state["arrays"] or ()) != len(template.arrays):
        raise ValueError(
            f"the saved kernel of a function has {len(arrays) + 1} arrays, but the target has "
            f"{len(template.arrays) + 1}; build the target from the same function"
        )
    arrays = [arrays[str(at)] for at in range(len(arrays))] if isinstance(arrays, dict) else arrays  # Orbax has a list.
    return template._replace(points=_restored(template.points, state["points"], "points"), arrays=tuple(arrays))


def _fit_to_state(fit: Fit) -> dict[str, Any]:
    """Return the state with the static fields as bytes of JSON, or Flax would take them from the template."""
    static = {"labels": fit.catalog and fit.catalog.labels, "stopped": fit.stopped, "dropped": fit.dropped}
    return _to_state(fit) | {"static": np.frombuffer(json.dumps(static | {"record": fit._record}).encode(), np.uint8)}


def _fit_from_state(template: Fit, state: dict[str, Any]) -> Fit:
    fit = _from_state(template, {name: part for name, part in state.items() if name != "static"})
    if "static" not in state:
        if template.catalog is not None:
            warn("this Fit was saved without its labels, so it has the template's; check that they match")
        return dataclasses.replace(fit, _record=None)
    static = json.loads(np.asarray(state["static"]).tobytes())
    catalog = None if static["labels"] is None else saved_catalog(static["labels"])
    dropped, record = Dropped(*static["dropped"]), Record.from_json(static.get("record"))
    return dataclasses.replace(fit, catalog=catalog, stopped=static["stopped"], dropped=dropped, _record=record)


_KERNELS = Kernel, MarginalKernel, Mixture, SimilarityKernel, Matrix, Rbf, Cosine, Conditioned, Split
for _class in {*_KERNELS, *(model.params_type for model in MODELS.values())}:
    serialization.register_serialization_state(_class, _to_state, _from_state, override=True)
serialization.register_serialization_state(Function, _to_state, _function_from_state, override=True)
serialization.register_serialization_state(Fit, _fit_to_state, _fit_from_state, override=True)
