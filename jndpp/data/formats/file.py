"""A file's bytes, unpacked as its suffix says, and its text."""

import bz2
import contextlib
import gzip
import io
import itertools
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import IO, Any, NamedTuple

MAX_LINE = 2**24

_BLOCK = 2**16
_UNPACKERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
# What comes with the data in a zip archive.
_NOTES = re.compile(r"__MACOSX/.*|(.*/)?(|(readme|licen[cs]e)\b.*|\..*|.*\.(md|pdf|names))", re.IGNORECASE)
# What `surrogateescape` makes of a byte that it cannot decode.
_UNDECODED = re.compile("[\udc80-\udcff]")


class File(NamedTuple):
    path: Path
    encoding: str

    def suffix(self) -> str:
        """Return the suffix that names the format: the one before that of the compression, or inside an archive."""
        suffix = self.path.suffix.lower()
        if suffix == ".zip":
            with self.open() as member:
                return PurePath(member.name).suffix.lower()
        return PurePath(self.path.stem).suffix.lower() if suffix in _UNPACKERS else suffix

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        suffix = self.path.suffix.lower()
        with self.path.open("rb") as file:
            try:
                if suffix == ".zip":
                    with zipfile.ZipFile(file) as archive, archive.open(self._member(archive)) as member:
                        yield member
                else:
                    with _UNPACKERS.get(suffix, contextlib.nullcontext)(file) as stream:
                        yield stream
            except (EOFError, OSError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
                raise ValueError(f"{self.path} is cut short, damaged or not what its suffix says: {error}") from None

    def blocks(self, max_line: int = MAX_LINE) -> Iterator[tuple[int, str]]:
        """Yield runs of whole lines, each with the number of its first line. Byte-order marks are removed."""
        with self.open() as stream:
            text, line = io.TextIOWrapper(stream, self.encoding, "surrogateescape"), 1
            try:
                while block := text.read(_BLOCK):
                    block += text.readline(max_line)
                    if len(block) - block.rfind("\n", 0, -1) > max_line:
                        line += block.count("\n", 0, -1)
                        raise self.error(line, f"is longer than the limit of {max_line:,} characters")
                    if not block.isascii() and (byte := _UNDECODED.search(block)):
                        raise self._not_text(line + block.count("\n", 0, byte.start()))
                    if line == 1 and "\0" in block.partition("\n")[0]:  # UTF-16 without a mark is also valid UTF-8.
                        raise self._not_text(line)
                    yield line, block.replace("\ufeff", "")
                    line += block.count("\n")
            except UnicodeError:
                raise self._not_text(line) from None

    def lines(self) -> Iterator[tuple[int, str]]:
        """Yield each line that is not blank, stripped, with its number."""
        for first, block in self.blocks():
            yield from ((at, line.strip()) for at, line in enumerate(block.split("\n"), first) if line.strip())

    def head(self, count: int) -> list[tuple[int, str]]:
        return list(itertools.islice(self.lines(), count))

    def error(self, line: int, problem: str) -> ValueError:
        return ValueError(f"line {line} of {self.path} {problem}")

    def _member(self, archive: zipfile.ZipFile) -> str:
        if len(names := [name for name in archive.namelist() if not _NOTES.fullmatch(name)]) != 1:
            raise ValueError(f"{self.path} holds {len(names)} files, {names[:8]}; unpack it, and pass the one to read")
        return names[0]

    def _not_text(self, line: int) -> ValueError:
        return self.error(
            line,
            f'is not {self.encoding} text; pass encoding=, such as "cp1252" or "utf-16". A compressed or Parquet file '
            "needs its suffix. Load Excel and other formats with pandas or polars, and pass the table.",
        )
