"""A shard's place in its inbox partition. No I/O."""

from slim_stream.stages.mail import round_of
from slim_stream.stages.shard import Shard, Taken


class Ledger:
    """A round's parcels stay in the inbox until it ends, so that any owner can read them again."""

    def __init__(self) -> None:
        self._unread: list[bytes] = []
        self._round_ends: dict[int, int] = {}  # the offset after each round's last parcel

    def deliver(self, offset: int, parcel: bytes) -> None:
        number = round_of(parcel)
        self._round_ends[number] = max(offset + 1, self._round_ends.get(number, 0))
        self._unread.append(parcel)

    def hand_to(self, shard: Shard) -> None:
        unread, self._unread = self._unread, []
        for parcel in unread:
            shard.receive(parcel)

    def finished_with(self, taken: Taken) -> int | None:
        """The offset to commit with this step, if it ends its round."""
        if not taken.ends_round:
            return None
        offset = self._round_ends[taken.round]
        self._round_ends = {n: end for n, end in self._round_ends.items() if n > taken.round}
        return offset
