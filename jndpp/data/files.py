"""Baskets from a text file, in each of the three layouts."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from jndpp.data.entries import Coder, Entries, from_codes
from jndpp.data.labels import warn_of_lookalikes
from jndpp.data.layouts import Options, quantity
from jndpp.data.sniff import Start, find_start
from jndpp.data.text import NotUtf8, Text, marked_encoding
from jndpp.numerics.checks import warn


def read_file(
    path: Path, options: Options, drop_missing: bool, delimiter: str | None, encoding: str | None, skip_rows: int | None
) -> Entries:
    def read(encoding: str) -> Entries:
        start = find_start(Text(path, encoding), options, delimiter, skip_rows)
        entries = {"long": _long, "rows": _rows, "counts": _counts}[start.plan.layout](start, drop_missing)
        if not entries.num_baskets:
            raise ValueError(f"{path} holds no baskets")
        if broken := next((label for label in map(str, entries.values) if "\n" in label), None):
            row = next(at for at, cells in enumerate(start.text.reader()) if broken in map(str.strip, cells))
            warn(f"line {start.text.line_of(row)} of {path} has a label that spans lines: {broken[:60]!r}")
        return entries

    known = marked_encoding(path) if encoding is None else encoding
    try:
        return read(known or "utf-8")
    except NotUtf8 as error:
        if known:
            raise ValueError(*error.args) from None
        cause = error.args[0]
    entries = read("cp1252")
    foreign = [label for label in map(str, entries.values) if not label.isascii()]
    if any(label.encode("cp1252").decode("utf-8", "ignore").encode() == label.encode("cp1252") for label in foreign):
        raise ValueError(f"{cause}. Other lines are UTF-8, so it seems to mix two encodings.")
    if foreign:
        warn(
            f"{path} is not UTF-8, so it was read as Windows-1252, with labels such as {foreign[0]!r}; "
            "pass encoding= to confirm or change that"
        )
    return entries


def _cleaned(cell: str) -> str | None:
    return cell.strip() or None


def _width(start: Start) -> int:
    first = start.header or next(start.text.batches(1), [[""]])[0]
    return len(first) - (start.header is None and start.text.delimiter == " " and not first[-1])


def _cells(start: Start, width: int) -> Iterator[list[str]]:
    """The cells of many rows at a time, `width` for each. A blank row has blank cells."""
    text, done = start.text, 0
    for cells in text.even_chunks(width):
        if cells is None:
            yield from _evened(start._replace(text=dataclasses.replace(text, skipped=text.skipped + done)), width)
            return
        yield cells
        done += len(cells) // width


def _evened(start: Start, width: int) -> Iterator[list[str]]:
    text, first = start.text, 0
    named = max((at + 1 for at, name in enumerate(start.header or "x" * width) if name), default=0)
    for batch in text.batches():
        if set(map(len, batch)) != {width}:
            for offset, row in enumerate(batch):
                filled = max((at + 1 for at, cell in enumerate(row) if cell.strip()), default=0)
                if filled > width or (filled and len(row) < named):
                    raise ValueError(
                        f"line {text.line_of(first + offset)} of {text.path} has {len(row)} values where the others "
                        f"have {width}: {row[:12]}. A value that holds {text.delimiter!r} needs quotes."
                    )
                batch[offset] = (row + [""] * width)[:width]
        yield list(itertools.chain.from_iterable(batch))
        first += len(batch)


def _long(start: Start, drop_missing: bool) -> Entries:
    text, header, (_, order, item) = start
    assert order is not None and item is not None
    name, width, orders, items = str(text.path), _width(start), Coder(), Coder()
    for cells in _cells(start, width):
        orders.add(name, cells[order::width])
        items.add(name, cells[item::width])
    (owners, order_names), (codes, labels) = orders.finish(_cleaned), items.finish(_cleaned)
    if not all(map(str.isascii, order_names)):
        warn_of_lookalikes(order_names, "orders")
    kept = (owners >= 0) | (codes >= 0)
    if header is not None and header[order] in order_names and header[item] in labels:  # Files joined end to end.
        kept &= (owners != order_names.index(header[order])) | (codes != labels.index(header[item]))
    rows = np.flatnonzero(kept)
    owners, codes = owners[rows], codes[rows]
    used = np.bincount(owners[(owners >= 0) & (codes >= 0)], minlength=len(order_names)) > 0
    # An order with nothing but missing items is no basket, but its lines still count as missing items.
    owners = np.where(owners < 0, -1, np.append(np.maximum(np.cumsum(used) - 1, 0), -1)[owners])
    where: Callable[[int], str] | None = None if drop_missing else lambda at: f"line {text.line_of(int(rows[at]))}"
    return from_codes(name, owners, (codes, labels), int(used.sum()), where)


def _rows(start: Start, drop_missing: bool) -> Entries:
    name, order, items, sizes = str(start.text.path), start.plan.order, Coder(), [np.zeros(0, int)]
    for batch in start.text.batches():
        batch = batch if order is None else [row[:order] + row[order + 1 :] for row in batch]
        items.add(name, itertools.chain.from_iterable(batch))
        sizes.append(np.fromiter(map(len, batch), int))
    (codes, labels), lengths = items.finish(_cleaned), np.concatenate(sizes)
    used, owners = np.unique(np.repeat(np.arange(len(lengths)), lengths)[codes >= 0], return_inverse=True)
    return from_codes(name, owners, (codes[codes >= 0], labels), len(used), None)


def _counts(start: Start, drop_missing: bool) -> Entries:
    text, header, plan = start
    assert header is not None
    columns = [at for at, label in enumerate(header) if at != plan.order]
    name, owners, places, count = str(text.path), [np.zeros(0, int)], [np.zeros(0, int)], 0
    width, first = len(header), 0
    for cells in _cells(start, width):
        coder = Coder()
        coder.add(name, cells)
        codes, texts = coder.finish(_cleaned)
        codes = codes.reshape(-1, width)
        counts = np.array([*map(quantity, texts), 0], float)[codes[:, columns]]
        unnamed = np.array([not header[at] for at in columns], bool)
        if (bad := ~(counts >= 0) | (unnamed & (counts != 0))).any():
            row, column = np.argwhere(bad)[0]
            raise ValueError(
                f"line {text.line_of(first + row)} of {name} holds {cells[row * width + columns[column]]!r} under "
                f"{header[columns[column]]!r}, which is not the quantity of a named item; if that column names the "
                "orders, pass order="
            )
        rows, found = np.nonzero(counts[(codes >= 0).any(axis=1)])
        owners.append(count + rows)
        places.append(found)
        count += int((codes >= 0).any(axis=1).sum())
        first += len(codes)
    names = Coder()
    names.add(name, (header[at] for at in columns))
    codes, labels = names.finish(_cleaned)
    return from_codes(name, np.concatenate(owners), (codes[np.concatenate(places)], labels), count, None)
