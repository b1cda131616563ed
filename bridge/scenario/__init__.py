"""The scenario language, its runner, and the paper's experiments."""

from bridge.scenario.stage import ScenarioStage

__all__ = ["ScenarioStage"]
