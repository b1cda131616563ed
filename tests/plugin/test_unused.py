"""A project that has ddbridge installed and does not use it is not affected."""

import os

from tests.plugin.projects import outcomes, start


def test_it_is_idle_unless_used(project):
    source = """
import signal, sys, threading
def test_plain():
    assert threading.active_count() == 1 and signal.getsignal(signal.SIGUSR2) == signal.SIG_DFL
    assert sorted(name for name in sys.modules if name.startswith("bridge.")) == ["bridge.testing", "bridge.testing.plugin"]
"""
    results, output = outcomes(start(project, source, {**os.environ, "PATH": ""}))
    assert results == {"test_plain": "PASSED"}, output


def test_it_loads_without_the_signals_that_windows_lacks(project):
    prelude = "import signal; del signal.SIGUSR1, signal.SIGUSR2, signal.SIGKILL, signal.SIGSTOP, signal.pthread_kill"
    assert outcomes(start(project, "def test_plain(): pass", prelude=prelude))[0] == {"test_plain": "PASSED"}


def test_its_hooks_use_no_option_that_pluggy_1_0_lacks(pytestconfig):
    ours = [each for name, each in pytestconfig.pluginmanager.list_name_plugin() if name.startswith("ddbridge")]
    hooks = [getattr(each, name) for each in ours for name in dir(each) if name.startswith("pytest_")]
    options = {option for hook in hooks for option, value in getattr(hook, "pytest_impl", {}).items() if value}
    assert options == {"hookwrapper", "trylast"}
