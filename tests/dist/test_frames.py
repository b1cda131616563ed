"""The short cut for the payload of a call agrees with the decoder, on whole and on damaged bytes."""

from hypothesis import given, settings
from hypothesis import strategies as st

from bridge.dist.frames import payload_at
from bridge.term import Atom, ImproperList, Pid, Reference, TermError, encode
from bridge.term.decoder import decode_at

CALLER = Pid("shop@db1", 85, 0, 7)


def outcome(read, *arguments):
    try:
        return read(*arguments)
    except (TermError, IndexError):  # After an IndexError, the router hands the frame to the full parser.
        return None


@settings(derandomize=True, max_examples=500, database=None, deadline=None)
@given(
    words=st.lists(st.integers(0, 2**32 - 1), min_size=1, max_size=5),
    request=st.lists(st.integers() | st.binary(), max_size=3),
    place=st.integers(1, 120),
    damage=st.binary(max_size=2),
    cut=st.integers(0, 3),
)
def test_a_known_caller_changes_nothing(words, request, place, damage, cut):
    tag = ImproperList([Atom("alias")], Reference("shop@db1", 7, tuple(words)))
    message = (Atom("$gen_call"), (CALLER, tag), request)
    whole = encode(message)
    for _ in range(2):
        assert payload_at(whole, 1, len(CALLER.wire), 100) == (message, len(whole), decode_at(whole, 1, 100)[2])
    damaged = whole[:place] + damage + whole[place + cut :]
    assert outcome(payload_at, damaged, 1, len(CALLER.wire), 100) == outcome(decode_at, damaged, 1, 100)
