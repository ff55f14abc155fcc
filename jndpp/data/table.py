"""`Table`, which every file and data frame becomes, and `Options`, which is what the caller said about it."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jndpp.data.cells import as_basket, is_empty
from jndpp.data.entries import Coded, Coder
from jndpp.data.subsets import is_collection

# The header and the layout are found in this many rows. Whether the data fits them is then checked on all rows.
HEAD = 200


class Options(NamedTuple):
    """The arguments of `read_baskets`. With `sort`, orders come sorted, and not as they first appear."""

    layout: str | None = None
    order: Any = None
    item: Any = None
    separator: str | None = None
    quantity: Any = None
    missing: tuple[str, ...] | None = None
    delimiter: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    drop: bool = False
    sort: bool = False

    @property
    def orders(self) -> list[Any]:
        return [] if self.order is None else list(self.order) if isinstance(self.order, list | tuple) else [self.order]

    @property
    def names(self) -> list[str]:
        """The columns that were given by name, and not by position."""
        return [name for name in (*self.orders, self.item, self.quantity) if isinstance(name, str) and name]


class Batch(NamedTuple):
    """Some rows, as their cells end to end and the length of each."""

    cells: list[Any]
    sizes: list[int]

    @classmethod
    def of(cls, rows: Sequence[Sequence[Any]]) -> "Batch":
        return cls(functools.reduce(operator.iadd, rows, []), list(map(len, rows)))


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of cells, which are read only when they are asked for.

    Attributes:
        source: what messages call the table.
        header: the names of the columns, or None. Without one, rows may differ in length.
        head: the first rows.
        batches: gives all the rows.
        where: turns the position of a row into words such as "line 7".
        column: gives one column, where that is faster than going through the rows.
        index: the positions of a pandas index. It may hold orders or items, but is no part of a row's basket.
        delimiter: that of a text file, whose cells are strings and whose first line may be a title.
    """

    source: str
    header: list[Any] | None
    head: Sequence[Sequence[Any]]
    batches: Callable[[], Iterable[Batch]]
    where: Callable[[int], str] = "row {}".format
    column: Callable[[int], Coded] | None = None
    index: Sequence[int] = ()
    delimiter: str | None = None

    @property
    def names(self) -> list[Any]:
        """The header, or else the positions of the columns."""
        return list(range(max(map(len, self.head), default=0))) if self.header is None else self.header

    def first_cells(self, at: int) -> list[Any]:
        return [row[at] for row in self.head if at < len(row)]

    def columns(self, positions: Sequence[int]) -> Iterable[Coded]:
        """Return these columns. Every row must have a cell for each name, and none beyond."""
        if self.column is not None:
            return (self._cleaned(self.column(at)) for at in positions)
        coders, width, start = [Coder(self.source) for _ in positions], len(self.names), 0
        for cells, sizes in self.batches():
            if sizes.count(width) < len(sizes):
                rows = (cells[end - size : end] for end, size in zip(itertools.accumulate(sizes), sizes, strict=True))
                cells = [cell for at, row in enumerate(rows, start) for cell in self._fitted(row, width, at)]
            for at, coder in zip(positions, coders, strict=True):
                coder.add(self._hashable(cells[at::width]))
            start += len(sizes)
        return (self._cleaned(coder.finish()) for coder in coders)

    def cells(self) -> tuple[np.ndarray, Coded]:
        """Return the length of each row, and the cells of all rows end to end."""
        sizes: list[int] = []
        coder = Coder(self.source)
        for batch in self.batches():
            sizes += batch.sizes
            coder.add(self._hashable(batch.cells))
        return np.array(sizes, int), self._cleaned(coder.finish())

    def error(self, row: int, problem: str) -> ValueError:
        return ValueError(f"{self.where(int(row))} of {self.source} {problem}")

    def _fitted(self, row: Sequence[Any], width: int, position: int) -> Sequence[Any]:
        """Return the row at this width. Only empty cells, and those of columns with no name, may be too many or few."""
        if not all(map(is_empty, [*row[width:], *self.names[len(row) :]])):
            raise self.error(
                position,
                f"has {len(row)} values, {shown(row)}, but there are {width} columns. Remove it if it is a comment, "
                "quote a value that holds the delimiter, or pass delimiter= or skip_rows= if those were mistaken.",
            )
        return [*row[:width], *[""] * (width - len(row))]

    def _hashable(self, cells: Sequence[Any]) -> Sequence[Any]:
        return cells if self.delimiter else _hashable(cells)

    def _cleaned(self, coded: Coded) -> Coded:
        if self.delimiter:
            return coded.map(str.strip, missing="")
        return coded.map(lambda cell: None if is_empty(cell) else cell)


def _hashable(cells: Sequence[Any]) -> Sequence[Any]:
    """Return the cells with their collections as tuples."""
    if not any(issubclass(kind, Iterable) and kind is not str for kind in set(map(type, cells))):
        return cells
    return [tuple(as_basket(cell) or ()) if is_collection(cell) else cell for cell in cells]


def shown(cells: Sequence[Any]) -> str:
    return str([str(cell)[:40] for cell in cells[:12]]) + ("..." if len(cells) > 12 else "")


def from_rows(source: str, header: list[Any] | None, rows: Sequence[Sequence[Any]], **fields: Any) -> Table:
    return Table(source, header, rows[:HEAD], lambda: [Batch.of(rows)], **fields)


def is_table(value: Any) -> bool:
    """Return whether `value` is a data frame, or a tuple of two series, which stand for orders and items."""
    if isinstance(value, tuple):
        parts = (nw.from_native(each, allow_series=True, pass_through=True) for each in value)
        return len(value) == 2 and all(isinstance(each, nw.Series) for each in parts)
    return isinstance(nw.from_native(value, pass_through=True), nw.DataFrame | nw.LazyFrame)


def from_frame(source: str, native: Any) -> Table:
    """Return the table of anything for which `is_table` holds."""
    if isinstance(native, tuple):
        return _from_series(source, ["order", "item"], _paired(source, native), [])
    frame = nw.from_native(native)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    names, series, index = list(frame.columns), list(frame.iter_columns()), []
    # Arrow keeps a pandas index as further columns, or as the description of a range.
    notes = native.schema.pandas_metadata if frame.implementation.is_pyarrow() else None
    for level in (notes or {}).get("index_columns", ()):
        if isinstance(level, dict) and level["name"] not in (None, *names):
            values = level["start"] + level["step"] * np.arange(len(frame))
            series.append(nw.new_series("index", values, backend="pyarrow"))
            names.append(level := level["name"])
            index.append(len(names) - 1)
        elif level in names:
            index.append(names.index(level))
    return _from_series(source, names, series, index)


def _from_series(source: str, names: list[Any], series: Sequence[Any], index: list[int]) -> Table:
    def column(at: int) -> Coded:
        each = series[at]
        if each.dtype.is_float() or ((each.dtype.is_integer() or each.dtype == nw.Boolean) and not each.null_count()):
            values, codes = np.unique(each.to_numpy(), return_inverse=True)
            # A float32 keeps its type, which says how many digits of an id it can hold.
            return Coded(codes, list(values) if values.dtype == np.float32 else values.tolist())
        return Coder(source).add(_hashable(each.to_list())).finish()

    def rows(columns: Iterable[Any]) -> list[Any]:
        return list(zip(*(each.to_list() for each in columns), strict=True))

    head = rows(each.head(HEAD) for each in series)
    return Table(source, names, head, lambda: [Batch.of(rows(series))], column=column, index=index)


def _paired(source: str, pair: tuple[Any, ...]) -> list[Any]:
    orders, items = (nw.from_native(each, series_only=True) for each in pair)
    if len(orders) != len(items):
        raise ValueError(f"the two columns of {source} differ in length: {len(orders)} and {len(items)}")
    first, second = nw.maybe_get_index(orders), nw.maybe_get_index(items)
    if first is not None and second is not None and not first.equals(second):
        raise ValueError(
            f"the two series of {source} have different indexes; pass pd.concat([orders, items], axis=1) to pair them "
            "by index, or use reset_index(drop=True) on both to pair them by position"
        )
    return [orders, items]
