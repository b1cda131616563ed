"""Dumps as people pass them on: packed, converted, cut short, or from another kind of VM."""

import base64
import bz2
import gzip
import io
import lzma
import random
import re
import tarfile
import zipfile

import pytest

from bridge import ConfigError
from bridge.dump import files
from tests.dump.dumping import checked_dumps, checked_text, cycle_labels, dumped, of_kind
from tests.support import eventually

RING = [{"orders", "stock"}]


def crlf(text):
    return text.replace(b"\n", b"\r\n")


def as_32_bit(text):
    """Addresses are shorter there, and the interpreter keeps a further slot at the top of each stack."""
    text = re.sub(rb"(?<=[H\n])[0-9A-F]{4}([0-9A-F]{8})\b", rb"\1", text)
    return re.sub(
        rb"(=proc_stack:<[\d.]+>\n)", rb"\g<1>0xb6a01234:N\n", re.sub(rb"0x[0-9a-f]{8}(?=[0-9a-f]{8})", b"0x", text)
    )


FORMS = {
    "gzip": gzip.compress,
    "gzip of two members": lambda text: gzip.compress(text[:50_000]) + gzip.compress(text[50_000:]) + bytes(20),
    "gzip that is cut": lambda text: gzip.compress(text)[:-100],
    "bzip2": lambda text: bz2.compress(text, 1),
    "xz": lambda text: lzma.compress(text, preset=0),
    "crlf": crlf,
    "crlf twice": lambda text: crlf(crlf(text)),
    "cr": lambda text: text.replace(b"\n", b"\r"),
    "gzip of crlf": lambda text: gzip.compress(crlf(text)),
    "byte order mark": lambda text: b"\xef\xbb\xbf" + text,
    "utf-16": lambda text: crlf(text).decode(errors="replace").encode("utf-16"),
    "terminal log": lambda text: crlf(b"$ cat erl_crash.dump\n" + text + b"$ exit\n"),
    "no last line feed": lambda text: text.rstrip(),
    "32-bit interpreter": as_32_bit,
    "no atoms": lambda text: text[: text.rindex(b"\n=atoms\n") + 30],
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_report(sample, tmp_path, form):
    result = checked_text(tmp_path, FORMS[form](sample.text))
    assert [event.event for event in result.events] == ["dump", "deadlock"]
    assert (cycle_labels(result), result.events[0].slogan) == (RING, "Received SIGUSR1")
    assert {member.request for member in result.deadlocks[0].cycle} == {"{do,_}", "{pay,_,_,_}"}


def test_a_line_end_may_be_split_between_two_pieces(sample, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "PIECE_BYTES", 7)
    text = sample.text[: sample.text.index(b"\n=persistent_terms") + 20]
    assert cycle_labels(checked_text(tmp_path, crlf(crlf(text)))) == RING


@pytest.mark.parametrize(
    ("name", "label"), [(b"'st\xf6ck'", "stöck"), (b"'a\\nb\\033[2J'", "a\nb\x1b[2J"), (b"'\xff\0}'", "ÿ\0}")]
)
def test_odd_bytes_in_a_name(sample, tmp_path, name, label):
    text = sample.text.replace(b"\nName: stock\n", b"\nName: %b\n" % name)
    assert cycle_labels(checked_text(tmp_path, text)) == [{"orders", label}]


def test_atoms_that_look_like_sections_do_not_end_or_replace_any(shop, tmp_path):
    shop.eval("""
        Titles = ["end", "atoms", "literals", "abort:x", "erl_crash_dump:0.5", "proc:<0.1.0>", "proc_stack:<0.0.0>"],
        State = maps:from_keys([list_to_atom("\\n=" ++ Title ++ "\\n") || Title <- Titles], x),
        puppet:ring([puppet:start(orders, State), puppet:start(stock, State)])""")
    eventually(lambda: shop.eval("process_info(whereis(orders), message_queue_len)")[1] == 1)
    result = checked_dumps(*dumped(tmp_path, shop))
    assert ([event.event for event in result.events], cycle_labels(result)) == (["dump", "deadlock"], RING)


def test_no_cut_gives_a_clear_verdict_or_another_cycle(sample, tmp_path):
    text, chance = sample.text, random.Random(15)
    stacks, last_needed = text.index(b"\n=proc_stack:"), text.index(b"\n=persistent_terms")
    pid = re.search(rb"=proc:(<[\d.]+>)\nState: \w+\nName: orders\n", text)[1]
    members = text.index(b"=proc_messages:" + pid)
    cuts = [*range(17, 200, 23), *chance.sample(range(stacks), 25), *chance.sample(range(members, last_needed), 40)]
    verdicts = set()
    for cut in [*cuts, last_needed]:
        result = checked_text(tmp_path, text[:cut])
        verdicts.add(result.verdict)
        assert cycle_labels(result) == RING or "cut short" in result.reason
        assert "cut short" in of_kind(result, "warning")[0].reason
    assert verdicts == {"unknown", "deadlock"}


def test_a_cycle_is_shown_as_suspected_if_only_the_stacks_are_lost(sample, tmp_path):
    result = checked_text(tmp_path, sample.text[: sample.text.index(b"\n=proc_stack:")])
    assert (result.verdict, cycle_labels(result, "suspected")) == ("unknown", RING)


def test_a_cut_after_the_stacks_hides_nothing(shop, tmp_path):
    text = dumped(tmp_path, shop)[0].read_bytes()
    result = checked_text(tmp_path, text[: text.index(b"\n=literals\n") + 500])
    assert (result.verdict, [event.event for event in result.events]) == ("clear", ["dump", "note"])


def test_the_size_limit_of_the_vm_is_named(shop, tmp_path):
    shop.eval('os:putenv("ERL_CRASH_DUMP_BYTES", "150000")')
    result = checked_dumps(*dumped(tmp_path, shop))
    assert (result.verdict, "ERL_CRASH_DUMP_BYTES allows" in result.reason) == ("unknown", True)


def test_a_second_dump_in_one_file_is_not_passed_over_in_silence(sample, shop, tmp_path):
    result = checked_text(tmp_path, dumped(tmp_path, shop)[0].read_bytes() + sample.text)
    assert (result.verdict, "a second dump" in result.reason) == ("unknown", True)


def as_version_0_3(text):
    def in_hexadecimal(cell):
        return cell[1] + base64.b64decode(cell[2]).hex().upper().encode()

    return re.sub(rb"(:E[0-9A-F]+:)([\w+/=]+)(?=\n)", in_hexadecimal, text).replace(b":0.5\n", b":0.3\n", 1)


@pytest.mark.parametrize(
    ("convert", "named"),
    [
        (as_version_0_3, "version 0.3"),
        (lambda text: text.replace(b":0.5\n", b":0.6\n", 1), "version 0.6"),
        (lambda text: re.sub(rb"Erlang/OTP \d+", b"Erlang/OTP 23", text), "OTP 23"),
    ],
)
def test_other_versions_are_read_as_far_as_they_are_understood(sample, tmp_path, convert, named):
    assert cycle_labels(checked_text(tmp_path, convert(sample.text))) == RING
    result = checked_text(tmp_path, convert(sample.text).replace(b"(gen:do_call/4", b"(gen:other/4"))
    assert (result.verdict, named in result.reason) == ("unknown", True)


def archived(kind):
    with io.BytesIO() as packed:
        if kind == "zip":
            with zipfile.ZipFile(packed, "w") as archive:
                archive.writestr("erl_crash.dump", "\n=erl_crash_dump:0.5\n")
        else:
            with tarfile.open(fileobj=packed, mode="w:gz") as archive:
                archive.addfile(tarfile.TarInfo("erl_crash.dump"))
        return packed.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"hello\n" * 5000, "is not a crash dump"),
        (b'{"v": 1, "event": "attached"}\n', "ddbridge report"),
        (gzip.compress(bytes(1 << 24)), "is not a crash dump"),
        (gzip.compress(b"x")[:10] + b"\xff" * 50, "is damaged"),
        (archived("zip"), "zip archive"),
        (archived("tar"), "tar archive"),
    ],
    ids=range(7),
)
def test_other_files_are_refused(tmp_path, content, cause):
    with pytest.raises(ConfigError, match=cause):
        checked_text(tmp_path, content)


def test_a_file_that_unpacks_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_UNPACKED_BYTES", 3 << 20)
    text = b"=erl_crash_dump:0.5\r\n" + b"x" * (4 << 20)
    with pytest.raises(ConfigError, match="more than 3 MB; save it as a plain file"):
        checked_text(tmp_path, gzip.compress(text))
    assert checked_text(tmp_path, text).verdict == "unknown"
