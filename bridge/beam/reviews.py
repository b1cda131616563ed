"""What a watcher does once a second: it reports nodes out of sight and long waits, and tends to its agents."""

from __future__ import annotations

import asyncio
import contextlib
import time
from dataclasses import replace

from bridge.beam.agent import AgentConnection
from bridge.beam.cluster import Cluster
from bridge.detect.monitors import fingerprint
from bridge.detect.protocol import AGENT_NAME
from bridge.model.errors import Exit
from bridge.model.events import Resolved
from bridge.model.waits import Target
from bridge.survey.long_waits import LongWaits
from bridge.term import Atom, Pid

_REVIEW_SECONDS = 1.0
_REVIEW_SHARE = 10  # With a large crowd, reviews take at most one part in this many of our own time.


class Reviews:
    """With `long_wait`, each end of waits that last that many seconds is reported once, and again when it is over."""

    def __init__(self, cluster: Cluster, long_wait: float | None) -> None:
        self._cluster = cluster
        self._publish = cluster.survey.detector.publish
        self._lasting = LongWaits(cluster.survey, _REVIEW_SECONDS)
        self._long = None if long_wait is None else LongWaits(cluster.survey, long_wait)
        self._gaps: dict[Atom, bool] = {}  # The uninspected nodes that were reported, and whether with waiters.
        self._others: dict[AgentConnection, Pid] = {}  # The agent of another release that each of ours runs beside.
        self._noted: set[tuple[str, str]] = set()
        self._stalls: dict[Target, tuple[str, str] | None] = {}  # The id and the end's label, if it was shown.

    async def run(self) -> None:
        pause = _REVIEW_SECONDS
        while True:
            await asyncio.sleep(pause)
            began = time.process_time()
            with contextlib.suppress(Exit):
                await self._report_gaps()
                if self._long:
                    await self._report_long_waits(self._long)
            pause = max(_REVIEW_SECONDS, (time.process_time() - began) * _REVIEW_SHARE)
            await self._cluster.drop_unneeded()
            await self._succeed_other_releases()
            await asyncio.gather(*(watch.recheck_proxies() for watch in self._cluster.watches.values()))

    async def _succeed_other_releases(self) -> None:
        """Attaches anew where the agent of another release has left, so that ours gets its name and hears probes."""
        watches = self._cluster.watches.values()
        beside = [watch.agent for watch in watches if watch.agent and watch.agent.is_beside_another]
        self._others = {agent: pid for agent, pid in self._others.items() if agent in beside}

        async def look(agent: AgentConnection) -> None:
            with contextlib.suppress(Exit):
                holder = await agent.channel.rpc(("erlang", "whereis", [AGENT_NAME]), _REVIEW_SECONDS)
                if not isinstance(holder, Pid) or self._others.setdefault(agent, holder) != holder:
                    await agent.channel.close()  # Its `NodeWatch` comes straight back, and reports nothing twice.

        await asyncio.gather(*map(look, beside))

    async def _report_gaps(self) -> None:
        leads_out = self._cluster.survey.leads_out_of_sight()
        gaps = await self._cluster.gaps((await self._lasting.chains()).out_of_sight if leads_out else {})
        for node, gap in gaps.items():
            if node not in self._gaps or (gap.waiters and not self._gaps[node]):
                self._publish(await self._cluster.report_gap(node, gap))
        self._gaps = {node: bool(gap.waiters) for node, gap in gaps.items()}
        notes = {(note.node, note.text): note for note in self._cluster.notes()}
        for key in notes.keys() - self._noted:
            self._publish(notes[key])
        self._noted = set(notes)

    async def _report_long_waits(self, long_waits: LongWaits) -> None:
        ends = (await long_waits.chains()).ends
        for end in self._stalls.keys() - ends.keys():
            if shown := self._stalls.pop(end):
                self._publish(Resolved(id=shown[0], reason=f"the long wait for {shown[1]} is over"))
        new = {end: waiters for end, waiters in ends.items() if end not in self._stalls}
        self._stalls.update(dict.fromkeys(new))
        for end, stall in await long_waits.stalls(new):
            stall_id = fingerprint([end, stall.time]).hex()
            self._stalls[end] = (stall_id, stall.end.label)
            self._publish(replace(stall, id=stall_id))
