"""Quotes a price: the list price, less the customer's discount."""

from bridge import Atom, Caller, CallError, GenServer
from bridge.term import Term

LOYALTY = ("loyalty", "loyalty@loyalty")
CENTS = {"tea": 450, "teapot": 2400, "kettle": 5900}


class Pricing(GenServer):
    async def handle_call(self, request: Term, caller: Caller) -> Term:
        match request:
            case ("quote", customer, item, int(count)) if item in CENTS:
                percent = await self.discount(customer)
                return Atom("ok"), CENTS[item] * count * (100 - percent) // 100
        return Atom("error"), Atom("not_for_sale")

    async def discount(self, customer: Term) -> int:
        try:
            return int(await self.call(LOYALTY, (Atom("discount"), customer), timeout=None))
        except CallError:
            return 0  # A sale at the list price is better than none.
