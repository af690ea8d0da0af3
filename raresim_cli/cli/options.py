"""The command line's options. Their values stay text, for the spec's own reader to judge."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def _methods() -> list[str]:
    from raresim_cli.estimators.registry import METHOD_NAMES

    return list(METHOD_NAMES)


class Topic(StrEnum):
    laws = "laws"
    methods = "methods"
    examples = "examples"


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


class PlotFormat(StrEnum):
    png = "png"
    svg = "svg"
    pdf = "pdf"


Specs = Annotated[
    list[Path] | None,
    Argument(metavar="SPEC", help="Specs, or folders of them; - is standard input.", show_default=False),
]
Spec = Annotated[
    Path | None,
    Argument(
        metavar="SPEC",
        help="A YAML spec, or - for standard input. Without one, --set gives the keys.",
        show_default=False,
    ),
]
Workers = Annotated[
    int | None,
    Option(min=1, max=1024, metavar="N", help="Cores to use. Default: all that are usable.", show_default=False),
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print only warnings, errors and what --format asks for.")]


@dataclass(frozen=True)
class RunOptions:
    """Those of every estimating command."""

    out: Annotated[Path, Option(metavar="DIR", help="The folder for NAME.csv and NAME.json.")] = Path("results")
    method: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Use this method instead of the spec's. Repeatable.", autocompletion=_methods),
    ] = None
    samples: Annotated[str | None, Option(metavar="N", help="A fixed count, or with a precision its cap.")] = None
    precision: Annotated[str | None, Option(metavar="E", help="The relative standard error to stop at.")] = None
    seed: Annotated[str | None, Option(metavar="N", help="Default: the spec's, or else drawn and recorded.")] = None
    assignments: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a dotted key of the spec. Repeatable.")
    ] = None
    workers: Workers = None
    scheduler: Scheduler = None
    format: Annotated[Format | None, Option(case_sensitive=False, help="What to print. Default: table.")] = None
    details: Annotated[bool, Option("--details", help="Print every row and note, with costs and references.")] = False
    plot: Annotated[bool, Option("--plot", help="Also draw figures, beside the results.")] = False
    plot_format: Annotated[PlotFormat | None, Option(case_sensitive=False, help="Implies --plot. Default: png.")] = None
    fresh: Annotated[bool, Option("--fresh", help="Start over instead of resuming a broken run.")] = False
    strict: Annotated[bool, Option("--strict", help="Exit with status 1 on a warning.")] = False
    quiet: Quiet = False
