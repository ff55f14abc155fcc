"""The state of a training run, and keeping it in a file so that the same call of `fit` can resume it.

The file holds the arrays of a `Run` as `state.0`, `state.1` and so on, and the rest of it as metadata. It holds no tree
structure: that comes from the run that `fit` would otherwise start. An `Identity` guards against resuming another run.
An optimiser is code and has no digest, so it is recognised by its "signature": a few numbers that sum up what it does
to a small fixed problem.
"""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jndpp import archive
from jndpp.learning.params import Params

# Two signatures of an optimiser match within this relative difference. It is a round choice: a smaller one could
# refuse the same optimiser over float32 rounding, and a larger one would miss a small change of learning rate.
_SIGNATURE_TOLERANCE = 2e-5


class HistoryRow(NamedTuple):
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
    history: tuple[HistoryRow, ...]


class Identity(NamedTuple):
    """What a checkpoint must match to be resumed.

    Attributes:
        runs: the `fingerprint` of the key, the data, the settings, and whether the optimiser is the default. Any
            further ones are those that earlier releases gave the same run.
        optimizer: the `Optimizer.signature` of the caller's optimiser; empty for the default one.
    """

    runs: list[str]
    optimizer: list[float]


def fingerprint(*parts: Any) -> str:
    """Return the SHA-256 digest of the shapes and bytes of all leaves of the pytrees `parts`, in order."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(parts):
        # An integer is hashed as text, since the seed has 128 bits and fits no dtype.
        array = np.asarray(str(leaf) if isinstance(leaf, int) else leaf)
        digest.update(f"{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def write(path: archive.PathLike, run: Run, identity: Identity) -> None:
    """Write the run to `path`, from the first process only."""
    if jax.process_index() == 0:
        metadata = {
            "kind": "checkpoint",
            "run": identity.runs[0],
            "optimizer": identity.optimizer,
            "step": run.step,
            "recent": run.recent,
            "history": run.history,
        }
        leaves = filter(np.size, jax.tree.leaves((run.params, run.optimizer_state, run.best)))
        archive.write(path, metadata, {f"state.{number}": _to_stored(leaf) for number, leaf in enumerate(leaves)})


def resume(path: archive.PathLike, fresh: Run, identity: Identity) -> Run:
    """Return the run kept at `path`, or `fresh` if there is no such file. Raise if the file is of another run.

    `fresh` is the run at step 0, whose tree structure and dtypes the stored arrays are given.
    """
    if not Path(path).exists():
        return fresh
    with archive.read(path) as (metadata, arrays):
        if metadata["kind"] != "checkpoint":
            raise ValueError(f"it holds a saved {metadata['kind']} and not a checkpoint; choose another path")
        templates, structure = jax.tree.flatten((fresh.params, fresh.optimizer_state, fresh.best))
        # The arrays come in the order in which they were written. Empty leaves are not written.
        stored = [array for name, array in arrays.items() if name.startswith("state.")]
        _check_same_run(metadata, stored, identity, templates)
        remaining = iter(stored)
        leaves = [next(remaining) if np.size(leaf) else leaf for leaf in templates]
        params, optimizer_state, best = jax.tree.unflatten(structure, map(_from_stored, leaves, templates))
        return Run(
            params=params,
            optimizer_state=optimizer_state,
            best=best,
            step=int(metadata["step"]),
            recent=tuple(map(tuple, metadata["recent"])),
            history=tuple(HistoryRow(*row) for row in metadata["history"]),
        )


def _check_same_run(metadata: Any, stored: list[np.ndarray], identity: Identity, templates: list[Any]) -> None:
    """Raise unless a file's `metadata` matches `identity`, and its arrays the shapes of the non-empty `templates`."""
    advice = "delete it or choose another path"
    if metadata["run"] not in identity.runs:
        raise ValueError(f"it is the checkpoint of a run with another key, data, settings or optimiser; {advice}")
    same_shapes = [leaf.shape for leaf in stored] == [_to_stored(leaf).shape for leaf in templates if np.size(leaf)]
    signature = identity.optimizer if metadata["optimizer"] is None else metadata["optimizer"]
    same_signature = len(signature) == len(identity.optimizer) and np.allclose(
        signature, identity.optimizer, rtol=_SIGNATURE_TOLERANCE, atol=0, equal_nan=True
    )
    if not (same_shapes and same_signature):
        raise ValueError(
            f"it was written with another optimizer, or another learning rate for this optimiser; {advice}"
        )


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf) if np.isscalar(leaf) else leaf.dtype, jax.dtypes.prng_key)


def _to_stored(leaf: Any) -> np.ndarray:
    """Return the leaf as an array that `.npy` can hold: a PRNG key as its integers, and bfloat16 as float32."""
    array = np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
    return array.astype(np.float32) if array.dtype.kind == "V" else array


def _from_stored(stored: np.ndarray, template: Any) -> Any:
    """Undo `_to_stored`: return the array with the dtype, or as the kind of PRNG key, that `template` has."""
    if _is_key(template):
        return jax.random.wrap_key_data(jnp.asarray(stored), impl=jax.random.key_impl(template))
    return jnp.asarray(stored, jnp.result_type(template))
