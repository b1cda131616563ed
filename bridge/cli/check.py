"""`ddbridge check`."""

from __future__ import annotations

import asyncio
from pathlib import Path
from typing import Any

import click

from bridge.beam import checking
from bridge.cli import options, running
from bridge.cli.output import Output
from bridge.model.errors import BridgeError
from bridge.model.events import Attached, Suspected, Uninspected
from bridge.report.wording import printable


@click.command()
@click.argument("nodes", nargs=-1, required=True, metavar="NODE...")
@options.follow
@options.output_format
@options.report
@options.timeout("Give up after this long.")
@options.connection
def check(
    nodes: tuple[str, ...], follow: bool, output_format: str, report: Path | None, timeout: float, **connection: Any
) -> None:
    """Report the deadlocks that stand now, then leave.

    The status is 0 for none, 1 for a deadlock, and 2 if a node could not be inspected.

    \b
    Example:
      ddbridge check shop@db1 --cookie-file /etc/shop/cookie --report hang.html
    """

    async def work() -> int:
        output = Output(output_format, report, f"ddbridge check {' '.join(nodes)}")
        cookie, network = options.reach(connection)
        try:
            result = await asyncio.wait_for(checking.check(nodes, cookie, follow=follow, network=network), timeout)
        except TimeoutError:
            raise BridgeError(f"no verdict within {timeout:g} s; a node may be frozen, or raise --timeout") from None
        output.keep(Attached(nodes=result.nodes))
        for event in result.events:
            output.add(event)
        output.write_page()
        if result.deadlocks:
            return 1
        confirmed = "confirmed " * any(isinstance(event, Suspected) for event in result.events)
        output.say(printable(f"No {confirmed}deadlock on {', '.join(result.nodes)}.", 2000))
        if not result.complete:
            raise BridgeError(next(event.reason for event in result.events if isinstance(event, Uninspected)))
        return 0

    running.run(work())
