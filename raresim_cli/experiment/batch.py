"""Many specs, all validated before any is run."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from raresim_cli.experiment.output import Job
from raresim_cli.spec.errors import SpecError
from raresim_cli.spec.load import Overrides, load_plan

_SUFFIXES = (".yaml", ".yml", ".json")


def load_job(path: Path, command: str | None, overrides: Overrides) -> Job:
    return Job(
        load_plan(path, command, overrides),
        lambda seed: load_plan(path, command, replace(overrides, default_seed=seed)),
    )


def load_jobs(sources: Sequence[Path], overrides: Overrides) -> list[Job]:
    """Raises one SpecError that lists every bad spec."""
    jobs: dict[str, Job] = {}
    faults = []
    for path in _spec_paths(sources):
        try:
            job = load_job(path, None, overrides)
        except SpecError as error:
            faults.append(str(error))
            continue
        # Some file systems ignore case.
        if (first := jobs.setdefault(job.plan.name.casefold(), job)) is not job:
            faults.append(
                f"{path}: would write the same result file as {first.plan.path} ({job.plan.name}.json). "
                "Give one of them another name."
            )
    if faults:
        raise SpecError("\n".join(faults))
    return list(jobs.values())


def _spec_paths(sources: Sequence[Path]) -> list[Path]:
    paths: dict[Path, Path] = {}
    for source in sources:
        for path in _specs_in(source) if source.is_dir() else [source]:
            paths.setdefault(path.absolute(), path)
    return list(paths.values())


def _specs_in(folder: Path) -> list[Path]:
    try:
        visible = sorted(path for path in folder.iterdir() if not path.name.startswith(".") and not path.is_dir())
    except OSError as error:
        raise SpecError(f"{folder}: cannot be read ({error.strerror}).") from None
    if specs := [path for path in visible if path.suffix.lower() in _SUFFIXES]:
        return specs
    raise SpecError(f"{folder}: holds no spec. A spec's name ends in {', '.join(_SUFFIXES)}.")
