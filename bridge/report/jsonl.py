"""The JSON form of events: one object a line."""

from __future__ import annotations

import dataclasses
import json
from typing import Any

from bridge.model.events import Cycle, Event

FORMAT_VERSION = 1


def to_json(event: Event) -> dict[str, Any]:
    fields = {"event": event.event, "version": FORMAT_VERSION, **_plain(event)}
    if isinstance(event, Cycle):
        first = event.first_timeout
        fields["first_timeout"] = first and {key: getattr(first, key) for key in ("node", "pid", "name", "timeout_ms")}
    return fields


def to_line(event: Event) -> str:
    """ASCII only, so that no name can break a line or steer a terminal."""
    return json.dumps(to_json(event)).replace("\x7f", "\\u007f")


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    return [_plain(part) for part in value] if isinstance(value, tuple) else value
