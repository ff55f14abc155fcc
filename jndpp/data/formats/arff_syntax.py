"""Splits a line of Weka's ARFF into values, dealing with its quotes, escapes, comments, separators and numbers.

A dense row gives every value, as in `yes,'whole milk',2`. A sparse row gives positions and values, as in `{0 yes, 2
2}`. A nominal attribute declares its possible values in braces. A % outside quotes starts a comment.
"""

import decimal
import re

# Matches 'whole milk' or "it\"s" at the start of a value. A quote inside a word, as in O'Brien, opens nothing.
QUOTED = r"""(?<![^\s,{])(?:'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")"""
# Matches 12, -.5 or 1.2E3. The exponent has at most three digits, which bounds the length of `plain_number`'s result.
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?"
# Each of these four matches text up to the next comment or separator that is outside quotes.
_BEFORE_COMMENT = re.compile(rf"(?:{QUOTED}|[^%])*+")
_UP_TO_A_COMMA = re.compile(rf"(?:{QUOTED}|[^,])*+")
_BETWEEN_TABS = re.compile(rf"(?:{QUOTED}|[^,\t])++")
_BETWEEN_SPACES = re.compile(rf"(?:{QUOTED}|[^,\s])++")
# Matches the {0.5} that ends `tea,jam,{0.5}`.
_WEIGHT = re.compile(rf"(?<=[,\s}}])\{{\s*{NUMBER}\s*\}}$")
# Matches a Unicode escape such as \u00e8, an octal one such as \350, or a backslash and any one character.
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|[0-3][0-7]{2}|.)")
_CONTROLS = {"n": "\n", "r": "\r", "t": "\t"}
_IS_QUOTED, _IS_NUMBER = re.compile(QUOTED).fullmatch, re.compile(NUMBER).fullmatch


def without_comment(line: str) -> str:
    code = _BEFORE_COMMENT.match(line) if "%" in line else None
    return (code[0] if code else line).strip()


def without_weight(line: str) -> str:
    """Return the row without the weight in braces that it may end in."""
    weight = _WEIGHT.search(line) if line.endswith("}") else None
    return line[: weight.start()].rstrip().removesuffix(",") if weight else line


def dense_values(line: str, count: int) -> list[str] | None:
    """Return the `count` values of a dense row, still in their quotes, or None if it has another number of them.

    Weka splits at commas, tabs and spaces alike. People leave the quotes off `whole milk`, so spaces are tried last.
    """
    if len(values := _between_commas(line)) == count:
        return values
    for pattern in (_BETWEEN_TABS, _BETWEEN_SPACES):
        if len(values := [value for value in pattern.findall(line) if value.strip()]) == count:
            return values
    return None


def sparse_values(inside: str) -> list[list[str]]:
    """Return the [position, value] pairs in the text `inside` the braces of a sparse row. The caller must check them.

    If the words do not pair up, as when a value has a space and no quotes, the text is split at its commas.
    """
    words = _BETWEEN_SPACES.findall(inside)
    if len(words) % 2 == 0 and all(map(str.isdecimal, words[::2])):
        return [words[at : at + 2] for at in range(0, len(words), 2)]
    return [each.split(None, 1) for each in _between_commas(inside) if each.strip()]


def nominal_values(inside: str) -> list[str | None]:
    """Return the values `inside` the braces of a nominal attribute, split at commas, or at spaces if it has none."""
    values = _between_commas(inside)
    return list(map(unquoted, values if len(values) > 1 else _BETWEEN_SPACES.findall(inside)))


def unquoted(value: str) -> str | None:
    """Return the value without its quotes and escapes, or None if it is missing. Raise for a lone opening quote."""
    if (value := value.strip())[:1] not in ("'", '"'):
        return None if value in ("?", "") else value
    if _IS_QUOTED(value):
        # Java writes a rare character as two escapes, which the detour through UTF-16 joins.
        text = _ESCAPE.sub(_unescaped, value[1:-1])
        return text if text.isascii() else text.encode("utf-16", "surrogatepass").decode("utf-16", "surrogatepass")
    if value.count(value[0]) == 1:
        raise ValueError(f"the quote of {value[:60]!r} is never closed")
    return value


def plain_number(value: str | None) -> str | None:
    """Return one spelling for 1200, 1200.0 and 1.2E3, so that they name the same order or item. Other text is kept."""
    if value is None or value.isdecimal() or not _IS_NUMBER(value):
        return value
    digits = f"{decimal.Decimal(value):f}"
    return digits.rstrip("0").rstrip(".") if "." in digits else digits


def _between_commas(line: str) -> list[str]:
    """Return the parts of `line` between the commas that are outside quotes, with any empty ones."""
    if "'" not in line and '"' not in line:
        return line.split(",")
    values, position = [], 0
    while position <= len(line) and (value := _UP_TO_A_COMMA.match(line, position)):
        values.append(value[0])
        position = value.end() + 1
    return values


def _unescaped(escape: re.Match[str]) -> str:
    """Return the character that a match of `_ESCAPE` stands for."""
    code = escape[1]
    if len(code) == 1:
        return _CONTROLS.get(code, code)
    return chr(int(code[1:], 16) if code[0] == "u" else int(code, 8))
