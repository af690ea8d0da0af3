"""The `raresim` command. Whatever needs NumPy is imported within a command, so that help comes at once."""

import gc
import inspect
import json
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from raresim_cli import __version__
from raresim_cli.cli.console import BAD_INPUT, FAILED, INTERRUPTED, emit, tell, width
from raresim_cli.cli.options import PlotFormat, Quiet, RunOptions, Scheduler, Spec, Specs, Topic, Workers

_ESTIMATING = {
    "density": "The density of the statistic at a point.",
    "tail": "The probability that the statistic lies in a set.",
    "overshoot": "The expected excess over a threshold.",
    "expectation": "The mean of a formula in the statistic, over a set.",
    "boundary": "The probability that the walk ever crosses a boundary.",
    "quantile": "The threshold that has a given tail probability.",
    "check-efficiency": "Whether each method is asymptotically efficient, and why.",
}

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        emit(f"raresim {__version__}\n")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Rare-event probabilities with true intervals, from a YAML spec.

    To begin: raresim init tail > t.yaml && raresim tail t.yaml
    """


@contextmanager
def _exit_status(advice: str = "") -> Iterator[None]:
    """Turns a fault into its message and exit status."""
    from raresim_cli.engine.errors import CannotStart, RunError, describe
    from raresim_cli.report.result import ResultError
    from raresim_cli.spec.errors import SpecError

    try:
        yield
    except (SpecError, ResultError, RunError) as error:
        tell(str(error), "error: ")
        midway = isinstance(error, RunError) and not isinstance(error, CannotStart)
        raise typer.Exit(FAILED if midway else BAD_INPUT) from None
    except KeyboardInterrupt:
        tell(f"Interrupted. {advice}")
        raise typer.Exit(INTERRUPTED) from None
    except typer.Exit:
        raise
    except Exception as error:
        tell(str(describe(error)), "error: ")
        raise typer.Exit(FAILED) from None


def _add_running_command(name: str, summary: str, argument: Any, command: str | None) -> None:
    def callback(spec: Any, **options: Any) -> None:
        with _exit_status("The same command goes on from here."):
            from raresim_cli.cli.running import run_batch, run_single

            chosen = RunOptions(**options)
            raise typer.Exit(run_single(spec, command, chosen) if command else run_batch(spec or (), chosen))

    _declare(callback, argument)
    app.command(name, help=summary, short_help=summary)(callback)


def _declare(callback: Callable[..., None], argument: Any) -> None:
    """Typer reads a signature, so the callback gets one made of its argument and the shared options."""
    first = inspect.Parameter("spec", inspect.Parameter.POSITIONAL_OR_KEYWORD, annotation=argument, default=None)
    parameters = [first, *inspect.signature(RunOptions).parameters.values()]
    callback.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    vars(callback)["__signature__"] = inspect.Signature(parameters)


for _name, _summary in _ESTIMATING.items():
    _add_running_command(_name, _summary, Spec, _name)
_add_running_command("run", "Whatever each spec's `command` says.", Specs, None)


@app.command(short_help="Whether fresh results agree with stored and true values.")
def verify(
    specs: Annotated[list[Path], typer.Argument(metavar="SPEC", help="Specs, or folders of them.", show_default=False)],
    against: Annotated[Path, typer.Option(metavar="DIR", help="The stored results.")] = Path("results/tables"),
    junit: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a JUnit XML report.")] = None,
    seed: Annotated[int | None, typer.Option(min=0, metavar="N", help="Use this seed instead of the specs'.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
) -> None:
    """Run specs afresh, and compare them statistically with stored results and known true values."""
    with _exit_status():
        from raresim_cli.cli.verifying import verify_specs

        raise typer.Exit(verify_specs(specs, against, junit, seed, workers, scheduler, quiet))


@app.command(short_help="Figures of a stored result.")
def plot(
    result: Annotated[Path, typer.Argument(metavar="RESULT.json", help="Written by a run.", show_default=False)],
    out: Annotated[
        Path | None, typer.Option(metavar="PATH", help="The main figure's file, or a folder. Default: the result's.")
    ] = None,
    format: Annotated[PlotFormat | None, typer.Option(case_sensitive=False, help="Default: as --out, or png.")] = None,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")] = False,
) -> None:
    """Draw a stored result's figures: NAME.png, and others such as NAME.variance.png beside it."""
    with _exit_status():
        from raresim_cli.cli.plotting import plot_stored

        raise typer.Exit(plot_stored(result, out, format, quiet))


def _starts() -> list[str]:
    from raresim_cli.cli.examples import example_paths

    return [*_ESTIMATING, *example_paths()]


@app.command()
def init(
    name: Annotated[
        str,
        typer.Argument(
            metavar="NAME", help="A command, or an example of `raresim list examples`.", autocompletion=_starts
        ),
    ],
) -> None:
    """Print a commented starter spec, or an example."""
    with _exit_status():
        from raresim_cli.cli.examples import spec_text

        emit(spec_text(name))


@app.command("list")
def list_topic(topic: Annotated[Topic, typer.Argument(case_sensitive=False, show_default=False)]) -> None:
    """Explain the laws, the methods or the examples."""
    with _exit_status():
        from raresim_cli.cli.catalogue import listing

        emit(listing(topic, width()) + "\n")


@app.command()
def schema() -> None:
    """Print the specs' JSON Schema."""
    from raresim_cli.spec.schema import json_schema

    emit(json.dumps(json_schema(), indent=2) + "\n")


def main() -> None:
    from raresim_cli.spec.data.sources import keep_pipes

    # The workers are the parallelism: BLAS threads would fight them, and could change the last digits.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    keep_pipes()  # a pipe gives its data once, and a spec may be loaded twice
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Collections during the imports and at exit find next to nothing, and take a good part of a short run.
    gc.set_threshold(50_000)
    try:
        app(prog_name="raresim")
    finally:
        gc.freeze()
