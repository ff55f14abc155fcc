"""The caller's data as baskets of item numbers.

An integer could be a label or an item number. The first of these rules that applies to the training data decides:

1. With a catalogue of the caller's, values are labels in it.
2. Strings, the cells of a table, and integers where `init` has an integer label are labels, and get a catalogue.
3. Otherwise they are item numbers. So, always, are the columns of a matrix and the results of `Catalog.encode`.
"""

from typing import Any, NamedTuple

import numpy as np

from jndpp.data.baskets import Baskets
from jndpp.data.catalog import (
    Catalog,
    Dropped,
    collect,
    drops,
    holds_labels,
    require_catalog,
    saved_catalog,
    to_baskets,
)
from jndpp.data.entries import Entries
from jndpp.data.inputs import read_entries
from jndpp.learning.result import Fit
from jndpp.numerics.checks import as_count


class Data(NamedTuple):
    """`baskets` are those of that argument, from which `training` and perhaps `validation` are taken."""

    baskets: Baskets
    training: Baskets
    validation: Baskets
    num_items: int
    catalog: Catalog | None
    dropped: Dropped


def read_data(
    baskets: Any,
    validation: Any,
    seed: int,
    num_items: Any,
    catalog: Any,
    min_count: Any,
    errors: str,
    init: Fit | None,
) -> Data:
    """Check these arguments of `fit`. Without a `validation`, the `seed` chooses some baskets for that."""
    require_catalog(catalog)
    num_items = None if num_items is None else as_count("num_items", num_items, 1)
    min_count, drop = as_count("min_count", min_count, 1), drops(errors)
    given = {"baskets": baskets} | ({} if validation is None else {"validation": validation})
    sources = {name: read_entries(name, each, drop) for name, each in given.items()}
    if empty := [name for name, entries in sources.items() if not entries.num_baskets]:
        raise ValueError(f"{empty[0]} holds no baskets")

    old = None if init is None else init.catalog
    if old is not None and catalog is not None and catalog.labels[: len(old)] != old.labels:
        raise ValueError("catalog must start with the labels of init.catalog, in order; leave it out to extend that")
    if init is not None and old is None and catalog is None and sources["baskets"].labelled:
        raise ValueError("baskets holds labels, but init was fitted on item numbers; pass the catalog= for them")
    label_catalog = catalog
    if catalog is None and holds_labels("baskets", sources["baskets"], old):
        catalog = label_catalog = _collected(sources, min_count, old)
        drop = True  # It lacks only the labels that `min_count` cut.
    elif min_count > 1:
        raise ValueError(
            "min_count cuts labels from a catalogue that fit builds itself; for item numbers or a catalogue of your "
            'own, pass catalog=Catalog.from_baskets(baskets, min_count=...) and errors="drop"'
        )
    elif catalog is None:
        catalog = old

    num_items = _count_items(list(sources.values()), num_items, catalog, 0 if init is None else init.kernel.num_items)
    if not num_items:
        raise ValueError("baskets holds no items" + f" that are in min_count={min_count} baskets" * (min_count > 1))
    read = {name: to_baskets(name, entries, label_catalog or num_items, drop) for name, entries in sources.items()}
    for name, (_, dropped) in read.items():
        dropped.report(name)
    whole = read["baskets"][0]
    training, held = _held_out(whole, seed) if validation is None else (whole, read["validation"][0])
    dropped = Dropped(*map(sum, zip(*(each[1] for each in read.values()), strict=True)))
    # An earlier fit has seen most of the baskets, so holding some out would only make it forget them.
    return Data(whole, training if init is None else whole, held, num_items, catalog, dropped)


def _collected(sources: dict[str, Entries], min_count: int, old: Catalog | None) -> Catalog:
    """Return a catalogue of the labels. What may stand for a label that came before does not become a new one."""
    if old is not None:
        old._refuse_disguises("baskets", sources["baskets"])
    if (validation := sources.get("validation")) is None:
        return collect([sources["baskets"]], min_count, old)
    known = saved_catalog(list(dict.fromkeys([*(old or ()), *sources["baskets"].values])))
    known._refuse_disguises("validation", validation)
    is_numbered = validation.num_columns is not None or validation.encoded is not None
    return collect([sources["baskets"], *[validation] * (not is_numbered)], min_count, old)


def _held_out(baskets: Baskets, seed: int) -> tuple[Baskets, Baskets]:
    """Of fewer than ten baskets, all serve both to train and to validate."""
    if not (count := min(len(baskets) // 10, 1000)):
        return baskets, baskets
    is_held = np.random.default_rng(seed).permutation(len(baskets)) < count
    return baskets.select(~is_held), baskets.select(is_held)


def _count_items(sources: list[Entries], num_items: int | None, catalog: Catalog | None, num_old: int) -> int:
    if catalog is not None and num_items not in (None, len(catalog)):
        raise ValueError(f"num_items is {num_items:,}, but the catalogue has {len(catalog):,} labels")
    num_items = len(catalog) if catalog is not None else num_items or sources[0].num_columns
    if num_items is None:
        new = {value for entries in sources for value in entries.values if isinstance(value, int) and value >= num_old}
        num_items = max(new, default=num_old - 1) + 1
        if (unused := num_items - num_old - len(new)) > max(num_old + len(new), 10):
            raise ValueError(
                f"baskets holds the item number {num_items - 1} and leaves {unused:,} below it unused, so these look "
                "like SKUs. Pass catalog=Catalog.from_baskets(baskets) if they are labels, or num_items= if not."
            )
    if num_items < num_old:
        raise ValueError(f"there are {num_items:,} items, but init has {num_old:,}, and none can be taken away")
    return num_items
