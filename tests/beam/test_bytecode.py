"""One bytecode serves every supported OTP release, and a node is never offered one that it cannot load."""

import asyncio
import dataclasses
import shutil
import subprocess
from pathlib import Path

import pytest

from bridge import Atom, BridgeError
from bridge.beam import bytecode, instructions, loader
from bridge.beam.toolchain import NEWEST_OTP, compile_sources, compiler_version, find_tool

COMPILER = int(compiler_version().partition(".")[0])


def erl(expression, *args):
    """Evaluates with the `erl` of the compiler, whatever ERL says."""
    command = [shutil.which("erl"), "-noshell", *args, "-eval", f'io:format("~w", [begin {expression} end]), halt().']
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.fixture
def sources(tmp_path, monkeypatch):
    """A copy of the Erlang sources, which `bytecode` builds in place of the real ones."""
    for folder in bytecode.SOURCE_FOLDERS:
        shutil.copytree(bytecode.APPLICATION / folder, tmp_path / "sources" / folder)
    monkeypatch.setattr(bytecode, "APPLICATION", tmp_path / "sources")
    return tmp_path / "sources"


def test_our_bytecode_serves_every_release_that_this_compiler_can(monkeypatch):
    monkeypatch.setenv("ERL_COMPILER_OPTIONS", "[warnings_as_errors, warn_missing_spec_all]")
    built = bytecode.build()
    dropped = {name: instructions.dropped_instructions(code) for name, code in built.modules.items()}
    assert dropped == {name: set() for name in built.modules}
    assert (built.oldest, built.newest) == (26 if COMPILER == 29 else 25, 29)


def test_a_target_that_the_compiler_refuses_is_passed_over(monkeypatch):
    monkeypatch.setattr(bytecode, "OLDEST_OTP", 21)
    monkeypatch.setattr(bytecode, "_RELEASES_BACK", 10)
    assert 21 < bytecode._compile_for_oldest_release(COMPILER)[0] <= COMPILER


def test_a_binary_tail_narrows_what_an_older_compiler_serves(sources):
    (sources / "agent/ddbridge_guest.erl").write_text(
        '-module(ddbridge_guest). -export([f/1]). f(<<"a", _/binary>>) -> ok.'
    )
    assert bytecode.build().newest == min(COMPILER, NEWEST_OTP)


def test_the_instructions_are_read_to_the_end_of_otps_own_modules():
    """The header counts the labels, so a misread operand would show."""
    stdlib = Path(bytes(map(int, erl("code:lib_dir(stdlib)").strip("[]").split(","))).decode())
    for module in ("rand", "json", "unicode", "gen_server", "erl_bits", "base64"):
        for path in stdlib.glob(f"ebin/{module}.beam"):
            beam = subprocess.check_output(["gzip", "--decompress", "--force", "--stdout", path])
            labels = int.from_bytes(beam[beam.index(b"Code") + 20 :][:4])
            assert list(instructions.opcodes(beam)).count(1) == labels - 1


def test_the_cache_is_keyed_by_the_compiler_and_the_sources(sources, monkeypatch):
    first = bytecode._cache_folder()
    (sources / "test").mkdir()
    (sources / "test/some_tests.erl").write_text("-module(some_tests).")
    assert bytecode._cache_folder() == first
    (sources / "agent/ddbridge_new.erl").write_text("-module(ddbridge_new).")
    second = bytecode._cache_folder()
    monkeypatch.setattr(bytecode, "compiler_version", lambda: "99.1")
    assert len({first, second, bytecode._cache_folder()}) == 3


def test_the_release_is_found_behind_a_version_managers_shims(tmp_path, monkeypatch):
    for tool in ("erl", "erlc"):
        (tmp_path / tool).write_text(f'#!/bin/sh\nexec "{shutil.which(tool)}" "$@"\n')
        (tmp_path / tool).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    assert find_tool("erlc") == str(tmp_path / "erlc")
    assert compiler_version() == str(COMPILER)


def test_a_node_is_not_offered_the_bytecode_of_other_releases(shop, monkeypatch):
    async def rpc(module, function, *args):
        return shop.rpc(module, function, *args)

    def modules():
        return asyncio.run(loader.modules_for(shop.name, rpc, [bytecode.AGENT]))

    shop.eval("code:del_path(compiler)")
    built = bytecode.from_this_host()
    assert shop.rpc("code", "prepare_loading", [(bytecode.AGENT, [], modules()[bytecode.AGENT])])[0] == Atom("ok")
    monkeypatch.setattr(bytecode, "from_this_host", lambda: dataclasses.replace(built, oldest=98, newest=99))
    with pytest.raises(BridgeError, match="bytecode is for OTP 98 to 99, and the node has no compiler"):
        modules()
    assert shop.output == ""


def test_the_bundle_keeps_records_apart_and_follows_funs(tmp_path):
    (tmp_path / "ddbridge_a.erl").write_text("""
        -module(ddbridge_a). -export([run/0, own/0]). -record(state, {x = 1}).
        run() -> {#state{}, (fun ddbridge_b:f/1)(2), fun ddbridge_a:own/0}.
        own() -> ok.""")
    (tmp_path / "ddbridge_b.erl").write_text("""
        -module(ddbridge_b). -export([f/1]). -record(state, {y = own(), z}).
        f(Z) -> g((#state{})#state{z = Z}).
        g(S) when S#state.z > 1, is_record(S, state) -> {S, lists:map(fun abs/1, [-1]), length([S#state.y])}.
        own() -> b.""")
    compile_sources([bytecode.APPLICATION / "tools/ddbridge_bundle.erl"], tmp_path)
    bundling = [f"-I{tmp_path}", "+{parse_transform,ddbridge_bundle}"]
    compile_sources([tmp_path / "ddbridge_a.erl"], tmp_path, erlc_options=bundling)
    assert erl("ddbridge_a:run()", "-pa", tmp_path) == "{{state,1},{{state,b,2},[1],1},fun ddbridge_a:own/0}"
