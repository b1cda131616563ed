"""Our subscription to the agent of one node: the one that we load on a BEAM node, or a Python node's own."""

from __future__ import annotations

import asyncio
import time
from collections import deque
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from typing import Any, NamedTuple

from bridge.beam import shapes
from bridge.beam.channel import Channel
from bridge.beam.joining import Joiner
from bridge.detect.protocol import AGENT_NAME, Route, read_target, read_wait, routed
from bridge.dist.router import Router
from bridge.model.errors import BridgeError, CallError, CallTimeout, ConnectError, Exit
from bridge.model.facts import Glance, Question
from bridge.model.waits import Target
from bridge.survey.tracker import Entry
from bridge.term import Atom, Pid, Term, format_term

# These nest around the timeouts in ddbridge_agent.erl. A poll may have to ask every process of a busy node.
_ASK_SECONDS, _POLL_SECONDS = 30.0, 120.0
_QUESTIONS_AT_ONCE = 8
_TRANSIT_SECONDS = 0.5  # The ages in a page are taken to be at most this old when it arrives.


class Poll(NamedTuple):
    """What has changed on a node since the last poll. A pid alone is a process that waits no more."""

    changes: Sequence[Glance | Pid] = ()
    exact: Sequence[tuple[Pid, Entry | None]] = ()  # A Python node knows its waits, and needs no rules.
    peers: Sequence[Atom] = ()
    more: bool = False  # Another page follows.
    processes: int = 0
    busy_seconds: float = 0.0


class AgentConnection:
    """The `Source` of a BEAM node, or the `Site` of a Python node.

    `on_cast` gets the casts of other ddbridges. `on_request` answers their requests, which the agent passes on.
    """

    def __init__(self, channel: Channel, budget: float, on_cast: Callable[[Term], None]) -> None:
        self.node = channel.node
        self.channel = channel
        self.runtime = "beam"
        self.busy_seconds = 0.0
        self.on_request: Callable[[Term], Awaitable[Term]] | None = None
        self._name = AGENT_NAME
        self._joiner = Joiner(channel, budget)
        self._on_cast = on_cast
        self._questions = asyncio.Semaphore(_QUESTIONS_AT_ONCE)
        self._reading = asyncio.Lock()  # The bounds on a node's memory hold for one costly read at a time.
        self._answering: set[asyncio.Task[None]] = set()

    @property
    def is_beside_another(self) -> bool:
        """Whether the agent of another release holds the name through which ddbridges reach this node."""
        return self._name != AGENT_NAME

    @property
    def router(self) -> Router:
        assert self.channel.router, "only a direct connection can proxy"
        return self.channel.router

    async def open(self) -> None:
        """Connects and subscribes, loading the agent if the node has none. Raises `BridgeError`."""
        try:
            await self.channel.open(self._message)
            self._name, self.runtime = await self._joiner.join()
        except BaseException as error:
            failure = self.explain(error) if isinstance(error, Exit) else error
            await self.close()
            raise failure from None

    async def close(self) -> None:
        for task in self._answering:
            task.cancel()
        await asyncio.gather(*self._answering, return_exceptions=True)
        await self._joiner.close()
        await self.channel.close()

    def explain(self, error: Exit) -> BridgeError:
        """A failed question, as one line for the user."""
        if self.channel.failure:
            return self.channel.failure
        if isinstance(error, CallTimeout):
            return ConnectError(f"{self.node} is connected but does not answer; is it frozen or overloaded?")
        why = error.why if isinstance(error, CallError) else error.reason
        return BridgeError(f"the agent on {self.node} failed: {format_term(why, 200)}")

    async def ask(self, route: Route, request: Term) -> Term:
        async with self._questions:
            return await self.channel.call(self._name, routed(route, request), _ASK_SECONDS)

    def tell(self, route: Route, message: Term) -> None:
        self.channel.cast(self._name, routed(route, message))

    async def read(self, questions: Sequence[Question]) -> list[Any]:
        async with self._reading:
            request = (Atom("facts"), [shapes.question_term(question) for question in questions])
            answer = await self.channel.call(self._name, request, _ASK_SECONDS)
        match answer:
            case ("ok", list(answers), int(microseconds)) if len(answers) == len(questions):
                self.busy_seconds += microseconds / 1e6
                return [shapes.read_answer(*pair) for pair in zip(questions, answers, strict=True)]
        raise Exit(answer)

    async def flush(self, node: Atom) -> bool:
        return bool(await self.channel.call(self._name, (Atom("flush"), node), _ASK_SECONDS) == "ok")

    def follow(self, targets: Sequence[Target]) -> None:
        self.tell((), (Atom("sweep"), self.channel.pid, (Atom("follow"), list(targets))))

    async def pages(self, mode: str) -> AsyncGenerator[Poll, None]:
        """The pages of one poll. Two are asked for at a time, so that the node fills one while we decode the other."""
        yield (page := await self.poll(mode))
        asked = deque(asyncio.create_task(self.poll("more")) for _ in range(2 if page.more else 0))
        try:
            while asked:
                page = await asked.popleft()
                if page.more:
                    asked.append(asyncio.create_task(self.poll("more")))
                yield page
        finally:
            for task in asked:
                task.cancel()
            await asyncio.gather(*asked, return_exceptions=True)

    async def poll(self, mode: str) -> Poll:
        """ddbridge_sweep.erl lists the modes. A Python node answers all but `paced` with every wait that it has."""
        if self.runtime == "python":
            return await self._poll_python("paced" if mode == "paced" else "now")
        answer = await self.channel.call(self._name, (Atom("poll"), Atom(mode)), _POLL_SECONDS)
        match answer:
            case ("ok", dict(page)):
                changes = _read_changes(self.node, page["postures"], page["changes"], time.monotonic())
                return Poll(changes, (), page["peers"], page["more"], page["processes"], page["busy_us"] / 1e6)
        raise Exit(answer)

    async def _poll_python(self, mode: str) -> Poll:
        answer = await self.channel.call(self._name, (Atom("poll"), Atom(mode)), _POLL_SECONDS)
        match answer:
            case ("ok", list(changed), list(gone), list(peers), _):
                exact: list[tuple[Pid, Entry | None]] = [(pid, None) for pid in gone]
                for pid, known_as, edges, _ in changed:
                    waits = frozenset(read_wait((pid, *edge)) for edge in edges)
                    exact.append((pid, Entry(waits, tuple(map(read_target, known_as)))))
                return Poll(exact=exact, peers=peers)
        raise Exit(answer)

    def _message(self, message: Term) -> None:
        match message:
            case ("$gen_cast", inner):
                self._on_cast(inner)
            case ("$gen_call", (Pid() as caller, tag), request):
                task = asyncio.create_task(self._answer(caller, tag, request))
                self._answering.add(task)
                task.add_done_callback(self._answering.discard)

    async def _answer(self, caller: Pid, tag: Term, request: Term) -> None:
        answer: Term = (Atom("error"), Atom("not_ready"))
        try:
            if self.on_request:
                answer = await self.on_request(request)
        except Exit:
            answer = (Atom("error"), Atom("no_facts"))
        self.channel.reply(caller, tag, answer)


def _read_changes(node: Atom, posture_terms: list[Term], changes: list[Term], now: float) -> list[Glance | Pid]:
    postures = [shapes.read_posture(node, term) for term in posture_terms]

    def read(change: Term) -> Glance | Pid:
        if isinstance(change, Pid):
            return change
        glance, moving, waited_ms, at_most_ms = change
        earliest = None if at_most_ms is None else now - at_most_ms / 1000 - _TRANSIT_SECONDS
        return Glance(*shapes.read_glance(glance, postures[glance[1]])[:5], moving, now - waited_ms / 1000, earliest)

    return [read(change) for change in changes]
