"""`ddbridge attach`."""

from __future__ import annotations

import asyncio
import contextlib
import logging
from pathlib import Path
from typing import Any

import click

from bridge.beam.cluster import DEFAULT_BUDGET
from bridge.beam.watcher import Watcher, statistics_of
from bridge.cli import options, running
from bridge.cli.output import Output
from bridge.cli.status import status_line
from bridge.model.errors import BridgeError
from bridge.model.events import Event


@click.command()
@click.argument("nodes", nargs=-1, metavar="[NODE]...")
@options.follow
@options.own_name
@click.option("--proxy", multiple=True, metavar="NAME", help="Proxy this registered gen_server. Repeatable.")
@options.probe_delay()
@click.option(
    "--long-wait",
    type=click.FloatRange(0, min_open=True),
    metavar="SECONDS",
    help="Also report waits that last this long, once each, and their end.",
)
@click.option(
    "--budget",
    type=click.FloatRange(0, 100, min_open=True),
    default=DEFAULT_BUDGET * 100,
    show_default=True,
    metavar="PERCENT",
    help="How much of one scheduler the search for waiters may use on each node.",
)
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
    long_wait: float | None,
    budget: float,
    output_format: str,
    report: Path | None,
    metrics: str | None,
    on_deadlock: str | None,
    **connection: Any,
) -> None:
    """Report deadlocks as they form, until stopped.

    With no NODE, watch the nodes that this host's EPMD lists.

    \b
    Example:
      ddbridge attach shop@db1 --metrics 9465 --format json >> events.jsonl
    """

    async def work() -> int:
        output = Output(output_format, report, " ".join(["ddbridge attach", *nodes]))
        cookie, network = options.reach(connection)
        watcher = Watcher(
            nodes,
            cookie,
            follow=follow,
            proxy=proxy,
            probe_delay=probe_delay,
            network=network,
            long_wait=long_wait,
            budget=budget / 100,
        )
        events: asyncio.Queue[Event] = asyncio.Queue()
        watcher.subscribe(events.put_nowait)
        async with contextlib.AsyncExitStack() as stack:
            if metrics is not None:
                from bridge.report.metrics import Metrics

                server = stack.enter_context(contextlib.closing(Metrics(metrics)))
                server.statistics = lambda: statistics_of(watcher)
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
