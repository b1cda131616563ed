"""Turns dataclasses, enums and numpy's values into the plain values that the encoder writes."""

from __future__ import annotations

import dataclasses
import enum
import sys

from bridge.term.types import Atom, Term, TermError

_NUMPY_KINDS_WITHOUT_A_FORM = "cmM"  # These are complex numbers, durations and dates.


def plain_value(value: Term) -> Term:
    """What is sent in place of `value`. Only the outermost level is converted. Raises `TermError`."""
    if isinstance(value, enum.Flag):
        return list(map(_atom_of, value))
    if isinstance(value, enum.Enum):
        return _atom_of(value)
    if is_record(value):
        try:
            return {Atom(field.name): getattr(value, field.name) for field in dataclasses.fields(value)}
        except AttributeError as error:
            raise TermError(f"a field of a dataclass is not set: {error}") from None
    numpy = sys.modules.get("numpy")  # A program that holds one of its values has imported it.
    if numpy and isinstance(value, numpy.ndarray | numpy.generic):
        if value.dtype.kind in _NUMPY_KINDS_WITHOUT_A_FORM:
            raise TermError(f"numpy's {value.dtype} has no Erlang form")
        # `tolist` would leave a long double as it is.
        return float(value) if isinstance(value, numpy.floating) else value.tolist()
    raise TermError(f"a value of type {type(value).__name__} has no Erlang form")


def is_record(value: object) -> bool:
    """Whether `value` is an instance of a dataclass."""
    return dataclasses.is_dataclass(value) and not isinstance(value, type)


def _atom_of(member: enum.Enum) -> Atom:
    return member.value if isinstance(member.value, Atom) else Atom(member.name.lower())
