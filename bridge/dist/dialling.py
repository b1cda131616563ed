"""Works out where to dial a node, and puts a failed attempt into words."""

from __future__ import annotations

import ssl
from collections.abc import AsyncGenerator

from bridge.dist import epmd
from bridge.dist.settings import Network, is_node_name
from bridge.model.errors import BridgeError, ConnectError, ProtocolError


async def ports_of(node: str, network: Network) -> AsyncGenerator[int, None]:
    """The ports on which to try `node`, in order. EPMD is asked only if the ports before it have failed."""
    if not is_node_name(node):  # A pid can name anything as its node.
        raise ConnectError(f"cannot reach {node[:80]!r}, which is no node name")
    if node in network.peer_ports or not network.epmd:
        port = network.peer_ports.get(node, network.port) or network.dist_port
        if not port:
            raise ConnectError(f"cannot reach {node}: EPMD is off and no port is given for it")
        yield port
        return
    if network.dist_port:
        yield network.dist_port
    yield await epmd.look_up(node, network.epmd_port, network.limits.setup_seconds, local=node in network.local_peers)


def dial_error(error: Exception, node: str, port: int, network: Network) -> ConnectError:
    """One line that says why the handshake with `node` on `port` ended in `error`, and what to check."""
    match error:
        case ConnectError():
            return error
        case ProtocolError():
            return ConnectError(f"cannot talk to {node}: {error}")
        case BridgeError():
            return ConnectError(str(error))
        case TimeoutError():
            causes = "is it frozen, or does it run without TLS?" if network.tls else "is it frozen?"
            seconds = network.limits.setup_seconds
            return ConnectError(f"{node} did not finish the handshake within {seconds:g} s; {causes}")
        case EOFError():
            advice = "check that it trusts our certificate" if network.tls else "does it use TLS?"
            return ConnectError(f"{node} hung up during the handshake; {advice}")
        case ssl.SSLError():
            why = getattr(error, "verify_message", None) or str(error.reason).lower().replace("_", " ")
            return ConnectError(f"TLS with {node} failed: {why}")
    why = epmd.describe_os_error(error) if isinstance(error, OSError) else "bad host name"
    hint = "; does it use TLS?" if network.tls else ""
    return ConnectError(f"cannot reach {node} on its distribution port {port}: {why or 'it hung up'}{hint}")
