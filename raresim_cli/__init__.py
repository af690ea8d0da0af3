"""Rare-event probabilities with true intervals."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from raresim_cli.experiment.execute import run

__version__ = "0.1.0"
__all__ = ["run"]


def __getattr__(name: str) -> Any:
    """`run` loads on first use, so that `raresim --help` needs no NumPy."""
    if name == "run":
        from raresim_cli.experiment.execute import run

        return run
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
