"""Runs the `ddbridge` command against a test's cluster."""

import json
import queue
import subprocess
import sys
import threading

DDBRIDGE = [sys.executable, "-m", "bridge"]


def ddbridge(cluster, *args, env=None, **options):
    """The finished process. `cluster` may be None."""
    env = {**(cluster.env if cluster else {}), **(env or {})} or None
    return subprocess.run([*DDBRIDGE, *map(str, args)], env=env, capture_output=True, text=True, timeout=120, **options)


def events_of(done):
    return [json.loads(line) for line in done.stdout.splitlines()]


class Running:
    """A command that prints JSON events. Use it with `with`, which kills it."""

    def __init__(self, cluster, *args, **options):
        command = [*DDBRIDGE, *map(str, args), "--format", "json"]
        self.process = subprocess.Popen(command, env=cluster.env, stdout=subprocess.PIPE, text=True, **options)
        self.seen = []
        self._lines = queue.Queue()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()
        self._reader.join()
        for stream in filter(None, (self.process.stdout, self.process.stderr)):
            stream.close()

    def next(self, kind, seconds=30):
        """The next event of this kind."""
        while True:
            line = self._lines.get(timeout=seconds)
            assert line, f"the command ended before a {kind} event; it printed {self.seen}"
            self.seen.append(json.loads(line))
            if self.seen[-1]["event"] == kind:
                return self.seen[-1]

    def _read(self):
        for line in self.process.stdout:
            self._lines.put(line)
        self._lines.put(None)


def attached(cluster, *args, **options):
    command = Running(cluster, "attach", *args, **options)
    try:
        command.next("attached")
    except BaseException:
        command.kill()
        raise
    return command
