"""The page in headless Chromium."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from bridge.report.page import render_page
from tests.report import chromium
from tests.report.samples import HOSTILE, every_kind, pool_knot, resolved, ring

pytestmark = pytest.mark.browser
CSS = "css selector"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()
        self.wfile.write(self.server.page.encode())

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def browser():
    with chromium.start() as browser:
        yield browser


@pytest.fixture
def site():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests = []
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def show(browser, site):
    def show(events, title="t", extra="", **screen):
        site.page = render_page(events, title=title).replace("</main>", extra + "</main>")
        chromium.set_screen(browser, **screen)
        browser.get_log("browser")
        browser.get(f"http://127.0.0.1:{site.server_port}/")

    return show


def visible(browser, selector):
    script = (
        "return [...document.querySelectorAll(arguments[0])].filter(e => e.checkVisibility()).map(e => e.innerText)"
    )
    return browser.execute_script(script, selector)


def spills(browser):
    return browser.execute_script("return document.documentElement.scrollWidth > innerWidth")


def test_hostile_names_run_nothing_and_fetch_nothing(browser, site, show):
    show([event for text in HOSTILE for event in every_kind(text)], title=HOSTILE[2])
    assert browser.title.endswith(HOSTILE[2])
    assert browser.find_elements(CSS, "script, img, iframe") == []
    assert set(HOSTILE[:4]) <= set(visible(browser, ".member .who"))
    assert (site.requests, browser.get_log("browser")) == (["/"], [])
    assert not spills(browser)


def test_the_policy_would_stop_markup_that_got_through(browser, site, show):
    show([], extra=f"{HOSTILE[0]}{HOSTILE[1]}<link rel=stylesheet href=/leak><iframe src=/leak></iframe>")
    assert browser.title == "No verdict: no events - t"
    assert site.requests == ["/"]
    assert any("Content Security Policy" in entry["message"] for entry in browser.get_log("browser"))


def test_a_stack_opens_and_closes_from_the_list(browser, show):
    show([ring(3)])
    assert visible(browser, ".stack") == []
    summary = browser.find_elements(CSS, ".member summary")[1]
    summary.click()
    assert visible(browser, ".stack li:first-child") == ["service:ask_1/3 (service.erl:41)"]
    summary.click()
    assert visible(browser, ".stack") == []


@pytest.mark.parametrize(("card", "position"), [(0, 0), (4, 4), (6, 199)], ids=["first", "fold", "last"])
def test_a_stack_opens_from_the_graph(browser, show, card, position):
    show([ring(200)])
    browser.find_elements(CSS, ".card")[card].click()
    assert visible(browser, ".stack li:first-child") == [f"service:ask_{position}/3 (service.erl:41)"]
    assert 0 < browser.execute_script("return document.querySelector(':target').getBoundingClientRect().top") < 800


def test_a_resolved_cycle_opens_on_a_click(browser, show):
    show([ring(2), resolved()])
    assert visible(browser, ".member") == []
    browser.find_element(CSS, ".past > summary").click()
    assert len(visible(browser, ".member")) == 2


@pytest.mark.parametrize("width", [400, 1280])
@pytest.mark.parametrize(
    ("shape", "size"), [(ring, 1), (ring, 2), (ring, 6), (ring, 200), (pool_knot, 1), (pool_knot, 9)]
)
def test_the_graph_stays_readable(browser, show, shape, size, width):
    show([shape(size, 10_000)], width=width)
    boxes = "return [...document.querySelectorAll(arguments[0])].map(e => e.getBoundingClientRect().toJSON())"
    (graph,), texts = (browser.execute_script(boxes, selector) for selector in (".graph", ".graph text"))
    texts = [box for box in texts if box["width"]]
    assert len(texts) > 6 and graph["height"] < 700 and not spills(browser)
    for at, a in enumerate(texts):
        assert a["height"] >= 11 and a["right"] <= graph["right"] and a["bottom"] <= graph["bottom"]
        for b in texts[:at]:
            assert (
                a["right"] <= b["left"] or b["right"] <= a["left"] or a["bottom"] <= b["top"] or b["bottom"] <= a["top"]
            )


def luminance(colour):
    parts = [int(part) / 255 for part in colour.removeprefix("rgb(").removesuffix(")").split(",")]
    linear = [part / 12.92 if part <= 0.04045 else ((part + 0.055) / 1.055) ** 2.4 for part in parts]
    return 0.2126 * linear[0] + 0.7152 * linear[1] + 0.0722 * linear[2]


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_text_has_contrast(browser, show, scheme):
    show(every_kind("x"), scheme=scheme)
    styles = "return [...document.querySelectorAll(arguments[0])].map(e => getComputedStyle(e)[arguments[1]])"
    paper = luminance(browser.execute_script(styles, "header", "backgroundColor")[0])
    assert (paper < 0.5) == (scheme == "dark")
    inks = browser.execute_script(styles, "h1, p, a", "color") + browser.execute_script(styles, "text", "fill")
    for ink in set(inks):
        darker, lighter = sorted((paper, luminance(ink)))
        assert (lighter + 0.05) / (darker + 0.05) >= 4.5, ink
