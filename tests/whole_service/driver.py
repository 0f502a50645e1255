"""What the simulation asks of either runtime, and what it checks after every commit."""

import json
from dataclasses import asdict

from slim_stream.messages import key_of
from slim_stream.stages.report import Report
from slim_stream.stages.shard import Shard
from slim_stream.tables.pages import BlockCache, Pages
from tests.support.partners import assert_alone
from tests.whole_service.oracle import Erasure


def encoded(item):
    fields = {"erase": item.entity} if isinstance(item, Erasure) else asdict(item)
    return json.dumps(fields).encode()


def apply(store, writes):
    for key, value in writes.items():
        store.pop(key, None) if value is None else store.update({key: value})


class Driver:
    def __init__(self, run, shards):
        self.run, self.chance = run, run.chance
        self.stores = [{} for _ in range(shards)]
        self.links, self._versions = {}, {}  # as a subscriber sees them

    @property
    def report(self):
        return Report.stored_in(Pages(self.stores[0].get, BlockCache()))

    def open(self, number):
        pages = Pages(self.stores[number].get, BlockCache(self.chance.choice([1000, 1 << 20])))
        return Shard(pages, self.run.settings, number, len(self.stores), self.run.model)

    def crashes(self, where):
        return self.run.happens(f"crashes {where}", self.run.crash_rate)

    def commit(self, number, shard, outcome):
        apply(self.stores[number], shard.take_writes())
        self.run.events["commits"] += 1
        for key, link in outcome.changes if outcome else []:
            assert not outcome.report.migrating, "a half-built set is being shown"
            if link is None:
                del self.links[key]
            else:
                assert link.version > self._versions.get(key, 0)
                self.links[key], self._versions[key] = link, link.version
                assert_alone(vars(link), map(vars, self.links.values()))
        if matcher := self.open(number).matcher:
            assert {key_of(link): link for link in matcher.links()} == self.links
