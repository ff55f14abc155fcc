"""What one cell of a table stands for: a quantity, a list of labels, a missing value, or an id that was a float."""

import decimal
import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jndpp.data.labels import is_missing
from jndpp.data.subsets import is_collection

# How programs and people write an empty cell.
MARK = re.compile(r"NA|NaT|\\N|-+|\?|#[A-Z/0]+[!?]|(?i:#?n/a|nan|null|none|<na>|\(null\)|\(blank\))")
# A number as only a float is printed. With neither a point nor a plus, 1E5 is a product code.
FLOAT = re.compile(r"-?\d++(?:\.\d++|(?:[.,]\d++[eE]\+?|[eE]\+)\d{1,3})")

_WORDS = dict.fromkeys(("true", "t", "yes", "y"), 1.0) | dict.fromkeys(("false", "f", "no", "n"), 0.0)
# 1,234.5 and 1 234,5, and the negative numbers of a ledger, (6) and 6-.
_GROUPED = re.compile(r"[-+(]?\d[\d.,'\s]*[-)]?")
_BRACKETS = re.compile(r"(?:(?:frozen)?set|array)?(?:\(?\[(.*)\]\)?|\(?\{(.*)\}\)?|\((['\"\d].*|)\))", re.DOTALL)
_LITERAL = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+"|-?\d++(?:\.\d*+)?+"""
# NumPy prints an array without commas, and a scalar inside its type.
_LITERALS = re.compile(rf"(?:\s*+(?:np\.\w+\()?(?:{_LITERAL})\)?(?:\s*+,|\s++|$))*+")
_ESCAPES = re.compile(r"(?:\\u[0-9a-fA-F]{4})+|\\(x[0-9a-fA-F]{2}|U000[0-9a-fA-F]{5}|[0-3][0-7]{2}|[nrt])|\\(.)")


def quantity(cell: Any) -> float:
    """Return the number in a cell, 1 or 0 for yes or no, and otherwise NaN. Of 1.234,5 only the sign is right."""
    text = str(cell).strip().lower().replace("−", "-")
    try:
        return _WORDS[text] if text in _WORDS else float(text.replace(",", "."))
    except ValueError:
        if not _GROUPED.fullmatch(text) or re.search(r"\d\.\d\d?\.", text):  # The second is a date.
            return np.nan
        return float(re.sub(r"\D", "", text)) * (-1 if re.search("[-(]", text) else 1)


def is_empty(cell: Any) -> bool:
    return not is_collection(cell) and is_missing(cell)


def is_mark(cell: Any) -> bool:
    return isinstance(cell, str) and MARK.fullmatch(cell) is not None


def whole_number(value: Any) -> str | int | None:
    """Return the id that a float, or text that matches `FLOAT`, was made from. It is None if digits were lost."""
    if not isinstance(value, str):
        return int(value) if abs(value) <= 2 ** (np.finfo(type(value)).nmant + 1) else None
    number = decimal.Decimal(value.replace(",", "."))
    # No program prints fewer than six digits, so 1e+05 is exact, while 7.31002E+12 may not be.
    has_all_digits = abs(number) < 10**6 or int(number.as_tuple().exponent) <= 0
    return str(int(number)) if has_all_digits and abs(number) <= 2**53 else None


def is_fraction(value: Any) -> bool:
    return quantity(value) % 1 > 0


def as_basket(cell: Any) -> list[Any] | None:
    """Return the labels in a collection, or in the text of a Python or JSON list or of arules' {tea,jam}; else None."""
    if isinstance(cell, Mapping):
        return [label for label, amount in cell.items() if quantity(amount) > 0]
    if not isinstance(cell, str):
        return list(cell) if is_collection(cell) else None
    if not (match := _BRACKETS.fullmatch(cell)):
        return None
    inside = match[match.lastindex or 0].strip()
    if _LITERALS.fullmatch(inside):
        return [unquoted(literal) for literal in re.findall(_LITERAL, re.sub(r"\bnp\.\w+\(", "", inside))]
    return None if match[3] or inside[0] in "'\"[{" else [label.strip() for label in inside.split(",")]


def are_baskets(cells: Iterable[Any]) -> bool:
    """Return whether most cells are lists. One word in brackets, as in {GUID} or [Sale], is no proof of that."""
    filled = [cell for cell in cells if not is_empty(cell)]
    lists = [cell for cell in filled if not isinstance(cell, Mapping) and as_basket(cell) is not None]
    proven = any(not isinstance(cell, str) or re.search(r"""[,'"]|\d\s+\d|^.\s*.$""", cell) for cell in lists)
    return proven and 2 * len(lists) > len(filled)


def unquoted(text: str) -> str:
    """Return a value without its quotes, and with the escapes of Python, JSON and Java resolved."""

    def unescaped(match: re.Match[str]) -> str:
        return match[2] or (match[0].encode().decode("unicode_escape") if match[1] else json.loads(f'"{match[0]}"'))

    return _ESCAPES.sub(unescaped, text[1:-1]) if text.startswith(("'", '"')) else text
