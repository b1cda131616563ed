"""Has the nodes of a test write crash dumps, and checks those."""

import asyncio
import os
import shutil
import signal
from typing import NamedTuple

import pytest

from bridge import CallError, check
from tests.support import cycle_names, eventually
from tests.support.watching import traces

SECRET = "s3cret-of-the-shop"

# A node closes its sockets as it starts its dump, and its peers would stop waiting for it. A copy of each socket
# that belongs to the module `socket` is not closed, so it keeps the connection up for as long as the node lives.
_PREPARE = """
    os:putenv("ERL_CRASH_DUMP", binary_to_list(Path)),
    os:putenv("ERL_CRASH_DUMP_SECONDS", "90"),  % A busy VM may hang while it writes.
    Me = self(),
    spawn(fun() ->
        Copies = [socket:open(element(2, prim_inet:getfd(Port))) || Hold, {_, Port} <- erlang:system_info(dist_ctrl)],
        Me ! {copies, Copies},
        receive after infinity -> ok end
    end),
    receive {copies, Copies} -> [] = [Copy || {error, _} = Copy <- Copies] end
"""
# The VM frees the literals of purged code in the background, and sends a signal to every process for each module.
# It frees an erased persistent term in the same queue, so those signals have all been handled once that term is gone.
_AWAIT_LITERALS = """
    Mark = binary:copy(<<0>>, 4321),
    persistent_term:put(dumping, Mark),
    persistent_term:erase(dumping),
    (fun Await() ->
        {binary, Binaries} = process_info(self(), binary),
        case [Count || {_, 4321, Count} <- Binaries] of [1] -> ok; _ -> receive after 5 -> Await() end end
    end)(),
    byte_size(Mark)
"""
# No other process runs after this, so the code that follows must need no module that is not loaded yet.
_ALONE = "process_flag(priority, max), erlang:system_flag(multi_scheduling, block_normal),"


class Sample(NamedTuple):
    text: bytes
    cookie: str


def dumped(folder, *nodes):
    """The paths of the nodes' dumps. No node sees another end, since each writes into a pipe that is read late."""
    paths = [folder / f"{node.name.partition('@')[0]}.dump" for node in nodes]
    pipes = [path.with_suffix(".pipe") for path in paths]
    for node, pipe in zip(nodes, pipes, strict=True):
        os.mkfifo(pipe)
        node.eval(_PREPARE, Path=bytes(pipe), Hold=len(nodes) > 1)
    for node in nodes:
        os.kill(node.os_pid, signal.SIGUSR1)
    for path, pipe, stream in zip(paths, pipes, [pipe.open("rb") for pipe in pipes], strict=True):
        with stream, path.open("wb") as file:
            shutil.copyfileobj(stream, file)
        pipe.unlink()
    return paths


def dumped_after_check(folder, *nodes):
    """As `dumped`, once the signals that a live check causes are over. A dump cannot tell those from replies."""
    for node in nodes:
        eventually(lambda node=node: not traces(node))
        node.eval(_AWAIT_LITERALS)
    return dumped(folder, *nodes)


def dumped_at_once(folder, node, code):
    """The path of a dump that is written straight after `code`, before any process has handled what that sent it."""
    path = folder / "erl_crash.dump"
    node.eval(_PREPARE, Path=bytes(path), Hold=False)
    with pytest.raises(CallError):
        node.eval(_ALONE + code + ', erlang:halt("held")')
    eventually(lambda: path.exists() and path.read_bytes().endswith(b"\n=end\n"))
    return path


def checked_dumps(*paths):
    return asyncio.run(check(paths))


def checked_text(folder, text):
    (path := folder / "erl_crash.dump").write_bytes(text)
    return checked_dumps(path)


def of_kind(result, kind):
    return [event for event in result.events if event.event == kind]


def cycle_labels(result, kind="deadlock"):
    return [cycle_names(report) for report in of_kind(result, kind)]
