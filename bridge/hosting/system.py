"""Answers the requests of OTP's `sys` module for a hosted service."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bridge.dist.calls import SYSTEM, Rpc
from bridge.model.errors import Exit
from bridge.term import Atom, Term, TermError, encode

if TYPE_CHECKING:
    from bridge.hosting.server import Caller, GenServer
    from bridge.hosting.service import Service

_OK, _ERROR = Atom("ok"), Atom("error")
_ASK_SECONDS = 2.0


async def answer(service: Service, caller: Caller, request: Term) -> None:
    match request:
        case "suspend" | "resume":
            service.suspended = request == "suspend"
            caller.reply(_OK)
        case "get_state":
            bare = await _expects_bare_state(service, caller.pid.node)
            caller.reply(_state(service.server) if bare else (_OK, _state(service.server)))
        case "get_status":
            caller.reply(_status(service))
        case ("terminate", reason):
            caller.reply(_OK)
            service.stop_after_callback(reason)
        case _:
            caller.reply((_ERROR, (Atom("unknown_system_msg"), request)))


async def _expects_bare_state(service: Service, node: Atom) -> bool:
    """OTP 25 expects `State` and OTP 28 `{ok, State}`, so we look at how a server of that node answers."""
    question = ("gen", "call", [Atom("kernel_sup"), SYSTEM, Atom("get_state")])
    try:
        _, state = await Rpc(service, node, question, _ASK_SECONDS).outcome()
    except Exit:
        return False
    return bool(state[0] != _OK)


def _state(server: GenServer) -> dict[Atom, Term]:
    """The server's public attributes. One with no Erlang form is shown as `{python, Class}`."""
    state = {}
    for name, value in vars(server).items():
        if not name.startswith("_") and name not in ("pid", "node"):
            try:
                encode(value)
            except TermError:
                value = (Atom("python"), Atom(type(value).__name__))
            state[Atom(name)] = value
    return state


def _status(service: Service) -> Term:
    """Laid out as a gen_server's, which is what tools pick apart. With no parent, a process is its own."""
    kind, mode = type(service.server), Atom("suspended" if service.suspended else "running")
    dictionary = [(Atom("$initial_call"), (Atom(f"{kind.__module__}.{kind.__qualname__}"[:255]), Atom("init"), 1))]
    facts = [(_chars("Status"), mode), (_chars("Parent"), service.pid), (_chars("Logged events"), [])]
    details = [
        (Atom("header"), _chars(f"Status for generic server {service.name or service.pid!r}")),
        (Atom("data"), facts),
        (Atom("data"), [(_chars("State"), _state(service.server))]),
    ]
    module = (Atom("module"), Atom("gen_server"))
    return (Atom("status"), service.pid, module, [dictionary, mode, service.pid, [], details])


def _chars(text: str) -> list[int]:
    return list(map(ord, text))
