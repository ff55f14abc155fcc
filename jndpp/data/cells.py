"""Interprets one cell of a table, which may hold a whole basket, a quantity, or a mark for a missing value.

A basket in a cell is a collection, the text of a list such as `['tea', 'jam']`, or labels joined by a separator, as in
`tea;jam`. A label is the caller's own name for an item. arules is an R package that writes baskets as `{tea,jam}`.
"""

import ast
import json
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from jndpp.data.subsets import is_collection

# How programs write an empty cell. Each can also be a label.
MISSING_MARKS = ("NA", "N/A", "NaN", "nan", "NULL", "null", "None", "<NA>", "\\N", "#N/A")
_SEPARATORS = ",;|"
_WORDS = {"": 0.0, "true": 1.0, "false": 0.0, "t": 1.0, "f": 0.0, "yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0}
# Matches [...], {...} or (...), the last also as set(...), frozenset(...), array(...) or list(...).
_BRACKETED = re.compile(
    r"(?:(?:frozen)?set|array|list)?\((?P<round>.*)\)|\[(?P<square>.*)\]|\{(?P<curly>.*)\}", re.DOTALL
)
# Matches a quoted string with any escapes, or a number: 'tea', "it\"s", -7, 2.5.
_LITERAL = r"""'(?:[^'\\\n]|\\.)*+'|"(?:[^"\\\n]|\\.)*+"|-?\d++(?:\.\d*+)?+"""
# Matches one element of a list and the comma or spaces after it, such as `'tea',` or `np.int64(7),`. NumPy prints its
# arrays with no commas, and its scalars inside their type.
_ELEMENT = re.compile(rf"\s*+(?:np\.\w+\(({_LITERAL})\)|({_LITERAL}))(?:\s*+,|\s++|$)")


def quantity(cell: Any) -> float | None:
    """Return the number in a cell of counts, or None if it holds something else.

    A blank is 0, words such as yes and false are 1 and 0, and a comma is a decimal point.
    """
    text = "" if cell is None else str(cell).strip().lower()
    try:
        return _WORDS[text] if text in _WORDS else float(text.replace(",", "."))
    except ValueError:
        return None


def sign_of(cell: Any) -> float | None:
    """Return the sign of a quantity as -1, 0 or 1, or None if the cell holds something else.

    It also reads numbers as ledgers write them: 1,234.5 is positive, and (6) and 6- are negative.
    """
    text = str(cell).replace("−", "-").strip()
    if (number := quantity(text if isinstance(cell, str) else cell)) is None:
        if not re.fullmatch(r"[-+(]?\d[\d.,'\s]*[-)]?", text):
            return None
        number = bool(re.search("[1-9]", text)) * (-1 if re.search("[-(]", text) else 1)
    return float(number > 0) - float(number < 0)


def parse_list(text: str) -> list[str] | None:
    """Return the labels in the text of a Python or JSON list, a Python set or tuple, or arules' braces; else None."""
    if not (match := _BRACKETED.fullmatch(text.strip())):
        return None
    inside = match[match.lastgroup or 0].strip()
    # Unwrap the inner brackets of array([...]) or frozenset({...}).
    if match.lastgroup == "round" and inside[:1] in ("[", "{") and (inner := _BRACKETED.fullmatch(inside)):
        inside = inner[inner.lastgroup or 0].strip()
    literals, position = [], 0
    while position < len(inside) and (element := _ELEMENT.match(inside, position)):
        literals.append(element[1] or element[2])
        position = element.end()
    # The literals are the labels if they make up the whole list. The exception is {12 34,56}, since in arules' braces
    # only commas separate labels.
    if position == len(inside) and not (match.lastgroup == "curly" and re.fullmatch(r"[\d ,.]*\d \d[\d ,.]*", inside)):
        return [_unquoted(literal) for literal in literals]
    # Otherwise the labels are bare words between commas, as in {7 up,tea}. Words in parentheses are no list, and nor is
    # one that is nested or starts with a quote.
    if match.lastgroup == "round" or inside[0] in "'\"[{":
        return None
    return inside.split(",")


def are_lists(cells: Iterable[Any]) -> bool:
    """Return whether a column's cells are lists. Single words in brackets, as in {GUID} or [Sale], are only labels."""
    filled = [cell for cell in cells if cell is not None and (not isinstance(cell, str) or cell)]
    if any(map(is_collection, filled)):  # Records with the same fields are no baskets.
        return not (all(isinstance(cell, dict) for cell in filled) and len({tuple(cell) for cell in filled}) == 1)
    texts = [cell for cell in filled if cell not in MISSING_MARKS]
    # A few cells that are not lists are allowed, so that reading them can name the fault. The share of 0.7 is a round
    # choice: a lower one allows more faults, but takes more columns of bracketed labels for lists.
    lists = [cell for cell in texts if isinstance(cell, str) and parse_list(cell) is not None]
    # Some cell must be more than a word in brackets: it has a comma or a quote, is like [1 2], or is empty like [].
    return len(lists) > 0.7 * len(texts) and any(re.search(r"""[,'"]|\d\s+\d|^.\s*.$""", cell) for cell in lists)


def split_cell(cell: Any, separator: str | None) -> list[Any]:
    """Return the labels in a cell that holds a basket.

    Text is split at `separator`, where a space stands for any white space. Without a separator, text must be a list or
    a mark for a missing value, and anything else raises.
    """
    if not isinstance(cell, str):
        return list(cell) if is_collection(cell) else [cell]
    if separator:
        parts = cell.split(None if separator == " " else separator)
    elif (parsed := [] if cell in MISSING_MARKS else parse_list(cell)) is not None:
        parts = parsed
    else:
        raise ValueError(f"the cell {cell[:60]!r} is not a list, as the others in its column are")
    return [part.strip() for part in parts if part.strip()]


def likely_separator(labels: Sequence[Any]) -> str | None:
    """Return the character that seems to join several items in these distinct labels, or None.

    A character does so if over a third of the labels split at it into parts of which one also occurs in another place.
    A place is a position together with the number of parts. A space is tried only if the labels are all digits and
    spaces. The third is a round choice between missed baskets and false alarms, and the sample of 2,000 bounds the
    time.
    """
    texts = [label for label in labels[:2000] if isinstance(label, str)]
    for mark in _SEPARATORS + " " * all(re.fullmatch(r"[\d ]+", text) for text in texts):
        parts = [[part.strip() for part in text.split(mark) if part.strip()] or [text] for text in texts]
        # In "salt, fine" and "sugar, fine" the shared part keeps its place, where an item would not.
        places = Counter(
            part for part, _ in {(part, (at, len(each))) for each in parts for at, part in enumerate(each)}
        )
        if sum(len(each) > 1 and any(places[part] > 1 for part in each) for each in parts) > len(texts) / 3:
            return mark
    return None


def _unquoted(literal: str) -> str:
    """Return a string literal without its quotes and with its escapes resolved. A number stays as it is written."""
    if literal[0] not in "'\"" or "\\" not in literal:
        return literal[1:-1] if literal[0] in "'\"" else literal
    try:
        return json.loads(literal)  # JSON writes a rare character as two escapes, which Python would keep apart.
    except ValueError:
        with warnings.catch_warnings(action="ignore"):
            try:
                return ast.literal_eval(literal)
            except SyntaxError:
                return literal[1:-1]
