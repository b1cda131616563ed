"""The private folder through which a command's BEAMs find us: the socket, the boot script and the connector's bytecode."""

from __future__ import annotations

import os
import shutil
import socket
import tempfile
from pathlib import Path

from bridge.beam import bytecode
from bridge.beam.toolchain import OLDEST_OTP

# A socket's path has at most 104 bytes on macOS and 108 on Linux, and our own part of it takes 25.
_MAX_PARENT_BYTES = 75
# `make -j` may start many BEAMs before we have accepted the first.
_BACKLOG = 1024


class PrivateFolder:
    """Only this user can enter it. Whoever could connect to the socket would be taken for a BEAM of the command."""

    def __init__(self) -> None:
        built = bytecode.from_this_host()
        parent = tempfile.gettempdir()
        fits = len(os.fsencode(parent)) <= _MAX_PARENT_BYTES
        self._path = Path(tempfile.mkdtemp(prefix="ddbridge-", dir=parent if fits else "/tmp"))
        self.listener = socket.socket(socket.AF_UNIX)
        try:
            self._fill(built)
            self.listener.bind(str(self._path / "socket"))
            self.listener.listen(_BACKLOG)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.listener.close()
        shutil.rmtree(self._path, ignore_errors=True)

    def erl_flags(self, users_flags: str) -> str:
        """The value of ERL_AFLAGS. Ours go first, as the user's may end in `-extra`.

        A daemon keeps the variable after the folder has gone, when another user could make one of that name. So the
        script is run only if the folder is ours; the owner is the 13th element of a `file_info`. The expression has
        no space and no quote, and `--` keeps a plain argument from being taken for a part of it.
        """
        owned = f"{{ok,I}}<-[file:read_link_info({_binary(self._path)})],element(13,I)=:={self._path.stat().st_uid}"
        return f"-eval [file:eval({_binary(self._path / 'boot')})||{owned}] -- {users_flags}".rstrip()

    def unwatched(self) -> dict[str, str]:
        """The OTP release of each BEAM that could not start the connector, by its OS pid."""
        files = sorted(self._path.glob("unwatched-*"))
        return {file.name.removeprefix("unwatched-"): file.read_text(errors="replace") for file in files}

    def _fill(self, built: bytecode.Bytecode | None) -> None:
        (source,) = bytecode.sources_of(bytecode.CONNECTOR)
        shutil.copyfile(source, self._path / source.name)
        bindings = f"Folder = {_binary(self._path)}.\nOldest = {OLDEST_OTP}.\n"
        (self._path / "boot").write_bytes(bindings.encode() + source.with_name("boot.script").read_bytes())
        if built:  # A BEAM finds only bytecode that it can load, since it would log an error for any other.
            for release in range(built.oldest, built.newest + 1):
                (self._path / f"otp-{release}.beam").write_bytes(built.modules[bytecode.CONNECTOR])


def _binary(path: Path) -> str:
    """The path as an Erlang binary of numbers, which no space, quote or file name encoding can upset."""
    return f"<<{','.join(map(str, os.fsencode(path)))}>>"
