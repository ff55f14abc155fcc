"""JSON and JSON Lines: lists of items, records, orders with their lines, or a table as pandas writes it."""

import json
import re
from typing import Any

from jndpp.data.formats.file import MAX_LINE, File
from jndpp.data.names import ITEM, ITEMS, ORDER, name_order_and_item, named
from jndpp.data.table import HEAD, Options, Table, from_rows
from jndpp.numerics.memory import require_host_memory

# White space and lines of comment.
_GAP = re.compile(r"(?:\s++|(?:#|%|//).*+)*+")
_BYTES_PER_CHARACTER = 20


def read(file: File, options: Options, one_a_line: bool) -> Table:
    try:
        values = _parsed(file)
    except json.JSONDecodeError as error:
        raise file.error(error.lineno, f"is not valid JSON, and may be cut short: {error.msg}") from None
    source = str(file.path)
    if len(values) == 1 and isinstance(values[0], dict):
        return _of_object(source, values[0], options, one_a_line)
    return _of_list(
        source, values[0] if values == [[]] or (len(values) == 1 and _is_nested(values[0])) else values, options
    )


def _parsed(file: File) -> list[Any]:
    """Return the values that follow each other in the file: one for JSON, and one a line for JSON Lines."""
    blocks, size = [], 0
    for _, block in file.blocks(16 * MAX_LINE):  # A whole document may be one line.
        blocks.append(block)
        require_host_memory(f"parsing {file.path}", _BYTES_PER_CHARACTER * (size := size + len(block)))
    text, values, end, decode = "".join(blocks), [], 0, json.JSONDecoder().raw_decode
    try:
        while (gap := _GAP.match(text, end)) and gap.end() < len(text):
            value, end = decode(text, gap.end())
            values.append(value)
    except RecursionError:
        raise ValueError(f"{file.path} is nested too deeply to hold baskets") from None
    return values


def _is_nested(value: Any, kind: Any = list | dict) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], kind)


def _of_list(source: str, values: list[Any], options: Options, index: Any = ()) -> Table:
    if all(isinstance(each, list) for each in values):
        if any(_is_nested(each, dict) for each in values[:HEAD]):
            return _of_list(source, [{"items": each} for each in values], options)
        has_header = bool(values) and name_order_and_item(values[0])
        return from_rows(source, values[0] if has_header else None, values[has_header:], where="list {}".format)
    if not all(isinstance(each, dict) for each in values):
        raise ValueError(f"{source} must hold a list of baskets or of records, or an object of them")
    records, numbers = _a_record_a_line(source, values, options)
    names = list(dict.fromkeys(key for record in records for key in record))
    require_host_memory(f"the {len(names):,} fields of {source}", 8 * len(records) * len(names))
    rows = [tuple(map(record.get, names)) for record in records]
    positions = [at for at, name in enumerate(names) if name in index]
    return from_rows(source, names, rows, index=positions, where=lambda row: f"record {numbers[row]}")


def _lines_field(records: list[dict[str, Any]], options: Options) -> str | None:
    """Return the field in which orders hold their lines, as in {"id": 7, "lines": [{"sku": "tea"}]}, if they do."""
    lines = {key: cell[0] for record in records for key, cell in record.items() if _is_nested(cell, dict)}
    own = [key for key in records[0] if key not in lines]
    if options.item in own or (options.item is None and named(ITEM, own) + named(ITEMS, own)):
        return None
    found = [key for key, line in lines.items() if options.item in line or named(ITEM, [*line]) or named(ITEMS, [key])]
    return found[0] if len(found) == 1 else None


def _a_record_a_line(source: str, records: list[dict[str, Any]], options: Options) -> tuple[list[Any], Any]:
    """Return a record for each line of each order, and the number of the record that it came from."""
    if (field := _lines_field(records[:HEAD], options)) is None:
        return records, range(len(records))
    keys = {*options.names, *(key for key in records[0] if key != field and named(ORDER, [key]))}
    flat, numbers = [], []
    for number, record in enumerate(records):
        lines = record.get(field) or []
        if not isinstance(lines, list) or not all(isinstance(line, dict) for line in lines):
            raise ValueError(f"the field {field!r} in record {number} of {source} is not a list of records")
        own = {key: cell for key, cell in record.items() if key != field and (options.orders or key in keys)}
        flat += [line | own for line in lines]
        numbers += [number] * len(lines)
    if not options.orders and not named(ORDER, list(flat[0])):
        flat = [line | {"order": number} for line, number in zip(flat, numbers, strict=True)]
    return flat, numbers


def _of_object(source: str, document: dict[str, Any], options: Options, one_a_line: bool) -> Table:
    """Return the table of a file that is one object, by the first of the forms below that it fits."""
    keys, values = list(document), list(document.values())
    match document:
        case {"columns": [*names], "data": [*rows]} if all(isinstance(row, list) for row in rows):
            return from_rows(source, names, rows)
        case {"schema": {"primaryKey": [*index]}, "data": [*records]}:
            return _of_list(source, records, options, index)
    are_ids = all(re.search(r"\d", key) for key in keys)
    if values and all(isinstance(value, dict) for value in values):  # A record for each key, or else a column.
        if not (are_ids or name_order_and_item(list(values[0]))):
            labels = dict.fromkeys(label for column in values for label in column)
            values = [{key: column.get(label) for key, column in document.items()} for label in labels]
        return _of_list(source, values, options)
    are_lists = all(isinstance(value, list) for value in values)
    nested = [value for value in values if _is_nested(value)]
    has_items = any(not _is_nested(values[at]) for at in named(ITEMS, keys)) or _lines_field([document], options)
    may_be_columns = are_lists and len(values) > 1 and len(set(map(len, values))) == 1
    if may_be_columns and (name_order_and_item(keys) or options.orders or not (are_ids or has_items or one_a_line)):
        return from_rows(source, keys, list(zip(*values, strict=True)))
    if len(nested) == 1 and not has_items:  # A wrapper.
        return _of_list(source, nested[0], options)
    is_a_basket_a_key = are_lists and (are_ids or not (has_items or one_a_line))
    return _of_list(source, values if is_a_basket_a_key else [document], options)
