"""Turns the bytes of a file into lines and rows of cells, dealing with its encoding, line ends and quotes.

A line is a line of the file, and messages count them from 1. A row is the cells of one record, which spans several
lines if a quoted value does. A chunk is many whole lines in one string, with every line end as a newline.
"""

import codecs
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from jndpp.data.containers import opened

# The most characters in a line and in a label. The first is a round choice that bounds the memory that a file without
# line ends can take. The second is the csv module's default limit on a value.
MAX_LINE = 2**24
MAX_LABEL = 2**17
# The characters read at a time, a round choice. More means fewer steps in Python, but more cells in memory at once.
_CHUNK = 2**18
# Byte-order marks. UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Bytes that the encoding does not allow are decoded to these, so that their line can be named.
_UNDECODED = re.compile("[\udc80-\udcff]")
# Matches a quoted value and any spaces between it and the next delimiter, as in `"tea"  ,jam`. The csv module allows
# spaces before a quoted value, but not after it. Every quoted value is matched whole, so that its inside is left alone.
_PADDED_QUOTE = re.compile(r'(?<![^,;|\t\n ])("(?:[^"]|"")*+")(?: +(?=[,;|\t\n]|$))?')

# Delimited text has no rule for comments, and an order such as #1001 or a label such as #sale starts like one.
# `COMMENT` matches only "# note", with a space or nothing after the mark. `MAYBE_COMMENT` also matches "#note", but not
# "#1001".
COMMENT = re.compile(r"\s*(#+|%+|//+)(\s|$)")
MAYBE_COMMENT = re.compile(r"\s*(#|%|//)(?!\d)")


class NotUtf8(ValueError):
    """The file has no mark of its encoding, and is not UTF-8."""


@dataclasses.dataclass(frozen=True)
class Text:
    """A file and how to split it. It is not kept open, so every read starts from the top.

    Attributes:
        path: the file, which may be compressed.
        encoding: the name of its encoding.
        delimiter: the character between cells. A space stands for any run of spaces.
        skipped: how many lines come before the first row. `lines` and `plain_lines` do not skip them.
    """

    path: Path
    encoding: str
    delimiter: str = ","
    skipped: int = 0

    def lines(self) -> Iterator[str]:
        """Return all the lines, without the spaces after quoted values that the csv module would refuse."""
        return itertools.chain.from_iterable(io.StringIO(chunk, newline="") for chunk in self._chunks())

    def plain_lines(self, longest: int = MAX_LINE) -> Iterator[str]:
        """Return all the lines with their quotes untouched, for formats other than CSV. `longest` limits a line."""
        return itertools.chain.from_iterable(io.StringIO(chunk, newline="") for chunk in self._plain_chunks(longest))

    def reader(self) -> Any:
        """Return a `csv.reader` of the rows after the skipped lines."""
        return split(itertools.islice(self.lines(), self.skipped, None), self.delimiter)

    def batches(self, size: int = 500) -> Iterator[list[list[str]]]:
        """Yield the rows in lists of up to `size`. Short lists keep the garbage collector's work small."""
        reader = self.reader()
        try:
            while batch := list(itertools.islice(reader, size)):
                yield batch
        except csv.Error as error:
            raise ValueError(
                f"{self.path} is broken in line {self.line_of(None)}: {error}. Look for a quote that is not closed, "
                "or not doubled inside a quoted value."
            ) from None

    def even_chunks(self, width: int) -> Iterator[list[str] | None]:
        """Yield each chunk's cells in one flat list, or None if some row of it is not one line of `width` cells.

        The csv module is twice as fast on one long row as on many short ones. So a chunk is parsed as one row, in which
        each line end has become a cell that holds NUL. The rows are even if those cells fall after every `width`
        others.
        """
        line_end, skip = f"{self.delimiter}\0{self.delimiter}", self.skipped
        for chunk in self._chunks():
            *dropped, chunk = chunk.split("\n", skip)
            skip -= len(dropped)
            if skip or not chunk:
                continue
            chunk = chunk.removesuffix("\n")
            try:
                cells = next(split([chunk.replace("\n", line_end)], self.delimiter))
            except csv.Error:
                cells = []
            ends = chunk.count("\n")
            even = len(cells) == (width + 1) * ends + width and cells[width :: width + 1].count("\0") == ends
            del cells[width :: width + 1]
            yield cells if even else None

    def line_of(self, row: int | None) -> int:
        """Return the line where `row` starts, counting rows from 0. A `row` of None means the first broken one.

        It reads the file again, so that reading a sound file need not keep track of lines.
        """
        reader, line = self.reader(), 0
        try:
            for _ in itertools.islice(reader, row):
                line = reader.line_num
        except csv.Error:
            pass
        return self.skipped + line + 1

    def comment_error(self, line: int, content: str) -> ValueError:
        return ValueError(
            f"line {line} of {self.path} does not fit the table, and looks like a comment: {content.strip()[:60]!r}; "
            "remove it, or move it above the header"
        )

    def _chunks(self) -> Iterator[str]:
        return (_PADDED_QUOTE.sub(r"\1", chunk) if '" ' in chunk else chunk for chunk in self._plain_chunks(MAX_LINE))

    def _plain_chunks(self, longest: int) -> Iterator[str]:
        """Yield the chunks, without byte-order marks or DOS's end-of-file mark. Raise at NUL or undecodable bytes."""
        with opened(self.path) as raw, io.TextIOWrapper(raw, self.encoding, "surrogateescape", newline=None) as file:
            done = 0
            while chunk := self._read(file, done, longest):
                chunk = chunk.replace("\ufeff", "").rstrip("\x1a")
                if "\0" in chunk or (not chunk.isascii() and _UNDECODED.search(chunk)):
                    self._refuse(chunk, done)
                done += chunk.count("\n")
                yield chunk

    def _read(self, file: IO[str], done: int, longest: int) -> str:
        """Return the next chunk, or "" at the end. `done` counts the lines before it, and `longest` limits a line."""
        try:
            chunk, rest = file.read(_CHUNK), file.readline(longest)
        except UnicodeError as error:
            raise ValueError(f"{self.path} is cut short or damaged after line {done:,}: {error}") from None
        if len(rest) == longest:
            line = done + chunk.count("\n") + 1
            raise ValueError(f"line {line} of {self.path} is longer than the limit of {longest:,} characters")
        return chunk + rest

    def _refuse(self, chunk: str, done: int) -> None:
        """Raise an error that names the line of the chunk's first undecodable byte, or else of its first NUL.

        `done` counts the lines before the chunk.
        """
        undecoded = _UNDECODED.search(chunk)
        line = done + chunk.count("\n", 0, undecoded.start() if undecoded else chunk.index("\0")) + 1
        if undecoded is None:
            raise ValueError(f"line {line} of {self.path} holds a NUL character, so it is not text; or pass encoding=")
        error = NotUtf8 if self.encoding == "utf-8" else ValueError
        raise error(f"line {line} of {self.path} is not {self.encoding}; pass the file's encoding=")


def split(lines: Any, delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def marked_encoding(start: bytes) -> str | None:
    """Return the encoding that a file's first bytes show, or None.

    They show it by a byte-order mark, or by the zeros that UTF-16 has in every other byte of ASCII text. Over a quarter
    of the even or of the odd bytes must be zero. That is a round choice, which leaves room for other characters without
    taking a stray NUL for UTF-16.
    """
    even, odd = start[::2].count(0), start[1::2].count(0)
    unmarked = None if max(even, odd) <= len(start) / 8 else "utf-16-le" if odd > even else "utf-16-be"
    return next((encoding for mark, encoding in _MARKS if start.startswith(mark)), unmarked)
