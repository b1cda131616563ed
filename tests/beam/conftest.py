import pytest


@pytest.fixture
def cluster(ddbridge_cluster):
    return ddbridge_cluster


@pytest.fixture
def shop(cluster):
    """A node that nothing watches yet."""
    return cluster.beam("shop", watch=False)


@pytest.fixture
def depot(cluster, shop):
    """A second such node, connected to `shop`."""
    node = cluster.beam("depot", watch=False)
    assert shop.eval("pong = net_adm:ping(Depot), global:sync()", Depot=node.name) == "ok"
    return node
