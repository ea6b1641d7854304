"""Warnings about a design or an argument that cannot do what it seems to be meant for."""

import os
import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parents[3]) + os.sep


class DesignWarning(UserWarning):
    """A plant, cost or argument is accepted, but is unlikely to do what was meant."""


def warn(message: str) -> None:
    """Warn at the line of the user's program that led here."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DesignWarning, stacklevel=level)
