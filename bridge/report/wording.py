"""Makes names, counts and times fit to show, in every output."""

from __future__ import annotations

from collections.abc import Sequence

LANGUAGES = {"erlang": "Erlang", "elixir": "Elixir", "python": "Python"}


def printable(text: str, limit: int = 300) -> str:
    """Returns `text` cut at `limit`, with everything that could steer a terminal or fake a line spelled out."""
    shown = text[:limit]
    if not shown.isprintable():
        shown = "".join(char if char.isprintable() else repr(char)[1:-1] for char in shown)
    return shown + "..." * (len(text) > limit)


def count_of(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def listing(names: Sequence[str], most: int, total: int | None = None) -> str:
    """Lists the first `most` of `names` and counts the rest. Give `total` if `names` are only the first of more."""
    shown = [printable(name) for name in names[:most]]
    rest = (len(names) if total is None else total) - len(shown)
    return ", ".join(shown) + (f" and {rest:,} more" if rest > 0 else "")


def duration(ms: int) -> str:
    for unit, size in (("h", 3_600_000), ("min", 60_000), ("s", 1000)):
        if ms >= size:
            return f"{ms / size:,.1f} {unit}"
    return f"{ms} ms"


def full_stop(text: str) -> str:
    """Ends `text` as a sentence. The reasons in events come both with and without a full stop."""
    return text if text.endswith((".", "?", "!")) else f"{text}."
