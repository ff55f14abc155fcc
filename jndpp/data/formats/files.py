"""Tells a file's format and encoding from its contents and name, and hands it to that format's reader.

Every reader returns `Entries`, which are (basket, value) pairs. A file that no other reader recognises is read as
delimited text, such as CSV.
"""

import itertools
import re
from pathlib import Path

from jndpp.data.containers import first_bytes, suffixes
from jndpp.data.entries import Entries
from jndpp.data.formats import arff, json_text, parquet, spmf
from jndpp.data.formats.delimited import read_delimited
from jndpp.data.layouts import Options
from jndpp.data.text import MAX_LABEL, NotUtf8, Text, marked_encoding
from jndpp.numerics.warning import warn

# Text that would otherwise pass for rows of labels, by how it starts.
_NOT_READ = {
    # <?xml, or an element such as <order id="1">tea<
    r"<(\?xml|!doctype|!--|[a-z][\w:.-]*(\s[^<>]*)?>[^<]*<)": "XML or HTML",
    # A line of ---, two lines of "- tea", "items:" above "- tea", or two lines of "order1: [tea, jam]".
    r"---\s*\n|%YAML|- [^\n]*\n\s*- |[\w -]+:\s*\n\s*- |([\w-]+: \[.*\]\s*\n){2}": "YAML",
    # A statement such as CREATE TABLE, after any comments of one line each.
    r"(--[^\n]*\n\s*|/\*.*?\*/;?\s*)*+(create table|insert into|drop table|begin transaction|pragma \w+=)": "SQL",
    # A rule such as |---|---| in lines 2 to 5, or +---+---+ in the first.
    r"([^\n]*\n){1,4}\|?( *:?-{3,}:? *\|)+|\+(-+\+)+\n": "a table drawn for reading, as in Markdown",
    r"%%MatrixMarket": "a Matrix Market file, which scipy.io.mmread reads",
    # Two lines such as "1 3:0.5 7:1".
    r"(\S+( +\d+:[-\d.e]+)+ *\n){2}": "in LIBSVM's format",
    # "[section]" above "key =".
    r"\[+[\w. -]+\]+\s*\n[\w.\"-]+ *=": "TOML or INI",
    r"\{\\rtf|\\(begin|documentclass)\b": "RTF or LaTeX",
}


def read_file(
    path: Path, options: Options, drop_missing: bool, delimiter: str | None, encoding: str | None, skip_rows: int | None
) -> Entries:
    """Return the entries of a file. `drop_missing` stands for `errors="drop"`, and the rest is as in `read_baskets`.

    Unless the caller or the first bytes give the encoding, UTF-8 is tried and then Windows-1252.
    """
    start = first_bytes(path)

    def read(encoding: str) -> Entries:
        entries = _read_as_it_is(Text(path, encoding), start, options, drop_missing, delimiter, skip_rows)
        if not entries.num_baskets:
            raise ValueError(f"{path} holds no baskets")
        if any(isinstance(label, str) and len(label) > MAX_LABEL for label in entries.values):
            raise ValueError(f"{path} holds a label that is longer than the limit of {MAX_LABEL:,} characters")
        return entries

    known = marked_encoding(start) if encoding is None else encoding
    try:
        return read(known or "utf-8")
    except NotUtf8 as error:
        if known:
            raise ValueError(*error.args) from None
        cause = error.args[0]
    entries = read("cp1252")
    foreign = [label for label in map(str, entries.values) if not label.isascii()]
    # A label outside ASCII whose bytes are valid UTF-8 was most likely written as UTF-8.
    if any((raw := label.encode("cp1252", "replace")).decode("utf-8", "ignore").encode() == raw for label in foreign):
        raise ValueError(f"{cause}. Other lines are UTF-8, so it seems to mix two encodings.")
    if foreign:
        warn(
            f"{path} is not UTF-8, so it was read as Windows-1252, with labels such as {foreign[0]!r}; "
            "pass encoding= to confirm or change that"
        )
    return entries


def _read_as_it_is(
    text: Text, start: bytes, options: Options, drop_missing: bool, delimiter: str | None, skip_rows: int | None
) -> Entries:
    """Return the entries of the file in the encoding of `text`, by the reader that its first bytes, `start`, call for.

    If the caller passed `delimiter` or `skip_rows`, anything but Parquet is read as delimited text.
    """
    if parquet.is_parquet(start):
        return parquet.read(text.path, options, drop_missing)
    if delimiter is None:  # A delimiter says that it is delimited text.
        head = start.decode(text.encoding, "ignore").replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff \t\n")
        if skip_rows is None:
            _refuse_other_formats(text.path, head)
            if json_text.is_json(head, suffixes(text.path)):
                return json_text.read(text, options, drop_missing)
            first = [line.strip() for line in itertools.islice(text.plain_lines(), 2000) if line.strip()]
            for reader in (arff, spmf):
                if reader.recognises(first, options):
                    return reader.read(text, options, drop_missing)
    return read_delimited(text, options, drop_missing, delimiter, skip_rows)


def _refuse_other_formats(path: Path, head: str) -> None:
    """Raise if `head`, the start of the file's text, shows a format that is not read."""
    for pattern, kind in _NOT_READ.items():
        if re.match(pattern, head, re.IGNORECASE):
            raise ValueError(
                f"{path} seems to be {kind}, which is not read; load it with a library for that, and pass the table or "
                "the lists. If it is delimited text after all, pass delimiter=."
            )
