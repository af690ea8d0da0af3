"""Faults that end a whole run, where any other exception fails one row."""

import traceback
from pathlib import Path

from raresim_cli.model.caveats import TRY_DEFAULT_METHOD, Caveat, Remedy
from raresim_cli.model.errors import ModelError, NumericalFailure


class RunError(Exception):
    """The disk or the cluster gave out. The text is the whole message."""


class CannotStart(RunError):
    """A fault found before any work."""


def describe(error: Exception) -> Caveat:
    """Why a row failed."""
    if isinstance(error, NumericalFailure):
        return Caveat(*error.args)
    if isinstance(error, ModelError):
        return Caveat(str(error))
    if isinstance(error, MemoryError):
        return Caveat("out of memory", "try fewer --workers or a smaller problem")
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if "raresim_cli" in frame.filename]
    place = f" at {Path(frames[-1].filename).name}:{frames[-1].lineno}" if frames else ""
    return Caveat(f"internal error{place} ({type(error).__name__}: {error})", "please report it, with the spec")


def out_of_time(max_seconds: float, unfinished: str, *remedies: Remedy) -> Caveat:
    return Caveat(f"max_seconds ({max_seconds:g}) ran out before {unfinished}", "raise it", *remedies)


def no_answer_in_time(max_seconds: float) -> Caveat:
    return out_of_time(max_seconds, "the method had an answer", TRY_DEFAULT_METHOD)
