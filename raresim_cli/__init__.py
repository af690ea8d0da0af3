"""Rare-event probabilities with true intervals."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from raresim_cli.experiment.execute import run
    from raresim_cli.report.result import Result, read_result
    from raresim_cli.spec.errors import SpecError

__version__ = "0.2.0"
__all__ = ["Result", "SpecError", "read_result", "run"]
_HOMES = {
    "Result": "report.result",
    "SpecError": "spec.errors",
    "read_result": "report.result",
    "run": "experiment.execute",
}


def __getattr__(name: str) -> Any:
    """The public names load on first use, so that `raresim --help` needs no NumPy."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
