"""Opens a file that may be compressed, and refuses by name the binary formats that are not read.

A file is told by its first bytes and not by its name. gzip, bzip2, xz and zip are unpacked.
"""

import bz2
import contextlib
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

# What the decompressors raise. zipfile has RuntimeError for a password, and for a method that it lacks.
DAMAGE = (EOFError, OSError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)

# The function that opens each kind of compressed stream, by a pattern for its first bytes.
_STREAMS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
# Patterns for the first bytes of other formats, and what the error calls them. The last line matches a pickle, `.npy`,
# R's RData and RDS, HDF5 and PDF.
_NOT_READ = {
    rb"PK\x03\x04": "a zip archive inside another archive",
    rb"\xd0\xcf\x11\xe0": "an Excel file",
    rb"\(\xb5/\xfd": "compressed with Zstandard",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar": "a 7z, RAR or tar archive",
    rb"ARROW1": "an Arrow or Feather file",
    rb"SQLite format 3": "a SQLite database",
    rb"\x80[\x02-\x05]|\x93NUMPY|RDX[23]\n|X\n\x00|\x89HDF|%PDF-": "a binary file from Python, R or another program",
}
# Matches the files that come with the data in a zip archive, such as README.txt, .DS_Store or retail.names.
_NOTES = re.compile(
    r"(readme|licen[cs]e|citation|notes?)\b.*|\..*|.*\.(md|pdf|names)|thumbs\.db|desktop\.ini", re.IGNORECASE
)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """Yield a stream of the file's bytes, unpacked if need be. Damage met in the `with` block becomes a ValueError."""
    with path.open("rb") as file, contextlib.ExitStack() as stack:
        start = file.read(10)
        file.seek(0)
        try:
            if start.startswith((b"PK\3\4", b"PK\5\6")):
                archive = stack.enter_context(zipfile.ZipFile(file))
                yield stack.enter_context(archive.open(_member(path, archive)))
            else:
                stream = next((opener for mark, opener in _STREAMS.items() if re.match(mark, start)), None)
                yield file if stream is None else stack.enter_context(stream(file))
        except DAMAGE as error:
            kind = " (it starts like a zip archive or an Excel file)" * start.startswith(b"PK")
            raise ValueError(f"{path} is cut short or damaged{kind}: {error}") from None


def first_bytes(path: Path) -> bytes:
    """Return the first 4,096 bytes of the unpacked file. Raise if they show a format that is not read."""
    with opened(path) as file:
        start = file.read(4096)
    if kind := next((kind for mark, kind in _NOT_READ.items() if re.match(mark, start, re.DOTALL)), None):
        raise ValueError(f"{path} is {kind}; unpack it, or load it with pandas or polars and pass the table")
    return start


def suffixes(path: Path) -> list[str]:
    """Return the suffixes of `path` in lower case, after those of the data file inside it if it is a zip archive."""
    with opened(path) as file:
        inner = PurePosixPath(file.name).suffixes if isinstance(file, zipfile.ZipExtFile) else []
    return [suffix.lower() for suffix in (*inner, *path.suffixes)]


def _member(path: Path, archive: zipfile.ZipFile) -> str:
    """Return the name of the one data file in a zip archive. Raise if there is not just one, or for an office file."""
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
    if {"[Content_Types].xml", "mimetype"} & set(names):
        raise ValueError(f"{path} is an Excel or other office file; load it with pandas or polars, and pass the table")
    data = [name for name in names if not _NOTES.fullmatch(PurePosixPath(name).name)] or names
    if len(data) != 1:
        raise ValueError(
            f"{path} holds {len(data)} files, {data[:8]}, and not one; unpack it, and pass the one to read"
        )
    return data[0]
