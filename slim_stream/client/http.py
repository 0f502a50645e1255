"""Reaching a worker over HTTP."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import aiohttp
from pydantic import SecretStr

from slim_stream.errors import SlimError, UnavailableError


@asynccontextmanager
async def session(url: str, token: SecretStr | None) -> AsyncIterator[aiohttp.ClientSession]:
    headers = {"Authorization": f"Bearer {token.get_secret_value()}"} if token else {}
    timeout = aiohttp.ClientTimeout(sock_connect=10, sock_read=60)
    try:
        if not url.startswith(("http://", "https://")):
            raise ValueError
        client = aiohttp.ClientSession(url.rstrip("/") + "/", headers=headers, timeout=timeout)
    except ValueError:
        raise SlimError("write --url in full, such as http://127.0.0.1:6066") from None
    async with client:
        yield client


def unreachable(error: Exception) -> UnavailableError:
    return UnavailableError(
        f"cannot reach the service ({type(error).__name__}); check --url, and that it is running"
    )


async def refusal(response: aiohttp.ClientResponse) -> SlimError:
    if response.status == 401:
        return SlimError("the service wants its token; set SLIM_API_TOKEN")
    reason = response.reason
    with suppress(ValueError, KeyError, TypeError, aiohttp.ClientError):
        reason = (await response.json())["error"]
    return SlimError(f"the service answered {response.status}: {reason}")
