"""Opens the nodes on which scenarios run, and decides which of them hosts each service.

The runner always has a Python node of its own, where the sessions live. The others are the nodes that the user names,
or else a private BEAM node if one is needed.
"""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import itertools
import secrets
import socket
from collections.abc import AsyncIterator, Collection, Iterable
from dataclasses import dataclass

from bridge.beam.local import LOOPBACK, Sandbox
from bridge.beam.toolchain import find_tool
from bridge.dist.settings import Network, node_name, split_name
from bridge.hosting.node import Node
from bridge.model.errors import ConfigError
from bridge.scenario import service_host
from bridge.scenario.model import Pin, Scenario
from bridge.scenario.monitoring import Monitoring
from bridge.scenario.nodes import ScenarioNode
from bridge.term import Atom

PLACES = ("python", "beam", "mixed")
# Each name that the runner takes stays an atom on the nodes that it uses, so it chooses among only this many.
_OWN_NAMES = 16


@dataclass(frozen=True, kw_only=True)
class Setup:
    """The options that choose the nodes and their monitors.

    Without `place`, services go to all of `nodes`, or else to Python. `cookie` and `network` are for `nodes`.
    """

    place: str | None = None
    monitored: bool = True
    probe_delay: float = 0.0
    nodes: tuple[str, ...] = ()
    name: str | None = None
    cookie: str | None = dataclasses.field(default=None, repr=False)
    network: Network | None = None


class Placement:
    """The open nodes. `own` is the runner's node, and `nodes` begins with the handle on it."""

    def __init__(self, setup: Setup, own: Node, others: Iterable[Atom]) -> None:
        self.setup = setup
        self.own = own
        self.nodes = [ScenarioNode(own, name) for name in (own.name, *others)]
        self.monitoring = Monitoring(own)

    def assign(self, scenario: Scenario) -> dict[int, ScenarioNode]:
        """Chooses a node for each actor, except for spawned services, which start beside their parents."""
        own, *others = self.nodes
        pools: dict[str, list[ScenarioNode]] = {node.name: [node] for node in others}
        pools["beam"] = [node for node in others if node.runtime == "beam"]
        pools["python"] = [node for node in others if node.runtime == "python"] or [own]
        pools["any"] = others if self.setup.nodes else [own]
        turns = {where: itertools.cycle(nodes) for where, nodes in pools.items()}
        homes = dict.fromkeys(scenario.sessions, own)
        for position, (_, service) in enumerate(sorted(scenario.services.items())):
            where = ("python", "beam")[position % 2] if self.setup.place == "mixed" else self.setup.place or "any"
            pin = scenario.pins.get(service)
            if not (node := next(turns[pin.where if pin else where], None)):
                asked = f"{pin.origin()}: beam" if pin else f"--place {self.setup.place}"
                raise ConfigError(f"{asked} needs a BEAM node, and no --node is one")
            homes.update(dict.fromkeys(scenario.with_workers(service), node))
        return homes


@contextlib.asynccontextmanager
async def open_placement(setup: Setup, pins: Collection[Pin] = ()) -> AsyncIterator[Placement]:
    """Starts or connects to the nodes, and leaves them as they were at the end. Raises `BridgeError`."""
    named = list(dict.fromkeys(map(node_name, setup.nodes)))
    for pin in pins:
        if "@" in pin.where and pin.where not in named:  # A file alone must not make the runner dial a host.
            raise ConfigError(f"{pin.origin()}: expected a node that --node names, found {pin.where}")
    async with contextlib.AsyncExitStack() as exits:
        if named:
            cookie, network = setup.cookie, setup.network or Network()
        elif setup.place in ("beam", "mixed") or any(pin.where == "beam" for pin in pins):
            try:
                find_tool("erl")
            except ConfigError as error:
                raise ConfigError(f"{error}, or keep to --place python") from None
            sandbox = await exits.enter_async_context(Sandbox())
            cookie, network = sandbox.cookie, sandbox.network
            named = [Atom((await sandbox.start_beam("ddbridge_beam")).name)]
        else:
            cookie, network = secrets.token_hex(16), Network(epmd=False)
        own = await _own_node(exits, setup, named, cookie, network)
        await own.start(service_host.ScenarioStage(), service_host.NAME)
        placement = Placement(setup, own, named)
        exits.push_async_callback(lambda: asyncio.gather(*(node.close() for node in placement.nodes)))
        for node in placement.nodes:
            await node.open()
        await _connect_pairs(placement.nodes[1:])
        if named and setup.monitored:
            await exits.enter_async_context(placement.monitoring.watch(named, cookie, network, setup.probe_delay))
        yield placement


async def _own_node(
    exits: contextlib.AsyncExitStack, setup: Setup, named: list[Atom], cookie: str | None, network: Network
) -> Node:
    """Starts the runner's node. No other node dials it, so its name need not resolve, nor its port be reachable."""
    names: Iterable[str] = [setup.name] if setup.name else []
    if not names:
        network = dataclasses.replace(network, listen=LOOPBACK)
        host = LOOPBACK if all(split_name(each)[1] == LOOPBACK for each in named) else socket.gethostname()
        names = [f"ddbridge_run{number or ''}@{host}" for number in range(_OWN_NAMES)]
    failures = []
    for name in names:
        if name in named:
            raise ConfigError(f"{name} is a --node; give the runner another --name")
        try:
            return await exits.enter_async_context(Node(name, cookie, probe_delay=setup.probe_delay, network=network))
        except ConfigError as error:  # Another run on this host may have the name.
            failures.append(error)
    raise failures[0]


async def _connect_pairs(nodes: list[ScenarioNode]) -> None:
    """Connects each pair once. Python nodes dial, since a BEAM node dials only short names or only long ones."""
    nodes = sorted(nodes, key=lambda node: node.runtime == "beam")
    for position, node in enumerate(nodes):
        await node.ask((Atom("connect"), [other.name for other in nodes[position + 1 :]]))
