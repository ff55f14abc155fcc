"""Tells titles and a header from data, in the first rows of delimited text.

A header names the columns. A title is a row above the header or the data that belongs to neither, such as "Sales,
March". A heading is a lone word such as Transactions above rows of baskets. `rows` is a sample from the start of the
file. `head` or `names` is the row that may be a header, and `body` holds the cells of the rows after it.
"""

import csv
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from jndpp.data import layouts
from jndpp.data.cells import are_lists, parse_list, quantity
from jndpp.data.layouts import Options
from jndpp.data.names import are_numbered, first_slot, names_baskets
from jndpp.data.text import split

# A header is looked for in this many rows. It is a round choice: more allows longer titles, but gives a row of data
# more chances to pass for a header.
MAX_TITLE_ROWS = 30


class Row(NamedTuple):
    """A row that is not blank.

    Attributes:
        cells: its values, without the spaces around them.
        before: how many lines of the sample come before it.
        through: how many lines of the sample there are up to and including its last.
    """

    cells: list[str]
    before: int
    through: int

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def split_rows(lines: list[str], delimiter: str) -> list[Row]:
    """Return the rows of `lines` that are not blank, up to the first broken one, which the full read will report."""
    reader, rows, before = split(lines, delimiter), [], 0
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if filled := [cell for cell in cells if cell]:
                rows.append(Row(filled if delimiter == " " else cells, before, reader.line_num))
            before = reader.line_num
    except csv.Error:
        pass
    return rows


def labels_in(cells: Iterable[str], options: Options) -> list[str]:
    """Return the labels in `cells`, after splitting them at the caller's separator if there is one."""
    parts = (part for cell in cells for part in (cell.split(options.separator) if options.separator else [cell]))
    return [part.strip() for part in parts if part.strip()]


def header_row(rows: list[Row], options: Options, may_skip: bool) -> int | None:
    """Return the position of the first row that is a header by its names, or None.

    Only the first row is tried unless `may_skip` allows titles. With a separator, one word such as Items is enough,
    unless that word or a label above it occurs again below, which shows the row to be data.
    """
    for at, row in enumerate(rows[: MAX_TITLE_ROWS if may_skip else 1]):
        if layouts.is_header(row.filled, options._replace(separator=None)):
            return at
        if layouts.is_header(row.filled, options):
            later = {
                label for each in rows[at + 1 :] if each.cells != row.cells for label in labels_in(each.cells, options)
            }
            earlier = labels_in((cell for each in rows[:at] for cell in each.cells), options)
            if later.isdisjoint([*earlier, *filter(names_baskets, row.filled)]):
                return at
    return None


def is_heading(rows: list[Row], first: int, options: Options) -> bool:
    """Return whether `rows[first]` is a lone word such as Transactions, above baskets that never hold it.

    Above a column of lists such a word is a header instead.
    """
    (word, *others), later = rows[first].filled, [row.cells for row in rows[first + 1 :]]
    if others or not later or options.names or options.layout in ("long", "counts") or not names_baskets(word):
        return False
    comes_again = any(word in labels_in(cells, options) for cells in later)
    return not comes_again and not heads_lists(rows[first].cells, later, options)


def after_titles(rows: list[Row], options: Options) -> int:
    """Return the position of the first row after any titles, or 0 if none are seen.

    Three kinds of title are tried in turn. The limits on their number are round choices: higher ones find longer
    titles, but take more baskets for titles.
    """
    # 1. Rows of one value, above a larger number of rows that all have the most common width.
    width, count = Counter(len(row.cells) for row in rows).most_common(1)[0]
    if width > 1 and options.layout != "rows":
        full = (at for at, row in enumerate(rows) if len(row.cells) == width and len(row.filled) > 1)
        first = next(full, len(rows) - 1)
        only_titles_above = first <= MAX_TITLE_ROWS and all(len(row.filled) == 1 for row in rows[:first])
        if only_titles_above and count >= len(rows) - first > first:
            return first
    # 2. A few rows with words, above baskets that hold only item numbers.
    wordy = [at for at, row in enumerate(rows) if not all(map(str.isdigit, row.filled))]
    if wordy == list(range(len(wordy))) and 0 < len(wordy) <= min(5, len(rows) / 4) and options.layout != "counts":
        return len(wordy) if layouts.is_ragged([row.filled for row in rows[len(wordy) :]]) else 0
    # 3. Up to three rows of one value that never occurs again, above the only run of blank lines between rows.
    gaps = [at for at in range(1, len(rows)) if rows[at].before > rows[at - 1].through]
    if len(gaps) != 1 or gaps[0] > 3:
        return 0
    later = {cell for row in rows[gaps[0] :] for cell in row.cells}
    return gaps[0] if all(len(row.filled) == 1 and row.filled[0] not in later for row in rows[: gaps[0]]) else 0


def lacks_a_corner(head: list[str], body: list[list[str]]) -> bool:
    """Return whether the header is one cell short since the rows start with their number, as R's write.table has it."""
    numbers = [row[0] for row in body if len(row) == len(head) + 1 and row[0].isdigit()]
    all_numbered = 1 < len(body) == len(set(numbers))
    return all_numbered and not any(map(str.isdigit, head)) and (numbers[0] == "1" or are_numbered(head))


def heads_defaults(names: list[str], body: list[list[str]]) -> bool:
    """Return whether `names` is a header of numbered columns, such as item 1, item 2 or V1, V2 or 0, 1.

    Above nothing but item numbers, 0 1 2 is a basket like the others.
    """
    if first_slot(names) and body and all(len(row) == len(names) and set(row).isdisjoint(names) for row in body):
        return True
    if not (body and are_numbered(names)):
        return False
    as_wide = all(len(row) == len(names) for row in body)
    return not names[0].isdigit() or (as_wide and any(cell and not cell.isdigit() for row in body for cell in row))


def heads_lists(names: list[str], body: list[list[str]], options: Options) -> bool:
    """Return whether `names` has a word above a column of lists. With a separator, lists are not looked for."""
    columns = [(name, [row[at] for row in body if at < len(row)]) for at, name in enumerate(names)]
    return options.separator is None and any(
        name and parse_list(name) is None and are_lists(cells) for name, cells in columns
    )


def heads_numbers(names: list[str], body: list[list[str]]) -> bool:
    """Return whether `names` has a word above a column of numbers, in a table whose rows are all as long."""
    if not body or any(len(row) != len(names) for row in body):
        return False
    columns = zip(names, zip(*body, strict=True), strict=True)
    return any(quantity(name) is None and any(column) and None not in map(quantity, column) for name, column in columns)


def is_data_of_counts(cells: list[str], options: Options) -> bool:
    """Return whether the first row of a table of counts is data: it holds only quantities, and repeats one of them.

    A header may consist of numbers too, but would not name an item twice.
    """
    counts = [quantity(cell) for at, cell in enumerate(cells) if cell and at not in options.orders]
    return None not in counts and len(set(counts)) < len(counts)
