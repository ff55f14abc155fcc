"""Baskets from pandas, polars and Arrow tables, through Narwhals."""

import itertools
from collections.abc import Iterable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jndpp.data import layouts
from jndpp.data.entries import Coder, Entries, code_labels, from_codes
from jndpp.data.labels import as_label, is_missing, sort_key
from jndpp.data.layouts import Options, Plan
from jndpp.kernels.subsets import is_collection

_SAMPLE = 1000


def is_table(value: Any) -> bool:
    """A data frame, or a pair of series of orders and items."""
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
    """For `fit` and the like: two columns are an order and an item unless clearly not, and orders are sorted."""
    return read_table(name, table, Options(), drop_missing, unannounced=True)


def read_table(name: str, table: Any, options: Options, drop_missing: bool, unannounced: bool = False) -> Entries:
    if isinstance(table, tuple):
        return _long(name, *_paired(name, table), drop_missing, unannounced)
    frame = nw.from_native(table)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    columns, names = list(frame.iter_columns()), list(frame.columns)
    heads = [column.head(_SAMPLE).to_list() for column in columns]
    nested = [position for position, head in enumerate(heads) if any(map(is_collection, head))]
    if options.item is not None:
        nested = [position for position in nested if options.item in (position, names[position])]
    if len(nested) == 1 and options.layout != "counts":
        return _lists(name, columns[nested[0]], drop_missing)
    if nested:
        raise ValueError(
            f"{name} has several columns of lists; pass read_baskets item= one of {[names[at] for at in nested]}"
        )

    rows = [[None if is_missing(cell) else cell for cell in row] for row in zip(*heads, strict=True)]
    if unannounced and len(names) == 2 and not layouts.are_slots(names):
        options = Options(_layout_of_two(name, names, rows))
    plan = layouts.plan_for(name, names, rows, options)
    if plan.order is not None and plan.item is not None:
        return _long(name, columns[plan.order], columns[plan.item], drop_missing, unannounced)
    cells = [column for position, column in enumerate(columns) if position != plan.order]
    return (_rows if plan == Plan("rows", plan.order) else _counts)(name, cells, len(frame))


def _series(value: Any) -> Any:
    series = nw.from_native(value, allow_series=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


def _paired(name: str, pair: tuple[Any, Any]) -> tuple[Any, Any]:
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
    cells = [cell for row in rows for cell in row]
    if cells and all(isinstance(cell, bool) for cell in cells):
        return "counts"
    flags = len(rows) > 4 and set(cells) <= {0, 1}
    zeros = all(sum(row[side] == 0 for row in rows) > max(2, len(rows) / 4) for side in (0, 1))
    if (flags or zeros) and not layouts.names_a_long_table(names):
        raise layouts.ambiguous(name, names, rows)
    return "long"


def _long(name: str, orders: Any, items: Any, drop_missing: bool, sort: bool) -> Entries:
    coder = Coder()
    coder.add(name, orders.to_list())
    owners, distinct = coder.finish(lambda order: None if is_missing(order) else order)
    if sort:
        ranks = np.argsort(sorted(range(len(distinct)), key=lambda code: sort_key(distinct[code])))
        owners = np.append(ranks, -1)[owners]
    where = None if drop_missing else lambda row: f"row {row} of columns {orders.name!r} and {items.name!r}"
    return from_codes(name, owners, code_labels(name, items.to_list()), len(distinct), where)._replace(labelled=True)


def _lists(name: str, column: Any, drop_missing: bool) -> Entries:
    lists = [as_list(cell) if is_collection(cell) else [cell] for cell in column.to_list()]
    owners = np.repeat(np.arange(len(lists)), [len(basket) for basket in lists])
    where = None if drop_missing else lambda at: f"row {owners[at]} of column {column.name!r}"
    coded = code_labels(name, itertools.chain.from_iterable(lists))
    return from_codes(name, owners, coded, len(lists), where)._replace(labelled=True)


def _rows(name: str, columns: list[Any], num_rows: int) -> Entries:
    coded = code_labels(name, itertools.chain.from_iterable(column.to_list() for column in columns))
    entries = from_codes(name, np.tile(np.arange(num_rows), len(columns)), coded, num_rows, None)
    return entries._replace(labelled=True, num_missing=0)


def _counts(name: str, columns: list[Any], num_rows: int) -> Entries:
    owners = [np.zeros(0, int)]
    for column in columns:
        if column.dtype.is_numeric() or column.dtype == nw.Boolean:
            counts = np.nan_to_num(column.cast(nw.Float64).fill_null(0).to_numpy())
        else:
            counts = np.array([0 if is_missing(cell) else layouts.quantity(cell) for cell in column.to_list()], float)
        if (bad := ~(counts >= 0)).any():
            raise ValueError(
                f"{name} holds {column[int(bad.argmax())]!r} in row {bad.argmax()} of column {column.name!r}, which is "
                "not a quantity of 0 or more; if that column names the orders, pass read_baskets order="
            )
        owners.append(np.flatnonzero(counts))
    if any(as_label(name, column.name) is None for column in columns):
        raise ValueError(f"{name} has a column of counts whose name is missing")
    codes, labels = code_labels(name, [column.name for column in columns])
    coded = np.repeat(codes, [len(each) for each in owners[1:]]), labels
    return from_codes(name, np.concatenate(owners), coded, num_rows, None)._replace(labelled=True)
