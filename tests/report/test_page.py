"""What the page says, and how it reaches the disk."""

import errno
import os
import pickle
import re
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pytest

from bridge.model.errors import ConfigError
from bridge.model.events import Caution, Finished, NodeDown, NodeUp, Stalled, Uninspected
from bridge.report.page import PageFile, digest, render_page
from tests.report.samples import HOSTILE, crowd, every_kind, member, resolved, ring, step, suspicion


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


@pytest.mark.parametrize(
    ("events", "tone", "headline"),
    [
        ([], "good", "No deadlock found"),
        ([ring(2), ring(2)], "bad", "1 deadlock"),
        ([ring(2), resolved()], "good", "No deadlock stands now"),
        ([ring(2), resolved(), ring(2)], "bad", "1 deadlock"),
        ([suspicion()], "doubt", "1 suspected deadlock"),
        ([suspicion("d1"), ring(2)], "bad", "1 deadlock"),
        ([ring(2), suspicion("d1")], "bad", "1 deadlock"),
        ([suspicion(), ring(2)], "bad", "1 deadlock and 1 suspected deadlock"),
        ([Uninspected(node="a@b", reason="old")], "doubt", "Incomplete: 1 node not inspected"),
        ([ring(2), LOST, resolved()], "doubt", "Incomplete: 1 node not inspected"),
        ([LOST, NodeUp(node="a@b")], "good", "No deadlock found"),
        ([Stalled(end=member(0), blocked=crowd(2))], "doubt", "No deadlock found, but there were long waits"),
        ([Caution(node="a@b", reason="r")], "doubt", "No deadlock found, but see the warnings"),
        ([Finished(verdict="timeout")], "doubt", "No deadlock found before the time limit"),
        ([Finished(verdict="deadlock")], "bad", "The run ended in a deadlock"),
    ],
)
def test_the_headline(events, tone, headline):
    found = re.search(r'<header class="(\w+)">.*?<h1>(.*?)</h1>', render_page(events, title="t"))
    assert found.groups() == (tone, headline)


def test_a_proof_replaces_its_suspicion_and_a_resolved_cycle_is_marked():
    page = Page([suspicion("d1"), ring(2), resolved(), ring(3, id="d2")])
    sections = [attributes["class"] for tag, attributes in page.tags if tag == "section"]
    assert sections == ["incident bad", "incident over"]
    assert "Resolved at 2026-01-05T03:12:44.120Z: service_0 no longer waits" in page.text


def test_the_other_events_are_logged():
    text = Page([*every_kind("x"), resolved("unheard")]).text
    for words in ("Watching", "Node up", "Node lost", "Warning", "Not inspected", "Long wait", "Resolvedunheard"):
        assert words in text


@pytest.mark.parametrize("size", [1, 2, 6, 8, 9, 200])
def test_every_member_has_its_stack_and_every_link_its_target(size):
    page = Page([ring(size, 3), ring(1, id="d2"), step(0, "1", "done")])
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
        if number % 1000 == 999:
            sizes.append(len(pickle.dumps(folded)))
    assert sizes[-1] < sizes[0] * 1.01
    assert folded.incidents[0].report.id == "first"


def test_the_page_says_what_was_left_out():
    text = Page([*(ring(1, id=str(number)) for number in range(60)), *[LOST] * 205]).text
    assert "60 deadlocks" in text
    assert "10 older cycles (10 still standing)" in text and "5 older events" in text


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
