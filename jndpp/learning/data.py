"""From whatever the caller passed to `fit`, to training and validation baskets of item numbers.

An item number is a row of the kernel, from 0 to M − 1. A label is the caller's own name for an item, and a catalogue
lists the labels in the order of their numbers. Integers could be either, and most of this file decides which.
"""

from typing import Any, NamedTuple

import numpy as np

from jndpp.data.baskets import Baskets
from jndpp.data.catalog import Catalog, Dropped, collect, drops, require_catalog, to_baskets, without_oversized
from jndpp.data.entries import Entries
from jndpp.data.inputs import read_entries
from jndpp.learning.result import Fit
from jndpp.numerics.checks import as_count

# Without `validation`, this share of the baskets is held out, up to this many. Both are round choices: more gives a
# steadier score to stop on, but leaves fewer baskets to train on and makes each validation slower.
_HELD_OUT_SHARE = 0.1
_MAX_HELD_OUT = 1000
# Integers are refused as item numbers if the largest exceeds the known items by more than the slack plus so many for
# each distinct integer. Both are round choices: larger ones let product codes through, to make a huge kernel of unseen
# items, and smaller ones refuse a few baskets from a large catalogue.
_ITEM_NUMBER_SLACK = 10_000
_ITEM_NUMBERS_PER_SEEN = 10


class Data(NamedTuple):
    """The caller's baskets as item numbers. `validation` is None if none was passed, and `catalog` without labels."""

    training: Baskets
    validation: Baskets | None
    num_items: int
    catalog: Catalog | None
    dropped: Dropped


class Split(NamedTuple):
    """The baskets to train on, those to stop early on, and how many were left out as too large for the rank."""

    training: Baskets
    validation: Baskets
    num_oversized: int


def read_data(
    baskets: Any, validation: Any, num_items: Any, catalog: Any, min_count: int, errors: str, init: Fit | None = None
) -> Data:
    """Check these arguments of `fit`, and return its baskets as item numbers with the catalogue that numbers them."""
    require_catalog(catalog)
    num_items = None if num_items is None else as_count("num_items", num_items, 1)
    min_count, drop = as_count("min_count", min_count, 1), drops(errors)
    sources = _read_sources(baskets, validation, drop)

    _check_against_init(sources["baskets"], catalog, init)
    old_catalog = None if init is None else init.catalog
    holds_labels = _holds_labels(sources["baskets"], old_catalog)
    if catalog is None and old_catalog is not None and not holds_labels:
        # The integers are numbers in the old catalogue, which therefore cannot grow.
        catalog = old_catalog
        sources = {
            name: entries._replace(num_columns=entries.num_columns or len(old_catalog))
            for name, entries in sources.items()
        }
    if catalog is None and holds_labels:
        catalog = collect(sources.values(), min_count, old_catalog)
        drop = True  # The only unknown labels are now those that `min_count` cut, and they are no error.
    elif min_count > 1:
        raise ValueError(
            "min_count cuts labels from a catalogue that fit builds itself; for item numbers or a catalogue of your "
            'own, pass catalog=Catalog.from_baskets(baskets, min_count=...) and errors="drop"'
        )

    num_items = _count_items(sources, num_items, catalog, init)
    if not num_items:
        raise ValueError("baskets holds no items" + (f" that are in min_count={min_count} baskets" * (min_count > 1)))

    numbered, total = {}, Dropped()
    for name, entries in sources.items():
        numbered[name], dropped = to_baskets(name, entries, catalog or num_items, drop)
        dropped.report(name)
        total = Dropped(missing=total.missing + dropped.missing, unknown=total.unknown + dropped.unknown)
    return Data(
        training=numbered["baskets"],
        validation=numbered.get("validation"),
        num_items=num_items,
        catalog=catalog,
        dropped=total,
    )


def split_baskets(data: Data, capacity: int, seed: int, *, warm_start: bool) -> Split:
    """Leave out the baskets of more than `capacity` items, and pick validation baskets if the caller passed none."""
    training, num_oversized = without_oversized("baskets", data.training, capacity)
    if data.validation is not None:
        validation, more_oversized = without_oversized("validation", data.validation, capacity)
        return Split(training=training, validation=validation, num_oversized=num_oversized + more_oversized)
    rest, validation = _hold_out(training, seed)
    # A warm start trains on the validation baskets too. The earlier fit has seen most of them, so holding them out
    # would only make it forget.
    return Split(training=training if warm_start else rest, validation=validation, num_oversized=num_oversized)


def _hold_out(baskets: Baskets, seed: int) -> tuple[Baskets, Baskets]:
    """Return the baskets split at random into training and validation. Too few to spare any are used for both."""
    count = min(int(_HELD_OUT_SHARE * len(baskets)), _MAX_HELD_OUT)
    if not count:
        return baskets, baskets
    held = np.random.default_rng(seed).permutation(len(baskets)) < count
    return baskets.select(~held), baskets.select(held)


def _read_sources(baskets: Any, validation: Any, drop: bool) -> dict[str, Entries]:
    """Return the entries of `baskets`, and of `validation` if it was passed, under the names of those arguments."""
    sources = {"baskets": read_entries("baskets", baskets, drop)}
    if validation is not None:
        sources["validation"] = read_entries("validation", validation, drop)
    for name, entries in sources.items():
        if not entries.num_baskets:
            raise ValueError(f"{name} holds no baskets")
    return sources


def _check_against_init(baskets: Entries, catalog: Catalog | None, init: Fit | None) -> None:
    """Raise unless the items of the earlier fit can keep their numbers."""
    if init is None:
        return
    old_catalog = init.catalog
    if old_catalog is not None and catalog is not None and catalog.labels[: len(old_catalog)] != old_catalog.labels:
        raise ValueError(
            "catalog must start with the labels of init.catalog, in their order; leave it out to extend that"
        )
    if old_catalog is None and catalog is None and baskets.labelled:
        raise ValueError(
            "baskets holds labels, but init was fitted on item numbers; pass the catalog= that numbers them"
        )


def _holds_labels(baskets: Entries, old_catalog: Catalog | None) -> bool:
    """Return whether the values are labels. Integers in lists are, if the earlier fit had an integer label."""
    return baskets.labelled or (
        baskets.num_columns is None and any(isinstance(label, int) for label in old_catalog or ())
    )


def _count_items(sources: dict[str, Entries], num_items: int | None, catalog: Catalog | None, init: Fit | None) -> int:
    """Return M: the length of the catalogue, or else the caller's `num_items`, or else what the baskets imply."""
    if catalog is not None and num_items not in (None, len(catalog)):
        raise ValueError(f"num_items is {num_items:,}, but the catalogue has {len(catalog):,} labels")
    known = 0 if init is None else init.kernel.num_items
    num_items = len(catalog) if catalog is not None else num_items or _infer_num_items(list(sources.values()), known)
    if num_items < known:
        raise ValueError(f"there are {num_items:,} items, but init has {known:,}, and none can be taken away")
    return num_items


def _infer_num_items(sources: list[Entries], known: int) -> int:
    """Return the width of a basket-by-item matrix, or else the largest item number plus one and at least `known`."""
    if sources[0].num_columns is not None:
        return sources[0].num_columns
    numbers = {value for entries in sources for value in entries.values if isinstance(value, int)}
    largest = max(numbers, default=-1)
    if largest > known + _ITEM_NUMBER_SLACK + _ITEM_NUMBERS_PER_SEEN * len(numbers):
        raise ValueError(
            f"baskets holds the item number {largest} but only {len(numbers):,} distinct items, so these look like "
            "SKUs. Pass catalog=Catalog.from_baskets(baskets) to use them as labels, or num_items= if they are numbers."
        )
    return max(largest + 1, known)
