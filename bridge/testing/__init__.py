"""ddbridge in a test suite. pytest loads the fixtures by itself; these names are for annotations."""

from bridge.testing.cluster import Cluster, Expectation
from bridge.testing.nodes import BeamNode, PythonNode

__all__ = ["BeamNode", "Cluster", "Expectation", "PythonNode"]
