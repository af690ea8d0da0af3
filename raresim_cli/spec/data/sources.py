"""A data file's bytes, from a disk or a pipe, and what they hold once unpacked."""

import importlib
import io
import os
import select
import stat
from pathlib import Path

from raresim_cli.spec import limits
from raresim_cli.spec.errors import Fault
from raresim_cli.spec.text import read_bytes

Pipes = dict[tuple[int, int], bytes]
"""What each pipe gave, by its device and inode."""

_PACKERS = {b"\x1f\x8b": "gzip", b"\xfd7zXZ\0": "lzma"} | {b"BZh%d1AY&SY" % level: "bz2" for level in range(1, 10)}
_CHUNK_BYTES = 2**24
"""Tuning: how far unpacking may overshoot its limit."""
_WRITER_SECONDS = 20
"""Tuning: how long a named pipe may lack a writer. A stored result may name one that nothing feeds any more."""
_kept_pipes: Pipes | None = None


def keep_pipes() -> None:
    """For a process that runs one command: a pipe serves all of its specs, however often each is loaded."""
    global _kept_pipes
    _kept_pipes = {}


def known_pipes() -> Pipes:
    return {} if _kept_pipes is None else _kept_pipes


def read_content(path: Path, pipes: Pipes) -> bytes:
    """A pipe gives its bytes only once, so they are kept in `pipes`."""
    try:
        status = path.stat()
    except OSError:
        return read_bytes(path, limits.DATA_BYTES)  # which words the fault
    if stat.S_ISREG(status.st_mode):
        return read_bytes(path, limits.DATA_BYTES)
    if os.isatty(0) and os.path.samestat(status, os.fstat(0)):
        raise Fault("This is the terminal: nothing is piped in. Pipe the data to the command, or name a file.")
    identity = status.st_dev, status.st_ino
    if identity not in pipes:
        is_pipe = stat.S_ISFIFO(status.st_mode) and os.name == "posix"
        pipes[identity] = _read_pipe(path) if is_pipe else read_bytes(path, limits.DATA_BYTES)
    return pipes[identity]


def _read_pipe(path: Path) -> bytes:
    """Waits for as long as a writer holds the pipe open, but not for ever for one to come."""
    try:
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
            select.select([pipe], [], [], _WRITER_SECONDS)
            first = pipe.raw.read(1)  # None while a writer is silent
            if first == b"":
                raise Fault("Nothing was written to this pipe. Start the program that feeds it, or name a file.")
            os.set_blocking(pipe.fileno(), True)
            content = (first or b"") + pipe.read(limits.DATA_BYTES + 1)
    except OSError as error:
        raise Fault(f"The pipe cannot be read: {error.strerror}. Check the path and its permissions.") from None
    if len(content) > limits.DATA_BYTES:
        raise too_large("The pipe's data runs")
    return content


def too_large(subject: str) -> Fault:
    return Fault(f"{subject} past the limit of {limits.DATA_BYTES // 2**20} MiB. Cut it down to what is needed.")


def unpacked(content: bytes) -> bytes:
    """Through gzip, bzip2 or xz, which are known by their first bytes and not by the file's name."""
    packer = next((name for magic, name in _PACKERS.items() if content.startswith(magic)), None)
    if packer is None:
        return content
    plain = io.BytesIO()
    try:
        with importlib.import_module(packer).open(io.BytesIO(content)) as file:
            while plain.tell() <= limits.DATA_BYTES and (chunk := file.read(_CHUNK_BYTES)):
                plain.write(chunk)
    except Exception as error:  # each library has errors of its own
        raise Fault("The compressed file is damaged or cut short. Copy or compress it again.") from error
    if plain.tell() > limits.DATA_BYTES:
        raise too_large("The file unpacks")
    return plain.getvalue()
