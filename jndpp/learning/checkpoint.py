"""The state of a training run, and keeping it in a file."""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.data import archive
from jndpp.learning.params import Params


class Row(NamedTuple):
    """One validation, as `Fit.history` describes it."""

    step: float
    loss: float
    validation: float
    gamma: float
    log_proposals: float


class Run(NamedTuple):
    """All that changes during training. It is replaced whole at each step, so an interrupt never finds it half made.

    Attributes:
        params: the current parameters.
        optimizer_state: their optimiser state.
        best: the parameters of the best validation so far.
        step: the number of steps done.
        recent: the loss and γ of each step since the last validation.
        history: a row for each validation.
    """

    params: Params
    optimizer_state: Any
    best: Params
    step: int
    recent: tuple[Any, ...]
    history: tuple[Row, ...]


class Identity(NamedTuple):
    """What a checkpoint must match: a digest of the run, and the signature of the caller's optimiser, if any."""

    run: str
    optimizer: list[float]


def fingerprint(*parts: Any) -> str:
    """A digest of the data and settings of a run."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(parts):
        array = np.asarray(str(leaf) if isinstance(leaf, int) else leaf)
        digest.update(f"{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def predates_counted(path: archive.PathLike | None) -> bool:
    """Whether a checkpoint exists, and holds nothing from `Model.counted`."""
    if path is None or not Path(path).exists():
        return False
    with archive.read(path) as (metadata, _):
        return "counted" not in metadata


def write(path: archive.PathLike, run: Run, identity: Identity, counted: dict[str, Any]) -> None:
    if jax.process_index() == 0:
        metadata = {
            "kind": "checkpoint",
            "run": identity.run,
            "optimizer": identity.optimizer,
            "step": run.step,
            "recent": run.recent,
            "history": run.history,
        }
        metadata |= {"counted": counted} if counted else {}
        leaves = jax.tree.leaves((run.params, run.optimizer_state, run.best))
        arrays = {f"state.{number}": _plain(leaf) for number, leaf in enumerate(leaves)}
        archive.write(path, metadata, arrays, version=4 if counted else 1)


def resume(path: archive.PathLike, fresh: Run, identity: Identity) -> Run:
    """The run kept at `path`, or `fresh` if there is none yet."""
    if not Path(path).exists():
        return fresh
    with archive.read(path) as (metadata, arrays):
        if metadata["kind"] != "checkpoint":
            raise ValueError(f"it holds a saved {metadata['kind']} and not a checkpoint; choose another path")
        templates, structure = jax.tree.flatten((fresh.params, fresh.optimizer_state, fresh.best))
        # The first release wrote empty arrays for the parts that a model lacks, and no signature.
        stored = [arrays[name] for name in arrays if name.startswith("state.") and arrays[name].size]
        signature, advice = metadata.get("optimizer", identity.optimizer), "delete it or choose another path"
        if metadata["run"] != identity.run:
            raise ValueError(f"it is the checkpoint of a run with another key, data, settings or optimiser; {advice}")
        same_state = [leaf.shape for leaf in stored] == [_plain(leaf).shape for leaf in templates if np.size(leaf)]
        same_moves = len(signature) == len(identity.optimizer) and np.allclose(
            signature, identity.optimizer, 2e-5, 0, True
        )
        if not (same_state and same_moves):
            raise ValueError(
                f"it was written with another optimizer, or another learning rate for this optimiser; {advice}"
            )
        remaining = iter(stored)
        stored = [next(remaining) if np.size(leaf) else leaf for leaf in templates]
        params, optimizer_state, best = jax.tree.unflatten(structure, map(_like, stored, templates))
        recent, history = tuple(map(tuple, metadata["recent"])), tuple(Row(*row) for row in metadata["history"])
        return Run(params, optimizer_state, best, int(metadata["step"]), recent, history)


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf) if np.isscalar(leaf) else leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: Any) -> np.ndarray:
    """An optimiser's state may hold PRNG keys or bfloat16, which an `.npy` file cannot."""
    array = np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
    return array.astype(np.float32) if array.dtype.kind == "V" else array


def _like(stored: np.ndarray, template: Any) -> Any:
    if _is_key(template):
        return jax.random.wrap_key_data(jnp.asarray(stored), impl=jax.random.key_impl(template))
    return jnp.asarray(stored, jnp.result_type(template))
