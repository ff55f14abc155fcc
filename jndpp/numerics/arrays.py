"""The arrays of other libraries as NumPy's. PyTorch, pandas and Arrow are known by attributes, and never imported."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jndpp.numerics.memory import require_host_memory
from jndpp.numerics.warning import warn

# Two more float32 copies may be made on the way to a device.
_EXTRA_BYTES_PER_ELEMENT = 8


def from_tensor(value: Any, name: str = "an argument") -> Any:
    """Return a PyTorch tensor, or another array with no NumPy dtype, as a NumPy array, and anything else as it is."""
    is_array = hasattr(value, "__array__") and hasattr(value, "dtype")
    if not is_array or isinstance(value, jax.Array | np.ndarray | np.generic):
        return value
    # The column of a table is left for the caller to convert, since its cells may be lists.
    if hasattr(value, "to_list") or isinstance(value.dtype, np.dtype):
        return value
    return _from_torch(name, value) if hasattr(value, "detach") else np.asarray(value)


def _from_torch(name: str, tensor: Any) -> np.ndarray:
    if getattr(tensor, "requires_grad", False) and sys.modules["torch"].is_grad_enabled():
        warn(
            f"{name} is a PyTorch tensor that needs a gradient, but none flows back through JAX. Pass tensor.detach(), "
            "or for a loss see docs/jax.md."
        )
    if getattr(tensor, "is_meta", False):
        raise TypeError(f"{name} is a tensor on PyTorch's meta device, which holds no values")
    tensor = tensor.detach()
    tensor = tensor.cpu() if hasattr(tensor, "cpu") else tensor
    if "strided" not in str(getattr(tensor, "layout", "strided")):  # "Strided" is PyTorch's word for dense.
        _require_memory_to_densify(name, tuple(tensor.shape), tensor.element_size())
        tensor = tensor.to_dense()
    # NumPy has no such dtypes but JAX does, and keeping them lets later checks allow for their rounding.
    if (kind := str(tensor.dtype).removeprefix("torch.")).startswith(("bfloat", "float8")):
        return np.asarray(tensor.float()).astype(getattr(jnp, kind, np.float32))
    return np.asarray(tensor)


def _require_memory_to_densify(name: str, shape: tuple[int, ...], itemsize: int) -> None:
    num_bytes = np.prod(shape, dtype=float) * (itemsize + _EXTRA_BYTES_PER_ELEMENT)
    require_host_memory(f"{name}, a sparse matrix of shape {shape} that is made dense,", num_bytes)


def _without_tensors(name: str, value: Any) -> Any:
    """Nested lists are judged by their first element, so that a long list of numbers is not walked through."""
    first = value
    while isinstance(first, list | tuple) and first:
        first = first[0]
    if first is value or not hasattr(first, "detach"):
        return from_tensor(value, name)
    return [_without_tensors(name, each) for each in value]


def to_numpy(name: str, value: Any) -> np.ndarray:
    """Return an array, nested list, table or sparse matrix as a dense array, which is masked if entries are missing."""
    if scipy.sparse.issparse(value):
        _require_memory_to_densify(name, value.shape, value.dtype.itemsize)
        return value.toarray()
    # An Arrow array with nulls or with lists in its cells goes through Python lists, where a null is None.
    if hasattr(value, "null_count") and hasattr(value, "to_pylist") and (value.null_count or "list" in str(value.type)):
        value = value.to_pylist()
    array = value if isinstance(value, np.ma.MaskedArray) else np.asarray(_without_tensors(name, value))
    if array.dtype != object or not array.size:
        return array
    if all(isinstance(cell, np.ndarray | list) for cell in array.flat):  # A column with a vector in each cell.
        return to_numpy(name, array.tolist())
    missing = np.array([cell is None or type(cell).__name__ == "NAType" for cell in array.flat]).reshape(array.shape)
    missing |= np.ma.getmaskarray(array)
    # False stands in for each missing cell, as it does not widen the dtype that NumPy infers from the other cells.
    typed = np.array(np.where(missing, False, array).tolist())
    return np.ma.masked_array(typed, missing) if missing.any() else typed
