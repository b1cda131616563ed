"""Finds the cookie. It never creates a cookie file and never puts a cookie in a message."""

from __future__ import annotations

import os
import re
import sys
from pathlib import Path

from bridge.model.errors import ConfigError

# Spaces before the line break belong to the cookie, as they do for Erlang.
_FILE = re.compile(rb"(?:\xef\xbb\xbf)?([\x20-\x7e]{1,255})(?:[\r\n][\r\n ]*)?")


def find_cookie(cookie: str | None = None, file: Path | None = None) -> str:
    """The first of: `cookie`, `file`, DDBRIDGE_COOKIE, RELEASE_COOKIE, Erlang's cookie file."""
    if cookie is None and file is not None:
        return _read(file)
    if cookie is None:
        cookie = os.environ.get("DDBRIDGE_COOKIE") or os.environ.get("RELEASE_COOKIE") or _erlangs_own()
    if not 0 < len(cookie) <= 255 or max(cookie) > "\xff":
        raise ConfigError("a cookie has 1 to 255 Latin-1 characters")
    return cookie


def _erlangs_own() -> str:
    home = Path(os.path.expanduser("~"))
    if sys.platform == "darwin":
        config = home / "Library/Application Support"
    else:
        config = Path(os.environ.get("XDG_CONFIG_HOME") or home / ".config")
    for path in (home / ".erlang.cookie", config / "erlang/.erlang.cookie"):
        if os.path.exists(path):
            return _read(path)
    raise ConfigError("no cookie found; give --cookie-file, or set DDBRIDGE_COOKIE to the node's cookie")


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            found = _FILE.fullmatch(file.read(4096))
    except OSError as error:
        raise ConfigError(f"cannot read the cookie file {path}: {error.strerror}") from None
    if not found:
        raise ConfigError(f"the cookie file {path} must hold one line of 1 to 255 printable ASCII characters")
    return found[1].decode()
