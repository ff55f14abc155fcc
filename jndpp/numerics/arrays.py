"""The arrays of other libraries as NumPy arrays. None of those libraries is imported."""

from typing import Any

import jax
import numpy as np
import scipy.sparse

from jndpp.numerics.memory import require_host_memory


def from_tensor(value: Any) -> Any:
    """A PyTorch tensor, or another array with a dtype of its own, as a NumPy array. Anything else stays as it is."""
    is_array = hasattr(value, "__array__") and hasattr(value, "dtype")
    if not is_array or isinstance(value, jax.Array | np.ndarray | np.generic):
        return value
    if hasattr(value, "to_list") or isinstance(value.dtype, np.dtype):  # A column of a table, whose cells may be lists.
        return value
    if hasattr(value, "detach"):
        value = value.detach() if "strided" in str(getattr(value, "layout", "strided")) else value.detach().to_dense()
        value = value.float() if "bfloat16" in str(value.dtype) else value  # NumPy has no such dtype.
    return np.asarray(value)


def to_numpy(name: str, value: Any) -> np.ndarray:
    """Any rectangular host array, table or sparse matrix, made dense. Missing and masked entries are masked."""
    if scipy.sparse.issparse(value):
        # This copy, and up to two more on the way to a device.
        require_host_memory(
            f"{name}, a sparse matrix of shape {value.shape} that is made dense,",
            np.prod(value.shape, dtype=float) * (value.dtype.itemsize + 8),
        )
        return value.toarray()
    if hasattr(value, "null_count") and hasattr(value, "to_pylist") and (value.null_count or "list" in str(value.type)):
        value = value.to_pylist()
    array = value if isinstance(value, np.ma.MaskedArray) else np.asarray(from_tensor(value))
    if array.dtype != object or not array.size:
        return array
    if all(isinstance(cell, np.ndarray | list) for cell in array.flat):  # A column with a vector in each cell.
        return to_numpy(name, array.tolist())
    missing = np.array([cell is None or type(cell).__name__ == "NAType" for cell in array.flat]).reshape(array.shape)
    typed = np.array(np.where(missing, False, array).tolist())
    return np.ma.masked_array(typed, missing) if missing.any() else typed
