"""Our Erlang modules as bytecode: from the wheel, from this host's compiler, or from the node's own."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import hashlib
import os
import tempfile
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path

from bridge.beam.toolchain import compile_sources
from bridge.dist.errors import ConfigError
from bridge.term import Atom, Term

Modules = dict[Atom, bytes]
Rpc = Callable[..., Awaitable[Term]]

_PACKAGED = Path(__file__).parent / "erlang"
APPLICATION = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[2] / "erlang_src"
"""The OTP application: `src`, and in a wheel `ebin` too."""
ERLC_OPTIONS = ("+deterministic", "+r25")  # Newer compilers then emit what OTP 25 can load.


def agent_sources() -> list[Path]:
    """The modules that are loaded into a watched node. `ddbridge` and its transform belong to the user's release."""
    sources = sorted(APPLICATION.glob("src/ddbridge_*.erl"))
    return [path for path in sources if not path.stem.startswith(("ddbridge_transform", "ddbridge_scenario"))]


def scenario_sources() -> list[Path]:
    """The modules that a node needs to host the services of a scenario."""
    return [APPLICATION / "src/ddbridge.erl", *sorted(APPLICATION.glob("src/ddbridge_scenario*.erl"))]


async def from_this_host() -> Modules | None:
    return await asyncio.to_thread(_from_this_host)


@functools.cache
def _from_this_host() -> Modules | None:
    return compiled(agent_sources())


def compiled(sources: Sequence[Path]) -> Modules | None:
    """None if there is neither packaged bytecode nor a compiler on this host."""
    if packaged := _read(APPLICATION / "ebin", sources) if APPLICATION is _PACKAGED else None:
        return packaged
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "ddbridge" / digest
    if cached := _read(cache, sources):
        return cached
    try:
        with tempfile.TemporaryDirectory() as folder:
            compile_sources(sources, Path(folder), erlc_options=ERLC_OPTIONS)
            modules = _read(Path(folder), sources)
    except ConfigError:
        return None
    with contextlib.suppress(OSError):
        cache.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name, code in (modules or {}).items():
            partial = cache / f"{name}.{os.getpid()}.{id(modules)}"
            partial.write_bytes(code)
            partial.replace(cache / f"{name}.beam")
    return modules


def _read(folder: Path, sources: Sequence[Path]) -> Modules | None:
    try:
        return {Atom(path.stem): (folder / f"{path.stem}.beam").read_bytes() for path in sources}
    except OSError:
        return None


async def from_node(rpc: Rpc, sources: Sequence[Path] = ()) -> Modules:
    """Has a node compile `sources`, or else the agent, in memory. Raises `RemoteError` if it has no compiler."""
    modules = {}
    for path in sources or agent_sources():
        _, tokens, _ = await rpc("erl_scan", "string", [*map(ord, path.read_text(encoding="utf-8"))])
        forms: list[list[Term]] = [[]]
        for token in tokens:
            forms[-1].append(token)
            if token[0] == "dot":
                forms.append([])
        parsed = [(await rpc("erl_parse", "parse_form", form))[1] for form in forms[:-1]]
        _, name, code = await rpc("compile", "noenv_forms", parsed, [Atom("binary")])
        modules[name] = code
    return modules
