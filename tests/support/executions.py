"""Runs `ddbridge exec` as a user would, and follows what it prints."""

import json
import os
import subprocess
import threading

from bridge.executing import descendants
from tests.support import eventually
from tests.support.commands import DDBRIDGE

RING = "puppet:ring([puppet:start(a), puppet:start(b)])"
HOLD = 'io:get_line("")'
"""Keeps a BEAM up until `Execution.finish` closes its input."""


class Execution:
    """One run. `output` and `errors` grow as the command prints."""

    def __init__(self, command, options, folder, env, *, ddbridge=DDBRIDGE, **popen):
        self._events = folder / f"events-{id(self)}.jsonl"
        arguments = [*ddbridge, "exec", "--events", self._events, *options, "--", *command]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        self.process = subprocess.Popen(arguments, cwd=folder, env=env, start_new_session=True, **{**pipes, **popen})
        self.output = self.errors = ""
        streams = {"output": self.process.stdout, "errors": self.process.stderr}
        self._readers = [threading.Thread(target=self._read, args=each, daemon=True) for each in streams.items()]
        for reader in self._readers:
            reader.start()

    def events(self, kind):
        lines = self._events.read_text().split("\n")[:-1] if self._events.exists() else []
        return [event for event in map(json.loads, lines) if event["event"] == kind]

    def wait_for(self, kind, count=1):
        """The events of this kind, once there are that many."""
        self._until(lambda: len(self.events(kind)) >= count, f"{count} {kind} events")
        return self.events(kind)

    def shows(self, text):
        self._until(lambda: text in self.output + self.errors, repr(text))

    def type(self, line=""):
        os.write(self.process.stdin.fileno(), line.encode() + b"\n")

    def finish(self):
        """Closes the command's input, and returns the status once all that hold its output have ended."""
        self.process.stdin.close()
        self._until(lambda: not any(reader.is_alive() for reader in self._readers), "the end")
        return self.process.wait(30)

    def close(self):
        if self.process.poll() is None:
            descendants.end([self.process.pid])
        self.process.wait()
        self.process.stdin.close()

    def _until(self, probe, what):
        try:
            eventually(probe, 60)
        except AssertionError:
            raise AssertionError(f"waited in vain for {what}; it printed:\n{self.output}\n{self.errors}") from None

    def _read(self, name, stream):
        if stream:
            with stream:
                while data := os.read(stream.fileno(), 1 << 16):
                    setattr(self, name, getattr(self, name) + data.decode(errors="replace"))


def write_files(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def named_tests(event):
    return {member["test"] for member in (*event["cycle"], *event["blocked"])} - {None}
