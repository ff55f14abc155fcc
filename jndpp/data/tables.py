"""Reads baskets from pandas, polars and Arrow tables, through Narwhals, and from the columns of a JSON or ARFF file.

`layouts.plan_for` chooses the layout, and each has a reader here: `_long` for a row for each item of each order,
`_basket_cells` for a basket in each cell, `_rows` for a basket in each row, and `_counts` for a column for each item.
An order is what identifies a basket. All return `Entries`, which are (basket, value) pairs.

`name` is what messages call the table. With `drop_missing`, a missing order or item is dropped instead of raising. A
table is `unannounced` if it was passed straight to `fit` or the like, where the caller cannot describe its layout.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jndpp.data import layouts, lines
from jndpp.data.cells import are_lists, quantity
from jndpp.data.entries import Coder, Entries, code_labels, from_codes
from jndpp.data.labels import as_label, is_missing, sort_key
from jndpp.data.layouts import Options, Plan
from jndpp.data.lines import Coded
from jndpp.data.names import are_numbered, are_slots, is_total, names_a_long_table
from jndpp.data.subsets import is_collection

# The layout is guessed from this many rows. It is a round choice: more would see rarer cases, and take longer.
_SAMPLE = 1000


class Column(NamedTuple):
    """A column of a table, whose `values` are a Narwhals series or a list."""

    name: Any
    values: Any

    def cells(self, count: int | None = None) -> list[Any]:
        """Return the first `count` values as a list, or all of them."""
        if isinstance(self.values, list):
            return self.values[:count]
        return (self.values if count is None else self.values.head(count)).to_list()


def is_table(value: Any) -> bool:
    """Return whether `value` is a data frame, or a tuple of two series, which stand for orders and items."""
    if isinstance(value, tuple):
        return len(value) == 2 and all(_series(each) is not None for each in value)
    return isinstance(nw.from_native(value, pass_through=True), nw.DataFrame | nw.LazyFrame)


def as_list(values: Iterable[Any]) -> list[Any]:
    if isinstance(values, list):
        return values
    for method in ("tolist", "to_list", "to_pylist"):
        if hasattr(values, method):
            return getattr(values, method)()
    return list(values)


def read_unannounced(name: str, table: Any, drop_missing: bool) -> Entries:
    """Return the entries of a table that was passed straight to `fit` or the like.

    Two columns are an order and an item unless they clearly are not. The orders of a long table are sorted, so that the
    result does not depend on the order of its rows.
    """
    entries = read_table(name, table, Options(), drop_missing, unannounced=True)
    lines.warn_of_whole_baskets(name, entries)
    return entries


def read_table(name: str, table: Any, options: Options, drop_missing: bool, unannounced: bool = False) -> Entries:
    """Return the entries of a data frame or of a pair of series."""
    if isinstance(table, tuple):
        columns = [Column(series.name, series) for series in _paired(name, table)]
        plan = Plan("cells" if options.separator else "long", (0,), 1)
        return read_columns(name, columns, options, drop_missing, unannounced, plan)
    frame = nw.from_native(table)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    columns = [Column(series.name, series) for series in frame.iter_columns()]
    stored = _pandas_index(name, table.schema) if frame.implementation.is_pyarrow() else []
    index = [each for each in stored if isinstance(each, str)]
    # An index that is stored as a range has no column, so one is made for it if it is needed.
    for each in stored:
        if isinstance(each, dict) and _is_wanted(each.get("name"), frame.columns, options):
            start, step = each.get("start", 0), each.get("step", 1)
            columns.append(Column(each["name"], [start + row * step for row in range(len(frame))]))
            index.append(each["name"])
    return read_columns(name, columns, options, drop_missing, unannounced, index=index)


def _pandas_index(name: str, schema: Any) -> list[Any]:
    """Return each level of the index that pandas left in an Arrow table: its column's name, or a range as a dict."""
    try:
        return list((schema.pandas_metadata or {}).get("index_columns", ()))
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(f"{name} has a damaged note from pandas on which columns are its index: {error}") from None


def _is_wanted(range_name: Any, names: list[Any], options: Options) -> bool:
    """Return whether an index stored as a range is needed: the caller named it, or it completes a long table."""
    if range_name is None or range_name in names:
        return False
    return range_name in options.names or (names_a_long_table([*names, range_name]) and not names_a_long_table(names))


def read_columns(
    name: str,
    columns: list[Column],
    options: Options,
    drop_missing: bool,
    unannounced: bool = False,
    plan: Plan | None = None,
    index: Sequence[Any] = (),
) -> Entries:
    """Return the entries of a table given as columns, by `plan` or else by the layout that its first rows show.

    `index` names the columns that hold a pandas index.
    """
    names, heads = [column.name for column in columns], [column.cells(_SAMPLE) for column in columns]
    rows = [[None if _is_empty(cell) else cell for cell in row] for row in zip(*heads, strict=True)]
    is_a_pair = plan is None and unannounced and len(names) == 2 and not are_slots(names)
    if is_a_pair and not any(map(are_lists, zip(*rows, strict=True))):
        options = Options(_layout_of_two(name, names, rows))
    plan = plan or layouts.plan_for(name, names, rows, options, [names.index(each) for each in index if each in names])
    if plan.layout == "long":
        return _long(name, columns, plan, options, drop_missing, sort=unannounced)
    if plan.layout == "cells":
        return _basket_cells(name, columns, plan, options, drop_missing)
    cells = [column for position, column in enumerate(columns) if position not in plan.order]
    count = len(columns[0].values) if columns else 0
    if plan.layout == "rows":
        return _rows(name, cells, count, options, are_numbered([each for each in names if each not in index]))
    # A last row that has a word such as Total in place of its order is no basket.
    keys = [columns[at].cells()[-1:] for at in plan.order if not is_total(names[at])]
    return _counts(name, cells, count - any(key and is_total(key[0]) for key in keys), options)


def _is_empty(cell: Any) -> bool:
    return not is_collection(cell) and is_missing(cell)


def _series(value: Any) -> Any:
    """Return `value` as a Narwhals series, or None if it is no series."""
    series = nw.from_native(value, allow_series=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


def _paired(name: str, pair: tuple[Any, Any]) -> tuple[Any, Any]:
    """Return the orders and the items as Narwhals series, after checking that their rows correspond."""
    orders, items = map(_series, pair)
    if len(orders) != len(items):
        raise ValueError(f"the two columns of {name} differ in length: {len(orders)} and {len(items)}")
    first, second = nw.maybe_get_index(orders), nw.maybe_get_index(items)
    if first is not None and second is not None and not first.equals(second):
        raise ValueError(
            f"the two series of {name} have different indexes; pass pd.concat([orders, items], axis=1) to pair them by "
            "index, or use reset_index(drop=True) on both to pair them by position"
        )
    return orders, items


def _layout_of_two(name: str, names: list[Any], rows: list[list[Any]]) -> str:
    """Return the layout of an unannounced table of two columns: "counts" if it is boolean, and otherwise "long".

    Raise if it could be the counts of two items, unless its names are those of a long table: it holds only 0 and 1, or
    both columns have many zeros. The limits are round choices. Lower ones would refuse more small tables numbered from
    0.
    """
    cells = [cell for row in rows for cell in row]
    if cells and all(isinstance(cell, bool) for cell in cells):
        return "counts"
    flags = len(rows) > 4 and set(cells) <= {0, 1}
    zeros = all(sum(row[side] == 0 for row in rows) > max(2, len(rows) / 4) for side in (0, 1))
    if (flags or zeros) and not names_a_long_table(names):
        raise layouts.ambiguous(name, names, rows)
    return "long"


def _unmarked(column: Column, options: Options) -> list[Any]:
    """Return the column's cells, with None in place of the marks that the caller passed as `missing`."""
    marks, cells = options.missing, column.cells()
    return [None if isinstance(cell, str) and cell in marks else cell for cell in cells] if marks else cells


def _coded(name: str, column: Column, options: Options) -> Coded:
    """Return each cell's position among the column's distinct values, or -1 if it is missing, and those values."""
    coder = Coder()
    coder.add(name, _unmarked(column, options))
    return coder.finish(lambda value: None if is_missing(value) else value)


def _long(name: str, columns: list[Column], plan: Plan, options: Options, drop_missing: bool, sort: bool) -> Entries:
    """Return the entries of a long table. Baskets come as they first appear, or sorted by order if `sort` is set."""
    assert plan.item is not None
    owners, distinct = lines.joined_orders([_coded(name, columns[at], options) for at in plan.order])
    if sort:
        ranks = np.argsort(sorted(range(len(distinct)), key=lambda code: sort_key(distinct[code])))
        owners = np.append(ranks, -1)[owners]
    (codes, labels), rows = code_labels(name, _unmarked(columns[plan.item], options)), np.arange(len(owners))
    used, read = np.ones(len(distinct), bool), (*plan.order, plan.item)

    def where(at: int) -> str:
        return f"row {rows[at]} of columns {' and '.join(repr(columns[each].name) for each in read)}"

    # `rows` keeps the original positions of the lines that stay, for `where`. An order with none left is no basket.
    quantities = None if plan.quantity is None else columns[plan.quantity]
    if quantities is not None and (options.has_quantity or not any(map(is_collection, quantities.cells(_SAMPLE)))):
        rows = rows[lines.bought(name, quantities.name, _coded(name, quantities, options), options.has_quantity, where)]
        owners, codes = owners[rows], codes[rows]
        used = np.bincount(owners[owners >= 0], minlength=len(distinct)) > 0
    owners = lines.renumbered(owners, used)
    entries = from_codes(name, owners, (codes, labels), int(used.sum()), None if drop_missing else where)
    return entries._replace(labelled=True)


def _basket_cells(name: str, columns: list[Column], plan: Plan, options: Options, drop_missing: bool) -> Entries:
    assert plan.item is not None
    column, orders = columns[plan.item], [_coded(name, columns[at], options) for at in plan.order]
    baskets = [as_list(cell) if is_collection(cell) else cell for cell in _unmarked(column, options)]
    where = None if drop_missing else lambda at: f"row {at} of column {column.name!r}"
    owners = lines.joined_orders(orders) if orders else None
    return lines.from_basket_cells(name, owners, baskets, options.separator, where)


def _rows(name: str, columns: list[Column], num_rows: int, options: Options, default_header: bool) -> Entries:
    """Return the entries of a table with a basket in each row, whose empty cells are not counted as missing.

    `columns` are those that hold items. `default_header` says that they have names such as V1, V2, which shows that NA
    at the end of a row is padding.
    """
    by_row = zip(*(_unmarked(column, options) for column in columns), strict=True)
    codes, labels = code_labels(name, itertools.chain.from_iterable(by_row))
    owners = np.repeat(np.arange(num_rows), len(columns))
    if options.missing is None:
        codes = np.where(lines.padding(name, owners, (codes, labels), default_header), -1, codes)
    return from_codes(name, owners, (codes, labels), num_rows, None)._replace(labelled=True, num_missing=0)


def _counts(name: str, columns: list[Column], num_rows: int, options: Options) -> Entries:
    """Return an entry for each positive cell in the first `num_rows` rows. Its label is the column's name."""
    owners = [np.zeros(0, int)]
    for column in columns:
        if not isinstance(series := column.values, list) and (series.dtype.is_numeric() or series.dtype == nw.Boolean):
            counts = np.nan_to_num(series.cast(nw.Float64).fill_null(0).to_numpy())
        else:
            counts = np.array([0 if _is_empty(cell) else quantity(cell) for cell in _unmarked(column, options)], float)
        if (bad := ~(counts >= 0)).any():
            raise ValueError(
                f"{name} holds {series[int(bad.argmax())]!r} in row {bad.argmax()} of column {column.name!r}, which is "
                "not a quantity of 0 or more; if that column names the orders, pass read_baskets order="
            )
        owners.append(np.flatnonzero(counts[:num_rows]))
    if any(as_label(name, column.name) is None for column in columns):
        raise ValueError(f"{name} has a column of counts whose name is missing")
    codes, labels = code_labels(name, [column.name for column in columns])
    coded = np.repeat(codes, [len(each) for each in owners[1:]]), labels
    return from_codes(name, np.concatenate(owners), coded, num_rows, None)._replace(labelled=True)
