"""How every command runs: its event loop, its signals, its log, and the one line that it fails with."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import os
import signal
import sys
from collections.abc import Callable, Coroutine, Iterator
from typing import Any, NoReturn

from bridge.model.errors import BridgeError
from bridge.report.wording import printable

FAILED = 2
_LONGEST_LINE = 2000  # A message may quote a term of any size from a node.


@contextlib.contextmanager
def failing_plainly() -> Iterator[None]:
    """Turns an expected failure into one line and status 2. Status 1 must only ever mean a deadlock."""
    try:
        yield
    except BridgeError as error:
        _fail(str(error))
    except KeyboardInterrupt:
        _fail("interrupted")
    except BrokenPipeError:  # Python flushes standard output at exit, which would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(FAILED)
    except OSError as error:
        _fail(str(error))
    except Exception:
        logging.getLogger("bridge").exception("this is a bug in ddbridge")
        sys.exit(FAILED)


def run(work: Coroutine[Any, Any, int], *, stopped: int | None = None) -> NoReturn:
    """Exits with the status that `work` returns. SIGINT and SIGTERM cancel it, and give the status `stopped`."""

    interrupted = False

    async def until_stopped() -> int:
        nonlocal interrupted
        task = asyncio.ensure_future(work)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        try:
            return await task
        except asyncio.CancelledError:
            interrupted = True
            if stopped is None:
                raise BridgeError("interrupted") from None
            return stopped

    log_to_standard_error()
    with failing_plainly():
        try:
            with asyncio.Runner(loop_factory=_fastest_loop()) as runner:
                status = runner.run(until_stopped())
        finally:
            if interrupted:  # With Python's own handler, a second Ctrl-C on the way out would print a traceback.
                signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(status)


def log_to_standard_error() -> None:
    logging.basicConfig(format="ddbridge: %(message)s", level=logging.WARNING, handlers=[_StandardError()])


class _StandardError(logging.Handler):
    """Looks standard error up for each record, since a live status line replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(*(printable(line, _LONGEST_LINE) for line in self.format(record).split("\n")), sep="\n", file=sys.stderr)


def _fastest_loop() -> Callable[[], asyncio.AbstractEventLoop] | None:
    try:
        import uvloop
    except ImportError:
        return None
    return uvloop.new_event_loop


def _fail(message: str) -> NoReturn:
    print(f"ddbridge: {printable(message, _LONGEST_LINE)}", file=sys.stderr)
    sys.exit(FAILED)
