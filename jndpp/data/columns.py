"""Which column of a table holds what: the one that the caller names, or else the only one whose name says so."""

from typing import Any

import numpy as np

from jndpp.data.cells import are_baskets, is_empty, quantity
from jndpp.data.names import INDEX, ITEM, ITEMS, ORDER, QUANTITY, SLOT, named, numbered, simplified
from jndpp.data.table import Options, Table, shown


def position(table: Table, argument: str, wanted: Any) -> int:
    """Return the column that the caller means: by its exact name, its position, or its `simplified` name."""
    found = [at for at, name in enumerate(table.names) if name == wanted]
    if not found and isinstance(wanted, int):
        found = [wanted] if 0 <= wanted < len(table.names) else []
    elif not found:
        found = [at for at, name in enumerate(table.names) if simplified(name) == simplified(wanted)]
    if len(found) != 1:
        problem = "more than one column; give its position instead," if found else "no column"
        raise ValueError(f"{argument}={wanted!r} names {problem} of {table.source}, which has {shown(table.names)}")
    return found[0]


def _only(table: Table, argument: str, found: list[int]) -> int:
    if len(found) != 1:
        raise ValueError(
            f"cannot tell which column of {table.source} holds the {argument}; pass read_baskets {argument}= one of "
            f"{shown([table.names[at] for at in found] or table.names)}"
        )
    return found[0]


def item_column(table: Table, options: Options, order: list[int]) -> int | None:
    """Return the column of items, if the table is long."""
    names, separator = table.names, options.separator
    if options.item is not None:
        if (item := position(table, "item", options.item)) in order:
            raise ValueError(f"order and item both name the column {names[item]!r} of {table.source}")
        return item
    is_long = options.layout == "long" or options.quantity not in (None, "")
    if options.layout == "counts" or (numbered(SLOT, names) and not is_long):
        return None
    free = [at for at in range(len(names)) if at not in order]
    singular, plural = ([at for at in named(pattern, names) if at not in order] for pattern in (ITEM, ITEMS))
    orders = order or named(ORDER, names)
    own = [at for at in free if at not in table.index]
    baskets = [at for at in own if are_baskets(table.first_cells(at))]
    if separator and table.header and not baskets:
        baskets = [at for at in own if any(separator in str(cell) for cell in table.first_cells(at))]
    by_name = singular or [at for at in plural if orders != [at]]
    found = (
        [at for at in baskets if at in singular + plural]
        or (by_name if is_long or (orders and options.layout is None) else [])
        or baskets
    )
    if is_long and not found:  # Two columns are an order and then an item.
        free = [at for at in free if len(names) == 2 or at not in named(INDEX, names[:1]) + named(QUANTITY, names)]
        found = [at for at in free if at not in orders] if orders else free[1:] if len(free) == 2 else free
    return _only(table, "item", found) if found or is_long else None


def order_columns(table: Table, options: Options, item: int, has_baskets: bool) -> list[int]:
    """Return the order of a long table, where the caller named none. A column of baskets can do without."""
    found = [at for at in named(ORDER, table.names) if at != item]
    if has_baskets and (not found or options.order is not None or options.layout == "rows"):
        return []
    spare = named(INDEX, table.names[:1]) + named(QUANTITY, table.names) if len(table.names) > 2 else []
    return [_only(table, "order", found or [at for at in range(len(table.names)) if at not in (item, *spare)])]


def quantity_column(table: Table, options: Options, taken: list[int]) -> list[int]:
    if options.quantity is not None:
        return [] if options.quantity == "" else [position(table, "quantity", options.quantity)]
    found = [at for at in named(QUANTITY, table.names) if at not in taken]
    return found and [_only(table, "quantity", found)]


def beside_the_slots(table: Table, slots: list[int]) -> list[int]:
    """Return the columns, such as a customer or a size, that have no word in common with item 1, item 2 and so on."""

    def words(at: int) -> set[str]:
        return {str(cell) for cell in table.first_cells(at) if not is_empty(cell) and np.isnan(quantity(cell))}

    labels, items = set().union(*map(words, slots)), slots + named(ITEM, table.names)
    return [at for at, name in enumerate(table.names) if at not in items and name != "" and not words(at) & labels]
