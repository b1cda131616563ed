"""What the page says, and how it reaches the disk."""

import errno
import os
import pickle
import re
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import pytest

from bridge.model.errors import ConfigError
from bridge.model.events import Attached, Caution, DumpRead, Finished, NodeDown, NodeUp, Note, Uninspected
from bridge.report.page import PageFile, digest, render_page
from tests.report.samples import (
    HOSTILE,
    checked,
    cycle_of,
    every_kind,
    member,
    pool_knot,
    resolved,
    ring,
    stall,
    step,
    suspicion,
)


class Page(HTMLParser):
    def __init__(self, events, title="t"):
        super().__init__()
        self.tags, self.text = [], ""
        self.source = render_page(events, title=title)
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def count(self, style):
        return sum(attributes.get("class") == style for _, attributes in self.tags)


LOST = NodeDown(node="a@b", reason="closed")
WATCHING = Attached(nodes=("a@b",))
DUMP = DumpRead(node="shop@web1", file="a.dump", otp_release="27", slogan="Received SIGUSR1")


@pytest.mark.parametrize(
    ("events", "tone", "headline"),
    [
        ([], "doubt", "No verdict: no events"),
        ([DUMP], "doubt", "No verdict: the events do not say what was found"),
        ([step(0, "1", "done")], "doubt", "No verdict: the events do not say what was found"),
        ([WATCHING], "good", "No cycle found"),
        ([checked("clear")], "good", "No deadlock found"),
        ([DUMP, Note(node="a@b", text="t"), checked("clear")], "good", "No deadlock found"),
        ([WATCHING, checked("unknown")], "doubt", "Unknown: the check could not tell"),
        ([checked("unknown"), checked("clear")], "doubt", "Unknown: the check could not tell"),
        ([checked("new"), checked("clear")], "doubt", "Unknown: the check could not tell"),
        ([checked("waiting")], "doubt", "The check found long waits"),
        ([checked("suspected")], "doubt", "The check suspects a deadlock"),
        ([checked("deadlock")], "bad", "The check found a deadlock"),
        ([ring(2), ring(2)], "bad", "1 deadlock"),
        ([ring(2), resolved()], "good", "No cycle stands now"),
        ([ring(2), resolved(), ring(2)], "bad", "1 deadlock"),
        ([suspicion()], "doubt", "1 suspected deadlock"),
        ([suspicion("d1"), ring(2)], "bad", "1 deadlock"),
        ([ring(2), suspicion("d1")], "bad", "1 deadlock"),
        ([suspicion(), ring(2)], "bad", "1 deadlock and 1 suspected deadlock"),
        ([Uninspected(node="a@b", reason="old")], "doubt", "Incomplete: 1 node not inspected"),
        ([ring(2), LOST, resolved()], "doubt", "Incomplete: 1 node not inspected"),
        ([LOST, NodeUp(node="a@b")], "good", "No cycle found"),
        ([stall(), stall(), checked("waiting")], "doubt", "2 long waits"),
        ([DUMP, stall(), checked("waiting")], "doubt", "1 queue of callers"),
        ([WATCHING, stall("w1"), stall("w1")], "doubt", "1 long wait"),
        ([WATCHING, stall("w1"), resolved("w1")], "good", "No cycle stands now"),
        ([WATCHING, Caution(node="a@b", reason="r")], "doubt", "No cycle found, but see the warnings"),
        ([Finished(verdict="terminated")], "good", "No cycle found"),
        ([WATCHING, Finished(verdict="timeout")], "doubt", "The run did not finish before its time limit"),
        ([Finished(verdict="deadlock")], "bad", "The run ended in a deadlock"),
    ],
)
def test_the_headline(events, tone, headline):
    page = render_page(events, title="t")
    assert re.search(r'<header class="(\w+)">.*?<h1>(.*?)</h1>', page).groups() == (tone, headline)
    assert ("no deadlock" in page.lower()) == (headline == "No deadlock found")


def test_the_header_gives_the_reason_of_a_verdict_and_the_origin_of_a_dump():
    text = Page([DUMP, checked("unknown", "the dump is cut short")]).text
    assert "the dump is cut short." in text
    assert "a.dump of shop@web1 (OTP 27)" in text and "Received SIGUSR1" in text


def test_a_member_is_explained_without_a_click():
    fields = {"known_as": ("{cart,41}",), "application": "shop", "request": "{pay,_}", "own_frame": "c:p/1 (c.erl:7)"}
    source = Page([cycle_of(member(0, test="pays", **fields))]).source
    summary = re.search(r'<details class="row member"><summary>(.*?)</summary>', source)[1]
    assert all(words in summary for words in ("{cart,41}; application shop", "{pay,_}", "c:p/1 (c.erl:7)"))
    assert ">c.erl:7<" in source and "pays is in the cycle" in source


def test_only_a_cycle_that_stands_on_a_live_node_has_a_line_to_paste():
    report = cycle_of(member(0))
    assert "<pre>Process.exit(:c.pid(0,100,0), :kill)</pre>" in Page([report]).source
    assert "Process.exit" not in Page([report, resolved()]).text + Page([DUMP, report]).text


@pytest.mark.parametrize(("holders", "cards", "counted"), [(1, 2, 0), (2, 3, 0), (3, 2, 1), (6000, 2, 1)])
def test_a_knot_is_drawn_and_listed(holders, cards, counted):
    page = Page([pool_knot(holders)])
    assert (page.count("card"), page.count("card fold"), page.count("wait any")) == (cards, counted, 1)
    assert "or holders of pool db" in page.text and "Further holders of pool db" in page.text
    assert len(page.source) < 30_000


def test_the_arrow_to_a_knot_starts_only_at_a_member_that_is_known_to_have_the_choice():
    assert Page([cycle_of(member(0, waits="stream"), member(1), knot=(member(2),))]).count("wait any") == 1
    page = Page([cycle_of(member(0), member(1), knot=(member(2),))])
    assert (page.count("band"), page.count("wait any")) == (1, 0)


def test_a_long_wait_shows_its_state_and_its_end():
    page = Page([stall("w1", state="idle", detail="It has deferred a reply."), stall("w2", 0), resolved("w1")])
    assert [attributes["class"] for tag, attributes in page.tags if tag == "article"] == ["doubt", "over"]
    assert "2 processes wait on service_0, which is idle" in page.text and "It has deferred a reply." in page.text


def test_a_proof_replaces_its_suspicion_and_a_resolved_cycle_is_marked():
    page = Page([suspicion("d1"), ring(2), resolved(), ring(3, id="d2")])
    sections = [attributes["class"] for tag, attributes in page.tags if tag == "section"]
    assert sections == ["incident bad", "incident over"]
    assert "Resolved at 2026-01-05T03:12:44.120Z: service_0 no longer waits" in page.text


def test_the_other_events_are_logged():
    text = Page([*every_kind("x"), resolved("unheard")]).text
    for words in ("Watching", "Node up", "Node lost", "Warning", "Note", "Not inspected", "Resolvedunheard"):
        assert words in text


@pytest.mark.parametrize("size", [1, 2, 6, 8, 9, 200])
def test_every_member_has_its_stack_and_every_link_its_target(size):
    page = Page([ring(size, 3), replace(pool_knot(3), id="d2"), stall(), step(0, "1", "done")])
    assert all(f"service:ask_{number}/3" in page.text for number in range(size))
    ids = [attributes["id"] for _, attributes in page.tags if "id" in attributes]
    assert len(ids) == len(set(ids))
    assert {attributes["href"] for _, attributes in page.tags if "href" in attributes} <= {f"#{each}" for each in ids}


def test_a_crowd_costs_next_to_nothing():
    page = Page([ring(2, 10_000)])
    assert "10,000 processes" in page.text
    assert sum(int(count.replace(",", "")) for count in re.findall(r">([\d,]+) blocked<", page.source)) == 10_000
    assert len(page.source) < 30_000


def test_a_giant_ring_says_what_is_left_out():
    assert "Left out: 5,494 more members." in Page([ring(6000)]).text


@pytest.mark.parametrize("text", HOSTILE[:-1], ids=range(len(HOSTILE) - 1))
def test_names_add_no_markup(text):
    page, harmless = Page(every_kind(text), title=text), Page(every_kind("x"))
    assert [(tag, set(rest)) for tag, rest in page.tags] == [(tag, set(rest)) for tag, rest in harmless.tags]
    assert page.source.replace("\n", "").isprintable()
    assert len(page.source) < 200_000


def test_the_timeline_shows_known_and_unknown_actions():
    steps = [step(0, "s", "call", "1"), step(1, "1", "wait", detail="50 ms"), step(2, "1", "juggle", "2", "twice")]
    page = Page(steps)
    assert page.count("head") == 3
    assert ">sleeps 50 ms<" in page.source and ">juggle twice<" in page.source


def test_a_huge_timeline_keeps_its_ends_and_the_members_of_the_cycle():
    steps = [step(number, f"s{number % 50}", "cast", "s0") for number in range(5000)]
    steps[2000] = step(2000, "service_0", "lock", "service_0")
    page = Page([*steps, step(5000, "service_0", "alarm"), ring(1)])
    assert "Of 5,001 steps, the first 100 and the last 300 are shown." in page.text
    assert "4,601 steps left out" in page.text and "37 other services" in page.text
    assert (page.count("head stuck"), page.count("bar stuck"), page.count("step alarm")) == (1, 1, 1)


def test_a_long_attach_stays_bounded_and_keeps_what_stands():
    folded, sizes = digest.Digest(), []
    folded.add(ring(2, id="first"))
    for number in range(1000, 4000):
        for event in (ring(2, 3, id=str(number)), resolved(str(number)), NodeDown(node=f"n{number}", reason="r")):
            folded.add(event)
        for event in (stall(f"w{number}"), resolved(f"w{number}")):
            folded.add(event)
        if number % 1000 == 999:
            sizes.append(len(pickle.dumps(folded)))
    assert sizes[-1] < sizes[0] * 1.01
    assert folded.incidents[0].report.id == "first"


def test_the_page_says_what_was_left_out():
    text = Page([*(ring(1, id=str(number)) for number in range(60)), *[LOST] * 205, *[stall()] * 53]).text
    assert "60 deadlocks" in text
    assert "10 older cycles (10 still standing)" in text and "5 older events" in text
    assert "3 more long waits" in text


def test_a_file_is_untouched_until_it_is_replaced_whole(tmp_path):
    path = tmp_path / "r.html"
    path.write_text("old")
    path.chmod(0o600)
    page = PageFile(path, title="t")
    PageFile(tmp_path / "never.html", title="t")
    page.add(ring(2))
    with path.open() as reader:
        page.write()
        assert reader.read() == "old"
    page.add(resolved())
    page.write()
    assert path.read_text() == render_page([ring(2), resolved()], title="t")
    assert (list(tmp_path.iterdir()), path.stat().st_mode & 0o777) == ([path], 0o600)


@pytest.mark.parametrize(
    ("name", "cause"), [("absent/r.html", "there is no folder"), (".", "it is a folder"), ("x" * 300, "too long")]
)
def test_an_unwritable_path_is_refused_at_once(tmp_path, name, cause):
    with pytest.raises(ConfigError, match=cause):
        PageFile(tmp_path / name, title="t")


def fail_with(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize("exists", [True, False])
def test_a_lack_of_permission_is_refused_at_once(tmp_path, monkeypatch, exists):
    if exists:
        (tmp_path / "r.html").touch()
    # File modes do not stop root, which is who runs tests in containers.
    with monkeypatch.context() as patch, pytest.raises(ConfigError, match="permission denied"):
        patch.setattr(os, "open", fail_with(errno.EACCES))
        PageFile(tmp_path / "r.html", title="t")


def test_a_failed_write_keeps_the_old_page(tmp_path, monkeypatch):
    path = tmp_path / "r.html"
    path.write_text("old")
    monkeypatch.setattr(Path, "replace", fail_with(errno.ENOSPC))
    with pytest.raises(ConfigError, match="no space left"):
        PageFile(path, title="t").write()
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_a_mounted_file_is_written_in_place(tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "replace", fail_with(errno.EBUSY))
    PageFile(tmp_path / "r.html", title="t").write()
    assert [path.read_text() for path in tmp_path.iterdir()] == [render_page([], title="t")]


def test_a_link_is_followed(tmp_path):
    link = tmp_path / "link.html"
    link.symlink_to("real.html")
    PageFile(link, title="t").write()
    assert link.is_symlink() and (tmp_path / "real.html").read_text() == render_page([], title="t")


def test_standard_output_as_a_pipe_and_as_a_file(tmp_path):
    code = "from bridge.report.page import PageFile; PageFile('/dev/stdout', title='t').write()"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == render_page([], title="t")
    with (tmp_path / "out").open("w+") as file:
        subprocess.run([sys.executable, "-c", code], stdout=file, check=True)
        file.seek(0)
        assert file.read() == render_page([], title="t")
