"""Reads baskets from JSON, from JSON Lines, and from lines that are Python lists or in the braces of R's arules.

The document is the parsed file, and for JSON Lines it is the list of the values on its lines. A record is an object
that stands for one row of a table. An order is what identifies a basket, and a line of an order is a record for one of
its items. A wrapper is an object that holds all the data under one key, as in `{"version": 1, "data": [...]}`.

`name` is what messages call the file. With `drop_missing`, a missing order or item is dropped instead of raising.
"""

import json
import re
from typing import Any

from jndpp.data import layouts, lines, tables
from jndpp.data.cells import are_lists, parse_list
from jndpp.data.containers import suffixes
from jndpp.data.entries import Entries
from jndpp.data.layouts import Options
from jndpp.data.names import ITEM, ITEMS, ORDER, named_like, names_a_long_table
from jndpp.data.tables import Column
from jndpp.data.text import MAX_LINE, Text
from jndpp.numerics.memory import require_host_memory
from jndpp.numerics.warning import warn

# A whole document may be one line, so lines may be longer than in other text. The second number is a round allowance
# for the memory of the parsed document: a larger one refuses more files that fit, and a smaller one fewer that do not.
_LONGEST, _BYTES_PER_CHARACTER = 16 * MAX_LINE, 20

_LINE_SUFFIXES = {".jsonl", ".ndjson", ".jsonlines"}
# No value starts like this, and no string spans lines, so such a line can only be a comment.
_COMMENTS = ("#", "//", "%")


def is_json(head: str, endings: list[str]) -> bool:
    """Return whether a file is for this reader, given `head`, the start of its text, and `endings`, its suffixes.

    After any comments it must open with a bracket. A label such as [Sale] does that too, so the file must also go on as
    JSON does, have a suffix of JSON, or have lists on its lines.
    """
    head = "\n".join(line for line in head.split("\n") if not line.lstrip().startswith(_COMMENTS)).lstrip()
    if head[:1] not in ("[", "{", "("):
        return False
    # Matches starts such as [[, [{, ["tea" and {"id", or a bracket that ends its line.
    nested = re.match(r"""\[\s*[\[{"']|\{\s*["']|[\[{]\s*\n""", head)
    whole_lines = head.split("\n")[:-1] or [head]
    return bool(nested or {".json", *_LINE_SUFFIXES} & set(endings)) or are_lists(map(str.strip, whole_lines))


def read(text: Text, options: Options, drop_missing: bool) -> Entries:
    """Return the entries of the file, as (basket, value) pairs."""
    name, every, count = str(text.path), [], 0
    for line in text.plain_lines(_LONGEST):
        # A comment becomes a blank line, so that errors give the right line numbers.
        every.append("\n" if line.lstrip().startswith(_COMMENTS) else line)
        # Check the memory each time another 2²⁴ characters have been read.
        if (count := count + len(line)) >> 24 > (count - len(line)) >> 24:
            require_host_memory(f"parsing {name}", _BYTES_PER_CHARACTER * count)
    try:
        document = _parsed(name, every)
        if isinstance(document, dict) and _is_one_record(document, options, suffixes(text.path)):
            document = [document]
        return _entries(name, document, options, drop_missing)
    except RecursionError:
        raise ValueError(f"{name} is nested too deeply to hold baskets") from None


def _parsed(name: str, every: list[str]) -> Any:
    """Return the document in the lines `every`: one JSON value, or else the list of the values on the lines."""
    try:
        document = json.loads("".join(every))
        # One line of JSON Lines is also a document.
        is_flat = isinstance(document, list) and not any(isinstance(each, list | dict) for each in document)
        return [document] if is_flat and document else document
    except json.JSONDecodeError as error:
        cause = f"{error.msg} in line {error.lineno}"
    values, python = [], False
    for number, line in enumerate(every, 1):
        try:
            values += [json.loads(line)] if line.strip() else []
        except json.JSONDecodeError as error:
            if (labels := parse_list(line)) is None:
                cause = f"{error.msg} in line {number}" if values else cause
                raise ValueError(f"{name} is not valid JSON or JSON Lines, and may be cut short: {cause}") from None
            values.append(labels)
            python = True
    # `parse_list` gives only strings, so the lines that were also valid JSON are made to match.
    if python:
        return [[str(label).strip() for label in each] if isinstance(each, list) else each for each in values]
    return values


def _is_one_record(document: dict[str, Any], options: Options, endings: list[str]) -> bool:
    """Return whether a file's one object is an order, whose lists would otherwise pass for several baskets or a table.

    An example is `{"id": 1, "items": ["tea", "jam"]}`. `endings` are the file's suffixes. One of JSON Lines speaks for
    an order, unless the keys look like ids.
    """
    keys, lists = list(document), {key: value for key, value in document.items() if isinstance(value, list)}
    in_lines = bool(_LINE_SUFFIXES & set(endings))
    named = [key for key in lists if key == options.item or named_like(ITEMS, [key])]
    nested = {key: value[0] for key, value in lists.items() if value and isinstance(value[0], list | dict)}
    if nested and not set(named) - set(nested):  # Either the lines of one order, or a wrapper around all the data.
        has_lines = all(_is_a_line_without_its_order(first, options) for first in nested.values())
        return has_lines and (in_lines or any(keys[at] not in lists for at in named_like(ORDER, keys)))
    # It cannot be a table by columns if some value is no list, or if the lists differ in length.
    if len(lists) < len(keys) or len(set(map(len, lists.values()))) > 1:
        return bool(named or (in_lines and lists and not _are_ids(keys)))
    if (
        layouts.is_header(keys, Options())
        or options.orders
        or options.separator
        or options.layout in ("long", "counts")
    ):
        return False  # Columns of equal length.
    return any(named_like(ITEMS, [key]) for key in named) or (in_lines and not _are_ids(keys))


def _is_a_line_without_its_order(value: Any, options: Options) -> bool:
    """Return whether `value` is a record that has a field for an item, and none for an order."""
    if not isinstance(value, dict) or named_like(ORDER, list(value)) or any(each in value for each in options.orders):
        return False
    return bool(options.item in value or named_like(ITEM, list(value)))


def _are_ids(keys: list[str]) -> bool:
    """Return whether the keys look like the ids of baskets and not like names of fields: each holds a digit."""
    return all(re.search(r"\d", key) for key in keys)


def _entries(name: str, document: Any, options: Options, drop_missing: bool) -> Entries:
    """Return the entries of a document, which is an object, a list of records or a list of lists."""
    if isinstance(document, dict):
        return _of_object(name, document, options, drop_missing)
    if isinstance(document, list) and all(isinstance(each, dict) for each in document):
        return tables.read_columns(name, _columns(_with_a_line_an_item(document, options)), options, drop_missing)
    if not isinstance(document, list) or not all(isinstance(each, list) for each in document):
        raise ValueError(f"{name} must hold a list of baskets or of records, or an object of them")
    # The inner lists are the rows of a table, the lines of one order each, or else baskets of labels.
    holds_lists = any(isinstance(cell, list) for row in document[:1] for cell in row)
    if holds_lists or options.item is not None or options.layout in ("long", "counts"):  # The rows of a table.
        return tables.read_columns(name, _columns([dict(enumerate(row)) for row in document]), options, drop_missing)
    if any(isinstance(label, dict) for basket in document[:1] for label in basket):
        return _entries(name, [{"items": basket} for basket in document], options, drop_missing)
    if options == Options() and _looks_like_lines(document):
        warn(
            f"the lists in {name}, such as {str(document[0])[:60]}, look like the lines of a table, and are read as "
            'baskets; pass order=0, item=1 if each holds an order and an item, or layout="rows" if each is a basket'
        )
    elif options.order is None and all(document):
        lines.warn_of_ids(name, [[str(label) for label in basket] for basket in document[:1000]])
    left_out = [at for at in options.orders if isinstance(at, int)]
    baskets = [
        [label for at, label in enumerate(basket) if label is not None and at not in left_out] for basket in document
    ]
    return lines.from_basket_cells(name, None, baskets, None, None if drop_missing else lambda at: f"basket {at}")


def _looks_like_lines(lists: list[list[Any]]) -> bool:
    """Return whether the lists look like rows of [order, item]: equally long, with first values that repeat only there.

    The first two values must also differ in type, or there must be at least 20 lists. That is a round choice, since a
    few baskets may look like this by chance.
    """
    rows = lists[:1000]
    if len(set(map(len, rows))) != 1 or len(rows[0]) < 2:
        return False
    firsts, others = [repr(row[0]) for row in rows], {repr(cell) for row in rows for cell in row[1:]}
    types_differ = all(type(row[0]) is not type(row[1]) for row in rows)
    return len(set(firsts)) < len(rows) and others.isdisjoint(firsts) and (types_differ or len(rows) >= 20)


def _of_object(name: str, document: dict[str, Any], options: Options, drop_missing: bool) -> Entries:
    """Return the entries of a document that is an object, by the first of the forms below that it fits."""
    values = list(document.values())
    # pandas' orient="split": {"columns": [...], "data": [[...], ...]}.
    if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):
        if not all(isinstance(row, list) and len(row) == len(document["columns"]) for row in document["data"]):
            raise ValueError(f"the rows of {name} do not match its columns")
        columns = [Column(title, [row[at] for row in document["data"]]) for at, title in enumerate(document["columns"])]
        return tables.read_columns(name, columns, options, drop_missing)
    # pandas' orient="table" with an index. Without one, it is read as a wrapper.
    if (levels := _index_in_schema(document)) is not None:
        columns = _columns(_with_a_line_an_item(document["data"], options))
        return tables.read_columns(name, columns, options, drop_missing, index=levels)
    # A wrapper around one list of lists or of records.
    nested = [value for value in values if isinstance(value, list) and value and isinstance(value[0], list | dict)]
    if len(nested) == 1 and (len(values) == 1 or not layouts.is_header(list(document), options)):
        return _entries(name, nested[0], options, drop_missing)
    # An object of objects: a record for each key, as with orient="index", or else a column, as with orient="columns".
    if values and all(isinstance(value, dict) for value in values):
        keys_number_rows = all(map(str.isdigit, document)) and not all(map(str.isdigit, values[0]))
        if keys_number_rows or layouts.is_header(list(values[0]), options):
            return _entries(name, values, options, drop_missing)
        index = dict.fromkeys(key for column in values for key in column)
        rows = [{title: column.get(key) for title, column in document.items()} for key in index]
        return _entries(name, rows, options, drop_missing)
    # One record.
    if not all(isinstance(value, list) for value in values):
        return _entries(name, [document], options, drop_missing)
    # An object of lists: the columns of a table if the keys are a header, or else a basket for each key.
    if layouts.is_header(list(document), options) and len(set(map(len, values))) == 1:
        return tables.read_columns(name, [Column(*pair) for pair in document.items()], options, drop_missing)
    return _entries(name, values, options, drop_missing)


def _index_in_schema(document: dict[str, Any]) -> list[Any] | None:
    """Return the fields of the index if pandas wrote this with orient="table" and an index, and otherwise None."""
    schema, records = document.get("schema"), document.get("data")
    if not (isinstance(schema, dict) and "pandas_version" in schema and isinstance(schema.get("primaryKey"), list)):
        return None
    return schema["primaryKey"] if isinstance(records, list) and all(isinstance(x, dict) for x in records) else None


def _with_a_line_an_item(records: list[dict[Any, Any]], options: Options) -> list[dict[Any, Any]]:
    """Return one flat record for each line, if the records are orders that hold their lines in one field.

    So `{"id": 7, "lines": [{"sku": "tea"}, {"sku": "jam"}]}` becomes two records. Each gets the other fields of its
    order if the caller passed `order`, and otherwise the order's position as the field "order". `records` is returned
    as it is if not exactly one field holds records, or if the items are in another field.
    """
    fields = {
        key
        for record in records[:1000]
        for key, cell in record.items()
        if isinstance(cell, list) and cell and isinstance(cell[0], dict)
    }
    if len(fields) != 1:
        return records
    if (options.item in records[0] and options.item not in fields) or names_a_long_table(list(records[0])):
        return records
    titles = [key for key, cell in records[0].items() if isinstance(cell, list) and key not in fields]
    if options.item is None and named_like(ITEMS, titles) and not named_like(ITEMS, list(fields)):
        return records  # The nested records are something else, such as payments.
    (field,), flat = fields, []
    for number, record in enumerate(records):
        own = record if options.orders else {"order": number}
        if not all(isinstance(line, dict) for line in record.get(field) or []):
            raise ValueError(f"the field {field!r} of record {number} is not a list of records, as the others are")
        flat += [
            {**line, **{key: cell for key, cell in own.items() if key != field}} for line in record.get(field) or []
        ]
    return flat


def _columns(records: list[dict[Any, Any]]) -> list[Column]:
    """Return a column for each key that any record has, with None where a record lacks it."""
    titles = dict.fromkeys(key for record in records for key in record)
    require_host_memory(
        f"a table of {len(records):,} records with {len(titles):,} fields", 16 * len(records) * len(titles)
    )
    return [Column(title, [record.get(title) for record in records]) for title in titles]
