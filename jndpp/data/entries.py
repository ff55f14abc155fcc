"""Defines `Entries`, the form in which every reader returns baskets, and the means to build it.

An entry is one value in one basket, and its owner is the number of that basket. Values are stored as codes: a code is a
position in a list of the distinct values. While entries are being built, an owner or a code of -1 stands for a missing
order or value. An argument `name` is what messages call the data.
"""

import collections
import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jndpp.data.labels import Label, as_label


class Entries(NamedTuple):
    """Baskets as (basket, value) pairs, before anyone has decided whether the values are labels or item numbers.

    Attributes:
        owners: `[n]`, the basket of each entry.
        codes: `[n]`, each entry's position in `values`.
        values: the distinct values.
        num_baskets: counts empty baskets too.
        labelled: whether the values can only be labels: they are strings, or come from a table column.
        num_columns: the width of a basket-by-item matrix, whose values are item numbers; otherwise None.
        num_missing: how many missing values were dropped.
    """

    owners: np.ndarray
    codes: np.ndarray
    values: list[Label]
    num_baskets: int
    labelled: bool = False
    num_columns: int | None = None
    num_missing: int = 0


class Coder:
    """Numbers the distinct values of a stream in the order that they first appear."""

    def __init__(self) -> None:
        self._numbers: dict[Any, int] = collections.defaultdict(itertools.count().__next__)
        self._chunks = [np.zeros(0, np.int32)]

    def add(self, name: str, values: Iterable[Any]) -> None:
        """Append the codes of `values` to the stream."""
        count = len(values) if isinstance(values, list) else -1
        try:
            self._chunks.append(np.fromiter(map(self._numbers.__getitem__, values), np.int32, count))
        except TypeError as error:
            raise TypeError(f"{name} must hold baskets of strings or integers ({error})") from None

    def finish(self, clean: Callable[[Any], Any]) -> tuple[np.ndarray, list[Any]]:
        """Return the code of every value that was added, and the distinct values after `clean` was applied to each.

        Values that clean to the same thing share a code, and those that clean to None get the code -1.
        """
        codes, cleaned = np.concatenate(self._chunks), list(map(clean, self._numbers))
        if None not in self._numbers and all(map(operator.is_, cleaned, self._numbers)):
            return codes, cleaned
        numbers: dict[Any, int] = {None: -1}
        merged = np.array([numbers.setdefault(value, len(numbers) - 1) for value in cleaned], np.int32)
        return merged[codes], list(numbers)[1:]


def code_labels(name: str, values: Iterable[Any]) -> tuple[np.ndarray, list[Label]]:
    """Return the code of each of `values`, which is -1 for a missing one, and the distinct labels."""
    coder = Coder()
    coder.add(name, values)
    return coder.finish(lambda value: as_label(name, value))


def from_codes(
    name: str,
    owners: np.ndarray,
    coded: tuple[np.ndarray, list[Label]],
    num_baskets: int,
    where: Callable[[int], str] | None,
) -> Entries:
    """Return `Entries` without the missing entries, and without the values that no entry is left with.

    Args:
        name: what the error calls the data.
        owners: `[n]`, the basket of each entry, or -1 if its order is missing.
        coded: the code of each entry, `[n]`, which is -1 if its value is missing; and the distinct values.
        num_baskets: the number of baskets, with the empty ones.
        where: a function from an entry's position to words such as "line 7", for the error that a missing entry raises.
            If it is None, missing entries are dropped and counted instead.
    """
    codes, values = coded
    missing = (codes < 0) | (owners < 0)
    if missing.any():
        if where is not None:
            first = int(missing.argmax())
            what = "order" if owners[first] < 0 else "value (blank, None or NaN)"
            raise ValueError(
                f"{name} has a missing {what} in {where(first)}, and {missing.sum():,} missing in all; "
                'pass errors="drop" to drop and count them'
            )
        owners, codes = owners[~missing], codes[~missing]
    used = np.bincount(codes, minlength=len(values)) > 0
    if not used.all():
        codes, values = (np.cumsum(used) - 1)[codes], list(itertools.compress(values, used))
    labelled = any(isinstance(label, str) for label in values)
    return Entries(
        owners=owners,
        codes=codes,
        values=values,
        num_baskets=num_baskets,
        labelled=labelled,
        num_missing=int(missing.sum()),
    )


class Orders(Sequence[list[Label]]):
    """What `read_baskets` returns: a sequence of lists of labels, held as arrays."""

    def __init__(self, entries: Entries) -> None:
        order = np.argsort(entries.owners, kind="stable")
        self.entries = entries._replace(
            owners=entries.owners[order], codes=entries.codes[order], labelled=True, num_missing=0
        )
        # The entries of basket i are those from `_ends[i]` up to `_ends[i + 1]`.
        self._ends = np.concatenate([[0], np.cumsum(np.bincount(entries.owners, minlength=entries.num_baskets))])

    def __len__(self) -> int:
        return self.entries.num_baskets

    def __getitem__(self, index: Any) -> Any:
        """Return one basket as a list of its distinct labels, or `Orders` for a slice or an array of positions."""
        if isinstance(index, slice) or np.ndim(index):
            chosen = np.arange(len(self))[index]
            sizes = np.diff(self._ends)[chosen]
            rows = np.arange(sizes.sum()) + np.repeat(self._ends[chosen] - (np.cumsum(sizes) - sizes), sizes)
            owners, coded = np.repeat(np.arange(len(chosen)), sizes), (self.entries.codes[rows], self.entries.values)
            return Orders(from_codes("baskets", owners, coded, len(chosen), None))
        position = range(len(self))[index]
        codes = self.entries.codes[self._ends[position] : self._ends[position + 1]].tolist()
        return [self.entries.values[code] for code in dict.fromkeys(codes)]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and len(self) == len(other) and list(self) == list(other)

    def __repr__(self) -> str:
        return f"<{len(self):,} baskets of {len(self.entries.values):,} items: {str(list(self[:2]))[:200]}, ...>"
