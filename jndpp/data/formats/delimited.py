"""Reads baskets from delimited text such as CSV, once `find_start` has found its delimiter, header and layout.

Each layout has a reader here: `_long` for a line for each item of each order, `_basket_cells` for a basket in each cell
of one column, `_rows` for a basket in each row, and `_counts` for a column for each item. An order is what identifies a
basket. All return `Entries`, which are (basket, value) pairs.

A coded column (`Coded`) is each row's position among the distinct values, or -1 for an empty cell, and those values.
With `drop_missing`, a missing order or item is dropped instead of raising.
"""

import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jndpp.data import lines
from jndpp.data.cells import quantity
from jndpp.data.entries import Coder, Entries, from_codes
from jndpp.data.formats.sniff import Start, find_start
from jndpp.data.labels import warn_of_lookalikes
from jndpp.data.layouts import Options
from jndpp.data.lines import Coded
from jndpp.data.names import are_numbered, is_total
from jndpp.data.text import COMMENT, MAYBE_COMMENT, Text
from jndpp.numerics.warning import warn

# Matches 7.0, and captures the 7.
_WHOLE_FLOAT = re.compile(r"^(\s*\d+)\.0+\s*$")


def read_delimited(
    text: Text, options: Options, drop_missing: bool, delimiter: str | None, skip_rows: int | None
) -> Entries:
    """Return the entries of the file. `delimiter` and `skip_rows` are the caller's, or None to guess."""
    start = find_start(text, options, delimiter, skip_rows)
    read = {"long": _long, "cells": _basket_cells, "rows": _rows, "counts": _counts}[start.plan.layout]
    entries = read(start, options._replace(separator=start.separator), drop_missing)
    if (mark := options.separator) and start.separator is None:
        _warn_of_whole_labels(text, mark, entries.values)
    if broken := next((label for label in map(str, entries.values) if "\n" in label), None):
        row = next(at for at, cells in enumerate(start.text.reader()) if any("\n" in cell for cell in cells))
        warn(f"line {start.text.line_of(row)} of {text.path} has a label that spans lines: {broken[:60]!r}")
    return entries


def _warn_of_a_comment(text: Text, values: Sequence[Any]) -> None:
    """Warn of the first line that looks like a comment but was read as data.

    The file is searched for it only if one of `values`, which were read from it, starts as a comment does.
    """
    if not any(COMMENT.match(value) for value in values if isinstance(value, str) and value[:1] in "#%/"):
        return
    for number, line in itertools.islice(enumerate(text.lines(), 1), text.skipped, None):
        if COMMENT.match(line):
            warn(
                f"line {number} of {text.path} looks like a comment, and is read as data: {line.strip()[:60]!r}; "
                "remove it if it is a comment, or put its first value in quotes if it is not"
            )
            return


def _warn_of_whole_labels(text: Text, separator: str, labels: Sequence[Any]) -> None:
    """Warn if a label holds the caller's `separator`, which was taken for the delimiter and so split no cells."""
    if example := next((label for label in map(str, labels) if separator in label), None):
        warn(
            f"separator={separator!r} was taken for the delimiter of {text.path}, so labels such as {example[:60]!r} "
            f"stay whole; pass delimiter={separator!r} in its place if they should, or as well to split them"
        )


def _cleaner(options: Options) -> Callable[[str], str | None]:
    """Return a function that strips a cell, and gives None if it is blank or one of the caller's `missing` marks."""
    if not (marks := options.missing):
        return lambda cell: cell.strip() or None
    return lambda cell: None if cell.strip() in marks else cell.strip() or None


def _width(start: Start) -> int:
    """Return the number of columns, by the header or else the first row. A space that ends the row adds no column."""
    first = start.header or next(start.text.batches(1), [[""]])[0]
    return len(first) - (start.header is None and start.text.delimiter == " " and not first[-1])


def _cells(start: Start, width: int) -> Iterator[list[str]]:
    """Yield the cells of many rows at a time in one flat list, `width` for each row. A blank row has blank cells.

    The fast `even_chunks` is used up to the first chunk with an uneven row, and `_evened` from there on.
    """
    text, done = start.text, 0
    for cells in text.even_chunks(width):
        if cells is None:
            yield from _evened(start._replace(text=dataclasses.replace(text, skipped=text.skipped + done)), width)
            return
        yield cells
        done += len(cells) // width


def _evened(start: Start, width: int) -> Iterator[list[str]]:
    """Yield cells as `_cells` does, by parsing row by row and padding or cutting each to `width`.

    Raise for a row that has a value beyond `width`, or that is not blank and ends before the last named column.
    """
    text, first = start.text, 0
    named = max((at + 1 for at, name in enumerate(start.header or "x" * width) if name), default=0)
    for batch in text.batches():
        if set(map(len, batch)) != {width}:
            for offset, row in enumerate(batch):
                filled = max((at + 1 for at, cell in enumerate(row) if cell.strip()), default=0)
                if filled > width or (filled and len(row) < named):
                    _refuse_a_comment(text, first + offset, row)
                    raise ValueError(
                        f"line {text.line_of(first + offset)} of {text.path} has {len(row)} values where the others "
                        f"have {width}: {row[:12]}. A value that holds {text.delimiter!r} needs quotes."
                    )
                batch[offset] = (row + [""] * width)[:width]
        yield list(itertools.chain.from_iterable(batch))
        first += len(batch)


def _refuse_a_comment(text: Text, row: int, cells: Sequence[str]) -> None:
    """Raise the error for a comment if the `cells` of this `row` look like one. The caller raises its own otherwise."""
    if MAYBE_COMMENT.match(cells[0]):
        raise text.comment_error(text.line_of(row), text.delimiter.join(cells))


def _columns(start: Start, options: Options, positions: Sequence[int]) -> list[Coded]:
    """Read the file, and return the coded columns at `positions`."""
    width, coders = _width(start), [Coder() for _ in positions]
    for cells in _cells(start, width):
        for position, coder in zip(positions, coders, strict=True):
            coder.add(str(start.text.path), cells[position::width])
    columns = [coder.finish(_cleaner(options)) for coder in coders]
    if 0 in positions:
        _warn_of_a_comment(start.text, columns[positions.index(0)][1])
    return columns


def _data_rows(start: Start, columns: Sequence[Coded], positions: Sequence[int]) -> np.ndarray:
    """Return a mask of the rows that hold data, judged by the coded `columns`, which are at `positions` in the file.

    It leaves out blank rows, and repeats of the header where files were joined end to end.
    """
    kept, header = np.any([codes >= 0 for codes, _ in columns], axis=0), start.header
    if header is not None and all(header[at] in values for at, (_, values) in zip(positions, columns, strict=True)):
        differs = [codes != values.index(header[at]) for at, (codes, values) in zip(positions, columns, strict=True)]
        kept &= np.any(differs, axis=0)
    return kept


def _long(start: Start, options: Options, drop_missing: bool) -> Entries:
    """Return the entries of a file with a line for each item of each order, with the baskets in order of appearance."""
    text, header, (_, order, item, quantity), _ = start
    assert item is not None
    name, positions = str(text.path), [*order, item]
    columns = _columns(start, options, positions if quantity is None else [*positions, quantity])
    (owners, order_names), (codes, labels) = lines.joined_orders(columns[: len(order)]), columns[len(order)]
    if len(order) == 1 and not all(map(str.isascii, order_names)):
        warn_of_lookalikes(order_names, "orders")
    rows = np.flatnonzero(_data_rows(start, columns[: len(positions)], positions))

    def where(at: int) -> str:
        return f"line {text.line_of(int(rows[at]))}"

    if quantity is not None:
        title, quantities = quantity if header is None else header[quantity], (columns[-1][0][rows], columns[-1][1])
        rows = rows[lines.bought(name, title, quantities, options.has_quantity, where)]
    owners, codes = owners[rows], codes[rows]
    # An order with nothing but missing items or returns is no basket.
    used = np.bincount(owners[(owners >= 0) & (codes >= 0)], minlength=len(order_names)) > 0
    owners = lines.renumbered(owners, used)
    return from_codes(name, owners, (codes, labels), int(used.sum()), None if drop_missing else where)


def _basket_cells(start: Start, options: Options, drop_missing: bool) -> Entries:
    """Return the entries of a file with a basket in each cell of one column. Rows where that is empty are skipped."""
    text, _, (_, order, item, _), _ = start
    assert item is not None
    positions = [*order, item]
    columns = _columns(start, options, positions)
    (codes, cells), orders = columns[-1], None
    rows = np.flatnonzero(_data_rows(start, columns, positions) & (codes >= 0))
    if order:
        owners, names = lines.joined_orders(columns[:-1])
        used = np.bincount(owners[rows][owners[rows] >= 0], minlength=len(names)) > 0
        orders = lines.renumbered(owners[rows], used), list(itertools.compress(names, used))
    where = None if drop_missing else lambda at: f"line {text.line_of(int(rows[at]))}"
    baskets = [cells[code] for code in codes[rows]]
    return lines.from_basket_cells(str(text.path), orders, baskets, options.separator, where)


def _rows(start: Start, options: Options, drop_missing: bool) -> Entries:
    """Return the entries of a file with a basket in each row. A row with no labels is no basket."""
    name, left_out, items, sizes = str(start.text.path), set(start.plan.order), Coder(), [np.zeros(0, int)]
    for batch in start.text.batches():
        batch = [[cell for at, cell in enumerate(row) if at not in left_out] for row in batch] if left_out else batch
        items.add(name, itertools.chain.from_iterable(batch))
        sizes.append(np.fromiter(map(len, batch), int))
    clean, lengths = _cleaner(options), np.concatenate(sizes)
    by_default = start.header is not None and are_numbered(start.header)
    # pandas writes item 7 as 7.0 in every column that has an empty cell.
    codes, labels = items.finish(lambda cell: clean(_WHOLE_FLOAT.sub(r"\1", cell) if start.header else cell))
    _warn_of_a_comment(start.text, labels)
    rows = np.repeat(np.arange(len(lengths)), lengths)
    kept = codes >= 0
    if options.missing is None:
        kept &= ~lines.padding(name, rows, (codes, labels), by_default)
    used, owners = np.unique(rows[kept], return_inverse=True)
    return from_codes(name, owners, (codes[kept], labels), len(used), None)


def _counts(start: Start, options: Options, drop_missing: bool) -> Entries:
    """Return an entry for each positive cell of a file with a column for each item.

    An item's label is its column's name or, without a header, its number among the item columns. Blank rows are no
    baskets, and nor are those with a word such as Total in place of their order.
    """
    text, width = start.text, _width(start)
    header = start.header or [str(at - sum(each < at for each in start.plan.order)) for at in range(width)]
    columns = [at for at in range(width) if at not in start.plan.order]
    keys = [at for at in start.plan.order if not is_total(header[at])]
    # For each entry, `owners` collects its basket and `places` its position in `columns`. `count` is the number of
    # baskets so far, and `first` the number of rows.
    name, owners, places, count, first = str(text.path), [np.zeros(0, int)], [np.zeros(0, int)], 0, 0
    for cells in _cells(start, width):
        coder = Coder()
        coder.add(name, cells)
        codes, texts = coder.finish(_cleaner(options))
        codes = codes.reshape(-1, width)
        # Each distinct text is parsed once. The 0 at the end is for the code -1, and what is no quantity becomes NaN.
        counts = np.array([*map(quantity, texts), 0], float)[codes[:, columns]]
        unnamed = np.array([not header[at] for at in columns], bool)
        if (bad := ~(counts >= 0) | (unnamed & (counts != 0))).any():
            row, column = np.argwhere(bad)[0]
            _refuse_a_comment(text, first + row, cells[row * width : (row + 1) * width])
            raise ValueError(
                f"line {text.line_of(first + row)} of {name} holds {cells[row * width + columns[column]]!r} under "
                f"{header[columns[column]]!r}, which is not the quantity of a named item; if that column names the "
                "orders, pass order=, and if that stands for an empty cell, missing="
            )
        totals = np.array([*map(is_total, texts), False])[codes[:, keys]].any(axis=1)
        baskets = (codes >= 0).any(axis=1) & ~totals
        rows, found = np.nonzero(counts[baskets])
        owners.append(count + rows)
        places.append(found)
        count += int(baskets.sum())
        first += len(codes)
    names = Coder()
    names.add(name, (header[at] for at in columns))
    codes, labels = names.finish(_cleaner(Options()))
    return from_codes(name, np.concatenate(owners), (codes[np.concatenate(places)], labels), count, None)
