"""Log lines for a worker: readable text, or one JSON object a line."""

import json
import logging
import time

from slim_stream.settings import Settings

# These log messages' contents at their lower levels, so they never follow --log-level down.
_LIBRARY_LEVEL = logging.WARNING
# aiokafka logs every failed attempt to connect; the worker says once what that comes to.
_SILENCED = ("aiokafka", "kafka")


class _Text(logging.Formatter):
    converter = time.gmtime  # type: ignore[assignment]

    def __init__(self) -> None:
        super().__init__("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")


class _Json(_Text):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": self.formatTime(record, self.datefmt),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


def configure(settings: Settings) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if settings.log_format == "json" else _Text())
    logging.basicConfig(handlers=[handler], level=_LIBRARY_LEVEL, force=True)
    logging.captureWarnings(True)
    logging.getLogger("slim_stream").setLevel(settings.log_level.upper())
    # Faust's services log under the module of their class.
    logging.getLogger("slim_stream.runtime.kafka.faust_internals").setLevel(_LIBRARY_LEVEL)
    quiet_kafka(logging.WARNING if settings.log_level == "debug" else logging.CRITICAL + 1)


def quiet_kafka(level: int = logging.CRITICAL + 1) -> None:
    for name in _SILENCED:
        logging.getLogger(name).setLevel(level)
