"""Writes and reads the container of every saved file: a versioned `.npz`, replaced atomically and read without pickle.

An `.npz` is a zip archive with one `.npy` member for each array. Ours has two more members: `format_version`, an
integer, and `jndpp`, the bytes of the metadata as JSON. The key "entries" of the metadata lists the arrays, so that a
lost one is noticed.
"""

import contextlib
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any, TypeAlias

import numpy as np

from jndpp.data.atomic import replacing
from jndpp.numerics.memory import require_host_memory

PathLike: TypeAlias = str | os.PathLike[str]

# The newest format that this release can read.
FORMAT_VERSION = 4

# What zipfile, zlib and NumPy's parser of `.npy` headers raise for a damaged file.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, TokenError, SyntaxError, OverflowError)
# A zip archive ends in a record of 22 bytes and a comment of under 2¹⁶. The record counts the members in 16 bits, and
# holds 0xFFFF if there are too many for that.
_LONGEST_END_RECORD, _TOO_MANY_TO_COUNT = 22 + 2**16, 0xFFFF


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
        "jndpp": np.frombuffer(json.dumps({**metadata, "entries": list(arrays)}).encode("ascii"), np.uint8),
        **{name: np.asarray(array) for name, array in arrays.items()},
    }
    with replacing(target) as file:
        np.savez(file, **members)


@contextlib.contextmanager
def read(path: PathLike) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """Yield the metadata and the arrays of a saved file.

    Any fault in the file becomes a ValueError that names it. So does one that the caller's `with` block finds, such as
    the KeyError of an absent entry.
    """
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                _require_whole_directory(file, archive)
                _require_known_version(archive)
                require_host_memory("its contents", sum(member.file_size for member in archive.infolist()))
                arrays = {name.removesuffix(".npy"): _read_array(archive, name) for name in archive.namelist()}
            metadata = json.loads(arrays["jndpp"].tobytes())
            if absent := [name for name in metadata.get("entries", ()) if name not in arrays]:
                raise KeyError(absent[0])
            yield metadata, arrays
        except _DAMAGE as error:
            raise ValueError(f"cannot load {path}: it is cut short, damaged or not an .npz file ({error})") from error
        except KeyError as error:
            raise ValueError(f"cannot load {path}: it lacks the entry {error}") from error
        except (ValueError, TypeError, AttributeError) as error:
            raise ValueError(f"cannot load {path}: {error}") from error


def _require_whole_directory(file: IO[bytes], archive: zipfile.ZipFile) -> None:
    """Raise BadZipFile if the zip's directory has lost entries, or gives an uncompressed member two different sizes.

    No checksum covers the directory, and zipfile passes over entries that a damaged length hides. So their number is
    compared with the count in the record that ends the file. This also guards files whose metadata has no "entries".
    """
    size, members = file.seek(0, os.SEEK_END), archive.infolist()
    file.seek(max(0, size - _LONGEST_END_RECORD))
    tail = file.read()
    end_record = tail[tail.rindex(b"PK\5\6", 0, len(tail) - 18) :]  # Its 18 bytes of numbers may spell the mark too.
    counted = int.from_bytes(end_record[10:12], "little")
    if counted not in (len(members), _TOO_MANY_TO_COUNT):
        raise zipfile.BadZipFile(f"its directory shows {len(members)} of {counted} entries")
    for member in members:
        if member.compress_type == zipfile.ZIP_STORED and member.file_size != member.compress_size:
            raise zipfile.BadZipFile(f"its directory gives {member.filename} two sizes")


def _require_known_version(archive: zipfile.ZipFile) -> None:
    version = _read_array(archive, "format_version.npy") if "format_version.npy" in archive.namelist() else None
    if version is None or version.shape or version.dtype.kind not in "iu" or version < 1:
        raise ValueError("it was not saved by jndpp (it has no valid format_version)")
    if version > FORMAT_VERSION:
        raise ValueError(f"its format version {version} is newer than {FORMAT_VERSION}, the last known; upgrade jndpp")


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
        require_host_memory(name, declared)
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)
