"""Tells what separates the columns of delimited text, and whether the caller's `separator` was meant as that.

The delimiter stands between the cells of a row. The separator stands between the items in a cell that holds a basket:
in `1,tea;jam` they are the comma and the semicolon. Callers who know pandas' `sep` may pass the one for the other.
`lines` and `rows` are a sample from the start of the file.

An "order" is the id that tells which basket a row belongs to. `ORDER`, `ITEM` and `ITEMS` are the usual names of a
column of orders, of single items, and of whole baskets. A header is "recognised" if it holds such names, or the
columns that the caller named (`options.names`). Rows above it are "titles".
"""

import re
from typing import NamedTuple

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

# The characters that may be the delimiter, apart from the space. That is weaker evidence, since labels hold spaces too.
_MARKS = ",\t;|"
_BY_SUFFIX = {".csv": ",", ".tsv": "\t", ".tab": "\t"}


def find_delimiter(text: Text, lines: list[str], options: Options) -> str:
    """Return the delimiter that the sample shows, which may be a space. Raise if several are equally likely.

    A mark decides if it alone splits out a header. Otherwise the choice is among the "leaders": the marks that occur in
    over half as many lines as the commonest mark does.
    """
    tables = {each: split_rows(lines, each) for each in _MARKS + " "}
    headed = [each for each, rows in tables.items() if _has_a_header(rows, each, options)]
    if len(headed_marks := [each for each in headed if each != " "]) == 1:
        return headed_marks[0]

    evidence = _Evidence.of(text, lines, tables)
    # Half the best share is a round choice: a lower bar leaves more files in doubt, and a higher one guesses more.
    leaders = [mark for mark, share in evidence.shares.items() if share > evidence.best_share / 2]
    if options.separator and options.separator not in evidence.even:
        # Rows of uneven length show that the separator stands between items, as the caller said, and not columns.
        leaders = [mark for mark in leaders if mark != options.separator]

    if leaders:
        return _among_leaders(leaders, evidence, text, first_line=lines[0])
    if options.separator:
        return _with_only_a_separator(options.separator, evidence, text, _splits_into_a_table(lines, options))
    return _with_no_mark(evidence, tables, has_a_header=bool(headed))


class _Evidence(NamedTuple):
    """What a file shows of its delimiter, apart from any header.

    Attributes:
        unquoted: the lines that are not blank, without their quoted parts.
        shares: for each mark, the fraction of those lines that hold it.
        even: the marks that split the lines into rows that are all equally long, as one that never occurs does.
        by_suffix: the mark that the file's suffix stands for, or None.
    """

    unquoted: list[str]
    shares: dict[str, float]
    even: list[str]
    by_suffix: str | None

    @classmethod
    def of(cls, text: Text, lines: list[str], tables: dict[str, list[Row]]) -> "_Evidence":
        """Return the evidence in `lines`. For each mark, `tables` holds the rows that splitting at it gives."""
        unquoted = [re.sub(r'"[^"]*"', "", line).strip() for line in lines if line.strip()]
        return cls(
            unquoted=unquoted,
            shares={mark: sum(mark in line for line in unquoted) / max(len(unquoted), 1) for mark in _MARKS},
            even=[mark for mark in _MARKS if len({len(row.cells) for row in tables[mark]}) == 1],
            by_suffix=next((_BY_SUFFIX[suffix] for suffix in suffixes(text.path) if suffix in _BY_SUFFIX), None),
        )

    @property
    def best_share(self) -> float:
        return max(self.shares.values())


def _among_leaders(leaders: list[str], evidence: _Evidence, text: Text, first_line: str) -> str:
    """Return the one of the marks `leaders` that is the delimiter, or the space. Raise if that stays in doubt."""
    if len(even := [mark for mark in leaders if mark in evidence.even]) == 1:
        leaders = even
    if len(leaders) == 1:
        mark, lines = leaders[0], evidence.unquoted
        # The space is ruled out if the suffix names the mark, or the commonest mark is in over a quarter as many lines
        # as the space is. A quarter is a round choice, and is low because labels hold spaces.
        share_of_space = sum(" " in line for line in lines) / len(lines)
        if evidence.best_share > share_of_space / 4 or mark == evidence.by_suffix:
            return mark
        # A rare mark that is only in the first three lines, the length of a usual title, is taken to be part of one.
        if not any(mark in line for line in lines[3:]):
            return " "
    choices = " or ".join(map(repr, leaders if len(leaders) > 1 else [*leaders, " "]))
    raise ValueError(
        f"cannot tell whether the values in {text.path} are separated by {choices}, "
        f"as in {first_line[:80]!r}; pass delimiter="
    )


def _with_only_a_separator(separator: str, evidence: _Evidence, text: Text, splits_into_a_table: bool) -> str:
    """Return the delimiter of a file in which no mark leads, apart from the caller's `separator`.

    If that splits the lines into a table with a header, it was meant as the delimiter, and this raises if it cannot be
    one. If not, the file has one column, and the result is the mark that splits the fewest lines.
    """
    if not splits_into_a_table:
        return min((mark for mark in _MARKS if mark != separator), key=evidence.shares.__getitem__)
    if len(separator) > 1 or separator in '"\r\n':
        raise ValueError(
            f"separator={separator!r} splits the cells that hold baskets, but in {text.path} it stands "
            "between columns, as only one character can; load the file with pandas, and pass the table"
        )
    return separator


def _with_no_mark(evidence: _Evidence, tables: dict[str, list[Row]], has_a_header: bool) -> str:
    """Return the delimiter of a sample with no mark outside quotes: its values are split by spaces, or one to a line.

    A `.csv` or `.tsv` file of labels is taken to have one to a line, so that "green tea" stays whole. The result is
    then the suffix's mark, which splits nothing. Lines of numbers or a recognised header show that spaces separate.
    So does a sample that gives no rows in `tables` at that mark, as when its first line is broken as CSV.
    """
    lines, mark = evidence.unquoted, evidence.by_suffix
    mostly_numbers = sum(bool(re.fullmatch(r"[\d ]+", line)) for line in lines) > len(lines) / 2
    return " " if mostly_numbers or has_a_header or mark is None or not tables[mark] else mark


def means_the_delimiter(source: str, rows: list[Row], options: Options) -> bool:
    """Return whether a `separator` that is also the file's delimiter was meant as only that, as `sep` is in pandas.

    It was not if the items' cells are quoted baskets, as in `1,"tea,jam"`. But a single label may hold it too, as in
    "salt, fine". Cells that hold it are taken for such labels if orders repeat and the cells do not look like baskets.
    `rows` were split at the separator, and `source` names the file in errors.
    """
    recognised, head, body = _as_table(rows, options)
    # Splitting there gives no table, or not the one whose columns the caller named.
    if len(head) < 2 or (options.names and not recognised):
        return False

    # Find the columns that hold the order's id and the items. If no column of items is known, any may be one.
    orders = [layouts.position_of(source, "order", each, head) for each in options.orders] or named_like(ORDER, head)
    items = named_like(ITEM, head)
    if options.item is not None:
        items = [layouts.position_of(source, "item", options.item, head)]
    columns = items or range(len(head))
    # A column that is named as one of whole baskets needs a real separator.
    if any(at in columns for at in named_like(ITEMS, head) if at not in orders):
        return False

    # If no cell of items holds the separator, it has nothing to split there.
    cells = list(dict.fromkeys(row[at] for row in body for at in columns if at < len(row)))
    if not any(str(options.separator) in cell for cell in cells):
        return True

    # A file with a row for each item repeats its orders, and one with a row for each basket does not.
    ids = [tuple(row[at] for at in orders if at < len(row)) for row in body]
    orders_repeat = bool(orders and items) and len(set(ids)) < len(ids)
    cells_look_like_baskets = likely_separator(cells) == options.separator
    return orders_repeat and not cells_look_like_baskets


def _has_a_header(rows: list[Row], delimiter: str, options: Options) -> bool:
    """Return whether one of the first `rows`, which were split at `delimiter`, is a recognised header.

    If the caller gave a separator, `is_header` accepts one word, such as cart, as the name of a column of baskets. But
    if the rows were split at the separator itself, that word may be an item of a basket. So it counts only if some cell
    still holds the separator, as a quoted basket does.
    """
    if delimiter == options.separator and not any(delimiter in cell for row in rows for cell in row.cells):
        options = options._replace(separator=None)
    return any(layouts.is_header(row.filled, options) for row in rows[:MAX_TITLE_ROWS])


def _splits_into_a_table(lines: list[str], options: Options) -> bool:
    """Return whether splitting the lines at the caller's `separator` gives a header above several columns.

    The header must be recognised, or have a word above a column of numbers.
    """
    rows = [Row(labels_in([line], options), at, at + 1) for at, line in enumerate(lines)]
    if not (rows := [row for row in rows if row.cells]):
        return False
    recognised, head, body = _as_table(rows, options)
    return len(head) > 1 and (recognised or heads_numbers(head, body))


def _as_table(rows: list[Row], options: Options) -> tuple[bool, list[str], list[list[str]]]:
    """Return whether a header is recognised by its names, the first row after any titles, and the rows after that.

    The caller's separator is ignored.
    """
    plain = options._replace(separator=None)
    header_at = header_row(rows, plain, may_skip=True)
    head, *body = [row.cells for row in rows[after_titles(rows, plain) if header_at is None else header_at :]]
    return header_at is not None, head, body
