"""The Python side of proxying: it passes each message of a proxied server, and notes who locks."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence

from bridge.beam.link import Link
from bridge.beam.tracker import Tracker
from bridge.detect.algorithm import Target, Wait
from bridge.detect.protocol import read_target, read_wait
from bridge.dist.process import Handler
from bridge.hosting.monitor import call_id
from bridge.model.errors import ConfigError
from bridge.term import Atom, Pid, Reference, Term, format_term

_OURS, _PASSED = Atom("$ddbridge"), Atom("passed")
_REFUSALS = {
    "unknown": "no process has that registered name",
    "otp": "it is one of OTP's own processes, which the node cannot do without",
    "supervisor": "it is a supervisor, which its children know by pid",
    "not_gen_server": "it is not a gen_server",
    "taken": "another ddbridge proxies it already",
    "busy": "it is still starting, or a supervisor above it is busy; watching covers it without --proxy",
}


def refusal(name: str, where: str, why: Term) -> ConfigError:
    return ConfigError(f"cannot proxy {name[:80]!r} on {where}: {_REFUSALS.get(why) or format_term(why, 100)}")


def _spelled(names: Sequence[str]) -> list[bytes]:
    return [name.encode(errors="replace") for name in names]


class Proxy:
    """The monitor of one node's proxied servers. `passed` counts the messages that it has seen."""

    def __init__(self, link: Link, tracker: Tracker) -> None:
        self.passed = 0
        self.on_traffic: Callable[[int], None] | None = None  # Told how many messages each event took.
        self.servers: dict[Pid, tuple[Target, ...]] = {}
        self._link = link
        self._tracker = tracker
        self._inbox = Handler(link.router, self._event)

    async def vet(self, names: Sequence[str]) -> list[Term]:
        """For each name `ok`, or why it cannot be proxied. Nothing is changed."""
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
                    self._tracker.unlock(wait.caller, read_wait(ended).call)

    async def _request(self, monitor: Term, names: Sequence[str]) -> Term:
        for _ in range(50):  # The node's keeper of relays ends whenever it has none, maybe just now.
            answer = await self._link.ask((), (Atom("proxy"), monitor, _spelled(names)))
            if answer != ("error", "again"):
                break
            await asyncio.sleep(0.01)
        if answer != "ok" and answer[0] == "error" and not isinstance(answer[1], tuple):
            raise refusal(", ".join(names), self._link.node, answer[1])
        return answer

    def _event(self, event: Term) -> None:
        if self.on_traffic:
            self.on_traffic(2 if event[0] in ("pass", "ping") else 1)
        match event:
            case ("pass", holder, number, server, caller, ref):
                self.passed += 1
                if type(holder) is Reference:  # The server itself asks, so it is between two messages.
                    self._tracker.unlock(server)
                elif ref is not None and caller in self.servers:
                    self._tracker.lock(Wait(caller, call_id(ref), holder), self.servers[caller])
                self._inbox.post(holder, (_OURS, _PASSED, number))
            case ("replied", server, caller, ref):
                self.passed += 1
                self._tracker.unlock(server)
                if ref is not None:
                    self._tracker.unlock(caller, call_id(ref))
            case ("locked", server, ref, target, known_as):
                self._tracker.lock(Wait(server, call_id(ref), read_target(target)), tuple(map(read_target, known_as)))
            case ("unlocked", server, ref):
                self._tracker.unlock(server, call_id(ref))
            case ("proxied", server, relay, name):
                self.servers[server] = ((name, self._link.node), relay)
            case ("unproxied", server, _):
                self.servers.pop(server, None)
                self._tracker.unlock(server)
            case ("ping", keeper):
                self._inbox.post(keeper, (Atom("pong"), self._inbox.pid))
