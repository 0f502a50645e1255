"""Kafka clients made from the settings."""

import asyncio
import re
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from slim_stream.errors import SlimError, UnavailableError
from slim_stream.runtime.kafka.aiokafka_internals import Admin, Consumer, Producer
from slim_stream.runtime.kafka.oauth import token_provider
from slim_stream.runtime.kafka.refusals import refusal
from slim_stream.settings import Settings

Client = TypeVar("Client", Consumer, Producer, Admin)

_START_S = 60  # a producer may have to wait for its coordinator to be replaced
_BATCH_BYTES = 900_000  # under a broker's default limit


def brokers(settings: Settings) -> list[str]:
    found = [each.strip().removeprefix("kafka://") for each in (settings.broker or "").split(",")]
    for each in found:
        if not re.fullmatch(r"([\w.-]+|\[[0-9a-fA-F:]+\]):\d{1,5}", each):
            raise SlimError("write --broker as HOST:PORT, such as 127.0.0.1:9092")
    return found


def tls_context(settings: Settings) -> ssl.SSLContext | None:
    if not settings.security_protocol.endswith("SSL"):
        if settings.tls_ca or settings.tls_cert:
            raise SlimError("--tls-ca and --tls-cert need --security-protocol SSL or SASL_SSL")
        return None
    try:
        context = ssl.create_default_context(cafile=settings.tls_ca)
        if settings.tls_cert:
            context.load_cert_chain(settings.tls_cert, settings.tls_key)
    except OSError as error:
        raise SlimError(
            f"cannot load --tls-ca, --tls-cert or --tls-key: {error.strerror}"
        ) from None
    return context


def connection(settings: Settings) -> dict[str, Any]:
    options: dict[str, Any] = {
        "bootstrap_servers": brokers(settings),
        "client_id": "slim-stream",
        "metadata_max_age_ms": 30_000,
        "security_protocol": settings.security_protocol,
        "ssl_context": tls_context(settings),
    }
    signs_in = settings.security_protocol.startswith("SASL")
    if signs_in and settings.sasl_mechanism == "OAUTHBEARER":
        options["sasl_mechanism"] = settings.sasl_mechanism
        options["sasl_oauth_token_provider"] = token_provider(settings)
    elif settings.sasl_token_url or settings.sasl_scope or settings.sasl_extensions:
        raise SlimError(
            "--sasl-token-url, --sasl-scope and --sasl-extensions need --sasl-mechanism "
            "OAUTHBEARER and --security-protocol SASL_SSL or SASL_PLAINTEXT"
        )
    elif signs_in:
        if not settings.sasl_username or not settings.sasl_password:
            raise SlimError("SASL needs --sasl-username, and the password in SLIM_SASL_PASSWORD")
        options["sasl_mechanism"] = settings.sasl_mechanism
        options["sasl_plain_username"] = settings.sasl_username
        options["sasl_plain_password"] = settings.sasl_password.get_secret_value()
    elif settings.sasl_username:
        raise SlimError("--sasl-username needs --security-protocol SASL_SSL or SASL_PLAINTEXT")
    return options


def consumer(settings: Settings, **options: Any) -> Consumer:
    """One with no group: partitions are assigned by hand."""
    defaults = {
        "isolation_level": "read_committed",
        "auto_offset_reset": "earliest",
        "enable_auto_commit": False,
    }
    return Consumer(**connection(settings), **defaults | options)


def producer(settings: Settings, **options: Any) -> Producer:
    defaults = {"enable_idempotence": True, "max_batch_size": _BATCH_BYTES}
    return Producer(**connection(settings), **defaults | options)


def admin(settings: Settings) -> Admin:
    return Admin(**connection(settings))


async def start(client: Client, settings: Settings) -> Client:
    try:
        async with asyncio.timeout(_START_S):
            await client.start()
    except BaseException as error:
        await stop(client)
        if isinstance(error, KafkaError | OSError):
            raise _unavailable(error, settings) from None
        raise
    return client


async def stop(client: Client) -> None:
    with suppress(Exception):
        await asyncio.wait_for(client.close() if isinstance(client, Admin) else client.stop(), 2)


@asynccontextmanager
async def started(client: Client, settings: Settings) -> AsyncIterator[Client]:
    """Kafka's errors leave the block as UnavailableError."""
    await start(client, settings)
    try:
        yield client
    except KafkaError as error:
        raise _unavailable(error, settings) from None
    finally:
        await stop(client)


async def read_to_end(client: Consumer, partition: TopicPartition) -> AsyncIterator[Any]:
    """The messages from an assigned partition's position up to its present end."""
    end = (await client.end_offsets([partition]))[partition]
    while await client.position(partition) < end:
        for message in (await client.getmany(partition, timeout_ms=50)).get(partition, []):
            yield message


def _unavailable(error: BaseException, settings: Settings) -> UnavailableError:
    return refusal(error, settings) or UnavailableError(
        f"cannot reach Kafka at {settings.broker} ({type(error).__name__}); check that it is "
        "running, and the --broker, TLS and SASL settings"
    )
