"""ddbridge in a test suite. pytest loads the fixtures by itself; these names are for annotations."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

__all__ = ["BeamNode", "Cluster", "Expectation", "PythonNode"]

if TYPE_CHECKING:
    from bridge.testing.cluster import Cluster, Expectation
    from bridge.testing.nodes import BeamNode, PythonNode
else:

    def __getattr__(name: str) -> type:
        """Imports a name on its first use, because pytest imports this package in every run."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module("bridge.testing.cluster"), name)
