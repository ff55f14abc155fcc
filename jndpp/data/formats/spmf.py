"""The transaction format of SPMF: a line of item numbers a basket, with comments, and names in lines of @ITEM."""

import re

from jndpp.data import lines
from jndpp.data.entries import Entries
from jndpp.data.layouts import Options
from jndpp.data.text import Text

_COMMENTS = ("#", "%", "@")
# Utilities may follow the items, after a colon.
_BASKET = re.compile(r"([-\d\s]+)(:[-\d\s.:]*)?")


def recognises(first_lines: list[str], options: Options) -> bool:
    """Lines of numbers alone are left to the reader of delimited text."""
    data = [line for line in first_lines if not line.startswith(_COMMENTS)]
    marked = len(data) < len(first_lines) or all(re.search(r"\d:\d+:\d|-1\s+-2$", line) for line in data)
    declared = any(line.startswith(("@CONVERTED_FROM", "@ITEM=")) for line in first_lines)
    plain = options.layout in (None, "rows") and options._replace(layout=None) == Options()
    return declared or (marked and plain and bool(data) and all(map(_BASKET.fullmatch, data)))


def read(text: Text, options: Options, drop_missing: bool) -> Entries:
    names, baskets = {}, []
    for number, line in enumerate(map(str.strip, text.plain_lines()), 1):
        if named := re.fullmatch(r"@ITEM=(\d+)=(.*\S.*)", line):
            names[named[1]] = named[2].strip()
        elif line and not line.startswith(_COMMENTS):
            if not (basket := _BASKET.fullmatch(line)) or "-" in basket[1]:
                raise ValueError(
                    f"line {number} of {text.path} is not a basket of item numbers in SPMF's format: {line[:60]!r}. "
                    "Its sequences, which hold -1 and -2, are not read."
                )
            baskets.append(basket[1].split())
    entries = lines.from_basket_cells(str(text.path), None, baskets, None, None)
    labels = [names.get(str(value), value) for value in entries.values]
    if len(set(labels)) < len(labels):
        raise ValueError(f"{text.path} gives two items the same name; remove its @ITEM lines to read their numbers")
    return entries._replace(values=labels)
