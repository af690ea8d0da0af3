"""Faults that end a whole run, where any other exception fails one row."""

import traceback
from pathlib import Path

from raresim_cli.model.errors import ModelError, NumericalFailure


class RunError(Exception):
    """The disk or the cluster gave out. The text is the whole message."""


class CannotStart(RunError):
    """A fault found before any work."""


def describe(error: Exception) -> str:
    """Why a row failed, in one line."""
    if isinstance(error, NumericalFailure | ModelError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory; try fewer --workers or a smaller problem"
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if "raresim_cli" in frame.filename]
    place = f" at {Path(frames[-1].filename).name}:{frames[-1].lineno}" if frames else ""
    return f"internal error{place} ({type(error).__name__}: {error}); please report it, with the spec"
