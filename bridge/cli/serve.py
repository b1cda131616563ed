"""The command `ddbridge serve`, which hosts a user's service classes as a node."""

from __future__ import annotations

import functools
import logging
from typing import Any

import click

from bridge.cli import options, running
from bridge.cli.output import Output
from bridge.dist.settings import node_name
from bridge.hosting import port
from bridge.hosting.node import Node
from bridge.hosting.serving import Served, load_service, serve_all
from bridge.model.errors import ConfigError
from bridge.term.dialect import DIALECTS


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
@click.option(
    "--dialect",
    type=click.Choice(list(DIALECTS)),
    default="erlang",
    show_default=True,
    help="With elixir, None is the atom nil in both directions, and not undefined.",
)
@click.option(
    "--exit-with-stdin", is_flag=True, help="Stop when standard input closes, as the program of a port should."
)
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
    dialect: str,
    exit_with_stdin: bool,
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
        if exit_with_stdin:
            port.stop_with_stdin()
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
        new_node = functools.partial(Node, own_name, cookie, probe_delay=probe_delay, network=network, dialect=dialect)
        async with port.after_predecessor(new_node) if exit_with_stdin else new_node() as host:
            host.subscribe(output.add)
            banner = f"Serving {', '.join(each.name for each in served)} on {host.name}"
            await serve_all(host, served, connect, lambda: click.echo(banner, err=True))
        return 0

    running.run(work(), stopped=0)
