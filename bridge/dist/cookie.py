"""Finds the cookie. It never creates a cookie file and never puts a cookie in a message."""

from __future__ import annotations

import os
import re
import sys
from pathlib import Path

from bridge.model.errors import ConfigError

# Spaces before the line break belong to the cookie, as they do for Erlang.
_FILE = re.compile(rb"(?:\xef\xbb\xbf)?([\x20-\x7e]{1,255})(?:[\r\n][\r\n ]*)?")


_GIVEN = "--cookie or the cookie argument"
_USUAL_PLACES = (
    "An Elixir release keeps its cookie in releases/COOKIE, an Erlang release after -setcookie in vm.args, "
    "RabbitMQ in /var/lib/rabbitmq/.erlang.cookie, and ejabberd in .erlang.cookie in /var/lib/ejabberd or /opt/ejabberd"
)


class Cookie(str):
    """A cookie that remembers where it was found, so that an error can say so."""

    source = _GIVEN


def find_cookie(cookie: str | None = None, file: Path | None = None) -> Cookie:
    """The first of: `cookie`, `file`, DDBRIDGE_COOKIE, RELEASE_COOKIE, Erlang's cookie file.

    A cookie that this function has returned can be passed in again, and keeps its source.
    """
    if cookie is not None:
        return cookie if isinstance(cookie, Cookie) else _checked(cookie, _GIVEN)
    if file is not None:
        return _read(file)
    for variable in ("DDBRIDGE_COOKIE", "RELEASE_COOKIE"):
        if text := os.environ.get(variable):
            return _checked(text, f"the variable {variable}")
    return _erlangs_own()


def wrong_cookie_advice(cookie: str) -> str:
    """Says where `cookie` came from and where the right one may be. It never holds the cookie itself."""
    return f"Ours came from {cookie.source if isinstance(cookie, Cookie) else _GIVEN}. {_USUAL_PLACES}"


def _checked(text: str, source: str) -> Cookie:
    if not 0 < len(text) <= 255 or max(text) > "\xff":
        raise ConfigError(f"a cookie has 1 to 255 Latin-1 characters; the one from {source} does not")
    cookie = Cookie(text)
    cookie.source = source
    return cookie


def _erlangs_own() -> Cookie:
    home = Path(os.path.expanduser("~"))
    if sys.platform == "darwin":
        config = home / "Library/Application Support"
    else:
        config = Path(os.environ.get("XDG_CONFIG_HOME") or home / ".config")
    for path in (home / ".erlang.cookie", config / "erlang/.erlang.cookie"):
        if os.path.exists(path):
            return _read(path)
    raise ConfigError(
        f"no cookie found; give --cookie-file, or set DDBRIDGE_COOKIE to the node's cookie. {_USUAL_PLACES}"
    )


def _read(path: Path) -> Cookie:
    try:
        with path.open("rb") as file:
            found = _FILE.fullmatch(file.read(4096))
    except OSError as error:
        raise ConfigError(f"cannot read the cookie file {path}: {error.strerror}") from None
    if not found:
        raise ConfigError(f"the cookie file {path} must hold one line of 1 to 255 printable ASCII characters")
    return _checked(found[1].decode(), f"the file {path}")
