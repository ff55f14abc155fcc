"""Tells from the names of a table's columns and a sample of its rows how it lays out baskets, or raises if unclear.

An order is what identifies a basket, such as an invoice number. The layouts are:

- long: a row, also called a line, for each item of each order, with a column for the order and one for the item.
- cells: one column has a whole basket in each cell.
- rows: a basket in each row, with an item in each cell. Columns named item 1, item 2 and so on are called slots.
- counts: a basket in each row and a column for each item, which holds quantities or booleans.

Throughout, `source` is what messages call the table, `names` are the names of its columns, and `rows` is the sample.
`order`, `item` and `left_out` are positions of columns, the last of those that hold no items.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jndpp.data.cells import MISSING_MARKS, are_lists, quantity
from jndpp.data.names import (
    ITEM,
    ITEMS,
    ORDER,
    QUANTITY,
    are_numbered,
    are_slots,
    first_slot,
    is_key,
    is_total,
    named_like,
    names_baskets,
    row_numbers,
    simplified,
)
from jndpp.data.subsets import is_collection
from jndpp.numerics.warning import warn

# The layouts that the caller can ask for. "cells" follows from the data or from `separator`.
LAYOUTS = ("long", "rows", "counts")


class Options(NamedTuple):
    """The arguments of `read_baskets` that describe a table, with None for those that were not passed.

    Columns are given by name or position. A `separator` or `quantity` of "" says that there is none, so none is
    guessed.
    """

    layout: str | None = None
    order: Any = None
    item: Any = None
    separator: str | None = None
    quantity: Any = None
    missing: tuple[str, ...] | None = None

    @property
    def orders(self) -> list[Any]:
        return [] if self.order is None else list(self.order) if isinstance(self.order, list | tuple) else [self.order]

    @property
    def names(self) -> list[str]:
        """The columns that the caller gave by name and not by position."""
        return [name for name in (*self.orders, self.item, self.quantity) if isinstance(name, str) and name]

    @property
    def has_quantity(self) -> bool:
        return self.quantity not in (None, "")


class Plan(NamedTuple):
    """A layout and the positions of its columns.

    Attributes:
        layout: one of `LAYOUTS`, or `"cells"` where the `item` column holds a basket in each cell.
        order: the columns that name the order. For rows and counts, all that hold no items.
        item: the column of items in a long table, or of baskets for cells; otherwise None.
        quantity: the column of quantities in a long table, if it has one.
    """

    layout: str
    order: tuple[int, ...] = ()
    item: int | None = None
    quantity: int | None = None


def is_header(cells: Sequence[Any], options: Options) -> bool:
    """Return whether a row holds all the column names that the caller gave or, if there are none, the usual ones.

    The usual ones are an order and an item, or slots. With a `separator`, one word such as Transactions is enough.
    """
    if options.names:
        return set(map(simplified, options.names)) <= set(map(simplified, cells))
    if options.separator and any(names_baskets(cell) for cell in cells if options.separator not in str(cell).strip()):
        return True
    has_items = named_like(ITEM, cells) or named_like(ITEMS, cells)
    orders = set(named_like(ORDER, cells))
    return len(cells) > 1 and (bool(orders and set(has_items) - orders) or are_slots(cells))


def plan_for(
    source: str, names: Sequence[Any], rows: Sequence[Sequence[Any]], options: Options, index: Sequence[int] = ()
) -> Plan:
    """Return the layout of a table and the roles of its columns. What the caller named wins over any guess.

    The columns at `index` hold a pandas index. They may be the order or the item of a line, and are otherwise left out.
    """
    order = tuple(position_of(source, "order", wanted, names) for wanted in options.orders)
    item = None if options.item is None else position_of(source, "item", options.item, names)
    if item in order:
        raise ValueError(f"order and item both name the column {names[order[order.index(item)]]!r} of {source}")
    layout = options.layout or ("long" if options.has_quantity else None)
    # Try cells first, then a long table, and last rows or counts.
    column = None if layout == "counts" else _basket_column(source, names, rows, options, order, item, index)
    if column is not None:
        if options.has_quantity:
            raise ValueError(
                f"quantity needs a line an item, but {source} has a basket in each cell of {names[column]!r}"
            )
        return Plan("cells", order or _order_of_split_lines(names, rows, options, column), column)
    has_long_names = named_like(ITEM, names) and (order or named_like(ORDER, names))
    if layout == "long" or (layout is None and (item is not None or has_long_names)):
        return _long_plan(source, names, options, order, item)
    # Rows and counts are planned without the index, and the positions are then mapped back to the whole table.
    own = [at for at in range(len(names)) if at not in index]
    if index:
        names, rows = [names[at] for at in own], [[row[at] for at in own] for row in rows]
    plan = _wide_plan(source, names, rows, options, tuple(own.index(at) for at in order if at in own))
    return plan._replace(order=(*(own[at] for at in plan.order), *index))


def _order_of_split_lines(
    names: Sequence[Any], rows: Sequence[Sequence[Any]], options: Options, column: int
) -> tuple[int, ...]:
    """Return the order column by which to merge the rows of a table of cells, or () if each row is its own basket.

    A long table keeps its orders when `separator` splits its items further, or splits nothing. So the one column named
    like an order is returned if `column`, which is being split, is named like a single item or never holds the
    separator.
    """
    keys = [at for at in named_like(ORDER, names) if at != column]
    if not options.separator or options.order is not None or len(keys) != 1:
        return ()
    splits = any(options.separator in str(row[column]) for row in rows if column < len(row))
    return (keys[0],) if column in named_like(ITEM, names) or not splits else ()


def _wide_plan(
    source: str, names: Sequence[Any], rows: Sequence[Sequence[Any]], options: Options, order: tuple[int, ...]
) -> Plan:
    """Return the plan for a table of rows or counts, whose `order` lists all the columns that hold no items."""
    keys = named_like(ORDER, names)
    if options.order is None and names:
        order = tuple(keys) if len(keys) == 1 else (0,) * is_key(names[0])
    left_out = tuple(sorted({*order, *row_numbers(names)}))
    layout = options.layout or _rows_or_counts(source, names, rows, left_out, options)
    if layout == "rows" and options.order is None:
        left_out = tuple(sorted({*left_out, *_before_the_slots(names, rows)}))
    # A first column of numbers that never repeat may be ids. Up to three rows, a round choice, are too few to tell.
    if layout == "counts" and not left_out and len(rows) > 3 and options == Options():
        firsts = [quantity(row[0]) for row in rows if row]
        if None not in firsts and len(set(firsts)) == len(firsts):
            raise ValueError(
                f"the column {names[0]!r} of {source} never repeats a value, so it may number the orders; pass "
                f'order={names[0]!r} if it does, or layout="counts" if it is an item'
            )
    # If the caller passed a list of columns to leave out, totals are not looked for.
    if layout == "counts" and not isinstance(options.order, list | tuple):
        left_out += _totals(source, names, rows, left_out)
    return Plan(layout, left_out)


def _before_the_slots(names: Sequence[Any], rows: Sequence[Sequence[Any]]) -> list[int]:
    """Return the columns ahead of the slots that hold no items.

    A column does hold items if it is named like an item, or shares a word that is no quantity with the slots.
    """
    if not (first := first_slot(names)):
        return []
    words = {str(cell) for row in rows for cell in row[first:] if quantity(cell) is None}
    with_items = {at for row in rows for at, cell in enumerate(row[:first]) if str(cell) in words}
    return [at for at in range(first) if at not in with_items and at not in named_like(ITEM, names)]


def _rows_or_counts(
    source: str, names: Sequence[Any], rows: Sequence[Sequence[Any]], left_out: tuple[int, ...], options: Options
) -> str:
    """Return "rows" or "counts", whichever the columns that are not `left_out` look like. Raise if neither is clear."""
    if marks := options.missing:
        rows = [[None if isinstance(cell, str) and cell in marks else cell for cell in row] for row in rows]
    cells = [[cell for position, cell in enumerate(row) if position not in left_out] for row in rows]
    if are_slots(names) or (are_numbered(names) and _is_padded(cells)):
        return "rows"
    counts = [quantity(cell) for row in cells for cell in row]
    if counts and None not in counts and _has_small_counts(counts) and len(names) - len(left_out) > 1:
        return "counts"
    # Counts with a column of text and some blanks could pass for rows, so that is ruled out first, unless the table is
    # padded as rows are and has no zeros.
    has_zeros = any(quantity(cell) == 0 for row in cells for cell in row if cell is not None and str(cell))
    if not _is_padded(cells) or has_zeros:
        _refuse_stray_text(source, names, rows, left_out)
    if is_ragged(cells) or (first_slot(names) and _is_padded(cells)):
        return "rows"
    _refuse_stray_text(source, names, rows, left_out)
    raise ambiguous(source, names, rows)


def _refuse_stray_text(
    source: str, names: Sequence[Any], rows: Sequence[Sequence[Any]], left_out: tuple[int, ...]
) -> None:
    """Raise if the table would be one of counts without its columns that hold text."""
    columns = {at: [row[at] for row in rows if at < len(row)] for at in range(len(names)) if at not in left_out}
    words = {at: [cell for cell in cells if quantity(cell) is None] for at, cells in columns.items()}
    stray, numeric = [at for at in columns if words[at]], [at for at in columns if not words[at]]
    counts = [quantity(cell) for at in numeric for cell in columns[at]]
    if not (stray and len(numeric) > 1 and any(counts) and _has_small_counts(counts)):
        return
    word, others = str(words[stray[0]][0])[:40], [names[at] for at in sorted({*left_out, *stray})]
    raise ValueError(
        f"{source} seems to have a column of counts for each item, but its column {names[stray[0]]!r} holds text such "
        f"as {word!r}; pass read_baskets order={_shown(others) if len(others) > 12 else others} to leave out what is "
        f"no item, or missing={word!r} if that stands for an empty cell. For a line an item, pass order= and item=."
    )


def _long_plan(source: str, names: Sequence[Any], options: Options, order: tuple[int, ...], item: int | None) -> Plan:
    """Return the plan for a long table, finding the columns of the order, item and quantity that were not given."""
    if options.has_quantity:
        counted = [position_of(source, "quantity", options.quantity, names)]
    else:
        counted = [at for at in named_like(QUANTITY, names) if at not in (*order, item) and options.quantity != ""]
    # These columns are no candidates for the order or the item, unless the table has only two.
    spare = (*row_numbers(names), *counted) if len(names) > 2 else ()
    order = order or (_only(source, "order", ORDER, names, (*spare, item)),)
    item = _only(source, "item", ITEM, names, (*spare, *order)) if item is None else item
    return Plan(layout="long", order=order, item=item, quantity=counted[0] if counted else None)


def _basket_column(
    source: str,
    names: Sequence[Any],
    rows: Sequence[Sequence[Any]],
    options: Options,
    order: tuple[int, ...],
    item: int | None,
    index: Sequence[int],
) -> int | None:
    """Return the position of the column that has a basket in each cell, or None. Raise if several are equally likely.

    `index` holds the positions of a pandas index, which is a candidate only where it is named like an item.
    """

    def cells_of(position: int) -> list[Any]:
        return [row[position] for row in rows if position < len(row)]

    def holds_baskets(position: int) -> bool:
        native = any(map(is_collection, cells_of(position)))
        if native and item is not None:
            return True
        return are_lists(cells_of(position)) if native or options.separator is None else bool(options.separator)

    if item is not None:
        return item if holds_baskets(item) else None
    # Find the candidates. Any column could be split at a separator, so those that hold it are preferred.
    free = [at for at in range(len(names)) if at not in (*order, *row_numbers(names))]
    singular = [at for at in named_like(ITEM, names) if at in free]
    found = [at for at in free if (at not in index or at in singular) and holds_baskets(at)]
    if options.separator:
        found = [at for at in found if any(options.separator in str(cell) for cell in cells_of(at))] or found
    # A column named like a single item that is no candidate suggests a long table, with lists of something else. That
    # is settled if its orders repeat. If it has orders that do not, only lists named like items stay candidates.
    if singular and not set(singular) & set(found):  # A table of lines, unless the lists are named as its items.
        keys = order or named_like(ORDER, names)
        repeats = keys and len(set(map(str, cells_of(keys[0])))) < len(rows)
        if options.layout == "long" or repeats:
            return None
        found = [at for at in found if not keys or at in named_like(ITEMS, names)]
    found = [at for at in found if at in (*singular, *named_like(ITEMS, names))] or found
    if len(found) > 1:
        raise ValueError(
            f"{source} has several columns of lists or baskets; pass read_baskets item= one of "
            f"{[names[at] for at in found]}"
        )
    return found[0] if found else None


def _totals(
    source: str, names: Sequence[Any], rows: Sequence[Sequence[Any]], left_out: tuple[int, ...]
) -> tuple[int, ...]:
    """Return the columns of counts that are totals by both name and value. Warn of those that are so by only one.

    A column is a total by value if, in every row, it is the sum of the others or the number of them that are positive.
    """
    columns = [at for at in range(len(names)) if at not in left_out]
    counts = np.array([[quantity(row[at]) for at in columns] for row in rows if len(row) >= len(names)], float)
    totals = []
    for at, own in zip(columns, counts.T, strict=False):
        adds_up = any((own == table.sum(axis=1) - mine).all() for mine, table in ((own, counts), (own > 0, counts > 0)))
        # Alone, each sign must be stronger: "all" may be an item, and a tiny table or a 0/1 column may add up by
        # chance.
        by_name = is_total(names[at]) and simplified(names[at]) != "all"
        by_value = adds_up and len(counts) > 2 < len(columns) and own.max() > 1
        if is_total(names[at]) and adds_up:
            totals.append(at)
        elif by_name or by_value:
            others = [names[each] for each in left_out]
            warn(
                f"the column {names[at]!r} of {source} looks like a total, and is read as an item; pass "
                f"order={[*others, names[at]]} to leave it out, or order={others} to keep it"
            )
    return tuple(totals)


def _is_padded(rows: Sequence[Sequence[Any]]) -> bool:
    """Return whether some rows end in empty cells or marks such as NA, and no row has one before a label."""
    empty = [[cell is None or str(cell) in ("", *MISSING_MARKS) for cell in row] for row in rows]
    return any(map(any, empty)) and all(row == sorted(row) for row in empty)


def is_ragged(rows: Sequence[Sequence[Any]]) -> bool:
    """Return whether the rows look like baskets, because they hold different numbers of labels.

    No one number may account for over 90% of the rows, as it would in a table with a few faults. If the rows all have
    as many cells, they could be a table with gaps, so over 20% of the first column's labels must also occur in other
    columns. Both are round choices. Looser ones read more tables as baskets, and stricter ones make more callers pass
    `layout`.
    """
    blanks = ("", *MISSING_MARKS) if len(set(map(len, rows))) == 1 and _is_padded(rows) else ("",)
    filled = [[str(cell) for cell in row if cell is not None and str(cell) not in blanks] for row in rows]
    sizes = Counter(map(len, filled))
    if len(sizes) < 2 or max(sizes.values()) > 0.9 * len(rows):
        return False
    firsts, others = {row[0] for row in filled if row}, {cell for row in filled for cell in row[1:]}
    return len(set(map(len, rows))) > 1 or len(firsts & others) > 0.2 * len(firsts)


def ambiguous(source: str, names: Sequence[Any], rows: Sequence[Sequence[Any]]) -> ValueError:
    """Return the error for an unclear layout, which shows how the table starts and which arguments would settle it."""
    return ValueError(
        f"cannot tell how {source} is laid out: it starts with {_shown(names)} and then "
        f"{_shown(rows[0] if rows else [])}. "
        "Pass read_baskets order= and item= to name or number two columns with a line an item (order= also takes "
        'a list, as for a customer and a date), layout="rows" for a basket a row (with order=0 if an id comes first), '
        'item= and separator= for a basket in one cell, or layout="counts" for a column an item, with or without a '
        "header."
    )


def _has_small_counts(counts: list[Any]) -> bool:
    """Return whether the numbers look like quantities: at most 80% are positive, and half or more of those are ≤ 3.

    Item numbers with empty cells are numeric too, but they are not mostly small. The limits are round choices. Looser
    ones take more tables of item numbers for counts, and stricter ones miss more tables of counts.
    """
    positive = [count for count in counts if count > 0]
    return len(positive) <= 0.8 * len(counts) and sum(count <= 3 for count in positive) >= len(positive) / 2


def _shown(cells: Sequence[Any]) -> str:
    return str([str(cell)[:40] for cell in cells[:12]]) + ("..." if len(cells) > 12 else "")


def position_of(source: str, argument: str, wanted: Any, names: Sequence[Any]) -> int:
    """Return the position of the one column that `wanted` means, or raise an error that names the caller's `argument`.

    An exact name comes first. Failing that, an integer is a position, and a string is compared in `simplified` form.
    """
    found = [position for position, name in enumerate(names) if name == wanted]
    if not found and isinstance(wanted, int):
        found = [wanted] if 0 <= wanted < len(names) else []
    elif not found:
        found = [position for position, name in enumerate(names) if simplified(name) == simplified(wanted)]
    if len(found) != 1:
        problem = "more than one column; give its position instead" if found else "no column"
        raise ValueError(f"{argument}={wanted!r} names {problem} of {source}, which has {_shown(names)}")
    return found[0]


def _only(source: str, argument: str, pattern: re.Pattern[str], names: Sequence[Any], taken: tuple[Any, ...]) -> int:
    """Return the position of the one column that can be the order or the item, whichever `argument` says; or raise.

    It is the one whose name matches `pattern`, or else the only one left, among those that are not `taken`. When the
    order is sought, `taken` ends in the item's position, or in None if that is not yet known.
    """
    free = [position for position in range(len(names)) if position not in taken]
    found = [position for position in named_like(pattern, names) if position in free]
    if not found and len(free) == 1:
        found = free
    elif not found and len(free) == 2 and taken[-1] is None:  # Two columns are an order and then an item.
        # The order is the second of them only if the first alone is named like an item.
        found = [free[named_like(ITEM, names) == free[:1]]]
    if len(found) != 1:
        choices = [names[position] for position in found] or names
        raise ValueError(
            f"cannot tell which column of {source} holds the {argument}; "
            f"pass read_baskets {argument}= one of {_shown(choices)}"
        )
    return found[0]
