"""Pyrlang's `Node` and `Process`, against a real Erlang node."""

import asyncio
import re
import subprocess
import sys
from pathlib import Path

import pytest

from bridge.pyrlang import (
    Atom,
    BadArgError,
    GenServer,
    Match,
    NodeException,
    Process,
    ProcessNotFoundError,
    ProcessTimeoutError,
    info,
)
from tests.support import eventually

SHELL = (Atom("beam@127.0.0.1"), Atom("shell"))
NEXT = "receive Message -> Message after 20000 -> nothing end"


class Notes:
    """Keeps the messages and exit signals of a process."""

    def __init__(self, *args):
        super().__init__(*args)
        self.messages, self.exits = [], []

    def exit(self, reason=None):
        self.exits.append(reason)
        if reason != "ignore_me":
            super().exit(reason)


class Plain(Notes, Process):
    def handle_one_inbox_message(self, msg):
        self.messages.append(1 / 0 if msg == "crash" else msg)


class Server(Notes, GenServer):
    @info(1, lambda msg: True)
    def note(self, msg):
        self.messages.append(1 / 0 if msg == "crash" else msg)


every_kind = pytest.mark.parametrize("kind", [Plain, lambda: Plain(True), Server], ids=["plain", "passive", "server"])


@every_kind
def test_messages_arrive_in_order_by_pid_and_by_each_name(program, beam_node, kind):
    process = program.do(kind)
    for name in ("one", "two"):
        program.do(program.node.register_name, process, Atom(name))
    beam_node.eval('Pid ! "text", {one, node(Pid)} ! 0, {two, node(Pid)} ! {<<"b">>, [a]}', Pid=process.__etf__())
    eventually(lambda: len(process.messages) == 3)
    anything = object()
    program.do(program.node.send, None, (Atom("py@127.0.0.1"), Atom("one")), anything)
    eventually(lambda: len(process.messages) == 4)
    assert process.messages == ["text", 0, (b"b", ["a"]), anything]


def test_a_name_moves_to_its_latest_owner_and_ends_with_it(program, beam_node):
    node, old, new = program.node, program.do(Server), program.do(Plain)
    for process in (old, new):
        program.do(node.register_name, process, Atom("a"))
    program.do(old.exit)
    eventually(lambda: old.pid_ not in node.processes_)
    beam_node.eval("{a, 'py@127.0.0.1'} ! hello")
    assert eventually(lambda: new.messages) == ["hello"]
    program.do(new.exit)
    eventually(lambda: node.where_is_process(Atom("a")) is None)
    assert beam_node.eval(f"monitor(process, {{a, 'py@127.0.0.1'}}), {NEXT}")[-1] == "noproc"


def test_mistakes_are_named(program):
    node, process = program.node, program.do(Plain)
    nobody = program.do(node.register_new_process)
    with pytest.raises(BadArgError, match="net_kernel is taken"):
        program.do(node.register_name, process, Atom("net_kernel"))
    with pytest.raises(BadArgError, match="neither a pid nor a name"):
        node.where_is(Atom("nobody"))
    with pytest.raises(ProcessNotFoundError, match="is no process of"):
        program.do(node.monitor_process, process.pid_, nobody)
    with pytest.raises(NodeException, match="a receiver is a pid"):
        program.do(node.send, nobody, 7, "hi")
    with pytest.raises(NodeException, match="gone@127"):
        program.do(node.send, nobody, (Atom("gone@127.0.0.1"), Atom("a")), "hi")


@every_kind
def test_an_exit_signal_calls_exit_which_may_refuse_it(program, beam_node, kind):
    process = program.do(kind)
    code = f"monitor(process, Pid), exit(Pid, ignore_me), exit(Pid, {{enough, 1}}), {NEXT}"
    assert beam_node.eval(code, Pid=process.pid_)[3:] == (process.pid_, ("enough", 1))
    assert process.exits == ["ignore_me", ("enough", 1)]


@every_kind
def test_links_work_both_ways_and_a_normal_end_harms_nobody(program, beam_node, kind):
    node, process, neighbour = program.node, program.do(kind), program.do(kind)
    quiet, unlinked, loud = beam_node.eval("[spawn(fun() -> receive Why -> exit(Why) end end) || _ <- [1, 2, 3]]")
    for pid in (quiet, unlinked, loud, neighbour.pid_):
        program.do(process.link, pid)
    program.do(process.unlink, unlinked)
    program.do(node.send, None, SHELL, Atom("linked"))
    beam_node.eval(f"{NEXT}, process_flag(trap_exit, true), link(Pid)", Pid=neighbour.pid_)
    for pid, reason in ((quiet, "normal"), (unlinked, "unheard"), (loud, "boom")):
        beam_node.eval("monitor(process, P), P ! Why, receive {'DOWN', _, _, P, _} -> ok end", P=pid, Why=Atom(reason))
    assert beam_node.eval(NEXT) == ("EXIT", neighbour.pid_, "boom")
    assert (process.exits, neighbour.exits) == (["boom"], ["boom"])


@every_kind
def test_it_monitors_and_ends_other_processes(program, beam_node, kind):
    node, process, local = program.node, program.do(kind), program.do(kind)
    forgotten, remote = beam_node.eval("[spawn(fun puppet:hang/0), spawn(fun puppet:hang/0)]")
    refs = [program.do(node.monitor_process, process.pid_, pid) for pid in (forgotten, remote, local.pid_)]
    program.do(node.demonitor_process, process.pid_, forgotten, refs[0])
    for pid in (forgotten, remote):
        program.do(node.exit_process, process.pid_, pid, "why")
    eventually(lambda: process.messages)
    program.do(node.exit_process, process.pid_, local.pid_, Atom("kill"))
    eventually(lambda: len(process.messages) == 2)
    assert process.messages == [
        ("DOWN", refs[1], "process", remote, "why"),
        ("DOWN", refs[2], "process", local.pid_, "killed"),
    ]


@every_kind
def test_an_exception_ends_only_its_process(program, beam_node, kind, caplog):
    process = program.do(kind)
    reason = beam_node.eval(f"monitor(process, Pid), Pid ! crash, {NEXT}", Pid=process.pid_)[-1]
    assert reason[0] == ("ZeroDivisionError", b"division by zero")
    assert (len(process.exits), program.node.processes_, "1 / 0" in caplog.text) == (1, {}, True)


@every_kind
def test_a_message_that_is_too_deep_costs_only_itself(program, beam_node, kind, caplog):
    process = program.do(kind)
    beam_node.eval("Pid ! lists:foldl(fun(_, T) -> {T} end, a, lists:seq(1, 5000)), Pid ! next", Pid=process.pid_)
    assert eventually(lambda: process.messages) == ["next"]
    assert "dropped a message: the term is nested" in caplog.text


@every_kind
def test_destroy_ends_the_processes_after_their_last_messages(program, beam_node, kind):
    node, process = program.node, program.do(kind)
    beam_node.eval("monitor(process, Pid), pong = net_adm:ping(node(Pid))", Pid=process.pid_)
    program.do(lambda: (node.send_nowait(None, SHELL, "bye"), node.destroy()))
    assert (beam_node.eval(NEXT), beam_node.eval(NEXT)[-1]) == (list(b"bye"), "killed")


@pytest.mark.parametrize("base", [Process, GenServer])
def test_a_loop_of_its_own_receives_selectively(program, beam_node, base):
    class Chooser(base):
        async def process_loop(self):
            second = Match([(lambda msg: msg[0] == "second", lambda msg: msg[1])])
            got = [await self.receive(second), self.inbox_.qsize(), await self.inbox_.get()]
            got.append(await self.receive(second, 0.01, lambda: Atom("late")))
            with pytest.raises(ProcessTimeoutError):
                await self.receive(timeout=0.01)
            self.exit()
            await asyncio.sleep(0.01)  # As in Pyrlang, the loop may finish its work after `exit`.
            await self.get_node().send(self.pid_, SHELL, got)

    got = beam_node.eval(f"Pid ! {{first, 1}}, Pid ! {{second, 2}}, {NEXT}", Pid=program.do(Chooser).pid_)
    assert got == [2, 1, ("first", 1), "late"]


SCRIPT = """
import asyncio, sys
from bridge.pyrlang import Atom, GenServer, Node, Process

def begin():
    node = Node(sys.argv[1], sys.argv[2])
    GenServer().exit()
    for process in (Process(), GenServer()):
        node.send_nowait(None, (Atom("beam@127.0.0.1"), Atom("shell")), process)
    return node

async def in_a_running_loop():
    node = begin()
    await asyncio.to_thread(input)
    node.destroy()

if sys.argv[3] == "running":
    asyncio.run(in_a_running_loop())
else:
    node = begin()
    node.get_loop().add_reader(0, node.destroy)
    node.run()
"""


def script(cluster, source, *args):
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    warnings = ["-Werror", "-Wignore::ResourceWarning"]  # `asyncio.run` does not wait for `destroy` to close sockets.
    return subprocess.Popen([sys.executable, *warnings, "-c", source, *args], env=cluster.env, **pipes)


@pytest.mark.parametrize("loop", ["running", "not yet running"])
def test_a_process_has_its_pid_at_once(ddbridge_cluster, beam_node, loop):
    beam_node.eval("register(shell, self())")
    with script(ddbridge_cluster, SCRIPT, "py@127.0.0.1", ddbridge_cluster.cookie, loop) as python:
        try:
            pids = [beam_node.eval(NEXT), beam_node.eval(NEXT)]
            assert beam_node.eval("sys:get_state(Pid)", Pid=pids[1]) == {}
        finally:
            errors = python.communicate("\n", timeout=20)[1]
    assert (len(set(pids)), python.returncode, errors) == (2, 0, "")


def test_run_raises_if_the_name_is_in_use(ddbridge_cluster, python_node):
    source = "from bridge.pyrlang import *; node = Node('py@127.0.0.1', 'c'); GenServer(); node.run()"
    with script(ddbridge_cluster, source) as python:
        errors = python.communicate(timeout=20)[1]
    assert (python.returncode, "in use" in errors.splitlines()[-1]) == (1, True), errors


def test_the_example_in_the_docs(ddbridge_cluster, beam_node):
    page = (Path(__file__).parents[2] / "docs/migrating.md").read_text()
    source, call = (re.search(rf"```{language}\n(.*?)```", page, re.S)[1] for language in ("python", "erlang"))
    with script(ddbridge_cluster, source.replace("COOKIE", ddbridge_cluster.cookie)) as python:
        try:
            eventually(lambda: beam_node.eval("net_adm:ping('py@127.0.0.1')") == "pong")
            assert beam_node.eval(call) == list(b"Hello, Joe")
        finally:
            python.kill()
