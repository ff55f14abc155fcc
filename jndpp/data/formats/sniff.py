"""Finding a file's delimiter, where its data starts and its layout, from its first lines."""

import csv
import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from jndpp.data import layouts
from jndpp.data.cells import MISSING_MARKS, are_lists, likely_separator, parse_list, quantity
from jndpp.data.containers import suffixes
from jndpp.data.layouts import Options, Plan
from jndpp.data.lines import warn_of_ids
from jndpp.data.names import ITEM, ITEMS, ORDER, are_numbered, first_slot, named_like, names_baskets
from jndpp.data.text import COMMENT, MAYBE_COMMENT, Text, split
from jndpp.numerics.checks import warn

_SAMPLE_LINES = 1000
# A header is looked for in this many rows.
_MAX_TITLE_ROWS = 30
_BY_SUFFIX = {".csv": ",", ".tsv": "\t", ".tab": "\t"}


class Start(NamedTuple):
    """`text` begins at the first row of data. `header` is None if the columns have no names.

    `separator` is the caller's, or None if that turned out to mean the file's delimiter.
    """

    text: Text
    header: list[str] | None
    plan: Plan
    separator: str | None


class _Row(NamedTuple):
    """A row that is not blank, and the lines that come before it and up to its end."""

    cells: list[str]
    before: int
    through: int

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def find_start(text: Text, options: Options, delimiter: str | None, skip_rows: int | None) -> Start:
    skipped, told_delimiter = skip_rows or 0, delimiter is not None
    lines = list(itertools.islice(text.lines(), skipped, skipped + _SAMPLE_LINES))
    while lines and (declared := re.fullmatch(r'\s*(?:"?sep=(.)"?[,;\t ]*|(?:#+|//) .*)?\n?', lines[0], re.IGNORECASE)):
        delimiter, lines, skipped = delimiter or declared[1], lines[1:], skipped + 1
    if lines and lines[0].startswith("```"):
        raise ValueError(f"line {skipped + 1} of {text.path} opens a Markdown block; remove it and the closing line")
    uncommented = [line for line in lines if not COMMENT.match(line)]
    delimiter = delimiter or _delimiter(text, uncommented or lines, options)
    rows = _rows(lines, delimiter)
    if not rows:
        raise ValueError(f"{text.path} holds no baskets, or line {skipped + 1} opens a quote that is never closed")
    source, may_skip = str(text.path), skip_rows is None

    if options.separator == delimiter and not told_delimiter and _means_the_delimiter(source, rows, options):
        options = options._replace(separator=None)

    named = _header_row(rows, options, may_skip)
    if options.layout != "rows":
        _refuse_a_comment_in_a_table(text, rows[named or 0 :], lines, skipped)
    first = named if named is not None else _after_titles(rows, options) if may_skip else 0
    has_heading = may_skip and named is None and _is_heading(rows, first, options)
    first += has_heading
    head, body = rows[first], [row.cells for row in rows[first + 1 :]]
    names = [""] * _lacks_a_corner(head.cells, body) + head.cells
    titled = named is not None or _heads_defaults(names, body) or _heads_lists(names, body, options)
    must_have_header = bool(options.names) or options.layout == "counts"
    if options.layout == "counts" and not options.names and _is_data_of_counts(head.cells, options):
        header, plan = None, layouts.plan_for(source, range(len(head.cells)), [head.cells, *body], options)
    elif titled or must_have_header or (options.layout != "rows" and _heads_numbers(names, body)):
        header, plan = names, layouts.plan_for(source, names, body, options)
        if plan.layout == "rows" and options.layout is None and not titled:
            raise layouts.ambiguous(source, head.cells, body)
    else:
        header, plan = None, _plan_without_header(source, [head.cells, *body], options)
        has_ids = plan.layout == "rows" and options.order is None and warn_of_ids(source, [head.cells, *body])
        if may_skip and not (has_ids or has_heading):
            if plan.layout == "rows":
                _warn_of_a_title(text, rows, first, skipped)
            elif plan.item is not None and options.separator:
                baskets = [row._replace(cells=_labels(row.cells[plan.item :][:1], options)) for row in rows]
                _warn_of_a_title(text, baskets[first:], 0, skipped + rows[first].before)
    skipped += head.before if header is None else head.through
    return Start(dataclasses.replace(text, delimiter=delimiter, skipped=skipped), header, plan, options.separator)


def _rows(lines: list[str], delimiter: str) -> list[_Row]:
    """Up to the first broken one, which the full read will name."""
    reader, rows, before = split(lines, delimiter), [], 0
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if filled := [cell for cell in cells if cell]:
                rows.append(_Row(filled if delimiter == " " else cells, before, reader.line_num))
            before = reader.line_num
    except csv.Error:
        pass
    return rows


def _labels(cells: Iterable[str], options: Options) -> list[str]:
    parts = (part for cell in cells for part in (cell.split(options.separator) if options.separator else [cell]))
    return [part.strip() for part in parts if part.strip()]


def _header_row(rows: list[_Row], options: Options, may_skip: bool) -> int | None:
    """The first row that names columns. With a separator one word is enough, unless the other rows show it as data."""
    for at, row in enumerate(rows[: _MAX_TITLE_ROWS if may_skip else 1]):
        if layouts.is_header(row.filled, options._replace(separator=None)):
            return at
        if layouts.is_header(row.filled, options):
            later = {
                label for each in rows[at + 1 :] if each.cells != row.cells for label in _labels(each.cells, options)
            }
            earlier = _labels((cell for each in rows[:at] for cell in each.cells), options)
            if later.isdisjoint([*earlier, *filter(names_baskets, row.filled)]):
                return at
    return None


def _is_heading(rows: list[_Row], first: int, options: Options) -> bool:
    """Whether a row is a lone word such as Transactions, above baskets that never hold it."""
    (word, *others), later = rows[first].filled, [row.cells for row in rows[first + 1 :]]
    if others or not later or options.names or options.layout in ("long", "counts") or not names_baskets(word):
        return False
    return not any(word in _labels(cells, options) for cells in later) and not _heads_lists(
        rows[first].cells, later, options
    )


def _refuse_a_comment_in_a_table(text: Text, rows: list[_Row], lines: list[str], skipped: int) -> None:
    """It would make the rows uneven, and so a table would pass for rows of baskets."""
    rows = list(itertools.dropwhile(lambda row: MAYBE_COMMENT.match(lines[row.before]), rows))
    comments = [row for row in rows if MAYBE_COMMENT.match(lines[row.before])]
    if not comments:
        return
    table = [row for row in rows if not MAYBE_COMMENT.match(lines[row.before])]
    head, *body = [row.cells for row in table[_after_titles(table, Options()) :]]
    if _heads_numbers(head, body):
        for row in comments:
            if len(row.cells) != len(head) and row.before > table[-len(body) - 1].before:
                raise text.comment_error(skipped + row.before + 1, lines[row.before])


def _as_table(rows: list[_Row], options: Options) -> tuple[bool, list[str], list[list[str]]]:
    """With no regard to the separator: whether a header is known by its names, the first row, and the others."""
    plain = options._replace(separator=None)
    named = _header_row(rows, plain, True)
    head, *body = [row.cells for row in rows[_after_titles(rows, plain) if named is None else named :]]
    return named is not None, head, body


def _means_the_delimiter(source: str, rows: list[_Row], options: Options) -> bool:
    """Whether a `separator` that is also the file's delimiter was meant as only that, as `sep` is in pandas.

    It was not if the items' cells are quoted baskets. A label of a line may hold it too, as in "salt, fine".
    """
    named, head, body = _as_table(rows, options)
    if len(head) < 2 or (options.names and not named):
        return False
    orders = [layouts.position_of(source, "order", each, head) for each in options.orders] or named_like(ORDER, head)
    items = (
        named_like(ITEM, head) if options.item is None else [layouts.position_of(source, "item", options.item, head)]
    )
    columns = items or range(len(head))
    if any(at in columns for at in named_like(ITEMS, head) if at not in orders):
        return False
    cells = list(dict.fromkeys(row[at] for row in body for at in columns if at < len(row)))
    if not any(str(options.separator) in cell for cell in cells):
        return True
    keys = [tuple(row[at] for at in orders if at < len(row)) for row in body]
    return bool(orders and items) and len(set(keys)) < len(keys) and likely_separator(cells) != options.separator


def _splits_into_a_table(lines: list[str], options: Options) -> bool:
    """Whether the `separator` alone gives a header and its columns."""
    rows = [_Row(_labels([line], options), at, at + 1) for at, line in enumerate(lines)]
    if not (rows := [row for row in rows if row.cells]):
        return False
    named, head, body = _as_table(rows, options)
    return len(head) > 1 and (named or _heads_numbers(head, body))


def _delimiter(text: Text, lines: list[str], options: Options) -> str:
    tables = {each: _rows(lines, each) for each in ",\t;| "}
    headed = [
        each
        for each, rows in tables.items()
        if any(layouts.is_header(row.filled, options) for row in rows[:_MAX_TITLE_ROWS])
    ]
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


def _after_titles(rows: list[_Row], options: Options) -> int:
    """The first row after any titles: short rows above a table, or words above numbers or a lone blank line."""
    width, count = Counter(len(row.cells) for row in rows).most_common(1)[0]
    if width > 1 and options.layout != "rows":
        full = (at for at, row in enumerate(rows) if len(row.cells) == width and len(row.filled) > 1)
        first = next(full, len(rows) - 1)
        only_titles_above = first <= _MAX_TITLE_ROWS and all(len(row.filled) == 1 for row in rows[:first])
        if only_titles_above and count >= len(rows) - first > first:
            return first
    wordy = [at for at, row in enumerate(rows) if not all(map(str.isdigit, row.filled))]
    if wordy == list(range(len(wordy))) and 0 < len(wordy) <= min(5, len(rows) / 4) and options.layout != "counts":
        return len(wordy) if layouts.is_ragged([row.filled for row in rows[len(wordy) :]]) else 0
    gaps = [at for at in range(1, len(rows)) if rows[at].before > rows[at - 1].through]
    if len(gaps) != 1 or gaps[0] > 3:
        return 0
    later = {cell for row in rows[gaps[0] :] for cell in row.cells}
    return gaps[0] if all(len(row.filled) == 1 and row.filled[0] not in later for row in rows[: gaps[0]]) else 0


def _lacks_a_corner(head: list[str], body: list[list[str]]) -> bool:
    """Whether the rows are numbered in a column that has no name, as R's write.table leaves them."""
    numbers = [row[0] for row in body if len(row) == len(head) + 1 and row[0].isdigit()]
    all_numbered = 1 < len(body) == len(set(numbers))
    return all_numbered and not any(map(str.isdigit, head)) and (numbers[0] == "1" or are_numbered(head))


def _heads_defaults(names: list[str], body: list[list[str]]) -> bool:
    """Whether the row is a default header. Above nothing but item numbers, 0 1 2 is a basket like the others."""
    if first_slot(names) and body and all(len(row) == len(names) and set(row).isdisjoint(names) for row in body):
        return True
    if not (body and are_numbered(names)):
        return False
    as_wide = all(len(row) == len(names) for row in body)
    return not names[0].isdigit() or (as_wide and any(cell and not cell.isdigit() for row in body for cell in row))


def _heads_lists(names: list[str], body: list[list[str]], options: Options) -> bool:
    """Whether the row has a word above a column of lists."""
    columns = [(name, [row[at] for row in body if at < len(row)]) for at, name in enumerate(names)]
    return options.separator is None and any(
        name and parse_list(name) is None and are_lists(cells) for name, cells in columns
    )


def _is_data_of_counts(cells: list[str], options: Options) -> bool:
    """Whether a row that should name the items repeats numbers instead."""
    counts = [quantity(cell) for at, cell in enumerate(cells) if cell and at not in options.orders]
    return None not in counts and len(set(counts)) < len(counts)


def _heads_numbers(names: list[str], body: list[list[str]]) -> bool:
    """Whether the row has a word above a column of numbers, in a table whose rows are all as long."""
    if not body or any(len(row) != len(names) for row in body):
        return False
    columns = zip(names, zip(*body, strict=True), strict=True)
    return any(quantity(name) is None and any(column) and None not in map(quantity, column) for name, column in columns)


def _plan_without_header(source: str, rows: list[list[str]], options: Options) -> Plan:
    columns = ([row[at] for row in rows if at < len(row)] for at in range(min(len(rows[0]), 50)))
    left_to_us = options.layout is None and options.item is None and not (options.has_quantity or options.separator)
    if options.layout == "long" and options.order is None and options.item is None:
        comes_again = any(row[side] == rows[0][side] for row in rows[1:] if len(row) == 2 for side in (0, 1))
        if not comes_again and not rows[0][0].isdigit():
            raise ValueError(
                f"cannot tell whether {rows[0][:12]} is the header of {source}; pass order= and item= as its names, "
                "or as positions such as order=0, item=1 if there is no header"
            )
    elif left_to_us and not any(map(are_lists, columns)):
        filled = ([cell for cell in row if cell not in ("", *MISSING_MARKS)] for row in rows)
        repeats = sum(len(set(labels)) < len(labels) for labels in filled)
        if not layouts.is_ragged(rows) or repeats > len(rows) / 2:
            raise layouts.ambiguous(source, rows[0], rows[1:])
        options = options._replace(layout="rows")
    return layouts.plan_for(source, range(len(rows[0])), rows, options)


def _warn_of_a_title(text: Text, rows: list[_Row], first: int, skipped: int) -> None:
    """A title and a basket look alike, so neither is assumed in silence."""
    if first:
        warn(
            f"took line {skipped + 1} of {text.path}, {rows[0].filled[:5]}, for a title; "
            "pass skip_rows=0 if it is a basket"
        )
        return
    counts = Counter(cell for row in rows for cell in set(row.filled))
    alone = [all(counts[cell] == 1 for cell in row.filled) for row in rows]
    capitals = [any(cell[:1].isupper() for cell in row.filled) for row in rows]
    stands_out = len(rows) > 2 and capitals[0] and not any(capitals[1:])
    if rows[0].filled and alone[0] and (stands_out or sum(alone) <= max(1, len(rows) / 20) < len(rows) / 5):
        warn(
            f"line {skipped + 1} of {text.path}, {rows[0].filled[:5]}, shares no label with the lines after it, and is "
            f"read as a basket; pass skip_rows={skipped + rows[0].through} if it is a title, "
            f"or skip_rows={skipped} if it is not"
        )
