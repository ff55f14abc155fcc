"""From a `Table` to baskets, in one of three layouts.

    long                rows                counts
    order  item         tea  jam            order  tea  jam  egg
    1      tea          egg                 1      1    1    0
    1      jam                              2      0    0    1
    2      egg

A cell of items may hold several, so a column of baskets is a long table that needs no orders. The caller chooses the
layout, or else the header does, and what does not fit it is an error.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jndpp.data import columns, misfits, values
from jndpp.data.cells import are_baskets, is_empty, quantity
from jndpp.data.entries import Coded, Entries, as_labels
from jndpp.data.labels import sort_key
from jndpp.data.names import INDEX, ORDER, SLOT, TOTAL, UNNAMED, named, numbered, simplified
from jndpp.data.table import Options, Table

LAYOUTS = ("long", "rows", "counts")


def to_entries(table: Table, options: Options) -> Entries:
    names = table.names
    order = [columns.position(table, "order", wanted) for wanted in options.orders]
    if (item := columns.item_column(table, options, order)) is not None:
        return _long(table, options, order, item)
    first = named(INDEX, names[:1])
    if options.order is None:
        order = named(ORDER, names) or first
    # An unnamed index never holds items, while a column named id does if the caller leaves it in.
    others = sorted({*order, *table.index, *(at for at in first if simplified(names[at]) != "id")})
    if options.layout == "counts" or (options.layout is None and table.header and _has_counts(table, others)):
        return _counts(table, options, others)
    return _rows(table, options, others)


def are_counts(rows: Iterable[Sequence[Any]]) -> bool:
    """Return whether a third of the cells are as small as the quantities in a basket usually are, as few ids are."""
    small = [quantity(cell) <= 3 for row in rows for cell in row if not is_empty(cell)]
    return 3 * sum(small) >= len(small) > 0


def _has_counts(table: Table, others: list[int]) -> bool:
    rows = [[cell for at, cell in enumerate(row) if at not in others and not is_empty(cell)] for row in table.head]
    if numbered(SLOT, table.names) or numbered(UNNAMED, table.names):  # Unlike item numbers, counts repeat in a row.
        is_counts = any(len(set(map(str, row))) < len(row) or isinstance(row[0], bool) for row in rows if row)
        return is_counts and are_counts(rows)
    return len(table.names) - len(others) > 1 and are_counts(rows)


def _long(table: Table, options: Options, order: list[int], item: int) -> Entries:
    has_lists = options.separator is None and are_baskets(table.first_cells(item))
    order = order or columns.order_columns(table, options, item, has_lists or bool(options.separator))
    counted = columns.quantity_column(table, options, [*order, item])
    items, *keys = table.columns([item, *order, *counted])
    num_rows = len(items.codes)
    rows, is_whole = np.arange(num_rows - _ends_in_a_total(keys[: len(order)]), dtype=np.int32), np.ones(num_rows, bool)
    if counted:
        amounts = values.as_amounts(table, options, keys.pop(), table.names[counted[0]])
        rows, is_whole = rows[~(amounts[rows] <= 0)], ~np.isnan(amounts)

    keys = [values.as_orders(table, options, key) for key in keys]
    if table.header is None and keys:
        misfits.require_no_header(table, options, keys[0], items)
    owners = _owners(keys, num_rows, options.sort)
    misfits.require_present(table, options, "order", rows[owners[rows] < 0])

    lines, labels = values.split(table, options, items.select(rows), rows, has_lists)
    labels = values.as_items(table, options, labels, lines)
    misfits.require_present(table, options, "value (blank, or a mark such as NULL)", lines[labels.codes < 0])
    kept = (labels.codes >= 0) & ((owners >= 0) & is_whole)[lines]

    # An order is a basket if it has an item left, or an empty list.
    is_basket, with_items = np.zeros(num_rows + 1, bool), owners[lines[kept]]
    is_basket[with_items] = True
    if lines is not rows:
        is_basket[owners[rows[~np.isin(rows, lines, kind="table")]]] = True
    numbers = np.cumsum(is_basket[:-1], dtype=np.int32) - 1
    entries = Entries(numbers[with_items], *labels.select(kept), int(is_basket[:-1].sum()), True)
    misfits.require_single_items(table, options, entries, items.values, len(rows))
    return entries._replace(num_missing=int((~kept).sum()))


def _rows(table: Table, options: Options, others: list[int]) -> Entries:
    sizes, coded = table.cells()
    rows = np.repeat(np.arange(len(sizes)), sizes)
    positions = np.arange(len(rows)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    coded = coded.map(lambda cell: None if cell in (options.missing or ()) else cell)
    slots = numbered(SLOT, table.names) if table.header else []
    if slots and options.order is None:
        others = others + columns.beside_the_slots(table, slots)
    kept = (coded.codes >= 0) & ~np.isin(positions, others)
    rows, coded = rows[kept], coded.select(kept)
    kept = ~values.padding(table, options, coded, rows)
    rows, labels = values.split(table, options, coded.select(kept), rows[kept], False)
    labels = values.as_items(table, options, labels, rows)
    misfits.require_present(table, options, "value (a mark such as NULL)", rows[labels.codes < 0])
    kept = labels.codes >= 0
    entries = Entries(rows[kept], *labels.select(kept), len(sizes), True, num_missing=int((~kept).sum()))
    misfits.require_single_items(table, options, entries, [], len(sizes))
    if len(entries.codes) and not slots:
        misfits.require_baskets(table, options, entries)
    return entries


def _counts(table: Table, options: Options, others: list[int]) -> Entries:
    names = table.names
    positions = [at for at in range(len(names)) if at not in others]
    read = iter(table.columns([*others, *positions]))
    ends_in_a_total = _ends_in_a_total([next(read) for _ in others])
    bought, num_rows = {}, 0
    for at, column in zip(positions, read, strict=True):
        amounts = column.each(lambda cell: 0 if cell in (options.missing or ()) else quantity(cell), 0.0)
        if not (is_valid := (amounts >= 0) & (amounts < np.inf)).all():
            cell = column.at(row := int(is_valid.argmin()))
            raise table.error(
                row,
                f"holds {cell!r} under {names[at]!r}, which is not a quantity of 0 or more; pass read_baskets "
                f"order={[names[each] for each in (*others, at)]} to leave out that column, missing={cell!r} if it "
                "stands for an empty cell, or order= and item= for a line an item",
            )
        amounts = amounts[: len(amounts) - ends_in_a_total]
        num_rows = len(amounts)
        if amounts.any():
            bought[at] = np.flatnonzero(amounts), amounts[amounts > 0]
    if not isinstance(options.order, list | tuple):
        bought = misfits.without_totals(table, options, bought, num_rows, others)
    labels = as_labels(table.source, Coded(np.arange(len(bought)), [names[at] for at in bought]))
    if (labels.codes < 0).any():
        raise ValueError(f"{table.source} has a column of counts with no name; pass its position in order=")
    owners = [np.zeros(0, int), *(rows for rows, _ in bought.values())]
    codes = np.repeat(labels.codes, list(map(len, owners[1:])))
    texts = list(map(str, labels.values)) if table.delimiter else labels.values  # Without a header, they are positions.
    return Entries(np.concatenate(owners), codes, texts, num_rows, True)


def _ends_in_a_total(keys: list[Coded]) -> bool:
    """Return whether the last row, and no other, has a word such as Total in place of its order."""
    return any(len(key.codes) and named(TOTAL, [key.at(-1)]) and key.codes[-1] not in key.codes[:-1] for key in keys)


def _owners(keys: list[Coded], num_rows: int, sort: bool) -> np.ndarray:
    """Return for each row a number below `num_rows` that its order's rows share and sorts the orders, or else -1."""
    if not keys:
        return np.arange(num_rows)
    codes, orders = keys[0]
    if sort:
        return np.append(np.argsort(sorted(range(len(orders)), key=lambda at: sort_key(orders[at]))), -1)[codes]
    for key in keys[1:]:
        pairs = np.unique(codes.astype(np.int64) << 32 | key.codes, return_inverse=True)[1]
        codes = np.where((codes < 0) | (key.codes < 0), -1, pairs)
    firsts = np.full(codes.max(initial=0) + 2, num_rows, np.int32)
    np.minimum.at(firsts, codes, np.arange(num_rows, dtype=np.int32))
    firsts[-1] = -1
    return firsts[codes]
