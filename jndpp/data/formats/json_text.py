"""JSON and JSON Lines, and lines that are Python lists or in arules' braces."""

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

# A whole document may be one line. Parsed, it takes up to this many bytes a character.
_LONGEST, _BYTES_PER_CHARACTER = 16 * MAX_LINE, 20

_LINE_SUFFIXES = {".jsonl", ".ndjson", ".jsonlines"}
# No value starts like this, and no string spans lines, so such a line can only be a comment.
_COMMENTS = ("#", "//", "%")


def is_json(head: str, endings: list[str]) -> bool:
    head = "\n".join(line for line in head.split("\n") if not line.lstrip().startswith(_COMMENTS)).lstrip()
    if head[:1] not in ("[", "{", "("):
        return False
    nested = re.match(r"""\[\s*[\[{"']|\{\s*["']|[\[{]\s*\n""", head)
    whole_lines = head.split("\n")[:-1] or [head]
    return bool(nested or {".json", *_LINE_SUFFIXES} & set(endings)) or are_lists(map(str.strip, whole_lines))


def read(text: Text, options: Options, drop_missing: bool) -> Entries:
    name, every, count = str(text.path), [], 0
    for line in text.plain_lines(_LONGEST):
        every.append("\n" if line.lstrip().startswith(_COMMENTS) else line)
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
    """The document, or the list of the values on its lines."""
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
    if python:
        return [[str(label).strip() for label in each] if isinstance(each, list) else each for each in values]
    return values


def _is_one_record(document: dict[str, Any], options: Options, endings: list[str]) -> bool:
    """Whether a file's one object is an order, whose lists would otherwise pass for several baskets or for a table."""
    keys, lists = list(document), {key: value for key, value in document.items() if isinstance(value, list)}
    in_lines = bool(_LINE_SUFFIXES & set(endings))
    named = [key for key in lists if key == options.item or named_like(ITEMS, [key])]
    nested = {key: value[0] for key, value in lists.items() if value and isinstance(value[0], list | dict)}
    if nested and not set(named) - set(nested):  # Either the lines of one order, or a wrapper around all the data.
        has_lines = all(_is_a_line_without_its_order(first, options) for first in nested.values())
        return has_lines and (in_lines or any(keys[at] not in lists for at in named_like(ORDER, keys)))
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
    if not isinstance(value, dict) or named_like(ORDER, list(value)) or any(each in value for each in options.orders):
        return False
    return bool(options.item in value or named_like(ITEM, list(value)))


def _are_ids(keys: list[str]) -> bool:
    return all(re.search(r"\d", key) for key in keys)


def _entries(name: str, document: Any, options: Options, drop_missing: bool) -> Entries:
    if isinstance(document, dict):
        return _of_object(name, document, options, drop_missing)
    if isinstance(document, list) and all(isinstance(each, dict) for each in document):
        return tables.read_columns(name, _columns(_with_a_line_an_item(document, options)), options, drop_missing)
    if not isinstance(document, list) or not all(isinstance(each, list) for each in document):
        raise ValueError(f"{name} must hold a list of baskets or of records, or an object of them")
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
    """Whether they are equally long, and start with ids that repeat and are no labels elsewhere."""
    rows = lists[:1000]
    if len(set(map(len, rows))) != 1 or len(rows[0]) < 2:
        return False
    firsts, others = [repr(row[0]) for row in rows], {repr(cell) for row in rows for cell in row[1:]}
    types_differ = all(type(row[0]) is not type(row[1]) for row in rows)
    return len(set(firsts)) < len(rows) and others.isdisjoint(firsts) and (types_differ or len(rows) >= 20)


def _of_object(name: str, document: dict[str, Any], options: Options, drop_missing: bool) -> Entries:
    """The ways in which pandas writes a table, a wrapper around the data, one record, or a basket for each key."""
    values = list(document.values())
    if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):
        if not all(isinstance(row, list) and len(row) == len(document["columns"]) for row in document["data"]):
            raise ValueError(f"the rows of {name} do not match its columns")
        columns = [Column(title, [row[at] for row in document["data"]]) for at, title in enumerate(document["columns"])]
        return tables.read_columns(name, columns, options, drop_missing)
    if (levels := _index_in_schema(document)) is not None:
        columns = _columns(_with_a_line_an_item(document["data"], options))
        return tables.read_columns(name, columns, options, drop_missing, index=levels)
    nested = [value for value in values if isinstance(value, list) and value and isinstance(value[0], list | dict)]
    if len(nested) == 1 and (len(values) == 1 or not layouts.is_header(list(document), options)):
        return _entries(name, nested[0], options, drop_missing)
    if values and all(isinstance(value, dict) for value in values):
        keys_number_rows = all(map(str.isdigit, document)) and not all(map(str.isdigit, values[0]))
        if keys_number_rows or layouts.is_header(list(values[0]), options):
            return _entries(name, values, options, drop_missing)
        index = dict.fromkeys(key for column in values for key in column)
        rows = [{title: column.get(key) for title, column in document.items()} for key in index]
        return _entries(name, rows, options, drop_missing)
    if not all(isinstance(value, list) for value in values):
        return _entries(name, [document], options, drop_missing)
    if layouts.is_header(list(document), options) and len(set(map(len, values))) == 1:
        return tables.read_columns(name, [Column(*pair) for pair in document.items()], options, drop_missing)
    return _entries(name, values, options, drop_missing)


def _index_in_schema(document: dict[str, Any]) -> list[Any] | None:
    """The fields that hold the index, if this is what pandas writes with orient="table" and it has one."""
    schema, records = document.get("schema"), document.get("data")
    if not (isinstance(schema, dict) and "pandas_version" in schema and isinstance(schema.get("primaryKey"), list)):
        return None
    return schema["primaryKey"] if isinstance(records, list) and all(isinstance(x, dict) for x in records) else None


def _with_a_line_an_item(records: list[dict[Any, Any]], options: Options) -> list[dict[Any, Any]]:
    """Records that each hold a list of records, as a shop's orders hold their lines, with one record for each line."""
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
    titles = dict.fromkeys(key for record in records for key in record)
    require_host_memory(
        f"a table of {len(records):,} records with {len(titles):,} fields", 16 * len(records) * len(titles)
    )
    return [Column(title, [record.get(title) for record in records]) for title in titles]
