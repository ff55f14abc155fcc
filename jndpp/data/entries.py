"""`Entries`, the form in which every reader returns baskets, and `Coded`, in which it holds their values meanwhile."""

import collections
import itertools
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from jndpp.data.baskets import Baskets
from jndpp.data.labels import Label, as_label


class Coded(NamedTuple):
    """The sequence `values[codes]`, so that each distinct value is examined once. A code of -1 is a missing value."""

    codes: np.ndarray
    values: list[Any]

    def at(self, position: Any) -> Any:
        return None if self.codes[position] < 0 else self.values[self.codes[position]]

    def map(self, function: Callable[[Any], Any], missing: Any = None) -> "Coded":
        """Apply `function` to the values. Equal results are merged, and one that equals `missing` is missing."""
        if (results := list(map(function, self.values))) == self.values and missing not in results:
            return Coded(self.codes, results)
        numbers: dict[Any, int] = {missing: -1}
        merged = [numbers.setdefault(result, len(numbers) - 1) for result in results]
        return Coded(np.array([*merged, -1], np.int32)[self.codes], list(numbers)[1:])

    def each(self, function: Callable[[Any], Any], missing: Any = False) -> np.ndarray:
        """Return `function` of each element, as an array."""
        return np.array([*map(function, self.values), missing], type(missing))[self.codes]

    def select(self, chosen: np.ndarray) -> "Coded":
        """Return these elements, without the values that none of them has."""
        codes, used = self.codes[chosen], np.zeros(len(self.values) + 1, bool)
        used[codes] = True
        if (used := used[:-1]).all():
            return Coded(codes, self.values)
        return Coded(np.append(np.cumsum(used) - 1, -1)[codes], list(itertools.compress(self.values, used)))


class Coder:
    """Builds a `Coded` piece by piece, with no loop in Python over the elements."""

    def __init__(self, name: str) -> None:
        self._name, self._pieces = name, [np.zeros(0, np.int32)]
        self._numbers: dict[Any, int] = collections.defaultdict(itertools.count().__next__)

    def add(self, values: Collection[Any]) -> "Coder":
        try:
            self._pieces.append(np.fromiter(map(self._numbers.__getitem__, values), np.int32, len(values)))
        except TypeError as error:
            raise TypeError(f"{self._name} must hold baskets of strings or integers ({error})") from None
        return self

    def finish(self) -> Coded:
        return Coded(np.concatenate(self._pieces), list(self._numbers))


def as_labels(name: str, coded: Coded) -> Coded:
    return coded.map(lambda value: as_label(name, value))


class ItemNumbers(np.ndarray):
    """What `Catalog.encode` returns: subsets that remember its `labels`, so that they never pass for integer labels."""

    labels: tuple[Label, ...] | None

    def __array_finalize__(self, source: Any) -> None:
        self.labels = getattr(source, "labels", None)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]  # Arithmetic gives other numbers.

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class Entries(NamedTuple):
    """Baskets as (basket, value) pairs, before anyone has decided whether the values are labels or item numbers.

    Attributes:
        owners: `[n]`, the basket of each entry.
        codes: `[n]`, each entry's position in `values`.
        values: the distinct values.
        num_baskets: counts empty baskets too.
        labelled: whether the values can only be labels: they are strings, or come from a table.
        num_columns: the width of a basket-by-item matrix, whose values are item numbers; otherwise None.
        num_missing: how many missing values were dropped.
        encoded: the `labels` of `ItemNumbers`, or None.
    """

    owners: np.ndarray
    codes: np.ndarray
    values: list[Label]
    num_baskets: int
    labelled: bool = False
    num_columns: int | None = None
    num_missing: int = 0
    encoded: tuple[Label, ...] | None = None


class Orders(Sequence[list[Label]]):
    """What `read_baskets` returns: a sequence of lists of labels, held as arrays."""

    def __init__(self, entries: Entries) -> None:
        order = np.argsort(entries.owners, kind="stable")
        self.entries = entries._replace(
            owners=entries.owners[order], codes=entries.codes[order], labelled=True, num_missing=0
        )
        self._ends = np.concatenate([[0], np.cumsum(np.bincount(entries.owners, minlength=entries.num_baskets))])

    def __len__(self) -> int:
        return self.entries.num_baskets

    def __getitem__(self, index: Any) -> Any:
        """Return one basket as a list of its distinct labels, or `Orders` for a slice or an array of positions."""
        codes, values = self.entries.codes, self.entries.values
        if isinstance(index, slice) or np.ndim(index):
            chosen = Baskets(np.arange(len(codes)), np.diff(self._ends)).select(np.arange(len(self))[index])
            return Orders(Entries(chosen.owners, *Coded(codes, values).select(chosen.items), len(chosen)))
        at = range(len(self))[index]
        return [values[code] for code in dict.fromkeys(codes[self._ends[at] : self._ends[at + 1]].tolist())]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and len(self) == len(other) and list(self) == list(other)

    def __repr__(self) -> str:
        return f"<{len(self):,} baskets of {len(self.entries.values):,} items: {str(list(self[:2]))[:200]}, ...>"
