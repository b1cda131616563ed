"""Ends processes with all their descendants. A process group would not do, as a BEAM gives each child a new one."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import time
from collections.abc import Iterable, Mapping
from pathlib import Path

# A script gets this long to clean up. A BEAM that is deadlocked may never finish its shutdown.
_GRACE_SECONDS = 2.0
_LOOK_SECONDS = 0.02


def end(roots: Iterable[int]) -> None:
    """Sends SIGTERM, and SIGKILL to those that are left after the grace period."""
    left = with_descendants(roots, _parents())
    _send(left, signal.SIGTERM)
    deadline = time.monotonic() + _GRACE_SECONDS
    while left and time.monotonic() < deadline:
        time.sleep(_LOOK_SECONDS)
        left = with_descendants(left, _parents())
    _send(left, signal.SIGKILL)


def with_descendants(roots: Iterable[int], parents: Mapping[int, int]) -> list[int]:
    """Those of `roots` that live, and then their descendants.

    A parent comes before its children, so that a script is ended before it can see a child end and start the next.
    """
    children: dict[int, list[int]] = {}
    for pid, parent in parents.items():
        children.setdefault(parent, []).append(pid)
    found: dict[int, None] = {}
    for root in roots:
        family = [root] if root in parents else []
        for pid in family:
            if pid not in found:
                found[pid] = None
                family += children.get(pid, ())
    return list(found)


def _send(pids: Iterable[int], number: int) -> None:
    for pid in pids:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.kill(pid, number)


def _parents() -> dict[int, int]:
    """The parent of each process that is no zombie. A small container has no `ps`, and macOS no /proc."""
    rows = []
    if Path("/proc/self/stat").exists():
        for path in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                rows.append([path.name.encode(), *(path / "stat").read_bytes().rpartition(b")")[2].split()[:2]])
    else:
        listing = subprocess.check_output(["ps", "-A", "-o", "pid=", "-o", "stat=", "-o", "ppid="])
        rows = [line.split() for line in listing.splitlines()]
    return {int(row[0]): int(row[2]) for row in rows if len(row) == 3 and not row[1].startswith(b"Z")}
