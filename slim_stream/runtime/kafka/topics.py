"""The service's topics: their names, their creation, and the stamp that they carry."""

import asyncio
from dataclasses import dataclass
from typing import Any

from aiokafka import AIOKafkaProducer, TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic

from slim_stream.errors import SlimError, UnavailableError
from slim_stream.runtime.kafka import clients
from slim_stream.settings import SIDES, Settings
from slim_stream.stages import codec
from slim_stream.stages.stamp import check_stamp, new_stamp

_MINUTE_MS, _DAY_MS = 60_000, 86_400_000
_SMALL_SEGMENTS = {"segment.bytes": 32 << 20, "segment.ms": 10 * _MINUTE_MS}
_COMPACTED = _SMALL_SEGMENTS | {
    "cleanup.policy": "compact",
    "max.compaction.lag.ms": 60 * _MINUTE_MS,
    "delete.retention.ms": _DAY_MS,
}
_STAMP_KEY = b"stamp/"

Plan = dict[str, tuple[int, dict[str, Any]]]  # partitions and configuration, by topic


@dataclass(frozen=True)
class Topics:
    links: str
    dead_letters: str
    inbox: str  # parcels between shards
    changelog: str
    reports: str  # the stamp, and the matcher's latest report
    queries: str  # questions about an entity, and their answers

    @classmethod
    def of(cls, settings: Settings) -> "Topics":
        dead_letters = settings.dead_letters_topic or f"{settings.name}.dead-letters"
        internal = ("inbox", "state-changelog", "reports", "queries")
        return cls(
            settings.links_topic_name,
            dead_letters,
            *(f"{settings.name}.internal.{n}" for n in internal),
        )


def input_plan(settings: Settings) -> Plan:
    if settings.records_topic("left") == settings.records_topic("right"):
        raise SlimError("the two sides need a topic each; change --left-topic or --right-topic")
    return {settings.records_topic(side): (settings.partitions, {}) for side in SIDES}


def links_plan(settings: Settings) -> Plan:
    return {settings.links_topic_name: (1, _COMPACTED)}  # one partition: one order for everyone


def service_plan(settings: Settings) -> Plan:
    topics = Topics.of(settings)
    deleted = _SMALL_SEGMENTS | {"cleanup.policy": "delete"}
    own: Plan = {
        topics.dead_letters: (
            1,
            {"cleanup.policy": "delete", "retention.ms": 7 * _DAY_MS, "segment.ms": _DAY_MS},
        ),
        # Never by age, which could lose an unfinished round: shards trim it as rounds end.
        topics.inbox: (settings.partitions, deleted | {"retention.ms": -1, "retention.bytes": -1}),
        topics.changelog: (settings.partitions, _COMPACTED),
        topics.reports: (1, _COMPACTED),
        topics.queries: (1, deleted | {"retention.ms": 10 * _MINUTE_MS}),
    }
    return input_plan(settings) | links_plan(settings) | own


async def ensure(admin: AIOKafkaAdminClient, settings: Settings, plan: Plan) -> dict[str, int]:
    """Create the topics that are missing. Returns how many partitions each really has."""
    for attempt in range(100):
        described = {topic["topic"]: topic for topic in await admin.describe_topics()}
        missing = [name for name in plan if name not in described]
        counts = {name: len(described[name]["partitions"]) for name in plan if name in described}
        if not missing and all(counts.values()):
            return counts
        if missing and attempt == 0:
            await _create(admin, settings, {name: plan[name] for name in missing})
        await asyncio.sleep(0.1)
    raise UnavailableError(
        f"Kafka does not list the topics {', '.join(missing)}; check access to them"
    )


async def prepare(
    admin: AIOKafkaAdminClient, producer: AIOKafkaProducer, settings: Settings
) -> dict[str, Any]:
    """Make sure the topics exist and suit these settings. Returns their stamp."""
    topics = Topics.of(settings)
    counts = await ensure(admin, settings, service_plan(settings))
    for topic in (topics.inbox, topics.changelog):
        if counts[topic] != settings.partitions:
            raise SlimError(
                f"{topic} has {counts[topic]} partitions, not {settings.partitions}; start with "
                f"--partitions {counts[topic]}, or rebuild under a new --name and "
                "--data-dir (docs/guarantees.md)"
            )
    partition = TopicPartition(topics.reports, 0)
    async with clients.started(
        clients.consumer(settings, isolation_level="read_uncommitted", fetch_max_wait_ms=20),
        settings,
    ) as reader:
        reader.assign([partition])
        while True:  # workers that start together each offer one, and the first in the log wins
            async for message in clients.read_to_end(reader, partition):
                if message.key.startswith(_STAMP_KEY):
                    return check_stamp(message.value, settings, f"the service {settings.name!r}")
            stamp = new_stamp(settings)
            key = _STAMP_KEY + stamp["epoch"].encode()
            await producer.send_and_wait(topics.reports, codec.encode(stamp), key, partition=0)


async def _create(admin: AIOKafkaAdminClient, settings: Settings, plan: Plan) -> None:
    copies = settings.replication_factor or min(3, len((await admin.describe_cluster())["brokers"]))
    wanted = [
        NewTopic(name, partitions, copies, topic_configs={k: str(v) for k, v in config.items()})
        for name, (partitions, config) in plan.items()
    ]
    for name, code, *reason in (await admin.create_topics(wanted)).topic_errors:
        if code not in (0, errors.TopicAlreadyExistsError.errno):
            cause = reason[0] if reason and reason[0] else errors.for_code(code).__name__
            raise SlimError(
                f"cannot create the topic {name}: {cause.rstrip('.')}; check --replication-factor "
                "and this user's rights, or create it yourself"
            )
