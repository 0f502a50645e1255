"""Tokens for SASL OAUTHBEARER: from a file, or by OAuth 2's client credentials grant."""

import ipaddress
import re
import ssl
import time
from base64 import b64encode
from functools import cache
from pathlib import Path
from urllib.parse import quote_plus, unquote, urlsplit

import aiohttp
from aiokafka.abc import AbstractTokenProvider

from slim_stream.errors import SlimError
from slim_stream.runtime.kafka.refusals import TokenError
from slim_stream.settings import Settings

_ISSUER_S = 10
_RENEW_AFTER = 0.8  # of a token's life
_UNSTATED_LIFE_S = 60


def token_provider(settings: Settings) -> AbstractTokenProvider:
    """The same one for all clients of a process, so that they share a token."""
    url, extensions = settings.sasl_token_url or "", settings.sasl_extensions or ""
    parts = urlsplit(url)
    if parts.scheme == "file":
        return _TokenFile(Path(unquote(parts.path)), extensions)
    if parts.scheme != "https" and not (parts.scheme == "http" and _is_loopback(parts.hostname)):
        raise SlimError("OAUTHBEARER needs --sasl-token-url, as https://... or file:PATH")
    if not settings.sasl_username or not settings.sasl_password or parts.username:
        raise SlimError(
            "give the OAuth client's id in --sasl-username and its secret in SLIM_SASL_PASSWORD"
        )
    client = (settings.sasl_username, settings.sasl_password.get_secret_value())
    return _issuer(url, client, settings.sasl_scope, settings.tls_ca, extensions)


class _Provider(AbstractTokenProvider):
    def __init__(self, extensions: str) -> None:
        pairs = [part.strip() for part in extensions.split(",") if part]
        if not all(re.fullmatch(r"[A-Za-z]+=[ -~]+", pair) for pair in pairs):
            raise SlimError("write --sasl-extensions as NAME=VALUE,NAME=VALUE")
        self._extensions = dict(pair.split("=", 1) for pair in pairs)

    def extensions(self) -> dict[str, str]:
        return self._extensions


class _TokenFile(_Provider):
    """Read at each connection: whoever wrote the file keeps it fresh."""

    def __init__(self, path: Path, extensions: str) -> None:
        super().__init__(extensions)
        self._path = path

    async def token(self) -> str:
        try:
            return self._path.read_text(errors="replace").strip()
        except OSError as error:
            raise TokenError(
                f"cannot read a token from {self._path} ({error.strerror}); check --sasl-token-url"
            ) from None


class _Issuer(_Provider):
    """Faust's thread calls it too, so it keeps nothing that belongs to one event loop."""

    def __init__(
        self, url: str, client: tuple[str, str], scope: str | None, ca: Path | None, extensions: str
    ) -> None:
        super().__init__(extensions)
        self._url, self._ca = url, ca
        self._form = {"grant_type": "client_credentials"} | ({"scope": scope} if scope else {})
        basic = b64encode(":".join(map(quote_plus, client)).encode()).decode()  # RFC 6749, 2.3.1
        self._headers = {"Authorization": f"Basic {basic}"}
        self._token, self._renew_at, self._expires_at = "", 0.0, 0.0

    async def token(self) -> str:
        if (now := time.time()) >= self._renew_at:
            try:
                self._token, life_s = await self._fetch()
                self._renew_at, self._expires_at = now + life_s * _RENEW_AFTER, now + life_s
            except TokenError:
                if time.time() >= self._expires_at:
                    raise
        return self._token

    async def _fetch(self) -> tuple[str, float]:
        trust = ssl.create_default_context()
        if self._ca:
            trust.load_verify_locations(self._ca)
        try:
            async with (
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_ISSUER_S)) as session,
                session.post(
                    self._url,
                    data=self._form,
                    headers=self._headers,
                    ssl=trust,
                    allow_redirects=False,
                ) as response,
            ):
                cause = f"HTTP {response.status}"
                if response.status == 200:
                    grant = await response.json(content_type=None)
                    return grant["access_token"], float(grant.get("expires_in", _UNSTATED_LIFE_S))
        except (aiohttp.ClientError, TimeoutError) as error:
            cause = type(error).__name__
        except (ValueError, KeyError, TypeError):
            cause = "its answer holds none"
        raise TokenError(
            f"--sasl-token-url gave no token ({cause}); check it, --sasl-username, --sasl-scope "
            "and SLIM_SASL_PASSWORD"
        )


_issuer = cache(_Issuer)


def _is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False
