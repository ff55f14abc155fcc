"""From the cells of a column to orders, labels and quantities. `rows` holds the row of each cell, for messages."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jndpp.data import cells
from jndpp.data.baskets import Baskets
from jndpp.data.cells import is_empty, quantity
from jndpp.data.entries import Coded, Coder, as_labels
from jndpp.data.table import Options, Table

_MAY_BE_LABELS = ("NA", "?")
_IS_NUMBER_OR_MARK = re.compile(rf"[1-9][\d.]*|0|{cells.MARK.pattern}").fullmatch
_IS_FLOAT_OR_MARK = re.compile(f"{cells.FLOAT.pattern}|{cells.MARK.pattern}").fullmatch


def as_amounts(table: Table, options: Options, column: Coded, name: Any) -> np.ndarray:
    """Return the quantity of each line, or NaN for one that is missing and to be dropped."""
    column = _unmarked(column, options, column.values)
    amounts = column.each(quantity, np.nan)
    if (bad := np.isnan(amounts) & ((column.codes >= 0) | (not options.drop))).any():
        cell = column.at(bad.argmax())
        problem = 'a missing quantity, which errors="drop" drops,' if cell is None else repr(cell)
        advice = 'pass quantity="" to keep every line, or quantity= another column'
        raise table.error(int(bad.argmax()), f"has {problem} under {name!r}, where a number belongs; {advice}")
    return amounts


def as_orders(table: Table, options: Options, column: Coded) -> Coded:
    if not table.delimiter:
        column = column.map(lambda cell: cell.strip() if isinstance(cell, str) else cell)
    return _as_ids(table, options, column, range(len(column.codes)))


def as_items(table: Table, options: Options, coded: Coded, rows: np.ndarray) -> Coded:
    """Return the cells as labels. NA and ? may be labels, except among numbers."""
    others = [str(value) for value in coded.values if value not in _MAY_BE_LABELS]
    spared = () if others and all(map(_IS_NUMBER_OR_MARK, others)) else _MAY_BE_LABELS
    return as_labels(table.source, _as_ids(table, options, coded, rows, spared))


def _unmarked(coded: Coded, options: Options, suspects: Iterable[Any]) -> Coded:
    """Return the cells without the caller's marks, nor the usual ones among `suspects` unless the caller passed ()."""
    marks = {*filter(cells.is_mark, suspects), *(options.missing or ())}
    return coded.map(lambda cell: None if cell in marks else cell) if marks and options.missing != () else coded


def _as_ids(table: Table, options: Options, coded: Coded, rows: Any, spared: Sequence[str] = ()) -> Coded:
    """Return the ids without marks, and as they were before they became floats. Among true fractions, floats stay."""
    odd = [each for each in coded.values if type(each) is not str or (not each.isdigit() and _IS_FLOAT_OR_MARK(each))]
    coded = _unmarked(coded, options, (value for value in odd if value not in spared))
    floats = [value for value in odd if isinstance(value, str | float | np.floating) and not cells.is_mark(value)]
    if not floats or any(map(cells.is_fraction, floats)):
        return coded
    mended = {value: cells.whole_number(value) for value in floats}
    if (lost := coded.each(lambda value: mended.get(value, value) is None)).any():
        raise table.error(
            rows[lost.argmax()],
            f"holds {coded.at(lost.argmax())}, an id that has lost digits as a floating-point "
            "number; export or load that column again as text",
        )
    return coded.map(lambda value: mended.get(value, value))


def split(table: Table, options: Options, coded: Coded, rows: np.ndarray, lists: bool) -> tuple[np.ndarray, Coded]:
    """Return the rows and the cells, once every cell that holds several items has been replaced by them."""
    separator = options.separator
    if not (separator or lists or any(isinstance(cell, tuple) for cell in coded.values)):
        return rows, coded

    def parts(code: int, cell: Any) -> Sequence[Any]:
        if not isinstance(cell, str) or cells.is_mark(cell) or not (separator or lists):
            return cell if isinstance(cell, tuple) else [cell]
        if separator:
            return list(filter(None, map(str.strip, cell.split(None if separator == " " else separator))))
        if (basket := cells.as_basket(cell)) is None:
            problem = f'has the cell {cell[:60]!r}, which is not a list as the others are; pass separator=""'
            raise table.error(rows[(coded.codes == code).argmax()], f"{problem} if they are all labels")
        return basket

    baskets = [*itertools.starmap(parts, enumerate(coded.values)), [None]]
    codes, values = Coder(table.source).add(list(itertools.chain.from_iterable(baskets))).finish()
    each = Baskets(codes, np.array(list(map(len, baskets)))).select(coded.codes)
    return np.repeat(rows, each.sizes), Coded(each.items, values).map(lambda cell: None if is_empty(cell) else cell)


def padding(table: Table, options: Options, coded: Coded, rows: np.ndarray) -> np.ndarray:
    """Return where marks such as NA only fill up the rows to one length."""
    marked = coded.each(cells.is_mark)
    if options.missing == () or not marked.any() or len(set(np.bincount(rows)) - {0}) > 1:
        return np.zeros_like(marked)
    followed = marked[:-1] & (rows[:-1] == rows[1:])
    if (followed & ~marked[1:]).any() or not (followed.any() or table.header):
        mark = coded.at(marked.argmax())
        advice = f"pass missing={mark!r} if it stands for an empty cell, or missing=() if it is a label"
        raise table.error(rows[marked.argmax()], f"holds {mark}; {advice}")
    return marked
