"""The monitor of a node's proxied servers: it passes their calls, and tells the tracker which of them wait.

erlang_src/proxy/ddbridge_proxy.erl explains the node's side. The events come from a hook inside each server and from a
relay beside it. They may be late or missing, so a wait that they tell of is only a candidate until it is confirmed.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence

from bridge.beam.agent import AgentConnection
from bridge.detect.protocol import read_target, read_wait
from bridge.dist.process import Handler
from bridge.hosting.monitor import call_id
from bridge.model.errors import ConfigError
from bridge.model.waits import Target, Wait
from bridge.survey.tracker import Tracker
from bridge.term import Atom, Pid, Term, format_term

_PASSED = Atom("passed")
# The process ddbridge_proxy ends whenever it has no monitor, so a request can just miss it. The agent starts another
# as soon as it learns of that, which takes far less than these tries together.
_REQUEST_TRIES = 50
_RETRY_SECONDS = 0.01
# A refusal quotes at most this many characters of a name or of an unknown reason, so that it stays readable.
_MAX_QUOTED = 80
_REFUSALS = {
    "unknown": "no process has that registered name",
    "otp": "it is one of OTP's own processes, which the node cannot do without",
    "supervisor": "it is a supervisor, whose restarts must never wait for a monitor",
    "not_gen_server": "it is not a gen_server",
    "taken": "another ddbridge proxies it already",
}


def refusal(name: str, where: str, why: Term) -> ConfigError:
    """The error for a name that the node `where` will not proxy, given the node's reason."""
    reason = _REFUSALS.get(why) or format_term(why, _MAX_QUOTED)
    return ConfigError(f"cannot proxy {name[:_MAX_QUOTED]!r} on {where}: {reason}")


def _encoded(names: Sequence[str]) -> list[bytes]:
    return [name.encode(errors="replace") for name in names]


class Proxy:
    """The monitor of one node's proxied servers.

    `passed` counts the messages and replies that it has been told of. `servers` are those that are proxied by name,
    with their addresses. `on_traffic` is told how many messages between the node and Python each event took.
    """

    def __init__(self, link: AgentConnection, tracker: Tracker) -> None:
        self.passed = 0
        self.on_traffic: Callable[[int], None] | None = None
        self.servers: dict[Pid, tuple[Target, ...]] = {}
        self._link = link
        self._tracker = tracker
        self._inbox = Handler(link.router, self._event)

    async def vet(self, names: Sequence[str]) -> list[Term]:
        """Returns for each name `ok`, or why it cannot be proxied. Nothing is changed."""
        return list((await self._request(Atom("none"), names))[1])

    async def take(self, names: Sequence[str]) -> None:
        """Proxies all of `names` or none, and the servers that were started through module ddbridge."""
        match await self._request(self._inbox.pid, names):
            case ("error", (bytes(name), why)):
                raise refusal(name.decode(), self._link.node, why)

    async def verify(self) -> None:
        """Ends the locks that the relay saw begin, but cannot see end: timeouts, and requests that never blocked."""
        for wait in self._tracker.unswept():
            match await self._link.ask((), (Atom("look"), [wait])):
                case ("ended", ended):
                    self._tracker.call_ended(wait.caller, read_wait(ended).call)

    async def _request(self, monitor: Term, names: Sequence[str]) -> Term:
        for _ in range(_REQUEST_TRIES):
            answer = await self._link.ask((), (Atom("proxy"), monitor, _encoded(names)))
            if answer != ("error", "again"):
                break
            await asyncio.sleep(_RETRY_SECONDS)
        if answer != "ok" and answer[0] == "error" and not isinstance(answer[1], tuple):
            raise refusal(", ".join(names), self._link.node, answer[1])
        return answer

    def _event(self, event: Term) -> None:
        if self.on_traffic:
            self.on_traffic(2 if event[0] in ("holding", "ping") else 1)
        match event:
            case ("holding", server, alias):
                self._inbox.post(alias, (alias, _PASSED))
                self._note_message(server)
            case ("received", server):
                self._note_message(server)
            case ("replied", server, caller, ref):
                self._note_message(server)
                if ref is not None:
                    self._tracker.call_ended(caller, call_id(ref))
            case ("locked", server, ref, target, known_as):
                self._tracker.call_began(
                    Wait(server, call_id(ref), read_target(target)), tuple(map(read_target, known_as))
                )
            case ("unlocked", server, ref):
                self._tracker.call_ended(server, call_id(ref))
            case ("proxied", servers):
                self._set_servers({server: ((name, self._link.node),) for server, name in servers})
            case ("ping", sender):
                self._inbox.post(sender, (Atom("pong"), self._inbox.pid))

    def _note_message(self, server: Pid) -> None:
        """A server that takes a message or sends a reply is running, so any wait of its own is over."""
        self.passed += 1
        self._tracker.call_ended(server)

    def _set_servers(self, servers: dict[Pid, tuple[Target, ...]]) -> None:
        for gone in self.servers.keys() - servers.keys():
            self._tracker.call_ended(gone)
        self.servers = servers
