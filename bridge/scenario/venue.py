"""The nodes on which scenarios run: the runner's own, one that it starts, or those that the user names."""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import itertools
import secrets
import socket
from collections.abc import AsyncIterator, Callable, Collection, Iterable
from dataclasses import dataclass

from bridge.beam.local import LOOPBACK, Sandbox
from bridge.beam.toolchain import find_tool
from bridge.beam.watcher import Watcher
from bridge.dist.settings import Network, node_name, split_name
from bridge.hosting.node import Node
from bridge.model.errors import ConfigError
from bridge.scenario import stage
from bridge.scenario.guest import Guest
from bridge.scenario.model import Pin, Scenario
from bridge.term import Atom

PLACES = ("python", "beam", "mixed")
_OWN_NAMES = 16  # Each name of ours stays an atom on the nodes that we visit, so there are only this many.


@dataclass(frozen=True, kw_only=True)
class Setup:
    """Without `place`, services go to all of `nodes`, or else to Python. `cookie` and `network` are for `nodes`."""

    place: str | None = None
    monitored: bool = True
    probe_delay: float = 0.0
    nodes: tuple[str, ...] = ()
    name: str | None = None
    cookie: str | None = dataclasses.field(default=None, repr=False)
    network: Network | None = None


class Venue:
    """`guests` begins with the runner's own node, where the sessions are."""

    def __init__(self, setup: Setup, node: Node, guests: list[Guest]) -> None:
        self.setup = setup
        self.node = node
        self.guests = guests
        self.on_proxy_message: Callable[[int], None] = lambda count: None

    def place(self, scenario: Scenario) -> dict[int, Guest]:
        """Where each actor lives, but for those that are spawned beside their parents."""
        own, *others = self.guests
        pools: dict[str, list[Guest]] = {guest.node: [guest] for guest in others}
        pools["beam"] = [guest for guest in others if guest.runtime == "beam"]
        pools["python"] = [guest for guest in others if guest.runtime == "python"] or [own]
        pools["any"] = others if self.setup.nodes else [own]
        turns = {where: itertools.cycle(guests) for where, guests in pools.items()}
        homes = dict.fromkeys(scenario.sessions, own)
        for position, (_, service) in enumerate(sorted(scenario.services.items())):
            where = ("python", "beam")[position % 2] if self.setup.place == "mixed" else self.setup.place or "any"
            pin = scenario.pins.get(service)
            if not (guest := next(turns[pin.where if pin else where], None)):
                asked = f"{pin.origin()}: beam" if pin else f"--place {self.setup.place}"
                raise ConfigError(f"{asked} needs a BEAM node, and no --node is one")
            homes.update(dict.fromkeys(scenario.team(service), guest))
        return homes


@contextlib.asynccontextmanager
async def open_venue(setup: Setup, pins: Collection[Pin] = ()) -> AsyncIterator[Venue]:
    named = list(dict.fromkeys(map(node_name, setup.nodes)))
    for pin in pins:
        if "@" in pin.where and pin.where not in named:  # A file alone must not make us show our cookie to a host.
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
        node = await _own_node(exits, setup, named, cookie, network)
        await node.start(stage.ScenarioStage(), stage.NAME)
        venue = Venue(setup, node, [Guest(node, name) for name in (node.name, *named)])
        exits.push_async_callback(lambda: asyncio.gather(*(guest.close() for guest in venue.guests)))
        for guest in venue.guests:
            await guest.open()
        await _introduce(venue.guests[1:])
        if named and setup.monitored:
            watcher = Watcher(named, cookie, follow=False, probe_delay=setup.probe_delay, network=network, beside=node)
            await exits.enter_async_context(watcher)
            for post in watcher._posts.values():
                if post.proxy:
                    post.proxy.on_traffic = lambda count: venue.on_proxy_message(count)  # Each run sets its own.
        yield venue


async def _own_node(
    exits: contextlib.AsyncExitStack, setup: Setup, named: list[Atom], cookie: str | None, network: Network
) -> Node:
    """We dial every node and none dials us, so a made-up name need not resolve, nor its port be reachable."""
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


async def _introduce(guests: list[Guest]) -> None:
    """Connects each pair once. A Python node does the dialling, as its name need not suit a BEAM node's kind."""
    guests = sorted(guests, key=lambda guest: guest.runtime == "beam")
    for position, guest in enumerate(guests):
        await guest.ask((Atom("connect"), [other.node for other in guests[position + 1 :]]))
