"""The pytest plugin. It does nothing for a test that uses none of its fixtures."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from pathlib import Path

import pytest

from bridge.beam.toolchain import compile_sources
from bridge.testing.cluster import Cluster, Compiler
from bridge.testing.nodes import BeamNode, PythonNode
from bridge.testing.tripwire import DeadlockFound, Tripwire

_TRIPWIRE = pytest.StashKey[Tripwire]()


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addini("ddbridge_sources", "Erlang and Elixir files, folders or patterns for each BEAM node", "linelist")


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers", "ddbridge(sources=None, watch=True): the code for BEAM nodes, and whether a deadlock fails the test"
    )


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: pytest.Item) -> Generator[None, None, None]:
    if _TRIPWIRE not in item.stash:
        return (yield)
    try:
        with item.stash[_TRIPWIRE].armed():
            return (yield)
    except DeadlockFound as found:
        from bridge.report.text import plain_text  # rich is slow to import, and most runs never get here.

        report = plain_text(found.deadlock)
    pytest.fail(report, pytrace=False)


@pytest.fixture(scope="session")
def _ddbridge_compiler(tmp_path_factory: pytest.TempPathFactory) -> Compiler:
    built: dict[tuple[tuple[Path, ...], ...], list[Path]] = {}

    def compiled(sources: Sequence[Path], code_paths: Sequence[Path]) -> list[Path]:
        key = (tuple(map(Path.resolve, sources)), tuple(code_paths))
        if key not in built:
            built[key] = compile_sources(sources, tmp_path_factory.mktemp("ebin"), code_paths=code_paths)
        return built[key]

    return compiled


@pytest.fixture
def ddbridge_cluster(request: pytest.FixtureRequest, _ddbridge_compiler: Compiler) -> Iterator[Cluster]:
    """Starts BEAM and Python nodes, or attaches to running ones. A deadlock among them fails the test."""
    options = {}
    for marker in reversed(list(request.node.iter_markers("ddbridge"))):
        options.update(marker.kwargs)
    if unknown := options.keys() - {"sources", "watch"}:
        pytest.fail(f"the ddbridge marker takes sources and watch, not {', '.join(unknown)}", pytrace=False)
    patterns = options.get("sources", request.config.getini("ddbridge_sources"))
    root = request.config.rootpath
    sources = [
        path
        for pattern in map(str, [patterns] if isinstance(patterns, str | Path) else patterns)
        for path in ("*" in pattern and sorted(root.glob(pattern))) or [root / pattern]
    ]
    tripwire = request.node.stash[_TRIPWIRE] = Tripwire()
    cluster = Cluster(tripwire, _ddbridge_compiler, sources, options.get("watch", True))
    try:
        yield cluster
    finally:
        cluster.close()


@pytest.fixture
def beam_node(ddbridge_cluster: Cluster) -> BeamNode:
    """A throw-away BEAM node with the code that `ddbridge_sources` or the `ddbridge` marker names."""
    return ddbridge_cluster.beam()


@pytest.fixture
def python_node(ddbridge_cluster: Cluster) -> PythonNode:
    """A Python node in the same cluster."""
    return ddbridge_cluster.python()
