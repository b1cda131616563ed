"""The Pyrlang-style nodes of this program. A process finds its node here, since it is given none."""

from __future__ import annotations

import asyncio
from typing import Any, ClassVar


class NodeDB:
    """All instances share their nodes. New processes go to the active node.

    A method takes a node or its name. A mistake raises `AttributeError`, as it does in Pyrlang.
    """

    _nodes: ClassVar[dict[str, Any]] = {}
    _active: ClassVar[str | None] = None

    def get_all(self) -> dict[str, Any]:
        return self._nodes

    def get(self, node_name: Any = None) -> Any:
        """Returns the node with this name, or else the active one."""
        name = _name_of(node_name) if node_name else NodeDB._active
        if name is None:
            raise AttributeError("no node is active; make a Node first")
        if name not in self._nodes:
            raise AttributeError(f"this program has no node named {name}")
        return self._nodes[name]

    def get_loop(self, node_name: Any = None) -> asyncio.AbstractEventLoop:
        loop: asyncio.AbstractEventLoop = self.get(node_name).get_loop()
        return loop

    def register(self, node: Any) -> None:
        self._require_none_active()
        self._nodes[_name_of(node)] = node
        self.activate(node)

    def activate(self, node: Any) -> None:
        self._require_none_active()
        NodeDB._active = _name_of(self.get(node))

    def deactivate(self, node: Any) -> None:
        if _name_of(node) != NodeDB._active:
            raise AttributeError(f"{_name_of(node)} is not the active node")
        NodeDB._active = None

    def remove(self, node: Any) -> None:
        if _name_of(node) == NodeDB._active:
            NodeDB._active = None
        self._nodes.pop(_name_of(node), None)

    def _require_none_active(self) -> None:
        if NodeDB._active is not None:
            raise AttributeError(f"{NodeDB._active} is the active node; destroy or deactivate it first")


def _name_of(node: Any) -> str:
    return str(node if isinstance(node, str) else node.node_name_)
