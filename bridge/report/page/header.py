"""The top of the page: its headline and colour, and what was and was not looked at."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element

from bridge.model.events import VERDICTS
from bridge.report.explain.sentences import dump_sentence
from bridge.report.page.digest import Digest
from bridge.report.page.markup import Child, name, tag
from bridge.report.wording import count_of, full_stop

# The header names this many nodes of each sort, so that the first cycle stays on the first screen.
_NAMED_NODES = 10
# Only a watcher sends these, and it would have reported a cycle.
_SIGNS_OF_WATCHING = ("attached", "node_up", "resolved")


def headline(digest: Digest) -> tuple[str, str]:
    """Returns the tone and the words. The tone is good only if the events show that someone looked and saw no gap."""
    if trouble := _trouble(digest):
        return trouble
    if digest.checked:  # Its verdict is `clear`, which alone may say these words.
        words = "No deadlock found"
    elif digest.run_verdict == "terminated" or any(digest.seen[kind] for kind in _SIGNS_OF_WATCHING):
        words = "No cycle stands now" if digest.seen["resolved"] else "No cycle found"
    else:
        return "doubt", "No verdict: the events do not say what was found" if digest.seen else "No verdict: no events"
    return ("doubt", f"{words}, but see the warnings") if digest.seen["warning"] else ("good", words)


def _trouble(digest: Digest) -> tuple[str, str] | None:
    """Finds the gravest thing that stands, in the order of the verdicts."""
    verdict = digest.checked.verdict if digest.checked else None
    proved = sum(digest.standing.values())
    suspected = count_of(len(digest.standing) - proved, "suspected deadlock", "suspected deadlocks")
    if proved:
        return "bad", count_of(proved, "deadlock", "deadlocks") + f" and {suspected}" * (len(digest.standing) > proved)
    if verdict == "deadlock":
        return "bad", "The check found a deadlock"
    if digest.standing:
        return "doubt", suspected
    if digest.run_verdict == "deadlock":
        return "bad", "The run ended in a deadlock"
    if digest.unseen or digest.more_unseen:
        nodes = "many nodes" if digest.more_unseen else count_of(len(digest.unseen), "node", "nodes")
        return "doubt", f"Incomplete: {nodes} not inspected"
    if verdict == "unknown" or verdict not in (None, *VERDICTS):
        return "doubt", "Unknown: the check could not tell"
    if verdict == "suspected":
        return "doubt", "The check suspects a deadlock"
    if digest.run_verdict not in (None, "terminated"):
        return "doubt", "The run did not finish before its time limit"
    if digest.standing_waits:
        kind = ("queue of callers", "queues of callers") if digest.dumps else ("long wait", "long waits")
        return "doubt", count_of(digest.standing_waits, *kind)
    return ("doubt", "The check found long waits") if verdict == "waiting" else None


def header(digest: Digest, title: str) -> Element:
    tone, words = headline(digest)
    reason = digest.checked.reason if digest.checked else None
    return tag(
        f"header.{tone}",
        tag("p.note", title),
        tag("h1", words),
        tag("p", full_stop(reason)) if reason else None,
        *_dumps(digest),
        *_unseen(digest),
        tag("p.note.facts", *_facts(digest)),
    )


def _dumps(digest: Digest) -> Iterator[Element]:
    for dump in list(digest.dumps.values())[:_NAMED_NODES]:
        slogan = tag("span.does", "Slogan: ", name(dump.slogan, "code")) if dump.slogan else None
        yield tag("p", tag("strong", "Crash dump "), dump_sentence(dump), slogan)
    if (rest := len(digest.dumps) - _NAMED_NODES) > 0:
        yield tag("p", f"and {count_of(rest, 'more crash dump', 'more crash dumps')}")


def _unseen(digest: Digest) -> Iterator[Element]:
    if not (digest.unseen or digest.more_unseen):
        return
    yield tag("p", "A deadlock may be hidden on what could not be inspected:")
    named = list(digest.unseen.items())[:_NAMED_NODES]
    rest = len(digest.unseen) - len(named)
    items = (tag("li", name(node, "code"), ": ", reason) for node, reason in named)
    yield tag("ul", *items, tag("li", f"and {rest:,} more") if rest else None)


def _facts(digest: Digest) -> Iterator[Element]:
    if digest.checked:
        yield tag("span", "Verdict: ", digest.checked.verdict)
        if digest.checked.nodes:
            yield tag("span", "Nodes: ", *_nodes(digest.checked.nodes))
    elif digest.watched:
        yield tag("span", "Watched ", *_nodes(list(digest.watched)))
    if digest.seen["resolved"]:
        yield tag("span", f"{digest.seen['resolved']:,} resolved")
    if digest.long_waits and digest.incidents:
        yield tag("a", count_of(len(digest.long_waits), "other wait", "other waits"), href="#waits")
    if digest.seen["warning"]:
        yield tag("a", count_of(digest.seen["warning"], "warning", "warnings"), href="#log")
    if digest.run_verdict:
        yield tag("span", "Verdict of the run: ", digest.run_verdict)
    if digest.first_steps:
        yield tag("a", "Timeline", href="#timeline")
    if digest.last_time:
        yield tag("span", "Last event at ", digest.last_time)


def _nodes(nodes: Sequence[str]) -> list[Child]:
    listed: list[Child] = [part for node in nodes[:_NAMED_NODES] for part in (", ", name(node, "code"))]
    return [*listed[1:], f" and {len(nodes) - _NAMED_NODES:,} more" if len(nodes) > _NAMED_NODES else None]
