"""The look at a test's nodes when the test ends, for a deadlock that is too young to have been reported."""

from __future__ import annotations

import asyncio
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from bridge import BridgeError, Deadlock, Network, check
from bridge.testing.nodes import BeamNode, PythonNode

# A look takes milliseconds, or a few seconds if there are long waits. This limit is for a node that is stuck.
_LOOK_SECONDS = 15.0
# A node that the test told to stop closes its connections some time before its OS process ends.
_EXIT_SECONDS = 2.0


class Access(NamedTuple):
    """The arguments with which a node is inspected."""

    cookie: str | None
    network: Network
    follow: bool


class Watched(NamedTuple):
    node: BeamNode | PythonNode
    access: Access


async def standing_deadlocks(watched: Sequence[Watched]) -> list[Deadlock]:
    """Checks the nodes that still run. Those with the same access are checked together, as a cycle may span them."""
    running = [each for each in watched if not await each.node._is_stopped()]
    found: list[Deadlock] = []
    while running:
        access = running[0].access
        found += await _look_at([each.node for each in running if each.access == access], access)
        running = [each for each in running if each.access != access]
    return found


async def _look_at(nodes: Sequence[BeamNode | PythonNode], access: Access) -> list[Deadlock]:
    """Warns of a running node that could not be inspected, since the test then passes with less proof."""
    inspected: Sequence[str] = ()
    deadlocks: list[Deadlock] = []
    try:
        async with asyncio.timeout(_LOOK_SECONDS):
            names = [node.name for node in nodes]
            result = await check(names, access.cookie, follow=access.follow, network=access.network)
        inspected, deadlocks, reason = result.nodes, result.deadlocks, "it could not be reached"
    except (BridgeError, TimeoutError) as error:
        reason = str(error) or f"no answer came within {_LOOK_SECONDS:g} s"
    for node in nodes:
        if node.name not in inspected and not await node._is_stopped(_EXIT_SECONDS):
            warnings.warn(f"ddbridge could not take a last look at {node.name}: {reason}", stacklevel=1)
    return deadlocks
