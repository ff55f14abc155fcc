"""Holds the steps from columns to `Entries` that files and tables share, and the warnings about doubtful readings.

An order is what identifies a basket, such as an invoice number. A line is a row of a long table, which has one for each
item of each order. An entry is one value in one basket, and its owner is the number of that basket, or -1 if the order
is missing. `name` is what messages call the data, and `where` turns a row's position into words such as "line 7".
"""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from jndpp.data import cells
from jndpp.data.entries import Entries, code_labels, from_codes
from jndpp.numerics.warning import warn

# A column as the position of each row's value, or -1 if that is missing, and the distinct values.
Coded: TypeAlias = tuple[np.ndarray, list[Any]]


def joined_orders(columns: Sequence[Coded]) -> Coded:
    """Return one column of orders, with an order for each combination of the values in `columns`.

    Combinations are numbered by first appearance. A row's order is missing if any of its values is.
    """
    owners, names = columns[0]
    for codes, values in columns[1:]:
        pairs = np.where((owners < 0) | (codes < 0), -1, owners.astype(np.int64) * len(values) + codes)
        distinct, firsts, inverse = np.unique(pairs[pairs >= 0], return_index=True, return_inverse=True)
        by_appearance, owners = np.argsort(firsts), np.full(len(pairs), -1)
        owners[pairs >= 0] = np.argsort(by_appearance)[inverse]
        names = [(names[pair // len(values)], values[pair % len(values)]) for pair in distinct[by_appearance].tolist()]
    return owners, names


def bought(name: str, column: Any, quantities: Coded, asked: bool, where: Callable[[int], str]) -> np.ndarray:
    """Return a mask of the lines to keep, given their `quantities` from the column that messages call `column`.

    If the caller `asked` for that column, the lines with a positive quantity are kept, and one that is no number
    raises. Otherwise all are kept, with a warning if any is negative.
    """
    codes, values = quantities
    signs = np.array([*map(cells.sign_of, values), 0], float)[codes]
    if not asked:
        if (signs < 0).any():
            warn(
                f"{name} has {(signs < 0).sum():,} negative quantities, the first in "
                f"{where(int((signs < 0).argmax()))}, and they count as purchases; pass read_baskets "
                f'quantity={column!r} to leave out returns, or quantity="" to keep them'
            )
        return np.ones(len(codes), bool)
    if np.isnan(signs).any():
        row = int(np.isnan(signs).argmax())
        raise ValueError(
            f"quantity={column!r} must name a column of numbers, but {where(row)} of {name} has {values[codes[row]]!r}"
        )
    return signs > 0


def renumbered(owners: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return `owners` renumbered from 0 over the orders for which the mask `used` is true. An owner of -1 stays -1.

    Any line of an unused order must lack its item. It gets the number of a neighbour and not -1, so that it is reported
    as a missing item and not as a missing order.
    """
    return np.where(owners < 0, -1, np.append(np.maximum(np.cumsum(used) - 1, 0), -1)[owners])


def from_basket_cells(
    name: str, orders: Coded | None, baskets: Sequence[Any], separator: str | None, where: Callable[[int], str] | None
) -> Entries:
    """Return the entries of a column with a basket in each cell. `baskets` holds the cells, one for each row.

    Rows with the same order are merged, and without `orders` each row is a basket of its own. A missing order or label
    raises, or is dropped and counted if `where` is None.
    """
    try:
        lists = [cells.split_cell(cell, separator) for cell in baskets]
    except ValueError as error:
        raise ValueError(f'in {name}, {error}; pass separator="" if they are all labels') from None
    rows = np.repeat(np.arange(len(lists)), [len(basket) for basket in lists])
    owners, count = (rows, len(lists)) if orders is None else (orders[0][rows], len(orders[1]))
    coded = code_labels(name, itertools.chain.from_iterable(lists))
    return from_codes(name, owners, coded, count, where and (lambda at: where(int(rows[at]))))._replace(labelled=True)


def padding(name: str, rows: np.ndarray, coded: Coded, default_header: bool) -> np.ndarray:
    """Return a mask of the cells that only fill up a row of labels with a mark such as NA, which could also be a label.

    Marks are padding if they end their rows, the rows are equally long, and there is proof: some row ends in the mark
    twice, or the table has a `default_header` such as R's V1, V2. A warning is given if there is proof but the mark
    also stands before a label, or if there is none but it only ever ends rows.

    `coded` holds all the cells, row after row, and `rows` gives the row of each.
    """
    codes, labels = coded
    filler, filled = np.zeros(len(codes), bool), codes >= 0
    for mark in set(cells.MISSING_MARKS).intersection(labels):
        marked = codes == labels.index(mark)
        if len(set(np.bincount(rows[filled]).tolist()) - {0}) > 1:  # Padding would have made the rows equally long.
            continue
        last_label = np.full(rows[-1] + 1, -1)
        np.maximum.at(last_label, rows[filled & ~marked], np.flatnonzero(filled & ~marked))
        trailing = marked & (np.arange(len(codes)) > last_label[rows])
        certain = default_header or np.bincount(rows[trailing], minlength=1).max() > 1
        only_trailing = (trailing == marked).all()
        filler |= trailing & certain
        if certain != only_trailing and trailing.any():
            reading = "padding there and as a label elsewhere" if certain else "a label"
            warn(
                f"{mark} ends rows of {name} as padding would, and is read as {reading}; "
                f"pass missing={mark!r} if it is always padding, or missing=() if it is always a label"
            )
    return filler


def warn_of_whole_baskets(name: str, entries: Entries) -> None:
    """Warn if the baskets have about one item each, and their labels look like several items joined by a separator."""
    # The 5% is a round choice. More allows for more baskets of several labels, and risks more false alarms.
    if len(entries.codes) <= 1.05 * entries.num_baskets and (mark := cells.likely_separator(entries.values)):
        example = next(label for label in map(str, entries.values) if mark in label)
        warn(
            f"each basket in {name} has one item, and labels such as {example[:60]!r} look like whole baskets; pass "
            f'read_baskets separator={mark!r} to split them, or separator="" if they are labels'
        )


def warn_of_ids(name: str, rows: list[list[str]]) -> bool:
    """Warn if rows that are read as baskets seem to start with an id, and return whether they do.

    An id starts only one row, while the other labels repeat, and it is no label elsewhere unless the ids count up. The
    ids must also differ only in their digits, as T1 and T25 do, or there must be at least 20 rows. The minimum numbers
    of rows are round choices: lower ones catch ids in shorter files, where items are more often unique by chance.
    """
    firsts, others = [row[0] for row in rows], [cell for row in rows for cell in row[1:] if cell]
    shapes = {re.sub(r"\d+", "0", first) for first in firsts}
    alike = len(shapes) == 1 and "0" in min(shapes) and all(any(row[1:]) for row in rows)
    # Ids that count up may also be the numbers of items.
    numbers = [int(first[:18]) for first in firsts if first.isdecimal()]
    counting = len(numbers) == len(rows) > 4 and numbers == list(range(numbers[0], numbers[0] + len(rows)))
    unique = len(set(firsts)) == len(rows) > 2 and (counting or not set(firsts) & set(others))
    if not (unique and len(set(others)) < len(others) and (alike or len(rows) >= 20)):
        return False
    warn(
        f"each row of {name} starts with a label that no other row starts with, such as {firsts[0]!r}, which is "
        "read as an item; pass order=0 if those name the orders, or order=[] if they are items"
    )
    return True
