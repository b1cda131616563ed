"""Writes a file so that a reader, or a crash, never meets half of it."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path

from bridge.model.errors import ConfigError
from bridge.report.wording import printable

# The folder is closed to us, or the file is mounted on its own, as Docker does with `-v file:file`.
_CANNOT_REPLACE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY, errno.EXDEV)


def check_writable(path: Path, what: str = "the report") -> None:
    """Raises ConfigError unless `replace_file` can be expected to work. Its message calls the file `what`."""
    try:
        if path.is_dir():
            raise _refusal(what, path, "it is a folder; name a file")
        if path.is_file():
            os.close(os.open(path, os.O_WRONLY))
        elif path.exists():
            # Opening a pipe would wait for its reader, and closing it again would send the reader away.
            if not os.access(path, os.W_OK):
                raise _refusal(what, path, "permission denied")
        else:
            target = Path(os.path.realpath(path))
            if not target.parent.is_dir():
                raise _refusal(what, path, f"there is no folder {printable(str(target.parent))}")
            target.touch(exist_ok=False)
            target.unlink()
    except OSError as error:
        raise _refusal(what, path, _cause(error)) from None


def replace_file(path: Path, data: bytes) -> None:
    """Replaces the file that `path` leads to. What cannot be replaced, such as a device, is written in place."""
    try:
        if _is_stream(path) or not _swap(Path(os.path.realpath(path)), data):
            path.write_bytes(data)
    except OSError as error:
        raise _refusal("the report", path, _cause(error)) from None


def _is_stream(path: Path) -> bool:
    # /dev/stdout may lead to a plain file, and whoever holds that open would not see a replacement.
    named = Path(os.path.abspath(path))
    descriptor = named.parent == Path("/dev") or named.is_relative_to("/dev/fd") or named.is_relative_to("/proc")
    return descriptor or (path.exists() and not path.is_file())


def _swap(target: Path, data: bytes) -> bool:
    """Writes a draft and renames it. Returns False if `target` cannot be replaced in that way."""
    draft = target.with_name(f".ddbridge-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            with suppress(FileNotFoundError):
                shutil.copymode(target, draft)
            file.write(data)
        draft.replace(target)
    except OSError as error:
        if error.errno not in _CANNOT_REPLACE:
            raise
        return False
    finally:
        with suppress(OSError):
            draft.unlink()
    return True


def _cause(error: OSError) -> str:
    return (error.strerror or str(error)).lower()


def _refusal(what: str, path: Path, cause: str) -> ConfigError:
    return ConfigError(f"cannot write {what} to {printable(str(path))}: {cause}")
