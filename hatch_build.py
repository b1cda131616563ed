"""Puts the agent's bytecode into the wheel, so that a host with no Erlang can load it into a node."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CompileAgent(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":  # A checkout compiles on first use, and so follows its edits.
            return
        application = Path(self.root) / "erlang_src"
        build_data["force_include"][str(application / "src")] = "bridge/beam/erlang/src"
        if not (erlc := shutil.which("erlc")):
            self.app.display_warning("no erlc: this wheel will need Erlang on its host, or a compiler on the node")
            return
        self._ebin = tempfile.TemporaryDirectory()
        sources = sorted(map(str, application.glob("src/*.erl")))
        # With +r25, newer compilers emit what OTP 25 can load.
        subprocess.run([erlc, "+deterministic", "+r25", "-o", self._ebin.name, *sources], check=True)
        build_data["force_include"][self._ebin.name] = "bridge/beam/erlang/ebin"
