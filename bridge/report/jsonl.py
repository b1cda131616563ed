"""The JSON form of events: one object a line."""

from __future__ import annotations

import dataclasses
import functools
import json
from collections.abc import Iterator
from operator import attrgetter
from typing import Any

from bridge.model.events import Cycle, Event, Member

FORMAT_VERSION = 1

# A list is encoded this many items at a time. That is about a megabyte of members, however many there are in all.
_BATCH = 1000

_MEMBER_FIELDS = tuple(field.name for field in dataclasses.fields(Member))
_member_values = attrgetter(*_MEMBER_FIELDS)


def to_json(event: Event) -> dict[str, Any]:
    return {name: _plain(value) for name, value in _fields(event).items()}


def to_line(event: Event) -> str:
    """Returns the line in printable ASCII, so that no name can break it or steer a terminal."""
    return "".join(line_pieces(event))


def line_pieces(event: Event) -> Iterator[str]:
    """Yields `to_line` in pieces of bounded size. The line of a large pile-up has hundreds of megabytes."""
    fields = _fields(event)
    if not any(map(_is_long, fields.values())):
        yield _encode(fields)
        return
    for position, (name, value) in enumerate(fields.items()):
        yield f'{", " if position else "{"}"{name}": '
        if _is_long(value):
            for start in range(0, len(value), _BATCH):
                yield (", " if start else "[") + ", ".join(map(_encode_item, value[start : start + _BATCH]))
            yield "]"
        else:
            yield _encode(value)
    yield "}"


def _encode_item(item: object) -> str:
    if not isinstance(item, Member):
        return _encode(item)
    values = _member_values(item)
    return f'{{"node": {_encode(item.node)}, "pid": {_encode(item.pid)}, {_other_fields(values[2:])}'


@functools.lru_cache(maxsize=_BATCH)
def _other_fields(values: tuple[Any, ...]) -> str:
    """The fields after `node` and `pid`, which most members of a crowd have in common."""
    return _encode(dict(zip(_MEMBER_FIELDS[2:], values, strict=True)))[1:]


def _is_long(value: object) -> bool:
    return isinstance(value, tuple) and len(value) > _BATCH


def _fields(event: Event) -> dict[str, Any]:
    fields: dict[str, Any] = {"event": event.event, "version": FORMAT_VERSION}
    fields |= {field.name: getattr(event, field.name) for field in dataclasses.fields(event)}
    if isinstance(event, Cycle):
        first = event.first_timeout
        fields["first_timeout"] = first and {key: getattr(first, key) for key in ("node", "pid", "name", "timeout_ms")}
    return fields


def _member_fields(member: Member) -> dict[str, Any]:
    return dict(zip(_MEMBER_FIELDS, _member_values(member), strict=True))


# The encoder escapes everything but printable ASCII. Events are frozen, so they cannot refer to themselves.
_encode = json.JSONEncoder(default=_member_fields, check_circular=False).encode


def _plain(value: Any) -> Any:
    if isinstance(value, Member):
        return {name: _plain(part) for name, part in _member_fields(value).items()}
    return [_plain(part) for part in value] if isinstance(value, tuple) else value
