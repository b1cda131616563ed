"""`check`: the deadlocks that stand now."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from bridge.beam.channel import DirectChannel
from bridge.beam.checking import check_nodes
from bridge.beam.cluster import names_of
from bridge.dist.cookie import find_cookie
from bridge.dist.settings import Network
from bridge.model.events import Cycle
from bridge.survey.verdict import CheckResult


async def check(
    nodes: str | Sequence[str],
    cookie: str | None = None,
    *,
    follow: bool = True,
    network: Network | None = None,
    thorough: bool = False,
) -> CheckResult:
    """Inspects `nodes` and, with `follow`, their cluster. Raises `BridgeError` if none of them can be.

    With `thorough`, the candidates of a cycle are read even where that is costly for their node.
    """
    return await check_live(nodes, cookie, follow=follow, network=network, thorough=thorough)


async def check_live(
    nodes: str | Sequence[str],
    cookie: str | None,
    *,
    follow: bool,
    network: Network | None,
    thorough: bool,
    on_proved: Callable[[Cycle], None] | None = None,
) -> CheckResult:
    named, secret, settings = names_of(nodes), find_cookie(cookie), network or Network()
    return await check_nodes(
        named, lambda node: DirectChannel(node, secret, settings), follow=follow, thorough=thorough, on_proved=on_proved
    )
