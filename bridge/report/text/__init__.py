"""Events as text for a terminal."""

from bridge.report.text.reports import plain_text, render

__all__ = ["plain_text", "render"]
