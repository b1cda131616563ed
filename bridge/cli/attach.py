"""`ddbridge attach`."""

from __future__ import annotations

import asyncio
import contextlib
import logging
from pathlib import Path
from typing import Any

import click

from bridge.beam.watcher import Watcher
from bridge.cli import options, running
from bridge.cli.output import Output
from bridge.cli.status import status_line
from bridge.model.errors import BridgeError
from bridge.model.events import Event


@click.command()
@click.argument("nodes", nargs=-1, required=True, metavar="NODE...")
@options.follow
@click.option("--proxy", multiple=True, metavar="NAME", help="Proxy this registered gen_server. Repeatable.")
@options.probe_delay()
@options.output_format
@options.report
@click.option("--metrics", metavar="[HOST:]PORT", help="Serve Prometheus metrics, by default on loopback.")
@click.option("--on-deadlock", metavar="COMMAND", help="Run this for each deadlock, with the event on its input.")
@options.connection
def attach(
    nodes: tuple[str, ...],
    follow: bool,
    proxy: tuple[str, ...],
    probe_delay: float,
    output_format: str,
    report: Path | None,
    metrics: str | None,
    on_deadlock: str | None,
    **connection: Any,
) -> None:
    """Report deadlocks as they form, until stopped.

    \b
    Example:
      ddbridge attach shop@db1 --metrics 9465 --format json >> events.jsonl
    """

    async def work() -> int:
        output = Output(output_format, report, f"ddbridge attach {' '.join(nodes)}")
        cookie, network = options.reach(connection)
        watcher = Watcher(nodes, cookie, follow=follow, proxy=proxy, probe_delay=probe_delay, network=network)
        events: asyncio.Queue[Event] = asyncio.Queue()
        watcher.subscribe(events.put_nowait)
        async with contextlib.AsyncExitStack() as stack:
            if metrics is not None:
                from bridge.report.metrics import Metrics

                server = stack.enter_context(contextlib.closing(Metrics(metrics)))
                server.statistics = watcher._statistics
                watcher.subscribe(server.add)
            if on_deadlock is not None:
                from bridge.report.hook import Hook

                hook = Hook(on_deadlock)
                stack.push_async_callback(hook.close)
                watcher.subscribe(hook.add)
            await stack.enter_async_context(watcher)
            stack.callback(output.write_page)
            stack.enter_context(status_line(output, watcher))
            while True:
                # A reader that stalls must not stall the monitors.
                await asyncio.to_thread(_show, output, await events.get(), events.empty())

    running.run(work(), stopped=0)


def _show(output: Output, event: Event, is_last: bool) -> None:
    output.add(event)
    try:
        if is_last:
            output.write_page()
    except BridgeError as error:
        logging.getLogger("bridge.report").warning("%s", error)
