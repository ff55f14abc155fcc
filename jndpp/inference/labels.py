"""The labels of a `Fit` as item numbers, and back."""

import re
from typing import Any

import numpy as np

from jndpp.data.catalog import Labelled
from jndpp.data.entries import ItemNumbers
from jndpp.kernels.masks import holds_booleans
from jndpp.numerics.arrays import from_tensor
from jndpp.numerics.placement import is_traced


def numbers_for(fit: Labelled, name: str, labels: Any, drop_unknown: bool = False) -> Any:
    """Return one label, or baskets of them, as subsets. None and masks pass, as does all for a fit with none."""
    if labels is None or fit.catalog is None or holds_booleans(from_tensor(labels)):
        return labels
    if is_traced(labels):
        raise TypeError(f"{name} holds labels if the kernel is a Fit, so it cannot be traced; pass fit.kernel instead")
    labels = [labels] if isinstance(labels, str | int | np.integer) else labels
    try:
        return fit.catalog._encoded(name, labels, drop_unknown, strict=True)
    except ValueError as error:
        remedy = 'leave such entries out, as recommend and evaluate do with errors="drop"'
        raise ValueError(re.sub(r'pass errors="drop".*', remedy, str(error))) from None


def labels_for(fit: Labelled, items: np.ndarray) -> list[Any]:
    if items.ndim > 1:
        return [labels_for(fit, each) for each in items]
    numbers = items[items >= 0].tolist()
    return numbers if fit.catalog is None else [fit.catalog.labels[each] for each in numbers]


def require_numbers(prepared: Any, **arguments: Any) -> None:
    """Raise if `prepared` comes from a `Fit` whose labels resemble item numbers, and an argument could hold either."""
    for name, value in arguments.items() if getattr(prepared, "_has_numeric_labels", False) else ():
        is_empty = value is None or (isinstance(value, list | tuple) and not value)
        if not (is_empty or isinstance(value, ItemNumbers) or holds_booleans(from_tensor(value))):
            raise TypeError(
                f"{name} could hold item numbers or the labels of the Fit that was prepared, since those are numbers "
                "too. Pass the Fit itself with labels, or what fit.catalog.encode returns, or use "
                "prepare(fit.kernel), which takes any item numbers and also traced ones."
            )
