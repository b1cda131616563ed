import pytest

from tests.beam.conftest import cluster, depot, shop
from tests.dump.dumping import SECRET, Sample, dumped
from tests.support import eventually

__all__ = ["cluster", "depot", "shop"]

_SAMPLES = []


@pytest.fixture
def sample(cluster, tmp_path):
    """The dump of a node on which `orders` and `stock` wait for each other. It is made once for all tests."""
    if not _SAMPLES:
        node = cluster.beam("shop", watch=False)
        node.eval(
            """
            State = #{binary => Secret, string => binary_to_list(Secret), cookie => erlang:get_cookie()},
            [Orders, Stock] = [puppet:start(orders, State), puppet:start(stock, State)],
            Back = fun() -> gen_server:call(Orders, {pay, Secret, erlang:get_cookie(), 4111111111111111}, infinity) end,
            puppet:tell(Orders, fun() -> puppet:do(Stock, Back) end),
            puppet:start(later)
            """,
            Secret=SECRET.encode(),
        )
        eventually(lambda: node.eval("process_info(whereis(orders), message_queue_len)")[1] == 1)
        eventually(lambda: node.eval("process_info(whereis(orders), status)")[1] == "waiting")
        (path,) = dumped(tmp_path, node)
        _SAMPLES.append(Sample(path.read_bytes(), cluster.cookie))
    return _SAMPLES[0]
