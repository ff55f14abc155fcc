"""The public reader of files and tables."""

import operator
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jndpp.data.catalog import Dropped, drops
from jndpp.data.entries import Orders
from jndpp.data.formats import read_table
from jndpp.data.inputs import read_entries
from jndpp.data.labels import Label, warn_of_lookalikes
from jndpp.data.layouts import LAYOUTS, to_entries
from jndpp.data.table import Options, from_frame, is_table


def read_baskets(
    source: Any,
    *,
    layout: str | None = None,
    order: str | int | Sequence[str | int] | None = None,
    item: str | int | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    skip_rows: int | None = None,
    errors: str = "raise",
    separator: str | None = None,
    quantity: str | int | None = None,
    missing: str | Sequence[str] | None = None,
) -> Sequence[list[Label]]:
    """Baskets of labels from a file or a table, for `fit`, `evaluate` and `Catalog`. Linear in time and memory.

    The header decides what you leave unsaid. Data that could mean two things raises an error, which names the line or
    the column, and the argument that settles it.

    Args:
        source: a pandas, polars or Arrow table, or a path. The suffix names the format (`.json`, `.jsonl`, `.parquet`,
            `.arff`; any other is delimited text or SPMF) and the compression (`.gz`, `.bz2`, `.xz`, `.zip`).
        layout: `"long"` (a line an item), `"rows"` (a basket a row) or `"counts"` (a column an item).
        order: the name or position of the column that names the order, or a list of several, such as a customer and a
            date. For rows and counts, the columns to leave out.
        item: that of the item, in a long table, or of a column with a basket in each cell.
        delimiter: the character between a file's values.
        encoding: a file's encoding, if it is not UTF-8.
        skip_rows: how many lines of titles a file starts with.
        errors: `"drop"` drops the lines whose order, item or quantity is missing, with a warning, instead of raising.
        separator: what separates the items in a cell that holds a basket. Lists and braces need none, and `""` keeps
            every cell whole. What separates a file's columns is `delimiter`, but it is understood here too.
        quantity: the column of quantities in a long table, by default one with a name such as Qty. Lines where it is
            not positive are left out, and `""` keeps them.
        missing: what stands for an empty cell, or several, besides the usual marks such as NULL. With `()`, none does.

    Returns:
        A sequence of lists, in the order of first appearance, in which a repeated label counts once. The labels in text
        are strings, without the spaces around them; JSON and Parquet keep their integers. A slice or an array of
        positions gives a sequence of the same kind.

    >>> _ = (folder / "orders.csv").write_text("Order ID;Item\\n1;tea\\n1;007\\n2;NA\\n")
    >>> list(jndpp.read_baskets(folder / "orders.csv"))
    [['tea', '007'], ['NA']]
    """
    marks = None if missing is None else (missing,) if isinstance(missing, str) else tuple(missing)
    options = Options(layout, order, item, separator, quantity, marks, delimiter, encoding, skip_rows, drops(errors))
    _check(options)
    if isinstance(source, str | os.PathLike):
        entries = to_entries(read_table(Path(source), options), options)
        if not entries.num_baskets:
            raise ValueError(f"{source} holds no baskets")
    elif (delimiter, encoding, skip_rows) != (None, None, None):
        raise ValueError("delimiter, encoding and skip_rows apply only where source is a path")
    elif is_table(source):
        entries = to_entries(from_frame("source", source), options)
    elif (
        hasattr(source, "read")
        or options._replace(layout=None, drop=False) != Options()
        or layout in ("long", "counts")
    ):
        raise TypeError(f"source must be a path, or a pandas, polars or Arrow table; got {type(source).__name__}")
    else:
        entries = read_entries("source", source, options.drop)
    Dropped(entries.num_missing).report("source")
    warn_of_lookalikes(entries.values)
    return Orders(entries)


def _check(options: Options) -> None:
    layout, delimiter = options.layout, options.delimiter
    if layout not in (None, *LAYOUTS):
        raise ValueError(f"layout must be one of {', '.join(map(repr, LAYOUTS))}; got {layout!r}")
    for name in {"counts": ("item", "separator", "quantity"), "rows": ("quantity",)}.get(layout or "", ()):
        if getattr(options, name) not in (None, ""):
            raise ValueError(f'{name} does not apply to layout="{layout}"')
    if not isinstance(options.separator, str | None):
        raise TypeError(f"separator must be a string, got {options.separator!r}")
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character, other than a quote or a line end; got {delimiter!r}")
    if operator.index(options.skip_rows or 0) < 0:
        raise ValueError(f"skip_rows must be at least 0, got {options.skip_rows}")
