"""Loads our modules into a BEAM node over the connection, with nothing but functions that every node has."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence

from bridge.beam import bytecode
from bridge.beam.bytecode import Modules, Rpc
from bridge.beam.toolchain import OLDEST_OTP
from bridge.model.errors import BridgeError, RemoteError
from bridge.term import Atom, Export, Term

ORIGIN = [*b"loaded by ddbridge"]
"""What `code:which` says of a module that we loaded."""


def visit(lock: str, modules: Modules, main: Atom, owner: Term, *, settle_ms: int = 0) -> tuple[str, str, list[Term]]:
    """One call that takes the named table `lock`, loads `modules`, runs `main:run(owner)` and unloads them.

    Being one call, it leaves nothing behind at whatever moment we are killed. A hard purge would kill a
    server that is passing through one of our hooks, so a second soft one follows after `settle_ms`.
    """
    purge = [("code", "soft_purge", [name]) for name in modules]
    steps: list[tuple[str, str, Sequence[Term]]] = [
        ("ets", "new", [Atom(lock), [Atom("named_table"), Atom("public"), (Atom("read_concurrency"), True)]]),
        *purge,
        ("code", "atomic_load", [_loadable(modules)]),
        *purge,
        (main, "run", [owner]),
        *(("code", "delete", [name]) for name in modules),
        *purge,
        ("ets", "delete", [Atom(lock)]),
        ("timer", "sleep", [settle_ms]),
        *purge,
    ]
    columns = [[Atom(step[0]) for step in steps], [Atom(step[1]) for step in steps], [step[2] for step in steps]]
    return "lists", "zipwith3", [Export("erlang", "apply", 3), *columns]


def found_it_locked(failure: BaseException) -> bool:
    """Whether a visit failed only because another holds the lock."""
    return isinstance(failure, RemoteError) and failure.reason == "badarg"


async def modules_for(node: str, rpc: Rpc, names: Sequence[Atom]) -> Modules:
    """Bytecode that `node` can load. It is offered none that was built for other releases, as it would log an error."""
    text = bytes(await rpc("erlang", "system_info", Atom("otp_release"))).decode()
    release = int(text) if text.isdecimal() else 0  # Releases before OTP 17 have names such as R16B03.
    if release < OLDEST_OTP:
        raise BridgeError(f"{node} runs OTP {text}; ddbridge needs OTP {OLDEST_OTP} or later")
    built = await asyncio.to_thread(bytecode.from_this_host)
    if built and built.serves(release):
        return {name: built.modules[name] for name in names}
    try:
        return await bytecode.from_node(rpc, names)
    except (RemoteError, ValueError, TypeError):
        have = f"this installation's bytecode is for {built.releases}" if built else "this host has no working erlc"
        raise BridgeError(
            f"cannot load into {node}, which runs OTP {release}: {have}, and the node has no compiler; "
            f"install ddbridge from source on a host with OTP {release}, or a wheel that was built on one"
        ) from None


def _loadable(modules: Modules) -> list[Term]:
    return [(name, ORIGIN, code) for name, code in modules.items()]
