"""Turns the agent's answers into facts, and questions into its terms. ddbridge_shape.erl lists the markers."""

from __future__ import annotations

import struct
from typing import Any

from bridge.model.facts import HIDDEN, Frame, Function, Glance, Pairs, Place, Posture, Question, Ref, Shape, Unread
from bridge.term import Atom, Term

_REFERENCE, _BINARY, _STRING, _MAP = b"\0", b"\1", b"\2", b"\3"
_WORDS = struct.Struct(">III")
_REASONS = {
    "costly": Unread("is too large to read safely", costly=True),
    "sensitive": Unread("is hidden, as the process has set the flag `sensitive`"),
    "too_large": Unread("is too large to read safely"),
    "busy": Unread("is not asked for while its keeper is busy"),
}


def question_term(question: Question) -> Term:
    arguments = question.arguments
    if question.name == "frames":
        arguments = (arguments[0], Atom(arguments[1]), Atom(arguments[2]), arguments[3])
    return (Atom(question.name), *(_REFERENCE + _WORDS.pack(*a.words) if isinstance(a, Ref) else a for a in arguments))


def read_answer(question: Question, answer: Term) -> Any:
    status, value = answer
    if status != "ok":
        return _REASONS.get(value) or Unread(f"could not be read ({value})")
    if question.name == "glance":
        return value and read_glance(value, read_posture(question.node, value[1]))
    if question.name == "frames":
        return tuple(Frame(_function(*function), tuple(map(read_shape, slots))) for function, slots in value)
    return read_shape(value)


def read_shape(term: Term) -> Shape:
    kind = type(term)
    if kind is bytes:
        marker, rest = term[:1], term[1:]
        if marker == _REFERENCE:
            return Ref(_WORDS.unpack(rest))
        return rest if marker == _BINARY else rest.decode(errors="replace") if marker == _STRING else HIDDEN
    if kind is tuple:
        return Pairs(read_shape(term[1])) if term[:1] == (_MAP,) else tuple(map(read_shape, term))
    return [read_shape(item) for item in term] if kind is list else term


def read_posture(node: Atom, term: Term) -> Posture:
    stack, monitors = term
    places = (
        Place(_function(module, name, arity), file.decode(errors="replace") or None, line or None)
        for module, name, arity, file, line in stack
    )
    return Posture(node, tuple(places), tuple(map(_address, monitors)))


def read_glance(term: Term, posture: Posture) -> Glance:
    pid, _, addresses, queue, watched_from = term
    return Glance(pid, posture, tuple(map(_address, addresses)), queue, tuple(watched_from))


def _address(term: Term) -> Any:
    return (_atom(term[0]), term[1]) if type(term) is tuple else term


def _function(module: Term, name: Term, arity: int) -> Function:
    return Function(str(_atom(module)), str(_atom(name)), arity)


def _atom(term: Term) -> Atom:
    """A name may be `true`, `false` or `undefined`, which the decoder has turned into Python's constants."""
    return term if isinstance(term, Atom) else Atom({True: "true", False: "false", None: "undefined"}[term])
