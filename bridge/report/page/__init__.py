"""Events as one HTML page. `digest` folds the events into a bounded account, and `document` lays that out."""

from bridge.report.page.document import PageFile, render_page

__all__ = ["PageFile", "render_page"]
