"""A data file's bytes, from a disk or a pipe, and what they hold once unpacked."""

import importlib
import io
import os
import stat
from pathlib import Path

from raresim_cli.spec import limits
from raresim_cli.spec.errors import Fault
from raresim_cli.spec.text import read_bytes

Pipes = dict[tuple[int, int], bytes]
"""What each pipe gave, by its device and inode."""

_PACKERS = {b"\x1f\x8b": "gzip", b"\xfd7zXZ\0": "lzma"} | {b"BZh%d1AY&SY" % level: "bz2" for level in range(1, 10)}
_CHUNK_BYTES = 2**24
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
        pipes[identity] = read_bytes(path, limits.DATA_BYTES)
    return pipes[identity]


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
        limit = limits.DATA_BYTES // 2**20
        raise Fault(f"The file unpacks past the limit of {limit} MiB. Cut it down to what is needed.")
    return plain.getvalue()
