"""Loads the agent into a BEAM node over the connection, with nothing but functions that every node has."""

from __future__ import annotations

from bridge.beam import bytecode
from bridge.beam.bytecode import Modules, Rpc
from bridge.dist.errors import BridgeError, RemoteError
from bridge.term import Atom, Export, Pid, Term

_GUEST = Atom("ddbridge_guest")


def visit(modules: Modules, watcher: Pid) -> tuple[str, str, list[Term]]:
    """One call that lasts as long as the agent does: it takes the lock, loads, runs and unloads.

    Being one call, it leaves nothing behind at whatever moment we are killed. It fails with `badarg`
    while another visit holds the lock.
    """
    steps = [
        ("ets", "new", [Atom("ddbridge"), [Atom("named_table"), Atom("public"), (Atom("read_concurrency"), True)]]),
        *(("code", "soft_purge", [name]) for name in modules),
        ("code", "atomic_load", [_loadable(modules)]),
        (_GUEST, "run", [watcher, list(modules)]),
        ("code", "delete", [_GUEST]),
        ("code", "soft_purge", [_GUEST]),
    ]
    columns = [[Atom(step[0]) for step in steps], [Atom(step[1]) for step in steps], [step[2] for step in steps]]
    return "lists", "zipwith3", [Export("erlang", "apply", 3), *columns]


async def modules_for(node: str, rpc: Rpc) -> Modules:
    """Bytecode that `node` can load."""
    release = bytes(await rpc("erlang", "system_info", Atom("otp_release"))).decode()
    if release.isdecimal() and int(release) < 25:
        raise BridgeError(f"{node} runs OTP {release}; ddbridge needs OTP 25 or later")
    modules = await bytecode.from_this_host()
    if modules and (await rpc("code", "prepare_loading", _loadable(modules)))[0] == "ok":
        return modules
    try:
        return await bytecode.from_node(rpc)
    except (RemoteError, ValueError, TypeError):
        have = f"OTP {release} cannot load this installation's agent" if modules else "this installation has no agent"
        raise BridgeError(
            f"cannot load into {node}: {have}, and the node has no compiler; "
            "install a ddbridge wheel that was built with OTP 25"
        ) from None


def _loadable(modules: Modules) -> list[Term]:
    return [(name, [*b"ddbridge"], code) for name, code in modules.items()]
