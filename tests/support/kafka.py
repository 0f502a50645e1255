"""A broker on loopback: real Apache Kafka, or librdkafka's mock where Java or Maven is missing."""

import asyncio
import json
import os
import shutil
import socket
import subprocess
import threading
import time
from pathlib import Path

import confluent_kafka
import trustme

from tests.support.workers import free_port, until

RUN = Path(__file__).parents[2] / "deploy" / "kafka" / "run"
MOCK_SITE = Path(__file__).with_name("mock_site")
USER, PASSWORD = "slim", "not-a-real-password"


def can_run_kafka():
    return bool(shutil.which("java") and shutil.which("mvn"))


class Kafka:
    """Three ways in: ``address``, ``secure`` (SASL over TLS) and ``proxied`` (see ``Latency``)."""

    real, partitions = True, 3

    def __init__(self, folder, *settings):
        self.folder, self.process = folder, None
        folder.mkdir(parents=True, exist_ok=True)
        self.port, secure, self.proxy_port, self.behind_proxy = (free_port() for _ in range(4))
        self.address, self.secure, self.proxied = (
            f"127.0.0.1:{p}" for p in (self.port, secure, self.proxy_port)
        )
        authority, self.ca_file = trustme.CA(), folder / "ca.pem"
        authority.cert_pem.write_to_path(self.ca_file)
        certificate = authority.issue_cert("127.0.0.1")
        key = _pkcs8(certificate.private_key_pem.bytes())
        (folder / "broker.pem").write_bytes(key + certificate.cert_chain_pems[0].bytes())
        both = f"PLAINTEXT://{self.address},SASL_SSL://{self.secure}"
        scram = "org.apache.kafka.common.security.scram.ScramLoginModule required;"
        self.settings = [
            f"listeners={both},PROXIED://127.0.0.1:{self.behind_proxy},CONTROLLER://127.0.0.1:CONTROLLER_PORT",
            f"advertised.listeners={both},PROXIED://{self.proxied}",
            "auto.create.topics.enable=false",
            "ssl.keystore.type=PEM",
            f"ssl.keystore.location={folder / 'broker.pem'}",
            "sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
            "listener.name.sasl_ssl.plain.sasl.jaas.config=org.apache.kafka.common.security.plain."
            f'PlainLoginModule required user_{USER}="{PASSWORD}";',
            *(
                f"listener.name.sasl_ssl.scram-sha-{bits}.sasl.jaas.config={scram}"
                for bits in (256, 512)
            ),
            *settings,
        ]

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.kill()
            raise

    def __exit__(self, *error):
        self.kill()

    def start(self):
        command = [
            RUN,
            "--port",
            str(self.port),
            "--dir",
            self.folder,
            "--scram",
            f"{USER}:{PASSWORD}",
        ]
        command += [word for setting in self.settings for word in ("--set", setting)]
        with (self.folder / "kafka.log").open("a") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        until(self._answers, "Kafka to start", timeout=400, pause=0.3)
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def _answers(self):
        assert self.process.poll() is None, (self.folder / "kafka.log").read_text()
        try:
            socket.create_connection(("127.0.0.1", self.port), 1).close()
            return bool(producer(self.address).list_topics(timeout=3).brokers)
        except (OSError, confluent_kafka.KafkaException):
            return False


class MockKafka:
    real, partitions = False, 4

    def __enter__(self):
        self._owner = confluent_kafka.Producer({"test.mock.num.brokers": 1, "log_level": 0})
        (broker,) = self._owner.list_topics(timeout=10).brokers.values()
        self.address = f"{broker.host}:{broker.port}"
        return self

    def __exit__(self, *error):
        del self._owner

    def create(self, *topics):
        """It has no admin interface, but makes a topic that is asked about."""
        for topic in topics:
            self._owner.list_topics(topic, timeout=10)


class Latency:
    """A proxy in front of a broker's ``proxied`` listener that holds requests for ``delay_s``."""

    def __init__(self, kafka):
        self.kafka, self.delay_s, self._connections = kafka, 0.0, set()

    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        serving = asyncio.start_server(
            self._connect, "127.0.0.1", self.kafka.proxy_port, limit=1 << 20
        )
        self._server = self._loop.run_until_complete(serving)
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *error):
        asyncio.run_coroutine_threadsafe(self._close(), self._loop).result(10)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _close(self):
        self._server.close()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)

    async def _connect(self, from_client, to_client):
        self._connections.add(asyncio.current_task())  # the loop holds tasks only weakly
        try:
            from_broker, to_broker = await asyncio.open_connection(
                "127.0.0.1", self.kafka.behind_proxy, limit=1 << 20
            )
            await asyncio.gather(
                self._pipe(from_client, to_broker, True), self._pipe(from_broker, to_client, False)
            )
        except (OSError, asyncio.CancelledError):
            to_client.close()

    async def _pipe(self, source, sink, slow):
        due = 0.0
        try:
            while data := await source.read(1 << 20):
                due = max(due + 1e-6, self._loop.time() + self.delay_s * slow)
                self._loop.call_at(due, lambda data=data: sink.is_closing() or sink.write(data))
        finally:
            self._loop.call_at(due + 1e-6, sink.close)


def producer(address, **options):
    return confluent_kafka.Producer({"bootstrap.servers": address, "log_level": 0, **options})


def produce(address, topic, values, **options):
    """As a user's service would: no key, and a library that is not ours."""
    client = producer(
        address, **{"enable.idempotence": True, "message.max.bytes": 2_000_000}, **options
    )
    failures = []
    for value in values:
        client.produce(topic, value, on_delivery=lambda error, _: error and failures.append(error))
    assert client.flush(120) == 0
    assert not failures


def read_topic(address, topic, isolation="read_uncommitted"):
    """Every message now on a topic."""
    options = {"bootstrap.servers": address, "group.id": os.urandom(4).hex(), "log_level": 0}
    options |= {"enable.partition.eof": True, "isolation.level": isolation, "fetch.wait.max.ms": 20}
    client = confluent_kafka.Consumer(options | {"enable.auto.commit": False})
    open_partitions = set(client.list_topics(topic, timeout=30).topics[topic].partitions)
    client.assign(
        [
            confluent_kafka.TopicPartition(topic, p, confluent_kafka.OFFSET_BEGINNING)
            for p in open_partitions
        ]
    )
    messages, deadline = [], time.monotonic() + 120
    while open_partitions:
        assert time.monotonic() < deadline, f"timed out reading {topic}"
        for message in client.consume(10_000, 0.05):
            if message.error():
                open_partitions.discard(message.partition())
            else:
                messages.append(message)
    client.close()
    return messages


def folded_links(address, topic, isolation="read_uncommitted"):
    """A plain consumer's final links. Fails unless they are one to one at every offset."""
    links, rights = {}, set()
    for message in read_topic(address, topic, isolation):
        if old := links.pop(message.key(), None):
            rights.remove(old["right"])
        if message.value() is not None:
            link = links[message.key()] = json.loads(message.value())
            assert link["left"].encode() == message.key()
            assert link["right"] not in rights
            rights.add(link["right"])
    return list(links.values())


def _pkcs8(pem):
    from cryptography.hazmat.primitives import serialization as s

    key = s.load_pem_private_key(pem, None)
    return key.private_bytes(s.Encoding.PEM, s.PrivateFormat.PKCS8, s.NoEncryption())
