"""Says which atom stands for `None`: Erlang's `undefined`, or Elixir's `nil`."""

from __future__ import annotations

from bridge.term.types import Atom, Term, TermError, atom_wire


class Dialect:
    """The atoms that arrive as Python's constants. Every other atom arrives as an `Atom`."""

    def __init__(self, none: str) -> None:
        self.none_wire = atom_wire(none)
        self.decoded: dict[bytes, Term] = {}  # This is the decoder's cache of atoms and pids, by their binary form.
        self._constants = {"true": True, "false": False, none: None}

    def term_of(self, name: str) -> Term:
        """The value that the atom `name` decodes to."""
        return self._constants[name] if name in self._constants else Atom(name)

    def atom_of(self, term: Term) -> Atom:
        """Undoes `term_of`, for places where even `true` is only a name."""
        if isinstance(term, Atom):
            return term
        for name, constant in self._constants.items():
            if term is constant:
                return Atom(name)
        raise TermError(f"expected an atom, found {type(term).__name__}")


ERLANG, ELIXIR = Dialect("undefined"), Dialect("nil")
DIALECTS = {"erlang": ERLANG, "elixir": ELIXIR}
