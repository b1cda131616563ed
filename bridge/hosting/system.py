"""Shows a hosted service to OTP's `sys` module as a `gen_server` would show itself."""

from __future__ import annotations

from bridge.dist.calls import SYSTEM, Rpc
from bridge.dist.process import Process
from bridge.hosting.callbacks import Callbacks
from bridge.model.errors import Exit
from bridge.term import Atom, Term, TermError
from bridge.term.types import MAX_ATOM_LENGTH

_ASK_SECONDS = 2.0  # It must end well within the 5 s for which `sys:get_state/1` waits.


async def state_reply(process: Process, server: Callbacks, callers_node: Atom) -> Term:
    """The answer to `sys:get_state`.

    OTP 25 expects `State` and OTP 28 `{ok, State}`, so we look at how a server of the caller's node answers.
    """
    question = ("gen", "call", [Atom("kernel_sup"), SYSTEM, Atom("get_state")])
    try:
        _, example = await Rpc(process, callers_node, question, _ASK_SECONDS).outcome()
        bare = example[0] != "ok"
    except Exit:
        bare = False
    return _state(process, server) if bare else (Atom("ok"), _state(process, server))


def status_reply(process: Process, server: Callbacks, *, suspended: bool) -> Term:
    """The answer to `sys:get_status`, in the layout that tools pick apart. A service is its own parent."""
    pid, mode = process.pid, Atom("suspended" if suspended else "running")
    dictionary = [(Atom("$initial_call"), (Atom(class_name(server)[:MAX_ATOM_LENGTH]), Atom("init"), 1))]
    facts = [(charlist("Status"), mode), (charlist("Parent"), pid), (charlist("Logged events"), [])]
    details = [
        (Atom("header"), charlist(f"Status for generic server {process.name or pid!r}")),
        (Atom("data"), facts),
        (Atom("data"), [(charlist("State"), _state(process, server))]),
    ]
    return (Atom("status"), pid, (Atom("module"), Atom("gen_server")), [dictionary, mode, pid, [], details])


def class_name(server: Callbacks) -> str:
    return f"{type(server).__module__}.{type(server).__qualname__}"


def charlist(text: str) -> list[int]:
    return list(map(ord, text))


def _state(process: Process, server: Callbacks) -> dict[Atom, Term]:
    """The server's public attributes. One with no Erlang form is shown as `{python, Class}`."""
    state = {}
    for name, value in vars(server).items():
        if not name.startswith("_") and name not in ("pid", "node"):
            try:
                process.check_sendable(value)
            except TermError:
                value = (Atom("python"), Atom(type(value).__name__))
            state[Atom(name)] = value
    return state
