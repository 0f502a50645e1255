"""aiokafka's clients, changed through their private parts. pyproject.toml bounds its version.

aiokafka asks one broker at a time, chosen at random, and opens one connection at a time. So a
broker that takes connections and says nothing holds up a whole client, for 40 s a request. Here a
question that any broker can answer goes to the next one as well when the first is slow, and a
broker is given up as soon as the cluster stops listing it.
"""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from functools import partial
from typing import Any, TypeVar

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.client import AIOKafkaClient, ConnectionGroup
from aiokafka.conn import CloseReason, create_conn
from aiokafka.protocol.admin import AlterConfigsResponse_v0
from aiokafka.protocol.api import Request, RequestStruct
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.types import Array, Boolean, Int8, Schema, String

T = TypeVar("T")

CONNECT_S = 15
_HEAD_START_S = 0.3  # of one broker over the next
_SLOW_S = 1  # a longer wait for a broker has the client ask the others about it
_FAILOVER_S = 40  # a cluster replaces a lost broker well within this
_NO_ANSWER = (errors.KafkaError, OSError)  # TimeoutError is an OSError


async def first_answer(attempts: Iterable[Callable[[], Coroutine[Any, Any, T]]]) -> T:
    """Start each attempt once those before it have failed or had a head start.

    If all fail, raises the first error that trying again would not cure, or else the first.
    """
    waiting, failures = list(attempts), list[BaseException]()
    running: set[asyncio.Task[T]] = set()
    try:
        while waiting or running:
            if waiting:
                running.add(asyncio.create_task(waiting.pop(0)()))
            done, running = await asyncio.wait(
                running,
                timeout=_HEAD_START_S if waiting else None,
                return_when=asyncio.FIRST_COMPLETED,
            )
            failures += [error for task in done if (error := task.exception())]
            if answered := [task for task in done if not task.exception()]:
                return answered[0].result()
    finally:
        for task in running:
            task.cancel()
            task.add_done_callback(lambda ended: ended.cancelled() or ended.exception())
    raise min(failures, key=lambda error: getattr(error, "retriable", True))


class ClusterClient(AIOKafkaClient):
    """The connections of one consumer, producer or admin client."""

    _answering: int | None  # the broker that last gave metadata
    _opening: dict[tuple[int, int], asyncio.Task[None]]  # by broker and connection group
    _watch: asyncio.Task[None] | None  # from the bootstrap until the client is closed

    @classmethod
    def adopt(cls, client: AIOKafkaClient) -> None:
        """aiokafka makes its clients itself, and shares each among several parts at once."""
        client.__class__ = cls
        client._answering, client._opening, client._watch = None, {}, None

    async def bootstrap(self) -> None:
        async with asyncio.timeout(CONNECT_S):
            address, metadata = await first_answer(
                partial(self._greet, host, port) for host, port, _ in self.hosts
            )
        self.cluster.update_metadata(metadata)
        self._answering = {(b.host, b.port): b.nodeId for b in self.cluster.brokers()}.get(address)
        self._sync_task = asyncio.create_task(self._md_synchronizer())
        self._watch = asyncio.create_task(self._ask_about_slow_brokers())

    async def close(self) -> None:
        for task in filter(None, [self._watch, *self._opening.values()]):
            task.cancel()
        self._watch = None
        await super().close()

    def get_random_node(self) -> int:
        listed = self.cluster.broker_metadata(self._answering)
        return listed.nodeId if listed else super().get_random_node()

    async def send(self, node_id: int, request: Any, **options: Any) -> Any:
        try:
            return await super().send(node_id, request, **options)
        except errors.KafkaConnectionError as error:  # which a coordinator's lookup takes as fatal
            self.force_metadata_update()
            raise errors.NodeNotReadyError(node_id) from error

    async def _greet(self, host: str, port: int) -> tuple[tuple[str, int], Any]:
        connection = await self._connect(host, port)
        try:
            if not (metadata := await connection.send(MetadataRequest([]))).brokers:
                raise errors.MetadataEmptyBrokerList
        except errors.KafkaError:
            # aiokafka takes a token's refusal for a welcome, so it shows only at the next request.
            if self._sasl_mechanism == "OAUTHBEARER":
                raise errors.SaslAuthenticationFailed from None
            raise
        finally:
            connection.close()
        return (host, port), metadata

    async def _metadata_update(self, cluster: Any, topics: set[str] | None) -> bool:
        # A topic that a broker made for the asking would have none of the settings that it needs.
        request = MetadataRequest(list(topics) if topics else None, allow_auto_topic_creation=False)

        async def ask(node_id: int) -> tuple[int, Any]:
            if not (metadata := await self.send(node_id, request)).brokers:
                raise errors.MetadataEmptyBrokerList
            return node_id, metadata

        nodes = [broker.nodeId for broker in self.cluster.brokers()]
        random.shuffle(nodes)
        try:
            self._answering, metadata = await first_answer(partial(ask, node) for node in nodes)
        except _NO_ANSWER:
            await asyncio.sleep(self._retry_backoff)
            return False
        cluster.update_metadata(metadata)
        self._give_up_unlisted_brokers()
        return True

    async def _ask_about_slow_brokers(self) -> None:
        while True:
            await asyncio.sleep(_SLOW_S)
            since = time.monotonic() - _SLOW_S
            if self._opening or any(
                each._requests and each._last_action < since for each in self._conns.values()
            ):
                self.force_metadata_update()

    def _give_up_unlisted_brokers(self) -> None:
        for (node_id, _), opening in self._opening.items():
            if not self.cluster.broker_metadata(node_id):
                opening.cancel()
        for (node_id, _), connection in self._conns.items():
            if not self.cluster.broker_metadata(node_id):
                connection.close(CloseReason.SHUTDOWN)

    async def _get_conn(self, node_id: int, *, group: int = ConnectionGroup.DEFAULT) -> Any:
        key = node_id, group
        if not self._connected(key) and self._watch:
            if key not in self._opening:
                self._opening[key] = asyncio.create_task(self._open(key))
                self._opening[key].add_done_callback(lambda _: self._opening.pop(key))
            await asyncio.wait([self._opening[key]])
        return self._conns[key] if self._connected(key) else None

    def _connected(self, key: tuple[int, int]) -> bool:
        return key in self._conns and self._conns[key].connected()

    async def _open(self, key: tuple[int, int]) -> None:
        try:
            if not (broker := self.cluster.broker_metadata(key[0])):
                raise errors.StaleMetadata
            self._conns[key] = await self._connect(
                broker.host, broker.port, on_close=self._on_connection_closed
            )
        except _NO_ANSWER:
            self.force_metadata_update()

    def _connect(self, host: str, port: int, **options: Any) -> Awaitable[Any]:
        shared = ("client_id", "request_timeout_ms", "ssl_context", "security_protocol")
        sasl = ("mechanism", "plain_username", "plain_password", "oauth_token_provider")
        for name in (*shared, *(f"sasl_{each}" for each in sasl)):
            options[name] = getattr(self, f"_{name}")
        return create_conn(host, port, max_idle_ms=self._connections_max_idle_ms, **options)


class Consumer(AIOKafkaConsumer):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        ClusterClient.adopt(self._client)

    async def stop(self) -> None:
        """aiokafka's breaks off with CancelledError if a fetch was waiting to try again."""
        await asyncio.gather(super().stop(), return_exceptions=True)
        await self._client.close()


class Producer(AIOKafkaProducer):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        ClusterClient.adopt(self.client)

    async def led_partitions(self, topic: str) -> list[int]:
        """Those that have a leader, or all if none has."""
        every = await self.partitions_for(topic)
        return sorted(self.client.cluster.available_partitions_for_topic(topic) or every)

    async def stop(self) -> None:
        """Drops what is undelivered, where aiokafka would go on trying for ever."""
        self._closed = True
        if sending := self._sender.sender_task:
            sending.cancel()
            await asyncio.wait([sending], timeout=1)
            sending.cancel()  # the first only has it wait for the requests under way
        await self.client.close()


class Admin(AIOKafkaAdminClient):
    """Its requests outlast the loss of a broker."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        ClusterClient.adopt(self._client)

    async def metadata(self, topics: Iterable[str]) -> dict[str, Any]:
        """The brokers that are up, and these topics. Asking creates none."""
        request = MetadataRequest(list(topics), allow_auto_topic_creation=False)
        return (await self._send_request(request)).to_object()

    async def set_topic_config(self, topic: str, values: dict[str, str]) -> tuple[int, str | None]:
        """Returns an error code and its text. ``alter_configs`` would reset all other values."""
        response = await self._send_request(_IncrementalAlterConfigs(topic, values))
        code, text, *_ = response.resources[0]
        return code, text

    async def _send_request(self, request: Any, node_id: int | None = None) -> Any:
        return await self._insist(request, lambda: node_id)

    async def _send_to_controller(self, request: Any) -> Any:
        cluster = self._client.cluster
        return await self._insist(request, lambda: cluster.controller and cluster.controller.nodeId)

    async def _insist(self, request: Any, choose_node: Callable[[], int | None]) -> Any:
        deadline = time.monotonic() + _FAILOVER_S
        while True:
            try:
                return await super()._send_request(request, choose_node())
            except (errors.NodeNotReadyError, errors.RequestTimedOutError):
                if time.monotonic() > deadline:
                    raise
                await asyncio.gather(self._client.force_metadata_update(), asyncio.sleep(0.1))


class _IncrementalAlterConfigsV0(RequestStruct):
    API_KEY, API_VERSION = 44, 0
    RESPONSE_TYPE = AlterConfigsResponse_v0  # laid out alike
    _TEXT = String("utf-8")
    _CONFIGS = Array(("name", _TEXT), ("operation", Int8), ("value", _TEXT))
    SCHEMA = Schema(
        ("resources", Array(("type", Int8), ("name", _TEXT), ("configs", _CONFIGS))),
        ("validate_only", Boolean),
    )


class _IncrementalAlterConfigs(Request[_IncrementalAlterConfigsV0]):
    API_KEY = 44
    _TOPIC, _SET = 2, 0

    def __init__(self, topic: str, values: dict[str, str]) -> None:
        self._resource = self._TOPIC, topic, [(k, self._SET, v) for k, v in values.items()]

    def build(self, layout: Any) -> Any:
        return layout([self._resource], False)
