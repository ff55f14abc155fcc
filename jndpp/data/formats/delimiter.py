"""Tells what separates the columns of delimited text, and whether the caller's `separator` was meant as that.

The delimiter stands between the cells of a row. The separator stands between the items in a cell that holds a basket:
in `1,tea;jam` they are the comma and the semicolon. Callers who know pandas' `sep` may pass the one for the other.
`lines` and `rows` are a sample from the start of the file.

An "order" is the id that tells which basket a row belongs to. `ORDER`, `ITEM` and `ITEMS` are the usual names of a
column of orders, of single items, and of whole baskets. A header is "recognised" if it holds such names, or the
columns that the caller named (`options.names`). Rows above it are "titles".
"""

import re

from jndpp.data import layouts
from jndpp.data.cells import likely_separator
from jndpp.data.containers import suffixes
from jndpp.data.formats.headers import (
    MAX_TITLE_ROWS,
    Row,
    after_titles,
    header_row,
    heads_numbers,
    labels_in,
    split_rows,
)
from jndpp.data.layouts import Options
from jndpp.data.names import ITEM, ITEMS, ORDER, named_like
from jndpp.data.text import Text

_BY_SUFFIX = {".csv": ",", ".tsv": "\t", ".tab": "\t"}


def find_delimiter(text: Text, lines: list[str], options: Options) -> str:
    """Return the delimiter that the sample shows, which may be a space. Raise if several are equally likely."""
    # A candidate other than the space wins at once if it alone gives a recognised header.
    tables = {each: split_rows(lines, each) for each in ",\t;| "}
    headed = [each for each, rows in tables.items() if _has_a_header(rows, each, options)]
    # A header that also splits at its spaces is no evidence for them.
    if len(marks := [each for each in headed if each != " "]) == 1:
        return marks[0]

    # Otherwise go by the share of lines that hold each candidate outside quotes. The leaders have over half the best
    # share, a round choice: a lower bar leaves more files in doubt, and a higher one guesses more often.
    bare = [re.sub(r'"[^"]*"', "", line).strip() for line in lines if line.strip()]
    shares = {each: sum(each in line for line in bare) / max(len(bare), 1) for each in ",\t;|"}
    usual = next((_BY_SUFFIX[suffix] for suffix in suffixes(text.path) if suffix in _BY_SUFFIX), None)
    best = max(shares.values())
    leaders = [each for each, share in shares.items() if share > best / 2]
    gives_a_table = {each: len({len(row.cells) for row in rows}) == 1 for each, rows in tables.items()}
    # A separator splits cells, so it counts as the delimiter only if it also splits the lines into a table.
    if options.separator:
        leaders = [each for each in leaders if each != options.separator or gives_a_table[each]]
        if not leaders and _splits_into_a_table(lines, options):
            if len(options.separator) > 1 or options.separator in '"\r\n':
                raise ValueError(
                    f"separator={options.separator!r} splits the cells that hold baskets, but in {text.path} it stands "
                    "between columns, as only one character can; load the file with pandas, and pass the table"
                )
            return options.separator
        if not leaders:
            # The file has one column, so take the candidate that splits the fewest lines.
            return min((each for each in ",\t;|" if each != options.separator), key=shares.__getitem__)
    if not leaders:
        # No candidate occurs, so the values are separated by spaces, or each line is one value. The latter is assumed
        # only if the file's suffix names a delimiter, and the lines are neither mostly numbers nor headed.
        numbers = sum(bool(re.fullmatch(r"[\d ]+", line)) for line in bare) > len(bare) / 2
        return " " if numbers or headed or usual is None or not tables[usual] else usual

    # Of several leaders, prefer the only one that gives equally long rows. A single leader must still beat the space:
    # the suffix names it, or it is in over a quarter as many lines. That is a round choice, low since labels hold
    # spaces.
    even = [each for each in leaders if gives_a_table[each]]
    leaders = even if len(even) == 1 and len(leaders) > 1 else leaders
    spaced = sum(" " in line for line in bare) / len(bare)
    if len(leaders) == 1 and (best > spaced / 4 or leaders[0] == usual):
        return leaders[0]
    if len(leaders) == 1 and not any(leaders[0] in line for line in bare[3:]):
        return " "  # Only a title has it.
    choices = " or ".join(map(repr, leaders if len(leaders) > 1 else [*leaders, " "]))
    raise ValueError(
        f"cannot tell whether the values in {text.path} are separated by {choices}, "
        f"as in {lines[0][:80]!r}; pass delimiter="
    )


def means_the_delimiter(source: str, rows: list[Row], options: Options) -> bool:
    """Return whether a `separator` that is also the file's delimiter was meant as only that, as `sep` is in pandas.

    It was not if the items' cells are quoted baskets, as in `1,"tea,jam"`. But a single label may hold it too, as in
    "salt, fine". Cells that hold it are taken for such labels if orders repeat and the cells do not look like baskets.
    """
    named, head, body = _as_table(rows, options)
    # Splitting there gives no table, or not the one whose columns the caller named.
    if len(head) < 2 or (options.names and not named):
        return False
    orders = [layouts.position_of(source, "order", each, head) for each in options.orders] or named_like(ORDER, head)
    items = named_like(ITEM, head)
    if options.item is not None:
        items = [layouts.position_of(source, "item", options.item, head)]
    columns = items or range(len(head))
    # A column that is named as one of whole baskets needs a real separator.
    if any(at in columns for at in named_like(ITEMS, head) if at not in orders):
        return False
    cells = list(dict.fromkeys(row[at] for row in body for at in columns if at < len(row)))
    if not any(str(options.separator) in cell for cell in cells):
        return True
    keys = [tuple(row[at] for at in orders if at < len(row)) for row in body]
    return bool(orders and items) and len(set(keys)) < len(keys) and likely_separator(cells) != options.separator


def _has_a_header(rows: list[Row], delimiter: str, options: Options) -> bool:
    """Return whether one of the first `rows`, which were split at `delimiter`, is a recognised header.

    With a separator, one word such as cart makes a header. But if the rows were split at the separator itself, that
    word may be an item of a basket. So it counts only if some cell still holds the separator, as a quoted basket does.
    """
    if delimiter == options.separator and not any(delimiter in cell for row in rows for cell in row.cells):
        options = options._replace(separator=None)
    return any(layouts.is_header(row.filled, options) for row in rows[:MAX_TITLE_ROWS])


def _splits_into_a_table(lines: list[str], options: Options) -> bool:
    """Return whether splitting the lines at the caller's `separator` gives a header above several columns."""
    rows = [Row(labels_in([line], options), at, at + 1) for at, line in enumerate(lines)]
    if not (rows := [row for row in rows if row.cells]):
        return False
    named, head, body = _as_table(rows, options)
    return len(head) > 1 and (named or heads_numbers(head, body))


def _as_table(rows: list[Row], options: Options) -> tuple[bool, list[str], list[list[str]]]:
    """Return whether a header is recognised by its names, the first row after any titles, and the rows after that.

    The caller's separator is ignored.
    """
    plain = options._replace(separator=None)
    named = header_row(rows, plain, may_skip=True)
    head, *body = [row.cells for row in rows[after_titles(rows, plain) if named is None else named :]]
    return named is not None, head, body
