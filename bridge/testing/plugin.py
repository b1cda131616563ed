"""The pytest plugin: its settings, its fixtures, and the hooks that arm the tripwire in each phase of a test.

pytest loads this module in every run of every project that has ddbridge installed. So it imports the rest of
ddbridge only inside a fixture, and it uses only what old releases of pytest and pluggy have too.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from bridge.testing.cluster import Cluster
    from bridge.testing.nodes import BeamNode, PythonNode
    from bridge.testing.sources import Compiler
    from bridge.testing.tripwire import Tripwire


class _Phases:
    """The hooks around set-up, call and teardown. They do nothing while the running test has no cluster.

    The wrappers are of pluggy's old style, which must not raise: pluggy 1.0 refuses to load the new one.
    """

    def __init__(self) -> None:
        self.tripwire: Tripwire | None = None
        self.shown_ids: set[str] = set()

    @pytest.hookimpl(hookwrapper=True, trylast=True)
    def pytest_runtest_setup(self) -> Generator[None, Any, None]:
        self.shown_ids = set()
        yield from self._armed(in_teardown=False)

    @pytest.hookimpl(hookwrapper=True, trylast=True)
    def pytest_runtest_call(self) -> Generator[None, Any, None]:
        yield from self._armed(in_teardown=False)

    @pytest.hookimpl(hookwrapper=True, trylast=True)
    def pytest_runtest_teardown(self) -> Generator[None, Any, None]:
        yield from self._armed(in_teardown=True)

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_makereport(self) -> Generator[None, Any, None]:
        """A Python node also logs its deadlocks. That line is left out where the failure shows the whole report."""
        outcome = yield
        if self.shown_ids and not outcome.excinfo:
            report = outcome.get_result()
            report.sections = [
                (title, self._without_shown(text) if title.startswith("Captured log") else text)
                for title, text in report.sections
            ]
            report.sections = [(title, text) for title, text in report.sections if text]

    def _without_shown(self, log: str) -> str:
        lines = log.splitlines()
        return "\n".join(line for line in lines if not any(f"deadlock {each}" in line for each in self.shown_ids))

    def _armed(self, *, in_teardown: bool) -> Generator[None, Any, None]:
        if self.tripwire:
            self.tripwire.arm(in_teardown=in_teardown)
        outcome = yield
        if self.tripwire:  # The fixture may have made or dropped it during the phase.
            self.tripwire.disarm()
            if outcome.excinfo:
                self.tripwire.note_failure(outcome.excinfo[1])


class _LastLook:
    """A hook that pytest calls after the body of a test, unless the body raised."""

    def __init__(self) -> None:
        self.cluster: Cluster | None = None

    @pytest.hookimpl(trylast=True)
    def pytest_runtest_call(self) -> None:
        if self.cluster:
            self.cluster._fail_if_deadlocked()


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addini("ddbridge_sources", "Erlang and Elixir files, folders or patterns for each BEAM node", "linelist")


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers", "ddbridge(sources=None, watch=True): the code for BEAM nodes, and whether a deadlock fails the test"
    )
    config.pluginmanager.register(_Phases(), "ddbridge-phases")
    config.pluginmanager.register(_LastLook(), "ddbridge-last-look")


@pytest.fixture(scope="session")
def _ddbridge_compiler(tmp_path_factory: pytest.TempPathFactory) -> Compiler:
    from bridge.testing.sources import caching_compiler

    return caching_compiler(lambda: tmp_path_factory.mktemp("ebin"))


@pytest.fixture
def ddbridge_cluster(request: pytest.FixtureRequest, _ddbridge_compiler: Compiler) -> Iterator[Cluster]:
    """Starts BEAM and Python nodes, or attaches to running ones. A deadlock among them fails the test."""
    from bridge.testing.cluster import Cluster
    from bridge.testing.tripwire import Tripwire

    config, options = request.config, _marker_options(request.node)
    sources = options.get("sources", config.getini("ddbridge_sources"))
    phases: Any = config.pluginmanager.get_plugin("ddbridge-phases")
    last_look: Any = config.pluginmanager.get_plugin("ddbridge-last-look")
    with Tripwire() as tripwire:
        cluster = Cluster(tripwire, _ddbridge_compiler, sources, options.get("watch", True), config.rootpath)
        phases.tripwire, phases.shown_ids, last_look.cluster = tripwire, tripwire.shown_ids, cluster
        try:
            tripwire.arm()
            yield cluster
            cluster._fail_if_deadlocked()  # The teardown of another fixture may have caused one.
        finally:
            tripwire.disarm()
            phases.tripwire = last_look.cluster = None
            cluster.close()


@pytest.fixture
def beam_node(ddbridge_cluster: Cluster) -> BeamNode:
    """A throw-away BEAM node with the code that `ddbridge_sources` or the `ddbridge` marker names."""
    return ddbridge_cluster.beam()


@pytest.fixture
def python_node(ddbridge_cluster: Cluster) -> PythonNode:
    """A Python node in the same cluster."""
    return ddbridge_cluster.python()


def _marker_options(item: pytest.Item) -> dict[str, Any]:
    """Merges the `ddbridge` markers of a test. The marker that is closest to the test wins."""
    options: dict[str, Any] = {}
    for marker in reversed(list(item.iter_markers("ddbridge"))):
        if unknown := [*map(repr, marker.args), *sorted(marker.kwargs.keys() - {"sources", "watch"})]:
            pytest.fail(f"the ddbridge marker takes sources= and watch=, not {', '.join(unknown)}", pytrace=False)
        options.update(marker.kwargs)
    if options.get("sources", ()) is None:
        del options["sources"]
    return options
