"""SPMF's transactions: a line of item numbers for each basket, with comments, `@ITEM=3=tea` names and utilities."""

import re

from jndpp.data.formats.file import File
from jndpp.data.table import HEAD, Table, from_rows

_COMMENTS = ("#", "%", "@")
# The items, and any utilities after them: "1 3 5:9:2 3 4".
_BASKET = re.compile(r"([\d\s]++)(?::[-+\d.,eE\s]++:[-+\d.,eE\s:]++)?")
# Its sequences and mined patterns, which would otherwise pass for rows of labels.
_OTHER = re.compile(r".*\s-1\s+-2\b.*|.*\s#SUP:.*")


def recognises(file: File) -> bool:
    """SPMF has no suffix of its own. Return whether the file has something that only SPMF has."""
    lines = [line for _, line in file.head(HEAD)]
    if any(line.startswith(("@CONVERTED_FROM", "@ITEM=")) or _OTHER.fullmatch(line[:1000]) for line in lines):
        return True
    data = [line for line in lines if not line.startswith(_COMMENTS)]
    baskets = list(filter(_BASKET.fullmatch, data))
    return 2 * sum(":" in line for line in baskets) > len(data) or 0 < len(baskets) == len(data) < len(lines)


def read(file: File) -> Table:
    names, rows, numbers = {}, [], []
    for number, line in file.lines():
        if item := re.fullmatch(r"@ITEM=(\d+)=\s*(.+)", line):
            names[item[1]] = item[2]
        elif basket := _BASKET.fullmatch(line):
            rows.append(basket[1].split())
            numbers.append(number)
        elif not line.startswith(_COMMENTS):
            raise file.error(number, f"is no basket of SPMF, whose sequences and patterns are not read: {line[:60]!r}")
    if len(set(names.values())) < len(names):
        raise ValueError(f"{file.path} gives two items the same name; remove its @ITEM lines to read their numbers")
    rows = [[names.get(item, item) for item in row] for row in rows] if names else rows
    # As one column of baskets, since the format leaves no doubt that they are.
    return from_rows(str(file.path), ["items"], [[row] for row in rows], where=lambda row: f"line {numbers[row]}")
