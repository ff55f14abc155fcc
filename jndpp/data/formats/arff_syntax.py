"""How a line of ARFF falls into values: its quotes, escapes, comments, separators and numbers."""

import decimal
import re

# A quote inside a word, as in O'Brien, opens nothing.
QUOTED = r"""(?<![^\s,{])(?:'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")"""
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?"
_BEFORE_COMMENT = re.compile(rf"(?:{QUOTED}|[^%])*+")
_UP_TO_A_COMMA = re.compile(rf"(?:{QUOTED}|[^,])*+")
_BETWEEN_TABS = re.compile(rf"(?:{QUOTED}|[^,\t])++")
_BETWEEN_SPACES = re.compile(rf"(?:{QUOTED}|[^,\s])++")
_WEIGHT = re.compile(rf"(?<=[,\s}}])\{{\s*{NUMBER}\s*\}}$")
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|[0-3][0-7]{2}|.)")
_CONTROLS = {"n": "\n", "r": "\r", "t": "\t"}
_IS_QUOTED, _IS_NUMBER = re.compile(QUOTED).fullmatch, re.compile(NUMBER).fullmatch


def without_comment(line: str) -> str:
    code = _BEFORE_COMMENT.match(line) if "%" in line else None
    return (code[0] if code else line).strip()


def without_weight(line: str) -> str:
    """A row may end in its weight, in braces."""
    weight = _WEIGHT.search(line) if line.endswith("}") else None
    return line[: weight.start()].rstrip().removesuffix(",") if weight else line


def dense_values(line: str, count: int) -> list[str] | None:
    """The `count` values of a row, still in their quotes; None if it has another number of them.

    Weka splits at commas, tabs and spaces alike. People leave the quotes off `whole milk`, so spaces are tried last.
    """
    if len(values := _between_commas(line)) == count:
        return values
    for pattern in (_BETWEEN_TABS, _BETWEEN_SPACES):
        if len(values := [value for value in pattern.findall(line) if value.strip()]) == count:
            return values
    return None


def sparse_values(inside: str) -> list[list[str]]:
    """What stands between the braces of a sparse row, as pairs of a position and a value if it is sound."""
    words = _BETWEEN_SPACES.findall(inside)
    if len(words) % 2 == 0 and all(map(str.isdecimal, words[::2])):
        return [words[at : at + 2] for at in range(0, len(words), 2)]
    return [each.split(None, 1) for each in _between_commas(inside) if each.strip()]


def nominal_values(inside: str) -> list[str | None]:
    values = _between_commas(inside)
    return list(map(unquoted, values if len(values) > 1 else _BETWEEN_SPACES.findall(inside)))


def unquoted(value: str) -> str | None:
    """None stands for a missing value. Raises ValueError for a quote that is left open."""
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
    """One spelling for 1200, 1200.0 and 1.2E3, so that they name the same order or item."""
    if value is None or value.isdecimal() or not _IS_NUMBER(value):
        return value
    digits = f"{decimal.Decimal(value):f}"
    return digits.rstrip("0").rstrip(".") if "." in digits else digits


def _between_commas(line: str) -> list[str]:
    if "'" not in line and '"' not in line:
        return line.split(",")
    values, position = [], 0
    while position <= len(line) and (value := _UP_TO_A_COMMA.match(line, position)):
        values.append(value[0])
        position = value.end() + 1
    return values


def _unescaped(escape: re.Match[str]) -> str:
    code = escape[1]
    if len(code) == 1:
        return _CONTROLS.get(code, code)
    return chr(int(code[1:], 16) if code[0] == "u" else int(code, 8))
