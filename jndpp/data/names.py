"""What the names of columns say about them."""

import re
from collections.abc import Sequence
from typing import Any

from jndpp.data.labels import appearance

_SUFFIX = "(id|no|nr|num|number|code|key|ref)?"
ORDER = re.compile(f"(order|invoice|basket|transaction|trans|txn|receipt|cart|session|ticket|bill){_SUFFIX}|tid")
ITEM = re.compile(f"(item|product|article|sku){_SUFFIX}|(item|product|article)(name|type|description)|stockcode")
_SLOT = re.compile(r"(item|product|article|sku)\d+")
_INDEX = re.compile(r"|id|index|unnamed\d+|indexlevel\d+")
ITEMS = re.compile(r"(item|product|article|sku)(s|ids|names|list|set)|basket|cart|bought")
# What stands above a column of baskets, and is hardly ever an item.
_BASKETS = re.compile(
    r"(all|listof|market|shopping|customer)?"
    r"(transactions?|orders?|purchases?|baskets?|carts?|itemsets?|items?|products?|receipts|invoices|sessions)"
    r"(data|list|items|products|contents?|details|bought|purchased|ordered|sold)?"
    r"|(bought|purchased|ordered)(items|products)"
)
QUANTITY = re.compile(r"(order|item|line|sales)?(quantity|qty|units)(ordered|sold|shipped)?|menge")
_TOTAL = re.compile(
    r"(grand|row|basket|order)?(totals?|sum)(items|amount|price|quantity|qty)?|all|(n|num)items|itemcount|basketsize"
)
_ROW_NUMBERS = re.compile(r"|unnamed0|indexlevel\d+")


def simplified(name: Any) -> str:
    return re.sub(r"[\W_]", "", str(appearance(str(name))))


def are_numbered(names: Sequence[Any]) -> bool:
    """Whether these are the names that pandas, polars and R give columns by default, perhaps after an index."""
    rest = [simplified(name) for name in names if not _ROW_NUMBERS.fullmatch(simplified(name))]
    starts = (("", 0), ("v", 1), ("x", 1), ("x", 0), ("column", 0), ("column", 1))
    return len(rest) > 1 and any(rest == [f"{word}{first + n}" for n in range(len(rest))] for word, first in starts)


def names_baskets(name: Any) -> bool:
    return any(pattern.fullmatch(simplified(name)) for pattern in (_BASKETS, ITEMS, ITEM))


def is_total(name: Any) -> bool:
    return bool(_TOTAL.fullmatch(simplified(name)))


def first_slot(names: Sequence[Any]) -> int | None:
    """Where the columns item 1, item 2 and so on begin, if they run to the end."""
    slots = named_like(_SLOT, names)
    numbers = [int(re.sub(r"\D", "", simplified(names[at]))[:18]) for at in slots]
    in_order = numbers in (list(range(len(slots))), list(range(1, len(slots) + 1)))
    return slots[0] if in_order and len(slots) > 1 and slots[0] + len(slots) == len(names) else None


def are_slots(names: Sequence[Any]) -> bool:
    """Whether there is nothing else, but for an index and a column for the order."""
    index = row_numbers(names)
    names = [name for at, name in enumerate(names) if at not in index]
    return bool(names) and first_slot(names) == int(is_key(names[0]))


def names_a_long_table(names: Sequence[Any]) -> bool:
    return bool(named_like(ORDER, names) and named_like(ITEM, names))


def row_numbers(names: Sequence[Any]) -> list[int]:
    """The columns that hold a table's index."""
    numbered = are_numbered(names)
    return [at for at in named_like(_ROW_NUMBERS, names) if at == 0 or "level" in simplified(names[at]) or numbered]


def named_like(pattern: re.Pattern[str], names: Sequence[Any]) -> list[int]:
    return [position for position, name in enumerate(names) if pattern.fullmatch(simplified(name))]


def is_key(name: Any) -> bool:
    return bool(ORDER.fullmatch(simplified(name)) or _INDEX.fullmatch(simplified(name)))
