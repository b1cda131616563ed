"""The demo's Python service."""

from __future__ import annotations

from bridge.hosting.server import Caller, GenServer
from bridge.term import Atom, Term


class Pricing(GenServer):
    """Asks stock how many of a rare item are left. That deadlocks when stock is itself waiting for the price."""

    async def handle_call(self, request: Term, caller: Caller) -> Term:
        match request:
            case ("price", "first_edition" as item):
                left = await self.call(("stock", caller.pid.node), (Atom("count"), item), timeout=None)
                return 300 // left
        return 12
