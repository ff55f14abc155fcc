"""The errors for data that does not fit the layout in which it was read, each with the argument that settles it."""

import re
from typing import Any

import numpy as np

from jndpp.data.cells import quantity
from jndpp.data.entries import Coded, Entries
from jndpp.data.names import DETAIL, ITEM, QUANTITY, TOTAL, named
from jndpp.data.table import Options, Table, shown

_NO_ITEM = re.compile(r"\d+[.,]\d+|(\d{4}-\d\d-|\d\d?[/.]\d\d?[/.])\d\d.*|#[^\W\d].*|(?i:total(:.*)?)")


def unclear(table: Table) -> ValueError:
    start = [*filter(None, [table.header]), *table.head][:2]
    return ValueError(
        f"cannot tell how {table.source} is laid out: it starts with {' and then '.join(map(shown, start))}. Pass "
        'read_baskets order= and item= for two columns with a line an item, layout="rows" for a basket a row, item= '
        'and separator= for a basket in one cell, or layout="counts" for a column an item.'
    )


def require_present(table: Table, options: Options, what: str, rows: np.ndarray) -> None:
    if len(rows) and not options.drop:
        raise ValueError(
            f"{table.source} has a missing {what} in {table.where(int(rows[0]))}, and {len(rows):,} in all; pass "
            'errors="drop" to drop and count them, or read_baskets missing=() if such a mark is meant as it stands'
        )


def require_single_items(table: Table, options: Options, entries: Entries, whole: list[Any], num_rows: int) -> None:
    """Raise if the labels may be whole baskets, or if the `whole` cells of a long table were split in error."""
    separator, one_a_basket = options.separator, 1 < entries.num_baskets >= 0.95 * num_rows
    if separator:
        is_also_the_delimiter = separator == table.delimiter != options.delimiter and not one_a_basket
        if is_also_the_delimiter and (cell := next((cell for cell in whole if separator in cell), None)):
            raise ValueError(
                f"separator={separator!r} is the delimiter of {table.source}, and is also in the cell {cell[:60]!r}; "
                f"pass delimiter={separator!r} in its place, or as well to split such cells"
            )
    elif separator is None:
        labels, alone = set(entries.values), one_a_basket and len(entries.codes) <= num_rows
        for label in filter(re.compile("[,;| ]").search, map(str, entries.values)):
            mark = next((mark for mark in ",;|" if mark in label), " ")
            are_labels = [part.strip() in labels for part in label.split(mark)]
            is_list = mark != " " or any(are_labels) or label.replace(" ", "").isdigit()
            if (alone and is_list) or (whole and mark != " " and all(are_labels)):
                raise ValueError(
                    f"{table.source} has labels such as {label[:60]!r}, which may be whole baskets; pass read_baskets "
                    f'separator={mark!r} to split them, or separator="" if they are labels'
                )


def _maybe_a_title(table: Table) -> ValueError:
    return table.error(
        0,
        f"is {shown(table.head[0])}, which shares nothing with the rest; pass skip_rows= the number of lines above the "
        "data, which is 0 if this is data, or order= and item= if it names the columns",
    )


def require_no_header(table: Table, options: Options, orders: Coded, items: Coded) -> None:
    """Raise if the first line of a long table, whose columns were given by position, is unlike the others."""
    if table.delimiter and options.skip_rows is None and len(orders.codes) > 1 and orders.codes[:2].min() >= 0:
        shapes = {re.sub(r"\d+", "0", orders.values[code]) for code in orders.codes[:2]}
        if len(shapes) > 1 and all(codes[0] not in codes[1:] for codes in (orders.codes, items.codes)):
            raise _maybe_a_title(table)


def require_baskets(table: Table, options: Options, entries: Entries) -> None:
    """Raise if rows that no header describes may be a table, or may hold a title, ids or prices.

    Rows that the caller or the lists of JSON declare to be baskets are doubted only on better evidence.
    """
    declared = options.layout == "rows" or not (table.delimiter or table.header)
    sizes = np.bincount(entries.owners)
    is_even = np.bincount(sizes).max() > 0.9 * len(sizes)
    if is_even and not declared and not (options.separator and sizes.max() > 1):
        raise unclear(table)
    if table.delimiter and table.header is None and options.skip_rows is None:
        first, below = np.split(entries.codes, sizes[:1])
        if _are_disjoint(first, below) and (not declared or _repeats(below)):
            raise _maybe_a_title(table)
    if options.order is None:
        _require_no_ids(table, options, entries, declared)
    labels = Coded(entries.codes, entries.values)
    if not declared and (odd := labels.each(lambda label: bool(_NO_ITEM.fullmatch(str(label))))).any():
        problem = f"holds {labels.at(odd.argmax())!r}, which looks like a price, a date, a comment or a total"
        raise table.error(entries.owners[odd.argmax()], f'{problem}; remove it, or pass layout="rows" if it is an item')


def _require_no_ids(table: Table, options: Options, entries: Entries, declared: bool) -> None:
    """Raise if the first column shares nothing with the rest, or only ever counts up."""
    starts = np.diff(entries.owners, prepend=-1) > 0
    firsts, rest = Coded(entries.codes[starts], entries.values), entries.codes[~starts]
    counts_up = len(firsts.codes) > 4 and (np.diff(firsts.each(quantity, np.nan)) > 0).all()
    are_ids = len(rest) and (counts_up or _are_disjoint(firsts.codes, rest))
    if declared:
        are_ids = are_ids and entries.num_baskets > 2 and np.bincount(entries.owners).min() > 1
    if options.layout:
        are_ids = are_ids and _repeats(rest) and not _repeats(firsts.codes)
    if are_ids:
        raise ValueError(
            f"the first column of {table.source}, with values such as {firsts.at(0)!r}, is unlike the rest; pass "
            'read_baskets order=0 if it names the baskets, or order=[] and layout="rows" if it holds items. For a '
            "line an item, pass order= and item=, as in order=0, item=1."
        )


def _are_disjoint(codes: np.ndarray, others: np.ndarray) -> bool:
    return not np.isin(codes, others, kind="table").any()


def _repeats(codes: np.ndarray) -> bool:
    return np.bincount(codes, minlength=1).max() > 1


def without_totals(
    table: Table, options: Options, bought: dict[int, tuple[np.ndarray, np.ndarray]], num_rows: int, others: list[int]
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Return the rows and amounts of each column, less any total by name and sum. Raise if another is no item."""
    sums, sizes = np.zeros((2, num_rows))
    for rows, amounts in bought.values():
        sums[rows] += amounts
        sizes[rows] += 1
    items, totals = {}, named(TOTAL, table.names)
    details = named(DETAIL, table.names) + named(ITEM, table.names) + named(QUANTITY, table.names)
    for at, (rows, amounts) in bought.items():
        of_the_rest = (sums[rows] - amounts, sizes[rows] - 1)
        adds_up = len(rows) == np.count_nonzero(sizes) and any(np.allclose(amounts, each) for each in of_the_rest)
        if at in totals and adds_up:
            continue
        is_odd = (amounts % 1).any() or (amounts.max() > 1 and (adds_up or len(rows) == num_rows))
        if (at in totals + details and amounts.max() > 1) or (is_odd and options.layout is None):
            name, left_out = table.names[at], [table.names[each] for each in others]
            raise ValueError(
                f"the column {name!r} of {table.source} looks like a total, a price or an id, and not like counts of "
                f"an item; pass read_baskets order={[*left_out, name] if left_out else name!r} to leave it out, "
                f"order={left_out} to keep it, or order= and item= for a line an item"
            )
        items[at] = rows, amounts
    return items
