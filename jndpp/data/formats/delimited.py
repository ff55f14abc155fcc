"""CSV and its like, by the `csv` module. What is ours is finding the delimiter and the header."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jndpp.data.cells import are_baskets, as_basket, quantity
from jndpp.data.formats.file import File
from jndpp.data.layouts import are_counts
from jndpp.data.names import HEADING, ITEMS, SLOT, UNNAMED, name_order_and_item, named, numbered, simplified
from jndpp.data.table import HEAD, Batch, Options, Table

_MAX_TITLES = 30
# Larger batches of rows outlive the garbage collector's youngest generation, which doubles the time.
_BATCH = 256
# A line after the last one. A quote that is never closed swallows it.
_END = "\x03"
# A delimiter that no text holds.
_NONE = "\x1f"
_COMMENT = re.compile(r"\n(?:[#%] |// |```)")


def read(file: File, options: Options) -> Table:
    skip, delimiter = options.skip_rows or 0, options.delimiter
    head = file.head(HEAD + skip)
    if head and (declared := re.fullmatch('"?sep=(.)"?', head[0][1])):  # Excel's convention
        skip, delimiter = max(skip, head[0][0]), delimiter or declared[1]
    lines = [line for number, line in head if number > skip]
    # People pass `separator` for pandas' `sep`, so it may be the delimiter.
    marks = ",;\t|" + (options.separator if options.separator and len(options.separator) == 1 else "")

    # The delimiter is the one that reveals a header, if any does.
    for mark in delimiter or (mark for mark in marks + " " if any(mark in line for line in lines)):
        try:
            numbers, rows = _Text(file, mark, skip).head()
        except ValueError:  # The wrong mark can make a value too long. With the right one, the error comes again.
            continue
        if (at := _find_header(rows, options)) is not None:
            header, below = rows[at], rows[at + 1 :]
            if numbered(UNNAMED, header) and below and all(len(row) == len(header) + 1 for row in below):
                header = ["", *header]  # R's write.table gives its row names no heading.
            return _Text(file, mark, numbers[at] - 1, header).table()

    text = _Text(file, delimiter or _find_delimiter(file, lines, marks, options.separator), skip)
    numbers, rows = text.head()
    if rows and options.names:  # It has one column, or else the error will show the names that it does have.
        return text._replace(header=rows[0]).table()
    if rows and options.skip_rows is None and _is_heading(rows):
        return text._replace(skip=numbers[0]).table()
    return text.table()


def _find_delimiter(file: File, lines: list[str], marks: str, separator: str | None) -> str:
    """Return the one mark that splits every line that any mark splits. Spaces count only where there is no other."""
    if are_baskets(lines):
        return _NONE
    in_lines = [found for line in lines if (found := set(marks).intersection(re.sub('"[^"]*"', "", line)))]
    if not in_lines:
        return _NONE if separator else " "
    common = set.intersection(*in_lines)
    if len(common := common - {separator} or common) != 1:
        raise ValueError(f"{file.path} holds {sorted(set.union(*in_lines))} between its values; pass delimiter= one")
    return common.pop()


def _find_header(rows: list[list[str]], options: Options) -> int | None:
    """Return the position of the first row that names the columns. Those above it are titles."""
    wanted = set(map(simplified, options.names))
    for at, row in enumerate(rows[:_MAX_TITLES]):
        if wanted:
            if wanted <= set(map(simplified, row)) and len(row) > 1:
                return at
        elif name_order_and_item(row) or (numbered(SLOT, row) and _is_new(row, rows[at + 1 :])):
            return at
    if wanted or not rows:
        return None
    return 0 if _are_default_names(rows[0], rows[1:], options) else _header_of_other_names(rows, options)


def _header_of_other_names(rows: list[list[str]], options: Options) -> int | None:
    """Return the position of the first row of the table's full width, if what is below shows it to be a header."""
    width = collections.Counter(map(len, rows)).most_common(1)[0][0]
    full = [at for at, row in enumerate(rows) if len(row) == width]
    # A spreadsheet pads a title to that width, and an index has no name.
    at = next((at for at in full if sum(map(bool, rows[at])) + (not rows[at][0]) >= max(2, width / 2)), full[0])
    header, below = rows[at], [rows[each] for each in full if each > at]
    if at > _MAX_TITLES or width < 2 or not below or 2 * len(below) < len(rows) - at - 1:
        return None
    columns = list(zip(header, zip(*below, strict=True), strict=True))
    names_lists = any(as_basket(name) is None and are_baskets(cells) for name, cells in columns)
    has_joined_items = options.separator and any(options.separator in cell for row in below for cell in row)
    names_joined_items = has_joined_items and named(HEADING, header) + named(ITEMS, header) and _is_new(header, below)
    return at if names_lists or names_joined_items or _names_counts(columns, options) else None


def _is_new(row: list[str], below: list[list[str]]) -> bool:
    return set(filter(None, row)).isdisjoint(cell for each in below if each != row for cell in each)


def _is_heading(rows: list[list[str]]) -> bool:
    title = " ".join(rows[0]).strip()
    return bool(HEADING.fullmatch(simplified(title))) and not any(rows[0][1:]) and _is_new(rows[0], rows[1:])


def _are_default_names(row: list[str], below: list[list[str]], options: Options) -> bool:
    """Return whether a row such as V1, V2 or 0, 1, 2 is a header. A basket of item numbers can look like the latter."""
    count = len(numbered(UNNAMED, row))
    if count < max(2, sum(map(bool, row)) - 1) or len(set(map(len, below))) != 1:
        return False
    if not row[0].isdigit():
        return count == sum(map(bool, row)) or _is_new(row[:1], below)
    is_counts = options.layout == "counts" and len(row) > 2
    return len(below[0]) == len(row) and (is_counts or not all(cell.isdigit() for each in below for cell in each))


def _names_counts(columns: list[tuple[str, tuple[str, ...]]], options: Options) -> bool:
    """Return whether most columns hold quantities, under a word or under a larger number, such as a product code."""
    largest = [
        (quantity(name), np.max([quantity(cell or 0) for cell in set(cells)])) for name, cells in columns if name
    ]
    tops, most = np.reshape(largest, (-1, 2)).T
    has_words = np.isnan(tops).any()
    if 2 * (~np.isnan(most) & ~(tops <= most)).sum() < len(tops) or not (has_words or len(set(tops)) == len(tops)):
        return False
    if options.layout:
        return options.layout == "counts"
    has_zeros = sum(cells.count("0") for _, cells in columns) >= len(columns[0][1])
    return are_counts(cells for _, cells in columns) and bool(has_words or has_zeros)


class _Text(NamedTuple):
    """The rows after the first `skip` lines. Blank ones are left out, and so is the header wherever it stands."""

    file: File
    delimiter: str
    skip: int
    header: list[str] | None = None

    def table(self) -> Table:
        def where(row: int) -> str:
            return f"line {next(itertools.islice(self._numbered(), row, None))[0]}"

        return Table(str(self.file.path), self.header, self.head()[1], self._batches, where, delimiter=self.delimiter)

    def head(self) -> tuple[list[int], list[list[str]]]:
        pairs = list(itertools.islice(self._numbered(), HEAD))
        return [line for line, _ in pairs], [[cell.strip() for cell in row] for _, row in pairs]

    def _reader(self, blocks: Iterable[tuple[int, str]]) -> Any:
        parts = (itertools.islice(io.StringIO(block), max(0, self.skip + 1 - first), None) for first, block in blocks)
        lines = itertools.chain(itertools.chain.from_iterable(parts), ["\n", _END])
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)

    def _is_data(self, row: list[str]) -> bool:
        cells = [cell.strip() for cell in row]
        return any(cells) and row != [_END] and self.header not in (cells, ["", *cells])

    def _numbered(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each row with the number of its line. This is the slow way, for the head and for messages."""
        reader, line = self._reader(self.file.blocks()), self.skip + 1
        try:
            for row in reader:
                if self._is_data(row):
                    yield line, row
                line = self.skip + reader.line_num + 1
        except csv.Error as error:
            raise self.file.error(line, f"has a quote that is never closed, or too long a value: {error}") from None

    def _batches(self) -> Iterator[Batch]:
        """Yield the same rows, a block at a time. From the first quote on, a row may span blocks."""
        blocks = self._without_comments()
        for first, block in blocks:
            if '"' in block:
                yield from self._parsed(itertools.chain([(first, block)], blocks), first)
            elif first > self.skip and (batch := self._split(block)):
                yield batch
            else:
                yield from self._parsed([(first, block)], first)

    def _split(self, block: str) -> Batch | None:
        """Return what `csv` would make of lines that each hold a cell for each column, in a third of its time."""
        delimiter, width, count = self.delimiter, len(self.header or ()), block.count("\n")
        if not width or delimiter == " " or len(block) > csv.field_size_limit() or not block.endswith("\n"):
            return None
        cells = block.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)[:-1]
        if len(cells) != count * (width + 1) or cells[width :: width + 1].count("\n") != count:
            return None
        del cells[width :: width + 1]
        return Batch(cells, [width] * count) if self._start_data(cells[::width]) else None

    def _parsed(self, blocks: Iterable[tuple[int, str]], first: int) -> Iterator[Batch]:
        reader, lines_read = self._reader(blocks), 0
        try:
            while rows := list(itertools.islice(reader, _BATCH)):
                if reader.line_num - lines_read > len(rows):
                    self._require_closed_quotes(rows, max(first, self.skip + 1) + lines_read)
                lines_read = reader.line_num
                are_data = all(rows) and self._start_data([row[0] for row in rows])
                yield Batch.of(rows if are_data else [row for row in rows if self._is_data(row)])
        except csv.Error:
            collections.deque(self._numbered(), 0)  # It meets the same error, and knows the line.

    def _start_data(self, firsts: list[str]) -> bool:
        """Return whether these first cells show that their rows are data, which spares a look at each."""
        return {"", _END, *(self.header or [])[:2]}.isdisjoint(map(str.strip, set(firsts)))

    def _require_closed_quotes(self, rows: list[list[str]], line: int) -> None:
        """Raise for a value that spans lines which look like rows, or that runs to the end of the file."""
        for row in rows:
            for cell in (cell for cell in row if "\n" in cell):
                has_rows = not self.header or cell.count(self.delimiter) == cell.count("\n") * (len(self.header) - 1)
                if has_rows or cell.endswith(_END):
                    raise self.file.error(line, f"opens a quote that takes in the lines below it: {cell[:60]!r}")
                line += cell.count("\n")
            line += 1

    def _without_comments(self) -> Iterator[tuple[int, str]]:
        for first, block in self.file.blocks():
            for comment in _COMMENT.finditer(f"\n{block}") if any(mark in block for mark in "#%/`") else ():
                line = first + block.count("\n", 0, comment.start())
                if line > self.skip + bool(self.header) and block.count('"', 0, comment.start()) % 2 == 0:
                    problem = "looks like a comment; remove it, or put its first value in quotes if it is data"
                    raise self.file.error(line, f"{problem}. At the top of the file, pass skip_rows=.")
            yield first, block
