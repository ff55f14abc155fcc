"""Turns the data that the caller passed to `fit` into training and validation baskets of item numbers.

A basket is an observed subset of the M items. An item number is a row of the kernel, from 0 to M − 1. A label is the
caller's own name for an item, a string or an integer. A catalogue (`Catalog`) lists the labels in the order of their
item numbers. `init` is an earlier fit that training goes on from, which is called a warm start.

The data passes through two forms. `Entries` holds the values as the caller wrote them, and `Baskets` holds item
numbers. Since an integer could be a label or an item number, the first of these rules that applies to the
training data decides, also for the validation data:

1. If the caller passed a catalogue, the values are labels in it.
2. If the values are strings or come from a data frame, or if the catalogue of `init` has an integer label, they are
   labels. A catalogue is built for them, which starts with that of `init` if there is one.
3. If `init` has a catalogue, the values are item numbers in it, and there can be no new items.
4. Otherwise the values are item numbers, and there is no catalogue.

The exception is a basket-by-item matrix, which has a row for each basket. Its columns are always item numbers.
"""

from typing import Any, NamedTuple

import numpy as np

from jndpp.data.baskets import Baskets
from jndpp.data.catalog import Catalog, Dropped, collect, drops, require_catalog, to_baskets, without_oversized
from jndpp.data.entries import Entries
from jndpp.data.inputs import read_entries
from jndpp.learning.result import Fit
from jndpp.numerics.checks import as_count

# If the caller passes no validation baskets, this share of the baskets is held out, up to this many. Both are round
# numbers. Larger ones give a steadier score to stop on, but leave fewer baskets to train on and slow each validation.
_HELD_OUT_SHARE = 0.1
_MAX_HELD_OUT = 1000
# Product codes that are mistaken for item numbers would make a huge kernel of items that were never seen. So when M is
# to be inferred, integers are refused as item numbers if the largest of them exceeds
#     (the number of items of `init`) + _ITEM_NUMBER_SLACK + _ITEM_NUMBERS_PER_SEEN · (the number of distinct integers).
# Both are round numbers. Larger ones let more product codes through, and smaller ones would refuse a small sample of
# baskets from a large set of items.
_ITEM_NUMBER_SLACK = 10_000
_ITEM_NUMBERS_PER_SEEN = 10


class Data(NamedTuple):
    """The caller's data, as item numbers.

    Attributes:
        training: all the baskets of the argument `baskets`, before any is held out or left out as too large.
        validation: the baskets of the argument `validation`, or None if it was not passed.
        num_items: M.
        catalog: the labels of the M items, or None if they have none.
        dropped: how many missing values and unknown labels were dropped from the two arguments together.
    """

    training: Baskets
    validation: Baskets | None
    num_items: int
    catalog: Catalog | None
    dropped: Dropped


class Split(NamedTuple):
    """The baskets as the training loop uses them.

    Attributes:
        training: the baskets that gradients are computed on.
        validation: the baskets whose likelihood decides when to stop and which parameters to keep.
        num_oversized: how many baskets were left out because the model gives their size probability zero.
    """

    training: Baskets
    validation: Baskets
    num_oversized: int


def read_data(
    baskets: Any, validation: Any, num_items: Any, catalog: Any, min_count: int, errors: str, init: Fit | None = None
) -> Data:
    """Check the arguments of `fit` that describe the data, and return the baskets as item numbers.

    Args:
        baskets: the training data, in any form that `fit` takes.
        validation: the validation data in such a form, or None.
        num_items: M, or None to take it from the catalogue or the data.
        catalog: the caller's `Catalog`, or None.
        min_count: a catalogue that is built here takes only the new labels that are in at least this many baskets,
            of `baskets` and `validation` together. In all other cases it must be 1.
        errors: `"raise"` or `"drop"`, which says what to do with a missing value or a label that the catalogue lacks.
        init: the earlier fit of a warm start, whose items keep their numbers; or None.
    """
    require_catalog(catalog)
    num_items = None if num_items is None else as_count("num_items", num_items, 1)
    min_count, drop = as_count("min_count", min_count, 1), drops(errors)
    sources = _read_sources(baskets, validation, drop)
    _check_against_init(sources["baskets"], catalog, init)

    # Choose the catalogue, by the rules at the top of this file. Rules 1 and 4 leave `catalog` as it is.
    old_catalog = None if init is None else init.catalog
    if catalog is None and _holds_labels(sources["baskets"], old_catalog):  # Rule 2.
        catalog = collect(sources.values(), min_count, old_catalog)
        drop = True  # The only labels that this catalogue lacks are those that `min_count` cut, which are no error.
    elif min_count > 1:
        raise ValueError(
            "min_count cuts labels from a catalogue that fit builds itself; for item numbers or a catalogue of your "
            'own, pass catalog=Catalog.from_baskets(baskets, min_count=...) and errors="drop"'
        )
    elif catalog is None and old_catalog is not None:  # Rule 3.
        catalog = old_catalog
        sources = {name: _marked_as_item_numbers(entries, len(old_catalog)) for name, entries in sources.items()}

    num_items = _count_items(sources, num_items, catalog, init)
    if not num_items:
        qualifier = f" that are in min_count={min_count} baskets" if min_count > 1 else ""
        raise ValueError(f"baskets holds no items{qualifier}")

    # Look the labels up in the catalogue, or check that the item numbers are below M. Warn of whatever is dropped.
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
    """Return the baskets to train on and to validate on, without any of more than `capacity` items.

    `capacity` is the size of the largest basket that the model can give a positive probability. If the caller passed no
    validation baskets, some of the training baskets are chosen for that at random, by `seed`. They are taken out of the
    training baskets unless this is a `warm_start`.
    """
    training, num_oversized = without_oversized("baskets", data.training, capacity)
    if data.validation is not None:
        validation, more_oversized = without_oversized("validation", data.validation, capacity)
        return Split(training=training, validation=validation, num_oversized=num_oversized + more_oversized)
    rest, validation = _hold_out(training, seed)
    # A warm start trains on the validation baskets too. The earlier fit was trained on most of them, so holding them
    # out would not give an honest score, and the model would forget them.
    return Split(training=training if warm_start else rest, validation=validation, num_oversized=num_oversized)


def _hold_out(baskets: Baskets, seed: int) -> tuple[Baskets, Baskets]:
    """Return `baskets` split at random into (training, validation).

    If there are so few that the share to hold out is less than one basket, all of them serve as both.
    """
    count = min(int(_HELD_OUT_SHARE * len(baskets)), _MAX_HELD_OUT)
    if not count:
        return baskets, baskets
    held = np.random.default_rng(seed).permutation(len(baskets)) < count
    return baskets.select(~held), baskets.select(held)


def _read_sources(baskets: Any, validation: Any, drop: bool) -> dict[str, Entries]:
    """Return the `Entries` of `baskets`, and of `validation` unless it is None, keyed by the names of those arguments.

    The names are for error messages. `drop` says whether a missing value is dropped, or else is an error.
    """
    sources = {"baskets": read_entries("baskets", baskets, drop)}
    if validation is not None:
        sources["validation"] = read_entries("validation", validation, drop)
    for name, entries in sources.items():
        if not entries.num_baskets:
            raise ValueError(f"{name} holds no baskets")
    return sources


def _check_against_init(baskets: Entries, catalog: Catalog | None, init: Fit | None) -> None:
    """Raise a ValueError if the items of the earlier fit `init` could not keep their item numbers.

    That is so if the caller's `catalog` numbers the old labels differently, or if the old items have no labels and
    nothing says which of them the labels in `baskets` mean.
    """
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
    """Return whether the values in `baskets` are labels, by rule 2. `old_catalog` is that of `init`, or None."""
    if baskets.labelled:  # The values are strings, or come from a table.
        return True
    is_matrix = baskets.num_columns is not None
    return not is_matrix and any(isinstance(label, int) for label in old_catalog or ())


def _marked_as_item_numbers(entries: Entries, num_items: int) -> Entries:
    """Return `entries` marked so that `to_baskets` reads its values as item numbers, even when given a catalogue.

    `to_baskets` does so for a basket-by-item matrix, which it recognises by `num_columns`. So that field is set to
    `num_items`. A true matrix keeps its own width, which `to_baskets` checks against the catalogue.
    """
    return entries._replace(num_columns=entries.num_columns or num_items)


def _count_items(sources: dict[str, Entries], num_items: int | None, catalog: Catalog | None, init: Fit | None) -> int:
    """Return M: the length of `catalog`, or else the caller's `num_items`, or else what the data in `sources` implies.

    Raise a ValueError if the first two disagree, or if M is less than the number of items of `init`.
    """
    if catalog is not None and num_items not in (None, len(catalog)):
        raise ValueError(f"num_items is {num_items:,}, but the catalogue has {len(catalog):,} labels")
    num_old_items = 0 if init is None else init.kernel.num_items
    if catalog is not None:
        num_items = len(catalog)
    elif num_items is None:
        num_items = _infer_num_items(list(sources.values()), num_old_items)
    if num_items < num_old_items:
        raise ValueError(f"there are {num_items:,} items, but init has {num_old_items:,}, and none can be taken away")
    return num_items


def _infer_num_items(sources: list[Entries], num_old_items: int) -> int:
    """Return the M that data of item numbers implies. `sources` holds the training data, then any validation data.

    If the training data is a basket-by-item matrix, M is its width. Otherwise M is the largest item number plus one,
    and at least `num_old_items`, the number of items of `init`. Raise a ValueError if the integers are so sparse that
    they look like product codes (SKUs).
    """
    if sources[0].num_columns is not None:
        return sources[0].num_columns
    numbers = {value for entries in sources for value in entries.values if isinstance(value, int)}
    largest = max(numbers, default=-1)
    if largest > num_old_items + _ITEM_NUMBER_SLACK + _ITEM_NUMBERS_PER_SEEN * len(numbers):
        raise ValueError(
            f"baskets holds the item number {largest} but only {len(numbers):,} distinct items, so these look like "
            "SKUs. Pass catalog=Catalog.from_baskets(baskets) to use them as labels, or num_items= if they are numbers."
        )
    return max(largest + 1, num_old_items)
