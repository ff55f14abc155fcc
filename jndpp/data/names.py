"""Tells from the names of a table's columns what they hold.

The patterns match whole names in `simplified` form, so "Order ID" and "order_id" are both "orderid". An order is what
identifies a basket. Slots are columns named item 1, item 2 and so on, which hold a basket in each row. An index is the
column of row names that pandas or R writes along with a table.
"""

import re
from collections.abc import Sequence
from typing import Any

from jndpp.data.labels import appearance

_SUFFIX = "(id|no|nr|num|number|code|key|ref)?"
# The order of a line: "Order ID", "InvoiceNo", "TID".
ORDER = re.compile(f"(order|invoice|basket|transaction|trans|txn|receipt|cart|session|ticket|bill){_SUFFIX}|tid")
# A single item: "SKU", "product_name", "StockCode".
ITEM = re.compile(f"(item|product|article|sku){_SUFFIX}|(item|product|article)(name|type|description)|stockcode")
_SLOT = re.compile(r"(item|product|article|sku)\d+")
# An index or a plain id: no name at all, "id", "Unnamed: 0", "__index_level_0__".
_INDEX = re.compile(r"|id|index|unnamed\d+|indexlevel\d+")
# All the items of a basket: "items", "product_ids", "cart".
ITEMS = re.compile(r"(item|product|article|sku)(s|ids|names|list|set)|basket|cart|bought")
# What stands above a column of baskets, and is hardly ever an item: "Transactions", "List of items", "Items bought".
_BASKETS = re.compile(
    r"(all|listof|market|shopping|customer)?"
    r"(transactions?|orders?|purchases?|baskets?|carts?|itemsets?|items?|products?|receipts|invoices|sessions)"
    r"(data|list|items|products|contents?|details|bought|purchased|ordered|sold)?"
    r"|(bought|purchased|ordered)(items|products)"
)
# The quantity of a line: "Qty", "Units sold", and the German "Menge".
QUANTITY = re.compile(r"(order|item|line|sales)?(quantity|qty|units)(ordered|sold|shipped)?|menge")
# A sum over the items: "Grand total", "n_items", "All".
_TOTAL = re.compile(
    r"(grand|row|basket|order)?(totals?|sum)(items|amount|price|quantity|qty)?|all|(n|num)items|itemcount|basketsize"
)
# The names that an unnamed index is written or read back with: none, "Unnamed: 0", "__index_level_0__".
_ROW_NUMBERS = re.compile(r"|unnamed0|indexlevel\d+")


def simplified(name: Any) -> str:
    """Return the name in lower case, with only its letters and digits."""
    return re.sub(r"[\W_]", "", str(appearance(str(name))))


def are_numbered(names: Sequence[Any]) -> bool:
    """Return whether these are default names of pandas, polars or R, such as 0, 1 or V1, V2, apart from any index."""
    rest = [simplified(name) for name in names if not _ROW_NUMBERS.fullmatch(simplified(name))]
    starts = (("", 0), ("v", 1), ("x", 1), ("x", 0), ("column", 0), ("column", 1))
    return len(rest) > 1 and any(rest == [f"{word}{first + n}" for n in range(len(rest))] for word, first in starts)


def names_baskets(name: Any) -> bool:
    """Return whether `name` could be the heading of a column of baskets or items."""
    return any(pattern.fullmatch(simplified(name)) for pattern in (_BASKETS, ITEMS, ITEM))


def is_total(name: Any) -> bool:
    return bool(_TOTAL.fullmatch(simplified(name)))


def first_slot(names: Sequence[Any]) -> int | None:
    """Return the position of the first slot, or None unless two or more count up from 0 or 1 to the last column."""
    slots = named_like(_SLOT, names)
    numbers = [int(re.sub(r"\D", "", simplified(names[at]))[:18]) for at in slots]
    in_order = numbers in (list(range(len(slots))), list(range(1, len(slots) + 1)))
    return slots[0] if in_order and len(slots) > 1 and slots[0] + len(slots) == len(names) else None


def are_slots(names: Sequence[Any]) -> bool:
    """Return whether the columns are all slots, apart from an index and a first column that names the order."""
    index = row_numbers(names)
    names = [name for at, name in enumerate(names) if at not in index]
    return bool(names) and first_slot(names) == int(is_key(names[0]))


def names_a_long_table(names: Sequence[Any]) -> bool:
    """Return whether there is a column named like an order and one named like a single item."""
    return bool(named_like(ORDER, names) and named_like(ITEM, names))


def row_numbers(names: Sequence[Any]) -> list[int]:
    """Return the positions of the columns that hold an unnamed index.

    A name that is blank or "Unnamed: 0" counts only in the first column, or among default names.
    """
    numbered = are_numbered(names)
    return [at for at in named_like(_ROW_NUMBERS, names) if at == 0 or "level" in simplified(names[at]) or numbered]


def named_like(pattern: re.Pattern[str], names: Sequence[Any]) -> list[int]:
    """Return the positions of the names whose `simplified` form matches `pattern`."""
    return [position for position, name in enumerate(names) if pattern.fullmatch(simplified(name))]


def is_key(name: Any) -> bool:
    """Return whether a column of this name identifies rows, as an order, an id or an index does."""
    return bool(ORDER.fullmatch(simplified(name)) or _INDEX.fullmatch(simplified(name)))
