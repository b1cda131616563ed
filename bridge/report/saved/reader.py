"""Reads saved events back: the inverse of `jsonl.to_line`."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import json
import re
import shlex
import typing
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bridge.model import events
from bridge.model.errors import ConfigError
from bridge.model.events import Cycle, Event, Member
from bridge.report.files.reading import TooLargeError, decode, read_text, source_name
from bridge.report.jsonl import FORMAT_VERSION
from bridge.report.wording import printable

# The whole file is held in memory, several times over once it is parsed.
MAX_BYTES = 64 * 2**20
# A file with more damaged lines than this is some other file, and naming each would bury that.
MAX_MESSAGES = 1000
# After this many more and still no event, reading on would only keep the user waiting.
MAX_UNNAMED = 100_000
# No time in milliseconds is larger, and up to here a float holds every integer.
_MAX_NUMBER = 2**53

_KINDS: dict[str, type[Event]] = {
    kind.event: kind
    for kind in vars(events).values()
    if isinstance(kind, type) and issubclass(kind, Event) and "event" in vars(kind)
}
# A record is one line, or one indented block as `jq .` and editors write it.
_RECORD = re.compile(r"^[{\[] *\n(?:[ \t].*\n)++[}\]].*|^.+", re.MULTILINE)
# Joining files leaves byte-order marks inside, a crash may leave zeros, and DOS tools end with Ctrl-Z.
_PADDING = " \t\ufeff\0\x1a\xa0"
_GZIP_MARK = b"\x1f\x8b"
_DUMP_MARK = "=erl_crash_dump"


class _Damaged(Exception):
    """The message says what is wrong with one record."""


def read_events(path: Path) -> tuple[list[Event], list[str]]:
    """Returns the events in `path` ("-" is standard input), and a message for each line that is damaged.

    Raises ConfigError if the file cannot be read, is larger than MAX_BYTES, or is plainly something else.
    """
    found: list[Event] = []
    messages: list[str] = []
    source, newest, unnamed = source_name(path), FORMAT_VERSION, 0
    for number, record in _records(_text(path)):
        try:
            for fields in _objects(record):
                if (version := _version(fields)) > newest:
                    newest = version
                    messages.append(
                        f"{source}, line {number}: event format {version} is newer than this ddbridge reads "
                        f"({FORMAT_VERSION}), so events may be missing or wrong; upgrade ddbridge"
                    )
                if event := _event(fields):
                    found.append(event)
        except _Damaged as damage:
            if len(messages) < MAX_MESSAGES:
                messages.append(f"{source}, line {number}: {damage}")
            else:
                unnamed += 1
            if unnamed > MAX_UNNAMED and not found:
                raise ConfigError(
                    f"{source} has no event in {number:,} lines; was it saved with --format json?"
                ) from None
    if unnamed:
        messages.append(f"{source}: further damaged lines: {unnamed:,}; was it saved with --format json?")
    return found, messages


def _text(path: Path) -> str:
    try:
        return read_text(path, MAX_BYTES, functools.partial(_refuse_other_formats, path))
    except TooLargeError as error:
        raise ConfigError(f"{error}; draw a part of it, or let check or attach write the page with --report") from None


def _refuse_other_formats(path: Path, start: bytes) -> None:
    """Names the right command for a crash dump, and for events that are packed."""
    source, argument = source_name(path), printable(shlex.quote(str(path)))
    is_packed = start.startswith(_GZIP_MARK)
    if is_packed:
        with contextlib.suppress(zlib.error):
            start = zlib.decompressobj(wbits=zlib.MAX_WBITS | 16).decompress(start, len(_DUMP_MARK) * 8)
    if decode(start).lstrip().startswith(_DUMP_MARK):
        raise ConfigError(f"{source} is a crash dump, not saved events; read it with: ddbridge check {argument}")
    if is_packed:
        raise ConfigError(f"{source} is gzipped; unpack it with: gzip -dc {argument} | ddbridge report -")


def _records(text: str) -> Iterator[tuple[int, str]]:
    number, counted = 1, 0
    for match in _RECORD.finditer(text):
        number += text.count("\n", counted, match.start())
        counted = match.start()
        if record := match[0].strip(_PADDING):
            yield number, record


def _objects(record: str) -> Iterator[dict[str, Any]]:
    if not record.startswith(("{", "[")):
        raise _Damaged(f"not a JSON object: {printable(record, 40)}")
    try:
        value = json.loads(record)
    except json.JSONDecodeError as error:
        if error.pos >= len(record) or error.msg.startswith("Unterminated"):
            raise _Damaged("the line is cut short") from None
        raise _Damaged(f"not valid JSON at character {error.pos + 1}: {error.msg.removesuffix(' at')}") from None
    except RecursionError:
        raise _Damaged("the JSON is nested too deeply") from None
    except ValueError:
        raise _Damaged("a number has too many digits") from None
    for each in value if isinstance(value, list) else [value]:
        if not isinstance(each, dict):
            raise _Damaged("not a JSON object")
        yield each


def _version(fields: dict[str, Any]) -> int:
    version: int = 1 if fields.get("version") is None else _convert(int, fields["version"], "version")
    return version


def _event(fields: dict[str, Any]) -> Event | None:
    """Returns None for a kind that a later release has added."""
    if fields.get("event") is None:
        raise _Damaged("event is missing")
    kind = _KINDS.get(_convert(str, fields["event"], "event"))
    if kind is None:
        return None
    # The default time is the present, which would be a false statement about a saved event.
    event = kind(**{"time": "", **_arguments(kind, fields, "")})
    if isinstance(event, Cycle) and not event.cycle:
        raise _Damaged("cycle is empty")
    return event


def _member(fields: dict[str, Any], where: str) -> Member:
    given = _arguments(Member, fields, f"{where}.")
    if given.get("runtime") == "python":
        given.setdefault("language", "python")
    elif given.get("module", "").startswith("Elixir."):
        given.setdefault("language", "elixir")
    return Member(**given)


@functools.cache
def _schema(kind: type) -> list[tuple[str, Any, bool]]:
    """Lists each field's name, its type without `| None`, and whether it is required."""
    hints = typing.get_type_hints(kind)
    schema = []
    for field in dataclasses.fields(kind):
        parts = typing.get_args(hints[field.name])
        required = field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING
        schema.append((field.name, parts[0] if type(None) in parts else hints[field.name], required))
    return schema


def _arguments(kind: type, fields: dict[str, Any], prefix: str) -> dict[str, Any]:
    given = {}
    for name, hint, required in _schema(kind):
        if fields.get(name) is not None:
            given[name] = _convert(hint, fields[name], prefix + name)
        elif required:
            raise _Damaged(f"{prefix}{name} is missing")
    return given


def _convert(hint: Any, value: Any, where: str) -> Any:
    if hint is str:
        return _expect(value, str, where, "text")
    if hint is bool:
        return _expect(value, bool, where, "true or false")
    if hint is Member:
        return _member(_expect(value, dict, where, "an object"), where)
    if hint in (int, float):
        # NaN fails the comparison too.
        if type(value) not in (int, float) or not abs(value) <= _MAX_NUMBER or (hint is int and value % 1):
            raise _mismatch(value, where, "a whole number" if hint is int else "a number")
        return hint(value)
    item = typing.get_args(hint)[0]
    return tuple(
        _convert(item, part, f"{where}[{at}]") for at, part in enumerate(_expect(value, list, where, "a list"))
    )


def _expect(value: Any, kind: type, where: str, wanted: str) -> Any:
    if not isinstance(value, kind):
        raise _mismatch(value, where, wanted)
    return value


def _mismatch(value: Any, where: str, wanted: str) -> _Damaged:
    shown = "a list" if isinstance(value, list) else "an object" if isinstance(value, dict) else json.dumps(value)
    return _Damaged(f"{where} should be {wanted}, not {printable(shown, 40)}")
