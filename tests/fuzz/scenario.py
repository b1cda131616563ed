"""Fuzzes the reading of scenario text: `python -m tests.fuzz.scenario -max_total_time=45`."""

import sys
import tempfile
from pathlib import Path

from bridge import ConfigError
from bridge.scenario import schema
from bridge.term import encode

SEEDS = [
    *(path.read_bytes() for path in sorted(Path(schema.__file__).parent.glob("examples/*.conf"))),
    b"{bench, [{conditional, 2, 16}]}.",
    b"{place, {[0], 'a@b'}}. {sessions, [{s, {0, {{'let', x, spawn}, [x | {1, x}]}}}]}.",
    rb"""{sessions, [{{#{[a] => -1.5e3}, "\x{3B1}\^a\101", $\n, 16#f_f, fun a:b/1}, {0, []}}]}.""",
    b'{sessions, [{<<1:3, "a"/utf16-little, 2.5:32/float, <<1>>:1/binary-unit:8>>, {0, []}}]}.',
]


def scenario(data):
    """Any text is refused in one printable line, or gives tables that a node can be sent."""
    try:
        found = schema.from_text(data.decode("utf-8" if len(data) % 2 else "latin-1", "replace"), "s.conf")
    except ConfigError as error:
        assert str(error).startswith("s.conf, line ") and str(error).isprintable()
        return
    if not isinstance(found, list):
        assert len(set(found.labels)) == len(found.labels) and all(map(str.isprintable, found.labels))
        assert sorted([*found.in_order(), *found.sessions]) == list(range(len(found.labels)))
        encode(found.draw(0))


def main():
    import atheris

    # libFuzzer ends the process itself, so the folder stays; it holds the corpus and any finding.
    corpus = Path(tempfile.mkdtemp(prefix="ddbridge-fuzz-scenario-"))
    for number, seed in enumerate(SEEDS):
        (corpus / f"seed-{number}").write_bytes(seed)
    inputs = [str(corpus)] if all(option.startswith("-") for option in sys.argv[1:]) else []
    atheris.instrument_all()
    atheris.Setup([sys.argv[0], "-timeout=10", f"-artifact_prefix={corpus}/", *sys.argv[1:], *inputs], scenario)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
