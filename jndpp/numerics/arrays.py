"""The arrays of other libraries as NumPy arrays. None of those libraries is imported."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jndpp.numerics.memory import require_host_memory
from jndpp.numerics.warning import warn


def from_tensor(value: Any, name: str = "an argument") -> Any:
    """A PyTorch tensor, or another array with a dtype of its own, as a NumPy array. Anything else stays as it is."""
    is_array = hasattr(value, "__array__") and hasattr(value, "dtype")
    if not is_array or isinstance(value, jax.Array | np.ndarray | np.generic):
        return value
    if hasattr(value, "to_list") or isinstance(value.dtype, np.dtype):  # A column of a table, whose cells may be lists.
        return value
    return _from_torch(name, value) if hasattr(value, "detach") else np.asarray(value)


def _from_torch(name: str, tensor: Any) -> np.ndarray:
    if getattr(tensor, "requires_grad", False) and sys.modules["torch"].is_grad_enabled():
        warn(
            f"{name} is a PyTorch tensor that needs a gradient, but none flows back through JAX. Pass tensor.detach(), "
            "or for a loss see docs/pytorch.md."
        )
    if getattr(tensor, "is_meta", False):
        raise TypeError(f"{name} is a tensor on PyTorch's meta device, which holds no values")
    tensor = tensor.detach()
    tensor = tensor.cpu() if hasattr(tensor, "cpu") else tensor
    if "strided" not in str(getattr(tensor, "layout", "strided")):
        _require_memory_to_densify(name, tuple(tensor.shape), tensor.element_size())
        tensor = tensor.to_dense()
    # NumPy has no such dtypes but JAX does, and keeping them lets later checks allow for their rounding.
    if (kind := str(tensor.dtype).removeprefix("torch.")).startswith(("bfloat", "float8")):
        return np.asarray(tensor.float()).astype(getattr(jnp, kind, np.float32))
    return np.asarray(tensor)


def _require_memory_to_densify(name: str, shape: tuple[int, ...], itemsize: int) -> None:
    # This copy, and up to two more on the way to a device.
    num_bytes = np.prod(shape, dtype=float) * (itemsize + 8)
    require_host_memory(f"{name}, a sparse matrix of shape {shape} that is made dense,", num_bytes)


def _without_tensors(name: str, value: Any) -> Any:
    """A tensor, or nested lists of them, in terms of NumPy arrays."""
    first = value
    while isinstance(first, list | tuple) and first:
        first = first[0]
    if first is value or not hasattr(first, "detach"):
        return from_tensor(value, name)
    return [_without_tensors(name, each) for each in value]


def to_numpy(name: str, value: Any) -> np.ndarray:
    """Any rectangular host array, table or sparse matrix, made dense. Missing and masked entries are masked."""
    if scipy.sparse.issparse(value):
        _require_memory_to_densify(name, value.shape, value.dtype.itemsize)
        return value.toarray()
    if hasattr(value, "null_count") and hasattr(value, "to_pylist") and (value.null_count or "list" in str(value.type)):
        value = value.to_pylist()
    array = value if isinstance(value, np.ma.MaskedArray) else np.asarray(_without_tensors(name, value))
    if array.dtype != object or not array.size:
        return array
    if all(isinstance(cell, np.ndarray | list) for cell in array.flat):  # A column with a vector in each cell.
        return to_numpy(name, array.tolist())
    missing = np.array([cell is None or type(cell).__name__ == "NAType" for cell in array.flat]).reshape(array.shape)
    typed = np.array(np.where(missing, False, array).tolist())
    return np.ma.masked_array(typed, missing) if missing.any() else typed
