"""Runs pure rules against nodes: it fetches the facts that they lack, in batches, until all of them have an answer."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from bridge.detect.protocol import Site
from bridge.model.errors import Exit
from bridge.model.facts import Effort, Facts, Missing, Question
from bridge.model.waits import Proof, Wait
from bridge.survey.source import Source
from bridge.term import Atom

Item = TypeVar("Item")
Result = TypeVar("Result")

_BATCH = 500  # Questions in one request. This bounds the memory that one answer takes on the node.


class Fetcher:
    """`sources` are the nodes whose facts can be had. `sites` are those and the Python nodes that we watch."""

    def __init__(self, sources: Mapping[str, Source], sites: Mapping[str, Site]) -> None:
        self.sources = sources
        self._sites = sites

    def facts(self, effort: Effort) -> Facts:
        """A new and empty view, so that all that is read through it is read from now on."""
        return Facts(frozenset(self.sources), effort)

    async def solve(self, facts: Facts, rule: Callable[[Facts, Item], Result], items: Sequence[Item]) -> list[Result]:
        """The result of `rule` for each item. Raises `Exit` if a node does not answer."""
        results: dict[int, Result] = {}
        pending = list(range(len(items)))
        while pending:
            lacking: dict[Question, None] = {}
            unsolved = []
            for at in pending:
                try:
                    results[at] = rule(facts, items[at])
                except Missing as missing:
                    lacking.update(dict.fromkeys(missing.questions))
                    unsolved.append(at)
            await self.fetch(facts, list(lacking))
            pending = unsolved
        return [results[at] for at in range(len(items))]

    async def fetch(self, facts: Facts, questions: Sequence[Question]) -> None:
        groups: dict[tuple[Atom, Atom | None], list[Question]] = {}
        for question in questions:
            elsewhere = question.arguments[0].target_node if question.name == "attested" else None
            groups.setdefault((question.node, elsewhere), []).append(question)

        async def fetch_group(node: Atom, elsewhere: Atom | None, group: list[Question]) -> None:
            for start in range(0, len(group), _BATCH):
                batch = group[start : start + _BATCH]
                if elsewhere:
                    answers = await self._attested(node, elsewhere, [question.arguments[0] for question in batch])
                elif source := self.sources.get(node):
                    answers = await source.read(batch)
                else:
                    raise Exit((Atom("nodedown"), node))
                facts.known.update(zip(batch, answers, strict=True))

        outcomes = await asyncio.gather(
            *(fetch_group(*key, group) for key, group in groups.items()), return_exceptions=True
        )
        for outcome in outcomes:
            if outcome:
                raise outcome

    async def _attested(self, callers_node: Atom, node: Atom, waits: list[Wait]) -> list[Any]:
        """Asks the ddbridge of a node whose facts we cannot have. If it is no site of ours, the caller's node asks it."""
        site, route = (self._sites[node], ()) if node in self._sites else (self._sites.get(callers_node), (node,))
        try:
            answer = await site.ask(route, (Atom("owes"), waits)) if site else None
        except Exit:
            answer = None
        match answer:
            case ("ok", list(proofs)) if len(proofs) == len(waits) and all(proof in tuple(Proof) for proof in proofs):
                return proofs
        return [Proof.UNREADABLE] * len(waits)
