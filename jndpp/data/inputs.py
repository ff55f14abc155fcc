"""Baskets as people hold them in memory: lists, padded arrays, basket-by-item matrices and data frames."""

import itertools
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from jndpp.data import layouts, misfits
from jndpp.data.cells import are_baskets
from jndpp.data.entries import Coder, Entries, ItemNumbers, Orders, as_labels
from jndpp.data.names import SLOT, name_order_and_item, numbered
from jndpp.data.subsets import is_collection, looks_like_counts
from jndpp.data.table import Options, Table, from_frame, is_table
from jndpp.numerics.arrays import from_tensor


def read_entries(name: str, baskets: Any, drop_missing: bool) -> Entries:
    """Return the entries of `baskets`. A missing value raises, or with `drop_missing` is dropped and counted."""
    if isinstance(baskets := from_tensor(baskets), Orders):
        return baskets.entries
    if scipy.sparse.issparse(baskets):
        return _from_matrix(name, baskets, drop_missing)
    if is_table(baskets):
        table = from_frame(name, baskets)
        return layouts.to_entries(table, Options(_layout_of_two(table), drop=drop_missing, sort=True))
    if isinstance(baskets, Mapping) or not is_collection(baskets):
        hint = "; read a file with read_baskets" if isinstance(baskets, str | os.PathLike) else ""
        raise TypeError(
            f"{name} must be lists of items, a padded array, a sparse matrix or a table of orders and items; "
            f"got {type(baskets).__name__}{hint}"
        )
    if getattr(baskets, "ndim", None) == 2:
        masked, matrix = np.ma.getmaskarray(baskets), np.asarray(baskets)
        if matrix.dtype == bool:
            return _from_matrix(name, matrix & ~masked, drop_missing)
        if matrix.dtype.kind in "iuf":
            _refuse_counts(name, np.where(masked, np.nan, matrix) if masked.any() else matrix)
        if matrix.dtype.kind in "iu":
            present = ~masked & (matrix != -1)
            values, codes = np.unique(matrix[present], return_inverse=True)
            encoded = baskets.labels if isinstance(baskets, ItemNumbers) else None
            return Entries(np.nonzero(present)[0], codes, values.tolist(), len(matrix), encoded=encoded)
    return _from_lists(name, baskets, drop_missing)


def as_list(values: Iterable[Any]) -> list[Any]:
    for method in ("tolist", "to_list", "to_pylist"):
        if hasattr(values, method):
            return getattr(values, method)()
    return values if isinstance(values, list) else list(values)


def _layout_of_two(table: Table) -> str | None:
    """Return "long" for two columns, unless they hold lists or booleans. Raise if they may be counts of two items."""
    columns = [table.first_cells(at) for at in range(len(table.names))]
    if len(columns) != 2 or numbered(SLOT, table.names) or any(map(are_baskets, columns)):
        return None
    if table.head and all(isinstance(cell, bool) for column in columns for cell in column):
        return "counts"
    zeros, ones = (np.array([list(map(str, column)).count(digit) for column in columns]) for digit in "01")
    count = len(table.head)
    may_be_counts = (count > 4 and (zeros + ones == count).all()) or (zeros > max(2, count / 4)).all()
    if may_be_counts and not name_order_and_item(table.names):
        raise misfits.unclear(table)
    return "long"


def _refuse_counts(name: str, matrix: np.ndarray) -> None:
    """Raise if what would be read as rows of item numbers looks like a basket-by-item matrix of counts."""
    if looks_like_counts(matrix):
        raise ValueError(
            f"{name} repeats 0 within its rows, so it looks like a basket-by-item matrix and not like item numbers "
            "padded with -1; pass it with dtype bool, as in matrix > 0, or as a scipy.sparse matrix"
        )


def _from_lists(name: str, baskets: Iterable[Any], drop_missing: bool) -> Entries:
    lists = []
    for position, basket in enumerate(baskets if isinstance(baskets, np.ndarray) else as_list(baskets)):
        if not is_collection(basket):
            raise TypeError(f"{name} must be a list of baskets, but entry {position} is {basket!r} and not a list")
        lists.append(as_list(basket.compressed() if isinstance(basket, np.ma.MaskedArray) else basket))
    sizes = np.array([len(basket) for basket in lists], np.int64)
    owners = np.repeat(np.arange(len(lists)), sizes)
    labels = as_labels(name, Coder(name).add(list(itertools.chain.from_iterable(lists))).finish())
    if (missing := labels.codes < 0).any() and not drop_missing:
        raise ValueError(
            f"{name} has a missing value (blank, None or NaN) in basket {owners[missing.argmax()]}, and "
            f'{missing.sum():,} in all; pass errors="drop" to drop and count them'
        )
    labelled = any(isinstance(label, str) for label in labels.values)
    entries = Entries(owners[~missing], *labels.select(~missing), len(lists), labelled, None, int(missing.sum()))
    # Equally long lists of integers with zeros among them may be the rows of a matrix of counts.
    if len(sizes) > 1 and np.ptp(sizes) == 0 and 0 in entries.values and not (entries.labelled or entries.num_missing):
        _refuse_counts(name, np.array(entries.values, float)[entries.codes].reshape(len(sizes), -1))
    return entries


def _from_matrix(name: str, matrix: Any, drop_missing: bool) -> Entries:
    """Return an entry for each positive cell of a basket-by-item matrix. NaN is missing, and a negative cell raises."""
    if matrix.ndim != 2:
        raise ValueError(f"{name} must have one row a basket and one column an item, got shape {matrix.shape}")
    cells = scipy.sparse.coo_array(matrix, copy=True)
    cells.sum_duplicates()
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
        owners=cells.row[cells.data > 0],
        codes=codes,
        values=values.tolist(),
        num_baskets=num_baskets,
        num_columns=num_columns,
        num_missing=int(missing.sum()),
    )
