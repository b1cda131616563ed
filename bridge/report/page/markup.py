"""Builds HTML and SVG as a tree, so that a name can only ever become text."""

from __future__ import annotations

from xml.etree.ElementTree import Element

from rich.cells import cell_len, set_cell_size

from bridge.report.wording import LANGUAGES, count_of, printable

Child = Element | str | None

# This is room for a sentence about several atoms, which have up to 255 characters each.
_MAX_TEXT = 1200

# A character of the pictures' usual font is this many pixels wide.
CELL_WIDTH = 7.3

# Each language has a shape, 12 units square, since colour alone does not reach every reader or printer.
_SHAPES = {
    "erlang": "M1 1h10v10H1z",
    "elixir": "M6 -.5l6.5 6.5L6 12.5L-.5 6z",
    "python": "M.5 6a5.5 5.5 0 1 0 11 0a5.5 5.5 0 1 0 -11 0z",
    "other": "M6 .5L12 11H0z",
}


def tag(spec: str, /, *children: Child, **attributes: str | float) -> Element:
    """Builds the element for `spec`, such as "p.note". It skips empty children, and reads `_` in attributes as `-`."""
    kind, *classes = spec.split(".")
    element = Element(kind, {key.replace("_", "-"): _value(value) for key, value in attributes.items()})
    if names := " ".join(filter(None, classes)):
        element.set("class", names)
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif child and len(element):
            element[-1].tail = (element[-1].tail or "") + printable(child, _MAX_TEXT)
        elif child:
            element.text = (element.text or "") + printable(child, _MAX_TEXT)
    return element


def _value(value: str | float) -> str:
    return printable(value, _MAX_TEXT) if isinstance(value, str) else f"{value:g}"


def name(text: str, style: str = "") -> Element:
    """Isolates a name, so that right-to-left letters cannot reorder the words around it."""
    return tag(f"bdi.{style}", printable(text))


def left_out(count: int, one: str, many: str) -> Element | None:
    return tag("p.note", f"Left out: {count_of(count, one, many)}.") if count else None


def fit(text: str, cells: int, *, keep_end: bool = False) -> str:
    """Cuts `text` to the width of `cells` characters, for SVG, which cannot wrap."""
    if keep_end:
        shown = printable(text[-4 * cells :])
        return shown if cell_len(shown) <= cells else "…" + set_cell_size(shown[::-1], cells - 1)[::-1]
    shown = printable(text, 4 * cells)
    if cell_len(shown) <= cells:
        return shown
    # Names in one family, such as Shop.Orders.Worker17, differ at the end.
    head = cells // 2
    return set_cell_size(shown, head) + fit(text, cells - head, keep_end=True)


def language_name(language: str) -> str:
    return LANGUAGES.get(language, language)


def language_mark(language: str, x: float = 0, y: float = 0) -> Element:
    known = language if language in LANGUAGES else "other"
    return tag(f"path.mark.{known}", d=_SHAPES[known], transform=f"translate({x:g} {y:g})")


def language_badge(language: str) -> Element:
    mark = tag("svg", language_mark(language), viewBox="-1 -1 14 14", width=12, height=12, aria_hidden="true")
    return tag("span.language", mark, name(language_name(language)))


def arrowhead(x: float, y: float, dx: int, dy: int) -> Element:
    """Draws a tip at (x, y) that points along the unit vector (dx, dy)."""
    back_x, back_y = x - 9 * dx, y - 9 * dy
    corners = ((x, y), (back_x + 5 * dy, back_y + 5 * dx), (back_x - 5 * dy, back_y - 5 * dx))
    return tag("polygon", points=" ".join(f"{a:g},{b:g}" for a, b in corners))
