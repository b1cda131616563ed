"""`check` and `Watcher` for tests that look at the events themselves."""

import asyncio
import contextlib

from bridge import Atom, Watcher, check
from bridge.beam.bytecode import AGENT, sources_of
from bridge.testing.background import Background
from tests.support import eventually

# Every process, name, module and table of ours on a node.
TRACES = """
    Ours = fun(Name) -> is_atom(Name) andalso lists:prefix("ddbridge_", atom_to_list(Name) ++ "_") end,
    [Name || Name <- registered() ++ ets:all() ++ erlang:loaded(), Ours(Name)] ++
    [Name || Name <- Modules, erlang:check_old_code(Name)] ++
    [Pid || Pid <- processes(), {_, Stack} <- [process_info(Pid, current_stacktrace)], {M, _, _, _} <- Stack, Ours(M)]
"""


def traces(node):
    return node.eval(TRACES, Modules=[Atom(path.stem) for path in sources_of(AGENT)])


def checked(cluster, *nodes, **options):
    return asyncio.run(check([node.name for node in nodes], cluster.cookie, network=cluster.network, **options))


class Watch:
    def __init__(self, watcher):
        self.watcher = watcher
        self.events = []
        watcher.subscribe(self.events.append)

    def of(self, kind):
        return [event for event in self.events if event.event == kind]

    def wait_for(self, kind, count=1):
        """The `count`th event of this kind."""
        eventually(lambda: len(self.of(kind)) >= count, 40)
        return self.of(kind)[count - 1]


@contextlib.contextmanager
def watching(cluster, *nodes, **options):
    watch = Watch(Watcher([node.name for node in nodes], cluster.cookie, network=cluster.network, **options))
    with contextlib.closing(Background()) as background:
        background.run(watch.watcher.__aenter__())
        try:
            yield watch
        finally:
            background.run(watch.watcher.__aexit__())
