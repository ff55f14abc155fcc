"""The catalogue, which maps labels to item numbers and back."""

import enum
import operator
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jndpp.data.baskets import Baskets
from jndpp.data.entries import Entries, ItemNumbers, Orders
from jndpp.data.inputs import as_list, read_entries
from jndpp.data.labels import Label, appearance, as_label, sort_key, warn_of_lookalikes
from jndpp.data.subsets import Subsets, as_subsets, is_collection, unpad
from jndpp.data.table import is_table
from jndpp.numerics.arrays import from_tensor
from jndpp.numerics.warning import warn


class Dropped(NamedTuple):
    """How many `missing` values and `unknown` or rare labels were left out. Only a stored fit has any `oversized`."""

    missing: int = 0
    unknown: int = 0
    oversized: int = 0

    def report(self, name: str) -> None:
        if self.missing or self.unknown:
            warn(
                f"dropped {self.missing:,} missing values and {self.unknown:,} entries with unknown labels from {name}"
            )


class Catalog:
    """An immutable list of labels, in which a label's position is its item number. It lives on the host.

    Labels are strings or integers and stay as given: "007", "7" and 7 are three items, and "NA" is a label.
    A blank one is a missing value, and two that differ only in spaces, case or Unicode form get a warning.
    A catalogue has a length, can be iterated and indexed, and supports `in`.

    >>> catalog = jndpp.Catalog(["bread", "jam", "tea"])
    >>> catalog.encode([["tea", "bread"], ["jam"]]).tolist()
    [[2, 0], [1, -1]]
    >>> catalog.decode([2, 0])
    ['tea', 'bread']
    """

    __slots__ = ("_labels", "_numbers")

    def __init__(self, labels: Iterable[Label]) -> None:
        if not is_collection(labels) or is_table(labels):
            raise TypeError(f"labels must be a list of strings or integers, got {labels!r}")
        self._numbers: dict[Label, int] = {}
        for number, value in enumerate(as_list(labels)):
            if (label := as_label("labels", value)) is None:
                raise ValueError(f"labels has a missing value ({value!r}) at position {number}")
            if self._numbers.setdefault(label, number) != number:
                raise ValueError(f"labels holds {label!r} twice; Catalog.from_baskets collects the distinct labels")
        self._labels = tuple(self._numbers)
        warn_of_lookalikes(self._labels)

    @classmethod
    def from_baskets(cls, baskets: Any, *, min_count: int = 1, errors: str = "raise") -> "Catalog":
        """The labels in at least `min_count` baskets, sorted, so that the order of the rows does not matter.

        `baskets` is lists of labels or an order table, as for `fit`. With `errors="drop"`, missing values are dropped
        with a warning that counts them.

        >>> jndpp.Catalog.from_baskets([["tea", "jam"], ["tea", "bread"], ["jam"]], min_count=2).labels
        ('jam', 'tea')
        """
        entries = read_entries("baskets", baskets, drops(errors))
        Dropped(entries.num_missing).report("baskets")
        return collect([entries], min_count)

    @property
    def labels(self) -> tuple[Label, ...]:
        """The labels, in the order of their item numbers."""
        return self._labels

    def encode(self, baskets: Any, *, errors: str = "raise") -> np.ndarray:
        """Labels to item numbers: one basket gives `[width]`, and lists of baskets or an order table `[n, width]`.

        A repeated label counts once, and a table's orders come in sorted order. A missing value or an unknown label
        raises; with `errors="drop"` it is dropped, with a warning that gives the counts.
        """
        return self._encoded("baskets", baskets, drops(errors))

    def _encoded(self, name: str, baskets: Any, drop: bool, strict: bool = False) -> np.ndarray:
        """With `strict`, a value that may stand for a known item is never dropped."""
        if isinstance(baskets, ItemNumbers) and self._agrees_with(baskets.labels):
            return baskets
        if strict and isinstance(baskets, ItemNumbers):
            raise _of_another_catalog(name)
        if type(baskets) is list and all(type(each) in (str, int) and each in self._numbers for each in baskets):
            subsets = np.array([self._numbers[each] for each in dict.fromkeys(baskets)], np.int32)
        else:
            subsets = self._read(name, from_tensor(baskets), drop, strict)
        numbers = subsets.view(ItemNumbers)
        numbers.labels = self._labels
        return numbers

    def _read(self, name: str, baskets: Any, drop: bool, strict: bool) -> np.ndarray:
        single, holds_many = False, isinstance(baskets, Orders) or scipy.sparse.issparse(baskets) or is_table(baskets)
        if is_collection(baskets) and not holds_many:
            baskets = baskets if hasattr(baskets, "ndim") or isinstance(baskets, Mapping) else as_list(baskets)
            single = getattr(baskets, "ndim", 1) == 1 and not any(is_collection(entry) for entry in baskets)
        entries = read_entries(name, [baskets] if single else baskets, drop)
        if strict and drop:
            self._refuse_disguises(name, entries)
        owners, numbers, dropped = to_numbers(name, entries, self, drop)
        dropped.report(name)
        # Keep the first entry of each (basket, item) pair, so that a basket's items stay in the order they were given.
        firsts = np.sort(np.unique(owners.astype(np.int64) << 32 | numbers, return_index=True)[1])
        firsts = firsts[np.argsort(owners[firsts], kind="stable")]
        packed = Baskets(numbers[firsts], np.bincount(owners[firsts], minlength=entries.num_baskets))
        subsets = packed.padded(int(packed.sizes.max(initial=0)))
        return subsets[0] if single else subsets

    def _agrees_with(self, labels: tuple[Label, ...] | None) -> bool:
        return labels is self._labels or (labels is not None and self._labels[: len(labels)] == labels[: len(self)])

    def _holds_item_numbers(self, entries: Entries) -> bool:
        return entries.num_columns is not None or self._agrees_with(entries.encoded)

    def _resembles_numbers(self) -> bool:
        """Return whether some label, taken for an item number, would name another item."""
        return any(
            _as_integer(label) not in (None, at) and 0 <= int(label) < len(self) for at, label in enumerate(self)
        )

    def _refuse_disguises(self, name: str, entries: Entries) -> None:
        """Raise for an unknown value that is a label of the other type, or seems to be an item number."""
        for value in () if self._holds_item_numbers(entries) else entries.values:
            if value in self._numbers:
                continue
            if (twin := str(value) if isinstance(value, int) else _as_integer(value)) in self._numbers:
                raise ValueError(f"{name} holds {value!r}, which is no label, but {twin!r} is; pass labels as they are")
            if isinstance(value, int) and 0 <= value < len(self) and all(isinstance(each, str) for each in self):
                raise ValueError(f"{name} must hold labels, such as {self[0]!r}, and not item numbers, such as {value}")

    def decode(self, items: Subsets) -> list[Any]:
        """Subsets `[..., width]`, or a `Sample`, to nested lists of labels, without the padding."""
        if isinstance(items, tuple) and hasattr(items, "ok"):
            if num_failed := np.count_nonzero(~np.asarray(items.ok)):
                warn(f"items holds {num_failed:,} draws that failed, which are decoded as empty baskets")
            items = items[0]

        def lookup(entry: Any) -> Any:
            return [lookup(part) for part in entry] if isinstance(entry, list) else self._labels[entry]

        return lookup(unpad(as_subsets("items", items, len(self))))

    def __len__(self) -> int:
        return len(self._labels)

    def __iter__(self) -> Iterator[Label]:
        return iter(self._labels)

    def __getitem__(self, number: int) -> Label:
        if not 0 <= number < len(self):  # A negative index would turn padding into the last item.
            raise IndexError(f"item number {number} is out of range for a catalogue of {len(self)} items")
        return self._labels[number]

    def __contains__(self, label: object) -> bool:
        return (label.value if isinstance(label, enum.Enum) else label) in self._numbers

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Catalog) and self._labels == other._labels

    def __hash__(self) -> int:
        return hash(self._labels)

    def __repr__(self) -> str:
        shown = ", ".join(map(repr, self._labels[:3])) + (", ..." if len(self) > 3 else "")
        return f"Catalog([{shown}], {len(self):,} items)"


def _of_another_catalog(name: str) -> ValueError:
    return ValueError(f"{name} holds the item numbers of another catalogue; pass what its decode returns")


def _as_integer(label: Label) -> int | None:
    return label if isinstance(label, int) else int(label) if label.isdecimal() and len(label) < 100 else None


class Labelled:
    """The base class of `Fit`, by which the layers below `learning` know one."""

    kernel: Any
    catalog: Catalog | None

    def _kept(self, function: Callable[[Any], Any]) -> Any:
        """Return `function(kernel)`, which is computed once."""
        kept = vars(self).setdefault("_results", {})
        return kept[function] if function in kept else kept.setdefault(function, function(self.kernel))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_results"}


def holds_labels(name: str, entries: Entries, catalog: Catalog | None) -> bool:
    """Return whether data for a model with this catalogue holds labels or else item numbers. Raise if unclear."""
    if entries.labelled or catalog is None or catalog._holds_item_numbers(entries):
        return entries.labelled
    if entries.encoded is not None:
        raise _of_another_catalog(name)
    if any(isinstance(label, int) for label in catalog):
        return True
    if entries.values and catalog._resembles_numbers():
        raise ValueError(
            f"{name} holds integers, which could be item numbers or the labels, as those are digits; pass the labels "
            "as strings, or what the catalogue's encode returns"
        )
    return False


def saved_catalog(labels: list[Label]) -> Catalog:
    """Return a catalogue of `labels`, checking only that they are distinct strings or integers.

    Unlike `Catalog(labels)`, it takes blank or similar labels in silence, as a file of an earlier release may hold
    them.
    """
    catalog = object.__new__(Catalog)
    catalog._labels, catalog._numbers = tuple(labels), {label: number for number, label in enumerate(labels)}
    if len(catalog._numbers) < len(labels) or not all(type(label) in (str, int) for label in labels):
        raise ValueError("its labels must be distinct strings or integers")
    return catalog


def drops(errors: str) -> bool:
    if errors not in ("raise", "drop"):
        raise ValueError(f"errors must be one of 'raise', 'drop'; got {errors!r}")
    return errors == "drop"


def require_catalog(catalog: Any) -> None:
    if catalog is not None and not isinstance(catalog, Catalog):
        raise TypeError(f"catalog must be a Catalog, got {type(catalog).__name__}; wrap labels as Catalog(labels)")


def collect(sources: Iterable[Entries], min_count: int, first: Catalog | None = None) -> Catalog:
    """Return a catalogue of the labels of `first`, followed by the new values of `sources` in sorted order.

    A new value is taken only if it is in at least `min_count` baskets, of all the sources together.
    """
    if operator.index(min_count) < 1:
        raise ValueError(f"min_count must be at least 1, got {min_count}")
    counts: Counter[Label] = Counter()
    for entries in sources:
        codes = Baskets.from_pairs(entries.owners, entries.codes, entries.num_baskets).items
        counts.update(dict(zip(entries.values, np.bincount(codes).tolist(), strict=True)))
    new = sorted(
        (label for label, count in counts.items() if count >= min_count and label not in (first or ())), key=sort_key
    )
    catalog = saved_catalog([*(first or ()), *new])
    if new:
        warn_of_lookalikes(catalog)
    return catalog


def to_baskets(name: str, entries: Entries, items: Catalog | int, drop_unknown: bool) -> tuple[Baskets, Dropped]:
    """Return `entries` as baskets of item numbers in canonical order, and what was dropped. See `to_numbers`."""
    owners, numbers, dropped = to_numbers(name, entries, items, drop_unknown)
    return Baskets.from_pairs(owners, numbers, entries.num_baskets).in_canonical_order(), dropped


def to_numbers(
    name: str, entries: Entries, items: Catalog | int, drop_unknown: bool
) -> tuple[np.ndarray, np.ndarray, Dropped]:
    """Return the basket and the item number of each entry that is kept, and the counts of what was dropped.

    `items` is the catalogue that the values are labels of, or the number of items if they are item numbers. The columns
    of a basket-by-item matrix are item numbers in either case. A label that the catalogue lacks raises, unless
    `drop_unknown` is set.
    """
    num_items = len(items) if isinstance(items, Catalog) else items
    if entries.num_columns not in (None, num_items):
        raise ValueError(f"{name} has {entries.num_columns:,} columns, but there are {num_items:,} items")
    # `by_code` holds the item number of each distinct value, or -1 for an unknown label or for padding.
    if isinstance(items, Catalog) and not items._holds_item_numbers(entries):
        by_code = np.array([items._numbers.get(label, -1) for label in entries.values], np.int32)
        unknown = by_code[entries.codes] < 0
    elif entries.labelled:
        raise TypeError(f"{name} holds labels, such as {entries.values[:1]}, so it needs catalog=, as in Fit.catalog")
    else:
        by_code, unknown = as_subsets(name, entries.values, num_items), np.zeros(0, bool)
    if unknown.any() and not drop_unknown and isinstance(items, Catalog):
        label = entries.values[entries.codes[unknown.argmax()]]
        twins = [known for known in items if appearance(str(known)) == appearance(str(label))]
        hint = f" (but it has {twins[0]!r})" if twins else ""
        raise ValueError(
            f"{name} holds the unknown label {label!r}, one of "
            f'{(by_code < 0).sum():,} that are not in the catalogue{hint}; pass errors="drop" to drop and count them'
        )
    numbers = by_code[entries.codes]
    return entries.owners[numbers >= 0], numbers[numbers >= 0], Dropped(entries.num_missing, int(unknown.sum()))
