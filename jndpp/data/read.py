"""Defines `read_baskets`, which checks its arguments and hands a file, a table or lists to the reader for it.

A basket is an observed subset of the items, and a label is the caller's own name for an item. Files are read by
`formats/files.py`, tables by `tables.py`, and anything else by `inputs.py`.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jndpp.data import lines, tables
from jndpp.data.catalog import Dropped, drops
from jndpp.data.entries import Orders
from jndpp.data.formats.files import read_file
from jndpp.data.inputs import read_entries
from jndpp.data.labels import Label, warn_of_lookalikes
from jndpp.data.layouts import LAYOUTS, Options
from jndpp.numerics.checks import as_count, require_choice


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

    What is left unsaid is taken from the data where that is clear. Otherwise an error or a warning names the cause,
    and the argument that settles it.

    Args:
        source: a pandas, polars or Arrow table, or a path. A file may be CSV, TSV, space-separated, JSON, JSON Lines,
            Parquet, SPMF or ARFF, and compressed by gzip, zip, bzip2 or xz.
        layout: `"long"` (a line an item), `"rows"` (a basket a row) or `"counts"` (a column an item).
        order: the name or position of the column that names the order, or a list of several, such as a customer and a
            date. For rows and counts, the columns to leave out.
        item: that of the item, in a long table, or of a column with a basket in each cell.
        delimiter: the character between a file's values.
        encoding: a file's encoding, if it is not UTF-8, UTF-16 or Windows-1252.
        skip_rows: how many lines of titles a file starts with.
        errors: `"drop"` drops the lines whose order or item is missing, with a warning, instead of raising.
        separator: what separates the items in a cell that holds a basket. Lists and braces need none, and `""` keeps
            every cell whole. What separates a file's columns is `delimiter`, but it is understood here too.
        quantity: the column of quantities in a long table. Lines where it is not positive are left out, and `""` keeps
            them with no warning.
        missing: what stands for an empty cell, such as `"NA"`, or several. With `()`, every such mark is a label.

    Returns:
        A sequence of lists, in the order of first appearance, in which a repeated label counts once. The labels in text
        are strings, without the spaces around them; JSON and Parquet keep their integers. A slice or an array of
        positions gives a sequence of the same kind.

    >>> _ = (folder / "orders.csv").write_text("Order ID;Item\\n1;tea\\n1;007\\n2;NA\\n")
    >>> list(jndpp.read_baskets(folder / "orders.csv"))
    [['tea', '007'], ['NA']]
    """
    if layout is not None:
        require_choice("layout", layout, LAYOUTS)
    if item is not None and layout == "counts":
        raise ValueError('item names one column of items, so it does not apply to layout="counts"')
    if separator is not None and not isinstance(separator, str):
        raise TypeError(f"separator must be a string, got {separator!r}")
    marks = None if missing is None else (missing,) if isinstance(missing, str) else tuple(missing)
    options = Options(layout=layout, order=order, item=item, separator=separator, quantity=quantity, missing=marks)
    drop = drops(errors)
    if (separator and layout == "counts") or (options.has_quantity and layout in ("rows", "counts")):
        raise ValueError(f'{"quantity" if options.has_quantity else "separator"} does not apply to layout="{layout}"')
    if isinstance(source, str | os.PathLike):
        if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'):
            raise ValueError(f"delimiter must be one character, other than a quote or a line end; got {delimiter!r}")
        skip_rows = None if skip_rows is None else as_count("skip_rows", skip_rows)
        entries = read_file(Path(source), options, drop, delimiter, encoding, skip_rows)
    elif (delimiter, encoding, skip_rows) != (None, None, None):
        raise ValueError("delimiter, encoding and skip_rows apply only where source is a path")
    elif tables.is_table(source):
        entries = tables.read_table("source", source, options, drop)
    elif hasattr(source, "read") or options._replace(layout=None) != Options() or layout not in (None, "rows"):
        raise TypeError(f"source must be a path, or a pandas, polars or Arrow table; got {type(source).__name__}")
    else:
        entries = read_entries("source", source, drop)
    Dropped(entries.num_missing).report("source")
    warn_of_lookalikes(entries.values)
    if separator is None:
        lines.warn_of_whole_baskets("source", entries)
    return Orders(entries)
