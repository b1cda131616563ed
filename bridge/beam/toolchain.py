"""Finds this host's Erlang and Elixir, and compiles with them."""

from __future__ import annotations

import functools
import os
import re
import shutil
import subprocess
from collections.abc import Iterable, Sequence
from pathlib import Path

from bridge.model.errors import ConfigError

OLDEST_OTP, NEWEST_OTP = 25, 29
"""The releases that ddbridge supports."""


def find_tool(name: str) -> str:
    """The path of `erl`, `erlc`, `elixir` or `elixirc`. The variable ERL chooses another `erl`."""
    wanted = (name == "erl" and os.environ.get("ERL")) or name
    if path := shutil.which(wanted):
        return path
    if name.startswith("elixir"):
        raise ConfigError(f"{wanted} was not found; install Elixir (Debian: elixir)")
    raise ConfigError(f"{wanted} was not found; install Erlang/OTP {OLDEST_OTP} to {NEWEST_OTP} (Debian: erlang-base)")


def compiler_version() -> str:
    """The OTP version of `erlc`, such as "27.3.4". Only its first number is certain to be there."""
    erlc = Path(find_tool("erlc"))
    for root in erlc.resolve().parents[1:3]:  # The program is in ROOT/bin or ROOT/erts-VERSION/bin.
        files = list(root.glob("releases/*/OTP_VERSION"))
        if len(files) == 1 and (version := re.match(r"\d+(\.\d+)*", files[0].read_text())):
            return version[0]
    # A version manager's shim hides the installation, so we start the `erl` beside it, which is slower.
    erl = shutil.which("erl", path=erlc.parent) or find_tool("erl")
    said = _run([erl, "-noshell", "-eval", 'io:format("~nOTP ~s~n", [erlang:system_info(otp_release)]), halt().'])
    if version := re.search(r"^OTP (\d+)$", said, re.MULTILINE):
        return version[1]
    raise ConfigError(f"{erl} did not tell its OTP release")


def compile_sources(
    sources: Iterable[Path],
    out: Path,
    *,
    code_paths: Sequence[Path] = (),
    erlc_options: Sequence[str] = (),
    user_options: bool = True,
) -> list[Path]:
    """Compiles `.erl` and `.ex` files, or folders of them, into `out`. Returns the code path that they need.

    Without `user_options`, ERL_COMPILER_OPTIONS is ignored: it could turn a new release's warnings into errors.
    """
    files: list[Path] = []
    for source in sources:
        if not source.is_dir() and not (source.is_file() and source.suffix in (".erl", ".ex")):
            raise ConfigError(f"{source} is neither a folder nor an .erl or .ex file")
        files += sorted(source.rglob("*")) if source.is_dir() else [source]
    erlang, elixir = ([file.resolve() for file in files if file.suffix == suffix] for suffix in (".erl", ".ex"))
    paths = [part for path in (out, *code_paths) for part in ("-pa", str(path))]
    if erlang:
        erlang.sort(key=lambda file: b"\nparse_transform(" not in file.read_bytes())  # Parse transforms go first.
        includes = [f"-I{folder}" for folder in {file.parent.parent / "include" for file in erlang}]
        env = {name: value for name, value in os.environ.items() if user_options or name != "ERL_COMPILER_OPTIONS"}
        _run([find_tool("erlc"), "-o", str(out), *paths, *includes, *erlc_options, *map(str, erlang)], env)
    if elixir:
        _run([find_tool("elixirc"), "-o", str(out), *paths, *map(str, elixir)])
    return [out, *(elixir_code_paths() if elixir else ())]


@functools.cache
def elixir_code_paths() -> list[Path]:
    library = _run([find_tool("elixir"), "-e", "IO.write(:code.lib_dir(:elixir))"])
    return sorted(Path(library).resolve().parent.glob("*/ebin"))


def _run(command: list[str], env: dict[str, str] | None = None) -> str:
    done = subprocess.run(command, env=env, capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL)
    if done.returncode:
        raise ConfigError(f"{Path(command[0]).name} failed: {(done.stdout + done.stderr).strip()}")
    return done.stdout
