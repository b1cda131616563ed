"""Events in files: `logfile` saves those of a scenario, and `reader` reads saved events back."""

from bridge.report.saved.reader import read_events

__all__ = ["read_events"]
