"""From the columns of a table with a line an item, or a basket a cell, to entries. Files and tables share this."""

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
    """One order for each combination of values, numbered by first appearance. It is missing if any of them is."""
    owners, names = columns[0]
    for codes, values in columns[1:]:
        pairs = np.where((owners < 0) | (codes < 0), -1, owners.astype(np.int64) * len(values) + codes)
        distinct, firsts, inverse = np.unique(pairs[pairs >= 0], return_index=True, return_inverse=True)
        by_appearance, owners = np.argsort(firsts), np.full(len(pairs), -1)
        owners[pairs >= 0] = np.argsort(by_appearance)[inverse]
        names = [(names[pair // len(values)], values[pair % len(values)]) for pair in distinct[by_appearance].tolist()]
    return owners, names


def bought(name: str, column: Any, quantities: Coded, asked: bool, where: Callable[[int], str]) -> np.ndarray:
    """Which lines to keep: if the caller `asked`, those with a positive quantity. Otherwise all, with any warning."""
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
    """Over the orders that are `used`. The lines of the others must have no item, and still count as missing items."""
    return np.where(owners < 0, -1, np.append(np.maximum(np.cumsum(used) - 1, 0), -1)[owners])


def from_basket_cells(
    name: str, orders: Coded | None, baskets: Sequence[Any], separator: str | None, where: Callable[[int], str] | None
) -> Entries:
    """Each of `baskets` is the cell of one row. Without `orders`, each row is a basket of its own."""
    try:
        lists = [cells.split_cell(cell, separator) for cell in baskets]
    except ValueError as error:
        raise ValueError(f'in {name}, {error}; pass separator="" if they are all labels') from None
    rows = np.repeat(np.arange(len(lists)), [len(basket) for basket in lists])
    owners, count = (rows, len(lists)) if orders is None else (orders[0][rows], len(orders[1]))
    coded = code_labels(name, itertools.chain.from_iterable(lists))
    return from_codes(name, owners, coded, count, where and (lambda at: where(int(rows[at]))))._replace(labelled=True)


def padding(name: str, rows: np.ndarray, coded: Coded, default_header: bool) -> np.ndarray:
    """Which cells of a table of baskets only fill up their row with a mark such as NA, which can also be a label.

    They must end their rows. It is beyond doubt if a row has the mark twice, or the header is one that R writes.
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
    if len(entries.codes) <= 1.05 * entries.num_baskets and (mark := cells.likely_separator(entries.values)):
        example = next(label for label in map(str, entries.values) if mark in label)
        warn(
            f"each basket in {name} has one item, and labels such as {example[:60]!r} look like whole baskets; pass "
            f'read_baskets separator={mark!r} to split them, or separator="" if they are labels'
        )


def warn_of_ids(name: str, rows: list[list[str]]) -> bool:
    """Whether the rows seem to start with an id: one that never comes again, where the other labels do."""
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
