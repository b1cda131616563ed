"""Says what a dump lacks, and whether a deadlock could hide there."""

from __future__ import annotations

from collections.abc import Iterator

from bridge.dump.index import Stage
from bridge.dump.processes import Dump

_LOST = {
    Stage.PROCESSES: "before the end of its list of processes",
    Stage.TABLES: "before the name of its node and the stacks of its processes",
    Stage.NODES: "before the stacks of its processes",
    Stage.MODULES: "before the stacks of its processes",
}


def blind_spots(dump: Dump) -> Iterator[str]:
    """Each is a reason for which the dump may hold a deadlock that is not found."""
    index, name = dump.index, dump.text.name
    if index.stage <= Stage.STACKS:
        count = len(index.keys)
        lost = _LOST.get(index.stage) or f"and lacks the stacks of {count - index.last_row:,} of {count:,} processes"
        yield f"{name} is cut short {lost}; {_cause_of_cut(dump)}"
    if layout := dump.heading.unknown_layout:
        yield f"{name} {layout}"
    if index.has_second_dump:
        yield f"{name} holds a second dump, which was not read; give each dump as a file of its own"
    for row in dump.registered.values():
        if (function := dump.summary(row).function) and function.module == "ddbridge_relay":
            yield f"in {name}, relays of ddbridge 0.1 hold the names of servers, and calls to those cannot be followed"
            return


def harmless_cut(dump: Dump) -> str | None:
    """The literals are constants of the code, and no wait rests on one."""
    if dump.index.stage != Stage.LITERALS:
        return None
    return f"{dump.text.name} is cut short after the stacks, so some names and requests may be missing"


def _cause_of_cut(dump: Dump) -> str:
    if dump.index.abort is not None:
        return "it has reached the size that ERL_CRASH_DUMP_BYTES allows"
    return "either the copy is incomplete, or ERL_CRASH_DUMP_SECONDS, a kill or a full disk has ended the writing"
