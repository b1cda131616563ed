"""The scenario language, its runner, and the paper's experiments.

One `ddbridge run` passes through these modules:

    schema, generator   read a file, or make up a system, as the tables of `model`
    placement, nodes    connect to the nodes, and decide which of them hosts each service
    service_host        starts the `services` on a Python node, as erlang_src/scenario does on a BEAM node
    runner              starts the sessions, and keeps a `call_log` that tells when the run is over
    monitoring          listens to the deadlock detector
    timeline            merges the services' steps with what the detector saw
    runs                repeats all that, and sends the events to the `outputs`, of which one is the `console`

`ddbridge bench` is `experiments`, which collects `trials` and draws `plots`.
"""

from bridge.scenario.service_host import ScenarioStage

__all__ = ["ScenarioStage"]
