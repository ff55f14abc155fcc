"""Turning the labels of a `Fit` into item numbers, and back.

A "label" is the user's own name for an item, such as a product code. A fit's `catalog` maps labels to the item numbers
0..M − 1, and is None if the fit has no labels. A "subset" is an array of item numbers in which −1 is padding.
"""

import re
from typing import Any

import numpy as np

from jndpp.data.catalog import Labelled
from jndpp.data.subsets import unpad
from jndpp.front.masks import holds_booleans
from jndpp.numerics.arrays import from_tensor
from jndpp.numerics.placement import is_traced


def numbers_for(fit: Labelled, name: str, labels: Any, drop_unknown: bool = False) -> Any:
    """Return the baskets `labels` as subsets. Error messages call the argument `name`.

    None and boolean masks are returned as they are, and so is anything if the fit has no catalog. A label that the
    catalog lacks raises, or with `drop_unknown` is left out.
    """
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
    """Return the subsets `items` as nested lists without padding, of labels or, with no catalog, of item numbers."""
    return unpad(items) if fit.catalog is None else fit.catalog.decode(items)


def without_padding(values: np.ndarray, items: np.ndarray) -> list[Any]:
    """Return `values` as nested lists, without the entries at which `items`, of the same shape, has padding."""
    if values.ndim == 1:
        return values[items >= 0].tolist()
    return [without_padding(*pair) for pair in zip(values, items, strict=True)]
