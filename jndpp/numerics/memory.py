"""Refusing at once a request that needs more memory than its devices have in all, whether it is free or not."""

import os
from typing import Any

import jax
from jax.sharding import Mesh

from jndpp.numerics.placement import is_traced

# Small calls are spared the query of their devices.
_ALWAYS_FITS = 2**28
_UNKNOWN_HOST_BYTES = 2**40


def require_host_memory(what: str, num_bytes: float) -> None:
    _require(what, num_bytes, _host_bytes())


def require_memory(what: str, num_bytes: float, inputs: Any = (), mesh: Mesh | None = None, advice: str = "") -> None:
    """Raise unless the devices of `inputs` and `mesh` hold `num_bytes`. A traced program may run elsewhere."""
    if num_bytes < _ALWAYS_FITS or is_traced(inputs):
        return
    _require(what, num_bytes, _capacity_for(inputs, mesh), advice)


def fits_in_memory(num_bytes: float) -> bool:
    return num_bytes < _ALWAYS_FITS or num_bytes <= _capacity_for((), None)


def _capacity_for(inputs: Any, mesh: Mesh | None) -> float:
    devices = {
        device for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array) for device in leaf.sharding.device_set
    }
    devices |= set(mesh.devices.flat) if isinstance(mesh, Mesh) else set()
    # Placing a number shows which device is the default. The context makes that happen even inside a caller's `jit`.
    with jax.core.eval_context():
        devices = devices or jax.device_put(0).sharding.device_set
    return capacity_of(devices)


def capacity_of(devices: set[Any]) -> float:
    """The CPU devices of a process share its memory. Other hosts and accelerators are taken to be like the first."""
    hosts = {device.process_index for device in devices if device.platform == "cpu"}
    accelerators = [device for device in devices if device.platform != "cpu"]
    local = [device for device in accelerators if device.process_index == jax.process_index()]
    statistics = local[0].memory_stats() if local else None
    accelerator_bytes = (statistics or {}).get("bytes_limit", float("inf"))
    return len(hosts) * _host_bytes() + sum(accelerator_bytes for _ in accelerators)


def _host_bytes() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows has no sysconf.
        return _UNKNOWN_HOST_BYTES


def _require(what: str, num_bytes: float, available: float, advice: str = "") -> None:
    if num_bytes > available:
        problem = f"{what} needs {num_bytes / 1e9:,.0f} GB of memory, and there is {available / 1e9:,.0f} GB"
        raise ValueError(f"{problem}. {advice}." if advice else problem)
