"""The `plot` command, and `--plot`."""

import logging
import os
from pathlib import Path

from raresim_cli.cli.console import DONE, FAILED, tell
from raresim_cli.cli.options import PlotFormat, RunOptions
from raresim_cli.engine.errors import CannotStart, describe
from raresim_cli.experiment.output import check_folder
from raresim_cli.report.result import Result, ResultError, read_result
from raresim_cli.report.whole import write_whole
from raresim_cli.report.writing import result_paths


def require_matplotlib() -> None:
    os.environ.pop("MPLBACKEND", None)  # no backend is used, but one that is not installed would stop the import
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError as error:
        raise CannotStart(
            f'Plots need matplotlib ({error}). Install the plot extra: in a clone of raresim, run pip install ".[plot]"'
        ) from None


def check_plotting(options: RunOptions) -> None:
    if options.plot or options.plot_format:
        require_matplotlib()


def plot_beside(result: Result, options: RunOptions) -> int:
    """The figures that the options ask for, of a result that has just been written."""
    if not (options.plot or options.plot_format):
        return DONE
    source = result_paths(options.out, result.name)[1]
    return _write_figures(result, source, source.with_suffix(f".{options.plot_format or 'png'}"), options.quiet)


def plot_stored(source: Path, out: Path | None, kind: PlotFormat | None, quiet: bool) -> int:
    require_matplotlib()
    if source.suffix.lower() in (".yaml", ".yml", ".csv"):
        raise ResultError(
            f"{source}: plot takes a result's .json file. To run a spec and draw it, add --plot to its run."
        )
    result = read_result(source)
    if not _is_drawable(result):
        raise ResultError(f"{source}: its rows are missing or damaged. Run its spec again.")
    target = _target(source, out or source.parent, kind)
    check_folder(target.parent)
    return _write_figures(result, source, target, quiet)


def _is_drawable(result: Result) -> bool:
    if not (result.rows and isinstance(result.spec, dict) and isinstance(result.swept, list)):
        return False
    keys = ["n", *map(str, result.swept)]
    return all(isinstance(row["method"], str) and all(key in row for key in keys) for row in result.rows)


def _target(source: Path, out: Path, kind: PlotFormat | None) -> Path:
    """The main figure's file. `out` is a folder if it is one already, or if it has no suffix."""
    suffix = out.suffix[1:].lower()
    if os.path.isdir(out) or not suffix:
        return out / f"{source.stem}.{kind or 'png'}"
    if suffix not in list(PlotFormat):
        raise CannotStart(
            f"--out {out}: a figure's name ends in .png, .svg or .pdf. If this is a folder, make it first."
        )
    if kind not in (None, suffix):
        raise CannotStart(f"--out {out} and --format {kind} disagree. Leave out --format.")
    return out


def _write_figures(result: Result, source: Path, target: Path, quiet: bool) -> int:
    """Goes on past a figure that fails."""
    from raresim_cli.experiment.figures import drawings
    from raresim_cli.report.plots.style import render

    status, written = DONE, []
    notes: list[str] = []
    for drawing in drawings(result, source, notes.append):
        path = target.with_name(f"{target.stem}{drawing.tag}{target.suffix}")
        try:
            data, remarks = render(drawing.draw, target.suffix[1:].lower())
            notes += remarks
            write_whole(path, data)
            written.append(str(path))
        except Exception as error:
            cause = error.strerror if isinstance(error, OSError) else str(describe(error))
            tell(f"Cannot write {path}: {cause}. The result is safe; `raresim plot {source}` tries again.", "error: ")
            status = FAILED
    for note in dict.fromkeys(notes):
        tell(note, "warning: ")
    if written and not quiet:
        tell(f"Drew {', '.join(written)}.")
    return status
