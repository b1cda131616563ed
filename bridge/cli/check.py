"""`ddbridge check`."""

from __future__ import annotations

import asyncio
import contextlib
import gc
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from bridge.beam.reaching import check_live
from bridge.checking import are_dumps
from bridge.cli import options, running
from bridge.cli.output import Output
from bridge.cli.progress import progress_bar
from bridge.dump.checking import check_dumps
from bridge.model.errors import BridgeError
from bridge.model.events import VERDICTS, Attached, Checked, Cycle
from bridge.report.wording import printable
from bridge.survey.verdict import CheckResult, conclude

_EARLY_SECONDS = 1.5  # If describing the crowd behind a deadlock takes longer than this, its headline comes first.
# A pile-up makes millions of objects that all stay. At Python's default of 700, looking for garbage takes seconds.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


@click.command()
@click.argument("nodes", nargs=-1, metavar="[NODE|DUMP]...")
@options.follow
@options.own_name
@click.option(
    "--fail-on", type=click.Choice(["suspected", "waiting"]), help="Give status 1 for this verdict, or a worse one."
)
@click.option("--thorough", is_flag=True, help="Read the candidates of a cycle even where that is costly for the node.")
@options.output_format
@options.report
@options.timeout("Give up after this long. Crash dumps have no limit unless this is given.")
@options.connection
def check(
    nodes: tuple[str, ...],
    follow: bool,
    fail_on: str | None,
    thorough: bool,
    output_format: str,
    report: Path | None,
    timeout: float,
    **connection: Any,
) -> None:
    """Report the deadlocks and long waits that stand now, then leave.

    An argument that is a file, or - for standard input, is read as a crash dump. Give one for each node.

    The status is 1 for a deadlock, 2 if ddbridge could not tell, and otherwise 0.

    \b
    Examples:
      ddbridge check shop@db1 --cookie-file /etc/shop/cookie --report hang.html
      ddbridge check erl_crash.dump
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    has_timeout = click.get_current_context().get_parameter_source("timeout") != ParameterSource.DEFAULT

    async def work() -> int:
        output = Output(output_format, report, " ".join(["ddbridge check", *nodes]))
        early = _EarlyDeadlocks(output)
        try:
            if are_dumps(nodes):
                result = await _read_dumps(nodes, timeout if has_timeout else None)
            else:
                cookie, network = options.reach(connection)
                async with asyncio.timeout(timeout):
                    result = await check_live(
                        nodes, cookie, follow=follow, network=network, thorough=thorough, on_proved=early.add
                    )
        except TimeoutError:
            result = early.result(f"no verdict within {timeout:g} s; a node may be frozen, or raise --timeout")
        except BridgeError as error:
            result = early.result(str(error))
        except BaseException as error:  # Even then, the page of an earlier check must not stay.
            is_stopped = isinstance(error, asyncio.CancelledError)
            with contextlib.suppress(BridgeError, OSError):
                _show(output, early.result("interrupted" if is_stopped else "ddbridge itself has failed"))
            raise
        finally:
            early.close()
        _show(output, result)
        return _status(result, fail_on)

    running.run(work())


async def _read_dumps(paths: tuple[str, ...], timeout: float | None) -> CheckResult:
    """A dump cannot hang as a node can, and a large one takes as long as it takes."""
    try:
        with progress_bar() as progress:
            async with asyncio.timeout(timeout):
                return await check_dumps(paths, progress)
    except TimeoutError:
        raise BridgeError(f"no verdict within {timeout:g} s; raise --timeout, or leave it out") from None


class _EarlyDeadlocks:
    """Keeps the deadlocks that are proved so far, so that a slow or failed end of the check does not hide them."""

    def __init__(self, output: Output) -> None:
        self._output = output
        self._found: dict[str, Cycle] = {}
        self._timer: asyncio.TimerHandle | None = None

    def add(self, deadlock: Cycle) -> None:
        self._found[deadlock.id] = deadlock
        line = f"Proved {printable(deadlock.path)}; now looking at the other processes..."
        self._timer = self._timer or asyncio.get_running_loop().call_later(_EARLY_SECONDS, self._output.say, line)

    def result(self, failure: str) -> CheckResult:
        nodes = dict.fromkeys(member.node for deadlock in self._found.values() for member in deadlock.cycle)
        return conclude(list(nodes), list(self._found.values()), False, [failure])

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()


def _show(output: Output, result: CheckResult) -> None:
    if result.nodes:
        output.keep(Attached(nodes=result.nodes))
    for event in result.events:
        output.add(event)
    last = Checked(nodes=result.nodes, verdict=result.verdict, reason=result.reason)
    if output.is_text and result.verdict == "unknown":
        output.keep(last)  # The reason goes to standard error, as that of every status 2 does.
    else:
        output.add(last)
    output.write_page()


def _status(result: CheckResult, fail_on: str | None) -> int:
    if result.verdict == "unknown":
        raise BridgeError(result.reason)
    return int(VERDICTS.index(result.verdict) >= VERDICTS.index(fail_on or "deadlock"))
