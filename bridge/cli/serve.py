"""`ddbridge serve`."""

from __future__ import annotations

import logging
from typing import Any

import click

from bridge.cli import options, running
from bridge.cli.output import Output
from bridge.dist.settings import node_name
from bridge.hosting.node import Node
from bridge.hosting.serving import Served, load_service, serve_all
from bridge.model.errors import ConfigError


@click.command()
@click.argument("services", nargs=-1, required=True, metavar="MODULE:CLASS...")
@click.option(
    "--name",
    "names",
    multiple=True,
    metavar="NAME",
    help="One for each class, in order; global:NAME for a global one. By default the class in snake_case.",
)
@click.option("--node", metavar="NAME@HOST", help="This node's name. By default the first NAME, at 127.0.0.1.")
@click.option("--connect", multiple=True, metavar="NODE", help="Keep a connection to this node. Repeatable.")
@click.option("--listen", metavar="ADDRESS", help="Listen here, rather than on the address of the node's name.")
@click.option("--listen-port", type=options.PORT, metavar="PORT", help="Listen on this port, rather than a free one.")
@options.probe_delay()
@options.output_format
@options.connection
def serve(
    services: tuple[str, ...],
    names: tuple[str, ...],
    node: str | None,
    connect: tuple[str, ...],
    listen: str | None,
    listen_port: int | None,
    probe_delay: float,
    output_format: str,
    **connection: Any,
) -> None:
    """Host Python services as a node, and report their deadlocks.

    MODULE is importable from here, or the path of a .py file. A service that crashes is started again.

    \b
    Example:
      ddbridge serve pricing:Pricing --name pricing --node py@127.0.0.1
    """

    async def work() -> int:
        own_name, service_names = node, list(names)
        if not node and len(names) == 1 and "@" in names[0]:  # As in `erl -name`.
            own_name = service_names.pop()
        if len(service_names) > len(services):
            raise ConfigError("there are more --name options than classes")
        service_names += [""] * len(services)
        served = [Served.of(load_service(spec), name) for spec, name in zip(services, service_names, strict=False)]
        settings: dict[str, Any] = {"listen": listen, **({"port": listen_port} if listen_port else {})}
        cookie, network = options.reach(connection, peers=[*map(node_name, connect)], **settings)
        output = Output(output_format)
        logging.getLogger("bridge.deadlock").disabled = True  # The events are printed.
        own_name = own_name or f"{served[0].name}@127.0.0.1"
        async with Node(own_name, cookie, probe_delay=probe_delay, network=network) as host:
            host.subscribe(output.add)
            banner = f"Serving {', '.join(each.name for each in served)} on {host.name}"
            await serve_all(host, served, connect, lambda: click.echo(banner, err=True))
        return 0

    running.run(work(), stopped=0)
