"""Finds the processes that a command has left running."""

import contextlib
from pathlib import Path


def running_with(mark):
    """The command lines of the live processes whose environment holds `mark`."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if mark.encode() in (process / "environ").read_bytes():
                found.append((process / "cmdline").read_text().replace("\0", " "))
    return found
