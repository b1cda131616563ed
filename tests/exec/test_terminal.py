"""On a terminal, the command keeps the keyboard, and the report stays readable."""

import contextlib
import os
import pty
import select
import shlex
import signal
import subprocess
import sys
import termios

import pytest

from bridge.executing import descendants
from tests.support import eventually
from tests.support.commands import DDBRIDGE
from tests.support.executions import RING, write_files

# `setsid --ctty`, which not every system has.
_TAKE_TERMINAL = "import os, sys; os.login_tty(0); os.execvp(sys.argv[1], sys.argv[1:])"


class Terminal:
    def __init__(self, command, folder, env):
        self._master, self.device = pty.openpty()
        termios.tcsetwinsize(self.device, (50, 120))
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), self.device)
        command = [sys.executable, "-c", _TAKE_TERMINAL, *command]
        self.process = subprocess.Popen(command, cwd=folder, env={**env, "TERM": "xterm", "NO_COLOR": "1"}, **streams)
        self.screen = ""

    def type(self, keys):
        os.write(self._master, keys.encode())

    def shows(self, text):
        try:
            eventually(lambda: text in self._read(), 60)
        except AssertionError:
            pytest.fail(f"expected {text!r}, and the terminal shows:\n{self.screen}")

    def status(self):
        eventually(lambda: (self._read(), self.process.poll())[1] is not None, 60)
        return self.process.returncode

    def close(self):
        if self.process.poll() is None:
            descendants.end([self.process.pid])
        self.process.wait()
        os.close(self._master)
        os.close(self.device)

    def _read(self):
        while select.select([self._master], [], [], 0)[0]:
            self.screen += os.read(self._master, 1 << 16).decode(errors="replace")
        return self.screen


@pytest.fixture
def terminal(folder, env):
    with contextlib.ExitStack() as stack:
        yield lambda *command: stack.enter_context(contextlib.closing(Terminal(command, folder, env)))


def test_iex_with_mix(terminal, folder, ebin):
    project = 'defmodule Cart.MixProject do\n use Mix.Project\n def project, do: [app: :cart, version: "0.1.0"]\nend\n'
    write_files(folder, {"mix.exs": project})
    iex = terminal(*DDBRIDGE, "exec", "--", "iex", "-S", "mix")
    iex.shows("iex(1)>")
    iex.type(f':code.load_abs(~c"{ebin}/puppet"); :puppet.ring([:puppet.start(:a), :puppet.start(:b)])\r')
    iex.shows("DEADLOCK")
    iex.type("6 * 7 + 1000\r")
    iex.shows("1042")
    iex.type("\x03")
    iex.shows("BREAK")
    iex.type("a\r")
    assert iex.status() == 1


def test_ctrl_c_reaches_the_command_once(terminal):
    """ddbridge forwards in order, so a second SIGINT would come before the SIGTERM that follows it."""
    counter = """
import os, signal
signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
print("ready", flush=True)
signal.sigwait({signal.SIGINT})
os.kill(os.getppid(), signal.SIGCONT)
os.kill(os.getppid(), signal.SIGTERM)
print("then", signal.sigwait({signal.SIGINT, signal.SIGTERM}).name, flush=True)
"""
    shell = terminal(*DDBRIDGE, "exec", "--", sys.executable, "-c", counter)
    shell.shows("ready")
    shell.process.send_signal(signal.SIGSTOP)  # Otherwise the two could merge into one while they are pending.
    shell.type("\x03")
    shell.shows("then SIGTERM")
    assert shell.status() == 0


def test_ctrl_z_and_fg(terminal, erl):
    shell = terminal("bash", "--norc", "-i")
    command = shlex.join(
        [*DDBRIDGE, "exec", "--", *erl(f'io:format("~w~n", [40 + 2]), io:get_line(""), {RING}, io:get_line("")')]
    )
    shell.type(command + "\r")
    shell.shows("42\r\n")
    shell.type("\x1a")
    shell.shows("Stopped")
    shell.screen = ""
    shell.type("fg\r")
    shell.shows("halt()")
    shell.type("go\r")
    shell.shows("DEADLOCK")
    shell.type("\r")
    shell.shows("1 deadlock")
    shell.type("exit\r")
    assert shell.status() == 1


def test_a_raw_terminal_gets_whole_lines_and_is_restored_after_fail_fast(terminal, erl):
    script = f"read _; stty raw -echo; {shlex.join(erl(f'{RING}, timer:sleep(infinity)', '-noinput'))}"
    shell = terminal(*DDBRIDGE, "exec", "--fail-fast", "--", "sh", "-c", script)
    before = termios.tcgetattr(shell.device)
    shell.type("\r")
    assert shell.status() == 1
    report = shell.screen.partition("DEADLOCK")[2].partition("ddbridge: ending")[0]
    assert report.count("\n") == report.count("\r\n") > 5
    assert termios.tcgetattr(shell.device) == before
