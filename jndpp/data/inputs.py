"""Reading baskets in the forms people hold them: lists, padded arrays, sparse matrices and order tables.

pandas and polars objects are recognised by their methods, so neither is imported.
"""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from jndpp.kernels.subsets import PADDING, is_collection

Label: TypeAlias = str | int


class Entries(NamedTuple):
    """Baskets as (basket, value) pairs, before anyone has decided whether the values are labels or item numbers.

    Attributes:
        owners: `[n]`, the basket of each entry.
        codes: `[n]`, each entry's position in `values`.
        values: the distinct values.
        num_baskets: counts empty baskets too.
        labelled: whether the values can only be labels: they are strings, or come from a table column.
        num_columns: the width of a basket-by-item matrix, whose values are item numbers; otherwise None.
        num_missing: how many missing values were dropped.
    """

    owners: np.ndarray
    codes: np.ndarray
    values: list[Label]
    num_baskets: int
    labelled: bool = False
    num_columns: int | None = None
    num_missing: int = 0


def read_entries(name: str, baskets: Any, drop_missing: bool) -> Entries:
    if scipy.sparse.issparse(baskets):
        return _from_matrix(name, baskets, drop_missing)
    if (columns := table_columns(name, baskets)) is not None:
        return _from_table(name, *columns, drop_missing)
    if isinstance(baskets, Mapping) or not is_collection(baskets):
        raise TypeError(
            f"{name} must be lists of items, a padded array, a sparse matrix or a table of orders and items; "
            f"got {type(baskets).__name__}"
        )
    if getattr(baskets, "ndim", None) == 2:
        baskets = np.asarray(baskets)
        if baskets.dtype == bool:
            return _from_matrix(name, baskets, drop_missing)
        if np.issubdtype(baskets.dtype, np.integer):
            return _from_padded(name, baskets)
    return _from_lists(name, baskets, drop_missing)


def table_columns(name: str, table: Any) -> tuple[Any, Any] | None:
    """The order column and the item column of a two-column data frame or a pair of series; None for anything else."""
    if hasattr(table, "columns") and hasattr(table, "shape"):
        if len(table.columns) != 2:
            raise ValueError(
                f"{name} must have two columns, the order and then the item, as in table[['order', 'item']]; "
                f"it has {list(table.columns)}"
            )
        return table[table.columns[0]], table[table.columns[1]]
    if isinstance(table, tuple) and len(table) == 2 and all(hasattr(column, "to_list") for column in table):
        if len(table[0]) != len(table[1]):
            raise ValueError(f"the two columns of {name} differ in length: {len(table[0])} and {len(table[1])}")
        return table
    return None


def as_label(name: str, value: Any) -> Label | None:
    """A plain string or integer, or None for a missing value."""
    value = value.item() if isinstance(value, np.generic) else value
    if _is_missing(value):
        return None
    if isinstance(value, str):
        return str(value)
    # pandas turns an integer column into floats as soon as one value is missing.
    if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
        return int(value)
    if isinstance(value, int) and not isinstance(value, bool):
        return int(value)
    raise TypeError(f"{name} holds {value!r}, but an item must be a string or an integer")


def sort_key(value: Any) -> tuple[str, Any]:
    return type(value).__name__, value


def _is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ in ("NAType", "NaTType") or bool(value != value)


def _as_list(values: Any) -> list[Any]:
    return values.tolist() if hasattr(values, "tolist") else list(values)


def _factorize(name: str, values: Iterable[Any]) -> tuple[np.ndarray, list[Any]]:
    positions: dict[Any, int] = {}
    try:
        codes = np.fromiter((positions.setdefault(value, len(positions)) for value in values), np.int64)
    except TypeError as error:
        raise TypeError(f"{name} must hold baskets of strings or integers ({error})") from None
    return codes, list(positions)


def _from_values(name: str, owners: np.ndarray, values: Iterable[Any], where: str, drop_missing: bool) -> Entries:
    """`where` describes an entry, given its `row` and `owner`. An owner of -1 is itself missing."""
    codes, distinct = _factorize(name, values)
    labels = [as_label(name, value) for value in distinct]
    known = np.array([label is not None for label in labels], bool)
    missing = ~known[codes] | (owners < 0)
    if missing.any() and not drop_missing:
        row = int(missing.argmax())
        what = "order" if owners[row] < 0 else f"value ({distinct[codes[row]]!r})"
        raise ValueError(
            f"{name} has a missing {what} in {where.format(row=row, owner=owners[row])}, and {missing.sum():,} "
            'missing in all; pass errors="drop" to drop and count them'
        )
    used, codes = np.unique(codes[~missing], return_inverse=True)
    kept = [label for label in map(labels.__getitem__, used) if label is not None]
    labelled = any(isinstance(label, str) for label in kept)
    return Entries(owners[~missing], codes, kept, 0, labelled, num_missing=int(missing.sum()))


def _from_lists(name: str, baskets: Iterable[Any], drop_missing: bool) -> Entries:
    lists = []
    for position, basket in enumerate(baskets):
        if not is_collection(basket):
            raise TypeError(f"{name} must be a list of baskets, but entry {position} is {basket!r} and not a list")
        lists.append(_as_list(basket))
    owners = np.repeat(np.arange(len(lists)), np.array([len(basket) for basket in lists], np.int64))
    entries = _from_values(name, owners, itertools.chain.from_iterable(lists), "basket {owner}", drop_missing)
    return entries._replace(num_baskets=len(lists))


def _from_table(name: str, orders: Any, items: Any, drop_missing: bool) -> Entries:
    codes, distinct = _factorize(name, orders.to_list())
    present = sorted(
        (code for code, order in enumerate(distinct) if not _is_missing(order)),
        key=lambda code: sort_key(distinct[code]),
    )
    numbers = np.full(len(distinct), -1)
    numbers[present] = np.arange(len(present))
    where = "row {row} of columns " + f"{orders.name!r} and {items.name!r}".replace("{", "{{").replace("}", "}}")
    entries = _from_values(name, numbers[codes], items.to_list(), where, drop_missing)
    return entries._replace(num_baskets=len(present), labelled=True)


def _from_padded(name: str, subsets: np.ndarray) -> Entries:
    if subsets.shape[1] > 2 and subsets.size and subsets.min() == 0 and subsets.max() == 1:
        raise ValueError(
            f"{name} holds only 0 and 1, so it looks like a basket-by-item matrix and not like padded item numbers; "
            "pass it with dtype bool, or as a scipy.sparse matrix"
        )
    present = subsets != PADDING
    values, codes = np.unique(subsets[present], return_inverse=True)
    return Entries(np.nonzero(present)[0], codes, values.tolist(), len(subsets))


def _from_matrix(name: str, matrix: Any, drop_missing: bool) -> Entries:
    if matrix.ndim != 2:
        raise ValueError(f"{name} must have one row a basket and one column an item, got shape {matrix.shape}")
    cells = scipy.sparse.coo_array(matrix)
    missing = cells.data != cells.data
    if (bad := (cells.data < 0) | (missing & (not drop_missing))).any():
        at = bad.argmax()
        raise ValueError(
            f"{name} holds {cells.data[at]} in row {cells.row[at]}, column {cells.col[at]}; quantities must not be "
            'negative, and errors="drop" drops and counts missing ones'
        )
    values, codes = np.unique(cells.col[cells.data > 0], return_inverse=True)
    num_baskets, num_columns = matrix.shape
    return Entries(
        cells.row[cells.data > 0], codes, values.tolist(), num_baskets, False, num_columns, int(missing.sum())
    )
