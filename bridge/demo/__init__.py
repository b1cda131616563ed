"""The demo: an Erlang service and a Python service that call each other into a deadlock."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from pathlib import Path

from bridge.beam.local import LOOPBACK, Sandbox
from bridge.checking import check
from bridge.demo.pricing import Pricing
from bridge.hosting.node import Node
from bridge.model.errors import BridgeError, CallTimeout
from bridge.model.events import Deadlock
from bridge.term import Atom

_HANG_SECONDS = 0.3  # The deadlock has formed well within this time, so the demo then stops waiting for the order.


async def run_demo(say: Callable[[str], None]) -> Deadlock:
    """Causes the deadlock on private nodes, tells each step through `say`, and returns what `check` finds."""
    async with Sandbox() as sandbox, Node(f"py@{LOOPBACK}", sandbox.cookie, network=sandbox.network) as python:
        say("Starting an Erlang node with the gen_server stock, and a Python node with the service pricing.")
        shop = (await sandbox.start_beam("shop", await sandbox.compile([Path(__file__).parent]))).name
        await python.start(Pricing(), name="pricing")
        await python.rpc(shop, "stock", "start", [python.name])

        _, price = await python.rpc(shop, "stock", "order", [Atom("paperback")])
        say(f"Ordering a paperback: stock asks pricing, which answers {price}.")
        say("Ordering a first edition: pricing asks stock how many are left, and the order hangs.")
        with contextlib.suppress(CallTimeout):
            await python.rpc(shop, "stock", "order", [Atom("first_edition")], timeout=_HANG_SECONDS)

        say(f"\n$ ddbridge check {shop}\n")
        result = await check(shop, sandbox.cookie, network=sandbox.network)
        if not result.deadlocks:
            raise BridgeError("the demo's deadlock was not found")
        return result.deadlocks[0]
