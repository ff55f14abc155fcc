"""The container behind every saved file: a versioned `.npz`, written atomically and read without pickle."""

import contextlib
import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from tokenize import TokenError
from typing import Any, TypeAlias

import numpy as np

from jndpp.numerics.memory import require_host_memory

PathLike: TypeAlias = str | os.PathLike[str]

FORMAT_VERSION = 4

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, TokenError, SyntaxError, OverflowError)


def write(path: PathLike, metadata: Mapping[str, Any], arrays: Mapping[str, Any], version: int = 1) -> None:
    """Replace `path` in one step, so that it always holds either the whole old file or the whole new one.

    `version` is the oldest format that can hold the contents, so that older releases read all that they can.
    """
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    # JSON escapes keep every string exact, where NumPy's string arrays would strip trailing NULs.
    members: dict[str, Any] = {
        "format_version": np.int64(version),
        "jndpp": np.frombuffer(json.dumps(metadata).encode("ascii"), np.uint8),
        **{name: np.asarray(array) for name, array in arrays.items()},
    }
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def read(path: PathLike) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """The metadata and the arrays. Any fault in them, also one the block finds, is a ValueError naming the file."""
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                _require_known_version(archive)
                require_host_memory("its contents", sum(member.file_size for member in archive.infolist()))
                arrays = {name.removesuffix(".npy"): _read_array(archive, name) for name in archive.namelist()}
            yield json.loads(arrays["jndpp"].tobytes()), arrays
        except _DAMAGE as error:
            raise ValueError(f"cannot load {path}: it is cut short, damaged or not an .npz file ({error})") from error
        except KeyError as error:
            raise ValueError(f"cannot load {path}: it lacks the entry {error}") from error
        except (ValueError, TypeError, AttributeError) as error:
            raise ValueError(f"cannot load {path}: {error}") from error


def _require_known_version(archive: zipfile.ZipFile) -> None:
    version = _read_array(archive, "format_version.npy") if "format_version.npy" in archive.namelist() else None
    if version is None or version.shape or version.dtype.kind not in "iu" or version < 1:
        raise ValueError("it was not saved by jndpp (it has no valid format_version)")
    if version > FORMAT_VERSION:
        raise ValueError(f"its format version {version} is newer than {FORMAT_VERSION}, the last known; upgrade jndpp")


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        major, _ = np.lib.format.read_magic(member)
        read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(member)
        if dtype.hasobject:
            raise ValueError(f"{name} holds pickled objects, which are never loaded")
        declared, stored = math.prod(shape) * dtype.itemsize, archive.getinfo(name).file_size - member.tell()
        if declared != stored:
            raise ValueError(f"{name} declares shape {shape}, or {declared:,} bytes, but holds {stored:,}")
        require_host_memory(name, declared)
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)
