"""The examples of docs/python.md do what the page says."""

import re

import pytest


@pytest.mark.ddbridge(watch=False)
def test_the_examples_run(request, ddbridge_cluster):
    page, program = (request.config.rootpath / "docs/python.md").read_text(), {"__name__": "pricing"}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), program)
    beam, python = ddbridge_cluster.beam(), ddbridge_cluster.python()

    python.start(program["Pricing"](), "pricing")
    assert beam.eval(re.search(r"```erlang\n(.*?)```", page, re.DOTALL)[1]) == ("ok", 3)
    assert program["price_of"]("tea", cookie=ddbridge_cluster.cookie, network=ddbridge_cluster.network) == ("ok", 3)
    assert python.call(python.start(program["Slow"]()), 1) == 1
    assert python.run(program["first_deadlock"](python.node), 20) in ("a -> b -> a", "b -> a -> b")
