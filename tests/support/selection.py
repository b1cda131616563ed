"""A pytest plugin that sorts the tests, so that a new test needs no marker to land in the right runs.

`beam` marks the tests that meet Erlang; CI repeats them on other OTP releases. `quick` marks what `make test-quick`
runs: every test that has none of the other markers. A test that is sorted wrongly can carry `beam` or `slow` itself.
"""

import functools
import re

import pytest

# These reach Erlang through a command, so their text does not show it.
BEAM_PATHS = ("tests/beam/", "tests/cli/", "tests/exec/", "tests/plugin/", "tests/test_wheel.py")
STARTS_ERLANG = re.compile(r'start_beam|rig\.beam|find_tool|compile_sources|"(erl|erlc|elixir|mix|rebar3)"')
# The simulator explores every order of events in these.
SLOW_PATHS = ("tests/detect/test_exactness.py", "tests/detect/test_mutants.py")


@pytest.hookimpl(tryfirst=True)  # Before `-m` reads the markers.
def pytest_collection_modifyitems(items):
    for item in items:
        markers = {marker.name for marker in item.iter_markers()}
        if markers & {"beam", "browser", "containers"}:
            continue
        if "ddbridge_cluster" in item.fixturenames or item.nodeid.startswith(BEAM_PATHS) or starts_erlang(item.path):
            item.add_marker("beam")
        elif "slow" not in markers and not item.nodeid.startswith(SLOW_PATHS):
            item.add_marker("quick")


@functools.cache
def starts_erlang(path):
    return bool(STARTS_ERLANG.search(path.read_text(encoding="utf-8")))
