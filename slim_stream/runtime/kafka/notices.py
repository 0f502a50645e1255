"""What a worker has to say about Kafka, for the status and the log."""

import logging

from slim_stream.messages import Notice

log = logging.getLogger(__name__)


class Notices:
    """The warnings in force, by what they are about. Each is logged when it appears."""

    def __init__(self) -> None:
        self._by_subject: dict[str, list[Notice]] = {}

    def set(self, subject: str, *notices: Notice) -> None:
        for notice in notices:
            if notice not in self._by_subject.get(subject, []):
                log.warning("%s", notice.message)
        self._by_subject[subject] = list(notices)

    def in_force(self) -> list[Notice]:
        return [notice for notices in self._by_subject.values() for notice in notices]
