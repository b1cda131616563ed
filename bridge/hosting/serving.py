"""Loads a user's service classes and keeps them running, as a small supervisor would."""

from __future__ import annotations

import asyncio
import importlib
import logging
import os
import re
import sys
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from bridge.hosting.node import Node
from bridge.hosting.server import GenServer
from bridge.model.errors import BridgeError, ConfigError, ConnectError
from bridge.term import Pid, format_term

log = logging.getLogger("bridge.hosting")

_RESTARTS, _PERIOD_SECONDS = 10, 5.0  # With more crashes than this in this time we give up, as a supervisor does.
_RECONNECT_SECONDS = 1.0  # A node given with --connect is dialled this often while it is down.


@dataclass(frozen=True)
class Served:
    """A class to serve, and the name under which its instance is registered."""

    kind: type[GenServer]
    name: str
    is_global: bool

    @classmethod
    def of(cls, kind: type[GenServer], name: str) -> Served:
        plain = name.removeprefix("global:") or re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", kind.__name__).lower()
        return cls(kind, plain, name.startswith("global:"))


def load_service(spec: str) -> type[GenServer]:
    """The class that `module:Class` or `path.py:Class` names."""
    where, _, class_name = spec.rpartition(":")
    if not where or not class_name:
        raise ConfigError(f"{spec!r} names no class; write it as module:Class")
    folder, module_name = (Path(where).parent, Path(where).stem) if where.endswith(".py") else (Path(), where)
    sys.path.insert(0, os.path.abspath(folder))
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise ConfigError(f"cannot import {where}: {type(error).__name__}: {error}") from None
    kind = getattr(module, class_name, None)
    if not (isinstance(kind, type) and issubclass(kind, GenServer)):
        others = [name for name, each in vars(module).items() if isinstance(each, type) and issubclass(each, GenServer)]
        hint = ", ".join(name for name in others if name != "GenServer") or "none"
        raise ConfigError(f"{where} has no GenServer subclass named {class_name}; it has {hint}")
    return kind


async def serve_all(node: Node, services: Sequence[Served], peers: Sequence[str], on_ready: Callable[[], None]) -> None:
    """Runs until every service has stopped normally. Raises if one cannot start, or keeps crashing."""
    needs_peer = any(service.is_global for service in services)
    if needs_peer and not peers:
        raise ConfigError("a global name needs a BEAM node to hold it; add --connect NODE")
    for peer in peers:
        try:
            await node.connect(peer)
        except ConnectError as error:
            if needs_peer:
                raise
            log.warning("%s; trying again", error)
    supervisor = node.mailbox()
    running = {supervisor.monitor(await _start(node, service)): service for service in services}
    crashes: deque[float] = deque(maxlen=_RESTARTS)
    on_ready()
    reconnecting = asyncio.create_task(_stay_connected(node, peers))
    try:
        while running:
            _, ref, _, _, reason = await supervisor.receive()
            service = running.pop(ref)
            if reason in ("normal", "shutdown"):
                continue
            if len(crashes) == _RESTARTS and time.monotonic() - crashes[0] < _PERIOD_SECONDS:
                raise BridgeError(f"{service.name} keeps crashing, last with {format_term(reason, 200, strings=True)}")
            crashes.append(time.monotonic())
            running[supervisor.monitor(await _start(node, service))] = service
    finally:
        reconnecting.cancel()


async def _start(node: Node, service: Served) -> Pid:
    try:
        return await node.start(service.kind(), ("global", service.name) if service.is_global else service.name)
    except BridgeError:
        raise
    except Exception as error:
        raise ConfigError(f"{service.kind.__name__} failed to start: {type(error).__name__}: {error}") from None


async def _stay_connected(node: Node, peers: Sequence[str]) -> None:
    while peers:
        await asyncio.sleep(_RECONNECT_SECONDS)
        await asyncio.gather(*map(node.connect, peers), return_exceptions=True)
