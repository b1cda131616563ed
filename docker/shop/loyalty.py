"""Gives regular customers a discount. The shop's bug is here.

A discount is worked out when it is first asked for, which is nearly always for a look at the basket.
If it is first asked for by an order, `Orders` is busy with that very order, and cannot answer.
"""

from bridge import Atom, Caller, GenServer
from bridge.term import Term

ORDERS = ("Elixir.Orders", "orders@orders")
WELCOME_PERCENT, MOST_PERCENT, CENTS_FOR_A_PERCENT = 5, 20, 10_000


class Loyalty(GenServer):
    async def init(self) -> None:
        self.percent: dict[Term, int] = {Atom("guest"): 0}

    async def handle_call(self, request: Term, caller: Caller) -> Term:
        match request:
            case ("discount", customer):
                if customer not in self.percent:
                    spent = await self.call(ORDERS, (Atom("spent"), customer), timeout=None)
                    self.percent[customer] = min(WELCOME_PERCENT + spent // CENTS_FOR_A_PERCENT, MOST_PERCENT)
                return self.percent[customer]
        return await super().handle_call(request, caller)
