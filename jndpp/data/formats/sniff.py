"""Finds the delimiter of delimited text, where its data starts and its layout, from its first lines.

The delimiter stands between the cells of a row, and the caller's separator between the items in one cell. A header
names the columns. A title is a row above the header or the data that belongs to neither, and a heading is a lone word
such as Transactions above rows of baskets. A plan (`Plan`) gives the layout and the positions of its columns. `skipped`
counts the lines of the file that come before the sample.
"""

import dataclasses
import itertools
import re
from collections import Counter
from typing import NamedTuple

from jndpp.data import layouts
from jndpp.data.cells import MISSING_MARKS, are_lists
from jndpp.data.formats.delimiter import find_delimiter, means_the_delimiter
from jndpp.data.formats.headers import (
    Row,
    after_titles,
    header_row,
    heads_defaults,
    heads_lists,
    heads_numbers,
    is_data_of_counts,
    is_heading,
    labels_in,
    lacks_a_corner,
    split_rows,
)
from jndpp.data.layouts import Options, Plan
from jndpp.data.lines import warn_of_ids
from jndpp.data.text import COMMENT, MAYBE_COMMENT, Text
from jndpp.numerics.warning import warn

# Every guess here rests on this many lines. It is a round choice: more would see rarer cases, and take longer.
_SAMPLE_LINES = 1000


class Start(NamedTuple):
    """What a reader needs to know about a file of delimited text.

    Attributes:
        text: the file, with its delimiter, and set to skip the lines before the first row of data.
        header: the names of the columns, or None if they have none.
        plan: the layout and the positions of its columns.
        separator: the caller's, or None if there is none or it turned out to mean the file's delimiter.
    """

    text: Text
    header: list[str] | None
    plan: Plan
    separator: str | None


def find_start(text: Text, options: Options, delimiter: str | None, skip_rows: int | None) -> Start:
    """Return how to read the file. `delimiter` and `skip_rows` are the caller's, or None to guess."""
    # Take a sample, and drop from its top any blank lines, comments such as "# note", and Excel's "sep=;", which
    # declares the delimiter.
    skipped, told_delimiter = skip_rows or 0, delimiter is not None
    lines = list(itertools.islice(text.lines(), skipped, skipped + _SAMPLE_LINES))
    while lines and (declared := re.fullmatch(r'\s*(?:"?sep=(.)"?[,;\t ]*|(?:#+|//) .*)?\n?', lines[0], re.IGNORECASE)):
        delimiter, lines, skipped = delimiter or declared[1], lines[1:], skipped + 1
    if lines and lines[0].startswith("```"):
        raise ValueError(f"line {skipped + 1} of {text.path} opens a Markdown block; remove it and the closing line")

    # Split the sample into rows.
    uncommented = [line for line in lines if not COMMENT.match(line)]
    delimiter = delimiter or find_delimiter(text, uncommented or lines, options)
    rows = split_rows(lines, delimiter)
    if not rows:
        raise ValueError(f"{text.path} holds no baskets, or line {skipped + 1} opens a quote that is never closed")
    source, may_skip = str(text.path), skip_rows is None

    # The caller may have passed the delimiter as `separator`.
    if options.separator == delimiter and not told_delimiter and means_the_delimiter(source, rows, options):
        options = options._replace(separator=None)

    # Find `head`, the first row after any titles and heading. `named` is its position if its names show it to be a
    # header. A header that is one cell short, as R writes it, gets a blank name for the column of row numbers.
    named = header_row(rows, options, may_skip)
    if options.layout != "rows":
        _refuse_a_comment_in_a_table(text, rows[named or 0 :], lines, skipped)
    first = named if named is not None else after_titles(rows, options) if may_skip else 0
    has_heading = may_skip and named is None and is_heading(rows, first, options)
    first += has_heading
    head, body = rows[first], [row.cells for row in rows[first + 1 :]]
    names = [""] * lacks_a_corner(head.cells, body) + head.cells

    # Decide whether `head` is a header, and plan the layout. `titled` says that it clearly is one. A word above a
    # column of numbers is weaker evidence, and is not enough if the layout is then guessed to be rows.
    titled = named is not None or heads_defaults(names, body) or heads_lists(names, body, options)
    must_have_header = bool(options.names) or options.layout == "counts"
    if options.layout == "counts" and not options.names and is_data_of_counts(head.cells, options):
        header, plan = None, layouts.plan_for(source, range(len(head.cells)), [head.cells, *body], options)
    elif titled or must_have_header or (options.layout != "rows" and heads_numbers(names, body)):
        header, plan = names, layouts.plan_for(source, names, body, options)
        if plan.layout == "rows" and options.layout is None and not titled:
            raise layouts.ambiguous(source, head.cells, body)
    else:
        header, plan = None, _plan_without_header(source, [head.cells, *body], options)
        # Without a header, ids or a title would be read as items, so warn if there seem to be any.
        has_ids = plan.layout == "rows" and options.order is None and warn_of_ids(source, [head.cells, *body])
        if may_skip and not (has_ids or has_heading):
            if plan.layout == "rows":
                _warn_of_a_title(text, rows, first, skipped)
            elif plan.item is not None and options.separator and not first:
                baskets = [row._replace(cells=labels_in(row.cells[plan.item :][:1], options)) for row in rows]
                _warn_of_a_title(text, baskets, first, skipped)

    # The data starts at `head`, or just after it if it is the header.
    skipped += head.before if header is None else head.through
    text = dataclasses.replace(text, delimiter=delimiter, skipped=skipped)
    return Start(text=text, header=header, plan=plan, separator=options.separator)


def _refuse_a_comment_in_a_table(text: Text, rows: list[Row], lines: list[str], skipped: int) -> None:
    """Raise if a line that looks like a comment stands below the header of a table, and has another number of cells.

    It would make the rows uneven, and so the table would pass for rows of baskets. The other rows count as a table if
    they are equally long and have a word above a column of numbers. `rows` were split from `lines`.
    """
    rows = list(itertools.dropwhile(lambda row: MAYBE_COMMENT.match(lines[row.before]), rows))
    comments = [row for row in rows if MAYBE_COMMENT.match(lines[row.before])]
    if not comments:
        return
    table = [row for row in rows if not MAYBE_COMMENT.match(lines[row.before])]
    head, *body = [row.cells for row in table[after_titles(table, Options()) :]]
    if heads_numbers(head, body):
        for row in comments:
            if len(row.cells) != len(head) and row.before > table[-len(body) - 1].before:
                raise text.comment_error(skipped + row.before + 1, lines[row.before])


def _plan_without_header(source: str, rows: list[list[str]], options: Options) -> Plan:
    """Return the plan for `rows` of which the first seems to be data. Raise if that, or the layout, is in doubt."""
    columns = ([row[at] for row in rows if at < len(row)] for at in range(min(len(rows[0]), 50)))
    left_to_us = options.layout is None and options.item is None and not (options.has_quantity or options.separator)
    if options.layout == "long" and options.order is None and options.item is None:
        # The first row may be a header of unusual names, unless it starts with a number or a value of it comes again.
        comes_again = any(row[side] == rows[0][side] for row in rows[1:] if len(row) == 2 for side in (0, 1))
        if not comes_again and not rows[0][0].isdigit():
            raise ValueError(
                f"cannot tell whether {rows[0][:12]} is the header of {source}; pass order= and item= as its names, "
                "or as positions such as order=0, item=1 if there is no header"
            )
    elif left_to_us and not any(map(are_lists, columns)):
        # With nothing to go by, accept only rows of baskets: they differ in length, and at most half repeat a label.
        filled = ([cell for cell in row if cell not in ("", *MISSING_MARKS)] for row in rows)
        repeats = sum(len(set(labels)) < len(labels) for labels in filled)
        if not layouts.is_ragged(rows) or repeats > len(rows) / 2:
            raise layouts.ambiguous(source, rows[0], rows[1:])
        options = options._replace(layout="rows")
    return layouts.plan_for(source, range(len(rows[0])), rows, options)


def _warn_of_a_title(text: Text, rows: list[Row], first: int, skipped: int) -> None:
    """Warn if the rows before `first` were skipped as a title or, where `first` is 0, if the first row may be one.

    A title and a basket look alike, so neither is assumed in silence. The first row is suspect if it shares no label
    with the others, and either it alone has a capitalised label, or there are over five rows and such unshared rows are
    rare: one, or up to 1 in 20. These are round choices between missed titles and false alarms.
    """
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
