"""Refusing a request that needs more memory than its devices have, with a clear error and before anything is allocated.

The comparison is with all the memory that exists, not with what is free. So it catches only requests that cannot
succeed, which would otherwise end in an allocator's error or in the system killing the process.
"""

import os
from typing import Any

import jax
from jax.sharding import Mesh

from jndpp.numerics.placement import is_traced

# Fewer bytes than this, 256 MiB, are taken to fit on any device. It is a round choice that spares small calls the query
# of their devices.
_ALWAYS_FITS = 2**28
# The memory that a host is taken to have if it cannot be asked. At 1 TiB, only absurd requests are refused.
_UNKNOWN_HOST_BYTES = 2**40


def require_host_memory(what: str, num_bytes: float) -> None:
    """Raise if `num_bytes` exceed the host's physical memory. `what` is the subject of the message."""
    _require(what, num_bytes, _host_bytes())


def require_memory(what: str, num_bytes: float, inputs: Any = (), mesh: Mesh | None = None, advice: str = "") -> None:
    """Raise if `num_bytes` exceed the total memory of the devices that a computation will use.

    Those are the devices of `mesh` and of the arrays in the pytree `inputs`, or the default device if there are none.
    The message reads "<what> needs ... GB of memory, and there is ... GB", followed by `advice`.

    Nothing is refused if `inputs` are traced by a JAX transformation, since that program may be run on another machine,
    or be traced only for its shapes.
    """
    if num_bytes < _ALWAYS_FITS or is_traced(inputs):
        return
    _require(what, num_bytes, _capacity_for(inputs, mesh), advice)


def fits_in_memory(num_bytes: float) -> bool:
    """Return whether the default device has at least `num_bytes` of memory."""
    return num_bytes < _ALWAYS_FITS or num_bytes <= _capacity_for((), None)


def _capacity_for(inputs: Any, mesh: Mesh | None) -> float:
    """Return the total bytes of memory on the devices of `inputs` and `mesh`, or else on the default device."""
    devices = {
        device for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array) for device in leaf.sharding.device_set
    }
    devices |= set(mesh.devices.flat) if isinstance(mesh, Mesh) else set()
    # Placing a number shows which device is the default. The context makes that happen even inside a caller's `jit`.
    with jax.core.eval_context():
        devices = devices or jax.device_put(0).sharding.device_set
    return capacity_of(devices)


def capacity_of(devices: set[Any]) -> float:
    """Return the bytes of memory that `devices` have together, whether in use or not.

    The CPU devices of one process share that host's memory, which counts once. In a job of several processes, the other
    hosts are assumed to be like this one, and every accelerator like this process's first. If that accelerator does not
    report its memory, the result is infinite.
    """
    hosts = {device.process_index for device in devices if device.platform == "cpu"}
    accelerators = [device for device in devices if device.platform != "cpu"]
    local = [device for device in accelerators if device.process_index == jax.process_index()]
    statistics = local[0].memory_stats() if local else None
    accelerator_bytes = (statistics or {}).get("bytes_limit", float("inf"))
    return len(hosts) * _host_bytes() + sum(accelerator_bytes for _ in accelerators)


def _host_bytes() -> float:
    """Return the bytes of physical memory of this machine."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows has no sysconf.
        return _UNKNOWN_HOST_BYTES


def _require(what: str, num_bytes: float, available: float, advice: str = "") -> None:
    if num_bytes > available:
        problem = f"{what} needs {num_bytes / 1e9:,.0f} GB of memory, and there is {available / 1e9:,.0f} GB"
        raise ValueError(f"{problem}. {advice}." if advice else problem)
