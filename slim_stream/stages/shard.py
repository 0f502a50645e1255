"""One shard of the service: parcels in, steps out. Both runtimes drive this, from one thread."""

from dataclasses import dataclass, field

import msgspec

from slim_stream.linkage.likelihood import Model
from slim_stream.settings import LinkageSettings
from slim_stream.stages import migration
from slim_stream.stages.arrivals import Arrivals
from slim_stream.stages.buckets import update_buckets
from slim_stream.stages.census import census
from slim_stream.stages.codec import Body
from slim_stream.stages.history import update_histories
from slim_stream.stages.intake import intake
from slim_stream.stages.mail import MATCHER, Mail, Step, parcels, round_of
from slim_stream.stages.match import Matcher, Outcome
from slim_stream.stages.pages import Pages, Writes
from slim_stream.stages.ranking import rank_partners
from slim_stream.stages.scoring import score_pairs
from slim_stream.stages.sharing import share_tracks
from slim_stream.stages.start import Start
from slim_stream.stages.state import State

_MIDDLE_STEPS = {
    Step.HISTORY: update_histories,
    Step.BUCKETS: update_buckets,
    Step.RANKING: rank_partners,
    Step.SHARING: share_tracks,
    Step.SCORING: score_pairs,
}


@dataclass(frozen=True)
class Taken:
    """What a step caused. It must become durable together with the shard's writes."""

    round: int
    step: Step
    parcels: list[tuple[int, bytes]] = field(default_factory=list)  # to which shard
    outcome: Outcome | None = None
    ends_round: bool = False  # for this shard: none of the round's parcels is needed again


class Shard:
    def __init__(
        self, pages: Pages, settings: LinkageSettings, number: int, shards: int, model: Model | None
    ) -> None:
        self.state = State(pages, settings, number, shards, model)
        self.matcher = Matcher(self.state) if number == MATCHER else None
        self._last_step = Step.MATCH if self.matcher else Step.SCORING
        self._mail: dict[int, Mail] = {}

    @property
    def between_rounds(self) -> bool:
        return self.state.head.round == 0 or self.state.head.step == self._last_step

    @property
    def in_first_round(self) -> bool:
        return self._next()[0] == 1

    @property
    def waiting(self) -> bool:
        """For the rest of a round that has begun."""
        return bool(self._mail) or not self.between_rounds

    def receive(self, parcel: bytes) -> None:
        number = round_of(parcel)
        if number >= self._next()[0]:
            self._mail.setdefault(number, Mail(self.state.shards)).add(parcel)

    def ready(self) -> Step | None:
        """The step that can be taken now, if any."""
        number, step = self._next()
        return step if number in self._mail and self._mail[number].has_all_before(step) else None

    def wants_input(self) -> bool:
        return self.ready() == Step.INTAKE and Start.of(self._mail[self._next()[0]]).takes_input

    def start_round(self, paused: bool, now: float) -> Taken:
        """For the matcher, between rounds. Most pauses it can close without the other shards."""
        assert self.matcher
        state, head = self.state, self.state.head
        phase = migration.next_phase(state, self.matcher.report)
        if paused and not phase and self.matcher.can_close_alone():
            return Taken(head.round, Step.MATCH, outcome=self.matcher.close(now))
        # A changed retention is the way back from a watermark that wrong clocks have set.
        retention_s = state.settings.retention if phase in (None, "publish") else head.retention_s
        limit_ms = min(int(now * 1000), head.watermark_ms or int(now * 1000))
        start = Start(
            paused=phase == "publish" if phase else paused,
            retention_s=retention_s,
            rewind_to_ms=limit_ms if retention_s != head.retention_s else None,
            migration=phase,
        )
        return self._taken(self._next()[0], Step.START, [{"start": start}] * state.shards)

    def take_step(self, arrivals: Arrivals, now: float) -> Taken:
        """Take the step that is ready. Only intake looks at ``arrivals``."""
        number, step = self._next()
        state, mail = self.state, self._mail[number]
        start = Start.of(mail)
        if step == Step.INTAKE:
            if start.migration == "reset":
                migration.reset(state)
            letters = intake(state, start, arrivals)
        elif step == Step.MATCH:
            letters = []
        elif start.migration == "salvage":
            letters = migration.salvage(state, mail, step)
        else:
            letters = _MIDDLE_STEPS[step](state, mail)
        if step != self._last_step:
            return self._taken(number, step, letters)
        outcome = self.matcher.match(mail, now) if self.matcher else None
        if start.migration != "salvage":
            totals = census(mail)
            state.tidy(totals.erased, totals.expired or totals.afresh)
        del self._mail[number]
        sent = self._taken(number, step, letters).parcels
        return Taken(number, step, sent, outcome, ends_round=True)

    def take_writes(self) -> Writes:
        return self.state.pages.take_writes()

    def _next(self) -> tuple[int, Step]:
        head = self.state.head
        return (
            (head.round + 1, Step.INTAKE)
            if self.between_rounds
            else (head.round, Step(head.step + 1))
        )

    def _taken(self, number: int, step: Step, letters: list[Body]) -> Taken:
        state = self.state
        state.head.round, state.head.step = number, int(step)
        state.pages.put("head", msgspec.to_builtins(state.head))
        addressed = [
            (shard, parcel)
            for shard, letter in enumerate(letters)
            for parcel in parcels(number, step, state.shard, letter)
        ]
        return Taken(number, step, addressed)
