"""Reads baskets from Weka's ARFF. SciPy's reader takes neither sparse rows nor strings, which basket files have.

The header declares an attribute for each column, and the rows follow the line `@data`. A nominal attribute lists its
possible values, as in `@attribute tea {no,yes}`. A dense row gives every value, as in `yes,no,2`. A sparse row gives
positions and values, as in `{0 yes, 2 2}`. In both, `?` is a missing value. `numbered` is an iterator over the file's
lines with their numbers, and `name` is what messages call the file.
"""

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

# Matches `@attribute 'whole milk' {f,t}`, and captures the name and the type.
_ATTRIBUTE = re.compile(rf"@attribute\s+({syntax.QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)


class _Attribute(NamedTuple):
    """A declared column. `values` lists the possible values of a nominal attribute, and is otherwise None."""

    name: str
    values: list[str | None] | None
    numeric: bool

    def amount(self, value: str | None) -> float | None:
        """Return the quantity that `value` stands for, or None if it is no quantity.

        If the attribute has only one possible value, as in {t}, any value that is not missing counts as 1.
        """
        return float(value is not None) if self.values is not None and len(self.values) == 1 else quantity(value)

    def is_item(self) -> bool:
        """Return whether the attribute could be an item: it is numeric, or all its possible values are quantities."""
        return self.numeric or (self.values is not None and None not in map(self.amount, self.values))

    def omitted(self) -> str | None:
        """Return the value that a sparse row means by leaving the attribute out.

        That is 0 for a numeric attribute, the first value for a nominal one that has several, and otherwise None.
        """
        return "0" if self.numeric else self.values[0] if self.values and len(self.values) > 1 else None

    def column(self, position: int, rows: list[dict[int, str | None]]) -> Column:
        """Return the values of this attribute, which is at `position` in `rows`, with each number in one spelling."""
        omitted = self.omitted()
        cells = [row.get(position, omitted) for row in rows]
        return Column(self.name, list(map(syntax.plain_number, cells)) if self.numeric else cells)


def recognises(first_lines: list[str], options: Options) -> bool:
    """Return whether the first line that is no comment starts with @relation."""
    return next((line for line in first_lines if not line.startswith("%")), "").lower().startswith("@relation")


def read(text: Text, options: Options, drop_missing: bool) -> Entries:
    """Return the entries of an ARFF file, which has an attribute for each item or is read like any other table."""
    name, numbered = str(text.path), enumerate(text.plain_lines(), 1)
    attributes = _attributes(name, numbered)
    rows, names = _rows(name, numbered, attributes), [attribute.name for attribute in attributes]
    has_item_columns = any(map(_Attribute.is_item, attributes)) and not names_a_long_table(names)
    # Unless the caller asked for counts, it is a general table if the attributes do not look like items, or if the
    # caller passed any option but `order`.
    if options.layout != "counts" and (options._replace(order=None) != Options() or not has_item_columns):
        table = list(rows)
        columns = [each.column(at, table) for at, each in enumerate(attributes)]
        return tables.read_columns(name, columns, options, drop_missing)

    # Otherwise the attributes are items, except for the order, totals and those that hold no quantities.
    left_out = set(layouts.plan_for(name, names, [], options._replace(layout="counts")).order)
    others = [
        at
        for at, each in enumerate(attributes)
        if at not in left_out and (not each.is_item() or (each.numeric and is_total(each.name)))
    ]
    if doubtful := [names[at] for at in others if not is_key(names[at]) and not is_total(names[at])]:
        warn(f"left out the attributes {doubtful[:8]} of {name}, which are no items; name them in order=")
    items = {at: each for at, each in enumerate(attributes) if at not in left_out and at not in others}
    # These items are in a basket even if its sparse row leaves them out, as with {yes,no}.
    by_default = {at: each.omitted() for at, each in items.items() if each.amount(each.omitted())}

    def basket(row: dict[int, str | None]) -> list[str]:
        row = by_default | row
        counts = {at: items[at].amount(value) for at, value in row.items() if at in items}
        if bad := [at for at, count in counts.items() if count is None or not count >= 0]:
            raise ValueError(
                f"{name} holds {row[bad[0]]!r} under {names[bad[0]]!r}, which is not a quantity of 0 or more"
            )
        return [names[at] for at in sorted(counts) if counts[at]]

    return lines.from_basket_cells(name, None, list(map(basket, rows)), None, None)


def _attributes(name: str, numbered: Iterator[tuple[int, str]]) -> list[_Attribute]:
    """Return the attributes of the header, consuming `numbered` up to and including the line of @data."""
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
    """Yield each row as a dict from an attribute's position to its value, which is None if it is missing."""
    # In an unquoted 2% milk, ARFF sees a comment where the writer may have meant a label. That gets one warning, if the
    # last attribute is neither nominal nor numeric.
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
    """Return the values of a dense or sparse row by position. Raise if it does not match `count` attributes."""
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
    """Return the error for `line`, the line of this `number`, which could not be read because of `cause`."""
    hint = ". A % outside quotes starts a comment." * (syntax.without_comment(line) != line.strip())
    return ValueError(f"line {number} of {name}, {line.strip()[:60]!r}, cannot be read as ARFF: {cause}{hint}")
