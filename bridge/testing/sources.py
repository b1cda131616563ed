"""Finds the files and folders that a test names, and compiles the Erlang and Elixir sources among them."""

from __future__ import annotations

import glob
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeAlias

from bridge.beam.toolchain import compile_sources
from bridge.model.errors import ConfigError

Patterns: TypeAlias = str | Path | Sequence[str | Path]
"""One path or shell pattern, or several."""

Compiler: TypeAlias = Callable[[Sequence[Path], Sequence[Path]], list[Path]]
"""Takes sources and the code path to compile them with, and returns the code path that the result needs."""


def find_paths(patterns: Patterns, roots: Sequence[Path]) -> list[Path]:
    """Expands each pattern from the first of `roots` where it matches. Raises `ConfigError` if it matches nothing."""
    listed = [patterns] if isinstance(patterns, str | Path) else patterns
    return list(dict.fromkeys(path for pattern in listed for path in _expand(str(pattern), roots)))


def find_code_paths(patterns: Patterns, roots: Sequence[Path]) -> list[Path]:
    """As `find_paths`, for folders. `erl` ignores any other entry of its code path without a word."""
    listed = [patterns] if isinstance(patterns, str | Path) else patterns
    folders = []
    for pattern in listed:
        matches = [path for path in _expand(str(pattern), roots) if path.is_dir()]
        if not matches:
            raise ConfigError(f"{pattern} matches no folder; code_paths takes the folders that hold .beam files")
        folders += matches
    return folders


def caching_compiler(new_folder: Callable[[], Path]) -> Compiler:
    """Returns a compiler that builds each set of sources once, into a folder from `new_folder`."""
    built: dict[tuple[tuple[Path, ...], ...], list[Path]] = {}

    def compile_once(sources: Sequence[Path], code_paths: Sequence[Path]) -> list[Path]:
        key = (tuple(map(Path.resolve, sources)), tuple(code_paths))
        if key not in built:
            built[key] = compile_sources(sources, new_folder(), code_paths=code_paths)
        return built[key]

    return compile_once


def _expand(pattern: str, roots: Sequence[Path]) -> list[Path]:
    for root in roots:
        if (root / pattern).exists():  # A real name may hold characters such as `[`.
            return [root / pattern]
        if matches := glob.glob(pattern, root_dir=root, recursive=True):
            return [root / match for match in sorted(matches)]
    where = "" if Path(pattern).is_absolute() else f" in {' or '.join(map(str, dict.fromkeys(roots)))}"
    raise ConfigError(f"{pattern} matches nothing{where}")
