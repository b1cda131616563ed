"""Drives the shop into its deadlock, and judges what the monitors report.

The status is 0 if exactly what was expected was reported, 1 if not, and 2 if the shop could not be driven.
If SCENARIO_FILE is set, `ddbridge run` runs that file on the shop's nodes instead, with RUN_OPTIONS.
"""

from __future__ import annotations

import asyncio
import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from bridge import Atom, BridgeError, CallTimeout, Exit, Node
from bridge.term import Term

Event = dict[str, Any]  # docs/events.md lists the fields.

EXPECTED = [
    ("Elixir.Orders", "orders@orders", "elixir"),
    ("stock", "stock@stock", "erlang"),
    ("pricing", "pricing@pricing", "python"),
    ("loyalty", "loyalty@loyalty", "python"),
]
NODES = [node for _, node, _ in EXPECTED]
REPORTS = {"orders-monitor": Path("/reports/orders.jsonl"), "stock-monitor": Path("/reports/stock.jsonl")}
CUSTOMERS = [b"ada", b"grace", b"joe", b"robert", b"mike"]
PATIENCE_SECONDS = 30.0  # An order or a report takes under a second, unless the machine is overloaded.
FINDINGS = ("deadlock", "suspected", "stalled", "uninspected", "warning")


class Monitors:
    """The deadlocks that each monitor reports from now on."""

    def __init__(self) -> None:
        self._earlier = {name: len(self._read(path)) for name, path in REPORTS.items()}

    def reports(self) -> dict[str, list[Event]]:
        return {name: self._read(path)[self._earlier[name] :] for name, path in REPORTS.items()}

    async def wait_for_all(self) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE_SECONDS):
                while not all(self.reports().values()):
                    await asyncio.sleep(0.05)

    @staticmethod
    def _read(path: Path) -> list[Event]:
        return events_in(path.read_text()) if path.exists() else []


def events_in(text: str) -> list[Event]:
    """The findings among the JSON lines of `text`. A last line that is still being written is left out."""
    events = map(json.loads, text.split("\n")[:-1])
    return [event for event in events if event["event"] in FINDINGS]


def check(output_format: str) -> str:
    """What `ddbridge check` prints about the shop."""
    done = subprocess.run(["ddbridge", "check", *NODES, "--format", output_format], capture_output=True, text=True)
    if done.returncode not in (0, 1):
        raise BridgeError(f"ddbridge check gave no verdict: {done.stderr.strip() or done.stdout.strip()}")
    return done.stdout


def is_expected(event: Event) -> bool:
    if event["event"] != "deadlock":
        return False
    cycle = [(member["name"], member["node"], member["language"]) for member in event["cycle"]]
    return any(cycle[n:] + cycle[:n] == EXPECTED for n in range(len(cycle)))


def faults(seen: dict[str, list[Event]], *, deadlock: bool) -> list[str]:
    """How the reports of each observer differ from the one deadlock, or from none."""
    found = []
    for observer, events in seen.items():
        wrong = [event for event in events if not (deadlock and is_expected(event))]
        found += [f"{observer} reported what was not expected:\n{json.dumps(event)}" for event in wrong]
        if deadlock and (count := len(events) - len(wrong)) != 1:
            found.append(f"{observer} reported the expected cycle {count} times")
    if len({event["id"] for events in seen.values() for event in events if event["event"] == "deadlock"}) > 1:
        found.append("the reports do not have the same id")
    return found


async def order(node: Node, customer: bytes, item: str, timeout: float | None = PATIENCE_SECONDS) -> Term:
    return await node.rpc("orders@orders", "Elixir.Orders", "place", [customer, Atom(item), 1], timeout)


async def trade(node: Node, customers: Sequence[bytes]) -> None:
    """Makes every call that the deadlock consists of, but never all at once."""
    try:
        prices = {}
        for customer in customers:
            basket = (Atom("quote"), customer, Atom("tea"), 1)
            prices[customer] = await node.call(("pricing", "pricing@pricing"), basket, PATIENCE_SECONDS)
        buyers = [*customers] * 10
        paid = await asyncio.gather(*(order(node, customer, "tea") for customer in buyers))
    except CallTimeout:
        raise BridgeError("the shop does not answer; if an earlier run deadlocked it, restart `orders`") from None
    except Exit as error:
        raise BridgeError(f"the shop failed: {error}") from None
    for customer, price in zip(buyers, paid, strict=True):
        if price != prices[customer] or price[0] != "ok":
            raise BridgeError(f"{customer.decode()} was quoted {prices[customer]}, and the order gave {price}")
    print(f"{len(customers)} customers looked at their baskets and placed {len(paid)} orders. All were served.")


async def drive(*, deadlock: bool) -> int:
    monitors, host = Monitors(), socket.gethostname()
    async with Node(f"customers@{host}") as node:
        await trade(node, CUSTOMERS)
        if deadlock:
            print("A new customer buys a teapot with one click, without a look at the basket.\n")
            purchase = asyncio.create_task(order(node, f"visitor-{host}".encode(), "teapot", None))
            await monitors.wait_for_all()
            purchase.cancel()
            await asyncio.gather(purchase, return_exceptions=True)
    # The reports are read before `check` runs, since it sees every node and would tell the monitors what they missed.
    unaided = monitors.reports()
    if deadlock:
        print(check("text"))
    standing = events_in(check("json"))
    seen = {**monitors.reports(), "ddbridge check": standing}
    if problems := dict.fromkeys([*faults(unaided, deadlock=deadlock), *faults(seen, deadlock=deadlock)]):
        print(*(f"FAILED: {problem}" for problem in problems), sep="\n")
        return 1
    print(f"OK: {', '.join(seen)} each found {'exactly the expected cycle' if deadlock else 'no deadlock'}.")
    return 0


@click.command(help=__doc__, context_settings={"ignore_unknown_options": True})
@click.option("--healthy", is_flag=True, help="Leave out the order that deadlocks, and expect no report.")
@click.argument("run_options", nargs=-1, type=click.UNPROCESSED)
def main(healthy: bool, run_options: tuple[str, ...]) -> None:
    if file := os.environ.get("SCENARIO_FILE"):
        if healthy:
            raise click.UsageError("--healthy is for the shop's own scenario; unset DDBRIDGE_SCENARIO")
        if not os.path.isfile(file):
            raise click.UsageError("DDBRIDGE_SCENARIO names no file; give its absolute path")
        os.execvp("ddbridge", ["ddbridge", "run", file, *(f"--node={node}" for node in NODES), *run_options])
    if run_options:
        raise click.UsageError(f"{run_options[0]} needs a scenario file; set DDBRIDGE_SCENARIO")
    # As process 1 of its container, this program would ignore SIGTERM unless it had a handler.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(asyncio.run(drive(deadlock=not healthy)))
    except (BridgeError, OSError, KeyboardInterrupt) as error:
        print(f"drive.py: {str(error) or 'interrupted'}", file=sys.stderr)
    except Exception:  # Python's own status would be 1, which here means a wrong report.
        traceback.print_exc()
    sys.exit(2)


if __name__ == "__main__":
    main()
