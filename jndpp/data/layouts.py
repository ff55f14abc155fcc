"""Telling from column names and a sample of rows how baskets are laid out. What is not clear is refused."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from jndpp.data.labels import appearance

LAYOUTS = ("long", "rows", "counts")

_SUFFIX = "(id|no|nr|num|number|code|key|ref)?"
_ORDER = re.compile(f"(order|invoice|basket|transaction|trans|txn|receipt|cart|session|ticket|bill){_SUFFIX}|tid")
_ITEM = re.compile(f"(item|product|article|sku){_SUFFIX}|(item|product|article)(name|type|description)|stockcode")
_SLOT = re.compile(r"(item|product|article|sku)\d+")
_INDEX = re.compile(r"|id|index|unnamed\d+|indexlevel\d+")
_WORDS = {"": 0.0, "true": 1.0, "false": 0.0, "t": 1.0, "f": 0.0, "yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0}


class Options(NamedTuple):
    """What the caller said. `order` and `item` are names or positions."""

    layout: str | None = None
    order: Any = None
    item: Any = None


class Plan(NamedTuple):
    """A layout, the position of the column that names the order, and for `"long"` that of the item."""

    layout: str
    order: int | None = None
    item: int | None = None


def simplified(name: Any) -> str:
    return re.sub(r"[\W_]", "", str(appearance(str(name))))


def quantity(cell: Any) -> float | None:
    """The number in a cell of counts, where a blank is 0; None if it holds something else."""
    text = "" if cell is None else str(cell).strip().lower()
    try:
        return _WORDS[text] if text in _WORDS else float(text.replace(",", "."))
    except ValueError:
        return None


def is_header(cells: Sequence[Any], options: Options) -> bool:
    """Whether a row names the columns that were asked for, or else the usual ones."""
    wanted = {simplified(name) for name in (options.order, options.item) if isinstance(name, str)}
    if wanted:
        return wanted <= set(map(simplified, cells))
    return len(cells) > 1 and (bool(_like(_ORDER, cells) and _like(_ITEM, cells)) or are_slots(cells))


def are_slots(names: Sequence[Any]) -> bool:
    """Whether the columns are item 1, item 2 and so on, perhaps after one for the order."""
    rest = [simplified(name) for name in names[1 if names and _is_key(names[0]) else 0 :]]
    numbers = [int(re.sub(r"\D", "", name)) for name in rest if _SLOT.fullmatch(name)]
    return len(rest) > 1 and numbers in (list(range(len(rest))), list(range(1, len(rest) + 1)))


def names_a_long_table(names: Sequence[Any]) -> bool:
    return bool(_like(_ORDER, names) and _like(_ITEM, names))


def plan_for(source: str, names: Sequence[Any], rows: Sequence[Sequence[Any]], options: Options) -> Plan:
    """For a table whose columns have these `names`. `rows` is a sample."""
    order, item = (_position(source, argument, getattr(options, argument), names) for argument in ("order", "item"))
    layout = options.layout
    if layout == "long" or (layout is None and (item is not None or names_a_long_table(names))):
        order, item = (
            _only(source, "order", order, _ORDER, names, item),
            _only(source, "item", item, _ITEM, names, order),
        )
        if order == item:
            raise ValueError(f"order and item both name the column {names[order]!r} of {source}")
        return Plan("long", order, item)
    keys = [position for position, name in enumerate(names) if _ORDER.fullmatch(simplified(name))]
    if order is None and names:
        order = keys[0] if len(keys) == 1 else 0 if _is_key(names[0]) else None
    cells = [[cell for position, cell in enumerate(row) if position != order] for row in rows]
    if layout is None:
        counts = [quantity(cell) for row in cells for cell in row]
        if (
            counts
            and None not in counts
            and _has_small_counts(counts)
            and len(names) - (order is not None) > 1
            and not are_slots(names)
        ):
            layout = "counts"
        elif are_slots(names) or is_ragged(cells):
            layout = "rows"
        else:
            raise ambiguous(source, names, rows)
    if layout == "counts" and order is None and len(rows) > 3:
        firsts = [quantity(row[0]) for row in rows if row]
        if None not in firsts and len(set(firsts)) == len(firsts) and options.layout is None:
            raise ValueError(
                f"the column {names[0]!r} of {source} never repeats a value, so it may number the orders; pass "
                f'order={names[0]!r} if it does, or layout="counts" if it is an item'
            )
    return Plan(layout, order)


def is_ragged(rows: Sequence[Sequence[Any]]) -> bool:
    """Whether the rows look like baskets: they differ in length, and the same labels turn up in different columns."""
    filled = [[cell for cell in row if cell not in (None, "")] for row in rows]
    sizes = Counter(map(len, filled))
    if len(sizes) < 2 or max(sizes.values()) > 0.9 * len(rows):
        return False
    firsts, others = {row[0] for row in filled if row}, {cell for row in filled for cell in row[1:]}
    return len(set(map(len, rows))) > 1 or len(firsts & others) > 0.2 * len(firsts)


def ambiguous(source: str, names: Sequence[Any], rows: Sequence[Sequence[Any]]) -> ValueError:
    return ValueError(
        f"cannot tell how {source} is laid out: it starts with {_shown(names)} and then "
        f"{_shown(rows[0] if rows else [])}. "
        'Pass read_baskets order= and item= to name or number two columns with a line an item, layout="rows" for a '
        'basket a row, or layout="counts" for a column an item.'
    )


def _has_small_counts(counts: list[Any]) -> bool:
    """Item numbers with empty cells are numeric too, but they are not mostly small."""
    positive = [count for count in counts if count > 0]
    return len(positive) <= 0.8 * len(counts) and sum(count <= 3 for count in positive) >= len(positive) / 2


def _shown(cells: Sequence[Any]) -> str:
    return str([str(cell)[:40] for cell in cells[:12]]) + ("..." if len(cells) > 12 else "")


def _like(pattern: re.Pattern[str], names: Sequence[Any]) -> list[int]:
    return [position for position, name in enumerate(names) if pattern.fullmatch(simplified(name))]


def _is_key(name: Any) -> bool:
    return bool(_ORDER.fullmatch(simplified(name)) or _INDEX.fullmatch(simplified(name)))


def _position(source: str, argument: str, wanted: Any, names: Sequence[Any]) -> int | None:
    if wanted is None:
        return None
    found = [position for position, name in enumerate(names) if name == wanted]
    if not found and isinstance(wanted, int):
        found = [wanted] if 0 <= wanted < len(names) else []
    elif not found:
        found = [position for position, name in enumerate(names) if simplified(name) == simplified(wanted)]
    if len(found) != 1:
        problem = "more than one column; give its position instead" if found else "no column"
        raise ValueError(f"{argument}={wanted!r} names {problem} of {source}, which has {_shown(names)}")
    return found[0]


def _only(
    source: str, argument: str, given: int | None, pattern: re.Pattern[str], names: Sequence[Any], other: int | None
) -> int:
    found = [given] if given is not None else [position for position in _like(pattern, names) if position != other]
    if not found and len(names) == 2:
        found = [1 - other if other is not None else int(argument == "item" or _like(_ITEM, names) == [0])]
    if len(found) != 1:
        choices = [names[position] for position in found] or names
        raise ValueError(
            f"cannot tell which column of {source} holds the {argument}; "
            f"pass read_baskets {argument}= one of {_shown(choices)}"
        )
    return found[0]
