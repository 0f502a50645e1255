"""A shard's place in its inbox partition. No I/O."""

from slim_stream.stages.inbox import round_of
from slim_stream.stages.shard import Effects, Shard


class Ledger:
    """A round's chunks stay in the inbox until it ends, so that any owner can read them again."""

    def __init__(self) -> None:
        self._unread: list[bytes] = []
        self._round_ends: dict[int, int] = {}  # the offset after each round's last chunk

    def deliver(self, offset: int, chunk: bytes) -> None:
        number = round_of(chunk)
        self._round_ends[number] = max(offset + 1, self._round_ends.get(number, 0))
        self._unread.append(chunk)

    def hand_to(self, shard: Shard) -> None:
        unread, self._unread = self._unread, []
        for chunk in unread:
            shard.receive(chunk)

    def finished_with(self, effects: Effects) -> int | None:
        """The offset to commit with this stage, if it ends its round."""
        if not effects.ends_round:
            return None
        offset = self._round_ends[effects.round]
        self._round_ends = {n: end for n, end in self._round_ends.items() if n > effects.round}
        return offset
