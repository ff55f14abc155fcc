"""Reads baskets in the forms that people hold in memory: lists, padded arrays, basket-by-item matrices and tables.

A padded array has a basket's item numbers in each row, filled up with -1 or masked. A basket-by-item matrix has a row
for each basket and a column for each item, and is sparse or boolean. The result is `Entries`: (basket, value) pairs.
"""

import itertools
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from jndpp.data import tables
from jndpp.data.entries import Entries, Orders, code_labels, from_codes
from jndpp.data.subsets import is_collection, looks_like_counts
from jndpp.kernels.subsets import PADDING
from jndpp.numerics.arrays import from_tensor


def read_entries(name: str, baskets: Any, drop_missing: bool) -> Entries:
    """Return the entries of `baskets`, which may be in any of these forms or the result of `read_baskets`.

    `name` is what messages call the argument. A missing value raises, or is dropped and counted if `drop_missing` is
    set.
    """
    if isinstance(baskets := from_tensor(baskets), Orders):
        return baskets.entries
    if scipy.sparse.issparse(baskets):
        return _from_matrix(name, baskets, drop_missing)
    if tables.is_table(baskets):
        return tables.read_unannounced(name, baskets, drop_missing)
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
            present = ~masked & (matrix != PADDING)
            values, codes = np.unique(matrix[present], return_inverse=True)
            return Entries(owners=np.nonzero(present)[0], codes=codes, values=values.tolist(), num_baskets=len(matrix))
    return _from_lists(name, baskets, drop_missing)


def _refuse_counts(name: str, matrix: np.ndarray) -> None:
    """Raise if what would be read as rows of item numbers looks like a basket-by-item matrix of counts."""
    if looks_like_counts(matrix):
        raise ValueError(
            f"{name} repeats 0 within its rows, so it looks like a basket-by-item matrix and not like item numbers "
            "padded with -1; pass it with dtype bool, as in matrix > 0, or as a scipy.sparse matrix"
        )


def _from_lists(name: str, baskets: Iterable[Any], drop_missing: bool) -> Entries:
    lists = []
    for position, basket in enumerate(baskets if isinstance(baskets, np.ndarray) else tables.as_list(baskets)):
        if not is_collection(basket):
            raise TypeError(f"{name} must be a list of baskets, but entry {position} is {basket!r} and not a list")
        lists.append(tables.as_list(basket.compressed() if isinstance(basket, np.ma.MaskedArray) else basket))
    sizes = np.array([len(basket) for basket in lists], np.int64)
    owners, coded = np.repeat(np.arange(len(lists)), sizes), code_labels(name, itertools.chain.from_iterable(lists))
    entries = from_codes(name, owners, coded, len(lists), None if drop_missing else lambda at: f"basket {owners[at]}")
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
