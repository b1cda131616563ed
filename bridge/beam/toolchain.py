"""Finds this host's Erlang and Elixir, and compiles with them."""

from __future__ import annotations

import functools
import os
import shutil
import subprocess
from collections.abc import Iterable, Sequence
from pathlib import Path

from bridge.model.errors import ConfigError


def find_tool(name: str) -> str:
    """The path of `erl`, `erlc`, `elixir` or `elixirc`. The variable ERL chooses another `erl`."""
    wanted = (name == "erl" and os.environ.get("ERL")) or name
    if path := shutil.which(wanted):
        return path
    package = "Elixir (Debian: elixir)" if name.startswith("elixir") else "Erlang/OTP 25 to 28 (Debian: erlang-base)"
    raise ConfigError(f"{wanted} was not found; install {package}")


def compile_sources(
    sources: Iterable[Path], out: Path, *, code_paths: Sequence[Path] = (), erlc_options: Sequence[str] = ()
) -> list[Path]:
    """Compiles `.erl` and `.ex` files, or folders of them, into `out`. Returns the code path that they need."""
    files: list[Path] = []
    for source in sources:
        if not source.is_dir() and not (source.is_file() and source.suffix in (".erl", ".ex")):
            raise ConfigError(f"{source} is neither a folder nor an .erl or .ex file")
        files += sorted(source.rglob("*")) if source.is_dir() else [source]
    erlang, elixir = ([file.resolve() for file in files if file.suffix == suffix] for suffix in (".erl", ".ex"))
    paths = [part for path in (out, *code_paths) for part in ("-pa", str(path))]
    if erlang:
        erlang.sort(key=lambda file: b"\nparse_transform(" not in file.read_bytes())  # Others may use those.
        includes = [f"-I{folder}" for folder in {file.parent.parent / "include" for file in erlang}]
        _run([find_tool("erlc"), "-o", str(out), *paths, *includes, *erlc_options, *map(str, erlang)])
    if elixir:
        _run([find_tool("elixirc"), "-o", str(out), *paths, *map(str, elixir)])
    return [out, *(elixir_code_paths() if elixir else ())]


@functools.cache
def elixir_code_paths() -> list[Path]:
    library = _run([find_tool("elixir"), "-e", "IO.write(:code.lib_dir(:elixir))"])
    return sorted(Path(library).resolve().parent.glob("*/ebin"))


def _run(command: list[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL)
    if done.returncode:
        raise ConfigError(f"{Path(command[0]).name} failed: {(done.stdout + done.stderr).strip()}")
    return done.stdout
