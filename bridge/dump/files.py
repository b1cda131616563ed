"""Opens a crash dump in whatever form it was passed on, as UTF-8 text with Unix line ends that can be read anywhere.

A plain file is read in place. Any other form is first converted into a temporary file that has no name, since a dump
holds the cookie. Nothing is mapped into memory, so the size of a dump does not count against ours.
"""

from __future__ import annotations

import asyncio
import bz2
import codecs
import contextlib
import itertools
import lzma
import os
import re
import select
import stat
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Protocol

from bridge.model.errors import ConfigError

STANDARD_INPUT = "-"
MARK = b"=erl_crash_dump:"
PIECE_BYTES = 1 << 20  # The event loop gets a turn after each piece, so that a check can be interrupted.
MAX_UNPACKED_BYTES = 2 << 30  # A few megabytes of gzip can stand for enough to fill the disk.
_MAX_PREAMBLE_BYTES = 4096  # A terminal's log may have a prompt or a banner before the dump.
_POLL_SECONDS = 0.05  # A silent pipe keeps the event loop waiting no longer than this.

Progress = Callable[[str, int, int | None], None]
"""It hears what is being done, how much of that is done, and how much there is if that is known."""

# A tool that converts line ends may have been run twice, so the dump's first line shows what they have become.
_FIRST_LINE = re.compile(rb"(?:\A(?:\xef\xbb\xbf)?|[\r\n])(" + MARK + rb"[0-9.]{1,10})(\r*\n|\r|\Z)")
_ARCHIVES = {(0, b"PK\3\4"): "a zip archive", (257, b"ustar"): "a tar archive", (0, b"\x28\xb5\x2f\xfd"): "a zstd file"}


class Text:
    """The text of one dump. `name` is what the user knows it by."""

    def __init__(self, name: str, file: IO[bytes]) -> None:
        self.name = name
        self.size = os.fstat(file.fileno()).st_size
        self._file = file

    def read(self, start: int, end: int) -> bytes:
        return os.pread(self._file.fileno(), max(0, end - start), start)

    def close(self) -> None:
        self._file.close()


async def open_text(path: str, progress: Progress) -> Text:
    """Raises `ConfigError` if the file cannot be read, or is no crash dump."""
    name = "standard input" if path == STANDARD_INPUT else path
    try:
        with contextlib.ExitStack() as opened:
            file = opened.enter_context(_open(path))
            status = os.fstat(file.fileno())
            size = status.st_size if stat.S_ISREG(status.st_mode) else None
            first = _FIRST_LINE.match(os.pread(file.fileno(), 64, 0)) if size else None
            if first and first.start(1) == 0 and first[2] == b"\n":
                opened.pop_all()
                return Text(name, file)
            return await _converted(name, file, size, progress)
    except OSError as error:
        raise ConfigError(f"cannot read {name}: {error.strerror or error}") from None


def _open(path: str) -> IO[bytes]:
    if path != STANDARD_INPUT:  # Without O_NONBLOCK, a named pipe that has no writer could not be interrupted.
        return open(path, "rb", buffering=0, opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK))
    if os.isatty(0):
        raise ConfigError("standard input is a terminal; pipe a crash dump into ddbridge, or name its file")
    return open(os.dup(0), "rb", buffering=0)


async def _converted(name: str, file: IO[bytes], size: int | None, progress: Progress) -> Text:
    pieces = _pieces(file, lambda done: progress(f"Unpacking {name}", done, size))
    with contextlib.ExitStack() as opened:
        copy = opened.enter_context(tempfile.TemporaryFile())
        for piece in _from_the_mark(name, _as_utf8(_unpacked(name, pieces))):
            # A plain file's own size bounds its copy, so only what has grown, or has come through a pipe, is limited.
            if copy.tell() + len(piece) > max(MAX_UNPACKED_BYTES, size or 0):
                raise ConfigError(
                    f"{name} holds more than {MAX_UNPACKED_BYTES >> 20:,} MB; "
                    "save it as a plain file, which may be of any size, and check that"
                )
            try:
                copy.write(piece)
                copy.flush()
            except OSError as error:
                raise ConfigError(f"cannot unpack {name} in {tempfile.gettempdir()}: {error.strerror}") from None
            await asyncio.sleep(0)
        opened.pop_all()
    return Text(name, copy)


# Each stage below passes pieces of bytes on. An empty piece means that nothing has arrived for a while.


def _pieces(file: IO[bytes], progress: Callable[[int], None]) -> Iterator[bytes]:
    done = 0
    while True:
        if not select.select([file], [], [], _POLL_SECONDS)[0]:
            yield b""
        elif piece := os.read(file.fileno(), PIECE_BYTES):
            done += len(piece)
            progress(done)
            yield piece
        else:
            return


def _staged(pieces: Iterator[bytes], stage: Callable[[bytes, Iterator[bytes]], Iterable[bytes]]) -> Iterator[bytes]:
    """Runs a stage once enough has arrived for it to tell the form. It gets that start, and the pieces after it."""
    start = b""
    for piece in pieces:
        start += piece
        if len(start) >= _MAX_PREAMBLE_BYTES:
            break
        yield b""
    yield from stage(start, pieces)


class _Unpacker(Protocol):
    @property
    def eof(self) -> bool: ...
    @property
    def unused_data(self) -> bytes: ...
    def decompress(self, data: bytes, max_length: int, /) -> bytes: ...


_MAX_XZ_MEMORY = 256 << 20  # `xz -9` needs 65 MB, and a header may ask for gigabytes.
_UNPACKERS: dict[bytes, Callable[[], _Unpacker]] = {
    b"\x1f\x8b": lambda: zlib.decompressobj(zlib.MAX_WBITS | 16),
    b"BZh": bz2.BZ2Decompressor,
    b"\xfd7zXZ\0": lambda: lzma.LZMADecompressor(memlimit=_MAX_XZ_MEMORY),
}


def _unpacked(name: str, pieces: Iterator[bytes]) -> Iterator[bytes]:
    def stage(start: bytes, rest: Iterator[bytes]) -> Iterator[bytes]:
        new = next((new for magic, new in _UNPACKERS.items() if start.startswith(magic)), None)
        whole = itertools.chain([start], rest)
        return _inflated(name, new, whole) if new else whole

    return _staged(pieces, stage)


def _inflated(name: str, new: Callable[[], _Unpacker], pieces: Iterator[bytes]) -> Iterator[bytes]:
    """A packed file that is cut short gives what it holds. It may have several members, as pbzip2 and `cat` write."""
    unpacker = new()
    for data in pieces:
        is_full = False
        while data or is_full:
            if unpacker.eof:
                unpacker, data = new(), data.lstrip(b"\0")  # Some writers pad the last member.
            try:
                piece = unpacker.decompress(data, PIECE_BYTES)
            except (zlib.error, lzma.LZMAError, OSError) as error:
                raise ConfigError(f"{name} is damaged and cannot be unpacked ({error}); copy it again") from None
            yield piece
            is_full = len(piece) == PIECE_BYTES and not unpacker.eof
            data = unpacker.unused_data if unpacker.eof else getattr(unpacker, "unconsumed_tail", b"")
        yield b""


def _as_utf8(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """PowerShell's `>` writes UTF-16."""

    def stage(start: bytes, rest: Iterator[bytes]) -> Iterator[bytes]:
        whole = itertools.chain([start], rest)
        if not start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return whole
        decoder = codecs.getincrementaldecoder("utf-16")("replace")
        return (decoder.decode(piece).encode() for piece in whole)

    return _staged(pieces, stage)


def _from_the_mark(name: str, pieces: Iterator[bytes]) -> Iterator[bytes]:
    def stage(start: bytes, rest: Iterator[bytes]) -> Iterator[bytes]:
        for (at, magic), what in _ARCHIVES.items():
            if start.startswith(magic, at):
                raise ConfigError(f"{name} is {what}; unpack it, and check the crash dump in it")
        if not (first := _FIRST_LINE.search(start, 0, _MAX_PREAMBLE_BYTES)):
            raise ConfigError(f"{name} {_what_else(start)}")
        return _with_line_feeds(itertools.chain([start[first.start(1) :]], rest), first[2] or b"\n")

    return _staged(pieces, stage)


def _what_else(start: bytes) -> str:
    if not start:
        return "is empty, and so no crash dump; a node with ERL_CRASH_DUMP_SECONDS=0 or a full disk writes none"
    if start.lstrip().startswith(b"{") and b'"event"' in start:
        return "holds saved events, not a crash dump; read it with `ddbridge report`"
    return "is not a crash dump, which starts with =erl_crash_dump"


def _with_line_feeds(pieces: Iterator[bytes], line_end: bytes) -> Iterator[bytes]:
    held = b""  # A line end may be split between two pieces.
    for piece in pieces:
        piece = (held + piece).replace(line_end, b"\n")
        size = max(size for size in range(len(line_end)) if piece.endswith(line_end[:size]))
        held = line_end[:size]
        yield piece[: len(piece) - size]
