"""Puts our Erlang modules into the wheel as bytecode, so that a host with no Erlang can load them into a node."""

from __future__ import annotations

import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CompileAgent(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":  # A checkout compiles on first use, and so follows its edits.
            return
        sys.path.insert(0, self.root)
        from bridge.beam import bytecode, toolchain  # These need none of the project's dependencies.

        for folder in bytecode.SOURCE_FOLDERS:
            build_data["force_include"][f"erlang_src/{folder}"] = f"bridge/beam/erlang/{folder}"
        if not shutil.which("erlc"):
            self.app.display_warning("no erlc: this wheel will need Erlang on its host, or a compiler on the node")
            return
        built = bytecode.build()
        if built.serves(toolchain.OLDEST_OTP) and built.serves(toolchain.NEWEST_OTP):
            self.app.display_info(f"this wheel's bytecode serves {built.releases}")
        else:
            self.app.display_warning(
                f"this wheel's bytecode serves {built.releases}; a node of another release will need a compiler of "
                f"its own. A wheel that is built on OTP {toolchain.OLDEST_OTP} serves every supported release"
            )
        self._ebin = tempfile.TemporaryDirectory()
        built.save(Path(self._ebin.name))
        build_data["force_include"][self._ebin.name] = "bridge/beam/erlang/ebin"
