import os
import signal

import pytest

os.environ.pop("COLUMNS", None)  # Parallel workers inherit one, and it would make our commands wrap their lines.

# A shell's background job ignores SIGINT and SIGQUIT, and so would the commands that our tests interrupt.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)
if signal.getsignal(signal.SIGQUIT) is signal.SIG_IGN:
    signal.signal(signal.SIGQUIT, signal.SIG_DFL)


@pytest.fixture
def with_elixir(monkeypatch):
    """Elixir's own modules are compiled for the Erlang that came with it."""
    monkeypatch.delenv("ERL", raising=False)
