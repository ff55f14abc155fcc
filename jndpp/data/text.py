"""From the bytes of a file to rows of cells: encoding, line ends and quotes."""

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

MAX_LINE = 2**24
MAX_LABEL = 2**17
_CHUNK = 2**18
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Bytes that the encoding does not allow are decoded to these, so that their line can be named.
_UNDECODED = re.compile("[\udc80-\udcff]")
# The csv module allows spaces before a quoted value, but not after it. Whole values are matched, to spare insides.
_PADDED_QUOTE = re.compile(r'(?<![^,;|\t\n ])("(?:[^"]|"")*+")(?: +(?=[,;|\t\n]|$))?')

# Delimited text has no rule for comments. An order such as #1001 and a label such as #sale start like one.
COMMENT = re.compile(r"\s*(#+|%+|//+)(\s|$)")
MAYBE_COMMENT = re.compile(r"\s*(#|%|//)(?!\d)")


class NotUtf8(ValueError):
    """The file has no mark of its encoding, and is not UTF-8."""


@dataclasses.dataclass(frozen=True)
class Text:
    """A file and how to split it. A `delimiter` of a space stands for any run of spaces."""

    path: Path
    encoding: str
    delimiter: str = ","
    skipped: int = 0

    def lines(self) -> Iterator[str]:
        return itertools.chain.from_iterable(io.StringIO(chunk, newline="") for chunk in self._chunks())

    def plain_lines(self, longest: int = MAX_LINE) -> Iterator[str]:
        """For a format with its own rules for quotes."""
        return itertools.chain.from_iterable(io.StringIO(chunk, newline="") for chunk in self._plain_chunks(longest))

    def reader(self) -> Any:
        return split(itertools.islice(self.lines(), self.skipped, None), self.delimiter)

    def batches(self, size: int = 500) -> Iterator[list[list[str]]]:
        """Rows, a few at a time, which keeps the garbage collector's work small."""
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
        """The cells of many rows in one list, or None where a row is not one line of `width` cells.

        The csv module is twice as fast on one long row as on many short ones, so line ends become cells of a NUL.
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
        """The line that a row starts in, or the first broken row. Reading again keeps this off the usual path."""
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
        """Whole lines, many at a time."""
        with opened(self.path) as raw, io.TextIOWrapper(raw, self.encoding, "surrogateescape", newline=None) as file:
            done = 0
            while chunk := self._read(file, done, longest):
                chunk = chunk.replace("\ufeff", "").rstrip("\x1a")
                if "\0" in chunk or (not chunk.isascii() and _UNDECODED.search(chunk)):
                    self._refuse(chunk, done)
                done += chunk.count("\n")
                yield chunk

    def _read(self, file: IO[str], done: int, longest: int) -> str:
        try:
            chunk, rest = file.read(_CHUNK), file.readline(longest)
        except UnicodeError as error:
            raise ValueError(f"{self.path} is cut short or damaged after line {done:,}: {error}") from None
        if len(rest) == longest:
            line = done + chunk.count("\n") + 1
            raise ValueError(f"line {line} of {self.path} is longer than the limit of {longest:,} characters")
        return chunk + rest

    def _refuse(self, chunk: str, done: int) -> None:
        undecoded = _UNDECODED.search(chunk)
        line = done + chunk.count("\n", 0, undecoded.start() if undecoded else chunk.index("\0")) + 1
        if undecoded is None:
            raise ValueError(f"line {line} of {self.path} holds a NUL character, so it is not text; or pass encoding=")
        error = NotUtf8 if self.encoding == "utf-8" else ValueError
        raise error(f"line {line} of {self.path} is not {self.encoding}; pass the file's encoding=")


def split(lines: Any, delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def marked_encoding(start: bytes) -> str | None:
    """The encoding that the first bytes show, if they do."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    unmarked = None if max(even, odd) <= len(start) / 8 else "utf-16-le" if odd > even else "utf-16-be"
    return next((encoding for mark, encoding in _MARKS if start.startswith(mark)), unmarked)
