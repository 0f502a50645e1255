import asyncio
import json
import random
import subprocess
import threading
import time

import pytest

from slim_stream import limits
from slim_stream.errors import BusyError
from slim_stream.reading import read_pairs, write_records
from slim_stream.runtime.embedded import EmbeddedService
from slim_stream.settings import Settings
from slim_stream.tables import codec
from tests.support.workers import COMMAND, Worker, run, until
from tests.support.worlds import assert_same_links, batch_links, lines, without


def assert_one_line(result, *words):
    assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
    assert all(word in result.stderr for word in words), result.stderr


def test_replay_and_watch_over_http_across_a_restart(tmp_path, world, expected):
    write_records(world.left, tmp_path / "left.csv")
    write_records(world.right, tmp_path / "right.csv")
    names = ["--left-fields", "entity=vehicle,time=ts"]
    watched = tmp_path / "watched.jsonl"
    with Worker(tmp_path / "a", *names) as worker, watched.open("w") as file:
        worker.post(
            "left",
            [
                line.replace(b'"entity"', b'"vehicle"').replace(b'"time"', b'"ts"')
                for line in lines(world.left)[:5000]
            ],
        )
        worker.post("right", lines(world.right)[:5000])
        worker.settle()
        with subprocess.Popen([*COMMAND, "watch", "--url", worker.url], stdout=file) as watching:
            try:
                until(watched.read_text, "the snapshot")
                assert worker.stop() == 0
                worker.start().wait_ready()
                files = tmp_path / "left.csv", tmp_path / "right.csv"
                assert (
                    run(
                        "replay", *files, "--url", worker.url, "--speed", 100_000, *names
                    ).returncode
                    == 0
                )
                worker.settle()
                assert_same_links(worker.links(), expected)
                worker.erase("left", min(expected)[0])
                worker.settle()
                current = {(link["left"], link["right"]) for link in worker.links()}
                until(lambda: read_pairs(watched, print) == current, "the watcher to catch up")
            finally:
                watching.kill()


def test_whatever_got_a_2xx_survives_kill_9(tmp_path, world, expected):
    chance = random.Random(0)
    batches = [
        (side, lines(frame)[start::60])
        for start in range(60)
        for side, frame in (("left", world.left), ("right", world.right))
    ]
    worker, kills = Worker(tmp_path / "a", interval="0.05s"), 0
    try:
        while batches:
            worker.start().wait_ready()
            killer = threading.Timer(chance.uniform(0.1, 1.2), worker.kill)
            killer.start()
            while batches and killer.is_alive():
                side, batch = batches[-1]
                try:
                    if worker.request("POST", f"/v1/records/{side}", b"\n".join(batch))[0] == 200:
                        batches.pop()
                except AssertionError:  # it is dead
                    break
                time.sleep(0.015)
            killer.join()
            kills += 1
        worker.start().wait_ready()
        assert worker.settle()["records"] == {
            "left": len(world.left.unique()),
            "right": len(world.right.unique()),
        }
        assert_same_links(worker.links(), expected)
        assert kills > 1
    finally:
        worker.kill()


def test_erasure_reaches_the_files(tmp_path, world):
    gone = "a-very-recognisable-id"
    left = world.left.with_columns(world.left["entity"].replace(world.truth["left"][0], gone))
    with Worker(tmp_path / "a") as worker:
        worker.post("left", lines(left))
        worker.post("right", lines(world.right))
        worker.settle()
        assert worker.entity("left", gone)["link"]

        def on_disk():
            return any(
                gone.encode() in path.read_bytes()
                for path in worker.folder.rglob("*")
                if path.is_file()
            )

        assert on_disk()
        worker.erase("left", gone)
        worker.settle()
        assert not on_disk()
        assert worker.entity("left", gone) is None
        assert_same_links(worker.links(), batch_links(without(left, gone), world.right))


def test_mistakes_at_start_are_one_line(tmp_path):
    with Worker(tmp_path / "a") as worker:
        assert_one_line(
            run("serve", "--data-dir", worker.folder, "--port", 0), "locked", "--data-dir"
        )
        assert_one_line(run("serve", "--data-dir", tmp_path / "b", "--port", worker.port), "--port")
    again = ["serve", "--data-dir", worker.folder, "--port", 0]
    assert_one_line(run(*again, "--window", "1h"), "--window 15m", "rebuild")
    stamp = worker.folder / "stamp"
    stamp.write_bytes(bytes([codec.FORMAT + 1]) + stamp.read_bytes()[1:])
    assert_one_line(run(*again), "format", "upgrade")


def test_a_new_threshold_applies_without_new_input(tmp_path, world):
    with Worker(tmp_path / "a") as worker:
        worker.post("left", lines(world.left))
        worker.post("right", lines(world.right))
        worker.settle()
    with Worker(tmp_path / "a", "--threshold", "none") as worker:
        worker.settle()
        assert_same_links(worker.links(), batch_links(world.left, world.right, threshold="none"))


def test_a_backlog_is_refused_until_it_is_absorbed(tmp_path, world, monkeypatch):
    monkeypatch.setattr(limits, "MAX_PENDING_RECORDS", 100)
    body = b"\n".join(lines(world.left)[:100])

    async def scenario():
        service = EmbeddedService(Settings(data_dir=tmp_path, match_interval=0.05))
        await service.submit("left", body)
        with pytest.raises(BusyError):
            await service.submit("left", body)
        async with service.running():
            while not (await service.status()).settled:
                await asyncio.sleep(0.05)
            assert (await service.submit("left", body)).accepted == 100

    asyncio.run(asyncio.wait_for(scenario(), 120))


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=100m", "tmpfs", disk], capture_output=True
    ).returncode:
        pytest.skip("mounting a small tmpfs needs root")
    yield disk
    subprocess.run(["umount", disk], check=True)


def test_a_full_disk_stops_intake_and_corrupts_nothing(tmp_path, small_disk, world, expected):
    worker = Worker(small_disk / "a", interval="2s")
    worker.log_file = tmp_path / "log"
    with worker:
        worker.post("left", lines(world.left))
        worker.settle()
        worker.post("right", lines(world.right)[::2])  # the round for these meets the full disk
        with pytest.raises(OSError, match="No space"):
            (small_disk / "filler").write_bytes(bytes(101 << 20))
        status, _, body = worker.request("POST", "/v1/records/right", lines(world.right)[1])
        assert status == 507
        assert "disk" in json.loads(body)["error"]
        assert worker.request("GET", "/readyz")[0] == 503
        time.sleep(3)
        (small_disk / "filler").unlink()
        body = b"\n".join(lines(world.right)[1::2])
        until(
            lambda: worker.request("POST", "/v1/records/right", body)[0] == 200,
            "intake to resume",
            pause=0.5,
        )
        worker.settle()
    with worker:
        worker.settle()
        assert_same_links(worker.links(), expected)
