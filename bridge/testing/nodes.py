"""Blocking handles on the nodes of a test."""

from __future__ import annotations

import os
import signal
from collections.abc import Awaitable, Callable
from typing import TypeVar

from bridge.beam.local import LocalBeam
from bridge.dist.calls import DEFAULT_TIMEOUT
from bridge.dist.process import Address
from bridge.hosting.node import Node
from bridge.hosting.server import GenServer
from bridge.model.errors import CallError, ConfigError, RemoteError
from bridge.term import Atom, Pid, Term
from bridge.testing.background import Background

Result = TypeVar("Result")

_EVAL_SECONDS = 60.0
# One lasting process runs every `eval`, so that links, monitors and messages carry over as in a shell.
_SHELL = """
spawn(fun Loop() ->
    receive {'$gen_call', From, {eval, Exprs, Bindings}} ->
        gen_server:reply(From,
            try erl_eval:exprs(Exprs, Bindings) of {value, Value, _} -> {ok, Value}
            catch Class:Reason:Stack -> {Class, Reason, Stack} end),
        Loop()
    end
end)
"""


class PythonNode:
    """A `Node` that runs in the background. `node` is the Node itself, for use inside `run`."""

    def __init__(self, node: Node, background: Background) -> None:
        self.node = node
        self.name = node.name
        self._background = background

    def run(self, work: Awaitable[Result], timeout: float | None = None) -> Result:
        """Runs a coroutine on the node's event loop and returns its result."""
        return self._background.run(work, timeout)

    def start(self, server: GenServer, name: str | tuple[str, Term] | None = None) -> Pid:
        return self.run(self.node.start(server, name))

    def call(self, address: Address, request: Term, timeout: float | None = DEFAULT_TIMEOUT) -> Term:
        return self.run(self.node.call(address, request, timeout))

    def cast(self, address: Address, request: Term) -> None:
        self.run(self.node.cast(address, request))

    def close(self) -> None:
        self.run(self.node.close())


class BeamNode:
    """An Erlang or Elixir node, driven over distribution."""

    def __init__(self, name: str, driver: PythonNode, launch: Callable[[], Awaitable[LocalBeam]] | None = None) -> None:
        self.name = Atom(name)
        self._driver = driver
        self._launch = launch
        self._local = driver.run(launch()) if launch else None
        self._shell: Pid | None = None

    def rpc(self, module: str, function: str, *args: Term, timeout: float | None = _EVAL_SECONDS) -> Term:
        """Runs a function in a new process on the node."""
        return self._driver.run(self._driver.node.rpc(self.name, module, function, args, timeout))

    def call(self, server: Pid | str, request: Term, timeout: float | None = DEFAULT_TIMEOUT) -> Term:
        return self._driver.call(server if isinstance(server, Pid) else (server, self.name), request, timeout)

    def cast(self, server: Pid | str, request: Term) -> None:
        self._driver.cast(server if isinstance(server, Pid) else (server, self.name), request)

    def eval(self, code: str, /, *, timeout: float | None = _EVAL_SECONDS, **variables: Term) -> Term:
        """The value of Erlang expressions, with `variables` bound. Raises `RemoteError` if they raise."""
        request = (Atom("eval"), self._parse(code), {Atom(name): value for name, value in variables.items()})
        # Until it has answered, the shell counts as lost: it may die, or stay in a deadlock.
        shell, self._shell = self._shell, None
        shell = shell or self.rpc("erl_eval", "exprs", self._parse(_SHELL), {})[1]
        try:
            kind, *outcome = self._driver.call(shell, request, timeout)
        except CallError as error:
            if error.why != "noproc":
                raise
            return self.eval(code, timeout=timeout, **variables)
        self._shell = shell
        if kind != "ok":
            raise RemoteError(kind, *outcome)
        return outcome[0]

    @property
    def os_pid(self) -> int:
        return self._own().process.pid

    @property
    def output(self) -> str:
        """The last lines that the node printed."""
        return "\n".join(list(self._own().output))

    def kill(self) -> None:
        self._shell = None
        self._driver.run(self._own().kill())

    def restart(self) -> None:
        """Kills the node if it runs, and starts it afresh under the same name."""
        self.kill()
        if self._launch:
            self._local = self._driver.run(self._launch())

    def freeze(self) -> None:
        os.kill(self.os_pid, signal.SIGSTOP)

    def thaw(self) -> None:
        os.kill(self.os_pid, signal.SIGCONT)

    def _own(self) -> LocalBeam:
        if not self._local:
            raise ConfigError(f"{self.name} was not started by this test")
        return self._local

    def _parse(self, code: str) -> Term:
        result = self.rpc("erl_scan", "string", [*map(ord, code.strip().removesuffix(".") + "\n.")])
        if result[0] == "ok":
            result = self.rpc("erl_parse", "parse_exprs", result[1])
        if result[0] != "ok":
            line, module, problem = result[1]
            text = self.rpc("unicode", "characters_to_binary", self.rpc(module, "format_error", problem))
            raise ConfigError(f"line {line} of the Erlang code: {text.decode()}")
        return result[1]
