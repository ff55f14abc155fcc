"""Reads the transaction format of SPMF, a library for pattern mining, which has a line of item numbers for each basket.

A line such as `@ITEM=3=tea` names an item, and other lines that start with #, % or @ are skipped. A basket may be
followed by utilities, which are values such as profits, and are ignored. SPMF's files of sequences and of mined
patterns are recognised only so that they can be refused by name.
"""

import re

from jndpp.data import lines
from jndpp.data.entries import Entries
from jndpp.data.layouts import Options
from jndpp.data.text import Text

_COMMENTS = ("#", "%", "@")
_UTILITY = r"[-+]?(?:\d++[.,]?+\d*+|\.\d++)(?:[eE][-+]?\d++)?+"
# Matches "1 3 5" or "1 3 5:9:2 3 4", and captures the items. After them may come their total utility, the utility of
# each, and a period, with a colon before each part.
_BASKET = re.compile(rf"([-\d\s]++)(?::\s*+(?:{_UTILITY}(?:\s++|(?=:)|$))*+)*+")
# Matches the start of "1 3 5:9:2 3 4".
_HAS_UTILITIES = re.compile(rf"[\d\s]++:\s*+{_UTILITY}\s*+:\s*+{_UTILITY}")
# Matches a sequence such as "1 2 -1 3 -1 -2", where -1 ends a set of items and -2 ends the sequence.
_SEQUENCE = re.compile(r"[-\d\s.<>\[\]()]*\s-1\s+-2(\s+SUtility:\S+)?")
# Matches the start of a mined pattern or rule, such as "1 2 #SUP: 4" or "1 ==> 2 #SUP: 4".
_PATTERN = re.compile(r"[-\d\s,=>]++#[A-Z]+:")


def recognises(first_lines: list[str], options: Options) -> bool:
    """Return whether a file's first lines show marks of SPMF. Lines of numbers alone are left to the delimited reader.

    An @ITEM or @CONVERTED_FROM line settles it. Utilities, sequences, patterns, or comments among lines of numbers
    count only if the caller's options say no more than that each row is a basket.
    """
    if any(line.startswith(("@CONVERTED_FROM", "@ITEM=")) for line in first_lines):
        return True
    data = [line for line in first_lines if not line.startswith(_COMMENTS)]
    says_rows = options.layout in (None, "rows") and options.separator in (None, "", " ")
    if not (data and says_rows and options._replace(layout=None, separator=None) == Options()):
        return False
    # Half the lines are enough, so that reading can name one that is broken.
    marked = sum(bool(_HAS_UTILITIES.match(line) or _SEQUENCE.fullmatch(line) or _PATTERN.match(line)) for line in data)
    return marked >= len(data) / 2 or (len(data) < len(first_lines) and all(map(_BASKET.fullmatch, data)))


def read(text: Text, options: Options, drop_missing: bool) -> Entries:
    """Return the entries of the file. An item's label is its @ITEM name, or else its number as a string."""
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
