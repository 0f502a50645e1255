"""A broker that comes back from a backup, under workers whose data folders know more."""

import json
import shutil
import subprocess
from contextlib import contextmanager

from tests.support.kafka import folded_links, produce_world, read_topic
from tests.support.workers import COMMAND, Worker, frozen, until
from tests.support.worlds import assert_same_links, batch_links, without


@contextmanager
def watching(output, *flags):
    """Yields what tells the last event that ``watch`` printed of a left id."""

    def last_event(left):
        events = map(json.loads, output.read_text().split("\n")[:-1])
        return {event["left"]: event["event"] for event in events}.get(left)

    with (
        output.open("w") as file,
        subprocess.Popen([*COMMAND, "watch", *flags], stdout=file) as run,
    ):
        try:
            yield last_event
        finally:
            run.kill()


def test_copies_that_left_the_changelog_are_discarded(
    tmp_path, kafka, name, flags, world, expected
):
    def changelog_ends():
        messages = read_topic(kafka.address, f"{name}.internal.state-changelog")
        return {message.partition(): message.offset() for message in messages}

    log, backup = kafka.folder / "log", tmp_path / "backup"
    before_restore, after_restore, last = (left for left, _ in sorted(expected)[:3])
    with (
        Worker(tmp_path / "ahead", *flags) as ahead,
        watching(tmp_path / "seen", *flags[:4]) as last_event,
    ):
        produce_world(kafka, name, world)
        ahead.settle()
        until(lambda: last_event(before_restore), "the link")
        with kafka.silent():
            subprocess.run(["cp", "-R", log, backup], check=True)
        ahead.erase("left", before_restore)  # which the backup lacks
        ahead.settle()
        until(lambda: last_event(before_restore) == "unlinked", "the retraction")
        lost_ends = changelog_ends()
        with frozen(ahead.process):
            shutil.copytree(ahead.folder, tmp_path / "diverged")

        kafka.kill()
        shutil.rmtree(log)
        shutil.move(backup, log)
        kafka.start()
        until(lambda: ahead.log.count("serving") > 1, "the worker to notice", 60)
        ahead.settle()
        assert_same_links(ahead.links(), expected)
        assert "ConsistencyError" not in ahead.log
        until(lambda: last_event(before_restore) == "linked", "the link to come back")

        while any(end <= lost_ends[shard] for shard, end in changelog_ends().items()):
            ahead.erase("left", after_restore)
            ahead.settle()
        assert ahead.stop() == 0

    with Worker(tmp_path / "diverged", *flags) as diverged:
        diverged.erase("left", last)
        diverged.settle()
        assert diverged.entity("left", before_restore)
        assert diverged.log.count("discarding") == kafka.partitions
        remaining = batch_links(without(world.left, after_restore, last), world.right)
        assert_same_links(folded_links(kafka.address, f"{name}.links"), remaining)
        assert diverged.stop() == 0
    with diverged:
        assert diverged.log.count("discarding") == kafka.partitions  # a sound copy is kept
