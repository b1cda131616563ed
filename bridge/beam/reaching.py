"""From the names and settings that a user gives to a check of live nodes."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from bridge.beam.channel import DirectChannel
from bridge.beam.checking import check_nodes
from bridge.beam.cluster import names_of
from bridge.dist.cookie import find_cookie
from bridge.dist.settings import Network
from bridge.model.events import Cycle
from bridge.survey.verdict import CheckResult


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
