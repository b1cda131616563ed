"""Answers from a crash dump the questions that erlang_src/agent/ddbridge_facts.erl answers on a live node."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from typing import Any

from bridge.detect.protocol import Route
from bridge.dump.context import NO_CONTENTS, NO_GROUP_LEADER, Context
from bridge.dump.index import Stage
from bridge.dump.pools import Pools
from bridge.dump.processes import CUT, Dump
from bridge.model.errors import Exit
from bridge.model.facts import Question, Shape, Unread
from bridge.model.waits import Target
from bridge.term import Atom, Pid, Term

_NOT_HELD = Unread("is not in a crash dump")
_NO_ADDRESSES = Unread("is not in a crash dump, which lists sockets without their addresses")
# A live node gives these answers about a process that has gone. To the other questions about one, it gives None.
_OF_THE_DEAD: dict[str, Any] = {"frames": (), "mailbox": [], "asleep": False}
_OF_A_PROCESS = ("glance", "frames", "mailbox", "asleep", "tried_mail", "info", "dictionary")


class DumpSource:
    """The `Source` of a node that has ended. `followed` holds what the survey has last asked to have looked at."""

    busy_seconds = 0.0

    def __init__(self, dump: Dump, context: Context) -> None:
        self.followed: Sequence[Target] = ()
        self._dump = dump
        self._context = context
        self._pools = Pools(dump, context)

    async def read(self, questions: Sequence[Question]) -> list[Any]:
        await asyncio.sleep(0)  # The check can be interrupted between batches.
        return [await self._answer(question.name, question.arguments) for question in questions]

    async def flush(self, node: Atom) -> bool:
        """Nothing more will arrive. bridge/dump/crossing.py allows for what was on its way."""
        return True

    def follow(self, targets: Sequence[Target]) -> None:
        self.followed = targets

    async def ask(self, route: Route, request: Term) -> Term:
        raise Exit(Atom("noconnection"))

    def tell(self, route: Route, message: Term) -> None:
        """No other ddbridge can be reached through a dump, so the message is dropped."""

    async def _answer(self, name: str, arguments: tuple[Any, ...]) -> Any:
        if name in _OF_A_PROCESS:
            if (row := self._dump.row_of(arguments[0])) is not None:
                return await self._of_process(row, name, arguments[1:])
            return CUT if self._dump.index.stage == Stage.PROCESSES else _OF_THE_DEAD.get(name)
        match name, arguments:
            case "rows", (table, *_):
                return self._context.rows(table)
            case "time_left", (timer,):
                return self._context.time_left(timer)
            case "children", (Pid() as pid,):
                return self._context.children(pid)
            case "application", (Pid() as pid,):
                return self._context.application(pid)
            case "init_status", ():
                return self._context.init_status()
            case "program_owners", ():
                return CUT if self._dump.index.stage <= Stage.TABLES else self._context.program_owners
            case "pool", (manager, library):
                return self._pools.read(manager, library)
            case "global_holders", ():
                return self._context.rows(Atom("global_locks"))
            case "registry_keys" | "mnesia_locks", _:
                return NO_CONTENTS
            case "sockets" | "socket_in_use" | "socket_owner", _:
                return _NO_ADDRESSES
        return _NOT_HELD

    async def _of_process(self, row: int, name: str, arguments: tuple[Any, ...]) -> Any:
        match name, arguments:
            case "glance", ():
                return self._dump.glance(row)
            case "frames", (wide, with_text, _):
                return self._dump.frames(row, wide, with_text)
            case "mailbox", (about, effort):
                return await self._dump.mailbox(row, about, effort)
            case "asleep", ():
                return self._dump.summary(row).is_asleep
            case "tried_mail", ():
                return self._dump.summary(row).has_tried_its_mail
            case "info", (item,):
                return self._info(row, item)
            case "dictionary", (key,):
                return self._dump.dictionary(row, key)
        return _NOT_HELD

    def _info(self, row: int, item: str) -> Shape | Unread:
        summary, nodes = self._dump.summary(row), self._dump.nodes
        match item:
            case "parent":
                return summary.parent(nodes)
            case "links":
                return summary.relations(nodes).links
            case "monitored_by":
                return summary.relations(nodes).monitored_by
            case "initial_call" if call := summary.initial_call:
                return Atom(call.module), Atom(call.name), call.arity
            case "status":
                return summary.status
            case "reductions":
                return summary.reductions
            case "group_leader":
                return NO_GROUP_LEADER
        return _NOT_HELD
