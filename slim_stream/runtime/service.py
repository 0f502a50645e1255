"""What the web layer may ask of a running service, embedded or on Kafka."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from slim_stream.messages import EntityView, Receipt, Status, Verdict
from slim_stream.runtime.feed import LinkFeed
from slim_stream.settings import Settings, Side


@dataclass
class Meters:
    """This process's own share of the work. Counters start at zero with the process."""

    accepted: Counter[str] = field(default_factory=Counter)  # by side
    refused: Counter[tuple[str, str]] = field(default_factory=Counter)  # by (side, reason)
    # By kind: rebucketings, pairs_scored, windows_scored, comparisons, alibis, erasures,
    # records_expired, rounds.
    work: Counter[str] = field(default_factory=Counter)
    link_changes: Counter[str] = field(default_factory=Counter)  # linked, updated, unlinked
    stage_seconds: dict[str, float] = field(default_factory=dict)
    state_bytes: dict[str, int] = field(default_factory=dict)  # by part; "history" is one
    shards: int = 0
    recovering: bool = False
    recovery_remaining: int = 0  # changelog messages
    # Set by whoever keeps histograms. Called on the event loop.
    on_match: Callable[[float], None] = lambda duration_s: None
    on_latency: Callable[[float, int], None] = lambda record_to_link_s, records: None


class Service(Protocol):
    settings: Settings
    feed: LinkFeed
    meters: Meters

    async def submit(self, side: Side, body: bytes, only_records: bool = False) -> Receipt:
        """Make the valid items durable. Raises BusyError, UnavailableError or DiskFullError.

        With ``only_records``, an erasure or a verdict among them is a ForbiddenError.
        """

    async def erase(self, side: Side, entity: str) -> None:
        """Make the erasure durable; the next matching carries it out. Raises as ``submit`` does.

        An id that no record could have is a SlimError.
        """

    async def sync(self) -> None:
        """Return once this worker's links reflect all input so far. Raises UnavailableError."""

    async def describe(self, side: Side, entity: str, at_ms: int | None) -> EntityView | None:
        """None if no record of the entity is held. Raises UnavailableError."""

    async def verdicts(self, after: str, most: int) -> list[Verdict]:
        """The standing ones whose keys follow this one. Raises UnavailableError."""

    async def objection(self, verdict: Verdict) -> str | None:
        """Why it contradicts those, if it does. Raises UnavailableError."""

    async def status(self) -> Status:
        """Answers within a few seconds even when the broker is away."""

    def not_ready(self) -> str | None:
        """Why this worker should get no traffic now, if so."""

    def stalled(self) -> str | None:
        """Which stage has stopped moving, if any."""
