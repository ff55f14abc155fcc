"""Replaces a file in one step, and removes the temporary files that killed writers have left.

A writer fills a hidden temporary file in the target's folder, and then renames it to the target. It holds a lock on
that file meanwhile. A temporary file is abandoned if its writer has died, and a later write to the folder removes it.
"""

import contextlib
import os
import platform
import re
import sys
import time
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

if sys.platform != "win32":
    import fcntl

# The name of a temporary file: .jndpp-<hash of the machine's name>-<random UUID>.tmp.
_TEMPORARY = re.compile(r"\.jndpp-(?P<host>[0-9a-f]{8})-[0-9a-f]{32}\.tmp")
# A shared disk may not show one machine the locks of another, so there only age tells that a writer is gone. A day is a
# round choice: less frees the space sooner, but risks removing the file of a writer that has only stalled.
_ABANDONED_AFTER_SECONDS = 24 * 3600


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[IO[bytes]]:
    """Yield a hidden file to write, which becomes `target` once the block has ended without an error."""
    _remove_abandoned(target.parent)
    with _locked_temporary(target.parent) as (temporary, file):
        yield file
        file.flush()
        os.fsync(file.fileno())
        if target.is_file():
            temporary.chmod(target.stat().st_mode)
        if sys.platform == "win32":  # It renames no open file. Elsewhere, closing would give up the lock too soon.
            file.close()
        temporary.replace(target)


@contextlib.contextmanager
def _locked_temporary(folder: Path) -> Iterator[tuple[Path, IO[bytes]]]:
    """Yield a new temporary file in `folder`, as its path and the open file. Remove it at the end, unless renamed.

    The file is locked where the system allows. The lock shows that its writer is alive, since the system releases it
    however the process ends.
    """
    while True:
        temporary = folder / f".jndpp-{_host()}-{uuid.uuid4().hex}.tmp"
        try:
            with temporary.open("xb") as file:
                if sys.platform != "win32":
                    with contextlib.suppress(OSError):  # Some file systems have no locks.
                        fcntl.flock(file, fcntl.LOCK_EX)
                if temporary.exists():  # Another writer may have cleared it away just before it was locked.
                    yield temporary, file
                    return
        finally:
            temporary.unlink(missing_ok=True)


def _remove_abandoned(folder: Path) -> None:
    """Remove the temporary files in `folder` that are too old, or that this machine wrote and no writer still holds.

    What cannot be listed or removed stays, since that is no reason for a save to fail.
    """
    try:
        found = [match for match in map(_TEMPORARY.fullmatch, os.listdir(folder)) if match]
    except OSError:
        return
    for match in found:
        path = folder / match[0]
        with contextlib.suppress(OSError):
            if time.time() - path.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                path.unlink()
            elif match["host"] == _host():
                _remove_unless_in_use(path)


def _remove_unless_in_use(path: Path) -> None:
    """Remove the file, or raise OSError if a writer still holds it."""
    if sys.platform == "win32":
        path.unlink()  # It removes no open file.
    else:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            path.unlink()


def _host() -> str:
    """Return a hash of this machine's name, as eight hexadecimal digits."""
    return f"{zlib.crc32(os.fsencode(platform.node())):08x}"
