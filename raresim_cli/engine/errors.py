"""Faults that end a whole run, where any other exception fails one row."""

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
    return f"internal error ({type(error).__name__}: {error}); try another method"
