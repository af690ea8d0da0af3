"""A run's hold on its output: the lock, the journal and the result files."""

import contextlib
import errno
import hashlib
import os
import sys
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from typing import Any

from raresim_cli.engine.errors import CannotStart, RunError
from raresim_cli.engine.executors import Executor
from raresim_cli.engine.journal import Journal
from raresim_cli.engine.provenance import source_digest
from raresim_cli.engine.sweep import State
from raresim_cli.experiment.case_rows import identity
from raresim_cli.experiment.execute import execute, versions
from raresim_cli.model.numerics.clock import Listener
from raresim_cli.report.result import Result, strict
from raresim_cli.report.whole import HeldFile
from raresim_cli.report.writing import result_paths, write_result
from raresim_cli.spec.plan import Plan


class Unsaved(RunError):
    """The work is done, but its files could not be written."""

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result


@dataclass(frozen=True)
class Job:
    plan: Plan
    with_seed: Callable[[int], Plan]
    """The same plan, had this seed been drawn for it."""
    keeps_journal: bool = False
    """Until `drop_journal`, so that a broken batch does not repeat the specs that it had finished."""


def check_output(plan: Plan, folder: Path) -> None:
    """Refuses a folder that cannot be written in, and result files that cannot be replaced or must not be."""
    check_folder(folder)
    inputs = [Path(entry["file"]) for entry in plan.data_files] + ([plan.path] if plan.path else [])
    for path in result_paths(folder, plan.name):
        if os.path.isdir(path):
            raise CannotStart(f"Cannot write {path}: it is a folder. Choose another --out or name.")
        if os.path.exists(path) and any(os.path.exists(source) and path.samefile(source) for source in inputs):
            raise CannotStart(f"The result would overwrite the input {path}. Choose another --out or name.")


def check_folder(folder: Path) -> None:
    """Makes the folder, and tries once to write in it. On Windows `tempfile` would retry a denial almost for ever."""
    probe = folder / f".{uuid.uuid4().hex}.probe"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise _unwritable(folder, error) from None


def _unwritable(folder: Path, error: OSError) -> CannotStart:
    cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
    return CannotStart(f"Cannot write in {folder}: {cause}. Choose another --out.")


def run_to_files(
    job: Job, folder: Path, executor: Executor, fresh: bool, watch: Listener | None, tell: Callable[[str], None]
) -> Result:
    """Runs the job, or the rest of it if it was broken off, and writes its files."""
    path = _journal_path(job, folder)
    with _locked(path) as file:
        journal, keep, result = Journal(file), True, None
        try:
            plan, saved = _begin(job, journal, fresh, tell)
            result = execute(plan, executor, watch, saved, journal.record)
            write_result(result, folder)
            keep = job.keeps_journal
        except OSError as error:
            message = _write_fault(folder, error)
            raise (RunError(message) if result is None else Unsaved(message, result)) from None
        finally:
            journal.stop(save=keep)
            if not keep or journal.is_empty:
                _remove(path, file)
    return result


def _write_fault(folder: Path, error: OSError) -> str:
    place, remedy = f"write in {folder}", "Correct that"
    if isinstance(error, HeldFile):
        place, remedy = f"replace {error.filename}", "Close it"
    elif error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        remedy = "Make room"
    return (
        f"Cannot {place}: {error.strerror}. Earlier results are untouched. {remedy} and run the same command again, "
        "or choose another --out."
    )


def drop_journal(job: Job, folder: Path) -> None:
    path = _journal_path(job, folder)
    with contextlib.suppress(CannotStart), _locked(path) as file:
        _remove(path, file)


def _journal_path(job: Job, folder: Path) -> Path:
    return folder / f".{job.plan.name}.journal"


def _begin(job: Job, journal: Journal, fresh: bool, tell: Callable[[str], None]) -> tuple[Plan, dict[int, State]]:
    if (header := journal.header) and not fresh:
        drawn = job.plan.seed_drawn and header.get("drawn_seed") is not None
        earlier = job.with_seed(header["drawn_seed"]) if drawn else job.plan
        if header.get("fingerprint") == _header(earlier)["fingerprint"]:
            tell(f"Resuming {earlier.name} where it was broken off; --fresh would start over.")
            return earlier, journal.resume()
        tell(f"Starting {job.plan.name} over: the spec, its data or the program changed since it was broken off.")
    journal.restart(lambda: _header(job.plan))
    return job.plan, {}


def _header(plan: Plan) -> dict[str, Any]:
    facts = identity([plan.command, plan.resolved, strict(plan.data_files), versions(), source_digest()])
    seed = plan.resolved["seed"] if plan.seed_drawn else None
    return {"fingerprint": hashlib.sha256(facts.encode()).hexdigest(), "drawn_seed": seed}


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[FileIO]:
    """The file, open and locked. The system lifts the lock however the process ends."""
    while True:
        try:
            flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_BINARY", 0)
            file = FileIO(os.open(path, flags, 0o666), "r+")
        except OSError as error:
            raise _unwritable(path.parent, error) from None
        with file:
            if not _try_lock(file):
                raise CannotStart(
                    f"Another run is writing the same result (it holds {path}). Wait for it, or choose another --out."
                )
            if os.fstat(file.fileno()).st_nlink:  # else its last holder removed it just before we got the lock
                yield file
                return


def _try_lock(file: FileIO) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError as error:
        raise CannotStart(f"The output folder allows no file locks ({error.strerror}). Choose another --out.") from None
    return True


def _remove(path: Path, file: FileIO) -> None:
    if sys.platform == "win32":  # which removes no open file
        file.close()
    with contextlib.suppress(OSError):
        path.unlink()
