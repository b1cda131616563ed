"""Prints the outline of a request: what was asked, without any of its data."""

from __future__ import annotations

from bridge.term.text import format_term
from bridge.term.types import Atom, Term

_MAX_ELEMENTS = 12  # More placeholders than this cannot be counted at a glance.
_MAX_TAG = 64  # Characters of an atom. It leaves room for an Elixir module's name, and fits on a line.


def outline(term: Term) -> str:
    """`term` with `_` in place of its data, such as `{reserve,_,_}`, `status` or `_`.

    Only a bare atom, or an atom that leads a tuple, is shown. Atoms elsewhere may be data, such as a
    user's role. Any Python value is accepted. The result is one printable line of at most 100 characters.
    """
    if not isinstance(term, tuple):
        return _tag(term)
    parts = [_tag(element) if position == 0 else "_" for position, element in enumerate(term[:_MAX_ELEMENTS])]
    if len(term) > _MAX_ELEMENTS:
        parts.append("...")
    return "{" + ",".join(parts) + "}"


def _tag(term: Term) -> str:
    is_atom = term is None or isinstance(term, Atom | bool)
    return format_term(term, _MAX_TAG) if is_atom else "_"
