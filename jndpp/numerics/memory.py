"""Refusing an allocation that cannot fit where it would live, before the system is left to find out."""

import os
from typing import Any

import jax
from jax.sharding import Mesh

from jndpp.numerics.placement import is_traced

# Fewer bytes than this, 256 MiB, are taken to fit on any device. It is a round choice that spares small calls the query
# of their devices.
_ALWAYS_FITS = 2**28


def require_host_memory(what: str, num_bytes: float) -> None:
    """Raise if `num_bytes` exceed the host's physical memory. `what` is the subject of the message."""
    _require(what, num_bytes, _host_bytes())


def require_memory(what: str, num_bytes: float, inputs: Any = (), mesh: Mesh | None = None, advice: str = "") -> None:
    """Raise if `num_bytes` cannot fit on the devices of `mesh` and of `inputs`, or else on the default device.

    `what` is the subject of the message, and `advice` ends it.

    Traced inputs are never refused: the program may be run anywhere, or only for its shapes.
    """
    if num_bytes < _ALWAYS_FITS or is_traced(inputs):
        return
    _require(what, num_bytes, _capacity_for(inputs, mesh), advice)


def fits_in_memory(num_bytes: float) -> bool:
    """Whether the default device could hold that much."""
    return num_bytes < _ALWAYS_FITS or num_bytes <= _capacity_for((), None)


def _capacity_for(inputs: Any, mesh: Mesh | None) -> float:
    devices = {
        device for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array) for device in leaf.sharding.device_set
    }
    devices |= set(mesh.devices.flat) if isinstance(mesh, Mesh) else set()
    with jax.core.eval_context():
        devices = devices or jax.device_put(0).sharding.device_set
    return capacity_of(devices)


def capacity_of(devices: set[Any]) -> float:
    """Return the bytes of memory that `devices` have together, in use or not.

    Other processes' devices are taken to be like ours. An accelerator that does not report its memory has no limit.
    """
    hosts = {device.process_index for device in devices if device.platform == "cpu"}
    accelerators = [device for device in devices if device.platform != "cpu"]
    local = [device for device in accelerators if device.process_index == jax.process_index()]
    each = ((local and local[0].memory_stats()) or {}).get("bytes_limit", float("inf"))
    return len(hosts) * _host_bytes() + sum(each for _ in accelerators)


def _host_bytes() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows has no sysconf.
        return 2**40


def _require(what: str, num_bytes: float, available: float, advice: str = "") -> None:
    if num_bytes > available:
        problem = f"{what} needs {num_bytes / 1e9:,.0f} GB of memory, and there is {available / 1e9:,.0f} GB"
        raise ValueError(f"{problem}. {advice}." if advice else problem)
