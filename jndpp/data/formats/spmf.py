"""The transaction format of SPMF: a line of item numbers a basket, with comments, and names in lines of @ITEM."""

import re

from jndpp.data import lines
from jndpp.data.entries import Entries
from jndpp.data.layouts import Options
from jndpp.data.text import Text

_COMMENTS = ("#", "%", "@")
_UTILITY = r"[-+]?(?:\d++[.,]?+\d*+|\.\d++)(?:[eE][-+]?\d++)?+"
# After the items may come their total utility, the utility of each, and a period, with a colon before each part.
_BASKET = re.compile(rf"([-\d\s]++)(?::\s*+(?:{_UTILITY}(?:\s++|(?=:)|$))*+)*+")
_HAS_UTILITIES = re.compile(rf"[\d\s]++:\s*+{_UTILITY}\s*+:\s*+{_UTILITY}")
_SEQUENCE = re.compile(r"[-\d\s.<>\[\]()]*\s-1\s+-2(\s+SUtility:\S+)?")
_PATTERN = re.compile(r"[-\d\s,=>]++#[A-Z]+:")


def recognises(first_lines: list[str], options: Options) -> bool:
    """Lines of numbers alone are left to the reader of delimited text."""
    if any(line.startswith(("@CONVERTED_FROM", "@ITEM=")) for line in first_lines):
        return True
    data = [line for line in first_lines if not line.startswith(_COMMENTS)]
    says_rows = options.layout in (None, "rows") and options.separator in (None, "", " ")
    if not (data and says_rows and options._replace(layout=None, separator=None) == Options()):
        return False
    # Most lines are enough, so that reading can name one that is broken.
    marked = sum(bool(_HAS_UTILITIES.match(line) or _SEQUENCE.fullmatch(line) or _PATTERN.match(line)) for line in data)
    return marked >= len(data) / 2 or (len(data) < len(first_lines) and all(map(_BASKET.fullmatch, data)))


def read(text: Text, options: Options, drop_missing: bool) -> Entries:
    names, baskets = {}, []
    for number, line in enumerate(map(str.strip, text.plain_lines()), 1):
        if named := re.fullmatch(r"@ITEM=(\d+)=(.*\S.*)", line):
            names[named[1]] = named[2].strip()
        elif line and not line.startswith(_COMMENTS):
            if not (basket := _BASKET.fullmatch(line)) or "-" in basket[1]:
                raise ValueError(
                    f"line {number} of {text.path} is not a basket of item numbers in SPMF's format: {line[:60]!r}. "
                    "Its sequences, which hold -1 and -2, are not read, nor are the patterns it finds, marked by #SUP."
                )
            baskets.append(basket[1].split())
    entries = lines.from_basket_cells(str(text.path), None, baskets, None, None)
    labels = [names.get(str(value), value) for value in entries.values]
    if len(set(labels)) < len(labels):
        raise ValueError(f"{text.path} gives two items the same name; remove its @ITEM lines to read their numbers")
    return entries._replace(values=labels)
