"""The runner's handle on one node that hosts services.

A Python node already runs its service host, `ScenarioStage`. Into a BEAM node the runner loads one.
"""

from __future__ import annotations

import asyncio
import time

from bridge.beam import loader
from bridge.beam.bytecode import SCENARIO
from bridge.dist import calls
from bridge.dist.process import Address, Mailbox
from bridge.hosting.node import Node
from bridge.model.errors import BridgeError, CallError, CallTimeout, Exit
from bridge.scenario import service_host
from bridge.scenario.services import now_us
from bridge.term import Atom, Pid, Term, format_term

_ASK_SECONDS = 120.0  # Starting 100,000 services takes a while.
_RPC_SECONDS = 30.0  # A step of loading takes longer only on a frozen node.
_LOCK_SECONDS = 3.0  # The previous runner's service host may still be stopping its services.
_LOCK_RETRY_SECONDS = 0.1
_UNLOAD_SECONDS = 10.0  # After this long we leave, and the node finishes unloading alone.
_CLOCK_SAMPLES = 5  # The quickest of these round trips gives the best estimate of the node's clock.
_BEAM_HOST = Atom("ddbridge_scenario")
_REFUSALS = {
    "busy": "another scenario is running there",
    "version": "it has another version of ddbridge",
    "process_limit": "that many services would take over half of its free processes; raise +P there",
}


class ScenarioNode:
    """Talks to the service host of the node `name`. `clock_ahead_us` is how far that node's clock is ahead of ours."""

    def __init__(self, own: Node, name: Atom) -> None:
        self.name = name
        self.runtime = "python"
        self.clock_ahead_us = 0
        self._own = own
        self._owner: Mailbox = own.mailbox()
        self._host: Address = (service_host.NAME, name)
        self._visit: asyncio.Task[Term] | None = None

    async def open(self) -> None:
        """Claims the node's service host for this runner. Raises `BridgeError`."""
        try:
            await self._own.connect(self.name)
            if await self._is_beam():
                self.runtime = "beam"
                self._host = await self._load()
            await self.ask((Atom("open"), service_host.VERSION))
        except Exit as error:
            raise self._explain(error) from None
        self.clock_ahead_us = min([await self._sample_clock() for _ in range(_CLOCK_SAMPLES)])[1]

    async def close(self) -> None:
        """Returns when a BEAM node is as it was found. If the runner is killed instead, the node cleans up alone."""
        self._owner.exit()
        if self._visit:
            try:
                await asyncio.wait([self._visit], timeout=_UNLOAD_SECONDS)
            finally:  # A second Ctrl-C ends the wait.
                await _cancel(self._visit)

    async def ask(self, request: Term, seconds: float = _ASK_SECONDS) -> Term:
        """Makes one of the calls that service_host.py lists. Raises `BridgeError`."""
        try:
            answer = await calls.call(self._owner, self._host, request, seconds)
        except CallError as error:
            raise self._explain(error) from None
        match answer:
            case ("error", Atom() as peer) if request[0] == "connect" and "@" in peer:
                raise BridgeError(f"{self.name} cannot connect to {peer}, so their services cannot call each other")
            case ("error", why):
                raise self._refusal(why)
        return answer

    async def _sample_clock(self) -> tuple[int, int]:
        """Returns the time of one round trip, and how far the node's clock seemed to be ahead."""
        before = now_us()
        theirs, _ = await self.ask(Atom("steps"))
        after = now_us()
        # A time between our question and its answer may come from our own clock, so it needs no correction.
        return after - before, 0 if before <= theirs <= after else theirs - (before + after) // 2

    def _refusal(self, why: Term) -> BridgeError:
        reason = _REFUSALS.get(why) if isinstance(why, str) else None
        return BridgeError(f"cannot run the scenario on {self.name}: {reason or format_term(why, 200)}")

    def _explain(self, error: Exit) -> BridgeError:
        why = error.why if isinstance(error, CallError) else error.reason
        if isinstance(error.__cause__, BridgeError):
            return error.__cause__
        if isinstance(error, CallTimeout):
            return BridgeError(f"{self.name} is connected but does not answer; is it frozen or overloaded?")
        if why == "noproc" and self.runtime == "python":
            return BridgeError(
                f"{self.name} does not take scenarios; add bridge.scenario:ScenarioStage to its `ddbridge serve`"
            )
        return self._refusal(why)

    async def _rpc(self, module: str, function: str, *args: Term) -> Term:
        return await self._own.rpc(self.name, module, function, args, _RPC_SECONDS)

    async def _is_beam(self) -> bool:
        try:
            await self._rpc("erlang", "node")
        except CallError as error:
            if error.why == "notsup":
                return False
            raise
        return True

    async def _load(self) -> Pid:
        """Loads and starts the service host of a BEAM node, and returns its pid."""
        # A module that belongs to the node's own release is used as it is, and is neither replaced nor unloaded.
        missing = [
            name for name in SCENARIO if await self._rpc("code", "which", name) in ("non_existing", loader.ORIGIN)
        ]
        visit = loader.visit(
            _BEAM_HOST, await loader.modules_for(self.name, self._rpc, missing), _BEAM_HOST, self._owner.pid
        )
        deadline = time.monotonic() + _LOCK_SECONDS
        ready = asyncio.create_task(self._owner.receive(_RPC_SECONDS))
        try:
            while time.monotonic() < deadline:
                self._visit = asyncio.create_task(self._own.rpc(self.name, *visit, None))
                await asyncio.wait([ready, self._visit], return_when=asyncio.FIRST_COMPLETED)
                if ready.done():
                    if ready.exception():
                        raise self._refusal(Atom("timeout"))
                    pid: Pid = ready.result()[1]
                    return pid
                failure = self._visit.exception()
                if failure and not loader.found_it_locked(failure):
                    raise failure
                await asyncio.sleep(_LOCK_RETRY_SECONDS)
        finally:
            await _cancel(ready)
        raise self._refusal("busy")


async def _cancel(task: asyncio.Task[Term]) -> None:
    """Ends `task` and reads its outcome, since asyncio logs a traceback for a failure that nobody has read."""
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)
