"""Files written whole or not at all."""

import contextlib
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest
from pathlib import Path


class HeldFile(PermissionError):
    """A file, `filename`, that may not be replaced. On Windows that is so while another program has it open."""


def write_whole(path: Path, data: bytes) -> None:
    """Needs no lock."""
    with _scratch(path.with_name(f".{os.getpid()}.part")) as draft:
        _write([draft], [[data]])
        with _replacing(path):
            draft.replace(path)


def write_pair(paths: tuple[Path, Path], contents: tuple[Iterable[bytes], Iterable[bytes]]) -> None:
    """Replaces both files or neither. The caller holds a lock on their names."""
    first, second = paths
    with (
        _scratch(first.with_name(f".{first.name}.part")) as first_draft,
        _scratch(second.with_name(f".{second.name}.part")) as second_draft,
        _scratch(first.with_name(f".{first.name}.old")) as backup,
    ):
        _write([first_draft, second_draft], contents)
        try:
            with _replacing(first):
                _back_up(first, backup)
                first_draft.replace(first)
            with _replacing(second):
                second_draft.replace(second)
        finally:
            is_parted = second_draft.exists() and not first_draft.exists()  # by a fault, or by an interrupt
            if is_parted and backup.exists():
                backup.replace(first)
            elif is_parted:
                first.unlink()


def _write(paths: Sequence[Path], contents: Sequence[Iterable[bytes]]) -> None:
    """A part of each in turn, so that what the contents share need not be kept for long."""
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(path.open("xb")) for path in paths]
        for parts in zip_longest(*contents, fillvalue=b""):
            for file, part in zip(files, parts, strict=True):
                file.write(part)
        for file in files:
            file.flush()
            os.fsync(file.fileno())


def _back_up(path: Path, backup: Path) -> None:
    if path.exists():
        try:
            os.link(path, backup)
        except OSError:  # a file system without links
            shutil.copy2(path, backup)


@contextlib.contextmanager
def _scratch(path: Path) -> Iterator[Path]:
    """A name that is free on entry and on exit."""
    path.unlink(missing_ok=True)
    try:
        yield path
    finally:
        with contextlib.suppress(OSError):
            path.unlink()


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise HeldFile(
            error.errno, "it is open in another program, such as Excel, or is protected", str(path)
        ) from None
