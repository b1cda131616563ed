"""Our own reads add reductions to a process, which must not make a stuck one seem to run."""

import asyncio

from bridge import Atom
from bridge.beam.channel import DirectChannel
from bridge.beam.cluster import Cluster
from bridge.detect.detector import Detector
from bridge.model.facts import Question


def test_a_waiter_that_is_read_often_does_not_move(cluster, shop):
    waiter = shop.eval("""
        Server = puppet:start(),
        Waiter = spawn(fun() -> puppet:do(Server, fun puppet:hang/0) end),
        (fun Wait() -> process_info(Waiter, status) =:= {status, waiting} orelse Wait() end)(),
        Waiter""")

    async def read_between_two_looks():
        detector = Detector()
        nodes = Cluster(
            [shop.name], detector, lambda node: DirectChannel(node, cluster.cookie, cluster.network), follow=False
        )
        try:
            await nodes.join([shop.name])
            first = nodes.survey.map.glances[waiter]
            await nodes.survey.sources[shop.name].read([Question(shop.name, "info", (waiter, Atom("links")))] * 100)
            await nodes.watches[shop.name].look_again()
            return first, nodes.survey.map.glances.get(waiter)
        finally:
            await nodes.stop()
            await detector.close()
            await nodes.close()

    first, second = asyncio.run(read_between_two_looks())
    assert second is first
