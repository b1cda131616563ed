"""The options that several commands share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from bridge.dist.cookie import find_cookie
from bridge.dist.settings import Network, Tls
from bridge.hosting.node import DEFAULT_PROBE_DELAY
from bridge.model.errors import ConfigError

Command = TypeVar("Command", bound=Callable[..., Any])
PATH = click.Path(path_type=Path, readable=False)
PORT = click.IntRange(1, 65535)

output_format = click.option(
    "--format",
    "output_format",
    type=click.Choice(["text", "json"]),
    default="text",
    help="json prints one event a line.",
)
report = click.option("--report", type=PATH, metavar="FILE.html", help="Also write a self-contained page.")
follow = click.option(
    "--follow/--no-follow", default=True, help="Follow the cluster (default), or keep to the named nodes."
)
own_name = click.option(
    "--own-name", metavar="NAME@HOST", help="Dial under this node name, for nodes that use net_kernel:allow."
)


def probe_delay(default: float = DEFAULT_PROBE_DELAY) -> Callable[[Command], Command]:
    """`--probe-delay MS`, which the command gets in seconds."""
    return click.option(
        "--probe-delay",
        type=click.IntRange(0, 86_400_000),
        default=round(default * 1000),
        show_default=True,
        metavar="MS",
        callback=lambda _context, _option, value: value / 1000,
        help="Probe only waits that last this long; 0 is the paper's eager mode.",
    )


def timeout(description: str) -> Callable[[Command], Command]:
    seconds = click.FloatRange(0, min_open=True)
    return click.option("--timeout", type=seconds, default=60, show_default=True, metavar="SECONDS", help=description)


def connection(command: Command) -> Command:
    """The options that `reach` takes."""
    for option in (
        click.option("--tls-key", type=PATH, metavar="PEM", help="Our key, unless it is in --tls-cert."),
        click.option("--tls-cert", type=PATH, metavar="PEM", help="Our certificate, for inet_tls."),
        click.option("--tls-ca", type=PATH, metavar="PEM", help="The CA that signed the nodes' certificates."),
        click.option("--port", type=PORT, metavar="PORT", help="The nodes' distribution port, if there is no EPMD."),
        click.option("--cookie-file", type=PATH, metavar="FILE", help="A file that holds the cookie."),
        click.option("--cookie", help="The cookie. Other users can see it here; prefer DDBRIDGE_COOKIE."),
    ):
        command = option(command)
    return command


def reach(options: dict[str, Any], *, peers: Sequence[str] = (), **settings: Any) -> tuple[str | None, Network]:
    """The cookie and the network from the options of `connection`. With `peers`, `--port` is theirs alone.

    The cookie is None if no option gives it. Whoever needs it then looks in the environment and in Erlang's own file.
    """
    ca, cert, key, port = (options[name] for name in ("tls_ca", "tls_cert", "tls_key", "port"))
    if (ca or cert or key) and not (ca and cert):
        raise ConfigError("TLS needs both --tls-ca and --tls-cert")
    if port:
        settings = {"epmd": False, "port": port, **settings, "peer_ports": dict.fromkeys(peers, port)}
    network = Network(tls=Tls(ca=ca, cert=cert, key=key) if ca else None, own_name=options.get("own_name"), **settings)
    is_given = options["cookie"] is not None or options["cookie_file"] is not None
    return find_cookie(options["cookie"], options["cookie_file"]) if is_given else None, network
