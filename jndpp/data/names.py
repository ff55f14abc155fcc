"""What the name of a column says that it holds. The patterns match whole names in `simplified` form."""

import re
from collections.abc import Sequence
from typing import Any

from jndpp.data.labels import appearance

_ID, _ITEM = "(id|no|nr|num|number|code|key|ref)?", "(item|product|article|sku)"

ORDER = re.compile(f"(order|invoice|basket|transaction|trans|txn|receipt|cart|session|ticket|bill){_ID}|tid")
ITEM = re.compile(f"{_ITEM}{_ID}|{_ITEM}(name|type|description)|stockcode")
ITEMS = re.compile(f"{_ITEM}(s|ids|names|list|sets?)|basket|cart|bought")
QUANTITY = re.compile("(order|item|line|sales)?(quantity|qty|units)(ordered|sold|shipped)?|menge")
INDEX = re.compile(r"|id|index|unnamed0|indexlevel\d+")
TOTAL = re.compile(
    "(grand|row|basket|order)?(totals?|sum)(items|amount|price|qty)?|all|(n|num)items|itemcount|basketsize"
)
# Numbers that describe a whole order.
DETAIL = re.compile(f"(customer|user|client|member|store|shop){_ID}|price|amount|discount|(week)?day|week|month|hour")
# What people write above a list of baskets: "Transactions", "List of items", "Items purchased".
HEADING = re.compile(
    f"(all|listof|market|shopping|customer|purchased)?(transaction|order|purchase|basket|cart|itemset|receipt|{_ITEM})s?"
    "(data|list|items|contents?|bought|purchased)?"
)
# Columns that hold one item of a basket each, as people number them, and as pandas, polars and R do.
SLOT = re.compile(rf"{_ITEM}\d+")
UNNAMED = re.compile(r"(v|x|column)?\d+")


def simplified(name: Any) -> str:
    """Return the letters and digits of the name, in lower case."""
    return re.sub(r"[\W_]", "", str(appearance(str(name))))


def named(pattern: re.Pattern[str], names: Sequence[Any]) -> list[int]:
    """Return the positions of the names that match."""
    return [at for at, name in enumerate(names) if pattern.fullmatch(simplified(name))]


def numbered(pattern: re.Pattern[str], names: Sequence[Any]) -> list[int]:
    """Return the positions of the names that match, provided that there are several and they count up from 0 or 1."""
    found = named(pattern, names)
    numbers = [re.sub(r"\D", "", simplified(names[at])).lstrip("0") or "0" for at in found]
    counts_up = any(numbers == [str(first + n) for n in range(len(found))] for first in (0, 1))
    return found if counts_up and len(found) > 1 else []


def name_order_and_item(names: Sequence[Any]) -> bool:
    return any(a != b for a in named(ORDER, names) for b in named(ITEM, names) + named(ITEMS, names))
