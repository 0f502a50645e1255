"""Headless Chromium, with everything that a page complains of or fetches written down."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from playwright.sync_api import Page, expect, sync_playwright

from tests.web.tools import program

MARKUP_ID = "<img src=x onerror=alert(1)>"
_FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


@dataclass
class Tab:
    page: Page
    errors: list[str] = field(default_factory=list)
    urls: list[str] = field(default_factory=list)


@contextmanager
def open_tab() -> Iterator[Tab]:
    chromium = program("chromium")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=_FLAGS)
        tab = Tab(browser.new_page(viewport={"width": 1360, "height": 900}))
        tab.page.on("console", lambda line: line.type == "error" and tab.errors.append(line.text))
        tab.page.on("pageerror", lambda error: tab.errors.append(error.message))
        tab.page.on("request", lambda request: tab.urls.append(request.url))
        yield tab
        browser.close()
