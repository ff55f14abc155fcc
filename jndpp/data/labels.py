"""What counts as a label and what as missing, and which labels look alike."""

import enum
import unicodedata
from collections.abc import Iterable
from typing import Any, TypeAlias

from jndpp.numerics.warning import warn

Label: TypeAlias = str | int

# Characters that take no room on a screen.
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u2060\ufeff\u00ad"))


def as_label(name: str, value: Any) -> Label | None:
    """Return `value` as a plain string or integer, or None if it is missing. An Enum's member stands for its value."""
    value = value.value if isinstance(value, enum.Enum) else value
    value = value.item() if getattr(value, "ndim", None) == 0 and not is_missing(value) else value
    if is_missing(value):
        return None
    if isinstance(value, str):
        return str.__str__(value)
    # pandas turns an integer column into floats as soon as one value is missing.
    if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
        return int(value)
    if isinstance(value, int) and not isinstance(value, bool):
        return int(value)
    hint = "; pass a basket-by-item matrix as an array of dtype bool" if isinstance(value, bool | float) else ""
    raise TypeError(f"{name} holds {value!r}, but an item must be a string or an integer{hint}")


def is_missing(value: Any) -> bool:
    """Return whether `value` is None, blank text, NaN, pandas' NA or NaT, or NumPy's masked constant."""
    if isinstance(value, str):
        return not value.strip()
    return value is None or type(value).__name__ in ("NAType", "NaTType", "MaskedConstant") or bool(value != value)


def sort_key(value: Any) -> tuple[str, Any]:
    """Return a key that sorts values by the name of their type first, so that integers and strings can be mixed."""
    return type(value).__name__, value


def appearance(label: Label) -> Label:
    """Return the label without white space or invisible characters, case-folded, and in the Unicode form NFKC."""
    if not isinstance(label, str):
        return label
    plain = label if label.isascii() else unicodedata.normalize("NFKC", label).translate(_INVISIBLE)
    return "".join(plain.casefold().split())


def warn_of_lookalikes(labels: Iterable[Label]) -> None:
    firsts: dict[Label, Label] = {}
    pairs = [(first, label) for label in labels if (first := firsts.setdefault(appearance(label), label)) != label]
    if pairs:
        first, second = pairs[0]
        escaped = "" if f"{first}{second}".isascii() else f" ({first!a} and {second!a})"
        warn(
            f"the labels {first!r} and {second!r}{escaped} differ only in spaces, case or Unicode form, and stay "
            f"distinct items; {len(pairs):,} labels have such a twin. Clean them first if they are the same."
        )
