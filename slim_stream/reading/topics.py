"""One side's Kafka messages as records: by stencil where they are alike, or else one by one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from slim_stream.reading.framing import Schemas, opened, schema_id, schema_ids, schema_of
from slim_stream.reading.items import Fault, Rows
from slim_stream.reading.keys import find_in_key
from slim_stream.reading.messages import Parsed, Parser
from slim_stream.reading.packed import NULL, Packed, Places, Texts, from_utf_8
from slim_stream.reading.paths import MISSING
from slim_stream.reading.splitting import split, split_all
from slim_stream.reading.stencils import LONGEST_STENCIL, JsonStencil, Stencil
from slim_stream.settings import KEY, Settings, Side

_WORTH_A_STENCIL = 200  # messages
_WORTH_ANOTHER = 1 / 8  # of the messages, that the last stencil must have read


class TopicParser:
    def __init__(self, side: Side, settings: Settings) -> None:
        self._parser = Parser(side, settings)
        fields = getattr(settings, f"{side}_fields")
        self._key_paths = [path for path in fields.values() if KEY.fullmatch(path)]
        self.has_framed_keys = any(path != "@key:int" for path in self._key_paths)

    def parse_packed(
        self, messages: Packed, schemas: Schemas, now_ms: int
    ) -> Iterator[tuple[Parsed, Places]]:
        """In parts, each with the message of each of its rows. None of them is a tombstone."""
        while len(messages) >= _WORTH_A_STENCIL and (traced := self._trace(messages, schemas)):
            rows, fits = traced
            yield self._parser.checked(rows, now_ms), messages.places[fits]
            messages = messages[~fits]
            if fits.mean() < _WORTH_ANOTHER:
                break
        if len(messages):
            keys = messages.keys.listed() if self._key_paths else None
            parsed, sources = self.parse(messages.values.listed(), keys, schemas, now_ms)
            is_each = isinstance(sources, range)
            yield parsed, messages.places if is_each else messages.places[np.array(sources, int)]

    def parse(
        self, values: list[bytes], keys: list[bytes | None] | None, schemas: Schemas, now_ms: int
    ) -> tuple[Parsed, Sequence[int]]:
        """Also returns the message of each row."""
        items, sources = split_all([opened(v, schemas) for v in values] if schemas else values)
        found = None
        if keys is not None:
            distinct = {key: self._key_values(key, schemas) for key in set(keys)}
            found = list(map(distinct.__getitem__, keys))
            found = found if isinstance(sources, range) else [found[at] for at in sources]
        parsed = self._parser.parse(items, now_ms, found)
        if not isinstance(parsed.sources, range):
            sources = [sources[at] for at in parsed.sources]
        return parsed, sources

    def _key_values(self, key: bytes | None, schemas: Schemas) -> dict[str, Any]:
        if key is None:
            return {}
        found = {path: find_in_key(key, path, schemas) for path in self._key_paths}
        return {path: value for path, value in found.items() if value is not MISSING}

    def _trace(self, messages: Packed, schemas: Schemas) -> tuple[Rows, np.ndarray] | None:
        """The rows of the messages that are like the middle one, and which those are."""
        values = messages.values
        sample = values[len(values) // 2]
        if not (stencil := self._cut(sample, schemas)):
            return None
        traced = stencil.trace(values)
        named = messages.keys if self._key_paths else traced.ids
        fits = traced.fits & (named.starts != NULL)
        if (number := schema_id(sample)) is not None:
            fits &= schema_ids(values) == number
        distinct, entities = named.only(fits).distinct()
        ids = [self._id_in(each, schemas) for each in distinct]
        fits[fits] = has_id = np.array([type(each) in (str, int) for each in ids], bool)[entities]
        if not fits.any():
            return None
        items, every = _Items(values.only(fits), schemas), range(fits.sum())
        ids = [each if type(each) in (str, int) else "" for each in ids]
        return Rows(items, every, every, traced.columns(fits), named=(ids, entities[has_id])), fits

    def _cut(self, sample: bytes, schemas: Schemas) -> Stencil | None:
        schema = schema_of(sample, schemas)
        if len(sample) > LONGEST_STENCIL or isinstance(schema, Fault):
            return None
        item, *more = split(opened(sample, schemas)) or [b""]
        if more or not (layout := self._parser.items.layout_for_stencil(item)):
            return None
        return (schema or JsonStencil).cut(sample, item, layout)

    def _id_in(self, text: bytes, schemas: Schemas) -> Any:
        """From a key, or from what a stencil has cut out."""
        if self._key_paths:
            return find_in_key(text, self._key_paths[0], schemas)
        return from_utf_8(text)


@dataclass(frozen=True)
class _Items(Sequence):
    """The one item of each message, made only when it is asked for."""

    messages: Texts
    schemas: Schemas

    def __len__(self) -> int:
        return len(self.messages)

    def __getitem__(self, at: Any) -> Any:
        return split(opened(self.messages[at], self.schemas))[0]
