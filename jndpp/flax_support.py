"""Teaching `flax.serialization` the package's pytrees, in either order of import and without importing Flax.

Flax saves an object as a "state", a nested dictionary of arrays. It restores one into a "template", an object of the
same structure that the caller has built. Each type needs a function for each direction.
"""

import dataclasses
import importlib.abc
import importlib.util
import json
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import jax
import numpy as np

from jndpp.data.catalog import Dropped, saved_catalog
from jndpp.kernels.kernel import Kernel, MarginalKernel, omits_inner
from jndpp.kernels.mixture import Mixture
from jndpp.kernels.similarity.kernel import Pairwise, SimilarityKernel
from jndpp.kernels.similarity.sources import Conditioned, Cosine, Function, Matrix, Rbf
from jndpp.learning.models import MODELS
from jndpp.learning.result import Fit
from jndpp.numerics.warning import warn

_MODULE = "flax.serialization"


def register_with_flax() -> None:
    """Register the types now if Flax has been imported, and otherwise as soon as it is."""
    if _MODULE in sys.modules:
        _register(sys.modules[_MODULE])
    else:
        sys.meta_path.insert(0, _AfterImport())


class _AfterImport(importlib.abc.MetaPathFinder):
    """Flax knows only the types registered with it. This waits for its import, and then removes itself."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != _MODULE:
            return None
        sys.meta_path.remove(self)
        spec = importlib.util.find_spec(name)
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_register(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == _MODULE:
                    _register(module)

            vars(spec.loader)["exec_module"] = execute_and_register
        return spec


def _leaves_to_state(tree: Any) -> dict[str, Any]:
    """Return the state of a user's function: its arrays by number, since Flax need not know the types around them."""
    return {str(number): leaf for number, leaf in enumerate(jax.tree.leaves(tree))}


def _leaves_from_state(template: Any, state: dict[str, Any]) -> Any:
    """Return the function `template` with the arrays of `state`, from `_leaves_to_state`, in place of its own."""
    expected = _leaves_to_state(template)
    if set(state) != set(expected):
        raise ValueError(
            f"the saved kernel of a function has {len(state)} arrays, but the target has {len(expected)}; "
            "build the target from the same function"
        )
    return jax.tree.unflatten(jax.tree.structure(template), [state[number] for number in expected])


def _register(serialization: ModuleType) -> None:
    """Give the module `flax.serialization` the two functions for each of the package's types."""

    def children(tree: Any) -> tuple[dict[str, Any], Any]:
        """Return the direct children of a pytree by name, and the structure that puts them together again."""
        pairs, structure = jax.tree_util.tree_flatten_with_path(tree, is_leaf=lambda node: node is not tree)
        return {path[0].name: child for path, child in pairs}, structure

    def to_state(tree: Any) -> dict[str, Any]:
        return {
            name: serialization.to_state_dict(child) for name, child in children(tree)[0].items() if child is not None
        }

    def from_state(template: Any, state: dict[str, Any]) -> Any:
        """Return `template` with the saved arrays. Raise if the two do not have the same parts."""
        # A very wide kernel stores no inner matrix if that is the identity, and its property `inner` builds one. Older
        # checkpoints hold that matrix, so the template is given a stored one to restore into.
        if isinstance(template, Kernel) and omits_inner(template) and "inner" in state:
            template = template._replace(inner=template.inner)
        # `_optional` names the last fields of a class, which an instance may lack, such as a mixture's `empty_prob`.
        # The template is rebuilt with just those of them that were saved.
        if optional := getattr(template, "_optional", ()):
            required = [getattr(template, name) for name in template.__match_args__ if name not in optional]
            template = template._unchecked(*required, *(state[name] for name in optional if name in state))
        fields, structure = children(template)
        if set(state) != (expected := {name for name, child in fields.items() if child is not None}):
            raise ValueError(
                f"the saved {type(template).__name__} has {sorted(state)}, but the target has {sorted(expected)}"
            )
        restored = {name: serialization.from_state_dict(fields[name], state[name], name=name) for name in state}
        return structure.unflatten([restored.get(name) for name in fields])

    def fit_to_state(fit: Fit) -> dict[str, Any]:
        """Return the state with the static fields as bytes of JSON, or Flax would take them from the template."""
        static = {"labels": fit.catalog and fit.catalog.labels, "stopped": fit.stopped, "dropped": fit.dropped}
        return to_state(fit) | {"static": np.frombuffer(json.dumps(static).encode(), np.uint8)}

    def fit_from_state(template: Fit, state: dict[str, Any]) -> Fit:
        fit = from_state(template, {name: part for name, part in state.items() if name != "static"})
        if "static" not in state:
            if template.catalog is not None:
                warn("this Fit was saved without its labels, so it has the template's; check that they match")
            return fit
        static = json.loads(np.asarray(state["static"]).tobytes())
        catalog = None if static["labels"] is None else saved_catalog(static["labels"])
        return dataclasses.replace(fit, catalog=catalog, stopped=static["stopped"], dropped=Dropped(*static["dropped"]))

    serialization.register_serialization_state(Function, _leaves_to_state, _leaves_from_state, override=True)
    serialization.register_serialization_state(Fit, fit_to_state, fit_from_state, override=True)
    similarities = SimilarityKernel, Pairwise, Matrix, Rbf, Cosine, Conditioned
    for cls in {Kernel, MarginalKernel, Mixture, *similarities, *(model.params_type for model in MODELS.values())}:
        serialization.register_serialization_state(cls, to_state, from_state, override=True)
