"""Reads what a dump says of itself in its first lines: its version, the time, the slogan and the OTP release."""

from __future__ import annotations

import re
from typing import NamedTuple

from bridge.dump.files import MARK, Text
from bridge.dump.printed import text_of

_KNOWN_VERSION = (0, 5)
_KNOWN_RELEASES = range(25, 30)  # The rules are tested against the frames of these.
_MAX_HEADING_BYTES = 1 << 16  # The VM cuts a slogan at about 1,000 characters.
_MAX_SLOGAN = 300  # Characters. The cause comes first, and the rest would bury the report.

_VERSION = re.compile(MARK + rb"([0-9.]*)\n?(\w{3} \w{3} [ \d]\d [\d:]{8} \d{4})?")
_SLOGAN = re.compile(rb"\nSlogan: (.*?)\n?(?:System version: |\Z)", re.DOTALL)
_RELEASE = re.compile(rb"System version: Erlang(?:/OTP)? (R?\d{1,3}\w{0,8})[ \n]")
_TERM_START = re.compile(r"[{\[]|<<|#\{|%[\w.]*\{")
_TOKEN = re.compile(
    r"""\\?"(?:[^"\\]|\\[^"])*(?:\\?"|$)|'(?:[^'\\]|\\.)*'?|<<|>>|=>|[{}\[\](),|]|[^{}\[\](),|'"\s<>=]+"""
)
# What follows one of these in a tuple is the name of an application or of a child, and no data.
_NAMING_TAGS = ("application_start_failure", "application_terminated", "failed_to_start_child")


class Heading(NamedTuple):
    version: str
    written: str | None  # It is in the node's local time, and names no time zone.
    slogan: str | None
    otp_release: str | None

    @property
    def has_base64(self) -> bool:
        """Binaries were written in hexadecimal before version 0.5."""
        return _numbers(self.version) >= _KNOWN_VERSION

    @property
    def unknown_layout(self) -> str | None:
        """Why the dump may hold waits that are not understood."""
        release = self.otp_release
        if _numbers(self.version) != _KNOWN_VERSION:
            return f"has format version {self.version}, and ddbridge knows only version 0.5 in full"
        if release and not (release.isdigit() and int(release) in _KNOWN_RELEASES):
            known = f"OTP {_KNOWN_RELEASES[0]} to {_KNOWN_RELEASES[-1]}"
            return f"is from OTP {release}, and ddbridge knows only the waits of {known} in full"
        return None


def read_heading(text: Text) -> Heading:
    start = text.read(0, _MAX_HEADING_BYTES)
    version, slogan, release = _VERSION.match(start), _SLOGAN.search(start), _RELEASE.search(start)
    assert version, "open_text has found the mark"
    return Heading(
        version[1].decode(),
        version[2].decode() if version[2] else None,
        without_data(text_of(slogan[1].partition(b"\n=")[0])) if slogan else None,
        release[1].decode() if release else None,
    )


def without_data(slogan: str) -> str:
    """The slogan with only the outline of any term in it.

    A failed boot puts its exit reason there, which may hold configuration, state or the cookie. As in the outline of a
    request, an atom is kept only where it leads a tuple.
    """
    slogan = " ".join(slogan.split())
    if term := _TERM_START.search(slogan):
        before, printed = slogan[: term.start()], slogan[term.start() :]
        if before.endswith('"'):  # Later releases print the term into a string first.
            before, printed = before[:-1], re.sub(r'"\)$', ")", printed)
        slogan = before + _outline(_TOKEN.findall(printed))
    return slogan if len(slogan) <= _MAX_SLOGAN else slogan[: _MAX_SLOGAN - 3] + "..."


def _outline(tokens: list[str]) -> str:
    kept: list[str] = []
    hidden_depth = 0  # Lists, maps and binaries are data, and are left out whole.
    for at, token in enumerate(tokens):
        is_map = token == "{" and tokens[at - 1][0] in "#%" and at > 0
        if hidden_depth or is_map or token in ("[", "<<"):
            hidden_depth += (token in ("{", "[", "<<")) - (token in ("}", "]", ">>"))
            token = "_"
        elif token not in ("{", "}", "(", ")", ","):
            is_tag = kept[-1:] == ["{"] or (kept[-1:] == [","] and len(kept) > 1 and kept[-2] in _NAMING_TAGS)
            token = token if is_tag and re.fullmatch(r"[a-z][a-z0-9_]*|'(EXIT|Elixir\.[\w.]+)'", token) else "_"
        if token != "_" or kept[-1:] != ["_"]:
            kept.append(token)
    return "".join(kept).replace("}_", "}")


def _numbers(version: str) -> tuple[int, ...]:
    return tuple(int(part) for part in version.split(".") if part)
