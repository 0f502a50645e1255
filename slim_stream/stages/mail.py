"""Messages between shards.

Work goes in numbered rounds of fixed steps. In a step each shard sends every shard one letter, so
a shard knows when it has heard all it will. A letter is cut into parcels, named by round, step,
sender and position: parcels may come in any order and any number of times.
"""

import struct
from collections import defaultdict
from enum import IntEnum
from typing import Any

from slim_stream.stages import codec
from slim_stream.stages.codec import Body
from slim_stream.stages.pages import PIECE_BYTES

MATCHER = 0  # the shard that starts rounds and matches

_HEADER = struct.Struct(">BQBHII")  # format, round, step, sender, position, parcels in the letter


class Step(IntEnum):
    START = 0  # by the matcher alone
    INTAKE = 1
    HISTORY = 2
    BUCKETS = 3
    RANKING = 4
    SHARING = 5
    SCORING = 6  # writes to the matcher alone
    MATCH = 7  # by the matcher alone


def parcels(round_number: int, step: Step, sender: int, letter: Body) -> list[bytes]:
    data = codec.encode(letter)
    starts = range(0, len(data), PIECE_BYTES)
    return [
        _HEADER.pack(codec.FORMAT, round_number, step, sender, position, len(starts))
        + data[start : start + PIECE_BYTES]
        for position, start in enumerate(starts)
    ]


def round_of(parcel: bytes) -> int:
    codec.check_format(parcel[0])
    return _HEADER.unpack_from(parcel)[1]


class Mail:
    """The letters of one round. They stay until it ends, so a step can read any earlier one's."""

    def __init__(self, shards: int) -> None:
        self._shards = shards
        self._pieces: dict[tuple[int, int], dict[int, bytes]] = defaultdict(dict)
        self._whole: dict[int, set[int]] = defaultdict(set)
        self.format = codec.FORMAT  # of the release that began the round

    @property
    def is_outdated(self) -> bool:
        return self.format < codec.FORMAT

    def add(self, parcel: bytes) -> None:
        version, _, step, sender, position, count = _HEADER.unpack_from(parcel)
        self.format = min(self.format, version)
        pieces = self._pieces[step, sender]
        pieces[position] = parcel
        if len(pieces) == count:
            self._whole[step].add(sender)

    def has_all_before(self, step: Step) -> bool:
        return all(len(self._whole[done]) == len(self._senders(done)) for done in range(step))

    def read(self, step: Step) -> "Letters":
        pieces = (sorted(self._pieces[step, sender].items()) for sender in self._senders(step))
        return Letters(
            [b"".join(memoryview(piece)[_HEADER.size :] for _, piece in each) for each in pieces]
        )

    def _senders(self, step: int) -> range:
        return range(1 if step == Step.START else self._shards)


class Letters:
    """What each shard wrote in one step. ``letters[name]`` lists it from those who wrote any."""

    def __init__(self, encoded: list[bytes]) -> None:
        self._letters: list[Body] = [codec.decode_lazily(data) for data in encoded]

    def __getitem__(self, name: str) -> list[Any]:
        return [codec.finish(letter[name]) for letter in self._letters if name in letter]
