"""Addresses that a registry on a BEAM node must turn into a pid: global names and via names."""

from __future__ import annotations

from typing import NamedTuple, TypeGuard

from bridge.dist.calls import Rpc
from bridge.dist.process import Address, Process, locate
from bridge.dist.settings import node_name
from bridge.term import Atom, Pid, Term

_GLOBAL, _VIA = Atom("global"), Atom("via")


class RegistryName(NamedTuple):
    """A name that `module:whereis_name/1` knows. Without `node`, any connected BEAM node may be asked."""

    module: Atom
    key: Term
    node: Atom | None = None

    @property
    def term(self) -> Term:
        """The address as Erlang writes it."""
        return (_GLOBAL, self.key) if self.module == _GLOBAL else (_VIA, self.module, self.key)

    async def look_up(self, asker: Process, node: Atom, timeout: float | None) -> Pid | None:
        """The pid that has this name, as `node` sees it. Raises `CallError` or `RemoteError`."""
        found = await Rpc(asker, node, (self.module, "whereis_name", [self.key]), timeout).outcome()
        return found if isinstance(found, Pid) else None


def is_global(address: object) -> TypeGuard[tuple[Term, Term]]:
    return type(address) is tuple and len(address) == 2 and address[0] == _GLOBAL


def global_name(key: Term) -> RegistryName:
    return RegistryName(_GLOBAL, _text_as_atom(key))


def registry_name(address: object) -> RegistryName | None:
    """The meaning of `("global", key)` or `("via", module, key)`, each alone or as `(name, node)`."""
    if not isinstance(address, tuple):
        return None
    match address:
        case ("global", key):
            return global_name(key)
        case ("via", "Elixir.Registry" as module, tuple([registry, *rest])):
            return RegistryName(Atom(module), (_text_as_atom(registry), *rest))
        case ("via", str() as module, key):
            return RegistryName(Atom(module), _text_as_atom(key))
        case (tuple() as inner, str() as node) if name := registry_name(inner):
            return name._replace(node=node_name(node))
    return None


def address_term(address: Address, own_node: Atom) -> Term:
    """Any address as Erlang writes it, which is how the reason of a failed call shows it."""
    if name := registry_name(address):
        return name.term
    node, target = locate(address, own_node)
    return target if isinstance(address, Pid | str) else (target, node)


def _text_as_atom(key: Term) -> Term:
    """Text means an atom here, as in every other address. Use bytes for a name that is a binary."""
    return Atom(key) if isinstance(key, str) else key
