"""Blocking handles on the nodes of a test. Each passes its work to the event loop in `Background`."""

from __future__ import annotations

import asyncio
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

# This is long enough for slow code on a busy CI machine, and still ends a test that hangs in no deadlock.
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

    async def _is_stopped(self, timeout: float = 0.0) -> bool:
        """Whether the node has been closed, or is closed within `timeout` seconds."""
        return await _finishes(self.node.serve_forever(), timeout)


class BeamNode:
    """An Erlang or Elixir node, which the Python node `driver` controls over distribution.

    `launch` starts the node. It is None for a node that the test only attached to.
    """

    def __init__(self, name: str, driver: PythonNode, launch: Callable[[], Awaitable[LocalBeam]] | None = None) -> None:
        self.name = Atom(name)
        self._driver = driver
        self._launch = launch
        self._local = driver.run(launch()) if launch else None
        self._shell: Pid | None = None
        self._frozen = False

    def rpc(self, module: str, function: str, *args: Term, timeout: float | None = _EVAL_SECONDS) -> Term:
        """Runs a function in a new process on the node."""
        return self._driver.run(self._driver.node.rpc(self.name, module, function, args, timeout))

    def call(self, server: Pid | str, request: Term, timeout: float | None = DEFAULT_TIMEOUT) -> Term:
        return self._driver.call(server if isinstance(server, Pid) else (server, self.name), request, timeout)

    def cast(self, server: Pid | str, request: Term) -> None:
        self._driver.cast(server if isinstance(server, Pid) else (server, self.name), request)

    def eval(self, code: str, /, *, timeout: float | None = _EVAL_SECONDS, **variables: Term) -> Term:
        """Returns the value of Erlang expressions, with `variables` bound. Raises `RemoteError` if they raise."""
        request = (Atom("eval"), self._parse(code), {Atom(name): value for name, value in variables.items()})
        # The shell is forgotten until it answers. If it dies or stays in a deadlock, the next `eval` starts another.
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
        return self._started_here().process.pid

    @property
    def output(self) -> str:
        """The last lines that the node printed."""
        return "\n".join(list(self._started_here().output))

    def kill(self) -> None:
        self._shell, self._frozen = None, False
        self._driver.run(self._started_here().kill())

    def restart(self) -> None:
        """Kills the node if it runs, and starts it afresh under the same name."""
        self.kill()
        if self._launch:
            self._local = self._driver.run(self._launch())

    def freeze(self) -> None:
        """Suspends the node's OS process. Its connections stay open, and nothing answers on them."""
        os.kill(self.os_pid, signal.SIGSTOP)
        self._frozen = True

    def thaw(self) -> None:
        os.kill(self.os_pid, signal.SIGCONT)
        self._frozen = False

    async def _is_stopped(self, timeout: float = 0.0) -> bool:
        """Whether the node is known to be frozen or to have ended, or ends within `timeout` seconds."""
        return self._frozen or (self._local is not None and await _finishes(self._local.process.wait(), timeout))

    def _started_here(self) -> LocalBeam:
        if not self._local:
            raise ConfigError(f"{self.name} was not started by this test")
        return self._local

    def _parse(self, code: str) -> Term:
        """Has the node parse `code`, so that the syntax is that of its own release of OTP."""
        result = self.rpc("erl_scan", "string", [*map(ord, code.strip().removesuffix(".") + "\n.")])
        if result[0] == "ok":
            result = self.rpc("erl_parse", "parse_exprs", result[1])
        if result[0] != "ok":
            line, module, problem = result[1]
            text = self.rpc("unicode", "characters_to_binary", self.rpc(module, "format_error", problem))
            raise ConfigError(f"line {line} of the Erlang code: {text.decode()}")
        return result[1]


async def _finishes(work: Awaitable[object], timeout: float) -> bool:
    try:
        async with asyncio.timeout(timeout):
            await work
    except TimeoutError:
        return False
    return True
