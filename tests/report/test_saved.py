"""Reading saved events, in the states that files are found in."""

import codecs
import gzip
import io
import json
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge.model import events
from bridge.model.errors import ConfigError
from bridge.report.files.reading import read_text
from bridge.report.jsonl import to_json, to_line
from bridge.report.page import render_page
from bridge.report.saved import read_events, reader
from bridge.report.text import plain_text
from tests.report.samples import HOSTILE, every_kind, resolved, ring

HERE = Path(__file__).parent
GOOD = to_line(resolved())


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(content):
        Path("e.jsonl").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_events(Path("e.jsonl"))

    return read


def test_the_samples_cover_every_kind_of_event():
    kinds = {kind for kind in vars(events).values() if isinstance(kind, type) and hasattr(kind, "event")}
    assert {type(event) for event in every_kind("x")} == kinds


@pytest.mark.parametrize("text", HOSTILE, ids=range(len(HOSTILE)))
def test_reading_undoes_writing(read, text):
    assert read("\n".join(map(to_line, every_kind(text)))) == (every_kind(text), [])


def test_version_1_opens_whole():
    """events-v1.jsonl is never edited: users have files like it."""
    found, messages = read_events(HERE / "events-v1.jsonl")
    lines = [json.loads(line) for line in (HERE / "events-v1.jsonl").read_text().splitlines()]
    assert messages == []
    assert [(event.event, event.time) for event in found] == [(line["event"], line["time"]) for line in lines]
    assert found[4].path == "Shop.Orders -> pricing -> Shop.Orders"
    assert found[4].cycle[0].stack == ("Shop.Orders.reserve/2 (lib/shop/orders.ex:58)",)
    assert "<h1>1 deadlock</h1>" in render_page(found, title="v1")


def test_the_example_is_a_cycle_in_three_languages_and_the_manual_shows_its_text():
    (deadlock, checked), messages = read_events(HERE.parents[1] / "examples" / "events.jsonl")
    assert ({each.language for each in deadlock.cycle}, messages) == ({"elixir", "erlang", "python"}, [])
    text = "\n".join(plain_text(event, width=110) for event in (deadlock, checked))
    assert text in (HERE.parents[1] / "docs" / "alerts.md").read_text()


def test_what_is_optional_may_be_missing_and_what_is_unknown_is_ignored(read):
    extras = [{"runtime": "python"}, {"module": "Elixir.Shop"}, {"stack": None, "mood": 1}]
    cycle = [{"node": "a@b", "pid": "<0.1.0>", **extra} for extra in extras]
    (event,), messages = read(
        json.dumps({"event": "deadlock", "id": "d", "cycle": cycle, "x": 1}) + '\n{"event":"new"}'
    )
    assert [each.language for each in event.cycle] == ["python", "elixir", "erlang"]
    assert (event.time, event.blocked, messages) == ("", (), [])


def test_a_newer_version_is_named_once_and_still_read(read):
    found, (message,) = read((json.dumps(to_json(resolved()) | {"version": 2}) + "\n") * 3)
    assert found == [resolved()] * 3
    assert message.startswith("e.jsonl, line 1: event format 2 is newer") and "upgrade" in message


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (GOOD[:30], "the line is cut short"),
        (GOOD[:-1], "the line is cut short"),
        ("Watching \x1b[2J", "not a JSON object: Watching \\x1b[2J"),
        ("{'event': 1}", "not valid JSON at character 2"),
        ("[1]", "not a JSON object"),
        pytest.param("[" * 100_000, "the JSON is nested too deeply", id="deep"),
        pytest.param('{"a": ' + "9" * 5000 + "}", "a number has too many digits", id="digits"),
        ("{}", "event is missing"),
        ('{"event": []}', "event should be text, not a list"),
        ('{"event": "finished", "version": "1"}', 'version should be a whole number, not "1"'),
        ('{"event": "deadlock", "id": "d", "cycle": []}', "cycle is empty"),
        ('{"event": "deadlock", "id": "d", "cycle": [{"node": "a"}]}', "cycle[0].pid is missing"),
        ('{"event": "attached", "nodes": "a@b"}', 'nodes should be a list, not "a@b"'),
        ('{"event": "step", "at_ms": NaN}', "at_ms should be a number, not NaN"),
        ('{"event": "step", "at_ms": true}', "at_ms should be a number, not true"),
    ],
)
def test_a_damaged_line_is_named_and_the_rest_is_read(read, line, cause):
    found, (message,) = read(f"{GOOD}\n\n{line}\n{GOOD}\n")
    assert found == [resolved()] * 2
    assert message.startswith(f"e.jsonl, line 3: {cause}")


def test_some_other_file_gives_a_bounded_list(read):
    found, messages = read("junk\n" * (reader.MAX_MESSAGES + 7))
    assert (found, len(messages)) == ([], reader.MAX_MESSAGES + 1)
    assert "further damaged lines: 7" in messages[-1]
    with pytest.raises(ConfigError, match="has no event in 101,001 lines"):
        read("junk\n" * 2 * reader.MAX_UNNAMED)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"])
def test_encodings_and_line_endings(read, encoding, ending):
    event = events.NodeUp(node="café@h")
    line = json.dumps(to_json(event), ensure_ascii=False)
    assert read(ending.join([line, " ", line, ""]).encode(encoding)) == ([event, event], [])


def test_joined_files_and_the_output_of_jq(read):
    pretty = json.dumps(to_json(ring(2)), indent=2)
    found, messages = read(f"\ufeff{GOOD}\n\ufeff{GOOD}\n{pretty}\n{json.dumps([to_json(ring(1))], indent=2)}\njunk")
    assert found == [resolved(), resolved(), ring(2), ring(1)]
    assert len(messages) == 1


@pytest.mark.parametrize(("mark", "encoding"), [(b"", "utf-8"), (codecs.BOM_UTF16_LE, "utf-16-le")])
def test_a_file_cut_inside_a_character_keeps_its_encoding(read, mark, encoding):
    (event,), messages = read(mark + '{"event": "node_up", "node": "é"}\n{"event": "é'.encode(encoding)[:-1])
    assert (event.node, messages) == ("é", ["e.jsonl, line 2: the line is cut short"])


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(f"{GOOD}\nx".encode())))
    assert read_events(Path("-")) == ([resolved()], ["standard input, line 2: not a JSON object: x"])


def test_files_that_are_refused(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(reader.MAX_BYTES + 1)
    for name, cause in [("huge", "larger than the limit of 64 MiB"), ("absent", "no such file"), (".", "directory")]:
        with pytest.raises(ConfigError, match=cause):
            read_events(tmp_path / name)


DUMP = "=erl_crash_dump:0.5\r\nMon Jan  5 03:12:44 2026\r\n" + "=proc:<0.0.0>\r\n" * 1000


@pytest.mark.parametrize(
    "content",
    [DUMP.encode(), DUMP.encode("utf-16"), gzip.compress(DUMP.encode()), gzip.compress(DUMP.encode())[:90]],
    ids=["plain", "utf-16", "gzipped", "cut"],
)
def test_a_crash_dump_of_any_size_gets_one_line_with_the_right_command(tmp_path, content):
    with (tmp_path / "my dump").open("wb") as file:
        file.write(content)
        file.truncate(reader.MAX_BYTES + 1)
    command = [sys.executable, "-m", "bridge", "report", "my dump"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout, len(list(tmp_path.iterdir()))) == (2, "", 1)
    assert (
        done.stderr == "ddbridge: my dump is a crash dump, not saved events; read it with: ddbridge check 'my dump'\n"
    )


@pytest.mark.parametrize("content", [gzip.compress(GOOD.encode()), b"\x1f\x8b damaged"], ids=["whole", "damaged"])
def test_another_gzipped_file_is_named_as_such(read, content):
    with pytest.raises(ConfigError, match=r"is gzipped; unpack it with: gzip -dc e\.jsonl"):
        read(content)


def test_the_limit_is_exact_and_holds_for_a_stream(tmp_path, monkeypatch):
    (tmp_path / "f").write_text("12345")
    assert read_text(tmp_path / "f", 5) == "12345"
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"123456")))
    with pytest.raises(ConfigError, match="standard input is larger than the limit of 5 bytes"):
        read_text(Path("-"), 5)


SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text()
VALUES = SCALARS | st.lists(SCALARS, max_size=2) | st.dictionaries(st.text(), SCALARS, max_size=2)


@settings(deadline=None, max_examples=200)
@given(st.sampled_from(every_kind("x")), st.data())
def test_whatever_a_field_holds_the_line_is_shown_or_named(tmp_path_factory, event, data):
    fields = to_json(event)
    holder = data.draw(st.sampled_from([fields, *fields.get("cycle", ()), *fields.get("blocked", ())[:1]]))
    holder[data.draw(st.sampled_from(sorted(set(holder) - {"event"})))] = data.draw(VALUES)
    path = tmp_path_factory.getbasetemp() / "mutated.jsonl"
    path.write_text(json.dumps(fields))
    found, messages = read_events(path)
    assert found or messages
    assert render_page(found, title="t").encode().endswith(b"</html>\n")
