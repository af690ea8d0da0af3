"""From a file's bytes to text, whichever way it was saved."""

import codecs
import stat
from functools import lru_cache
from pathlib import Path
from typing import Any

from raresim_cli.spec.errors import Fault

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
_BINARY = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "an old-style (.xls) or encrypted workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
    b"{\\rtf": "rich text",
}


def read_bytes(path: Path, limit: int) -> bytes:
    too_large = Fault(f"The file is larger than the limit of {limit // 2**20} MiB. Cut it down to what is needed.")
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise Fault("This is a folder. Name a file in it.")
        if status.st_size > limit:
            raise too_large
        with path.open("rb") as file:
            content = file.read(-1 if stat.S_ISREG(status.st_mode) else limit + 1)
    except FileNotFoundError:
        raise Fault("No such file. Check the path.") from None
    except OSError as error:
        raise Fault(f"The file cannot be read: {error.strerror}. Check the path and its permissions.") from None
    if len(content) > limit:
        raise too_large
    return content


@lru_cache(maxsize=1)
def piped(stream: Any, limit: int) -> bytes:
    """The bytes of standard input, kept since a spec may be loaded twice."""
    if stream is None or stream.isatty():
        raise Fault("Nothing is piped in. Pipe a spec to the command, or name a file.")
    if len(content := stream.buffer.read(limit + 1)) > limit:
        raise Fault(f"The input is larger than the limit of {limit // 2**20} MiB. Cut it down to what is needed.")
    return content


def decode(content: bytes) -> tuple[str, str | None]:
    """The text, with newlines as \\n, and a note if its encoding had to be assumed."""
    for magic, kind in _BINARY.items():
        if content.startswith(magic):
            raise Fault(f"The file is {kind}, not text. Save it as plain text.")
    encoding, note = _declared_encoding(content), None
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise Fault(f"The file starts as {encoding.upper()} but is damaged. Save it again as UTF-8.") from None
        text = content.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252)
        note = "is not UTF-8; its accented letters were read as Windows-1252. If they look wrong, save it as UTF-8"
    if "\0" in text:
        raise Fault("The file is binary or damaged: it holds NUL bytes. Save it as UTF-8 text.")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip(
        "\x1a"
    ), note


def _declared_encoding(content: bytes) -> str | None:
    """By byte-order mark, or by the zero bytes that UTF-16 gives to digits and Latin letters."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[0:2000:2], content[1:2000:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) < len(even) / 10:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and odd.count(0) < len(odd) / 10:
        return "utf-16-be"
    return None
