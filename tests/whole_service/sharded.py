"""The Kafka runtime: a stage is one transaction, or a whole round if one worker has every shard."""

from collections import Counter

from slim_stream.runtime.kafka import extents, reader
from slim_stream.runtime.kafka.ledger import Ledger
from slim_stream.runtime.pacing import Pacer
from slim_stream.stages.arrivals import Arrivals, positions
from slim_stream.stages.together import hand_on
from tests.whole_service.broker import Broker, Message, Partition
from tests.whole_service.driver import Driver, encoded


async def in_place(work):
    return work()


class Owner:
    """All that a worker holds of one shard, and loses when it dies or the shard moves."""

    def __init__(self, driver, number):
        run, broker = driver.run, driver.broker
        self.shard, self.ledger = driver.open(number), Ledger()
        self.pacer = Pacer(run.settings, run.now_s)
        self.reader = reader.Reader(broker.fetch, in_place, run.settings)
        self.broker = broker
        self.position = driver.committed[number]

    def read(self, most):
        if not self.shard.wants_input():
            return Arrivals()
        wanted = reader.Wanted.by(self.shard, self.broker.listed(), most)
        try:
            self.reader.read(wanted).send(None)  # nothing in memory makes it wait
        except StopIteration as done:
            return done.value.arrivals


class Sharded(Driver):
    def __init__(self, run, shards):
        super().__init__(run, shards)
        self.broker, self.lost = Broker(run.settings, run.chance), Counter()
        self.inboxes, self.committed = [[] for _ in range(shards)], [0] * shards
        self.loads = run.happens("loaded backlogs", 0.5)
        self.alone = run.chance.choice([0, 0.5, 1])
        self.restart()

    def restart(self):
        self.owners = [Owner(self, number) for number in range(len(self.stores))]

    def send(self, side, items):
        log, now_ms = self.chance.choice(self.broker.topics[side]), self.run.now_ms
        for batch in [items] if self.chance.random() < 0.5 else [[item] for item in items]:
            offset = len(log.messages)
            sent = [(now_ms, positions(offset, n), item) for n, item in enumerate(batch)]
            log.messages.append(Message(offset, now_ms, b"\n".join(map(encoded, batch)), sent))
            self.run.oracle.sent += sent

    def tick(self):
        self.owners[0].pacer.due = True

    def disturb(self):
        run, chance = self.run, self.chance
        number, extent = chance.randrange(len(self.owners)), chance.choice(self.broker.listed())
        log = self.broker.topics[extent.side][extent.partition]
        if run.happens("shard moves", run.crash_rate):
            self.owners[number] = Owner(self, number)
        if run.happens("inbox rereads", 0.05):
            self.owners[number].position = self.committed[number]
        if run.happens("open transactions", 0.05):
            log.open_from = extent.stable
        elif chance.random() < 0.5:
            log.open_from = None
        if len(self.broker.topics[extent.side]) < 6 and run.happens("added partitions", 0.02):
            self.broker.topics[extent.side].append(Partition())
        if self.report.matchings and run.happens("topics cut by retention", 0.01):
            self._cut(extent, log)
        if run.happens("remade topics", 0.01):
            run.settle()
            self.broker.make(extent.side)

    def work(self):
        """One delivery or stage, of any shard. Returns whether there was anything to do."""
        numbers = self.chance.sample(range(len(self.owners)), len(self.owners))
        return any(self._deliver(n) | self._step(n) for n in numbers)

    def is_settled(self):
        for log in (log for logs in self.broker.topics.values() for log in logs):
            log.open_from = None
        report, listed = self.report, self.broker.listed()
        at_rest = self._at_rest() and not self.owners[0].shard.waiting
        return at_rest and extents.has_synced(report, listed, listed, self.run.settings)

    def assert_no_input_is_left(self):
        assert not extents.lag(self.report, self.broker.listed())
        assert +Counter(self.report.lost) == +self.lost

    def _at_rest(self):
        others_wait = any(owner.shard.waiting for owner in self.owners[1:])
        return not others_wait and self.committed == list(map(len, self.inboxes))

    def _run_together(self, started):
        shards, effects, most = (
            [owner.shard for owner in self.owners],
            [started],
            self.run.round_records(),
        )
        while ready := hand_on(shards, effects):
            owners = [owner for owner in self.owners if owner.shard in ready]
            effects = [each.shard.run_stage(each.read(most), self.run.now_s) for each in owners]
        if not self.crashes("before a commit"):
            for number, shard in enumerate(shards):
                self.commit(number, shard, None if number else effects[0].outcome)
            if not self.crashes("after a commit"):
                return True
        self.restart()
        return True

    def _cut(self, extent, log):
        cursors = self.open(extent.shard(len(self.stores))).state.cursors
        unread = log.messages[max(extent.start, extent.offset_in(cursors) or 0) : extent.stable]
        gone = {id(each) for message in unread for each in message.sent}
        self.run.oracle.sent = [each for each in self.run.oracle.sent if id(each) not in gone]
        self.lost[extent.side] += len(unread)
        log.start = extent.stable

    def _deliver(self, number):
        owner, inbox = self.owners[number], self.inboxes[number]
        offsets = range(owner.position, len(inbox))[: self.chance.randint(1, 6)]
        for offset in offsets:
            owner.ledger.deliver(offset, inbox[offset])
        owner.position += len(offsets)
        owner.ledger.hand_to(owner.shard)
        return bool(offsets)

    def _step(self, number):
        owner, now_s = self.owners[number], self.run.now_s
        shard = owner.shard
        if shard.ready() is not None:
            effects = shard.run_stage(owner.read(self.run.round_records()), now_s)
        elif (
            shard.matcher and shard.between_rounds and owner.pacer.wants_look(shard.matcher.report)
        ):
            waits = extents.can_advance(shard.matcher.report, self.broker.listed())
            end = sum(extent.stable for extent in self.broker.listed())
            if (paused := owner.pacer.next_round(shard.matcher.report, waits, end, now_s)) is None:
                return False
            effects = shard.start_round(paused, now_s, self.loads)
            if self._at_rest() and self.run.happens("rounds on one worker", self.alone):
                return self._run_together(effects)
        else:
            return False
        if not self.crashes("before a commit"):
            self.commit(number, shard, effects.outcome)
            for to, chunk in effects.chunks:
                self.inboxes[to].append(chunk)
            self.committed[number] = owner.ledger.finished_with(effects) or self.committed[number]
            if not self.crashes("after a commit"):
                return True
        self.owners[number] = Owner(self, number)
        return True
