"""Telling what separates the columns of delimited text, and whether the caller's `separator` means that."""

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
    tables = {each: split_rows(lines, each) for each in ",\t;| "}
    headed = [each for each, rows in tables.items() if _has_a_header(rows, each, options)]
    # A header that also splits at its spaces is no evidence for them.
    if len(marks := [each for each in headed if each != " "]) == 1:
        return marks[0]
    bare = [re.sub(r'"[^"]*"', "", line).strip() for line in lines if line.strip()]
    shares = {each: sum(each in line for line in bare) / max(len(bare), 1) for each in ",\t;|"}
    usual = next((_BY_SUFFIX[suffix] for suffix in suffixes(text.path) if suffix in _BY_SUFFIX), None)
    best = max(shares.values())
    leaders = [each for each, share in shares.items() if share > best / 2]
    gives_a_table = {each: len({len(row.cells) for row in rows}) == 1 for each, rows in tables.items()}
    if options.separator:  # It splits cells, so it is no evidence for the delimiter. One column needs none.
        leaders = [each for each in leaders if each != options.separator or gives_a_table[each]]
        if not leaders and _splits_into_a_table(lines, options):
            if len(options.separator) > 1 or options.separator in '"\r\n':
                raise ValueError(
                    f"separator={options.separator!r} splits the cells that hold baskets, but in {text.path} it stands "
                    "between columns, as only one character can; load the file with pandas, and pass the table"
                )
            return options.separator
        if not leaders:
            return min((each for each in ",\t;|" if each != options.separator), key=shares.__getitem__)
    if not leaders:
        numbers = sum(bool(re.fullmatch(r"[\d ]+", line)) for line in bare) > len(bare) / 2
        return " " if numbers or headed or usual is None or not tables[usual] else usual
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
    """Whether a `separator` that is also the file's delimiter was meant as only that, as `sep` is in pandas.

    It was not if the items' cells are quoted baskets. A label of a line may hold it too, as in "salt, fine".
    """
    named, head, body = _as_table(rows, options)
    if len(head) < 2 or (options.names and not named):
        return False
    orders = [layouts.position_of(source, "order", each, head) for each in options.orders] or named_like(ORDER, head)
    items = named_like(ITEM, head)
    if options.item is not None:
        items = [layouts.position_of(source, "item", options.item, head)]
    columns = items or range(len(head))
    if any(at in columns for at in named_like(ITEMS, head) if at not in orders):
        return False
    cells = list(dict.fromkeys(row[at] for row in body for at in columns if at < len(row)))
    if not any(str(options.separator) in cell for cell in cells):
        return True
    keys = [tuple(row[at] for at in orders if at < len(row)) for row in body]
    return bool(orders and items) and len(set(keys)) < len(keys) and likely_separator(cells) != options.separator


def _has_a_header(rows: list[Row], delimiter: str, options: Options) -> bool:
    """Split at the separator, a basket that holds a word such as cart is no header, unless cells are quoted baskets."""
    if delimiter == options.separator and not any(delimiter in cell for row in rows for cell in row.cells):
        options = options._replace(separator=None)
    return any(layouts.is_header(row.filled, options) for row in rows[:MAX_TITLE_ROWS])


def _splits_into_a_table(lines: list[str], options: Options) -> bool:
    """Whether the `separator` alone gives a header and its columns."""
    rows = [Row(labels_in([line], options), at, at + 1) for at, line in enumerate(lines)]
    if not (rows := [row for row in rows if row.cells]):
        return False
    named, head, body = _as_table(rows, options)
    return len(head) > 1 and (named or heads_numbers(head, body))


def _as_table(rows: list[Row], options: Options) -> tuple[bool, list[str], list[list[str]]]:
    """With no regard to the separator: whether a header is known by its names, the first row, and the others."""
    plain = options._replace(separator=None)
    named = header_row(rows, plain, True)
    head, *body = [row.cells for row in rows[after_titles(rows, plain) if named is None else named :]]
    return named is not None, head, body
