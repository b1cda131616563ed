"""The `ddbridge` command."""

from __future__ import annotations

import importlib

import click

from bridge.cli import running

# Each is imported when it is asked for, so that `check` does not pay for the others.
_COMMANDS = ("demo", "check", "attach", "exec", "serve", "run", "bench", "report")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        with running.failing_plainly():  # After Ctrl-C, click would exit with 1, which means a deadlock.
            module = importlib.import_module(f"bridge.cli.{cmd_name}")
        command: click.Command = getattr(module, cmd_name)
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="ddbridge", prog_name="ddbridge")
def main() -> None:
    """Finds deadlocks in clusters that mix Erlang, Elixir and Python.

    \b
    Examples:
      ddbridge demo
      ddbridge check shop@db1 --cookie-file /etc/shop/cookie
      ddbridge exec -- mix test
    """
