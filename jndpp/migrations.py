"""All that is known about how earlier releases stored things. Each function turns plain data into today's.

`archive.py` passes every file and checkpoint through `upgraded_file`. `pickles.py` and `flax.py` pass an object's
fields through `FIELDS`. `tests/fixtures/` holds an example of each case.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

Fields: TypeAlias = dict[str, Any]

# Files and checkpoints


def upgraded_file(version: int, metadata: Fields, arrays: Fields) -> tuple[Fields, Fields]:
    """Return the contents of a file of this format version as today's format has them."""
    if "entries" not in metadata:
        metadata = metadata | {"entries": _implied_entries(version, metadata, arrays)}
    if version < 5:  # An empty array stood for a parameter that the model lacks.
        empty = {name for name, array in arrays.items() if name.startswith(("params.", "state.")) and not array.size}
        arrays = {name: array for name, array in arrays.items() if name not in empty}
        metadata = metadata | {"entries": [name for name in metadata["entries"] if name not in empty]}
    if metadata["kind"] == "checkpoint":  # The first release kept no signature of the optimiser.
        metadata = {"optimizer": None} | metadata
    return metadata, arrays


def _implied_entries(version: int, metadata: Fields, arrays: Fields) -> list[str]:
    """Return what must be in a file that does not list its entries. It got the lowest version that could hold it."""
    kind, entries = metadata["kind"], []
    if kind == "checkpoint":
        return []
    if "similarity" not in metadata and (version < 3 or arrays["features"].shape[-1:] <= (4096,)):
        entries += ["inner"]
    if kind == "mixture" or metadata.get("model") == "mixture":
        entries += ["mixture.log_quality", "mixture.log_weights", *["mixture.empty_prob"] * (version == 4)]
    elif version == 2 and "log_quality" not in arrays:
        entries += ["diagonal"]
    if kind == "fit":
        mixture = "popularity traits features sizes tastes log_weights" + " empty_log_odds" * (version == 4)
        params = mixture if metadata["model"] == "mixture" else "log_lengths symmetric skew log_sigma"
        entries += [f"params.{name}" for name in params.split()]
    return entries


def former_defaults(model: str | None, asked: Fields, num_items: int, num_baskets: int, batch_size: int) -> list[Any]:
    """Return what earlier releases made of a call of `fit`: the model, its defaults, and whether it counts P(∅)."""
    if model not in (None, "mixture"):
        return []
    # With no model named, the paper's was meant. A caller who has since dropped `model="mixture"` resumes too.
    papers: list[Any] = [("ondpp", {}, True)] if model is None and asked["components"] is None else []
    if asked["gamma"] is not None or asked["max_proposals"] is not None:
        return papers

    def power_of_two(value: float, least: int, most: int) -> int:
        return min(max(2 ** math.floor(math.log2(max(value, 1))), least), most)

    components, beta = power_of_two(min(num_baskets / 64, 1e7 / num_items), 4, 256), 5.0 / max(num_baskets, 1000)
    affordable = 8 * max(1, int(math.sqrt(2.4e9 / (components * num_items)) / 8))
    defaults = {
        "rank": min(affordable, power_of_two(num_items / 4, 2, 48)),
        "components": components,
        "repulsion": None,
        "alpha": beta * min(1, num_items / 400),
        "beta": beta,
        "max_steps": 200 if num_baskets < 1000 else min(max(400, 4 * num_baskets // batch_size), 2000),
        "learning_rate": 0.05,
    }
    before_format_4 = "mixture", defaults | {"alpha": beta}, False
    return [*papers, ("mixture", defaults, True), before_format_4]


# Pickles and Flax states

# The modules that pickles of the first release name. Later ones name only the package.
FORMER_MODULES = (
    *("catalog", "conditioning", "greedy", "kernel", "metrics", "probability", "sizes", "spectral", "subsets"),
    *("learning.params", "learning.result", "sampling.draws", "sampling.result", "sampling.sampler"),
)


def _without_empty_arrays(fields: Fields) -> Fields:
    return {name: None if getattr(value, "size", 1) == 0 else value for name, value in fields.items()}


class Pairwise:
    """Stands in for the class in which a `SimilarityKernel` held its fields."""


def _flat_similarity(fields: Fields) -> Fields:
    held = fields.get("_pairwise", fields)
    return held if isinstance(held, dict) else dict(vars(held))


def _without_cached_fields(fields: Fields) -> Fields:
    return {name: value for name, value in fields.items() if name not in ("_built", "_blur")}


def named_function_state(state: Fields) -> Fields:
    """A Flax state of a user's function was its leaves by number, with the points first."""
    if "points" in state:
        return state
    return {"points": state["0"], "arrays": {str(at - 1): state[str(at)] for at in range(1, len(state))}}


# From the fields that any release stored for a class, by its name, to today's. Today's must pass unchanged.
FIELDS: dict[str, Callable[[Fields], Fields]] = {
    "Params": _without_empty_arrays,
    "SimilarityKernel": _flat_similarity,
    "Kernel": _without_cached_fields,
}


def new_metrics(cls: Any, *values: Any, **_: Any) -> Any:
    """Stand in for `Metrics.__new__`, to which a pickle passes the values of the tuple that it once was."""
    names = "mpr", "auc", "log_likelihood", "mpr_interval", "auc_interval", "log_likelihood_interval", "dropped"
    metrics, unknown = object.__new__(cls), (math.nan, math.nan)
    vars(metrics).update(recall=math.nan, ndcg=math.nan, recall_interval=unknown, ndcg_interval=unknown)
    vars(metrics).update(zip(names, values, strict=False))
    return metrics
