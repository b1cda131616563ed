"""`check`: the deadlocks that stand now."""

from __future__ import annotations

from collections.abc import Sequence

from bridge.beam.reaching import check_live
from bridge.dist.settings import Network
from bridge.survey.verdict import CheckResult


async def check(
    nodes: str | Sequence[str] = (),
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
