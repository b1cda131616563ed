"""What a survey needs of a node: its agent provides it for a live node, and the dump reader for a crash dump."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

from bridge.detect.protocol import Route
from bridge.model.facts import Question
from bridge.model.waits import Target
from bridge.term import Atom, Term


class Source(Protocol):
    """The asynchronous methods raise `Exit` if the node does not answer."""

    busy_seconds: float
    """How long the node has worked to answer questions, in all."""

    async def read(self, questions: Sequence[Question]) -> list[Any]:
        """One answer for each question, in the forms that `Facts` describes."""

    async def flush(self, node: Atom) -> bool:
        """Returns once all that this node has sent to `node` has arrived there. False if that cannot be known."""

    def follow(self, targets: Sequence[Target]) -> None:
        """Names the processes that are on or near a possible cycle, and so should be looked at often."""

    async def ask(self, route: Route, request: Term) -> Term:
        """Passes a request through this node to the ddbridge of another."""

    def tell(self, route: Route, message: Term) -> None:
        """Passes a cast on in the same way."""
