"""From the names and settings that a user gives to the nodes that are meant, and to a check of them."""

from __future__ import annotations

import dataclasses
import re
import socket
import time
from collections import Counter
from collections.abc import Callable, Sequence

from bridge.beam.channel import DirectChannel
from bridge.beam.checking import check_nodes
from bridge.beam.ways import with_advice
from bridge.dist import discovery, epmd
from bridge.dist.cookie import find_cookie
from bridge.dist.settings import Network, node_name, split_name
from bridge.model.errors import BridgeError, ConnectError
from bridge.model.events import Cycle
from bridge.survey.verdict import CheckResult
from bridge.term import Atom

# The short-lived nodes of Elixir's and relx's release scripts, of rabbitmqctl and ejabberdctl, and of ddbridge itself.
_HELPER = re.compile(r"(rem|rpc|ctl|debug|ping)-[0-9a-f]+-|remsh|rabbitmqcli-|ddbridge_|[^@]*_maint_")
_NO_DISTRIBUTION = (
    "A node that was started without -name or -sname has no distribution: run its command under "
    "`ddbridge exec -- COMMAND`, or have it write a crash dump with `kill -USR1 PID`, which ends it, "
    "and run `ddbridge check erl_crash.dump`"
)


@dataclasses.dataclass(frozen=True)
class Targets:
    """The nodes to inspect, by their full names. With `listed`, they are what EPMD lists, and the user named none."""

    nodes: list[Atom]
    cookie: str = dataclasses.field(repr=False)
    network: Network
    listed: bool = False

    def new_channel(self, node: Atom) -> DirectChannel:
        is_helper = self.listed and node in self.nodes and bool(_HELPER.match(node))
        return DirectChannel(node, self.cookie, self.network, is_helper=is_helper)

    async def explain(self, error: BridgeError) -> BridgeError:
        """Adds advice to the failure to reach any node, if they should be on this host and its EPMD lists none."""
        is_local = all(map(_names_this_host, self.nodes))
        if isinstance(error, ConnectError) and is_local and await _lists_nothing(self.network):
            return ConnectError(f"{error}{' ' if str(error).endswith('?') else '. '}{_NO_DISTRIBUTION}")
        return error


def as_names(nodes: str | Sequence[str]) -> list[str]:
    """Raises `ConfigError` for a malformed name."""
    names = [nodes] if isinstance(nodes, str) else list(nodes)
    for name in names:
        node_name(name)
    return names


async def find_targets(names: Sequence[str], cookie: str | None, network: Network | None) -> Targets:
    """No names mean this host's nodes, and a bare name means the one of this host. Raises `BridgeError`.

    The cookie is looked for last, since a host whose nodes have no distribution often has no cookie either.
    """
    network, began = network or Network(), time.monotonic()
    found = await (discovery.complete_names(names, network) if names else discovery.local_nodes(network))
    are_bare = not any("@" in name for name in names)
    if not found.nodes or (are_bare and await _lists_nothing(found.network)):
        raise ConnectError(_no_nodes(network))
    if found.failures.keys() >= set(found.nodes):
        raise with_advice(found.failures[found.nodes[0]], began, network)
    found = _with_guessed_hosts(found)
    return Targets(found.nodes, find_cookie(cookie), found.network, listed=not names)


async def check_live(
    nodes: str | Sequence[str],
    cookie: str | None,
    *,
    follow: bool,
    network: Network | None,
    thorough: bool,
    on_proved: Callable[[Cycle], None] | None = None,
) -> CheckResult:
    targets = await find_targets(as_names(nodes), cookie, network)
    try:
        return await check_nodes(
            targets.nodes, targets.new_channel, follow=follow, thorough=thorough, on_proved=on_proved
        )
    except ConnectError as error:
        raise await targets.explain(error) from None


async def _lists_nothing(network: Network) -> bool:
    """Whether only EPMD could know of a local node, and it knows of none."""
    if not network.epmd or network.peer_ports or network.local_peers:
        return False
    return not await epmd.local_names(network.epmd_port, network.limits.setup_seconds)


def _no_nodes(network: Network) -> str:
    if not network.epmd:
        return f"no node answers on port {network.port or network.dist_port} of this host; name one as name@host"
    return f"no node is registered with this host's EPMD (port {network.epmd_port}). {_NO_DISTRIBUTION}"


def _names_this_host(node: str) -> bool:
    own = socket.gethostname()
    return split_name(node)[1] in {*epmd.LOOPBACKS, "localhost", own, own.partition(".")[0]}


def _with_guessed_hosts(found: discovery.Discovered) -> discovery.Discovered:
    """Gives a node that did not reveal its name the host of most other local nodes, so that a peer may know it.

    The host of a remote node would not do, since a namesake may run there.
    """
    local = found.network.local_peers
    others = [node for node in found.nodes if node not in found.failures]
    hosts = Counter(split_name(node)[1] for node in others if node in local or _names_this_host(node))
    if not (found.failures and hosts):
        return found
    guesses = {node: Atom(f"{split_name(node)[0]}@{hosts.most_common(1)[0][0]}") for node in found.failures}
    addresses: dict[str, str] = {guess: local[node] for node, guess in guesses.items() if node in local}
    return found._replace(
        nodes=list(dict.fromkeys(guesses.get(node, node) for node in found.nodes)),
        network=dataclasses.replace(found.network, local_peers={**local, **addresses}),
    )
