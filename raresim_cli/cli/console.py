"""The two output streams, the progress bar and the exit statuses."""

import os
import shutil
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from raresim_cli.report.layout import paragraph, printable

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
_PATIENCE = 0.7
"""Tuning: the seconds of work before a progress bar shows. It trades flicker against silence."""


def width() -> int:
    return max(40, shutil.get_terminal_size().columns)


def emit(text: str) -> None:
    """To standard output, whose reader may leave early."""
    try:
        sys.stdout.write(text)
        sys.stdout.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            tell(f"Cannot write to standard output: {error.strerror}.", "error: ")
            sys.exit(FAILED)


def tell(text: str, prefix: str = "") -> None:
    """To standard error. Lines are wrapped only on a terminal, so that a log can be searched."""
    for line in text.splitlines():
        first = "" if line.startswith(" ") else prefix
        print(
            paragraph(line, width(), first, "  ") if sys.stderr.isatty() else first + printable(line), file=sys.stderr
        )


@contextmanager
def progress(name: str, quiet: bool) -> Iterator[Callable[[float], None] | None]:
    """A function that takes the share done, and a bar for it once the work proves long."""
    if quiet or not sys.stderr.isatty():
        yield None
        return
    share, ended = [0.0], threading.Event()
    painter = threading.Thread(target=_paint, args=(name, share, ended), daemon=True)
    painter.start()
    try:
        yield lambda done: share.__setitem__(0, done)
    finally:
        ended.set()
        painter.join()


def _paint(name: str, share: list[float], ended: threading.Event) -> None:
    if ended.wait(_PATIENCE):
        return
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        Progress,
        TaskProgressColumn,
        TextColumn,
        TimeElapsedColumn,
        TimeRemainingColumn,
    )

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    clocks = TimeElapsedColumn(), TimeRemainingColumn()  # the first moves even where no share is known
    with Progress(*columns, *clocks, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(printable(name), total=1.0, completed=0)
        while not ended.wait(0.1):
            bar.update(task, completed=share[0])
