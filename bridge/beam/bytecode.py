"""Our Erlang modules as bytecode: from the wheel, from this host's compiler, or from the node's own."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import tempfile
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path

from bridge.beam.toolchain import compile_sources
from bridge.model.errors import ConfigError
from bridge.term import Atom, Term

Modules = dict[Atom, bytes]
Rpc = Callable[..., Awaitable[Term]]

_PACKAGED = Path(__file__).parent / "erlang"
APPLICATION = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[2] / "erlang_src"
"""The OTP application: `src` and `tools`, and in a wheel `ebin` too."""

AGENT = Atom("ddbridge_guest")
SCENARIO = (Atom("ddbridge"), Atom("ddbridge_scenario"), Atom("ddbridge_scenario_service"))
_AGENT_FOLDERS = ("agent", "proxy")
# With these, newer compilers emit what OTP 25 can load.
_ERLC_OPTIONS = ("+deterministic", "+r25", "+{feature,maybe_expr,disable}")


def sources_of(name: str) -> list[Path]:
    """What a module that we load is made of. The agent is made of every source in its folders."""
    if name != AGENT:
        return sorted(APPLICATION.glob(f"*/{name}.erl"))
    return [path for folder in _AGENT_FOLDERS for path in sorted(APPLICATION.glob(f"{folder}/*.erl"))]


def build(out: Path) -> None:
    """Compiles every module that we load, the agent as one. Raises `ConfigError` if there is no compiler."""
    bundler = APPLICATION / "tools/ddbridge_bundle.erl"
    compile_sources([bundler, *(sources_of(name)[0] for name in SCENARIO)], out, erlc_options=_ERLC_OPTIONS)
    includes = [f"-I{APPLICATION / folder}" for folder in _AGENT_FOLDERS]
    bundled = (*_ERLC_OPTIONS, *includes, f"+{{parse_transform,{bundler.stem}}}")
    compile_sources([APPLICATION / f"agent/{AGENT}.erl"], out, erlc_options=bundled)
    (out / f"{bundler.stem}.beam").unlink()


@functools.cache
def from_this_host() -> Modules | None:
    """None if there is neither packaged bytecode nor a compiler here."""
    if packaged := _read(APPLICATION / "ebin") if APPLICATION is _PACKAGED else None:
        return packaged
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(APPLICATION.glob("*/*.erl")))).hexdigest()
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "ddbridge" / digest[:16]
    if cached := _read(cache):
        return cached
    try:
        with tempfile.TemporaryDirectory() as folder:
            build(Path(folder))
            modules = _read(Path(folder))
    except ConfigError:
        return None
    with contextlib.suppress(OSError):
        cache.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name, code in (modules or {}).items():
            partial = cache / f"{name}.{os.getpid()}.{id(modules)}"
            partial.write_bytes(code)
            partial.replace(cache / f"{name}.beam")
    return modules


def _read(folder: Path) -> Modules | None:
    try:
        return {name: (folder / f"{name}.beam").read_bytes() for name in (AGENT, *SCENARIO)}
    except OSError:
        return None


async def from_node(rpc: Rpc, names: Sequence[Atom]) -> Modules:
    """Has a node compile each source in memory. Raises `RemoteError` if it has no compiler."""
    modules = {}
    for path in (path for name in names for path in sources_of(name)):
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
