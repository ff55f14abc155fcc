"""Weka's ARFF, dense and sparse. SciPy's reader takes neither sparse rows nor strings, which basket files have."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jndpp.data import layouts, lines, tables
from jndpp.data.cells import quantity
from jndpp.data.entries import Entries
from jndpp.data.formats import arff_syntax as syntax
from jndpp.data.layouts import Options
from jndpp.data.names import is_key, is_total, names_a_long_table
from jndpp.data.tables import Column
from jndpp.data.text import Text
from jndpp.numerics.warning import warn

_ATTRIBUTE = re.compile(rf"@attribute\s+({syntax.QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)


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

    def column(self, position: int, rows: list[dict[int, str | None]]) -> Column:
        omitted = self.omitted()
        cells = [row.get(position, omitted) for row in rows]
        return Column(self.name, list(map(syntax.plain_number, cells)) if self.numeric else cells)


def recognises(first_lines: list[str], options: Options) -> bool:
    return next((line for line in first_lines if not line.startswith("%")), "").lower().startswith("@relation")


def read(text: Text, options: Options, drop_missing: bool) -> Entries:
    name, numbered = str(text.path), enumerate(text.plain_lines(), 1)
    attributes = _attributes(name, numbered)
    rows, names = _rows(name, numbered, attributes), [attribute.name for attribute in attributes]
    has_item_columns = any(map(_Attribute.is_item, attributes)) and not names_a_long_table(names)
    if options.layout != "counts" and (options._replace(order=None) != Options() or not has_item_columns):
        table = list(rows)
        columns = [each.column(at, table) for at, each in enumerate(attributes)]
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


def _attributes(name: str, numbered: Iterator[tuple[int, str]]) -> list[_Attribute]:
    """Reads the header, up to and including the line of @data."""
    attributes: list[_Attribute] = []
    for number, line in numbered:
        declaration = syntax.without_comment(line)
        if declaration.lower().startswith("@data"):
            return attributes
        if declaration.lower().startswith("@attribute"):
            try:
                attributes.append(_attribute(declaration))
            except ValueError as error:
                raise _refusal(name, number, line, error) from None
    raise ValueError(f"{name} starts like ARFF, but has no line of @data, and may be cut short")


def _attribute(declaration: str) -> _Attribute:
    if not (declared := _ATTRIBUTE.fullmatch(declaration)):
        raise ValueError("an attribute needs a name and a type")
    kind, nominal = declared[2].lower(), re.match(r"\{(.*)\}", declared[2])
    if kind.startswith("relational"):
        raise ValueError("relational attributes are not read")
    if kind.startswith("{") and not nominal:
        raise ValueError("its brace is never closed")
    values = syntax.nominal_values(nominal[1]) if nominal else None
    return _Attribute(syntax.unquoted(declared[1]) or "?", values, kind.startswith(("numeric", "integer", "real")))


def _rows(
    name: str, numbered: Iterator[tuple[int, str]], attributes: list[_Attribute]
) -> Iterator[dict[int, str | None]]:
    """The values of each row by position."""
    # In 2% milk, the rules see a comment where its writer may have meant a label.
    may_cut_a_label = bool(attributes) and attributes[-1].values is None and not attributes[-1].numeric
    for number, line in numbered:
        if not (values := syntax.without_comment(line)):
            continue
        try:
            yield _row(syntax.without_weight(values), len(attributes))
        except ValueError as error:
            raise _refusal(name, number, line, error) from None
        if may_cut_a_label and values[-1].isdigit() and line.lstrip().startswith(f"{values}%"):
            may_cut_a_label = False
            warn(
                f"line {number} of {name}, {line.strip()[:60]!r}, is read up to its %, which starts a comment; put the "
                "value in quotes if the % belongs to it, or a space before the % if it does not"
            )


def _row(line: str, count: int) -> dict[int, str | None]:
    if line.startswith("{"):
        pairs = syntax.sparse_values(line[1:-1])
        if line.endswith("}") and all(len(pair) == 2 and _is_position(pair[0], count) for pair in pairs):
            return {int(at): syntax.unquoted(value) for at, value in pairs}
    elif (values := syntax.dense_values(line, count)) is not None:
        return dict(enumerate(map(syntax.unquoted, values)))
    raise ValueError(f"it does not match its {count:,} attributes")


def _is_position(word: str, count: int) -> bool:
    return word.isdecimal() and int(word[:18]) < count


def _refusal(name: str, number: int, line: str, cause: ValueError) -> ValueError:
    hint = ". A % outside quotes starts a comment." * (syntax.without_comment(line) != line.strip())
    return ValueError(f"line {number} of {name}, {line.strip()[:60]!r}, cannot be read as ARFF: {cause}{hint}")
