"""Starts headless Chromium. As a program, it draws the picture in the docs again:

python -m tests.report.chromium examples/events.jsonl docs/img/report.png
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

from bridge.report.page import render_page
from bridge.report.saved import read_events

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--hide-scrollbars",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def start():
    # Imported here so that the other tests run without selenium.
    from selenium import webdriver

    binary = shutil.which(os.environ.get("CHROMIUM", "chromium")) or shutil.which("chromium-browser")
    driver = shutil.which(os.environ.get("CHROMEDRIVER", "chromedriver"))
    if not binary or not driver:
        raise RuntimeError("install chromium and chromium-driver, or set CHROMIUM and CHROMEDRIVER")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    for flag in FLAGS + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


def set_screen(browser, width=1280, height=800, scheme="light"):
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    features = [{"name": "prefers-color-scheme", "value": scheme}]
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})


def photograph(source, target):
    events, damage = read_events(source)
    assert not damage, damage
    with tempfile.TemporaryDirectory() as folder, start() as browser:
        page = Path(folder, "report.html")
        page.write_text(render_page(events, title="ddbridge check shop@127.0.0.1"), encoding="utf-8")
        set_screen(browser, 920, 2000)
        browser.get(page.as_uri())
        bottom = "return document.querySelector('.crowd').getBoundingClientRect().top"
        set_screen(browser, 920, round(browser.execute_script(bottom)) - 4)
        browser.execute_cdp_cmd("Input.dispatchMouseEvent", {"type": "mouseMoved", "x": 0, "y": 0})
        browser.save_screenshot(str(target))


if __name__ == "__main__":
    photograph(*map(Path, sys.argv[1:]))
