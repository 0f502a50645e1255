"""Records posted over HTTP, as both runtimes first see them."""

import asyncio
import json
import math
import time
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from dataclasses import dataclass

from slim_stream import limits
from slim_stream.errors import BusyError, ForbiddenError, SlimError, UnavailableError
from slim_stream.messages import Receipt, Rejection
from slim_stream.reading.framing import Schemas, opened, schema_id
from slim_stream.reading.ids import is_valid_id
from slim_stream.reading.items import TOO_MANY
from slim_stream.reading.messages import DETAILS, Parsed, Parser
from slim_stream.reading.splitting import split, split_all
from slim_stream.runtime.folder import Folder
from slim_stream.runtime.registry import registry_of
from slim_stream.runtime.status import log_now_and_then
from slim_stream.settings import SIDES, Settings, Side

_LISTED_REJECTIONS = 100


@dataclass(frozen=True)
class Posted:
    parsed: Parsed
    time_s: float

    @property
    def items(self) -> Sequence[bytes]:
        return self.parsed.rows

    def receipt(self) -> Receipt:
        refused = self.parsed.refused
        return Receipt(
            accepted=len(self.items) - len(refused),
            rejected=len(refused),
            reasons=Counter(each.reason for each in refused),
            errors=[Rejection(**vars(each)) for each in refused[:_LISTED_REJECTIONS]],
        )

    def refused_messages(self) -> list[bytes]:
        """As they go to Kafka, to be counted and dead-lettered at intake."""
        refused = self.parsed.refused[: limits.MAX_DEAD_LETTERS_PER_MESSAGE]
        items = [self.items[each.index][: limits.MAX_MESSAGE_BYTES + 1] for each in refused]
        return [
            item if len(item) > limits.MAX_MESSAGE_BYTES else message_of([item]) for item in items
        ]


def message_of(items: list[bytes]) -> bytes:
    """Bare, an array would be read as several items, and a frame by a schema the receipt lacked."""
    stands_alone = len(items) == 1 and items[0][:1] not in (b"[", b"\x00")
    return items[0] if stands_alone else b"[" + b",".join(items) + b"]"


def erasure_message(entity: str) -> bytes:
    if not is_valid_id(entity):
        raise SlimError(DETAILS["bad_id"])
    return json.dumps({"erase": entity}).encode()


class Admission:
    """Admits requests while there is room for them, and parses them off the event loop."""

    def __init__(self, settings: Settings, folder: Folder) -> None:
        self._folder, self._retry_after_s = folder, math.ceil(settings.match_interval)
        self._parsers = {side: Parser(side, settings, is_posted=True) for side in SIDES}
        self.registry = registry_of(settings)
        self._thread = ThreadPoolExecutor(1, "posts")
        self._open_requests = 0

    @asynccontextmanager
    async def admit(
        self, side: Side, body: bytes, pending: int, only_records: bool
    ) -> AsyncIterator[Posted]:
        if not self._folder.has_room():
            raise self._folder.full()
        if pending >= limits.MAX_PENDING_RECORDS:
            raise BusyError(
                f"{pending:,} records are waiting; send again later", self._retry_after_s
            )
        if self._open_requests >= limits.MAX_OPEN_REQUESTS:
            raise BusyError("too many requests at once; send again later", 1)
        self._open_requests += 1
        try:
            loop, schemas = asyncio.get_running_loop(), await self._schemas(body)
            posted = await loop.run_in_executor(self._thread, self._parse, side, body, schemas)
            if only_records:
                await loop.run_in_executor(self._thread, self._require_only_records, side, posted)
            yield posted
        finally:
            self._open_requests -= 1

    async def _schemas(self, body: bytes) -> Schemas:
        if not self.registry or (number := schema_id(body)) is None:
            return {}
        if trouble := await self.registry.fetch([number]):
            raise UnavailableError(trouble)
        return {number: self.registry.schemas[number]}

    def _parse(self, side: Side, body: bytes, schemas: Schemas) -> Posted:
        items, now = split(opened(body, schemas)), time.time()
        if len(items) > limits.MAX_REQUEST_RECORDS:
            raise SlimError(TOO_MANY)
        parsed = self._parsers[side].parse(items, int(now * 1000))
        for _, hint in parsed.hints:
            log_now_and_then(hint)
        return Posted(parsed, now)

    def _require_only_records(self, side: Side, posted: Posted) -> None:
        """A refused item is read once more from Kafka, where its neighbours no longer spoil it."""
        readings = [posted.parsed]
        if refused := posted.refused_messages():
            readings.append(
                self._parsers[side].parse(split_all(refused)[0], int(posted.time_s * 1000))
            )
        if any(each.erasures or each.verdicts for each in readings):
            raise ForbiddenError(
                "this token sends records only, so nothing was taken; "
                "send erasures and verdicts with SLIM_API_TOKEN"
            )
