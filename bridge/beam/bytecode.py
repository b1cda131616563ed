"""Our Erlang modules as bytecode: from the wheel, from this host's compiler, or from the node's own.

A node logs an error when it is offered bytecode that it cannot load. So each build records the OTP releases that it
serves, and the loader offers it to those alone.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import json
import os
import tempfile
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from bridge.beam import instructions
from bridge.beam.toolchain import NEWEST_OTP, OLDEST_OTP, compile_sources, compiler_version
from bridge.model.errors import ConfigError
from bridge.term import Atom, Term

Modules = dict[Atom, bytes]
Rpc = Callable[..., Awaitable[Term]]

_PACKAGED = Path(__file__).parent / "erlang"
APPLICATION = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[2] / "erlang_src"
"""The OTP application: the `SOURCE_FOLDERS`, and in a wheel `ebin` too."""

SOURCE_FOLDERS = ("src", "agent", "proxy", "scenario", "exec", "tools")
AGENT = Atom("ddbridge_guest")
SCENARIO = (Atom("ddbridge"), Atom("ddbridge_scenario"), Atom("ddbridge_scenario_service"))
CONNECTOR = Atom("ddbridge_exec")
_UNBUNDLED = (*SCENARIO, CONNECTOR)
_AGENT_FOLDERS = ("agent", "proxy")
_RECORD = "releases.json"
# A compiler emits bytecode for at most this many releases before its own: OTP 29 has the option r26, but not r25.
_RELEASES_BACK = 3


@dataclass(frozen=True)
class Bytecode:
    """The modules of one build, and the oldest and newest OTP release that can load them."""

    modules: Modules
    oldest: int
    newest: int

    def serves(self, release: int) -> bool:
        return self.oldest <= release <= self.newest

    @property
    def releases(self) -> str:
        return f"OTP {self.oldest}" + (f" to {self.newest}" if self.newest != self.oldest else "")

    def save(self, folder: Path) -> None:
        """Writes each file whole, and the record last, so that another process never reads half a build."""
        files = {f"{name}.beam": code for name, code in self.modules.items()}
        files[_RECORD] = json.dumps({"oldest": self.oldest, "newest": self.newest}).encode()
        with tempfile.TemporaryDirectory(dir=folder) as partial:
            for name, content in files.items():
                Path(partial, name).write_bytes(content)
                Path(partial, name).replace(folder / name)

    @staticmethod
    def read(folder: Path) -> Bytecode | None:
        """The build that was saved in `folder`, or None if there is no whole one."""
        try:
            record = json.loads((folder / _RECORD).read_bytes())
            return Bytecode(_read_modules(folder), record["oldest"], record["newest"])
        except (OSError, ValueError):
            return None


def sources_of(name: str) -> list[Path]:
    """What a module that we load is made of. The agent is made of every source in its folders."""
    if name == AGENT:
        return _sources_in(_AGENT_FOLDERS)
    return [path for path in _sources_in(SOURCE_FOLDERS) if path.stem == name]


def build() -> Bytecode:
    """Compiles every module that we load, the agent as one. Raises `ConfigError` if erlc is missing or fails."""
    compiler = int(compiler_version().partition(".")[0])
    if compiler < OLDEST_OTP:
        raise ConfigError(f"erlc is of OTP {compiler}; ddbridge needs OTP {OLDEST_OTP} or later")
    target, modules = _compile_for_oldest_release(compiler)
    oldest = max(target, *map(instructions.oldest_release, modules.values()))
    # With a dropped instruction, only the compiler's own release is certain to load the code.
    has_dropped = any(map(instructions.dropped_instructions, modules.values()))
    return Bytecode(modules, oldest, compiler if has_dropped else max(compiler, NEWEST_OTP))


@functools.cache
def from_this_host() -> Bytecode | None:
    """The wheel's bytecode, or else what this host's compiler makes. None if there is neither."""
    if APPLICATION is _PACKAGED and (packaged := Bytecode.read(APPLICATION / "ebin")):
        return packaged
    try:
        cache = _cache_folder()
        if cached := Bytecode.read(cache):
            return cached
        built = build()
    except ConfigError:
        return None
    with contextlib.suppress(OSError):  # Without a writable home, each command compiles anew.
        cache.mkdir(mode=0o700, parents=True, exist_ok=True)
        built.save(cache)
    return built


def _compile_for_oldest_release(compiler: int) -> tuple[int, Modules]:
    """Returns the oldest release that the compiler accepts as a target, and the modules for it."""
    for target in range(max(OLDEST_OTP, compiler - _RELEASES_BACK), compiler):
        try:
            return target, _compile(target)
        except ConfigError as error:
            if f"r{target} option is no longer supported" not in str(error):
                raise
    return compiler, _compile(compiler)


def _compile(target: int) -> Modules:
    # OTP 25 refuses a module that was compiled with `maybe` enabled, as it is by default from OTP 27 on.
    options = ("+deterministic", f"+r{target}", "+{feature,maybe_expr,disable}")
    bundler = APPLICATION / "tools/ddbridge_bundle.erl"
    bundling = (*(f"-I{APPLICATION / folder}" for folder in _AGENT_FOLDERS), f"+{{parse_transform,{bundler.stem}}}")
    with tempfile.TemporaryDirectory() as folder:
        out, plain = Path(folder), [bundler, *(sources_of(name)[0] for name in _UNBUNDLED)]
        compile_sources(plain, out, erlc_options=options, user_options=False)
        main = APPLICATION / f"agent/{AGENT}.erl"
        compile_sources([main], out, erlc_options=(*options, *bundling), user_options=False)
        return _read_modules(out)


def _cache_folder() -> Path:
    """The name depends on all that the bytecode does: the compiler, the sources, and the options in this file."""
    inputs = (Path(__file__), Path(instructions.__file__), *_sources_in(SOURCE_FOLDERS))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in inputs)).hexdigest()
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return home / "ddbridge" / f"otp-{compiler_version()}-{digest[:16]}"


def _sources_in(folders: Sequence[str]) -> list[Path]:
    return [path for folder in folders for path in sorted(APPLICATION.glob(f"{folder}/*.erl"))]


def _read_modules(folder: Path) -> Modules:
    return {name: (folder / f"{name}.beam").read_bytes() for name in (AGENT, *_UNBUNDLED)}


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
