"""The labels of a `Fit` as item numbers, and back."""

import re
from typing import Any

import numpy as np

from jndpp.data.catalog import Labelled
from jndpp.data.subsets import unpad
from jndpp.front.masks import holds_booleans
from jndpp.numerics.arrays import from_tensor
from jndpp.numerics.placement import is_traced


def numbers_for(fit: Labelled, name: str, labels: Any, drop_unknown: bool = False) -> Any:
    """Baskets of labels as subsets. None and boolean masks stay as they are, and so do a fit's own item numbers."""
    if labels is None or fit.catalog is None or holds_booleans(from_tensor(labels)):
        return labels
    if is_traced(labels):
        raise TypeError(f"{name} holds labels if the kernel is a Fit, so it cannot be traced; pass fit.kernel instead")
    try:
        return fit.catalog._encoded(name, labels, drop_unknown)
    except ValueError as error:  # Only `Catalog.encode` has the argument that its message suggests.
        remedy = 'leave such entries out, as fit.catalog.encode(errors="drop") does for use with fit.kernel'
        raise ValueError(re.sub(r'pass errors="drop".*', remedy, str(error))) from None


def labels_for(fit: Labelled, items: Any) -> list[Any]:
    """Subsets as nested lists of labels, without the padding."""
    return unpad(items) if fit.catalog is None else fit.catalog.decode(items)


def without_padding(values: np.ndarray, items: np.ndarray) -> list[Any]:
    """The `values` of the `items` that are not padding, as nested lists."""
    if values.ndim == 1:
        return values[items >= 0].tolist()
    return [without_padding(*pair) for pair in zip(values, items, strict=True)]
