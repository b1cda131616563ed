"""Reads who has checked out the workers of a pool, in the forms that erlang_src/agent/ddbridge_pools.erl gives.

poolboy and NimblePool monitor each client, and DBConnection gives each client a table. A dump lists both.
"""

from __future__ import annotations

import collections
import functools

from bridge.dump.context import Context
from bridge.dump.index import Stage
from bridge.dump.processes import CUT, Dump
from bridge.model.facts import TRACE_DEPTH, Shape, Unread
from bridge.model.waits import Target
from bridge.rules import catalogue
from bridge.rules.pools import NIMBLE_POOL, POOLBOY, Library
from bridge.term import Atom, Pid

_MONITORING = {library.name: library for library in (POOLBOY, NIMBLE_POOL)}
_CHANGING = Unread("was changing when the dump was written")
_NO_HEIRS = Unread("is not in a crash dump, which does not show which of several pools a connection belongs to")
_OPENING = Unread("is not all in the dump, as some of its connections were being opened or tested")
_DB_POOL, _DB_POOLS = "Elixir.DBConnection.ConnectionPool", Atom("Elixir.DBConnection.ConnectionPool.Supervisor")
_DB_TABLE = Atom("Elixir.DBConnection.Holder")
_OF_NIMBLE_HOLDERS = ("Elixir.NimblePool", "Elixir.Task.Supervised")
_CACHED_POOLS = 256  # Each waiter of a pool asks for it anew.


class Pools:
    def __init__(self, dump: Dump, context: Context) -> None:
        self._dump, self._context = dump, context
        self.read = functools.lru_cache(_CACHED_POOLS)(self._read)

    def _read(self, manager: Target, library: str) -> Shape | Unread:
        """The manager's pid, its name or [], and what it shows."""
        dump = self._dump
        if dump.index.stage <= Stage.TABLES:
            return CUT
        if (row := dump.row_of(manager)) is None:
            return None
        summary = dump.summary(row)
        if summary.status not in ("waiting", "suspended") or summary.has_pending_signals:
            return _CHANGING
        state: Shape
        if summary.queue or not (summary.function and catalogue.is_idle(summary.function)):
            state = Atom("busy")
        elif library in _MONITORING:
            state = self._clients(row, _MONITORING[library])
        else:
            state = self._connections(row)
        return state if isinstance(state, Unread) else (dump.pid(row), summary.name or [], state)

    def _clients(self, manager: int, library: Library) -> Shape:
        """The manager monitors a client once for each request, and a client that waits monitors the manager."""
        relations = self._dump.summary(manager).relations(self._dump.nodes)
        requests = collections.Counter(target for target in relations.monitors if isinstance(target, Pid))
        watchers = set(relations.monitored_by)
        remote = [pid for pid in requests if pid in watchers and pid.node != self._dump.node]
        waiting = [pid for pid in requests if pid in watchers and self._is_waiting(pid, library)]
        requests.subtract([*remote, *waiting])
        holders = [pid for pid in requests.elements() if not (library is NIMBLE_POOL and self._is_bystander(pid))]
        sizes = self._context.sizes(Atom("monitors")).get(self._dump.pid(manager), []) if library is POOLBOY else []
        return Atom("clients"), holders, remote, len(waiting), sizes[0] if len(sizes) == 1 else None

    def _is_bystander(self, pid: Pid) -> bool:
        """Whether a NimblePool monitors this process for a reason of its own. ddbridge_pools.erl has the argument."""
        row = self._dump.row_of(pid)
        if row is None or self._dump.summary(row).is_on_a_scheduler or not self._dump.index.is_whole(row):
            return False
        glance = self._dump.glance(row)
        modules = [place.function.module for place in glance.posture.stack] if glance else []
        return 0 < len(modules) < TRACE_DEPTH and set(modules).isdisjoint(_OF_NIMBLE_HOLDERS)

    def _is_waiting(self, pid: Pid, library: Library) -> bool:
        """One that also monitors another pool may hold a worker of this one, and wait for the other."""
        row = self._dump.row_of(pid)
        glance = None if row is None else self._dump.glance(row)
        if row is None or not (glance and library.is_checkout(glance.posture) and self._dump.summary(row).is_asleep):
            return False
        targets = set(glance.posture.monitors)
        return len(targets) == 1 or sum(self._may_be_manager(target, library) for target in targets) <= 1

    def _may_be_manager(self, target: Target, library: Library) -> bool:
        row = self._dump.row_of(target)
        return row is None or self._module(row) in (None, *library.managers)

    def _module(self, row: int) -> str | None:
        """The callback module, which is empty for a process that has none. None if it cannot be read."""
        match self._dump.dictionary(row, "$initial_call"):
            case Unread():
                return None
            case (module, _, _):
                return str(module)
        return ""

    def _connections(self, manager: int) -> Shape | Unread:
        """Only a table's heir tells its pool, and a dump leaves that out. So this serves a node with one pool."""
        pools = self._linked_children(self._dump.registered.get(_DB_POOLS))
        if len(pools) != 1 or self._module(manager) != _DB_POOL:
            return _NO_HEIRS
        owners = [owner for owner, sizes in self._context.sizes(_DB_TABLE).items() for _ in sizes]
        if len(owners) != len(self._linked_children(pools[0])):
            return _OPENING
        return Atom("connections"), [(owner, None, None) for owner in owners]

    def _linked_children(self, supervisor: int | None) -> list[int]:
        if supervisor is None:
            return []
        dump, parent = self._dump, self._dump.pid(supervisor)
        links = (link for link in dump.summary(supervisor).relations(dump.nodes).links if isinstance(link, Pid))
        rows = (row for link in links if (row := dump.row_of(link)) is not None)
        return [row for row in rows if dump.summary(row).parent(dump.nodes) == parent]
