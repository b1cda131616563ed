"""`ddbridge exec`."""

from __future__ import annotations

import contextlib
from pathlib import Path

import click

from bridge.cli import options, running
from bridge.executing.command import exit_as
from bridge.executing.execution import execute
from bridge.executing.reporter import Reporter


@click.command(context_settings={"allow_interspersed_args": False})
@click.option("--events", type=options.PATH, metavar="FILE", help="Also write each event there, as a line of JSON.")
@options.report
@click.option("--fail-fast", is_flag=True, help="End the command at the first deadlock, with status 1.")
@click.argument("command", nargs=-1, required=True, type=click.UNPROCESSED, metavar="-- COMMAND...")
def exec(command: tuple[str, ...], events: Path | None, report: Path | None, fail_fast: bool) -> None:
    """Run a command, and watch every BEAM that it starts.

    Reports go to standard error. The status is the command's own if that is not 0; else 1 if there was a deadlock.

    \b
    Examples:
      ddbridge exec -- mix test
      ddbridge exec --fail-fast --report hang.html -- rebar3 ct
    """
    running.log_to_standard_error()
    # The title leaves the arguments out, since they may hold a cookie.
    title = f"ddbridge exec -- {command[0]}"
    with running.failing_plainly(), contextlib.closing(Reporter(events, report, title)) as reporter:
        status = execute(command, reporter, fail_fast=fail_fast)
    exit_as(status)
