"""Opens a stage on a node: it loads one into a BEAM node, and asks for a Python node's own."""

from __future__ import annotations

import asyncio
import time

from bridge.beam import loader
from bridge.beam.bytecode import SCENARIO
from bridge.dist import calls
from bridge.dist.process import Address, Mailbox
from bridge.hosting.node import Node
from bridge.model.errors import BridgeError, CallError, CallTimeout, Exit
from bridge.scenario import stage
from bridge.scenario.actor import now_us
from bridge.term import Atom, Pid, Term, format_term

_ASK_SECONDS = 120.0  # Starting 100,000 services takes a while.
_LOCK_SECONDS = 3.0  # The last runner's stage may still be clearing up.
_STAGE = Atom("ddbridge_scenario")
_REFUSALS = {
    "busy": "another scenario is running there",
    "version": "it has another version of ddbridge",
    "process_limit": "that many services would take over half of its free processes; raise +P there",
}


class Guest:
    """Our stay on one node. `lead_us` is how far its clock is ahead of ours."""

    def __init__(self, own: Node, node: Atom) -> None:
        self.node = node
        self.runtime = "python"
        self.lead_us = 0
        self._own = own
        self._owner: Mailbox = own.mailbox()
        self._stage: Address = (stage.NAME, node)
        self._visit: asyncio.Task[Term] | None = None

    async def open(self) -> None:
        try:
            await self._own.connect(self.node)
            if await self._is_beam():
                self.runtime = "beam"
                self._stage = await self._load()
            await self.ask((Atom("open"), stage.VERSION))
        except Exit as error:
            raise self._explain(error) from None
        # A clock that reads between our question and its answer may be our own, and is left alone.
        samples = []
        for _ in range(5):
            before, (theirs, _), after = now_us(), await self.ask(Atom("steps")), now_us()
            samples.append((after - before, 0 if before <= theirs <= after else theirs - (before + after) // 2))
        self.lead_us = min(samples)[1]

    async def close(self) -> None:
        """Returns when a BEAM node is as it was found. If we are killed instead, it gets there alone."""
        self._owner.exit()
        if self._visit:
            await asyncio.wait([self._visit], timeout=10)
            self._visit.cancel()
            await asyncio.gather(self._visit, return_exceptions=True)

    async def ask(self, request: Term, seconds: float = _ASK_SECONDS) -> Term:
        try:
            answer = await calls.call(self._owner, self._stage, request, seconds)
        except CallError as error:
            raise self._explain(error) from None
        match answer:
            case ("error", Atom() as peer) if request[0] == "connect" and "@" in peer:
                raise BridgeError(f"{self.node} cannot connect to {peer}, so their services cannot call each other")
            case ("error", why):
                raise self._refusal(why)
        return answer

    def _refusal(self, why: Term) -> BridgeError:
        reason = _REFUSALS.get(why) if isinstance(why, str) else None
        return BridgeError(f"cannot run the scenario on {self.node}: {reason or format_term(why, 200)}")

    def _explain(self, error: Exit) -> BridgeError:
        why = error.why if isinstance(error, CallError) else error.reason
        if isinstance(error.__cause__, BridgeError):
            return error.__cause__
        if isinstance(error, CallTimeout):
            return BridgeError(f"{self.node} is connected but does not answer; is it frozen or overloaded?")
        if why == "noproc" and self.runtime == "python":
            return BridgeError(
                f"{self.node} does not take scenarios; add bridge.scenario:ScenarioStage to its `ddbridge serve`"
            )
        return self._refusal(why)

    # A BEAM node

    async def _rpc(self, module: str, function: str, *args: Term) -> Term:
        return await self._own.rpc(self.node, module, function, args, 30)

    async def _is_beam(self) -> bool:
        try:
            await self._rpc("erlang", "node")
        except CallError as error:
            if error.why == "notsup":
                return False
            raise
        return True

    async def _load(self) -> Pid:
        # What the node's own release has is used as it is, and is neither replaced nor unloaded.
        missing = [
            name for name in SCENARIO if await self._rpc("code", "which", name) in ("non_existing", loader.ORIGIN)
        ]
        visit = loader.visit(_STAGE, await loader.modules_for(self.node, self._rpc, missing), _STAGE, self._owner.pid)
        deadline = time.monotonic() + _LOCK_SECONDS
        ready = asyncio.create_task(self._owner.receive(30))
        try:
            while time.monotonic() < deadline:
                self._visit = asyncio.create_task(self._own.rpc(self.node, *visit, None))
                await asyncio.wait([ready, self._visit], return_when=asyncio.FIRST_COMPLETED)
                if ready.done():
                    if ready.exception():
                        raise self._refusal(Atom("timeout"))
                    pid: Pid = ready.result()[1]
                    return pid
                failure = self._visit.exception()
                if failure and not loader.found_it_locked(failure):
                    raise failure
                await asyncio.sleep(0.1)
        finally:
            ready.cancel()
        raise self._refusal("busy")
