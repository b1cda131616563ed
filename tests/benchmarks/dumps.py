"""What reading a large crash dump takes. Standard error is a terminal, so that the progress bar is drawn too."""

import contextlib
import gzip
import os
import pty
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from tests.benchmarks import new_cluster, show
from tests.dump.dumping import dumped
from tests.support import eventually
from tests.support.commands import DDBRIDGE

RING = "puppet:ring([puppet:start(a), puppet:start(b)]), timer:sleep(100)"
# Each request is the last message of its mailbox, and no other evidence can stand in for it.
FLOODED = """
    {A, B} = {puppet:start(a), puppet:start(b)},
    Call = fun(To) -> fun() -> receive go -> gen_server:call(To, {echo, x}, infinity) end end end,
    {puppet:tell(A, Call(B)), puppet:tell(B, Call(A))},
    [gen_server:cast(Pid, {event, N}) || Pid <- [A, B], N <- lists:seq(1, 100000)],
    {A ! go, B ! go}
"""
SCENES = {
    "100,000 servers": f"traffic:idle_servers(100000), {RING}",
    "1,000,000 servers": f"traffic:idle_servers(1000000), {RING}",
    "100,000 callers behind the cycle": f"{RING}, traffic:crowd(100000, a)",
    "two mailboxes of 100,000 messages": FLOODED,
}


def main():
    for number, (what, scene) in enumerate(SCENES.items()):
        with tempfile.TemporaryDirectory() as folder:
            with new_cluster() as cluster:
                node = cluster.beam(args=["+P", "2000000"])
                node.eval(f"{scene}, ok", timeout=300)
                eventually(lambda node=node: node.eval("erlang:statistics(total_run_queue_lengths)") == 0, 60)
                (path,) = dumped(Path(folder), node)
            measure(what, path)
            if number == 0:
                with path.open("rb") as plain, gzip.open(packed := path.with_suffix(".gz"), "wb", 1) as file:
                    shutil.copyfileobj(plain, file)
                measure(f"{what}, gzipped", packed)


def measure(what, path):
    seconds, megabytes, frames = zip(*(run(path) for _ in range(3)), strict=True)
    show(f"seconds for {what} ({path.stat().st_size / 1e6:,.0f} MB)", list(seconds))
    show("  peak memory in MB", list(megabytes), "{:.0f}")
    show("  times that the progress bar was drawn", list(frames), "{:.0f}")


def run(path):
    screen, terminal = pty.openpty()
    began, drawn = time.monotonic(), b""
    command = [*DDBRIDGE, "check", path]
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=terminal, env={**os.environ, "TERM": "xterm"}
    ) as child:
        os.close(terminal)
        with contextlib.suppress(OSError):  # Linux ends a terminal's output with an error.
            while piece := os.read(screen, 1 << 16):
                drawn += piece
        _, status, usage = os.wait4(child.pid, 0)
    os.close(screen)
    assert os.waitstatus_to_exitcode(status) == 1, drawn[-500:]
    return time.monotonic() - began, usage.ru_maxrss / 1000, drawn.count(b"\r")
