"""Weka's ARFF, dense and sparse. SciPy's reader takes neither sparse rows nor strings, which basket files have."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jndpp.data import layouts, lines, tables
from jndpp.data.cells import quantity
from jndpp.data.entries import Entries
from jndpp.data.layouts import Options
from jndpp.data.names import is_key, is_total, names_a_long_table
from jndpp.data.tables import Column
from jndpp.data.text import Text
from jndpp.numerics.checks import warn

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
_VALUE = re.compile(rf"(?:{_QUOTED}|[^,])*+")


class _Attribute(NamedTuple):
    """`values` are those of a nominal attribute, and otherwise None."""

    name: str
    values: list[str | None] | None
    numeric: bool

    def amount(self, value: str | None) -> float | None:
        """An attribute with one value is in every basket that has it."""
        return float(value is not None) if self.values is not None and len(self.values) == 1 else quantity(value)

    def is_item(self) -> bool:
        return self.numeric or (self.values is not None and None not in map(self.amount, self.values))

    def omitted(self) -> str | None:
        """What a sparse row means by leaving it out."""
        return "0" if self.numeric else self.values[0] if self.values and len(self.values) > 1 else None


def recognises(first_lines: list[str], options: Options) -> bool:
    return next((line for line in first_lines if not line.startswith("%")), "").lower().startswith("@relation")


def read(text: Text, options: Options, drop_missing: bool) -> Entries:
    name, attributes = str(text.path), []
    numbered = ((number, line.strip()) for number, line in enumerate(text.plain_lines(), 1))
    content = ((number, line) for number, line in numbered if line and not line.startswith("%"))
    for _, line in content:
        if line.lower().startswith("@data"):
            break
        if declared := _ATTRIBUTE.fullmatch(line):
            nominal = re.match(r"\{(.*)\}", declared[2])
            values = [_unquoted(value) for value in _split(nominal[1])] if nominal else None
            numeric = declared[2].lower().startswith(("numeric", "integer", "real"))
            attributes.append(_Attribute(_unquoted(declared[1]) or "?", values, numeric))
    rows, names = _rows(name, content, attributes), [attribute.name for attribute in attributes]
    has_item_columns = any(map(_Attribute.is_item, attributes)) and not names_a_long_table(names)
    if options.layout != "counts" and (options._replace(order=None) != Options() or not has_item_columns):
        table = list(rows)
        columns = [
            Column(each.name, [row.get(at, each.omitted()) for row in table]) for at, each in enumerate(attributes)
        ]
        return tables.read_columns(name, columns, options, drop_missing)

    left_out = set(layouts.plan_for(name, names, [], options._replace(layout="counts")).order)
    others = [
        at
        for at, each in enumerate(attributes)
        if at not in left_out and (not each.is_item() or (each.numeric and is_total(each.name)))
    ]
    if doubtful := [names[at] for at in others if not is_key(names[at]) and not is_total(names[at])]:
        warn(f"left out the attributes {doubtful[:8]} of {name}, which are no items; name them in order=")
    items = {at: each for at, each in enumerate(attributes) if at not in left_out and at not in others}
    by_default = {at: each.omitted() for at, each in items.items() if each.amount(each.omitted())}

    def basket(row: dict[int, str | None]) -> list[str]:
        counts = {at: items[at].amount(value) for at, value in (by_default | row).items() if at in items}
        if bad := [at for at, count in counts.items() if count is None or not count >= 0]:
            raise ValueError(
                f"{name} holds {row[bad[0]]!r} under {names[bad[0]]!r}, which is not a quantity of 0 or more"
            )
        return [names[at] for at in sorted(counts) if counts[at]]

    return lines.from_basket_cells(name, None, list(map(basket, rows)), None, None)


def _rows(
    name: str, content: Iterator[tuple[int, str]], attributes: list[_Attribute]
) -> Iterator[dict[int, str | None]]:
    """The values of each row by position. A weight in braces at its end is dropped."""
    for number, line in content:
        line = re.sub(r",\s*\{[\d.]+\}$", "", line)
        if line.startswith("{") and line.endswith("}"):
            pairs = [each.split(None, 1) for each in _split(line[1:-1]) if each.strip()]
            sound = all(
                len(pair) == 2 and pair[0].isdecimal() and int(pair[0][:18]) < len(attributes) for pair in pairs
            )
            row = {int(at): _unquoted(value) for at, value in pairs} if sound else {}
        else:
            row = dict(enumerate(map(_unquoted, _split(line))))
            sound = len(row) == len(attributes) and not line.startswith("{")
        if not sound:
            raise ValueError(
                f"line {number} of {name} does not match its {len(attributes):,} attributes: {line[:60]!r}"
            )
        yield row


def _split(line: str) -> list[str]:
    if "'" not in line and '"' not in line:
        return line.split(",")
    values, position = [], 0
    while position <= len(line) and (value := _VALUE.match(line, position)):
        values.append(value[0])
        position = value.end() + 1
    return values


def _unquoted(value: str) -> str | None:
    if re.fullmatch(_QUOTED, value := value.strip()):
        return re.sub(r"\\(.)", r"\1", value[1:-1])
    return None if value in ("?", "") else value
