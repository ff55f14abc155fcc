"""The state of a training run, and the file from which the same call of `fit` resumes it.

The file holds leaves and no tree structure, which comes from the run that `fit` would otherwise start.
"""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jndpp import archive


class HistoryRow(NamedTuple):
    """One validation, as `Fit.history` describes it."""

    step: float
    loss: float
    validation: float
    gamma: float
    log_proposals: float


class Run(NamedTuple):
    """Replaced whole, so that no interrupt finds it half made. `recent` has each loss and γ since the last row."""

    params: Any
    optimizer_state: Any
    best: Any
    step: int
    recent: tuple[Any, ...]
    history: tuple[HistoryRow, ...]


class Identity(NamedTuple):
    """The `digest` of the key, data and settings, and the `Optimizer.signature` of any optimiser of the caller's."""

    run: str
    optimizer: list[float]


def digest(*parts: Any) -> str:
    hashed = hashlib.sha256()
    for leaf in jax.tree.leaves(parts):
        array = np.asarray(str(leaf) if isinstance(leaf, int) else leaf)  # The seed fits no dtype.
        hashed.update(f"{array.shape}".encode() + array.tobytes())
    return hashed.hexdigest()


def stored_digest(path: archive.PathLike | None) -> str | None:
    """Return the digest of the run in a checkpoint, or None if there is no such file."""
    if path is None or not Path(path).exists():
        return None
    with archive.read(path) as (metadata, _):
        if metadata["kind"] != "checkpoint":
            raise ValueError(f"it holds a saved {metadata['kind']} and not a checkpoint; choose another path")
        return str(metadata["run"])


def write(path: archive.PathLike, run: Run, identity: Identity) -> None:
    if jax.process_index() == 0:
        metadata = {"kind": "checkpoint", "step": run.step, "recent": run.recent, "history": run.history}
        leaves = filter(np.size, jax.tree.leaves((run.params, run.optimizer_state, run.best)))
        arrays = {f"state.{number}": _to_stored(leaf) for number, leaf in enumerate(leaves)}
        archive.write(path, metadata | identity._asdict(), arrays)


def resume(path: archive.PathLike, fresh: Run, identity: Identity) -> Run:
    """Return the run at `path`, or `fresh` if there is no such file. Raise if it is another run."""
    if not Path(path).exists():
        return fresh
    templates, structure = jax.tree.flatten((fresh.params, fresh.optimizer_state, fresh.best))
    advice = "delete it or choose another path"
    with archive.read(path) as (metadata, arrays):
        if metadata["run"] != identity.run:
            raise ValueError(f"it is the checkpoint of a run with another key, data, settings or optimiser; {advice}")
        stored = [array for name, array in arrays.items() if name.startswith("state.")]
        signature = identity.optimizer if metadata["optimizer"] is None else metadata["optimizer"]
        if not (
            [leaf.shape for leaf in stored] == [_to_stored(leaf).shape for leaf in templates if np.size(leaf)]
            and len(signature) == len(identity.optimizer)
            and np.allclose(signature, identity.optimizer, rtol=2e-5, atol=0, equal_nan=True)
        ):
            raise ValueError(f"it was written with another optimizer, or another learning rate for this one; {advice}")
        remaining = iter(stored)
        leaves = [_from_stored(next(remaining) if np.size(leaf) else leaf, leaf) for leaf in templates]
        params, state, best = jax.tree.unflatten(structure, leaves)
        history = tuple(HistoryRow(*row) for row in metadata["history"])
        return Run(params, state, best, int(metadata["step"]), tuple(map(tuple, metadata["recent"])), history)


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf) if np.isscalar(leaf) else leaf.dtype, jax.dtypes.prng_key)


def _to_stored(leaf: Any) -> np.ndarray:
    """`.npy` holds a PRNG key as its integers, and bfloat16 as float32."""
    array = np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
    return array.astype(np.float32) if array.dtype.kind == "V" else array


def _from_stored(stored: np.ndarray, template: Any) -> Any:
    if _is_key(template):
        return jax.random.wrap_key_data(jnp.asarray(stored), impl=jax.random.key_impl(template))
    return jnp.asarray(stored, jnp.result_type(template))
