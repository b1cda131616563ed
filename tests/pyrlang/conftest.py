import asyncio
import threading

import pytest

from bridge.pyrlang import Node, NodeDB


class Program:
    """A Pyrlang-style node whose `run` is in a thread, so that a test can drive a BEAM node meanwhile."""

    def __init__(self, cluster):
        made = threading.Event()

        def main():
            self.node = Node("py@127.0.0.1", cluster.cookie, network=cluster.network)
            made.set()
            self.node.run()
            self.node.get_loop().close()

        self.thread = threading.Thread(target=main, daemon=True)
        self.thread.start()
        assert made.wait(20)

    def do(self, function, *args):
        """Calls `function` on the node's event loop, and awaits its result if it is a coroutine."""

        async def called():
            result = function(*args)
            return await result if asyncio.iscoroutine(result) else result

        return asyncio.run_coroutine_threadsafe(called(), self.node.get_loop()).result(20)


@pytest.fixture
def program(ddbridge_cluster, beam_node):
    program = Program(ddbridge_cluster)
    beam_node.eval("register(shell, self())")
    program.do(program.node.bridge_node.connect, beam_node.name)
    yield program
    if not program.node.is_exiting_:
        program.do(program.node.destroy)
    program.thread.join(20)
    assert not program.thread.is_alive()
    assert NodeDB().get_all() == {}
