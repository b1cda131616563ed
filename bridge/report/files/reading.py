"""Reads a text file in the encodings that editors and shells save."""

from __future__ import annotations

import codecs
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from bridge.model.errors import ConfigError
from bridge.report.wording import printable

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Our formats begin in ASCII, so without a mark the zero bytes show the width and the order.
_UNMARKED = (
    (re.compile(rb"([^\0]\0){2}"), "utf-16-le"),
    (re.compile(rb"(\0[^\0]){2}"), "utf-16-be"),
)
# This is enough to tell one format from another, also behind a gzip header with a long file name.
_START_BYTES = 4096


class TooLargeError(ConfigError):
    """A file has more bytes than its reader's limit."""


def read_text(path: Path, limit: int, vet: Callable[[bytes], None] = lambda _: None) -> str:
    """Returns the text of `path`, or of standard input for "-", with every line ending as "\\n".

    Raises ConfigError if it cannot be read or has more than `limit` bytes. `vet` sees the first bytes before the
    size is judged, so that it can raise a better error for a file of the wrong kind.
    """
    name = source_name(path)
    try:
        if str(path) != "-":
            with path.open("rb") as file:
                data = _read(file, limit, vet, os.fstat(file.fileno()).st_size)
        elif sys.stdin is None:
            raise ConfigError("cannot read standard input: it is closed")
        else:
            data = _read(sys.stdin.buffer, limit, vet)
    except OSError as error:
        raise ConfigError(f"cannot read {name}: {(error.strerror or str(error)).lower()}") from None
    if data is None:
        raise TooLargeError(f"{name} is larger than the limit of {_size(limit)}")
    return decode(data).replace("\r\n", "\n").replace("\r", "\n")


def source_name(path: Path) -> str:
    """Returns what messages call `path`."""
    return "standard input" if str(path) == "-" else printable(str(path))


def _read(file: BinaryIO, limit: int, vet: Callable[[bytes], None], size: int = 0) -> bytes | None:
    """A pipe or a device has no size to ask for, so reading stops one byte past the limit."""
    data = file.read(_START_BYTES)
    vet(data)
    if max(size, len(data)) > limit:
        return None
    if len(data) == _START_BYTES:  # A terminal would wait for a second end of input.
        data += file.read(limit + 1 - len(data))
    return None if len(data) > limit else data


def decode(data: bytes) -> str:
    # A file cut inside a character loses that character only.
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data[len(mark) :].decode(encoding, "replace")
    for pattern, encoding in _UNMARKED:
        if pattern.match(data):
            return data.decode(encoding, "replace")
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        cut = error.end == len(data) and not data[: error.start].isascii()
        return data.decode("utf-8", "replace") if cut else data.decode("latin-1")


def _size(count: int) -> str:
    for unit, name in ((2**20, "MiB"), (2**10, "KiB")):
        if count >= unit and count % unit == 0:
            return f"{count // unit:,} {name}"
    return f"{count:,} bytes"
