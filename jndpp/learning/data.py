"""From whatever the caller passed to `fit`, to training and validation baskets of item numbers."""

from typing import Any, NamedTuple

import numpy as np

from jndpp.data.baskets import Baskets
from jndpp.data.catalog import Catalog, Dropped, collect, drops, require_catalog, to_baskets
from jndpp.data.entries import Entries
from jndpp.data.inputs import read_entries
from jndpp.learning.result import Fit
from jndpp.numerics.checks import as_count

# Without `validation`, this share of the baskets is held out, up to this many.
_HELD_OUT_SHARE = 0.1
_MAX_HELD_OUT = 1000


class Data(NamedTuple):
    training: Baskets
    validation: Baskets | None
    num_items: int
    catalog: Catalog | None
    dropped: Dropped


def read_data(
    baskets: Any, validation: Any, num_items: Any, catalog: Any, min_count: int, errors: str, init: Fit | None = None
) -> Data:
    require_catalog(catalog)
    num_items = None if num_items is None else as_count("num_items", num_items, 1)
    min_count, drop = as_count("min_count", min_count, 1), drops(errors)
    sources = {"baskets": read_entries("baskets", baskets, drop)}
    if validation is not None:
        sources["validation"] = read_entries("validation", validation, drop)
    for name, entries in sources.items():
        if not entries.num_baskets:
            raise ValueError(f"{name} holds no baskets")

    old = None if init is None else init.catalog
    if old is not None and catalog is not None and catalog.labels[: len(old)] != old.labels:
        raise ValueError(
            "catalog must start with the labels of init.catalog, in their order; leave it out to extend that"
        )
    if init is not None and old is None and catalog is None and sources["baskets"].labelled:
        raise ValueError(
            "baskets holds labels, but init was fitted on item numbers; pass the catalog= that numbers them"
        )
    as_labels = sources["baskets"].labelled or (
        sources["baskets"].num_columns is None and any(isinstance(label, int) for label in old or ())
    )
    if catalog is None and old is not None and not as_labels:
        # The integers are numbers in the old catalogue, which therefore cannot grow.
        catalog = old
        sources = {
            name: entries._replace(num_columns=entries.num_columns or len(old)) for name, entries in sources.items()
        }
    if catalog is None and as_labels:
        catalog, drop = collect(sources.values(), min_count, old), True  # Only labels that are too rare are unknown.
    elif min_count > 1:
        raise ValueError(
            "min_count cuts labels from a catalogue that fit builds itself; for item numbers or a catalogue of your "
            'own, pass catalog=Catalog.from_baskets(baskets, min_count=...) and errors="drop"'
        )
    if catalog is not None and num_items not in (None, len(catalog)):
        raise ValueError(f"num_items is {num_items:,}, but the catalogue has {len(catalog):,} labels")
    known = 0 if init is None else init.kernel.num_items
    num_items = len(catalog) if catalog is not None else num_items or _infer_num_items(list(sources.values()), known)
    if num_items < known:
        raise ValueError(f"there are {num_items:,} items, but init has {known:,}, and none can be taken away")
    if not num_items:
        raise ValueError("baskets holds no items" + (f" that are in min_count={min_count} baskets" * (min_count > 1)))

    parts, total = {}, Dropped()
    for name, entries in sources.items():
        parts[name], dropped = to_baskets(name, entries, catalog or num_items, drop)
        dropped.report(name)
        total = Dropped(total.missing + dropped.missing, total.unknown + dropped.unknown)
    return Data(parts["baskets"], parts.get("validation"), num_items, catalog, total)


def hold_out(baskets: Baskets, seed: int) -> tuple[Baskets, Baskets]:
    """Training and validation baskets. Too few to spare any are used for both."""
    count = min(int(_HELD_OUT_SHARE * len(baskets)), _MAX_HELD_OUT)
    if not count:
        return baskets, baskets
    held = np.random.default_rng(seed).permutation(len(baskets)) < count
    return baskets.select(~held), baskets.select(held)


def _infer_num_items(sources: list[Entries], known: int) -> int:
    if sources[0].num_columns is not None:
        return sources[0].num_columns
    numbers = {value for entries in sources for value in entries.values if isinstance(value, int)}
    largest = max(numbers, default=-1)
    if largest > known + 10_000 + 10 * len(numbers):
        raise ValueError(
            f"baskets holds the item number {largest} but only {len(numbers):,} distinct items, so these look like "
            "SKUs. Pass catalog=Catalog.from_baskets(baskets) to use them as labels, or num_items= if they are numbers."
        )
    return max(largest + 1, known)
