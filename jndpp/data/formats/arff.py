"""Weka's ARFF, dense or sparse. SciPy's reader takes neither sparse rows nor strings, which files of baskets have."""

import decimal
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jndpp.data.cells import unquoted
from jndpp.data.entries import Coded, Coder
from jndpp.data.formats.file import File
from jndpp.data.table import HEAD, Batch, Table

# A quote inside a word, as in O'Brien, opens nothing.
_QUOTED = r"""(?<![^\s,{])(?:'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")"""
_BEFORE_COMMENT = re.compile(rf"(?:{_QUOTED}|[^%])*+")
_ATTRIBUTE = re.compile(
    rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(?:\{{(.*)\}}|(numeric|integer|real)|string|date.*)", re.I
)
_NUMBER = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d{1,3})?"
_WEIGHT = re.compile(rf"(?<=[,\s}}])\{{\s*{_NUMBER}\s*\}}$")


class _Attribute(NamedTuple):
    name: str
    nominal: list[str]
    numeric: bool

    def value(self, word: str | None) -> Any:
        """Return what a word stands for. None is one that a sparse row omits, which means the first value."""
        if word == "?":
            return None
        if len(self.nominal) == 1:  # As with {t}, it can only be there or not.
            return None if word is None else True
        if word is None:
            return "0" if self.numeric else unquoted(self.nominal[0]) if self.nominal else None
        if self.numeric and re.fullmatch(_NUMBER, word):  # One spelling for 10, 10.0 and 1e1.
            return f"{decimal.Decimal(word).normalize(decimal.Context(prec=len(word))):f}"
        return unquoted(word)


def read(file: File) -> Table:
    lines = _without_comments(file)
    attributes, numbers = _attributes(file, lines), []
    words: list[dict[int, str]] = [{} for _ in attributes]  # By column and then row, so that sparse rows stay sparse.
    for row, (number, line) in enumerate(lines):
        numbers.append(number)
        if (cells := _row(_WEIGHT.sub("", line).rstrip(", \t"), len(attributes))) is None:
            raise file.error(number, f"has an open quote or does not fit {len(attributes)} attributes: {line[:60]!r}")
        for at, word in cells:
            words[at][row] = word

    def column(at: int) -> Coded:
        given, values = Coder(str(file.path)).add(words[at].values()).finish()
        codes = np.full(len(numbers), len(values))
        codes[list(words[at])] = given
        return Coded(codes, [*values, None]).map(attributes[at].value).select(np.arange(len(codes)))

    def rows(count: int) -> list[list[Any]]:
        return [[each.value(words[at].get(row)) for at, each in enumerate(attributes)] for row in range(count)]

    names, head = [each.name for each in attributes], rows(min(HEAD, len(numbers)))
    return Table(
        str(file.path), names, head, lambda: [Batch.of(rows(len(numbers)))], lambda row: f"line {numbers[row]}", column
    )


def _without_comments(file: File) -> Iterator[tuple[int, str]]:
    for number, line in file.lines():
        if "%" in line and (code := _BEFORE_COMMENT.match(line)):
            if code[0][-1:].isdigit() and code.end() < len(line):
                problem = (
                    "has a % after a number; quote the value if the % belongs to it, or put a space before a comment"
                )
                raise file.error(number, f"{problem}: {line[:60]!r}")
            line = code[0].strip()
        if line:
            yield number, line


def _attributes(file: File, lines: Iterator[tuple[int, str]]) -> list[_Attribute]:
    attributes: list[_Attribute] = []
    for number, line in lines:
        if line.lower() == "@data":
            return attributes
        if declared := _ATTRIBUTE.fullmatch(line):
            nominal = declared[2] or ""
            values = _words(nominal, "," if "," in nominal else r"\s")
            attributes.append(_Attribute(unquoted(declared[1]), values, bool(declared[3])))
        elif not line.lower().startswith("@relation"):
            raise file.error(number, f"declares no numeric, nominal, string or date attribute: {line[:60]!r}")
    raise ValueError(f"{file.path} has no line of @data, and may be cut short")


def _words(line: str, marks: str) -> list[str]:
    return [word.strip() for word in re.findall(rf"(?:{_QUOTED}|[^{marks}])++", line) if word.strip()]


def _row(line: str, count: int) -> list[tuple[int, str]] | None:
    """Return the positions and words of a row, or None if it is not valid."""
    if line.startswith("{") and line.endswith("}"):
        words = _words(line[1:-1], r",\s")
        if len(words) % 2 or not all(at.isdecimal() and int(at[:18]) < count for at in words[::2]):
            return None
        positions, words = [int(at) for at in words[::2]], words[1::2]
    else:
        # Weka splits at commas, tabs and spaces alike. People leave the quotes off "whole milk", so spaces come last.
        splits = (_words(line, marks) for marks in (r",\t", r",\s"))
        positions, words = list(range(count)), next((each for each in splits if len(each) == count), [])
    is_closed = all(word[0] not in "'\"" or re.fullmatch(_QUOTED, word) for word in words)
    return list(zip(positions, words, strict=True)) if is_closed and len(words) == len(positions) else None
