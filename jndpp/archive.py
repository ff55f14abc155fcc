"""The container of every saved file and checkpoint: a versioned `.npz`, as docs/file-format.md describes it."""

import contextlib
import json
import math
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any, TypeAlias

import numpy as np

from jndpp import migrations
from jndpp.numerics.memory import require_host_memory

PathLike: TypeAlias = str | os.PathLike[str]

FORMAT_VERSION = 6

# What zipfile, zlib and NumPy's parser of `.npy` headers raise for a damaged file.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, TokenError, SyntaxError, OverflowError)


def write(path: PathLike, metadata: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Replace `path` in one step, so that it always holds either the whole old file or the whole new one."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    # JSON escapes keep every string exact, where NumPy's string arrays would strip trailing NULs.
    members: dict[str, Any] = {
        "format_version": np.int64(FORMAT_VERSION),
        "jndpp": np.frombuffer(json.dumps({**metadata, "entries": list(arrays)}).encode("ascii"), np.uint8),
        **{name: np.asarray(array) for name, array in arrays.items()},
    }
    # In a folder of its own the file gets the usual permissions, where one from `tempfile` would be private.
    with tempfile.TemporaryDirectory(".tmp", ".jndpp-", target.parent) as folder:
        with (temporary := Path(folder, "new")).open("wb") as file:
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        temporary.replace(target)


@contextlib.contextmanager
def read(path: PathLike) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """Yield the metadata and the arrays of a saved file, in today's format.

    Any fault in the file becomes a ValueError that names it. So does one that the caller's `with` block finds, such as
    the KeyError of an absent entry.
    """
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                _require_whole_directory(file, archive)
                version = _version(archive)
                require_host_memory("its contents", sum(member.file_size for member in archive.infolist()))
                arrays = {name.removesuffix(".npy"): _read_array(archive, name) for name in archive.namelist()}
            metadata, arrays = migrations.upgraded_file(version, json.loads(arrays["jndpp"].tobytes()), arrays)
            if absent := [name for name in metadata["entries"] if name not in arrays]:
                raise KeyError(absent[0])
            yield metadata, arrays
        except _DAMAGE as error:
            raise ValueError(f"cannot load {path}: it is cut short, damaged or not an .npz file ({error})") from error
        except KeyError as error:
            raise ValueError(f"cannot load {path}: it lacks the entry {error}") from error
        except (ValueError, TypeError, AttributeError) as error:
            raise ValueError(f"cannot load {path}: {error}") from error


def _require_whole_directory(file: IO[bytes], archive: zipfile.ZipFile) -> None:
    """Raise if the zip's directory is damaged. It has no checksum, and zipfile passes over entries that it hides."""
    # The file ends in a record of 22 bytes, which counts the entries in 16 bits, and a comment of under 2¹⁶.
    file.seek(max(0, file.seek(0, os.SEEK_END) - 22 - 2**16))
    tail, members = file.read(), archive.infolist()
    counted = int.from_bytes(tail[tail.rindex(b"PK\5\6", 0, len(tail) - 18) :][10:12], "little")
    if counted != min(len(members), 0xFFFF):
        raise zipfile.BadZipFile(f"its directory shows {len(members)} of {counted} entries")
    if any(each.compress_type == zipfile.ZIP_STORED and each.file_size != each.compress_size for each in members):
        raise zipfile.BadZipFile("its directory gives an entry two sizes")


def _version(archive: zipfile.ZipFile) -> int:
    version = _read_array(archive, "format_version.npy") if "format_version.npy" in archive.namelist() else None
    if version is None or version.shape or version.dtype.kind not in "iu" or version < 1:
        raise ValueError("it was not saved by jndpp (it has no valid format_version)")
    if version > FORMAT_VERSION:
        raise ValueError(f"its format version {version} is newer than {FORMAT_VERSION}, the last known; upgrade jndpp")
    return int(version)


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Return the array in the member `name`. Its declared size is checked before any memory is allocated for it."""
    with archive.open(name) as member:
        major, _ = np.lib.format.read_magic(member)
        read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(member)
        if dtype.hasobject:
            raise ValueError(f"{name} holds pickled objects, which are never loaded")
        declared, stored = math.prod(shape) * dtype.itemsize, archive.getinfo(name).file_size - member.tell()
        if declared != stored:
            raise ValueError(f"{name} declares shape {shape}, or {declared:,} bytes, but holds {stored:,}")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)
