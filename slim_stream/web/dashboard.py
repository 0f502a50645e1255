"""The dashboard. The page holds no data: its script asks the API, with the token if one is set."""

import json
from functools import cache

from aiohttp import web

from slim_stream.web.page import Page, build_page

_SCRIPTS = (
    "client.js",
    "overview.js",
    "tracks.js",
    "evidence.js",
    "timeline.js",
    "entity.js",
    "review.js",
    "dashboard.js",
)


async def dashboard(request: web.Request) -> web.Response:
    return _response(_page(locked=False), 200)


def sign_in_page() -> web.Response:
    """A browser cannot send the token when it opens a page, so the refusal asks for it."""
    return _response(_page(locked=True), 401)


@cache
def _page(locked: bool) -> Page:
    return build_page("dashboard.html", _SCRIPTS, json.dumps({"locked": locked}))


def _response(page: Page, status: int) -> web.Response:
    headers = {"Content-Security-Policy": f"{page.policy}; frame-ancestors 'none'"}
    return web.Response(text=page.html, content_type="text/html", status=status, headers=headers)
