"""The models, by the names that `fit` takes. To add one, subclass `Model` in a file of its own and list it here."""

from typing import Any

from jndpp.learning.model import Model
from jndpp.learning.models import mixture, ndpp, ondpp, symmetric
from jndpp.numerics.checks import require_choice

MODELS: dict[str, Model] = {
    family.name: family
    for family in (
        ondpp.Ondpp(),
        ndpp.Ndpp(),
        symmetric.Symmetric(),
        mixture.MixtureModel(),
    )
}


def model_named(name: str) -> Model:
    require_choice("model", name, MODELS)
    return MODELS[name]


def model_of(params: Any) -> Model:
    if getattr(params, "model", None) not in MODELS:
        raise TypeError(f"params must come from init_params or Fit.params, got {type(params).__name__}")
    return MODELS[params.model]
