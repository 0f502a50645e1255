"""Who may ask: the holder of the token, and never another site's page.

The token travels only in the Authorization header, which a browser does not add by itself.
Without a token, the Host check stops DNS rebinding and the Origin check stops forged requests.
"""

import hashlib
import hmac
from ipaddress import ip_address

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from slim_stream.errors import SlimError
from slim_stream.settings import Settings
from slim_stream.web.dashboard import sign_in_page
from slim_stream.web.responses import problem

OPEN_PATHS = ("/healthz", "/readyz")

_SAFETY_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


def required_token(settings: Settings) -> str | None:
    if settings.api_token is None:
        return None
    token = settings.api_token.get_secret_value().strip()  # secret files often end in a newline
    if not (token and token.isascii() and token.isprintable()):
        raise SlimError("the API token is blank or not printable ASCII; set another SLIM_API_TOKEN")
    return token


def guard(settings: Settings) -> Middleware:
    token = required_token(settings)
    names = {"localhost", settings.host, *settings.allowed_hosts.split(",")}
    names = {_host_name(name) for name in names} - {""}

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        if token is None:
            if not _names_us(request.headers.get("Host", "localhost"), names):
                return problem(403, "unknown Host; add it to --allowed-hosts or set SLIM_API_TOKEN")
        elif request.path not in OPEN_PATHS and not _carries(request, token):
            return _challenge(request)
        if _from_another_site(request):
            return problem(403, "another site's page may not call this service")
        return await handler(request)

    return check


async def add_safety_headers(request: web.Request, response: web.StreamResponse) -> None:
    for name, value in _SAFETY_HEADERS.items():
        response.headers.setdefault(name, value)
    response.headers["Server"] = "slim-stream"


def _carries(request: web.Request, token: str) -> bool:
    scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
    return scheme.lower() == "bearer" and hmac.compare_digest(_digest(offered), _digest(token))


def _digest(token: str) -> bytes:
    """Of one length, so that comparing does not give away the token's."""
    return hashlib.sha256(token.strip().encode(errors="replace")).digest()


def _challenge(request: web.Request) -> web.Response:
    if request.path == "/" and "text/html" in request.headers.get("Accept", ""):
        response = sign_in_page()
    else:
        response = problem(401, "send the API token as Authorization: Bearer TOKEN")
    response.headers["WWW-Authenticate"] = 'Bearer realm="slim-stream"'
    return response


def _host_name(authority: str) -> str:
    authority = authority.strip().lower()
    if authority.startswith("["):
        return authority[1:].partition("]")[0]
    return authority.partition(":")[0].removesuffix(".")


def _names_us(authority: str, names: set[str]) -> bool:
    """Any literal address passes: only a name can be re-pointed at this machine."""
    name = _host_name(authority)
    try:
        ip_address(name)
    except ValueError:
        return name in names
    return True


def _from_another_site(request: web.Request) -> bool:
    headers = request.headers
    if "Origin" in headers:
        return headers["Origin"].partition("://")[2].lower() != request.host.lower()
    follows_link = request.path == "/" and headers.get("Sec-Fetch-Dest") == "document"
    return headers.get("Sec-Fetch-Site") in ("cross-site", "same-site") and not follows_link
