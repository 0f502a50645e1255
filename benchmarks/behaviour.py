"""Three long checks of the service on real Kafka.

live       links appear during a replay, and settle on link's (and on the embedded service's)
sharing    three workers share the histories and the scoring
retention  memory and disk level off over ten retention periods
"""

import argparse
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil

from benchmarks import inputs
from benchmarks.feeding import between, send, time_at
from benchmarks.speed.service import DAY_MS, peak_gib
from tests.support.kafka import Kafka, folded_links
from tests.support.workers import COMMAND, Worker, until
from tests.support.worlds import assert_same_links, batch_links, fleet, lines


def start_workers(stack: ExitStack, folder: Path, count: int, *flags: object) -> list[Worker]:
    workers = [Worker(folder / f"worker-{n}", *flags, interval="5s") for n in range(count)]
    for worker in workers:
        stack.callback(worker.kill)
        worker.start()
    until(
        lambda: all(w.wait_ready().metric("slim_shards") == 6 / count for w in workers),
        "an even assignment",
    )
    return workers


def live(kafka: Kafka, folder: Path, options: argparse.Namespace) -> None:
    data, method = (
        inputs.cabs(options.cabs or "cab-paper", options.scenarios),
        ["--method", options.method],
    )
    expected = batch_links(*data.files, method=options.method)
    with ExitStack() as stack:
        workers = start_workers(stack, folder, options.workers, "--broker", kafka.address, *method)
        started, first_link = time.monotonic(), None
        with subprocess.Popen(
            [*COMMAND, "replay", *data.files, "--broker", kafka.address]
        ) as replay:
            while replay.poll() is None:
                if first_link is None and workers[0].get("/v1/status")["links"]:
                    first_link = round(time.monotonic() - started)
                time.sleep(0.5)
        print(
            f"replay took {time.monotonic() - started:.0f} s; first link during "
            f"it at {first_link} s"
        )
        workers[0].settle(1800)
        print(
            f"settled at {time.monotonic() - started:.0f} s; peak "
            f"{max(map(peak_gib, workers)):.2f} GiB"
        )
    found = {"Kafka": folded_links(kafka.address, "slim.links")}
    with Worker(folder / "embedded", *method, interval="5s") as worker:
        subprocess.run([*COMMAND, "replay", *data.files, "--url", worker.url], check=True)
        worker.settle(1800)
        found["embedded"] = worker.links()
    for mode, links in found.items():
        f1 = data.f1({(link["left"], link["right"]) for link in links})
        print(f"{data.name}, {mode}: F1 {f1:.3f}; link's is {data.f1(set(expected)):.3f}")
        if options.method == "slim":
            assert_same_links(links, expected)
        assert abs(f1 - data.f1(set(expected))) <= 0.01


def sharing(kafka: Kafka, folder: Path, options: argparse.Namespace) -> None:
    frames = inputs.cabs(options.cabs or "cab-2000", options.scenarios).frames()
    with ExitStack() as stack:
        workers = start_workers(
            stack, folder, 3, "--broker", kafka.address, "--method", options.method
        )
        send(frames, kafka.address, "slim")
        workers[0].settle(1800)
        for metric, labels in (
            ("slim_state_bytes", {"part": "history"}),
            ("slim_comparisons_total", {}),
        ):
            values = np.array([worker.metric(metric, **labels) for worker in workers])
            print(metric, labels or "", "shares:", np.round(values / values.sum(), 3))
            assert values.max() <= values.sum() / 2


def retention(kafka: Kafka, folder: Path, options: argparse.Namespace) -> None:
    """Each period's figure is the most seen after any of its six parts."""
    world = fleet(200, 9600, 20)
    frames, parts = (world.left, world.right), 6
    start, step = time_at(frames, 0), 2 * DAY_MS // parts
    for mode, flags in (("Kafka", ["--broker", kafka.address]), ("embedded", [])):
        sizes = []
        with Worker(
            folder / mode, *flags, "--retention", "2d", "--method", options.method
        ) as worker:
            for number in range(10 * parts):
                part = between(frames, start + number * step, start + (number + 1) * step)
                if flags:
                    send(part, kafka.address, "slim")
                else:
                    worker.post("left", lines(part[0]))
                    worker.post("right", lines(part[1]))
                worker.settle()
                disk = sum(
                    path.stat().st_size for path in worker.folder.rglob("*") if path.is_file()
                )
                sizes.append((psutil.Process(worker.process.pid).memory_info().rss, disk))
            if options.method == "slim":
                assert_same_links(worker.links(), batch_links(*frames, retention="2d"))
        periods = np.array(sizes).reshape(10, parts, 2).max(axis=1) / 2**20
        print(
            f"{mode}: memory by period, MiB {periods[:, 0].round()}; disk {periods[:, 1].round(1)}"
        )
        print(f"{mode}: last over third, memory and disk {(periods[9] / periods[2]).round(2)}")
        assert (periods[9] <= 1.3 * periods[2]).all()


def main() -> None:
    checks = {check.__name__: check for check in (live, sharing, retention)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("check", choices=checks)
    parser.add_argument("--scenarios", type=Path, help="folder of the public data sets")
    parser.add_argument("--cabs", choices=["cab-paper", "cab-2000", "cab-400"])
    parser.add_argument("--method", choices=["slim", "likelihood"], default="slim")
    parser.add_argument("--workers", type=int, choices=[1, 2, 3], default=1, help="for live")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, Kafka(Path(scratch) / "kafka") as kafka:
        checks[options.check](kafka, Path(scratch), options)


if __name__ == "__main__":
    main()
