"""Warnings that point at the user's own line."""

import os
import sys
import warnings
from pathlib import Path
from types import FrameType


def warn(message: str) -> None:
    """Issue a `UserWarning` that is attributed to the nearest caller outside this package.

    A fixed `stacklevel` would not do, since the same warning can be reached at different depths of the package's calls.
    """
    package = str(Path(__file__).parents[1]) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
