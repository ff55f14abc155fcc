"""The labels of a `Fit` as item numbers, and back."""

import re
from typing import Any

from jndpp.data.catalog import Labelled
from jndpp.data.subsets import unpad
from jndpp.kernels.masks import holds_booleans
from jndpp.numerics.arrays import from_tensor
from jndpp.numerics.placement import is_traced


def numbers_for(fit: Labelled, name: str, labels: Any, drop_unknown: bool = False) -> Any:
    """Return baskets of labels as subsets. None and masks pass through, and so does all if the fit has no labels."""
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
    return unpad(items) if fit.catalog is None else fit.catalog.decode(items)
